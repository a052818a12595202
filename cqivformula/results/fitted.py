"""A model with its estimates and its data: what effects and predictions start from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError
from cqivformula.estimates.record import check_drawn_values
from cqivformula.estimator import (
    Fit,
    Strength,
    estimate,
    estimate_controls,
    stacked,
    strength,
)
from cqivformula.formula import Model, SecondStage, second_stage
from cqivformula.notes import Notes
from cqivformula.options import Options
from cqivformula.solvers.scaling import spread

_OF_LEVEL = 1e-13
_OF_SPREAD = 1e-11


@dataclass(frozen=True, eq=False)
class Fitted:
    """The model, its second stage, the estimates, the options and each partial F."""

    model: Model
    stage: SecondStage
    fit: Fit
    options: Options
    strengths: list[Strength]

    @cached_property
    def rounding(self) -> float:
        """The size of a move in a fitted value that is only rounding."""
        sample = self.model.sample
        y = sample.y[~sample.censored]
        return float(_OF_LEVEL * np.median(np.abs(y)) + _OF_SPREAD * spread(y))

    @cached_property
    def sizes(self) -> Floats:
        """The largest value that each coefficient multiplies."""
        x, sizes = self.stage.x, np.ones(self.fit.width)
        first = int(x.levels > 0)
        sizes[first : x.matrix.shape[1]] = largest(x.matrix)[first:]
        return np.maximum(sizes, np.finfo(float).tiny ** 0.5)

    @property
    def resolution(self) -> Floats:
        """The size of each term's coefficient that is only rounding."""
        return self.rounding / self.sizes[self.fit.reported]

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats | None]:
        """The estimates and their draws, without their rounding errors."""
        return settled(self.fit.beta, self.fit.draws, self.resolution)


def fit_model(model: Model, options: Options, notes: Notes) -> Fitted:
    """Run step 0, build X, and run steps 1 to 3 and the bootstrap."""
    first = estimate_controls(model.sample, options, residual=model.spec.uses_residual)
    terms = [v.terms[: 1 + k] for v, k in zip(first, model.has_residual, strict=True)]
    strengths = strength(model.sample, model.instruments, terms) if terms else []
    stage = second_stage(model, stacked([v.terms for v in first]), notes)
    if options.bootstrap is not None:
        size = options.reps * len(options.quantiles) * len(stage.terms)
        check_drawn_values(size, "Lower reps, or fit fewer quantiles at a time.")
    reported = stage.reported.positions
    fit = estimate(model.sample, first, stage.x, stage.selection, reported, options)
    return Fitted(model, stage, fit, options, strengths)


def with_data(fitted: Fitted | None, what: str) -> Fitted:
    """Return a fit's model and data, which a loaded fit does not have."""
    if fitted is None:
        raise CQIVError(
            f"{what} needs the data, which a saved fit does not hold. Fit the model "
            "again. Effects and comparisons can be saved too, before the fit is gone."
        )
    return fitted


def largest(x: Floats) -> Floats:
    """Give each column's largest absolute value."""
    return np.maximum(x.max(axis=0), -x.min(axis=0))


def settled(
    values: Floats, draws: Floats | None, within: Floats
) -> tuple[Floats, Floats | None]:
    """Make exact what is within rounding of zero or, for a draw, of its estimate.

    On tied data a coefficient is often exactly zero, and a draw exactly the estimate.
    What the solver leaves in the last digits must not pass for an effect or for noise.
    """
    values = np.where(np.abs(values) <= within, 0.0, values)
    if draws is not None:
        draws = np.where(np.abs(draws) <= within, 0.0, draws)
        np.copyto(draws, values, where=np.abs(draws - values) <= within)
    return values, draws
