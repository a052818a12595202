"""Re-optimise quantile regressions that have an absorbed category, as `warm` does.

Given the slopes, each effect is a quantile of its level's residuals. Newton steps on
the slopes come close to the optimum, and the simplex finishes on the nearest rows.
A level whose key is its only near row just follows the slopes, and is left out of both.
In a short panel that is nearly every level.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.band import BLURRED, OPTIMAL, STUCK
from cqivformula.solvers.compiled import (
    ZERO,
    allocating_kernel,
    apart,
    compact,
    inlined,
    leaf,
    subkernel,
)
from cqivformula.solvers.least_squares import clear_gram, factorise, substitute
from cqivformula.solvers.matrix import (
    Matrix,
    add,
    add_gram,
    add_rows,
    assign,
    dot,
    gather,
    norm,
    residuals,
    take,
)
from cqivformula.solvers.room import (
    copy,
    floats,
    full,
    int_table,
    ints,
    sides,
    table,
    zeros,
)
from cqivformula.solvers.screening import level_slope, radius_of
from cqivformula.solvers.simplex import clear_basis
from cqivformula.solvers.simplex_with_levels import (
    Keys,
    extend_null,
    new_keys,
    pass_through_keys,
    rekey,
    rounds,
    violation_with_levels,
    without_effects,
)
from cqivformula.solvers.vertex import (
    BLUR,
    PROOF_SLACK,
    Observations,
    Problem,
    Vertex,
    carry_over,
    mark_sides,
    null_direction,
    on_fit,
    unbalanced,
)

_NEWTON_STEPS = 25
# The density comes from this many times sqrt(n p) rows, beyond those for the simplex.
_DENSITY_FACTOR = 5
# After a step the curvature is multiplied by at least the first of these, or by at
# least the second if the objective rose.
_MIN_FALL = 0.25
_MIN_FALL_IF_WORSE = 2.0
# The simplex first gets so many rows, and so many more for each slope.
_ROWS = 64
_ROWS_PER_SLOPE = 24
# Each further try gets this many times the rows.
_GROWTH = 3
# This share is taken off each level's pull, so that its lowest optimal effect wins.
_TIE = 1e-11


@inlined
def _profile(problem: Problem, at: Vertex, keys: Keys, tie: Floats, r: Floats) -> float:
    """Give every level its best effect, and return the objective."""
    clear_basis(at)
    residuals(problem.x, problem.y, at.beta, r)
    rekey(problem, at, keys, tie, r)
    return _loss(problem.w, r) - dot(problem.pull, at.beta)


@leaf
def _loss(w: Floats, r: Floats) -> float:
    """Return the sum of w_i |r_i| over the rows below the fit."""
    apart()
    loss = 0.0
    for i in range(r.size):
        loss -= w[i] * min(r[i], 0.0)
    return loss


@subkernel
def _near(problem: Problem, r: Floats, radius: float) -> tuple[Matrix, Ints, Ints]:
    """Select the rows within `radius` of the fit, in levels that have several such.

    Returns their matrix, in which levels are numbered afresh, the rows and the levels.
    """
    compact()
    x = problem.x
    w = problem.w
    level = problem.x.columns[-1]
    near = ints(r.size)
    counts = full(x.width, ZERO)
    size = ZERO
    for i in range(r.size):
        near[np.uint64(size)] = i
        size += (abs(r[i]) <= radius * x.norms[i]) & (w[i] > 0)
    for j in range(size):
        counts[np.uint64(level[np.uint64(near[j])])] += 1
    inner = x.width - x.levels
    levels = ints(x.width)
    # Keep the rows that are not alone in their level.
    count = ZERO
    for j in range(size):
        i = near[j]
        near[np.uint64(count)] = i
        count += counts[np.uint64(level[np.uint64(i)])] > 1
    rows = near[:count]
    # Keep their levels. Each one's new column is written over its count.
    new_column = counts
    kept = ZERO
    for g in range(inner, x.width):
        levels[kept] = g - inner
        is_kept = counts[g] > 1
        new_column[g] = inner + kept
        kept += is_kept
    values = table(len(x.values), count)
    columns = int_table(len(x.columns), count)
    band = Matrix(values, columns, floats(count), inner + kept, kept)
    take(x, rows, band)
    for j in range(count):
        columns[-1, j] = new_column[columns[-1, j]]
    return band, rows, levels[:kept]


@subkernel
def _on_levels(v: Floats, x: Matrix, keys: Keys, levels: Ints) -> Floats:
    """Return v'beta as a function of the slopes and of some levels' effects."""
    compact()
    inner = x.width - x.levels
    others = copy(v)
    for g in levels:
        others[inner + g] = 0.0
    reduced = without_effects(others, x, keys)
    for j in range(levels.size):
        reduced[inner + j] = v[inner + levels[j]]
    return reduced[: inner + levels.size]


@leaf
def _weights_below(w: Floats, r: Floats, out: Floats) -> None:
    """Fill `out` with -w_i for the rows below the fit, and with 0 for the others."""
    apart()
    for i in range(r.size):
        out[i] = -w[i] * (r[i] < 0)


@inlined
def _pull(problem: Problem, r: Floats, near: Ints) -> Floats:
    """Return `pull` less the sum of w_i x_i below the fit, `near` rows aside."""
    pull = copy(problem.pull)
    below = floats(r.size)
    _weights_below(problem.w, r, below)
    for i in near:
        below[i] = 0.0
    add_rows(pull, below, problem.x, ZERO)
    return pull


@inlined
def _approach(
    problem: Problem, at: Vertex, keys: Keys, tie: Floats, r: Floats, room: Floats
) -> None:
    """Take Newton steps, until the next would pass few of the simplex's rows."""
    x = problem.x
    best = np.inf
    stretch = 1.0  # the band's curvature is divided by this
    slope = 0.0  # how fast the objective fell at the start of the last step
    inner = x.width - x.levels
    size = _ROWS + _ROWS_PER_SLOPE * inner
    step = zeros(inner)
    wide = int(_DENSITY_FACTOR * np.sqrt(r.size * inner)) + size
    wide = min(wide, max(r.size // 4, 1))  # at most a quarter of the rows
    for _ in range(_NEWTON_STEPS):
        objective = _profile(problem, at, keys, tie, r)
        radius = radius_of(problem, r, wide, room)
        if not 0 < radius < np.inf:
            return
        band, rows, _ = _near(problem, r, radius)
        no_rows = rows[:0]
        descent = without_effects(_pull(problem, r, no_rows), x, keys)[: band.width]
        if best < np.inf:
            # The band misjudges the curvature where a level has few rows beyond u.
            # Had it been right, the last step would have made all of the slope fall.
            fall = max(1 - dot(step, descent) / slope, _MIN_FALL)
            if objective > best:
                # Cut the last step back to 1 / fall of its length.
                fall = max(fall, _MIN_FALL_IF_WORSE)
                add(at.beta, 1 / fall - 1, step)
                add(step, 1 / fall - 1, step)
                stretch = stretch / fall
                slope = slope / fall
                continue
            stretch /= fall
        hessian = table(band.width, inner + 1)
        clear_gram(hessian)
        work = floats(rows.size)
        for j in range(rows.size):
            work[j] = problem.w[rows[j]] / (2 * radius * band.norms[j] * stretch)
        add_gram(hessian, work, band, ZERO, floats(rows.size))
        factorise(hessian)
        best = objective
        solved = copy(descent)
        substitute(hessian, solved)
        step = solved[:inner]
        slope = dot(step, descent)
        add(at.beta, 1.0, step)
        # Go on only if the step went downhill, by over half the nearest rows' radius.
        if not (
            slope > 0 and 4 * dot(step, step) > radius_of(problem, r, size, room) ** 2
        ):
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
    tie: Floats,
    null: Floats,
    r: Floats,
    room: Floats,
) -> int:
    """Move `at` to the optimum for the outcome `y`, and say how that ended.

    Fills `null` with a direction in which no row moves there, or with zeros.
    """
    x = jittered.x
    inner = at.basis.size
    exact = Problem(x, y, jittered.w, jittered.pull)
    size = _ROWS + _ROWS_PER_SLOPE * inner
    centre = floats(x.width)
    best = np.inf
    while True:
        objective = _profile(jittered, at, keys, tie, r)
        if objective > best:
            # The last try made things worse: go back to where it began.
            assign(at.beta, centre)
            best = np.inf
            continue
        assign(centre, at.beta)
        best = objective

        # Pivot on the nearest rows.
        radius = radius_of(jittered, r, size, room)
        band, rows, levels = _near(jittered, r, radius)
        m = rows.size
        near_keys = new_keys(band)
        pull = _on_levels(_pull(jittered, r, rows), x, keys, levels)
        small = Problem(band, floats(m), floats(m), pull)
        ties = floats(band.levels)
        gather(r, rows, small.y)
        gather(jittered.w, rows, small.w)
        gather(tie, levels, ties)
        move = Vertex(zeros(band.width), at.basis, at.edges, sides(m))
        near_goal = _on_levels(goal, x, keys, levels)
        if rounds(small, near_goal, flat, ties, move, near_keys):
            # Carry the answer over to all the rows.
            mark_sides(r, at.side)
            carry_over(move, rows, at)
            for g in range(levels.size):
                if near_keys.row[g] >= 0:
                    keys.row[levels[g]] = rows[near_keys.row[g]]
                else:
                    keys.row[levels[g]] = -1
            for i in keys.row:
                if i >= 0:
                    at.side[i] = 0

            # Leave the jitter behind, and prove the answer on the true outcomes.
            pass_through_keys(x, y, at, keys)
            close = on_fit(scale, norm(at.beta))
            null_direction(at, null)
            extend_null(x, keys, null)
            rest = floats(x.width)
            wrong = unbalanced(exact, at, null, close, r, rest)
            slopes_rest = without_effects(rest, x, keys)
            slack = PROOF_SLACK * flat
            wrong += violation_with_levels(
                exact, at, keys, rest, slopes_rest, close, slack, zeros(x.width)
            )
            if wrong == 0:
                return OPTIMAL
            if wrong < BLUR * close or (radius == np.inf and wrong < np.inf):
                return BLURRED
        if radius == np.inf:
            return STUCK
        size *= _GROWTH


@leaf
def _own_weights(w: Floats, rows: Mask, out: Floats) -> tuple[float, int]:
    """Fill `out` with the weights of some rows; return their sum and their count."""
    apart()
    mass = 0.0
    live = 0
    for i in range(w.size):
        out[i] = w[i] * rows[i]
        live += out[i] > 0
        mass += out[i]
    return mass, live


@allocating_kernel
def reoptimise(
    data: Observations,
    u: Floats,
    rows: Mask,
    lean: Floats,
    beta: Floats,
    null: Floats,
) -> Ints:
    """Solve some LPs in place, just as `warm.reoptimise` does."""
    compact()
    x, y, jittered, scale, w = data
    status = ints(u.size)
    inner = x.width - x.levels
    weights = floats(y.size)
    r = floats(y.size)
    room = table(ZERO + 2, y.size)
    keys = new_keys(x)
    basis = ints(inner)
    edges = table(inner, inner)
    side = sides(y.size)
    for k in range(u.size):
        mass, live = _own_weights(w, rows[k % len(rows)], weights)
        total = zeros(x.width)
        add_rows(total, weights, x, ZERO)
        pull = zeros(x.width)
        goal = zeros(x.width)
        tie = zeros(x.levels)
        add(pull, u[k], total)
        add(goal, 1 / mass, total)
        add(goal, 1.0, lean)
        add(tie, _TIE, pull[inner:])
        flat = level_slope(mass / live, dot(weights, x.norms))
        at = Vertex(beta[k], basis, edges, side)
        problem = Problem(x, jittered, weights, pull)
        _approach(problem, at, keys, tie, r, room)
        status[k] = _finish(
            problem, y, goal, scale, flat, at, keys, tie, null[k], r, room
        )
    return status
