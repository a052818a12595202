"""The estimator on arrays, in the notation of the paper. Start at `steps`."""

from cqivformula.estimator.control import stacked
from cqivformula.estimator.estimation import Estimation, estimate, estimate_controls
from cqivformula.estimator.setup import Design, Limit, Sample
from cqivformula.estimator.strength import Strength, strength

__all__ = [
    "Design",
    "Estimation",
    "Limit",
    "Sample",
    "Strength",
    "estimate",
    "estimate_controls",
    "stacked",
    "strength",
]
