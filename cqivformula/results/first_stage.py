"""The first stage as users see it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cqivformula.effects.fitted_model import FittedModel, no_control_term, with_data
from cqivformula.estimates.linear_first_stage import FirstStageEstimates
from cqivformula.report import wording
from cqivformula.report.summary import Summary, first_stage_summary


@dataclass(frozen=True, eq=False, repr=False)
class FirstStageResults(FirstStageEstimates):
    """The model of the endogenous regressor, and its control variable.

    Its tables, `se` and `tidy` give the linear first stage, with the sampling design's
    standard errors. So does `compare`.
    """

    _position: int  # its place among the endogenous regressors
    _fitted: FittedModel | None

    @property
    def control(self) -> pd.Series:
        """The control term, the normal score of V, on the index of the data.

        It is NaN in rows that the fit left out, and on a pile of the regressor.
        """
        fitted = with_data(self._fitted, "The control term")
        if not fitted.estimation.first_stages:
            raise no_control_term("first_stage.control", fitted)
        model = fitted.model
        first = fitted.estimation.first_stages[self._position]
        values = np.full(len(model.data_index), np.nan)
        values[model.rows] = first.control
        return pd.Series(
            values,
            model.data_index.copy(),
            name=model.spec.terms_of("control")[self._position][0].name,
        )

    @property
    def terms(self) -> list[str]:
        """The regressors: an intercept, the instruments and the controls."""
        return [term.name for term in self._stage.terms]

    @property
    def f_statistic(self) -> float:
        """The robust partial F of the instruments in a linear first stage.

        It follows the fit's clusters or survey design. With several endogenous
        regressors it is the conditional F of Sanderson and Windmeijer (2016). It is NaN
        where the variance of the instruments' coefficients is singular.
        """
        return self._stage.f_statistic

    @property
    def effective_f(self) -> float:
        """The effective F of Montiel Olea and Pflueger (2013), which warnings use.

        With one instrument it equals `f_statistic`. With many, that can be large by
        chance, and this cannot. It is NaN in a file from release 0.2.
        """
        return self._stage.effective_f

    @property
    def instrument_share(self) -> float:
        """The share of the variation behind the estimate that the instruments give.

        The rest leans on the shape of the control term. It is 1 with the full control
        terms, which are the default.
        """
        return self._stage.instrument_share

    def coef(self) -> pd.DataFrame:
        """Return terms by quantiles or thresholds, or one column for OLS."""
        r = self._stage
        grid = self._stage.grid
        if self._fitted and grid:  # thresholds with all their digits
            fitted = self._fitted.estimation.first_stages[self._position]
            grid = tuple(fitted.model.grid)
        if r.method == "ols":
            columns = pd.Index(["ols"])
        elif r.method == "quantile":
            columns = pd.Index(grid, name="quantile")
        else:
            columns = pd.Index(grid, name="threshold")
        terms = pd.Index(self.terms, name="term")
        return pd.DataFrame(r.coef.T, terms, columns, copy=True)

    def summary(self) -> Summary:
        """Describe the first stage, with coefficients at a few grid points."""
        return first_stage_summary(self._record.facts, self.coef())

    def __repr__(self) -> str:
        method = wording.first_stage_method(self._stage)
        return f"<{wording.title(self._record.facts)}: {method}>"
