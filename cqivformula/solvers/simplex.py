"""The simplex method of Barrodale and Roberts, for the rows near a fit.

It must be given outcomes in general position, as `quantile.Outcome` makes them.
Then every step has positive length and lowers an objective, so no vertex is seen
twice and the method ends.
"""

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.solvers.compiled import (
    FALSE,
    ZERO,
    apart,
    compact,
    inlined,
    leaf,
)
from cqivformula.solvers.matrix import (
    add,
    add_row,
    add_rows,
    dot,
    norm,
    product,
    row_dots,
)
from cqivformula.solvers.order_statistics import first_beyond
from cqivformula.solvers.vertex import STILL, Problem, Vertex

# The simplex works in so many vectors of a number for each row, or for each column.
SCRATCH = 5
# After passing this many rows, a step finds its end by selection.
_ONE_BY_ONE = 12
# Added to each place in a sum, this counts them too, as no place is so large.
_ONCE = 2**31
# The bits of inf, read as an integer.
_INFINITY = int(np.array(np.inf).view(np.int64))
# The simplex gives up after so many pivots, and so many more for each coefficient.
_MAX_PIVOTS = 1000
_MAX_PIVOTS_PER_COLUMN = 100
# Per unit of an edge's length, a smaller fall in the goal counts as none.
_GOAL_ROUNDING = 1e-12
# Per unit of an edge's length, a smaller move of a row counts as none.
_OVERLAP_ROUNDING = 1e-15


@leaf
def clear_basis(vertex: Vertex) -> None:
    """Leave the vertex with no basic row, and an edge along each coefficient."""
    compact()
    for k in range(vertex.basis.size):
        vertex.basis[k] = -1
        for j in range(vertex.basis.size):
            vertex.edges[k, j] = 1.0 if j == k else 0.0


@leaf
def simplex(
    problem: Problem,
    goal: Floats,
    flat: float,
    vertex: Vertex,
    by_row: Floats,
    by_column: Floats,
) -> bool:
    """Pivot from beta = 0, and any basic rows, to the optimum of lowest goal'beta.

    A slope within `flat` of zero is a tie. Returns False if the problem is unbounded or
    the pivots run out. `by_row` and `by_column` are room for `SCRATCH` vectors each.
    """
    apart()
    x, y, w, pull = problem
    beta, basis, edges, side = vertex
    n = y.size
    residual = by_row[0, :n]
    speed = by_row[1, :n]  # how fast the chosen edge moves each row's fit
    keys = by_row[2, :n]  # the step at which the fit reaches each row, or inf
    copies = by_row[3, :n]  # of the keys, for `first_beyond` to overwrite
    weights = by_row[4, :n]  # how much gain is lost by passing each row
    descent = by_column[0]  # `pull` less the sum of w_i x_i below the fit
    lengths = by_column[1]  # of the edges
    gains = by_column[2]
    overlaps = by_column[3]  # how fast each edge moves the entering row

    # Until the first pivot, `speed` is room for the weights of the rows below.
    for i in range(y.size):
        side[i] = -1 if y[i] < 0 else 1
        residual[i] = y[i]
        speed[i] = -w[i] * (y[i] < 0)
    for k in range(x.width):
        descent[k] = pull[k]
        lengths[k] = norm(edges[k])
        if basis[k] >= 0:
            side[basis[k]] = 0
            speed[basis[k]] = 0.0
            residual[basis[k]] = 0.0
    add_rows(descent, speed, x, ZERO)
    # An edge's gain is how fast the objective falls along it, basic rows aside.
    for k in range(x.width):
        gains[k] = dot(edges[k], descent)

    optimal = FALSE
    for pivot in range(_MAX_PIVOTS + _MAX_PIVOTS_PER_COLUMN * x.width):
        if pivot < x.width:
            # The first p pivots each trade a fixed coefficient for a basic row.
            if basis[pivot] >= 0:
                continue
            k = pivot
            sign = 1.0 if gains[pivot] > 0 else -1.0
        else:
            k, sign, optimal = _choose(w, vertex, lengths, gains, goal, flat, optimal)
            if k < 0:
                return True
        leaving = basis[k]
        gain = sign * gains[k] - flat * lengths[k]
        if leaving >= 0 and sign > 0:
            gain -= w[leaving]

        # Each row that the fit passes lessens the gain; stop at the row that ends it.
        product(x, ZERO, edges[k], speed)
        still = STILL * lengths[k]
        budget = max(gain, 0.0)
        for i in range(y.size):
            rise = sign * speed[i]
            reached = abs(residual[i] / rise) if residual[i] * rise > 0 else 0.0
            keys[i] = reached if side[i] * rise > still else np.inf
        entering = _nearest(keys)
        passed = 0
        while entering >= 0 and w[entering] * abs(speed[entering]) <= budget:
            # Pass the nearest row or, just once, all the rows that the budget allows.
            passed += 1
            first = entering
            last = entering + 1
            bound = np.inf
            if passed == _ONE_BY_ONE:
                for i in range(y.size):
                    copies[i] = keys[i]
                    weights[i] = w[i] * abs(speed[i])
                first = ZERO
                last = y.size
                bound = first_beyond(copies, weights, budget)
            for i in range(first, last):
                if keys[i] < bound:
                    add_row(descent, -side[i] * w[i], x, i)
                    budget -= w[i] * abs(speed[i])
                    side[i] = -side[i]
                    keys[i] = np.inf
            entering = _nearest(keys)
        if entering < 0:
            if leaving < 0 and passed == 0 and gain <= 0:
                continue  # no row identifies this coefficient
            return False

        # Move to the entering row, which takes the leaving row's place in the basis.
        step = keys[entering]
        add(residual, -sign * step, speed)
        add(beta, sign * step, edges[k])
        if leaving >= 0:
            if sign > 0:
                side[leaving] = -1
                add_row(descent, -w[leaving], x, leaving)
            else:
                side[leaving] = 1
        if side[entering] < 0:
            add_row(descent, w[entering], x, entering)
        side[entering] = 0
        residual[entering] = 0.0
        basis[k] = entering
        row_dots(x, entering, edges, overlaps)
        _exchange(edges, k, overlaps, descent, lengths, gains)
    return False


@leaf
def _nearest(keys: Floats) -> int:
    """Return the place of the lowest finite key, or -1. No key may be negative."""
    apart()
    # Such floats are in the order of their bits, whose minimum vectorises.
    bits = keys.view(np.int64)
    lowest = _INFINITY
    for i in range(bits.size):
        lowest = min(lowest, bits[i])
    if lowest == _INFINITY:
        return -1
    # A sum vectorises too, and is the place unless several keys are lowest.
    total = 0
    for i in range(bits.size):
        total += _ONCE + i if bits[i] == lowest else 0
    if total >= 2 * _ONCE:
        for i in range(bits.size):
            if bits[i] == lowest:
                return i
    return total - _ONCE


@inlined
def _choose(
    w: Floats,
    vertex: Vertex,
    lengths: Floats,
    gains: Floats,
    goal: Floats,
    flat: float,
    optimal: bool,
) -> tuple[int, float, bool]:
    """Pick the steepest edge down or, once optimal, a level edge that lowers `goal`.

    Returns the edge (-1 for none), its sign, and whether the vertex is optimal.
    """
    basis = vertex.basis
    steepest = -flat
    best = -1
    best_sign = 0.0
    if not optimal:
        for k in range(lengths.size):
            if basis[k] >= 0:
                slope = min(w[basis[k]] - gains[k], gains[k]) / lengths[k]
                if slope < steepest:
                    best = k
                    steepest = slope
    if best >= 0:
        best_sign = 1.0 if gains[best] > 0 else -1.0
        return best, best_sign, False
    for k in range(lengths.size):
        if basis[k] < 0:
            continue
        upwards = (1.0, w[basis[k]] - gains[k])
        downwards = (-1.0, gains[k])
        for sign, slope in upwards, downwards:
            if slope <= flat * lengths[k]:
                goal_slope = sign * dot(vertex.edges[k], goal)
                if goal_slope < -_GOAL_ROUNDING * lengths[k]:
                    best = k
                    best_sign = sign
    return best, best_sign, True


@inlined
def _exchange(
    edges: Floats,
    k: int,
    overlaps: Floats,
    descent: Floats,
    lengths: Floats,
    gains: Floats,
) -> None:
    """Update the edges, their lengths and their gains when a new row takes place k.

    The `overlaps` say how fast each edge moves that row.
    """
    new = edges[k]
    pivot = overlaps[k]
    for j in range(new.size):
        new[j] /= pivot
    overlaps[k] = 0.0
    for j in range(new.size):
        edge = edges[j]
        overlap = overlaps[j]
        square = 0.0
        gain = 0.0
        # With dummies most edges do not move this row, and need less work.
        if j != k and abs(overlap) <= _OVERLAP_ROUNDING * lengths[j]:
            gains[j] = dot(edge, descent)
            continue
        for t in range(new.size):
            value = edge[t] - overlap * new[t]
            edge[t] = value
            square = square + value * value
            gain = gain + value * descent[t]
        lengths[j] = np.sqrt(square)
        gains[j] = gain
