"""Refuses to move a variable that a stored column follows, and says what to write."""

from collections.abc import Mapping

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, listing
from cqivformula.formula.dependence import (
    EXACT,
    FORMS,
    candidates,
    functions_of,
    sources,
    thin,
)
from cqivformula.formula.design import build
from cqivformula.formula.expressions import Expression
from cqivformula.formula.rows import Values
from cqivformula.formula.second_stage import SecondStage
from cqivformula.formula.syntax import split
from cqivformula.formula.terms import mentions


def refuse_hidden_dependence(
    stage: SecondStage, variable: Expression, x: Floats
) -> None:
    """Refuse if a regressor moves with the variable, but the formula hides that."""
    used = dict.fromkeys(e for column in stage.columns for e in column.term)
    model = stage.model
    plain = [e for e in used if not mentions((e,), variable)]
    columns = candidates(plain, model.data)
    first = model.first_stage
    z = (
        build([first.columns[j] for j in first.instruments], model.data)
        if first
        else None
    )
    found = functions_of(x, columns, z)
    if variable not in model.spec.endogenous:  # D may follow a control, but is no copy
        plain = [e for e in plain if e not in model.spec.endogenous]
    names = list(dict.fromkeys(key for e in plain for key in sources(e, found)))
    if not names:
        return
    better = {name: _guess(variable.text, x, name, columns) for name in names}
    formula = model.formula
    for token in reversed(split(formula).controls):
        if token.text in better:
            formula = (
                formula[: token.start] + better[token.text] + formula[token.stop :]
            )
    swaps = listing(f"{term} in place of {name}" for name, term in better.items())
    shown = f': "{formula}"' if formula != stage.model.formula else ""
    raise CQIVError(
        f"{listing(names)} {'is' if len(names) == 1 else 'are'} stored in the data "
        f"but computed from {variable.text}, so moving {variable.text} alone "
        f"would leave part of its effect out. Refit with {swaps}{shown}."
    )


def _guess(text: str, x: Floats, name: str, columns: Mapping[str, Values]) -> str:
    """Return a term that gives the same fit as the stored column, or much the same."""
    t = columns[name]
    if t.dtype.kind != "f":
        return f"C(pd.cut({text}, [...]))"
    few = np.argsort(x)[thin(x.size)]
    on = t != 0
    with np.errstate(all="ignore"):
        forms = {form.format(text): f(x[few]) for form, f in FORMS.items()}
        forms[f"I({text} >= {x[on].min():.8g})"] = x[few] >= x[on].min()
        forms[f"I({text} <= {x[on].max():.8g})"] = x[few] <= x[on].max()
        terms = forms | {
            f"{form}:{other}": values * w[few]
            for other, w in list(columns.items())[:50]
            if other != name and w.dtype.kind == "f"
            for form, values in forms.items()
        }
        errors = {
            term: 1 - np.corrcoef(values, t[few])[0, 1] ** 2
            for term, values in terms.items()
        }
    best = min(errors, key=lambda term: round(np.nan_to_num(errors[term], nan=1), 9))
    if errors[best] < EXACT:
        return best
    return f"bs({text}, df=5)"
