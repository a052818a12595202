"""The LP as the kernels see it, its vertices, and the proof that one is optimal.

Since rho_u(r) = u r + max(-r, 0), a quantile regression minimises

    sum_i w_i max(x_i'beta - y_i, 0) - pull'beta,    pull = u sum_i w_i x_i.

A row known to stay above the fit can be left out, and so can one known to stay
below it, once w_i x_i is taken off `pull`. So part of a problem has the same form.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import subkernel
from cqivformula.solvers.matrix import (
    BLOCK,
    Matrix,
    add,
    add_row,
    add_rows,
    dot,
    product,
    row_dot,
)

# A fitted value that moves by less than this, per unit of beta, does not move.
STILL = 1e-9


class Problem(NamedTuple):
    """The LP above. Rows of weight zero play no part."""

    x: Matrix
    y: Floats
    w: Floats
    pull: Floats


class Vertex(NamedTuple):
    """A fit through p rows, or through fewer where the rows do not identify it."""

    beta: Floats
    basis: Ints  # those rows; -1 marks a direction in which no row moves
    edges: Floats  # edges[k] raises the fit by 1 at basis[k], and by 0 at the others
    side: NDArray[np.int8]  # each row is above the fit (1), below it (-1) or basic (0)


@subkernel
def new_vertex(problem: Problem, basis: Ints, edges: Floats) -> Vertex:
    """Return a vertex at beta = 0 with its sides yet to be filled in."""
    beta = np.zeros(problem.x.width)
    return Vertex(beta, basis, edges, np.empty(problem.y.size, np.int8))


@subkernel
def pass_through_basis(x: Matrix, y: Floats, vertex: Vertex) -> None:
    """Move beta onto the basic rows; the second round removes the first's rounding."""
    for _ in range(2):
        for k in range(x.width):
            i = vertex.basis[k]
            if i >= 0:
                add(vertex.beta, y[i] - row_dot(x, i, vertex.beta), vertex.edges[k])


@subkernel
def null_direction(vertex: Vertex) -> Floats:
    """Mix the directions in which no row moves, in irrational proportions.

    A linear function of beta is identified just if it is zero on this mix.
    """
    null = np.zeros(vertex.basis.size)
    for k in range(null.size):
        if vertex.basis[k] < 0:
            edge = vertex.edges[k]
            add(null, (2 + np.sin(k + 1.0)) / np.sqrt(dot(edge, edge)), edge)
    return null


@subkernel
def unbalanced(
    problem: Problem, vertex: Vertex, null: Floats, on_fit: float
) -> tuple[float, Floats]:
    """Return by how much rows are on the wrong side, and what basic rows must balance.

    The first is inf if some row moves along `null`.
    """
    x, y, w, pull = problem
    rest = pull.copy()
    deficient = dot(null, null) > 0
    buffer = np.empty(BLOCK)
    wrong = 0.0
    for start in range(0, y.size, BLOCK):
        rows = slice(start, start + BLOCK)
        outcome, weight, side, norm = y[rows], w[rows], vertex.side[rows], x.norms[rows]
        work = buffer[: outcome.size]
        product(x, start, vertex.beta, work)
        for i in range(work.size):
            excess = side[i] * (work[i] - outcome[i]) - on_fit * norm[i]
            wrong += excess * ((excess > 0) & (weight[i] > 0))
            work[i] = -weight[i] * (side[i] < 0)
        add_rows(rest, work, x, start)
        if deficient:
            product(x, start, null, work)
            for i in range(work.size):
                if weight[i] > 0 and abs(work[i]) > 100 * STILL * norm[i]:
                    return np.inf, rest
    return wrong, rest


@subkernel
def violation(problem: Problem, vertex: Vertex, on_fit: float, flat: float) -> float:
    """Check the optimality conditions on every row, from scratch; 0 means optimal.

    They ask for multipliers a with X'a = pull, where a_i is 0 above the fit, w_i
    below it, and between the two on it. Returns by how much rows are on the wrong
    side, beyond `on_fit`, or inf if the multipliers are out by more than `flat`.
    """
    x, y, w, _ = problem
    wrong, rest = unbalanced(problem, vertex, null_direction(vertex), on_fit)
    a = np.zeros(x.width)
    for _ in range(2):
        for k in range(x.width):
            i = vertex.basis[k]
            if i >= 0:
                change = dot(vertex.edges[k], rest)
                a[k] += change
                add_row(rest, -change, x, i)
    for k in range(x.width):
        i, slack = (
            vertex.basis[k],
            flat * np.sqrt(dot(vertex.edges[k], vertex.edges[k])),
        )
        if i >= 0:
            wrong += max(
                abs(y[i] - row_dot(x, i, vertex.beta)) - on_fit * x.norms[i], 0
            )
            if not -slack <= a[k] <= w[i] + slack:
                return np.inf
    return wrong if np.sqrt(dot(rest, rest)) <= flat else np.inf
