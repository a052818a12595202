"""Each value's standard error, interval and p-value, by one rule.

Under "auto", a value gets the first of these that applies:

1. nothing, if it rests on one cluster, or is the same in every draw;
2. its robust set, where the fit chose that;
3. the percentile interval, if its draws have heavy tails, and it has 30 degrees of
   freedom and no replicate weights, and is not pooled;
4. t with its own degrees of freedom, which is the normal if they are infinite.

The other methods give every value that has a standard error one kind of interval.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from cqivformula.arrays import Floats, Mask
from cqivformula.errors import CQIVError
from cqivformula.estimates.distribution import DrawDistribution, quantile
from cqivformula.estimates.record import Record, RobustSetRecord
from cqivformula.estimates.rounding import PRECISION

# With fewer degrees of freedom, a percentile interval is too short.
_ENOUGH_FOR_PERCENTILES = 30


@dataclass(frozen=True, eq=False)
class Pointwise:
    """Inference on each of a record's values, as quantiles by terms, by one method."""

    record: Record
    method: str

    @cached_property
    def se(self) -> Floats:
        """The standard errors; NaN where they would have no meaning."""
        se = self.record.distribution.se
        if self.record.freedom is None:  # an old file, or Stata's conventions
            return se
        return np.where(np.isnan(self.record.freedom) | (se == 0), np.nan, se)

    @cached_property
    def freedom(self) -> Floats:
        """The degrees of freedom of t, which are infinite for the normal."""
        freedom: Any = np.inf
        if self.method == "auto":
            freedom = self.record.own_freedom
        elif self.method == "t":
            freedom = self.record.degrees_of_freedom
        if freedom is None:
            raise CQIVError(
                "t intervals need the number of clusters, which the file of these "
                "estimates does not hold. Use another method, or fit them again."
            )
        return np.where(np.isnan(self.se), np.nan, freedom)

    @cached_property
    def robust_sets(self) -> dict[tuple[int, int], RobustSetRecord]:
        """The sets that stand as intervals, by the place of their values."""
        weak_iv = self.record.weak_iv
        if self.method != "auto" or weak_iv is None:
            return {}
        j = [term.key for term in self.record.terms].index(weak_iv.endogenous.key)
        return {
            (k, j): found
            for k, found in enumerate(weak_iv.sets)
            if found and found.is_interval and not np.isnan(self.se[k, j])
        }

    @cached_property
    def is_robust(self) -> Mask:
        """Which values have such a set."""
        marks = np.zeros(self.se.shape, bool)
        for cell in self.robust_sets:
            marks[cell] = True
        return marks

    @cached_property
    def is_percentile(self) -> Mask:
        """Which values have the percentile interval."""
        has_error = ~np.isnan(self.se)
        is_pooled = "imputations" in self.record.glance
        if self.method != "auto" or self.record.replicate_scale or is_pooled:
            return has_error & (self.method == "percentile")
        is_heavy = self.record.distribution.has_heavy_tails
        return is_heavy & ~self.is_robust & (self.freedom >= _ENOUGH_FOR_PERCENTILES)

    @property
    def statistics(self) -> Floats:
        """Each value over its standard error; NaN unless its p-value rests on that."""
        is_other = self.is_robust | self.is_percentile | (self.se == 0)
        is_other |= self.record.on_limit
        return np.where(is_other, np.nan, studentise(self.record.values, self.se))

    def intervals(self, level: float) -> tuple[Floats, Floats]:
        """Give the lower and upper ends of the confidence intervals."""
        r = self.record
        drawn = r.distribution
        tail = (1 - level) / 2
        half = critical_value(tail, self.freedom) * self.se
        if self.method == "symmetric":
            half = quantile(np.abs(drawn.draws - r.values), level)
            half[np.isnan(self.se)] = np.nan
        low, high = r.values - half, r.values + half
        some = drawn.draws[:, self.is_percentile]
        low[self.is_percentile] = quantile(some, tail)
        high[self.is_percentile] = quantile(some, (1 + level) / 2)
        for cell, found in self.robust_sets.items():
            ends = found.ends if level == r.level else _ends_at(level, found)
            low[cell] = ends.min(initial=r.values[cell])
            high[cell] = ends.max(initial=r.values[cell])
        return self.within_limits(low), self.within_limits(high)

    def within_limits(self, ends: Floats) -> Floats:
        """Stop the ends of the outcome's own quantiles at its limits."""
        r = self.record
        if not r.bounds:
            return ends
        is_outcome = [term.is_quantile_function for term in r.terms]
        return np.where(is_outcome, np.clip(ends, r.bounds[0], r.bounds[1]), ends)

    @cached_property
    def p_values(self) -> Floats:
        """The two-sided p-values for a true value of zero.

        With B draws, "symmetric" is (1 + m) / (B + 1), where m draws have
        |draw - estimate| >= |estimate|. The percentile one is 2 (1 + m) / (B + 1),
        where m draws lie on the rarer side of zero.
        """
        values = self.record.values
        drawn = self.record.distribution
        p = 2 * upper_tail(np.abs(studentise(values, self.se)), self.freedom)
        if self.method == "symmetric":
            extreme = reaching(np.abs(drawn.draws - values), np.abs(values))
            p = (1 + extreme) / (drawn.count + 1)
        p[self.is_percentile] = _percentile_p(drawn.part(self.is_percentile))
        for cell, found in self.robust_sets.items():
            p[cell] = found.p_value
        return np.where((self.se > 0) & ~self.record.on_limit, p, np.nan)

    @property
    def p_of_intervals(self) -> Floats:
        """One less the highest level at which each interval leaves out zero.

        That is the p-value, unless a robust set has pieces on both sides of zero.
        """
        p = self.p_values.copy()
        for cell, found in self.robust_sets.items():
            values, p_values = found.curve
            is_beyond_zero = values * np.sign(self.record.values[cell]) < 0
            p[cell] = np.fmax.reduce(p_values[is_beyond_zero], initial=p[cell])
        return p

    @property
    def p_for_stars(self) -> Floats:
        """The p-values, but 1 where the span of a robust set holds zero."""
        low, high = self.intervals(self.record.level)
        return np.where(self.is_robust & (low <= 0) & (high >= 0), 1.0, self.p_values)

    @property
    def smallest_p(self) -> Floats:
        """The floor that the number of draws puts on each p-value."""
        numerator = np.where(self.is_percentile, 2, self.method == "symmetric")
        return numerator / (self.record.distribution.count + 1)


def studentise(values: Floats, se: Floats) -> Floats:
    """Divide by standard errors, where a zero that never varies stays zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (se == 0), 0.0, values / se)


def reaching(values: Floats, bound: Floats) -> Floats:
    """Count the values that are at least the bound, or equal but for rounding."""
    is_equal = np.isclose(values, bound, rtol=PRECISION, atol=0)
    return np.sum((values >= bound) | is_equal, axis=0)


def upper_tail(t: Floats, freedom: Floats) -> Floats:
    """Return the chance that Student's t, or the normal, exceeds some values."""
    return np.where(np.isinf(freedom), ndtr(-t), stdtr(freedom, -t))


def critical_value(tail: Any, freedom: Floats) -> Floats:
    """Return the value that Student's t, or the normal, exceeds with some chance."""
    return -np.where(np.isinf(freedom), ndtri(tail), stdtrit(freedom, tail))


def _percentile_p(drawn: DrawDistribution) -> Floats:
    # A draw of exactly zero lies on both sides.
    below = (drawn.draws <= 0).sum(axis=0)
    above = (drawn.draws >= 0).sum(axis=0)
    return np.minimum(2 * (1 + np.minimum(below, above)) / (drawn.count + 1), 1.0)


def _ends_at(level: float, found: RobustSetRecord) -> Floats:
    """Read a set's outermost ends at another level from its curve of p-values.

    Between two points, the normal score of the p-value is close to a straight line. A
    set that reaches the curve's end, or a value that was not tested, has no end there.
    """
    values, p_values = found.curve
    scores = np.pad(-ndtri(p_values.clip(1e-300) / 2), 1, constant_values=np.nan)
    values = np.pad(values, 1)
    critical = -ndtri((1 - level) / 2)
    accepted = np.flatnonzero(scores < critical)
    if not accepted.size:
        return np.empty(0)
    ends = []
    for i, side in (accepted[0], -1), (accepted[-1], 1):
        pair = [i, i + side]
        end = np.interp(critical, scores[pair], values[pair])
        ends.append(side * np.inf if np.isnan(scores[i + side]) else end)
    return np.array(ends)
