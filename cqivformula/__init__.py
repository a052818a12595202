"""Censored quantile instrumental-variable regression from a formula."""

from cqivformula import datasets, stata
from cqivformula.api import cqiv, ivqr, qte, tobit
from cqivformula.data.replicates import ReplicateWeights
from cqivformula.errors import CQIVError, CQIVWarning
from cqivformula.results import CQIVResults, compare, load, pool
from cqivformula.version import __version__

__all__ = [
    "CQIVError",
    "CQIVResults",
    "CQIVWarning",
    "ReplicateWeights",
    "__version__",
    "compare",
    "cqiv",
    "datasets",
    "ivqr",
    "load",
    "pool",
    "qte",
    "stata",
    "tobit",
]
