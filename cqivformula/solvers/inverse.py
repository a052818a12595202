"""The root of inverse quantile regression.

Let gamma(a) be Phi's coefficient in the quantile regression of Y - a D on W and Phi. It
is piecewise linear and mostly falling, with a slope near -1. It can jump, and where
outcomes are tied it can be 0 over a whole stretch.

A fit is kept with a + gamma(a) in Phi's place. At a root, that is D's coefficient.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.solvers.coefficients import DRIFT, Coefficients
from cqivformula.solvers.kept_band import KeptBand, OutcomeShift
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.vertex import Observations

# These three are in units of s_Y / s_D. A root is found to within the first.
TOLERANCE = 1e-9
_ZERO = 1e-11  # a smaller gamma counts as 0
_ASIDE = 1e-5  # gamma is tried this far from a root, to see whether it stays at 0
# A first step goes a little past where a slope of -1 would put the root.
_OVERSHOOT = 1.3
# Each step is so many times the last, in the search for a root and for a stretch's end.
_GROWTH = 3.0
_STRETCH_GROWTH = 10
_MAX_ITERATIONS = 500
_MAX_TOUCHES = 50
# No effect is sought beyond this many times the outcome's range, for a spread of D.
_REACH = 100.0

# Fits of a neighbouring problem, by their value of a. They save time, and no more.
Hints = Mapping[float, Floats]


class _NoFit(Exception):
    """An LP was not solved, or left Phi's coefficient free."""


class Root(NamedTuple):
    """What a search for a root found.

    Attributes
    ----------
    alpha, fit
        The root, and all the coefficients there. Of a stretch of roots it is the
        midpoint. Both are NaN if there is no root, or if the stretch has no end.
    hints
        The fits along the search, for a neighbour to start from.
    stretch
        The ends of the stretch of roots, which are equal for a lone one.
    """

    alpha: float
    fit: Coefficients
    hints: Hints
    stretch: tuple[float, float] = (np.nan, np.nan)

    @classmethod
    def none(cls, width: int) -> "Root":
        """Return the outcome of a search that found nothing."""
        return cls(np.nan, Coefficients.unsolved(1, width), {})

    @property
    def is_found(self) -> bool:
        """Whether there is an estimate."""
        return not np.isnan(self.alpha)


@dataclass(frozen=True)
class InverseRegression:
    """The regressions of Y - a D on one scaled matrix of W and Phi.

    Attributes
    ----------
    shift
        D, and the scaled coefficients that add 1 to Phi's and nothing to the others.
    reader
        Its product with the first scaled coefficients is Phi's coefficient.
    unit
        A typical size for a: the spread of Y over that of D.
    reach
        How far from its start a search goes.
    """

    x: Matrix
    outcome: Outcome
    shift: OutcomeShift
    w: Floats
    reader: Floats
    unit: float
    reach: float
    solver: str

    def solve(self, u: float, start: float, hints: Hints) -> Root:
        """Find a root of gamma, by searching outwards from `start`."""
        gamma = _Gamma(self, u, hints)
        try:
            found = gamma.crossing(start)
            if found is None:
                return Root.none(self.x.width)
            low, high = found
            if np.isinf(high - low):
                return Root.none(self.x.width)._replace(stretch=(low, high))
            alpha = (low + high) / 2
            fit = gamma.fit_at(alpha)
        except _NoFit:
            return Root.none(self.x.width)
        return Root(alpha, fit, gamma.moved, (low, high))

    def is_unique(self, u: float, root: Root) -> bool:
        """Say whether the LP at a root has one answer."""
        gamma = _Gamma(self, u, root.hints)
        try:
            gamma(root.alpha)
        except _NoFit:
            return False
        fit = gamma.fits[root.alpha]
        unique = self.regression(root.alpha).unique(np.array([u]), None, fit)
        return bool(unique[0])

    def read(self, beta: Floats) -> float:
        """Return the coefficient in Phi's place."""
        return float(self.reader @ beta[: self.reader.size])

    def identifies(self, fit: Coefficients) -> bool:
        """Say whether the rows pin down the coefficient in Phi's place."""
        if fit.is_identified:
            return True
        return bool(abs(self.read(fit.null[0])) <= DRIFT * np.linalg.norm(self.reader))

    def regression(self, a: float) -> QuantileRegression:
        """Return the quantile regression of Y - a D."""
        moved = less_effect(self.outcome, self.shift.d, a, self.unit)
        return QuantileRegression(self.x, moved, self.w, self.solver)


def less_effect(y: Outcome, d: Floats, a: float, unit: float) -> Outcome:
    """Return Y - a D, where `unit` is a typical size for a."""
    shift = a * d
    return Outcome(y.y - shift, y.jittered - shift, _spread(y, a, unit))


def _spread(y: Outcome, a: float, unit: float) -> float:
    """Return the spread of Y - a D, which grows once a is past its typical size."""
    return y.scale * max(1.0, abs(a) / unit)


def reach(y: Outcome, unit: float) -> float:
    """Return how far from its start a search for an effect goes."""
    return _REACH * unit * np.ptp(y.y) / y.scale


class _Gamma:
    """gamma at one quantile. Each LP restarts from the nearest that are solved."""

    def __init__(self, inverse: InverseRegression, u: float, hints: Hints) -> None:
        self.inverse = inverse
        self.u = np.array([u])
        self.hints = hints
        self.fits: dict[float, Coefficients] = {}
        self.moved: dict[float, Floats] = {}  # with a + gamma(a) in Phi's place
        self.values: dict[float, float] = {}
        self.touches: list[tuple[float, float, float]] = []  # ends, and gamma beside
        self.band: KeptBand | None = None

    def __call__(self, a: float) -> float:
        """Return gamma(a), and solve its LP only the first time."""
        if a not in self.values:
            inverse = self.inverse
            fit = self._fit(a)
            value = inverse.read(fit.beta[0])
            if math.isnan(value) or not inverse.identifies(fit):
                raise _NoFit
            self.fits[a] = fit
            self.moved[a] = fit.beta[0] + a * inverse.shift.direction
            # Rounding grows with a, and would give an endless stretch a false end.
            if abs(value) > _ZERO * max(inverse.unit, abs(a)):
                self.values[a] = value
            else:
                self.values[a] = 0.0
        return self.values[a]

    def _fit(self, a: float) -> Coefficients:
        """Solve the LP at a: in the last band if that serves, and else in a new one."""
        inverse = self.inverse
        y = inverse.outcome
        start = self._start_for(a)
        if start is not None and inverse.solver == "auto" and not inverse.x.levels:
            if self.band is None or not self.band.serves(a):
                data = Observations(inverse.x, y.y, y.jittered, y.scale, inverse.w)
                self.band = KeptBand(data, inverse.shift, self.u, a, start)
            fit = Coefficients(start, np.zeros(start.shape))
            if self.band.solve(a, _spread(y, a, inverse.unit), fit):
                return fit
            self.band = None
            start = fit.beta
        return inverse.regression(a).solve(self.u, None, start)

    def crossing(self, start: float) -> tuple[float, float] | None:
        """Return the ends of a stretch of roots that has opposite signs beside it.

        With ties, gamma can touch 0 without crossing it. The search then goes on.
        """
        aside = _ASIDE * self.inverse.unit
        for _ in range(_MAX_TOUCHES):
            root = self.root(start)
            if root is None:
                break
            low, high = self.stretch(root)
            if self(root) != 0 or np.isinf(high - low):
                return low, high
            near = [
                g for a, g in self.values.items() if low - aside <= a <= high + aside
            ]
            if min(near) < 0 < max(near):  # the search has seen both signs already
                return low, high
            before, after = low - aside, high + aside
            if self(before) * self(after) <= 0:
                return low, high
            self.touches.append((before, after, self(after)))
        return None

    def _past_touches(self, a: float) -> float:
        """Return gamma, but where it only touches 0, its value beside that."""
        for before, after, beside in self.touches:
            if before < a < after:
                return beside
        return self(a)

    def root(self, start: float) -> float | None:
        """Return a point at which gamma is 0, or jumps across 0."""
        from scipy.optimize import brentq

        ends = self._bracket(start)
        if ends is None:
            return None
        inner, outer = ends
        if self._past_touches(outer) == 0:
            return outer
        # brentq keeps its function in a cycle, so the matrix goes in as an argument.
        return brentq(
            lambda a, gamma: gamma._past_touches(a),
            inner,
            outer,
            args=(self,),
            xtol=TOLERANCE * self.inverse.unit,
            maxiter=_MAX_ITERATIONS,
        )

    def _bracket(self, start: float) -> tuple[float, float] | None:
        """Step out until gamma changes sign: downhill, and then the other way."""
        first = self._past_touches(start)
        downhill = _OVERSHOOT * first
        for step in downhill, -downhill:
            inner = start
            while abs(inner - start) < self.inverse.reach:
                if self._past_touches(inner + step) * first <= 0:
                    return inner, inner + step
                inner += step
                step *= _GROWTH
        return None

    def stretch(self, root: float) -> tuple[float, float]:
        """Return the ends of the stretch round a root in which gamma stays at 0."""
        aside = _ASIDE * self.inverse.unit
        return self._end(root, -aside), self._end(root, aside)

    def _end(self, root: float, step: float) -> float:
        """Step out until gamma leaves 0, and then bisect; the end may be infinite."""
        for a, gamma in self.values.items():
            if gamma != 0 and 0 < (a - root) / step <= 1:
                return root  # the search has already seen gamma leave 0
        inside = root
        while self(inside + step) == 0:
            inside += step
            step *= _STRETCH_GROWTH
            if abs(inside - root) > self.inverse.reach:
                return np.copysign(np.inf, step)
        while inside != root and abs(step) > TOLERANCE * self.inverse.unit:
            step /= 2
            if self(inside + step) == 0:
                inside += step
        return inside

    def fit_at(self, root: float) -> Coefficients:
        """Return the fit at a root, with Phi's coefficient replaced by that root."""
        value = self(root)
        beta, null = self.fits[root]
        across = [a for a, gamma in self.values.items() if gamma * value < 0]
        if across:
            # At a jump both sides' fits are optimal, and so is the mix that gives 0.
            other = min(across, key=lambda a: abs(a - root))
            share = value / (value - self.values[other])
            beta = beta + share * (self.fits[other].beta - beta)
        change = root - self.inverse.read(beta[0])
        return Coefficients(beta + change * self.inverse.shift.direction, null)

    def _start_for(self, a: float) -> Floats | None:
        """Return a start for the LP at a, from the fits so far and the hints."""
        moved = self.moved
        if not moved and not self.hints:
            return None
        if not moved:
            fit = _interpolated(self.hints, a)
        elif not self.hints or min(moved) < a < max(moved):
            fit = _interpolated(moved, a)
        else:
            # From the nearest fit, go on as the neighbour's fits did.
            end = min(moved) if a < min(moved) else max(moved)
            onward = _interpolated(self.hints, a) - _interpolated(self.hints, end)
            fit = moved[end] + onward
        return (fit - a * self.inverse.shift.direction)[None]


def _interpolated(fits: Hints, a: float) -> Floats:
    """Return the fit at a, on the line between its neighbours, or else the nearest."""
    low = max((other for other in fits if other <= a), default=min(fits))
    high = min((other for other in fits if other >= a), default=low)
    if high <= low:
        return fits[low]
    return fits[low] + (a - low) / (high - low) * (fits[high] - fits[low])
