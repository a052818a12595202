"""A formula's text as tokens, and as the parts of `y ~ controls | d ~ instruments`.

Formulas in the style of other packages are answered with the same model in ours.
"""

import re
from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, NoReturn

from cqivformula.errors import CQIVError, cause, shorten
from cqivformula.formula.formulaic_parts import FormulaicError, token_spans
from cqivformula.formula.max_sizes import MAX_DEPTH, MAX_LENGTH

# A name in backticks, or a string in either kind of quotes.
QUOTED = re.compile(r"""`[^`]+`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.DOTALL)
_OPENERS = "([{"
_CLOSERS = ")]}"
# In masked text: something quoted, or else a single bracket or quotation mark.
_QUOTED_OR_MARK = re.compile(r"""([`"'])_*\1|[][(){}`"']""")
_ONE_OPERATOR = re.compile(r"\*\*|\S")

# The most characters that an error shows before its place, at it, and after it.
_SHOWN_BEFORE = 40
_SHOWN_AT = 30
_SHOWN_AFTER = 30

_FORM = (
    'Write "y ~ controls | endogenous ~ instruments", or "y ~ regressors" if no '
    "regressor is endogenous. Any fixed effects follow the controls, after a bar."
)
_AFTER_BAR = "After the last bar comes `endogenous ~ instruments`."


class Token(NamedTuple):
    """A "name", some "python", a "value", an "operator" or a "context" bracket."""

    kind: str
    source: str
    start: int
    stop: int
    depth: int  # the number of brackets around it

    @property
    def text(self) -> str:
        """The token as it was written, with its backticks or braces."""
        return self.source[self.start : self.stop]

    def refuse(self, message: str) -> NoReturn:
        """Raise an error that points at this token."""
        _point(self.source, self.start, self.stop, message)


Tokens = tuple[Token, ...]


def written(tokens: Tokens) -> str:
    """Return the text that some adjacent tokens came from."""
    if not tokens:
        return ""
    return tokens[0].source[tokens[0].start : tokens[-1].stop]


def read(source: str) -> Tokens:
    """Split a formula, or a part of one, into tokens."""
    if len(source) > MAX_LENGTH:
        raise CQIVError(
            f"The formula has {len(source):,} characters, and the limit is "
            f"{MAX_LENGTH:,}. Use shorter names, or C(x) in place of a list of dummies."
        )
    # formulaic would count the brackets in a quoted label, so it sees blanks there.
    masked = QUOTED.sub(_blanked, source)
    _check_brackets(source, masked)
    depths = _depths(masked)
    try:
        found = list(token_spans(masked))
    except FormulaicError as error:
        raise CQIVError(
            f"The formula cannot be read: {cause(error)}. Put a column name with "
            "unusual characters in backticks, and arithmetic in I(...)."
        ) from None
    tokens = []
    for kind, start, stop in found:
        if masked[start] in "`{%":
            stop += 1  # formulaic leaves out the closing mark
        spans = [(start, stop)]
        if kind == "operator" and masked[start] != "%":
            # Adjacent operators, such as "~ -", arrive as one token.
            pieces = _ONE_OPERATOR.finditer(masked, start, stop)
            spans = [piece.span() for piece in pieces]
        tokens += [Token(kind, source, *span, depths[start]) for span in spans]
    return tuple(tokens)


def _blanked(match: re.Match[str]) -> str:
    """Return quoted text with an underscore for each character between its quotes."""
    text = match[0]
    quote = text[0]
    return quote + "_" * (len(text) - 2) + quote


def _depths(text: str) -> list[int]:
    """Count the brackets around each character; a bracket is outside its own pair."""
    changes = ((sign in _OPENERS) - (sign in _CLOSERS) for sign in text)
    return list(map(min, pairwise(accumulate(changes, initial=0))))


def _check_brackets(source: str, masked: str) -> None:
    """Refuse brackets and quotes that do not pair up, or that nest too deeply."""
    opened: list[int] = []
    for match in _QUOTED_OR_MARK.finditer(masked):
        mark = match[0]
        at = match.start()
        if mark in ("`", '"', "'", "``"):
            _point(source, at, at + 1, f"This {mark[0]} is not closed, or is empty.")
        elif mark in _OPENERS:
            opened.append(at)
            if len(opened) > MAX_DEPTH:
                message = f"Brackets are nested past the limit of {MAX_DEPTH} deep."
                _point(source, at, at + 1, message + " Compute a column beforehand.")
        elif mark in _CLOSERS:
            partner = _OPENERS[_CLOSERS.index(mark)]
            if not opened or masked[opened[-1]] != partner:
                _point(source, at, at + 1, f"This {mark} closes no bracket. Remove it.")
            opened.pop()
    if opened:
        at = opened[-1]
        _point(source, at, at + 1, f"This {source[at]} is never closed. Close it.")


def _point(source: str, start: int, stop: int, message: str) -> NoReturn:
    """Raise an error that shows a part of the formula, with carets under the fault."""
    first = max(start - _SHOWN_BEFORE, 0)
    stop = min(stop, start + _SHOWN_AT)
    excerpt = source[first : stop + _SHOWN_AFTER]
    line = "".join(c if c.isprintable() else " " for c in excerpt)
    marks = " " * (start - first) + "^" * (stop - start)
    raise CQIVError(f"{message}\n    {line}\n    {marks}") from None


class Parts(NamedTuple):
    """The tokens of each part; those that a formula leaves out are empty."""

    outcome: Tokens
    controls: Tokens
    endogenous: Tokens = ()
    instruments: Tokens = ()
    effects: tuple[Tokens, ...] = ()


def split(formula: Any) -> Parts:
    """Split a formula at its tildes and its bars."""
    if not isinstance(formula, str):
        raise CQIVError(
            f"The formula must be a string, not a {type(formula).__name__}, and "
            f"comes before the data. {_FORM}"
        )
    tokens = read(formula)
    _refuse_bracketed_stage(tokens)
    marks, parts = _cut(tokens, "~", "|")
    effects: list[Tokens] = []
    has_effects = marks in ("~|", "~||~")  # y ~ x | g, or y ~ x | g | d ~ z
    if has_effects:
        _refuse_other_instruments(parts)
        _, effects = _cut(parts.pop(2), "+")
        if not all(effects):
            raise CQIVError(f"A fixed effect is missing after the first bar. {_FORM}")
    elif marks not in ("~", "~|~"):
        _refuse_layout(formula, marks)
    remedies = (
        "The formula has no outcome before the ~.",
        "The formula has nothing after the first ~. Write 1 there for no controls.",
        "The formula has no endogenous regressor after the bar.",
        "The formula has no instrument after the second ~.",
    )
    for part, remedy in zip(parts, remedies, strict=False):
        if not part:
            raise CQIVError(f"{remedy} {_FORM}")
    named_effects = tuple(effect for effect in effects if written(effect) != "0")
    if len(parts) == 2:
        outcome, controls = parts
        return Parts(outcome, controls, effects=named_effects)
    outcome, controls, endogenous, instruments = parts
    return Parts(outcome, controls, endogenous, instruments, named_effects)


def _cut(tokens: Tokens, *marks: str) -> tuple[str, list[Tokens]]:
    """Cut at some operators outside brackets; return them and what lies between."""
    cuts = [i for i, t in enumerate(tokens) if t.text in marks and t.depth == 0]
    found = "".join(tokens[i].text for i in cuts)
    bounds = pairwise([-1, *cuts, len(tokens)])
    parts = [tokens[left + 1 : right] for left, right in bounds]
    return found, parts


def summands(tokens: Tokens) -> list[str]:
    """Return the text between the plus signs."""
    _, parts = _cut(tokens, "+")
    return [written(part) for part in parts if part]


def joined(
    y: Tokens, controls: Iterable[str], effects: Iterable[str] = (), stage: str = ""
) -> str:
    """Write a formula from its parts; `stage` is `endogenous ~ instruments`."""
    terms = " + ".join(term for term in controls if term != "1") or "1"
    fixed = " + ".join(effect for effect in effects if effect != "0")
    outcome = written(y) or "y"
    parts = [f"{outcome} ~ {terms}", fixed, stage]
    return " | ".join(part for part in parts if part)


def _suggest(problem: str, formula: str) -> NoReturn:
    raise CQIVError(f'{problem} Write the model as "{formula}".')


def _refuse_bracketed_stage(tokens: Tokens) -> None:
    """Recognise linearmodels' `[d ~ z]`, and Stata's `(d = z)`."""
    inner = [i for i, t in enumerate(tokens) if t.text in ("~", "=") and t.depth == 1]
    if not inner:
        return
    outside = [i for i, t in enumerate(tokens) if t.depth == 0]
    at = inner[0]
    opening = max(i for i in outside if i < at)
    closing = min(i for i in outside if i > at)
    marks, before = _cut(tokens[:opening], "~", "|")
    if marks != "~" or any(token.text == "|" for token in tokens):
        tokens[at].refuse(f"The first stage does not go in brackets. {_FORM}")
    stage = f"{written(tokens[opening + 1 : at])} ~ {written(tokens[at + 1 : closing])}"
    controls = summands(before[1]) + summands(tokens[closing + 1 :])
    formula = joined(before[0], controls, stage=stage)
    _suggest("The first stage goes after a bar, without brackets.", formula)


def _refuse_other_instruments(parts: list[Tokens]) -> None:
    """Recognise `y ~ w | d = z`, and R's `y ~ d + w | z + w`."""
    if len(parts) > 3:
        return
    left = summands(parts[1])
    right = summands(parts[2])
    if any(token.text == "=" for token in parts[2]):
        raise CQIVError(f"{_AFTER_BAR} {_FORM}")
    d = [term for term in left if term not in right and term != "1"]
    z = [term for term in right if term not in (*left, "0", "1")]
    shared = [term for term in left if term in right]
    if d and z and shared:
        stage = f"{' + '.join(d)} ~ {' + '.join(z)}"
        _suggest(_AFTER_BAR, joined(parts[0], shared, stage=stage))


def _refuse_layout(formula: str, marks: str) -> NoReturn:
    """Refuse tildes and bars in an order that is not ours."""
    if marks.count("~") > 2 and "|" in marks:
        raise CQIVError(
            "The formula has several first stages, but they share their instruments. "
            'Write "y ~ controls | d1 + d2 ~ z1 + z2".'
        )
    problem = "has no ~" if "~" not in marks else "has a ~ or a | out of place"
    raise CQIVError(f"The formula {shorten(formula)!r} {problem}. {_FORM}")


def python_token(text: str) -> Token:
    """Take an argument's text as Python, within a formula's limits on its size."""
    read(f"I({text})")
    text = text.strip()
    return Token("python", text, 0, len(text), 0)
