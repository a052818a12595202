"""Every check that a fit can be believed, as errors, warnings and notes.

Each costs a few more estimates at most, and no draws. What is decided in reading the
input, such as a dropped row or column, is said where it is decided.
"""

from functools import cache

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
    selected, is_censored = (
        fitted.estimation.point.selection,
        bool(fitted.model.sample.limits),
    )
    checks_validity = fitted.estimator.conventions.checks_validity
    coefficients.failed_quantiles(fitted, notes)
    if selected is None:
        coefficients.separation(fitted)
    else:
        sample.discrete_outcome(fitted, notes)
    sample.discrete_regressors(fitted, notes)
    sample.stata_conventions(fitted, notes)
    instruments.weak_instruments(fitted, notes)
    with_residual: instruments.WithResidual = {}
    if checks_validity:
        instruments.many_instruments(fitted, notes)
    if checks_validity and fitted.has_ranks:
        with_residual = instruments.reliance_on_control_term(fitted, notes)
        sample.tied_ranks(fitted, notes)
    # X is rebuilt once at most, and after any refit has freed its own.
    data = cache(fitted.estimation.data)
    if selected and fitted.model.endogenous:
        instruments.rival_coefficients(fitted, selected, data(), notes)
    if selected:
        selection.few_rows(fitted, notes)
    if selected and is_censored and checks_validity:
        selection.worse_than_none(fitted, selected.is_worse_than_none(data()), notes)
        selection.on_a_limit(fitted, selected.rows_on_limits(data()), notes)
        if (se := draws.yardstick(fitted)) is not None:
            selection.unsettled(fitted, selected.others(data()), se, notes)
    coefficients.unidentified_terms(fitted, notes)
    coefficients.unidentified_levels(fitted, notes)
    sample.short_panel(fitted, notes)
    sample.few_clusters(fitted, notes)
    sample.dummies_within_clusters(fitted, notes)
    draws.failed_draws(fitted, notes)
    draws.constant_draws(fitted, notes)
    if selected:
        coefficients.tied_optima(fitted, notes)
    return with_residual
