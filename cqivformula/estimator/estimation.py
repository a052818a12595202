"""An estimator run on a sample, with its bootstrap."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask, packed
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.control import ControlVariable, stacked
from cqivformula.estimator.interface import (
    Diagnostics,
    Estimator,
    LabelledValues,
    PointEstimate,
)
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.reduced_form import ReducedForm
from cqivformula.estimator.regression import QuantileEstimate, RegressionEstimate
from cqivformula.estimator.setup import Design, Sample, Setup, WeightedSample
from cqivformula.solvers.coefficients import Parameters

log = logging.getLogger(__name__)

# Each stage's draws are kept up to this many values, and otherwise solved again.
_MAX_KEPT_VALUES = 10**7


class DrawnMoments(NamedTuple):
    """A reduced form's delta and pi, as quantiles by 2k, and their draws."""

    values: Floats
    draws: Floats


@dataclass(frozen=True)
class Estimation:
    """An estimator's tables, with their draws.

    Attributes
    ----------
    used
        The rows that the second stage used.
    diagnostics
        One array for each column, with one value for each quantile.
    bootstrap, scaled_draws
        What it takes to revisit a draw: its data, and a regression's fits as the solver
        gave them. A fit is None if the draw failed, or would be too large to keep.
    reduced_form
        Its coefficients, if the draws were asked for them.
    """

    tables: tuple[LabelledValues, ...]
    used: Mask
    diagnostics: Diagnostics
    bootstrap: Bootstrap
    scaled_draws: list[Parameters | None]
    reduced_form: DrawnMoments | None = None

    @property
    def values(self) -> Floats:
        """The fit's own table, as quantiles by terms."""
        return self.tables[0].values

    @property
    def draws(self) -> Floats | None:
        """That table's draws, or None without a bootstrap."""
        return self.tables[0].draws

    @property
    def first_stages(self) -> tuple[ControlVariable, ...]:
        """The control variable of each endogenous regressor."""
        return self.bootstrap.first_stages

    @property
    def point(self) -> PointEstimate:
        """The estimate as the estimator gave it."""
        return self.bootstrap.point

    @property
    def regression(self) -> RegressionEstimate:
        """The same, for work that is done only on coefficients."""
        assert isinstance(self.point, RegressionEstimate)
        return self.point

    @property
    def quantile_regression(self) -> QuantileEstimate:
        """The same, for work that is done only on linear programs."""
        assert isinstance(self.point, QuantileEstimate)
        return self.point

    def without(self, lost: Mask, reason: str) -> "Estimation":
        """Return a regression that has no estimate at some quantiles."""

        def kept(fit: Parameters) -> Parameters:
            return fit._replace(coefficients=fit.coefficients.where(~lost))

        table = self.diagnostics
        table = table | {
            "complete": table["complete"] & ~lost,
            "reason": np.where(lost, reason, table["reason"]),
        }
        parameters = kept(self.regression.parameters)
        point = replace(self.regression, parameters=parameters, diagnostics=table)
        return replace(
            self,
            diagnostics=table,
            bootstrap=replace(self.bootstrap, point=point),
            scaled_draws=[draw and kept(draw) for draw in self.scaled_draws],
        )

    def data(self) -> WeightedSample:
        """Return the sample under its own weights."""
        return self.bootstrap.under(self.bootstrap.w, self.first_stages)

    def in_draw(self, b: int) -> tuple[WeightedSample, Parameters] | None:
        """Revisit a regression's draw b, and refit it only if its fit was not kept."""
        drawn = self.bootstrap.step0(b)
        if drawn is None:
            return None
        data = self.bootstrap.under(*drawn)
        return data, self.scaled_draws[b] or self.regression.refit(data)


def estimate(
    estimator: Estimator,
    sample: Sample,
    first: tuple[ControlVariable, ...],
    x: Design,
    extra: Design | None,
    reduced_form: ReducedForm | None = None,
    known: Mapping[int, tuple[Floats, ...]] = {},
    needs_a_term: bool = True,
) -> Estimation:
    """Fit the second stage, given step 0, and then run the bootstrap.

    The first stages of any `known` draws are not fitted again. A quantile that
    identifies no coefficient fails if it `needs_a_term`, though it has fitted values.
    """
    options = estimator.options
    w = packed(sample.w)
    setup = Setup(sample, x, extra, options, estimator.fits_quantiles, needs_a_term)
    data = setup.under(w, stacked([v.terms for v in first]))
    point = estimator.estimate(data)
    used = data.w > 0
    del data  # each draw builds its own
    no_failures = np.zeros(len(options.quantiles), np.int64)
    diagnostics = point.diagnostics | {"failed_draws": no_failures}
    if "unique" in diagnostics:
        diagnostics["unique"] &= all(v.model.unique(v.parameters, w) for v in first)
    bootstrap = Bootstrap(setup, w, first, point, known=known)
    fit = Estimation(point.tables(), used, diagnostics, bootstrap, scaled_draws=[])
    if options.bootstrap is None or not diagnostics["complete"].any():
        return fit
    log.info("Bootstrap: %d %s draws.", options.reps, options.bootstrap)
    return _with_draws(fit, reduced_form)


def _with_draws(fit: Estimation, reduced_form: ReducedForm | None) -> Estimation:
    """Run the draws."""
    job = replace(fit.bootstrap, reduced_form=reduced_form)
    options = job.setup.options
    draws = [np.full((options.reps, *t.values.shape), np.nan) for t in fit.tables]
    room = max(_MAX_KEPT_VALUES, draws[0].size) // options.reps  # for each draw
    scaled: list[Parameters | None] = [None] * options.reps
    reduced: list[Floats | None] = [None] * options.reps
    known = {}
    for b, draw in enumerate(map_draws(job, options)):
        if draw is None:
            continue
        for table, values in zip(draws, draw.values, strict=True):
            table[b] = values
        reduced[b] = draw.reduced_form
        if 0 < (b + 1) * sum(pi.size for pi in draw.first_stages) <= _MAX_KEPT_VALUES:
            known[b] = draw.first_stages
        if draw.parameters and draw.parameters.coefficients.beta.size <= room:
            scaled[b] = draw.parameters

    tables = []
    for own, table in zip(fit.tables, draws, strict=True):
        table[:, np.isnan(own.values)] = np.nan  # what has no estimate has no draws
        tables.append(own._replace(draws=table))
    has_no_term = np.isnan(draws[0]).all(axis=2)  # draws by quantiles
    return replace(
        fit,
        tables=tuple(tables),
        diagnostics=fit.diagnostics | {"failed_draws": has_no_term.sum(axis=0)},
        bootstrap=replace(fit.bootstrap, known=known),
        scaled_draws=scaled,
        reduced_form=_gathered(job, reduced_form, reduced) if reduced_form else None,
    )


def draw_reduced_form(fit: Estimation, reduced_form: ReducedForm) -> DrawnMoments:
    """Revisit the draws, for a reduced form that only they showed to be needed."""
    job = partial(_reduced_form_in, fit.bootstrap, reduced_form, fit.draws)
    draws = list(map_draws(job, fit.bootstrap.setup.options))
    return _gathered(fit.bootstrap, reduced_form, draws)


def _reduced_form_in(
    bootstrap: Bootstrap, reduced_form: ReducedForm, draws: Any, b: int
) -> Floats | None:
    """Redo step 0 of draw b, and return its reduced form; None if step 0 fails."""
    drawn = bootstrap.step0(b)
    if drawn is None:
        return None
    w, (v,) = drawn
    return reduced_form.in_draw(w, v, draws[b])


def _gathered(
    bootstrap: Bootstrap, reduced_form: ReducedForm, draws: list[Floats | None]
) -> DrawnMoments:
    """Put the estimate's own reduced form beside its draws, with NaN for a failure."""
    values = bootstrap.point.tables()[0].values
    own = reduced_form.at_estimate(bootstrap.w, bootstrap.first_stages[0], values)
    failure = np.full(own.shape, np.nan)
    filled = [failure if draw is None else draw for draw in draws]
    return DrawnMoments(own, np.array(filled))
