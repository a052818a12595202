"""A start for the simplex in a wide model, by an interior-point method.

With p columns the simplex takes about 5 p pivots, each a pass over many rows. The
Frisch-Newton method of Portnoy and Koenker (1997) takes a dozen steps, whose work is
one product of matrices. It only guesses the optimal vertex, which is then proved.

The dual has 0 <= a <= w and X'a = (1 - u) X'w. A residual is `above` less `below`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cqivformula.arrays import Floats, Ints, Values
from cqivformula.solvers.matrix import Matrix

# With fewer columns, or more rows for each, a band and the simplex are quicker.
_WIDE = 64
_MOST_ROWS_PER_COLUMN = 150
_MAX_STEPS = 30
_SHORT_OF_BOUND = 0.97
# The first barrier, and the last, in units of a typical weighted residual.
_FIRST_BARRIER = 0.2
_LAST_BARRIER = 1e-5
# A row is taken to keep its side once it is this many typical moves from the fit.
_SETTLED = 3
_FEWEST_ROWS_PER_COLUMN = 2
# Rows whose inverse has larger entries than this are too near to dependent.
_LARGEST_EDGE = 1e5


class Guess(NamedTuple):
    """A vertex: its rows, its edges as in `Vertex`, and its coefficients."""

    basis: Ints
    edges: Floats
    beta: Floats


def suits(x: Matrix) -> bool:
    """Say whether a matrix is wide and dense."""
    is_wide = x.width >= max(_WIDE, x.norms.size / _MOST_ROWS_PER_COLUMN)
    return is_wide and not len(x.columns)


def vertex_near(x: Matrix, y: Floats, rows: Ints, beta: Floats) -> Guess | None:
    """Pass through the p rows nearest to a fit; None if those do not identify it."""
    if rows.size <= x.width:
        return None
    distances = (np.abs(y - beta @ x.values) / x.norms)[rows]
    basis = rows[np.argpartition(distances, x.width)[: x.width]]
    try:
        edges = np.asarray(np.linalg.inv(x.values[:, basis]), float)
    except np.linalg.LinAlgError:
        return None
    if not np.abs(edges).max() < _LARGEST_EDGE:
        return None
    return Guess(basis, edges, y[basis] @ edges)


def approach(
    x: Matrix, y: Floats, w: Floats, rows: Ints, u: float, beta: Floats
) -> Floats:
    """Return a fit that is near the optimum on some rows, or else just no worse."""
    columns = x.values.astype(np.float32)  # a guess needs no more digits
    if rows.size < y.size:
        columns = columns.take(rows, axis=1)
    w = w[rows]
    norms = x.norms[rows]
    r = (y - beta @ x.values)[rows]
    target = (1 - u) * _total(columns, w)
    # Start on the central path: a below = (w - a) above = the barrier.
    typical = np.median(np.abs(r)) * w.mean()
    t = r * w / (2 * _FIRST_BARRIER * typical)
    a = w * (0.5 + 0.5 * t / (1 + np.hypot(1, t)))
    below = _FIRST_BARRIER * typical / a
    above = below + r
    for _ in range(_MAX_STEPS):
        step = _step(columns, target, w, a, below, above)
        if step is None:
            break
        beta = beta + step.beta
        a = a + step.a
        below = below + step.below
        above = above + step.above
        if step.barrier < _LAST_BARRIER * typical:
            break

        # Rows that have settled leave, with their share of the target.
        distances = np.abs(above - below) / norms
        fewest = min(_FEWEST_ROWS_PER_COLUMN * x.width, a.size - 1)
        reach = _SETTLED * np.linalg.norm(step.beta) / np.sqrt(x.width) / step.length
        stays = distances <= max(reach, np.partition(distances, fewest)[fewest])
        if stays.sum() < 0.7 * a.size:
            target = target - _total(columns, w * (~stays & (above > below)))
            columns = columns.compress(stays, axis=1)
            w, norms, a, below, above = (v[stays] for v in (w, norms, a, below, above))
    return beta


class _Step(NamedTuple):
    """One step's changes, the share of Newton's that it is, and the new barrier."""

    beta: Floats
    a: Floats
    below: Floats
    above: Floats
    length: float
    barrier: float


def _step(
    columns: Values,
    target: Floats,
    w: Floats,
    a: Floats,
    below: Floats,
    above: Floats,
) -> _Step | None:
    """Take Mehrotra's predictor and corrector; None if the rows do not identify one."""
    slack = w - a
    q = 1 / (below / a + above / slack)
    scaled = columns * np.sqrt(q, dtype=np.float32)
    factor, is_singular = lapack.dpotrf(scaled @ scaled.T)
    if is_singular or not np.isfinite(q).all():
        return None
    shortfall = target - _total(columns, a)

    def newton(for_below: Floats, for_above: Floats) -> _Step:
        """Aim the products a below and slack above at these values."""
        pull = for_below / a - below - for_above / slack + above
        change, _ = lapack.dpotrs(factor, _total(columns, q * pull) - shortfall)
        of_a = q * (pull - change.astype(np.float32) @ columns)
        of_below = (for_below - below * of_a) / a - below
        of_above = (for_above + above * of_a) / slack - above
        dual = _length(of_a / a, -of_a / slack)
        primal = _length(of_below / below, of_above / above)
        of_a *= dual
        of_below *= primal
        of_above *= primal
        gap = (a + of_a) @ (below + of_below) + (slack - of_a) @ (above + of_above)
        return _Step(
            primal * change,
            of_a,
            of_below,
            of_above,
            min(primal, dual),
            gap / (2 * a.size),
        )

    barrier = (a @ below + slack @ above) / (2 * a.size)
    bold = newton(0 * a, 0 * a)
    aim = barrier * (bold.barrier / barrier) ** 3
    return newton(aim - bold.a * bold.below, aim + bold.a * bold.above)


def _total(columns: Values, w: Floats) -> Floats:
    """Return X'w, without raising X to double precision."""
    return (columns @ w.astype(np.float32)).astype(float)


def _length(*changes: Floats) -> float:
    """Return the share of a step that keeps some values positive, given their rates."""
    fall = -min(change.min() for change in changes)
    return _SHORT_OF_BOUND / max(fall, _SHORT_OF_BOUND)
