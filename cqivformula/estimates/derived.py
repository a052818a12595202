"""Functions of estimates, and differences between two sets of them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Mask
from cqivformula.errors import CQIVError, cause, listing, shown
from cqivformula.estimates.record import Origin, Record, check_drawn_values
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.options import MEAN
from cqivformula.report.terms import Term, same, unknown_term

# To lose more than this share of the draws is worth a warning.
LOST_DRAWS = 0.05
_RETURN = "It must return a number, or a dict of numbers by name."


def derive(record: Record, function: Any) -> Record:
    """Apply a function to the values at each quantile, and in each draw."""
    if not callable(function):
        raise CQIVError(
            f"derive() takes a function, not {shown(function)}. Write one such as "
            f'lambda b: 2 * b["{record.names[-1]}"].'
        )
    apply = _Function(function, record.terms)
    found = [apply(row) if not np.isnan(row).all() else {} for row in record.values]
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

    values, draws = np.array([ordered(result) for result in found]), None
    if record.draws is not None:
        check_drawn_values(len(record.draws) * values.size, "Return fewer values.")
        draws = np.full((len(record.draws), *values.shape), np.nan)
        for b, k in np.argwhere(~np.isnan(record.draws).all(axis=2)):
            draws[b, k] = ordered(apply.or_nothing(record.draws[b, k]))
        draws[:, np.isnan(values)] = np.nan
    derived = replace(
        record,
        kind="estimates",
        terms=tuple(map(Term, names)),
        values=values,
        draws=draws,
        ci_method="percentile",
        title=f"Derived from: {record.title}",
        measure="Estimate",
        diagnostics={},
    )
    return with_gaps_noted(derived, record, "is undefined, or not identified")


def with_gaps_noted(new: Record, source: Record, reason: str) -> Record:
    """Say which values and draws are NaN, at quantiles where the source has some."""
    notes = Notes(new.notes)
    gaps = np.isnan(new.values) & ~np.isnan(source.values).all(axis=1, keepdims=True)

    def named(cells: Mask) -> str:
        return listing(new.names[j] for j in np.flatnonzero(cells.any(axis=0)))

    notes.add_at(
        new.quantiles,
        gaps.any(axis=1),
        lambda k: (
            f"The estimate is NaN for {named(gaps[k])} at {QUANTILES}, where it "
            f"{reason}. Use other quantiles, or fewer terms."
        ),
        Gravity.MISSING,
    )
    if new.draws is not None and source.draws is not None:
        ran, reps = ~np.isnan(source.draws).all(axis=2, keepdims=True), len(new.draws)
        lost = (np.isnan(new.draws) & ran).sum(axis=0) * ~np.isnan(new.values)
        notes.add_at(
            new.quantiles,
            lost.any(axis=1),
            lambda k: (
                f"In up to {lost[k].max()} of {reps} bootstrap draws, "
                f"{named(lost[k] > 0)} at {QUANTILES} {reason}. Inference uses the "
                "other draws."
            ),
            Gravity.INFERENCE if lost.max() > LOST_DRAWS * reps else Gravity.NOTE,
        )
    return replace(new, notes=tuple(notes))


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

    def __init__(self, function: Callable[..., Any], terms: tuple[Term, ...]) -> None:
        @cache
        def spelt(text: str) -> str:
            if found := same(text, terms):
                return found[0].name
            raise unknown_term(text, terms)

        self.function, self.spelt = function, spelt
        self.index = pd.Index([term.name for term in terms], name="term")

    def __call__(self, row: Floats) -> dict[str, float]:
        result = self._run(row)
        if not (absent := np.isnan(row)).any():
            return result
        # sum() and max() pass over NaN, so see whether the missing values matter.
        for sign in (1e9, -1e9):
            other = self.or_nothing(
                np.where(absent, sign * (2 + np.sin(np.arange(row.size))), row)
            )
            result = {k: v if v == other.get(k) else np.nan for k, v in result.items()}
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
        named = (
            result if isinstance(result, Mapping | pd.Series) else {"derived": result}
        )
        numbers = {str(name): _number(value) for name, value in named.items()}
        if len(numbers) < len(named):
            raise CQIVError("The function returned a name twice. Make them differ.")
        return numbers


def _number(value: Any) -> float:
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    if not isinstance(value, Real | Decimal | np.bool_):
        raise CQIVError(f"The function returned {shown(value)}. {_RETURN}")
    return float(value) if np.isfinite(float(value)) else np.nan


def difference(
    a: Record, b: Record, names: tuple[str, str], independent: bool
) -> Record:
    """Return a - b over the terms and quantiles that they share."""
    pair = f"{names[0]} and {names[1]}"
    notes = Notes(
        note.of(name) for name, r in zip(names, (a, b), strict=True) for note in r.notes
    )
    terms = _shared_terms(a, b, pair, notes)
    # A mean stands against every quantile.
    means = [r.quantiles == (MEAN,) for r in (a, b)]
    quantiles = [
        u for u in (b if means[0] else a).quantiles if any(means) or u in b.quantiles
    ]
    if not quantiles:
        raise CQIVError(f"{pair} share no quantile. Fit them at the same ones.")
    at_a, at_b = (
        np.ix_(
            [r.quantiles.index(u) if u in r.quantiles else 0 for u in quantiles],
            [r.names.index(t.name) for t in terms],
        )
        for r in (a, b)
    )
    if a.measure != b.measure:
        notes.warn(
            f"{pair} measure different things: {a.measure.lower()} and "
            f"{b.measure.lower()}."
        )

    draws, how = None, "none"
    origin = _common_origin(a.origin, b.origin)
    if a.draws is not None and b.draws is not None:
        paired = _are_paired(a.origin, b.origin, pair, independent, notes)
        reps, how = (
            min(len(a.draws), len(b.draws)),
            "paired" if paired else "independent",
        )
        # Separate samples with one seed share their multipliers, so b's move on by one.
        other = np.roll(
            b.draws[:reps][:, at_b[0], at_b[1]], 0 if paired else -1, axis=0
        )
        draws = _minus(a.draws[:reps][:, at_a[0], at_a[1]], other)
        if len(a.draws) != len(b.draws):
            notes.add(f"The difference uses the first {reps:,} draws of each.")
    elif a.draws is not None or b.draws is not None:
        notes.add(f"One of {pair} has no draws, so the difference has none.")

    foot = {key: text for key, text in a.foot.items() if b.foot.get(key) == text}
    glance = {k: v if b.glance.get(k) == v else None for k, v in a.glance.items()}
    separate = how == "independent" or (draws is None and independent)
    sizes = [int(str(r.glance["nobs"])) for r in (a, b)]
    glance["nobs"] = sum(sizes) if separate else max(sizes)
    if separate or sizes[0] != sizes[1]:
        foot = {"Observations": ""} | foot
        foot["Observations"] = f"{sizes[0]:,} and {sizes[1]:,}"
    head = {"First": names[0], "Second": names[1], "Observations": foot["Observations"]}
    head["Bootstrap"] = how if draws is None else f"{len(draws):,} {how} draws"
    if draws is not None:
        foot["Draws"] = f"{len(draws):,}"
    if (a.level, a.ci_method) != (b.level, b.ci_method) and draws is not None:
        notes.add(f"Intervals have the level and the method of {names[0]}.")
    outcomes = dict.fromkeys([a.outcome.name, b.outcome.name])
    return Record(
        kind="estimates",
        terms=tuple(terms),
        quantiles=tuple(quantiles),
        values=_minus(a.values[at_a], b.values[at_b]),
        draws=draws,
        level=a.level,
        ci_method=a.ci_method,
        title=f"Difference: {names[0]} less {names[1]}",
        measure="Difference",
        outcome=a.outcome if len(outcomes) == 1 else Term(listing(outcomes)),
        head=head,
        foot={"Difference": f"{names[0]} less {names[1]}"} | foot,
        glance=glance,
        notes=tuple(notes),
        origin=None if separate else origin,
    )


def _shared_terms(a: Record, b: Record, pair: str, notes: Notes) -> list[Term]:
    others = {term.name: term for term in b.terms}
    terms = [term for term in a.terms if term.name in others]

    def bases(term: Term) -> set[tuple[str, str | None]]:
        return {(part.suffix, part.base) for part in term.parts if part.base}

    if unlike := [t for t in terms if bases(t) != bases(others[t.name])]:
        notes.warn(
            f"{pair} measure {listing(t.name for t in unlike)} against different base "
            "levels, so the difference leaves that out. Give both the same base, as "
            'with C(g, Treatment("level")).'
        )
    if not (terms := [term for term in terms if term not in unlike]):
        raise CQIVError(f"{pair} share no term, so they have no difference.")
    return terms


def _are_paired(
    a: Origin | None, b: Origin | None, pair: str, independent: bool, notes: Notes
) -> bool:
    rows = a.other_rows(b) if a and b else "one of them comes from several samples"
    multipliers = a.other_multipliers(b) if a and b and not rows else None
    if not (rows or multipliers):
        if independent:
            notes.warn(
                f"independent=True has no effect: {pair} drew the same multipliers "
                "for the same rows, so their draws are paired."
            )
        return True
    refit = "fit both on the same rows with the same bootstrap, cluster and seed"
    if not independent:
        raise CQIVError(
            f"The draws of {pair} cannot be paired, as {rows or multipliers}. If the "
            f"samples are separate, pass independent=True. Otherwise {refit}."
        )
    if multipliers:
        notes.warn(
            f"{pair} use the same rows, so they are not independent, and these "
            f"standard errors are wrong. For a paired difference, {refit}."
        )
    return False


def _common_origin(a: Origin | None, b: Origin | None) -> Origin | None:
    if a is None or b is None or a.other_rows(b) or a.other_multipliers(b):
        return None
    return replace(a, columns=a.columns | b.columns)


def _minus(a: Floats, b: Floats) -> Floats:
    """Subtract; fits through the same rows differ by rounding, which is no evidence."""
    return np.where(np.abs(a - b) <= 1e-11 * np.abs(a), 0.0, a - b)
