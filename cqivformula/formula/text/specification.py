"""The model that a formula describes, before any row is looked at."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from cqivformula.errors import CQIVError, Notes
from cqivformula.formula.text.binding import bind
from cqivformula.formula.text.expression import (
    CONTROL_TERMS,
    Expression,
    Term,
    columns_of,
    control_term,
    term_name,
)
from cqivformula.formula.text.scope import Scope
from cqivformula.formula.text.syntax import Parts
from cqivformula.formula.text.terms import distinct, expand
from cqivformula.formula.text.tokens import Token, Tokens, read, written
from cqivformula.options import Options
from cqivformula.wording import listing, quoted, shorten


@dataclass(frozen=True)
class Specification:
    """The terms of each part of the model.

    Attributes
    ----------
    regressors
        The whole second stage in order: the intercept, the endogenous regressor, the
        controls, the control term, residual(d), and the other terms that use those.
    first_stage_controls
        None unless the user chose them.
    """

    outcome: Expression
    endogenous: Expression | None
    control: Expression | None
    regressors: list[Term]
    instruments: list[Term]
    first_stage_controls: list[Term] | None
    selection: list[Term]

    @property
    def expressions(self) -> Term:
        """Every expression in the model, each once."""
        terms = [(self.outcome,), *self.regressors, *self.instruments, *self.selection]
        terms += self.first_stage_controls or []
        return tuple(dict.fromkeys(e for term in terms for e in term))

    @property
    def uses_residual(self) -> bool:
        """Whether step 0 must give residual(d) too."""
        return any(
            CONTROL_TERMS.index("residual") in e.controls for e in self.expressions
        )

    def with_regressors(self, terms: Sequence[Term]) -> "Specification":
        """Return the model with another second stage."""
        return replace(self, regressors=_in_order(terms, self.endogenous))


def mentions(term: Term, variable: Expression) -> bool:
    """Say whether a term uses all the columns that a variable is made of."""
    return set(variable.columns) <= set(columns_of(term))


def uses_control(term: Term) -> bool:
    """Say whether a term depends on the control term."""
    return any(expression.uses_control for expression in term)


def specify(
    parts: Parts,
    scope: Scope,
    options: Options,
    reserved: Collection[str],
    notes: Notes,
) -> Specification:
    """Expand each part. A dot stands for the columns that have no other role."""
    y = _single(parts.outcome, scope, "one outcome")
    d, instruments, chosen = None, [], None
    if parts.endogenous:
        d = _single(parts.endogenous, scope, "one continuous endogenous regressor")
        instruments = _terms(parts.instruments, scope)
        if options.first_stage_controls is not None:
            chosen = _terms(read(options.first_stage_controls), scope)
        if () not in instruments or (chosen is not None and () not in chosen):
            notes.warn("The first stage always has an intercept, so it was kept.")
    scope.endogenous = d
    taken = {*reserved, *columns_of((y, d) if d else (y,), *instruments)}
    spare = [name for name in scope.table.names if name not in taken]
    regressors = _in_order(_terms(parts.controls, scope, spare), d)
    control = None if d is None else control_term("control", d)
    if not regressors:
        raise CQIVError("The formula has no regressors. Keep at least the intercept.")
    selection = []
    if options.selection_terms is not None:
        selection = _terms(read(options.selection_terms), scope)
    spec = Specification(
        y, d, control, regressors,
        [term for term in instruments if term],
        None if chosen is None else [term for term in chosen if term],
        [term for term in selection if term],
    )  # fmt: skip
    _check_roles(spec)
    return spec


def _in_order(terms: Sequence[Term], d: Expression | None) -> list[Term]:
    """Add the endogenous regressor and its control term, each in its place."""
    if d is None:
        return list(terms)
    control, residual = ((control_term(kind, d),) for kind in CONTROL_TERMS)
    return distinct(
        [
            *(term for term in terms if not term),
            (d,),
            *(term for term in terms if not uses_control(term)),
            control,
            *(term for term in terms if term == residual),
            *terms,
        ]
    )


def _single(tokens: Tokens, scope: Scope, wanted: str) -> Expression:
    inner = [token for token in tokens if token.kind != "context"]
    if len(inner) == 1 and inner[0].kind in ("name", "python"):
        expression = bind(inner[0], scope)
        if expression.columns:
            return expression
    text = shorten(written(tokens))
    remedy = "Give a column, or a function of columns such as log(x)."
    if len(inner) > 1 and all(token.kind != "operator" for token in inner):
        remedy = f"If that is one column's name, write `{text}`."
    elif len(inner) > 1:
        arithmetic = f"I({text.replace('^', '**')})"
        remedy = f"Name only one; if arithmetic is meant, write {arithmetic}."
    raise CQIVError(f"The model needs exactly {wanted}, but has {text!r}. {remedy}")


def _terms(tokens: Tokens, scope: Scope, spare: list[str] | None = None) -> list[Term]:
    def meaning(token: Token) -> list[Expression]:
        if token.text != ".":
            return [bind(token, scope)]
        if not spare:
            token.refuse("A dot stands for no column here. Name the terms.")
        return [Expression.of_column(name, quoted(name)) for name in spare]

    return expand(tokens, meaning)


def _check_roles(spec: Specification) -> None:
    y, d = spec.outcome, spec.endogenous
    roles = {
        "among the regressors": spec.regressors,
        "among the instruments": spec.instruments,
        "in first_stage_controls": spec.first_stage_controls or [],
        "in selection_terms": spec.selection,
    }
    for role, terms in roles.items():
        if found := [term_name(term) for term in terms if mentions(term, y)]:
            raise CQIVError(
                f"The outcome {y.text} appears {role}, in {listing(found)}. A function "
                "of the outcome cannot explain it: remove it there."
            )
    if d is None:
        return
    if all(term in spec.regressors and term != (d,) for term in spec.instruments):
        raise no_instrument(d, "every instrument is also a regressor")


def no_instrument(d: Expression, reason: str) -> CQIVError:
    """Return the error for a model that nothing identifies."""
    return CQIVError(
        f"The model is not identified: there is no excluded instrument, as {reason}. "
        f"After the second ~, name a variable that moves {d.text} and is not among "
        "the controls."
    )
