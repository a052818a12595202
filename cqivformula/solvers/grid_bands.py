"""Bands round the fits of a grid, kept for other weights on the same rows.

From one fit to the next, few rows pass in or out of the part below the band. So the
sums below are running totals of those changes, for about one visit to each row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.band import solve_bands
from cqivformula.solvers.compiled import kernel
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.screening import Bands, level_slope

_SAMPLE = 2**14
_CELLS_AT_ONCE = 2**16


class GridBands(NamedTuple):
    """The bands' rows, copied out one band after another, and the changes between them.

    Attributes
    ----------
    rows, starts, centre, radius
        As in `Bands`.
    movers, changes
        Rows in order, each with 2k as it goes below band k, or 2k + 1 as it leaves.
    """

    x: Matrix
    y: Floats
    jittered: Floats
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
        n, count, radius = y.size, len(centre), _radii(x, jittered, centre, size)
        near, changes, step = [], [], max(_CELLS_AT_ONCE // count, 256)
        for start in range(0, n, step):
            some = slice(start, start + step)
            r = jittered[some] - fitted_values(x, centre, some)
            reach = radius[:, None] * x.norms[some]
            k, i = np.divmod(np.flatnonzero(np.abs(r) <= reach), r.shape[1])
            near.append(k * n + start + i)
            # Before the first fit no row is below, and after the last all are.
            below = np.zeros((count + 2, r.shape[1]), bool)
            below[1:-1], below[-1] = r < -reach, True
            cells = np.flatnonzero(below[1:] != below[:-1])
            k, i = np.divmod(cells, r.shape[1])
            changes.append(
                np.array([start + i, 2 * k + below.ravel()[cells]], np.int32)
            )
        cells = np.sort(np.concatenate(near))
        rows, starts = cells % n, cells.searchsorted(np.arange(0, n * count + 1, n))
        return cls(
            x.at(rows), y[rows], jittered[rows], rows, starts, centre, radius,
            *np.hstack(changes),
        )  # fmt: skip

    def solve(
        self, x: Matrix, scale: float, w: Floats, u: Floats, tilt: float, *fits: Floats
    ) -> tuple[Bands, Ints]:
        """Run `solve_bands` under some weights on all of x; return the bands too."""
        sums, ones = np.zeros((2 * u.size + 2, x.width)), np.ones(u.size)
        add_changes(sums, x, w, self.movers, self.changes)
        running, mass = (sums[::2] - sums[1::2]).cumsum(axis=0), w.sum()
        bands = Bands(
            np.arange(self.rows.size), self.starts, self.centre, self.radius,
            total=running[-1:].repeat(u.size, axis=0), below=running[:-1],
            mass=mass * ones, loss=np.inf * ones,
            flat=level_slope(mass / w.size, w @ x.norms) * ones,
        )  # fmt: skip
        fits[0][:], own = self.centre, w[self.rows]
        status = solve_bands(
            self.x, self.y, self.jittered, scale, own, u, bands, tilt, True, *fits
        )
        return bands._replace(rows=self.rows), status


def _radii(x: Matrix, y: Floats, centre: Floats, size: Ints) -> Floats:
    """Guess from a sample how far out, per unit of row length, so many rows lie."""
    n = y.size
    some = np.random.default_rng(0).choice(n, min(n, _SAMPLE), replace=False)
    distances = np.abs(y[some] - fitted_values(x.at(some), centre)) / x.norms[some]
    places = np.minimum(size * some.size // n + 1, some.size - 1)
    return np.where(
        2 * size < n, np.sort(distances)[np.arange(size.size), places], np.inf
    )


@kernel
def add_changes(
    sums: Floats,
    x: Matrix,
    w: Floats,
    rows: NDArray[np.int32],
    kinds: NDArray[np.int32],
) -> None:
    """Add each row's w_i x_i to the sum for its kind of change."""
    dense = len(x.values) - len(x.columns)
    for j in range(rows.size):
        i, k = np.uint64(rows[j]), np.uint64(kinds[j])
        for t in range(dense):
            sums[k, t] += w[i] * x.values[t, i]
        for s in range(len(x.columns)):
            sums[k, x.columns[s, i]] += w[i] * x.values[dense + s, i]
