"""Normal equations, even where they are singular, and weighted least squares."""

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.solvers.compiled import ZERO, compact, kernel, leaf
from cqivformula.solvers.matrix import (
    BLOCK,
    Matrix,
    add,
    add_gram,
    add_rows,
    clear,
    fitted_values,
    norm,
    product,
)

# A level with no more weight than this counts as empty.
_NO_WEIGHT = 1e-200
# A column depends on earlier ones if it keeps only this share of the largest diagonal.
_DEPENDENT = 1e-14
# The normal equations are solved once, and then twice more for what is left over,
# unless the first correction is no more than this share of the answer.
_ROUNDS = 3
_SETTLED = 1e-12
# A direction with no entry larger than this counts as zero.
_NULL_ROUNDING = 1e-4


def new_gram(x: Matrix) -> Floats:
    """Return zeros for X'WX, with one column for all the levels of a category."""
    return np.zeros((x.width, x.width - x.levels + 1))


@leaf
def clear_gram(gram: Floats) -> None:
    """Put back the zeros of `new_gram`."""
    compact()
    for j in range(len(gram)):
        for k in range(gram.shape[1]):
            gram[j, k] = 0.0


@leaf
def factorise(gram: Floats) -> None:
    """Remove the levels by a Schur complement, and give the rest its Cholesky factor.

    A column that depends on earlier ones gets an infinite pivot, so that
    `substitute` leaves its coefficient at zero.
    """
    compact()
    p = gram.shape[1] - 1
    largest = 0.0
    for j in range(p):
        largest = max(largest, gram[j, j])
    for g in range(p, len(gram)):
        if not gram[g, p] > _NO_WEIGHT:
            gram[g, p] = np.inf
        for j in range(p):
            share = gram[g, j] / gram[g, p]
            for k in range(j + 1):
                gram[j, k] -= share * gram[g, k]
    for j in range(p):
        for k in range(j + 1):
            rest = gram[j, k]
            for i in range(k):
                rest -= gram[j, i] * gram[k, i]
            if k < j:
                gram[j, k] = rest / gram[k, k]
            elif rest > _DEPENDENT * largest:
                gram[j, j] = np.sqrt(rest)
            else:
                gram[j, j] = np.inf


@leaf
def substitute(factor: Floats, z: Floats) -> None:
    """Replace z by the inverse of X'WX times z, given what `factorise` made of it."""
    compact()
    p = factor.shape[1] - 1
    # Remove the levels, solve with the Cholesky factor, and then recover the levels.
    for g in range(p, z.size):
        share = z[g] / factor[g, p]
        for j in range(p):
            z[j] -= share * factor[g, j]
    for j in range(p):
        for k in range(j):
            z[j] -= factor[j, k] * z[k]
        z[j] /= factor[j, j]
    for j in range(p - 1, -1, -1):
        z[j] /= factor[j, j]
        for k in range(j):
            z[k] -= factor[j, k] * z[j]
    for g in range(p, z.size):
        for j in range(p):
            z[g] -= factor[g, j] * z[j]
        z[g] /= factor[g, p]


def solve_normal(x: Matrix, w: Floats, a: Floats) -> Floats:
    """Solve X'WX b = X'a_k for each k."""
    b = np.zeros((len(a), x.width))
    _solve_normal(x, w, a, b, new_gram(x), np.empty(w.size), np.empty(x.width))
    return b


@kernel
def _solve_normal(
    x: Matrix, w: Floats, a: Floats, b: Floats, gram: Floats, work: Floats, step: Floats
) -> None:
    """Move `b` from zero to the answers; further rounds remove the first's rounding."""
    for start in range(0, w.size, BLOCK):
        add_gram(gram, w[start : start + BLOCK], x, start, work)
    factorise(gram)
    for k in range(len(a)):
        for _ in range(_ROUNDS):
            product(x, ZERO, b[k], work)
            for i in range(w.size):
                work[i] = a[k, i] - w[i] * work[i]
            clear(step)
            add_rows(step, work, x, ZERO)
            substitute(gram, step)
            add(b[k], 1.0, step)
            if norm(step) <= _SETTLED * norm(b[k]):
                break


def least_squares(x: Matrix, y: Floats, w: Floats) -> Floats:
    """Regress y on X. A redundant column gets a coefficient of zero."""
    return solve_normal(x, w, (w * y)[None])[0]


def free_direction(x: Matrix, w: Floats, informative: Mask) -> Floats:
    """Return zero, or a direction of the coefficients that moves no informative row."""
    if informative.all():
        return np.zeros(x.width)
    mix = 2 + np.sin(np.arange(1.0, x.width + 1))
    null = mix - least_squares(x, fitted_values(x, mix[None])[0], w * informative)
    if np.abs(null).max() > _NULL_ROUNDING:
        return null
    return np.zeros(x.width)
