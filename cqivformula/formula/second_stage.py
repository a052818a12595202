"""The second stage's design x(D, W, V), once the control term is known."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import CQIVError, count, listing, shown
from cqivformula.estimator.setup import Design
from cqivformula.formula.absorption import (
    Ranked,
    Reported,
    largest_category,
    no_regressor,
    ranked,
    reported,
    sources_of,
    spanned_by,
    width,
)
from cqivformula.formula.design import (
    DesignColumn,
    Factors,
    Rebuild,
    build,
    factors_of,
    filled,
    lay_out,
)
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, Term, columns_of, term_name
from cqivformula.formula.factors import changed_since_fit, fit_factor
from cqivformula.formula.max_sizes import too_few_rows
from cqivformula.formula.model import Model
from cqivformula.formula.operators import distinct
from cqivformula.formula.terms import Specification, mentions
from cqivformula.notes import Notes

# The relative difference within which a rebuilt column is the one that was fitted.
_SAME_COLUMN = 1e-9


@dataclass(frozen=True, eq=False)
class SecondStageDesign:
    """X, and its values elsewhere.

    Attributes
    ----------
    selection
        The further columns that `selection_terms` gives the model of censoring.
    dropped
        Each redundant column, with the combination of X's columns that it equals, and
        what it adds to that at each absorbed level.
    """

    model: Model
    control: Floats | None
    columns: list[DesignColumn]
    x: Design
    selection: Design | None
    dropped: dict[DesignColumn, tuple[Floats, Floats]]
    reported: Reported

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients that results show."""
        return tuple(column.name for column in self.reported.columns)

    @property
    def endogenous_is_linear(self) -> bool:
        """Whether each D enters through its own column alone."""
        own = [(d,) for d in self.model.spec.endogenous]
        return all(c.term in own for c in self.columns if self.uses_endogenous(c))

    def uses_endogenous(self, column: DesignColumn) -> bool:
        """Say whether a column is, or is a function of, an endogenous regressor."""
        first = self.model.first_stage
        if first is not None and column.term in first.functions_of_d:
            return True
        return any(mentions(column.term, d) for d in self.model.spec.endogenous)

    @property
    def equals_2sls(self) -> bool:
        """Whether least squares on X gives the two-stage least squares estimate.

        It does if each function of D has its own residual and no other control term,
        and both stages have the same controls, but for any that multiply D.
        """
        spec = self.model.spec
        first = self.model.first_stage
        if first is None:
            return False
        products = [column.term for column in self.model.product_columns]
        residuals = [term for term in spec.added if len(term) == 1]
        own = [*spec.instrumented, *products, *spec.terms_of("control"), *residuals]
        excluded = {first.columns[j].term for j in first.instruments}
        second_stage_controls = _terms_besides(self.columns, own)
        first_stage_controls = _terms_besides(first.columns, excluded)
        multipliers = set(map(frozenset, spec.multipliers))
        return second_stage_controls - multipliers == first_stage_controls - multipliers

    def check_control_terms(self) -> None:
        """Refuse to go on if the code of a control term has changed its meaning."""
        varying = [self.columns[j] for j in self.x.varying]
        if not any(factor.expression.captured for factor in factors_of(varying)):
            return
        again = build(varying, self.model.data, self.control)
        for k, j in enumerate(self.x.varying):
            fitted = self.x.matrix[:, j]
            if not np.allclose(again[:, k], fitted, rtol=_SAME_COLUMN, atol=0):
                raise changed_since_fit(self.columns[j].name)


def _terms_besides(
    columns: Sequence[DesignColumn], others: Collection[Term]
) -> set[frozenset[Expression]]:
    """Return the columns' terms but for the `others`, as sets so that a:b is b:a."""
    return {frozenset(column.term) for column in columns if column.term not in others}


def second_stage(
    model: Model, control: Floats | None, notes: Notes
) -> SecondStageDesign:
    """Build X and the extra selection terms, without their redundant columns."""
    spec = model.spec
    rows = model.data
    factors = dict(model.factors)
    selection_terms = spec.selection if model.sample.limits else []
    terms = distinct(spec.regressors + selection_terms)
    known = np.arange(rows.size)
    if control is not None:
        terms = _without_idle(terms, control, spec, notes)
        # Rows with no control term, such as those on a pile, have no say here.
        known = np.flatnonzero(~np.isnan(control[0]))
        factors.update(_fit_control_factors(terms, rows, control, known, notes))

    regressors = [term for term in terms if term in spec.regressors]
    effects = spec.effects.values()
    absorbed = None
    if model.conventions.has_extensions:
        exogenous = [term for term in regressors if term not in spec.instrumented]
        absorbed = largest_category(exogenous, factors)
    coefficients = width(lay_out(regressors, factors, absorbed))
    if known.size <= coefficients:
        raise too_few_rows(known.size, coefficients, "model")

    whole = ranked(terms, factors, rows, control, absorbed, effects)
    redundant = _redundant_columns(model, whole, notes)
    _refuse_copy_of_outcome(model, whole)
    _note_spanned_effects(model, whole, redundant, notes)
    _warn_of_dropped(_reasons_to_drop(model, terms, whole, redundant, notes), notes)

    is_regressor = [column.term in regressors for column in whole.columns]
    in_x = [j for j in whole.rank.kept if is_regressor[j]]
    in_selection = [j for j in whole.rank.kept if not is_regressor[j]]
    if not in_x:
        raise no_regressor()
    kept = [whole.columns[j] for j in in_x]
    in_results = reported(kept, regressors, effects)
    if not in_results.columns:
        raise no_regressor()
    dropped = {}
    for j in redundant:
        if is_regressor[j]:
            weights = whole.rank.relations[j][in_x]
            offsets = whole.offsets.get(j, np.zeros(1))
            dropped[whole.columns[j]] = (weights, offsets)
    return SecondStageDesign(
        model=model,
        control=None if control is None else filled(control),
        columns=kept,
        x=replace(_design_of(model, whole, in_x), reported=in_results.positions),
        selection=_design_of(model, whole, in_selection) if in_selection else None,
        dropped=dropped,
        reported=in_results,
    )


def _fit_control_factors(
    terms: list[Term], rows: Rows, control: Floats, known: Ints, notes: Notes
) -> Factors:
    """Fit the expressions that use a control term, on the rows where it is `known`."""
    if known.size < rows.size:
        rows = rows.take(known)
    expressions = dict.fromkeys(e for term in terms for e in term if e.uses_control)
    factors = {}
    for expression in expressions:
        factors[expression], _ = fit_factor(expression, rows, notes, control[:, known])
    return factors


def _design_of(model: Model, whole: Ranked, positions: Sequence[int]) -> Design:
    """Return some of the columns, in the form that the estimator takes."""
    columns = [whole.columns[j] for j in positions]
    varying = tuple(k for k, column in enumerate(columns) if column.uses_control)
    rebuild = None
    if varying:
        rebuild = Rebuild.of([columns[k] for k in varying], model.data)
    matrix = whole.matrix
    if len(columns) < len(whole.columns):
        matrix = np.asfortranarray(matrix[:, positions])
    names = [column.name for column in columns]
    return Design(
        matrix=matrix,
        varying=varying,
        rebuild=rebuild,
        levels=columns[0].levels,
        endogenous=tuple(names.index(d) for d in model.endogenous if d in names),
    )


def _without_idle(
    terms: list[Term], control: Floats, spec: Specification, notes: Notes
) -> list[Term]:
    """Drop the functions of a residual that the first stage has made zero."""
    residuals = range(len(spec.controlled), len(control))
    zero = {k for k in residuals if not control[k].any()}

    def uses_only_zeros(expression: Expression) -> bool:
        if expression.columns or not expression.uses_control:
            return False
        return expression.controls <= zero

    idle = [term for term in terms if any(map(uses_only_zeros, term))]
    written = [term for term in idle if term not in spec.added]
    if written:
        notes.add(
            f"Dropped {listing(map(term_name, written))}: under an OLS first stage, "
            "the control term is the residual already."
        )
    return [term for term in terms if term not in idle]


def _redundant_columns(model: Model, design: Ranked, notes: Notes) -> list[int]:
    """Return the redundant columns, less control terms that the other ones span."""
    spec = model.spec
    terms = [*spec.terms_of("control"), *spec.terms_of("residual"), *spec.added]
    others = []
    for j in sorted(design.rank.relations):
        using = [column for column in sources_of(design, j) if column.term]
        column = design.columns[j]
        is_spanned = using and all(source.uses_control for source in using)
        if not (is_spanned and column.term in terms):
            others.append(j)
        elif column.term not in spec.added:
            notes.add(
                f"Dropped {column.name}, which is redundant with "
                f"{listing(source.name for source in using)}."
            )
    return others


def _refuse_copy_of_outcome(model: Model, design: Ranked) -> None:
    outcome = model.spec.outcome
    y = model.data.values[outcome][:, 0]
    # Only a column that equals y in one row need be compared in all of them.
    suspects = np.flatnonzero(design.matrix[np.argmax(y)] == y.max())
    for j in suspects.tolist():
        if np.array_equal(design.matrix[:, j], y):
            raise CQIVError(
                f"The regressor {design.columns[j].name} is a copy of the outcome "
                f"{outcome.text}. Remove it."
            )


def _note_spanned_effects(
    model: Model, design: Ranked, redundant: list[int], notes: Notes
) -> None:
    """Say how many levels of the fixed effects are redundant."""
    effects = model.spec.effects
    terms = [design.columns[j].term for j in redundant]
    spanned = [term for term in terms if term in effects.values()]
    if spanned:
        names = [name for name, term in effects.items() if term in spanned]
        notes.add(
            f"The other fixed effects span {count(len(spanned), 'level')} of "
            f"{listing(names)}, which fixed_effects() shows as 0."
        )


def _reasons_to_drop(
    model: Model, terms: list[Term], design: Ranked, redundant: list[int], notes: Notes
) -> dict[str, str]:
    """Return why each column or term is dropped, and refuse those that cannot be."""
    spec = model.spec
    effects = spec.effects.values()
    products = [column.name for column in model.product_columns]
    reasons = {}
    laid_out = {column.term for column in design.columns}
    for term in spec.regressors:
        has_no_column = term in terms and term not in laid_out
        if term and has_no_column and term not in effects:
            reasons[term_name(term)] = (
                "constant in the sample, or spanned by earlier terms"
            )
    for j in redundant:
        column = design.columns[j]
        if column.term in effects:
            continue
        using = sources_of(design, j)
        reason = spanned_by(using, spec.effects)
        if column.term in [*spec.instrumented, *spec.terms_of("control")]:
            raise _not_identified(model, column.name, reason)
        if column.term in spec.added and len(column.term) == 1:
            residual = column.name.removeprefix("residual(").removesuffix(")")
            raise _beyond_instruments(residual)
        # In a group that the instruments do not move, a control term is D over again.
        unmoved = [source.name for source in using if source.name in products]
        if column.uses_control and unmoved:
            raise _beyond_instruments(listing(unmoved))
        if column.is_named_base and column.term in (source.term for source in using):
            notes.add(f"Left out {column.name}, as the base level.")
        else:
            hint = _hint_of_labels(model, design, j) or _hint_of_powers(design, j)
            reasons[column.name] = reason + hint
    return reasons


def _not_identified(model: Model, name: str, reason: str) -> CQIVError:
    """Return the error for a redundant endogenous regressor or control term."""
    apart = ", and not all alike" if len(model.endogenous) > 1 else ""
    return CQIVError(
        f"The model is not identified: {name} is {reason}. The instruments must move "
        f"{listing(model.endogenous)} in a way that the controls do not{apart}: "
        "remove a control, or find another instrument."
    )


def _beyond_instruments(name: str) -> CQIVError:
    """Return the error for a regressor that does not vary, given the control terms."""
    return CQIVError(
        f"The model is not identified: the instruments do not move {name} apart from "
        "the other terms. Find instruments that do or, if that is one group's slope, "
        "merge the group with another."
    )


def _warn_of_dropped(reasons: dict[str, str], notes: Notes) -> None:
    """Name the dropped columns, with the reason for the first."""
    if not reasons:
        return
    first, reason = next(iter(reasons.items()))
    if len(reasons) == 1:
        notes.warn(f"Dropped the redundant column {first}: it is {reason}.")
    else:
        some = listing(reasons, most=3)
        names = listing(reasons, most=100)
        notes.warn(f"Dropped the redundant columns {some}: {first} is {reason}.")
        if some != names:
            notes.add(f"The redundant columns are {names}.")


def _hint_of_labels(model: Model, design: Ranked, j: int) -> str:
    """List the labels, where a constant column was computed from text or categories."""
    pieces = design.columns[j].pieces
    numeric = tuple(p.factor.expression for p in pieces if not p.factor.levels)
    for name in columns_of(numeric):
        column = model.data.columns[name]
        if column.dtype.kind == "O" and np.ptp(design.matrix[:, j]) == 0:
            return f". {name} holds the labels {listing(map(shown, column.unique()))}"
    return ""


def _hint_of_powers(design: Ranked, j: int) -> str:
    """Suggest poly(), where a power of x is redundant only because of rounding."""
    column = design.matrix[:, j]
    for k in np.flatnonzero(design.rank.relations[j]).tolist():
        x = design.matrix[:, k]
        with np.errstate(all="ignore"):
            power = np.rint(np.log(abs(column[0])) / np.log(abs(x[0])))
            # If x has m values, its powers from the m-th on are truly redundant.
            could_be_kept = 1 < power < np.unique(x).size
            is_power = could_be_kept and np.allclose(x**power, column)
        term = design.columns[k].term
        if is_power and len(term) == 1:
            poly = f"poly({term_name(term)}, {power:.0f})"
            return f", but only to rounding. To keep it, write {poly} for those powers"
    return ""
