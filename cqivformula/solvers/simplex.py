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
    subkernel,
)
from cqivformula.solvers.matrix import add, add_row, add_rows, dot, product, row_dot
from cqivformula.solvers.order_statistics import first_beyond
from cqivformula.solvers.vertex import STILL, Problem, Vertex

# After passing this many rows, a step finds its end by selection.
_ONE_BY_ONE = 12
_INFINITY = int(np.array(np.inf).view(np.int64))


@leaf
def clear_basis(vertex: Vertex) -> None:
    """Leave the vertex with no basic row, and an edge along each coefficient."""
    compact()
    for k in range(vertex.basis.size):
        vertex.basis[k] = -1
        for j in range(vertex.basis.size):
            vertex.edges[k, j] = j == k


@subkernel
def simplex(problem: Problem, goal: Floats, flat: float, vertex: Vertex) -> bool:
    """Pivot from beta = 0, and any basic rows, to the optimum of lowest goal'beta.

    A slope within `flat` of zero is a tie. Returns False if the problem is
    unbounded or the pivots run out.
    """
    room = np.empty((5, problem.y.size)), np.empty((2, problem.x.width))
    return _pivots(problem, goal, flat, vertex, *room)


@leaf
def _pivots(
    problem: Problem,
    goal: Floats,
    flat: float,
    vertex: Vertex,
    by_row: Floats,
    by_column: Floats,
) -> bool:
    apart()
    x, y, w, pull = problem
    beta, basis, edges, side = vertex
    residual, speed, keys = by_row[0], by_row[1], by_row[2]
    copies, weights, descent, lengths = by_row[3], by_row[4], by_column[0], by_column[1]
    for i in range(y.size):
        side[i] = -1 if y[i] < 0 else 1
        residual[i], speed[i] = y[i], -w[i] * (y[i] < 0)
    for k in range(x.width):
        descent[k], lengths[k] = pull[k], np.sqrt(dot(edges[k], edges[k]))
        if basis[k] >= 0:
            side[basis[k]], speed[basis[k]], residual[basis[k]] = 0, 0.0, 0.0
    add_rows(descent, speed, x, ZERO)

    optimal = FALSE
    for pivot in range(1000 + 100 * x.width):
        if pivot < x.width:
            # The first p pivots each trade a fixed coefficient for a basic row.
            if basis[pivot] >= 0:
                continue
            k, sign = pivot, 1.0 if dot(edges[pivot], descent) > 0 else -1.0
        else:
            k, sign, optimal = _choose(w, vertex, lengths, descent, goal, flat, optimal)
            if k < 0:
                return True
        leaving = basis[k]
        gain = sign * dot(edges[k], descent) - flat * lengths[k]
        if leaving >= 0 and sign > 0:
            gain -= w[leaving]

        # Each row that the fit passes lessens the gain; stop at the row that ends it.
        product(x, ZERO, edges[k], speed)
        still, budget = STILL * lengths[k], max(gain, 0.0)
        for i in range(y.size):
            v = sign * speed[i]
            reached = abs(residual[i] / v) if residual[i] * v > 0 else 0.0
            keys[i] = reached if side[i] * v > still else np.inf
        entering, passed = _nearest(keys), 0
        while entering >= 0 and w[entering] * abs(speed[entering]) <= budget:
            passed += 1
            first, last, bound = entering, entering + 1, np.inf
            if passed == _ONE_BY_ONE:
                for i in range(y.size):
                    copies[i], weights[i] = keys[i], w[i] * abs(speed[i])
                first, last, bound = ZERO, y.size, first_beyond(copies, weights, budget)
            for i in range(first, last):
                if keys[i] < bound:
                    add_row(descent, -side[i] * w[i], x, i)
                    budget -= w[i] * abs(speed[i])
                    side[i], keys[i] = -side[i], np.inf
            entering = _nearest(keys)
        if entering < 0:
            if leaving < 0 and passed == 0 and gain <= 0:
                continue  # no row identifies this coefficient
            return False

        step = keys[entering]
        add(residual, -sign * step, speed)
        add(beta, sign * step, edges[k])
        if leaving >= 0:
            side[leaving] = -1 if sign > 0 else 1
            add_row(descent, -w[leaving] * (sign > 0), x, leaving)
        add_row(descent, w[entering] * (side[entering] < 0), x, entering)
        side[entering], residual[entering], basis[k] = 0, 0.0, entering
        _exchange(problem, edges, lengths, k, entering)
    return False


@leaf
def _nearest(keys: Floats) -> int:
    """Return the place of the lowest finite key, or -1. No key may be negative."""
    apart()
    # Such floats are in the order of their bits, whose minimum vectorises.
    bits, lowest = keys.view(np.int64), _INFINITY
    for i in range(bits.size):
        lowest = min(lowest, bits[i])
    if lowest == _INFINITY:
        return -1
    # A sum vectorises too, and is the place unless several keys are lowest.
    places, count = 0, 0
    for i in range(bits.size):
        places += i if bits[i] == lowest else 0
        count += bits[i] == lowest
    for i in range(bits.size if count > 1 else 0):
        if bits[i] == lowest:
            return i
    return places


@inlined
def _choose(
    w: Floats,
    vertex: Vertex,
    lengths: Floats,
    descent: Floats,
    goal: Floats,
    flat: float,
    optimal: bool,
) -> tuple[int, float, bool]:
    """Pick the steepest edge down or, once optimal, a level edge that lowers `goal`.

    Returns the edge (-1 for none), its sign, and whether the vertex is optimal.
    """
    steepest, down, down_sign = -flat, -1, 0.0
    level, level_sign = -1, 0.0
    for k in range(lengths.size):
        if vertex.basis[k] < 0:
            continue
        a = dot(vertex.edges[k], descent)
        for sign in (1.0, -1.0):
            slope = (w[vertex.basis[k]] - a if sign > 0 else a) / lengths[k]
            if slope < steepest and not optimal:
                steepest, down, down_sign = slope, k, sign
            elif (
                slope <= flat
                and sign * dot(vertex.edges[k], goal) < -1e-12 * lengths[k]
            ):
                level, level_sign = k, sign
    if down >= 0:
        return down, down_sign, False
    return level, level_sign, True


@inlined
def _exchange(
    problem: Problem, edges: Floats, lengths: Floats, k: int, row: int
) -> None:
    """Update the inverse of the basic rows when `row` takes place k."""
    new = edges[k]
    pivot = row_dot(problem.x, row, new)
    for j in range(new.size):
        new[j] /= pivot
    lengths[k] /= abs(pivot)
    for j in range(new.size):
        edge = edges[j]
        overlap = row_dot(problem.x, row, edge)
        # With dummies most edges do not move this row, and need no work.
        if j != k and abs(overlap) > 1e-15 * lengths[j]:
            add(edge, -overlap, new)
            lengths[j] = np.sqrt(dot(edge, edge))
