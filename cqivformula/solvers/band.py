"""Solve quantile regressions within their bands.

Newton steps, with the band as a density kernel, come close to the optimum. The simplex
finishes on the few rows nearest to it, and on more of them if those prove too few.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import ZERO, inlined, kernel
from cqivformula.solvers.least_squares import factorise, new_gram, substitute
from cqivformula.solvers.matrix import (
    Matrix,
    add,
    add_gram,
    add_rows,
    dot,
    gather,
    product,
    take,
)
from cqivformula.solvers.screening import Bands, narrowed, radius_of
from cqivformula.solvers.simplex import clear_basis, simplex
from cqivformula.solvers.vertex import (
    Problem,
    Vertex,
    null_direction,
    on_fit,
    pass_through_basis,
    violation,
)

# How an LP ended. BLURRED: the jitter on the outcome hid a tiny residual. LEFT: it left
# its band. UNPROVED: it is optimal there, but rows outside may have changed sides.
OPTIMAL, BLURRED, STUCK, UNPROVED, LEFT = range(5)

_NEWTON_STEPS = 5


@inlined
def _newton(
    band: Problem, radius: float, size: int, may_leave: bool, beta: Floats, r: Floats
) -> bool:
    """Move `beta`, and fill in its residuals; False if one step leaves the band."""
    x, y, w, pull = band
    hessian, work = new_gram(x), np.empty(y.size)
    for i in range(y.size):
        work[i] = w[i] / (2 * radius * x.norms[i])
    add_gram(hessian, work, x, ZERO)
    factorise(hessian)
    step, moved, best = np.zeros(x.width), np.zeros(x.width), np.inf
    # A step shorter than this passes few of the `size` nearest rows.
    short = 0.5 * x.width * (radius * size / y.size) ** 2
    is_done = not 0 < radius < np.inf
    for iteration in range(_NEWTON_STEPS):
        product(x, ZERO, beta, work)
        objective, beyond = -dot(pull, moved), 0
        for i in range(y.size):
            e = y[i] - work[i]
            beyond += abs(e - r[i]) > radius * x.norms[i]
            objective -= w[i] * e if e < 0 else 0.0
            r[i], work[i] = e, -w[i] if e < 0 else 0.0
        if may_leave and iteration == 1 and beyond > 0.02 * y.size:
            return False
        if is_done or iteration == _NEWTON_STEPS - 1:
            break
        if objective < best:
            descent, best = pull.copy(), objective
            add_rows(descent, work, x, ZERO)
            step = substitute(hessian, descent)
            sign, is_done = 1.0, dot(step, step) < short
        else:
            sign, is_done = -1.0, True
        add(beta, sign, step)
        add(moved, sign, step)
    return True


@kernel
def solve_bands(
    x: Matrix,
    y: Floats,
    jittered: Floats,
    scale: float,
    w: Floats,
    u: Floats,
    bands: Bands,
    tilt: float,
    may_leave: bool,
    beta: Floats,
    null: Floats,
) -> Ints:
    """Move each beta[k] from its band's centre to the optimum, and say how that ended.

    Of tied optima the lowest mean fitted value wins, and then the lowest along a fixed
    direction, whose sign is `tilt`.
    """
    p, status = x.width, np.empty(u.size, np.int64)
    goal, pull = np.empty(p), np.empty(p)
    basis, edges = np.empty(p, np.int64), np.empty((p, p))
    for k in range(u.size):
        rows = bands.rows[bands.starts[k] : bands.starts[k + 1]]
        radius, mass, flat = bands.radius[k], bands.mass[k], bands.flat[k]
        m, size = rows.size, 32 + 12 * p
        exact, blurred, weights, r = np.empty(m), np.empty(m), np.empty(m), np.empty(m)
        gather(y, rows, exact)
        gather(jittered, rows, blurred)
        gather(w, rows, weights)
        for j in range(p):
            pull[j] = u[k] * bands.total[k, j] - bands.below[k, j]
            goal[j] = bands.total[k, j] / mass + 1e-9 * tilt * (2 + np.cos(j + 1.0))
        band = Problem(take(x, rows), blurred, weights, pull)
        at = Vertex(beta[k], basis, edges, np.empty(m, np.int8))
        if not _newton(band, radius, size, may_leave, at.beta, r):
            status[k] = LEFT
            continue
        start, status[k], reach = at.beta.copy(), STUCK, 0.0
        while status[k] == STUCK and reach < np.inf:
            reach = radius_of(band, r, size)
            near, places = narrowed(band, r, reach)
            move = Vertex(np.zeros(p), basis, edges, np.empty(places.size, np.int8))
            clear_basis(move)
            size *= 3
            is_solved = simplex(near, goal, flat, move)
            for j in range(p):
                at.beta[j] = start[j] + move.beta[j] if is_solved else start[j]
                basis[j] = places[basis[j]] if basis[j] >= 0 else -1
            if not is_solved:
                continue
            for i in range(m):
                at.side[i] = -1 if r[i] < 0 else 1
            for i in range(places.size):
                at.side[places[i]] = move.side[i]
            # Leave the jitter behind: pass through the same rows' true outcomes.
            pass_through_basis(band.x, exact, at)
            close, direction = on_fit(scale, at.beta), null_direction(at)
            true = Problem(band.x, exact, weights, pull)
            wrong = violation(true, at, direction, close, 100 * flat)
            # Outside, |residual| > radius |x_i|, and |x_i'move| <= |x_i| |move|.
            distance = 0.0
            for j in range(p):
                null[k, j] = direction[j]
                distance += (at.beta[j] - bands.centre[k, j]) ** 2
                distance += np.inf if basis[j] < 0 else 0.0
            if wrong == 0:
                is_near = radius == np.inf or np.sqrt(distance) < radius - 1e6 * close
                status[k] = OPTIMAL if is_near else UNPROVED
            elif wrong < np.inf and reach == np.inf:
                status[k] = BLURRED
    return status
