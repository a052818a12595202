"""Columns of any dtype as bool, int64, floats, text, categories or dates.

Text that is really numbers, or really missing values, is refused.
"""

import re
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints, Mask, Values
from cqivformula.errors import CQIVError, count, listing, quoted, shown

# A number as people write it, perhaps with a currency, separators, brackets or a %.
_NUMBER = re.compile(
    r"[-+−(]?\s?(?:[A-Z]{0,2}[$€£¥₹]|USD|EUR|GBP|CHF)?\s?[-+−]?[.,]?\d[\d.,'\s]*"
    r"(?:[eE][-+]?\d+)?\s?(?:[$€£¥₹%*]|USD|EUR|GBP|CHF)?[-)]?"
)
_MISSING = re.compile(
    r"\.[a-z]?|\.\.|#?n/a|nan|<na>|null|#(null|value|div/0)!", re.IGNORECASE
)
# Text this long is never taken for a number.
_TOO_LONG_FOR_A_NUMBER = 50
# Numbers this large are refused, like infinite ones.
_HUGE = 1e100
_STANDARD_DTYPES = {"b": bool, "i": np.int64, "u": np.uint64}


def missing(column: pd.Series) -> Mask:
    """Mark NaN, null and blank text, which is how Stata stores a missing string."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    if column.dtype.kind in "biumM":
        return column.isna().to_numpy(bool)
    if isinstance(column.dtype, pd.CategoricalDtype):
        blank = missing(pd.Series(column.cat.categories))
        # A missing row has the code -1, which picks the True at the end.
        return np.append(blank, True)[column.cat.codes]
    values = column.to_numpy(object)
    blank = np.array([isinstance(v, str) and not v.strip() for v in values], bool)
    return pd.isna(values) | blank


def clean(column: pd.Series, rows: Ints, name: str) -> pd.Series:
    """Copy some rows, none of them missing, in a standard dtype.

    Categories and the precision of floats stay: they are part of what it means.
    """
    values = column.array.take(rows)
    if isinstance(values, pd.Categorical):
        return pd.Series(values)
    kind = values.dtype.kind
    if kind in "mM":
        return pd.Series(values)
    if kind in "biuf":
        return pd.Series(np.asarray(values, _standard_dtype(values.dtype)), copy=False)
    return _clean_objects(np.asarray(values, object), name)


def _standard_dtype(dtype: Any) -> Any:
    """Return the numpy dtype for a column of numbers; narrow floats stay narrow."""
    if dtype.kind in _STANDARD_DTYPES:
        return _STANDARD_DTYPES[dtype.kind]
    own = np.dtype(getattr(dtype, "numpy_dtype", None) or float)
    is_narrow = own.itemsize < np.dtype(float).itemsize
    return own if is_narrow else float


def _clean_objects(objects: Values, name: str) -> pd.Series:
    """Return Python objects as numbers if they all are, and otherwise as labels."""
    classes = set(map(type, objects))
    if all(issubclass(c, Real | Decimal | np.bool_) for c in classes):
        series = pd.Series(objects).infer_objects()
        if series.dtype.kind in "biu":
            return series.astype(series.dtype)
        return series.astype(float)
    for c in classes:
        if c.__hash__ is None or issubclass(c, complex | np.complexfloating):
            value = next(v for v in objects if type(v) is c)
            raise CQIVError(
                f"{name} holds values such as {shown(value)}. Give it one real number "
                "or one label in each row."
            )
    try:
        if any(issubclass(c, bytes) for c in classes):
            decoded = [v.decode() if isinstance(v, bytes) else v for v in objects]
            objects = np.array(decoded, object)
        "".join(v for v in set(objects) if isinstance(v, str)).encode()
    except UnicodeError:
        raise CQIVError(
            f"{name} holds text that is not UTF-8. Read the file with its own "
            'encoding, such as encoding="latin-1".'
        ) from None
    return pd.Series(objects, dtype=object)


def spread_out(column: pd.Series, places: Ints, size: int) -> pd.Series:
    """Put a clean column's values at some places in a longer one, missing elsewhere."""
    if places.size == size:
        return column
    source = np.full(size, -1)
    source[places] = np.arange(places.size)
    values = column.array
    if column.dtype.kind in "biu":
        # pandas' own integers and booleans can be missing, and numpy's cannot.
        values = pd.array(column.to_numpy())
    dtype = object if column.dtype == object else None
    return pd.Series(values.take(source, allow_fill=True), dtype=dtype)


def like(column: pd.Series, original: pd.Series, name: str) -> pd.Series:
    """Read a clean column of new values as the kind of column that the sample had."""
    if column.empty:
        return original.iloc[:0]
    if column.dtype == "category":
        column = clean(pd.Series(np.asarray(column)), np.arange(len(column)), name)
    if original.dtype == "category":
        return _like_categories(column, original)
    if is_numeric(original):
        return _like_numbers(column, original, name)
    if original.dtype == object:
        is_number_for_text = (
            is_numeric(column) and pd.api.types.infer_dtype(original) == "string"
        )
        if not is_number_for_text:
            return column.astype(object)
    if original.dtype.kind in "mM" and not is_numeric(column):
        with suppress(TypeError, ValueError):
            return column.astype(original.dtype)
    raise CQIVError(
        f"{name} has the unseen level {shown(column.iloc[0])}: in the fit it held "
        f"values such as {shown(original.iloc[0])}. Give it in the same form."
    )


def _like_categories(column: pd.Series, original: pd.Series) -> pd.Series:
    """Give new values the sample's categories, followed by any that it lacks."""
    labels = original.cat.categories
    if is_numeric(column) and labels.dtype.kind == "f":
        column = column.astype(labels.dtype)
    if len(labels):
        unseen = pd.Index(column.unique()).difference(labels, sort=False)
        if len(unseen):
            labels = labels.append(unseen)
    return pd.Series(pd.Categorical(column, labels, original.cat.ordered))


def _like_numbers(column: pd.Series, original: pd.Series, name: str) -> pd.Series:
    """Give new values the sample's dtype if it is sure to hold them, or else floats."""
    if column.dtype == original.dtype:
        return column
    are_integers = column.dtype.kind in "iu" and original.dtype.kind in "iu"
    if are_integers and column.min() >= 0:
        if column.max() >= 2**63:  # too large for int64
            return column.astype(np.uint64)
        return column.astype(original.dtype)
    return pd.Series(numbers(column, name, "As in the sample, this column"))


def is_numeric(column: pd.Series) -> bool:
    """Say whether a clean column holds numbers."""
    return column.dtype.kind in "biuf"


def numbers(
    column: pd.Series, name: str, role: str, whole: pd.Series | None = None
) -> Floats:
    """Return a clean column as floats, or say why it cannot serve in its role."""
    if column.empty:
        return np.empty(0)
    if is_numeric(column):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype == "category" and column.cat.categories.dtype.kind in "biuf":
        return column.to_numpy(float)
    refuse_numbers_as_text(column, name, whole, or_categories=False)
    raise CQIVError(
        f"{role} must be numeric, but {name} holds values such as "
        f"{shown(column.iloc[0])}. Convert it to numbers.{stata_labels(column)}"
    )


def check_finite(values: Floats, text: str) -> None:
    """Refuse infinite, undefined and overflowing values."""
    if values.size == 0 or -_HUGE < values.min() <= values.max() < _HUGE:
        return
    is_usable = np.abs(values) < _HUGE  # NaN is not
    bad = ~is_usable.reshape(len(values), -1).all(axis=1)
    value = values[~is_usable][0]
    if np.isfinite(value):
        problem = "too large to work with"
        remedy = "Rescale it, or drop those rows."
    else:
        problem = "not finite (undefined)" if np.isnan(value) else "infinite"
        remedy = "Drop those rows, or use a term that is finite in every row."
    raise CQIVError(
        f"{text} is {problem} in {count(int(bad.sum()))}, with values such as "
        f"{shown(value)}. {remedy}"
    )


def refuse_numbers_as_text(
    column: pd.Series,
    name: str,
    whole: pd.Series | None = None,
    *,
    or_categories: bool = True,
) -> None:
    """Refuse text that is mostly numbers, which would otherwise become dummies.

    The value at fault may lie in a row of the `whole` column that is not in use.
    """
    if column.dtype.kind != "O" or not _is_mostly_numbers(column):
        return
    if not any(isinstance(value, str) for value in pd.unique(column)):
        return
    values = pd.unique(column if whole is None else pd.concat([column, whole]))
    texts = [value for value in values if isinstance(value, str) and value.strip()]
    is_odd = pd.to_numeric(pd.Series(texts), errors="coerce").isna()
    message = (
        f"{name} holds numbers stored as text, or mixed with text, such as "
        f"{shown(texts[is_odd.argmax()])}.{stata_labels(column)} Read the file with "
        "decimal=, thousands= or na_values=, or correct such values, and convert it "
        f"with pd.to_numeric(data[{name!r}])."
    )
    if or_categories:
        message += f" If categories are meant, write C({quoted(name)})."
    raise CQIVError(message)


def _is_mostly_numbers(column: pd.Series) -> bool:
    """Say whether half of the labels, or half of the rows, look like numbers."""
    counts = column.value_counts(sort=False)
    is_present = [n > 0 and not _is_missing_mark(label) for label, n in counts.items()]
    counts = counts[is_present]
    numeric = np.array([_is_number(label) for label in counts.index], bool)
    if not numeric.any():
        return False
    share_of_labels = numeric.mean()
    share_of_rows = counts[numeric].sum() / counts.sum()
    return bool(max(share_of_labels, share_of_rows) >= 0.5)


def refuse_labels_as_numbers(column: pd.Series, name: str, term: str) -> None:
    """Refuse a term that compares a column of labels with a number."""
    if column.dtype.kind != "O":
        return
    labels = list(pd.unique(column.dropna()))
    if labels and all(isinstance(label, str) for label in labels):
        refuse_numbers_as_text(column.dropna(), name)
        raise CQIVError(
            f"{term} compares {name} with a number, but it holds labels: "
            f"{listing(map(shown, labels))}. Compare it with one of them, as in "
            f"I({quoted(name)} == {shown(labels[-1])}).{stata_labels(column)}"
        )


def _is_missing_mark(value: Any) -> bool:
    """Say whether a label is a usual way to write a missing value."""
    return isinstance(value, str) and bool(_MISSING.fullmatch(value.strip()))


def refuse_missing_marks(labels: Any, name: str) -> None:
    """Refuse labels such as "." that would make a category of the missing rows."""
    for label in labels:
        if _is_missing_mark(label):
            raise CQIVError(
                f"{name} holds the text {shown(label)}, which usually means a missing "
                f"value. Read the file with na_values={shown(label)}, or replace it "
                "with None. If it is a real category, give it another label."
            )


def stata_labels(column: pd.Series) -> str:
    """Return a hint for categories, which may be a Stata file's labelled numbers."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return ""
    return (
        " If it has Stata value labels, read the file with convert_categoricals=False."
    )


def _is_number(value: Any) -> bool:
    """Say whether a value is a number, or text that a person would read as one."""
    if isinstance(value, str):
        is_short = len(value) < _TOO_LONG_FOR_A_NUMBER
        return is_short and bool(_NUMBER.fullmatch(value.strip()))
    return isinstance(value, Real | Decimal)
