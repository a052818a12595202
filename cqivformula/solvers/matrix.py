"""A design matrix laid out for the kernels, and their linear algebra.

These loops replace BLAS: they give equal rows bit-equal products, start no threads
of their own, and skip the zeros of dummy columns.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import kernel, subkernel

# Passes over the data go a block of rows at a time, which then stays in the cache.
# Shorter blocks would read data that is larger than the cache more slowly.
BLOCK = 4096
# A block that is read once for each of many fits stays in the nearest cache.
_SHORT = 256


class Matrix(NamedTuple):
    """Dense columns first, then the few non-zeros that each row has in the rest."""

    values: Floats  # (dense columns + slots, rows)
    columns: Ints  # (slots, rows): the column that each slot's value belongs to
    norms: Floats  # (rows,): each row's length, kept away from zero
    width: int
    levels: int = 0  # so many last columns are a category's dummies, in the last slot


@subkernel
def dot(a: Floats, b: Floats) -> float:
    """Return a'b."""
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@subkernel
def add(target: Floats, scale: float, a: Floats) -> None:
    """Add scale * a to `target`."""
    for j in range(a.size):
        target[j] += scale * a[j]


@subkernel
def row_dot(x: Matrix, i: int, beta: Floats) -> float:
    """Return x_i'beta."""
    dense = len(x.values) - len(x.columns)
    total = 0.0
    for j in range(dense):
        total += x.values[j, i] * beta[j]
    for slot in range(len(x.columns)):
        total += x.values[dense + slot, i] * beta[x.columns[slot, i]]
    return total


@subkernel
def add_row(target: Floats, scale: float, x: Matrix, i: int) -> None:
    """Add scale * x_i to `target`."""
    dense = len(x.values) - len(x.columns)
    for j in range(dense):
        target[j] += scale * x.values[j, i]
    for slot in range(len(x.columns)):
        target[x.columns[slot, i]] += scale * x.values[dense + slot, i]


@subkernel
def product(x: Matrix, start: int, beta: Floats, out: Floats) -> None:
    """Fill `out` with x_i'beta, for the rows from `start` on."""
    values, columns = x.values, x.columns
    dense = len(values) - len(columns)
    start = max(start, 0)  # lets the compiler drop its test for negative indices
    for i in range(out.size):
        out[i] = 0.0
    # Three columns at a time, since memory is slower than arithmetic.
    for j in range(2, dense, 3):
        a, b, c = beta[j - 2], beta[j - 1], beta[j]
        for i in range(out.size):
            r = start + i
            out[i] += values[j - 2, r] * a + values[j - 1, r] * b + values[j, r] * c
    for j in range(dense - dense % 3, dense):
        a = beta[j]
        for i in range(out.size):
            out[i] += values[j, start + i] * a
    for s in range(len(columns)):
        for i in range(out.size):
            out[i] += values[dense + s, start + i] * beta[columns[s, start + i]]


@subkernel
def add_rows(target: Floats, a: Floats, x: Matrix, start: int) -> None:
    """Add the sum of a_i * x_i to `target`, for the rows from `start` on."""
    values, columns = x.values, x.columns
    dense = len(values) - len(columns)
    start = max(start, 0)
    for j in range(dense):
        total = 0.0
        for i in range(a.size):
            total += a[i] * values[j, start + i]
        target[j] += total
    for s in range(len(columns)):
        for i in range(a.size):
            target[columns[s, start + i]] += a[i] * values[dense + s, start + i]


@subkernel
def add_gram(target: Floats, a: Floats, x: Matrix, start: int) -> None:
    """Add the sum of a_i * x_i x_i' to the lower triangle of `target`.

    The block of the levels is diagonal, and its entries share the last column.
    """
    values, columns = x.values, x.columns
    dense = len(values) - len(columns)
    start = max(start, 0)
    for j in range(dense):
        for k in range(j + 1):
            total = 0.0
            for i in range(a.size):
                total += a[i] * values[j, start + i] * values[k, start + i]
            target[j, k] += total
    for s in range(len(columns)):
        for i in range(start, start + a.size):
            line, scale = target[columns[s, i]], a[i - start] * values[dense + s, i]
            for j in range(dense):
                line[j] += scale * values[j, i]
            for t in range(len(columns)):
                line[min(columns[t, i], line.size - 1)] += scale * values[dense + t, i]


@kernel
def take(x: Matrix, rows: Ints) -> Matrix:
    """Copy some rows into a matrix of their own."""
    values = np.empty((len(x.values), rows.size))
    columns = np.empty((len(x.columns), rows.size), np.int64)
    norms = np.empty(rows.size)
    for i in range(rows.size):
        norms[i] = x.norms[rows[i]]
        for j in range(len(values)):
            values[j, i] = x.values[j, rows[i]]
        for slot in range(len(columns)):
            columns[slot, i] = x.columns[slot, rows[i]]
    return Matrix(values, columns, norms, x.width, x.levels)


@kernel
def products(x: Matrix, betas: Floats, out: Floats) -> None:
    """Fill out[k, i] with x_i'beta_k."""
    for start in range(0, x.norms.size, BLOCK):
        for k in range(len(betas)):
            product(x, start, betas[k], out[k][start : start + BLOCK])


@kernel
def bracket(
    x: Matrix, betas: Floats, y: Floats, tie: float, single: bool
) -> tuple[Ints, Ints, Floats, Floats]:
    """Place each y_i among its fits x_i'beta_k, rounded to float32 if `single`.

    Returns how many lie below y_i - tie and above y_i + tie, and the nearest of each.
    """
    below, above = np.zeros(y.size, np.int64), np.zeros(y.size, np.int64)
    low, high, buffer = np.empty(y.size), np.empty(y.size), np.empty(_SHORT)
    for start in range(0, y.size, _SHORT):
        rows = slice(start, start + _SHORT)
        under, over, lo, hi = below[rows], above[rows], low[rows], high[rows]
        level, fitted = y[rows], buffer[: lo.size]
        for i in range(lo.size):
            lo[i], hi[i] = -np.inf, np.inf
        for k in range(len(betas)):
            product(x, start, betas[k], fitted)
            for i in range(lo.size):
                f = np.float64(np.float32(fitted[i])) if single else fitted[i]
                is_under, is_over = f < level[i] - tie, f > level[i] + tie
                under[i] += is_under
                over[i] += is_over
                lo[i] = f if is_under & (f > lo[i]) else lo[i]
                hi[i] = f if is_over & (f < hi[i]) else hi[i]
    return below, above, low, high


@kernel
def own_fits(x: Matrix, betas: Floats, rows: Ints, which: Ints) -> Floats:
    """Return x_i'beta_k, for each row i in `rows` and its own k in `which`."""
    out = np.empty(rows.size)
    for i in range(rows.size):
        out[i] = row_dot(x, rows[i], betas[which[i]])
    return out


def fitted_values(x: Matrix, betas: Floats) -> Floats:
    """Return x_i'beta_k, with one row for each k."""
    out = np.empty((len(betas), x.norms.size))
    products(x, np.array(betas, order="C"), out)
    return out
