"""One factor of a formula as code that can be run on any rows, and what it may call."""

import pickle
import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Real
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, cause
from cqivformula.formula.columns import is_numeric, refuse_numbers_as_text
from cqivformula.formula.limits import check_width

BASES = ("bs", "cc", "cr", "cs", "poly")

Columns = Mapping[str, pd.Series]

_FOR_MISSING = re.compile(r"\.(fillna|[fb]fill|(is|not)(na|null)|isnan|nan_to_num)\(")


def caller_context(depth: int) -> Mapping[str, Any]:
    """Return the variables of the frame that is `depth` above the caller."""
    frame = sys._getframe(depth + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals)


@dataclass(frozen=True)
class Categories:
    """What `C(...)` returns: values that are to be coded as categories."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


@dataclass(frozen=True)
class _Basis:
    """One of formulaic's splines or polynomials, with its size checked first."""

    name: str
    __is_stateful_transform__ = True

    def __call__(self, x: Any, *args: Any, **options: Any) -> Any:
        for size in (*args[:1], options.get("df"), options.get("degree")):
            if isinstance(size, int | float):
                check_width(size, f"{self.name}(...)")
        check_width(np.size(options.get("knots", ())), f"{self.name}(...)")
        return TRANSFORMS[self.name](np.asarray(x, float), *args, **options)


def _hashed(data: Any, levels: int, contrasts: Any = None) -> Categories:
    buckets = np.asarray(TRANSFORMS["hashed"](data, levels).__wrapped__)
    return Categories(buckets, contrasts)


def _lag(*args: Any, **options: Any) -> None:
    raise CQIVError(
        "lag() would skip over dropped rows and run across groups. Store the lag as "
        "a column first, as with data.groupby(...).shift()."
    )


def remember(value: Any, state: dict[str, Any]) -> Any:
    """Keep the sample's value of a summary such as `x.mean()`, as `center` would."""
    return state.setdefault("value", value) if isinstance(value, Real) else value


def as_number(value: Any) -> Any:
    """Let truth values add as 0 and 1; numpy would take their sum to mean "or"."""
    return value * 1.0 if getattr(value, "dtype", None) == np.bool_ else value


def as_truth(value: Any) -> Any:
    """Let &, | and ~ work on dummies, which are held as floats."""
    is_float = getattr(value, "dtype", None) == np.float64
    return value == 1 if is_float and np.isin(value, (0, 1)).all() else value


BUILT_IN: Mapping[str, Any] = {
    **{f.__name__: f for f in (abs, min, max, sum, len, round, pow, range, sorted)},
    **{f.__name__: f for f in (float, int, str, bool, list, tuple, dict, zip)},
    **TRANSFORMS,
    **{name: _Basis(name) for name in BASES},
    **{name: getattr(np, name) for name in ("sqrt", "log1p")},
    "pd": pd,
    "C": Categories,
    "exp10": lambda x: 10.0**x,  # formulaic's is x**10
    "hashed": _hashed,
    "lag": _lag,
}
# These have a use as arguments. Any other that is not called is a missing column.
AS_VALUES = {"np", "pd", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff"}
AS_VALUES |= {"float", "int", "str", "bool"}


class Captured(dict[str, Any]):
    """The caller's objects that an expression uses; lambdas can be pickled too."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(dict(self)),)


def _restore(pickled: bytes) -> Captured:
    return Captured(pickle.loads(pickled))


@dataclass(frozen=True)
class Expression:
    """A column, or Python code on columns.

    Attributes
    ----------
    code
        Refers to the k-th column as ``_number_k`` (numbers as floats) or ``_raw_k``,
        to the k-th line of the control terms as ``_control_k``, and to transforms as
        ``_built_in[name]``.
    name, text
        How results name it, and how a formula writes it.
    width
        The fewest columns that it can give, as far as its text shows.
    controls
        The lines of the control terms that it uses.
    """

    code: str
    columns: tuple[str, ...]
    name: str = field(compare=False)
    text: str = field(compare=False)
    width: int = field(default=1, compare=False)
    controls: frozenset[int] = field(default=frozenset(), compare=False)
    captured: Captured = field(default_factory=Captured, compare=False, repr=False)

    @classmethod
    def of_column(cls, name: str, text: str) -> "Expression":
        """Return the expression that is just a column."""
        return cls("_number_0", (name,), name, text)

    @classmethod
    def of_control(cls, line: int, name: str) -> "Expression":
        """Return the expression that is just control(d) or residual(d)."""
        return cls(f"_control_{line}", (), name, name, controls=frozenset([line]))

    @property
    def uses_control(self) -> bool:
        """Whether it depends on the control variable."""
        return bool(self.controls)

    @property
    def is_column(self) -> bool:
        """Whether this is a column as it stands."""
        return self.code == "_number_0"

    @property
    def handles_missing(self) -> bool:
        """Whether it is written for missing values, as `x.fillna(0)` is."""
        return bool(_FOR_MISSING.search(self.code))

    def evaluate(
        self, columns: Columns, state: dict[int, Any], control: Floats | None = None
    ) -> Any:
        """Run the code. Transforms such as `center` keep what they learn in `state`."""
        if self.is_column:
            return columns[self.columns[0]]
        lines = {
            f"_control_{k}": control[k] for k in self.controls if control is not None
        }
        if self.code in lines:
            return lines[self.code]
        names = {**self.captured, "_built_in": BUILT_IN, "_state": state}
        names |= {"_as_number": as_number, "_as_truth": as_truth, "_remember": remember}
        names |= {name: pd.Series(line, copy=True) for name, line in lines.items()}
        for k, name in enumerate(self.columns):
            # Copies, since the caller's function may write to its argument.
            column = names[f"_raw_{k}"] = columns[name].copy()
            numeric = is_numeric(column)
            names[f"_number_{k}"] = column.astype(float) if numeric else column
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(self.code), names)
        except CQIVError:
            raise
        except Exception as error:
            raise self._failure(columns, error) from error

    def _failure(self, columns: Columns, error: Exception) -> CQIVError:
        remedy = "It is Python code, and must give one value for each row."
        for name in self.columns:
            refuse_numbers_as_text(columns[name], name)
            if columns[name].dtype.kind == "O":
                remedy = f"Note that {name} holds text or categories, not numbers."
        if "truth value" in str(error):
            remedy = (
                "Combine conditions as (a > 0) & (b > 0), and choose with np.where."
            )
        if "extend beyond" in str(error):
            return CQIVError(
                f"{self.text} is not defined outside its bounds, by default the range "
                "of the sample. Keep within them, or give it extrapolation='extend'."
            )
        return CQIVError(f"{self.text} cannot be computed: {cause(error)}. {remedy}")


Term = tuple[Expression, ...]
# What a formula calls the lines of the control terms.
CONTROL_TERMS = ("control", "residual")


def control_term(kind: str, d: Expression) -> Expression:
    """Return control(d) or residual(d)."""
    return Expression.of_control(CONTROL_TERMS.index(kind), f"{kind}({d.text})")


def term_name(term: Term) -> str:
    """Return a term as a formula writes it."""
    return ":".join(expression.text for expression in term) or "1"


def columns_of(*terms: Term) -> list[str]:
    """Return the columns that some terms use, each once."""
    return list(dict.fromkeys(c for term in terms for e in term for c in e.columns))


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")
