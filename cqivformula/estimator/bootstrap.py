"""A bootstrap draw: the estimator under new weights."""

from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.estimator.control import ControlVariable, stacked
from cqivformula.estimator.point import PointEstimate
from cqivformula.estimator.setup import Data, Setup
from cqivformula.estimator.steps import step0
from cqivformula.estimator.tobit import MeanEstimate
from cqivformula.solvers.fits import Draw, Fits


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
    first_stages: tuple[ControlVariable, ...]
    point: PointEstimate | MeanEstimate

    def data(self, b: int | None) -> Data | None:
        """Reweight the sample, redo step 0 and rebuild X; None if step 0 fails.

        With no draw b, this is the sample under its own weights.
        """
        options, w, first = self.setup.options, self.w, self.first_stages
        if b is not None:
            size = w.size if self.cluster is None else int(self.cluster.max()) + 1
            e = multipliers(options.bootstrap, options.seed, b, size)
            w = w * (e if self.cluster is None else e[self.cluster])
            first = tuple(
                step0(v.model, w, v.parameters, len(v.terms) > 1) for v in first
            )
        if not all(v.succeeded for v in first):
            return None
        return self.setup.under(w, stacked([v.terms for v in first]))

    def __call__(self, b: int) -> Draw:
        """Return draw b."""
        if (data := self.data(b)) is None:
            return Draw(Fits.unsolved(*self.point.estimate.fits.beta.shape))
        return self.point.redo(data)
