"""Re-optimise quantile regressions from the answers to their neighbours.

All rows are screened to a band round each start, and each LP is solved in its band.
If the rows outside have not kept their sides, the band moves or widens, in the end to
all rows.
"""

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
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.screening import Bands, band_size, screen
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
    bands: Bands | None = None,
) -> Ints:
    """Solve LP k, at quantile u[k] on rows[k], from beta[k] or in the `bands` given.

    One row of `rows` serves them all. Overwrites `beta` and `null`, and returns how
    each LP ended.
    """
    size, best = band_size(x, u), np.full(u.size, np.inf)
    status, todo, last = np.empty(u.size, np.int64), np.arange(u.size), beta.copy()
    for attempt in range(10**6):
        used, v = rows if len(rows) == 1 or not attempt else rows[todo], u[todo]
        if bands is None:
            bands = screen(x, jittered, w, used, beta[todo], size[todo])
        objective = bands.loss - v * np.sum(bands.total * bands.centre, axis=1)
        if attempt and (worse := ~(objective <= best[todo])).any():
            # The last move overshot: take back half, or all once leaps are spent.
            k = todo[worse]
            beta[k] = (beta[k] + last[k]) / 2 if attempt < _MAX_LEAPS else last[k]
            best[k], bands = best[k] if attempt < _MAX_LEAPS else np.inf, None
            continue
        if bands.loss.any() or attempt:
            best[todo] = objective
        last[todo] = bands.centre
        fits, directions = bands.centre.copy(), np.zeros(bands.centre.shape)
        may_leave = attempt < _MAX_LEAPS
        ended = solve_bands(
            x, y, jittered, scale, w, v, bands, tilt, may_leave, fits, directions
        )
        beta[todo], null[todo], status[todo] = fits, directions, ended
        if not ended.any():
            break
        for k in np.flatnonzero(ended == UNPROVED):
            live = used[k % len(used)] & (w > 0)
            live[bands.rows[bands.starts[k] : bands.starts[k + 1]]] = False
            three = np.array([bands.centre[k], fits[k], directions[k]])
            ended[k] = _outside(x, y, jittered, scale, live, three)
        status[todo] = ended
        size[todo[ended == STUCK]] *= _GROWTH
        todo = todo[(ended == LEFT) | ((ended == STUCK) & (bands.radius < np.inf))]
        if not todo.size:
            break
        bands = None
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
