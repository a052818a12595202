"""Every check that a fit can be believed, as errors, warnings and notes.

Each costs a few more estimates at most, and no draws. What is decided in reading the
input, such as a dropped row or column, is said where it is decided.
"""

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.notes import Notes
from cqivformula.results.checks import (
    coefficients,
    draws,
    instruments,
    sample,
    selection,
)


def check(fitted: FittedModel, notes: Notes) -> instruments.WithResidual:
    """Run the checks. If they advise residual(d), return D's coefficients with it."""
    is_quantile, is_ours = not fitted.options.of_mean, fitted.options.compat is None
    is_censored = bool(fitted.model.sample.limits)
    if is_quantile:
        coefficients.failed_quantiles(fitted, notes)
        sample.discrete_outcome(fitted, notes)
    else:
        coefficients.separation(fitted)
    sample.discrete_regressors(fitted, notes)
    sample.stata_conventions(fitted, notes)
    instruments.weak_instruments(fitted, notes)
    with_residual: instruments.WithResidual = {}
    if is_ours:
        instruments.many_instruments(fitted, notes)
    if is_ours and fitted.options.first_stage != "ols":
        with_residual = instruments.reliance_on_control_term(fitted, notes)
        sample.tied_ranks(fitted, notes)
    if is_quantile:
        selection.few_rows(fitted, notes)
    if is_ours and is_quantile and is_censored:
        selection.worse_than_none(fitted, notes)
        selection.on_a_limit(fitted, notes)
        selection.unsettled(fitted, notes)
    coefficients.unidentified_terms(fitted, notes)
    coefficients.unidentified_levels(fitted, notes)
    sample.short_panel(fitted, notes)
    sample.few_clusters(fitted, notes)
    sample.dummies_within_clusters(fitted, notes)
    draws.failed_draws(fitted, notes)
    draws.constant_draws(fitted, notes)
    if is_quantile:
        coefficients.tied_optima(fitted, notes)
    return with_residual
