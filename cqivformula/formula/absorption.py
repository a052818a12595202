"""Designs whose largest category is held as one column of codes, not as dummies.

That column takes the intercept's place. The estimator then gives the coefficients of
the columns, and after them those of the dummies.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import CQIVError, listing
from cqivformula.formula.design import (
    DesignColumn,
    Factors,
    Piece,
    Rank,
    build,
    filled,
    lay_out,
    rank,
)
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Term

# With fewer levels than this, plain dummies are as quick.
FEWEST_LEVELS = 25
# Offsets that differ by no more than this share of their size count as one constant.
_SAME_OFFSET = 1e-6


class Ranked(NamedTuple):
    """A design, with the columns that are redundant in it.

    `offsets` has what a redundant column adds at each level, beyond its relation.
    """

    columns: list[DesignColumn]
    matrix: Floats
    rank: Rank
    offsets: dict[int, Floats]


class Reported(NamedTuple):
    """The columns that results show, and their places among all the coefficients."""

    columns: list[DesignColumn]
    positions: Ints


def largest_category(terms: Sequence[Term], factors: Factors) -> Term | None:
    """Return the term to absorb, if any is large enough and has plain dummies.

    There must be an intercept for it to replace. A fixed effect wins a tie.
    """
    sizes = {
        term: (factors[term[0]].size[0], term[0].is_effect)
        for term in terms
        if _can_be_absorbed(term, factors)
    }
    has_intercept = () in terms
    if not (sizes and has_intercept):
        return None
    return max(sizes, key=lambda term: sizes[term])


def _can_be_absorbed(term: Term, factors: Factors) -> bool:
    if len(term) != 1:
        return False
    (expression,) = term
    if expression not in factors or expression.uses_control:
        return False
    factor = factors[expression]
    if not factor.spans_intercept or factor.levels is None:
        return False
    is_large = len(factor.levels.labels) >= FEWEST_LEVELS
    return is_large and factor.levels.reference is not None


def ranked(
    terms: Sequence[Term],
    factors: Factors,
    rows: Rows,
    control: Floats | None,
    absorbed: Term | None,
    effects: Collection[Term],
    last: Sequence[DesignColumn] = (),
) -> Ranked:
    """Build some terms, then the `last` columns, and find which are redundant.

    Fixed effects never give way to other columns. Rows with no control term have no
    say.
    """
    columns = [*lay_out(terms, factors, absorbed), *last]
    if not columns:
        raise no_regressor()
    matrix = build(columns, rows, None if control is None else filled(control))
    order = _by_priority(columns, effects)
    counted = _with_control_term(matrix, control)
    x = counted if order == sorted(order) else counted[:, order]
    if absorbed is None:
        return Ranked(columns, matrix, _in_design_order(rank(x), order), offsets={})

    # Taking out each level's means takes out the dummies, which are never built.
    codes = counted[:, 0].astype(np.int64)
    means = pd.DataFrame(counted, copy=False).groupby(codes).mean()
    # A level that has no such row borrows another's means.
    means = means.reindex(range(columns[0].levels)).ffill().bfill().to_numpy()
    x = np.column_stack([np.ones(codes.size), x[:, 1:]])
    within = x - means[:, order][codes]
    within[:, 0] = 1
    found = _in_design_order(rank(x, within), order)

    offsets = {}
    for j, weights in found.relations.items():
        offsets[j] = means[:, j] - means @ weights
        size = (np.abs(means[:, j]) + np.abs(means) @ np.abs(weights)).max()
        earlier = terms[: terms.index(absorbed)]
        if np.ptp(offsets[j]) <= _SAME_OFFSET * size:
            offsets[j] = offsets[j][:1]
        elif absorbed not in effects and columns[j].term in (*earlier, *effects):
            # What gives way to a fixed effect or an earlier term is one of the dummies.
            other = largest_category([(), *effects], factors)
            return ranked(terms, factors, rows, control, other, effects, last)
    return Ranked(columns, matrix, found, offsets)


def _by_priority(
    columns: Sequence[DesignColumn], effects: Collection[Term]
) -> list[int]:
    """Order the columns' positions so that, of collinear columns, the last is dropped.

    The first column leads, then the fixed effects from the largest down, and then the
    other terms in their order. Of a term's columns, those of a base level that the
    user named give way first.
    """
    term_starts: dict[Term, int] = {}
    keys = []
    for j, column in enumerate(columns):
        leads = j == 0 and not column.is_named_base
        effect_levels = 0
        if column.term in effects:
            effect_levels, _ = column.pieces[0].factor.size
        term_start = term_starts.setdefault(column.term, j)
        keys.append((not leads, -effect_levels, term_start, column.is_named_base))
    return sorted(range(len(columns)), key=lambda j: keys[j])


def _with_control_term(x: Floats, control: Floats | None) -> Floats:
    """Leave out the rows whose control term is missing."""
    if control is None:
        return x
    absent = np.isnan(control[0])
    return x[~absent] if absent.any() else x


def _in_design_order(found: Rank, order: list[int]) -> Rank:
    """Renumber what was found of the columns in `order` by their own positions."""
    place = np.argsort(order)
    kept = sorted(order[j] for j in found.kept)
    relations = {order[j]: weights[place] for j, weights in found.relations.items()}
    return Rank(kept, relations, found.r)


def sources_of(design: Ranked, j: int) -> list[DesignColumn]:
    """Return the columns of which a redundant one is a combination."""
    using = [design.columns[k] for k in np.flatnonzero(design.rank.relations[j])]
    varies_by_level = len(design.offsets.get(j, ())) > 1
    if varies_by_level:
        codes = design.columns[0]
        return [codes, *using]
    return using


def described(
    columns: Sequence[DesignColumn], effects: Mapping[str, Term]
) -> list[str]:
    """Name some columns, with a fixed effect's dummies and the intercept as one."""
    names = {term: f"the fixed effects of {name}" for name, term in effects.items()}
    if any(column.term in names for column in columns):
        columns = [column for column in columns if column.term]  # not the intercept
    return [names.get(column.term, column.name) for column in columns]


def spanned_by(columns: Sequence[DesignColumn], effects: Mapping[str, Term]) -> str:
    """Finish the sentence "It is ...", of something that these columns span."""
    names = described(columns, effects)
    if names in ([], ["Intercept"]):
        return "constant in the sample"
    if all(not c.term or c.term in effects.values() for c in columns):
        return f"absorbed by {listing(names)}"
    return f"a combination of {listing(names, most=4)}"


def reported(
    columns: Sequence[DesignColumn], order: Sequence[Term], effects: Collection[Term]
) -> Reported:
    """Put any absorbed dummies in their place, and leave out the fixed effects."""
    pairs = [(column, j) for j, column in enumerate(columns)]
    first = columns[0]
    if first.levels:
        intercept = DesignColumn(term=(), pieces=())
        pairs[0] = (intercept, 0)
        if first.term not in effects:
            for j, dummy in enumerate(_dummies(first), start=len(columns)):
                pairs.append((dummy, j))
            place = {frozenset(term): k for k, term in enumerate(order)}
            pairs.sort(key=lambda pair: place[frozenset(pair[0].term)])
    if effects:
        # The intercept, whose term is empty, goes with them.
        pairs = [(c, j) for c, j in pairs if c.term and c.term not in effects]
    return Reported(
        columns=[column for column, _ in pairs],
        positions=np.array([j for _, j in pairs], np.int64),
    )


def _dummies(column: DesignColumn) -> list[DesignColumn]:
    """Name the dummies that a column of codes stands for; they are never built."""
    factor = column.pieces[0].factor
    assert factor.levels is not None
    return [
        DesignColumn(column.term, (Piece(f"{column.name}[T.{label}]", factor, 0),))
        for k, label in enumerate(factor.levels.labels)
        if k != factor.levels.reference
    ]


def width(columns: Sequence[DesignColumn]) -> int:
    """Count the coefficients, with those of any absorbed dummies."""
    return sum(column.levels or 1 for column in columns)


def no_regressor() -> CQIVError:
    """Return the error for a second stage with nothing left to estimate."""
    return CQIVError(
        "Every regressor is zero in the sample, or absorbed by the fixed effects. Keep "
        "the intercept, or add a regressor that varies."
    )
