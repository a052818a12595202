"""Re-optimise quantile regressions from the answers to their neighbours.

All rows are screened to a band round each start, and each LP is solved in its band.
If the rows outside have not kept their sides, the band moves or widens, in the end to
all rows.
"""

from itertools import count

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.band import (
    BLURRED,
    LEFT,
    OPTIMAL,
    STUCK,
    UNPROVED,
    solve_bands,
)
from cqivformula.solvers.grid_bands import GridBands
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.screening import band_size, screen
from cqivformula.solvers.vertex import STILL

_GROWTH = 3
_MAX_LEAPS = 8
_ROWS_AT_ONCE = 2**14


def reoptimise(
    x: Matrix,
    y: Floats,
    jittered: Floats,
    scale: float,
    w: Floats,
    u: Floats,
    rows: Mask,
    tilt: float,
    beta: Floats,
    null: Floats,
    grid_bands: GridBands | None = None,
) -> Ints:
    """Solve LP k, at quantile u[k] on rows[k], from beta[k] or in `grid_bands`.

    One row of `rows` serves them all. Overwrites `beta` and `null`, and returns how
    each LP ended.
    """
    if grid_bands is None:
        bands = screen(x, jittered, w, rows, beta, band_size(x, u))
        status = solve_bands(x, y, jittered, scale, w, u, bands, tilt, True, beta, null)
    else:
        bands, status = grid_bands.solve(x, scale, w, u, tilt, beta, null)
    if not status.any():
        return status

    size, best, last = band_size(x, u), bands.objective(u), bands.centre.copy()
    todo = np.arange(u.size)
    for attempt in count(1):
        for place in np.flatnonzero(status[todo] == UNPROVED):
            k = todo[place]
            outside = rows[k % len(rows)] & (w > 0)
            outside[bands.rows[bands.starts[place] : bands.starts[place + 1]]] = False
            three = np.array([last[k], beta[k], null[k]])
            status[k] = _outside(x, y, jittered, scale, outside, three)
        stuck = (status[todo] == STUCK) & (bands.radius < np.inf)
        size[todo[stuck]] *= _GROWTH
        todo = todo[stuck | (status[todo] == LEFT)]
        if not todo.size:
            break
        used, v = rows if len(rows) == 1 else rows[todo], u[todo]
        for halving in range(_MAX_LEAPS + 1):
            bands = screen(x, jittered, w, used, beta[todo], size[todo])
            worse = todo[~(bands.objective(v) <= best[todo])]
            if not worse.size or halving == _MAX_LEAPS:
                break
            # The last move overshot: take back half, and in the end all of it.
            share = 0.5 * (halving < _MAX_LEAPS - 1)
            beta[worse] = last[worse] + share * np.nan_to_num(beta[worse] - last[worse])
        best[todo], last[todo] = bands.objective(v), bands.centre
        fits, may_leave = (beta[todo], null[todo]), attempt < _MAX_LEAPS
        status[todo] = solve_bands(
            x, y, jittered, scale, w, v, bands, tilt, may_leave, *fits
        )
        beta[todo], null[todo] = fits
    return status


def _outside(
    x: Matrix, y: Floats, jittered: Floats, scale: float, rows: Mask, three: Floats
) -> int:
    """Check the rows outside a band, given its centre, fit and null direction."""
    close, wrong = 1e-11 * scale + 1e-14 * np.linalg.norm(three[1]), 0.0
    for start in range(0, y.size, _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        (centre, fit, drift), norms = fitted_values(x, three, some), x.norms[some]
        excess = (y[some] - fit) * np.sign(centre - jittered[some]) - close * norms
        wrong += excess[rows[some] & (excess > 0)].sum()
        if three[2].any() and (rows[some] & (abs(drift) > 100 * STILL * norms)).any():
            return STUCK
    return STUCK if wrong > 1e4 * close else BLURRED if wrong else OPTIMAL
