"""The first stage as users see it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cqivformula.estimator import ControlVariable
from cqivformula.report import numbers
from cqivformula.report.summary import Summary, matrix_table
from cqivformula.results.describe import Description

_SHOWN = 5


@dataclass(frozen=True, eq=False, repr=False)
class FirstStageResults:
    """The model of the endogenous regressor, and its control variable."""

    _about: Description
    _first: ControlVariable

    @property
    def control(self) -> pd.Series:
        """The control term, the normal score of V, on the index of the data.

        It is NaN in rows that the fit left out.
        """
        model = self._about.model
        values = np.full(len(model.data_index), np.nan)
        values[model.rows] = self._first.control
        return pd.Series(values, model.data_index.copy(), name=model.control_term)

    @property
    def terms(self) -> list[str]:
        """The regressors: an intercept, the instruments and the controls."""
        return list(self._about.model.first_stage_terms)

    @property
    def f_statistic(self) -> float:
        """The robust partial F of the instruments in a linear first stage.

        It is clustered if the fit is.
        """
        return self._about.f_statistic

    @property
    def instrument_share(self) -> float:
        """The share of the variation behind the estimate that the instruments give.

        The rest leans on the shape of the control term. It is 1 with ``residual(d)``
        in the formula, and with the OLS first stage.
        """
        return self._about.instrument_share

    def coef(self) -> pd.DataFrame:
        """Return terms by quantiles or thresholds, or one column for OLS."""
        first = self._first
        name = "quantile" if first.method == "quantile" else "threshold"
        columns = ["ols"] if first.method == "ols" else pd.Index(first.grid, name=name)
        terms = pd.Index(self.terms, name="term")
        return pd.DataFrame(first.pi.T, terms, columns, copy=True)

    def summary(self) -> Summary:
        """Describe the first stage, with coefficients at a few grid points."""
        model, coef = self._about.model, self.coef()
        kind = "robust" if self._about.clusters is None else "clustered"
        facts = {
            "Method": self._about.first_stage(),
            "Observations": f"{len(model.rows):,}",
            "Instruments": ", ".join(self.terms[j] for j in model.instruments),
            "Partial F": f"{numbers.number(self.f_statistic, 1)} ({kind}, from OLS)",
            "Share in use": numbers.number(self.instrument_share, 2),
        }
        size, notes = coef.shape[1], []
        if size > _SHOWN:
            coef = coef.iloc[:, ((np.arange(_SHOWN) + 0.5) * size / _SHOWN).astype(int)]
            notes.append(f"coef() gives all {size:,} {coef.columns.name}s.")
        title = str(coef.columns.name or "").capitalize()
        coef.columns = ["Estimate" if u == "ols" else f"{u:.4g}" for u in coef.columns]
        table = matrix_table(coef, title, 4)
        return Summary(f"First stage for {model.endogenous}", facts, table, notes)

    def __repr__(self) -> str:
        endogenous = self._about.model.endogenous
        return f"<First stage for {endogenous}: {self._about.first_stage()}>"
