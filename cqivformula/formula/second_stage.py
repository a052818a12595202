"""The second stage's design x(D, W, V), once the control term is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, Notes, count, listing, shown
from cqivformula.estimator.setup import Design
from cqivformula.formula.design import (
    Column,
    Rebuild,
    build,
    factors_of,
    filled,
    lay_out,
    rank,
)
from cqivformula.formula.expressions import Term, columns_of, term_name
from cqivformula.formula.factors import changed_since_fit, fit_factor
from cqivformula.formula.limits import too_few_rows
from cqivformula.formula.model import Model
from cqivformula.formula.rows import Rows
from cqivformula.formula.terms import distinct, mentions


@dataclass(frozen=True, eq=False)
class SecondStage:
    """X, and its values elsewhere.

    Attributes
    ----------
    selection
        The further columns that `selection_terms` gives the model of censoring.
    dropped
        Each redundant column, with the combination of X's columns that it equals.
    """

    model: Model
    control: Floats | None
    columns: list[Column]
    x: Design
    selection: Design | None
    dropped: dict[Column, Floats]

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of X."""
        return tuple(column.name for column in self.columns)

    @property
    def dummies(self) -> frozenset[str]:
        """The names of the columns that come from categories."""
        return frozenset(
            column.name
            for column in self.columns
            if any(piece.factor.levels for piece in column.pieces)
        )

    @property
    def endogenous_is_linear(self) -> bool:
        """Whether D enters through its own column alone."""
        d, first = self.model.spec.endogenous, self.model.first_stage
        if d is None or first is None:
            return True
        return not any(
            column.term in first.functions_of_d or mentions(column.term, d)
            for column in self.columns
            if column.term != (d,)
        )

    def check_control_terms(self) -> None:
        """Refuse to go on if the code of a control term has changed its meaning."""
        varying = [self.columns[j] for j in self.x.varying]
        if any(f.expression.captured for f in factors_of(varying)):
            again = build(varying, self.model.data, self.control)
            for k, j in enumerate(self.x.varying):
                if not np.allclose(again[:, k], self.x.matrix[:, j], rtol=1e-9, atol=0):
                    raise changed_since_fit(self.columns[j].name)

    def check_dropped(
        self, x: Floats, rows: Rows, control: Floats | None, where: str
    ) -> None:
        """Refuse rows in which a column that was dropped is no longer redundant."""
        for column, weights in self.dropped.items():
            actual = build([column], rows, control)[:, 0]
            size = np.abs(x) @ np.abs(weights)
            size += np.abs(self.x.matrix[:1000]).mean(axis=0) @ np.abs(weights)
            if broken := int((np.abs(actual - x @ weights) > 1e-4 * size).sum()):
                raise CQIVError(
                    f"{column.name} was dropped as redundant in the sample, but is not "
                    f"redundant in {count(broken)} {where}, so the model says "
                    "nothing about them. Drop those rows, or refit without it."
                )


def second_stage(model: Model, control: Floats | None, notes: Notes) -> SecondStage:
    """Build X and the extra selection terms, without their redundant columns."""
    spec, rows, factors = model.spec, model.data, dict(model.factors)
    terms = distinct(spec.regressors + spec.selection * (model.sample.c is not None))
    known, sample = np.arange(rows.size), rows
    if control is not None:
        terms = _without_idle(terms, control, notes)
        # Stata's conventions give some rows no control term. They have no say here.
        if np.isnan(control[0]).any():
            known = np.flatnonzero(~np.isnan(control[0]))
            sample = rows.take(known)
        for e in dict.fromkeys(e for term in terms for e in term if e.uses_control):
            factors[e], _ = fit_factor(e, sample, notes, control[:, known])
    control = None if control is None else filled(control)

    columns = lay_out(terms, factors)
    regressors = set(spec.regressors)
    width = sum(column.term in regressors for column in columns)
    if known.size <= width:
        raise too_few_rows(known.size, width, "model")
    matrix = build(columns, rows, control)
    kept, relations, _ = rank(matrix if sample is rows else matrix[known])
    _check(model, terms, columns, matrix, relations, notes)

    def design(positions: Sequence[int]) -> Design:
        varying = [k for k, j in enumerate(positions) if columns[j].uses_control]
        rebuild = Rebuild.of([columns[positions[k]] for k in varying], rows)
        whole = len(positions) == len(columns)
        part = matrix if whole else np.asfortranarray(matrix[:, positions])
        return Design(part, tuple(varying), rebuild if varying else None)

    x, extra = [j for j in kept if j < width], [j for j in kept if j >= width]
    if not x:
        raise CQIVError("Every regressor is zero in the sample. Keep the intercept.")
    dropped = {columns[j]: relations[j][x] for j in relations if j < width}
    selection = design(extra) if extra else None
    return SecondStage(
        model, control, [columns[j] for j in x], design(x), selection, dropped
    )


def _without_idle(terms: list[Term], control: Floats, notes: Notes) -> list[Term]:
    """Drop the functions of residual(d) where the first stage has made it zero."""
    zero = set(np.flatnonzero(~control.any(axis=1)).tolist()) - {0}
    idle = [
        term
        for term in terms
        if any(e.controls and e.controls <= zero and not e.columns for e in term)
    ]
    if idle:
        notes.append(
            f"Dropped {listing(map(term_name, idle))}: under an OLS first stage, the "
            "control term is the residual already."
        )
    return [term for term in terms if term not in idle]


def _check(
    model: Model,
    terms: list[Term],
    columns: list[Column],
    matrix: Floats,
    relations: dict[int, Floats],
    notes: Notes,
) -> None:
    """Say which columns are redundant, and refuse those that cannot be dropped."""
    spec, y = model.spec, model.data.values[model.spec.outcome][:, 0]
    for j in np.flatnonzero(matrix[np.argmax(y)] == y.max()).tolist():
        if np.array_equal(matrix[:, j], y):
            raise CQIVError(
                f"The regressor {columns[j].name} is a copy of the outcome "
                f"{spec.outcome.text}. Remove it."
            )
    laid_out = {column.term for column in columns}
    reasons = {
        term_name(term): "constant in the sample, or spanned by earlier terms"
        for term in spec.regressors
        if term in terms and term not in laid_out
    }
    for j, weights in relations.items():
        others = [columns[k].name for k in np.flatnonzero(weights)]
        reason = f"a combination of {listing(others, 4)}"
        if others in ([], ["Intercept"]):
            reason = "constant in the sample"
        if columns[j].term in ((spec.endogenous,), (spec.control,)):
            raise CQIVError(
                f"The model is not identified: {columns[j].name} is {reason}. The "
                f"instruments must move {model.endogenous} in a way that the controls "
                "do not: remove a control, or find another instrument."
            )
        reasons[columns[j].name] = reason + _hint(model, columns, matrix, j, weights)
    if reasons:
        first = next(iter(reasons))
        why = f"{'it' if len(reasons) == 1 else first} is {reasons[first]}"
        plural = "s" * (len(reasons) > 1)
        notes.warn(
            f"Dropped the redundant column{plural} {listing(reasons, 20)}: {why}."
        )


def _hint(
    model: Model, columns: list[Column], matrix: Floats, j: int, weights: Floats
) -> str:
    """Say what to write, where a column is redundant by accident."""
    for name in columns_of(columns[j].term):
        column = model.data.columns[name]
        if column.dtype.kind == "O" and not np.ptp(matrix[:, j]):
            return f". {name} holds the labels {listing(map(shown, column.unique()))}"
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(weights).tolist():
            x = matrix[:, k]
            power = np.rint(np.log(abs(matrix[0, j])) / np.log(abs(x[0])))
            is_power = 1 < power < np.unique(x).size and np.allclose(
                x**power, matrix[:, j]
            )
            if is_power and len(columns[k].term) == 1:
                poly = f"poly({term_name(columns[k].term)}, {power:.0f})"
                return (
                    f", but only to rounding. To keep it, write {poly} for those powers"
                )
    return ""
