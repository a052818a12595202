"""Warns where a percentage change, and so an elasticity, is not what users mean."""

import re

import numpy as np
from pandas.api.types import is_numeric_dtype

from cqivformula.arrays import Floats
from cqivformula.data.dependence.shapes import thin
from cqivformula.effects.censored_normal import PROBABILITY
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.variables import Variable
from cqivformula.formula import Model
from cqivformula.formula.expressions import Expression
from cqivformula.notes import Gravity, Notes

# arcsinh is used as a logarithm that allows zeros.
_LOGARITHM = re.compile(r"(I\()?(np\.|math\.)?(log(2|10|1p)?|a(rc)?sinh)\(")
# A stored column is a logarithm if it follows one to this share of its own range.
_TOLERANCE = 1e-3


def in_levels(regressor: Expression) -> str:
    """Name the variable that an elasticity is in by default: spend, for log(spend)."""
    if _LOGARITHM.match(regressor.name) and len(regressor.columns) == 1:
        return regressor.columns[0]
    return regressor.name


def warn_of_logarithms(
    fitted: FittedModel, variable: Variable, on: str, notes: Notes
) -> None:
    """Warn of percentages of a logarithm, in the formula or stored in the data."""
    in_percent = [variable.expression]
    if on != PROBABILITY:
        in_percent.append(fitted.model.spec.outcome)
    for e in in_percent:
        remedy = _remedy_if_logarithm(fitted.model, e)
        if remedy is None:
            continue
        if e != variable.expression:
            remedy = "Its slope is a proportional change already."
        notes.warn(
            f"This elasticity takes percentages of {e.name} itself, which is a "
            f"logarithm. {remedy}",
            Gravity.BIAS,
            f"Percentages are of {e.name} itself.",
        )


def _remedy_if_logarithm(model: Model, e: Expression) -> str | None:
    """Say how to get the elasticity in what `e` is the logarithm of, if it is one."""
    if _LOGARITHM.match(e.name):
        source = e.columns[0]
        call = f"marginal_effects({source!r}, elasticity=True)"
        return f"For a rise of 1% in {source}, call {call}."
    if not e.is_column:
        return None
    source = _stored_source(model, e.columns[0])
    if not source:
        return None
    return (
        f"For a rise of 1% in {source}, write log({source}) in the formula, "
        f"and ask for the elasticity in {source!r}."
    )


def _stored_source(model: Model, name: str) -> str:
    """Name a column of the user's data of which another is the logarithm, if any."""
    table = model.source.table
    own = model.data.columns
    some = thin(model.rows.size)
    names = [] if table is None else table.names

    def values(column: str) -> Floats:
        found = model.column(column, some)
        if not is_numeric_dtype(found):
            return np.full(len(found), np.nan)
        return found.to_numpy(float, na_value=np.nan)

    if name not in own:
        return ""
    x = values(name)
    varies = np.ptp(x) > 0
    if not varies:
        return ""
    for other in dict.fromkeys([*own, *names]):
        if other == name or names.count(other) > 1:
            continue
        if _is_logarithm(x, values(other)):
            return other
    return ""


def _is_logarithm(x: Floats, source: Floats) -> bool:
    """Say whether x is a logarithm of `source`, but for the shift that units make."""
    with np.errstate(all="ignore"):
        gaps = [x - log(source) for log in (np.log, np.log1p, np.arcsinh)]
        return any(np.ptp(gap) < _TOLERANCE * np.ptp(x) for gap in gaps)
