"""A limit that is written as in a formula, such as censor="log(follow)"."""

from typing import Any

import numpy as np
import pandas as pd

from cqivformula.data.reading import UserData
from cqivformula.data.sample import complete_rows
from cqivformula.formula.evaluation import Memory, evaluate
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression
from cqivformula.formula.name_lookup import Scope, bind
from cqivformula.formula.syntax import python_token


def limit_expressions(censor: Any, scope: Scope) -> dict[str, Expression]:
    """Read each limit that is text, and neither a column nor a misspelt name."""
    is_pair = isinstance(censor, list | tuple) and len(censor) == 2
    found = {}
    for text in censor if is_pair else [censor]:
        is_code = isinstance(text, str) and any(sign in text for sign in "(+-*/")
        if is_code and text not in scope.table:
            expression = bind(python_token(text), scope)
            if expression.columns:
                found[text] = expression
    return found


def add_limits(expressions: dict[str, Expression], table: UserData) -> None:
    """Let each limit whose columns the table has stand as a column, under its text."""
    for text, expression in expressions.items():
        if not all(name in table for name in expression.columns):
            continue
        columns = {name: table[name] for name in expression.columns}
        known, _ = complete_rows(len(table), list(columns.items()))
        limits = np.full(len(table), np.nan)
        if known.size:
            rows = Rows.of(columns, table.index, known)
            value = evaluate(expression, rows, Memory(), None)
            if not value.is_numeric or value.data.shape[1] != 1:
                python_token(text).refuse("A limit must be one number for each row.")
            limits[known] = value.data[:, 0]
        table.add(text, pd.Series(limits))
