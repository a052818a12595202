"""The terms of each part of the model, before any row is looked at."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cqivformula.data.lookalikes import refuse_lookalikes
from cqivformula.errors import CQIVError, listing, quoted, shorten
from cqivformula.estimator.interface import FormulaRules
from cqivformula.formula.expressions import (
    Expression,
    Term,
    columns_of,
    control_terms,
    term_name,
)
from cqivformula.formula.name_lookup import Scope, bind
from cqivformula.formula.operators import distinct, expand
from cqivformula.formula.syntax import (
    Parts,
    Token,
    Tokens,
    joined,
    read,
    summands,
    written,
)
from cqivformula.notes import Notes
from cqivformula.options import Options


@dataclass(frozen=True)
class Specification:
    """The terms of each part of the model.

    Attributes
    ----------
    endogenous, instrumented
        The endogenous variables, and the terms that have a first stage. Those are the
        variables themselves, and in two-stage least squares any functions of them too.
    regressors
        The whole second stage in order: the intercept, the endogenous regressors, the
        controls, each control(d), any residual(d), and the other terms that use those.
    first_stage_controls
        None unless the user chose them.
    effects
        The fixed effects by name. Each is a term among the controls of both stages.
    controlled
        The names of the endogenous columns, if the estimator gives them control terms.
    multipliers, added
        For full control terms: each f that multiplies D, and the regressors and
        instruments that the formula does not have.
    """

    outcome: Expression
    endogenous: tuple[Expression, ...]
    instrumented: list[Term]
    regressors: list[Term]
    instruments: list[Term]
    first_stage_controls: list[Term] | None
    selection: list[Term]
    effects: dict[str, Term]
    controlled: tuple[str, ...]
    multipliers: tuple[Term, ...] = ()
    added: tuple[Term, ...] = ()

    @property
    def expressions(self) -> Term:
        """Every expression in the model, each once."""
        terms = [
            (self.outcome,),
            *self.effects.values(),
            *self.regressors,
            *self.instruments,
            *self.selection,
            *(self.first_stage_controls or []),
        ]
        return tuple(dict.fromkeys(e for term in terms for e in term))

    @property
    def uses_residuals(self) -> bool:
        """Whether step 0 must give more than the control terms."""
        # Every control(d) is numbered before the first residual(d).
        first_residual = len(self.controlled)
        return any(k >= first_residual for e in self.expressions for k in e.controls)

    def terms_of(self, kind: str) -> list[Term]:
        """Return the term control(d), or residual(d), of each endogenous regressor."""
        return [(e,) for e in control_terms(kind, self.controlled)]

    def with_regressors(self, terms: Sequence[Term]) -> "Specification":
        """Return the model with another second stage."""
        regressors = _in_order(terms, self.instrumented, self.controlled)
        return replace(self, regressors=regressors)

    def with_controlled(self, names: Sequence[str]) -> "Specification":
        """Return the model with a control term for each of some endogenous columns."""
        added = self.terms_of("control")
        others = [term for term in self.regressors if term not in added]
        own = [term_name(term) for term in others if uses_control(term)]
        if own:
            raise CQIVError(
                f"Two-stage least squares adds its own control term for each of "
                f"{listing(names)}, and has no place for {listing(own)}. Leave that "
                "out."
            )
        return replace(self, controlled=tuple(names)).with_regressors(others)


class _Endogenous(NamedTuple):
    """What stands before the second ~.

    Attributes
    ----------
    variables, instrumented
        The endogenous variables, and the terms that have a first stage.
    shared
        The terms on both sides, as works is in d*works ~ z*works. They are controls.
    """

    variables: tuple[Expression, ...]
    instrumented: list[Term]
    shared: list[Term]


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
    rules: FormulaRules,
    reserved: Collection[str],
    notes: Notes,
) -> Specification:
    """Expand each part. A dot stands for the columns that have no other role."""
    y = _single(parts.outcome, scope, "one outcome")
    if rules.has_one_treatment:
        _refuse_all_but_one_treatment(parts, rules)
    endogenous = _Endogenous(variables=(), instrumented=[], shared=[])
    instruments: list[Term] = []
    chosen = None
    if parts.endogenous:
        endogenous = _endogenous(parts, scope, rules)
        instruments, chosen = _first_stage_terms(parts, scope, options, notes)
    d, instrumented, shared = endogenous
    scope.endogenous = d if rules.has_control_term else ()
    controlled = tuple(e.text for e in scope.endogenous)
    effects = dict(_effect(tokens, scope) for tokens in parts.effects)

    in_use = columns_of((y,), *instrumented, *instruments, *effects.values())
    taken = {*reserved, *in_use}
    spare = [name for name in scope.table.names if name not in taken]
    controls = _terms(parts.controls, scope, spare)
    if shared:
        controls = _by_degree([*controls, *shared])
    if effects:
        controls = as_effects(controls, effects)
        if not d and set(_without_intercept(controls)) <= set(effects.values()):
            raise CQIVError("The formula has only fixed effects. Add a regressor.")
        instruments = as_effects(instruments, effects)
        controls = _by_degree([(), *controls, *effects.values()])
        if chosen is not None:
            chosen = _by_degree([*chosen, *effects.values()])
    regressors = _in_order(controls, instrumented, controlled)
    if not regressors:
        raise CQIVError("The formula has no regressors. Keep at least the intercept.")

    selection = []
    if options.selection_terms is not None:
        selection = _terms(read(options.selection_terms), scope)
    spec = Specification(
        outcome=y,
        endogenous=d,
        instrumented=instrumented,
        regressors=regressors,
        instruments=_without_intercept(instruments),
        first_stage_controls=None if chosen is None else _without_intercept(chosen),
        selection=_without_intercept(selection),
        effects=effects,
        controlled=controlled,
    )
    _check_roles(spec)
    return spec


def _first_stage_terms(
    parts: Parts, scope: Scope, options: Options, notes: Notes
) -> tuple[list[Term], list[Term] | None]:
    """Read the instruments, and the first stage's controls if the user chose them."""
    instruments = _terms(parts.instruments, scope)
    chosen = None
    if options.first_stage_controls is not None:
        chosen = _terms(read(options.first_stage_controls), scope)
    is_removed = () not in instruments or (chosen is not None and () not in chosen)
    if is_removed and () in _terms(parts.controls, scope, scope.table.names):
        notes.warn("The first stage has an intercept if the model has, so it was kept.")
    return instruments, chosen


def _without_intercept(terms: Sequence[Term]) -> list[Term]:
    return [term for term in terms if term != ()]


def _by_degree(terms: Sequence[Term]) -> list[Term]:
    """Put the intercept first, then the terms of one factor, and then interactions."""
    return sorted(terms, key=len)


def as_effects(terms: Sequence[Term], effects: dict[str, Term]) -> list[Term]:
    """Replace a term such as C(firm) by the fixed effect of that name, if any."""
    by_name = {term_name(effect): effect for effect in effects.values()}
    return [by_name.get(term_name(term), term) for term in terms]


def _joins_terms(tokens: Tokens) -> bool:
    """Say whether some tokens are a sum or an interaction."""
    return any(token.text in ("+", "*", ":") for token in tokens)


def _refuse_all_but_one_treatment(parts: Parts, rules: FormulaRules) -> None:
    if not parts.endogenous:
        exogenous = "With nothing endogenous, use cqiv()."
        if rules.needs_compliers:
            exogenous = 'If the treatment is exogenous, write "y ~ controls | d ~ d".'
        raise CQIVError(
            f"{rules.function}() needs a treatment and its instruments: "
            f'"y ~ controls | d ~ z". {exogenous}'
        )
    if _joins_terms(parts.endogenous):
        raise beyond_one_treatment(shorten(written(parts.endogenous)), rules)


def beyond_one_treatment(terms: str, rules: FormulaRules) -> CQIVError:
    """Return the error for terms that an estimator of one effect cannot fit."""
    return CQIVError(
        f"{rules.function}() fits one effect of one endogenous regressor, so it cannot "
        f"take {terms}. For an effect that differs by group, fit the groups apart with "
        "subset=, and compare() them. For continuous regressors, use cqiv()."
    )


def _in_order(
    terms: Sequence[Term], instrumented: Sequence[Term], controlled: Sequence[str]
) -> list[Term]:
    """Add the endogenous regressors and their control terms, each in its place."""
    controls = [(e,) for e in control_terms("control", controlled)]
    residuals = [(e,) for e in control_terms("residual", controlled)]
    # A term that is listed more than once keeps its first place.
    return distinct(
        [
            *(term for term in terms if not term),
            *(term for term in instrumented if len(term) == 1),
            *(term for term in terms if not uses_control(term)),
            # An interaction's dummies are coded against the terms that precede it.
            *instrumented,
            *controls,
            *(term for term in residuals if term in terms),
            *terms,
        ]
    )


def _effect(tokens: Tokens, scope: Scope) -> tuple[str, Term]:
    """Read `firm`, or a combination such as `firm^year`, as a category."""
    parts = []
    for token in _effect_names(tokens):
        bare = re.sub(r"^C\(([^,]*)\)$", r"\1", token.text)  # C(firm) is firm
        part = _single(read(bare), scope, "a column as a fixed effect")
        if part.is_column and bare == token.text:
            refuse_lookalikes(scope.table[part.name], part.name)
        parts.append(part)
    text = "^".join(part.text for part in parts)
    columns = tuple(columns_of(tuple(parts)))
    if len(parts) == 1:
        code = parts[0].code
    elif all(part.is_column for part in parts):
        arguments = ", ".join(f"_column_{k}" for k in range(len(columns)))
        code = f"_combined({arguments})"
    else:
        raise CQIVError(f"{text} can combine only columns. Store each part as one.")
    category = Expression(
        code=f"_built_in['C']({code})",
        columns=columns,
        name=f"C({text})",
        text=f"C({text})",
        captured=parts[0].captured,
        is_effect=True,
    )
    return "^".join(part.name for part in parts), (category,)


def _effect_names(tokens: Tokens) -> Tokens:
    """Return the names in a fixed effect, which must alternate with ^ or a colon."""
    names = tokens[::2]
    joins = tokens[1::2]
    lacks_last_name = len(names) == len(joins)
    for token in (*joins, *names):
        if token in joins:
            fits = token.text in "^:"
        else:
            fits = token.kind in ("name", "python")
        has_slope = token.text.endswith("]")  # as in firm[x]
        if not fits or lacks_last_name or has_slope:
            token.refuse(
                "This is not a fixed effect. Name columns, as in firm + year, or "
                "firm^year for a combination. A slope for each level is C(firm):x, "
                "among the controls."
            )
    return names


def _endogenous(parts: Parts, scope: Scope, rules: FormulaRules) -> _Endogenous:
    """Read the terms before the second ~."""
    if not _joins_terms(parts.endogenous):
        d = _single(parts.endogenous, scope, "one continuous endogenous regressor")
        return _Endogenous(variables=(d,), instrumented=[(d,)], shared=[])
    terms = _without_intercept(_terms(parts.endogenous, scope))
    instruments = _without_intercept(_terms(parts.instruments, scope))
    shared = [term for term in terms if term in instruments]
    instrumented = [term for term in terms if term not in shared]
    exogenous_text = f"{written(parts.controls)} {written(parts.instruments)}"
    exogenous = set(re.findall(r"\w+", exogenous_text))
    variables = _variables(instrumented, exogenous)
    if rules.instruments_every_column:
        variables += _only_in_interactions(instrumented, variables, exogenous)
    if not variables or not all(e.columns for e in variables):
        raise CQIVError(
            f"{shorten(written(parts.endogenous))!r} is not a sum of endogenous "
            "variables. Write d1 + d2 for two, or I(...) if arithmetic is meant."
        )
    extra = [term for term in terms if len(term) > 1 or term[0] not in variables]
    if extra and not rules.instruments_every_column:
        excluded = written(parts.instruments)
        if shared:
            excluded = " + ".join(term_name(t) for t in instruments if t not in shared)
        raise _functions_before_tilde(parts, variables, extra, excluded)
    return _Endogenous(tuple(variables), instrumented, shared)


def _variables(terms: Sequence[Term], exogenous: set[str]) -> list[Expression]:
    """Return the terms of one factor that are not functions of a simpler one."""
    plain = [term[0] for term in terms if len(term) == 1]
    found: list[Expression] = []
    simplest_first = sorted(plain, key=lambda e: len(e.code))
    for e in simplest_first:
        own = set(e.columns)
        shares_column = any(len(d.columns) == 1 and own & set(d.columns) for d in found)
        known = set(columns_of(tuple(found))) | exogenous
        adds_nothing = own <= known
        contains_one = any(d.name in e.name and not d.is_column for d in found)
        is_function = (shares_column and adds_nothing) or contains_one
        if not is_function:
            found.append(e)
    return [e for e in plain if e in found]


def _only_in_interactions(
    terms: Sequence[Term], variables: Sequence[Expression], exogenous: set[str]
) -> list[Expression]:
    """Return the endogenous factors that have no term of their own, as in d:female."""
    found: list[Expression] = []
    for term in terms:
        if not any(mentions(term, variable) for variable in variables):
            found += [e for e in term if not exogenous.issuperset(e.columns)]
    return list(dict.fromkeys(found))


def _functions_before_tilde(
    parts: Parts, variables: Sequence[Expression], extra: Sequence[Term], excluded: str
) -> CQIVError:
    """Return the error for functions of D before the ~, with a formula that works."""
    controls = dict.fromkeys([*summands(parts.controls), *map(term_name, extra)])
    stage = f"{' + '.join(e.text for e in variables)} ~ {excluded}"
    formula = joined(parts.outcome, controls, map(written, parts.effects), stage)
    return CQIVError(
        f"{listing(map(term_name, extra))} needs no first stage of its own: one "
        "control term serves every function of a continuous endogenous variable. Only "
        "tobit() with censor=None instruments each term, as 2SLS does. Put such terms "
        f'before the bar: "{formula}".'
    )


def _single(tokens: Tokens, scope: Scope, wanted: str) -> Expression:
    """Read a part that must be one column, or one function of columns."""
    inner = [token for token in tokens if token.kind != "context"]
    if len(inner) == 1 and inner[0].kind in ("name", "python"):
        expression = bind(inner[0], scope)
        if expression.columns:
            return expression
    text = shorten(written(tokens))
    if len(inner) <= 1:
        remedy = "Give a column, or a function of columns such as log(x)."
    elif all(token.kind != "operator" for token in inner):
        remedy = f"If that is one column's name, write `{text}`."
    else:
        arithmetic = f"I({text.replace('^', '**')})"
        remedy = f"Name only one; if arithmetic is meant, write {arithmetic}."
    raise CQIVError(f"The model needs exactly {wanted}, but has {text!r}. {remedy}")


def _terms(tokens: Tokens, scope: Scope, spare: list[str] | None = None) -> list[Term]:
    """Expand a part into its terms. A dot stands for the `spare` columns."""

    def meaning(token: Token) -> list[Expression]:
        if token.text != ".":
            return [bind(token, scope)]
        if not spare:
            token.refuse("A dot stands for no column here. Name the terms.")
        return [Expression.of_column(name, quoted(name)) for name in spare]

    return expand(tokens, meaning)


def _check_roles(spec: Specification) -> None:
    """Refuse the outcome in another role, and a lack of excluded instruments."""
    y = spec.outcome
    d = spec.endogenous
    roles = {
        "among the regressors": spec.regressors,
        "among the instruments": spec.instruments,
        "in first_stage_controls": spec.first_stage_controls or [],
        "in selection_terms": spec.selection,
    }
    for role, terms in roles.items():
        found = [term_name(term) for term in terms if mentions(term, y)]
        if found:
            raise CQIVError(
                f"The outcome {y.text} appears {role}, in {listing(found)}. A function "
                "of the outcome cannot explain it: remove it there."
            )
    exogenous = [term for term in spec.regressors if term not in spec.instrumented]
    if d and all(term in exogenous for term in spec.instruments):
        raise no_instrument(d, "every instrument is also a regressor")


def no_instrument(d: Sequence[Expression], reason: str) -> CQIVError:
    """Return the error for a model that nothing identifies."""
    return CQIVError(
        f"The model is not identified: there is no excluded instrument, as {reason}. "
        f"After the second ~, name a variable that moves {listing(e.text for e in d)} "
        "and is not among the controls."
    )
