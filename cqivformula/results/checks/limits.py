"""Whether the censoring points are of the kind that the method assumes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.data.censoring import CensoringPoint, cut_at
from cqivformula.errors import CQIVError, name_quantiles
from cqivformula.estimator.estimation import estimate
from cqivformula.estimator.setup import Limit, Sample, clipped
from cqivformula.estimator.strength import strength
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    is_regression,
    priority_of_moves,
    selects_by_any_treatment,
)

_LARGE_T = 4
_NEIGHBOURS = 10
# With no standard errors to go by, a coefficient has moved if it changes by this share.
_LARGE_CHANGE = 0.1
# A slope that explains less than this share of the limit's spread is rounding.
_ROUNDING = 1e-8


@check(selects_by_any_treatment)
def limit_follows_treatment(fitted: Evidence, notes: Notes) -> None:
    """Warn if D or Z predicts a limit, given W. Selecting on it then selects on D."""
    model = fitted.model
    for point in model.points:
        if not point.is_reached or np.ptp(point.limit.c) == 0:
            continue
        by_treatment, by_instruments = _t_statistics(model.sample, point)
        t = max(by_treatment, by_instruments)
        if t <= _LARGE_T:
            continue
        cause = "an instrument"
        if by_treatment == t:
            cause = model.endogenous[0]
        notes.warn(
            f"The censoring point ({point.name}) is predicted by {cause}, given the "
            f"controls, with a t statistic of {t:.3g}. The method needs a limit that "
            "does not depend on the treatment, so the estimate may be biased. "
            + cut_at(model.spec.outcome.text, point),
            Gravity.BIAS,
            "The censoring point depends on the treatment or its instruments.",
        )


@check(is_regression, checks_validity)
def distant_limit(fitted: Evidence, notes: Notes) -> None:
    """Warn if a limit lies far from the data, and moving it in changes the estimate.

    Zeros that were set to log(1e-6) are not where their latent outcome would cross.
    """
    model = fitted.model
    nearest = [_nearest_if_distant(model.sample, point) for point in model.points]
    if all(value is None for value in nearest):
        return
    names = model.endogenous or list(fitted.stage.terms)
    columns = [fitted.stage.terms.index(name) for name in names]
    estimates, _ = fitted.coefficients
    before = estimates[:, columns]
    after = _with_limits_at(fitted, nearest)[:, columns]
    if fitted.yardstick is None:
        yardstick = _LARGE_CHANGE * np.fmax(np.abs(before), np.abs(after))
        yardstick = np.fmax(yardstick, fitted.resolution[columns])
    else:
        yardstick = fitted.yardstick[:, columns]
    moves = np.nan_to_num(np.abs(after - before) / yardstick)
    priority = priority_of_moves(moves, names, large=1)
    remedies = [
        cut_at(model.spec.outcome.text, point, value)
        for point, value in zip(model.points, nearest, strict=True)
        if value is not None
    ]

    def sentence(some: Ints) -> str:
        i, j = np.unravel_index(priority[some].argmax(), priority[some].shape)
        k = some[i]
        where = name_quantiles([fitted.options.quantiles[k]])
        return (
            "The censoring point lies far beyond the uncensored outcomes, and the "
            "estimate depends on how far. With the limit at the nearest of them, the "
            f"coefficient of {names[j]} at {where} is {after[k, j]:.4g}, and not "
            f"{before[k, j]:.4g}. If the limit only stands for zeros, or for unknown "
            f"values, use that fit. {' '.join(remedies)}"
        )

    notes.add_at(
        fitted.options.quantiles,
        priority.any(axis=1),
        sentence,
        Gravity.INVALID,
        f"The estimate at {QUANTILES} depends on how far the limit is from the data.",
    )


def _nearest_if_distant(sample: Sample, point: CensoringPoint) -> float | None:
    """Return the outcome nearest to a limit, if the gap is wider than the next ten."""
    if not (point.is_reached and isinstance(point.value, float)):
        return None
    # With the limit's sign, the outcomes nearest to it sort first.
    uncensored = np.unique(point.sign * sample.y[~sample.censored])
    inward = uncensored[: _NEIGHBOURS + 1]
    gap = inward[0] - point.sign * point.value
    if inward.size <= _NEIGHBOURS or gap <= np.ptp(inward):
        return None
    return float(point.sign * inward[0])


def _with_limits_at(fitted: Evidence, values: Sequence[float | None]) -> Floats:
    """Refit with some limits moved in, from the same first stage; NaN if that fails."""
    model = fitted.model
    in_force = []
    for point, value in zip(model.points, values, strict=True):
        if not point.is_reached:
            continue
        if value is None:
            in_force.append(point.limit)
        else:
            in_force.append(Limit(np.full(model.rows.size, value), point.sign))
    limits = tuple(in_force)
    sample = replace(model.sample, y=clipped(model.sample.y, limits), limits=limits)
    try:
        return estimate(
            fitted.estimator.changed(bootstrap=None),
            sample,
            fitted.estimation.first_stages,
            fitted.stage.x,
            fitted.stage.selection,
        ).values
    except CQIVError:
        return np.full(fitted.estimation.values.shape, np.nan)


def _t_statistics(sample: Sample, point: CensoringPoint) -> tuple[float, float]:
    """Regress C on W and D, and on W and Z. Return D's |t|, and the largest of Z's."""
    assert sample.d is not None and sample.r is not None
    r = sample.r()
    controls = np.delete(r, sample.instruments, axis=1)
    with_d = np.column_stack([controls, sample.d[0]])
    place_of_d = with_d.shape[1] - 1
    by_treatment = _largest_t(sample, point.limit.c, with_d, (place_of_d,))
    by_instruments = _largest_t(sample, point.limit.c, r, sample.instruments)
    return by_treatment, by_instruments


def _largest_t(sample: Sample, c: Floats, x: Floats, tested: tuple[int, ...]) -> float:
    """Regress c on x by OLS, and return the largest |t| of the `tested` columns."""
    # Posed as a first stage, it gets the sampling design's standard errors.
    as_first_stage = replace(sample, d=c[None], r=lambda: x, instruments=tested)
    fit = strength(as_first_stage)[0]
    slopes = np.abs(fit.coef[list(tested)])
    is_rounding = slopes * x[:, tested].std(axis=0) < _ROUNDING * c.std()
    with np.errstate(divide="ignore", invalid="ignore"):
        t = np.where(is_rounding, 0.0, slopes / fit.se[list(tested)])
    return float(np.nan_to_num(t).max())
