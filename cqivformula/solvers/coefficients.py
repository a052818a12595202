"""The answers to several quantile regressions, and what they identify."""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.solvers.matrix import Matrix, fitted_values

# Per unit of length, what moves by more than this along `null` is not identified.
DRIFT = 1e-7


class Coefficients(NamedTuple):
    """Coefficients, one row for each LP; NaN where it was skipped or not solved."""

    beta: Floats
    null: Floats  # zero, or a direction of beta that the LP's rows do not identify

    @classmethod
    def unsolved(cls, count: int, width: int) -> "Coefficients":
        """Return room for the fits of `count` LPs."""
        return cls(np.full((count, width), np.nan), np.zeros((count, width)))

    def at(self, k: Ints) -> "Coefficients":
        """Return the fits of some of the LPs."""
        return Coefficients(self.beta[k], self.null[k])

    def put(self, k: Ints, others: "Coefficients") -> None:
        """Fill in the answers to some of the LPs."""
        self.beta[k], self.null[k] = others

    def fitted(self, x: Matrix, rows: slice = slice(None)) -> Floats:
        """Return X beta for each LP, with NaN for rows that it does not identify."""
        fitted = fitted_values(x, self.beta, rows)
        if self.is_identified:
            return fitted
        for k in np.flatnonzero(self.null.any(axis=1)):
            drift = fitted_values(x, self.null[k : k + 1], rows)[0]
            fitted[k, np.abs(drift) > DRIFT * x.norms[rows]] = np.nan
        return fitted

    def where(self, keep: Mask, other: "Coefficients | None" = None) -> "Coefficients":
        """Keep some LPs' fits, and take the rest from `other`, or as NaN."""
        beta: Floats | float = np.nan
        null: Floats | float = 0.0
        if other is not None:
            beta, null = other
        is_kept = keep[:, None]
        return Coefficients(
            np.where(is_kept, self.beta, beta), np.where(is_kept, self.null, null)
        )

    @property
    def is_identified(self) -> bool:
        """Whether every LP's rows identify all of its coefficients."""
        return not np.count_nonzero(self.null)

    @property
    def solved(self) -> Mask:
        """Which LPs have an answer."""
        return ~np.isnan(self.beta[:, 0])


class Parameters(NamedTuple):
    """All that the second stage estimates, under one set of weights."""

    coefficients: Coefficients
    sigma: float = 0.0  # the spread of a mean's errors; a quantile is its own fit
    is_chance: bool = False  # whether they are the model of censoring's, by limit
