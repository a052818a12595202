"""The one error and the one warning that users catch, and the pieces of messages."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep

# The name of weights, clusters or censoring points that are not a column.
AN_ARRAY = "an array"

_MOST_QUANTILES = 6  # that a message lists
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


class CQIVError(ValueError):
    """The input or the data cannot give an answer; the message says what to do."""


class Lacking(CQIVError, AttributeError):
    """A fit does not have what was asked for. `hasattr` then says False."""


class CQIVWarning(UserWarning):
    """There is an answer, but something about it needs the user's attention."""


def warn(message: str) -> None:
    """Issue a `CQIVWarning` that points at the user's line, not at ours."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, CQIVWarning, stacklevel=level)


def count(number: int, noun: str = "row") -> str:
    """Return "1 row" or "1,655 rows"."""
    if number == 1:
        return f"{number:,} {noun}"
    return f"{number:,} {noun}s"


def listing(names: Iterable[str], most: int = 6) -> str:
    """Return "a, b and c", cut short if there are many."""
    items = list(dict.fromkeys(names))
    if len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most:,} more"]
    all_but_last = ", ".join(items[:-1])
    parts = [all_but_last, *items[-1:]]
    return " and ".join(part for part in parts if part)


def shown(value: Any) -> str:
    """Return a value from the data as Python would write it, cut short if long."""
    if isinstance(value, np.generic):
        value = value.item()
    return shorten(repr(value))


def name_quantiles(quantiles: Iterable[Any]) -> str:
    """Return "quantile 0.5", "quantiles 0.25 and 0.5" or "the mean"."""
    names = [u if isinstance(u, str) else f"{u:g}" for u in quantiles]
    if names == ["mean"]:
        return "the mean"
    noun = "quantiles" if len(names) > 1 else "quantile"
    if len(names) > _MOST_QUANTILES:
        return f"{len(names):,} quantiles from {names[0]} to {names[-1]}"
    return f"{noun} {listing(names)}"


def shorten(text: str, most: int = 60) -> str:
    """Cut long text short."""
    if len(text) <= most:
        return text
    return text[: most - len("...")] + "..."


def quoted(name: str) -> str:
    """Return a column's name as a formula must write it."""
    return name if name.isidentifier() else f"`{name}`"


def cause(error: BaseException) -> str:
    """Return the first line of another library's error, without colour codes."""
    text = _COLOUR_CODE.sub("", str(error)).strip()
    first_line = text.split("\n")[0]
    return shorten(first_line or type(error).__name__, most=200).rstrip(".")


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a lack of memory into an error that says what makes a fit large."""
    try:
        yield
    except MemoryError as error:
        raise CQIVError(
            f"The fit does not fit in memory ({cause(error)}). Its design has a number "
            "for each row and column, and each level of every category but the largest "
            "is a column. Use coarser fixed effects, fewer terms, or a lower n_jobs."
        ) from None
