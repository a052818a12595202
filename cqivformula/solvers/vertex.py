"""The LP as the kernels see it, its vertices, and the proof that one is optimal.

Since rho_u(r) = u r + max(-r, 0), a quantile regression minimises

    sum_i w_i max(x_i'beta - y_i, 0) - pull'beta,    pull = u sum_i w_i x_i.

A row known to stay above the fit can be left out, and so can one known to stay
below it, once w_i x_i is taken off `pull`. So part of a problem has the same form.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import ZERO, apart, compact, inlined, leaf, shared
from cqivformula.solvers.matrix import (
    Matrix,
    add,
    add_row,
    add_rows,
    assign,
    clear,
    dot,
    gather,
    norm,
    product,
    row_dot,
    take,
)

# A fitted value that moves by less than this, per unit of beta, does not move.
STILL = 1e-9
# The proof allows this many times the tolerances that the pivots work to.
PROOF_SLACK = 100
# A row that moves by more than this along a null direction is not identified.
MAX_DRIFT = PROOF_SLACK * STILL
# Rows on the wrong side by up to this many times `on_fit` are put down to the jitter.
BLUR = 1e4
# The weight of the last tie-break, which is along a fixed direction.
_LEAN = 1e-9
# Rounding in a residual, relative to the outcome's scale and to the length of beta.
_OUTCOME_ROUNDING = 1e-11
_BETA_ROUNDING = 1e-14


class Observations(NamedTuple):
    """What some LPs share. `quantile.Outcome` says why there are two outcomes."""

    x: Matrix
    y: Floats
    jittered: Floats
    scale: float
    w: Floats


class Problem(NamedTuple):
    """The LP above. Rows of weight zero play no part, nor any that x has beyond y's."""

    x: Matrix
    y: Floats
    w: Floats
    pull: Floats

    @classmethod
    def blank(cls, x: Matrix, size: int) -> "Problem":
        """Return room for so many rows of `x`."""
        return cls(x.blank(size), np.empty(size), np.empty(size), np.empty(x.width))


class Vertex(NamedTuple):
    """A fit through p rows, or through fewer where the rows do not identify it."""

    beta: Floats
    basis: Ints  # those rows; -1 marks a direction in which no row moves
    edges: Floats  # edges[k] raises the fit by 1 at basis[k], and by 0 at the others
    side: NDArray[np.int8]  # each row is above the fit (1), below it (-1) or basic (0)


@cache
def lean_of(width: int) -> Floats:
    """Return the last tie-break, which is added to the mean of the rows of X."""
    return _LEAN * (2 + np.cos(np.arange(1.0, width + 1)))


@inlined
def some_rows(x: Matrix, y: Floats, w: Floats, rows: Ints, room: Problem) -> Problem:
    """Copy some rows into `room`. Its `pull` is left for the caller to fill in."""
    take(x, rows, room.x)
    gather(y, rows, room.y)
    gather(w, rows, room.w)
    return Problem(room.x, room.y[: rows.size], room.w[: rows.size], room.pull)


@shared
def on_fit(scale: float, length: float) -> float:
    """Return the residual, per unit of row length, that is only rounding.

    `length` is that of beta.
    """
    return _OUTCOME_ROUNDING * scale + _BETA_ROUNDING * length


@leaf
def carry_over(move: Vertex, rows: Ints, at: Vertex) -> bool:
    """Make a move that was found on some `rows`; say whether the basis has changed.

    The two vertices may share their `basis`, and then the answer means nothing.
    """
    compact()
    changed = False
    for j in range(rows.size):
        at.side[rows[j]] = move.side[j]
    for k in range(move.basis.size):
        at.beta[k] += move.beta[k]
        row = rows[move.basis[k]] if move.basis[k] >= 0 else -1
        changed |= row != at.basis[k]
        at.basis[k] = row
    return changed


@leaf
def mark_sides(r: Floats, side: NDArray[np.int8]) -> None:
    """Put each row on the side of the fit that its residual says."""
    apart()
    for i in range(r.size):
        side[i] = -1 if r[i] < 0 else 1


@leaf
def pass_through_basis(x: Matrix, y: Floats, vertex: Vertex) -> None:
    """Move beta onto the basic rows; the second round removes the first's rounding."""
    compact()
    for _ in range(2):
        for k in range(x.width):
            i = vertex.basis[k]
            if i >= 0:
                residual = y[i] - row_dot(x, i, vertex.beta)
                add(vertex.beta, residual, vertex.edges[k])


@leaf
def null_direction(vertex: Vertex, null: Floats) -> None:
    """Fill `null` with the directions in which no row moves, in irrational proportions.

    A linear function of beta is identified just if it is zero on this mix.
    """
    compact()
    clear(null)
    for k in range(vertex.basis.size):
        if vertex.basis[k] < 0:
            edge = vertex.edges[k]
            proportion = 2 + np.sin(k + 1.0)
            add(null, proportion / norm(edge), edge)


@leaf
def unbalanced(
    problem: Problem,
    vertex: Vertex,
    null: Floats,
    close: float,
    work: Floats,
    rest: Floats,
) -> float:
    """Return by how much rows are on the wrong side, or inf if one moves along `null`.

    Fills `rest` with what the basic rows must balance: `pull` less the sum of w_i x_i
    over the rows below the fit. `work` has a number for each row.
    """
    apart()
    x, y, w, pull = problem
    side = vertex.side
    wrong = 0.0
    product(x, ZERO, vertex.beta, work)
    for i in range(y.size):
        excess = side[i] * (work[i] - y[i]) - close * x.norms[i]
        wrong += excess if (excess > 0) & (w[i] > 0) else 0.0
        work[i] = -w[i] if side[i] < 0 else 0.0
    assign(rest, pull)
    add_rows(rest, work, x, ZERO)
    if norm(null) > 0:
        for i in range(y.size):
            if w[i] > 0 and abs(row_dot(x, i, null)) > MAX_DRIFT * x.norms[i]:
                wrong = np.inf
    return wrong


@leaf
def violation(
    problem: Problem, vertex: Vertex, rest: Floats, close: float, flat: float, a: Floats
) -> float:
    """Check the basic rows' part of the optimality conditions; 0 means that it holds.

    The conditions ask for multipliers `a` with X'a = pull, where a_i is 0 above the
    fit, w_i below it, and between the two on it. `unbalanced` checks the other rows,
    and gives `rest`. Returns by how much basic rows are off the fit, beyond `close`, or
    inf if the multipliers are out by more than `flat`.
    """
    compact()
    x, y, w, _ = problem
    # Solve for the basic rows' multipliers; the second round removes rounding.
    clear(a)
    for _ in range(2):
        for k in range(x.width):
            i = vertex.basis[k]
            if i >= 0:
                change = dot(vertex.edges[k], rest)
                a[k] += change
                add_row(rest, -change, x, i)
    wrong = 0.0
    for k in range(x.width):
        i = vertex.basis[k]
        slack = flat * norm(vertex.edges[k])
        if i >= 0:
            residual = y[i] - row_dot(x, i, vertex.beta)
            wrong += max(abs(residual) - close * x.norms[i], 0.0)
            if not -slack <= a[k] <= w[i] + slack:
                return np.inf
    if norm(rest) <= flat:
        return wrong
    return np.inf
