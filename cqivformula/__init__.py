"""Censored quantile instrumental-variable regression from a formula."""

from cqivformula import datasets, stata
from cqivformula.api import cqiv, tobit
from cqivformula.errors import CQIVError, CQIVWarning
from cqivformula.results import CQIVResults, compare, load

__all__ = [
    "CQIVError",
    "CQIVResults",
    "CQIVWarning",
    "compare",
    "cqiv",
    "datasets",
    "load",
    "stata",
    "tobit",
]
