"""The arrays that the estimator is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints


@dataclass(frozen=True)
class Sample:
    """The complete rows of positive weight, all finite.

    Attributes
    ----------
    y
        The outcome Y.
    c
        The censoring point C of each row, or None for an uncensored fit. A
        censored row has ``y == c`` exactly, and at least one row is censored.
    w
        Sampling weights.
    d, r
        The endogenous regressor D and the first-stage design R, of full column
        rank and with the intercept first. None for an exogenous model.
    cluster
        Codes 0, 1, ... of each row's cluster, or None.
    """

    y: Floats
    c: Floats | None
    w: Floats
    d: Floats | None = None
    r: Floats | None = None
    cluster: Ints | None = None


@dataclass(frozen=True)
class Design:
    """A matrix such as x(D, W, V), which can be rebuilt for a new control term.

    Attributes
    ----------
    matrix
        Rows by columns, in Fortran order, at the estimated control term.
    varying
        The positions of the columns that depend on the control term.
    rebuild
        Maps the control terms to those columns. Threads share it
        and clusters receive it, so it is thread-safe and can be pickled.
    """

    matrix: Floats
    varying: tuple[int, ...] = ()
    rebuild: Callable[[Floats], Floats] | None = None

    def at(self, control: Floats | None) -> Floats:
        """Return the matrix for another control term."""
        if control is None or self.rebuild is None:
            return self.matrix
        matrix = np.array(self.matrix, order="F")
        matrix[:, self.varying] = self.rebuild(control)
        return matrix
