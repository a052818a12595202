"""Refuses to move a variable in a way that the fit knows nothing of.

A column that was dropped as redundant is a combination of the others in the sample.
Its coefficient is mixed into theirs, so the fit says nothing where that breaks down.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.effects.variables import Variable
from cqivformula.errors import CQIVError, count
from cqivformula.formula.absorption import spanned_by
from cqivformula.formula.design import DesignColumn, build
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.scaling import Scaling

# A relation holds to this share of the size of its parts.
_TOLERANCE = 1e-4
# A variable is spanned if the other columns leave this share of its variance.
_SPANNED = 1e-10
# One of those columns is named if its part has this share of the variable's spread.
_NAMED = 1e-6
# So many of the sample's rows give the usual size of a relation's parts.
_ROWS_FOR_SIZE = 1000


def refuse_broken_relations(
    stage: SecondStageDesign, x: Floats, rows: Rows, control: Floats | None, where: str
) -> None:
    """Refuse rows in which a column that was dropped is no longer redundant."""
    for column, (weights, offsets) in stage.dropped.items():
        offset = offsets
        if offsets.size > 1:  # one for each absorbed level, whose codes come first in X
            offset = offsets[x[:, 0].astype(np.int64)]
        actual = build([column], rows, control)[:, 0] - offset
        size = np.abs(x) @ np.abs(weights) + np.abs(offsets).mean()
        size += np.abs(stage.x.matrix[:_ROWS_FOR_SIZE]).mean(axis=0) @ np.abs(weights)
        is_broken = np.abs(actual - x @ weights) > _TOLERANCE * size
        if broken := int(is_broken.sum()):
            raise CQIVError(
                f"{column.name} was dropped as redundant in the sample, but is not "
                f"redundant in {count(broken)} {where}, so the model says nothing "
                f"about them: it is {_relation(stage, column)}. Drop those rows, or "
                "change the terms so that none is redundant."
            )


def refuse_broken_slopes(
    stage: SecondStageDesign,
    name: str,
    positions: Sequence[int],
    dx: Floats,
    slope_of: Callable[[DesignColumn], Floats],
) -> None:
    """Refuse a derivative `dx`, of some columns of X, that breaks such a relation."""
    for column, (weights, _) in stage.dropped.items():
        some = weights[list(positions)]
        own = slope_of(column)
        size = np.abs(dx) @ np.abs(some) + np.abs(own)
        is_broken = np.abs(own - dx @ some) > _TOLERANCE * (size + size.mean())
        if is_broken.any():
            raise CQIVError(
                f"The effect of {name} is not identified. {column.name} was dropped as "
                f"redundant, since it is {_relation(stage, column)}, and {name} cannot "
                "move alone without breaking that. Leave out one of those terms, to "
                "say which of them moves with it."
            )


def _relation(stage: SecondStageDesign, column: DesignColumn) -> str:
    """Say in words what made a dropped column redundant."""
    weights, offsets = stage.dropped[column]
    using = [stage.columns[j] for j in np.flatnonzero(weights)]
    if offsets.size > 1:  # the absorbed levels play a part
        using.insert(0, stage.columns[0])
    return spanned_by(using, stage.model.spec.effects)


def refuse_absorbed(stage: SecondStageDesign, variable: Variable) -> None:
    """Refuse a variable that has no term of its own because other terms span it.

    In `y ~ w:size | firm`, the fixed effects hold a part of the effect of size.
    """
    e = variable.expression
    if any(_is_own_term(column, e) for column in stage.columns):
        return
    uses = [not set(e.columns).isdisjoint(columns_of(c.term)) for c in stage.columns]
    others = [j for j, c in enumerate(stage.columns) if not (uses[j] or c.uses_control)]
    if not (others and any(uses)):
        return
    using = _spanning_columns(stage, others, variable)
    if using is not None:
        raise CQIVError(
            f"The effect of {variable.name} is not identified: it is "
            f"{spanned_by(using, stage.model.spec.effects)}, whose coefficients hold a "
            "part of its effect. Ask for the effect of a variable that it is "
            f"interacted with, with by={e.columns[0]!r}, or leave out what absorbs it."
        )


def _is_own_term(column: DesignColumn, e: Expression) -> bool:
    """Say whether a column is the variable alone, or one of its dummies."""
    if column.term == (e,):
        return True
    return column.is_dummy and columns_of(column.term) == list(e.columns)


def _spanning_columns(
    stage: SecondStageDesign, others: list[int], variable: Variable
) -> list[DesignColumn] | None:
    """Regress a variable on some columns of X, and return those used if it is exact."""
    x = np.asfortranarray(stage.x.matrix[:, others])
    ones = np.ones(len(x))
    levels = stage.columns[others[0]].levels
    if levels and len(others) == 1:  # the solver needs a column beside the levels
        x = np.column_stack([x, np.zeros(len(x))])
    scaling = Scaling.of(x, ones, levels, robust=False)
    scaled = scaling.apply(x)
    for values in variable.as_numbers():
        gamma = least_squares(scaled, values, ones)[None]
        residuals = values - fitted_values(scaled, gamma)
        if np.var(residuals) < _SPANNED * values.var():
            beta = scaling.restore(gamma)[0, : len(others)]
            parts = np.abs(beta) * x.std(axis=0)
            return [
                stage.columns[j]
                for j, part in zip(others, parts, strict=True)
                if part > _NAMED * values.std() or stage.columns[j].levels
            ]
    return None
