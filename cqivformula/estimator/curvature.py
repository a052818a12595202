"""Whether a quantile is linear in X, by the signs of its residuals.

If it is, a share u of the rows lies below the fit in every part of the sample. So the
signs psi = u - 1{e < 0} are uncorrelated with any function g of X. *Curvature* takes
for g the square of the fitted value, as Stata's linktest does for a mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cqivformula.arrays import Floats, Mask, normal_density
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.least_squares import solve_normal
from cqivformula.solvers.matrix import fitted_values

ON_THE_FIT = 1e-9  # of the outcome's spread
# X spans a g of which it leaves under this share.
_SPANNED = 1e-7
# With over this share of the rows on the fit, beyond those that any fit passes through,
# the outcome is heaped. The signs then need not average zero.
_HEAPED = 0.02


class Departure(NamedTuple):
    """How far the signs lean with each of some functions g.

    Attributes
    ----------
    t, size
        The statistic, and the error in probability that it stands for.
    g
        What X leaves of each function.
    """

    t: Floats
    size: Floats
    g: Floats


class Signs:
    """The signs of one fit's residuals in some rows, with the sign that Y has there."""

    def __init__(
        self, data: WeightedSample, u: float, beta: Coefficients, rows: Mask
    ) -> None:
        places = np.flatnonzero(rows)
        y = data.setup.y
        self.design = data.setup.sample.design.within(places)
        self.x = data.x.at(places)
        self.w = data.w[places]
        self.fitted = fitted_values(self.x, beta.beta)[0]
        e = y.y[places] - self.fitted
        is_off_fit = np.abs(e) > ON_THE_FIT * y.scale
        self.psi = is_off_fit * (u - (e < 0))
        self.density = density_weights(e, self.w, u, y.scale)
        on_fit = places.size - is_off_fit.sum() - self.x.width
        self.is_heaped = on_fit > _HEAPED * places.size

    def curvature(self) -> Departure:
        """Test the square of the fitted value."""
        centred = self.fitted - np.average(self.fitted, weights=self.w)
        return self.along(centred[None] ** 2)

    def along(self, functions: Floats) -> Departure:
        """Test some functions of X, one in each row. One that X spans has a t of 0."""
        projection = solve_normal(self.x, self.density, self.density * functions)
        g = functions - fitted_values(self.x, projection)
        squares = g**2 @ self.w
        g[squares <= _SPANNED**2 * (functions**2 @ self.w)] = 0
        scores = (g * (self.w * self.psi)).T
        totals = scores.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = totals / self.design.errors_of_totals(scores)
            size = np.abs(totals) / np.sqrt(squares * self.w.sum())
        return Departure(np.where(totals, t, 0), np.where(totals, size, 0), g)


def curvatures(
    data: WeightedSample, u: Floats, beta: Coefficients, rows: Mask
) -> Floats:
    """Return t at each quantile; NaN with no fit, or where the outcome is heaped."""
    t = np.full(u.size, np.nan)
    for k in np.flatnonzero(beta.solved).tolist():
        signs = Signs(data, u[k], beta.at(np.array([k])), rows[k])
        found = signs.curvature()
        if not (signs.is_heaped and found.g.any()):
            t[k] = data.setup.sign * found.t[0] + 0.0  # no -0.0
    return t


def density_weights(e: Floats, w: Floats, u: float, spread: float) -> Floats:
    """Weight rows by how near they are to a fit, so that the spread may vary with X.

    The bandwidth is the distance between the residuals' quantiles at u - b and u + b,
    with the b of Hall and Sheather. Where that is zero it is the outcome's `spread`.
    """
    used = w > 0
    x = ndtri(u)
    shape = 1.5 * np.exp(-(x**2)) / (2 * np.pi) / (2 * x**2 + 1)
    b = min((ndtri(0.975) ** 2 * shape / used.sum()) ** (1 / 3), u, 1 - u)
    ends = np.clip([u - b, u + b], 0, 1)
    weights = w[used] if np.ptp(w[used]) else None  # which spares a sort
    h = np.ptp(np.quantile(e[used], ends, weights=weights, method="inverted_cdf"))
    return w * (normal_density(e / (h or spread)) + 1e-6)
