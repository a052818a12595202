"""Functions of estimates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.errors import CQIVError, cause, listing, shown
from cqivformula.estimates.record import Record, check_drawn_values
from cqivformula.estimates.rounding import resolution_of
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.report.terms import ReportedTerm, same, unknown_term

# To lose more than this share of the draws is worth a warning.
LOST_DRAWS = 0.05
BOTH_ON_A_LIMIT = "The gap between two that both lie on it is not known, and is NaN."
_RETURN = "It must return a number, or a dict of numbers by name."
# Missing values are replaced by numbers this large, to see whether they matter.
_HUGE = 1e9
# A value is moved this share of its size beyond its draws, to see what depends on it.
_NUDGE = 1e-6


def derive(record: Record, function: Any) -> Record:
    """Apply a function to the values at each quantile, and in each draw."""
    if not callable(function):
        raise CQIVError(
            f"derive() takes a function, not {shown(function)}. Write one such as "
            f'lambda b: 2 * b["{record.names[-1]}"].'
        )
    apply = _Function(function, record.terms)
    found: list[dict[str, float]] = []
    for row in record.values:
        if np.isnan(row).all():
            found.append({})
        else:
            found.append(apply(row))
    # The first call that gives any values names the new terms.
    names = next((list(result) for result in found if result), [])
    if not names:
        raise CQIVError(f"The function gave no values. {_RETURN}")

    def ordered(result: dict[str, float]) -> list[float]:
        if result and result.keys() != set(names):
            raise CQIVError(
                f"The function returned {listing(names)} once, and {listing(result)} "
                "another time. Return the same names from every call."
            )
        return [result.get(name, np.nan) for name in names]

    values = np.array([ordered(result) for result in found])
    uses = _dependence(record, apply, found)
    on_limit = record.on_limit[:, None]
    is_unknown = ((uses & on_limit).sum(axis=2) > 1) & ~(uses & ~on_limit).any(axis=2)
    values[is_unknown] = np.nan
    notes = Notes(record.notes)
    text = (
        f"At {QUANTILES}, a quantile lies on a limit, so what uses it is only a bound."
    )
    is_bound = (uses & on_limit).any(axis=(1, 2))
    notes.add_at(record.quantiles, is_bound, f"{text} {BOTH_ON_A_LIMIT}", caveat=text)
    draws = None
    freedom = None
    if record.draws is not None:
        freedom = np.where(uses, record.own_freedom[:, None], np.inf).min(axis=2)
        check_drawn_values(len(record.draws) * values.size, "Return fewer values.")
        draws = np.full((len(record.draws), *values.shape), np.nan)
        ran = ~np.isnan(record.draws).all(axis=2)
        for b, k in np.argwhere(ran):
            draws[b, k] = ordered(apply.or_nothing(record.draws[b, k]))
        draws[:, np.isnan(values)] = np.nan
    # An old file's "normal" was the default of its day, and does not suit a ratio.
    was_default = record.freedom is None and record.ci_method == "normal"
    source = record.facts.measure
    made_from = (source.kind, *source.made_from)
    measure = replace(source, kind="function", made_from=made_from)
    derived = record.derived(
        kind="estimates",
        terms=tuple(map(ReportedTerm, names)),
        values=values,
        draws=draws,
        ci_method="auto" if was_default else record.ci_method,
        freedom=freedom,
        notes=tuple(notes),
        facts=replace(record.facts, measure=measure),
        resolution=resolution_of(values, draws),
    )
    return with_gaps_noted(derived, record, "is undefined, or not identified")


def _dependence(
    record: Record, apply: "_Function", found: list[dict[str, float]]
) -> Mask:
    """Mark which values can move each new one, as quantiles by new terms by terms."""
    names = next(list(result) for result in found if result)
    uses = np.zeros((len(found), len(names), len(record.terms)), bool)
    drawn = np.vstack([record.distribution.raw, record.values[None]])
    nudge = _NUDGE * np.where(record.values == 0, 1, np.abs(record.values))
    lows = np.fmin.reduce(drawn, axis=0) - nudge
    highs = np.fmax.reduce(drawn, axis=0) + nudge
    matters = ~np.isinf(record.own_freedom) | record.on_limit.any(axis=1, keepdims=True)
    for k, j in np.argwhere(matters & ~np.isnan(record.values)):
        row = record.values[k].copy()
        for extreme in lows[k, j], highs[k, j]:
            row[j] = extreme
            other = apply.or_nothing(row)
            uses[k, :, j] |= [other.get(name) != found[k].get(name) for name in names]
    return uses


def with_gaps_noted(new: Record, source: Record | None, reason: str) -> Record:
    """Say which values and draws are NaN, at quantiles where any source has some."""
    notes = Notes(new.notes)
    gaps = np.isnan(new.values)
    if source:
        gaps &= ~np.isnan(source.values).all(axis=1, keepdims=True)

    notes.add_at(
        new.quantiles,
        gaps.any(axis=1),
        lambda k: (
            f"The estimate is NaN for {listing(new.named(gaps[k]))} at {QUANTILES}, "
            f"where it {reason}. Use other quantiles, or fewer terms."
        ),
        Gravity.MISSING,
        terms=new.named(gaps),
    )
    if new.draws is not None and source and source.draws is not None:
        ran = ~np.isnan(source.draws).all(axis=2, keepdims=True)
        reps = len(new.draws)
        kind = "replicates" if new.replicate_scale else "bootstrap draws"
        lost = (np.isnan(new.draws) & ran).sum(axis=0)
        lost[np.isnan(new.values)] = 0
        notes.add_at(
            new.quantiles,
            lost.any(axis=1),
            lambda k: (
                f"In up to {lost[k].max()} of {reps} {kind}, "
                f"{listing(new.named(lost[k] > 0))} at {QUANTILES} {reason}. Inference "
                "uses the other draws."
            ),
            gravity_of_lost_draws(lost, reps),
            terms=new.named(lost > 0),
        )
    return replace(new, notes=tuple(notes))


def gravity_of_lost_draws(lost: Ints, reps: int) -> Gravity:
    """Make a warning of many lost draws in any one place, and a note of a few."""
    if lost.max() > LOST_DRAWS * reps:
        return Gravity.INFERENCE
    return Gravity.NOTE


class _Coefficients(pd.Series):
    """A Series that knows its terms by any spelling."""

    _metadata = ["_name", "_spelt"]  # noqa: RUF012

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self._spelt(key)
        elif isinstance(key, list):
            key = [self._spelt(k) if isinstance(k, str) else k for k in key]
        return super().__getitem__(key)


class _Function:
    """The user's function, from an array of values to finite numbers or NaN."""

    def __init__(
        self, function: Callable[..., Any], terms: tuple[ReportedTerm, ...]
    ) -> None:
        @cache
        def spelt(text: str) -> str:
            if found := same(text, terms):
                return found[0].name
            raise unknown_term(text, terms)

        self.function = function
        self.spelt = spelt
        self.index = pd.Index([term.name for term in terms], name="term")

    def __call__(self, row: Floats) -> dict[str, float]:
        result = self._run(row)
        absent = np.isnan(row)
        if not absent.any():
            return result
        # sum() and max() pass over NaN, so see whether the missing values matter.
        unequal_factors = 2 + np.sin(np.arange(row.size))
        for extreme in (_HUGE, -_HUGE):
            filled = np.where(absent, extreme * unequal_factors, row)
            other = self.or_nothing(filled)
            for name in result:
                if result[name] != other.get(name):
                    result[name] = np.nan
        return result

    def or_nothing(self, row: Floats) -> dict[str, float]:
        """Return no values for a draw that lies outside the function's domain."""
        try:
            return self(row)
        except CQIVError as error:
            if isinstance(error.__cause__, ArithmeticError | ValueError):
                return {}
            raise

    def _run(self, row: Floats) -> dict[str, float]:
        values = _Coefficients(row.copy(), self.index, copy=False)
        values._spelt = self.spelt
        try:
            with np.errstate(all="ignore"):
                result = self.function(values)
        except CQIVError:
            raise
        except Exception as error:
            raise CQIVError(
                f"The function failed: {type(error).__name__}: {cause(error)}. It gets "
                f"a Series of {listing(map(repr, self.index))}. {_RETURN}"
            ) from error
        named: Any = result
        if not isinstance(result, Mapping | pd.Series):
            named = {"derived": result}
        numbers = {str(name): _number(value) for name, value in named.items()}
        if len(numbers) < len(named):
            raise CQIVError("The function returned a name twice. Make them differ.")
        return numbers


def _number(value: Any) -> float:
    """Return one of the function's results as a float, or NaN if it is not finite."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real | Decimal | np.bool_):
        raise CQIVError(f"The function returned {shown(value)}. {_RETURN}")
    number = float(value)
    return number if np.isfinite(number) else np.nan
