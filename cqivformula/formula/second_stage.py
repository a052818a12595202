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
    def endogenous_is_linear(self) -> bool:
        """Whether each D enters through its own column alone."""
        first = self.model.first_stage
        return not any(
            (first and column.term in first.functions_of_d) or mentions(column.term, d)
            for d in self.model.spec.endogenous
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
    terms = distinct(spec.regressors + spec.selection * bool(model.sample.limits))
    known, sample = np.arange(rows.size), rows
    if control is not None:
        terms = _without_idle(terms, control, len(spec.endogenous), notes)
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
    relations = _without_shared_controls(model, columns, relations, notes)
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


def _without_idle(
    terms: list[Term], control: Floats, first: int, notes: Notes
) -> list[Term]:
    """Drop the functions of residual(d) where the first stage has made it zero."""
    zero = {k for k in range(first, len(control)) if not control[k].any()}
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


def _without_shared_controls(
    model: Model, columns: list[Column], relations: dict[int, Floats], notes: Notes
) -> dict[int, Floats]:
    """Excuse a control term that the others span, as when regressors share an error."""
    terms = [*model.spec.terms_of("control"), *model.spec.terms_of("residual")]
    others = {}
    for j, weights in relations.items():
        using = [columns[k] for k in np.flatnonzero(weights) if columns[k].term]
        if using and all(column.term in terms for column in [columns[j], *using]):
            notes.append(
                f"Dropped {columns[j].name}, which is redundant with "
                f"{listing(column.name for column in using)}."
            )
        else:
            others[j] = weights
    return others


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
        if columns[j].term in [
            *((d,) for d in spec.endogenous),
            *spec.terms_of("control"),
        ]:
            raise CQIVError(
                f"The model is not identified: {columns[j].name} is {reason}. The "
                f"instruments must move {listing(model.endogenous)} in a way that the "
                f"controls do not{', and not all alike' * (len(spec.endogenous) > 1)}: "
                "remove a control, or find another instrument."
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
    plain = [p.factor.expression for p in columns[j].pieces if not p.factor.levels]
    for name in columns_of(tuple(plain)):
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
