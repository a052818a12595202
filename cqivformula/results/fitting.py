"""From a model to its estimates: step 0, the second stage, and the bootstrap."""

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimates.record import check_drawn_values
from cqivformula.estimator import estimate, estimate_controls, stacked, strength
from cqivformula.formula import Model, second_stage
from cqivformula.notes import Notes
from cqivformula.options import Options


def fit_model(model: Model, options: Options, notes: Notes) -> FittedModel:
    """Run step 0, build X, and run steps 1 to 3 and the bootstrap."""
    first = estimate_controls(model.sample, options, residual=model.spec.uses_residual)
    terms = [v.terms[: 1 + k] for v, k in zip(first, model.has_residual, strict=True)]
    strengths = strength(model.sample, model.instruments, terms) if terms else []
    stage = second_stage(model, stacked([v.terms for v in first]), notes)
    if options.bootstrap is not None:
        size = options.reps * len(options.quantiles) * len(stage.terms)
        check_drawn_values(size, "Lower reps, or fit fewer quantiles at a time.")
    reported = stage.reported.positions
    fit = estimate(model.sample, first, stage.x, stage.selection, reported, options)
    return FittedModel(model, stage, fit, options, strengths)
