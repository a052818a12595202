"""The robust set of inverse quantile regression, by a score test.

In the spirit of Chernozhukov and Hansen (2008): if D's coefficient is a, then the
instruments are uncorrelated with the signs of the residuals of Y - a D on W. The test
needs no draws and no root.
"""

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.estimator import steps
from cqivformula.estimator.curvature import ON_THE_FIT, density_weights
from cqivformula.estimator.inverse_steps import Treatment, select
from cqivformula.estimator.robust_sets import Inversion, Pieces, hotelling, runs
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.inverse import less_effect, reach
from cqivformula.solvers.least_squares import solve_normal
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.quantile import QuantileRegression
from cqivformula.solvers.scaling import Scaling

# Far from the estimate the selection dwindles, until nothing could be rejected. A value
# cannot be tested if it keeps under this share of the weight that the estimate does.
_FEWEST = 0.25
_STEP = 0.3  # of the grid, in the inverse hyperbolic sine of the distance
_BETWEEN = 4  # further points in each step near an end of the set
_NEAR = 5  # a p-value within this factor of the test's size may cross it off the grid
_BISECTIONS = 7
_SHORT_GAP = 0.1  # of the set's length
_NO_VARIANCE = 1e-12  # of an instrument's own


class ScoreTest:
    """The test at one quantile. Its values of a have the sign that `Setup` gives Y."""

    def __init__(
        self,
        data: WeightedSample,
        u: float,
        selected: Mask,
        most_freedom: float = np.inf,
    ) -> None:
        sample = data.setup.sample
        assert sample.r is not None
        r = sample.r()
        controls = sample.controls(r)
        z = r[:, sample.instruments].T
        self.data = data
        self.u = u
        self.treatment = Treatment.of(data)
        self.x = Scaling.of(controls, data.w, sample.levels).apply(controls)
        self.z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
        self.fewest = _FEWEST * (data.w @ selected)
        design = sample.design.within(selected)
        self.freedom = min(design.degrees_of_freedom, most_freedom)
        self.tested: dict[float, tuple[float, int]] = {}
        self._starts: dict[float, tuple[Floats, Floats | None]] = {}

    def __call__(self, a: float) -> float:
        """Return the p-value of a; NaN if it cannot be tested."""
        if a not in self.tested:
            self.tested[a] = self._statistic(a)
        statistic, k = self.tested[a]
        return float(hotelling(statistic, k, self.freedom)) if k else 1.0

    def _statistic(self, a: float) -> tuple[float, int]:
        """Return g'V^-1 g, and the number of instruments that vary in the rows used."""
        data = self.data
        nearest = min(self._starts, key=lambda other: abs(other - a), default=None)
        beta, delta = (None, None) if nearest is None else self._starts[nearest]
        j = data.w > 0
        if data.setup.limits:
            j, delta = select(data, self.treatment, self.u, a, delta)
        w = data.w * j
        if w.sum() < self.fewest or not steps.enough(data, j[None])[0]:
            return np.nan, 1

        y = less_effect(data.setup.y, self.treatment.d, a, self.treatment.unit)
        regression = QuantileRegression(self.x, y, w, data.setup.options.solver)
        fit = regression.solve(np.array([self.u]), None, beta)
        if not fit.solved[0]:
            return np.nan, 1
        self._starts[a] = fit.beta, delta
        e = y.y - fitted_values(self.x, fit.beta)[0]

        density = density_weights(e, w, self.u, y.scale)
        z = self.z - fitted_values(
            self.x, solve_normal(self.x, density, density * self.z)
        )
        is_off_fit = np.abs(e) > ON_THE_FIT * y.scale
        scores = (z * (w * is_off_fit * (self.u - (e < 0)))).T
        g = scores.sum(axis=0)
        centred = (scores - np.outer(w / w.sum(), g))[j]
        variances = data.setup.sample.design.within(j).variances(centred, 1)
        forms = [_quadratic_form(g, v, _NO_VARIANCE * float(w @ w)) for v in variances]
        return min(forms, key=lambda form: np.nan_to_num(form[0], nan=np.inf))


def _quadratic_form(g: Floats, variance: Floats, zero: float) -> tuple[float, int]:
    """Return g'V^-1 g over the directions that have variance, and their number."""
    if not np.isfinite(variance).all():
        return np.nan, 1
    sizes, directions = np.linalg.eigh(variance)
    if sizes[0] < -zero:  # as with two-way clusters
        return np.nan, 1
    varies = sizes > zero
    return float(np.sum((g @ directions)[varies] ** 2 / sizes[varies])), int(
        varies.sum()
    )


def invert(test: ScoreTest, alpha: float, f: float, level: float) -> Inversion | None:
    """Return the robust set round an estimate, given the instruments' effective F."""
    sign = test.data.setup.sign
    if test.freedom <= len(test.z):
        return None
    size = 1 - level
    grid = np.union1d(_grid(test, sign * alpha, f), [0.0])
    # The statistic is jagged, so look more closely wherever the verdict could change.
    p = np.array([test(a) for a in grid])
    changes = np.flatnonzero(np.diff(p > size))
    near = np.flatnonzero((p > size / _NEAR) & (p < size * _NEAR))
    steps_to_split = [changes - 1, changes, changes + 1, near - 1, near]
    grid = _refined(grid, np.concatenate(steps_to_split))
    p = np.array([test(a) for a in grid])
    if np.isnan(p).all():
        return None

    def boundary(i: int) -> float:
        low, high = grid[i], grid[i + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if (test(middle) <= size) == (p[i] <= size):
                low = middle
            else:
                high = middle
        return float(low + high) / 2

    pieces = _without_short_gaps(runs(_accepted(p, size), boundary))
    p = _bridged(p, grid, pieces, size)
    no_effect = float(p[grid == 0][0])
    j, j_p_value = _overidentification(test, grid)
    if sign < 0:
        pieces = [(-high, -low) for low, high in pieces[::-1]]
    order = slice(None, None, int(sign))
    return Inversion(pieces, no_effect, j, j_p_value, sign * grid[order], p[order])


def _grid(test: ScoreTest, alpha: float, f: float) -> Floats:
    """Test values that are fine near the estimate and reach far out, from there."""
    unit = test.treatment.unit
    # This is about half of a standard error. Where all comply, F is infinite.
    strength = min(np.fmax(f, 1), test.data.w.size)
    spacing = unit / np.sqrt(strength)
    far = np.arcsinh(reach(test.data.setup.y, unit) / spacing)
    distances = spacing * np.sinh(np.arange(0, far + _STEP, _STEP))
    for a in (*(alpha + distances), *(alpha - distances)):
        test(a)
    return np.array(sorted(test.tested))


def _refined(grid: Floats, steps_to_split: Ints) -> Floats:
    """Add points within some of the grid's steps."""
    some = steps_to_split[(steps_to_split >= 0) & (steps_to_split < grid.size - 1)]
    between = np.linspace(grid[some], grid[some + 1], _BETWEEN + 2)[1:-1]
    return np.union1d(grid, between)


def _accepted(p: Floats, size: float) -> Mask:
    """Mark the values that pass. Where they reach an untested one, all beyond pass."""
    accepted = p > size
    is_untested = np.isnan(p)
    above = np.flatnonzero(accepted[:-1] & is_untested[1:])
    below = np.flatnonzero(is_untested[:-1] & accepted[1:])
    if above.size:
        accepted[above[0] :] = True
    if below.size:
        accepted[: below[-1] + 1] = True
    return accepted


def _without_short_gaps(pieces: Pieces) -> Pieces:
    """Close each gap under a tenth of the distance between the set's outermost ends."""
    ends = [end for piece in pieces for end in piece if np.isfinite(end)]
    shortest = _SHORT_GAP * (max(ends, default=0) - min(ends, default=0))
    joined = pieces[:1]
    for low, high in pieces[1:]:
        if low - joined[-1][1] < shortest:
            joined[-1] = joined[-1][0], high
        else:
            joined.append((low, high))
    return joined


def _bridged(p: Floats, grid: Floats, pieces: Pieces, size: float) -> Floats:
    """Give a value in a closed gap the lower p-value of the two at the gap's edges."""
    p = p.copy()
    for low, high in pieces:
        inside = np.flatnonzero((grid >= low) & (grid <= high))
        accepted = inside[p[inside] > size]
        for k in inside[p[inside] <= size]:
            edges = [*accepted[accepted < k][-1:], *accepted[accepted > k][:1]]
            p[k] = p[edges].min() if edges else np.nan
    return p


def _overidentification(test: ScoreTest, grid: Floats) -> tuple[float, float]:
    """Return J, the least statistic over a, and its p-value."""
    if len(test.z) == 1:
        return np.nan, np.nan
    best = int(np.nanargmax([test(a) for a in grid]))
    for a in _refined(grid, np.arange(best - 2, best + 2)):
        test(a)
    testable = [found for found in test.tested.values() if not np.isnan(found[0])]
    most = max(k for _, k in testable)
    if most < 2:
        return np.nan, np.nan
    j = min(statistic for statistic, k in testable if k == most)
    return j, float(hotelling(j, most - 1, test.freedom))
