"""From a model to its estimates, with all that the user must be told of them."""

from cqivformula.errors import Notes
from cqivformula.estimator import Fit, estimate, estimate_control
from cqivformula.formula import Model, SecondStage
from cqivformula.formula.second_stage import second_stage
from cqivformula.options import Options
from cqivformula.results import validity, verdicts


def fit_model(model: Model, options: Options, notes: Notes) -> tuple[SecondStage, Fit]:
    """Run step 0, build X, and run steps 1 to 3 and the bootstrap."""
    first = estimate_control(model.sample, options, residual=model.spec.uses_residual)
    stage = second_stage(model, None if first is None else first.terms, notes)
    validity.judge_first_stage(model, options, notes)
    verdicts.judge_size(stage, options)

    fit = estimate(model.sample, first, stage.x, stage.selection, options)
    verdicts.judge_fit(model, stage, fit, options, notes)
    validity.judge_estimate(model, stage, fit, options, notes)
    return stage, fit
