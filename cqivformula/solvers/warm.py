"""Re-optimise quantile regressions from the answers to their neighbours.

All rows are screened to a band round each start, and each LP is solved in its band.
If the rows outside have not kept their sides, the band moves or widens, in the end to
all rows.
"""

import math

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers import interior
from cqivformula.solvers.band import (
    BLURRED,
    LEFT,
    OPTIMAL,
    STUCK,
    UNPROVED,
    Room,
    solve_bands,
)
from cqivformula.solvers.grid_bands import NO_COPIES, Copies, GridBands
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.screening import Bands, screen
from cqivformula.solvers.vertex import (
    BLUR,
    MAX_DRIFT,
    Observations,
    on_fit,
)

# A band in which the LP is stuck is made this many times as wide.
_GROWTH = 3
# The most times that a fit may leave its band.
_MAX_LEAPS = 8
# What is kept, each time, of a move that is cut back.
_CUTS = (1 / 2, 1 / 4, 1 / 8, 0)
# The rows outside are checked for so many LPs at once that they make this many cells.
_CELLS_AT_ONCE = 2**16


def reoptimise(
    data: Observations,
    u: Floats,
    rows: Mask,
    lean: Floats,
    beta: Floats,
    null: Floats,
    grid: GridBands | None,
) -> Ints:
    """Solve LP k, at quantile u[k] on rows[k], from beta[k].

    One row of `rows` serves them all, and a `grid` of bands saves screening. Overwrites
    `beta` and `null`, and returns how each LP ended. Of tied optima the lowest mean
    fitted value wins, and then the lowest along the direction `lean`.
    """
    if interior.suits(data.x):
        return _from_interior(data, u, rows, lean, beta, null)
    return _from_start(data, u, rows, lean, beta, null, grid)


def _from_interior(
    data: Observations, u: Floats, rows: Mask, lean: Floats, beta: Floats, null: Floats
) -> Ints:
    """Guess each LP's vertex and pivot from there, or else from its own start."""
    x, _, jittered, _, w = data
    status = np.full(u.size, STUCK)
    for k in range(u.size):
        own = slice(k, k + 1)
        used = _rows_of(rows, np.array([k]))
        live = np.flatnonzero(used[0] & (w > 0))
        near = beta[k]
        if lean[0] > 0:  # otherwise it is an optimum, whose ties are being tried
            with np.errstate(all="ignore"):
                near = interior.approach(x, jittered, w, live, u[k], near)
        if guess := interior.vertex_near(x, jittered, live, near):
            fit = guess.beta[None].copy()
            bands = screen(x, jittered, w, used, fit, u[own], np.ones(1, np.int64))
            lp = data, u[own], used, lean
            status[own] = _solve(*lp, bands, NO_COPIES, False, fit, null[own], guess)
            if status[k] == OPTIMAL:
                beta[own] = fit
                continue
        status[own] = _from_start(data, u[own], used, lean, beta[own], null[own], None)
    return status


def _from_start(
    data: Observations,
    u: Floats,
    rows: Mask,
    lean: Floats,
    beta: Floats,
    null: Floats,
    grid: GridBands | None,
) -> Ints:
    """Solve each LP in a band round its start, and in others until one serves."""
    x, _, jittered, _, w = data
    widen = np.ones(u.size, np.int64)
    if grid is None:
        bands = screen(x, jittered, w, rows, beta, u, widen)
        copies = NO_COPIES
    else:
        bands = grid.reweighted(x, w)
        copies = grid.copies
    status = _solve(data, u, rows, lean, bands, copies, True, beta, null)
    if not np.count_nonzero(status):  # all are OPTIMAL
        return status

    # Screen the others afresh, round where their fits have got to.
    todo = np.arange(u.size)
    attempt = 0
    while True:
        is_stuck = (status[todo] == STUCK) & (bands.radius < np.inf)
        again = is_stuck | (status[todo] == LEFT)
        if not np.count_nonzero(again):
            return status
        widen[todo[is_stuck]] *= _GROWTH
        best = bands.objective(u[todo])[again]
        last = bands.centre[again]
        todo = todo[again]
        attempt += 1
        lps = (u[todo], _rows_of(rows, todo))
        bands = _moved(data, *lps, widen[todo], beta[todo], last, best)
        # A leap that was taken back whole would only be made again.
        if np.array_equal(bands.centre, last):
            attempt = _MAX_LEAPS
        may_leave = attempt < _MAX_LEAPS
        fit = bands.centre.copy()
        direction = null[todo]
        status[todo] = _solve(
            data, *lps, lean, bands, NO_COPIES, may_leave, fit, direction
        )
        beta[todo] = fit
        null[todo] = direction


def _rows_of(rows: Mask, some: Ints) -> Mask:
    """Return the rows of some of the LPs."""
    return rows if len(rows) == 1 else rows[some]


def _solve(
    data: Observations,
    u: Floats,
    rows: Mask,
    lean: Floats,
    bands: Bands,
    copies: Copies,
    may_leave: bool,
    beta: Floats,
    null: Floats,
    guess: interior.Guess | None = None,
) -> Ints:
    """Solve each LP once in its band, and check the rows outside where it must."""
    status = np.empty(u.size, np.int64)
    room = Room.of(data.x, bands)
    if guess:
        room = room._replace(basis=guess.basis, edges=guess.edges, is_at_vertex=True)
    solve_bands(data, u, lean, bands, copies, may_leave, beta, null, status, room)
    if not np.count_nonzero(status):  # all are OPTIMAL
        return status
    unproved = (status == UNPROVED).nonzero()[0]
    at_once = 1 + _CELLS_AT_ONCE // data.y.size
    for first in range(0, unproved.size, at_once):
        some = unproved[first : first + at_once]
        status[some] = _check_outside(data, rows, bands, beta, null, some)
    return status


def _check_outside(
    data: Observations, rows: Mask, bands: Bands, beta: Floats, null: Floats, some: Ints
) -> list[int]:
    """Check that the rows outside some bands lie on the same side as before.

    Returns OPTIMAL if so, BLURRED if the jitter may be to blame, and otherwise STUCK.
    """
    x, y, jittered, scale, w = data
    was_below = fitted_values(x, bands.centre[some]) > jittered
    fitted = fitted_values(x, beta[some])
    used = _rows_of(rows, some) & (w > 0)
    has_crossed = (was_below != (fitted > y)) & used
    ended = []
    for j, k in enumerate(some.tolist()):
        has_crossed[j, bands.rows[bands.starts[k] : bands.starts[k + 1]]] = False
        i = has_crossed[j].nonzero()[0]
        close = on_fit(scale, math.hypot(*beta[k].tolist()))
        wrong = 0.0
        if i.size:
            excess = np.abs(y[i] - fitted[j, i]) - close * x.norms[i]
            wrong = np.maximum(excess, 0).sum()
        if np.count_nonzero(null[k]):
            drift = np.abs(fitted_values(x, null[[k]])[0])
            if (used[j % len(used)] & (drift > MAX_DRIFT * x.norms)).any():
                wrong = np.inf
        if wrong == 0:
            ended.append(OPTIMAL)
        elif wrong <= BLUR * close:
            ended.append(BLURRED)
        else:
            ended.append(STUCK)
    return ended


def _moved(
    data: Observations,
    u: Floats,
    rows: Mask,
    widen: Ints,
    fit: Floats,
    last: Floats,
    best: Floats,
) -> Bands:
    """Screen round where each fit has got to from `last`, whose objective is `best`.

    A move that overshot is cut back, and in the end all of it.
    """
    x, _, jittered, _, w = data
    fit = np.where(np.isfinite(fit), fit, last)
    bands = screen(x, jittered, w, rows, fit, u, widen)
    for share in _CUTS:
        is_better = (bands.objective(u) <= best)[:, None]
        if is_better.all():
            break
        fit = np.where(is_better, fit, last + share * (fit - last))
        bands = screen(x, jittered, w, rows, fit, u, widen)
    return bands
