"""The sample with some variables set to a value, or shifted, in every row.

All that depends on them is rebuilt: the columns of X, and a limit that is one of them.
Each row keeps its other variables and its control terms.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Values
from cqivformula.data.censoring import (
    CensoringPoint,
    refuse_crossed_limits,
)
from cqivformula.data.cleaning import is_numeric, like
from cqivformula.data.dependence import determines
from cqivformula.effects.averages import Moved, Scenario
from cqivformula.effects.identification import refuse_absorbed, refuse_broken_relations
from cqivformula.effects.outcomes import PredictedOutcome
from cqivformula.effects.stored_functions import refuse_stored_functions
from cqivformula.effects.variables import Variable
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.estimator.setup import Design, Limit
from cqivformula.formula.categories import Levels
from cqivformula.formula.design import DesignColumn, build, factors_of, filled
from cqivformula.formula.evaluation_frame import Rows, shifted
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.notes import Gravity, Notes

# Columns that differ by row are kept for the draws, up to this many values in all.
KEPT_VALUES = 2**22


class Shift(NamedTuple):
    """In place of a value: each row's own, plus this amount."""

    amount: float


class Scenarios:
    """Sets some variables. A `control` is the control terms that every row is given."""

    def __init__(
        self,
        stage: SecondStageDesign,
        variables: Sequence[Variable],
        outcome: PredictedOutcome,
        notes: Notes,
        control: Floats | None = None,
    ) -> None:
        self.points = [] if outcome.latent else stage.model.points
        self.on = outcome.on
        self.stage = stage
        self.variables = variables
        self.control = control
        chosen = tuple(variable.expression for variable in variables)
        names = set(columns_of(chosen))
        rows = stage.model.data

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
            refuse_half_moves(variable, [*self.factors, *chosen])
            check_movable(stage, variable, self.points, variables, notes)
        # What reads only the values that are set is the same in every row.
        self.constant: set[Expression] = set()
        for e, factor in self.factors.items():
            if e in chosen and not e.is_column:
                continue  # its value is given, and is never computed
            reads_index = factor.check_row_wise(
                rows, stage.control, "effects and curves"
            )
            reads_own_control = e.uses_control and control is None
            if names.issuperset(e.columns) and not (reads_index or reads_own_control):
                self.constant.add(e)
        self._room = KEPT_VALUES

    @cached_property
    def _one_row(self) -> Rows:
        return self.stage.model.data.after_first(np.empty(0, np.int64))

    def at(self, values: Sequence[Any]) -> Scenario:
        """Return the scenario in which the variables take these values."""
        stage = self.stage
        pairs = list(zip(self.variables, values, strict=True))
        where = "with " + ", ".join(_described(v, x) for v, x in pairs)
        try:
            changed = self._changed(pairs)
            limits = self._limits(pairs)
            columns = changed(stage.control)
        except CQIVError as error:
            raise CQIVError(f"The terms cannot be rebuilt {where}. {error}") from error
        if pairs and stage.dropped:
            x = stage.x.matrix.copy(order="F")
            x[:, self.positions] = columns
            refuse_broken_relations(stage, x, *changed.state(stage.control), where)
        if not self.positions:
            return Scenario(None, limits, self.on)
        if len(columns) == 1:  # one row stands for all, in every draw
            return Scenario(Moved(self.positions, Design(columns).at), limits, self.on)
        return Scenario(Moved(self.positions, changed), limits, self.on)

    def rows(self, values: Sequence[Any]) -> Rows:
        """Return the sample's rows, with the variables set to these values."""
        pairs = list(zip(self.variables, values, strict=True))
        rows, _ = self._changed(pairs).state(None)
        return rows

    def _limits(self, pairs: Sequence[tuple[Variable, Any]]) -> tuple[Limit, ...]:
        """Return the limits, moving any that is one of the variables."""
        limits = []
        for point in self.points:
            c = point.limit.c
            for variable, x in pairs:
                if is_the_limit(variable, point):
                    c = np.broadcast_to(_numbers(variable, x), c.shape)
            limits.append(Limit(c, point.sign))
        if len(limits) == 2:
            floor, ceiling = limits
            refuse_crossed_limits(floor.c, ceiling.c, floor.c > ceiling.c)
        return tuple(limits)

    def _changed(self, pairs: Sequence[tuple[Variable, Any]]) -> "_Changed":
        """Set the values, and work out ahead the factors that no draw changes."""
        rows = self.stage.model.data
        data = {}
        known: dict[Expression, Values] = {}
        varying: set[str] = set()
        for variable, x in pairs:
            e = variable.expression
            if isinstance(x, Shift):
                varying.update(e.columns)
                if not e.is_column:
                    known[e] = _numbers(variable, x)[:, None]
                elif e.name in rows.columns:
                    rows = rows.shifting(e.name, x.amount)
                continue
            value = pd.Series([x])
            if e.is_column:
                if e.name in rows.columns:  # a limit need not be
                    data[e.name] = like(value, variable.values, e.name)
            elif levels := self.factors[e].levels:
                known[e] = levels.codes(value)
            else:
                known[e] = value.to_numpy(float)[:, None]
        whole = _Changed(self.columns, rows, data, known, self.control)
        # It holds `known` itself, and so sees what is added to it.
        for e, factor in self.factors.items():
            if e in self.constant and varying.isdisjoint(e.columns):
                one = replace(whole, rows=self._one_row)
                known[e] = factor.checked(*one.state(None))
            elif e not in known and not e.uses_control and rows.size < self._room:
                known[e] = factor.checked(*whole.state(None))
                self._room -= known[e].size
        needed = [e for column in self.columns for e in column.term]
        if all(e in known and len(known[e]) == 1 for e in needed):
            return replace(whole, is_constant=True)
        return whole


@dataclass(frozen=True)
class _Changed:
    """Maps a draw's control terms to the columns, or if `is_constant` to one row."""

    columns: Sequence[DesignColumn]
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
        if control is not None:
            control = filled(control)
        return replace(rows, values={**rows.values, **self.known}), control

    def __call__(self, control: Floats | None) -> Floats:
        if self.is_constant:
            first = replace(self.rows, positions=self.rows.positions[:1])
            return build(self.columns, replace(first, values=dict(self.known)))
        return build(self.columns, *self.state(control))


def _numbers(variable: Variable, x: Any) -> Floats:
    """Return what a numeric variable becomes: one value, or if shifted one a row."""
    if isinstance(x, Shift):
        return shifted(variable.values, x.amount)
    return np.array(x, float)


def _described(variable: Variable, x: Any) -> str:
    if isinstance(x, Shift):
        return f"{variable.name} shifted by {x.amount:g}"
    return f"{variable.name} = {shown(x)}"


def refuse_half_moves(variable: Variable, others: Sequence[Expression]) -> None:
    """Refuse to set a regressor such as log(spend) apart from its column."""
    e = variable.expression
    if e.is_column:
        return
    for other in others:
        if other != e and set(other.columns) & set(e.columns):
            raise CQIVError(
                f"{e.text} cannot be set alone, since {other.text} would move with it. "
                f"Set {listing(e.columns)} instead."
            )


def is_the_limit(variable: Variable, point: CensoringPoint) -> bool:
    """Say whether a limit is this variable, by its name or as a copy of it."""
    if variable.expression.is_column and variable.name == point.name:
        return True
    return (
        isinstance(point.value, str)
        and is_numeric(variable.values)
        and np.array_equal(variable.values.to_numpy(float), point.limit.c)
    )


def check_movable(
    stage: SecondStageDesign,
    variable: Variable,
    points: Sequence[CensoringPoint],
    together: Sequence[Variable],
    notes: Notes,
) -> None:
    """Refuse or warn if something that depends on a variable would not move with it."""
    refuse_stored_functions(stage, variable, together, notes)
    refuse_absorbed(stage, variable)
    for point in points:
        is_one_number = isinstance(point.value, float)
        if is_one_number or any(is_the_limit(v, point) for v in together):
            continue
        if _determines(variable, point.limit.c):
            notes.warn(
                f"In the data, the censoring point ({point.name}) is a function of "
                f"{variable.name}, but each row keeps its own here. If it should move "
                "too, set its column as well in average_predictions(), or pass "
                "latent=True.",
                Gravity.BIAS,
                f"The censoring point is held fixed as {variable.name} moves.",
            )


def _determines(variable: Variable, c: Floats) -> bool:
    """Say whether, in the sample, a limit is a function of a variable."""
    if variable.levels is None:
        return determines(variable.values.to_numpy(float), c)
    codes = Levels(tuple(variable.levels)).codes(variable.values)
    return bool(pd.Series(c).groupby(codes).nunique().max() == 1)
