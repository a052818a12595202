"""The whole estimator, and what it returns."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.errors import CQIVError
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.first_stages import FIRST_STAGES
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.point import Table, point_estimate
from cqivformula.estimator.setup import Design, Sample, Setup
from cqivformula.estimator.steps import step0, step3, update
from cqivformula.options import Options
from cqivformula.solvers import lp
from cqivformula.solvers.fits import Fits

if TYPE_CHECKING:
    import cvxpy

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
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
    """

    beta: Floats
    draws: Floats | None
    used: Mask
    diagnostics: Table
    bootstrap: Bootstrap
    scaled_draws: list[Fits]

    @property
    def first_stage(self) -> ControlVariable | None:
        """The control variable, if the model has one."""
        return self.bootstrap.first_stage

    def fitted(self, x: Floats) -> Floats:
        """Return X'beta as rows by quantiles, with NaN where it is not identified."""
        setup, estimate = self.bootstrap.setup, self.bootstrap.point.estimate
        return setup.sign * estimate.fitted(setup.x_scaling.apply(x)).T

    def unidentified_rows(self) -> Ints:
        """Count the rows used that have no X'beta, at each quantile."""
        setup, estimate = self.bootstrap.setup, self.bootstrap.point.estimate
        x = setup.x_scaling.apply(setup.x.matrix)
        groups = setup.groups(np.arange(len(self.beta)))
        gaps = (np.isnan(estimate.at(k).fitted(x)) & self.used for k in groups)
        return np.concatenate([rows.sum(axis=1) for rows in gaps])

    def one_more_step(self) -> Floats:
        """Return the coefficients that another selection and fit would give."""
        first, setup = self.first_stage, self.bootstrap.setup
        data = setup.under(self.bootstrap.w, None if first is None else first.terms)
        estimate, beta = self.bootstrap.point.estimate, self.beta.copy()
        for k in setup.groups(np.flatnonzero(estimate.solved)):
            rows, _ = update(data, estimate.at(k))
            beta[k] = setup.coefficients(
                step3(data, setup.u[k], rows, estimate.beta[k])
            )
        return beta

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
        j = np.unpackbits(self.bootstrap.point.rows[k], count=w.size).astype(bool)
        return lp.primal(setup.x.matrix[j], setup.sign * setup.y.y[j], w[j], u)


def estimate_control(
    sample: Sample, options: Options, *, residual: bool
) -> ControlVariable | None:
    """Run step 0, if the model has an endogenous regressor."""
    if sample.d is None or sample.r is None:
        return None
    w = packed(sample.w)
    model = FIRST_STAGES[options.first_stage](sample.d, sample.r, w, options)
    first = step0(model, w, None, residual)
    if not first.succeeded:
        raise CQIVError(
            f"The {options.first_stage} first stage could not be solved. Look for "
            "extreme values among the instruments and controls, or try another "
            "solver or first_stage."
        )
    if np.isnan(first.control).all():
        raise CQIVError(
            "Stata's conventions drop every row, as none has a control variable "
            "strictly between 0 and 1. Raise n_grid, or use compat=None."
        )
    log.info("Step 0: estimated the control variable by %s regression.", first.method)
    return first


def estimate(
    sample: Sample,
    first: ControlVariable | None,
    x: Design,
    selection: Design | None,
    options: Options,
) -> Fit:
    """Run steps 1 to 3 at every quantile, and then the bootstrap."""
    setup, w = Setup(sample, x, selection, options), packed(sample.w)
    data = setup.under(w, None if first is None else first.terms)
    used, point = data.w > 0, point_estimate(data)
    del data  # each draw builds its own
    bootstrap = Bootstrap(setup, w, sample.cluster, first, point)
    beta = setup.coefficients(point.estimate)

    scaled: list[Fits] = []
    draws, failed = None, np.zeros(len(beta), np.int64)
    if options.bootstrap is not None and point.estimate.solved.any():
        log.info("Bootstrap: %d %s draws.", options.reps, options.bootstrap)
        scaled = list(map_draws(bootstrap, options))
        draws = np.array([setup.coefficients(draw) for draw in scaled])
        draws[:, np.isnan(beta)] = np.nan
        failed = np.sum([~draw.solved for draw in scaled], axis=0)

    table = point.diagnostics | {"failed_draws": failed}
    if first is not None:
        table["unique"] = table["unique"] & first.model.unique(first.parameters, w)
    return Fit(beta, draws, used, table, bootstrap, scaled)
