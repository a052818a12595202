"""How draws become a variance. No other file assumes a way.

A bootstrap's draws vary as the estimate does, and their variance is the estimate's. A
survey's R replicates vary by another amount: the variance is a `scale` times their sum
of squares about the estimate.

Draws have the estimates' shape, after a first axis. One that is NaN for an estimate is
left out for that estimate alone, and with fewer than two there is no inference.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Mask

_NORMAL_RANGE = 1.349  # between the quartiles of a standard normal
_HEAVY = 1.5  # times the standard deviation that this range implies
_ENOUGH_FOR_TAILS = 50


@dataclass(frozen=True, eq=False)
class DrawDistribution:
    """Estimates, the `raw` draws as they were made, and any replicates' scale."""

    estimates: Floats
    raw: Floats
    scale: float | None = None

    @cached_property
    def draws(self) -> Floats:
        """Draws that vary as the estimate does, for percentiles, bands and tests."""
        if self.scale is None:
            return self.raw
        stretch = np.sqrt(self.scale * len(self.raw))
        return self.estimates + stretch * (self.raw - self.estimates)

    @cached_property
    def count(self) -> Floats:
        """The number of draws of each estimate."""
        return count_draws(self.raw)

    @cached_property
    def se(self) -> Floats:
        """The standard errors."""
        if self.scale is not None:
            # A mean, so that a failed replicate raises the others' scale.
            squares = np.nansum((self.raw - self.estimates) ** 2, axis=0)
            return np.sqrt(self.scale * len(self.raw) * squares / self.count)
        # Measured from one of them, equal draws give exactly zero.
        deviations = self.raw - np.fmax.reduce(self.raw, axis=0)
        deviations -= np.nansum(deviations, axis=0) / self.count
        return np.sqrt(np.nansum(deviations**2, axis=0) / (self.count - 1))

    @cached_property
    def has_heavy_tails(self) -> Mask:
        """Which estimates' draws spread much further than their quartiles imply."""
        spread = DrawDistribution(self.estimates, self.raw).se
        quartile_range = quantile(self.raw, 0.75) - quantile(self.raw, 0.25)
        can_tell = (self.count >= _ENOUGH_FOR_TAILS) & (quartile_range > 0)
        return can_tell & (spread > _HEAVY * quartile_range / _NORMAL_RANGE)

    def se_of_others(self) -> Floats:
        """Return, for each draw, the standard errors that the other draws give.

        Replicates are not independent, so all of them count.
        """
        if self.scale is not None:
            return self.se
        n = self.count
        deviations = self.raw - np.nansum(self.raw, axis=0) / n
        squares = (n - 1) * self.se**2 - n / (n - 1) * deviations**2
        others = np.sqrt(squares.clip(0) / np.maximum(n - 2, 1))
        # Where the other draws are all equal, they give none.
        return np.where(others > 1e-6 * self.se, others, self.se)

    def covariance(self) -> Floats:
        """Return a vector's covariance, each entry from draws that have both terms."""
        if self.scale is None:
            return pd.DataFrame(self.raw).cov().to_numpy()
        errors = self.draws - self.estimates
        is_present = (~np.isnan(errors)).astype(float)
        pairs = is_present.T @ is_present
        errors = np.nan_to_num(errors)
        return errors.T @ errors / np.where(pairs >= 2, pairs, np.nan)

    def part(self, *index: Any) -> "DrawDistribution":
        """Return some of the estimates, as numpy would index them."""
        raw = self.raw[:, *index]
        return DrawDistribution(self.estimates[index], raw, self.scale)


def count_draws(draws: Floats) -> Floats:
    """Count those that are not NaN; NaN where there are fewer than two."""
    count = np.sum(~np.isnan(draws), axis=0)
    return np.where(count >= 2, count, np.nan)


def quantile(draws: Floats, share: float) -> Floats:
    """Give a quantile of each estimate's draws; NaN where it has fewer than two."""
    found = np.array(np.quantile(draws, share, axis=0))
    count = count_draws(draws)
    has_gaps = count < len(draws)  # only these need numpy's slow way
    if has_gaps.any():
        found[has_gaps] = np.nanquantile(draws[:, has_gaps], share, axis=0)
    return np.where(np.isnan(count), np.nan, found)
