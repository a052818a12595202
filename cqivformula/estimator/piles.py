"""An endogenous regressor that is itself censored, as cigarettes or hours are.

Rows on a pile have no known rank, and so no control term. Leaving them out of the
second stage selects on the instruments, the controls and V alone, which is valid.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats

# An end of D is a pile if it has over this share of the weight, so many rows, and over
# so many times the weight of the next value.
_LEAST_SHARE = 0.02
_FEWEST_ROWS = 10
_TIMES_THE_NEXT = 3
_ROUNDING = 1 + 1e-12


class Piles(NamedTuple):
    """The floor and the ceiling at which D piles up; infinite where it has none."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(cls, d: Floats, w: Floats) -> "Piles":
        """Look at both ends of a regressor."""
        return cls(_floor(d, w), -_floor(-d, w))

    @property
    def values(self) -> list[float]:
        """The ends that are piles."""
        return [end for end in self if np.isfinite(end)]

    def side(self, d: Floats) -> Floats:
        """Return -1 in the rows on the floor, 1 in those on the ceiling, and else 0."""
        return (d >= self.high).astype(float) - (d <= self.low)


def _floor(d: Floats, w: Floats) -> float:
    """Return the lowest value if it is a pile, and otherwise minus infinity."""
    lowest = d.min()
    at = d == lowest
    weight = w[at].sum()
    if at.sum() < _FEWEST_ROWS or weight <= _LEAST_SHARE * w.sum() * _ROUNDING:
        return -np.inf
    next_weight = w[d == d[~at].min()].sum()
    if weight <= _TIMES_THE_NEXT * next_weight * _ROUNDING:
        return -np.inf
    return float(lowest)
