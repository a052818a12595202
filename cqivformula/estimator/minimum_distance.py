"""The robust set by minimum distance (Finlay and Magnusson, 2009).

Let pi be the k instruments' coefficients in the linear first stage, and delta theirs
in the reduced form. If D's coefficient is a, then g = delta - a pi is zero. One
instrument gives the test of Anderson and Rubin. More give the conditional likelihood
ratio of Moreira (2003) and Kleibergen (2005).

No statistic depends on the length of g. So a is written as an angle, with
g = delta cos - pi sin, and a search round half a circle passes through infinity too.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, roots_legendre, stdtrit

from cqivformula.arrays import Floats, Mask
from cqivformula.estimator.robust_sets import Inversion, Pieces, hotelling, runs

_ANGLES = 360
_NODES = 48
_PLOTTED = 301
# A variance whose correlations have a smaller eigenvalue than this is singular.
_SINGULAR = 1e-10
# A peak or a trough within this factor of the test's size may cross it off the grid.
_NEAR = 3
# With fewer degrees of freedom, the likelihood ratio's set has spurious pieces.
_FREEDOM_PER_INSTRUMENT = 7


class Moments(NamedTuple):
    """Delta and then pi, with their variance and its degrees of freedom."""

    estimates: Floats
    variance: Floats
    freedom: float

    @property
    def k(self) -> int:
        """The number of instruments."""
        return self.estimates.size // 2

    @property
    def bears_conditioning(self) -> bool:
        """Whether the variance is precise enough for the likelihood ratio."""
        return self.k > 1 and self.freedom >= _FREEDOM_PER_INSTRUMENT * self.k


def invert(
    moments: Moments, level: float, *, is_conditional: bool = True
) -> Inversion | None:
    """Return the robust set; None if the variance cannot bear one."""
    if not np.isfinite(moments.variance).all() or moments.freedom <= moments.k:
        return None
    if _is_singular(moments.variance[moments.k :, moments.k :]):
        return None
    test = _Test(moments, is_conditional)
    if moments.k == 1:
        pieces = test.quadratic(level)
        j = j_p_value = np.nan
    elif _is_singular(moments.variance):
        return None
    else:
        pieces, j = test.search(level)
        j_p_value = float(hotelling(j, moments.k - 1, moments.freedom))
    values = _plotted(pieces, test.centre, test.unit)
    p_value = float(test.p_values(test.angle(np.zeros(1)))[0])
    return Inversion(
        pieces, p_value, j, j_p_value, values, test.p_values(test.angle(values))
    )


def _is_singular(variance: Floats) -> bool:
    se = np.sqrt(np.diag(variance))
    return (
        not se.all() or np.linalg.eigvalsh(variance / np.outer(se, se))[0] < _SINGULAR
    )


class _Test:
    """The tests at any angle. Here a is centre + unit tan(angle).

    That centre and unit make delta and pi about uncorrelated and equally variable, so
    that an even grid of angles suits any units.
    """

    def __init__(self, moments: Moments, is_conditional: bool) -> None:
        self.is_conditional = is_conditional and moments.k > 1
        k = self.k = moments.k
        self.freedom = moments.freedom
        v = moments.variance
        whiten = np.linalg.inv(np.linalg.cholesky(v[k:, k:]))
        self.centre = float(np.trace(whiten @ v[k:, :k] @ whiten.T) / k)
        shifted = np.hstack([whiten, -self.centre * whiten])
        spread = np.sqrt(max(np.trace(shifted @ v @ shifted.T) / k, 0))
        # Draws that all give one coefficient leave no spread at all.
        self.unit = float(spread) or 1.0
        basis = np.vstack([shifted / self.unit, np.hstack([0 * whiten, whiten])])
        self.estimates = (basis @ moments.estimates).reshape(2, k)
        self.variance = (basis @ v @ basis.T).reshape(2, k, 2, k)

    def angle(self, values: Floats) -> Floats:
        return np.arctan((values - self.centre) / self.unit)

    def value(self, angle: float) -> float:
        return float(self.centre + self.unit * np.tan(angle))

    def _covariance(self, one: Floats, other: Floats) -> Floats:
        """Return that of two combinations of delta and pi, at each angle."""
        weights = one.T[:, :, None] * other.T[:, None, :]
        return np.tensordot(weights, self.variance, ([1, 2], [0, 2]))

    def anderson_rubin(self, angles: Floats) -> Floats:
        """Return AR = g' Sigma^-1 g, where Sigma is the variance of g."""
        along = np.array([np.cos(angles), -np.sin(angles)])
        g = along.T @ self.estimates
        sigma = self._covariance(along, along)
        if self.k == 1:
            return g[:, 0] ** 2 / np.maximum(sigma[:, 0, 0], np.finfo(float).eps ** 2)
        return np.sum(g * _solved(sigma, g), axis=1)

    def p_values(self, angles: Floats) -> Floats:
        """Return those of AR, or of the conditional likelihood ratio."""
        if not self.is_conditional:
            return hotelling(self.anderson_rubin(angles), self.k, self.freedom)
        along = np.array([np.cos(angles), -np.sin(angles)])
        across = np.array([np.sin(angles), np.cos(angles)])
        g = along.T @ self.estimates
        inverse = np.linalg.inv(self._covariance(along, along))
        crossed = self._covariance(across, along)
        weighted = np.einsum("nij,nj->ni", inverse, g)
        # This is pi-tilde: the part of the first stage that is independent of g.
        pi = across.T @ self.estimates - np.einsum("nij,nj->ni", crossed, weighted)
        of_pi = self._covariance(across, across) - crossed @ inverse @ crossed.mT

        ar = np.sum(g * weighted, axis=1)
        score = np.sum(pi * weighted, axis=1) ** 2
        score /= np.einsum("ni,nij,nj->n", pi, inverse, pi)
        r = np.sum(pi * _solved(of_pi, pi), axis=1)
        return _conditional_p_values(ar, score, r, self.k, self.freedom)

    def quadratic(self, level: float) -> Pieces:
        """Solve (delta - t pi)^2 <= c Sigma(t) for t, which is tan(angle)."""
        c = stdtrit(self.freedom, (1 + level) / 2) ** 2
        delta, pi = self.estimates[:, 0]
        v = self.variance[:, 0, :, 0]
        square = pi**2 - c * v[1, 1]
        linear = delta * pi - c * v[0, 1]
        discriminant = linear**2 - square * (delta**2 - c * v[0, 0])
        if square <= 0 and discriminant <= 0:
            return [(-np.inf, np.inf)]
        roots = (linear + np.array([-1, 1]) * np.sqrt(max(discriminant, 0))) / square
        low, high = np.sort(self.centre + self.unit * roots).tolist()
        return [(low, high)] if square > 0 else [(-np.inf, low), (high, np.inf)]

    def search(self, level: float) -> tuple[Pieces, float]:
        """Return the values that are not rejected, and J, which is the least AR."""
        from scipy.optimize import brentq

        size = 1 - level
        angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 1)
        # However narrow the set, it holds the angle at which AR is least.
        ar = self.anderson_rubin(angles)
        best = np.array([_least(self.anderson_rubin, a) for a in angles[_troughs(ar)]])
        j = float(self.anderson_rubin(best).min())
        angles = np.union1d(angles, best)
        p = self.p_values(angles)
        dips = angles[_troughs(p) & (p > size) & (p < _NEAR * size)]
        peaks = angles[_troughs(-p) & (p <= size) & (p > size / _NEAR)]
        more = [_least(self.p_values, angle) for angle in dips]
        more += [_least(lambda x: -self.p_values(x), angle) for angle in peaks]
        if more:
            angles = np.union1d(angles, more)
            p = self.p_values(angles)

        def excess(angle: float) -> float:
            return float(self.p_values(np.array([angle]))[0] - size)

        def boundary(i: int) -> float:
            return self.value(brentq(excess, angles[i], angles[i + 1], xtol=1e-14))

        return runs(p > size, boundary), j


def _solved(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray(np.linalg.solve(matrices, vectors[..., None])[..., 0], float)


def _troughs(values: Floats) -> Mask:
    """Mark the local minima round a circle, whose last point repeats the first."""
    inner = values[:-1]
    is_low = (inner <= np.roll(inner, 1)) & (inner < np.roll(inner, -1))
    is_low[inner.argmin()] = True
    return np.append(is_low, False)


def _least(function: Callable[[Floats], Floats], near: float) -> float:
    """Close in on the angle, within a step of the grid, where a function is least."""
    step = np.pi / _ANGLES
    for _ in range(8):
        angles = near + np.linspace(-step, step, 17)
        near = angles[function(angles).argmin()]
        step /= 8
    return float((near + np.pi / 2) % np.pi - np.pi / 2)


def _conditional_p_values(
    ar: Floats, score: Floats, r: Floats, k: int, freedom: float
) -> Floats:
    """Return the p-value of the likelihood ratio LR, given r.

    With a known variance, it is the average over t, with the weight cos^(k-2) t, of
    P(chi2_k > (r + LR) / (1 + r sin^2 t / LR)).

    Ours comes from draws, whose noise would cost two points of coverage at ten draws
    for each instrument. So the statistics take the factors of Hotelling's test and of
    Rao's, under which AR is exactly F, and so is the score K where r is large.
    """
    left = freedom - k + 1
    j = ar - score
    score = score / (1 + j / freedom)
    ar, score, r = np.array([j + score, score, r]) * left / freedom
    lr = (ar - r + np.sqrt((ar - r) ** 2 + 4 * score * r)) / 2
    lr = np.maximum(lr, 1e-100)[:, None]
    r = r[:, None]
    t, weights = _quadrature(k)
    return fdtrc(k, left, (r + lr) / (1 + r * np.sin(t) ** 2 / lr) / k) @ weights


@cache
def _quadrature(k: int) -> tuple[Floats, Floats]:
    nodes, weights = roots_legendre(_NODES)
    t = (nodes + 1) * np.pi / 4
    weights = weights * np.cos(t) ** (k - 2)
    return t, weights / weights.sum()


def _plotted(pieces: Pieces, centre: float, unit: float) -> Floats:
    """Return values of a that are close together round the set's ends, and go on."""
    ends = [end for piece in pieces for end in piece if np.isfinite(end)]
    if len(set(ends)) < 2:
        ends = [centre - 3 * unit, centre + 3 * unit]
    middle = (max(ends) + min(ends)) / 2
    return middle + np.ptp(ends) / 2 * np.sinh(np.linspace(-4, 4, _PLOTTED))
