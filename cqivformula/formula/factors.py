"""Expressions fitted to the sample: their levels, their state, and their values."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.cast import as_columns
from numpy.typing import NDArray

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, Notes, count
from cqivformula.formula.categories import Levels, find_levels
from cqivformula.formula.columns import (
    check_finite,
    clean,
    is_numeric,
    missing,
    numbers,
    refuse_numbers_as_text,
)
from cqivformula.formula.data import vector
from cqivformula.formula.expressions import Categories, Columns, Expression
from cqivformula.formula.limits import check_width

# Floats by columns for a numeric factor; each row's level for a categorical one.
Values = NDArray[Any]


@dataclass(frozen=True)
class Rows:
    """Some rows of data, with the values of the factors that are known for them."""

    size: int
    columns: Columns
    values: dict[Expression, Values] = field(default_factory=dict)

    def take(self, positions: NDArray[Any]) -> "Rows":
        """Return some of the rows, with no factor's values."""
        columns = {
            name: column.take(positions).reset_index(drop=True)
            for name, column in self.columns.items()
        }
        return Rows(len(positions), columns)

    def needed_by(self, expressions: Iterable[Expression]) -> "Rows":
        """Return just what it takes to evaluate some expressions."""
        wanted = set(expressions)
        values = {e: self.values[e] for e in wanted if e in self.values}
        names = {name for e in wanted - set(values) for name in e.columns}
        return Rows(self.size, {name: self.columns[name] for name in names}, values)


@dataclass(frozen=True)
class Factor:
    """An expression, with what it learnt from the sample.

    Attributes
    ----------
    names
        The names of a numeric factor's columns.
    levels
        The levels of a categorical factor.
    spans_intercept
        Whether its columns sum to one, so that one goes if there is an intercept.
    """

    expression: Expression
    state: dict[int, Any]
    names: tuple[str, ...] = ()
    levels: Levels | None = None
    spans_intercept: bool = False

    @property
    def size(self) -> tuple[int, bool]:
        """The number of levels or columns, and whether they span the intercept."""
        return len(
            self.levels.labels if self.levels else self.names
        ), self.spans_intercept

    def values(self, rows: Rows, control: Floats | None = None) -> Values:
        """Return the values for some rows, which may not all be finite."""
        if self.expression in rows.values:
            return rows.values[self.expression]
        result = self.expression.evaluate(rows.columns, self.state, control)
        if self.levels is not None:
            return self.levels.codes(as_labels(result, self.expression, rows.size))
        return as_floats(result, self.expression, rows.size)[1]

    def checked(self, rows: Rows, control: Floats | None = None) -> Values:
        """Return the values for some rows, refusing any that cannot be used."""
        values, text = self.values(rows, control), self.expression.text
        if self.levels is None:
            check_finite(values, text)
        elif (values < 0).any():
            result = self.expression.evaluate(rows.columns, self.state, control)
            unseen = as_labels(result, self.expression, rows.size)[values < 0]
            raise self.levels.unseen(unseen, text)
        return values

    def check_row_wise(
        self, sample: Rows, control: Floats | None, purpose: str
    ) -> None:
        """Refuse code such as `x.rank()`, whose value depends on the other rows."""
        if self.expression.is_column:
            return
        values = self.values(sample, control)
        order = np.argsort(values.reshape(sample.size, -1)[:, 0], kind="stable")
        size = min(max(sample.size // 4, 2), 100)
        for some in (order[:size], order[-size:]):
            rows = (
                Rows(sample.size, sample.columns)
                .needed_by([self.expression])
                .take(some)
            )
            try:
                again = self.values(rows, None if control is None else control[:, some])
                tolerance = 1e-9 * np.abs(values[some]).max()
                same = np.allclose(again, values[some], rtol=0, atol=tolerance)
            except ValueError:
                same = False
            if not same:
                raise CQIVError(
                    f"{self.expression.text} depends on the whole sample, not on each "
                    f"row alone, so it cannot be used for {purpose}. Write it with "
                    "center(x), scale(x) or fixed numbers, or store it as a column."
                )


def fit_factor(
    expression: Expression, rows: Rows, notes: Notes, control: Floats | None = None
) -> tuple[Factor, Values]:
    """Fit an expression to the sample, and return its values there too."""
    state: dict[int, Any] = {}
    result = expression.evaluate(rows.columns, state, control)
    dtype = getattr(result, "dtype", None)
    if isinstance(result, Categories) or getattr(dtype, "kind", "f") in "OUSTmM":
        labels = as_labels(result, expression, rows.size)
        declared = result if isinstance(result, Categories) else None
        if declared or not is_numeric(labels):
            if declared is None and labels.dtype == object:
                _refuse_text(expression, rows)  # x * 2 repeats text
            levels = find_levels(labels, declared, expression, notes)
            spans = declared is None or bool(declared.spans_intercept)
            return Factor(expression, state, (), levels, spans), levels.codes(labels)
    fields, values = as_floats(result, expression, rows.size)
    check_finite(values, expression.text)
    if not expression.is_column and np.ptp(values) == 0:
        _refuse_text(expression, rows)  # x == 1 never holds where x is "1"
    names = tuple(expression.name + suffix for suffix in fields)
    spans = (
        isinstance(result, FactorValues)
        and result.__formulaic_metadata__.spans_intercept
    )
    return Factor(expression, state, names, None, spans), values


def _refuse_text(expression: Expression, rows: Rows) -> None:
    for name in expression.columns:
        refuse_numbers_as_text(rows.columns[name], name)


def as_labels(result: Any, expression: Expression, size: int) -> pd.Series:
    """Return a categorical result as a clean column."""
    data = result.data if isinstance(result, Categories) else result
    if expression.is_column:
        return data
    labels = _per_row(data, expression, size)
    if absent := int(missing(labels).sum()):
        raise CQIVError(
            f"{expression.text} is missing in {count(absent)}. Drop those rows, or "
            "use a term that has a value in every row."
        )
    return clean(labels, np.arange(size), expression.text)


def _per_row(result: Any, expression: Expression, size: int) -> pd.Series:
    result = result.__wrapped__ if isinstance(result, FactorValues) else result
    series = vector(result, expression.text)
    if len(series) != size:
        raise CQIVError(
            f"{expression.text} has length {len(series):,}, but must give one value "
            f"for each of the {count(size)} in use. Compute it from the data's columns."
        )
    if isinstance(result, pd.Series) and not result.index.equals(series.index):
        raise CQIVError(
            f"{expression.text} does not keep the rows in their order. Store it as a "
            "column of the data first."
        )
    return series


def as_floats(
    result: Any, expression: Expression, size: int
) -> tuple[list[str], Floats]:
    """Return the suffixes that name a numeric result's columns, and the columns."""
    if (
        isinstance(result, np.ndarray)
        and result.shape == (size,)
        and result.dtype == float
    ):
        return [""], np.asarray(result)[:, None]
    is_wide = isinstance(result, dict | pd.DataFrame) or getattr(result, "ndim", 1) == 2
    parts = (
        {f"[{k}]": v for k, v in as_columns(result).items()}
        if is_wide
        else {"": result}
    )
    check_width(len(parts), expression.text)
    if not parts:
        raise CQIVError(
            f"{expression.text} gives no columns. Remove it, or enlarge it."
        )
    columns = []
    for part in parts.values():
        series = part if expression.is_column else _per_row(part, expression, size)
        if not is_numeric(series):
            series = as_labels(series, expression, size)
        columns.append(numbers(series, expression.name, "This term"))
    return list(parts), columns[0][:, None] if len(columns) == 1 else np.array(
        columns
    ).T
