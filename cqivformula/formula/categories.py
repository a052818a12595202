"""The levels of a categorical factor, and their coding as columns."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.data.cleaning import (
    refuse_missing_marks,
    refuse_numbers_as_text,
    stata_labels,
)
from cqivformula.data.lookalikes import refuse_lookalikes
from cqivformula.errors import CQIVError, cause, count, listing, shown
from cqivformula.formula.expressions import Categories, Expression
from cqivformula.formula.formulaic_parts import TreatmentContrasts, contrast_columns
from cqivformula.formula.max_sizes import (
    EXACT_UP_TO,
    MAX_COLUMNS,
    MAX_LEVELS,
    check_width,
)

# So few levels are never too many, whatever the number of rows.
_FEW_LEVELS = 20
# Beyond those, a fixed effect may have so many levels for each row,
_MOST_EFFECT_LEVELS_PER_ROW = 0.75
# and labels that are not in C(...) need so many rows for each level.
_FEWEST_ROWS_PER_LEVEL = 5


@dataclass(frozen=True)
class Levels:
    """The levels that occur in the sample, in order, and the user's contrasts."""

    labels: tuple[Any, ...]
    contrasts: Any = None

    def codes(self, values: pd.Series) -> Ints:
        """Return each row's position among the levels, or -1 if it has none."""
        position = {label: j for j, label in enumerate(self.labels)}
        codes, found = pd.factorize(values)
        positions = [position.get(label, -1) for label in plain_labels(found)]
        return np.array(positions, np.int64)[codes]

    def unseen(self, values: pd.Series, text: str) -> CQIVError:
        """Return the error for values that are not among the levels."""
        return CQIVError(
            f"{text} has the unseen level {listing(map(shown, values.unique()), 3)} in "
            f"{count(len(values))}. The model has only the levels "
            f"{listing(map(shown, self.labels))}. Recode or drop those rows."
        )

    @cached_property
    def names(self) -> frozenset[str]:
        """The levels as text."""
        return frozenset(map(str, self.labels))

    @cached_property
    def reference(self) -> int | None:
        """The position of the base level, if the coding is plain dummies."""
        if self.contrasts is None or self.contrasts is TreatmentContrasts:
            return 0
        if type(self.contrasts) is not TreatmentContrasts:
            return None
        if self.contrasts == TreatmentContrasts():
            return 0
        for k, label in enumerate(self.labels):
            if label == self.contrasts.base:
                return k
        return None

    @property
    def is_base_named(self) -> bool:
        """Whether the user chose the base level, as with Treatment(2001)."""
        is_treatment = isinstance(self.contrasts, TreatmentContrasts)
        return is_treatment and self.contrasts != TreatmentContrasts()

    @cached_property
    def base(self) -> str:
        """The level that treatment coding leaves out."""
        if self.reference is not None:
            return str(self.labels[self.reference])
        coded = sum(column for _, column in self.coding("", reduced=True))
        return str(self.labels[int(np.argmin(coded))])

    def coding(self, name: str, *, reduced: bool) -> list[tuple[str, Floats]]:
        """Return each column's name, and its value at each level."""
        labels = list(self.labels)
        try:
            return contrast_columns(name, labels, self.contrasts, reduced=reduced)
        except Exception as error:
            raise CQIVError(
                f"The contrasts of {name} cannot be applied: {cause(error)}. The "
                f"levels in the sample are {listing(map(shown, labels))}."
            ) from error


def find_levels(
    values: pd.Series, declared: Categories | None, expression: Expression
) -> Levels:
    """Return the levels of some values; `declared` is the user's `C(...)`, if any."""
    name = expression.name
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if is_categorical:
        labels = plain_labels(values.cat.remove_unused_categories().cat.categories)
    else:
        labels = plain_labels(values.unique())
    if declared is None:
        _refuse_accidental(values, labels, expression)
        refuse_lookalikes(values, name)
    if expression.is_effect:
        _check_effect(values, labels, name[2:-1])  # the g of C(g)
    elif len(labels) > MAX_COLUMNS:
        remedy = " Or make it a fixed effect, after a bar of its own."
        check_width(len(labels), f"{name}, with {len(labels):,} levels,", remedy)
    if not is_categorical:
        refuse_missing_marks(labels, name)
        try:
            labels.sort()
        except TypeError:
            labels.sort(key=lambda label: (type(label).__name__, str(label)))
    if declared is None:
        return Levels(tuple(labels))
    if declared.levels is not None:
        labels = _in_order(labels, declared.levels, name)
    return Levels(tuple(labels), declared.contrasts)


def plain_labels(labels: Any) -> list[Any]:
    """Return labels as plain Python values."""
    array = np.asarray(labels)
    if array.dtype.kind == "f":
        labels = array  # whose items keep their precision
    return [_plain(label) for label in labels]


def _plain(label: Any) -> Any:
    """Name a level as it prints: 0.1 in float32 too, and 2 rather than 2.0."""
    if isinstance(label, np.floating) and not label.is_integer():
        label = float(str(label))
    elif isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, float) and label.is_integer() and abs(label) < EXACT_UP_TO:
        return int(label)
    return label


def _check_effect(values: pd.Series, labels: list[Any], name: str) -> None:
    """Refuse a fixed effect that is too large, or that was meant as an instrument."""
    has_fractions = any(isinstance(label, float) for label in labels)
    if has_fractions:
        most_levels: float = _FEW_LEVELS
        remedy = " If these numbers are codes, store them as text."
    else:
        most_levels = max(_MOST_EFFECT_LEVELS_PER_ROW * len(values), _FEW_LEVELS)
        remedy = ""
    if len(labels) > most_levels:
        raise CQIVError(
            f"{name} has {len(labels):,} values in {count(len(values))}, such as "
            f"{shown(labels[0])}, which is too many for a fixed effect. A part of the "
            "formula with no ~ holds fixed effects. For an instrument write "
            f'`endogenous ~ instruments`, as in "y ~ controls | d ~ {name}".' + remedy
        )
    if len(labels) > MAX_LEVELS:
        raise CQIVError(
            f"The fixed effect {name} has {len(labels):,} levels, and the limit is "
            f"{MAX_LEVELS:,}. Use a coarser grouping."
        )


def _refuse_accidental(
    values: pd.Series, labels: list[Any], expression: Expression
) -> None:
    """Refuse what would become dummies without the user having asked for them."""
    name = expression.name
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    are_codes = all(isinstance(label, str) and label.isdigit() for label in labels)
    if not (is_categorical and are_codes):
        refuse_numbers_as_text(values, name)
    categories = f"If categories are meant, write C({expression.text})."
    is_quantity = len(labels) > 2 and all(isinstance(label, Real) for label in labels)
    if is_categorical and values.cat.ordered and is_quantity:
        raise CQIVError(
            f"{name} holds numbers stored as ordered categories. If it is a quantity, "
            f"convert it with .astype(float).{stata_labels(values)} " + categories
        )
    if values.dtype.kind in "mM" or hasattr(labels[0], "toordinal"):
        raise CQIVError(
            f"{name} holds dates or times, such as {labels[0]}. Store a number in its "
            f"place, such as the year or a count of days. {categories}"
        )
    if len(labels) > max(len(values) / _FEWEST_ROWS_PER_LEVEL, _FEW_LEVELS):
        raise CQIVError(
            f"{name} is not numeric, and has {len(labels):,} different values in "
            f"{count(len(values))}, such as {shown(labels[0])}. Convert it to numbers. "
            + categories
        )


def _in_order(labels: list[Any], order: Any, name: str) -> list[Any]:
    """Put the labels in the order that the user gave, which must have them all."""
    try:
        wanted = dict.fromkeys(_plain(level) for level in order)
    except TypeError:
        raise CQIVError(f"In {name}, levels must be a list of labels.") from None
    others = [label for label in labels if label not in wanted]
    if others:
        raise CQIVError(
            f"The levels given in {name} leave out {listing(map(shown, others))}. Add "
            "them, or drop those rows."
        )
    present = set(labels)
    return [level for level in wanted if level in present]
