"""Whether the formula has the right shape, and which terms would mend it.

A censored quantile is a line through the selected rows. If the true one is curved, its
slope depends on where the limit happens to lie.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.effects.censored_normal import OUTCOME, PROBABILITY
from cqivformula.errors import listing
from cqivformula.estimator.curvature import Signs
from cqivformula.formula.design import DesignColumn
from cqivformula.formula.expressions import term_name
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    is_censored_mean,
    selects_by_own_treatment,
)
from cqivformula.results.checks.sample import few_values

_CURVED_T = 3.5
_CURVED_SIZE = 0.02
_RARE = 0.002  # the chance in each tail, where few degrees of freedom make t vary more
_LARGE_MOVE = 2  # standard errors
_FEW_OUTCOMES = 15  # with fewer values, a quantile is a staircase whatever the terms
_NAMED_T = 2
_MOST_NAMED = 3
# Only so many columns are squared and multiplied, at so many quantiles.
_MOST_COLUMNS = 10
_MOST_QUANTILES = 3
_PRODUCTS_AT_ONCE = 8
# A Tobit misses if its share of uncensored rows is off by both of these.
_LARGE_GAP = 0.05
_GAP_ERRORS = 4


@check(selects_by_own_treatment, checks_validity)
def wrong_shape(fitted: Evidence, notes: Notes) -> None:
    """Warn where a quantile is curved, or further steps would move a coefficient.

    Curvature concerns every term, and a move only those that moved.
    """
    if few_values(fitted.model.sample.y, _FEW_OUTCOMES):
        return
    size = len(fitted.options.quantiles)
    is_curved = np.array([_is_curved(fitted, k) for k in range(size)])
    moved = _moved(fitted) & ~is_curved[:, None]
    names = np.array(fitted.stage.terms)
    groups: list[tuple[Mask, list[str]]] = [(is_curved, [])]
    for pattern in np.unique(moved[moved.any(axis=1)], axis=0):
        groups.append(((moved == pattern).all(axis=1), names[pattern].tolist()))
    for where, terms in groups:
        if not where.any():
            continue
        which = f"the estimate of {listing(terms, 3)}" if terms else "the estimate"
        notes.add_at(
            fitted.options.quantiles,
            where,
            f"At {QUANTILES}, the outcome is not linear in these terms, so {which} "
            "depends on where the limit lies. "
            + _advice(fitted, np.flatnonzero(where)),
            Gravity.BIAS,
            f"At {QUANTILES}, the model's shape does not fit the data.",
            terms,
        )


def _signs(fitted: Evidence, k: int) -> Signs:
    data = fitted.data
    beta = fitted.selection.coefficients.at(np.array([k]))
    return Signs(data, data.setup.u[k], beta, fitted.selection.rows(data, k))


def _is_curved(fitted: Evidence, k: int) -> bool:
    t = abs(fitted.estimation.diagnostics["curvature"][k])
    if not t > _CURVED_T:
        return False
    signs = _signs(fitted, k)
    by_chance = -stdtrit(signs.design.degrees_of_freedom, _RARE)
    return bool(t > by_chance and signs.curvature().size[0] > _CURVED_SIZE)


def _moved(fitted: Evidence) -> Mask:
    """Mark the slopes that further steps of selection would move far.

    With instruments, only the terms of the endogenous regressors count.
    """
    values = fitted.estimation.values
    if fitted.yardstick is None:
        return np.zeros(values.shape, bool)
    stage = fitted.stage
    ahead = fitted.selection.steps_ahead(fitted.data)[..., stage.x.reported]
    is_far = np.abs(ahead - values) > _LARGE_MOVE * fitted.yardstick
    counts = [bool(column.term) for column in stage.reported.columns]
    if fitted.model.endogenous:
        counts = [
            stage.uses_endogenous(column) and not column.uses_control
            for column in stage.reported.columns
        ]
    return np.logical_and(is_far.any(axis=0), counts)


def _advice(fitted: Evidence, places: Ints) -> str:
    """Name the terms with which the signs lean most, at the most curved quantiles."""
    curvature = np.nan_to_num(np.abs(fitted.estimation.diagnostics["curvature"]))
    worst = places[np.argsort(-curvature[places])][:_MOST_QUANTILES]
    scores: dict[str, float] = {}
    for k in worst.tolist():
        for name, t in _candidates(fitted, k, must_straighten=curvature[k] > _CURVED_T):
            scores[name] = max(t, scores.get(name, 0))
    best = sorted(scores, key=lambda name: -scores[name])[:_MOST_NAMED]
    named = [name for name in best if scores[name] > _NAMED_T]
    if not named:
        return "Try the logarithm of a skewed regressor, or quantiles further from it."
    return f"Add to the controls: {' + '.join(named)}."


class _Column(NamedTuple):
    """A column of X, centred, in the selected rows."""

    column: DesignColumn
    values: Floats


def _candidates(
    fitted: Evidence, k: int, *, must_straighten: bool
) -> Iterator[tuple[str, float]]:
    """Yield each square or product that could be added, with its |t|."""
    signs = _signs(fitted, k)
    (curve,) = signs.curvature().g
    lean = curve @ (signs.w * signs.psi)
    pairs = combinations_with_replacement(_leading_columns(fitted, k, signs.w), 2)
    named = [(_written(a.column, b.column), a, b) for a, b in pairs]
    named = [product for product in named if product[0]]
    for start in range(0, len(named), _PRODUCTS_AT_ONCE):
        some = named[start : start + _PRODUCTS_AT_ONCE]
        found = signs.along(np.array([a.values * b.values for _, a, b in some]))
        for (name, _, _), t, g in zip(some, found.t, found.g, strict=True):
            if not t:
                continue
            # With g in the model, this is about how much less the signs would lean.
            slope = (g * curve) @ signs.density / (g**2 @ signs.density)
            less = slope * (g @ (signs.w * signs.psi))
            if abs(lean - less) < abs(lean) or not must_straighten:
                yield name, abs(float(t))


def _leading_columns(fitted: Evidence, k: int, w: Floats) -> list[_Column]:
    """Return the regressors and control terms that move the fitted value the most."""
    stage = fitted.stage
    rows = fitted.selection.rows(fitted.data, k)
    controls = fitted.model.spec.terms_of("control")
    slopes = np.nan_to_num(fitted.estimation.values[k])
    found = []
    reach = []
    for column, j, slope in zip(*stage.reported, slopes, strict=True):
        is_plain = len(column.term) == 1 and not column.uses_control
        if j < len(stage.columns) and (is_plain or column.term in controls):
            values = stage.x.matrix[rows, j]
            found.append(_Column(column, values - np.average(values, weights=w)))
            reach.append(abs(slope) * values.std())
    leading = np.sort(np.argsort(reach)[::-1][:_MOST_COLUMNS])
    return [found[j] for j in leading]


def _written(a: DesignColumn, b: DesignColumn) -> str:
    """Write a product as a formula takes it; nothing if it would take none."""
    first, second = (column.term[0].text for column in (a, b))
    if a.term != b.term:
        return f"{first}:{second}"
    if a.is_dummy or a.name != term_name(a.term):  # one of a term's several columns
        return ""
    return f"I({first}**2)"


@check(is_censored_mean)
def tobit_misses_its_sample(fitted: Evidence, notes: Notes) -> None:
    """Warn if a Tobit's chances of being uncensored do not match the sample's share."""
    sample = fitted.model.sample
    shares = fitted.data.w / fitted.data.w.sum()
    chance = fitted.predicted(PROBABILITY)
    differences = ~sample.censored - chance
    gap = shares @ differences
    (error,) = sample.design.errors_of_totals((shares * (differences - gap))[:, None])
    if abs(gap) > max(_LARGE_GAP, _GAP_ERRORS * error):
        notes.warn(
            f"Normal errors do not fit: the Tobit predicts {shares @ chance:.1%} "
            f"uncensored and a mean of {shares @ fitted.predicted(OUTCOME):.3g}, where "
            f"the sample has {shares @ ~sample.censored:.1%} and "
            f"{shares @ sample.y:.3g}. Fit quantiles with cqiv(), whose effects take "
            'on="probability".',
            Gravity.BIAS,
            "The Tobit's normal errors do not fit the share that is censored.",
        )
