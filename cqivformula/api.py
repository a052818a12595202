"""The ways in: each takes a formula and data to results."""

# Signatures then show in help() as they are written here.
from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from cqivformula.data.replicates import ReplicateWeights
from cqivformula.data.sampling import SamplingArguments
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import within_memory
from cqivformula.estimates.record import Record
from cqivformula.estimator.cqiv import CQIV
from cqivformula.estimator.interface import Estimator
from cqivformula.estimator.ivqr import IVQR
from cqivformula.estimator.parallel import compile_notice
from cqivformula.estimator.qte import QTE
from cqivformula.estimator.tobit import Tobit
from cqivformula.formula import build_model, caller_context
from cqivformula.notes import Notes
from cqivformula.options import (
    FULL,
    QUANTILE,
    REPLICATES,
    REPS,
    ZERO,
    Options,
    check_options,
)
from cqivformula.results import CQIVResults, QTEResults, TobitResults
from cqivformula.results.fitting import fit_model
from cqivformula.solvers.threads import one_blas_thread


def _read(
    arguments: Mapping[str, Any], defaults: Options
) -> tuple[Options, SamplingArguments]:
    """Check the options, and set apart the arguments that need the data."""
    others = dict(arguments)
    replicates = None
    if isinstance(arguments["bootstrap"], ReplicateWeights):
        replicates = others.pop("bootstrap")
        defaults = replace(defaults, bootstrap=REPLICATES)
    names = "weights", "cluster", "strata", "subset"
    given = {name: arguments[name] for name in names}
    sampling = SamplingArguments(**given, replicates=replicates)
    return check_options(others, defaults), sampling


def _fit(
    kind: type[Estimator], arguments: Mapping[str, Any]
) -> tuple[Record, FittedModel]:
    """Run the whole flow, given the arguments of the function that the user called."""
    options, sampling = _read(arguments, kind.defaults)
    estimator = kind(options)
    notes = Notes()
    context = caller_context(2)
    with one_blas_thread(), compile_notice(estimator.options), within_memory():
        model = build_model(
            arguments["formula"],
            arguments["data"],
            estimator,
            censor=arguments["censor"],
            sampling=sampling,
            context=context,
            notes=notes,
        )
        estimator = estimator.settled(
            model.sample, notes, censored=arguments["censor"] is not None
        )
        return fit_model(model, estimator, notes)


def cqiv(
    formula: str,
    data: Any,
    *,
    quantiles: float | Sequence[float] | ArrayLike = 0.5,
    censor: float | str | ArrayLike | tuple[Any, Any] | None = ZERO,
    censor_side: Literal["left", "right"] = "left",
    weights: str | ArrayLike | None = None,
    control_terms: Literal["full", "plain"] = FULL,
    first_stage: Literal["quantile", "distribution", "ols"] = QUANTILE,
    first_stage_controls: str | None = None,
    first_stage_link: Literal["probit", "logit"] = "probit",
    first_stage_rank: Literal["interpolate", "grid"] = "interpolate",
    n_grid: int = 50,
    selection_link: Literal["probit", "logit"] = "probit",
    selection_terms: str | None = None,
    drop1: float = 0.10,
    drop2: float = 0.03,
    extra_steps: int | Literal["auto"] = "auto",
    bootstrap: Literal["weighted", "nonparametric"]
    | ReplicateWeights
    | None = "weighted",
    reps: int = REPS,
    reselect: bool = True,
    cluster: str | Sequence[str] | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    subset: str | ArrayLike | None = None,
    weak_iv: bool | Literal["auto"] = "auto",
    seed: int = 777,
    level: float = 0.95,
    ci_method: Literal["auto", "normal", "t", "symmetric", "percentile"] = "auto",
    solver: str = "auto",
    n_jobs: int = -1,
    progress: bool | Literal["auto"] = "auto",
    compat: Literal["stata"] | None = None,
) -> CQIVResults:
    """Fit a censored quantile instrumental-variable regression.

    Parameters
    ----------
    formula : str
        ``"y ~ controls | endogenous ~ instruments"``, or ``"y ~ regressors"`` if
        nothing is endogenous. Join several endogenous regressors with ``+``. Fixed
        effects follow the controls, as in ``"y ~ w | firm + year | d ~ z"``. It can use
        the caller's variables and functions.
    data : DataFrame
        A pandas or polars frame, a pyarrow table, or a dict of arrays.
    quantiles : float or sequence of float
        The quantiles of the outcome to fit, each strictly between 0 and 1.
    censor : float, str, array, None, or a pair of these
        The censoring point: a number, a column's name, or one value for each row.
        None fits an uncensored model, and ``(low, high)`` one with two limits. If it
        is left out, some row must be at 0.
    censor_side : {"left", "right"}
        Whether outcomes pile up at a floor or at a ceiling.
    weights : str or array, optional
        Sampling weights.
    control_terms : {"full", "plain"}
        ``"full"`` leaves the instruments alone to identify the effect. It adds
        ``residual(d)``, gives each interaction of the endogenous regressor its own
        instruments and control terms, and allows for a regressor that is itself
        censored. ``"plain"`` is the paper's one control term.
    first_stage : {"quantile", "distribution", "ols"}
        The regression that estimates the control variable. If it is left out, and an
        endogenous regressor is censored, it is ``"distribution"``.
    first_stage_controls : str, optional
        The first stage's controls as formula terms, or ``"1"`` for none. By default
        they are the second stage's, less every function of the endogenous regressor.
    first_stage_link : {"probit", "logit"}
        The link of the distribution first stage.
    first_stage_rank : {"interpolate", "grid"}
        How the control variable is read from the first stage's fits. ``"grid"`` is
        the paper's step function, whose bias does not shrink as rows are added.
    n_grid : int
        The number of first-stage quantiles or thresholds. On large samples,
        ``"interpolate"`` adds a few more in the tails.
    selection_link : {"probit", "logit"}
        The link of the model of censoring, in step 1.
    selection_terms : str, optional
        Formula terms to add to the model of censoring.
    drop1, drop2 : float
        The shares of candidate rows that steps 1 and 2 trim.
    extra_steps : int or "auto"
        How many more times, at most, to select rows again and refit; the paper has 0.
        ``"auto"`` does so where the first selection was small, while the fit improves.
    bootstrap : {"weighted", "nonparametric"}, ReplicateWeights or None
        Whether draws reweight the rows, resample them, or take a survey's own replicate
        weights. None skips inference.
    reps : int
        The number of bootstrap draws. If it is left out, it rises to the ten for each
        instrument that a robust set needs.
    reselect : bool
        Whether each draw redoes steps 1 to 3. False gives the paper's one-step draws.
    cluster : str, array or list of two str, optional
        Groups of rows that the bootstrap draws together. Two columns, such as
        ``["firm", "year"]``, cluster in both dimensions.
    strata : str or array, optional
        A survey's strata. `cluster` then gives its primary sampling units, which are
        resampled within their strata.
    subset : str or array, optional
        The rows to fit: a column or an array of truth values, or a condition such as
        ``"age >= 65"``. Draws are still made for the whole frame, so a survey keeps its
        design, and the difference between two subsets can be tested. True keeps all
        rows, for a fit that is to be compared with a subset's.
    weak_iv : bool or "auto"
        Whether to find the set of coefficients that holds however weak the instruments
        are, and to test overidentification. ``"auto"`` does so where it matters. The
        results are in the fit's ``weak_iv``, and change no estimate.
    seed : int
        The seed of the draws. They depend on nothing else that is random.
    level : float
        The confidence level of intervals.
    ci_method : {"auto", "normal", "t", "symmetric", "percentile"}
        How intervals and p-values are made from the draws. ``"auto"`` uses t, with each
        value's own degrees of freedom. It uses the robust set where the instruments are
        weak or several, and percentiles where the draws have heavy tails.
    solver : str
        ``"auto"`` restarts each linear program from a neighbour's answer. The name
        of a cvxpy solver sends every one through cvxpy, to the same answers.
    n_jobs : int
        The number of threads for the draws; -1 uses every core.
    progress : bool or "auto"
        Whether to show a progress bar. ``"auto"`` shows one on long work, in a
        terminal or a notebook.
    compat : {"stata"}, optional
        Follow the Stata command where it departs from the paper. That has the plain
        control term, and no automatic steps.

    Returns
    -------
    CQIVResults
        The estimates, with their tables, plots and diagnostics.

    Raises
    ------
    CQIVError
        If the input is not valid, or the data gives an estimate at no quantile.

    Warns
    -----
    CQIVWarning
        If part of the answer is missing or fragile. ``warnings`` keeps the sentence.
    """
    return CQIVResults(*_fit(CQIV, locals()))


def ivqr(
    formula: str,
    data: Any,
    *,
    quantiles: float | Sequence[float] | ArrayLike = 0.5,
    censor: float | str | ArrayLike | tuple[Any, Any] | None = ZERO,
    censor_side: Literal["left", "right"] = "left",
    weights: str | ArrayLike | None = None,
    selection_link: Literal["probit", "logit"] = "probit",
    drop2: float = 0.03,
    bootstrap: Literal["weighted", "nonparametric"]
    | ReplicateWeights
    | None = "weighted",
    reps: int = REPS,
    cluster: str | Sequence[str] | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    subset: str | ArrayLike | None = None,
    weak_iv: bool | Literal["auto"] = "auto",
    seed: int = 777,
    level: float = 0.95,
    ci_method: Literal["auto", "normal", "t", "symmetric", "percentile"] = "auto",
    solver: str = "auto",
    n_jobs: int = -1,
    progress: bool | Literal["auto"] = "auto",
) -> CQIVResults:
    """Fit the effect of one endogenous treatment, which may be binary or a count.

    This is the inverse quantile regression of Chernozhukov and Hansen (2006). Under
    censoring it is run on the rows whose quantile is clear of the limits whatever their
    treatment, so the estimate describes those rows, which ``selected`` marks. The draws
    use the multipliers of `cqiv`, so a difference between the two is paired.

    Parameters
    ----------
    formula : str
        ``"y ~ controls | treatment ~ instruments"``, with any fixed effects after the
        controls. No other term may use the treatment. It can be numbers, or two labels.
    data, quantiles, censor, censor_side, weights, selection_link
        As in `cqiv`. The limit must not depend on the treatment.
    drop2 : float
        The selection's margin: rows are kept while under ``u * (1 - drop2)`` of them
        would be at a floor.
    bootstrap, reps, cluster, strata, subset, seed, level, ci_method
        As in `cqiv`.
    weak_iv, solver, n_jobs, progress
        As in `cqiv`.

    Returns
    -------
    CQIVResults
        The estimates. What needs a control term raises an error.

    Raises
    ------
    CQIVError
        If the input is not valid, or the data gives an estimate at no quantile.
    """
    return CQIVResults(*_fit(IVQR, locals()))


def qte(
    formula: str,
    data: Any,
    *,
    quantiles: float | Sequence[float] | ArrayLike = 0.5,
    censor: float | str | ArrayLike | tuple[Any, Any] | None = ZERO,
    censor_side: Literal["left", "right"] = "left",
    weights: str | ArrayLike | None = None,
    link: Literal["logit", "probit"] = "logit",
    trim: float = 0.001,
    bootstrap: Literal["weighted", "nonparametric"]
    | ReplicateWeights
    | None = "weighted",
    reps: int = REPS,
    cluster: str | Sequence[str] | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    subset: str | ArrayLike | None = None,
    seed: int = 777,
    level: float = 0.95,
    ci_method: Literal["auto", "normal", "t", "symmetric", "percentile"] = "auto",
    n_jobs: int = -1,
    progress: bool | Literal["auto"] = "auto",
) -> QTEResults:
    """Fit the effect of a binary treatment on the quantiles of compliers.

    This is the unconditional quantile treatment effect of Frölich and Melly (2013).
    Compliers are the rows whose treatment the instrument changes. The instrument must
    be as good as random given the controls, and must move nobody the other way. No row
    is dropped for being censored, and the effects are on the observed outcome.

    Parameters
    ----------
    formula : str
        ``"y ~ controls | treatment ~ instrument"``, with any fixed effects after the
        controls. The treatment and the instrument each have two values. A treatment
        that is exogenous given the controls is its own instrument: ``d ~ d``.
    data, quantiles, censor, censor_side, weights
        As in `cqiv`. A limit must be the same in every row.
    link : {"logit", "probit"}
        The model of the instrument's probability, given the controls.
    trim : float
        Rows whose probability is within this of 0 or 1 are left out.
    bootstrap, reps, cluster, strata, subset, seed, level, ci_method, n_jobs, progress
        As in `cqiv`.

    Returns
    -------
    QTEResults
        The effect, and the two quantile functions whose difference it is.

    Raises
    ------
    CQIVError
        If the input is not valid, or there are no compliers or no overlap.
    """
    return QTEResults(*_fit(QTE, locals()))


def tobit(
    formula: str,
    data: Any,
    *,
    censor: float | str | ArrayLike | tuple[Any, Any] | None = ZERO,
    censor_side: Literal["left", "right"] = "left",
    weights: str | ArrayLike | None = None,
    control_terms: Literal["full", "plain"] = FULL,
    first_stage_controls: str | None = None,
    bootstrap: Literal["weighted", "nonparametric"]
    | ReplicateWeights
    | None = "weighted",
    reps: int = REPS,
    cluster: str | Sequence[str] | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    subset: str | ArrayLike | None = None,
    weak_iv: bool | Literal["auto"] = "auto",
    seed: int = 777,
    level: float = 0.95,
    ci_method: Literal["auto", "normal", "t", "symmetric", "percentile"] = "auto",
    n_jobs: int = -1,
    progress: bool | Literal["auto"] = "auto",
) -> TobitResults:
    """Fit the mean: by Tobit IV, Tobit, 2SLS or OLS, as the formula and `censor` say.

    Tobit IV is maximum likelihood with the OLS control term as a regressor (Smith and
    Blundell, 1986). The draws use the multipliers of `cqiv`, so a difference between
    the two is paired.

    Parameters
    ----------
    formula, data, censor, censor_side, weights, control_terms, first_stage_controls
        As in `cqiv`. With ``censor=None`` the fit is by least squares.
    bootstrap, reps, cluster, strata, subset, seed, level, ci_method
        As in `cqiv`.
    weak_iv, n_jobs, progress
        As in `cqiv`.

    Returns
    -------
    TobitResults
        The estimates, under the one label ``"mean"``.

    Raises
    ------
    CQIVError
        If the input is not valid, or the likelihood has no maximum.
    """
    return TobitResults(*_fit(Tobit, locals()))
