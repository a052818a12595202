"""From a model to its results: step 0, the second stage, the draws and the checks."""

import numpy as np

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import warn
from cqivformula.estimates.interval_notes import interval_notes
from cqivformula.estimates.record import Record, check_drawn_values
from cqivformula.estimator.control import stacked
from cqivformula.estimator.estimation import estimate
from cqivformula.estimator.interface import Estimator
from cqivformula.estimator.strength import strength
from cqivformula.formula import Model, second_stage
from cqivformula.notes import Notes
from cqivformula.results.checks import run_checks
from cqivformula.results.description import describe
from cqivformula.results.robust_sets import RobustSets


def fit_model(
    model: Model, estimator: Estimator, notes: Notes
) -> tuple[Record, FittedModel]:
    """Fit and check a model. Return its record, and what effects will start from."""
    sample = model.sample
    estimator = estimator.changed(reps=sample.design.reps(estimator.options))
    first = estimator.control_variables(sample, residuals=model.spec.uses_residuals)
    strengths = []
    if model.endogenous:
        pairs = enumerate(zip(first, model.has_residual, strict=True))
        alone = {j: v.terms[:1] for j, (v, has_residual) in pairs if not has_residual}
        strengths = strength(sample, alone)
    stage = second_stage(model, stacked([v.terms for v in first]), notes)
    robust = RobustSets(stage, estimator).with_enough_draws()
    estimator = robust.estimator
    options = estimator.options
    if options.bootstrap is not None:
        size = options.reps * len(options.quantiles) * len(stage.terms)
        check_drawn_values(size, "Lower reps, or fit fewer quantiles at a time.")
    lowest_f = min((found.effective_f for found in strengths), default=np.inf)
    reduced_form = robust.to_draw(first, lowest_f)
    estimation = estimate(
        estimator, sample, first, stage.x, stage.selection, reduced_form
    )
    fitted = FittedModel(model, stage, estimation, estimator, strengths)
    weak_iv = robust.find(fitted, notes)
    fitted = run_checks(fitted, weak_iv, notes)
    record = describe(fitted, notes, weak_iv)
    for note in interval_notes(record):
        if note.gravity and not notes.quiet:
            warn(note.text)
    return record, fitted
