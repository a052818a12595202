"""What each name in a formula refers to, and the `Expression` that this makes.

A name that is called is a function, and any other is a column before all else, so
columns named `C`, `scale` or `control` do no harm.
"""

import ast
import copy
import math
import re
import unicodedata
import warnings
from collections.abc import Collection, Mapping, Sequence
from itertools import permutations
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.data.cleaning import refuse_labels_as_numbers
from cqivformula.data.lookalikes import refuse_lookalikes
from cqivformula.data.reading import UserData
from cqivformula.errors import CQIVError, cause, quoted
from cqivformula.formula.expressions import (
    AS_VALUES,
    BASES,
    BUILT_IN,
    Captured,
    Expression,
    control_terms,
)
from cqivformula.formula.formulaic_parts import is_stateful
from cqivformula.formula.syntax import QUOTED, Token

# What to write here for functions that other packages have.
FOREIGN = {
    **dict.fromkeys(("factor", "i"), "C(x)"),
    **dict.fromkeys(("ns", "s", "rcs"), "cr(x, df=4, constraints='center')"),
    "ln": "log(x)",
    "ifelse": "np.where(condition, a, b)",
    "c": "a list, [a, b]",
}
# The methods of a column that compare it with some values.
_COMPARISONS = ("isin", "eq", "ne")


def _local_names(tree: ast.AST) -> set[str]:
    """Return the names that a lambda or a comprehension binds."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


class Python:
    """Parses a token. A backticked name becomes an alias, and so is never code."""

    def __init__(self, token: Token) -> None:
        self.aliases: dict[str, str] = {}
        text = token.text
        if text[0] == "{":
            text = text[1:-1]
        if text.startswith("as.factor("):
            token.refuse("In place of as.factor(x), write C(x).")
        try:
            with warnings.catch_warnings(action="ignore"):
                code = f"({QUOTED.sub(self._alias, text)}\n)"
                self.tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError) as error:
            problem = cause(error).split(" (<")[0]  # without the file and the line
            token.refuse(
                f"This is not valid Python: {problem}. Put a column name with spaces "
                "or symbols in backticks."
            )
        self.local = _local_names(self.tree)

    def _alias(self, match: re.Match[str]) -> str:
        """Replace a backticked name with an alias, and leave a string as it is."""
        text = match[0]
        if not text.startswith("`"):
            return text
        alias = f"_quoted_{len(self.aliases)}_"
        self.aliases[alias] = text[1:-1]
        return f" {alias} "

    def source(self, node: ast.AST) -> str:
        """Return a node as text, laid out as formulaic does in a term's name."""
        names = {alias: f"`{name}`" for alias, name in self.aliases.items()}
        code = ast.unparse(node)
        return re.sub(r"_quoted_\d+_", lambda m: names.get(m[0], m[0]), code)

    def name(self, node: ast.AST) -> str | None:
        """Return the column that a node could name: x, `a b`, a.b or Q("a b")."""
        match node:
            case ast.Name(name) if name not in self.local:
                return self.aliases.get(name, name)
            case ast.Attribute(ast.Name() | ast.Attribute() as value, attribute):
                root = self.name(value)
                return root and f"{root}.{attribute}"
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return name
        return None

    def is_quoted(self, node: ast.AST) -> bool:
        """Say whether a node that has a `name` can only mean a column."""
        return isinstance(node, ast.Call) or getattr(node, "id", None) in self.aliases

    def width(self) -> int:
        """Return the size that a spline or a polynomial asks for in digits, or 1."""
        match self.tree:
            case ast.Call(ast.Name(name), args, keywords) if name in BASES:
                named = [k.value for k in keywords if k.arg in ("df", "degree")]
                values = [getattr(node, "value", None) for node in args[1:2] + named]
                sizes = [value for value in values if isinstance(value, int)]
                return max([1, *sizes])
        return 1


class Scope:
    """The data's columns, then the caller's variables, then the transforms."""

    def __init__(self, table: UserData, context: Mapping[str, Any]) -> None:
        self.table = table
        self.context = context
        self.endogenous: Sequence[Expression] = ()
        self.borrowed: list[str] = []  # the caller's arrays that stand as columns
        # Python normalises the names in code: the micro sign becomes a Greek mu.
        self._normalised = {unicodedata.normalize("NFKC", c): c for c in table.names}

    def spelling(self, name: str) -> str:
        """Return a name from Python code as the data spells it."""
        if name in self.table:
            return name
        return self._normalised.get(name, name)

    def is_callers(self, name: str, *, called: bool) -> bool:
        """Say whether the caller's variable is meant, and not a transform."""
        if name not in self.context:
            return False
        if not called:
            return True
        # Scripts often have a C or an I of their own, or patsy's.
        return callable(self.context[name]) and name not in ("C", "I")

    def is_module(self, name: str, attribute: str) -> bool:
        """Say whether `name.attribute` looks into a module, as `np.log` does."""
        if name in self.table and hasattr(pd.Series, attribute):
            return False
        value = self.context.get(name, BUILT_IN.get(name))
        return isinstance(value, ModuleType)

    def callers_value(self, node: ast.AST, local: Collection[str]) -> Any:
        """Evaluate `v`, `frame["v"]` or `frame.v.shift()` if it uses no column."""
        root = _root(node)
        if not isinstance(root, ast.Name) or root.id not in self.context:
            return None
        if callable(self.context[root.id]):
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
        shape: Any
        if isinstance(value, list):
            shape = (len(value),)
        else:
            shape = getattr(value, "shape", None)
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


def _root(node: ast.AST) -> ast.AST:
    """Return what a chain starts from, such as `frame` in `frame["v"].shift()`."""
    while True:
        if isinstance(node, ast.Call):
            node = node.func
        elif isinstance(node, ast.Attribute | ast.Subscript):
            node = node.value
        else:
            return node


def bind(token: Token, scope: Scope) -> Expression:
    """Return the expression that a token stands for."""
    if token.kind == "name":
        return _bind_name(token, scope)
    try:
        return _Rewriter(token, scope).expression()
    except (RecursionError, MemoryError):
        token.refuse("This expression is too long. Compute a column beforehand.")


def _bind_name(token: Token, scope: Scope) -> Expression:
    """Return the column of that name, or else the caller's array as a column."""
    name = token.text.strip("`")
    if name not in scope.table:
        value = scope.context.get(name)
        if not scope.borrow(name, value):
            shape = getattr(value, "shape", None)
            hint = ""
            if isinstance(shape, tuple):
                hint = (
                    f", and your variable of shape {shape} is not one value for each "
                    "row"
                )
            raise scope.table.unknown(name, hint)
    text = quoted(name) if "`" in token.text else name
    return Expression.of_column(name, text)


def _call(helper: str, *args: ast.expr) -> ast.expr:
    """Return the code that calls one of the helpers in `expressions`."""
    return ast.Call(ast.Name(helper), list(args), [])


class _Rewriter(ast.NodeTransformer):
    """Rewrites a syntax tree into the code that `Expression` describes."""

    def __init__(self, token: Token, scope: Scope) -> None:
        self.token = token
        self.scope = scope
        self.python = Python(token)
        self.columns: list[str] = []
        self.captured = Captured()
        self.states = 0  # the number of calls, each of which has a state of its own
        self.controls: list[Expression] = []

    def expression(self) -> Expression:
        name = self.python.source(self.python.tree)
        width = self.python.width()
        code = ast.unparse(self.visit(self.python.tree))
        if self.controls and code == self.controls[0].code:
            return self.controls[0]
        if code == "_column_0":
            return Expression.of_column(self.columns[0], quoted(self.columns[0]))
        text = f"{{{name}}}" if self.token.text[0] == "{" else name
        return Expression(
            code=code,
            columns=tuple(self.columns),
            name=name,
            text=text,
            width=width,
            controls=frozenset(k for term in self.controls for k in term.controls),
            captured=self.captured,
        )

    def visit(self, node: ast.AST) -> ast.expr:
        """Rewrite a node: as a column or the caller's value, or else by its type."""
        table = self.scope.table
        name = self.python.name(node)
        if name is not None and self.scope.spelling(name) in table:
            return self._column(self.scope.spelling(name))
        if name is not None and self.python.is_quoted(node):
            raise table.unknown(name)
        value = self.scope.callers_value(node, self.python.local)
        if isinstance(value, np.floating | float) and not isinstance(node, ast.Name):
            return ast.Constant(float(value))  # frame.x.mean(), on the whole frame
        if value is not None and self.scope.borrow(self.python.source(node), value):
            return self._column(self.python.source(node))
        return super().visit(node)

    def _column(self, name: str) -> ast.expr:
        """Return the code for a column, and note that the expression uses it."""
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column_{self.columns.index(name)}")

    def _outside(self, name: str, *, called: bool = False) -> ast.expr:
        """Return the code for a name that is no column: the caller's, or built in."""
        if self.scope.is_callers(name, called=called):
            value = self.scope.context[name]
            if isinstance(value, list | dict | set | np.ndarray):
                value = copy.copy(value)  # the caller may change it after the fit
            self.captured[name] = value
            return ast.Name(name)
        built_in = BUILT_IN if called else AS_VALUES
        if name in built_in:
            return ast.Subscript(ast.Name("_built_in"), ast.Constant(name))
        if not called:
            raise self.scope.table.unknown(name)
        ours = FOREIGN.get(name, "numpy's functions as np.log(x), or define your own")
        self.token.refuse(f"There is no function named {name}. Write {ours}.")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.python.local:
            return node
        return self._outside(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root = node.value
        if isinstance(root, ast.Name) and self.scope.is_module(root.id, node.attr):
            return ast.Attribute(self._outside(root.id), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = None
        if isinstance(node.func, ast.Name):
            name = self.python.name(node.func)
        if name is not None and self._is_control_term(name):
            return self._control(node, name)
        if isinstance(node.func, ast.Attribute) and node.func.attr in _COMPARISONS:
            self._check_compared(node.func.value, node.args)

        if name:
            code = self._outside(name, called=True)
            is_callers = isinstance(code, ast.Name)
            function = self.captured[name] if is_callers else BUILT_IN[name]
        else:
            code = self.visit(node.func)
            function = None
        if function is BUILT_IN["C"] and node.args:
            self._refuse_crossing(node.args[0])

        controls_before = len(self.controls)
        args = [self.visit(argument) for argument in node.args]
        keywords = [ast.keyword(k.arg, self.visit(k.value)) for k in node.keywords]
        takes_control = len(self.controls) > controls_before
        sets_extrapolation = any(k.arg == "extrapolation" for k in keywords)
        if function is BUILT_IN["bs"] and takes_control and not sets_extrapolation:
            # A draw's control term can leave the range of the estimate's.
            keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))

        state = self._new_state()
        if is_stateful(function):
            args = [code, state, ast.Name("_sample"), *args]
            return ast.Call(ast.Name("_transform"), args, keywords)
        if self._is_scalar_maths(node.func, function):
            code = _call("_elementwise", code)
        call = ast.Call(code, args, keywords)
        if self.python.local:
            return call  # in a lambda or a comprehension, one call has many values
        return _call("_remember", call, state)

    def _is_control_term(self, name: str) -> bool:
        """Say whether a called name means control(d) or residual(d)."""
        if name == "residual":
            return not self.scope.is_callers(name, called=True)
        return name == "control"

    def _new_state(self) -> ast.expr:
        """Return the code for the place where one more call keeps what it learns."""
        self.states += 1
        return ast.parse(f"_state.setdefault({self.states}, {{}})", mode="eval").body

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for one, other in permutations([node.left, *node.comparators], 2):
            self._check_compared(one, [other])
        return self.generic_visit(node)

    def _check_compared(self, node: ast.expr, others: list[ast.expr]) -> None:
        """Refuse a comparison that misses rows, as `female == 1` does on labels."""
        name = self.scope.spelling(self.python.name(node) or "")
        table = self.scope.table
        items: list[ast.expr] = []
        for other in others:
            items += getattr(other, "elts", [other])  # those of a list, or itself
        values = [getattr(item, "value", None) for item in items]
        if name not in table:
            return
        if values and all(isinstance(v, int | float) for v in values):
            refuse_labels_as_numbers(table[name], name, self.token.text)
        refuse_lookalikes(table[name], name)

    def _refuse_crossing(self, node: ast.expr) -> None:
        """Refuse C(a ^ b), written for the combinations of two columns."""
        names = self.python.source(node).split(" ^ ")
        table = self.scope.table
        if len(names) > 1 and all(name.strip("`") in table for name in names):
            crossed = ":".join(f"C({name})" for name in names)
            self.token.refuse(f"For each combination of categories, write {crossed}.")

    def _is_scalar_maths(self, node: ast.expr, function: Any) -> bool:
        """Say whether a function is from `math`, and so cannot take a column."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            return self.scope.context.get(node.value.id) is math
        return getattr(function, "__module__", None) == "math"

    def _control(self, node: ast.Call, kind: str) -> ast.expr:
        """Return the code for control(d) or residual(d), and note that it is used."""
        terms = control_terms(kind, [d.text for d in self.scope.endogenous])
        if not terms:
            self.token.refuse(
                f"{kind}(...) is a control term of an endogenous regressor, and goes "
                f'among the controls: "y ~ {kind}(d):x | d ~ z". Only cqiv() and '
                "tobit() have one."
            )
        argument = self.python.source(node)[len(f"{kind}(") : -1]
        given = argument.replace("`", "")
        spellings = (given, f"I({given})", given.strip("{}"))
        for d, term in zip(self.scope.endogenous, terms, strict=True):
            if d.name.replace("`", "") in spellings:
                self.controls.append(term)
                return ast.Name(term.code)
        self.token.refuse(
            f"{given} is not an endogenous regressor as the formula writes it, "
            f"so write {' or '.join(t.text for t in terms)}."
        )

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            power = self.python.source(node).replace(" ^ ", "**")
            self.token.refuse(f"In Python ^ is XOR, not a power. Write I({power}).")
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        left, right = (self._operand(side, logical) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        logical = isinstance(node.op, ast.Invert)
        return ast.UnaryOp(node.op, self._operand(node.operand, logical))

    def _operand(self, node: ast.expr, logical: bool) -> ast.expr:
        """Rewrite an operand to give truth values if `logical`, and else numbers."""
        bitwise = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
        if isinstance(node, ast.BinOp) and logical == bitwise:
            return self.visit(node)  # already of the right kind
        helper = "_as_truth" if logical else "_as_number"
        return _call(helper, self.visit(node))
