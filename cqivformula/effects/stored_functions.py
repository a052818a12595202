"""Refuses to move a variable that a stored column follows."""

from collections.abc import Sequence

from cqivformula.data.cleaning import is_numeric
from cqivformula.data.dependence import Finding, computed_from, functions_of
from cqivformula.effects.variables import Variable
from cqivformula.errors import CQIVError, listing
from cqivformula.formula.design import build
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.formula.stored_columns import candidates, sources
from cqivformula.formula.terms import mentions
from cqivformula.notes import Gravity, Notes


def refuse_stored_functions(
    stage: SecondStageDesign,
    variable: Variable,
    together: Sequence[Variable],
    notes: Notes,
) -> None:
    """Refuse if a regressor moves with the variable, but the formula hides that.

    What the user sets `together` with it is not hidden.
    """
    model = stage.model
    own = variable.expression
    used = dict.fromkeys(e for column in stage.columns for e in column.term)
    moved = [other.expression for other in (variable, *together)]
    held_fixed = [e for e in used if not any(mentions((e,), other) for other in moved)]
    columns = candidates(held_fixed, model.data)
    suspects = held_fixed
    if own not in model.spec.endogenous:  # D may follow a control, but is no copy of it
        suspects = [e for e in held_fixed if e not in model.spec.endogenous]
    z = None
    if first := model.first_stage:
        z = build([first.columns[j] for j in first.instruments], model.data)
    for x in variable.as_numbers():
        found = functions_of(x, columns, z)
        names = {name: found[name] for e in suspects for name in sources(e, found)}
        if computed := computed_from(names):
            findings = {name: found[name] for name in names if name in computed}
            raise _stored(own.text, findings, is_number=is_numeric(variable.values))
        if names:
            notes.warn(
                f"{listing(names)} moves in step with {own.text}, and is held fixed "
                f"here. If it was computed from {own.text}, write that function in "
                "the formula instead, and refit.",
                Gravity.BIAS,
                f"{listing(names)} is held fixed, though it moves with {own.text}.",
            )


def _stored(variable: str, found: dict[str, Finding], *, is_number: bool) -> CQIVError:
    """Return the error for stored columns, with their formulas if all are known."""
    swaps = [
        f"{one.form.format(variable)} in place of {name}"
        for name, one in found.items()
        if one.form
    ]
    if not is_number:
        remedy = (
            f"In place of {listing(found)}, write a term of {variable}, such as "
            f"{variable}:w, among the controls, and refit."
        )
    elif len(swaps) == len(found):
        remedy = f"Refit with {listing(swaps)}, among the controls."
    else:
        remedy = (
            f"In place of {listing(found)}, write the function of {variable} that it "
            f"was computed with, such as I({variable}**2) or {variable}:w, among the "
            "controls, and refit."
        )
    verb = "is" if len(found) == 1 else "are"
    return CQIVError(
        f"{listing(found)} {verb} stored in the data but computed from {variable}, so "
        f"moving {variable} alone would leave part of its effect out. {remedy}"
    )
