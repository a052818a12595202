"""Re-optimise quantile regressions from the answers to their neighbours.

All rows are screened to a wide band, Newton steps there come close to the optimum,
and the simplex finishes on the few rows nearest to it. A band that proves too
narrow is widened, in the end to all rows.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.compiled import inlined, kernel
from cqivformula.solvers.matrix import BLOCK, Matrix, add, add_rows, dot
from cqivformula.solvers.screening import lift, newton, screen, stays_within
from cqivformula.solvers.simplex import clear_basis, simplex
from cqivformula.solvers.vertex import (
    Problem,
    Vertex,
    new_vertex,
    null_direction,
    pass_through_basis,
    violation,
)

# How an LP ended. With BLURRED, the jitter on the outcome hid a tiny residual.
OPTIMAL, BLURRED, STUCK = 0, 1, 2

_GROWTH = 3
_MAX_LEAPS = 8


@inlined
def _pivot_nearest(
    band: Problem, goal: Floats, blur: float, flat: float, at: Vertex
) -> bool:
    """Solve a band's problem by pivoting on the rows nearest to `at.beta`."""
    size = 32 + 12 * band.x.width
    while True:
        near, rows, radius, _ = screen(band, at, size)
        vertex = new_vertex(near, at.basis, at.edges)
        clear_basis(vertex)
        if simplex(near, goal, flat, vertex):
            add(at.beta, 1.0, vertex.beta)
            lift(vertex, rows, at)
            if radius == np.inf or violation(band, at, blur, 100 * flat) == 0:
                return True
            add(at.beta, -1.0, vertex.beta)
        elif radius == np.inf:
            return False
        size *= _GROWTH


@inlined
def _reoptimise(
    jittered: Problem,
    y: Floats,
    goal: Floats,
    scale: float,
    flat: float,
    size: int,
    at: Vertex,
) -> int:
    """Move `at` to the optimum for the outcome `y`, and say how that ended."""
    exact = Problem(jittered.x, y, jittered.w, jittered.pull)
    centre, best, leaps = at.beta.copy(), np.inf, 0
    while True:
        band, rows, radius, objective = screen(jittered, at, size)
        if best < np.inf and not objective <= best:
            # The last move overshot: take back half, or all once leaps are spent.
            leaps += 1
            for j in range(centre.size):
                halfway = (at.beta[j] + centre[j]) / 2
                at.beta[j] = halfway if leaps < _MAX_LEAPS else centre[j]
            best = best if leaps < _MAX_LEAPS else np.inf
            continue
        centre, best = at.beta.copy(), objective
        vertex = new_vertex(band, at.basis, at.edges)
        nearby = not 0 < radius < np.inf or newton(band, radius, vertex.beta)
        if not nearby and leaps < _MAX_LEAPS:
            add(at.beta, 1.0, vertex.beta)
            leaps += 1
            continue
        if _pivot_nearest(band, goal, 1e-8 * scale, flat, vertex):
            # Leave the jitter behind: pass through the same rows' true outcomes.
            add(at.beta, 1.0, vertex.beta)
            final = Vertex(at.beta, vertex.basis, vertex.edges, vertex.side)
            for i in range(rows.size):
                band.y[i] = y[rows[i]]
            pass_through_basis(band.x, band.y, final)
            on_fit = 1e-11 * scale + 1e-14 * np.sqrt(dot(at.beta, at.beta))
            if not stays_within(final, centre, radius - 1e6 * on_fit):
                lift(final, rows, at)
                band, final = exact, at
            wrong = violation(band, final, on_fit, 100 * flat)
            if wrong == 0:
                return OPTIMAL
            if wrong < 1e4 * on_fit or (radius == np.inf and wrong < np.inf):
                return BLURRED
        if radius == np.inf:
            return STUCK
        size *= _GROWTH


@kernel
def reoptimise(
    x: Matrix,
    y: Floats,
    jittered: Floats,
    scale: float,
    w: Floats,
    u: Floats,
    rows: Mask,
    tilt: float,
    todo: Ints,
    beta: Floats,
    null: Floats,
) -> Ints:
    """Solve the LPs k in `todo`, at quantile u[k] on rows[k], starting from beta[k].

    One row of `rows` serves them all. Of tied optima the lowest mean fitted value
    wins, and then the lowest along a fixed direction, whose sign is `tilt`.
    Overwrites beta[k] and null[k], and returns how each LP ended.
    """
    status = np.empty(todo.size, np.int64)
    p, weights = x.width, np.empty(y.size)
    total, goal, pull = np.empty(p), np.empty(p), np.empty(p)
    basis, edges = np.empty(p, np.int64), np.empty((p, p))
    side = np.empty(y.size, np.int8)
    live, mass = 0, 0.0
    for position in range(todo.size):
        k = todo[position]
        if position == 0 or len(rows) > 1:
            mask, total, live, mass = rows[k % len(rows)], np.zeros(p), 0, 0.0
            for i in range(y.size):
                weights[i] = w[i] * mask[i]
                live += weights[i] > 0
                mass += weights[i]
            for start in range(0, y.size, BLOCK):
                add_rows(total, weights[start : start + BLOCK], x, start)
        for j in range(p):
            pull[j] = u[k] * total[j]
            goal[j] = total[j] / mass + 1e-9 * tilt * (2 + np.cos(j + 1.0))
        # The rounding in a sum over all rows sets which slopes count as level.
        flat = 1e-10 * mass / live + 1e-13 * dot(weights, x.norms)
        size = int(10 * np.sqrt(live * p * u[k] * (1 - u[k]))) + 48 + 8 * p
        # Half the rows or more would mean no band, and so no Newton steps.
        size = min(size, max(int(0.49 * y.size), 48))
        vertex = Vertex(beta[k], basis, edges, side)
        problem = Problem(x, jittered, weights, pull)
        status[position] = _reoptimise(problem, y, goal, scale, flat, size, vertex)
        direction = null_direction(vertex)
        for j in range(p):
            null[k, j] = direction[j]
    return status
