"""The array types that pass between layers, and what several layers do with them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
# Floats for a numeric variable, and the code of each row's level for a category.
Values = NDArray[Any]


def packed(values: Floats) -> Floats:
    """Return contiguous, writable floats: the one kind that kernels are built for."""
    return np.require(values, float, ["C", "W"])


def largest(x: Floats) -> Floats:
    """Give each column's largest absolute value."""
    return np.maximum(x.max(axis=0), -x.min(axis=0))


def is_binary(x: Floats) -> bool:
    """Say whether a column has no more than two values."""
    return bool(((x == x.min()) | (x == x.max())).all())


def weighted_median(values: Floats, w: Floats) -> float:
    """Return the median. Where the weight splits evenly, it is midway in the gap."""
    around_half = [0.5 - 1e-11, 0.5 + 1e-11]  # sums of weights have their rounding
    ends = np.quantile(values, around_half, weights=w, method="inverted_cdf")
    return float(ends.mean())


def normal_density(z: Floats) -> Floats:
    """Return the standard normal's density. scipy.stats is slow to import."""
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
