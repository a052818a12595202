"""Finds the exogenous f that multiply an endogenous D, however that is written.

That can be d:f, or inside code as in I(d * f), or in a stored column.
"""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from cqivformula.data.dependence import Finding, computed_from
from cqivformula.errors import CQIVError, quoted
from cqivformula.formula.expressions import Expression, Term, columns_of
from cqivformula.formula.name_lookup import Python, Scope, bind
from cqivformula.formula.stored_columns import sources
from cqivformula.formula.syntax import read
from cqivformula.formula.terms import mentions


@dataclass(frozen=True)
class Interactions:
    """Reads terms, given the stored functions of each endogenous variable."""

    stored: Mapping[Expression, Mapping[str, Finding]]
    scope: Scope

    def uses(self, e: Expression, d: Expression) -> bool:
        """Say whether an expression is a function of one endogenous variable."""
        return mentions((e,), d) or bool(sources(e, computed_from(self.stored[d])))

    def is_exogenous(self, e: Expression) -> bool:
        """Say whether an expression is a function of none."""
        return not any(self.uses(e, d) for d in self.stored)

    def multipliers(self, term: Term, d: Expression) -> list[Term]:
        """Return each f by which a term multiplies d, or a function of d."""
        own = [e for e in term if self.uses(e, d)]
        if not own:
            return []
        written = tuple(e for e in term if self.is_exogenous(e))
        hidden = [f for e in own for f in self._hidden_in(e, d)]
        found = [(*written, f) for f in hidden] or [written]
        return [tuple(dict.fromkeys(f)) for f in found if f]

    def _hidden_in(self, e: Expression, d: Expression) -> Iterator[Expression]:
        """Yield the multipliers inside one factor."""
        findings = self.stored[d]
        for name in sources(e, computed_from(findings)):
            factor = findings[name].factor
            if factor == "":
                raise CQIVError(
                    f"{name} is {d.text} times a dummy that is not in the formula, and "
                    f"the instruments must be multiplied by that dummy too. Write it "
                    f"as {d.text}:dummy, or add the dummy to the controls."
                )
            if factor is None:
                continue
            f = self._bound(factor)
            # A dummy that the formula lacks is read from the product's own zeros.
            if self.is_exogenous(f) or sources(f, {name}):
                yield f
        if len(e.columns) > 1 and e != d:
            python = Python(read(e.text)[0])
            for node in self._in_code(python.tree, python, e):
                code = python.source(node)
                yield self._bound(code if python.name(node) else f"I({code})")

    def _bound(self, text: str) -> Expression:
        return bind(read(text)[0], self.scope)

    def _in_code(self, node: ast.AST, python: Python, e: Expression) -> list[ast.expr]:
        """Return the exogenous parts of some code that multiply the rest of it."""
        children = list(ast.iter_child_nodes(node))
        exogenous = [
            child
            for child in children
            if isinstance(child, ast.expr) and self._is_exogenous(child, python, e)
        ]
        others = [child for child in children if child not in exogenous]
        inner = [f for child in others for f in self._in_code(child, python, e)]
        match node:
            case ast.BinOp(op=ast.Mult() | ast.Div() | ast.BitAnd()) if exogenous:
                f = exogenous[0]
                if isinstance(node.op, ast.Div) and f is node.right:
                    f = ast.BinOp(ast.Constant(1), ast.Div(), f)
                return [ast.BinOp(other, ast.Mult(), f) for other in inner] or [f]
            case ast.Call(func=ast.Attribute(attr="groupby")):
                return inner
            case ast.Call():  # such as np.where(f, d, 0)
                return [*(f for f in exogenous if f in node.args), *inner]
        return inner

    def _is_exogenous(self, node: ast.expr, python: Python, e: Expression) -> bool:
        """Say whether a part of an expression uses columns, and none that follows D."""
        names = {
            self.scope.spelling(python.name(part) or "") for part in ast.walk(node)
        }
        used = [Expression.of_column(c, quoted(c)) for c in e.columns if c in names]
        is_apart = names.isdisjoint(columns_of(tuple(self.stored)))
        return bool(used) and is_apart and all(map(self.is_exogenous, used))
