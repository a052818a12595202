"""Standard errors, intervals and p-values from bootstrap draws.

Draws lie along axis 0. A draw that is NaN for one estimate is left out for that
estimate alone, and an estimate with fewer than two draws has no inference.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from cqivformula.arrays import Floats


def reaching(values: Floats, bound: Floats) -> Floats:
    """Count the values that are at least the bound, or equal but for rounding."""
    return np.sum((values >= bound) | np.isclose(values, bound, 1e-10, 0), axis=0)


def standard_errors(draws: Floats) -> Floats:
    """Give the draws' standard deviation."""
    count = _count(draws)
    # Measured from one of them, equal draws give exactly zero.
    deviations = draws - np.fmax.reduce(draws, axis=0)
    deviations -= np.nansum(deviations, axis=0) / count
    return np.sqrt(np.nansum(deviations**2, axis=0) / (count - 1))


def studentise(values: Floats, se: Floats) -> Floats:
    """Divide by standard errors, where a zero that never varies stays zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((values == 0) & (se == 0), 0.0, values / se)


def intervals(
    estimates: Floats, draws: Floats, level: float, method: str
) -> tuple[Floats, Floats]:
    """Give the lower and upper ends of pointwise confidence intervals."""
    if method == "percentile":
        draws = np.where(np.isnan(estimates), np.nan, draws)
        return quantile(draws, (1 - level) / 2), quantile(draws, (1 + level) / 2)
    if method == "symmetric":
        half = quantile(np.abs(draws - estimates), level)
    else:
        half = -ndtri((1 - level) / 2) * standard_errors(draws)
    return estimates - half, estimates + half


def p_values(estimates: Floats, draws: Floats, method: str) -> Floats:
    """Give two-sided p-values for a true value of zero, to match `intervals`."""
    if method == "normal":
        return 2 * ndtr(-np.abs(studentise(estimates, standard_errors(draws))))
    if method == "symmetric":
        extreme = 1 + reaching(np.abs(draws - estimates), np.abs(estimates))
    else:
        # A draw of exactly zero lies on both sides.
        extreme = 2 + 2 * np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    p = np.minimum(extreme / (_count(draws) + 1), 1.0)
    return np.where(np.isnan(estimates), np.nan, p)


def quantile(draws: Floats, share: float) -> Floats:
    """Give a quantile of the draws, interpolated as numpy does by default."""
    # np.nanquantile loops over the columns in Python, and warns of empty ones.
    count = _count(draws)
    position = share * (np.nan_to_num(count, nan=1.0) - 1)
    ordered = np.sort(draws, axis=0)
    below, above = (
        np.take_along_axis(ordered, np.asarray(end, dtype=int)[None], axis=0)[0]
        for end in (np.floor(position), np.ceil(position))
    )
    with np.errstate(invalid="ignore"):
        between = np.where(
            above == below, below, below + position % 1 * (above - below)
        )
    return np.where(np.isnan(count), np.nan, between)


def _count(draws: Floats) -> Floats:
    count = np.sum(~np.isnan(draws), axis=0)
    return np.where(count >= 2, count, np.nan)
