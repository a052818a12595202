"""Shrink quantile regressions to bands of rows near their fits.

Only rows near the fit can change sides (Portnoy and Koenker, 1997). The choice of
band affects speed alone: an answer counts only once the rows outside are shown to
have kept their sides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.compiled import ZERO, apart, compact, kernel, subkernel
from cqivformula.solvers.matrix import (
    BLOCK,
    Matrix,
    add_rows,
    fitted_values,
    gather,
    product,
    row_dot,
    take,
)
from cqivformula.solvers.selection import first_beyond, scattered
from cqivformula.solvers.vertex import Problem

_SAMPLED_IN_BAND = 32
# Bands are marked in a table of LPs by rows, which has at most this many cells.
CELLS = 2**25


class Bands(NamedTuple):
    """For each of some LPs, the rows within a radius of a fit, and sums over the rest.

    Attributes
    ----------
    rows, starts
        Band k is ``rows[starts[k] : starts[k + 1]]``. A radius of inf holds all rows.
    total, below
        The sum of w_i x_i over the LP's rows, and over those below its band.
    mass, length, loss
        The sums of w_i, of w_i |x_i|, and of w_i max(x_i'centre - y_i, 0). The last is
        inf where it is not known.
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
        """Return the objective at each centre, up to a constant."""
        return self.loss - u * np.sum(self.total * self.centre, axis=1)


def band_size(x: Matrix, u: Floats) -> Ints:
    """Return the number of rows that a bootstrap draw seldom moves a fit beyond."""
    n = x.norms.size
    size = 10 * np.sqrt(n * x.width * u * (1 - u)) + 48 + 8 * x.width
    # Half the rows or more would mean no band, and so no Newton steps.
    return np.minimum(size, max(0.49 * n, 48)).astype(np.int64)


def screen(
    x: Matrix, y: Floats, w: Floats, rows: Mask, centre: Floats, size: Ints
) -> Bands:
    """Keep about size[k] of rows[k] near centre[k], in one pass for all the LPs."""
    count, n = len(centre), y.size
    inside, sums = np.empty((count, n), bool), np.zeros((4, count))
    vectors = np.zeros((2, count, x.width))
    _screen(x, y, w, rows, centre, size, inside, vectors, sums)
    cells = np.flatnonzero(inside)
    starts = cells.searchsorted(np.arange(0, n * count + 1, n))
    return Bands(cells % n, starts, centre.copy(), sums[0], *vectors, *sums[1:])


@kernel
def _screen(
    x: Matrix,
    y: Floats,
    w: Floats,
    rows: Mask,
    centre: Floats,
    size: Ints,
    inside: Mask,
    vectors: Floats,
    sums: Floats,
) -> None:
    for k in range(len(centre)):
        count = _SAMPLED_IN_BAND * y.size // size[k] * (2 * size[k] < y.size)
        distances, live = np.empty(count), np.empty(count)
        for j in range(count):
            i = scattered(j, y.size)
            distances[j] = abs(y[i] - row_dot(x, i, centre[k])) / x.norms[i]
            live[j] = (w[i] > 0) & rows[k % len(rows), i]
        sums[0, k] = first_beyond(distances, live, float(_SAMPLED_IN_BAND))
    buffer, weights = np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, y.size, BLOCK):
        some = slice(start, start + BLOCK)
        outcome, weight, norm = y[some], w[some], x.norms[some]
        work, own = buffer[: norm.size], weights[: norm.size]
        for k in range(len(centre)):
            used, near, radius = rows[k % len(rows)][some], inside[k][some], sums[0, k]
            product(x, start, centre[k], work)
            mass, length, loss = 0.0, 0.0, 0.0
            for i in range(work.size):
                own[i] = weight[i] * used[i]
                mass, length = mass + own[i], length + own[i] * norm[i]
            for i in range(work.size):
                r, reach, w_i = outcome[i] - work[i], radius * norm[i], own[i]
                work[i] = w_i * (r < -reach)
                near[i] = (abs(r) <= reach) & (w_i > 0)
                loss -= w_i * min(r, 0.0)
            add_rows(vectors[0, k], own, x, start)
            add_rows(vectors[1, k], work, x, start)
            sums[1, k] += mass
            sums[2, k] += length
            sums[3, k] += loss


class KeptBands(NamedTuple):
    """Bands round the fits of a grid, which serve any weights on the same rows.

    From one fit to the next, few rows pass in or out of the part below the band. So
    the sums below are running totals of those changes, for about one visit to each row.
    """

    bands: Bands
    rows: NDArray[np.int32]
    changes: NDArray[np.int32]  # 2k as the row goes below band k, 2k + 1 as it leaves

    @classmethod
    def of(cls, x: Matrix, y: Floats, centre: Floats, size: Ints) -> "KeptBands":
        """Screen all the rows, a block at a time."""
        n, count = y.size, len(centre)
        picked = np.arange(n if n < 2**14 else 2**14) * 0.6180339887498949 % 1 * n
        picked = np.arange(n) if n < 2**14 else picked.astype(np.int64)
        distances = np.abs(y[picked] - fitted_values(x.at(picked), centre))
        places = np.minimum(size * picked.size // n + 1, picked.size - 1)
        radius = np.sort(distances / x.norms[picked])[np.arange(count), places]
        radius[2 * size >= n] = np.inf
        return cls(*_near_and_below(x, y, centre, radius))

    def under(self, x: Matrix, w: Floats) -> Bands:
        """Return the bands, with their sums under some weights."""
        count = len(self.bands.centre)
        sums = np.zeros((2 * count + 2, x.width))
        _add_changes(sums, x, w, self.rows, self.changes)
        running = (sums[::2] - sums[1::2]).cumsum(axis=0)
        return self.bands._replace(
            total=running[-1:].repeat(count, axis=0),
            below=running[:-1],
            mass=np.full(count, w.sum()),
            length=np.full(count, w @ x.norms),
        )


def _near_and_below(
    x: Matrix, y: Floats, centre: Floats, radius: Floats
) -> tuple[Bands, NDArray[np.int32], NDArray[np.int32]]:
    n, count = y.size, len(centre)
    near, changes, step = [], [], max(2**16 // count, 256)
    for start in range(0, n, step):
        some = slice(start, start + step)
        r = y[some] - fitted_values(x, centre, some)
        reach = radius[:, None] * x.norms[some]
        k, i = np.divmod(np.flatnonzero(np.abs(r) <= reach), r.shape[1])
        near.append(k * n + start + i)
        # Before the first fit no row is below, and after the last all are.
        below = np.zeros((count + 2, r.shape[1]), bool)
        below[1:-1], below[-1] = r < -reach, True
        cells = np.flatnonzero(below[1:] != below[:-1])
        k, i = np.divmod(cells, r.shape[1])
        changes.append(np.array([start + i, 2 * k + below.ravel()[cells]], np.int32))
    cells, (rows, kinds) = np.sort(np.concatenate(near)), np.hstack(changes)
    starts, unset = (
        cells.searchsorted(np.arange(0, n * count + 1, n)),
        np.full(count, np.inf),
    )
    bands = Bands(
        cells % n, starts, centre, radius, centre, centre, unset, unset, unset
    )
    return bands, rows, kinds


@kernel
def _add_changes(
    sums: Floats,
    x: Matrix,
    w: Floats,
    rows: NDArray[np.int32],
    kinds: NDArray[np.int32],
) -> None:
    for j in range(rows.size):
        i, k, dense = (
            np.uint64(rows[j]),
            np.uint64(kinds[j]),
            len(x.values) - len(x.columns),
        )
        for t in range(dense):
            sums[k, t] += w[i] * x.values[t, i]
        for s in range(len(x.columns)):
            sums[k, x.columns[s, i]] += w[i] * x.values[dense + s, i]


@subkernel
def radius_of(problem: Problem, r: Floats, size: int) -> float:
    """Guess how far out, per unit of row length, `size` rows off the fit lie."""
    compact()
    count = _SAMPLED_IN_BAND * r.size // size * (2 * size < r.size)
    distances, live = np.empty(count), np.empty(count)
    for k in range(count):
        i = scattered(k, r.size)
        distances[k] = abs(r[i]) / problem.x.norms[i]
        live[k] = (problem.w[i] > 0) & (r[i] != 0)
    return first_beyond(distances, live, float(_SAMPLED_IN_BAND))


@subkernel
def narrowed(problem: Problem, r: Floats, radius: float) -> tuple[Problem, Ints]:
    """Return the problem of how far to move from residuals r, and its near rows."""
    apart()
    x, _, w, pull = problem
    rows, below, count = np.empty(r.size, np.int64), np.empty(r.size), ZERO
    for i in range(r.size):
        reach, rows[np.uint64(count)] = radius * x.norms[i], i
        below[i] = -w[i] * (r[i] < -reach)
        count += (abs(r[i]) <= reach) & (w[i] > 0)
    pull, residuals, weights = pull.copy(), np.empty(count), np.empty(count)
    add_rows(pull, below, x, ZERO)
    gather(r, rows[:count], residuals)
    gather(w, rows[:count], weights)
    return Problem(take(x, rows[:count]), residuals, weights, pull), rows[:count]
