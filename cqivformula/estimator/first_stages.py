"""The three models of D given R, from which the control variable V comes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtri

from cqivformula.arrays import Floats, Ints, packed, weighted_median
from cqivformula.errors import CQIVError
from cqivformula.estimator.conventions import conventions
from cqivformula.estimator.setup import Sample
from cqivformula.options import Options
from cqivformula.solvers.binary import CDF, fit_binary
from cqivformula.solvers.coefficients import Coefficients, Parameters
from cqivformula.solvers.grid_bands import GridBands
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix, fitted_values, own_fits
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.ranks import interpolated_scores, normal_ranks
from cqivformula.solvers.scaling import Scaling
from cqivformula.solvers.tobit import fit_tobit

# A point is added to the grid's tails while this many rows per column lie beyond it.
_TAIL_ROWS = 10
# Each such point is this many times nearer to 0, or to 1, than the one before.
_TAIL_RATIO = 4
# Scores this close are equal, and so are values of D, in units of its spread.
_TIE = 1e-9
# The distribution first stage holds its normal scores at the thresholds within this.
_LARGEST_SCORE = 8.0
# A threshold can separate a category's small levels, whose index is then only where the
# search stopped. That is always beyond this.
_LARGEST_SCORE_OF_LEVELS = 6.0
# Shares of the weight that differ by this much differ only by rounding.
_ROUNDING = 1e-12


class FirstStageFit(NamedTuple):
    """A fitted first stage."""

    pi: Floats  # on the scaled R, one row for each point of the grid
    sigma: float = 1.0  # the spread of the residual, where the model has one
    grid_bands: GridBands | None = None  # the rows near each quantile, for the draws
    w: Floats | None = None  # the weights of a fit on a grid

    @property
    def succeeded(self) -> bool:
        """Whether every regression was solved, and left D some variation."""
        return bool(np.isfinite(self.pi).all() and self.sigma > 0)


class FirstStageModel(ABC):
    """What all fits of the j-th regressor's first stage share, under any weights."""

    title: str
    has_ranks = True  # whether V is a rank, and the control term so not linear in D
    grid: Floats

    def __init__(self, sample: Sample, j: int, options: Options) -> None:
        assert sample.d is not None and sample.r is not None
        self._given = (sample, j)
        w = packed(sample.w)
        r = sample.r()
        self.scaling = Scaling.of(r, w, sample.levels, robust=self.has_ranks)
        self.d = Outcome.of(sample.d[j])
        self.r = self.scaling.apply(r)
        self.piles = sample.piles.get(j)
        self.products = sample.products.get(j)
        self.options = options
        self.conventions = conventions(options.compat)
        self.grid = self._grid(w)

    @abstractmethod
    def _grid(self, w: Floats) -> Floats:
        """Return the points at which a regression is fitted."""

    @abstractmethod
    def fit(self, w: Floats, start: FirstStageFit | None) -> FirstStageFit:
        """Estimate the model under the weights w."""

    @abstractmethod
    def score(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        """Say how high D is given R, on the scale of a standard normal."""

    @property
    def interpolates(self) -> bool:
        """Whether the scores are read from between the points of a grid."""
        return False

    @property
    def _ranks_scores(self) -> bool:
        """Whether V is the rank of the scores. If not, they are the control term.

        A row on a pile has only a bound on its score, which would shift every rank.
        """
        return self.interpolates and self.piles is None

    def control(self, fit: FirstStageFit, w: Floats) -> Floats:
        """Return the control term of the sample's rows."""
        scores = self.score(fit, self.d.y, self.r)
        if self._ranks_scores:
            return normal_ranks(scores, w, _TIE)
        return self._off_piles(scores, self.d.y)

    def elsewhere(
        self, fit: FirstStageFit, control: Floats, d: Floats, r: Floats
    ) -> Floats:
        """Return the control term of other rows, given the sample's."""
        scores = self.score(fit, np.array(d, float), self.scaling.apply(r))
        if not self._ranks_scores:
            return self._off_piles(scores, d)
        own = self.score(fit, self.d.y, self.r)
        return np.interp(scores, np.sort(own), np.sort(control))

    def _off_piles(self, scores: Floats, d: Floats) -> Floats:
        """Give NaN to the rows on a pile."""
        if self.piles is None:
            return scores
        return np.where(self.piles.side(d) == 0, scores, np.nan)

    def at_rank(self, fit: FirstStageFit, v: float) -> float:
        """Return the control term of a row whose V is v."""
        return float(ndtri(v))

    def unique(self, fit: FirstStageFit, w: Floats) -> bool:
        """Say whether each LP had one answer."""
        return True

    @cached_property
    def linear(self) -> "LinearFirstStage":
        """The linear first stage on the same data."""
        if isinstance(self, LinearFirstStage):
            return self
        return LinearFirstStage(*self._given, self.options)


class _OnGrid(FirstStageModel):
    """A regression at each point of a grid, read as steps or by interpolation."""

    @property
    def interpolates(self) -> bool:
        return (
            self.options.first_stage_rank == "interpolate"
            and self.conventions.interpolates
        )

    def _grid(self, w: Floats) -> Floats:
        """Return v_j = j / (m + 1), with further points in the tails to interpolate."""
        m = self.options.n_grid
        v = np.arange(1, m + 1) / (m + 1)
        if not self.interpolates:
            return v
        fewest_rows = _TAIL_ROWS * self.r.width
        tail = v[0] / _TAIL_RATIO
        while tail * w.size >= fewest_rows:
            v = np.concatenate([[tail], v, [1 - tail]])
            tail = tail / _TAIL_RATIO
        return v

    def score(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        if self.interpolates:
            return self._interpolated(fit, d, r)
        return ndtri(self._steps(fit.pi, d, r))

    def _last_resort(self, fit: FirstStageFit) -> float:
        """Return the slope of a tail that the fits leave level: one over D's spread."""
        assert fit.w is not None
        distance = np.abs(self.d.y - weighted_median(self.d.y, fit.w))
        away = fit.w * (distance > 0)
        if not away.any():
            return 1 / self.d.scale
        return 1 / weighted_median(distance, away)

    @abstractmethod
    def _interpolated(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        """Return the normal score of D, linear between the points of the grid."""

    @abstractmethod
    def _steps(self, pi: Floats, d: Floats, r: Matrix) -> Floats:
        """Return V as the paper's step function; NaN drops a row."""


class QuantileFirstStage(_OnGrid):
    """V is the place of D among its conditional quantiles."""

    title = "Quantile"

    def fit(self, w: Floats, start: FirstStageFit | None) -> FirstStageFit:
        """Fit a quantile regression at each point of the grid."""
        regression = self._regression(w)
        if start is not None:
            pi = regression.solve(self.grid, None, start.pi, start.grid_bands).beta
            return FirstStageFit(pi, w=w)
        pi = regression.solve(self.grid).beta
        return FirstStageFit(pi, grid_bands=regression.grid_bands(self.grid, pi), w=w)

    def _steps(self, pi: Floats, d: Floats, r: Matrix) -> Floats:
        return self.conventions.quantile_rank(r, pi, d, _TIE * self.d.scale)

    def _interpolated(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        z = ndtri(self.grid)
        tie = _TIE * self.d.scale
        # Few tails are level, and their slope takes a sort. So first try without one.
        scores = interpolated_scores(r, fit.pi, z, d, tie, np.nan)
        if np.isnan(scores).any():
            scores = interpolated_scores(r, fit.pi, z, d, tie, self._last_resort(fit))
        return scores

    def unique(self, fit: FirstStageFit, w: Floats) -> bool:
        """Say whether each LP had one answer."""
        fits = Coefficients(fit.pi, np.zeros_like(fit.pi))
        is_unique = self._regression(w).unique(self.grid, None, fits, fit.grid_bands)
        return bool(is_unique.all())

    def _regression(self, w: Floats) -> QuantileRegression:
        return QuantileRegression(self.r, self.d, w, self.options.solver)


class DistributionFirstStage(_OnGrid):
    """V is the fitted probability of lying at or below D."""

    title = "Distribution"

    def _grid(self, w: Floats) -> Floats:
        """Return the thresholds: the distinct v_j-quantiles of D below its maximum."""
        d = self.d.y
        v = super()._grid(w)
        order = np.argsort(d)
        cumulative = np.cumsum(self.conventions.counting(w)[order])
        targets = v * cumulative[-1] * (1 - _ROUNDING)
        places = np.searchsorted(cumulative, targets)
        thresholds = np.unique(d[order][places])
        if thresholds[0] == d.max():
            raise CQIVError(
                "The endogenous regressor is at its maximum in nearly every row, so "
                "the distribution first stage has no threshold. Raise n_grid, or use "
                'first_stage="ols".'
            )
        return thresholds[thresholds < d.max()]

    def fit(self, w: Floats, start: FirstStageFit | None) -> FirstStageFit:
        """Fit a probit or logit of 1{D <= t} at each threshold t."""
        link = self.options.first_stage_link
        pi = np.zeros((self.grid.size, self.r.width))
        for j, threshold in enumerate(self.grid):
            previous = pi[max(j - 1, 0)]  # zeros, at the first threshold
            near = previous if start is None else start.pi[j]
            below = self.d.y <= threshold
            pi[j] = fit_binary(self.r, below, w, link, near, saturate=self.interpolates)
        return FirstStageFit(pi, w=w)

    def _steps(self, pi: Floats, d: Floats, r: Matrix) -> Floats:
        # Each row takes the first threshold at or above its D, or else the last.
        j = np.searchsorted(self.grid[:-1], d)
        index = own_fits(r, pi, np.arange(d.size), j)
        cdf = CDF[self.options.first_stage_link](index)
        return self.conventions.distribution_rank(
            cdf, beyond=d > self.grid[-1], in_sample=r is self.r
        )

    def _interpolated(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        t = self.grid
        last = t.size - 1
        # Each row lies on the line from one threshold towards another: the next one,
        # or in a tail the middle one.
        near = np.maximum(np.searchsorted(t, d, "right") - 1, 0)
        in_tail = (d < t[0]) | (near == last)
        middle = np.where(d >= t[0], last // 2, t.size // 2)
        other = np.where(in_tail, middle, near + 1)

        score_near = self._score_at(fit.pi, r, near)
        with np.errstate(invalid="ignore"):
            score_other = self._score_at(fit.pi, r, other)
            slope = (score_other - score_near) / (t[other] - t[near])
        is_level = in_tail & ~(slope > 0)  # a slope of NaN counts too
        if is_level.any():
            slope[is_level] = self._last_resort(fit)
        return score_near + slope * (d - t[near])

    def _score_at(self, pi: Floats, r: Matrix, j: Ints) -> Floats:
        """Return the normal score of P(D <= t_j | R), where each row has its own j."""
        score = own_fits(r, pi, np.arange(j.size), j)  # a probit's index is the score
        if self.options.first_stage_link != "probit":
            # From the nearer tail, where a probability keeps its digits.
            tail = CDF["logit"](-np.abs(score))
            score = np.copysign(ndtri(tail), score)
        largest = _LARGEST_SCORE_OF_LEVELS if len(self.r.columns) else _LARGEST_SCORE
        return np.clip(score, -largest, largest)


class LinearFirstStage(FirstStageModel):
    """The control term is the residual of a linear regression."""

    title = "OLS"
    has_ranks = False

    def _grid(self, w: Floats) -> Floats:
        return np.empty(0)

    def fit(self, w: Floats, start: FirstStageFit | None) -> FirstStageFit:
        """Regress D on R: by least squares or, if D has a pile, by Tobit."""
        if self.piles is not None:
            return self._tobit(self.piles.side(self.d.y), w, start)
        pi = least_squares(self.r, self.d.y, w)[None]
        residual = self.d.y - fitted_values(self.r, pi)[0]
        sigma = float(np.sqrt(np.average(residual**2, weights=w)))
        return FirstStageFit(pi, sigma)

    def _tobit(
        self, side: Floats, w: Floats, start: FirstStageFit | None
    ) -> FirstStageFit:
        near = None
        if start is not None:
            fits = Coefficients(start.pi, np.zeros_like(start.pi))
            near = Parameters(fits, start.sigma)
        found = fit_tobit(self.r, self.d, side, w, near).parameters
        return FirstStageFit(found.coefficients.beta, found.sigma)

    def beyond_piles(self, fit: FirstStageFit) -> Floats:
        """Return the mean of the latent D less D: 0, but in the rows on a pile."""
        assert self.piles is not None
        side = self.piles.side(self.d.y)
        t = side * (fitted_values(self.r, fit.pi)[0] - self.d.y) / fit.sigma
        mills = np.sqrt(2 / np.pi) / erfcx(-t / np.sqrt(2))
        return side * fit.sigma * (t + mills)

    def score(self, fit: FirstStageFit, d: Floats, r: Matrix) -> Floats:
        """Return the residual."""
        return (d - fitted_values(r, fit.pi)[0]) / self._unit(fit)

    def at_rank(self, fit: FirstStageFit, v: float) -> float:
        """Return the v-th quantile of a normal residual."""
        return float(ndtri(v)) * fit.sigma / self._unit(fit)

    def _unit(self, fit: FirstStageFit) -> float:
        """Return what the residual is divided by: sigma, or under Stata's rules 1."""
        return fit.sigma if self.conventions.standardised_residual else 1.0


FIRST_STAGES: dict[str, type[FirstStageModel]] = {
    "quantile": QuantileFirstStage,
    "distribution": DistributionFirstStage,
    "ols": LinearFirstStage,
}
