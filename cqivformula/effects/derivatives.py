"""The derivative of X in one variable, with the control term held fixed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.data.cleaning import is_numeric
from cqivformula.effects.averages import Moved
from cqivformula.effects.identification import refuse_broken_slopes
from cqivformula.effects.scenarios import KEPT_VALUES
from cqivformula.errors import CQIVError, listing
from cqivformula.estimator.setup import Design
from cqivformula.formula.design import DesignColumn, factors_of, filled
from cqivformula.formula.evaluation import Memory
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, columns_of
from cqivformula.formula.factors import Factor
from cqivformula.formula.second_stage import SecondStageDesign
from cqivformula.formula.terms import mentions
from cqivformula.solvers.scaling import spread

# Derivatives through different data columns agree to this share of their size.
_SAME_SLOPE = 1e-4
# The step of a difference, as a share of the variable's size.
_STEP = 1e-5
_LONGEST = 0.01  # of its spread
# A difference is believed if one with a shorter step agrees with it this closely.
_SHORTER_STEP = 0.125
_AGREEMENT = 0.01
# The relative rounding error that is allowed for in a factor's values.
_ROUNDING = 1e-14


class Derivative:
    """dX / d variable, for a column or for a regressor such as log(spend).

    Attributes
    ----------
    own
        The variable as a factor.
    moving
        The columns of X that depend on it.
    routes
        The columns of the data through which it can be moved.
    """

    def __init__(self, stage: SecondStageDesign, variable: Expression) -> None:
        self.stage = stage
        rows = stage.model.data
        stage.check_control_terms()
        factors = {factor.expression: factor for factor in factors_of(stage.columns)}
        self.own = factors.get(variable, Factor(variable, Memory(), (variable.name,)))
        self.moving = [c for c in stage.columns if mentions(c.term, variable)]
        others = [e for column in self.moving for e in column.term if e != variable]
        for other in dict.fromkeys(others):
            if set(other.columns) & set(variable.columns):
                for factor in (self.own, factors[other]):
                    factor.check_row_wise(rows, stage.control, "marginal effects")
        self.routes = self._routes(variable)
        self._room = KEPT_VALUES

    def at(self, rows: Rows) -> Moved:
        """Return the derivative in the sample's rows, which may have values set."""
        stage = self.stage
        text = self.own.expression.text
        sample = stage.model.data
        slopes = _Slopes(
            columns=self.moving,
            rows=rows,
            sample=sample,
            variable=self.own,
            route=self.routes[0],
        )
        matrix = slopes(stage.control)
        positions = tuple(map(stage.columns.index, self.moving))
        self._refuse_differing_routes(slopes, matrix)

        def slope_of(column: DesignColumn) -> Floats:
            return replace(slopes, columns=[column])(stage.control)[:, 0]

        refuse_broken_slopes(
            stage, name=text, positions=positions, dx=matrix, slope_of=slope_of
        )
        if self.moving and not matrix.any():
            as_fitted = replace(slopes, rows=sample)
            if not as_fitted(stage.control).any():
                raise _categorical(text)

        if self._room < 0:  # no more can be kept, so each draw works it out again
            return Moved(positions, slopes)
        self._room -= matrix.size
        return Moved(positions, self._kept(slopes, matrix).at)

    def _routes(self, variable: Expression) -> Sequence[str]:
        """Choose among the variable's columns, preferring those that no other term has.

        log(spend / size) is moved through spend if size is a control of its own.
        """
        if not self.moving:
            return variable.columns
        stage = self.stage
        data = stage.model.data.columns
        fixed = columns_of(*(c.term for c in stage.columns if c not in self.moving))
        numeric = [name for name in variable.columns if is_numeric(data[name])]
        free = [name for name in numeric if name not in fixed]
        return free or numeric or variable.columns

    def _refuse_differing_routes(self, slopes: "_Slopes", matrix: Floats) -> None:
        """Refuse if another route gives other derivatives than the first's `matrix`."""
        text = self.own.expression.text
        tolerance = _SAME_SLOPE * np.abs(matrix).max(axis=0)
        for route in self.routes[1:]:
            other = replace(slopes, route=route)(self.stage.control)
            if (np.abs(other - matrix) > tolerance).any():
                raise CQIVError(
                    f"The effect of {text} depends on which of {listing(self.routes)} "
                    f"moves. Write the other terms as functions of {text} itself."
                )

    def _kept(self, slopes: "_Slopes", matrix: Floats) -> Design:
        """Keep the derivatives, so that a draw redoes only those with control terms."""
        varying = tuple(
            j for j, column in enumerate(self.moving) if column.uses_control
        )
        if not varying:
            return Design(matrix)
        rebuild = replace(slopes, columns=[self.moving[j] for j in varying])
        return Design(matrix, varying, rebuild)


def _categorical(text: str) -> CQIVError:
    return CQIVError(
        f"{text} enters the model in steps, so it has no derivative. Compare two of "
        "its values instead, with change=(low, high)."
    )


@dataclass(frozen=True)
class _Slopes:
    """The derivatives of some columns as `variable` moves, through one data column."""

    columns: Sequence[DesignColumn]
    rows: Rows
    sample: Rows
    variable: Factor
    route: str

    def __call__(self, control: Floats | None) -> Floats:
        if control is not None:
            control = filled(control)
        rows = self.rows
        variable = self.variable.expression
        slopes = {variable: np.ones((rows.size, 1))}
        matrix = np.zeros((rows.size, len(self.columns)), order="F")
        for j, column in enumerate(self.columns):
            for piece in column.pieces:  # the product rule
                expression = piece.factor.expression
                if self.route not in expression.columns:
                    continue
                if expression not in slopes:
                    slopes[expression] = self._chain(piece.factor, control)
                if piece.factor.levels is not None:
                    continue  # a dummy is flat wherever it has a derivative
                part = piece.of(slopes[expression])
                for other in column.pieces:
                    if other is not piece:
                        part = part * other.of(other.factor.values(rows, control))
                matrix[:, j] += part
        return matrix

    def _chain(self, factor: Factor, control: Floats | None) -> Floats:
        """Return d factor / d variable, as the ratio of their slopes in the route."""
        with np.errstate(all="ignore"):
            ratio = self._slope(factor, control) / self._slope(self.variable, None)
        if np.isfinite(ratio).all():
            return ratio
        if factor.levels is not None:
            raise _categorical(self.route)
        raise CQIVError(
            f"{factor.expression.text} has no derivative in "
            f"{self.variable.expression.text} at some rows of the sample. Use a smooth "
            "term, or compare two values with change=(low, high)."
        )

    def _slope(self, factor: Factor, control: Floats | None) -> Floats:
        """Return the derivative of a factor's columns in the data column.

        It is a central difference, but one-sided at the edges of the sample's range,
        beyond which a spline is not defined, and next to a jump. It is NaN in a row
        where neither side has a derivative.
        """
        rows = self.rows
        name = self.route
        if factor.expression.is_column:
            return np.ones((rows.size, 1))
        if not is_numeric(rows.columns[name]):
            return np.full((rows.size, 1), np.nan)
        x = rows.columns[name].to_numpy(float)
        seen = self.sample.columns[name].to_numpy(float)
        low = min(x.min(), seen.min())
        high = max(x.max(), seen.max())
        scale = spread(seen)
        # Steps shrink towards zero, where logs and roots bend the most.
        least_share = 1e-7 if low > 0 else 1e-3
        step = _STEP * np.clip(np.abs(x), least_share * scale, scale)
        # Far from zero, as with years, a power's rounding would swamp so short a step.
        step = np.maximum(
            step, np.minimum(_STEP * (np.abs(x) - scale), _LONGEST * scale)
        )

        def at(moved: Floats) -> Floats:
            values = factor.values(rows.setting(name, pd.Series(moved)), control)
            if values.ndim == 2:
                return values
            return values[:, None].astype(float)

        def quotient(moved: Floats) -> Floats:
            return (at(moved) - centre) / (moved - x)[:, None]

        centre = at(x)
        in_sample = centre if rows is self.sample else at(seen)
        width = (high - low) or 1.0
        typical_slope = np.ptp(in_sample, axis=0) / width
        total = np.zeros(centre.shape)
        one_sided = np.zeros(centre.shape)
        sides = np.zeros(centre.shape)
        for direction in (-step, step):
            far = np.clip(x + direction, low, high)
            near = np.clip(x + direction * _SHORTER_STEP, low, high)
            with np.errstate(all="ignore"):
                coarse = quotient(far)
                fine = quotient(near)
                noise = _ROUNDING * np.abs(centre) / np.abs(near - x)[:, None]
                tolerance = _AGREEMENT * (np.abs(fine) + typical_slope) + noise
                # Across a jump the quotient grows as the step shrinks.
                sound = np.abs(coarse - fine) <= tolerance
            total += np.where(sound, coarse, 0)
            # Richardson's extrapolation takes out the curvature.
            corrected = (fine - _SHORTER_STEP * coarse) / (1 - _SHORTER_STEP)
            one_sided += np.where(sound, corrected, 0)
            sides += sound
        return np.select([sides == 2, sides == 1], [total / 2, one_sided], np.nan)
