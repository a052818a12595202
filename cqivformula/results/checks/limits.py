"""Whether the censoring points are of the kind that the method assumes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.data.censoring import CensoringPoint, cut_at, rounded_up
from cqivformula.errors import CQIVError, name_quantiles
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimator.estimation import estimate
from cqivformula.estimator.setup import Limit, Sample, clipped
from cqivformula.estimator.strength import strength
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.options import MEAN
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    is_regression,
    selects_by_any_treatment,
    weights_compliers,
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

    Zeros that were set to log(1e-6) are not where their latent outcome would cross. If
    the gap is wider than the other outcomes' whole range, the estimate is withheld.
    """
    gaps = _gaps(fitted)
    if not gaps:
        return
    names = fitted.model.endogenous or list(fitted.stage.terms)
    columns = [fitted.stage.terms.index(name) for name in names]
    estimates, _ = fitted.coefficients
    before = estimates[:, columns]
    after = _with_limits_moved(fitted, gaps)[0][:, columns]
    errors = None if fitted.yardstick is None else fitted.yardstick[:, columns]
    moves = _moves(before, after, errors, fitted.resolution[columns])
    has_moved = np.any(moves > 1, axis=1)
    # The largest move is named, but any slope's before the intercept's.
    is_slope = np.array(names) != "Intercept"
    priority = (moves > 1) * (moves / (1 + moves) + is_slope)
    quantiles = fitted.options.quantiles
    start = "The censoring point lies far beyond the uncensored outcomes, and the"
    remedy = _remedy(fitted, gaps)

    def sentence(some: Ints) -> str:
        i, j = np.unravel_index(priority[some].argmax(), priority[some].shape)
        k = some[i]
        return (
            f"The censoring point lies far beyond the uncensored outcomes. Moved in, "
            f"it gives {names[j]} at {name_quantiles([quantiles[k]])} as "
            f"{after[k, j]:.4g}, and not {before[k, j]:.4g}. {remedy}"
        )

    caveat = (
        f"The estimate at {QUANTILES} depends on how far the limit is from the data."
    )
    if not any(gap.is_vast for gap in gaps):
        notes.add_at(quantiles, has_moved, sentence, Gravity.INVALID, caveat)
        return
    if (has_moved | ~fitted.estimation.diagnostics["complete"]).all():
        raise CQIVError(f"{start} estimate would only measure how far. {remedy}")
    fitted.withhold(np.broadcast_to(has_moved[:, None], estimates.shape))
    text = f"{start} estimate at {QUANTILES} would only measure how far, so it is NaN."
    notes.add_at(quantiles, has_moved, f"{text} {remedy}", Gravity.INVALID, text)


@check(weights_compliers)
def distant_limit_of_mean(fitted: Evidence, notes: Notes) -> None:
    """Do the same for the compliers' effect on the mean."""
    gaps = _gaps(fitted)
    if not gaps:
        return
    table = fitted.estimation.tables[1]
    errors = None
    if table.draws is not None:
        scale = fitted.model.sample.design.scale
        errors = DrawDistribution(table.values, table.draws, scale).se
    after = _with_limits_moved(fitted, gaps)[1]
    has_moved = _moves(table.values, after, errors, table.resolution) > 1
    has_moved[:, 1:] = False  # the chance of being uncensored knows no distances
    if not has_moved.any():
        return
    text = (
        "The censoring point lies far beyond the uncensored outcomes, and the effect "
        "on the mean depends on how far"
    )
    if any(gap.is_vast for gap in gaps):
        fitted.withhold(has_moved, place=1)
        text += ", so it is NaN"
    notes.warn_at(MEAN, f"{text}. {_remedy(fitted, gaps)}", Gravity.INVALID, f"{text}.")


def _moves(
    before: Floats, after: Floats, errors: Floats | None, resolution: Floats
) -> Floats:
    """Measure changes in standard errors or, if there are none, in tenths."""
    if errors is None:
        errors = _LARGE_CHANGE * np.fmax(np.abs(before), np.abs(after))
    return np.nan_to_num(np.abs(after - before) / np.fmax(errors, resolution))


def _remedy(fitted: Evidence, gaps: Sequence["_Gap"]) -> str:
    outcome = fitted.model.spec.outcome.text
    moves = " ".join(cut_at(outcome, gap.point, gap.nearest) for gap in gaps)
    return f"If it only stands for zeros, move it. {moves}"


class _Gap(NamedTuple):
    """A limit that lies far from the outcomes, and a round number at the nearest.

    It `is_vast` if the gap is wider than their range, from the 1st to the 99th percent.
    """

    point: CensoringPoint
    nearest: float
    is_vast: bool


def _gaps(fitted: Evidence) -> list[_Gap]:
    """Find the limits that are further from an outcome than that is from ten more."""
    sample = fitted.model.sample
    gaps = []
    for point in fitted.model.points:
        if not (point.is_reached and isinstance(point.value, float)):
            continue
        # With the limit's sign, the outcomes nearest to it sort first.
        uncensored = point.sign * sample.y[~sample.censored]
        inward = np.unique(uncensored)[: _NEIGHBOURS + 1]
        gap = inward[0] - point.sign * point.value
        if 0 < np.ptp(inward) < gap:
            is_vast = gap > np.ptp(np.quantile(uncensored, [0.01, 0.99]))
            nearest = point.sign * rounded_up(inward[0], np.ptp(inward))
            gaps.append(_Gap(point, nearest, bool(is_vast)))
    return gaps


def _with_limits_moved(fitted: Evidence, gaps: Sequence[_Gap]) -> list[Floats]:
    """Give each table's values after closing some gaps; NaN if that fit fails."""
    model = fitted.model
    moved = {gap.point.sign: np.full(model.rows.size, gap.nearest) for gap in gaps}
    limits = tuple(Limit(moved.get(sign, c), sign) for c, sign in model.sample.limits)
    sample = replace(model.sample, y=clipped(model.sample.y, limits), limits=limits)
    try:
        refit = estimate(
            fitted.estimator.changed(bootstrap=None),
            sample,
            fitted.estimation.first_stages,
            fitted.stage.x,
            fitted.stage.selection,
        )
    except CQIVError:
        return [np.full(t.values.shape, np.nan) for t in fitted.estimation.tables]
    return [table.values for table in refit.tables]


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
