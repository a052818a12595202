"""Marginal effects, average predictions and structural quantiles, with their draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError, at, shown
from cqivformula.estimates.derived import with_gaps_noted
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.record import Record, check_drawn_values
from cqivformula.estimator.effects import (
    Average,
    Groups,
    Means,
    Moved,
    Several,
    Slopes,
    StructuralQuantiles,
    limit_reached,
    with_draws,
)
from cqivformula.estimator.point import UNIDENTIFIED, UNSOLVED
from cqivformula.formula.derivative import derivative
from cqivformula.formula.scenarios import Scenarios
from cqivformula.formula.variables import (
    Variable,
    checked_values,
    find_variable,
    groups,
)
from cqivformula.notes import Notes
from cqivformula.options import MAX_QUANTILES, check_flag, several
from cqivformula.report.terms import Term
from cqivformula.results.description import term_of
from cqivformula.results.fitted import Fitted, largest, settled
from cqivformula.results.prediction import fixed_control
from cqivformula.solvers.threads import one_blas_thread

MAX_POINTS = 10_000
# Structural quantiles integrate over the fitted ones, which must be this fine.
_FEWEST_QUANTILES = 9
_WIDEST_GAP = 0.15


class MarginalEffects(Estimates):
    """Average effects, with a term for each variable, level or group."""


@one_blas_thread()
def marginal_effects(
    fitted: Fitted, record: Record, variable: Any, latent: bool, change: Any, by: Any
) -> MarginalEffects:
    """Average derivatives, or differences between two values, within any groups."""
    latent, stage, notes = (
        check_flag("latent", latent),
        fitted.stage,
        Notes(record.notes),
    )
    names = (
        fitted.model.endogenous if variable is None else several("variable", variable)
    )
    if not names:
        raise CQIVError(
            "Name a regressor, as in marginal_effects('x'). Only a model with an "
            "endogenous regressor has a default."
        )
    variables = [find_variable(stage, name) for name in names]
    _refuse_repeats("variable", [v.name for v in variables])
    codes, cells = (None, [{}]) if by is None else groups(fitted.model, by, notes)
    sizes = [len(v.levels) - 1 if v.levels and change is None else 1 for v in variables]
    _check_size(record, sum(sizes) * len(cells))

    within, foot = (
        Groups(codes),
        {"Effect on": _kind(fitted, latent).capitalize() or "Outcome"},
    )
    averages: list[Average] = []
    terms: list[Term] = []
    noise: list[float] = []
    for v in variables:
        values = v.levels if change is None else _change(v, change, notes)
        if values is None:
            dx = derivative(stage, v.expression)
            averages.append(Slopes(dx, latent, within))
            size = largest(dx.values(stage.control))
            rounding = fitted.rounding * float(
                np.sum(size / fitted.sizes[list(dx.positions)])
            )
        else:
            scenarios = Scenarios(stage, [v])
            base, *others = (scenarios.at([x]) for x in values)
            averages.append(Means(others, latent, base, within))
            rounding = _rounding(fitted)
        subjects = [term_of(v.expression)]
        if change is not None and values:
            foot["Change"] = " to ".join(_texts(values))
        elif v.is_binary:
            notes.add(f"The effect of {v.name} is that of a change from 0 to 1.")
        elif values:
            subjects = _contrasts(subjects[0], _texts(values))
            notes.add(f"The effects of {v.name} are against {shown(values[0])}.")
        terms += [
            _within(subject, cell) for subject in subjects for cell in _named(cells)
        ]
        noise += [rounding] * (len(terms) - len(noise))
    new = replace(
        record,
        kind="effects",
        terms=tuple(terms),
        title=f"Average marginal effect on {_outcome(fitted, latent)}",
        measure="Average marginal effect",
        foot=foot | record.foot,
        notes=tuple(notes),
    )
    return MarginalEffects(_averaged(fitted, record, new, Several(averages), noise))


@one_blas_thread()
def average_predictions(
    fitted: Fitted, record: Record, points: Any, latent: bool, control: Any
) -> Estimates:
    """Average the predictions with some variables set to each of their values."""
    latent, notes = check_flag("latent", latent), Notes(record.notes)
    fixed = fixed_control(fitted, control)
    scenarios, terms = _points(fitted, record, points, fixed, notes)
    foot = {"Prediction of": _kind(fitted, latent).capitalize() or "Outcome"}
    if fixed is not None:
        ranks = control.values() if isinstance(control, Mapping) else [control]
        foot["Control variable"] = ", ".join(f"{rank:g}" for rank in ranks)
    new = replace(
        record,
        kind="estimates",
        terms=terms,
        title=f"Average prediction of {_outcome(fitted, latent)}",
        measure="Average prediction",
        foot=foot | record.foot,
        notes=tuple(notes),
    )
    average = Means(scenarios, latent)
    return Estimates(_averaged(fitted, record, new, average, [_rounding(fitted)]))


@one_blas_thread()
def structural_quantiles(fitted: Fitted, record: Record, points: Any) -> Estimates:
    """Give the quantiles of the observed outcome, if every row had some values."""
    notes = Notes(record.notes)
    _check_grid(record.quantiles, len(fitted.model.sample.y), notes)
    _account_for_failures(fitted, notes)
    scenarios, terms = _points(fitted, record, points, None, notes)
    new = replace(
        record,
        kind="estimates",
        terms=terms,
        title=f"Structural quantiles of {_outcome(fitted, False)}",
        measure="Structural quantile",
        notes=tuple(notes),
    )
    average = StructuralQuantiles(scenarios)
    return Estimates(_averaged(fitted, record, new, average, [_rounding(fitted)]))


def _averaged(
    fitted: Fitted, source: Record, new: Record, average: Average, noise: list[float]
) -> Record:
    """Fill a record with an average, in the estimate and in each draw."""
    values, draws = settled(*with_draws(fitted.fit, average), np.array(noise))
    title = f"{new.title} ({source.glance['estimator']})"
    new = replace(new, values=values, draws=draws, title=title, diagnostics={})
    reason = "has no rows with a fit, or rests on coefficients that are not identified"
    return with_gaps_noted(new, source, reason)


def _rounding(fitted: Fitted) -> float:
    return fitted.rounding * len(fitted.stage.columns)


def _kind(fitted: Fitted, latent: bool) -> str:
    return "" if not fitted.model.sample.limits else "latent" if latent else "observed"


def _outcome(fitted: Fitted, latent: bool) -> str:
    return f"{_kind(fitted, latent)} {fitted.model.outcome}".strip()


def _change(variable: Variable, change: Any, notes: Notes) -> list[Any]:
    ends = several("change", change)
    if len(ends) != 2 or isinstance(change, Mapping | set):
        raise CQIVError(
            f"change={shown(change)} is not valid. Give the value to start from and "
            "the one to end at, as in change=(2, 3)."
        )
    return checked_values(variable, ends, notes)


def _points(
    fitted: Fitted, record: Record, points: Any, control: Any, notes: Notes
) -> tuple[list[Moved], tuple[Term, ...]]:
    """Return a scenario and a term for every combination of the user's values."""
    if not (isinstance(points, Mapping) and points):
        example = next(iter(fitted.model.endogenous), "x")
        raise CQIVError(
            "at must be a dict of variables and the values that they take, such as "
            f"{{{example!r}: [2, 3, 4]}}."
        )
    variables = [find_variable(fitted.stage, name) for name in points]
    _refuse_repeats("at", [v.name for v in variables])
    for values in points.values():  # before a range is written out
        _check_size(record, len(values) if isinstance(values, range) else 1)
    given = [several(f"at[{name!r}]", values) for name, values in points.items()]
    _check_size(record, prod(map(len, given)))
    values = [
        checked_values(v, x, notes) for v, x in zip(variables, given, strict=True)
    ]
    texts = []
    for variable, some in zip(variables, values, strict=True):
        _refuse_repeats(f"at[{variable.name!r}]", some)
        texts.append([(variable.name, text) for text in _texts(some)])
    scenarios = Scenarios(fitted.stage, variables, control)
    names = tuple(variable.name for variable in variables)
    return [scenarios.at(point) for point in product(*values)], tuple(
        Term(_joined(pairs), variables=names, given=pairs) for pairs in product(*texts)
    )


def _check_size(record: Record, points: int) -> None:
    if points > MAX_POINTS:
        raise CQIVError(
            f"This asks for {points:,} points, and the limit is {MAX_POINTS:,}. Use "
            "fewer values, variables or groups."
        )
    if record.draws is not None:
        size = points * len(record.draws) * len(record.quantiles)
        check_drawn_values(size, "Ask for fewer points at a time.")


def _refuse_repeats(argument: str, values: Sequence[Any]) -> None:
    if (again := pd.Series(values, dtype=object).duplicated()).any():
        raise CQIVError(
            f"{argument} has {shown(values[again.argmax()])} twice. Give it once."
        )


def _check_grid(quantiles: Sequence[Any], rows: int, notes: Notes) -> None:
    gap = np.diff(quantiles, prepend=0, append=1).max()
    if len(quantiles) < _FEWEST_QUANTILES or gap > _WIDEST_GAP + 1e-9:
        raise CQIVError(
            f"Structural quantiles need {_FEWEST_QUANTILES} fitted quantiles or more, "
            f"with no gap over {_WIDEST_GAP} between them or at either end. This fit "
            f"has {len(quantiles)}, and a gap of {gap:.3g}. Refit with "
            "cqiv(..., quantiles=np.arange(0.05, 1, 0.05))."
        )
    # In docs/validation.md, a gap of 1.6 / m leaves a third of a standard error.
    m = min(int(np.ceil(np.sqrt(rows) / 2)), MAX_QUANTILES)
    if gap > 1.5 / m:
        notes.add(
            f"A gap of {gap:.3g} in the fitted quantiles is coarse for {rows:,} rows. "
            "It draws structural quantiles towards the middle, and bands do not allow "
            f"for that. Refit with cqiv(..., quantiles=np.arange(1, {m}) / {m})."
        )


def _account_for_failures(fitted: Fitted, notes: Notes) -> None:
    """Say what counts as lying on a limit, and refuse any other failure."""
    fit, u = fitted.fit, np.array(fitted.options.quantiles)
    table, limits = fit.diagnostics, len(fitted.model.sample.limits)
    failed, side = ~table["complete"], limit_reached(table["complete"], limits)
    other = (side < 0) | np.isin(table["reason"], [UNSOLVED, UNIDENTIFIED])
    for k in np.flatnonzero(failed & other)[:1]:
        raise CQIVError(
            f"Structural quantiles need every fitted quantile, but at {at([u[k]])} "
            f"{table['reason'][k]}, which does not place it on a limit. Refit with "
            "fewer terms, or with other quantiles."
        )
    if failed.any():
        notes.add(
            f"Too few rows are clear of the limit at {at(u[failed])}, where the "
            "outcome counts as lying on it."
        )
    if limits and table["failed_draws"][~failed].any():
        notes.add("A quantile that fails in a draw counts there as lying on the limit.")
    if limits == 1 and fit.estimate.fits.null.any():
        notes.add("A row with no fitted value counts as lying on the limit.")


def _texts(values: Sequence[Any]) -> list[str]:
    """Write values with six digits, or as many more as tell them apart."""
    for digits in range(6, 18):
        texts = [f"{x:.{digits}g}" if isinstance(x, float) else str(x) for x in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def _joined(pairs: Sequence[tuple[str, str]]) -> str:
    return ", ".join(f"{name}={value}" for name, value in pairs)


def _named(cells: Sequence[Mapping[str, Any]]) -> list[tuple[tuple[str, str], ...]]:
    texts = {name: _texts([cell[name] for cell in cells]) for name in cells[0]}
    return [tuple((name, texts[name][k]) for name in texts) for k in range(len(cells))]


def _contrasts(variable: Term, levels: Sequence[str]) -> list[Term]:
    """Return a term for each level after the base."""
    parts = [
        replace(variable.parts[0], suffix=f"[T.{level}]", level=level, base=levels[0])
        for level in levels[1:]
    ]
    return [replace(variable, name=p.name + p.suffix, parts=(p,)) for p in parts]


def _within(term: Term, cell: tuple[tuple[str, str], ...]) -> Term:
    return (
        replace(term, name=f"{term.name}[{_joined(cell)}]", given=cell)
        if cell
        else term
    )
