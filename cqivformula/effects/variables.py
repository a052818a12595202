"""The variables that users name in effects and curves, their values, and groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints, Mask, weighted_median
from cqivformula.data.cleaning import check_finite, clean, is_numeric, like, missing
from cqivformula.data.lookalikes import refuse_lookalikes
from cqivformula.data.reading import aligned
from cqivformula.errors import CQIVError, count, listing, quoted, shown
from cqivformula.formula.categories import Levels, plain_labels
from cqivformula.formula.design import factors_of
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.factors import Factor
from cqivformula.formula.model import Model
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.notes import Gravity, Notes

# Checks on a category look at the dummies of so many of its levels.
_LEVELS_SEARCHED = 20
# A value is outside the sample's range if it is beyond it by this share of its size.
_RANGE_SLACK = 1e-7
# Any shift takes some row out of that range, so only a larger share is warned of.
_SHIFTED_OUTSIDE = 0.1
# So many groups are allowed, however few rows each has.
_FEW_GROUPS = 20


@dataclass(frozen=True, eq=False)
class Variable:
    """A column that the regressors use, or a regressor such as log(spend).

    Attributes
    ----------
    values, weights
        Its values in the sample, and the rows' weights.
    levels
        Those of a category or of a 0/1 variable, with the base first.
    """

    expression: Expression
    values: pd.Series
    weights: Floats
    levels: list[Any] | None

    @property
    def name(self) -> str:
        """How results name it."""
        return self.expression.name

    @property
    def is_binary(self) -> bool:
        """Whether it is 0/1 or boolean."""
        return self.levels is not None and set(self.levels) == {0, 1}

    @property
    def two_values(self) -> list[float] | None:
        """The lower and the higher, if it is a number that takes just two."""
        x = self.values.to_numpy(float)
        low = float(x.min())
        high = float(x.max())
        if low < high and np.isin(x, [low, high]).all():
            return [low, high]
        return None

    @property
    def takes_numbers(self) -> bool:
        """Whether any number will do. A 0/1 column of numbers can be set to a share."""
        if self.levels is None:
            return True
        return self.is_binary and self.values.dtype.kind in "iuf"

    def as_numbers(self) -> Iterator[Floats]:
        """Yield the values or, for a category, the dummies of some of its levels."""
        if self.levels is None or self.is_binary:
            yield self.values.to_numpy(float)
            return
        codes = Levels(tuple(self.levels)).codes(self.values)
        first = 1 if len(self.levels) == 2 else 0  # of two dummies, one says it all
        for k in range(first, min(len(self.levels), _LEVELS_SEARCHED)):
            yield (codes == k).astype(float)


def find_variable(stage: SecondStageDesign, name: Any) -> Variable:
    """Return the variable that the user means."""
    used = columns_of(*(column.term for column in stage.columns))
    problem = "is not a regressor of"
    if isinstance(name, str):
        variable = _regressor(stage, name, used) or _limit(stage.model, name)
        if variable is not None:
            return variable
        if any(name in columns_of(column.term) for column in stage.dropped):
            problem = "was dropped as redundant from"
    raise CQIVError(
        f"{shown(name)} {problem} this model. The choices are: "
        f"{listing(map(repr, used), 12) or 'none'}."
    )


def _regressor(stage: SecondStageDesign, name: str, used: list[str]) -> Variable | None:
    """Look among the `used` columns, and then the factors that are one variable."""
    rows = stage.model.data
    factors = factors_of(stage.columns)
    own = {f.expression: f for f in factors if not f.expression.uses_control}
    known = [Expression.of_column(column, quoted(column)) for column in used]
    known += [e for e, factor in own.items() if factor.levels or len(factor.names) == 1]
    for e in known:
        if not _is_called(e, name):
            continue
        if e.is_column:
            values = rows.columns[e.name]
        elif levels := own[e].levels:
            values = pd.Series(levels.labels, dtype=object).take(rows.values[e])
        else:
            values = pd.Series(rows.values[e][:, 0])
        return Variable(
            e, values, _weights(stage.model), _levels(e, values, factors, rows)
        )
    return None


def _weights(model: Model) -> Floats:
    """Return the weights of the rows that effects average over."""
    return model.sample.w * ~model.sample.on_piles


def _is_called(e: Expression, name: str) -> bool:
    """Say whether a name means an expression. Spaces count only in a bare column."""
    if name == e.name:
        return True
    if e.is_column and "`" not in name:
        return False
    spellings = [e.name.replace(" ", ""), e.text.replace(" ", "")]
    return name.replace(" ", "") in spellings


def _limit(model: Model, name: str) -> Variable | None:
    """Look among the limits, which can be set though they are no regressors."""
    for point in model.points:
        if name == point.name:
            e = Expression.of_column(name, quoted(name))
            return Variable(e, pd.Series(point.limit.c), _weights(model), levels=None)
    return None


def _levels(
    variable: Expression, values: pd.Series, factors: Sequence[Factor], rows: Rows
) -> list[Any] | None:
    """Return the levels that the formula gives a variable, or that it plainly has."""
    for factor in factors:
        e = factor.expression
        levels = factor.levels
        if levels is None or e.uses_control or e.columns != variable.columns:
            continue
        if e == variable or np.array_equal(levels.codes(values), rows.values[e]):
            if set(levels.labels) == {0, 1}:
                return sorted(levels.labels)
            base = [label for label in levels.labels if str(label) == levels.base]
            others = [label for label in levels.labels if str(label) != levels.base]
            return base + others
    if is_numeric(values) and not values.isin((0, 1)).all():
        return None
    return plain_labels(pd.Categorical(values).remove_unused_categories().categories)


def checked_values(variable: Variable, given: Sequence[Any], notes: Notes) -> list[Any]:
    """Check the values that a variable is to take, and warn of extrapolation."""
    name = variable.name
    values = pd.Series([_in_place_of(variable, x) for x in given], dtype=object)
    if missing(values).any():
        raise CQIVError(f"{name} cannot be set to a missing value. Leave that one out.")
    values = clean(values, np.arange(len(values)), name)
    if variable.levels is not None and not (
        variable.takes_numbers and is_numeric(values)
    ):
        return _as_levels(variable, variable.levels, values)
    if not is_numeric(values):
        raise CQIVError(
            f"{name} holds numbers, so give it numbers, not {shown(given)}. The words "
            "'mean' and 'median' stand for the sample's."
        )
    x = values.to_numpy(float)
    check_finite(x, f"The value of {name}")
    _warn_of_extrapolation(variable, x, notes)
    for word, value in zip(given, x, strict=True):
        if isinstance(word, str):
            text = f"{name}={value:.6g} is its {word}."
            notes.add(text, caveat=text)
    return plain_labels(values)


def _in_place_of(variable: Variable, given: Any) -> Any:
    """Return a value as it was given, or the sample's for "mean" and "median"."""
    is_word = isinstance(given, str) and given in ("mean", "median")
    if not is_word:
        return given
    if not variable.takes_numbers:
        if given in map(str, variable.levels or ()):
            return given
        raise CQIVError(
            f"{variable.name} enters as a category, so it has no {given}. Give one of "
            "its levels, or leave it out, so that each row keeps its own."
        )
    x = variable.values.to_numpy(float)
    if given == "mean":
        return float(np.average(x, weights=variable.weights))
    return weighted_median(x, variable.weights)


def check_shift(variable: Variable, amount: float, notes: Notes) -> None:
    """Refuse to shift a category, and say how many rows leave the sample's range."""
    name = variable.name
    if variable.levels is not None:
        raise CQIVError(
            f"{name} is a category or a 0/1 variable, so it cannot be shifted. Leave "
            "out shift=, to compare its levels."
        )
    x = variable.values.to_numpy(float)
    is_outside = _is_outside(variable, x + amount)
    share = float(np.average(is_outside, weights=variable.weights))
    if share > _SHIFTED_OUTSIDE:
        notes.warn(
            f"The shift takes {share:.0%} of the sample outside the range of {name}, "
            "where the model is extrapolated.",
            Gravity.BIAS,
            f"The shift takes {share:.0%} of the sample outside the range of {name}.",
        )
    elif share:
        notes.add(
            f"The shift takes {count(int(is_outside.sum()))} outside the sample's "
            f"range of {name}."
        )


def _as_levels(variable: Variable, levels: list[Any], values: pd.Series) -> list[Any]:
    """Return the level that each value stands for, or refuse one that is none."""
    name = variable.name
    if variable.values.dtype.kind in "mM":
        values = like(values, variable.values, name)
    codes = Levels(tuple(levels)).codes(values)
    unseen = codes < 0
    if unseen.any():
        raise CQIVError(
            f"{name} has no level {shown(values[unseen].iloc[0])} in the sample. "
            f"Choose from {listing(map(shown, levels), 12)}."
        )
    return [levels[k] for k in codes]


def _is_outside(variable: Variable, x: Floats) -> Mask:
    """Mark the values that lie outside the sample's range."""
    low = float(variable.values.min())
    high = float(variable.values.max())
    slack = _RANGE_SLACK * max(abs(low), abs(high))
    return (x < low - slack) | (x > high + slack)


def _warn_of_extrapolation(variable: Variable, x: Floats, notes: Notes) -> None:
    name = variable.name
    outside = x[_is_outside(variable, x)]
    if outside.size:
        notes.warn(
            f"The sample has no {name} as far out as "
            f"{listing(f'{v:g}' for v in outside)}, so the model is extrapolated.",
            Gravity.BIAS,
            f"Some values of {name} lie outside the sample's range.",
        )


def groups(model: Model, by: Any, notes: Notes) -> tuple[Ints, list[dict[str, Any]]]:
    """Return each row's group, or -1 if it has none, and what defines each group."""
    # A list as long as the data holds one value for each row.
    is_several = isinstance(by, list | tuple) and len(by) < len(model.data_index)
    if not is_several:
        by = [by]
    columns = dict(_grouping(model, one) for one in by)
    if not columns:
        raise CQIVError("by is empty. Name a column, or leave it out.")

    for name, column in columns.items():
        if name not in model.data.columns:  # the formula has judged its own
            refuse_lookalikes(column, name)
    is_missing = np.any([missing(column) for column in columns.values()], axis=0)
    complete = np.flatnonzero(~is_missing)
    frame = pd.DataFrame(
        {name: clean(column, complete, name) for name, column in columns.items()}
    )
    coded = [pd.Categorical(frame[name]) for name in columns]
    # A group is a combination of codes, and has one column of `found`.
    found, inverse = np.unique([c.codes for c in coded], axis=1, return_inverse=True)
    what = listing(columns)
    size = found.shape[1]
    if not 0 < size <= max(complete.size / 2, _FEW_GROUPS):
        raise CQIVError(
            f"{what} has {count(size, 'value')} in the {count(model.rows.size)} of the "
            "sample, so it gives no groups. Store bands of it, as with pd.qcut."
        )
    if absent := model.rows.size - complete.size:
        notes.warn(f"No group holds the {count(absent)} in which {what} is missing.")

    codes = np.full(model.rows.size, -1)
    codes[complete] = inverse.ravel()
    labels = [plain_labels(c.categories[k]) for c, k in zip(coded, found, strict=True)]
    combinations = zip(*labels, strict=True)
    cells = [dict(zip(columns, values, strict=True)) for values in combinations]
    return codes, cells


def _grouping(model: Model, by: Any) -> tuple[str, pd.Series]:
    """Return a column of the sample, which need not be in the formula."""
    table = model.source.table
    if not isinstance(by, str):
        name = getattr(by, "name", None)
        if not (isinstance(name, str) and name):
            name = "group"
        labelled = table is None or isinstance(table.data, pd.DataFrame)
        column = aligned(by, "by", model.data_index, labelled=labelled)
        return name, column.take(model.rows).reset_index(drop=True)
    if by not in model.data.columns:
        if table is None:
            raise CQIVError(
                f"{by!r} is not in the formula, and a pickled fit keeps no other "
                f"column. Pass the column itself, as in by=data[{by!r}]."
            )
        if by not in table:
            raise table.unknown(by, ", given as by")
    return by, model.column(by)
