"""An estimate that is coefficients on X, from which predictions and effects follow."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.errors import CQIVError
from cqivformula.estimator.interface import (
    Draw,
    LabelledValues,
    PointEstimate,
    Quantity,
)
from cqivformula.estimator.leverage import Leverage
from cqivformula.estimator.selection import Selection
from cqivformula.estimator.setup import Setup, WeightedSample
from cqivformula.solvers import lp
from cqivformula.solvers.coefficients import Parameters

if TYPE_CHECKING:
    import cvxpy


@dataclass(frozen=True, kw_only=True)
class RegressionEstimate(PointEstimate):
    """Coefficients on X. The solvers hold them scaled, and `setup` restores them."""

    setup: Setup
    parameters: Parameters

    @abstractmethod
    def refit(self, data: WeightedSample) -> Parameters:
        """Return the scaled coefficients under a draw's weights."""

    def tables(self) -> tuple[LabelledValues, ...]:
        """Return the one table of coefficients, without any fixed effects."""
        x = self.setup.x
        coefficients = LabelledValues(
            measure="coefficient",
            quantiles=self.setup.options.quantiles,
            quantities=tuple(Quantity(j) for j in x.reported.tolist()),
            values=self._reported(self.parameters),
            resolution=self.setup.sample.resolution / x.sizes[x.reported],
        )
        return (coefficients,)

    def last_design(self, data: WeightedSample, k: int) -> tuple[Floats, Mask]:
        """Return X in the k-th quantile's last regression, and mark its rows."""
        rows = data.w > 0
        return self.setup.x.matrix[rows], rows

    def leverages(self, data: WeightedSample) -> Iterator[tuple[int, Leverage]]:
        """Yield each quantile that has an estimate, with its last regression's."""
        setup = self.setup
        design = setup.sample.design
        leverage = None
        for k in np.flatnonzero(self.parameters.coefficients.solved).tolist():
            if leverage is None or setup.limits:  # without limits, all have one X
                x, rows = self.last_design(data, k)
                transform = setup.x_scaling.transform
                leverage = Leverage(x, data.w, rows, setup.x.levels, transform, design)
            yield k, leverage

    def freedom(self, data: WeightedSample) -> tuple[Floats, ...]:
        """Return each coefficient's degrees of freedom, by its partial leverage."""
        reported = self.setup.x.reported
        a = np.zeros(
            (reported.size, max(reported.max() + 1, self.setup.x.matrix.shape[1]))
        )
        a[np.arange(reported.size), reported] = 1
        freedom = np.full((self.setup.u.size, reported.size), np.nan)
        for k, leverage in self.leverages(data):
            found = leverage.of(a)
            freedom[k] = np.where(found.needs_one, np.nan, found.freedom)
        return (freedom,)

    def redo(self, data: WeightedSample) -> Draw:
        """Refit, and restore the user's units."""
        parameters = self.refit(data)
        return Draw((self._reported(parameters),), parameters)

    def _reported(self, parameters: Parameters) -> Floats:
        return self.setup.restore(parameters.coefficients)[:, self.setup.x.reported]

    @property
    def width(self) -> int:
        """The number of coefficients, with any fixed effects."""
        return self.parameters.coefficients.beta.shape[1]

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return all of them, and a direction that is not identified, or zeros."""
        scaling = self.setup.x_scaling
        beta, null = self.parameters.coefficients
        return self.setup.sign * scaling.restore(beta), scaling.drift(null)

    def fitted(self, x: Floats) -> Floats:
        """Return X'beta as quantiles by rows, with NaN where it is not identified."""
        scaled = self.setup.x_scaling.apply(x)
        return self.setup.sign * self.parameters.coefficients.fitted(scaled)

    def unidentified_rows(self, data: WeightedSample) -> Ints:
        """Count the rows with weight that have no X'beta, at each quantile."""
        fits = self.parameters.coefficients
        counts = []
        for k in self.setup.batches(np.arange(len(fits.beta))):
            gaps = np.isnan(fits.at(k).fitted(data.x)) & (data.w > 0)
            counts.append(gaps.sum(axis=1))
        return np.concatenate(counts)


@dataclass(frozen=True, kw_only=True)
class QuantileEstimate(RegressionEstimate):
    """Coefficients that each solve a linear program, on the rows in `selection`."""

    selection: Selection

    def last_design(self, data: WeightedSample, k: int) -> tuple[Floats, Mask]:
        """Return X in the selected rows, and those rows."""
        x, _ = self.selection.last_regression(data, k)
        return x, self.selection.rows(data, k)

    def selected(self) -> Mask:
        """Return the rows of each quantile's last regression; none where it failed."""
        size = self.setup.sample.y.size
        rows = np.unpackbits(self.selection.packed, axis=1, count=size) > 0
        return rows & self.diagnostics["complete"][:, None]

    def problem(self, data: WeightedSample, k: int) -> "cvxpy.Problem":
        """Return the last LP at the k-th quantile."""
        u = self.setup.options.quantiles[k]
        if not self.diagnostics["complete"][k]:
            reason = self.diagnostics["reason"][k]
            raise CQIVError(
                f"Quantile {u:g} has no final linear program: {reason}. Choose a "
                "quantile that diagnostics() shows as complete."
            )
        x: Any
        x, y = self.selection.last_regression(data, k)
        if self.setup.x.levels:
            x = _with_dummies(x, self.setup.x.levels)
        reported = self.setup.x.reported
        effects = np.setdiff1d(np.arange(self.width), reported)
        w = data.w[self.selection.rows(data, k)]
        return lp.primal(x[:, reported], x[:, effects], y, w, u)


def _with_dummies(x: Floats, levels: int) -> sparse.csc_array:
    """Turn a first column of codes into the intercept, and put their dummies last."""
    n = len(x)
    codes = x[:, 0].astype(np.int64)
    dummies = sparse.csc_array((np.ones(n), (np.arange(n), codes)), (n, levels))
    x[:, 0] = 1
    return sparse.hstack([sparse.csc_array(x), dummies[:, 1:]], format="csc")
