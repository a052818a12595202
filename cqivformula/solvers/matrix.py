"""A design matrix laid out for the kernels, and their linear algebra.

These loops replace BLAS: they give equal rows bit-equal products, start no threads
of their own, and skip the zeros of dummy columns.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import (
    ZERO,
    allocating_kernel,
    apart,
    compact,
    inlined,
    kernel,
    leaf,
)

# Passes over the data go a block of rows at a time, which then stays in the cache.
# Shorter blocks would read data that is larger than the cache more slowly.
BLOCK = 2048
# A block that is read once for each of many fits stays in the nearest cache.
_SHORT = 256


class Matrix(NamedTuple):
    """Dense columns first, then the few non-zeros that each row has in the rest."""

    values: Floats  # (dense columns + slots, rows)
    columns: Ints  # (slots, rows): the column that each slot's value belongs to
    norms: Floats  # (rows,): each row's length, kept away from zero
    width: int
    levels: int = 0  # so many last columns are a category's dummies, in the last slot

    def at(self, rows: Ints) -> "Matrix":
        """Return some rows."""
        values = self.values.take(rows, 1)
        columns = self.columns.take(rows, 1)
        return self._replace(values=values, columns=columns, norms=self.norms[rows])

    def blank(self, size: int) -> "Matrix":
        """Return room for so many rows."""
        values = np.empty((len(self.values), size))
        columns = np.empty((len(self.columns), size), np.int64)
        return Matrix(values, columns, np.empty(size), self.width, self.levels)


@leaf
def dot(a: Floats, b: Floats) -> float:
    """Return a'b."""
    apart()
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@leaf
def norm(a: Floats) -> float:
    """Return the length of a vector."""
    return np.sqrt(dot(a, a))


@leaf
def assign(target: Floats, a: Floats) -> None:
    """Copy `a` into `target`."""
    compact()
    for j in range(a.size):
        target[j] = a[j]


@leaf
def clear(target: Floats) -> None:
    """Fill `target` with zeros."""
    compact()
    for j in range(target.size):
        target[j] = 0.0


@leaf
def add(target: Floats, scale: float, a: Floats) -> None:
    """Add scale * a to `target`."""
    apart()
    for j in range(a.size):
        target[j] += scale * a[j]


@leaf
def row_dot(x: Matrix, i: int, beta: Floats) -> float:
    """Return x_i'beta."""
    compact()
    dense = len(x.values) - len(x.columns)
    total = 0.0
    for j in range(dense):
        total += x.values[j, i] * beta[j]
    for slot in range(len(x.columns)):
        total += x.values[dense + slot, i] * beta[x.columns[slot, i]]
    return total


@leaf
def row_dots(x: Matrix, i: int, betas: Floats, out: Floats) -> None:
    """Fill `out` with x_i'beta_k, two at a time so that neither sum waits."""
    compact()
    dense = len(x.values) - len(x.columns)
    for k in range(0, out.size, 2):
        other = min(k + 1, out.size - 1)
        first_sum = 0.0
        other_sum = 0.0
        for j in range(dense):
            first_sum += x.values[j, i] * betas[k, j]
            other_sum += x.values[j, i] * betas[other, j]
        for slot in range(len(x.columns)):
            column = np.uint64(x.columns[slot, i])
            first_sum += x.values[dense + slot, i] * betas[k, column]
            other_sum += x.values[dense + slot, i] * betas[other, column]
        out[k] = first_sum
        out[other] = other_sum


@leaf
def add_row(target: Floats, scale: float, x: Matrix, i: int) -> None:
    """Add scale * x_i to `target`."""
    compact()
    dense = len(x.values) - len(x.columns)
    for j in range(dense):
        target[j] += scale * x.values[j, i]
    for slot in range(len(x.columns)):
        target[x.columns[slot, i]] += scale * x.values[dense + slot, i]


@leaf
def product(x: Matrix, start: int, beta: Floats, out: Floats) -> None:
    """Fill `out` with x_i'beta, for the rows from `start` on."""
    apart()
    values = x.values
    columns = x.columns
    dense = len(values) - len(columns)
    start = max(start, 0)  # lets the compiler drop its test for negative indices
    # Five columns at a time, since memory is slower than arithmetic.
    is_set = False
    for j in range(0, dense, 5):
        j1, b1 = _term(beta, j + 1, dense)
        j2, b2 = _term(beta, j + 2, dense)
        j3, b3 = _term(beta, j + 3, dense)
        j4, b4 = _term(beta, j + 4, dense)
        b0 = beta[j]
        if b0 == b1 == b2 == b3 == b4 == 0:
            continue
        for i in range(out.size):
            r = start + i
            first = values[j, r] * b0 + values[j1, r] * b1 + values[j2, r] * b2
            part = first + values[j3, r] * b3 + values[j4, r] * b4
            out[i] = out[i] + part if is_set else part
        is_set = True
    if not is_set:
        clear(out)
    for s in range(len(columns)):
        _add_slot(out, values[dense + s][start:], columns[s][start:], beta)


@inlined
def residuals(x: Matrix, y: Floats, beta: Floats, r: Floats) -> None:
    """Fill `r` with y_i - x_i'beta."""
    product(x, ZERO, beta, r)
    _subtract_from(y, r)


@leaf
def _subtract_from(y: Floats, r: Floats) -> None:
    apart()
    for i in range(r.size):
        r[i] = y[i] - r[i]


@leaf
def _add_slot(out: Floats, values: Floats, columns: Ints, beta: Floats) -> None:
    """Add one sparse slot's part of x_i'beta to `out`."""
    compact()
    for i in range(out.size):
        out[i] += values[i] * beta[np.uint64(columns[i])]


@leaf
def _term(beta: Floats, j: int, dense: int) -> tuple[int, float]:
    """Return a dense column and its coefficient, which is zero past the last."""
    if j < dense:
        return j, beta[j]
    return dense - 1, 0.0


@leaf
def _add_columns(
    target: Floats, a: Floats, values: Floats, count: int, start: int
) -> None:
    """Add the sum of a_i * values[j, i] to target[j], five columns at a time."""
    apart()
    start = max(start, 0)
    last = count - 1
    for j in range(0, count, 5):
        j1 = min(j + 1, last)
        j2 = min(j + 2, last)
        j3 = min(j + 3, last)
        j4 = min(j + 4, last)
        t0 = 0.0
        t1 = 0.0
        t2 = 0.0
        t3 = 0.0
        t4 = 0.0
        for i in range(a.size):
            t0 += a[i] * values[j, start + i]
            t1 += a[i] * values[j1, start + i]
            t2 += a[i] * values[j2, start + i]
            t3 += a[i] * values[j3, start + i]
            t4 += a[i] * values[j4, start + i]
        for k, total in enumerate((t0, t1, t2, t3, t4)):
            if j + k < count:
                target[j + k] += total


@leaf
def add_rows(target: Floats, a: Floats, x: Matrix, start: int) -> None:
    """Add the sum of a_i * x_i to `target`, for the rows from `start` on."""
    compact()
    values = x.values
    columns = x.columns
    dense = len(values) - len(columns)
    _add_columns(target, a, values, dense, start)
    for s in range(len(columns)):
        for i in range(a.size):
            target[columns[s, start + i]] += a[i] * values[dense + s, start + i]


@leaf
def add_gram(target: Floats, a: Floats, x: Matrix, start: int, room: Floats) -> None:
    """Add the sum of a_i * x_i x_i' to the lower triangle of `target`.

    The block of the levels is diagonal, and its entries share the last column. `room`
    holds as many numbers as `a`.
    """
    apart()
    values = x.values
    columns = x.columns
    dense = len(values) - len(columns)
    for first in range(0, a.size, _SHORT):
        some = a[first : first + _SHORT]
        work = room[: some.size]
        here = max(start + first, 0)
        for j in range(dense):
            for i in range(work.size):
                work[i] = some[i] * values[j, here + i]
            _add_columns(target[j], work, values, j + 1, here)
    _add_sparse_gram(target, a, x, start)


@leaf
def _add_sparse_gram(target: Floats, a: Floats, x: Matrix, start: int) -> None:
    """Do the part of `add_gram` that falls in the sparse columns' rows of `target`."""
    compact()
    values = x.values
    columns = x.columns
    dense = len(values) - len(columns)
    last = target.shape[1] - 1  # the column that all the levels share
    for s in range(len(columns)):
        for i in range(start, start + a.size):
            j = columns[s, i]
            scale = a[i - start] * values[dense + s, i]
            for t in range(len(values)):
                k = t if t < dense else min(columns[t - dense, i], last)
                target[j, k] += scale * values[t, i]


@leaf
def gather(source: Floats, rows: Ints, out: Floats) -> None:
    """Fill `out` with source[rows]."""
    apart()
    for i in range(rows.size):
        out[i] = source[np.uint64(rows[i])]


@leaf
def take(x: Matrix, rows: Ints, out: Matrix) -> None:
    """Copy some rows to the first rows of `out`."""
    compact()
    gather(x.norms, rows, out.norms)
    for j in range(len(x.values)):
        gather(x.values[j], rows, out.values[j])
    for slot in range(len(x.columns)):
        for i in range(rows.size):
            out.columns[slot, i] = x.columns[slot, rows[i]]


@kernel
def _products(x: Matrix, first: int, betas: Floats, out: Floats) -> None:
    """Fill out[k] with x_i'beta_k, for the rows from `first` on."""
    for start in range(0, out.shape[1], BLOCK):
        for k in range(len(betas)):
            product(x, first + start, betas[k], out[k][start : start + BLOCK])


def bracket(x: Matrix, betas: Floats, y: Floats, tie: float) -> Floats:
    """Place each y_i among its fits x_i'beta_k.

    Returns four rows: how many fits lie below y_i - tie, how many lie above y_i + tie,
    the highest of those below, and the lowest of those above.
    """
    found = np.zeros((4, y.size))
    found[2] = -np.inf
    found[3] = np.inf
    _bracket(x, betas, y, tie, found, np.empty(_SHORT), np.empty(_SHORT))
    return found


@kernel
def _bracket(
    x: Matrix,
    betas: Floats,
    y: Floats,
    tie: float,
    found: Floats,
    first_fit: Floats,
    second_fit: Floats,
) -> None:
    """Bring the fits into `found`, a block of rows at a time."""
    for start in range(0, y.size, _SHORT):
        rows = slice(start, start + _SHORT)
        below = found[0][rows]
        above = found[1][rows]
        low = found[2][rows]
        high = found[3][rows]
        outcome = y[rows]
        # Two fits at a time halve the trips to memory.
        for k in range(0, len(betas), 2):
            second = min(k + 1, len(betas) - 1)
            product(x, start, betas[k], first_fit[: outcome.size])
            product(x, start, betas[second], second_fit[: outcome.size])
            # If no second fit is left, it is made NaN, which is on neither side.
            blank = 0.0 if k + 1 < len(betas) else np.nan
            for i in range(outcome.size):
                under = below[i]
                over = above[i]
                lo = low[i]
                hi = high[i]
                for fit in first_fit[i], second_fit[i] + blank:
                    is_under = fit < outcome[i] - tie
                    is_over = fit > outcome[i] + tie
                    under += 1.0 if is_under else 0.0
                    over += 1.0 if is_over else 0.0
                    lo = fit if is_under & (fit > lo) else lo
                    hi = fit if is_over & (fit < hi) else hi
                below[i] = under
                above[i] = over
                low[i] = lo
                high[i] = hi


@allocating_kernel
def own_fits(x: Matrix, betas: Floats, rows: Ints, which: Ints) -> Floats:
    """Return x_i'beta_k, for each row i in `rows` and its own k in `which`."""
    out = np.empty(rows.size)
    for i in range(rows.size):
        out[i] = row_dot(x, rows[i], betas[which[i]])
    return out


def fitted_values(x: Matrix, betas: Floats, rows: slice = slice(None)) -> Floats:
    """Return x_i'beta_k, with a row for each fit k and a column for each i."""
    first, stop, _ = rows.indices(x.norms.size)
    out = np.empty((len(betas), stop - first))
    _products(x, first, np.array(betas, order="C"), out)
    return out
