"""Intervals, p-values, joint bands and tests, from draws.

Estimates are quantiles by terms, and draws add a first axis. A draw that is NaN for
one estimate is left out for that estimate alone, and an estimate with fewer than two
draws has no inference. A maximum runs over the estimates that exist, and in each draw
over those that the draw has too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimates.distribution import DrawDistribution, count_draws
from cqivformula.estimates.rounding import PRECISION, resolution_of, without_rounding
from cqivformula.report import numbers

NULLS = {
    "no_effect": "zero at every quantile",
    "constant": "the same at every quantile",
    "nonnegative": "at least zero at every quantile",
    "nonpositive": "at most zero at every quantile",
    "exogeneity": "zero at every quantile",
}


def reaching(values: Floats, bound: Floats) -> Floats:
    """Count the values that are at least the bound, or equal but for rounding."""
    is_equal = np.isclose(values, bound, rtol=PRECISION, atol=0)
    return np.sum((values >= bound) | is_equal, axis=0)


def studentise(values: Floats, se: Floats) -> Floats:
    """Divide by standard errors, where a zero that never varies stays zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (se == 0), 0.0, values / se)


def intervals(
    drawn: DrawDistribution, level: float, method: str, freedom: float = np.inf
) -> tuple[Floats, Floats]:
    """Give the lower and upper ends of pointwise confidence intervals.

    "percentile" takes the draws' own quantiles. The others are the estimate plus or
    minus a half-width: for "symmetric", the `level` quantile of |draw - estimate|, and
    for "t" and "normal", a critical value times the standard error.
    """
    estimates = drawn.estimates
    if method == "percentile":
        draws = np.where(np.isnan(estimates), np.nan, drawn.draws)
        return quantile(draws, (1 - level) / 2), quantile(draws, (1 + level) / 2)
    if method == "symmetric":
        half = quantile(np.abs(drawn.draws - estimates), level)
    elif method == "t":
        half = stdtrit(freedom, (1 + level) / 2) * drawn.se
    else:
        half = -ndtri((1 - level) / 2) * drawn.se
    return estimates - half, estimates + half


def p_values(drawn: DrawDistribution, method: str, freedom: float = np.inf) -> Floats:
    """Give two-sided p-values for a true value of zero, to match `intervals`.

    "normal" and "t" refer estimate / se to that distribution. With B draws, "symmetric"
    is (1 + m) / (B + 1), where m draws have |draw - estimate| >= |estimate|.
    "percentile" is 2 (1 + m) / (B + 1), where m draws lie on the rarer side of zero.
    """
    estimates = drawn.estimates
    if method in ("normal", "t"):
        z = -np.abs(studentise(estimates, drawn.se))
        if method == "t":
            return 2 * stdtr(freedom, z)
        return 2 * ndtr(z)
    draws = drawn.draws
    if method == "symmetric":
        extreme = 1 + reaching(np.abs(draws - estimates), np.abs(estimates))
    else:
        # A draw of exactly zero lies on both sides.
        below = (draws <= 0).sum(axis=0)
        above = (draws >= 0).sum(axis=0)
        extreme = 2 + 2 * np.minimum(below, above)
    p = np.minimum(extreme / (drawn.count + 1), 1.0)
    return np.where(np.isnan(estimates), np.nan, p)


def quantile(draws: Floats, share: float) -> Floats:
    """Give a quantile of each estimate's draws; NaN where it has fewer than two."""
    is_short = np.isnan(count_draws(draws))
    found = np.nanquantile(np.where(is_short, 0.0, draws), share, axis=0)
    return np.where(is_short, np.nan, found)


@dataclass(frozen=True)
class JointTest:
    """The outcome of a test across quantiles.

    Attributes
    ----------
    hypothesis : str
        The null hypothesis.
    terms : tuple of str
        The terms that were tested.
    statistic : float
        The largest studentised departure from the null. It is NaN for one estimate
        with percentile intervals, whose p-value comes from no such statistic.
    p_value : float
        The bootstrap p-value, which is at least ``1 / (reps + 1)``.
    quantiles : tuple of float
        The quantiles that had an estimate to test.
    reps : int
        The number of draws behind the p-value.
    """

    hypothesis: str
    terms: tuple[str, ...]
    statistic: float
    p_value: float
    quantiles: tuple[float | str, ...]
    reps: int

    def __str__(self) -> str:
        null = NULLS[self.hypothesis]
        if self.quantiles == ("mean",):
            null = null.removesuffix(" at every quantile")
        p = self._printed_p_value
        figures = f"Statistic {self.statistic:.2f}, p-value {p}"
        if np.isnan(self.statistic):
            figures = f"Percentile p-value {p}"
        verb = "is" if len(self.terms) == 1 else "are"
        return (
            f"Null: {', '.join(self.terms)} {verb} {null}\n"
            f"{figures} (quantiles: {len(self.quantiles)}, draws: {self.reps:,})"
        )

    @property
    def _printed_p_value(self) -> str:
        is_two_sided = self.hypothesis in ("no_effect", "exogeneity")
        method = "symmetric"
        if is_two_sided and np.isnan(self.statistic):
            method = "percentile"
        return numbers.p_value(self.p_value, smallest_p_value(self.reps, method))


def smallest_p_value(draws: Any, method: str) -> Any:
    """Return the floor that a number of draws puts on a p-value."""
    # The numerator in `p_values` when no draw is extreme. Other methods have no floor.
    numerator = {"symmetric": 1, "percentile": 2}.get(method, 0)
    return numerator / (draws + 1)


def band(
    drawn: DrawDistribution, level: float, *, all_terms: bool = False
) -> tuple[Floats, Floats]:
    """Give a band that covers each term, or `all_terms`, at all quantiles at once.

    It is the estimate plus or minus c standard errors, where c is the `level` quantile
    of each draw's largest |draw - estimate| / se.
    """
    estimates = drawn.estimates
    se = drawn.se
    t = np.abs(studentise(drawn.draws - estimates, se))
    largest = np.fmax.reduce(t, axis=1)
    if all_terms:
        largest = np.fmax.reduce(largest, axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        half = np.where(se == 0, 0.0, quantile(largest, level) * se)
    return estimates - half, estimates + half


def max_test(
    terms: tuple[str, ...],
    quantiles: tuple[float | str, ...],
    drawn: DrawDistribution,
    hypothesis: str,
    method: str = "normal",
) -> JointTest:
    """Compare the largest departure from a null with the largest centred draws.

    The statistic is the largest |estimate| / se or, for a one-sided null, the largest
    on the side that it rules out. Each of B draws gives the same maximum of
    (draw - estimate) / se. If m of those reach the statistic, p is (1 + m) / (B + 1).

    A single estimate with percentile intervals keeps the p-value that goes with them.
    """
    if hypothesis == "constant":
        drawn = _less_mean(drawn)
    errors = drawn.draws - drawn.estimates
    se = drawn.se
    observed = studentise(drawn.estimates, se)
    tested = ~np.isnan(observed)
    if not tested.any():
        need = "two quantiles" if hypothesis == "constant" else "one quantile"
        raise CQIVError(
            f"There is nothing to test: {hypothesis!r} needs estimates and draws at "
            f"{need} or more. Fit more quantiles, or see diagnostics() for failures."
        )
    signed = {"nonnegative": np.negative, "nonpositive": np.positive}
    departure = signed.get(hypothesis, np.abs)
    statistic = departure(observed[tested]).max()
    drawn_departures = departure(studentise(errors, se)[:, tested])
    maxima = np.fmax.reduce(drawn_departures, axis=1)
    reps = int(np.sum(~np.isnan(maxima)))
    p = float(1 + reaching(maxima, statistic)) / (reps + 1)
    if method == "percentile" and tested.sum() == 1:
        statistic = np.nan
        own = drawn.part(tested)
        p = p_values(own, method)[0]
        if hypothesis in signed:
            within_null = int(np.sum(departure(own.draws) <= 0))
            p = (1 + within_null) / (reps + 1)
    return JointTest(
        hypothesis=hypothesis,
        terms=tuple(terms[j] for j in np.flatnonzero(tested.any(axis=0))),
        statistic=float(statistic),
        p_value=float(p),
        quantiles=tuple(quantiles[k] for k in np.flatnonzero(tested.any(axis=1))),
        reps=reps,
    )


def _less_mean(drawn: DrawDistribution) -> DrawDistribution:
    """Subtract each term's mean over its fitted quantiles, in estimates and draws.

    A draw that lacks one of those quantiles is NaN for that term.
    """
    fitted = ~np.isnan(drawn.estimates + drawn.se)
    count = np.where(fitted.sum(axis=0) >= 2, fitted.sum(axis=0), np.nan)

    def centred(values: Floats) -> Floats:
        mean = np.sum(values, axis=-2, where=fitted, keepdims=True) / count
        return np.where(fitted, values - mean, np.nan)

    resolution = np.fmax.reduce(resolution_of(drawn.estimates, drawn.raw), axis=0)
    values, raw = without_rounding(
        centred(drawn.estimates), centred(drawn.raw), resolution
    )
    assert raw is not None
    return DrawDistribution(values, raw, drawn.scale)
