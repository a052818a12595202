"""Whether an estimate can be believed: the checks of its assumptions."""

from dataclasses import replace

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError
from cqivformula.estimates.inference import standard_errors
from cqivformula.estimator import estimate, stacked
from cqivformula.formula import second_stage
from cqivformula.notes import Notes

_WEAK_F = 10
_LOW_SHARE = 0.9
_HEAPED = 0.25
# In docs/validation.md, the bias in standard errors is about columns / sqrt(rows).
_NOTED_BIAS, _WARNED_BIAS = 0.5, 1
_WIDE = 25  # columns; with fewer, the instruments' share is the better guide
# Fewer draws give a standard error too noisy to measure a move by.
_FEW_DRAWS = 10


def judge_first_stage(fitted: FittedModel, notes: Notes) -> None:
    """Warn of weak instruments, and of ranks that are noisy or unknown."""
    model, options, w = fitted.model, fitted.options, fitted.model.sample.w
    for name, strength in zip(model.endogenous, fitted.strengths, strict=True):
        if strength.f < _WEAK_F:
            what = "first-stage F statistic"
            if len(model.endogenous) > 1:
                what = f"conditional F statistic for {name}"
            notes.warn(
                f"The instruments are weak: their {what} is {strength.f:.3g}, below "
                f"{_WEAK_F}. Estimates may be biased and intervals too narrow."
                + " Instruments that move the regressors alike cannot tell them apart."
                * (len(model.endogenous) > 1)
            )
    if options.first_stage == "ols" or options.compat == "stata":
        return
    _judge_width(fitted, notes)
    for name, first in zip(model.endogenous, fitted.fit.first_stages, strict=True):
        most = np.unique(first.model.d.y, return_counts=True)[1].max()
        if most * w.max() <= _HEAPED * w.sum():
            continue
        codes, values = pd.factorize(first.model.d.y)
        shares = np.bincount(codes, w) / w.sum()
        if shares.max() > _HEAPED * (1 + 1e-12):
            notes.warn(
                f"{name} is {values[shares.argmax()]:.6g} in {shares.max():.0%} of the "
                "sample. Rows tied at one value have no known rank in the first stage, "
                'which can bias every estimate. Compare with first_stage="ols", which '
                "needs no ranks."
            )


def _judge_width(fitted: FittedModel, notes: Notes) -> None:
    model, width, rows = fitted.model, fitted.fit.width, len(fitted.model.sample.y)
    residuals = zip(model.spec.terms_of("residual"), model.has_residual, strict=True)
    wanted = [term.text for (term,), has in residuals if not has]
    if wanted and width >= _WIDE and (bias := width / np.sqrt(rows)) > _NOTED_BIAS:
        say = notes.warn if bias > _WARNED_BIAS else notes.add
        say(
            f"The model has {width:,} coefficients, counting any fixed effects, for "
            f"{rows:,} rows. That leaves noise in the control term, which can bias the "
            "estimates towards those that ignore the endogeneity. To remove most of "
            f"that bias, add {' + '.join(wanted)} to the controls."
        )


def judge_estimate(fitted: FittedModel, notes: Notes) -> None:
    """Say if the estimate leans on the control term's shape, or has not settled."""
    if fitted.options.compat == "stata":
        return
    se, draws = None, fitted.fit.draws
    if draws is not None and len(draws) >= _FEW_DRAWS:
        se = np.maximum(standard_errors(draws), fitted.resolution)
    _judge_shares(fitted, se, notes)
    if se is not None and fitted.model.sample.limits:
        _judge_selection(fitted, se, notes)


def _judge_shares(fitted: FittedModel, se: Floats | None, notes: Notes) -> None:
    model, beta, quantiles = fitted.model, fitted.fit.beta, fitted.options.quantiles
    low = [strength.share < _LOW_SHARE for strength in fitted.strengths]
    other = _slopes_with_residuals(fitted, low) if se is not None and any(low) else None
    for line in np.flatnonzero(low):
        d, (term,) = model.endogenous[line], model.spec.terms_of("residual")[line]
        note = (
            f"The instruments' share is {fitted.strengths[line].share:.2f}: the rest "
            f"of the variation in {d} that the estimate uses leans on the shape of the "
            f"control term. To rely on the instruments alone, add {term.text} to the "
            "controls."
        )
        if other is not None and se is not None:
            j = fitted.stage.terms.index(d)
            moves = np.nan_to_num(np.abs(other[:, line] - beta[:, j]) / se[:, j])
            if moves[k := moves.argmax()] > 1:
                notes.warn(
                    f"{note} At quantile {quantiles[k]:g}, that moves its coefficient "
                    f"from {beta[k, j]:.4g} to {other[k, line]:.4g}, or by "
                    f"{moves[k]:.1f} standard errors."
                )
                continue
        notes.add(note)


def _slopes_with_residuals(fitted: FittedModel, which: list[bool]) -> Floats | None:
    model, fit = fitted.model.with_residuals(which), fitted.fit
    first = tuple(v.with_residual(fit.bootstrap.w) for v in fit.first_stages)
    try:
        stage = second_stage(
            model, stacked([v.terms for v in first]), Notes(quiet=True)
        )
    except CQIVError:
        return None
    options = replace(fitted.options, bootstrap=None)
    reported = stage.reported.positions
    beta = estimate(
        model.sample, first, stage.x, stage.selection, reported, options
    ).beta
    return beta[:, [stage.terms.index(d) for d in model.endogenous]]


def _judge_selection(fitted: FittedModel, se: Floats, notes: Notes) -> None:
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
