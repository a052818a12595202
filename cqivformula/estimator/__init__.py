"""The estimator on arrays, in the notation of the paper. Start at `steps`."""

from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.effects import average_effects
from cqivformula.estimator.fit import Fit, estimate, estimate_control
from cqivformula.estimator.setup import Design, Sample
from cqivformula.estimator.strength import Strength, strength

__all__ = [
    "ControlVariable",
    "Design",
    "Fit",
    "Sample",
    "Strength",
    "average_effects",
    "estimate",
    "estimate_control",
    "strength",
]
