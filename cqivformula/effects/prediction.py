"""Predicted quantiles of the outcome."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.censored_normal import predicted
from cqivformula.effects.fitted_model import FittedModel, no_control_term
from cqivformula.effects.new_rows import NewRows, new_rows
from cqivformula.effects.outcomes import chosen_outcome, model_of
from cqivformula.errors import CQIVError, warn
from cqivformula.estimator.chance import ChanceEstimate
from cqivformula.estimator.control import stacked
from cqivformula.options import check_flag, check_share
from cqivformula.report.terms import spelling


def predict(
    fitted: FittedModel,
    data: Any,
    latent: Any,
    on: Any,
    control: Any,
    rearrange: bool,
) -> pd.DataFrame:
    """Give max(X'beta, C), or X'beta if `latent`, as rows by quantiles."""
    outcome = chosen_outcome(fitted, latent, on)
    fitted = model_of(fitted, outcome)
    fit = fitted.estimation
    options = fitted.options
    check_flag("rearrange", rearrange)
    fixed = fixed_control(fitted, control)
    estimates_control = bool(fit.first_stages) and fixed is None and data is not None
    new = new_rows(
        fitted.stage, data, first_stage=estimates_control, censor=not outcome.latent
    )
    terms = _control_terms(fitted, new, fixed)
    if isinstance(fit.point, ChanceEstimate):
        values = fit.point.chance_at(new.x(terms), new.limits).T
    else:
        index = fit.regression.fitted(new.x(terms))
        sigma = fit.regression.parameters.sigma
        values = predicted(index, new.limits, sigma, outcome.on).T
    has_control = np.ones(len(values), bool) if terms is None else ~np.isnan(terms[0])
    values[~has_control] = np.nan
    if rearrange:
        values = _rearranged(values)
    table = np.full((len(new.data_index), len(options.quantiles)), np.nan)
    table[new.rows] = values
    if data is not None:
        complete = values[:, fit.diagnostics["complete"]]
        _say_what_is_missing(len(table), complete, has_control)
    columns = pd.Index(options.quantiles, name="quantile")
    return pd.DataFrame(table, new.data_index.copy(), columns)


def _control_terms(
    fitted: FittedModel, new: NewRows, fixed: Floats | None
) -> Floats | None:
    """Return each row's control terms: fixed, estimated anew, or the sample's own."""
    if fixed is not None:
        return fixed.repeat(len(new.rows), axis=1)
    first_stages = fitted.estimation.first_stages
    if new.d is not None and new.r is not None:
        terms = [
            v.evaluate(new.d[j], new.r, new.products.get(j))
            for j, v in enumerate(first_stages)
        ]
        return stacked(terms)
    return stacked([v.terms for v in first_stages])


def fixed_control(fitted: FittedModel, control: Any) -> Floats | None:
    """Return the control terms of a row whose ranks are given, or None if none are."""
    if control is None:
        return None
    names = fitted.model.endogenous
    first_stages = fitted.estimation.first_stages
    if not names:
        check_share("control", control)
        warn("control has no effect, as this model has no endogenous regressor.")
        return None
    if not first_stages:
        raise no_control_term("control=", fitted)
    if isinstance(control, Mapping):
        given = _ranks_by_name(control, names)
    else:
        given = [control] * len(names)
    ranks = [check_share("control", rank) for rank in given]
    pairs = zip(first_stages, ranks, strict=False)
    return stacked([v.at_rank(rank) for v, rank in pairs])


def _ranks_by_name(control: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    """Return a dict's ranks in the order of the endogenous regressors."""
    spelt = {spelling(str(name)): rank for name, rank in control.items()}
    # A name that is written exactly overrides other spellings of it.
    spelt |= {spelling(name): control[name] for name in names if name in control}
    if spelt.keys() != set(map(spelling, names)):
        raise CQIVError(
            "control must give a rank for each endogenous regressor, and for no "
            f"other, as in control={dict.fromkeys(names, 0.5)}."
        )
    return [spelt[spelling(name)] for name in names]


def _rearranged(values: Floats) -> Floats:
    """Sort each row across the quantiles that it has."""
    ordered = np.sort(values, axis=1)
    result = np.full(values.shape, np.nan)
    result[~np.isnan(values)] = ordered[~np.isnan(ordered)]
    return result


def _say_what_is_missing(total: int, values: Floats, has_control: Mask) -> None:
    """Warn of NaN predictions in new data. For the sample, the fit's notes do that."""
    if incomplete := total - len(values):
        warn(
            f"Predictions are NaN in {incomplete:,} of {total:,} rows, which have "
            "missing values."
        )
    if lacking := int((~has_control).sum()):
        warn(
            f"Predictions are NaN in {lacking:,} of {total:,} rows, which have no "
            "control term, as on a pile of the endogenous regressor. To hold V fixed "
            "instead, pass control=0.5."
        )
    if unknown := int(np.isnan(values[has_control]).any(axis=1).sum()):
        warn(
            f"The fit does not identify some predictions in {unknown:,} of {total:,} "
            "rows, so they are NaN. Its notes say why."
        )
