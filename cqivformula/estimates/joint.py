"""Bands and tests that hold at all quantiles at once.

Both rest on each draw's largest |draw - estimate| / se, where se is that of the other
draws. That runs over the estimates that have a standard error, and in each draw over
those that the draw has too. An estimate with few degrees of freedom goes by the value
of t that has the same tail as such a maximum has in the normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.intervals import (
    Pointwise,
    critical_value,
    reaching,
    studentise,
    upper_tail,
)
from cqivformula.estimates.rounding import resolution_of, without_rounding
from cqivformula.report import numbers

NULLS = {
    "no_effect": "zero at every quantile",
    "constant": "the same at every quantile",
    "nonnegative": "at least zero at every quantile",
    "nonpositive": "at most zero at every quantile",
    "exogeneity": "zero at every quantile",
}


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
        The largest studentised departure from the null.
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
        verb = "is" if len(self.terms) == 1 else "are"
        return (
            f"Null: {', '.join(self.terms)} {verb} {null}\n"
            f"{figures} (quantiles: {len(self.quantiles)}, draws: {self.reps:,})"
        )

    @property
    def _printed_p_value(self) -> str:
        return numbers.p_value(self.p_value, 1 / (self.reps + 1))


def band(
    pointwise: Pointwise, level: float, *, all_terms: bool = False
) -> tuple[Floats, Floats]:
    """Give a band that covers each term, or `all_terms`, at all quantiles at once.

    It is the estimate plus or minus c standard errors, widened to hold each pointwise
    interval. Of B draws' maxima, c is the ceil(level (B + 1))-th, or else the last.
    """
    drawn = pointwise.record.distribution
    se = pointwise.se
    t = np.where(np.isnan(se), np.nan, np.abs(_studentised_draws(drawn)))
    largest = np.fmax.reduce(t, axis=1)
    if all_terms:
        largest = np.fmax.reduce(largest, axis=1, keepdims=True)
    reps = np.sum(~np.isnan(largest), axis=0)
    rank = np.ceil(np.round(level * (reps + 1), 9)).clip(max=reps).astype(int)
    c = np.take_along_axis(np.sort(largest, axis=0), rank[None] - 1, axis=0)
    freedom = pointwise.freedom
    half = se * np.where(np.isinf(freedom), c, critical_value(ndtr(-c), freedom))
    low, high = pointwise.intervals(level)
    low = np.minimum(low, drawn.estimates - half)
    high = np.maximum(high, drawn.estimates + half)
    return pointwise.within_limits(low), pointwise.within_limits(high)


def _studentised_draws(drawn: DrawDistribution) -> Floats:
    return studentise(drawn.draws - drawn.estimates, drawn.se_of_others())


def max_test(
    pointwise: Pointwise, rows: list[int], columns: list[int], hypothesis: str
) -> JointTest:
    """Compare the largest departure from a null with the largest centred draws.

    A departure is |estimate| / se or, for a one-sided null, that on the side which it
    rules out. If m of B draws' maxima reach an estimate's, that estimate's p-value is
    (1 + m) / (B + 1), or its pointwise one if that is larger. The test takes the least.
    So it rejects no effect just where the band leaves out zero.
    """
    record = pointwise.record
    cells = np.ix_(rows, columns)
    drawn = record.distribution.part(*cells)
    freedom = np.where(record.on_limit, np.nan, pointwise.freedom)[cells]
    own_p = pointwise.p_of_intervals[cells]
    if hypothesis == "constant":
        drawn, freedom = _less_mean(drawn, freedom)
        own_p = np.zeros(own_p.shape)
    tested = (drawn.se > 0) & ~np.isnan(freedom)
    if not tested.any():
        need = "two quantiles" if hypothesis == "constant" else "one quantile"
        raise CQIVError(
            f"There is nothing to test: {hypothesis!r} needs estimates and standard "
            f"errors at {need} or more. Fit more quantiles, or see the notes."
        )
    signed = {"nonnegative": np.negative, "nonpositive": np.positive}
    departure = signed.get(hypothesis, np.abs)
    maxima = np.fmax.reduce(departure(_studentised_draws(drawn)[:, tested]), axis=1)
    reps = int(np.sum(~np.isnan(maxima)))

    t = departure(drawn.estimates[tested] / drawn.se[tested])
    freedom = freedom[tested]
    z = np.where(np.isinf(freedom), t, -ndtri(upper_tail(t, freedom)))
    p = (1 + reaching(maxima[:, None], z)) / (reps + 1)
    sides = 2 if hypothesis in signed else 1
    p = np.fmax(p, own_p[tested] / sides)
    return JointTest(
        hypothesis=hypothesis,
        terms=tuple(record.names[columns[j]] for j in np.flatnonzero(tested.any(0))),
        statistic=float(t.max()),
        p_value=float(p.min()),
        quantiles=tuple(
            record.quantiles[rows[k]] for k in np.flatnonzero(tested.any(1))
        ),
        reps=reps,
    )


def _less_mean(
    drawn: DrawDistribution, freedom: Floats
) -> tuple[DrawDistribution, Floats]:
    """Subtract each term's mean over its fitted quantiles, in estimates and draws.

    A draw that lacks one of those quantiles is NaN for that term. Each difference has
    the fewest of its term's degrees of freedom.
    """
    fitted = ~np.isnan(freedom)
    fewest = np.where(fitted, np.fmin.reduce(freedom, axis=0), np.nan)
    count = np.where(fitted.sum(axis=0) >= 2, fitted.sum(axis=0), np.nan)

    def centred(values: Floats) -> Floats:
        mean = np.sum(values, axis=-2, where=fitted, keepdims=True) / count
        return np.where(fitted, values - mean, np.nan)

    resolution = np.fmax.reduce(resolution_of(drawn.estimates, drawn.raw), axis=0)
    values, raw = without_rounding(
        centred(drawn.estimates), centred(drawn.raw), resolution
    )
    assert raw is not None
    return DrawDistribution(values, raw, drawn.scale), fewest
