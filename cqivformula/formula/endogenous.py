"""The endogenous columns, and whether they are of a kind that the estimator can fit."""

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.data.censoring import CensoringPoint, cut_at
from cqivformula.data.cleaning import is_numeric, refuse_numbers_as_text
from cqivformula.data.dependence import determines
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.estimator.interface import FormulaRules
from cqivformula.formula.design import DesignColumn, Factors, build, lay_out
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression
from cqivformula.formula.factors import Factor, fit_factor, fit_numeric
from cqivformula.formula.terms import Specification, uses_control
from cqivformula.notes import Notes

# Text with more labels than this is hardly the arms of an experiment.
_MOST_ARMS = 20


def fit_endogenous(
    expression: Expression, rows: Rows, rules: FormulaRules, notes: Notes
) -> Factor:
    """Fit an endogenous variable. It may have labels where its dummies can be used."""
    labels = _labels(expression, rows)
    if labels is not None and len(labels) == 1:
        raise _constant(expression.text)
    has_two_labels = labels is not None and len(labels) == 2
    if rules.instruments_every_column or has_two_labels:
        factor, rows.values[expression] = fit_factor(expression, rows, notes)
        return factor
    if rules.has_one_treatment and labels is not None and len(labels) <= _MOST_ARMS:
        raise _several_arms(expression, labels, rows, rules)
    return fit_numeric(expression, rows, "An endogenous regressor", notes)


def _labels(expression: Expression, rows: Rows) -> list[object] | None:
    """Return the labels of a column of text or categories, or of one inside C()."""
    if len(expression.columns) != 1:
        return None
    column = rows.columns[expression.columns[0]]
    is_labelled = expression.is_column and not is_numeric(column)
    if is_labelled or expression.text.startswith("C("):
        return list(pd.unique(column))
    return None


def _several_arms(
    expression: Expression, labels: list[object], rows: Rows, rules: FormulaRules
) -> CQIVError:
    """Return the error for a treatment that has more than two labels."""
    name = expression.columns[0]
    if expression.is_column and rows.columns[name].dtype != "category":
        refuse_numbers_as_text(rows.columns[name], name, or_categories=False)
    names = listing(map(shown, labels))
    return CQIVError(
        f"{rules.function}() fits one coefficient for the treatment, but "
        f"{expression.text} has the {len(labels)} labels {names}. "
        "Compare two arms at a time, with a subset= on the arm that was offered, and "
        "not on the one that was taken. If the labels are doses, store them as numbers."
    )


def _constant(name: str) -> CQIVError:
    return CQIVError(
        f"The endogenous regressor {name} is constant in the sample, so its effect is "
        "not identified. Check the data, and which rows were kept."
    )


def endogenous_columns(
    spec: Specification, factors: Factors, rows: Rows, rules: FormulaRules
) -> tuple[list[DesignColumn], Floats]:
    """Return the second stage's columns of the terms before the ~, and D."""
    # Only earlier terms decide how a category is coded, and no fixed effect does.
    last = max(map(spec.regressors.index, spec.instrumented))
    terms = [
        term
        for term in spec.regressors[: last + 1]
        if term not in spec.effects.values() and not uses_control(term)
    ]
    columns = [c for c in lay_out(terms, factors) if c.term in spec.instrumented]
    if not columns:
        raise _constant(spec.endogenous[0].text)
    if len(columns) > len(spec.endogenous) and not rules.instruments_every_column:
        raise CQIVError(
            f"The endogenous regressors give the columns "
            f"{listing(column.name for column in columns)}, and each can have only "
            "one. Keep the intercept, or store each as a column of numbers."
        )
    d = build(columns, rows).T
    for column, values in zip(columns, d, strict=True):
        if np.ptp(values) == 0:
            raise _constant(column.text)
    return columns, d


def refuse_limit_of_treatment(
    spec: Specification, d: Floats, points: list[CensoringPoint]
) -> None:
    """Refuse a limit that is a function of D: to select on it is to select on D."""
    for point in points:
        if point.is_reached and determines(d, point.limit.c):
            raise CQIVError(
                f"The censoring point ({point.name}) is a function of the treatment "
                f"{spec.endogenous[0].text}, and the method needs one that is not. "
                + cut_at(spec.outcome.text, point)
            )
