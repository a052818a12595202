"""The rows that both stages use, with their weights."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.data.cleaning import (
    check_finite,
    clean,
    missing,
    numbers,
)
from cqivformula.data.reading import UserData
from cqivformula.errors import AN_ARRAY, CQIVError, count, listing, shown
from cqivformula.notes import Notes

# A total may have been summed before its parts were rounded.
_ROUNDED_TOTAL = 1e-3
_FEWEST_SUMMED = 5


class Given(NamedTuple):
    """An argument that has a value for each row of the data."""

    values: pd.Series
    name: str  # its column, or AN_ARRAY
    label: str  # what messages call it

    def numbers(self, rows: Ints, role: str) -> Floats:
        """Return some rows as finite floats."""
        column = clean(self.values, rows, self.label)
        values = numbers(column, self.label, role, self.values)
        if self.label == role:
            check_finite(values, role)
        else:
            check_finite(values, f"{role}={self.name!r}")
        return values


class Subset(NamedTuple):
    """The rows that the user chose.

    Attributes
    ----------
    name
        A column, an expression or `AN_ARRAY`; None if there was no choice.
    columns, compared
        The columns that the choice was made by, and those whose values it looked at.
    """

    rows: Ints
    name: str | None = None
    columns: tuple[str, ...] = ()
    compared: tuple[str, ...] = ()

    def of(self, column: pd.Series) -> pd.Series:
        """Return those rows of a whole column."""
        if self.rows.size == len(column):
            return column
        return column.take(self.rows).reset_index(drop=True)


def given(value: Any, role: str, table: UserData) -> Given | None:
    """Find `weights`, `censor` or `cluster`: a column's name, or an array."""
    if value is None:
        return None
    is_short_list = isinstance(value, list | tuple) and 0 < len(value) < len(table)
    if is_short_list and all(isinstance(name, str) and name in table for name in value):
        raise CQIVError(
            f"{role}={shown(value)} is not valid. Name one column, as a string."
        )
    if not isinstance(value, str):
        return Given(table.align(value, role), name=AN_ARRAY, label=role)
    if value not in table:
        raise table.unknown(value, f", given as {role}")
    return Given(table[value], name=value, label=value)


def argument(role: str, name: str) -> str:
    """Write an argument as a message refers to it: with its column, if it has one."""
    return role if name == AN_ARRAY else f"{role}={name!r}"


def complete_rows(
    size: int, columns: Sequence[tuple[str, pd.Series]]
) -> tuple[Ints, Mapping[str, int]]:
    """Return the rows with no missing value, and how many each column is missing."""
    complete = np.ones(size, bool)
    counts = {}
    for name, column in columns:
        absent = missing(column)
        if absent.any():
            counts[name] = int(absent.sum())
            complete &= ~absent
    return np.flatnonzero(complete), counts


def choose_rows(
    columns: Mapping[str, pd.Series],
    others: Sequence[Given],
    subset: Subset,
    notes: Notes,
) -> Ints:
    """Return the subset's complete rows, and say how many others it has.

    The `columns` hold the subset alone, and the `others` the whole frame.
    """
    size = subset.rows.size
    needed = list(columns.items())
    needed += [(other.label, subset.of(other.values)) for other in others]
    rows, counts = complete_rows(size, needed)
    worst = sorted(counts, key=lambda name: -counts[name])
    where = listing(f"{name} ({counts[name]:,})" for name in worst)
    if not rows.size:
        raise CQIVError(
            f"No rows are left: each of the {count(size)} has a missing value, "
            f"in {where}. Leave out the columns that are mostly missing."
        )
    if counts:
        notes.add(
            f"Dropped {size - rows.size:,} of {count(size)} for missing "
            f"values, in {where}."
        )
    return subset.rows[rows]


def refuse_row_of_totals(table: UserData, names: Sequence[str], rows: Ints) -> None:
    """Refuse one of some rows that, in each of some columns, is the others' sum."""
    telling = 0
    for name in names:
        if table[name].dtype.kind not in "iuf" or not rows.size:
            return
        values = np.nan_to_num(table[name].to_numpy(float, na_value=np.nan))
        with np.errstate(all="ignore"):
            rest = values.sum() - values[rows]
            rows = rows[np.abs(values[rows] - rest) <= _ROUNDED_TOTAL * np.abs(rest)]
        if np.count_nonzero(values) > _FEWEST_SUMMED and values[rows].any():
            telling += 1
    if rows.size and telling >= 2:
        raise CQIVError(
            f"The row {shown(table.index[rows[0]])} is the sum of the others, in "
            f"{listing(names)}. It looks like a spreadsheet's row of totals: drop it."
        )


def weigh(weights: Given | None, rows: Ints, notes: Notes) -> tuple[Ints, Floats]:
    """Return the rows of positive weight, and their weights."""
    if weights is None:
        return rows, np.ones(rows.size)
    w = weights.numbers(rows, "weights")
    what = argument("weights", weights.name)
    negative = int((w < 0).sum())
    if negative:
        raise CQIVError(
            f"{what} is negative in {count(negative)}, down to {w.min():g}. "
            "Weights must be zero or more: correct or drop those rows."
        )
    if not w.any():
        raise CQIVError(f"{what} is zero in all rows. Some weights must be positive.")
    zero = int((w == 0).sum())
    if zero:
        notes.add(f"Left out {count(zero)} of weight zero.")
    return rows[w > 0], w[w > 0]
