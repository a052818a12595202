"""Shrink a problem to the rows near a fit, and approach its optimum cheaply.

Only rows near the fit can change sides (Portnoy and Koenker, 1997). The choice of
band affects speed alone: an answer counts only once the rows outside are shown to
have kept their sides.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import ZERO, inlined, subkernel
from cqivformula.solvers.least_squares import factorise, new_gram, substitute
from cqivformula.solvers.matrix import (
    BLOCK,
    add,
    add_gram,
    add_rows,
    dot,
    product,
    row_dot,
    take,
)
from cqivformula.solvers.selection import first_beyond, scattered
from cqivformula.solvers.vertex import Problem, Vertex

_SAMPLED_IN_BAND = 32
_NEWTON_STEPS = 4


@inlined
def _radius(problem: Problem, beta: Floats, size: int) -> float:
    """Guess from a sample how far out, per unit of row length, `size` rows lie."""
    x, y, w, _ = problem
    if 2 * size >= y.size:
        return np.inf
    count = _SAMPLED_IN_BAND * y.size // size
    distances, live = np.empty(count), np.empty(count)
    for k in range(count):
        i = scattered(k, y.size)
        distances[k] = abs(y[i] - row_dot(x, i, beta)) / x.norms[i]
        live[k] = w[i] > 0
    return first_beyond(distances, live, float(_SAMPLED_IN_BAND))


@subkernel
def screen(
    problem: Problem, at: Vertex, size: int
) -> tuple[Problem, Ints, float, float]:
    """Keep about `size` rows nearest to `at.beta`, and note every row's side.

    Returns the problem of how far to move from there, its rows, the radius of the
    band (inf if it holds every row), and the objective at `at.beta`.
    """
    x, y, w, pull = problem
    radius = _radius(problem, at.beta, size)
    objective, pull = -dot(pull, at.beta), pull.copy()
    near, residuals = np.empty(y.size, np.int64), np.empty(y.size)
    weights, buffer, below = np.empty(y.size), np.empty(BLOCK), np.empty(BLOCK)
    inside = np.empty(BLOCK, np.int8)
    count = ZERO
    for start in range(0, y.size, BLOCK):
        rows = slice(start, start + BLOCK)
        outcome, weight, side, norm = y[rows], w[rows], at.side[rows], x.norms[rows]
        r = buffer[: outcome.size]
        product(x, start, at.beta, r)
        for i in range(r.size):
            e, w_i, reach = outcome[i] - r[i], weight[i], radius * norm[i]
            r[i], side[i] = e, 1 - 2 * (e < 0)
            objective -= w_i * min(e, 0.0)
            below[i], inside[i] = -w_i * (e < -reach), (abs(e) <= reach) & (w_i > 0)
        before = count
        for i in range(r.size):
            near[np.uint64(count)] = start + i
            count += inside[i]
        for i in range(before, count):
            residuals[i], weights[i] = r[near[i] - start], w[near[i]]
        add_rows(pull, below[: r.size], x, start)
    band = Problem(take(x, near[:count]), residuals[:count], weights[:count], pull)
    return band, near[:count], radius, objective


@subkernel
def stays_within(at: Vertex, centre: Floats, radius: float) -> bool:
    """Say if a fit is too near a band's centre for any row outside to change sides.

    Those rows have |residual| > radius |x_i|, and |x_i'move| <= |x_i| |move|.
    """
    distance = 0.0
    for j in range(centre.size):
        if at.basis[j] < 0:
            return False  # a row outside may identify what the band does not
        distance += (at.beta[j] - centre[j]) ** 2
    return np.sqrt(distance) < radius


@subkernel
def lift(inner: Vertex, rows: Ints, outer: Vertex) -> None:
    """Carry a band's sides and basis over to the problem it was screened from."""
    for i in range(rows.size):
        outer.side[rows[i]] = inner.side[i]
    for k in range(inner.basis.size):
        if inner.basis[k] >= 0:
            outer.basis[k] = rows[inner.basis[k]]


@subkernel
def newton(band: Problem, radius: float, beta: Floats) -> bool:
    """Move `beta` from zero by Newton steps, with the band as a density kernel.

    Returns False, after one step, if that leaves the band far behind.
    """
    x, y, w, pull = band
    hessian, work = new_gram(x), np.empty(y.size)
    for i in range(y.size):
        work[i] = w[i] / (2 * radius * x.norms[i])
    for start in range(0, y.size, BLOCK):
        add_gram(hessian, work[start : start + BLOCK], x, start)
    factorise(hessian)
    step, best = np.zeros(x.width), np.inf
    for iteration in range(_NEWTON_STEPS):
        product(x, ZERO, beta, work)
        objective, beyond = -dot(pull, beta), 0
        for i in range(y.size):
            beyond += abs(work[i]) > radius * x.norms[i]
            objective += w[i] * max(work[i] - y[i], 0.0)
            work[i] = -w[i] * (y[i] < work[i])
        if iteration == 1 and beyond > 0.02 * y.size:
            return False
        if not objective < best:
            add(beta, -1.0, step)
            break
        descent, best = pull.copy(), objective
        add_rows(descent, work, x, ZERO)
        step = substitute(hessian, descent)
        add(beta, 1.0, step)
    return True
