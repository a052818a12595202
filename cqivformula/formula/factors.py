"""Expressions fitted to the sample, which then mean the same on any rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cqivformula.arrays import Floats, Ints, Values
from cqivformula.data.cleaning import (
    check_finite,
    numbers,
    refuse_numbers_as_text,
    stata_labels,
)
from cqivformula.errors import CQIVError, count
from cqivformula.formula.categories import Levels, find_levels
from cqivformula.formula.evaluation import Memory, Value, evaluate
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression
from cqivformula.notes import Notes

# Values are the same if they differ by no more than this share of the largest.
_SAME_VALUES = 1e-9
# Code is tried again on parts of the sample: of about a quarter, within these sizes.
_FEWEST_TRIAL_ROWS = 2
_MOST_TRIAL_ROWS = 100


def _whole(rows: Rows) -> Rows:
    """View the rows inside the user's whole frame."""
    return rows


def _bare(rows: Rows) -> Rows:
    """View the rows on their own, and without the user's index."""
    return rows.alone().unlabelled()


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
    view
        Gives the frame that it runs on: the whole, unless the code fails there.
    """

    expression: Expression
    memory: Memory
    names: tuple[str, ...] = ()
    levels: Levels | None = None
    spans_intercept: bool = False
    view: Callable[[Rows], Rows] = _whole

    @property
    def size(self) -> tuple[int, bool]:
        """The number of levels or columns, and whether they span the intercept."""
        if self.levels is None:
            return len(self.names), self.spans_intercept
        return len(self.levels.labels), self.spans_intercept

    def values(self, rows: Rows, control: Floats | None = None) -> Values:
        """Return the values for some rows, which may not all be finite."""
        if self.expression in rows.values:
            return rows.values[self.expression]
        value = self._value(rows, control)
        if self.levels is not None:
            return self.levels.codes(value.data)
        if len(value.suffixes) != len(self.names):
            raise CQIVError(
                f"{self.expression.text} does not give the columns of numbers that it "
                "gave in the fit. Store it as a column of the data, and refit."
            )
        return value.data

    def checked(self, rows: Rows, control: Floats | None = None) -> Values:
        """Return the values for some rows, refusing any that cannot be used."""
        values = self.values(rows, control)
        text = self.expression.text
        if self.levels is None:
            check_finite(values, text)
        elif (values < 0).any():
            labels = self._value(rows, control).data
            raise self.levels.unseen(labels[values < 0], text)
        return values

    def check_row_wise(
        self, sample: Rows, control: Floats | None, purpose: str
    ) -> bool:
        """Refuse code such as `x.rank()`, whose value depends on the other rows.

        It must give the same values on parts of the sample as on all of it. Returns
        whether it needs the user's index to do so.
        """
        if self.expression.is_column or self.expression.control_index is not None:
            return False
        values = self.values(sample, control)
        sample = replace(sample, values={}).needed_by([self.expression])
        if not self._gives(values, sample, control):
            raise changed_since_fit(self.expression.text)
        parts = _trial_parts(values, sample.size)
        for labelled in False, True:
            if all(
                self._gives_on_part(values, sample, control, part, labelled)
                for part in parts
            ):
                return labelled
        raise CQIVError(
            f"{self.expression.text} depends on the whole sample, not on each "
            f"row alone, so it cannot be used for {purpose}. Write it with "
            "center(x), scale(x) or fixed numbers, or store it as a column."
        )

    def _gives_on_part(
        self,
        known: Values,
        sample: Rows,
        control: Floats | None,
        part: Ints,
        labelled: bool,
    ) -> bool:
        """Say whether a part of the sample, on its own, gets its `known` values."""
        rows = sample.after_first(part)
        if not labelled:
            rows = rows.unlabelled()
        in_use = np.append(0, part)  # after_first adds the first row
        if control is not None:
            control = control[:, in_use]
        return self._gives(known[in_use], rows, control)

    def _gives(self, known: Values, rows: Rows, control: Floats | None) -> bool:
        """Say whether the code gives the `known` values on some rows."""
        try:
            again = self.values(rows, control)
        except CQIVError:
            return False
        tolerance = _SAME_VALUES * np.abs(known).max()
        return np.allclose(again, known, rtol=0, atol=tolerance)

    def _value(self, rows: Rows, control: Floats | None) -> Value:
        return evaluate(self.expression, self.view(rows), self.memory, control)


def _trial_parts(values: Values, rows: int) -> list[Ints]:
    """Return the rows of the lowest values, of the highest, and of an even spread."""
    first_column = values.reshape(rows, -1)[:, 0]
    order = np.argsort(first_column, kind="stable")
    size = min(max(rows // 4, _FEWEST_TRIAL_ROWS), _MOST_TRIAL_ROWS)
    step = max(rows // size, 2)
    return [order[:size], order[-size:], order[::-step]]


def changed_since_fit(text: str) -> CQIVError:
    """Return the error for code that does not repeat its own values."""
    return CQIVError(
        f"{text} no longer gives the values that it gave in the fit: a variable that "
        "it reads has changed since, or it is random. Restore that variable, or refit."
    )


def fit_factor(
    expression: Expression, rows: Rows, notes: Notes, control: Floats | None = None
) -> tuple[Factor, Values]:
    """Fit an expression to the sample, and return its values there too.

    Code can fail on what lies outside the sample, such as a missing value, or on a
    repeated index. It then gets the sample alone, and last the sample with no index.
    """
    errors = []
    for view in _whole, Rows.alone, _bare:
        memory = Memory()
        try:
            value = evaluate(expression, view(rows), memory, control)
            if value.is_numeric and np.isnan(value.data).all():
                check_finite(value.data, expression.text)
        except CQIVError as error:
            errors.append(error)
            continue
        memory.is_fitted = True
        memory.gives_labels = not value.is_numeric
        factor, values = _fitted(expression, memory, view, value, rows)
        if view is _whole:
            return factor, values
        try:
            factor.check_row_wise(rows, control, purpose="")
        except CQIVError:
            if view is _bare:
                break
            notes.add(
                f"{expression.text} has no value on the whole data, so it was computed "
                f"on the {count(rows.size)} in use."
            )
        return factor, values
    raise errors[1]  # the one from the sample alone, with its index


def fit_numeric(expression: Expression, rows: Rows, role: str, notes: Notes) -> Factor:
    """Fit a variable that must be one column of numbers; `rows` keeps the values."""
    if expression.is_column:
        column = rows.columns[expression.name]
        numbers(column, expression.name, role, rows.frame[expression.name])
        if column.dtype == "category":
            raise CQIVError(
                f"{role} must be numeric, but {expression.text} is categorical. "
                f"Convert it with .astype(float).{stata_labels(column)}"
            )
    factor, values = fit_factor(expression, rows, notes)
    rows.values[expression] = values
    if len(factor.names) != 1:
        if factor.levels:
            found = "is categorical"
        else:
            found = f"has {len(factor.names)} columns"
        raise CQIVError(
            f"{role} must be one column of numbers, but {expression.text} {found}. "
            "Name the variable itself; functions of a regressor go among the controls."
        )
    return factor


def _fitted(
    expression: Expression,
    memory: Memory,
    view: Callable[[Rows], Rows],
    value: Value,
    rows: Rows,
) -> tuple[Factor, Values]:
    """Make the factor from its first value, and return its numbers or codes too."""
    if _may_come_from_text(value, expression):
        for name in expression.columns:
            if not (expression.is_column and rows.columns[name].dtype == "category"):
                refuse_numbers_as_text(rows.columns[name], name, rows.frame[name])
    if not value.is_numeric:
        levels = find_levels(value.data, value.declared, expression)
        spans = value.declared is None or value.spans_intercept
        factor = Factor(
            expression, memory, levels=levels, spans_intercept=spans, view=view
        )
        return factor, levels.codes(value.data)
    check_finite(value.data, expression.text)
    factor = Factor(
        expression,
        memory,
        names=tuple(expression.name + suffix for suffix in value.suffixes),
        spans_intercept=value.spans_intercept,
        view=view,
    )
    return factor, value.data


def _may_come_from_text(value: Value, expression: Expression) -> bool:
    """Say whether a value looks like what numbers stored as text would give.

    Where x is "1", x == 1 never holds and so is constant, and x * 2 repeats the text.
    """
    if value.is_numeric:
        is_constant = (value.data == value.data[:1]).all()
        return is_constant
    if value.declared is not None:
        return False
    return expression.is_column or value.data.dtype == object
