"""What `cqiv()` returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.estimator import Fit
from cqivformula.formula import Model, SecondStage
from cqivformula.options import Options
from cqivformula.report import numbers
from cqivformula.report.sheet import Sheet
from cqivformula.results import arguments
from cqivformula.results.describe import Description
from cqivformula.results.effects import MarginalEffects, marginal_effects
from cqivformula.results.first_stage import FirstStageResults
from cqivformula.results.prediction import predict
from cqivformula.results.process import Process
from cqivformula.results.reported import Reported
from cqivformula.results.rounding import resolution, settled
from cqivformula.results.validity import share_of_instruments

if TYPE_CHECKING:
    import cvxpy


@dataclass(frozen=True, eq=False, repr=False)
class CQIVResults(Reported):
    """A fitted model, as `cqiv` returns it. It is immutable and can be pickled."""

    _model: Model
    _stage: SecondStage
    _fit: Fit
    _options: Options
    _notes: tuple[str, ...]

    @property
    def first_stage(self) -> FirstStageResults | None:
        """The first stage, or None if no regressor is endogenous."""
        first = self._fit.first_stage
        return None if first is None else FirstStageResults(self._about, first)

    def glance(self) -> pd.DataFrame:
        """Return one row with the estimator, the sample and the options.

        An option that played no part in the fit is None.
        """
        return pd.DataFrame([self._about.glance()])

    def diagnostics(self) -> pd.DataFrame:
        """Return the paper's robustness diagnostics, one row for each quantile."""
        index = pd.Index(self._options.quantiles, name="quantile")
        return pd.DataFrame(self._fit.diagnostics, index, copy=True)

    def problem(self, quantile: float) -> "cvxpy.Problem":
        """Return the final linear program at a quantile, in primal form.

        Its variable ``beta`` holds the coefficients once it is solved.
        """
        quantiles = self._options.quantiles
        u = arguments.known_quantile(quantile, quantiles)
        return self._fit.problem(quantiles.index(u))

    def predict(
        self,
        data: Any = None,
        *,
        latent: bool = False,
        control: float | None = None,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """Predict the quantiles of the outcome.

        Parameters
        ----------
        data : data frame, optional
            New rows; by default the data that was fitted.
        latent : bool
            Whether to give X'beta itself, rather than censor it.
        control : float, optional
            A rank between 0 and 1 at which to hold the control variable V. Give
            0.5 for a structural curve. By default V is estimated for each row,
            which needs the instruments, and lets V move with the endogenous
            regressor.
        rearrange : bool
            Whether to sort each row, so that quantiles do not cross.

        Returns
        -------
        pandas.DataFrame
            Rows by quantiles, on the data's index; NaN where a row is incomplete
            or the fit does not identify it.
        """
        return predict(self._about, self._stage, data, latent, control, rearrange)

    def marginal_effects(
        self, variable: str | None = None, *, latent: bool = False
    ) -> MarginalEffects:
        """Average a variable's effect on each quantile, with the control held fixed.

        Parameters
        ----------
        variable : str, optional
            A continuous regressor; by default the endogenous one, as it is written.
        latent : bool
            Whether to give the effect on the latent outcome. By default a row that
            is predicted to be censored has an effect of zero.

        Returns
        -------
        MarginalEffects
            With the tables, tests and displays of a fit.
        """
        return marginal_effects(self._about, self._stage, variable, latent, self._notes)

    def __post_init__(self) -> None:
        share = share_of_instruments(self._model, self._fit)
        about = Description(self._model, self._fit, self._options, share)
        object.__setattr__(self, "_about", about)

    @cached_property
    def _process(self) -> Process:
        within = resolution(self._model.sample, self._stage.x.matrix)
        beta, draws = settled(self._fit.beta, self._fit.draws, within)
        return Process(self._stage.terms, beta, draws, self._options)

    @property
    def _control_terms(self) -> list[str]:
        return [self._stage.terms[j] for j in self._stage.x.varying]

    def _heading(self) -> tuple[str, dict[str, str]]:
        short, long = self._about.estimator
        facts = self._about.facts()
        if self._control_terms and self._fit.draws is not None:
            try:
                p = numbers.p_value(self.test(hypothesis="exogeneity").p_value)
            except CQIVError:  # no quantile has both an estimate and draws
                p = numbers.MISSING
            facts["Exogeneity"] = f"p-value {p}, jointly over all fitted quantiles"
        return f"{long} ({short})", facts

    def _sheet(self) -> Sheet:
        sheet, controls = self._about.sheet(self._process), self._control_terms
        return replace(sheet, dummies=self._stage.dummies, controls=frozenset(controls))

    def _diagnostics(self) -> list[pd.DataFrame | None]:
        return [self.diagnostics()]
