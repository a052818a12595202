"""Normal equations, even where they are singular, and weighted least squares."""

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.solvers.compiled import ZERO, kernel, subkernel
from cqivformula.solvers.matrix import BLOCK, Matrix, add, add_gram, add_rows, product


@subkernel
def factorise(gram: Floats) -> None:
    """Overwrite a lower triangle with its Cholesky factor.

    A column that depends on earlier ones gets an infinite pivot, so that
    `substitute` leaves its coefficient at zero.
    """
    largest = 0.0
    for j in range(len(gram)):
        largest = max(largest, gram[j, j])
    for j in range(len(gram)):
        for k in range(j + 1):
            rest = gram[j, k]
            for i in range(k):
                rest -= gram[j, i] * gram[k, i]
            if k < j:
                gram[j, k] = rest / gram[k, k]
            else:
                gram[j, j] = np.sqrt(rest) if rest > 1e-14 * largest else np.inf


@subkernel
def substitute(factor: Floats, b: Floats) -> Floats:
    """Solve LL'z = b, given the factor L."""
    z = b.copy()
    for j in range(z.size):
        for k in range(j):
            z[j] -= factor[j, k] * z[k]
        z[j] /= factor[j, j]
    for j in range(z.size - 1, -1, -1):
        z[j] /= factor[j, j]
        for k in range(j):
            z[k] -= factor[j, k] * z[j]
    return z


@kernel
def solve_normal(x: Matrix, w: Floats, a: Floats) -> Floats:
    """Solve X'WX b = X'a_k for each k; further rounds remove the first's rounding."""
    gram, work = np.zeros((x.width, x.width)), np.empty(w.size)
    for start in range(0, w.size, BLOCK):
        add_gram(gram, w[start : start + BLOCK], x, start)
    factorise(gram)
    b = np.zeros((len(a), x.width))
    for k in range(len(a)):
        for _ in range(3):
            product(x, ZERO, b[k], work)
            for i in range(w.size):
                work[i] = a[k, i] - w[i] * work[i]
            score = np.zeros(x.width)
            add_rows(score, work, x, ZERO)
            add(b[k], 1.0, substitute(gram, score))
    return b


def least_squares(x: Matrix, y: Floats, w: Floats) -> Floats:
    """Regress y on X. A redundant column gets a coefficient of zero."""
    return solve_normal(x, w, (w * y)[None])[0]
