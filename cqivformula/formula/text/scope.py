"""Decides what each name in a formula refers to.

A name that is called is a function, and any other is a column before all else, so
columns named `C`, `scale` or `control` do no harm.
"""

import ast
import unicodedata
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.formula.data.table import Table
from cqivformula.formula.text.expression import Expression
from cqivformula.formula.text.functions import BUILT_IN


class Scope:
    """The data's columns, then the caller's variables, then the transforms."""

    def __init__(self, table: Table, context: Mapping[str, Any]) -> None:
        self.table, self.context = table, context
        self.endogenous: Expression | None = None
        self.borrowed: list[str] = []  # the caller's arrays that stand as columns
        # Python normalises the names in code: the micro sign becomes a Greek mu.
        self._normalised = {unicodedata.normalize("NFKC", c): c for c in table.names}

    def spelling(self, name: str) -> str:
        """Return a name from Python code as the data spells it."""
        return name if name in self.table else self._normalised.get(name, name)

    def is_callers(self, name: str, *, called: bool) -> bool:
        """Say whether the caller's variable is meant, and not a transform."""
        if name not in self.context:
            return False
        # Scripts often have a C or an I of their own, or patsy's.
        return not called or (callable(self.context[name]) and name not in ("C", "I"))

    def is_module(self, name: str, attribute: str) -> bool:
        """Say whether `name.attribute` looks into a module, as `np.log` does."""
        if name in self.table and hasattr(pd.Series, attribute):
            return False
        return isinstance(self.context.get(name, BUILT_IN.get(name)), ModuleType)

    def callers_value(self, node: ast.AST, local: Collection[str]) -> Any:
        """Evaluate `v`, `frame["v"]` or `frame.v.shift()` if it uses no column."""
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript | ast.Call):
            root = root.func if isinstance(root, ast.Call) else root.value
        if not isinstance(root, ast.Name) or callable(self.context.get(root.id, id)):
            return None
        names = {name.id for name in ast.walk(node) if isinstance(name, ast.Name)}
        if any(name in self.table or name in local for name in names):
            return None
        try:
            return eval(ast.unparse(node), {name: self.context[name] for name in names})
        except Exception:
            return None  # reported when the whole expression is run

    def borrow(self, name: str, value: Any) -> bool:
        """Add the caller's array to the table, if it has a value for each row."""
        shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", 0)
        if not (isinstance(shape, tuple) and len(shape) == 1):
            return False
        try:
            self.table.add(name, self.table.align(value, f"The variable {name}"))
        except CQIVError:
            if shape[0] == len(self.table):
                raise
            return False  # knots, say, or a Series to look values up in
        self.borrowed.append(name)
        return True
