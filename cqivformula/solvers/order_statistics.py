"""Weighted order statistics without a sort."""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.compiled import allocating_kernel, apart, kernel, leaf

# The fractional parts of the golden ratio's multiples spread evenly over (0, 1).
_GOLDEN = 0.6180339887498949
# Quickselect stops at this many keys.
_FEW = 12
# Its pivot is the lowest of some trial keys: one in so many, up to a limit.
_KEYS_PER_TRIAL = 8
_MAX_TRIALS = 6
# `drop_lowest` samples one row in so many, up to a limit.
_ROWS_PER_SAMPLED = 16
_MAX_SAMPLED = 1024
# It looks this many times as far up the sample as the share asks, and some rows more.
_MARGIN = 1.3
_SPARE_ROWS = 5
# Relative rounding in a sum of weights.
_ROUNDING = 1e-12
# A histogram has so many bins, unless its range is below this.
_BINS = 1024
_MIN_RANGE = 1e-300
# With fewer keys than this, `best_cutoff` sorts them all.
_WORTH_A_HISTOGRAM = 5000


@leaf
def scattered(k: int, n: int) -> int:
    """Return the k-th of a sequence of positions that spreads evenly over range(n)."""
    turn = _GOLDEN * (k + 1)
    return int((turn - int(turn)) * n)


@leaf
def place_of(value: int, ordered: Ints) -> int:
    """Return the place of a value in a rising list, or -1, by bisection."""
    apart()
    low = 0
    size = ordered.size
    while size > 1:
        half = size // 2
        low = low + half * (ordered[low + half] <= value)
        size = size - half
    if size > 0 and ordered[low] == value:
        return low
    return -1


@leaf
def first_beyond(keys: Floats, weights: Floats, budget: float) -> float:
    """Return the lowest key at which the weight so far exceeds `budget`, or inf.

    This is quickselect, and it overwrites both arrays.
    """
    apart()
    n = keys.size
    answer = np.inf
    while n > _FEW:
        # Callers look near the low end, so a low pivot discards the most.
        pivot = keys[n // 2]
        for k in range(min(n // _KEYS_PER_TRIAL, _MAX_TRIALS)):
            pivot = min(pivot, keys[scattered(k, n)])
        reached = 0.0
        for i in range(n):
            reached += weights[i] * (keys[i] <= pivot)
        if reached > budget:
            answer = pivot
            sign = -1.0
        else:
            budget = budget - reached
            sign = 1.0
        # Keep the keys below the pivot if the sign is -1, and otherwise those above.
        kept = 0
        for i in range(n):
            key = keys[i]
            keys[kept] = key
            weights[kept] = weights[i]
            kept += sign * (key - pivot) > 0
        n = kept
    # Comparing all pairs of a few keys has no branch to mispredict.
    for j in range(n):
        reached = 0.0
        for i in range(n):
            reached += weights[i] * (keys[i] <= keys[j])
        is_better = (reached > budget) & (keys[j] < answer)
        answer = keys[j] if is_better else answer
    return answer


def drop_lowest(
    scores: Floats, rows: Mask, w: Floats, share: float, tie: float
) -> Floats:
    """Clear the lowest-scoring of each rows[k], up to `share` of their weight.

    One row of `scores` may serve them all. Scores within `tie` of the lowest one
    kept stay with it. Returns the highest score dropped for each k, or -inf.
    """
    dropped = np.empty(len(rows))
    room = (np.empty(w.size), np.empty(w.size), np.empty(w.size, np.int64))
    _drop_lowest(scores, rows, w, share, tie, dropped, *room)
    return dropped


@kernel
def _drop_lowest(
    scores: Floats,
    rows: Mask,
    w: Floats,
    share: float,
    tie: float,
    dropped: Floats,
    keys: Floats,
    weights: Floats,
    places: Ints,
) -> None:
    """Fill in `dropped`. The last three arrays are room to work in."""
    n = w.size
    for k in range(len(rows)):
        score = scores[k % len(scores)]
        keep = rows[k]
        total = 0.0
        sampled = 0.0
        size = min(n // _ROWS_PER_SAMPLED, _MAX_SAMPLED)
        for i in range(n):
            total += w[i] if keep[i] else 0.0
        for j in range(size):
            i = scattered(j, n)
            keys[j] = score[i] if keep[i] else np.inf
            weights[j] = keep[i]
            sampled += keep[i]
        # A sample shows how high to look. If that is too low, look at every row.
        sample_budget = _MARGIN * share * sampled + _SPARE_ROWS
        guess = first_beyond(keys[:size], weights[:size], sample_budget)
        for ceiling in guess, np.inf:
            count = 0
            for i in range(n):
                places[np.uint64(count)] = i
                count += keep[i] & (score[i] <= ceiling)
            for j in range(count):
                keys[j] = score[places[j]]
                weights[j] = w[places[j]]
            budget = share * total * (1 + _ROUNDING)
            lowest_kept = first_beyond(keys[:count], weights[:count], budget) - tie
            if lowest_kept < np.inf:
                break
        highest = -np.inf
        for j in range(count):
            keys[j] = score[np.uint64(places[j])]
            keep[np.uint64(places[j])] = keys[j] >= lowest_kept
        for j in range(count):
            is_higher = (keys[j] < lowest_kept) & (keys[j] > highest)
            highest = keys[j] if is_higher else highest
        dropped[k] = highest


def best_cutoff(keys: Floats, gains: Floats, tie: float, rounding: float) -> float:
    """Return the key that maximises the sum of `gains` at or above it.

    No cut falls between keys within `tie` of each other. Of sums within `rounding` of
    the best, the one with most keys wins. The answer is inf if no sum is positive.
    """
    span = np.ptp(keys) if keys.size >= _WORTH_A_HISTOGRAM else 0.0
    if _MIN_RANGE + _BINS * tie < span < np.inf:
        # A histogram shows which bins can hold the best cut, and only those are sorted.
        bins = ((keys.max() - keys) * ((_BINS - 1) / span)).astype(np.int64)
        ends = np.bincount(bins, gains).cumsum()
        starts = np.append(0.0, ends[:-1])
        ceilings = starts + np.bincount(bins, np.maximum(gains, 0))
        first, last = (ceilings >= ends.max() - 2 * rounding).nonzero()[0][[0, -1]]
        some = ((bins >= first) & (bins <= last)).nonzero()[0]
        following = keys[bins == last + 1].max(initial=-np.inf)  # no later bin ties
        cuts, sums = _cuts(keys[some], gains[some], following, tie)
        sums += starts[first]
        # The best end of a bin is no cut if it splits a tie, and others may then win.
        if sums.size and sums.max() >= ends.max() - rounding / 2:
            return _last_of_best(cuts, sums, rounding)
    return _last_of_best(*_cuts(keys, gains, -np.inf, tie), rounding)


def _cuts(
    keys: Floats, gains: Floats, following: float, tie: float
) -> tuple[Floats, Floats]:
    """Return the falling keys at which a cut can be made, and the sums down to each.

    `following` is the highest key below these.
    """
    order = np.argsort(keys)[::-1]
    falling = np.append(keys[order], following)
    is_cut = falling[:-1] - falling[1:] > tie
    return falling[:-1][is_cut], gains[order].cumsum()[is_cut]


def _last_of_best(cuts: Floats, sums: Floats, rounding: float) -> float:
    """Return the lowest cut whose sum is the best, or inf if that is not positive."""
    best = sums.max(initial=0.0)
    if best <= rounding:
        return np.inf
    return float(cuts[sums >= best - rounding][-1])


@allocating_kernel
def pooled_quantiles(values: Floats, mass: Floats, w: Floats, u: Floats) -> Floats:
    """Return the lowest value at which the weighted CDF of all values reaches each u.

    The weight of values[k, i] is mass[k] w[i]. A histogram shows which bin holds each
    answer, and only those bins are searched.
    """
    low = np.inf
    high = -np.inf
    for fitted in values:
        for i in range(fitted.size):
            low = min(low, fitted[i])
            high = max(high, fitted[i])
    scale = 0.0
    if high > low + _MIN_RANGE:
        scale = (_BINS - 1) / (high - low)

    # weight[b] becomes the weight below bin b, and start[b + 1] the count within it.
    weight = np.zeros(_BINS + 1)
    start = np.zeros(_BINS + 1, np.int64)
    for k in range(len(values)):
        for i in range(w.size):
            b = int((values[k, i] - low) * scale) + 1
            weight[b] += mass[k] * w[i]
            start[b] += 1
    for b in range(_BINS):
        weight[b + 1] += weight[b]

    # Find the bin in which each quantile lies.
    target = np.empty(u.size)
    bins = np.zeros(u.size, np.int64)
    wanted = np.zeros(_BINS, np.int64)
    for j in range(u.size):
        target[j] = u[j] * weight[_BINS] * (1 - _ROUNDING)
        while weight[bins[j] + 1] <= target[j]:
            bins[j] += 1
        wanted[bins[j]] = 1

    # Copy out the values in those bins: bin b's go from start[b] up to end[b].
    for b in range(_BINS):
        start[b + 1] = start[b] + start[b + 1] * wanted[b]
    keys = np.empty(start[_BINS])
    weights = np.empty(start[_BINS])
    end = start.copy()
    for k in range(len(values)):
        for i in range(w.size):
            b = int((values[k, i] - low) * scale)
            if wanted[b]:
                keys[end[b]] = values[k, i]
                weights[end[b]] = mass[k] * w[i]
                end[b] += 1

    result = np.empty(u.size)
    for j in range(u.size):
        some = slice(start[bins[j]], end[bins[j]])
        budget = target[j] - weight[bins[j]]
        result[j] = first_beyond(keys[some].copy(), weights[some].copy(), budget)
    return result
