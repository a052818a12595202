"""Re-optimise quantile regressions that have an absorbed category, as `warm` does.

Given the slopes, each effect is a quantile of its level's residuals. Newton steps on
the slopes come close to the optimum, and the simplex finishes on the nearest rows.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.band import BLURRED, OPTIMAL, STUCK
from cqivformula.solvers.compiled import ZERO, inlined, kernel, subkernel
from cqivformula.solvers.least_squares import factorise, new_gram, substitute
from cqivformula.solvers.matrix import Matrix, add, add_gram, add_rows, dot
from cqivformula.solvers.screening import narrowed, radius_of
from cqivformula.solvers.simplex import clear_basis
from cqivformula.solvers.simplex_with_levels import (
    Keys,
    new_keys,
    null_with_levels,
    pass_through_keys,
    rekey,
    rounds,
    violation_with_levels,
    without_effects,
)
from cqivformula.solvers.vertex import Problem, Vertex, on_fit

_NEWTON_STEPS = 25


@subkernel
def _profile(problem: Problem, at: Vertex, keys: Keys, tie: Floats, r: Floats) -> float:
    """Give every level its best effect, and return the objective."""
    clear_basis(at)
    rekey(problem, at, keys, tie, r)
    objective = -dot(problem.pull, at.beta)
    for i in range(r.size):
        objective -= problem.w[i] * min(r[i], 0.0)
    return objective


@inlined
def _approach(
    problem: Problem, at: Vertex, keys: Keys, tie: Floats, r: Floats, size: int
) -> None:
    """Take Newton steps, until the next would pass few of the `size` nearest rows."""
    x, best, stretch, slope = problem.x, np.inf, 1.0, 0.0
    inner = x.width - x.levels
    step, wide = np.zeros(inner), int(5 * np.sqrt(r.size * inner)) + size
    for _ in range(_NEWTON_STEPS):
        objective = _profile(problem, at, keys, tie, r)
        radius = radius_of(problem, r, min(wide, max(r.size // 4, 1)))
        if not 0 < radius < np.inf:
            return
        band, _ = narrowed(problem, r, radius)
        work = np.empty(band.y.size)
        for i in range(work.size):
            work[i] = -band.w[i] * (band.y[i] < 0)
        add_rows(band.pull, work, band.x, ZERO)
        descent = without_effects(band.pull, x, keys)
        if best < np.inf:
            # The band misjudges the curvature where a level has few rows beyond u.
            fall = max(1 - dot(step, descent) / slope, 0.25)
            if objective > best:
                fall = max(fall, 2.0)
                add(at.beta, 1 / fall - 1, step)
                add(step, 1 / fall - 1, step)
                stretch, slope = stretch / fall, slope / fall
                continue
            stretch /= fall
        for i in range(work.size):
            work[i] = band.w[i] / (2 * radius * band.x.norms[i] * stretch)
        hessian = new_gram(x)
        add_gram(hessian, work, band.x, ZERO)
        factorise(hessian)
        best, step = objective, substitute(hessian, descent)[:inner]
        slope = dot(step, descent)
        add(at.beta, 1.0, step)
        if not (slope > 0 and 4 * dot(step, step) > radius_of(problem, r, size) ** 2):
            return


@inlined
def _finish(
    jittered: Problem,
    y: Floats,
    goal: Floats,
    scale: float,
    flat: float,
    at: Vertex,
    keys: Keys,
) -> int:
    """Move `at` to the optimum for the outcome `y`, and say how that ended."""
    x, r, inner = jittered.x, np.empty(y.size), at.basis.size
    exact, tie = Problem(x, y, jittered.w, jittered.pull), np.zeros(x.levels)
    add(tie, 1e-11, jittered.pull[inner:])
    size = 64 + 24 * inner
    _approach(jittered, at, keys, tie, r, size)
    centre, best = at.beta.copy(), np.inf
    while True:
        objective = _profile(jittered, at, keys, tie, r)
        if objective > best:
            for j in range(x.width):
                at.beta[j] = centre[j]
            best = np.inf
            continue
        centre, best, radius = at.beta.copy(), objective, radius_of(jittered, r, size)
        band, rows = narrowed(jittered, r, radius)
        move = Vertex(
            np.zeros(x.width), at.basis, at.edges, np.empty(rows.size, np.int8)
        )
        near = new_keys(band.x)
        if rounds(band, goal, flat, tie, move, near):
            add(at.beta, 1.0, move.beta)
            for i in range(y.size):
                at.side[i] = 1 - 2 * (r[i] < 0)
            for k in range(rows.size):
                at.side[rows[k]] = move.side[k]
            for k in range(inner):
                at.basis[k] = rows[at.basis[k]] if at.basis[k] >= 0 else -1
            for g in range(x.levels):
                keys.row[g] = rows[near.row[g]] if near.row[g] >= 0 else -1
            pass_through_keys(x, y, at, keys)
            close = on_fit(scale, at.beta)
            wrong = violation_with_levels(exact, at, keys, close, 100 * flat)
            if wrong == 0:
                return OPTIMAL
            if wrong < 1e4 * close or (radius == np.inf and wrong < np.inf):
                return BLURRED
        if radius == np.inf:
            return STUCK
        size *= 3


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
    beta: Floats,
    null: Floats,
) -> Ints:
    """Solve some LPs in place, just as `warm.reoptimise` does."""
    status, inner = np.empty(u.size, np.int64), x.width - x.levels
    weights, keys = np.empty(y.size), new_keys(x)
    basis, edges = np.empty(inner, np.int64), np.empty((inner, inner))
    side = np.empty(y.size, np.int8)
    for k in range(u.size):
        mask, total, live, mass = rows[k % len(rows)], np.zeros(x.width), 0, 0.0
        for i in range(y.size):
            weights[i] = w[i] * mask[i]
            live += weights[i] > 0
            mass += weights[i]
        add_rows(total, weights, x, ZERO)
        pull, goal = np.zeros(x.width), np.zeros(x.width)
        add(pull, u[k], total)
        add(goal, 1 / mass, total)
        for j in range(inner):
            goal[j] += 1e-9 * tilt * (2 + np.cos(j + 1.0))
        flat = 1e-10 * mass / live + 1e-13 * dot(weights, x.norms)
        at = Vertex(beta[k], basis, edges, side)
        problem = Problem(x, jittered, weights, pull)
        status[k] = _finish(problem, y, goal, scale, flat, at, keys)
        direction = null_with_levels(x, at, keys)
        for j in range(x.width):
            null[k, j] = direction[j]
    return status
