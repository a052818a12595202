"""From a formula and a data frame to arrays. Start at `model.build_model`."""

from cqivformula.formula.expressions import caller_context
from cqivformula.formula.model import Model, build_model
from cqivformula.formula.second_stage import SecondStageDesign, second_stage

__all__ = [
    "Model",
    "SecondStageDesign",
    "build_model",
    "caller_context",
    "second_stage",
]
