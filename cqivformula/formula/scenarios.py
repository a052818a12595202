"""The columns of X that change when some variables are set, in every row, to a value.

Each row keeps its other variables and its control terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.estimator.effects import Moved
from cqivformula.estimator.setup import Design
from cqivformula.formula.categories import Levels
from cqivformula.formula.columns import like
from cqivformula.formula.design import Column, build, factors_of, filled
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.hidden import refuse_hidden_dependence
from cqivformula.formula.rows import Rows, Values
from cqivformula.formula.second_stage import SecondStage
from cqivformula.formula.variables import Variable

# Factors that differ by row are kept for the draws, up to this many values in all.
_KEPT = 2**22
_LEVELS_SEARCHED = 20


class Scenarios:
    """Sets some variables. A `control` is the control terms that every row is given."""

    def __init__(
        self,
        stage: SecondStage,
        variables: Sequence[Variable],
        control: Floats | None = None,
    ) -> None:
        self.stage, self.variables, self.control = stage, variables, control
        chosen = tuple(variable.expression for variable in variables)
        names, rows = set(columns_of(chosen)), stage.model.data

        def moves(e: Expression) -> bool:
            is_fixed = e.uses_control and control is not None
            return is_fixed or not names.isdisjoint(e.columns)

        self.positions = tuple(
            j for j, column in enumerate(stage.columns) if any(map(moves, column.term))
        )
        self.columns = [stage.columns[j] for j in self.positions]
        self.factors = {
            f.expression: f for f in factors_of(self.columns) if moves(f.expression)
        }
        stage.check_control_terms()
        for variable in variables:
            _check(stage, variable, [*self.factors, *chosen])
        # What reads only the values that are set is the same in every row.
        self.constant = {
            e
            for e, factor in self.factors.items()
            if e not in chosen or e.is_column
            if not factor.check_row_wise(rows, stage.control, "effects and curves")
            and names.issuperset(e.columns)
            and (control is not None or not e.uses_control)
        }
        self._one_row, self._room = rows.after_first(np.empty(0, np.int64)), _KEPT

    def at(self, point: Sequence[Any]) -> Moved:
        """Return the columns that change when the variables take these values."""
        stage, pairs = self.stage, list(zip(self.variables, point, strict=True))
        where = "with " + ", ".join(f"{v.name} = {shown(x)}" for v, x in pairs)
        try:
            changed = self._changed(pairs)
            values = changed(stage.control)
        except CQIVError as error:
            raise CQIVError(f"The terms cannot be rebuilt {where}. {error}") from error
        if stage.dropped:
            x = stage.x.matrix.copy(order="F")
            x[:, self.positions] = values
            stage.check_dropped(x, *changed.state(stage.control), where)
        return Moved(self.positions, Design(values).at if len(values) == 1 else changed)

    def _changed(self, pairs: Sequence[tuple[Variable, Any]]) -> "_Changed":
        rows, data, known = self.stage.model.data, {}, {}
        for variable, x in pairs:
            e, value = variable.expression, pd.Series([x])
            if e.is_column:
                data[e.name] = like(value, variable.values, e.name)
            elif levels := self.factors[e].levels:
                known[e] = levels.codes(value)
            else:
                known[e] = value.to_numpy(float)[:, None]
        whole = _Changed(self.columns, rows, data, known, self.control)
        one = replace(whole, rows=self._one_row)
        for e, factor in self.factors.items():
            if e in self.constant:
                known[e] = factor.checked(*one.state(None))
            elif e not in known and not e.uses_control and rows.size < self._room:
                known[e] = factor.checked(*whole.state(None))
                self._room -= known[e].size
        if all(len(known.get(e, ())) == 1 for c in self.columns for e in c.term):
            return replace(whole, is_constant=True)
        return whole


@dataclass(frozen=True)
class _Changed:
    """Maps a draw's control terms to the columns, or if `is_constant` to one row."""

    columns: Sequence[Column]
    rows: Rows
    data: Mapping[str, pd.Series]
    known: Mapping[Expression, Values]
    control: Floats | None
    is_constant: bool = False

    def state(self, control: Floats | None) -> tuple[Rows, Floats | None]:
        """Return the rows with the values set, and their control terms."""
        rows = self.rows
        for name, value in self.data.items():
            rows = rows.fixing(name, value)
        if self.control is not None:
            control = self.control.repeat(rows.size, axis=1)
        return (
            replace(rows, values={**rows.values, **self.known}),
            None if control is None else filled(control),
        )

    def __call__(self, control: Floats | None) -> Floats:
        if self.is_constant:
            first = replace(self.rows, positions=self.rows.positions[:1])
            return build(self.columns, replace(first, values=dict(self.known)))
        return build(self.columns, *self.state(control))


def _check(stage: SecondStage, variable: Variable, moved: list[Expression]) -> None:
    """Refuse a variable that cannot be set without the formula missing a part of it."""
    e = variable.expression
    for other in () if e.is_column else moved:
        if other != e and set(other.columns) & set(e.columns):
            raise CQIVError(
                f"{e.text} cannot be set alone, since {other.text} would move with it. "
                f"Set {listing(e.columns)} instead."
            )
    if variable.levels is None:
        refuse_hidden_dependence(stage, e, variable.values.to_numpy(float))
        return
    codes = Levels(tuple(variable.levels)).codes(variable.values)
    for k, level in enumerate(variable.levels[:_LEVELS_SEARCHED]):
        if k or len(variable.levels) > 2:
            text = e.text if variable.is_binary else f"I({e.text} == {shown(level)})"
            refuse_hidden_dependence(stage, replace(e, text=text), 1.0 * (codes == k))
