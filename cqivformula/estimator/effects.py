"""Averages over the sample, in the estimate and again in each draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.estimator.bootstrap import Bootstrap
from cqivformula.estimator.fit import Fit
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.setup import Data, Limit, clipped
from cqivformula.solvers.fits import Draw, Fits
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.selection import pooled_quantiles

# It gives quantiles by terms, from one set of weights and its coefficients.
Average = Callable[[Data, Draw], Floats]


def observed(fitted: Floats, limits: Sequence[Limit], sigma: float) -> Floats:
    """Return m(X): X'beta clipped, or for a Tobit the mean of X'beta + e, clipped."""
    if not sigma:
        return clipped(fitted, limits)
    mean = fitted
    for limit in limits:
        z = -limit.margin(fitted) / sigma
        mean = mean + limit.sign * sigma * (
            z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        )
    return mean


def with_draws(fit: Fit, average: Average) -> tuple[Floats, Floats | None]:
    """Take an average in the estimate, and in each draw with its own weights."""
    values = average(fit.data(), fit.estimate)
    if fit.draws is None:
        return values, None
    job = _InDraws(fit.bootstrap, fit.scaled_draws, average, values.shape)
    draws = np.array(list(map_draws(job, fit.bootstrap.setup.options)))
    draws[:, np.isnan(values)] = np.nan
    return values, draws


@dataclass(frozen=True)
class _InDraws:
    bootstrap: Bootstrap
    draws: list[Draw]
    average: Average
    shape: tuple[int, ...]

    def __call__(self, b: int) -> Floats:
        if (data := self.bootstrap.data(b)) is None:
            return np.full(self.shape, np.nan)
        draw = self.draws[b] if self.draws else self.bootstrap.point.redo(data)
        return self.average(data, draw)


class Moved(NamedTuple):
    """Other values for some columns of X. `values` maps the control terms to them.

    It may give a single row, which then stands for all.
    """

    positions: tuple[int, ...]
    values: Callable[[Floats | None], Floats]


class Groups:
    """The groups of rows that are averaged apart; a row with the code -1 is in none."""

    def __init__(self, codes: Ints | None = None) -> None:
        self.size, self.members = 1, None
        if codes is not None:
            rows, self.size = np.flatnonzero(codes >= 0), int(codes.max()) + 1
            self.members = sparse.csr_array(
                (np.ones(rows.size), (codes[rows], rows)), (self.size, codes.size)
            )

    def mean(self, values: Floats, w: Floats) -> Floats:
        """Average quantiles by rows, to give quantiles by groups; NaN for no weight."""
        with np.errstate(invalid="ignore"):
            if self.members is None:
                return (np.einsum("...i,...i", values, w) / w.sum(axis=-1))[:, None]
            return (self.members @ (values * w).T).T / (self.members @ w.T).T


@dataclass(frozen=True)
class Several:
    """Several averages, taken in one pass over the draws."""

    averages: Sequence[Average]

    def __call__(self, data: Data, draw: Draw) -> Floats:
        """Set their terms side by side."""
        return np.hstack([average(data, draw) for average in self.averages])


@dataclass(frozen=True)
class Slopes:
    """The average of 1{X'beta > C} dx'beta, or if `latent` of dx'beta, in each group.

    Without `total`, it gives each column's part of that sum. The sum can be identified
    where its parts are not.
    """

    dx: Moved
    latent: bool
    groups: Groups = field(default_factory=Groups)
    total: bool = True

    def __call__(self, data: Data, draw: Draw) -> Floats:
        """Average over the rows whose fit is identified."""
        setup, fits, dx = data.setup, draw.fits, self.dx.values(data.control)
        mean = np.full((self.groups.size, len(fits.beta), dx.shape[1]), np.nan)
        for k in setup.groups(np.flatnonzero(fits.solved)):
            fitted = fits.at(k).fitted(data.x)
            w = data.w * ~np.isnan(fitted)
            moving = 1.0 if self.latent else _moving(data, fitted, draw.sigma)
            for j, column in enumerate(dx.T):
                mean[:, k, j] = self.groups.mean(moving * column, w).T
        if not self.total:
            beta = setup.coefficients(fits)[:, self.dx.positions]
            return np.where(mean[0] == 0, 0, mean[0] * beta)
        combination = partial(setup.x_scaling.combination, self.dx.positions)
        return setup.sign * np.transpose([combination(a, *fits) for a in mean])


@dataclass(frozen=True)
class Means:
    """The average of m(X) in each scenario and group, less that in any `base`."""

    scenarios: Sequence[Moved]
    latent: bool
    base: Moved | None = None
    groups: Groups = field(default_factory=Groups)

    def __call__(self, data: Data, draw: Draw) -> Floats:
        """Average over the rows whose fit is identified."""
        setup, fits = data.setup, draw.fits
        limits = () if self.latent else setup.limits
        means = np.full((len(fits.beta), len(self.scenarios), self.groups.size), np.nan)
        for k in setup.groups(np.flatnonzero(fits.solved)):
            fitted = _Elsewhere(data, fits.at(k), self.scenarios[0].positions)
            if self.base is not None:
                base = observed(fitted(self.base), limits, draw.sigma)
            for j, scenario in enumerate(self.scenarios):
                m, w = observed(fitted(scenario), limits, draw.sigma), data.w
                if self.base is not None:
                    m = m - base
                if fitted.has_gaps:
                    m, w = np.nan_to_num(m), w * ~np.isnan(m)
                means[k, j] = self.groups.mean(m, w)
        return setup.sign * means.reshape(len(means), -1)


@dataclass(frozen=True)
class StructuralQuantiles:
    """The quantiles of m(X), pooled over rows and quantiles, in each scenario.

    What has no fit, for want of rows that are clear of a limit, lies on that limit.
    """

    scenarios: Sequence[Moved]

    def __call__(self, data: Data, draw: Draw) -> Floats:
        """Give each quantile the mass of the points in (0, 1) nearest to it."""
        setup, fits = data.setup, draw.fits
        u = np.array(setup.options.quantiles)
        mass = np.diff((u[1:] + u[:-1]) / 2, prepend=0, append=1)
        fitted = _Elsewhere(data, fits, self.scenarios[0].positions)
        result = np.full((u.size, len(self.scenarios)), np.nan)
        for j, scenario in enumerate(self.scenarios):
            m = clipped(fitted(scenario), setup.limits)
            if fitted.has_gaps or not fits.solved.all():
                for k, side in enumerate(limit_reached(fits.solved, len(setup.limits))):
                    if side >= 0:
                        np.copyto(m[k], setup.limits[side].c, where=np.isnan(m[k]))
                if np.isnan(m).any():
                    continue
            m *= setup.sign
            result[:, j] = pooled_quantiles(m, mass, data.w, u)
        return result


def limit_reached(solved: Mask, limits: int) -> Ints:
    """Say which limit each quantile lies on where it has no fit; -1 if that is unknown.

    Of two, it is the floor below all the fitted quantiles, and the ceiling above them.
    """
    if limits < 2:
        return np.full(solved.size, limits - 1)
    below, above = np.cumsum(solved) == 0, np.cumsum(solved[::-1])[::-1] == 0
    return np.select([below & ~above, above & ~below], [0, 1], -1)


class _Elsewhere:
    """X'beta with other values in some columns; NaN where that is not identified."""

    def __init__(self, data: Data, fits: Fits, positions: tuple[int, ...]) -> None:
        self.data, self.has_gaps = data, bool(fits.null.any())
        # The drift along the null direction is a second set of fits.
        gamma = np.vstack(fits) if self.has_gaps else fits.beta
        self.part = data.setup.x_scaling.part(positions, gamma)
        own = data.setup.x.at(data.control)[:, positions]
        self.rest = fitted_values(data.x, gamma) - self.part(own)

    def __call__(self, moved: Moved) -> Floats:
        fitted = self.rest + self.part(moved.values(self.data.control))
        if self.has_gaps:
            fitted, drift = np.split(fitted, 2)
            fitted[np.abs(drift) > 1e-7 * self.data.x.norms] = np.nan
        return fitted


def _moving(data: Data, fitted: Floats, sigma: float) -> Floats:
    """Return the slope of m in X'beta: whether, or how likely, a row is uncensored."""
    setup, share = data.setup, np.ones(fitted.shape)
    for limit, floor in zip(setup.limits, setup.floors, strict=True):
        margin = np.nan_to_num(limit.margin(fitted))
        share -= ndtr(-margin / sigma) if sigma else margin <= floor
    return share
