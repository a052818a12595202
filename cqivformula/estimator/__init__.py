"""The estimator on arrays, in the notation of the paper. Start at `steps`."""

from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.effects import average_effects
from cqivformula.estimator.fit import Fit, estimate, estimate_control
from cqivformula.estimator.setup import Design, Sample
from cqivformula.estimator.strength import instrument_share, partial_f

__all__ = [
    "ControlVariable",
    "Design",
    "Fit",
    "Sample",
    "average_effects",
    "estimate",
    "estimate_control",
    "instrument_share",
    "partial_f",
]
