"""Solve quantile regressions within their bands.

Newton steps, with the band as a density kernel, come close to the optimum. The simplex
finishes on the few rows nearest to it, and on more of them if those prove too few.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import ZERO, inlined, kernel
from cqivformula.solvers.grid_bands import Copies, copied_band
from cqivformula.solvers.least_squares import (
    clear_gram,
    factorise,
    new_gram,
    substitute,
)
from cqivformula.solvers.matrix import (
    Matrix,
    add,
    add_gram,
    add_rows,
    assign,
    clear,
    dot,
    gather,
    norm,
    product,
    residuals,
    take,
)
from cqivformula.solvers.order_statistics import place_of
from cqivformula.solvers.screening import Bands, level_slope, radius_of
from cqivformula.solvers.simplex import SCRATCH, clear_basis, simplex
from cqivformula.solvers.vertex import (
    PROOF_SLACK,
    Observations,
    Problem,
    Vertex,
    carry_over,
    mark_sides,
    null_direction,
    on_fit,
    pass_through_basis,
    some_rows,
    unbalanced,
    violation,
)

# How an LP ended, from best to worst.
OPTIMAL = 0
UNPROVED = 1  # it is optimal in its band, but rows outside may have changed sides
BLURRED = 2  # the jitter on the outcome hid a tiny residual
STUCK = 3  # no optimum was found, or the proof failed
LEFT = 4  # it left its band

# Two fits are close if fewer rows than this, for each coefficient, lie between them.
_ROWS_BETWEEN = 4
_NEWTON_STEPS = 5
# A fit has left its band if it moves by more than the radius at this share of the rows.
_SHARE_BEYOND = 0.02
# The simplex first gets so many rows, and so many more for each coefficient.
_ROWS_AFTER_NEWTON = 16
_ROWS_AFTER_NEWTON_PER_COLUMN = 13
_ROWS_FROM_VERTEX = 32
_ROWS_FROM_VERTEX_PER_COLUMN = 7
# Each further try gets this many times the rows.
_GROWTH = 3
# A guess at a reach serves if it holds between these multiples of the rows wanted.
_TOO_FEW = 0.7
_TOO_MANY = 1.5
# Rows outside need no check if a move is this many times `on_fit` short of the radius.
_MARGIN = 1e6


class Room(NamedTuple):
    """The arrays that the kernel works in, for one band after another."""

    band: Problem  # on the jittered outcome
    exact: Floats  # the band's true outcome
    near: Problem  # the rows that the simplex gets
    places: Ints  # where those are in the band
    sides: NDArray[np.int8]  # of the band's rows, and of the near ones
    r: Floats  # the band's residuals
    basis: Ints
    edges: Floats
    goal: Floats
    start: Floats
    move: Floats
    hessian: Floats
    by_row: Floats  # scratch, as is the next
    by_column: Floats
    is_at_vertex: bool = False  # whether the first LP starts at `basis` and `edges`

    @classmethod
    def of(cls, x: Matrix, bands: Bands) -> "Room":
        """Return room for the largest of some bands."""
        size = max((bands.starts[1:] - bands.starts[:-1]).tolist())
        p = x.width
        return cls(
            band=Problem.blank(x, size),
            exact=np.empty(size),
            near=Problem.blank(x, size),
            places=np.empty(size, np.int64),
            sides=np.empty((2, size), np.int8),
            r=np.empty(size),
            basis=np.empty(p, np.int64),
            edges=np.empty((p, p)),
            goal=np.empty(p),
            start=np.empty(p),
            move=np.empty(p),
            hessian=new_gram(x),
            by_row=np.empty((SCRATCH, size)),
            by_column=np.empty((SCRATCH, p)),
        )


@kernel
def solve_bands(
    data: Observations,
    u: Floats,
    lean: Floats,
    bands: Bands,
    copies: Copies,
    may_leave: bool,
    beta: Floats,
    null: Floats,
    status: Ints,
    room: Room,
) -> None:
    """Solve LP k in band k, from beta[k], and fill in `beta`, `null` and `status`.

    The bands' rows are read from `copies`, unless those are empty. An LP that
    `may_leave` stops once its first step has left the band.
    """
    x, y, jittered, scale, w = data
    basis = room.basis
    is_copied = copies.y.size > 0
    for k in range(u.size):
        start = bands.starts[k]
        rows = bands.rows[start : bands.starts[k + 1]]
        if is_copied:
            part, exact, blurred = copied_band(copies, x, start, rows.size)
        else:
            part = room.band.x
            exact = room.exact[: rows.size]
            blurred = room.band.y[: rows.size]
            take(x, rows, part)
            gather(y, rows, exact)
            gather(jittered, rows, blurred)
        band = Problem(part, blurred, room.band.w[: rows.size], room.band.pull)
        gather(w, rows, band.w)
        for j in range(x.width):
            band.pull[j] = u[k] * bands.total[k, j] - bands.below[k, j]
            room.goal[j] = bands.total[k, j] / bands.mass[k] + lean[j]

        # Where few rows lie between a grid's fits, the last vertex is the better start.
        has_last = is_copied and k > 0 and status[k - 1] <= UNPROVED
        has_basis = has_last and (u[k] - u[k - 1]) * y.size < _ROWS_BETWEEN * x.width
        if has_basis:
            assign(room.start, beta[k - 1])
        else:
            assign(room.start, beta[k])
            has_basis = room.is_at_vertex
        for j in range(x.width):
            if has_basis:
                basis[j] = place_of(basis[j], rows)
                has_basis = basis[j] >= 0
        centre = bands.centre[k]
        radius = bands.radius[k]
        at = Vertex(beta[k], basis, room.edges, room.sides[0])
        if has_basis:
            assign(at.beta, room.start)
        elif not _approach(band, radius, may_leave, at.beta, room):
            status[k] = LEFT
            continue
        flat = level_slope(bands.mass[k] / y.size, bands.length[k])
        status[k] = _finish(
            band, exact, radius, scale, flat, centre, has_basis, at, null[k], room
        )
        for j in range(x.width):
            if status[k] <= UNPROVED and basis[j] >= 0:
                basis[j] = rows[basis[j]]


@inlined
def _approach(
    band: Problem, radius: float, may_leave: bool, beta: Floats, room: Room
) -> bool:
    """Move `beta` by Newton steps, and leave its residuals in the room.

    The Hessian is the sum of w_i x_i x_i' / (2 radius |x_i|) over the band. Returns
    False if `may_leave` and the first step leaves the band.
    """
    x, y, w, pull = band
    r = room.r
    work = room.by_row[0, : y.size]
    step = room.by_column[0]
    for i in range(y.size):
        work[i] = w[i] / (2 * radius * x.norms[i])
    clear_gram(room.hessian)
    add_gram(room.hessian, work, x, ZERO, r)
    factorise(room.hessian)
    clear(room.move)
    best = np.inf
    # A step shorter than this passes few of the rows that the simplex will get.
    size = _ROWS_AFTER_NEWTON + _ROWS_AFTER_NEWTON_PER_COLUMN * x.width
    short = 0.5 * x.width * (radius * size / y.size) ** 2
    is_done = not 0 < radius < np.inf
    for iteration in range(_NEWTON_STEPS):
        product(x, ZERO, beta, work)
        objective = -dot(pull, room.move)
        beyond = 0
        for i in range(y.size):
            residual = y[i] - work[i]
            beyond += abs(residual - r[i]) > radius * x.norms[i]
            objective -= w[i] * residual if residual < 0 else 0.0
            r[i] = residual
            work[i] = -w[i] if residual < 0 else 0.0
        if may_leave and iteration == 1 and beyond > _SHARE_BEYOND * y.size:
            return False
        if is_done or iteration == _NEWTON_STEPS - 1:
            break
        if objective < best:
            best = objective
            assign(step, pull)
            add_rows(step, work, x, ZERO)
            substitute(room.hessian, step)
            sign = 1.0
            is_done = dot(step, step) < short
        else:
            # The last step did not help: take it back.
            sign = -1.0
            is_done = True
        add(beta, sign, step)
        add(room.move, sign, step)
    return True


@inlined
def _reach(band: Problem, r: Floats, radius: float, size: int, room: Floats) -> float:
    """Return how far out about `size` rows lie; mostly they fill the band evenly."""
    guess = radius * size / r.size
    count = 0
    for i in range(r.size):
        count += abs(r[i]) <= guess * band.x.norms[i]
    if 2 * size < r.size and _TOO_FEW * size < count < _TOO_MANY * size:
        return guess
    return radius_of(band, r, size, room)


@inlined
def _finish(
    band: Problem,
    exact: Floats,
    radius: float,
    scale: float,
    flat: float,
    centre: Floats,
    has_basis: bool,
    at: Vertex,
    null: Floats,
    room: Room,
) -> int:
    """Pivot from `at` to the optimum, and say how that ended.

    Either `at` has a basic row in every place, or `_approach` has just placed it. The
    band's outcome is jittered, and the answer is for the `exact` one. Of tied optima
    the lowest goal'beta wins. Fills `null` with the answer's `null_direction`.
    """
    x, y, w, pull = band
    beta, basis, edges, side = at
    r = room.r[: y.size]
    work = room.by_row[0, : y.size]
    start = room.start
    move = Vertex(room.move, basis, edges, room.sides[1])
    if has_basis:
        size = _ROWS_FROM_VERTEX + _ROWS_FROM_VERTEX_PER_COLUMN * x.width
    else:
        size = _ROWS_AFTER_NEWTON + _ROWS_AFTER_NEWTON_PER_COLUMN * x.width
    assign(start, beta)
    reach = 0.0
    while reach < np.inf:
        # State the problem of how far to move, on the rows nearest to the start.
        if has_basis:
            residuals(x, y, start, r)
        reach = _reach(band, r, radius, size, room.by_row)
        count = ZERO
        for i in range(y.size):
            room.places[np.uint64(count)] = i
            work[i] = -w[i] * (r[i] < -reach * x.norms[i])
            count += (abs(r[i]) <= reach * x.norms[i]) & (w[i] > 0)
        places = room.places[:count]
        near = some_rows(x, r, w, places, room.near)
        assign(near.pull, pull)
        add_rows(near.pull, work, x, ZERO)

        clear(move.beta)
        if has_basis:
            for j in range(x.width):
                basis[j] = place_of(basis[j], places)
        else:
            clear_basis(move)
        size = _GROWTH * size
        has_basis = False
        is_solved = simplex(near, room.goal, flat, move, room.by_row, room.by_column)

        # Carry the answer over to the whole band.
        assign(beta, start)
        if not is_solved:
            continue
        mark_sides(r, side)
        carry_over(move, places, at)

        # Leave the jitter behind: pass through the same rows' true outcomes.
        pass_through_basis(x, exact, at)
        close = on_fit(scale, norm(beta))
        null_direction(at, null)
        unjittered = Problem(x, exact, w, pull)
        rest = room.by_column[0]
        slack = PROOF_SLACK * flat
        wrong = unbalanced(unjittered, at, null, close, work, rest)
        wrong += violation(unjittered, at, rest, close, slack, room.by_column[1])
        squared_move = 0.0
        for j in range(x.width):
            squared_move += (beta[j] - centre[j]) ** 2
            if basis[j] < 0:
                squared_move += np.inf  # rows outside may identify this direction
        if wrong == 0:
            # Outside, |residual| > radius |x_i|, and |x_i'move| <= |x_i| |move|.
            if radius == np.inf or np.sqrt(squared_move) < radius - _MARGIN * close:
                return OPTIMAL
            return UNPROVED
        if wrong < np.inf and reach == np.inf:
            return BLURRED
        # If it only passed some rows that were left out, go on from this vertex.
        has_basis = wrong < np.inf and squared_move < radius**2
        if has_basis:
            add(start, 1.0, move.beta)
    return STUCK
