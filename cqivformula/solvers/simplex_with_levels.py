"""The simplex method where one category has thousands of levels.

At a vertex each level has a key row that is fitted exactly, and its effect is that
row's outcome less the rest of its fit (Dantzig and Van Slyke, 1967). In differences
from the key rows the effects are gone, and the plain simplex finds the slopes. That
holds the keys fixed, so rounds of it alternate with changes of key:

- A level with no other basic row moves to the quantile of its own residuals.
- Any other hands its key to a basic row, if the key's multiplier is not strictly within
  its bounds. That frees the old key to leave.

When a round moves nothing, no basic row can gain by leaving: that is the optimum.

Throughout, beta holds `inner` slopes, and then level g's effect at `inner + g`.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import ZERO, compact, inlined, leaf, subkernel
from cqivformula.solvers.matrix import (
    Matrix,
    add,
    add_row,
    add_rows,
    assign,
    clear,
    dot,
    norm,
    residuals,
    row_dot,
)
from cqivformula.solvers.order_statistics import first_beyond, place_of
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
from cqivformula.solvers.simplex import SCRATCH, simplex
from cqivformula.solvers.vertex import Problem, Vertex, carry_over

_MAX_ROUNDS = 5000
# A key that is this many times as long as another basic row of its level is an outlier.
_OUTLIER = 100


class Keys(NamedTuple):
    """Each level's key row, or -1 if it has no rows, and all rows in order of level."""

    row: Ints
    members: Ints  # level g's rows are members[starts[g] : starts[g + 1]]
    starts: Ints


@subkernel
def new_keys(x: Matrix) -> Keys:
    """Sort the rows by level, with a counting sort. No level has a key yet."""
    compact()
    inner = x.width - x.levels
    level = x.columns[-1]
    starts = full(x.levels + 2, ZERO)
    members = ints(level.size)
    for i in range(level.size):
        starts[level[i] - inner + 2] += 1
    for g in range(x.levels):
        starts[g + 2] += starts[g + 1]
    # Now starts[g + 1] is where level g begins. Filling it moves that to where it ends.
    for i in range(level.size):
        g = level[i] - inner
        members[starts[g + 1]] = i
        starts[g + 1] += 1
    return Keys(full(x.levels, ZERO - 1), members, starts)


@subkernel
def rekey(problem: Problem, at: Vertex, keys: Keys, tie: Floats, r: Floats) -> bool:
    """Move each level with no other basic row to the lowest of its optimal effects.

    Keeps the residuals `r` in step, and says whether any key changed. Taking tie[g] off
    a level's pull is what makes the lowest of its tied effects win.
    """
    compact()
    x, _, w, pull = problem
    inner = x.width - x.levels
    level = x.columns[-1]
    changed = False
    # Most keys still serve, which one pass over the rows shows.
    move = zeros(x.width)
    below = zeros(x.width)
    for g in range(x.levels):
        move[inner + g] = r[keys.row[g]]
    for i in range(r.size):
        j = np.uint64(level[i])
        below[j] += w[i] * (r[i] < move[j])
    for i in at.basis:
        if i >= 0:
            below[level[i]] = np.nan  # its key is held
    room = table(ZERO + 2, r.size)
    for g in range(x.levels):
        key = keys.row[g]
        rest = pull[inner + g] - tie[g] - below[inner + g]
        # A key serves while its own weight covers the rest of the pull.
        needs_key = (key < 0) | (rest < 0) | (rest >= w[key]) | (w[key] == 0)
        if needs_key:
            keys.row[g] = _quantile_row(keys, g, r, w, pull[inner + g] - tie[g], room)
            if keys.row[g] >= 0:
                move[inner + g] = r[keys.row[g]]
            else:
                move[inner + g] = 0.0
            changed |= key != keys.row[g]
    add(at.beta, 1.0, move)
    for i in range(r.size):
        r[i] -= move[np.uint64(level[i])]
    return changed


@inlined
def _quantile_row(
    keys: Keys, g: int, r: Floats, w: Floats, budget: float, room: Floats
) -> int:
    """Return the row of level g at which the weight so far exceeds `budget`, or -1."""
    rows = keys.members[keys.starts[g] : keys.starts[g + 1]]
    count = 0
    for i in rows:
        room[0, count] = r[i]
        room[1, count] = w[i]
        count += w[i] > 0
    quantile = first_beyond(room[0, :count], room[1, :count], budget)
    key = -1
    for i in rows:
        key = i if (r[i] == quantile) & (w[i] > 0) else key
    return key


@subkernel
def without_effects(v: Floats, x: Matrix, keys: Keys) -> Floats:
    """Return v'beta as a function of the slopes, with the effects following them."""
    compact()
    v = copy(v)
    inner = x.width - x.levels
    dense = len(x.values) - len(x.columns)
    for g in range(x.levels):
        if keys.row[g] >= 0:
            i = np.uint64(keys.row[g])
            effect = v[inner + g]
            for j in range(dense):
                v[j] -= effect * x.values[j, i]
            for slot in range(len(x.columns)):
                v[x.columns[slot, i]] -= effect * x.values[dense + slot, i]
    return v


@subkernel
def _differences(
    problem: Problem, keys: Keys, r: Floats, pull: Floats
) -> tuple[Problem, Ints]:
    """Return the problem of how far to move the slopes, and its rows.

    Those are all but the keys, each with x_i less the x of its level's key.
    """
    compact()
    x, y, w, _ = problem
    inner = x.width - x.levels
    slots = len(x.columns) - 1
    dense = len(x.values) - slots - 1
    rows = ints(y.size)
    count = ZERO
    for i in range(y.size):
        rows[count] = i
        count += i != keys.row[x.columns[-1, i] - inner]
    values = table(dense + 2 * slots, count)
    columns = int_table(2 * slots, count)
    outcome = floats(count)
    weights = floats(count)
    for k in range(count):
        i = rows[k]
        key = keys.row[x.columns[-1, i] - inner]
        outcome[k] = r[i]
        weights[k] = w[i]
        for j in range(dense):
            values[j, k] = x.values[j, i] - x.values[j, key]
        for s in range(slots):
            values[dense + 2 * s, k] = x.values[dense + s, i]
            values[dense + 2 * s + 1, k] = -x.values[dense + s, key]
            columns[2 * s, k] = x.columns[s, i]
            columns[2 * s + 1, k] = x.columns[s, key]
    # The simplex reads no norms, so the weights can fill their place.
    differences = Matrix(values, columns, weights, inner, ZERO)
    return Problem(differences, outcome, weights, pull), rows[:count]


@leaf
def _hand_over(
    problem: Problem,
    at: Vertex,
    keys: Keys,
    flat: float,
    rest: Floats,
    descent: Floats,
    edge: Floats,
) -> None:
    """Swap a key with another basic row of its level, if it may want to leave.

    An outlier gives up the key too, as it would swamp the differences from it. `rest`
    is `pull` less the sum of w_i x_i below the fit, `descent` is that without the
    effects, and `edge` is room for the slopes.
    """
    compact()
    x, _, w, _ = problem
    inner = x.width - x.levels
    level = x.columns[-1]
    for k in range(inner):
        i = at.basis[k]
        # Only a level's shortest basic row may take the key, or the first of equals.
        # The old key's edge would be minus the sum of the level's edges.
        clear(edge)
        is_shortest = at.basis[k] >= 0
        for j in range(inner):
            if is_shortest and at.basis[j] >= 0 and level[at.basis[j]] == level[i]:
                add(edge, -1.0, at.edges[j])
                other = x.norms[at.basis[j]]
                is_shortest = x.norms[i] < other or (x.norms[i] == other and k <= j)
        if not is_shortest:
            continue
        key = keys.row[level[i] - inner]
        slack = flat * (1 + norm(edge))
        multiplier = rest[level[i]] + dot(edge, descent)
        is_within_bounds = slack < multiplier < w[key] - slack
        if not is_within_bounds or x.norms[key] > _OUTLIER * x.norms[i]:
            at.basis[k] = key
            keys.row[level[i] - inner] = i
            assign(at.edges[k], edge)
            add_row(descent, rest[level[i]], x, key)
            add_row(descent, -rest[level[i]], x, i)


@inlined
def rounds(
    problem: Problem, goal: Floats, flat: float, tie: Floats, at: Vertex, keys: Keys
) -> bool:
    """Move `at` to the optimum with the lowest goal'beta; False if that fails."""
    x, y, w, pull = problem
    inner = x.width - x.levels
    r = floats(y.size)
    below = floats(y.size)
    by_row = table(ZERO + SCRATCH, y.size)
    by_column = table(ZERO + SCRATCH, inner)
    for done in range(_MAX_ROUNDS):
        residuals(x, y, at.beta, r)
        changed = rekey(problem, at, keys, tie, r)

        # Pivot on the differences from the keys.
        slopes_pull = without_effects(pull, x, keys)
        slopes_goal = without_effects(goal, x, keys)
        small, rows = _differences(problem, keys, r, slopes_pull)
        move = Vertex(zeros(inner), ints(inner), at.edges, sides(rows.size))
        for k in range(inner):
            move.basis[k] = place_of(at.basis[k], rows)
        if not simplex(small, slopes_goal, flat, move, by_row, by_column):
            return False

        for i in range(y.size):
            at.side[i] = 0
        changed |= carry_over(move, rows, at)
        if done > 0 and not changed:
            return True
        for i in range(y.size):
            below[i] = -w[i] * (at.side[i] < 0)
        rest = copy(pull)
        add_rows(rest, below, x, ZERO)
        descent = without_effects(rest, x, keys)
        _hand_over(problem, at, keys, flat, rest, descent, floats(inner))
    return False


@leaf
def pass_through_keys(x: Matrix, y: Floats, at: Vertex, keys: Keys) -> None:
    """Move beta onto the basic rows, twice over for rounding, and onto the keys."""
    compact()
    inner = x.width - x.levels
    for g in range(x.levels):
        if keys.row[g] >= 0:
            at.beta[inner + g] = 0.0
    for _ in range(2):
        for k in range(inner):
            i = at.basis[k]
            if i >= 0:
                key = keys.row[x.columns[-1, i] - inner]
                gap = y[i] - y[key] - row_dot(x, i, at.beta) + row_dot(x, key, at.beta)
                add(at.beta, gap, at.edges[k])
    for g in range(x.levels):
        key = keys.row[g]
        if key >= 0:
            at.beta[inner + g] = y[key] - row_dot(x, key, at.beta)


@leaf
def extend_null(x: Matrix, keys: Keys, null: Floats) -> None:
    """Carry a `null_direction` of the slopes to the levels, and to any with no rows."""
    compact()
    inner = x.width - x.levels
    moves = norm(null) > 0
    for g in range(x.levels):
        if keys.row[g] < 0:
            null[inner + g] = 2 + np.cos(g + 1.0)
        elif moves:
            null[inner + g] = -row_dot(x, keys.row[g], null)


@leaf
def violation_with_levels(
    problem: Problem,
    at: Vertex,
    keys: Keys,
    a: Floats,
    rest: Floats,
    close: float,
    flat: float,
    slack: Floats,
) -> float:
    """Check the basic rows and the keys, as `vertex.violation` does.

    `a` comes as what they must balance, and `rest` as that without the effects. `a`
    becomes the multipliers of the basic rows, then of the keys, and `slack` goes from
    zero to the rounding in each.
    """
    compact()
    x, y, w, _ = problem
    inner = x.width - x.levels
    for k in range(inner):
        a[k] = 0.0
    for _ in range(2):
        for k in range(inner):
            i = at.basis[k]
            if i >= 0:
                change = dot(at.edges[k], rest)
                a[k] += change
                a[x.columns[-1, i]] -= change
                add_row(rest, -change, x, i)
                key = keys.row[x.columns[-1, i] - inner]
                add_row(rest, change, x, key)
    for k in range(inner):
        if at.basis[k] >= 0:
            slack[k] = flat * norm(at.edges[k])
            slack[x.columns[-1, at.basis[k]]] += slack[k]
    wrong = 0.0
    for k in range(x.width):
        if k < inner:
            i = at.basis[k]
            allowed = slack[k]
        else:
            i = keys.row[k - inner]
            allowed = slack[k] + flat
        if i >= 0:
            residual = y[i] - row_dot(x, i, at.beta)
            wrong += max(abs(residual) - close * x.norms[i], 0.0)
            if not -allowed <= a[k] <= w[i] + allowed:
                return np.inf
    if norm(rest) <= flat:
        return wrong
    return np.inf
