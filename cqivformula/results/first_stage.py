"""The first stage as users see it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cqivformula.effects.fitted_model import FittedModel, no_control_term, with_data
from cqivformula.estimates.linear_first_stage import FirstStageEstimates
from cqivformula.report import numbers
from cqivformula.report.foot import STATS
from cqivformula.report.summary import Summary, matrix_table

_SHOWN = 5  # grid points in a summary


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
            grid = tuple(self._fitted.estimation.first_stages[self._position].grid)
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
        r = self._stage
        coef = self.coef()
        f = f"{numbers.number(self.f_statistic, 1)} ({r.errors}, from OLS)"
        f_label = "Conditional F" if r.is_conditional else "Partial F"
        facts = {
            "Method": r.description,
            "Observations": f"{r.nobs:,}",
            "Instruments": ", ".join(term.name for term in r.excluded),
            f_label: f,
            **self._effective_f(),
            "Instruments' share": numbers.number(self.instrument_share, 2),
        }
        if r.fixed_effects:
            facts["Fixed effects"] = ", ".join(r.fixed_effects)
        size = coef.shape[1]
        notes = []
        if size > _SHOWN:
            # The middle point of each of several equal stretches of the grid.
            middles = (np.arange(_SHOWN) + 0.5) * size / _SHOWN
            coef = coef.iloc[:, middles.astype(int)]
            notes.append(f"coef() gives all {size:,} {coef.columns.name}s.")
        title = str(coef.columns.name or "").capitalize()
        if r.method == "ols":
            coef.columns = ["Estimate"]
        else:
            coef.columns = [f"{point:.4g}" for point in coef.columns]
        table = matrix_table(coef, title, digits=4)
        return Summary(f"First stage for {r.endogenous.name}", facts, table, notes)

    def __repr__(self) -> str:
        r = self._stage
        return f"<First stage for {r.endogenous.name}: {r.description}>"

    def _effective_f(self) -> dict[str, str]:
        """Give the line for the effective F, unless it only repeats the F statistic."""
        if not self._stage.has_own_effective_f:
            return {}
        return {STATS["effective_f"]: numbers.number(self.effective_f, 1)}
