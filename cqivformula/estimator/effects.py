"""Averages over the sample, in the estimate and again in each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from cqivformula.arrays import Floats
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.fit import Fit
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.setup import Data, Design, Limit, clipped
from cqivformula.solvers.fits import Draw

# It gives quantiles by terms, from one set of weights and its coefficients.
Average = Callable[[Data, Draw], Floats]


def observed(fitted: Floats, limits: Sequence[Limit], sigma: float) -> Floats:
    """Return m(X): X'beta clipped, or for a Tobit the mean of X'beta + e, clipped."""
    if not sigma:
        return clipped(fitted, limits)
    mean = fitted
    for limit in limits:
        z = -limit.margin(fitted) / sigma
        mean = mean + limit.sign * sigma * (
            z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        )
    return mean


def with_draws(fit: Fit, average: Average) -> tuple[Floats, Floats | None]:
    """Take an average in the estimate, and in each draw with its own weights."""
    values = average(fit.data(), fit.estimate)
    if fit.draws is None:
        return values, None
    job = _InDraws(fit.bootstrap, fit.scaled_draws, average, values.shape)
    draws = np.array(list(map_draws(job, fit.bootstrap.setup.options)))
    draws[:, np.isnan(values)] = np.nan
    return values, draws


@dataclass(frozen=True)
class _InDraws:
    bootstrap: Bootstrap
    draws: list[Draw]
    average: Average
    shape: tuple[int, ...]

    def __call__(self, b: int) -> Floats:
        if (data := self.bootstrap.data(b)) is None:
            return np.full(self.shape, np.nan)
        return self.average(data, self.draws[b])


@dataclass(frozen=True)
class Slopes:
    """The average of 1{X'beta > C} dx'beta, or if `latent` of dx'beta, for each dx.

    Without `total`, it gives each column's part of that sum. The sum can be identified
    where its parts are not.
    """

    dx: Sequence[Design]
    latent: bool
    total: bool = True

    def __call__(self, data: Data, draw: Draw) -> Floats:
        """Average over the rows whose fit is identified."""
        setup, fits, columns = data.setup, draw.fits, []
        for design in self.dx:
            dx = design.at(data.control)
            mean = np.full((len(fits.beta), dx.shape[1]), np.nan)
            for k in setup.groups(np.flatnonzero(fits.solved)):
                fitted = fits.at(k).fitted(data.x)
                w = data.w * ~np.isnan(fitted)
                moving = w if self.latent else w * _moving(data, fitted, draw.sigma)
                mean[k] = np.einsum("ki,ij->kj", moving, dx) / w.sum(axis=1)[:, None]
            if self.total:
                columns.append(setup.sign * setup.x_scaling.combination(mean, *fits))
            else:
                columns += list(
                    np.where(mean == 0, 0, mean * setup.coefficients(fits)).T
                )
        return np.transpose(columns)


def _moving(data: Data, fitted: Floats, sigma: float) -> Floats:
    """Return the slope of m in X'beta: whether, or how likely, a row is uncensored."""
    setup, share = data.setup, np.ones(fitted.shape)
    for limit, floor in zip(setup.limits, setup.floors, strict=True):
        margin = np.nan_to_num(limit.margin(fitted))
        share -= ndtr(-margin / sigma) if sigma else margin <= floor
    return share
