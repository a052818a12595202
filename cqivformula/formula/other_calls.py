"""Formulas and calls that messages advise, written from the user's own."""

import json
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

from cqivformula.data.replicates import ReplicateWeights
from cqivformula.data.sampling import SamplingArguments
from cqivformula.errors import listing
from cqivformula.formula.expressions import Expression, Term, term_name
from cqivformula.formula.syntax import joined, split
from cqivformula.formula.terms import Specification, mentions, uses_control
from cqivformula.options import MEAN, Options, Unsaid

_NOT_IN_QTE = ("selection_link", "drop1", "drop2")
_SHARED_OPTIONS = (
    "quantiles",
    "censor_side",
    "selection_link",
    "drop1",
    "drop2",
    "bootstrap",
    "reps",
    "seed",
    "level",
    "ci_method",
)


def two_stage_formula(
    spec: Specification, formula: str, functions_of_d: Collection[Term]
) -> str:
    """Move the functions of D before the ~, and give each interaction an instrument."""
    effects = spec.effects.values()
    terms = [t for t in spec.regressors if t and t not in effects]
    moved = [t for t in terms if t in functions_of_d or t in spec.instrumented]
    controls = [t for t in terms if t not in moved and not uses_control(t)]
    excluded = [t for t in spec.instruments if t not in controls]
    instruments = _with_interactions(excluded, moved, spec.endogenous)
    return _rewritten(spec, formula, controls, f"{_sum(moved)} ~ {_sum(instruments)}")


def _with_interactions(
    excluded: list[Term], moved: list[Term], endogenous: Sequence[Expression]
) -> list[Term]:
    """Add z:x for each d:x, unless some instrument already interacts with x."""
    instruments = {frozenset(term): term for term in excluded}
    plain = [z for z in excluded if len(z) == 1]
    for term in moved:
        exogenous = tuple(
            e for e in term if not any(mentions((e,), d) for d in endogenous)
        )
        is_interaction = 0 < len(exogenous) < len(term)
        has_instrument = any(set(exogenous) < key for key in instruments)
        if is_interaction and not has_instrument:
            for z in plain:
                product = z + exogenous
                instruments[frozenset(product)] = product
    return list(instruments.values())


def _sum(terms: Sequence[Term]) -> str:
    return " + ".join(map(term_name, terms))


def _rewritten(
    spec: Specification, formula: str, controls: Sequence[Term], stage: str
) -> str:
    """Write the formula with other controls, and another `endogenous ~ instruments`."""
    names = [term_name(term) for term in controls]
    if () not in spec.regressors:
        names.insert(0, "0")
    effects = [written_effect(effect) for effect in spec.effects.values()]
    return joined(split(formula).outcome, names, effects, stage)


def written_effect(effect: Term) -> str:
    """Return a fixed effect as it stands after a bar: firm, for the term C(firm)."""
    (category,) = effect
    return category.text.removeprefix("C(").removesuffix(")")


def written_arguments(
    options: Options, censor: Any, sampling: SamplingArguments
) -> dict[str, str]:
    """Write as code the arguments that ivqr() shares, but for those at a default."""
    arguments = {}
    for name in _SHARED_OPTIONS:
        value = getattr(options, name)
        default = getattr(Options, name)
        if value not in (default, (MEAN,)):  # tobit()'s mean is no quantile
            arguments[name] = value
    arguments["censor"] = censor
    given = sampling._asdict()
    given["bootstrap"] = given.pop("replicates")
    arguments |= {name: value for name, value in given.items() if value is not None}
    written = {name: _as_code(value, name) for name, value in arguments.items()}
    if isinstance(censor, Unsaid):
        del written["censor"]
    return written


def _as_code(value: Any, role: str) -> str:
    """Write an argument as Python. An array is written as a variable named `role`."""
    if value is None:
        return "None"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, ReplicateWeights):
        return repr(value) if isinstance(value.columns, str) else "replicates"
    if isinstance(value, int):
        return repr(value)
    if isinstance(value, Real):
        return repr(float(value))
    is_spelt_out = isinstance(value, list | tuple) and (
        len(value) <= 2 or role == "quantiles"
    )
    if not is_spelt_out:
        return role
    if role == "censor":
        limits = ", ".join(map(_as_code, value, ("low", "high")))
        return f"({limits})"
    items = ", ".join(_as_code(item, role) for item in value)
    return f"[{items}]"


def treatment_advice(
    spec: Specification,
    formula: str,
    arguments: Mapping[str, str],
    d: Expression,
    functions_of_d: Collection[Term],
    *,
    has_compliers: bool,
) -> str:
    """Show the call of ivqr() for one regressor, and that of qte() if it applies."""
    effects = spec.effects.values()
    added = [(), (d,), *spec.terms_of("control")]
    terms = [t for t in spec.regressors if t not in added and t not in effects]
    beyond = [
        term
        for term in terms
        if uses_control(term)
        or term in functions_of_d
        or any(mentions(term, other) for other in spec.endogenous)
    ]
    controls = [term for term in terms if term not in beyond]
    ours = _rewritten(spec, formula, controls, f"{d.text} ~ {_sum(spec.instruments)}")

    def call(function: str, without: Collection[str] = ()) -> str:
        keywords = [f"{k}={v}" for k, v in arguments.items() if k not in without]
        parts = [json.dumps(ours, ensure_ascii=False), "data", *keywords]
        return f"{function}({', '.join(parts)})"

    advice = "Use inverse quantile regression instead"
    if has_compliers:
        advice = (
            f"For the effect on compliers, call {call('qte', _NOT_IN_QTE)}. For one "
            "that holds the controls fixed, use inverse quantile regression instead"
        )
    if beyond:
        advice += f", which has no place for {listing(map(term_name, beyond))}"
    return f"{advice}: {call('ivqr')}"
