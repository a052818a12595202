"""The full control terms, which leave the instruments alone to identify D's effect.

To the paper's control(d) they add residual(d). For each exogenous f that multiplies D,
the first stage gains f and each instrument times f, and the second gains control(d):f
and the product's own residual. A D that is itself censored is in `estimator.piles`.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqivformula.errors import CQIVError, count, listing
from cqivformula.estimator.piles import Piles
from cqivformula.estimator.setup import Products, Sample
from cqivformula.formula.design import DesignColumn, build, lay_out
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, Term, term_name
from cqivformula.formula.factors import Factor, fit_factor
from cqivformula.formula.first_stage import FirstStageDesign
from cqivformula.formula.interactions import Interactions
from cqivformula.formula.name_lookup import Scope
from cqivformula.formula.operators import distinct
from cqivformula.formula.terms import Specification, as_effects, uses_control
from cqivformula.notes import Notes

_MOST_ON_PILES = 0.5 + 1e-12  # of the weight


class ProductColumns(NamedTuple):
    """One regressor's products, and the columns f that multiply its control term."""

    products: list[DesignColumn]
    f: list[DesignColumn]

    def on(self, rows: Rows) -> Products:
        """Build them."""
        return Products(build(self.products, rows).T, build(self.f, rows).T)


class _Product(NamedTuple):
    """An endogenous variable, an f, and the term whose residual they get."""

    d: Expression
    f: Term
    term: Term


def with_full_terms(
    spec: Specification,
    endogenous: Sequence[DesignColumn],
    first: FirstStageDesign,
    factors: dict[Expression, Factor],
    rows: Rows,
    scope: Scope,
    notes: Notes,
    *,
    is_least_squares: bool,
) -> tuple[Specification, dict[int, ProductColumns]]:
    """Add the terms of both stages. Also returns the products, by their regressor."""
    products = _products(spec, first, factors, Interactions(first.stored, scope))
    multipliers = distinct([product.f for product in products])
    for e in dict.fromkeys(e for f in multipliers for e in f):
        if e not in factors:
            factors[e], rows.values[e] = fit_factor(e, rows, notes)

    # The products' residuals alone give 2SLS, unless D has other functions too.
    terms = [product.term for product in products]
    is_2sls = is_least_squares and set(first.functions_of_d) <= set(terms)
    exogenous = [term for term in spec.regressors if not uses_control(term)]
    coded = [term for term in exogenous if term not in spec.effects.values()]
    laid_out = lay_out(distinct([*coded, *terms]), factors) if terms else []
    controls = spec.terms_of("control")
    interacted = []
    columns = {}
    for j, d in enumerate(endogenous):
        own = [product for product in products if product.d in d.term]
        f = [] if is_2sls else sorted(distinct([one.f for one in own]), key=len)
        interacted += [controls[j] + one for one in f]
        wanted = {frozenset(one.term) for one in own}
        mine = [c for c in laid_out if frozenset(c.term) in wanted]
        laid_out = [c for c in laid_out if c not in mine]
        if mine:
            columns[j] = ProductColumns(mine, lay_out([(), *f], factors)[1:])
    names = [c.text for found in columns.values() for c in found.products]
    residuals = [
        (Expression.of_control(index, f"residual({name})"),)
        for index, name in enumerate(names, 2 * len(controls))
    ]

    excluded = distinct([first.columns[j].term for j in first.instruments])
    crossed = [tuple(dict.fromkeys(z + f)) for f in multipliers for z in excluded]
    second = [*spec.regressors, *spec.terms_of("residual"), *interacted, *residuals]
    full = replace(
        spec.with_regressors(second),
        instruments=distinct([*spec.instruments, *sorted(crossed, key=len)]),
        multipliers=tuple(as_effects(multipliers, spec.effects)),
    )
    added = [term for term in full.regressors if term not in spec.regressors]
    gained = [term for term in full.instruments if term not in spec.instruments]
    if gained:
        notes.add(
            f"So that the instruments identify {listing(map(term_name, terms))} too, "
            f"the first stage gains {listing(map(term_name, gained))}."
        )
    return replace(full, added=(*added, *gained)), columns


def _products(
    spec: Specification,
    first: FirstStageDesign,
    factors: Mapping[Expression, Factor],
    interactions: Interactions,
) -> list[_Product]:
    """Pair each endogenous variable with each f that multiplies it."""
    # A term that the user keeps in the first stage is exogenous, by their own word.
    kept = spec.first_stage_controls or []
    terms = [term for term in first.functions_of_d if term not in kept]
    products = []
    for d in spec.endogenous:
        using: dict[frozenset[Expression], list[tuple[Term, Term]]] = defaultdict(list)
        for term in terms:
            for f in interactions.multipliers(term, d):
                using[frozenset(f)].append((f, term))
        for (f, term), *others in using.values():
            # One instrument times f identifies one product, so several share d:f.
            parts = [e for e in term if e != d and interactions.uses(e, d)]
            if others or not all(_is_one_column(factors[e]) for e in parts):
                term = (d, *f)
            products.append(_Product(d, f, term))
    return products


def _is_one_column(factor: Factor) -> bool:
    columns, spans_intercept = factor.size
    return columns - spans_intercept == 1


def with_piles(sample: Sample, names: Sequence[str], notes: Notes) -> Sample:
    """Find the piles of the endogenous regressors, and say whom the fit describes."""
    assert sample.d is not None
    every = {j: Piles.of(d, sample.w) for j, d in enumerate(sample.d)}
    piles = {j: found for j, found in every.items() if found.values}
    if not piles:
        return sample
    sample = replace(sample, piles=piles)
    where = listing(
        f"{names[j]} is {' or '.join(f'{end:.6g}' for end in found.values)}"
        for j, found in piles.items()
    )
    on_piles = sample.on_piles
    share = np.average(on_piles, weights=sample.w)
    if share > _MOST_ON_PILES:
        raise CQIVError(
            f"{where} in {share:.0%} of the sample. Rows on such a pile have no "
            "control term, and too few others are left. Use ivqr(), which needs none."
        )
    censored = listing(names[j] for j in piles)
    off = count(int((~on_piles).sum()))
    notes.add(
        f"{where} in {share:.0%} of the sample, so the first stage treats it as "
        f"censored, with a normal error. Estimates and effects describe the {off} off "
        "that pile.",
        caveat=f"The estimates describe the {off} in which {censored} is not censored.",
    )
    return sample
