"""Expressions fitted to the sample: their levels, their state, and their values."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic import FactorValues

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, Notes
from cqivformula.formula.data import cleaning, textual
from cqivformula.formula.design.categories import Levels, find_levels
from cqivformula.formula.design.outputs import as_floats, as_labels
from cqivformula.formula.design.rows import Rows, Values
from cqivformula.formula.text.expression import Expression
from cqivformula.formula.text.functions import Categories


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
            cleaning.check_finite(values, text)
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
        if declared or not cleaning.is_numeric(labels):
            if declared is None and labels.dtype == object:
                _refuse_text(expression, rows)  # x * 2 repeats text
            levels = find_levels(labels, declared, expression, notes)
            spans = declared is None or bool(declared.spans_intercept)
            return Factor(expression, state, (), levels, spans), levels.codes(labels)
    fields, values = as_floats(result, expression, rows.size)
    cleaning.check_finite(values, expression.text)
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
        textual.refuse_numbers_as_text(rows.columns[name], name)
