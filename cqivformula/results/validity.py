"""Whether an estimate can be believed: the checks of its assumptions."""

from dataclasses import replace

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, Notes
from cqivformula.estimates.inference import standard_errors
from cqivformula.estimator import estimate
from cqivformula.formula import second_stage
from cqivformula.results.fitted import Fitted

_WEAK_F = 10
_LOW_SHARE = 0.9
_HEAPED = 0.25
# Fewer draws give a standard error too noisy to measure a move by.
_FEW_DRAWS = 10


def judge_first_stage(fitted: Fitted, notes: Notes) -> None:
    """Warn of weak instruments, and of a regressor whose ranks are unknown."""
    model, options, sample = fitted.model, fitted.options, fitted.model.sample
    if sample.d is None or fitted.strength is None:
        return
    f = fitted.strength.f
    if f < _WEAK_F:
        notes.warn(
            f"The instruments are weak: their first-stage F statistic is {f:.3g}, "
            f"below {_WEAK_F}. Estimates may be biased and intervals too narrow."
        )
    if options.first_stage == "ols" or options.compat == "stata":
        return
    values, codes = np.unique(sample.d, return_inverse=True)
    shares = np.bincount(codes, sample.w) / sample.w.sum()
    if shares.max() > _HEAPED * (1 + 1e-12):
        notes.warn(
            f"{model.endogenous} is {values[shares.argmax()]:.6g} in "
            f"{shares.max():.0%} of the sample. Rows tied at one value have no known "
            "rank in the first stage, which can bias every estimate. Compare with "
            'first_stage="ols", which needs no ranks.'
        )


def judge_estimate(fitted: Fitted, notes: Notes) -> None:
    """Say if the estimate leans on the control term's shape, or has not settled."""
    if fitted.options.compat == "stata":
        return
    se, draws = None, fitted.fit.draws
    if draws is not None and len(draws) >= _FEW_DRAWS:
        se = np.maximum(standard_errors(draws), fitted.resolution)
    _judge_share(fitted, se, notes)
    if se is not None and fitted.model.sample.c is not None:
        _judge_selection(fitted, se, notes)


def _judge_share(fitted: Fitted, se: Floats | None, notes: Notes) -> None:
    model, stage, fit, options = fitted.model, fitted.stage, fitted.fit, fitted.options
    if fitted.strength is None or not (share := fitted.strength.share) < _LOW_SHARE:
        return
    d, term = str(model.endogenous), model.residual_term
    note = (
        f"The instruments' share is {share:.2f}: the rest of the variation in {d} "
        "that the estimate uses leans on the shape of the control term. To rely on "
        f"the instruments alone, add {term} to the controls."
    )
    if se is not None:
        j = stage.terms.index(d)
        other = _slope_with_residual(fitted)
        moves = np.nan_to_num(np.abs(other - fit.beta[:, j]) / se[:, j])
        if moves[k := moves.argmax()] > 1:
            notes.warn(
                f"{note} At quantile {options.quantiles[k]:g}, that moves its "
                f"coefficient from {fit.beta[k, j]:.4g} to {other[k]:.4g}, or by "
                f"{moves[k]:.1f} standard errors."
            )
            return
    notes.append(note)


def _slope_with_residual(fitted: Fitted) -> Floats:
    model, fit, options = fitted.model, fitted.fit, fitted.options
    assert fit.first_stage is not None
    first = fit.first_stage.with_residual(fit.bootstrap.w)
    try:
        stage = second_stage(model.with_residual(True), first.terms, Notes(quiet=True))
    except CQIVError:
        return np.full(len(fit.beta), np.nan)
    options = replace(options, bootstrap=None)
    beta = estimate(model.sample, first, stage.x, stage.selection, options).beta
    return beta[:, stage.terms.index(str(model.endogenous))]


def _judge_selection(fitted: Fitted, se: Floats, notes: Notes) -> None:
    stage, fit, options = fitted.stage, fitted.fit, fitted.options
    other = fit.one_more_step()
    moves = np.nan_to_num(np.abs(other - fit.beta) / se)
    k, j = np.unravel_index(moves.argmax(), moves.shape)
    if moves[k, j] > 2:
        notes.warn(
            f"The selection of uncensored rows has not settled. At quantile "
            f"{options.quantiles[k]:g}, one more step would move {stage.terms[j]} from "
            f"{fit.beta[k, j]:.4g} to {other[k, j]:.4g}, or by {moves[k, j]:.1f} "
            f"standard errors. Try extra_steps={options.extra_steps + 10}."
        )
