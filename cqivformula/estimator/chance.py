"""Step 1's probit or logit, as an estimator of the chance of being uncensored.

With the control terms it is the IV probit of Rivers and Vuong (1988). It has a row of
coefficients for each limit, on S: that is X, and then each limit that varies.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cqivformula.arrays import Floats, normal_density
from cqivformula.estimator import steps
from cqivformula.estimator.interface import Estimator, LabelledValues
from cqivformula.estimator.regression import RegressionEstimate
from cqivformula.estimator.setup import Limit, Sample, Setup, WeightedSample
from cqivformula.solvers.binary import CDF
from cqivformula.solvers.coefficients import Coefficients, Parameters


class Chance(Estimator):
    """The model of censoring alone."""

    fits_quantiles = False

    def estimate(self, data: WeightedSample) -> "ChanceEstimate":
        """Maximise the likelihood of being clear of each limit."""
        parameters = _fit(data, None)
        diagnostics = {"complete": parameters.coefficients.solved[:1]}
        return ChanceEstimate(
            setup=data.setup, parameters=parameters, diagnostics=diagnostics
        )

    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Name it by its link, and by whether it has instruments."""
        link = self.options.selection_link.capitalize()
        return link if sample.d is None else f"{link} IV"


@dataclass(frozen=True, kw_only=True)
class ChanceEstimate(RegressionEstimate):
    """Delta, for each limit."""

    def refit(self, data: WeightedSample) -> Parameters:
        """Return delta under other weights."""
        return _fit(data, self.parameters.coefficients.beta)

    def tables(self) -> tuple[LabelledValues, ...]:
        """Return a table with no terms, since only its effects are reported."""
        values = self._reported(self.parameters)
        return (
            LabelledValues(
                "coefficient", self.setup.options.quantiles, (), values, values[0]
            ),
        )

    def _reported(self, parameters: Parameters) -> Floats:
        return np.empty((1, 0))

    def chance_at(self, x: Floats, limits: tuple[Limit, ...]) -> Floats:
        """Return the chance of clearing every limit, in rows with some X and C."""
        setup = self.setup
        s = np.column_stack([x, *limits_in_s(setup, limits).values()])
        scaled = (setup.s_scaling or setup.x_scaling).apply(s)
        return clear_of_all(self.parameters.coefficients.fitted(scaled), setup)[None]


def _fit(data: WeightedSample, start: Floats | None) -> Parameters:
    delta, _ = steps.censoring_model(data, start)
    delta[:] = np.nan if np.isnan(delta).any() else delta
    return Parameters(Coefficients(delta, np.zeros(delta.shape)), is_chance=True)


def limits_in_s(setup: Setup, limits: tuple[Limit, ...]) -> dict[float, Floats]:
    """Return, by their signs, the columns of S that some values of the limits give."""
    given = {sign: c for c, sign in limits}
    varying = [
        sign for c, sign in setup.sample.limits if setup.predictive and np.ptp(c)
    ]
    return {sign: setup.sign * given[sign] for sign in varying}


def clear_of_all(indices: Floats, setup: Setup) -> Floats:
    """Return the chance of clearing every limit. No row can be on two."""
    on_each = CDF[setup.options.selection_link](-indices)
    return np.maximum(1 - on_each.sum(axis=0), 0)


def density(indices: Floats, setup: Setup) -> Floats:
    """Return the derivative of each limit's chance in its index."""
    if setup.options.selection_link == "logit":
        return expit(indices) * expit(-indices)
    return normal_density(indices)
