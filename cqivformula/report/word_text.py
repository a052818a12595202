"""Any text as runs of Word's type, with a label's simple maths in Unicode."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from matplotlib.mathtext import get_unicode_index

from cqivformula.errors import warn
from cqivformula.report.labels import render

# `render` leaves no control character in a text, so this one can set the maths apart.
_FENCE = "\0"
_NOT_XML = re.compile("[\ufffe\uffff]")
_TOKEN = re.compile(r"\\[a-zA-Z]+|\\.|.")
_ACCENTS = {r"\hat": "\u0302", r"\bar": "\u0304", r"\tilde": "\u0303"}
_ROOTS = "√∛∜"
_UPRIGHT = (r"\mathrm", r"\operatorname")
_SIGNS = {"-": "−", "~": "\xa0", r"\,": "\u2009", r"\;": " ", r"\ ": " "}
_SIGNS |= {r"\le": "≤", r"\ge": "≥", r"\ne": "≠", r"\lt": "<", r"\gt": ">"}
_SIGNS |= {f"\\{name}": name for name in ("log", "ln", "exp", "min", "max", "Pr")}


class Run(NamedTuple):
    """Text in one style. Its `script` is "^" if raised, and "_" if lowered."""

    text: str
    italic: bool = False
    script: str = ""


def runs(words: str) -> list[Run]:
    """Split text into runs. Maths that Unicode cannot write stays as it was typed."""
    fenced = render(words, str, lambda maths: _FENCE + maths + _FENCE)
    found = []
    for k, piece in enumerate(_NOT_XML.sub(" ", fenced).split(_FENCE)):
        is_maths = k % 2 == 1
        if not is_maths:
            found.append(Run(piece))
            continue
        try:
            found += _group(iter(_TOKEN.findall(piece)))
        except (ValueError, StopIteration, IndexError):
            warn(
                f"Word gets the maths ${piece}$ as it was typed, since only symbols, "
                "accents, powers and subscripts are converted. Edit it in Word, or "
                "write it more simply."
            )
            found.append(Run(f"${piece}$"))
    return [run for run in found if run.text]


def _group(tokens: Iterator[str]) -> list[Run]:
    """Read maths up to the closing brace, or the end."""
    found = []
    for token in tokens:
        if token == "}":
            break
        found += _atom(token, tokens)
    return found


def _atom(token: str, rest: Iterator[str]) -> list[Run]:
    """Read one symbol, or a command with its argument."""
    if token == "{":
        return _group(rest)
    if token in ("^", "_"):
        raised = _argument(rest)
        if any(run.script for run in raised):
            raise ValueError("Word has only one level of scripts")
        return [run._replace(script=token) for run in raised]
    if token == r"\text":  # in which a hyphen is no minus sign
        return [Run(run.text.replace("−", "-")) for run in _argument(rest)]
    if token in _UPRIGHT:
        return [run._replace(italic=False) for run in _argument(rest)]
    if token in _ACCENTS:
        (letter,) = _argument(rest)
        return [letter._replace(text=letter.text + _ACCENTS[token])]
    if token in _SIGNS:
        return [Run(_SIGNS[token])]
    if token.startswith("\\"):
        token = chr(get_unicode_index(token))
        if token in _ROOTS or unicodedata.category(token).startswith("M"):
            raise ValueError("it stands over what follows")
    is_italic = token.islower() or (token.isascii() and token.isalpha())
    return [Run(token, is_italic)]


def _argument(rest: Iterator[str]) -> list[Run]:
    token = next(token for token in rest if token != " ")
    return _atom(token, rest)
