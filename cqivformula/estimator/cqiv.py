"""Censored quantile IV regression: the paper's steps in order, and in a draw.

With no limit it is one quantile regression. With nothing endogenous it has no step 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.estimator import diagnostics, steps
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.curvature import curvatures
from cqivformula.estimator.diagnostics import Trace
from cqivformula.estimator.first_stages import FIRST_STAGES
from cqivformula.estimator.interface import (
    Estimator,
)
from cqivformula.estimator.regression import QuantileEstimate
from cqivformula.estimator.selection import STEPS_AHEAD, Selection
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.options import MAX_REPEATS
from cqivformula.solvers.coefficients import Coefficients, Parameters

# Objectives that differ by less than this share are equal.
_OBJECTIVE_TIE = 1e-9


class CQIV(Estimator):
    """The estimator of Chernozhukov, Fernández-Val and Kowalski (2015)."""

    def control_variables(
        self, sample: Sample, *, residuals: bool
    ) -> tuple[ControlVariable, ...]:
        """Run step 0 by the first stage that the user chose."""
        return steps.control_variables(sample, self.options, residuals)

    def estimate(self, data: WeightedSample) -> "CQIVEstimate":
        """Run steps 1 to 3 at every quantile."""
        setup = data.setup
        delta = None
        if setup.limits:
            delta, index = steps.censoring_model(data, None)
        beta = Coefficients.unsolved(setup.u.size, data.x.width)
        beta0 = Coefficients.unsolved(setup.u.size, data.x.width)
        packed = []
        tables = []
        for k in setup.batches(np.arange(setup.u.size)):
            u = setup.u[k]
            if setup.limits:
                trace = three_steps(data, u, index, None)
                trace = _better_than_none(data, u, trace)
                beta.put(k, trace.estimate)
                beta0.put(k, trace.fits[0].beta)
                rows = trace.fits[-1].where(trace.improved, trace.fits[0]).rows
                tables.append(diagnostics.censored(data, u, trace))
            else:
                beta.put(k, data.regression.solve(u))
                rows = np.broadcast_to(data.w > 0, (k.size, data.w.size))
                tables.append(diagnostics.uncensored(data, u, beta.at(k)))
            tables[-1]["curvature"] = curvatures(data, u, beta.at(k), rows)
            packed.append(np.packbits(rows, axis=1))
        table = diagnostics.joined(tables)
        diagnostics.log_steps(data, table)
        selection = Selection(beta, np.concatenate(packed))
        return CQIVEstimate(
            setup=setup,
            parameters=Parameters(beta),
            diagnostics=table,
            selection=selection,
            beta0=beta0.beta,
            delta=delta,
        )

    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Name it by whether it has a limit, and whether it has instruments."""
        uncensored = "QR" if sample.d is None else "QIV"
        return f"C{uncensored}" if sample.limits else uncensored

    def alternatives(self, sample: Sample) -> Iterator[tuple[str, dict[str, Any]]]:
        """Vary the first stage, its grid, and the selection."""
        options = self.options
        if sample.d is not None:
            for method, model in FIRST_STAGES.items():
                if method != options.first_stage:
                    yield f"{model.title} first stage", {"first_stage": method}
            doubled = 2 * options.n_grid
            if options.first_stage != "ols" and doubled <= MAX_REPEATS:
                yield f"Grid of {doubled:,} points", {"n_grid": doubled}
        yield from super().alternatives(sample)
        if sample.limits and options.extra_steps != STEPS_AHEAD:
            yield f"{STEPS_AHEAD} extra steps", {"extra_steps": STEPS_AHEAD}


@dataclass(frozen=True, kw_only=True)
class CQIVEstimate(QuantileEstimate):
    """The estimate, with step 2's coefficients and those of the model of censoring."""

    beta0: Floats
    delta: Floats | None

    def refit(self, data: WeightedSample) -> Parameters:
        """Return the estimate under other weights, at each quantile that has one."""
        setup = data.setup
        estimate = self.parameters.coefficients
        draw = Coefficients.unsolved(*estimate.beta.shape)
        if setup.limits and setup.options.reselect:
            _, index = steps.censoring_model(data, self.delta)
        for k in setup.batches(np.flatnonzero(estimate.solved)):
            u = setup.u[k]
            beta = estimate.at(k)
            if not setup.limits:
                fit = data.regression.solve(u, None, beta.beta)
            elif setup.options.reselect:
                fit = three_steps(data, u, index, self.beta0[k]).estimate
            else:
                fit = one_step(data, u, beta, self._varsigma1(k))
            draw.put(k, fit)
        return Parameters(draw)

    def _varsigma1(self, k: Ints) -> Floats:
        """Return the estimate's cut-offs at some quantiles, a row for each limit."""
        cutoffs = [self.diagnostics["varsigma1"][k]]
        if len(self.setup.limits) == 2:
            cutoffs.append(self.diagnostics["varsigma1_high"][k])
        return np.array(cutoffs)


def three_steps(
    data: WeightedSample, u: Floats, index: Floats, start: Floats | None
) -> Trace:
    """Run steps 1 to 3, and any extra steps, given the index of censoring."""
    first, j1 = steps.step2(data, u, steps.step1(data, u, index), start)
    fits = [first, steps.step3(data, u, j1, first.beta.beta)]

    most = data.setup.options.extra_steps
    if isinstance(most, int):
        further = steps.counted_steps(data, u, fits[-1], most)
    else:
        further = steps.automatic_steps(data, u, first.rows, fits[-1])
    extra_steps = np.zeros(u.size, np.int64)
    for taken, step in further:
        extra_steps += taken
        fits.append(step)

    beta0 = first.beta
    beta1 = fits[-1].beta
    improved = np.ones(u.size, bool)
    if not data.setup.conventions.always_last_step:
        lowers_objective = steps.powell(data, u, beta1) < steps.powell(data, u, beta0)
        improved = lowers_objective | ~beta1.solved  # beta0 never hides a failure
    estimate = _off_censoring_point(data, beta1.where(improved, beta0))
    return Trace(fits, extra_steps, improved, estimate)


def one_step(
    data: WeightedSample, u: Floats, beta: Coefficients, varsigma1: Floats
) -> Coefficients:
    """Run step 3 alone, on the rows that an earlier estimate selects."""
    j1 = steps.reapply(data, beta, varsigma1)
    return _off_censoring_point(data, steps.step3(data, u, j1, beta.beta).beta)


def _better_than_none(data: WeightedSample, u: Floats, trace: Trace) -> Trace:
    """Discard a fit whose objective would be lower if every row were put on a limit.

    For a floor that is u sum w |Y - C|, over the rows that have a fitted value. Draws
    are not judged so, since to drop the worst would hide their spread.
    """
    setup = data.setup
    beta = trace.estimate
    if not setup.conventions.checks_validity:
        return trace
    w = data.w[None]
    if not beta.is_identified:
        w = w * ~np.isnan(beta.fitted(data.x))
    on_limits = []
    for limit in setup.limits:
        slope = u if limit.sign > 0 else 1 - u
        on_limits.append(slope * (w @ np.abs(setup.y.y - limit.c)))
    none = np.min(on_limits, axis=0) * (1 + _OBJECTIVE_TIE)
    is_worse = steps.powell(data, u, beta) > none
    return trace._replace(estimate=beta.where(~is_worse), is_worse=is_worse)


def _off_censoring_point(data: WeightedSample, beta: Coefficients) -> Coefficients:
    """Discard a fit that only restates C, or that identifies nothing."""
    is_clear = steps.clear_of_limits(data, beta)
    return beta.where(is_clear & data.setup.identifies(beta))
