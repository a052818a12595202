"""The arrays that the estimator is given, turned so that censoring is from the left."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.estimator.conventions import conventions
from cqivformula.options import Options
from cqivformula.solvers.fits import Fits
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.scaling import Scaling

# Steps work on this many (quantile, row) pairs at once, which bounds their memory.
_CELLS = 3 * 2**20


@dataclass(frozen=True)
class Sample:
    """The complete rows of positive weight, all finite.

    Attributes
    ----------
    y
        The outcome Y.
    c
        The censoring point C of each row, or None for an uncensored fit. A
        censored row has ``y == c`` exactly, or under Stata's conventions lies beyond
        it, and at least one row is censored.
    w
        Sampling weights.
    d, r
        The endogenous regressor D and the first-stage design R, of full column
        rank and with the intercept first. None for an exogenous model.
    cluster
        Codes 0, 1, ... of each row's cluster, or None.
    """

    y: Floats
    c: Floats | None
    w: Floats
    d: Floats | None = None
    r: Floats | None = None
    cluster: Ints | None = None

    def censored(self, side: str) -> Mask:
        """Mark the censored rows."""
        if self.c is None:
            return np.zeros(self.y.size, bool)
        return self.y <= self.c if side == "left" else self.y >= self.c


@dataclass(frozen=True)
class Design:
    """A matrix such as x(D, W, V), which can be rebuilt for a new control term.

    Attributes
    ----------
    matrix
        Rows by columns, in Fortran order, at the estimated control term.
    varying
        The positions of the columns that depend on the control term.
    rebuild
        Maps the control terms to those columns. Threads share it
        and clusters receive it, so it is thread-safe and can be pickled.
    """

    matrix: Floats
    varying: tuple[int, ...] = ()
    rebuild: Callable[[Floats], Floats] | None = None

    def at(self, control: Floats | None) -> Floats:
        """Return the matrix for another control term."""
        if control is None or self.rebuild is None:
            return self.matrix
        matrix = np.array(self.matrix, order="F")
        matrix[:, self.varying] = self.rebuild(control)
        return matrix


class Setup:
    """What the estimate and all of its draws share.

    Right censoring is left censoring of -Y at -C, at the quantile 1 - u. `sign`
    turns coefficients back.
    """

    def __init__(
        self, sample: Sample, x: Design, extra: Design | None, options: Options
    ) -> None:
        self.options, self.rules = options, conventions(options.compat)
        self.censored = sample.c is not None
        self.sign = -1.0 if self.censored and options.censor_side == "right" else 1.0
        u = np.array(options.quantiles)
        self.u = u if self.sign > 0 else 1 - u
        self.y = Outcome.of(self.sign * sample.y)
        self.c = (
            np.full(sample.y.size, -np.inf)
            if sample.c is None
            else self.sign * sample.c
        )
        self.uncensored = self.y.y > self.c
        s_y = np.median((self.y.y - self.c)[self.uncensored]) if self.censored else 0.0
        # A fit within `floor` of C is on C, and two fits within `tie` are equal.
        self.floor, self.tie = 1e-9 * float(s_y), 1e-10 * min(float(s_y), self.y.scale)

        self.x, self.x_scaling = x, Scaling.of(x.matrix, sample.w)
        self.extra = extra
        self.c_predicts = (
            self.censored and self.rules.censor_in_selection and np.ptp(self.c) > 0
        )
        self.s_scaling = None
        if self.censored and (extra is not None or self.c_predicts):
            self.s_scaling = Scaling.of(self.s(None), sample.w)

    def s(self, control: Floats | None) -> Floats:
        """Return the regressors of the model of censoring."""
        columns = [self.x.at(control)]
        if self.c_predicts:
            columns.append(self.c[:, None])
        if self.extra is not None:
            columns.append(self.extra.at(control))
        return np.hstack(columns)

    def groups(self, quantiles: Ints) -> list[Ints]:
        """Split positions of quantiles into groups that are worked on together."""
        size = max(_CELLS // self.c.size, 1)
        return [quantiles[k : k + size] for k in range(0, quantiles.size, size)]

    def coefficients(self, fits: Fits) -> Floats:
        """Return fits in the user's units and sign, with NaN where not identified."""
        return self.sign * self.x_scaling.identified(*fits) + 0.0  # no -0.0

    def identifies(self, fits: Fits) -> Mask:
        """Say which fits identify any coefficient."""
        if not fits.null.any():
            return fits.solved
        return np.isfinite(self.coefficients(fits)).sum(axis=1) > 0

    def under(self, w: Floats, control: Floats | None) -> "Data":
        """Return the data for some weights and the control term that they gave."""
        if control is not None and np.isnan(control).any():
            w, control = w * ~np.isnan(control[0]), np.nan_to_num(control)
        return Data(self, w, control, self.x_scaling.apply(self.x.at(control)))


@dataclass(frozen=True)
class Data:
    """The sample under one set of weights, with X scaled for the solvers."""

    setup: Setup
    w: Floats
    control: Floats | None
    x: Matrix

    def s(self) -> Matrix:
        """Return the regressors of the model of censoring, scaled."""
        scaling = self.setup.s_scaling
        return self.x if scaling is None else scaling.apply(self.setup.s(self.control))

    @property
    def regression(self) -> QuantileRegression:
        """The quantile regressions of Y on X."""
        return QuantileRegression(
            self.x, self.setup.y, self.w, self.setup.options.solver
        )
