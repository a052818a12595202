"""Checks of what users pass to the methods of a result."""

from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from cqivformula.errors import CQIVError, listing
from cqivformula.options import check_share, check_whole
from cqivformula.report.labels import Label

_LISTED = 20


def digits(value: Any) -> int:
    """Check a number of decimals."""
    return check_whole("digits", value, 0, 15)


def label(name: str, value: Any) -> Label:
    """Check for text to display, in which maths is allowed."""
    if not isinstance(value, str):
        raise CQIVError(f"{value!r}, in {name}, is not text. Give a string.")
    return Label(value)


def labels(value: Any) -> dict[str, Label]:
    """Check a mapping from names to labels. It may hold names that are not in use."""
    if not (value is None or isinstance(value, Mapping)):
        raise CQIVError("labels must be a dict, such as {'logexp': 'Log expenditure'}.")
    return {name: label("labels", words) for name, words in (value or {}).items()}


def known_terms(wanted: Any, terms: Sequence[str]) -> list[str]:
    """Check one term or several, and return each once."""
    found = _several("terms", wanted)
    known = set(terms)
    for term in found:
        if not isinstance(term, str) or term not in known:
            close = get_close_matches(str(term), terms, 1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            listed = listing(map(repr, terms), _LISTED)
            raise CQIVError(f"{term!r} is not a term.{hint} The terms are {listed}.")
    return list(dict.fromkeys(found))


def known_quantile(wanted: Any, quantiles: Sequence[float]) -> float:
    """Return the fitted quantile that a number stands for, whatever its rounding."""
    u = check_share("quantile", wanted)
    nearest = min(quantiles, key=lambda fitted: abs(fitted - u))
    if abs(nearest - u) > (1e-6 if isinstance(wanted, np.float32) else 1e-9):
        listed = listing(map(repr, quantiles), _LISTED)
        raise CQIVError(
            f"Quantile {u:g} was not fitted. Choose from {listed}, or fit "
            "again with it among quantiles=."
        )
    return nearest


def known_quantiles(wanted: Any, quantiles: Sequence[float]) -> list[float]:
    """Check one quantile or several, and return them in order."""
    return sorted({known_quantile(u, quantiles) for u in _several("quantiles", wanted)})


def _several(name: str, wanted: Any) -> list[Any]:
    many = np.iterable(wanted) and not isinstance(wanted, str)
    if not (found := list(wanted) if many else [wanted]):
        raise CQIVError(f"{name} is empty. Give at least one.")
    return found
