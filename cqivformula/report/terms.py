"""What a term is made of, and how users name it: it is the same however it is spelt."""

import ast
import glob
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any

from cqivformula.errors import CQIVError, listing, quoted
from cqivformula.options import several

_QUOTED = re.compile(r"""`[^`]+`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_ALIAS = re.compile(r"_quoted_(\d+)_")
# A factor and the level in brackets that ends it, such as C(region) and [T.north].
_WITH_LEVEL = re.compile(r"(?s)(.*?[\w`)}])(\[(?!.*\)$).*\])")
# A single *, which stands for anything in a pattern.
_WILDCARD = re.compile(r"(?<!\*)\*(?!\*)")

# The spelling and suffix of each factor of a term, sorted.
Key = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Part:
    """One factor of a term.

    Attributes
    ----------
    name
        A column's name or, if `is_code`, a piece of a formula. It is never run.
    suffix
        Which of the factor's columns this is, such as ``[T.north]``.
    level, base
        The level that a dummy stands for, and the one that it is measured against.
    shows_base
        Whether displays name that base, since models beside it have another.
    """

    name: str
    is_code: bool = False
    suffix: str = ""
    level: str | None = None
    base: str | None = None
    shows_base: bool = False

    @classmethod
    def of(cls, name: str) -> "Part":
        """Return the variable that is known only by its name."""
        # "log(x)" is code, and "Cost (dollars)" is not.
        return cls(name, is_code=name.endswith(")") and " (" not in name)

    @property
    def spelling(self) -> str:
        """The factor, in the one spelling that all of its spellings share."""
        return spelling(self.name) if self.is_code else quoted(self.name)


@dataclass(frozen=True)
class ReportedTerm:
    """A row of a table of estimates.

    Attributes
    ----------
    variables
        The columns of the data that it uses.
    is_dummy, is_control
        Whether it comes from a category, and whether it uses the control variable.
    given
        The variables and values at which an effect or a curve is taken.
    is_on_curve
        Whether it is an effect at values that were set, which a plot joins up.
    is_quantile_function
        Whether it is the outcome's quantiles under one treatment, and not an effect.
    """

    name: str
    parts: tuple[Part, ...] = ()
    variables: tuple[str, ...] = ()
    is_dummy: bool = False
    is_control: bool = False
    given: tuple[tuple[str, str], ...] = ()
    is_on_curve: bool = False
    is_quantile_function: bool = False

    @property
    def against(self) -> str:
        """The end of its name, if that must say what it is measured against."""
        bases = [str(part.base) for part in self.parts if part.shows_base]
        return f" (vs {', '.join(bases)})" if bases else ""

    @property
    def base_level(self) -> "ReportedTerm | None":
        """The level that it is measured against, if it is a category's own dummy."""
        if len(self.parts) != 1 or self.parts[0].base is None or self.given:
            return None
        (part,) = self.parts
        suffix = f"[{part.base}]"
        base = Part(part.name, part.is_code, suffix, level=part.base)
        return ReportedTerm(part.name + suffix, (base,), self.variables)

    @property
    def is_point(self) -> bool:
        """Whether it is a point of a curve."""
        if self.is_quantile_function:
            return False
        return bool(self.given) and (self.is_on_curve or not self.parts)

    @property
    def key(self) -> Key:
        """What two spellings of this term have in common."""
        parts = self.parts
        if self.given or not parts:
            parts = (Part(self.name),)
        return _key([(part.spelling, part.suffix) for part in parts])

    @property
    def source(self) -> Key:
        """The key of the formula term that this is a column of."""
        return _key([(part.spelling, "") for part in self.parts])


def categories_of(terms: Iterable[ReportedTerm]) -> tuple[tuple[str, ...], ...]:
    """Return the variables of each set of dummies for plain or crossed categories."""

    def is_plain(part: Part) -> bool:
        is_column = re.match(r"C\((\w+|`[^`]+`)[,)]", part.name) or not part.is_code
        return part.level is not None and bool(is_column)

    dummies = (t for t in terms if t.is_dummy and all(map(is_plain, t.parts)))
    return tuple(dict.fromkeys(term.variables for term in dummies))


def same(text: str, terms: Sequence[ReportedTerm]) -> list[ReportedTerm]:
    """Return the term that some text names, in a list that is empty if none."""
    if exact := [term for term in terms if term.name == text]:
        return exact
    (key,) = key_of([text], terms)
    return [term for term in terms if term.key == key][:1]


def matching(text: str, terms: Sequence[ReportedTerm]) -> list[ReportedTerm]:
    """Return a term, or else the columns of a formula term, a variable or a pattern."""
    (key,) = key_of([text], terms)
    name = text.strip("`")
    return (
        same(text, terms)
        or [term for term in terms if term.parts and term.source == key]
        or [term for term in terms if name in term.variables]
        or [term for term in terms if _fits(text, term.name)]
    )


def select(
    wanted: Any, terms: Sequence[ReportedTerm], argument: str = "terms"
) -> list[ReportedTerm]:
    """Return what one name or several select, each once; each must select something."""
    found: dict[str, ReportedTerm] = {}
    for text in several(argument, wanted):
        matches = matching(text, terms) if isinstance(text, str) else []
        if not matches:
            raise unknown_term(text, terms)
        found |= {term.name: term for term in matches}
    return list(found.values())


def unknown_term(text: Any, terms: Sequence[ReportedTerm]) -> CQIVError:
    """Return the error for a name that selects nothing."""
    names = [term.name for term in terms]
    close = get_close_matches(str(text)[:200], names, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = listing(map(repr, names), 20)
    return CQIVError(f"{text!r} is not a term.{hint} The terms are {listed}.")


def _key(pieces: Sequence[tuple[str, str]]) -> Key:
    """Make a key of the spelling and suffix of each factor, in any order."""
    factors = []
    for code, suffix in pieces:
        if suffix:  # a level is the same whether or not C(...) asked for it
            code = re.sub(r"^C\((\w+|`[^`]+`)\)$", r"\1", code)
        factors.append((code, suffix))
    return tuple(sorted(factors))


def key_of(texts: Iterable[str], terms: Sequence[ReportedTerm]) -> list[Key]:
    """Return the keys of terms as a user has typed them."""
    known = {
        part.name + suffix: (part, suffix)
        for term in terms
        for part in term.parts
        for suffix in (part.suffix, "")
    }
    return [_typed(text, known) for text in texts]


def _typed(text: str, known: dict[str, tuple[Part, str]]) -> Key:
    """Return the key of one typed term, given the `known` factors by their names."""
    pieces = []
    for piece in map(str.strip, _factors(text)):
        if piece in known:
            part, suffix = known[piece]
            pieces.append((part.spelling, suffix))
        elif match := _WITH_LEVEL.fullmatch(piece):
            code, suffix = match.groups()
            pieces.append((spelling(code), suffix))
        else:
            pieces.append((spelling(piece), ""))
    return _key(pieces)


def _factors(text: str) -> list[str]:
    """Cut at the colons that lie outside brackets and backticks."""
    masked = re.sub(r"`[^`]+`", lambda match: "_" * len(match[0]), text)
    depths = accumulate((sign in "([{") - (sign in ")]}") for sign in masked)
    cuts = [i for i, depth in enumerate(depths) if masked[i] == ":" and depth == 0]
    return [text[left + 1 : right] for left, right in pairwise([-1, *cuts, len(text)])]


def _fits(pattern: str, name: str) -> bool:
    """Match a pattern in which * stands for anything, and ** for a power."""
    pieces = _WILDCARD.split(pattern.replace(" ", ""))
    return fnmatchcase(name.replace(" ", ""), "*".join(map(glob.escape, pieces)))


@lru_cache(maxsize=4096)
def spelling(code: str) -> str:
    """Write a factor in one way, whatever its spaces, backticks, I() and np."""
    tree, names = parsed(code)
    if tree is None:
        return code
    return unparsed(tree, names)


def parsed(code: str) -> tuple[ast.expr | None, list[str]]:
    """Return a factor's syntax tree, and the names that its aliases stand for."""
    names: list[str] = []

    def alias(match: re.Match[str]) -> str:
        """Swap a name in backticks for one that Python can parse. Strings stay."""
        if match[0][0] != "`":
            return match[0]
        names.append(match[0][1:-1])
        return f" _quoted_{len(names) - 1}_ "

    if code.startswith("{") and code.endswith("}"):
        code = code[1:-1]
    text = _QUOTED.sub(alias, code)
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.strip(), mode="eval").body
            return _Plain().visit(tree), names
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return None, names


def unparsed(tree: ast.expr, names: Sequence[str]) -> str:
    """Return part of a tree from `parsed` as text."""
    aliases = {str(k): quoted(name) for k, name in enumerate(names)}
    return _ALIAS.sub(lambda m: aliases.get(m[1], m[0]), ast.unparse(tree))


class _Plain(ast.NodeTransformer):
    """Rewrite I(x) as x, and np.f(x) as f(x)."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("I"), [inner], []):
                return inner
            case ast.Call(ast.Attribute(ast.Name("np"), name)):
                node.func = ast.Name(name)
        return node
