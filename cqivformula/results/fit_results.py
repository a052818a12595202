"""What each estimator returns, and `load()` brings back."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from cqivformula.effects import margins
from cqivformula.effects.fitted_model import FittedModel, with_data
from cqivformula.effects.imputation import impute
from cqivformula.effects.prediction import predict
from cqivformula.errors import CQIVError, Lacking
from cqivformula.estimates import storage
from cqivformula.estimates.comparison import Comparison
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.linear_first_stage import first_stage_record
from cqivformula.estimates.pooling import pooled
from cqivformula.estimates.weak_iv import WeakIVResults
from cqivformula.report.sheet import known_quantile
from cqivformula.results.calibration import calibration
from cqivformula.results.first_stage import FirstStageResults
from cqivformula.results.fixed_effects import fixed_effects
from cqivformula.results.sensitivity import sensitivity

if TYPE_CHECKING:
    import cvxpy
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(Estimates):
    """Average effects, with a term for each variable, level or group."""


@dataclass(frozen=True, eq=False, repr=False)
class FitResults(Estimates):
    """What every estimator returns. It is immutable.

    After `load` it has no data, and what needs the data raises an error.
    """

    _fitted: FittedModel | None = None

    def glance(self) -> pd.DataFrame:
        """Return one row with the estimator, the sample and the options.

        An option that played no part in the fit is None.
        """
        return pd.DataFrame([self._record.glance])

    @property
    def first_stage(self) -> FirstStageResults | None:
        """The first stage, or None if no regressor is endogenous."""
        stages = self.first_stages
        if len(stages) > 1:
            raise Lacking(
                f"This model has {len(stages)} first stages. Choose one from "
                f"first_stages, as in first_stages[{next(iter(stages))!r}]."
            )
        return next(iter(stages.values()), None)

    @property
    def first_stages(self) -> dict[str, FirstStageResults]:
        """The first stage of each endogenous regressor, by its name."""
        return {
            stage.endogenous.name: FirstStageResults(
                first_stage_record(self._record, stage), k, self._fitted
            )
            for k, stage in enumerate(self._record.first_stages)
        }


@dataclass(frozen=True, eq=False, repr=False)
class QTEResults(FitResults):
    """The compliers' quantiles, as `qte` returns them.

    For a treatment ``d``, the terms are the effect ``d``, and the quantiles ``d=0`` and
    ``d=1`` whose difference it is. ``glance()`` also gives ``complier_share`` and
    ``trimmed_share``. There are no coefficients, and so no predictions.
    """

    def average_effects(self) -> Estimates:
        """Return the compliers' average effects, under the one label ``"mean"``.

        The term ``mean`` is the effect on the observed outcome. If there is a limit,
        ``uncensored`` is the effect on the chance of being off it. A saved fit keeps
        both.
        """
        return Estimates(self._record.supplements[0])

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(CQIVResults, name):
            raise AttributeError(f"'QTEResults' object has no attribute {name!r}")
        raise Lacking(
            f"qte() has no coefficients on the controls, and so no {name}. Its own "
            "terms are the effects, and average_effects() gives those on the mean. For "
            "a group, fit again with subset=."
        )


@dataclass(frozen=True, eq=False, repr=False)
class CQIVResults(FitResults):
    """A fitted regression, as `cqiv` and `ivqr` return it."""

    @property
    def weak_iv(self) -> WeakIVResults | None:
        """The robust sets and the test of overidentification, if the fit has them."""
        if self._record.weak_iv is None:
            return None
        return WeakIVResults(self._record)

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each row is in each quantile's last regression, on the data's index.

        It is False in rows that the fit left out, and at a quantile with no estimate.
        """
        fitted = with_data(self._fitted, "selected")
        model = fitted.model
        table = np.zeros((len(model.data_index), len(self._record.quantiles)), bool)
        table[model.rows] = fitted.estimation.quantile_regression.selected().T
        quantiles = pd.Index(self._record.quantiles, name="quantile")
        return pd.DataFrame(table, model.data_index.copy(), quantiles)

    def diagnostics(self) -> pd.DataFrame:
        """Return the paper's robustness diagnostics, one row for each quantile.

        Columns that start with ``n_`` count rows, and those with ``pct_`` are
        percentages of the weight. A step that was not run gives NaN. After extra steps,
        J1 and its cut-off are the last step's. With ``compat="stata"``, ``varsigma1``
        includes C, and the objectives are unweighted.

        Returns
        -------
        pandas.DataFrame
            complete, reason
                Whether the quantile has an estimate, and if not, why.
            unique
                False if a linear program in either stage had several equally good
                answers, even after the rule for ties.
            k0, varsigma1
                How far step 1's cut-off lies above the probability 1 - u, and step 2's
                beyond the limit. A second limit has ``k0_high`` and ``varsigma1_high``.
            n_j0, pct_j0, n_j1, pct_j1
                The sizes of J0 and J1, the first and the last sets of selected rows.
            pct_above_censor
                The share that step 2 puts clear of the limits.
            pct_j0_in_j1, n_j1_not_j0
                The share of J0 that is in J1, and the number of rows that J1 adds.
            extra_steps
                The number of steps taken after the third.
            objective_step2, objective_step3
                Powell's objective after each step. If the second is much the higher,
                the model may have the wrong shape.
            curvature
                The t statistic behind the warning that the outcome is not linear.
            failed_draws
                The number of bootstrap draws with no estimate.
            updates, last_move, effective_f
                For `ivqr`, in the place of the cut-offs and objectives: the rounds of
                selection after the first, how far the tenth moved the estimate, and
                the instruments' effective F on the selected rows.
        """
        index = pd.Index(self._record.quantiles, name="quantile")
        return pd.DataFrame(self._record.diagnostics, index)

    def fixed_effects(self) -> pd.DataFrame:
        """Return the fixed effects, as ``(variable, level)`` by quantiles.

        Those of the variable with the most levels include the intercept. The others
        are measured against their first level. A level that is not identified is NaN.
        """
        return fixed_effects(with_data(self._fitted, "fixed_effects()"))

    def plot_fit(self, variable: str | None = None, *, ax: Any = None) -> "Figure":
        """Plot the share of the selected rows that lies below the fit, in ten bins.

        A good fit is flat at its quantile, within the band that chance allows. After
        `tobit` it is the share that is uncensored, beside the fit's own chance of that.

        Parameters
        ----------
        variable : str, optional
            A regressor to bin the rows by; the fitted value by default.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each quantile.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cqivformula.report import plot

        fitted = with_data(self._fitted, "plot_fit()")
        panels = calibration(fitted, variable)
        is_mean = not fitted.estimator.fits_quantiles
        return plot.bins(panels, variable, fitted.options.level, ax, is_mean=is_mean)

    def problem(self, quantile: float) -> "cvxpy.Problem":
        """Return the final linear program at a quantile, in primal form.

        Its variable ``beta`` holds the coefficients once it is solved. With fixed
        effects, the variable ``effects`` holds the intercept and their dummies'. For
        `ivqr` the outcome is Y less the treatment's effect, and the treatment's place
        holds its fit on the instruments, whose coefficient is then about 0.
        """
        fit = with_data(self._fitted, "problem()").estimation
        quantiles = self._record.quantiles
        u = known_quantile(quantile, quantiles)
        return fit.quantile_regression.problem(fit.data(), quantiles.index(u))

    def predict(
        self,
        data: Any = None,
        *,
        latent: bool = False,
        on: str = "outcome",
        control: float | Mapping[str, float] | None = None,
        rearrange: bool = False,
    ) -> pd.DataFrame:
        """Predict the quantiles of the outcome.

        Parameters
        ----------
        data : data frame, optional
            New rows; by default the data that was fitted.
        latent : bool
            Whether to give X'beta itself, rather than censor it.
        on : {"outcome", "probability", "uncensored"}
            "probability" gives the chance of lying between the limits: after `cqiv`, by
            step 1's probit. After `tobit`, "uncensored" gives the mean of such rows.
        control : float or dict, optional
            A rank between 0 and 1 at which to hold the control variable V, or one
            for each endogenous regressor. Give 0.5 for a structural curve. By default
            V is estimated for each row, which needs the instruments, and lets V move
            with the endogenous regressor.
        rearrange : bool
            Whether to sort each row, so that quantiles do not cross.

        Returns
        -------
        pandas.DataFrame
            Rows by quantiles, on the data's index; NaN where a row is incomplete
            or the fit does not identify it.
        """
        return predict(
            with_data(self._fitted, "predict()"), data, latent, on, control, rearrange
        )

    def marginal_effects(
        self,
        variable: str | Sequence[str] | None = None,
        *,
        latent: bool = False,
        on: str = "outcome",
        change: tuple[Any, Any] | None = None,
        shift: float | None = None,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        elasticity: bool = False,
    ) -> MarginalEffects:
        """Average a variable's effect on each quantile, with the control held fixed.

        The effect is a derivative or, for a category, the difference that each level
        makes against the base. For a variable with just two values it is the difference
        between them, for each unit of the gap.

        Parameters
        ----------
        variable : str or sequence of str, optional
            A regressor, or several; by default the endogenous ones, as written.
        latent : bool
            Whether to give the effect on the latent outcome. By default predictions
            are censored first, so a row that stays at a limit has an effect of zero.
        on : {"outcome", "probability", "uncensored"}
            Either of the two margins, as in `predict`.
        change : tuple of two values, optional
            Gives the effect of moving every row from the first value to the second.
        shift : float, optional
            Gives the effect of adding this amount to every row's own value.
        by : str, sequence of str or array, optional
            Columns of the data whose groups are averaged apart.
        at : dict, optional
            Values to give some variables in every row first, as in
            ``{"age": [30, 50]}``. Several variables give every combination.
            ``"mean"`` and ``"median"`` stand for the sample's.
        elasticity : bool
            Whether to give the percentage change in the average outcome when the
            variable rises by 1% in every row. For ``log(spend)``, the default variable
            is then ``spend``.

        Returns
        -------
        MarginalEffects
            With the tables, tests and displays of a fit.
        """
        fitted = with_data(self._fitted, "marginal_effects()")
        record = margins.marginal_effects(
            fitted,
            self._record,
            variable,
            latent=latent,
            on=on,
            change=change,
            shift=shift,
            by=by,
            at=at,
            elasticity=elasticity,
        )
        return MarginalEffects(record)

    def average_predictions(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        latent: bool = False,
        on: str = "outcome",
        control: float | Mapping[str, float] | None = None,
        by: Any = None,
    ) -> Estimates:
        """Average each predicted quantile over the sample, with some variables set.

        Parameters
        ----------
        at : dict, optional
            The values of each variable, as in ``{"d": [2, 3, 4]}``. Several variables
            give every combination. Each row keeps its other variables. ``"mean"``
            and ``"median"`` stand for the sample's.
        latent : bool
            Whether to average X'beta itself, rather than censor it first.
        on : {"outcome", "probability", "uncensored"}
            Either of the two margins, as in `predict`.
        control : float or dict, optional
            A rank at which to hold the control variable V, as in `predict`. By default
            each row keeps its own.
        by : str, sequence of str or array, optional
            Columns of the data whose groups are averaged apart.

        Returns
        -------
        Estimates
            With a term such as ``d=2`` for each point.
        """
        fitted = with_data(self._fitted, "average_predictions()")
        return Estimates(
            margins.average_predictions(
                fitted, self._record, at, latent, on, control, by
            )
        )

    def structural_quantiles(
        self,
        at: Mapping[str, Any] | None = None,
        *,
        by: Any = None,
        latent: bool = False,
    ) -> Estimates:
        """Give the quantiles of the observed outcome if everyone had the same values.

        This is the quantile structural function of Imbens and Newey (2009). The first
        call refits the model on a fine grid of quantiles, and pools those. The results
        are at the fit's own quantiles, however few.

        Parameters
        ----------
        at : dict, optional
            The values of each variable, as in `average_predictions`. With none, these
            are the quantiles that the model implies for the sample.
        by : str, sequence of str or array, optional
            Columns whose groups are pooled apart, as they were before any was set.
        latent : bool
            True is refused, since quantiles beyond a limit are not identified.

        Returns
        -------
        Estimates
            With a term such as ``d=2``, or ``d=2[female=1]``, for each point.
        """
        fitted = with_data(self._fitted, "structural_quantiles()")
        return Estimates(
            margins.structural_quantiles(fitted, self._record, at, by, latent)
        )

    def impute(self, m: int = 5, *, seed: int = 777) -> pd.DataFrame:
        """After `tobit`, draw values beyond the limit for the censored rows.

        Each copy uses another bootstrap draw's parameters, so `pool` counts their
        noise. The variables of any later regression must all be in this model.

        Parameters
        ----------
        m : int
            The number of copies.
        seed : int
            The seed of their random numbers.

        Returns
        -------
        pandas.DataFrame
            Rows by copies, on the data's index. An uncensored row keeps its outcome,
            and one outside the sample is NaN.
        """
        return impute(with_data(self._fitted, "impute()"), m, seed)

    def sensitivity(self, reps: int | None = None) -> Comparison:
        """Refit with one choice changed at a time, for a table of robustness checks.

        The first refit is the paper's estimator. The others vary the control terms, the
        first stage and its grid, the limit, and the trimming, link and steps of the
        selection. Those that do not apply are left out.

        Parameters
        ----------
        reps : int, optional
            The number of draws, or 0 for the estimates alone. By default it is the
            fit's own. The seed is always the fit's, so the draws are paired.

        Returns
        -------
        Comparison
            The fit, as "Baseline", and each refit under the name of its change. It
            shows the endogenous regressors by default. A refit that fails is in
            ``notes``.
        """
        return sensitivity(with_data(self._fitted, "sensitivity()"), self._record, reps)


def _of_quantiles(what: str, reason: str) -> Any:
    """Return a method that refuses what only quantile fits have."""

    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        """Raise an error: this is for fits of quantiles."""
        raise Lacking(
            f"{what} is for fits of cqiv() and ivqr(), since tobit() {reason}."
        )

    return refuse


@dataclass(frozen=True, eq=False, repr=False)
class TobitResults(CQIVResults):
    """A fit of the mean, as `tobit` returns it. Its one "quantile" is ``"mean"``.

    Predictions and effects are those of the mean. ``glance()`` also gives ``sigma``
    and ``loglik``. What belongs to quantile regression alone raises an error.
    """

    selected = property(_of_quantiles("selected", "selects no rows"))
    diagnostics = _of_quantiles("diagnostics()", "selects no rows")
    problem = _of_quantiles("problem()", "solves no linear program")
    structural_quantiles = _of_quantiles("structural_quantiles()", "fits only the mean")
    sensitivity = _of_quantiles(
        "sensitivity()", "has no first-stage grid or selection to vary"
    )


def pool(estimates: Iterable[Estimates]) -> Estimates:
    """Pool the estimates from several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    estimates : sequence of Estimates
        Two or more fits, effects, curves or derived values, made by the same call.

    Returns
    -------
    Estimates
        Their mean, with t intervals on the degrees of freedom of Barnard and Rubin.
    """
    sets = list(estimates) if isinstance(estimates, Iterable) else []
    if len(sets) < 2 or not all(isinstance(one, Estimates) for one in sets):
        raise CQIVError(
            "pool() takes a list of two or more estimates, one for each imputed data "
            "set, as in pool([cqiv(formula, data) for data in frames])."
        )
    return Estimates(pooled([one._record for one in sets]))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that ``save`` wrote, in this version or any earlier one.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is run.

    Returns
    -------
    CQIVResults, Estimates or Comparison
        What was saved, with the same tables, tests and plots, but without the data.

    Raises
    ------
    CQIVError
        If the file is missing, damaged, too large, or from another program or a newer
        version.
    """
    contents = storage.read(path)
    if contents.names is not None:
        records = dict(zip(contents.names, contents.records, strict=True))
        return Comparison(records, contents.notes, contents.focus)
    kinds = {
        "fit": CQIVResults,
        "tobit": TobitResults,
        "qte": QTEResults,
        "effects": MarginalEffects,
    }
    record = contents.records[0]
    results_class = kinds.get(record.kind, Estimates)
    return results_class(record)
