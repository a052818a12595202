"""Text that stays text, the user's labels, and how they carry over to terms."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import accumulate
from typing import Any

from cqivformula.errors import CQIVError, quoted, warn
from cqivformula.report.terms import (
    Key,
    Part,
    ReportedTerm,
    key_of,
    parsed,
    spelling,
    unparsed,
)

# Maths hugs its dollar signs, so "Cost ($) or gain ($)" and "$5-$10" are text.
_MATHS = re.compile(r"(?<!\\)\$(?![\s)])((?:\\.|[^$\\%#&])+)(?<![\s(])\$(?!\d)")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_FUNCTIONS = {"log": "log ", "control": "Control term: ", "residual": "Residual term: "}
# In code: a string, as group 1, or a variable, as group 2. A name before ( or = is not.
_STRING_OR_VARIABLE = re.compile(
    r"""('[^']*'|"[^"]*")|(`[^`]+`|(?<![\w.])\w+\b(?![(=]))"""
)
LISTED = 4  # a long list in a note is cut to this many entries
_NEAR_MISS = 0.8  # how like a name an unused key must be, to be taken for a slip


class Label(str):
    """Words that the user wrote for display, in which ``$...$`` is maths.

    A plain `str`, such as a column name or a category, is never read as maths.
    """


class Raw(Label):
    """The user's own LaTeX."""


class Joined(str):
    """Pieces of text in a row, each of which stays of its own kind."""

    pieces: tuple[str, ...]

    def __new__(cls, *pieces: str) -> "Joined":
        """Join the pieces."""
        whole = super().__new__(cls, "".join(pieces))
        whole.pieces = pieces
        return whole


def joined(separator: str, pieces: Iterable[str]) -> Joined:
    """Join as `str.join` does, but keep labels and data apart."""
    separated: list[str] = []
    for piece in pieces:
        if separated:
            separated.append(separator)
        separated.append(piece)
    return Joined(*separated)


def listed(names: Sequence[str]) -> str:
    """List names, and count the rest if at least two would be left out."""
    if len(names) > LISTED + 1:
        first = joined(", ", names[:LISTED])
        return Joined(first, f" and {len(names) - LISTED:,} more")
    return joined(", ", names)


def check_label(name: str, value: Any, kind: type[Label] = Label) -> Label:
    """Check for text to display."""
    if not isinstance(value, str):
        raise CQIVError(f"{value!r}, in {name}, is not text. Give a string.")
    return kind(value)


def one_line(text: str) -> str:
    """Replace line breaks and other control characters with spaces."""
    return _CONTROL.sub(" ", text)


def render(
    text: str,
    escape: Callable[[str], str],
    maths: Callable[[str], str],
    raw: Callable[[str], str] = str,
) -> str:
    """Pass the words of `text` through `escape`, and any maths through `maths`."""
    if isinstance(text, Joined):
        return "".join(render(piece, escape, maths, raw) for piece in text.pieces)
    line = one_line(text)
    if isinstance(text, Raw):
        return raw(line)
    if not isinstance(text, Label):
        return escape(line)
    pieces = []
    start = 0
    for match in _MATHS.finditer(line):
        if _balanced(match[1]):
            words = line[start : match.start()]
            pieces += [escape(words.replace(r"\$", "$")), maths(match[1])]
            start = match.end()
    return "".join([*pieces, escape(line[start:].replace(r"\$", "$"))])


def _balanced(formula: str) -> bool:
    """Say whether the braces of some maths pair up."""
    tokens = re.findall(r"\\.|[{}]", formula)
    depths = list(accumulate(((t == "{") - (t == "}") for t in tokens), initial=0))
    return min(depths) == depths[-1] == 0


def _plain_key(code: str) -> Key:
    """Return the key of a term of one factor, with no level."""
    return ((code, ""),)


class Labels:
    """The user's labels, for the terms in `known` and for any `others` by name."""

    def __init__(
        self,
        given: Any,
        known: Sequence[ReportedTerm],
        others: Sequence[str] = (),
        kind: type[Label] = Label,
    ) -> None:
        if not (given is None or isinstance(given, Mapping)):
            raise CQIVError(
                "labels must be a dict, such as {'logexp': 'Log spending'}."
            )
        words = {
            str(k): check_label("labels", v, kind) for k, v in (given or {}).items()
        }
        # A Stata file gives a blank label to each variable that has none.
        self._named = {name: label for name, label in words.items() if label} or words
        self._keys = dict(zip(self._named, key_of(self._named, known), strict=True))
        self._by_key = {self._keys[name]: label for name, label in self._named.items()}
        self._by_key |= {
            _plain_key(quoted(name)): label for name, label in self._named.items()
        }
        self._asked: set[Any] = set()
        self._warn_of_near_misses(known, others)

    def name(self, name: str) -> str:
        """Return the label of something that is not a term, or its name."""
        return self._named.get(name, name)

    def __call__(self, term: ReportedTerm) -> str:
        """Return a term's own label, or one made from its variables', or its name."""
        own = self._find(term.key)
        parts = [self._part(part) for part in term.parts]
        variables = [self._part(Part.of(name)) for name, _ in term.given]
        if term.name in self._named:
            return self._named[term.name]
        if own is not None:
            return Joined(own, term.against) if term.against else own
        if not any(labelled for _, labelled in [*parts, *variables]):
            return term.name
        pieces = []
        if parts:
            pieces.append(joined(" × ", (words for words, _ in parts)))
        for (words, _), (_, value) in zip(variables, term.given, strict=True):
            pieces.append(Joined(words, " = ", value))
        words = joined(", ", pieces)
        return Joined(words, term.against) if term.against else words

    def _find(self, key: Any) -> Label | None:
        """Look up a label, and remember that its key is of use."""
        self._asked.add(key)
        return self._by_key.get(key)

    def _part(self, part: Part) -> tuple[str, bool]:
        """Put a factor in words, and say whether any label went in."""
        own = self._find(ReportedTerm("", (part,)).key)
        words = part.name
        labelled = False
        if part.is_code:
            tree, names = parsed(part.name)
            if tree is not None:
                words, labelled = self._code(tree, names)
            elif product := re.fullmatch(r"residual\((.*)\)", part.name):
                factors = product[1].replace(":", " × ")  # d:f is not Python
                words, labelled = self._with_variables_labelled(factors)
                words = Joined(_FUNCTIONS["residual"], words)
        else:
            words = self._find(_plain_key(part.spelling)) or part.name
            labelled = isinstance(words, Label)
        if own is not None:
            return own, True
        if part.level is None:
            return Joined(words, part.suffix), labelled
        return Joined(words, ": ", part.level), labelled

    def _code(self, node: Any, names: Sequence[str]) -> tuple[str, bool]:
        """Put a piece of a formula in words, and say whether any label went in."""
        text = unparsed(node, names)
        own = self._find(_plain_key(text))
        # This comes first, so that the labels of its variables count as used.
        words, labelled = self._inside(node, text, names)
        if own is not None:
            return own, True
        return words, labelled

    def _inside(self, node: Any, text: str, names: Sequence[str]) -> tuple[str, bool]:
        """Put a piece of a formula in words, from the labels of what it holds."""

        def operand(inner: Any) -> tuple[str, bool]:
            words, labelled = self._code(inner, names)
            if isinstance(inner, ast.Name) or isinstance(words, Label):
                return words, labelled
            return Joined("(", words, ")"), labelled

        match node:
            case ast.Name():
                return text.strip("`"), False
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))):
                words, labelled = operand(base)
                raised = "".join(SUPERSCRIPTS[int(digit)] for digit in f"{power:d}")
                return Joined(words, raised), labelled
            case ast.Call(ast.Name("C"), [inner, *_]):
                return self._code(inner, names)
            case ast.Call(ast.Name(name), [inner], []) if name in _FUNCTIONS:
                if name == "log" and isinstance(inner, ast.BinOp):
                    words, labelled = operand(inner)
                else:
                    words, labelled = self._code(inner, names)
                return Joined(_FUNCTIONS[name], words), labelled
        return self._with_variables_labelled(text)

    def _with_variables_labelled(self, code: str) -> tuple[str, bool]:
        """Keep the form of some code, with labels in place of its variables."""
        # The pieces come in threes: other code, then a string, then a variable.
        pieces = _STRING_OR_VARIABLE.split(code)
        for i in range(2, len(pieces), 3):
            if variable := pieces[i]:
                pieces[i] = self._find(_plain_key(spelling(variable))) or variable
        labelled = any(isinstance(piece, Label) for piece in pieces)
        return Joined(*filter(None, pieces)), labelled

    def _warn_of_near_misses(
        self, known: Sequence[ReportedTerm], others: Sequence[str]
    ) -> None:
        """Warn of a key that names nothing, but is close to a name with no label."""
        if not self._named:
            return
        # A term with any label in it comes back as a Label or a Joined.
        bare = [term for term in known if type(self(term)) is str]
        names = [name for term in bare for name in (term.name, *term.variables)]
        unlabelled = {
            name.casefold(): name
            for name in [*names, *others]
            if name not in self._named
        }
        used = {*others, *(term.name for term in known)}
        for name, key in self._keys.items():
            was_asked = key in self._asked or _plain_key(quoted(name)) in self._asked
            if name in used or was_asked:
                continue
            close = get_close_matches(
                name.casefold(), unlabelled, n=1, cutoff=_NEAR_MISS
            )
            if close:
                warn(
                    f"labels has the key {name!r}, which matches nothing here. Did you "
                    f"mean {unlabelled[close[0]]!r}?"
                )
