"""Whether a column is a smooth, monotone or stepwise function of d.

Here d is sorted, and the column t is in the same order.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask

# A fit that leaves less than this share of a column's variance reproduces it.
CLOSE = 1e-4
# A step needs this many distinct values of d on each side.
SIDE = 5
# So many rows are enough for any test, and few enough for it to be quick.
ROWS = 1000
# This keeps a length of zero from being divided by.
TINY = 1e-300
# The size of the largest spline.
_MOST_COLUMNS = 30
# A column may turn once only if d has so many values.
_VALUES_TO_TURN = 6 * SIDE
# A close fit's median error is under this share of the column's median deviation.
_CLOSE_IN_BULK = 0.03


def thin(size: int, most: int = ROWS) -> Ints:
    """Return evenly spread positions."""
    return np.linspace(0, size - 1, min(size, most)).astype(np.int64)


def distinct(ordered: Floats) -> int:
    """Count the different values in a sorted array."""
    if not ordered.size:
        return 0
    return int(np.count_nonzero(np.diff(ordered))) + 1


def _starts(d: Floats) -> Ints:
    """Return the first row of each value of d."""
    return np.flatnonzero(np.diff(d, prepend=-np.inf))


def is_count(d: Floats) -> bool:
    """Say whether d is whole numbers with few gaps and many rows at each, like age."""
    values = distinct(d)
    is_dense = d[-1] - d[0] < 2 * values
    has_many_at_each = d.size >= 10 * values
    return bool(is_dense and has_many_at_each and (d == np.rint(d)).all())


def is_recoding(d: Floats, t: Floats) -> bool:
    """Say whether d is a count whose every value fixes t."""
    if not is_count(d) or np.ptp(t) == 0:
        return False
    is_tied = np.diff(d) == 0
    return not np.diff(t)[is_tied].any()


def is_monotone(d: Floats, t: Floats) -> bool:
    """Say whether t rises or falls with d, turning once at most."""
    few = thin(d.size)
    if few.size < d.size and _turns(d[few], t[few]) > 1:
        return False
    turns = _turns(d, t)
    if turns > 1 or (turns == 1 and distinct(d) < _VALUES_TO_TURN):
        return False
    # Some cut in t must have enough values of d on both sides.
    levels = np.sort(t[_starts(d)])
    return levels.size >= 2 * SIDE and bool(levels[SIDE - 1] < levels[-SIDE])


def _turns(d: Floats, t: Floats) -> int:
    """Count the changes of direction, as 2 if t varies freely among equal d."""
    starts = _starts(d)
    low = np.minimum.reduceat(t, starts)
    high = np.maximum.reduceat(t, starts)
    rises = high[:-1] <= low[1:]
    falls = low[:-1] >= high[1:]
    if not (rises | falls).all():
        return 2
    directions = rises[rises != falls]  # a flat step is both, and is left out
    return int(np.count_nonzero(np.diff(directions)))


def bin_width(d: Floats, t: Floats) -> float:
    """Return the median number of values of d that share a value of t."""
    _, widths = np.unique(t[_starts(d)], return_counts=True)
    return float(np.median(widths))


def has_bins(d: Floats, t: Floats) -> bool:
    """Say whether t has clearly fewer values than d, and not just a few ties."""
    return 2 * np.unique(t).size <= distinct(d) + 1 and bin_width(d, t) > 1


def spline(d: Floats, freedom: int | None = None) -> Floats:
    """Return a basis of at most 30 columns and a third of d's distinct values."""
    freedom = min(distinct(d), freedom or d.size)
    size = min(_MOST_COLUMNS, freedom // 3)
    if d.size >= _MOST_COLUMNS:
        # Where few values each fill many rows, even a cubic has much to explain.
        cubic = 4
        affordable = min(max(freedom - 2, 2), freedom)
        size = max(size, min(cubic, affordable))
    return spline_of_size(d, size)


def spline_of_size(d: Floats, size: int) -> Floats:
    """Return B-splines with knots at quantiles of d's distinct values."""
    if size < 2:
        return np.ones((d.size, 1))
    degree = min(3, size - 1)
    knots = np.quantile(np.unique(d), np.linspace(0, 1, size - degree + 1))
    padded = np.pad(knots, degree, "edge")
    # The recursion of Cox and de Boor. To import scipy's takes half as long as a fit.
    cell = degree + np.searchsorted(knots[1:-1], d, "right")
    basis = np.eye(padded.size - 1)[cell]
    for k in range(1, degree + 1):
        widths = padded[k:] - padded[:-k]
        rise = (d[:, None] - padded[:-k]) / np.where(widths > 0, widths, 1)
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis


def residuals(basis: Floats, t: Floats) -> Floats:
    """Return what least squares on the basis leaves of each column of t."""
    basis = basis / np.maximum(np.linalg.norm(basis, axis=0), TINY)
    inverse = np.linalg.pinv(basis.T @ basis, rcond=1e-13, hermitian=True)
    t = t - t.mean(axis=0)
    return t - basis @ (inverse @ (basis.T @ t))


def unexplained(t: Floats, *bases: Floats) -> float:
    """Return the share of one column's variance that some bases leave."""
    left = residuals(np.hstack(bases), t)
    return float(np.mean(left**2) / t.var())


def reproduces(basis: Floats, t: Floats) -> Mask:
    """Say which columns of t the basis reproduces."""
    left = residuals(basis, t)
    is_close = np.mean(left**2, axis=0) < CLOSE * t.var(axis=0)
    for j in np.flatnonzero(is_close):
        is_close[j] = fits_the_bulk(t[:, j], left[:, j])
    return is_close


def fits_the_bulk(t: Floats, left: Floats) -> bool:
    """Say whether a fit is close in the typical row, and not in the outliers alone."""
    distance = np.abs(t - np.median(t))
    away = distance > 0
    if away.sum() < SIDE:
        return False
    usual_error = np.median(np.abs(left[away]))
    return bool(usual_error < _CLOSE_IN_BULK * np.median(distance[away]))
