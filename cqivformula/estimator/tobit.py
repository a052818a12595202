"""The mean's counterpart of steps 1 to 3: Tobit, or least squares with no limit."""

from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.coefficients import Parameters
from cqivformula.solvers.tobit import Maximum, fit_tobit


@dataclass(frozen=True)
class MeanEstimate:
    """The maximum of the likelihood, from which each draw starts."""

    maximum: Maximum

    @property
    def estimate(self) -> Parameters:
        """The scaled coefficients, and sigma."""
        return self.maximum.draw

    def redo(self, data: WeightedSample) -> Parameters:
        """Return the estimate under another set of weights."""
        return _maximise(data, self.estimate).draw


def mean_estimate(data: WeightedSample) -> MeanEstimate:
    """Maximise the normal likelihood of the censored outcome."""
    maximum = _maximise(data, None)
    if not maximum.draw.coefficients.solved.all():
        raise CQIVError(
            "The likelihood has no maximum: the terms fit the uncensored rows exactly, "
            "so sigma goes to zero. Use fewer terms, or more uncensored rows."
        )
    return MeanEstimate(maximum)


def _maximise(data: WeightedSample, start: Parameters | None) -> Maximum:
    setup = data.setup
    side: Floats = np.zeros(data.w.size)
    for limit, uncensored in zip(setup.limits, setup.uncensored, strict=True):
        side[~uncensored] = -limit.sign
    return fit_tobit(data.x, setup.y, side, data.w, start)
