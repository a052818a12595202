"""The derivative of X in one variable, with the control term held fixed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, listing, quoted, shown
from cqivformula.estimator.setup import Design
from cqivformula.formula.columns import is_numeric
from cqivformula.formula.dependence import (
    EXACT,
    FORMS,
    candidates,
    functions_of,
    sources,
    thin,
)
from cqivformula.formula.design import Column, filled
from cqivformula.formula.evaluation import Memory
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.factors import Factor
from cqivformula.formula.rows import Rows, Values
from cqivformula.formula.second_stage import SecondStage
from cqivformula.formula.syntax import split
from cqivformula.formula.terms import mentions
from cqivformula.solvers.scaling import spread


def derivative(stage: SecondStage, name: Any) -> Design:
    """Return dX / d variable, for a column or a regressor such as log(spend)."""
    rows = stage.model.data
    stage.check_control_terms()
    factors = {p.factor.expression: p.factor for c in stage.columns for p in c.pieces}
    variable = _find(stage, name, factors)
    own = factors.get(variable, Factor(variable, Memory(), (variable.name,)))
    moving = [column for column in stage.columns if mentions(column.term, variable)]
    others = {e for column in moving for e in column.term if e != variable}
    for expression in others:
        if set(expression.columns) & set(variable.columns):
            for factor in (own, factors[expression]):
                factor.check_row_wise(rows, stage.control, "marginal effects")
    refuse_hidden_dependence(stage, variable, own.values(rows)[:, 0])

    # log(spend / size) is moved through spend if size is a control of its own.
    fixed = columns_of(*(c.term for c in stage.columns if c not in moving))
    numeric = [c for c in variable.columns if is_numeric(rows.columns[c])]
    routes = [c for c in numeric if c not in fixed] or numeric or variable.columns
    slopes = [_Slopes(stage.columns, rows, own, route) for route in routes]
    matrix = slopes[0](stage.control)
    scale = np.abs(matrix).max(axis=0)
    if any(
        (np.abs(s(stage.control) - matrix) > 1e-4 * scale).any() for s in slopes[1:]
    ):
        raise CQIVError(
            f"The effect of {variable.text} depends on which of {listing(routes)} "
            f"moves. Write the other terms as functions of {variable.text} itself."
        )
    if not matrix.any():
        raise _categorical(variable.text)
    varying = [j for j, c in enumerate(stage.columns) if c.uses_control and c in moving]
    rebuild = replace(slopes[0], columns=[stage.columns[j] for j in varying])
    return Design(matrix, tuple(varying), rebuild if varying else None)


def _find(
    stage: SecondStage, name: Any, factors: dict[Expression, Factor]
) -> Expression:
    rows, d = stage.model.data, stage.model.spec.endogenous
    if name is None and d:
        return d[0]
    single = [e for e, f in factors.items() if len(f.names) == 1 and not e.uses_control]
    columns = [Expression.of_column(c, quoted(c)) for c in columns_of(tuple(factors))]
    usable = [e for e in columns if is_numeric(rows.columns[e.name])]
    for expression in [*columns, *single, *factors] if isinstance(name, str) else []:
        if name.replace(" ", "") in (
            expression.name.replace(" ", ""),
            expression.text.replace(" ", ""),
        ) and (name == expression.name or not expression.is_column or "`" in name):
            if expression in usable or expression in single:
                return expression
            if expression in columns or factors[expression].levels:
                raise _categorical(expression.text)
    problem = (
        "The model has no endogenous regressor, so name the variable"
        if name is None
        else f"{shown(name)} is not a continuous regressor of this model"
    )
    choices = listing((repr(e.name) for e in usable), 12)
    raise CQIVError(f"{problem}. The choices are: {choices or 'none'}.")


def _categorical(text: str) -> CQIVError:
    return CQIVError(
        f"{text} is categorical, or enters the model only in steps, so it has no "
        "marginal effect. Compare predict() at two of its values instead."
    )


@dataclass(frozen=True)
class _Slopes:
    """The derivatives of some columns as `variable` moves, through one data column."""

    columns: Sequence[Column]
    rows: Rows
    variable: Factor
    route: str

    def __call__(self, control: Floats | None) -> Floats:
        control = None if control is None else filled(control)
        rows, variable = self.rows, self.variable.expression
        slopes = {variable: np.ones((rows.size, 1))}
        matrix = np.zeros((rows.size, len(self.columns)), order="F")
        for j, column in enumerate(self.columns):
            if not mentions(column.term, variable):
                continue
            for piece in column.pieces:  # the product rule
                expression = piece.factor.expression
                if self.route not in expression.columns:
                    continue
                if expression not in slopes:
                    slopes[expression] = self._chain(piece.factor, control)
                if piece.factor.levels is None:
                    part = piece.of(slopes[expression])
                    for other in column.pieces:
                        if other is not piece:
                            part = part * other.of(other.factor.values(rows, control))
                    matrix[:, j] += part
        return matrix

    def _chain(self, factor: Factor, control: Floats | None) -> Floats:
        with np.errstate(all="ignore"):
            ratio = slope(factor, self.rows, self.route, control) / slope(
                self.variable, self.rows, self.route, None
            )
        if np.isfinite(ratio).all():
            return ratio
        if factor.levels is not None:
            raise _categorical(self.route)
        raise CQIVError(
            f"{factor.expression.text} has no derivative in "
            f"{self.variable.expression.text} at some rows of the sample. Use a smooth "
            "term, or compare predict() at two values instead."
        )


def slope(factor: Factor, rows: Rows, name: str, control: Floats | None) -> Floats:
    """Return the derivative of a factor's columns in one data column.

    It is a central difference, but one-sided at the edges of the sample's range,
    beyond which a spline is not defined, and next to a jump. It is NaN in a row where
    neither side has a derivative.
    """
    if factor.expression.is_column:
        return np.ones((rows.size, 1))
    if not is_numeric(rows.columns[name]):
        return np.full((rows.size, 1), np.nan)
    x = rows.columns[name].to_numpy(float)
    low, high, scale = x.min(), x.max(), spread(x)
    # Steps shrink towards zero, where logs and roots bend the most.
    step = 1e-5 * np.clip(np.abs(x), (1e-7 if low > 0 else 1e-3) * scale, scale)

    def at(moved: Floats) -> Floats:
        values = factor.values(
            rows.setting(name, pd.Series(moved), exact=True), control
        )
        return values if values.ndim == 2 else values[:, None].astype(float)

    centre = at(x)
    typical = np.ptp(centre, axis=0) / (high - low or 1.0)
    total, sides = np.zeros(centre.shape), np.zeros(centre.shape)
    for direction in (-step, step):
        far, near = (np.clip(x + direction * k, low, high) for k in (1, 0.125))
        with np.errstate(all="ignore"):
            coarse, fine = ((at(to) - centre) / (to - x)[:, None] for to in (far, near))
            # Across a jump the quotient grows as the step shrinks.
            noise = 1e-14 * np.abs(centre) / np.abs(near - x)[:, None]
            sound = np.abs(coarse - fine) <= 0.01 * (np.abs(fine) + typical) + noise
        total += np.where(sound, coarse, 0)
        sides += sound
    return np.where(sides > 0, total / np.maximum(sides, 1), np.nan)


def refuse_hidden_dependence(
    stage: SecondStage, variable: Expression, x: Floats
) -> None:
    """Refuse if a regressor moves with the variable, but the formula hides that."""
    used = dict.fromkeys(e for column in stage.columns for e in column.term)
    model = stage.model
    plain = [e for e in used if not mentions((e,), variable)]
    columns = candidates(plain, model.data)
    z = None if model.sample.r is None else model.sample.r[:, model.instruments]
    found = functions_of(x, columns, z)
    if variable not in model.spec.endogenous:  # D may follow a control, but is no copy
        plain = [e for e in plain if e not in model.spec.endogenous]
    names = list(dict.fromkeys(key for e in plain for key in sources(e, found)))
    if not names:
        return
    better = {name: _guess(variable.text, x, name, columns) for name in names}
    formula = model.formula
    for token in reversed(split(formula).controls):
        if token.text in better:
            formula = (
                formula[: token.start] + better[token.text] + formula[token.stop :]
            )
    swaps = listing(f"{term} in place of {name}" for name, term in better.items())
    shown = f': "{formula}"' if formula != stage.model.formula else ""
    raise CQIVError(
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} stored in the data "
        f"but computed from {variable.text}, so the effect of {variable.text} would "
        f"leave part of it out. Refit with {swaps}{shown}."
    )


def _guess(text: str, x: Floats, name: str, columns: Mapping[str, Values]) -> str:
    """Return a term that gives the same fit as the stored column, or much the same."""
    t = columns[name]
    if t.dtype.kind != "f":
        return f"C(pd.cut({text}, [...]))"
    few = np.argsort(x)[thin(x.size)]
    on = t != 0
    with np.errstate(all="ignore"):
        forms = {form.format(text): f(x[few]) for form, f in FORMS.items()}
        forms[f"I({text} >= {x[on].min():.8g})"] = x[few] >= x[on].min()
        forms[f"I({text} <= {x[on].max():.8g})"] = x[few] <= x[on].max()
        terms = forms | {
            f"{form}:{other}": values * w[few]
            for other, w in list(columns.items())[:50]
            if other != name and w.dtype.kind == "f"
            for form, values in forms.items()
        }
        errors = {
            term: 1 - np.corrcoef(values, t[few])[0, 1] ** 2
            for term, values in terms.items()
        }
    best = min(errors, key=lambda term: round(np.nan_to_num(errors[term], nan=1), 9))
    if errors[best] < EXACT:
        return best
    return f"bs({text}, df=5)"
