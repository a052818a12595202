"""A bootstrap draw: the estimator under new weights."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from cqivformula.arrays import Floats
from cqivformula.estimator.control import ControlVariable, stacked
from cqivformula.estimator.interface import Draw, PointEstimate
from cqivformula.estimator.reduced_form import ReducedForm
from cqivformula.estimator.setup import Setup, WeightedSample
from cqivformula.estimator.steps import step0


@dataclass(frozen=True)
class Bootstrap:
    """All that a draw needs. Each starts from the estimate, never from another draw.

    The draws that are `known` have their first stages' coefficients, which spares
    effects nearly all of step 0.
    """

    setup: Setup
    w: Floats
    first_stages: tuple[ControlVariable, ...]
    point: PointEstimate
    reduced_form: ReducedForm | None = None
    known: Mapping[int, tuple[Floats, ...]] = field(default_factory=dict)

    def step0(self, b: int) -> tuple[Floats, tuple[ControlVariable, ...]] | None:
        """Return draw b's weights and its control variables; None if those fail."""
        w = self.setup.sample.design.weights(self.w, b, self.setup.options)
        if not w.any():  # a small subset can lose all of its clusters
            return None
        known = self.known.get(b) or [None] * len(self.first_stages)
        first = tuple(
            step0(v.model, w, start=v, residuals=len(v.terms) > 1, pi=pi)
            for v, pi in zip(self.first_stages, known, strict=True)
        )
        if not all(v.succeeded for v in first):
            return None
        return w, first

    def under(self, w: Floats, first: tuple[ControlVariable, ...]) -> WeightedSample:
        """Rebuild X, for some weights and the control variables that they gave."""
        return self.setup.under(w, stacked([v.terms for v in first]))

    def __call__(self, b: int) -> Draw | None:
        """Return draw b, or None if its step 0 fails."""
        drawn = self.step0(b)
        if drawn is None:
            return None
        w, first = drawn
        draw = self.point.redo(self.under(w, first))
        draw = draw._replace(first_stages=tuple(v.parameters.pi for v in first))
        if self.reduced_form is None:
            return draw
        moments = self.reduced_form.in_draw(w, first[0], draw.values[0])
        return draw._replace(reduced_form=moments)
