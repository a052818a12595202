"""Average derivatives of the fitted quantiles, in the estimate and in each draw."""

from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.fit import Fit
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.setup import Data, Design
from cqivformula.estimator.steps import above_censoring
from cqivformula.solvers.fits import Fits


def average_effects(
    fit: Fit, dx: Design, *, latent: bool, total: bool = False
) -> tuple[Floats, Floats | None]:
    """Average 1{X'beta > C} dx'beta, or dx'beta if `latent`, over identified rows.

    Returns the estimates and their draws, as each column's part of that sum or,
    with `total`, as the sum. The sum can be identified where its parts are not.
    """
    bootstrap, first = fit.bootstrap, fit.first_stage
    job = _Effects(bootstrap, fit.scaled_draws, dx, latent, total)
    data = bootstrap.setup.under(bootstrap.w, None if first is None else first.terms)
    estimates = job.average(data, bootstrap.point.estimate)
    if fit.draws is None:
        return estimates, None
    draws = np.array(list(map_draws(job, bootstrap.setup.options)))
    draws[:, np.isnan(estimates)] = np.nan
    return estimates, draws


@dataclass(frozen=True)
class _Effects:
    bootstrap: Bootstrap
    draws: list[Fits]
    dx: Design
    latent: bool
    total: bool

    def __call__(self, b: int) -> Floats:
        data, fits = self.bootstrap.data(b), self.draws[b]
        if data is None:
            return np.full(len(fits.beta) if self.total else fits.beta.shape, np.nan)
        return self.average(data, fits)

    def average(self, data: Data, fits: Fits) -> Floats:
        setup, dx = data.setup, self.dx.at(data.control)
        mean = np.full(fits.beta.shape, np.nan)
        for k in setup.groups(np.flatnonzero(fits.solved)):
            fitted = fits.at(k).fitted(data.x)
            w = data.w * ~np.isnan(fitted)
            moving = w if self.latent else w * above_censoring(data, fitted)
            mean[k] = np.einsum("ki,ij->kj", moving, dx) / w.sum(axis=1)[:, None]
        if self.total:
            return setup.sign * setup.x_scaling.combination(mean, *fits)
        return np.where(mean == 0, 0.0, mean * setup.coefficients(fits))
