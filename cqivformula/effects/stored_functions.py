"""Refuses to move a variable that a stored column follows, and says what to write."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cqivformula.arrays import Floats, Values
from cqivformula.data.dependence import EXACT, FORMS, functions_of
from cqivformula.effects.variables import Variable
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.formula.design import build
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.formula.stored_columns import candidates, sources
from cqivformula.formula.syntax import split, written
from cqivformula.formula.terms import mentions

_FACTORS_TRIED = 50


def refuse_stored_functions(
    stage: SecondStageDesign, variable: Variable, together: Sequence[Variable] = ()
) -> None:
    """Refuse if a regressor moves with the variable, but the formula hides that.

    What the user sets `together` with it is not hidden.
    """
    model, own = stage.model, variable.expression
    used = dict.fromkeys(e for column in stage.columns for e in column.term)
    plain = [
        e
        for e in used
        if not any(mentions((e,), v.expression) for v in (variable, *together))
    ]
    columns, first = candidates(plain, model.data), model.first_stage
    z = None
    if first:
        z = build([first.columns[j] for j in first.instruments], model.data)
    if own not in model.spec.endogenous:  # D may follow a control, but is no copy of it
        plain = [e for e in plain if e not in model.spec.endogenous]
    for level, x in variable.as_numbers():
        found = functions_of(x, columns, z)
        if names := list(dict.fromkeys(k for e in plain for k in sources(e, found))):
            terms = {
                name: _term_for(
                    stage, name, _forms(own.text, level, x, columns[name]), columns
                )
                for name in names
            }
            raise CQIVError(
                f"{listing(names)} {'is' if len(names) == 1 else 'are'} stored in the "
                f"data but computed from {own.text}, so moving {own.text} alone would "
                f"leave part of its effect out. {_remedy(stage, own.text, terms)}"
            )


def _forms(text: str, level: object, x: Floats, t: Values) -> dict[str, Floats]:
    """Return the usual functions of x, from which a column t may have been made."""
    if level is not None:
        return {
            f"I({text} == {shown(level)})": x,
            f"I({text} != {shown(level)})": 1 - x,
        }
    with np.errstate(all="ignore"):
        forms = {form.format(text): function(x) for form, function in FORMS.items()}
        forms[f"np.log1p({text})"] = np.log1p(x)
    if np.isin(x, (0, 1)).all():
        return {text: x, f"I(1 - {text})": 1 - x}
    low, high = (float(end) for end in (x[t != 0].min(), x[t != 0].max()))
    forms[f"I({text} >= {low!r})"] = (x >= low).astype(float)
    forms[f"I({text} <= {high!r})"] = (x <= high).astype(float)
    bend, tilt, _ = (
        np.polyfit(x - x.mean(), t, 2) if np.unique(x).size > 2 else (0, 0, 0)
    )
    if bend:
        centre = float(f"{x.mean() - tilt / (2 * bend):.8g}")
        forms[f"I(({text} - {centre!r})**2)"] = (x - centre) ** 2
    return forms


def _term_for(
    stage: SecondStageDesign,
    name: str,
    forms: Mapping[str, Floats],
    columns: Mapping[str, Values],
) -> str | None:
    """Return a term that gives the same fit as a stored column, if one is known."""
    if (t := columns[name]).dtype.kind != "f":
        return None
    # Units never matter. A shift does, unless the intercept alone takes it up.
    spec = stage.model.spec
    using = [term for term in spec.regressors if name in (e.text for e in term)]
    shifts = () in spec.regressors and all(len(term) == 1 for term in using)
    target = t - t.mean() if shifts else t

    def products() -> Iterator[tuple[str, Floats]]:
        yield from forms.items()
        for other, w in list(columns.items())[:_FACTORS_TRIED]:
            if other != name and w.dtype.kind == "f":
                yield from ((f"{form}:{other}", f * w) for form, f in forms.items())

    errors = {}
    with np.errstate(all="ignore"):
        for term, values in products():
            values = values - values.mean() if shifts else values
            left = target - values * (values @ target) / (values @ values)
            errors[term] = np.nan_to_num(np.mean(left**2) / t.var(), nan=1)
    best = min(errors, key=lambda term: round(errors[term], 9))
    return best if errors[best] < EXACT**1.5 else None


def _remedy(
    stage: SecondStageDesign, text: str, terms: Mapping[str, str | None]
) -> str:
    known = {name: term for name, term in terms.items() if term}
    if unknown := [name for name in terms if name not in known]:
        return (
            f"In place of {listing(unknown)}, write the function of {text} that it was "
            "computed with, among the controls, and refit."
        )
    swaps = listing(f"{term} in place of {name}" for name, term in known.items())
    formula = _rewritten(stage, known)
    return f'Refit with {swaps}: "{formula}".' if formula else f"Refit with {swaps}."


def _rewritten(stage: SecondStageDesign, terms: Mapping[str, str]) -> str | None:
    """Put terms in place of columns. One that was endogenous becomes a control."""
    formula, parts = stage.model.formula, split(stage.model.formula)
    edits = [
        (t.start, t.stop, terms[t.text]) for t in parts.controls if t.text in terms
    ]
    endogenous = [d.text for d in stage.model.spec.endogenous]
    if moved := [terms[d] for d in endogenous if d in terms]:
        end, stay = parts.controls[-1].stop, [d for d in endogenous if d not in terms]
        edits.append((end, end, "".join(f" + {term}" for term in moved)))
        start = parts.endogenous[0].start
        edits.append((start, start + len(written(parts.endogenous)), " + ".join(stay)))
    for start, stop, new in reversed(edits):
        formula = formula[:start] + new + formula[stop:]
    return formula if edits else None
