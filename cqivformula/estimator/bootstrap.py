"""A bootstrap draw: the estimator under new weights."""

from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.estimator import steps
from cqivformula.estimator.algorithm import one_step, three_steps
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.point import PointEstimate
from cqivformula.estimator.setup import Data, Setup
from cqivformula.solvers.fits import Fits


def multipliers(kind: str | None, seed: int, b: int, size: int) -> Floats:
    """Return e for draw b. It depends on nothing else, so draws can run anywhere."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(b,)))
    if kind == "nonparametric":
        return np.bincount(rng.integers(size, size=size), minlength=size).astype(float)
    return rng.standard_exponential(size)


@dataclass(frozen=True)
class Bootstrap:
    """All that a draw needs. Each starts from the estimate, never from another draw."""

    setup: Setup
    w: Floats
    cluster: Ints | None
    first_stage: ControlVariable | None
    point: PointEstimate

    def data(self, b: int) -> Data | None:
        """Reweight the sample, redo step 0 and rebuild X; None if step 0 fails."""
        options, first = self.setup.options, self.first_stage
        size = self.w.size if self.cluster is None else int(self.cluster.max()) + 1
        e = multipliers(options.bootstrap, options.seed, b, size)
        w = self.w * (e if self.cluster is None else e[self.cluster])
        if first is None:
            return self.setup.under(w, None)
        redone = steps.step0(first.model, w, first.parameters.pi, len(first.terms) > 1)
        return self.setup.under(w, redone.terms) if redone.succeeded else None

    def __call__(self, b: int) -> Fits:
        """Return draw b at every quantile that has an estimate."""
        setup, point = self.setup, self.point
        draw = Fits.unsolved(*point.estimate.beta.shape)
        data = self.data(b)
        if data is None:
            return draw
        if setup.censored and setup.options.reselect:
            _, index = steps.censoring_model(data, point.delta)
        for k in setup.groups(np.flatnonzero(point.estimate.solved)):
            u, beta = setup.u[k], point.estimate.at(k)
            if not setup.censored:
                fits = data.regression.solve(u, None, beta.beta)
            elif setup.options.reselect:
                fits = three_steps(data, u, index, point.beta0[k]).estimate
            else:
                fits = one_step(data, u, beta, point.diagnostics["varsigma1"][k])
            draw.beta[k], draw.null[k] = fits
        return draw
