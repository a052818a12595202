"""Columns of any dtype as bool, int64, float64, text, categories or dates.

Text that is really numbers, or really missing values, is refused.
"""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.errors import CQIVError, count, quoted, shown

_NUMBER = re.compile(
    r"[-+−(]?\s?(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?\s?[-+−]?[.,]?\d[\d.,'\s]*"
    r"(?:[eE][-+]?\d+)?\s?(?:[$€£¥₹%*]|USD|EUR|GBP|CHF)?\)?"
)
_MISSING = re.compile(
    r"\.[a-z]?|\.\.|#?n/a|nan|<na>|null|#(null|value|div/0)!", re.IGNORECASE
)


def missing(column: pd.Series) -> Mask:
    """Mark NaN, null and blank text, which is how Stata stores a missing string."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "biumM":
        return column.isna().to_numpy(bool)
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = missing(pd.Series(column.cat.categories))
        return np.append(blank, True)[column.cat.codes]
    values = column.to_numpy(object)
    blank = np.array([isinstance(v, str) and not v.strip() for v in values], bool)
    return pd.isna(values) | blank


def clean(column: pd.Series, rows: Ints, name: str) -> pd.Series:
    """Copy some rows, none of them missing, in a standard dtype."""
    values = column.array.take(rows)
    if isinstance(values, pd.Categorical):
        return pd.Series(values.remove_unused_categories())
    kind = values.dtype.kind
    if kind in "mM":
        return pd.Series(values)
    if kind in "biuf":
        wanted = {"b": bool, "i": np.int64, "u": np.uint64, "f": np.float64}[kind]
        return pd.Series(np.asarray(values, wanted), copy=False)
    objects = np.asarray(values, object)
    classes = set(map(type, objects))
    if all(issubclass(c, Real | Decimal | np.bool_) for c in classes):
        series = pd.Series(objects).infer_objects()
        return series.astype(series.dtype if series.dtype.kind in "biu" else float)
    for c in classes:
        if c.__hash__ is None or issubclass(c, complex | np.complexfloating):
            value = next(v for v in objects if type(v) is c)
            raise CQIVError(
                f"{name} holds values such as {shown(value)}. Give it one real number "
                "or one label in each row."
            )
    if any(issubclass(c, bytes) for c in classes):
        decoded = [v.decode("latin-1") if isinstance(v, bytes) else v for v in objects]
        return pd.Series(decoded, dtype=object)
    return pd.Series(objects, dtype=object)


def is_numeric(column: pd.Series) -> bool:
    """Say whether a clean column holds numbers."""
    return column.dtype.kind in "biuf"


def numbers(column: pd.Series, name: str, role: str) -> Floats:
    """Return a clean column as floats, or say why it cannot serve in its role."""
    if column.empty:
        return np.empty(0)
    if is_numeric(column):
        return column.to_numpy(float)
    if column.dtype == "category" and column.cat.categories.dtype.kind in "biuf":
        return column.to_numpy(float)
    refuse_numbers_as_text(column, name, or_categories=False)
    raise CQIVError(
        f"{role} must be numeric, but {name} holds values such as "
        f"{shown(column.iloc[0])}. Convert it to numbers.{stata_labels(column)}"
    )


def check_finite(values: Floats, text: str) -> None:
    """Refuse infinite, undefined and overflowing values."""
    if values.size == 0 or -1e100 < values.min() <= values.max() < 1e100:
        return
    bad = ~(np.abs(values) < 1e100).reshape(len(values), -1).all(axis=1)
    value = next(v for v in values[bad].ravel() if not abs(v) < 1e100)
    if np.isfinite(value):
        problem, remedy = "too large to work with", "Rescale it, or drop those rows."
    else:
        problem = "not finite (undefined)" if np.isnan(value) else "infinite"
        remedy = "Drop those rows, or use a term that is finite in every row."
    raise CQIVError(
        f"{text} is {problem} in {count(int(bad.sum()))}, with values such as "
        f"{shown(value)}. {remedy}"
    )


def refuse_numbers_as_text(
    column: pd.Series, name: str, *, or_categories: bool = True
) -> None:
    """Refuse text that is mostly numbers, which would otherwise become dummies."""
    if column.dtype.kind != "O":
        return
    counts = column.value_counts(sort=False)
    counts = counts[[not _is_missing_mark(value) for value in counts.index]]
    numeric = np.array([_is_number(value) for value in counts.index], bool)
    if (
        not numeric.any()
        or max(numeric.mean(), counts[numeric].sum() / counts.sum()) < 0.5
    ):
        return
    texts = [value for value in pd.unique(column) if isinstance(value, str)]
    if not texts:
        return
    # The value to show is one that kept the column from being read as numbers.
    odd = [value for value in texts if not _converts(value)]
    value, source = (odd or texts)[0], f"data[{name!r}]"
    if not odd:
        remedy = f"Convert it with pd.to_numeric({source})"
    elif not _is_number(value):
        remedy = (
            f"If that means missing, convert it with pd.to_numeric({source}, "
            f'errors="coerce"), or read the file with na_values={shown(value)}'
        )
    elif any(re.search(r",(\d{1,2}|\d{4,})\D*$", value) for value in odd):
        remedy = (
            'Read the file with decimal=",", or convert it with '
            f'pd.to_numeric({source}.str.replace(",", "."))'
        )
    else:
        remedy = (
            "Remove the symbols and convert it with pd.to_numeric, or read the file "
            'with thousands="," or decimal=","'
        )
    categories = f" If categories are meant, write C({quoted(name)})." * or_categories
    raise CQIVError(
        f"{name} holds numbers stored as text, or mixed with text, such as "
        f"{shown(value)}. {remedy}.{stata_labels(column)}{categories}"
    )


def _is_missing_mark(value: Any) -> bool:
    """Say whether a label is a usual way to write a missing value."""
    return isinstance(value, str) and bool(_MISSING.fullmatch(value.strip()))


def refuse_missing_marks(labels: Any, name: str) -> None:
    """Refuse labels such as "." that would make a category of the missing rows."""
    for label in filter(_is_missing_mark, labels):
        raise CQIVError(
            f"{name} holds the text {shown(label)}, which usually means a missing "
            f"value. Read the file with na_values={shown(label)}, or replace it with "
            "None. If it is a real category, give it another label."
        )


def stata_labels(column: pd.Series) -> str:
    """Return a hint for categories, which may be a Stata file's labelled numbers."""
    labelled = isinstance(column.dtype, pd.CategoricalDtype)
    return labelled * (
        " If it has Stata value labels, read the file with convert_categoricals=False."
    )


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return len(value) < 50 and bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, Real | Decimal)


def _converts(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
