"""The mean's counterpart of steps 1 to 3: Tobit, or least squares with no limit."""

from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimator import steps
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.interface import (
    SELECTION_OPTIONS,
    Estimator,
    FormulaRules,
)
from cqivformula.estimator.regression import RegressionEstimate
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.options import MEAN, Options
from cqivformula.solvers.coefficients import Parameters
from cqivformula.solvers.tobit import Maximum, fit_tobit


class Tobit(Estimator):
    """Maximum likelihood with the OLS control term (Smith and Blundell, 1986)."""

    kind = "tobit"
    fits_quantiles = False
    shows_diagnostics = False
    defaults = Options(quantiles=(MEAN,), first_stage="ols")
    lacks = (*SELECTION_OPTIONS, "reselect", "solver")

    def formula_rules(self, *, censored: bool) -> FormulaRules:
        """With no limit, take any columns. A control term for each gives 2SLS."""
        return FormulaRules("tobit", instruments_every_column=not censored)

    def control_variables(
        self, sample: Sample, *, residuals: bool
    ) -> tuple[ControlVariable, ...]:
        """Run step 0 by least squares."""
        return steps.control_variables(sample, self.options, residuals)

    def estimate(self, data: WeightedSample) -> "TobitEstimate":
        """Maximise the normal likelihood of the censored outcome."""
        parameters, loglik = _maximise(data, None)
        if not parameters.coefficients.solved.all():
            raise CQIVError(
                "The likelihood has no maximum: the terms fit the uncensored rows "
                "exactly, so sigma goes to zero. Use fewer terms, or more uncensored "
                "rows."
            )
        return TobitEstimate(
            setup=data.setup,
            parameters=parameters,
            diagnostics={"complete": parameters.coefficients.solved},
            statistics={"sigma": parameters.sigma, "loglik": loglik},
        )

    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Name it by whether it has a limit, and whether it has instruments."""
        if sample.limits and sample.d is not None:
            return "Tobit IV"
        if sample.limits:
            return "Tobit"
        if sample.d is None:
            return "OLS"
        if equals_2sls:
            return "2SLS"
        return "Control function"

    def is_least_squares(self, sample: Sample) -> bool:
        """With no limit, the likelihood is that of least squares."""
        return not sample.limits


@dataclass(frozen=True, kw_only=True)
class TobitEstimate(RegressionEstimate):
    """The maximum of the likelihood."""

    def refit(self, data: WeightedSample) -> Parameters:
        """Return the maximum under other weights."""
        return _maximise(data, self.parameters).parameters


def _maximise(data: WeightedSample, start: Parameters | None) -> Maximum:
    """Fit the Tobit. A row's side is -1 at a floor, 1 at a ceiling, and else 0."""
    setup = data.setup
    side: Floats = np.zeros(data.w.size)
    for limit, uncensored in zip(setup.limits, setup.uncensored, strict=True):
        side[~uncensored] = -limit.sign
    return fit_tobit(data.x, setup.y, side, data.w, start)
