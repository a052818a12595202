"""Turns a name or a piece of Python in a formula into an `Expression`."""

import ast
import copy

import numpy as np

from cqivformula.formula.text.expression import Captured, Expression, control_term
from cqivformula.formula.text.functions import AS_VALUES, BUILT_IN
from cqivformula.formula.text.python import FOREIGN, Python
from cqivformula.formula.text.scope import Scope
from cqivformula.formula.text.tokens import Token
from cqivformula.wording import quoted


def bind(token: Token, scope: Scope) -> Expression:
    """Return the expression that a token stands for."""
    if token.kind == "name":
        name = token.text.strip("`")
        if name not in scope.table and not scope.borrow(name, scope.context.get(name)):
            shape = getattr(scope.context.get(name), "shape", None)
            yours = (
                f", and your variable of shape {shape} is not one value for each row"
            )
            raise scope.table.unknown(name, yours if isinstance(shape, tuple) else "")
        return Expression.of_column(name, quoted(name) if "`" in token.text else name)
    try:
        return _Rewriter(token, scope).expression()
    except (RecursionError, MemoryError):
        token.refuse("This expression is too long. Compute a column beforehand.")


def _call(helper: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(helper), list(args), [])


class _Rewriter(ast.NodeTransformer):
    """Rewrites a syntax tree into the code that `Expression` describes."""

    def __init__(self, token: Token, scope: Scope) -> None:
        self.token, self.scope, self.python = token, scope, Python(token)
        self.columns: list[str] = []
        self.captured, self.states = Captured(), 0
        self.controls: list[Expression] = []

    def expression(self) -> Expression:
        name, width = self.python.source(self.python.tree), self.python.width()
        code = ast.unparse(self.visit(self.python.tree))
        if self.controls and code == self.controls[0].code:
            return self.controls[0]
        if code == "_number_0":
            return Expression.of_column(self.columns[0], quoted(self.columns[0]))
        text = f"{{{name}}}" if self.token.text[0] == "{" else name
        return Expression(
            code, tuple(self.columns), name, text,
            width, frozenset(k for e in self.controls for k in e.controls),
            self.captured,
        )  # fmt: skip

    def visit(self, node: ast.AST) -> ast.expr:
        table, name = self.scope.table, self.python.name(node)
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
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_number_{self.columns.index(name)}")

    def _outside(self, name: str, *, called: bool = False) -> ast.expr:
        if self.scope.is_callers(name, called=called):
            value = self.scope.context[name]
            plain = isinstance(value, list | dict | set | np.ndarray)
            self.captured[name] = copy.copy(value) if plain else value
            return ast.Name(name)
        if name in (BUILT_IN if called else AS_VALUES):
            return ast.Subscript(ast.Name("_built_in"), ast.Constant(name))
        if not called:
            raise self.scope.table.unknown(name)
        ours = FOREIGN.get(name, "numpy's functions as np.log(x), or define your own")
        self.token.refuse(f"There is no function named {name}. Write {ours}.")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return node if node.id in self.python.local else self._outside(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root = node.value
        if isinstance(root, ast.Name) and self.scope.is_module(root.id, node.attr):
            return ast.Attribute(self._outside(root.id), node.attr)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = self.python.name(node.func) if isinstance(node.func, ast.Name) else None
        if name == "control" or (
            name == "residual" and not self.scope.is_callers(name, called=True)
        ):
            return self._control(node, name)
        code = self._outside(name, called=True) if name else self.visit(node.func)
        known = self.captured if isinstance(code, ast.Name) else BUILT_IN
        function = known.get(name) if name else None
        outer = len(self.controls)
        args = [self.visit(argument) for argument in node.args]
        keywords = [ast.keyword(k.arg, self.visit(k.value)) for k in node.keywords]
        if function is BUILT_IN["C"] and args and isinstance(args[0], ast.Name):
            args[0].id = args[0].id.replace("_number_", "_raw_")
        unset = all(keyword.arg != "extrapolation" for keyword in keywords)
        if function is BUILT_IN["bs"] and len(self.controls) > outer and unset:
            # A draw's control term can leave the range of the estimate's.
            keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
        self.states += 1
        state = ast.parse(f"_state.setdefault({self.states}, {{}})", mode="eval").body
        if getattr(function, "__is_stateful_transform__", False):
            return ast.Call(code, args, [*keywords, ast.keyword("_state", state)])
        call = ast.Call(code, args, keywords)
        return call if self.python.local else _call("_remember", call, state)

    def _control(self, node: ast.Call, kind: str) -> ast.expr:
        d = self.scope.endogenous
        if d is None:
            self.token.refuse(
                f"{kind}(...) is a control term of an endogenous regressor, and goes "
                f'among the controls: "y ~ {kind}(d):x | d ~ z".'
            )
        given = self.python.source(node)[len(kind) + 1 : -1].replace("`", "")
        if d.name.replace("`", "") not in (given, f"I({given})", given.strip("{}")):
            self.token.refuse(
                f"The endogenous regressor is {d.text}, so write {kind}({d.text})."
            )
        self.controls.append(control_term(kind, d))
        return ast.Name(self.controls[-1].code)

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
        bitwise = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr)
        if isinstance(node, ast.BinOp) and logical == bitwise:
            return self.visit(node)  # already of the right kind
        return _call("_as_truth" if logical else "_as_number", self.visit(node))
