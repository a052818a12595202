"""What the user must be told about a fit, as errors, warnings and notes."""

from collections.abc import Sequence

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, at, count, listing
from cqivformula.estimates.inference import standard_errors
from cqivformula.estimator import Fit
from cqivformula.formula import Model, SecondStage
from cqivformula.notes import Notes
from cqivformula.options import Options
from cqivformula.results.fixed_effects import judge_fixed_effects
from cqivformula.results.validity import judge_first_stage

_THIN_ROWS_PER_COEFFICIENT = 10
_FAILED_SHARE = 0.05
_SHOWN = 20


def judge(fitted: FittedModel, notes: Notes) -> None:
    """Say what the data could not answer; raise if it answered nothing."""
    model, stage, fit, options = fitted.model, fitted.stage, fitted.fit, fitted.options
    u = np.array(options.quantiles)
    if options.of_mean:
        _refuse_separation(stage, fit)
    judge_first_stage(fitted, notes)
    _stata_conventions(model, fit, options, notes)
    if not options.of_mean:
        _failed_quantiles(model, fit, options, notes)
        _thin_quantiles(u, fit, notes)
        _on_limits(u, fitted, notes)
    _unidentified_terms(u, stage, fit, notes)
    judge_fixed_effects(fitted, notes)
    _failed_draws(u, stage, fit, notes)
    _draws_that_never_vary(u, fitted, notes)
    unique = fit.diagnostics.get("unique", fit.diagnostics["complete"])
    if (tied := fit.diagnostics["complete"] & ~unique).any():
        notes.add(
            f"At {at(u[tied])}, a linear program has several equally good answers. "
            "The estimate rests on one of them, the same on every run."
        )


def _refuse_separation(stage: SecondStage, fit: Fit) -> None:
    """Refuse an infinite Tobit coefficient, unless it is only a category's level."""
    free = [
        c
        for c, b in zip(stage.reported.columns, fit.beta[0], strict=True)
        if np.isnan(b)
    ]
    if names := [c.name for c in free if c.term and not c.is_dummy]:
        raise CQIVError(
            f"The likelihood has no maximum: {listing(names)} sets apart rows that are "
            "all censored, so its coefficient grows without end. Leave out that term, "
            "with those rows."
        )


def _on_limits(u: Floats, fitted: FittedModel, notes: Notes) -> None:
    if not fitted.model.sample.limits or fitted.options.compat == "stata":
        return
    rows, p = fitted.fit.rows_on_limits(), fitted.fit.width
    if (rows > p).any():
        notes.warn(
            f"At {at(u[rows > p])}, the estimate lies on a censoring point in up to "
            f"{rows.max():,} distinct rows that it was fitted to. For those rows it "
            "only restates the limit, and a slope can be exactly 0. Use quantiles "
            "further from that limit."
        )


def _stata_conventions(model: Model, fit: Fit, options: Options, notes: Notes) -> None:
    if dropped := int((~fit.used).sum()):
        notes.add(
            f"Dropped {count(dropped)} at the edges of the first stage, where "
            "the Stata command has no control term. compat=None keeps them."
        )
    mirrored = any(point.sign < 0 for point in model.points)
    if options.compat == "stata" and mirrored:
        u = options.quantiles[0]
        notes.add(
            "With its top option, Stata prints the estimate for 1 - u under the label "
            f"u. Labels here are true: {u:g} matches Stata's column {100 * (1 - u):g}."
        )


def _failed_quantiles(model: Model, fit: Fit, options: Options, notes: Notes) -> None:
    failed = ~fit.diagnostics["complete"]
    if not failed.any():
        return
    u, reasons = np.array(options.quantiles), fit.diagnostics["reason"]
    causes = list(dict.fromkeys(reasons[failed]))
    why = "; ".join(f"at {at(u[reasons == r])}, {r}" for r in causes[:_SHOWN])
    why += "; and more like these" * (len(causes) > _SHOWN)
    sample = model.sample
    if not sample.limits:
        advice = "Look for extreme values in the data, or try another solver."
    else:
        share = np.average(sample.censored, weights=sample.w)
        way = "higher" if sample.limits[0].sign > 0 else "lower"
        way = "more central" if len(sample.limits) > 1 else way
        advice = (
            f"With {share:.0%} of the sample censored, too few rows are predicted to "
            f"be uncensored there. Use {way} quantiles, or fewer terms."
        )
        if options.compat == "stata":
            advice += (
                " With only discrete regressors, Stata's trimming can drop every row; "
                "compat=None does not."
            )
    if failed.all():
        raise CQIVError(f"No quantile has an estimate: {why}. {advice}")
    notes.warn(f"Some quantiles have no estimate, and are NaN: {why}. {advice}")


def _thin_quantiles(u: Floats, fit: Fit, notes: Notes) -> None:
    table, p = fit.diagnostics, fit.beta.shape[1]
    rows = np.fmin(np.fmin(table["n_j0"], table["n_j1"]), fit.used.sum())
    thin = table["complete"] & (rows < _THIN_ROWS_PER_COEFFICIENT * p)
    if thin.any():
        notes.warn(
            f"At {at(u[thin])}, the fit rests on as few as {rows[thin].min():.0f} "
            f"rows for {count(p, 'coefficient')}. Estimates and standard errors are "
            f"fragile with under {_THIN_ROWS_PER_COEFFICIENT} rows for each."
        )


def _unidentified_terms(u: Floats, stage: SecondStage, fit: Fit, notes: Notes) -> None:
    missing = np.isnan(fit.beta) & fit.diagnostics["complete"][:, None]
    if not missing.any():
        return
    affected = missing.any(axis=1)
    outside = fit.unidentified_rows()[affected]
    how_many = "" if np.ptp(outside) == 0 else "up to "
    columns = stage.reported.columns
    base = any(c.is_dummy for c in columns) and not columns[0].term
    base &= bool(missing[:, 0].any())
    notes.warn(
        f"At {at(u[affected])}, the rows selected as uncensored do not identify "
        f"{_named(stage.terms, missing)}. Such coefficients are NaN, and "
        f"the others stand. This leaves {how_many}{count(outside.max())} with "
        "no fitted value: they are out of the objective, and their predictions are NaN."
        + " If a category's base level is at fault, choose another base."
        * bool(base)
    )


def _failed_draws(u: Floats, stage: SecondStage, fit: Fit, notes: Notes) -> None:
    if fit.draws is None:
        return
    reps, failed = len(fit.draws), fit.diagnostics["failed_draws"]
    failed = np.where(fit.diagnostics["complete"], failed, 0)
    if failed.any():
        say = notes.warn if failed.max() > _FAILED_SHARE * reps else notes.add
        counts = listing(
            f"{failed[k]} at {at([u[k]]).removeprefix('quantile ')}"
            for k in np.flatnonzero(failed)
        )
        say(
            f"Of {reps} bootstrap draws, some have no estimate: {counts}. Inference "
            "there uses the other draws, and can understate the uncertainty."
        )
    gaps = (np.isnan(fit.draws).sum(axis=0) - failed[:, None]) * ~np.isnan(fit.beta)
    if gaps.any():
        say = notes.warn if gaps.max() > _FAILED_SHARE * reps else notes.add
        say(
            f"At {at(u[gaps.any(axis=1)])}, some bootstrap draws do not identify "
            f"{_named(stage.terms, gaps > 0)}: at most {gaps.max()} of {reps}. "
            "Inference on such a term uses the other draws."
        )


def _draws_that_never_vary(u: Floats, fitted: FittedModel, notes: Notes) -> None:
    _, draws = fitted.coefficients
    if draws is not None and (stuck := standard_errors(draws) == 0).any():
        notes.warn(
            f"At {at(u[stuck.any(axis=1)])}, every draw gives the same estimate of "
            f"{_named(fitted.stage.terms, stuck)}. Ties in the outcome cause this, as "
            "with a count, and the method assumes a continuous one. Do not publish "
            "those standard errors."
        )


def _named(terms: Sequence[str], cells: Mask) -> str:
    """List the terms that have a marked cell, in a mask of quantiles by terms."""
    return listing((terms[j] for j in np.unique(np.nonzero(cells)[1])), _SHOWN)
