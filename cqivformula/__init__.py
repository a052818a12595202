"""Censored quantile instrumental-variable regression from a formula."""

from cqivformula.collector import collector_paused as _collector_paused

with _collector_paused():
    from cqivformula import datasets, stata
    from cqivformula.api import cqiv, ivqr, qte, tobit
    from cqivformula.data.replicates import ReplicateWeights
    from cqivformula.errors import CQIVError, CQIVWarning
    from cqivformula.results import CQIVResults, compare, load

__all__ = [
    "CQIVError",
    "CQIVResults",
    "CQIVWarning",
    "ReplicateWeights",
    "compare",
    "cqiv",
    "datasets",
    "ivqr",
    "load",
    "qte",
    "stata",
    "tobit",
]
