"""Bands round the fits of a grid, kept for other weights on the same rows.

From one fit to the next, few rows pass in or out of the part below the band. So the
sums below are running totals of those changes, for about one visit to each row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.compiled import compact, inlined, kernel
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.screening import Bands

# The radii are guessed from at most this many rows.
_SAMPLE = 2**14
# A block has about this many residuals over all the fits, and at least so many rows.
_CELLS_AT_ONCE = 2**16
_MIN_ROWS_AT_ONCE = 256


class Copies(NamedTuple):
    """The data of some bands' rows, one band after another, and so quick to read.

    `values` and `columns` hold each band's part of a `Matrix`, flattened.
    """

    values: Floats
    columns: Ints
    norms: Floats
    y: Floats
    jittered: Floats

    @classmethod
    def of(
        cls, x: Matrix, y: Floats, jittered: Floats, rows: Ints, starts: Ints
    ) -> "Copies":
        """Copy the bands, of which the k-th is ``rows[starts[k] : starts[k + 1]]``."""
        parts = [x.at(band) for band in np.split(rows, starts[1:-1])]
        values = np.concatenate([part.values.ravel() for part in parts])
        columns = np.concatenate([part.columns.ravel() for part in parts])
        return cls(values, columns, x.norms[rows], y[rows], jittered[rows])


class GridBands(NamedTuple):
    """The bands' rows, and the changes from each band to the next.

    Attributes
    ----------
    rows, starts, centre, radius
        As in `Bands`.
    movers, changes
        Rows in order, each with 2k as it goes below band k, or 2k + 1 as it leaves.
    """

    copies: Copies
    rows: Ints
    starts: Ints
    centre: Floats
    radius: Floats
    movers: NDArray[np.int32]
    changes: NDArray[np.int32]

    @classmethod
    def of(
        cls, x: Matrix, y: Floats, jittered: Floats, centre: Floats, size: Ints
    ) -> "GridBands":
        """Screen all the rows, a block at a time."""
        n = y.size
        count = len(centre)
        radius = _radii(x, jittered, centre, size)
        near = []  # row i of band k is listed as k n + i
        crossings = []
        step = max(_CELLS_AT_ONCE // count, _MIN_ROWS_AT_ONCE)
        for start in range(0, n, step):
            some = slice(start, start + step)
            r = jittered[some] - fitted_values(x, centre, some)
            reach = radius[:, None] * x.norms[some]
            k, i = np.divmod(np.flatnonzero(np.abs(r) <= reach), r.shape[1])
            near.append(k * n + start + i)
            crossings.append(_crossings(r < -reach, start))
        cells = np.sort(np.concatenate(near))
        rows = cells % n
        starts = cells.searchsorted(np.arange(0, n * count + 1, n))
        copies = Copies.of(x, y, jittered, rows, starts)
        movers, changes = np.hstack(crossings)
        return cls(copies, rows, starts, centre, radius, movers, changes)

    def reweighted(self, x: Matrix, w: Floats) -> Bands:
        """Return the bands, with their sums under some weights."""
        count = self.radius.size
        sums = np.zeros((2 * count + 2, x.width))
        _sum_changes(self.movers, self.changes, x, w, sums)
        # Their running totals. After the last band every row is below.
        below = np.add.accumulate(sums[::2] - sums[1::2])
        on_all_rows = np.array([[w.sum()], [w @ x.norms], [np.inf]])
        mass, length, loss = on_all_rows.repeat(count, axis=1)  # the loss is not known
        return Bands(
            rows=self.rows,
            starts=self.starts,
            centre=self.centre,
            radius=self.radius,
            total=below[count:].repeat(count, axis=0),
            below=below[:count],
            mass=mass,
            length=length,
            loss=loss,
        )


_NO_FLOATS = np.empty(0)
# In place of None, so that the kernel is compiled for one type of argument.
NO_COPIES = Copies(_NO_FLOATS, np.empty(0, np.int64), *[_NO_FLOATS] * 3)


@inlined
def copied_band(
    copies: Copies, x: Matrix, start: int, size: int
) -> tuple[Matrix, Floats, Floats]:
    """Return one band's part of `x`, its true outcome and its jittered one."""
    end = start + size
    height = len(x.values)
    slots = len(x.columns)
    values = copies.values[height * start : height * end].reshape((height, size))
    columns = copies.columns[slots * start : slots * end].reshape((slots, size))
    part = Matrix(values, columns, copies.norms[start:end], x.width, x.levels)
    return part, copies.y[start:end], copies.jittered[start:end]


def _crossings(is_below: Mask, start: int) -> NDArray[np.int32]:
    """Return `movers` and `changes`, given whether row start + i is below band k."""
    count, size = is_below.shape
    # Before the first fit no row is below, and after the last all are.
    below = np.zeros((count + 2, size), bool)
    below[1:-1] = is_below
    below[-1] = True
    cells = np.flatnonzero(below[1:] != below[:-1])
    k, i = np.divmod(cells, size)
    is_leaving = below.ravel()[cells]
    return np.array([start + i, 2 * k + is_leaving], np.int32)


def _radii(x: Matrix, y: Floats, centre: Floats, size: Ints) -> Floats:
    """Guess from a sample how far out, per unit of row length, so many rows lie."""
    n = y.size
    some = np.random.default_rng(0).choice(n, min(n, _SAMPLE), replace=False)
    distances = np.abs(y[some] - fitted_values(x.at(some), centre)) / x.norms[some]
    places = np.minimum(size * some.size // n + 1, some.size - 1)
    radii = np.sort(distances)[np.arange(size.size), places]
    return np.where(2 * size < n, radii, np.inf)


@kernel
def _sum_changes(
    movers: NDArray[np.int32],
    changes: NDArray[np.int32],
    x: Matrix,
    w: Floats,
    sums: Floats,
) -> None:
    """Add to `sums` the sum of w_i x_i for each kind of change."""
    compact()
    values, columns, _, _, _ = x
    dense = len(values) - len(columns)
    for j in range(movers.size):
        i = np.uint64(movers[j])
        kind = np.uint64(changes[j])
        for t in range(dense):
            sums[kind, t] += w[i] * values[t, i]
        for s in range(len(columns)):
            sums[kind, columns[s, i]] += w[i] * values[dense + s, i]
