"""New arrays, for the kernels that allocate.

numba compiles ``np.empty``, ``np.zeros`` and ``copy`` anew for each way of calling
them, and pastes them into every caller. These few functions are compiled once. Their
sizes must not be literals, each of which would compile them again.
"""

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.compiled import compact, subkernel
from cqivformula.solvers.matrix import assign, clear


@subkernel
def floats(size: int) -> Floats:
    """Return room for so many numbers."""
    compact()
    return np.empty(size)


@subkernel
def table(height: int, size: int) -> Floats:
    """Return room for `height` rows of so many numbers."""
    compact()
    return np.empty((height, size))


@subkernel
def ints(size: int) -> Ints:
    """Return room for so many integers."""
    compact()
    return np.empty(size, np.int64)


@subkernel
def int_table(height: int, size: int) -> Ints:
    """Return room for `height` rows of so many integers."""
    compact()
    return np.empty((height, size), np.int64)


@subkernel
def sides(size: int) -> NDArray[np.int8]:
    """Return room for the sides of so many rows."""
    compact()
    return np.empty(size, np.int8)


@subkernel
def zeros(size: int) -> Floats:
    """Return so many zeros."""
    compact()
    out = floats(size)
    clear(out)
    return out


@subkernel
def copy(a: Floats) -> Floats:
    """Return a copy of a vector."""
    compact()
    out = floats(a.size)
    assign(out, a)
    return out


@subkernel
def full(size: int, value: int) -> Ints:
    """Return an integer so many times."""
    compact()
    out = ints(size)
    for i in range(size):
        out[i] = value
    return out
