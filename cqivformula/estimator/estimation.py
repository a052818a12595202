"""The whole estimator, and what it returns."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.errors import CQIVError
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.control import ControlVariable, stacked
from cqivformula.estimator.first_stages import FIRST_STAGES
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.point import Diagnostics, PointEstimate, point_estimate
from cqivformula.estimator.setup import Design, Sample, Setup, WeightedSample
from cqivformula.estimator.steps import step0, step3, update
from cqivformula.estimator.tobit import MeanEstimate, mean_estimate
from cqivformula.options import Options
from cqivformula.solvers import lp
from cqivformula.solvers.coefficients import Parameters

if TYPE_CHECKING:
    import cvxpy

log = logging.getLogger(__name__)

# Draws of fixed effects are kept up to this many values, and otherwise solved again.
_KEPT = 10**7


@dataclass(frozen=True)
class Estimation:
    """Estimates at the quantiles that the user asked for, in the user's units.

    Attributes
    ----------
    beta
        Quantiles by terms; NaN at a failed quantile and for an unidentified term.
    draws
        Draws by quantiles by terms, or None without a bootstrap.
    used
        The rows that the second stage used.
    diagnostics
        One array for each column, with one value for each quantile.
    bootstrap, scaled_draws
        What it takes to revisit a draw: its data, and its fits as the solver gave them.
        There are no fits if they would be too large to keep.
    reported
        The places of the terms among all of the coefficients, which have fixed effects.
    """

    beta: Floats
    draws: Floats | None
    used: Mask
    diagnostics: Diagnostics
    bootstrap: Bootstrap
    scaled_draws: list[Parameters]
    reported: Ints

    @property
    def first_stages(self) -> tuple[ControlVariable, ...]:
        """The control variable of each endogenous regressor."""
        return self.bootstrap.first_stages

    @property
    def estimate(self) -> Parameters:
        """The fits as the solver gave them."""
        return self.bootstrap.point.estimate

    @property
    def loglik(self) -> float:
        """The log likelihood of a Tobit or of least squares."""
        assert isinstance(self.bootstrap.point, MeanEstimate)
        return self.bootstrap.point.maximum.loglik

    @property
    def width(self) -> int:
        """The number of coefficients, with any fixed effects."""
        return self.estimate.coefficients.beta.shape[1]

    def coefficients(self) -> tuple[Floats, Floats]:
        """Return all of them, and a direction that is not identified, or zeros."""
        setup, (beta, null) = self.bootstrap.setup, self.estimate.coefficients
        return setup.sign * setup.x_scaling.restore(beta), setup.x_scaling.drift(null)

    def data(self) -> WeightedSample:
        """Return the sample under its own weights."""
        data = self.bootstrap.data(None)
        assert data is not None
        return data

    def fitted(self, x: Floats) -> Floats:
        """Return X'beta as quantiles by rows, with NaN where it is not identified."""
        setup = self.bootstrap.setup
        return setup.sign * self.estimate.coefficients.fitted(setup.x_scaling.apply(x))

    def unidentified_rows(self) -> Ints:
        """Count the rows used that have no X'beta, at each quantile."""
        data, fits = self.data(), self.estimate.coefficients
        groups = data.setup.groups(np.arange(len(self.beta)))
        gaps = (np.isnan(fits.at(k).fitted(data.x)) & self.used for k in groups)
        return np.concatenate([rows.sum(axis=1) for rows in gaps])

    def rows_on_limits(self) -> Ints:
        """Count the distinct rows of J1 in which the estimate lies on a limit."""
        data, fits = self.data(), self.estimate.coefficients
        setup, counts = data.setup, np.zeros(len(self.beta), np.int64)
        for k in np.flatnonzero(fits.solved).tolist():
            fitted = fits.at(np.array([k])).fitted(data.x)[0]
            pairs = zip(setup.limits, setup.floors, strict=True)
            on = np.any([abs(fitted - c) <= floor for (c, _), floor in pairs], axis=0)
            counts[k] = len(np.unique(setup.x.matrix[on & self._rows(k)], axis=0))
        return counts

    def further_steps(self, steps: int) -> tuple[Floats, Floats]:
        """Select and fit again; give each step's coefficients, and its percent of rows.

        They are NaN once a quantile has failed, or its selection has stopped changing.
        """
        data, fits = self.data(), self.estimate.coefficients
        beta = np.full((steps, *self.beta.shape), np.nan)
        percents = np.full(beta.shape[:2], np.nan)
        for k in data.setup.groups(np.flatnonzero(fits.solved)):
            last, before = fits.at(k), np.array([self._rows(j) for j in k])
            for step in range(steps):
                rows, _ = update(data, last)
                if not (moving := last.solved & (rows != before).any(axis=1)).any():
                    break
                k, before = k[moving], rows[moving]
                last = step3(data, data.setup.u[k], before, last.beta[moving])
                beta[step, k] = data.setup.coefficients(last)[:, self.reported]
                percents[step, k] = (
                    100 * np.einsum("ki,i", before, data.w) / data.w.sum()
                )
        return beta, percents

    def objectives(self) -> tuple[Floats, Floats]:
        """Give Powell's objective at the estimate, and with all rows on a limit.

        Rows with no fitted value are in neither. Of two limits, the better one counts.
        """
        setup, fits, w = (
            self.bootstrap.setup,
            self.estimate.coefficients,
            self.bootstrap.w,
        )
        weights = np.broadcast_to(w, (1, w.size))
        if fits.null.any():
            weights = w * ~np.isnan(fits.fitted(self.data().x))
        losses = [
            (setup.u if sign > 0 else 1 - setup.u) * (weights @ np.abs(setup.y.y - c))
            for c, sign in setup.limits
        ]
        return self.diagnostics["objective_step3"], np.min(losses, axis=0)

    def problem(self, k: int) -> "cvxpy.Problem":
        """Return the last LP at the k-th quantile."""
        setup, w = self.bootstrap.setup, self.bootstrap.w
        u = setup.options.quantiles[k]
        if not self.diagnostics["complete"][k]:
            reason = self.diagnostics["reason"][k]
            raise CQIVError(
                f"Quantile {u:g} has no final linear program: {reason}. Choose a "
                "quantile that diagnostics() shows as complete."
            )
        j = self._rows(k)
        x: Any = setup.x.matrix[j]
        if setup.x.levels:
            places = np.arange(len(x)), x[:, 0].astype(np.int64)
            dummies = sparse.csc_array(
                (np.ones(len(x)), places), (len(x), setup.x.levels)
            )
            x[:, 0] = 1
            x = sparse.hstack([sparse.csc_array(x), dummies[:, 1:]], format="csc")
        effects = np.setdiff1d(np.arange(self.width), self.reported)
        y = setup.sign * setup.y.y[j]
        return lp.primal(x[:, self.reported], x[:, effects], y, w[j], u)

    def _rows(self, k: int) -> Mask:
        assert isinstance(self.bootstrap.point, PointEstimate)
        return np.unpackbits(self.bootstrap.point.rows[k], count=self.used.size) > 0


def estimate_controls(
    sample: Sample, options: Options, *, residual: bool
) -> tuple[ControlVariable, ...]:
    """Run step 0 for each endogenous regressor."""
    if sample.d is None or sample.r is None:
        return ()
    w, kind = packed(sample.w), FIRST_STAGES[options.first_stage]
    first = tuple(
        step0(kind(d, sample.r, sample.levels, w, options), w, None, residual)
        for d in sample.d
    )
    if not all(v.succeeded for v in first):
        raise CQIVError(
            f"The {options.first_stage} first stage could not be solved. Look for "
            "extreme values among the instruments and controls, or try another "
            "solver or first_stage."
        )
    if np.isnan(first[0].control).all():
        raise CQIVError(
            "Stata's conventions drop every row, as none has a control variable "
            "strictly between 0 and 1. Raise n_grid, or use compat=None."
        )
    log.info(
        "Step 0: estimated the control variable by %s regression.", first[0].method
    )
    return first


def estimate(
    sample: Sample,
    first: tuple[ControlVariable, ...],
    x: Design,
    selection: Design | None,
    reported: Ints,
    options: Options,
) -> Estimation:
    """Run steps 1 to 3 at every quantile, or Tobit, and then the bootstrap."""
    setup, w = Setup(sample, x, selection, options), packed(sample.w)
    data = setup.under(w, stacked([v.terms for v in first]))
    point = mean_estimate(data) if options.of_mean else point_estimate(data)
    used = data.w > 0
    del data  # each draw builds its own
    bootstrap = Bootstrap(setup, w, sample.clusters, first, point)
    beta = setup.coefficients(point.estimate.coefficients)[:, reported]

    scaled: list[Parameters] = []
    draws, failed = None, np.zeros(len(beta), np.int64)
    if options.bootstrap is not None and point.estimate.coefficients.solved.any():
        log.info("Bootstrap: %d %s draws.", options.reps, options.bootstrap)
        draws = np.empty((options.reps, *beta.shape))
        keep = options.reps * point.estimate.coefficients.beta.size <= max(
            _KEPT, draws.size
        )
        for b, draw in enumerate(map_draws(bootstrap, options)):
            draws[b] = setup.coefficients(draw.coefficients)[:, reported]
            failed += ~draw.coefficients.solved
            scaled += [draw] * keep
        draws[:, np.isnan(beta)] = np.nan

    table: Diagnostics = {"complete": point.estimate.coefficients.solved}
    if isinstance(point, PointEstimate):
        unique = all(v.model.unique(v.parameters, w) for v in first)
        table = point.diagnostics | {"unique": point.diagnostics["unique"] & unique}
    table |= {"failed_draws": failed}
    return Estimation(beta, draws, used, table, bootstrap, scaled, reported)
