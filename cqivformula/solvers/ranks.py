"""Where each value lies among its conditional quantiles, and among other values."""

import numpy as np
from scipy.special import ndtri

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import compact, kernel
from cqivformula.solvers.matrix import Matrix, bracket, row_dot

# The rows of a table of weights, with a column for each group of tied scores.
_WITHIN, _BELOW, _ABOVE = range(3)


def interpolated_scores(
    x: Matrix, betas: Floats, z: Floats, y: Floats, tie: float, slope: float
) -> Floats:
    """Read each y_i off the line that joins its sorted fits x_i'beta_k to the scores z.

    A tail's line passes through the middle fit, or has the given `slope` if that is
    level with the last. A value on some fits has the middle of their scores.
    """
    scores = np.empty(y.size)
    _interpolate(bracket(x, betas, y, tie), x, betas, z, y, tie, slope, scores)
    return scores


@kernel
def _interpolate(
    found: Floats,
    x: Matrix,
    betas: Floats,
    z: Floats,
    y: Floats,
    tie: float,
    slope: float,
    scores: Floats,
) -> None:
    """Fill in the `scores`, given what `bracket` has `found`."""
    last = z.size - 1
    for i in range(y.size):
        below = int(found[0, i])
        above = int(found[1, i])
        low = found[2, i]
        high = found[3, i]
        if below + above <= last:  # on some fits
            scores[i] = (z[below] + z[last - above]) / 2
        elif below and above:  # between two fits
            rise = z[below] - z[below - 1]
            scores[i] = z[below - 1] + rise * (y[i] - low) / (high - low)
        else:
            if below:  # in the upper tail
                end = low
                k = last
                middle = last // 2
            else:
                end = high
                k = 0
                middle = z.size // 2
            run = end - row_dot(x, i, betas[middle])
            tail = (z[k] - z[middle]) / run if abs(run) > tie else slope
            scores[i] = z[k] + tail * (y[i] - end)


def normal_ranks(scores: Floats, w: Floats, tie: float) -> Floats:
    """Return the normal quantile of each score's weighted mid-rank.

    A row of weight zero has no say, and takes its value from its neighbours.
    """
    order = np.argsort(scores)
    has_zeros = not w.all()
    ranked = order
    if has_zeros:
        ranked = order[w[order] > 0]
    tail = np.zeros(w.size)
    sign = np.zeros(w.size)
    room = (np.empty(ranked.size, np.int64), np.zeros((3, ranked.size)))
    _mid_ranks(scores, w, ranked, tie, tail, sign, *room)
    z = np.copysign(ndtri(tail), sign)
    if has_zeros:
        z[order] = np.interp(scores[order], scores[ranked], z[ranked])
    return z


@kernel
def _mid_ranks(
    scores: Floats,
    w: Floats,
    order: Ints,
    tie: float,
    tail: Floats,
    sign: Floats,
    group: Ints,
    sums: Floats,
) -> None:
    """Fill in the share of the weight in each row's nearer `tail`, and which that is.

    `sign` is negative for the lower tail. Scores within `tie` of the one before form a
    group, half of whose weight counts in each tail. The last two arrays are room.
    """
    compact()
    count = 0
    previous = -np.inf
    for j in range(order.size):
        count += scores[order[j]] - previous > tie or j == 0
        group[j] = count - 1
        previous = scores[order[j]]
        sums[_WITHIN, count - 1] += w[order[j]]
    # Each tail is summed from its own end, so that no rank rounds to 0 or 1.
    total = 0.0
    rest = 0.0
    for g in range(count):
        h = count - 1 - g
        sums[_BELOW, g] = total + sums[_WITHIN, g] / 2
        sums[_ABOVE, h] = rest + sums[_WITHIN, h] / 2
        total = total + sums[_WITHIN, g]
        rest = rest + sums[_WITHIN, h]
    for j in range(order.size):
        below = sums[_BELOW, group[j]]
        above = sums[_ABOVE, group[j]]
        tail[order[j]] = min(below, above) / total
        sign[order[j]] = below - above
