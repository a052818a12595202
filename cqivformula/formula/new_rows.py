"""Other rows, read as the sample was read, for predictions."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import AN_ARRAY, CQIVError, count
from cqivformula.formula.censoring import censoring_point, values_of
from cqivformula.formula.columns import clean, is_numeric, numbers
from cqivformula.formula.data import Table
from cqivformula.formula.design import build, filled
from cqivformula.formula.expressions import columns_of
from cqivformula.formula.factors import Rows
from cqivformula.formula.model import Model
from cqivformula.formula.sample import Given, complete_rows
from cqivformula.formula.second_stage import SecondStage

_OTHER_WAY = (
    "It is needed to estimate the control variable; to hold that fixed instead, pass "
    "control=0.5."
)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The complete rows of some data.

    Attributes
    ----------
    data_index, rows
        The data's whole index, and the positions in it of the complete rows.
    d, r, c
        D, R and C for those rows, where they were asked for and the model has them.
    """

    stage: SecondStage
    data: Rows
    data_index: pd.Index
    rows: Ints
    d: Floats | None = None
    r: Floats | None = None
    c: Floats | None = None

    def x(self, control: Floats | None) -> Floats:
        """Return X for these rows, given their control term."""
        stage = self.stage
        if not self.rows.size:
            return np.empty((0, len(stage.columns)), order="F")
        if control is not None:
            shape = len(control), self.rows.size
            control = filled(np.broadcast_to(control, shape).astype(float))
        x = build(stage.columns, self.data, control)
        if self.data is stage.model.data:
            return x
        for column, weights in stage.dropped.items():
            actual = build([column], self.data, control)[:, 0]
            size = np.abs(x) @ np.abs(weights)
            size += np.abs(stage.x.matrix[:1000]).mean(axis=0) @ np.abs(weights)
            if broken := int((np.abs(actual - x @ weights) > 1e-4 * size).sum()):
                raise CQIVError(
                    f"{column.name} was dropped as redundant in the sample, but is not "
                    f"redundant in {count(broken)} of the new data, so the model says "
                    "nothing about them. Drop those rows, or refit without it."
                )
        return x


def new_rows(
    stage: SecondStage, data: Any, *, first_stage: bool, censor: bool
) -> NewRows:
    """Read the columns that X needs, and those of R and C if they are asked for."""
    model, sample = stage.model, stage.model.sample
    first = model.first_stage if first_stage else None
    columns = [*stage.columns, *stage.dropped, *(first.columns if first else [])]
    for factor in {id(p.factor): p.factor for c in columns for p in c.pieces}.values():
        if data is not None or factor.expression.uses_control:
            factor.check_row_wise(model.data, stage.control, "predictions")
    if data is None:
        d, r = (sample.d, sample.r) if first else (None, None)
        c = sample.c if censor else None
        return NewRows(stage, model.data, model.data_index, model.rows, d, r, c)

    table = Table(data)
    in_x = columns_of(*(column.term for column in [*stage.columns, *stage.dropped]))
    names = columns_of(*(column.term for column in columns))
    for name in names:
        if name not in table:
            unknown = table.unknown(name)
            raise unknown if name in in_x else CQIVError(f"{unknown} {_OTHER_WAY}")
    point = _censoring_point(model, table) if censor and sample.c is not None else None
    needed = [(name, table[name]) for name in names]
    needed += [(point.name, point.values)] if isinstance(point, Given) else []
    positions = complete_rows(len(table), needed)[0]
    rows = Rows(
        positions.size,
        {
            name: _like(table, name, positions, model.data.columns[name])
            for name in names
        },
    )
    d = r = None
    if first and model.spec.endogenous:
        d, r = np.empty(0), np.empty((0, len(first.columns)))
        if positions.size:
            d = model.factors[model.spec.endogenous].checked(rows)[:, 0]
            r = build(first.columns, rows)
    c = None if point is None else values_of(point, positions)
    return NewRows(stage, rows, table.index, positions, d, r, c)


def _like(table: Table, name: str, positions: Ints, original: pd.Series) -> pd.Series:
    """Return a new column, as numbers if the sample's column was numbers."""
    column = clean(table[name], positions, name)
    if is_numeric(original) and not is_numeric(column):
        return pd.Series(numbers(column, name, "As in the sample, this column"))
    return column


def _censoring_point(model: Model, table: Table) -> float | Given | None:
    name = model.censor_name
    if name is not None and name in table:
        return censoring_point(name, table)
    if isinstance(model.censor, float):
        return model.censor
    remedy = "Refit with censor= naming a column" if name == AN_ARRAY else "Add it"
    where = "was given as an array" if name == AN_ARRAY else f"is the column {name!r}"
    raise CQIVError(
        f"The censoring point {where}, which the new data does not have. {remedy}, or "
        "pass latent=True."
    )
