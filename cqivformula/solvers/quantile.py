"""Exact weighted quantile regressions that share their data."""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.solvers import interior, lp, warm, warm_with_levels
from cqivformula.solvers.band import BLURRED, STUCK
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.grid_bands import GridBands
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.scaling import spread
from cqivformula.solvers.screening import band_size
from cqivformula.solvers.vertex import Observations, lean_of

log = logging.getLogger(__name__)

# A table of LPs by rows, or a copy of their bands, has at most this many cells.
_CELLS = 2**25
# In one call of a kernel, LPs times rows times columns squared is about this at most.
_WORK = 2**30
_DEFAULT_SOLVER = "HIGHS"
# The jitter is up to this share of the sum of the outcome's scale and a share of |y|.
_JITTER = 1e-9
_JITTER_SHARE_OF_Y = 1e-3
# Each retry shrinks the jitter; the last is at the level of rounding.
_FINER = (1e-2, 1e-4, 1e-6)
# Two answers are the same within these shares of the outcome's scale and of max |beta|.
_OUTCOME_NOISE = 1e-9
_BETA_NOISE = 1e-12
# A start is extrapolated by at most this many times the change between two fits.
_MAX_EXTRAPOLATION = 2
# The gap between their normal scores is kept from zero, as it is a divisor.
_MIN_GAP = 1e-12
# The subsample for cvxpy has so many rows, and so many more for each slope.
_SEED_ROWS = 200
_SEED_ROWS_PER_SLOPE = 5
# It is drawn from the first levels: at least one level for so many of its rows.
_SEED_ROWS_PER_LEVEL = 10


@dataclass(frozen=True)
class Outcome:
    """An outcome, and a copy moved by a hair so that no rows tie.

    The simplex runs on the copy, where it cannot cycle. Only the choice of rows is
    kept: the fit passes through their true outcomes, and is checked against those.
    """

    y: Floats
    jittered: Floats
    scale: float

    @classmethod
    def of(cls, y: Floats) -> "Outcome":
        """Prepare an outcome, the same way on every run."""
        exact = packed(y)
        scale = spread(y)
        noise = np.random.default_rng(0).uniform(-1, 1, exact.size)
        amplitude = _JITTER * (scale + _JITTER_SHARE_OF_Y * np.abs(exact))
        return cls(exact, exact + amplitude * noise, scale)

    def at(self, rows: Ints) -> "Outcome":
        """Return some rows."""
        return Outcome(self.y[rows], self.jittered[rows], self.scale)


@dataclass(frozen=True)
class QuantileRegression:
    """The regressions of one outcome on one scaled matrix, under one set of weights.

    Every answer is a vertex that has passed the optimality conditions on all rows.
    Among tied optima it has the lowest mean fitted value.
    """

    x: Matrix
    outcome: Outcome
    w: Floats
    solver: str = "auto"

    def solve(
        self,
        u: Floats,
        rows: Mask | None = None,
        start: Floats | None = None,
        grid_bands: GridBands | None = None,
    ) -> Coefficients:
        """Fit quantile u[k] on rows[k], from start[k]; skip an LP that has no rows.

        Without `start`, cvxpy solves the middle LP, and each of the others starts
        from its neighbour. Any `grid_bands` round the starts save screening.
        """
        if rows is None:
            rows = self._all_rows()
        wanted = rows.any(axis=1) & (u > 0)
        todo = wanted.nonzero()[0]
        if self.solver == "auto" and start is not None:
            fits = Coefficients(_starts(start, wanted), np.zeros(start.shape))
            self._from_start(u, rows, todo, fits, grid_bands)
            return fits
        fits = Coefficients.unsolved(u.size, self.x.width)
        if self.solver != "auto":
            for k in todo.tolist():
                self._through_cvxpy(u, rows, k, fits, self.solver)
        elif todo.size:
            self._outwards(u, rows, todo, fits)
        return fits

    def grid_bands(self, u: Floats, beta: Floats) -> GridBands | None:
        """Screen all rows round some fits, to restart from under other weights."""
        size = np.array([int(band_size(self.w.size, self.x.width, v)) for v in u])
        if self.x.levels or interior.suits(self.x) or not np.isfinite(beta).all():
            return None
        if size.sum() * len(self.x.values) > _CELLS:
            return None
        return GridBands.of(self.x, self.outcome.y, self.outcome.jittered, beta, size)

    def unique(
        self,
        u: Floats,
        rows: Mask | None,
        fits: Coefficients,
        grid_bands: GridBands | None = None,
    ) -> Mask:
        """Say which LPs have one optimum of lowest mean fitted value.

        A tie that remains shows as another answer when the last tie-break is reversed.
        """
        other = Coefficients(fits.beta.copy(), fits.null.copy())
        if rows is None:
            rows = self._all_rows()
        self._pivot(u, rows, np.flatnonzero(fits.solved), other, grid_bands, tilt=-1.0)
        largest = np.abs(fits.beta).max(axis=1)
        noise = _OUTCOME_NOISE * self.outcome.scale + _BETA_NOISE * largest
        difference = np.abs(other.beta - fits.beta).max(axis=1)
        return ~fits.solved | (difference <= noise)

    def _all_rows(self) -> Mask:
        return (self.w > 0)[None]

    def _outwards(self, u: Floats, rows: Mask, todo: Ints, fits: Coefficients) -> None:
        """Solve the middle LP, then start each from the line through the last two."""
        middle = todo.size // 2
        z = ndtri(u)  # fits are nearer to linear in z than in u
        for path in (todo[middle:], todo[middle::-1]):
            for position, k in enumerate(path):
                if position > 0:
                    last = path[position - 1]
                    before = path[max(position - 2, 0)]
                    last_gap = max(abs(z[last] - z[before]), _MIN_GAP)
                    reach = min(abs(z[k] - z[last]) / last_gap, _MAX_EXTRAPOLATION)
                    change = reach * (fits.beta[last] - fits.beta[before])
                    fits.beta[k] = np.nan_to_num(fits.beta[last] + change)
                elif fits.solved[k]:
                    continue
                else:
                    fits.beta[k] = self._seed(u[k], rows[k % len(rows)])
                self._from_start(u, rows, np.array([k]), fits)

    def _seed(self, u: float, rows: Mask) -> Floats:
        """Have cvxpy solve the LP, on a subsample if it is large."""
        x = self.x
        chosen = np.flatnonzero(rows)
        size = _SEED_ROWS + _SEED_ROWS_PER_SLOPE * (x.width - x.levels)
        if x.levels and chosen.size > size:  # a row says nothing without its level
            level = x.columns[-1, chosen]
            for_enough_rows = np.sort(level)[size]
            for_enough_levels = level.min() + size // _SEED_ROWS_PER_LEVEL
            chosen = chosen[level <= max(for_enough_rows, for_enough_levels)]
        if chosen.size > size:
            chosen = np.random.default_rng(0).choice(chosen, size, replace=False)
        beta = self._cvxpy(u, chosen, _DEFAULT_SOLVER)
        if beta is None:
            return np.zeros(self.x.width)
        return beta

    def _cvxpy(self, u: float, chosen: Ints, solver: str) -> Floats | None:
        """Solve one LP on the chosen rows, with the outcome in units of its scale."""
        scale = self.outcome.scale
        y = self.outcome.y[chosen] / scale
        beta = lp.solve_dual(self.x.at(chosen), y, self.w[chosen], u, solver)
        if beta is None:
            return None
        return beta * scale

    def _from_start(
        self,
        u: Floats,
        rows: Mask,
        todo: Ints,
        fits: Coefficients,
        grid_bands: GridBands | None = None,
    ) -> None:
        """Re-optimise `fits` in place, and send any LP that fails through cvxpy."""
        for k in self._pivot(u, rows, todo, fits, grid_bands):
            log.debug("The warm start at quantile %g falls back to cvxpy.", u[k])
            self._through_cvxpy(u, rows, k, fits, _DEFAULT_SOLVER)

    def _through_cvxpy(
        self, u: Floats, rows: Mask, k: int, fits: Coefficients, solver: str
    ) -> None:
        """Solve in cvxpy, then move from within its tolerance to the exact vertex."""
        beta = self._cvxpy(u[k], np.flatnonzero(rows[k % len(rows)]), solver)
        if beta is not None:
            fits.beta[k] = beta
        if beta is None or self._pivot(u, rows, np.array([k]), fits):
            fits.beta[k] = np.nan
            fits.null[k] = 0.0

    def _pivot(
        self,
        u: Floats,
        rows: Mask,
        todo: Ints,
        fits: Coefficients,
        grid_bands: GridBands | None = None,
        tilt: float = 1.0,
    ) -> list[int]:
        """Re-optimise `fits` in place; return the LPs that are not proved optimal."""
        # Short calls keep Ctrl-C prompt, and their tables of rows small.
        columns = self.x.width - self.x.levels + 1
        cells = min(_CELLS, _WORK // columns**2)
        at_once = 1 + cells // self.outcome.y.size
        grid = None
        if grid_bands is not None and todo.size == u.size:
            at_once = u.size
            grid = grid_bands
        failed: list[int] = []
        for first in range(0, todo.size, at_once):
            batch = todo[first : first + at_once]
            failed += self._pivot_batch(u, rows, batch, fits, grid, tilt)
        return failed

    def _pivot_batch(
        self,
        u: Floats,
        rows: Mask,
        todo: Ints,
        fits: Coefficients,
        grid: GridBands | None,
        tilt: float,
    ) -> list[int]:
        """Do as `_pivot`, and retry with a finer jitter any LP that it has blurred."""
        y = self.outcome.y
        jittered = self.outcome.jittered
        lean = tilt * lean_of(self.x.width - self.x.levels)
        failed: list[int] = []
        for share in (1.0, *_FINER):
            moved = jittered if share == 1 else y + share * (jittered - y)
            data = Observations(self.x, y, moved, self.outcome.scale, self.w)
            own_rows = rows if len(rows) in (1, todo.size) else rows[todo]
            some = fits if todo.size == u.size else fits.at(todo)
            problems = (data, u[todo], own_rows, lean, *some)
            if self.x.levels:
                status = warm_with_levels.reoptimise(*problems)
            else:
                status = warm.reoptimise(*problems, grid)
            if some is not fits:
                fits.put(todo, some)
            if not np.count_nonzero(status):  # all are OPTIMAL
                return failed
            failed += todo[status == STUCK].tolist()
            todo = todo[status == BLURRED]
            if not todo.size:
                return failed
            grid = None  # its copies hold the first jitter
        return failed + todo.tolist()


def _starts(start: Floats, wanted: Mask) -> Floats:
    """Copy the starts, with zeros for any gaps, and NaN for an LP that is skipped."""
    beta = np.array(start, float, order="C")
    known = np.isfinite(start)
    if np.count_nonzero(known) < known.size:
        beta[~known] = 0.0
    if np.count_nonzero(wanted) < wanted.size:
        beta[~wanted] = np.nan
    return beta
