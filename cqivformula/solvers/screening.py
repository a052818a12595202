"""Shrink quantile regressions to bands of rows near their fits.

Only rows near the fit can change sides (Portnoy and Koenker, 1997). The choice of
band affects speed alone: an answer counts only once the rows outside are shown to
have kept their sides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.compiled import ZERO, compact, kernel, leaf, shared
from cqivformula.solvers.matrix import BLOCK, Matrix, add_rows, product, take
from cqivformula.solvers.order_statistics import first_beyond, scattered
from cqivformula.solvers.vertex import Problem

# A radius is guessed from a sample, of such a size that this many rows fall within it.
_SAMPLED_IN_BAND = 32
# It has no more rows than this, whose room also serves a block.
_MAX_SAMPLED = 8 * BLOCK
# A band has this many times sqrt(n p u (1 - u)) rows, and some spare ones.
_BAND_FACTOR = 8
_SPARE_ROWS = 48
_SPARE_ROWS_PER_COLUMN = 8
# Half the rows or more would mean no band, and so no Newton steps.
_MAX_SHARE = 0.49
# Rounding in a slope, relative to the mean weight and to the sum of w_i |x_i|.
_WEIGHT_ROUNDING = 1e-10
_LENGTH_ROUNDING = 1e-13
# So many booleans are read at once, as one 64-bit word.
_WORD = 8
# The rows of `screen`'s two tables, named as in `Bands`.
_TOTAL, _BELOW = range(2)
_RADIUS, _MASS, _LENGTH, _LOSS = range(4)


class Bands(NamedTuple):
    """For each of some LPs, the rows within a radius of a fit, and sums over the rest.

    Attributes
    ----------
    rows, starts
        Band k is ``rows[starts[k] : starts[k + 1]]``. A radius of inf holds all rows.
    total, below
        The sum of w_i x_i over the LP's rows, and over those below its band.
    mass, length
        The sums of w_i, and of w_i |x_i|.
    loss
        The sum of w_i max(x_i'centre - y_i, 0), or inf if that is unknown.
    """

    rows: Ints
    starts: Ints
    centre: Floats
    radius: Floats
    total: Floats
    below: Floats
    mass: Floats
    length: Floats
    loss: Floats

    def objective(self, u: Floats) -> Floats:
        """Return the objective at each band's centre, up to a constant."""
        return self.loss - u * np.einsum("kj,kj->k", self.total, self.centre)


@shared
def band_size(n: int, width: int, u: float) -> float:
    """Return how many of n rows a bootstrap draw seldom moves a fit beyond."""
    deviation = np.sqrt(n * width * u * (1 - u))
    size = _BAND_FACTOR * deviation + _SPARE_ROWS + _SPARE_ROWS_PER_COLUMN * width
    return min(size, max(_MAX_SHARE * n, float(_SPARE_ROWS)))


@leaf
def level_slope(mean_weight: float, length: float) -> float:
    """Return the slope of the objective that counts as level, given sum w_i |x_i|."""
    return _WEIGHT_ROUNDING * mean_weight + _LENGTH_ROUNDING * length


def screen(
    x: Matrix, y: Floats, w: Floats, rows: Mask, centre: Floats, u: Floats, widen: Ints
) -> Bands:
    """Keep those of rows[k] that are near centre[k], in one pass for all the LPs.

    Band k has about widen[k] times its usual size.
    """
    n = y.size
    words = np.zeros((u.size, (n + _WORD - 1) // _WORD), np.uint64)
    vectors = np.zeros((2, u.size, x.width))
    sums = np.zeros((4, u.size))
    tables = (words.view(bool), vectors, sums)
    size = min(n, _MAX_SAMPLED)
    room = (np.empty(size, np.int64), x.blank(size), np.empty((2, size)))
    count = _screen(x, y, w, rows, centre, u, widen, *tables, *room)
    near = np.empty(count + 1, np.int64)
    starts = np.zeros(u.size + 1, np.int64)
    _list(words, words.view(bool), near, starts)
    return Bands(
        rows=near[:count],
        starts=starts,
        centre=centre.copy(),
        radius=sums[_RADIUS],
        total=vectors[_TOTAL],
        below=vectors[_BELOW],
        mass=sums[_MASS],
        length=sums[_LENGTH],
        loss=sums[_LOSS],
    )


@kernel
def _screen(
    x: Matrix,
    y: Floats,
    w: Floats,
    rows: Mask,
    centre: Floats,
    u: Floats,
    widen: Ints,
    inside: Mask,
    vectors: Floats,
    sums: Floats,
    sampled: Ints,
    sample: Matrix,
    room: Floats,
) -> int:
    """Choose the radii, mark and count the rows `inside`, and add up the rest.

    The last three arguments are room to work in.
    """
    n = y.size
    # One sample serves all the LPs, and each reads as much of it as it needs.
    taken = 0
    for k in range(u.size):
        size = widen[k] * int(band_size(n, x.width, u[k]))
        count, wanted = _sample(size, n)
        if count > taken:
            taken = count
            for j in range(taken):
                sampled[j] = scattered(j, n)
            take(x, sampled[:taken], sample)
        distances = room[0, :count]
        live = room[1, :count]
        used = rows[k % len(rows)]
        product(sample, ZERO, centre[k], distances)
        for j in range(count):
            row = np.uint64(sampled[j])
            distances[j] = abs(y[row] - distances[j]) / sample.norms[j]
            live[j] = (w[row] > 0) & used[row]
        sums[_RADIUS, k] = first_beyond(distances, live, wanted)

    marked = 0.0
    for start in range(0, n, BLOCK):
        some = slice(start, start + BLOCK)
        outcome = y[some]
        weight = w[some]
        norm = x.norms[some]
        work = room[0, : norm.size]
        own = room[1, : norm.size]
        for k in range(u.size):
            used = rows[k % len(rows), some]
            near = inside[k, some]
            radius = sums[_RADIUS, k]
            product(x, start, centre[k], work)
            mass = 0.0
            length = 0.0
            loss = 0.0
            for i in range(work.size):
                own[i] = weight[i] * used[i]
                mass = mass + own[i]
                length = length + own[i] * norm[i]
            # `work` holds the fits, and is left with the weights of the rows below.
            for i in range(work.size):
                r = outcome[i] - work[i]
                reach = radius * norm[i]
                w_i = own[i]
                work[i] = w_i * (r < -reach)
                is_near = (abs(r) <= reach) & (w_i > 0)
                near[i] = is_near
                marked += 1.0 if is_near else 0.0
                loss -= w_i * r if r < 0 else 0.0
            add_rows(vectors[_TOTAL, k], own, x, start)
            add_rows(vectors[_BELOW, k], work, x, start)
            sums[_MASS, k] += mass
            sums[_LENGTH, k] += length
            sums[_LOSS, k] += loss
    return int(marked)


@kernel
def _list(words: NDArray[np.uint64], inside: Mask, near: Ints, starts: Ints) -> None:
    """List the rows `inside` each band. `words` is the same table, read by the word."""
    found = 0
    for k in range(len(words)):
        for word in range(words.shape[1]):
            if words[k, word]:
                for i in range(_WORD):
                    place = _WORD * word + i
                    near[np.uint64(found)] = place
                    found += inside[k, np.uint64(place)]
        starts[k + 1] = found


@leaf
def _sample(size: int, n: int) -> tuple[int, float]:
    """Say how many of n rows to sample, and how many of those are among `size`."""
    if 2 * size >= n:
        return 0, 0.0  # an empty sample gives a radius of inf
    count = _SAMPLED_IN_BAND * n // size
    most = min(n, _MAX_SAMPLED)
    if count > most:
        return most, most * size / n
    return count, float(_SAMPLED_IN_BAND)


@leaf
def radius_of(problem: Problem, r: Floats, size: int, room: Floats) -> float:
    """Guess how far out, per unit of row length, `size` rows off the fit lie.

    `room` holds two numbers for each row.
    """
    compact()
    count, wanted = _sample(size, r.size)
    for j in range(count):
        i = scattered(j, r.size)
        room[0, j] = abs(r[i]) / problem.x.norms[i]
        room[1, j] = (problem.w[i] > 0) & (r[i] != 0)
    return first_beyond(room[0, :count], room[1, :count], wanted)
