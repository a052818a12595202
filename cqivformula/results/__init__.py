"""What needs the model and its data: the fit, its verdicts, effects and predictions."""

from cqivformula.estimates.comparison import Comparison, compare
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.joint import JointTest
from cqivformula.estimates.weak_iv import WeakIVResults
from cqivformula.results.first_stage import FirstStageResults
from cqivformula.results.fit_results import (
    CQIVResults,
    FitResults,
    MarginalEffects,
    QTEResults,
    TobitResults,
    load,
    pool,
)

__all__ = [
    "CQIVResults",
    "Comparison",
    "Estimates",
    "FirstStageResults",
    "FitResults",
    "JointTest",
    "MarginalEffects",
    "QTEResults",
    "TobitResults",
    "WeakIVResults",
    "compare",
    "load",
    "pool",
]
