"""The argument `subset`: a column, an array, or a condition such as "age >= 65".

A condition on a missing value is neither true nor false, and stays so when it is
negated. Only the rows in which the whole condition is true are kept.
"""

import ast
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import and_, or_
from typing import Any

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from cqivformula.arrays import Floats, Ints
from cqivformula.data.cleaning import clean, is_numeric, missing
from cqivformula.data.sample import Subset, complete_rows, given
from cqivformula.errors import CQIVError, count, shorten, shown
from cqivformula.formula.evaluation import Memory, evaluate
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.factors import fit_factor
from cqivformula.formula.name_lookup import Python, Scope, bind
from cqivformula.formula.syntax import python_token
from cqivformula.formula.terms import Specification
from cqivformula.notes import Gravity, Notes


def read_subset(value: Any, scope: Scope, notes: Notes) -> Subset:
    """Return the rows that the user chose, which are all of them by default."""
    table = scope.table
    every = np.arange(len(table))
    if not every.size:
        raise CQIVError("The data has no rows. Check how it was read or filtered.")
    if value is None:
        return Subset(every)
    if value is True or value is np.True_:
        return Subset(every, "all rows")
    if isinstance(value, str) and value not in table:
        condition = _Condition(value, scope, notes)
        truth = condition.truth(condition.python.tree)
        name = value.strip()
        columns = tuple(dict.fromkeys(condition.columns))
        compared = tuple(condition.compared)
    else:
        found = given(value, "subset", table)
        assert found is not None
        truth = _truth_of_column(found.values, found.label)
        name = found.name
        columns = compared = (name,) if isinstance(value, str) else ()

    what = f"subset={shorten(value)!r}" if isinstance(value, str) else "subset"
    rows = np.flatnonzero(truth.to_numpy(bool, na_value=False))
    unknown = int(truth.isna().sum())
    if not rows.size:
        blank = f", and is missing in {unknown:,}" if unknown else ""
        raise CQIVError(
            f"{what} is true in none of the {count(every.size)}{blank}. Check the "
            "condition, and how its columns are coded."
        )
    if unknown:
        notes.add(f"{what} is missing in {count(unknown)}, which count as outside it.")
    return Subset(rows, name, columns, compared)


def warn_of_selection(subset: Subset, spec: Specification, notes: Notes) -> None:
    """Warn of a subset that is chosen by the outcome, or by an endogenous regressor."""
    assigned = {e for term in spec.instruments for e in term}
    for variable in spec.outcome, *spec.endogenous:
        if set(variable.columns) <= set(subset.compared) and variable not in assigned:
            notes.warn(
                f"The subset is chosen by {variable.text}, which depends on the "
                "model's errors, so the estimates can be badly biased. Choose rows by "
                "what was fixed beforehand, such as the controls or an offer.",
                Gravity.BIAS,
                f"The sample is selected on {variable.text}.",
            )


def _truth_of_column(column: pd.Series, name: str) -> BooleanArray:
    known = np.flatnonzero(~missing(column))
    values = clean(column, known, name)
    if values.dtype == "category":
        values = clean(pd.Series(np.asarray(values)), np.arange(known.size), name)
    if known.size and not is_numeric(values):
        raise _not_a_condition(name, values.iloc[0])
    return _truth(values.to_numpy(float), known, len(column), name)


def _truth(values: Floats, known: Ints, size: int, name: str) -> BooleanArray:
    """Read ones and zeros at the `known` rows. The other rows are missing."""
    if (others := values[(values != 0) & (values != 1)]).size:
        raise _not_a_condition(name, others[0])
    is_true = np.zeros(size, bool)
    is_true[known] = values == 1
    is_missing = np.ones(size, bool)
    is_missing[known] = False
    return BooleanArray(is_true, is_missing)


def _not_a_condition(name: str, value: Any) -> CQIVError:
    return CQIVError(
        f"subset must be true or false in each row, but {name} has values such as "
        f'{shown(value)}. Write a comparison, such as subset="age >= 65".'
    )


class _Condition:
    """Splits a condition at its and, or and not. The parts follow a formula's rules."""

    def __init__(self, text: str, scope: Scope, notes: Notes) -> None:
        if not text.strip():
            raise CQIVError('subset is empty. Write a condition, such as "age >= 65".')
        self.token = python_token(text)
        self.python = Python(self.token)
        self.scope = scope
        self.notes = notes
        self.columns: list[str] = []
        self.compared: list[str] = []

    def truth(self, node: ast.expr) -> BooleanArray:
        """Evaluate a part of the condition in every row."""
        match node:
            case ast.BoolOp(ast.And(), parts):
                return reduce(and_, map(self.truth, parts))
            case ast.BoolOp(ast.Or(), parts):
                return reduce(or_, map(self.truth, parts))
            case ast.BinOp(left, ast.BitAnd(), right):
                return self.truth(left) & self.truth(right)
            case ast.BinOp(left, ast.BitOr(), right):
                return self.truth(left) | self.truth(right)
            case ast.BinOp(left, ast.BitXor(), right):
                return self.truth(left) ^ self.truth(right)
            case ast.UnaryOp(ast.Not() | ast.Invert(), part):
                return ~self.truth(part)
            case ast.Compare(first, operators, others):
                pairs = zip(operators, pairwise([first, *others]), strict=True)
                return reduce(and_, (self._compared(op, *sides) for op, sides in pairs))
        return self._simple(node)

    def _compared(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> BooleanArray:
        for side in left, right:
            if isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr):
                self.token.refuse(
                    "In Python, & and | come before a comparison. Put each condition "
                    "in brackets, as in (age >= 65) & (female == 1), or write `and`."
                )
        if isinstance(op, ast.In | ast.NotIn):
            is_in = self._simple(ast.Call(ast.Attribute(left, "isin"), [right], []))
            return is_in if isinstance(op, ast.In) else ~is_in
        return self._simple(ast.Compare(left, [op], [right]))

    def _simple(self, node: ast.expr) -> BooleanArray:
        table = self.scope.table
        text = self.python.source(node)
        expression = bind(python_token(text), self.scope)
        if not expression.columns:
            self.token.refuse(f"{text} uses no column. Compare a column with a value.")
        self.columns += expression.columns
        self.compared += set(expression.columns) - expression.filled_columns
        if expression.is_column:
            return _truth_of_column(table[expression.name], expression.name)
        columns = {name: table[name] for name in expression.columns}
        known, _ = complete_rows(len(table), list(columns.items()))
        if not known.size:
            return _truth(np.empty(0), known, len(table), text)
        rows = Rows.of(columns, table.index, known)
        if expression.filled_columns:  # x.notna() has a value where x has none
            needed = set(columns) - expression.filled_columns
            known, _ = complete_rows(len(table), [(n, columns[n]) for n in needed])
            value = evaluate(expression, replace(rows, positions=known), Memory(), None)
            values = value.data if value.is_numeric else None
        else:
            factor, values = fit_factor(expression, rows, self.notes)
            values = None if factor.levels else values
        if values is None or values.shape[1] != 1:
            self.token.refuse(f"{text} is not true or false. Write a comparison.")
        return _truth(values[:, 0], known, len(table), text)
