"""The rows that each quantile was last fitted on, and what can be asked of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.estimator import steps
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.coefficients import Coefficients

# So many further steps show whether the selection has settled.
STEPS_AHEAD = 10


@dataclass(frozen=True)
class Selection:
    """A fit at each quantile, and its rows, which are packed eight to a byte."""

    coefficients: Coefficients
    packed: NDArray[np.uint8]

    def rows(self, data: WeightedSample, k: int) -> Mask:
        """Return the rows of the k-th quantile."""
        return np.unpackbits(self.packed[k], count=data.w.size) > 0

    def last_regression(self, data: WeightedSample, k: int) -> tuple[Floats, Floats]:
        """Return X and Y, in the user's units, for the rows of the k-th quantile."""
        setup = data.setup
        rows = self.rows(data, k)
        return setup.x.matrix[rows], setup.sign * setup.y.y[rows]

    def steps_ahead(self, data: WeightedSample) -> Floats:
        """Take further steps of the paper's selection, and return their fits.

        They are steps by quantiles, and NaN once a quantile's rows no longer change.
        """
        setup = data.setup
        estimate = self.coefficients
        beta = np.full((STEPS_AHEAD, *estimate.beta.shape), np.nan)
        for k in setup.batches(np.flatnonzero(estimate.solved)):
            rows = np.array([self.rows(data, j) for j in k])
            last = steps.Step(rows, np.zeros(1), estimate.at(k))
            ahead = steps.counted_steps(data, setup.u[k], last, STEPS_AHEAD)
            for step, (moved, fit) in enumerate(ahead):
                beta[step, k[moved]] = setup.restore(fit.beta)[moved]
        return beta

    def rows_on_limits(self, data: WeightedSample) -> Ints:
        """Count the distinct rows of each quantile in which its fit lies on a limit."""
        setup = data.setup
        counts = np.zeros(len(self.packed), np.int64)
        for k in np.flatnonzero(self.coefficients.solved).tolist():
            fitted = self.coefficients.at(np.array([k])).fitted(data.x)[0]
            on_a_limit = np.zeros(fitted.size, bool)
            for limit, floor in zip(setup.limits, setup.floors, strict=True):
                on_a_limit |= abs(fitted - limit.c) <= floor
            x = setup.x.matrix[on_a_limit & self.rows(data, k)]
            counts[k] = len(np.unique(x, axis=0))
        return counts


def percent(data: WeightedSample, sets: Mask) -> Floats:
    """Return the share of the weight in each of some sets of rows, from 0 to 100."""
    weights = np.array([(data.w * rows).sum() for rows in sets])
    return 100 * weights / data.w.sum()
