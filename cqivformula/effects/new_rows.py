"""Other rows, read as the sample was read, for predictions."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.data.censoring import (
    CensoringPoint,
    censoring_point,
    refuse_crossed_limits,
    values_of,
)
from cqivformula.data.cleaning import clean, is_numeric, like, spread_out
from cqivformula.data.reading import UserData
from cqivformula.data.sample import Given, complete_rows
from cqivformula.effects.identification import refuse_broken_relations
from cqivformula.errors import AN_ARRAY, CQIVError, count, listing, shown, warn
from cqivformula.estimator.setup import Limit, Products
from cqivformula.formula.design import build, factors_of, filled
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import columns_of
from cqivformula.formula.factors import Factor
from cqivformula.formula.limit_expressions import add_limits
from cqivformula.formula.second_stage import SecondStageDesign

_OTHER_WAY = (
    "It is needed to estimate the control variable; to hold that fixed instead, pass "
    "control=0.5."
)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The complete rows of some data.

    Attributes
    ----------
    data
        Those rows. If they are not the sample's, one row of the sample precedes them.
    data_index, rows
        The data's whole index, and the positions in it of the complete rows.
    d, r, products, limits
        D, R, the products of D, and C for those rows, where they were asked for and
        the model has them. The sample's own rows need only C.
    """

    stage: SecondStageDesign
    data: Rows
    data_index: pd.Index
    rows: Ints
    d: Floats | None = None
    r: Floats | None = None
    products: dict[int, Products] = field(default_factory=dict)
    limits: tuple[Limit, ...] = ()

    def x(self, control: Floats | None) -> Floats:
        """Return X for these rows, given their control terms."""
        stage = self.stage
        lead = self.data.size - self.rows.size  # 1 if a row of the sample comes first
        if control is not None and stage.control is not None:
            control = np.broadcast_to(control, (len(stage.control), self.rows.size))
            control = filled(np.hstack([stage.control[:, :lead], control]))
        x = build(stage.columns, self.data, control)
        if lead:
            refuse_broken_relations(stage, x, self.data, control, "of the new data")
        return np.asfortranarray(x[lead:])


def new_rows(
    stage: SecondStageDesign, data: Any, *, first_stage: bool, censor: bool
) -> NewRows:
    """Read the columns that X needs, and those of R and C if they are asked for."""
    model = stage.model
    first = model.first_stage if first_stage else None
    columns = [*stage.columns, *stage.dropped]
    if first:
        columns += first.columns
    factors = factors_of(columns)
    stage.check_control_terms()
    indexed = _check_row_wise(stage, factors, is_new=data is not None)
    binding = model.points if censor else []
    if data is None:
        limits = tuple(point.limit for point in binding)
        return NewRows(stage, model.data, model.data_index, model.rows, limits=limits)

    table = UserData(data)
    names = columns_of(*(column.term for column in columns))
    _refuse_absent_columns(stage, table, names)
    add_limits(model.written_limits, table)
    points = {}
    for point in binding:
        found = _censoring_point(point, table)
        if found is not None:
            points[point.sign] = found
    needed = [(name, table[name]) for name in names]
    needed += [(p.name, p.values) for p in points.values() if isinstance(p, Given)]
    positions, _ = complete_rows(len(table), needed)
    for note in table.notes():
        warn(note)

    rows = _after_sample(model.data, table, names, positions, indexed)
    _refuse_unplaced_labels(rows, model.data, factors, stage.control)
    d = None
    r = None
    products = {}
    if first:
        d = build(model.endogenous_columns, rows)[1:].T
        r = np.asfortranarray(build(first.columns, rows)[1:])
        for j, found in model.products.items():
            products[j] = Products(*(part[:, 1:] for part in found.on(rows)))
    limits = tuple(Limit(values_of(p, positions), sign) for sign, p in points.items())
    if len(limits) == 2:
        floor, ceiling = limits
        refuse_crossed_limits(floor.c, ceiling.c, floor.c > ceiling.c)
    return NewRows(
        stage,
        data=rows,
        data_index=table.index,
        rows=positions,
        d=d,
        r=r,
        products=products,
        limits=limits,
    )


def _check_row_wise(
    stage: SecondStageDesign, factors: list[Factor], *, is_new: bool
) -> list[str]:
    """Check the factors that must be rebuilt, and return those that read the index."""
    indexed = []
    for factor in factors:
        if not (is_new or factor.expression.uses_control):
            continue
        if factor.check_row_wise(stage.model.data, stage.control, "predictions"):
            indexed.append(factor.expression.text)
    return indexed


def _refuse_absent_columns(
    stage: SecondStageDesign, table: UserData, names: list[str]
) -> None:
    """Refuse data that lacks a column, with a way round if X does not need it."""
    in_x = columns_of(*(column.term for column in [*stage.columns, *stage.dropped]))
    for name in names:
        if name in table:
            continue
        unknown = table.unknown(name)
        if name in in_x:
            raise unknown
        raise CQIVError(f"{unknown} {_OTHER_WAY}")


def _after_sample(
    sample: Rows, table: UserData, names: list[str], positions: Ints, indexed: list[str]
) -> Rows:
    """Put new rows after the sample's first, in the types that the sample had.

    The frame starts with the two rows of `Rows.after_first`: the data's first row,
    which is not in use, and the sample's first.
    """
    lead = sample.after_first(np.empty(0, np.int64))
    index: pd.Index = pd.RangeIndex(2 + positions.size)
    if indexed:
        if not table.is_labelled or table.index.names != sample.index.names:
            levels = listing(map(shown, sample.index.names))
            raise CQIVError(
                f"{listing(indexed)} reads the index, and the new data's is not like "
                f"the fit's, whose levels are named {levels}. Pass a pandas frame with "
                "such an index, or refit with that index as a column, by reset_index()."
            )
        index = lead.index.append(table.index.take(positions))
    in_use = np.arange(1, len(index))
    frame = {}
    columns = {}
    for name in names:
        cleaned = clean(table[name], positions, name)
        new = like(cleaned, sample.columns[name], name)
        before = lead.columns[name].astype(new.dtype)
        columns[name] = pd.concat([before, new], ignore_index=True)
        head = lead.frame[name].iloc[:1]
        if head.notna().all():
            frame[name] = pd.concat(
                [head.astype(new.dtype), columns[name]], ignore_index=True
            )
        else:
            frame[name] = spread_out(columns[name], in_use, len(index))
    dtypes = {
        name: sample.columns[name].dtype for name in names if is_numeric(columns[name])
    }
    return Rows(frame, index, positions=in_use, columns=columns, dtypes=dtypes)


def _refuse_unplaced_labels(
    rows: Rows, sample: Rows, factors: list[Factor], control: Floats | None
) -> None:
    """Refuse a label that the fit never saw, where its place in the order matters.

    It matters if a factor changes when the new labels go first instead of last.
    """
    terms = None
    if control is not None:
        terms = control[:, :1].repeat(rows.size, axis=1)
    for name, column in rows.frame.items():
        if column.dtype != "category":
            continue
        known = list(sample.columns[name].cat.categories)
        extra = list(column.cat.categories[len(known) :])
        if not extra:
            continue
        reordered = column.cat.reorder_categories(extra + known)
        moved = replace(rows, frame={**rows.frame, name: reordered})
        for factor in factors:
            if name not in factor.expression.columns:
                continue
            if_last = factor.values(rows, terms)
            if_first = factor.values(moved, terms)
            if not np.array_equal(if_last, if_first, equal_nan=True):
                raise CQIVError(
                    f"{name} has the unseen level {listing(map(shown, extra), 3)} in "
                    f"{count(int(column.isin(extra).sum()))}, and "
                    f"{factor.expression.text} needs its place among "
                    f"{listing(map(shown, known))}. Recode or drop those rows."
                )


def _censoring_point(point: CensoringPoint, table: UserData) -> Any:
    """Find a limit of the fit in new data, or return None if it can be done without."""
    name = point.name
    if name is not None and name in table:
        return censoring_point(name, table)
    if isinstance(point.value, float):
        return point.value
    if name == AN_ARRAY:
        where = "was given as an array"
        remedy = "Refit with censor= naming a column"
    else:
        where = f"comes from {name!r}"
        remedy = "Add it"
    problem = f"The censoring point {where}, which the new data does not have."
    if point.is_reached:
        raise CQIVError(f"{problem} {remedy}, or pass latent=True.")
    warn(f"{problem} No fitted row reached it, and predictions do not stop there.")
    return None
