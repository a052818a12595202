"""The root of inverse quantile regression.

Let gamma(a) be Phi's coefficient in the quantile regression of Y - a D on W and Phi. It
is piecewise linear and mostly falling, with a slope near -1, and it can jump.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.quantile import Outcome, QuantileRegression

# In units of s_Y / s_D: how closely a root is found, and the gamma that counts as 0.
_TOLERANCE, _ZERO = 1e-9, 1e-11
_SMALL = 0.01  # roots that are closer than this count as one
# A first step goes a little past where a slope of -1 would put the root.
_OVERSHOOT, _GROWTH = 1.3, 3.0
# No effect is sought beyond this many times the outcome's range, for a spread of D.
_REACH = 100.0


class _NoFit(Exception):
    """An LP was not solved, or left Phi's coefficient free."""


@dataclass(frozen=True)
class InverseRegression:
    """The regressions of Y - a D on one scaled matrix of W and Phi.

    Attributes
    ----------
    reader
        Its product with the first scaled coefficients is Phi's coefficient.
    direction
        The scaled coefficients that add 1 to Phi's, and nothing to the others.
    unit
        A typical size for a: the spread of Y over that of D.
    """

    x: Matrix
    outcome: Outcome
    d: Floats
    w: Floats
    reader: Floats
    direction: Floats
    unit: float
    solver: str

    def solve(self, u: float, start: Floats | None) -> Coefficients:
        """Return the fit at a root, with the root in Phi's place; NaN if there is none.

        The search begins at such a `start`, or else at two-stage least squares.
        """
        from scipy.optimize import brentq

        near = least_squares(self.x, self.outcome.y, self.w) if start is None else start
        gamma = _Gamma(self, u, start)
        try:
            if (ends := gamma.bracket(self.read(near))) is None:
                return Coefficients.unsolved(1, self.x.width)
            root = ends[1]
            if gamma(root):
                # brentq keeps its function in a cycle, so the matrix goes in as args.
                close = _TOLERANCE * self.unit
                root = brentq(lambda a, f: f(a), *ends, (gamma,), close, maxiter=500)
        except _NoFit:
            return Coefficients.unsolved(1, self.x.width)
        return gamma.fit_at(root)

    def is_unique(self, u: float, beta: Floats) -> bool:
        """Say whether a root has one fit, and gamma leaves 0 on both sides of it."""
        root, gamma, aside = self.read(beta), _Gamma(self, u, beta), 1e-5 * self.unit
        try:
            if not (gamma(root - aside) and gamma(root + aside)):
                return False
            gamma(root)
        except _NoFit:
            return False
        regression = self.regression(root)
        return bool(regression.unique(np.array([u]), None, gamma.fits[root])[0])

    def other_root(self, u: float, beta: Floats) -> float:
        """Return a point far along any flat stretch of roots round a fit; else NaN."""
        root, gamma, farthest = self.read(beta), _Gamma(self, u, beta), 0.0
        for step in _SMALL * self.unit * np.array([-1, 1]):
            with suppress(_NoFit):
                while abs(step) < 3 * self.unit and not gamma(root + step):
                    farthest, step = max(farthest, step, key=abs), 2 * step
        return root + farthest if farthest else np.nan

    def read(self, beta: Floats) -> float:
        """Return the coefficient in Phi's place."""
        return float(self.reader @ beta[: self.reader.size])

    def regression(self, a: float) -> QuantileRegression:
        """Return the quantile regression of Y - a D."""
        y, shift = self.outcome, a * self.d
        scale = y.scale * max(1.0, abs(a) / self.unit)
        moved = Outcome(y.y - shift, y.jittered - shift, scale)
        return QuantileRegression(self.x, moved, self.w, self.solver)


class _Gamma:
    """gamma at one quantile. Each LP restarts from the nearest one that is solved."""

    def __init__(
        self, inverse: InverseRegression, u: float, start: Floats | None
    ) -> None:
        self.inverse, self.u, self.start = inverse, np.array([u]), start
        self.fits: dict[float, Coefficients] = {}
        self.values: dict[float, float] = {}

    def __call__(self, a: float) -> float:
        if a not in self.values:
            inverse = self.inverse
            fit = inverse.regression(a).solve(self.u, None, self._near(a))
            value, drift = inverse.read(fit.beta[0]), inverse.read(fit.null[0])
            if np.isnan(value) or abs(drift) > 1e-7 * np.linalg.norm(inverse.reader):
                raise _NoFit
            self.fits[a] = fit
            self.values[a] = value if abs(value) > _ZERO * inverse.unit else 0.0
        return self.values[a]

    def bracket(self, first: float) -> tuple[float, float] | None:
        """Step out until gamma changes sign: downhill, and then the other way."""
        y = self.inverse.outcome
        reach = _REACH * self.inverse.unit * np.ptp(y.y) / y.scale
        for step in _OVERSHOOT * self(first), -_OVERSHOOT * self(first):
            inner = first
            while abs(inner - first) < reach:
                if self(inner + step) * self(first) <= 0:
                    return inner, inner + step
                inner, step = inner + step, _GROWTH * step
        return None

    def fit_at(self, root: float) -> Coefficients:
        """Return the fit at a root, with Phi's coefficient replaced by that root."""
        beta, null = self.fits[root]
        if value := self.values[root]:
            # At a jump both sides' fits are optimal, and so is the mix that gives 0.
            across = (a for a, other in self.values.items() if other * value < 0)
            other = min(across, key=lambda a: abs(a - root))
            share = value / (value - self.values[other])
            beta = beta + share * (self.fits[other].beta - beta)
        change = root - self.inverse.read(beta[0])
        return Coefficients(beta + change * self.inverse.direction, null)

    def _near(self, a: float) -> Floats | None:
        direction = self.inverse.direction
        if not self.fits:
            return None if self.start is None else (self.start - a * direction)[None]
        nearest = min(self.fits, key=lambda other: abs(other - a))
        return self.fits[nearest].beta + (nearest - a) * direction
