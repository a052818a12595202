"""The degrees of freedom of effects and curves.

Each is near a combination a'beta, where a is the average of X, or of its change, with
the limits ignored. It has that combination's own partial leverage, so a tiny category
cannot spoil an average effect.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.averages import Changes, Groups, Means, Moved, Slopes
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimator.setup import WeightedSample

# A value has no standard error if it needs one cluster, which has this much of h.
_NEARLY_ALL = 0.9

Linear = Means | Changes | Slopes


class Support(NamedTuple):
    """Each value's degrees of freedom, and whether it needs a withheld slope."""

    freedom: Floats | None
    is_withheld: Mask | bool = False


def of_design(fitted: FittedModel, groups: Groups, points: int) -> Support:
    """Give each group's degrees of freedom to values that are no such combination."""
    if not _needs_freedom(fitted):
        return Support(None)
    whole = fitted.model.sample.design.freedom_of(np.array(np.inf))
    in_groups = np.minimum(whole, _of_groups(fitted.estimation.data(), groups))
    return Support(np.tile(in_groups, points))


def of_averages(fitted: FittedModel, averages: list[Linear], groups: Groups) -> Support:
    """Describe the terms of some averages, each of which has one for every group."""
    estimation = fitted.estimation
    data = estimation.data()
    is_withheld: Mask | bool = False
    if 0 in fitted.withheld:
        is_withheld = np.hstack(
            [
                _uses_withheld(fitted, a, average)
                for average in averages
                for a in _combinations(average, data)
            ]
        )
    if not _needs_freedom(fitted):
        return Support(None, is_withheld)

    by_quantile = {}
    for k, leverage in estimation.regression.leverages(data):
        parts = []
        for a in (a for average in averages for a in _combinations(average, data)):
            distinct, places = np.unique(a, axis=0, return_inverse=True)
            found = leverage.of(distinct)
            is_alone = found.needs_one & (found.largest > _NEARLY_ALL)
            parts.append(np.where(is_alone, np.nan, found.freedom)[places.ravel()])
        by_quantile[k] = np.minimum(parts, _of_groups(data, groups)).ravel()
    size = len(next(iter(by_quantile.values())))
    rows = range(len(estimation.values))
    freedom = np.array([by_quantile.get(k, np.full(size, np.nan)) for k in rows])
    return Support(freedom, is_withheld)


def _needs_freedom(fitted: FittedModel) -> bool:
    has_draws = fitted.estimation.draws is not None
    return has_draws and fitted.estimator.conventions.checks_validity


def _uses_withheld(fitted: FittedModel, a: Floats, average: Linear) -> Mask:
    """Mark, as quantiles by groups, the effects that need a slope which is withheld."""
    reported = fitted.stage.x.reported
    is_given = reported < a.shape[1]
    uses = (a[:, reported[is_given]] != 0) & (not isinstance(average, Means))
    return fitted.withheld[0][:, is_given] @ uses.T


def _of_groups(data: WeightedSample, groups: Groups) -> Floats:
    """Return the degrees of freedom that the design has within each group."""
    if groups.members is None:
        return np.full(1, np.inf)
    design = data.setup.sample.design
    rows = groups.rows(np.ones(data.w.size, bool))
    return np.array([design.within(some).freedom_of(np.array(np.inf)) for some in rows])


def _combinations(average: Linear, data: WeightedSample) -> Iterator[Floats]:
    """Yield the a of each scenario or pair of them, with a row for each group."""
    if isinstance(average, Slopes):
        factor = 1.0 if average.elasticity_in is None else average.elasticity_in
        yield _mean(data, average.dx, average.groups, factor)
    elif isinstance(average, Changes):
        for start, end in average.pairs:
            before = _mean(data, start.x, average.groups)
            change = _mean(data, end.x, average.groups) - before
            yield np.where(np.abs(change) > 1e-12 * np.abs(before), change, 0.0)
    else:
        x = data.setup.x
        whole = Moved(tuple(range(x.matrix.shape[1])), x.at)
        own = _mean(data, whole, average.groups)
        for scenario in average.scenarios:
            a = own.copy()
            if scenario.x is not None:
                moved = _mean(data, scenario.x, average.groups)
                a[:, scenario.x.positions] = moved[:, scenario.x.positions]
                a[:, x.matrix.shape[1] : moved.shape[1]] = moved[:, x.matrix.shape[1] :]
            yield a


def _mean(
    data: WeightedSample,
    moved: Moved | None,
    groups: Groups,
    factor: Floats | float = 1.0,
) -> Floats:
    """Average some columns of X, times a factor, in each group; the others are 0.

    The codes of an absorbed category give the intercept, and its dummies at the end.
    """
    x = data.setup.x
    a = np.zeros((groups.size, x.matrix.shape[1]))
    if moved is None or not moved.positions:
        return a
    values = np.broadcast_to(
        moved.values(data.control), (data.w.size, len(moved.positions))
    )
    a[:, moved.positions] = np.nan_to_num(groups.mean(values.T * factor, data.w)).T
    if not (x.levels and moved.positions[0] == 0):
        return a
    a[:, 0] = 1
    shares = groups.shares(values[:, 0].astype(np.int64), x.levels, data.w)
    return np.hstack([a, shares[:, 1:]])
