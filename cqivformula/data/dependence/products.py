"""Whether a column t is a function of d times another column w.

Here d is sorted, and the columns are in the same order.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Mask, Values, is_binary
from cqivformula.data.dependence.forms import is_known_product
from cqivformula.data.dependence.shapes import (
    SIDE,
    TINY,
    distinct,
    is_monotone,
    reproduces,
    spline,
    spline_of_size,
    thin,
    unexplained,
)

# Among this many rows of nearly equal d, a product is nearly linear in w.
_WINDOW = 8
_NEARLY_LINEAR = 0.7
# A z-score that shows a column to move with d, and a gap between two that decides.
_CLEAR_Z = 3
# A simpler model is as good unless it leaves this many times as much variance.
_FAR_MORE = 25
# Columns are inverted only if all of their values are above this.
_POSITIVE = 1e-100
# So many rows are looked at before a group is tested on all of them.
_GLANCE = 300


class _Product(NamedTuple):
    """How a column t is made of d and w."""

    is_ratio: bool  # whether it takes 1 / w
    roughness: float  # what a cubic in d, times w, leaves; 1 for a ratio or a sum


class Derivation(NamedTuple):
    """Whether a column is certainly made of d and another, and that other, as code."""

    is_known: bool
    factor: str


def derived(d: Floats, columns: Mapping[str, Floats]) -> dict[str, Derivation]:
    """Return the columns that d and another reproduce."""
    pairs: dict[tuple[str, str], _Product] = {}
    for t, w, is_ratio in _candidates(d, columns):
        if product := _product(d, columns[t], columns[w], is_ratio):
            pairs[t, w] = product
    found: dict[str, Derivation] = {}
    for (t, w), product in pairs.items():
        is_sure = True
        if (w, t) in pairs:
            is_made, is_sure = _direction(columns[t], columns[w], product, pairs[w, t])
            if not is_made:
                continue
        is_known = is_known_product(
            d, columns[t], columns[w], is_ratio=product.is_ratio
        )
        if t not in found or not found[t].is_known:
            factor = f"I(1 / ({w.strip('{}')}))" if product.is_ratio else w
            found[t] = Derivation(is_sure and is_known, factor)
    return found


def switch_of(on: Mask, columns: Mapping[str, Values]) -> str:
    """Name the dummy or category that has the smallest group with all of some rows.

    The name is empty if there is none.
    """
    sizes = {"": on.size}
    for other, values in columns.items():
        is_discrete = values.dtype.kind != "f" or is_binary(values)
        if np.ptp(values[on]) == 0 and is_discrete:
            sizes[other] = int(np.count_nonzero(values == values[on][0]))
    return min(sizes, key=sizes.__getitem__)


def _candidates(
    d: Floats, columns: Mapping[str, Floats]
) -> Iterator[tuple[str, str, bool]]:
    """Yield t, w and whether it is a ratio, for the few pairs that are worth a test.

    Those are the pairs in which w, or 1 / w, gives t a high R-squared within windows
    of neighbouring rows, on average over the windows in which both vary.
    """
    names = list(columns)
    windows = d.size // _WINDOW
    if len(names) < 2 or not windows:
        return

    trend = _in_windows(d, trend=np.zeros((windows, _WINDOW, 1)))
    table = np.column_stack(list(columns.values()))
    targets = _in_windows(table, trend)
    is_positive = table.min(axis=0) > _POSITIVE
    divisors = np.where(is_positive, table, 1)
    reciprocals = np.where(is_positive, 1 / divisors, 0.0)
    for is_ratio, factors in (True, _in_windows(reciprocals, trend)), (False, targets):
        total_r_squared = np.sum((targets.mT @ factors) ** 2, axis=0)
        target_varies = np.any(targets, axis=1)
        factor_varies = np.any(factors, axis=1)
        shared_windows = target_varies.T.astype(float) @ factor_varies
        for j, k in np.argwhere(total_r_squared > _NEARLY_LINEAR * shared_windows):
            if j != k:
                yield names[j], names[k], is_ratio


def _in_windows(values: Floats, trend: Floats) -> Floats:
    """Split columns into windows, and take the mean and the trend out of each.

    The result is windows by rows by columns. Within a window a column has length 1,
    or is zero if nothing is left of it.
    """
    windows = len(trend)
    blocks = values[: windows * _WINDOW].reshape(windows, _WINDOW, -1)
    centred = blocks - blocks.mean(axis=1, keepdims=True)
    centred -= trend * (trend.mT @ centred)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    varies = lengths > 1e-9 * np.abs(blocks).max(axis=1, keepdims=True)
    return centred * varies / (lengths + TINY)


def _product(d: Floats, t: Floats, w: Floats, is_ratio: bool) -> _Product | None:
    """Test whether a spline in d, and one times w or over w, reproduce t."""
    values_of_w = np.unique(w).size
    is_dummy = np.unique(t).size <= 2 and distinct(d) > 2
    if is_dummy or (is_ratio and values_of_w <= 2):
        return None
    factor = 1 / w if is_ratio else w
    factor = (factor - np.median(factor))[:, None]
    freedom = min(distinct(d[factor[:, 0] != 0]), d.size // 2, 90)
    if freedom < 2 or np.count_nonzero(factor) < 2 * SIDE:
        return None
    target = t[:, None]
    in_d = spline(d, freedom)
    both = np.hstack([in_d, in_d * factor])
    if not reproduces(both, target)[0]:
        return None

    # It is no product if a function of w plus a line in d, or d alone, does as well.
    far_more = max(_FAR_MORE * unexplained(target, both), 1e-12)
    standardised = (d - d.mean()) / (d.std() or 1)
    cubic = np.vander(standardised, 4)
    line = cubic[:, 2:]
    in_w = spline_of_size(factor[:, 0], min(values_of_w, 30, d.size // 10))
    left_by_w = unexplained(target, line, factor, in_w)
    left_by_d = unexplained(target, in_d)
    if min(left_by_w, left_by_d) <= far_more:
        return None
    if is_ratio or unexplained(target, in_d, factor) <= far_more:
        return _Product(is_ratio, roughness=1.0)
    return _Product(is_ratio, roughness=unexplained(target, cubic, cubic * factor))


def _direction(
    t: Floats, w: Floats, own: _Product, other: _Product
) -> tuple[bool, bool]:
    """Say whether t was made from w, and not w from t, and whether that is sure.

    If t is d * w then w is t / d too, and one of them is an ordinary control.
    """
    values_of_t = np.unique(t).size
    values_of_w = np.unique(w).size
    if max(values_of_t, values_of_w) > 2 * min(values_of_t, values_of_w):
        return values_of_t > values_of_w, True
    z_of_t = _association(t)
    z_of_w = _association(w)
    # Products are far commoner than ratios, unless only the ratio moves with d.
    is_the_product = own.roughness < other.roughness
    only_one_moves = (
        min(z_of_t, z_of_w) < _CLEAR_Z and max(z_of_t, z_of_w) > 2 * _CLEAR_Z
    )
    if only_one_moves or own.roughness == other.roughness:
        return z_of_t > z_of_w, is_the_product
    return is_the_product, True


def _association(t: Floats) -> float:
    """Return the z-score of the rank correlation of d with t or with its size."""
    ranks = [pd.Series(values).rank() for values in (t, np.abs(t))]
    position = pd.Series(np.arange(t.size))
    correlation = max(abs(rank.corr(position)) for rank in ranks)
    return float(correlation * np.sqrt(t.size))


def switched(name: str, on: Mask, columns: Mapping[str, Values]) -> str | None:
    """Name the column that a column's non-zero rows copy; "" if they hold one value."""
    rows = np.flatnonzero(on)
    rows = rows[thin(rows.size)]
    t = columns[name][rows]
    if np.ptp(t) == 0:
        return ""
    for other, w in columns.items():
        if other != name and np.allclose(w[rows], t, rtol=1e-3, atol=1e-3 * t.std()):
            return other
    return None


def steps_in_groups(
    d: Floats, supports: Mapping[str, Mask], groups: Sequence[Values]
) -> set[str]:
    """Find columns that are non-zero in just one group, and there in a range of d."""
    found: set[str] = set()
    if not supports:
        return found
    every = [np.zeros(d.size), *groups]  # all rows are a group too
    codes = np.column_stack([group.astype(np.int16) for group in every])
    for name, support in supports.items():
        on = np.flatnonzero(support)
        # A few rows from the middle of the range rule out nearly every group.
        start = on[on.size // 2]
        upper_quartile = on[on.size * 3 // 4]
        window = slice(start, min(start + _GLANCE, upper_quartile + 1))
        in_group = codes[window] == codes[start]
        matches = in_group == support[window, None]
        for j in np.flatnonzero(matches.all(axis=0)):
            group = codes[:, j] == codes[start, j]
            if group[on].all() and is_monotone(d[group], support[group].astype(float)):
                found.add(name)
    return found
