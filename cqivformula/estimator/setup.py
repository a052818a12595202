"""The arrays that the estimator is given, and what all of its draws share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask, is_binary, largest
from cqivformula.estimator.conventions import conventions
from cqivformula.estimator.piles import Piles
from cqivformula.estimator.sampling import SamplingDesign
from cqivformula.options import Options
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.scaling import Scaling, spread

# Steps work on this many (quantile, row) pairs at once, or on the fewest quantiles.
_CELLS = 9 * 2**20
_FEWEST_QUANTILES = 3
# Rounding errors are within these shares of the outcome's level and of its spread.
_OF_LEVEL = 1e-13
_OF_SPREAD = 1e-11
# In units of the outcome's spread: a fit this near a limit is on it, and two fits this
# near each other are equal.
_ON_LIMIT = 1e-9
_TIE = 1e-10


class Limit(NamedTuple):
    """Each row's censoring point C: a floor if `sign` is 1, and a ceiling if -1."""

    c: Floats
    sign: float

    def margin(self, values: Floats) -> Floats:
        """Return how far some values lie on the uncensored side."""
        if self.sign > 0:
            return values - self.c
        return self.c - values


def clipped(values: Floats, limits: Sequence[Limit]) -> Floats:
    """Censor some values, whose last axis is the rows."""
    for c, sign in limits:
        censor = np.maximum if sign > 0 else np.minimum
        values = censor(values, c)
    return values


class Products(NamedTuple):
    """The columns in which D is multiplied by exogenous ones, and those columns, f.

    Both are columns by rows. `f` has only those that multiply control(d) in X.
    """

    values: Floats
    f: Floats


@dataclass(frozen=True)
class Sample:
    """The complete rows of positive weight, all finite.

    Attributes
    ----------
    y, w, design
        The outcome Y, the sampling weights, and how the rows were drawn.
    limits
        None, one, or a floor and then a ceiling. Some row is at each: it has
        ``y == c`` exactly, or under Stata's conventions lies beyond.
    d, r
        The endogenous regressors, one array for each, and what builds the first-stage
        design R, of full column rank and with any intercept first. R is seldom needed,
        and too large to keep. Both are None for an exogenous model.
    levels
        As in `Design`, for R.
    instruments
        The positions in R of the excluded instruments Z.
    nested
        Those of the fixed effects whose levels each lie in one cluster.
    piles, products
        Those of each regressor, by its position, that the control terms allow for.
    """

    y: Floats
    limits: tuple[Limit, ...]
    w: Floats
    design: SamplingDesign
    d: Floats | None = None
    r: Callable[[], Floats] | None = None
    levels: int = 0
    instruments: tuple[int, ...] = ()
    nested: tuple[int, ...] = ()
    piles: dict[int, Piles] = field(default_factory=dict)
    products: dict[int, Products] = field(default_factory=dict)

    def controls(self, r: Floats) -> Floats:
        """Return R less the instruments: the intercept and W."""
        w = np.delete(r, self.instruments, axis=1)
        if self.levels and w.shape[1] == 1:  # the solvers need a column beside those
            return np.column_stack([w, np.zeros(len(w))])
        return w

    @property
    def censored(self) -> Mask:
        """Which rows are censored."""
        rows = np.zeros(self.y.size, bool)
        for limit in self.limits:
            rows |= limit.margin(self.y) <= 0
        return rows

    @property
    def on_piles(self) -> Mask:
        """Which rows are on a pile of some endogenous regressor."""
        rows = np.zeros(self.y.size, bool)
        for j, piles in self.piles.items():
            assert self.d is not None
            rows |= piles.side(self.d[j]) != 0
        return rows

    @cached_property
    def has_compliers(self) -> bool:
        """Whether it suits qte(), with a binary D and Z, and a C that is fixed."""
        if self.d is None or self.r is None:
            return False
        if len(self.d) > 1 or len(self.instruments) > 1 or not is_binary(self.d[0]):
            return False
        has_fixed_limits = all(np.ptp(c) == 0 for c, _ in self.limits)
        return has_fixed_limits and is_binary(self.r()[:, self.instruments[0]])

    @cached_property
    def resolution(self) -> float:
        """The size of a move in a fitted value that is only rounding."""
        y = self.y[~self.censored]
        return float(_OF_LEVEL * np.median(np.abs(y)) + _OF_SPREAD * spread(y))


@dataclass(frozen=True)
class Design:
    """A matrix such as x(D, W, V), which can be rebuilt for new control terms.

    Attributes
    ----------
    matrix
        Rows by columns, in Fortran order, at the estimated control terms.
    varying
        The positions of the columns that depend on the control terms.
    rebuild
        Maps the control terms to those columns. Threads share it and clusters
        receive it, so it is thread-safe and can be pickled.
    levels
        If not zero, the first column holds the codes of so many levels. It stands for
        the intercept and their dummies, whose coefficients come after all the others.
    endogenous
        The positions of the endogenous regressors.
    reported
        The places of the terms that results show, among all of the coefficients.
    """

    matrix: Floats
    varying: tuple[int, ...] = ()
    rebuild: Callable[[Floats], Floats] | None = None
    levels: int = 0
    endogenous: tuple[int, ...] = ()
    reported: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def sizes(self) -> Floats:
        """The largest value that each coefficient multiplies."""
        columns = self.matrix.shape[1]
        sizes = np.ones(columns + max(self.levels - 1, 0))
        first = 1 if self.levels else 0  # the codes stand for an intercept of 1
        sizes[first:columns] = largest(self.matrix)[first:]
        return np.maximum(sizes, np.finfo(float).tiny ** 0.5)

    def at(self, control: Floats | None) -> Floats:
        """Return the matrix for other control terms."""
        if control is None or self.rebuild is None:
            return self.matrix
        matrix = np.array(self.matrix, order="F")
        matrix[:, self.varying] = self.rebuild(control)
        return matrix


class Setup:
    """What the estimate and all of its draws share.

    A ceiling alone is a floor of -Y at -C, at the quantile 1 - u. `sign` turns
    coefficients back.

    Attributes
    ----------
    u, y, limits, uncensored
        The quantiles, the outcome and its limits after that turn, and each limit's
        uncensored rows.
    s_y
        The outcome's spread: the median distance of the uncensored rows from a limit,
        and with two limits the smaller.
    floors, tie
        A fit within its floor of a limit is on it. Two fits within `tie` are equal.
    x, extra, predictive
        X, and what the model of censoring adds: `selection_terms`, and any varying C.
    """

    def __init__(
        self,
        sample: Sample,
        x: Design,
        extra: Design | None,
        options: Options,
        fits_quantiles: bool,
        needs_a_term: bool = True,
    ) -> None:
        self.sample = sample
        self.needs_a_term = needs_a_term
        self.options = options
        self.conventions = conventions(options.compat)
        self.sign = sample.limits[0].sign if sample.limits else 1.0
        u = np.array(options.quantiles if fits_quantiles else [0.5])
        if self.sign > 0:
            self.u = u
            self.y = Outcome.of(sample.y)
            self.limits = list(sample.limits)
        else:
            self.u = 1 - u
            self.y = Outcome.of(-sample.y)
            self.limits = [Limit(-c, -sign) for c, sign in sample.limits]

        margins = [limit.margin(self.y.y) for limit in self.limits]
        self.uncensored = [margin > 0 for margin in margins]
        spreads = [float(np.median(margin[margin > 0])) for margin in margins]
        self.s_y = min(spreads, default=self.y.scale)
        self.floors = [_ON_LIMIT * s for s in spreads]
        self.tie = _TIE * min(self.s_y, self.y.scale)

        self.x = x
        self.extra = extra
        self.x_scaling = Scaling.of(x.matrix, sample.w, x.levels, robust=fits_quantiles)
        self.predictive: list[Floats] = []
        if self.conventions.censor_in_selection:
            self.predictive = [c for c, _ in self.limits if np.ptp(c) > 0]
        self.s_scaling = None
        if extra or self.predictive:
            self.s_scaling = Scaling.of(self.s(None), sample.w, x.levels)

    def s(self, control: Floats | None) -> Floats:
        """Return the regressors of the model of censoring."""
        extra = [] if self.extra is None else [self.extra.at(control)]
        return np.column_stack([self.x.at(control), *self.predictive, *extra])

    def batches(self, quantiles: Ints) -> list[Ints]:
        """Split positions of quantiles into batches that are worked on together."""
        size = max(_CELLS // self.y.y.size, _FEWEST_QUANTILES)
        return [quantiles[k : k + size] for k in range(0, quantiles.size, size)]

    def restore(self, fits: Coefficients) -> Floats:
        """Return fits in the user's units and sign, with NaN where not identified."""
        return self.sign * self.x_scaling.identified(*fits) + 0.0  # no -0.0

    def identifies(self, fits: Coefficients) -> Mask:
        """Say which fits identify any coefficient, or need not."""
        if fits.is_identified or not self.needs_a_term:
            return fits.solved
        return np.isfinite(self.restore(fits)).sum(axis=1) > 0

    def under(self, w: Floats, control: Floats | None) -> "WeightedSample":
        """Return the data for some weights and the control terms that they gave."""
        if control is not None and np.isnan(control[0]).any():
            w = w * ~np.isnan(control[0])  # a row with no control term is dropped
            control = np.nan_to_num(control)
        return WeightedSample(self, w, control)

    def scaled(self, control: Floats | None) -> Matrix:
        """Return X at some control terms, scaled for the solvers."""
        x = self.x
        if control is None or x.rebuild is None:
            return self.x_scaling.apply(x.matrix)
        return self.x_scaling.replacing(x.matrix, x.varying, x.rebuild(control))


class WeightedSample:
    """The sample under one set of weights, with the control terms that they gave."""

    def __init__(self, setup: Setup, w: Floats, control: Floats | None) -> None:
        self.setup = setup
        self.w = w
        self.control = control
        self._x: Matrix | None = None

    @property
    def x(self) -> Matrix:
        """X, scaled for the solvers. An estimator that never asks does not pay."""
        # Not cached_property, whose one lock in Python 3.11 would hold up other draws.
        if self._x is None:
            self._x = self.setup.scaled(self.control)
        return self._x

    def s(self) -> Matrix:
        """Return the regressors of the model of censoring, scaled."""
        scaling = self.setup.s_scaling
        if scaling is None:  # they are just X
            return self.x
        return scaling.apply(self.setup.s(self.control))

    @property
    def regression(self) -> QuantileRegression:
        """The quantile regressions of Y on X."""
        return QuantileRegression(
            self.x, self.setup.y, self.w, self.setup.options.solver
        )
