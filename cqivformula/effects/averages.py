"""Averages over the sample, in the estimate and again in each draw.

Write m for a row's prediction: X'beta if it is latent, and otherwise that cut off at
the row's limits, or for a Tobit what `censored_normal` gives. Arrays of predictions are
quantiles by rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.effects.censored_normal import (
    OUTCOME,
    PROBABILITY,
    predicted,
    slope_in_index,
    slopes_in_limits,
)
from cqivformula.estimator import chance
from cqivformula.estimator.estimation import Estimation
from cqivformula.estimator.parallel import map_draws
from cqivformula.estimator.setup import Limit, WeightedSample
from cqivformula.solvers.coefficients import Parameters
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.order_statistics import pooled_quantiles

# An average maps one set of weights, and its coefficients, to quantiles by terms.
Average = Callable[[WeightedSample, Parameters], Floats]
# X'beta without some columns, and the map from their values to their part of it.
_Split = tuple[Floats, Callable[[Floats], Floats]]

# A drift under this share of the length of a row of X is only rounding.
_NO_DRIFT = 1e-7
# Rows are of one kind if their drifts agree to so many decimals.
_DRIFT_DECIMALS = 8
# The weight of a row's place between two limits, so small that it only breaks ties.
_TIE_BREAK = 1e-9
# No more than this share of an average's weight is placed without evidence.
TOLERATED = 0.01


def with_draws(fit: Estimation, average: Average) -> tuple[Floats, Floats | None]:
    """Take an average in the estimate, and in each draw with its own weights."""
    values = average(fit.data(), fit.regression.parameters)
    if fit.draws is None:
        return values, None
    job = partial(_in_draw, fit, average, values.shape)
    draws = np.array(list(map_draws(job, fit.bootstrap.setup.options)))
    draws[:, np.isnan(values)] = np.nan
    return values, draws


def _in_draw(
    fit: Estimation, average: Average, shape: tuple[int, ...], b: int
) -> Floats:
    drawn = fit.in_draw(b)
    return average(*drawn) if drawn else np.full(shape, np.nan)


class Moved(NamedTuple):
    """Other values for some columns of X. `values` maps the control terms to them.

    It may give a single row, which then stands for all.
    """

    positions: tuple[int, ...]
    values: Callable[[Floats | None], Floats]


class Scenario(NamedTuple):
    """The sample with some variables set: what moves in X, if any, and the limits.

    It has no limits if the latent outcome is wanted. `on` is as in `censored_normal`.
    """

    x: Moved | None
    limits: tuple[Limit, ...]
    on: str = OUTCOME


class Predictions:
    """Each row's m in any scenario, at the `k`-th quantiles of one draw.

    A row has no fitted value if its X'beta drifts along the direction that the fit
    leaves free. Rows of one kind, such as a wholly censored firm, drift alike.
    """

    def __init__(self, data: WeightedSample, draw: Parameters, k: Ints) -> None:
        self.data = data
        self.sigma = draw.sigma
        self.k = k
        self.coefficients = draw.coefficients.at(k)
        self.has_gaps = not self.coefficients.is_identified
        # The drift is worked out with X'beta, as further fits.
        self._drifting = np.flatnonzero(self.coefficients.null.any(axis=1))
        null = self.coefficients.null[self._drifting]
        gamma = np.vstack([self.coefficients.beta, null])
        self._gamma = gamma * data.setup.sign
        self._own = fitted_values(data.x, self._gamma)
        self._splits: dict[tuple[int, ...], _Split] = {}

    def latent(self, scenario: Scenario) -> Floats:
        """Return X'beta, with NaN in the rows that have no fitted value."""
        return self._identified(self._index(scenario))

    def latent_change(self, start: Scenario, end: Scenario) -> Floats:
        """Return the change in X'beta, which can be known where neither end is."""
        return self._identified(self._index(end) - self._index(start))

    def outcome(self, scenario: Scenario) -> Floats:
        """Return m. With limits, a row that has no fitted value lies on one of them."""
        both = self._index(scenario)
        if not scenario.limits:
            return predicted(self._identified(both), (), self.sigma, scenario.on)
        m = predicted(both[: self.k.size], scenario.limits, self.sigma, scenario.on)
        for j, is_gap, sides in self._gaps(both):
            m[j, is_gap] = np.nan
            for limit in scenario.limits:
                on_limit = 0.0 if scenario.on == PROBABILITY else limit.c
                np.copyto(m[j], on_limit, where=sides == limit.sign)
        return m

    def slopes_in_limits(self, scenario: Scenario) -> list[Floats]:
        """Return dm / dC for each limit C: for a quantile, whether the row is on it."""
        both = self._index(scenario)
        index = self._identified(both)
        limits = scenario.limits
        if self.sigma:
            slopes = slopes_in_limits(index, limits, self.sigma, scenario.on)
        else:
            tolerance = max(self.data.setup.floors, default=0.0)
            slopes = [np.where(c.margin(index) <= tolerance, 1.0, 0.0) for c in limits]
        if not (self.has_gaps and limits):
            return slopes

        # A row that has no fitted value moves with the limit that it lies on.
        step = 0.0 if scenario.on == PROBABILITY else 1.0
        for j, is_gap, sides in self._gaps(both):
            for limit, slope in zip(limits, slopes, strict=True):
                on_it = np.where(sides == 0, np.nan, step * (sides == limit.sign))
                np.copyto(slope[j], on_it, where=is_gap)
        return slopes

    def mean_slope(self, slopes: "Slopes", factor: Floats, w: Floats) -> Floats:
        """Return each group's average of `factor` times the derivative of m."""
        setup = self.data.setup
        mean = slopes.groups.mean
        in_limits = self.slopes_in_limits(slopes.scenario)
        slope = np.zeros((self.k.size, slopes.groups.size))
        # On a limit, m moves with that limit.
        for in_limit in compress(in_limits, slopes.moves_limit):
            slope += mean(factor * in_limit, w)
        if not slopes.dx.positions:
            return slope

        # Between the limits, it moves with X'beta.
        inside = factor * slope_in_index(in_limits, slopes.scenario.on)
        dx = slopes.dx.values(self.data.control)
        mean_dx = np.stack([mean(inside * column, w) for column in dx.T], axis=-1)
        for g in range(slopes.groups.size):
            # The sum over columns can be identified where its parts are not.
            slope[:, g] += setup.sign * setup.x_scaling.combination(
                slopes.dx.positions, mean_dx[:, g], *self.coefficients
            )
        return slope

    def doubtful(self, scenario: Scenario) -> Mask:
        """Mark the rows with no fitted value whose kind is not always on one limit.

        A kind that the sample lacks is as doubtful as the row's own or, for a row that
        has a fitted value of its own, as any.
        """
        setup = self.data.setup
        found = np.zeros((self.k.size, self.data.w.size), bool)
        if not self.has_gaps:
            return found
        drifts = self._drift(self._index(scenario))
        as_fitted = self._drift(self._own)
        for j, own, drift in zip(self._drifting, as_fitted, drifts, strict=True):
            in_gap = (own != 0) & (self.data.w > 0)
            off_limit = [own[in_gap & uncensored] for uncensored in setup.uncensored]
            doubted = reduce(np.intersect1d, off_limit)
            by_default = np.where(own != 0, np.isin(own, doubted), doubted.size > 0)
            is_known = np.isin(drift, own[in_gap])
            found[j] = np.where(is_known, np.isin(drift, doubted), by_default)
            found[j] &= drift != 0
        return found

    def _index(self, scenario: Scenario) -> Floats:
        """Return X'beta and, under it if the fit leaves a direction free, the drift."""
        if scenario.x is None:
            return self._own
        data = self.data
        positions, values = scenario.x
        if positions not in self._splits:
            part = data.setup.x_scaling.part(positions, self._gamma)
            own = data.setup.x.at(data.control)[:, positions]
            rest = self._own - part(own)
            self._splits = {positions: (rest, part)}  # only the latest, for memory
        rest, part = self._splits[positions]
        return rest + part(values(data.control))

    def _drift(self, both: Floats) -> Floats:
        """Return each row's drift in the fits with any, rounded to name its kind."""
        drift = both[self.k.size :]
        is_real = np.abs(drift) > _NO_DRIFT * self.data.x.norms
        return np.where(is_real, drift.round(_DRIFT_DECIMALS), 0)

    def _identified(self, both: Floats) -> Floats:
        """Return X'beta from the result of `_index`, with NaN where it drifts."""
        if not self.has_gaps:
            return both
        index = both[: self.k.size].copy()
        for j, drift in zip(self._drifting, self._drift(both), strict=True):
            index[j, drift != 0] = np.nan
        return index

    def _gaps(self, both: Floats) -> Iterator[tuple[int, Mask, Floats]]:
        """Yield each fit that drifts, its rows with no value, and their sides."""
        fits = self._drifting.tolist()
        drifts = zip(fits, self._drift(self._own), self._drift(both), strict=True)
        for j, own, drift in drifts:
            yield j, drift != 0, self._sides(j, own, drift)

    def _sides(self, j: int, own: Floats, drift: Floats) -> Floats:
        """Place each row that has no fitted value: 1 on the floor, -1 on the ceiling.

        It takes the side of the sample's rows of its kind. If the sample has none, it
        keeps its own side, or takes the one that all kinds share. 0 is for neither.
        """
        sides = np.zeros(own.size)
        rows = np.flatnonzero(own)
        if not rows.size:
            return sides
        kinds, codes = np.unique(own[rows], return_inverse=True)
        side_of_kind = np.sign(np.bincount(codes, self._leaning(j, rows)))

        # The weakest rule goes first, and each later one overrides it.
        if np.ptp(side_of_kind) == 0:
            sides[:] = side_of_kind[0]
        sides[rows] = side_of_kind[codes]
        wanted = np.flatnonzero(drift)
        place = np.minimum(kinds.searchsorted(drift[wanted]), kinds.size - 1)
        is_known = kinds[place] == drift[wanted]
        sides[wanted[is_known]] = side_of_kind[place[is_known]]
        sides[drift == 0] = 0
        return sides

    def _leaning(self, j: int, rows: Ints) -> Floats:
        """Weigh some rows' evidence that their quantile is on the floor."""
        setup = self.data.setup
        w = self.data.w[rows]
        if not setup.limits:
            return np.zeros(w.size)
        if len(setup.limits) == 1:
            return w * setup.sign
        # A kind's u-quantile is the floor if a share u of it is there, and the ceiling
        # if a share 1 - u is. With no row at either, it is the nearer one.
        u = setup.u[self.k[j]]
        y = setup.y.y[rows]
        low, high = (limit.c[rows] for limit in setup.limits)
        place = (y - low) / (high - low)
        for_floor = np.where(y <= low, 1 - u, 0.0)
        for_ceiling = np.where(y >= high, u, 0.0)
        return w * (for_floor - for_ceiling + _TIE_BREAK * (0.5 - place))


class Chances(Predictions):
    """Each row's chance of clearing the limits, by one draw's model of censoring."""

    def __init__(self, data: WeightedSample, draw: Parameters) -> None:
        self.data = data
        self.k = np.zeros(1, np.int64)
        self._delta = draw.coefficients.beta
        self._scaling = data.setup.s_scaling or data.setup.x_scaling
        self._own = fitted_values(data.s(), self._delta)

    def _part(self, positions: Sequence[int], values: Floats) -> Floats:
        return self._scaling.part(positions, self._delta)(values)

    def _of_limits(self, limits: tuple[Limit, ...]) -> Floats | float:
        """Return the part of each index that comes from the limits that vary."""
        setup = self.data.setup
        columns = chance.limits_in_s(setup, limits).values()
        first = setup.x.matrix.shape[1]
        return sum(self._part([j], c[:, None]) for j, c in enumerate(columns, first))

    def _index(self, scenario: Scenario) -> Floats:
        setup = self.data.setup
        index = self._own - self._of_limits(setup.sample.limits)
        index += self._of_limits(scenario.limits)
        if scenario.x is not None:
            positions, values = scenario.x
            index -= self._part(positions, setup.x.at(self.data.control)[:, positions])
            index += self._part(positions, values(self.data.control))
        return index

    def outcome(self, scenario: Scenario) -> Floats:
        """Return the chance."""
        return chance.clear_of_all(self._index(scenario), self.data.setup)[None]

    def mean_slope(self, slopes: "Slopes", factor: Floats, w: Floats) -> Floats:
        """Return each group's average of `factor` times the chance's derivative."""
        setup = self.data.setup
        limits = slopes.scenario.limits
        pairs = zip(limits, slopes.moves_limit, strict=True)
        in_index = self._of_limits(
            tuple(Limit(np.full(1, 1.0 * moves), limit.sign) for limit, moves in pairs)
        )
        if slopes.dx.positions:
            dx = slopes.dx.values(self.data.control)
            in_index = in_index + self._part(slopes.dx.positions, dx)
        index = self._index(slopes.scenario)
        slope = np.sum(chance.density(index, setup) * in_index, axis=0)
        is_positive = chance.clear_of_all(index, setup) > 0
        return slopes.groups.mean(factor * slope * is_positive, w)


def in_batches(data: WeightedSample, draw: Parameters) -> Iterator[Predictions]:
    """Yield the predictions at the quantiles that have a fit, a few at a time."""
    solved = np.flatnonzero(draw.coefficients.solved)
    if draw.is_chance:
        yield from [Chances(data, draw)] if solved.size else []
        return
    for k in data.setup.batches(solved):
        yield Predictions(data, draw, k)


class Groups:
    """The groups of rows that are averaged apart; a row with the code -1 is in none."""

    def __init__(self, codes: Ints | None = None) -> None:
        self.size = 1
        self.members = None
        if codes is not None:
            rows = np.flatnonzero(codes >= 0)
            self.size = int(codes.max()) + 1
            self.members = sparse.csr_array(
                (np.ones(rows.size), (codes[rows], rows)), shape=(self.size, codes.size)
            )

    def mean(self, values: Floats, w: Floats) -> Floats:
        """Average quantiles by rows, to give quantiles by groups; NaN for no weight."""
        if not w.all():
            values = np.where(w > 0, values, 0.0)
        with np.errstate(invalid="ignore"):
            if self.members is None:
                means = np.einsum("...i,...i", values, w) / w.sum(axis=-1)
                return means[:, None]
            totals = self.members @ (values * w).T
            weights = self.members @ w.T
            return totals.T / weights.T

    def rows(self, among: Mask) -> list[Ints]:
        """List each group's rows, among some."""
        if self.members is None:
            return [np.flatnonzero(among)]
        every = np.split(self.members.indices, self.members.indptr[1:-1])
        return [rows[among[rows]].astype(np.int64) for rows in every]

    def shares(self, codes: Ints, levels: int, w: Floats) -> Floats:
        """Give each level's share of each group's weight, as groups by levels."""
        dummies = sparse.csr_array((w, (np.arange(w.size), codes)), (w.size, levels))
        if self.members is None:
            totals = dummies.sum(axis=0)[None]
        else:
            totals = (self.members @ dummies).toarray()
        weights = totals.sum(axis=1, keepdims=True)
        return totals / np.where(weights > 0, weights, 1)


@dataclass(frozen=True)
class SideBySide:
    """Several effects, which share each draw's predictions."""

    effects: Sequence["Means | Changes | Slopes"]

    def __call__(self, data: WeightedSample, draw: Parameters) -> Floats:
        """Set their terms side by side."""
        terms = sum(effect.size for effect in self.effects)
        values = np.full((data.setup.u.size, terms), np.nan)
        for rows in in_batches(data, draw):
            values[rows.k] = np.hstack([effect.of(rows) for effect in self.effects])
        return values


def _level_weights(m: Floats, scenario: Scenario, data: WeightedSample) -> Floats:
    """Return the weights of an average of m: a latent one leaves out unknown rows.

    Without censoring, a row has no fit only where a draw has lost its whole kind.
    """
    is_latent = data.setup.limits and not scenario.limits
    if is_latent and np.isnan(m).any():
        return np.where(np.isnan(m), 0.0, data.w)
    return data.w


@dataclass(frozen=True)
class Means:
    """The average of m in each scenario."""

    scenarios: Sequence[Scenario]
    groups: Groups = field(default_factory=Groups)

    @property
    def size(self) -> int:
        """The number of terms: one for each scenario and group."""
        return len(self.scenarios) * self.groups.size

    def of(self, rows: Predictions) -> Floats:
        """Give its terms, at the quantiles of some predictions."""
        means = []
        for scenario in self.scenarios:
            m = rows.outcome(scenario)
            means.append(self.groups.mean(m, _level_weights(m, scenario, rows.data)))
        return np.hstack(means)


@dataclass(frozen=True)
class Changes:
    """The average change in m, from the first scenario of each pair to the second.

    It is divided by `unit`, the distance between the two.
    """

    pairs: Sequence[tuple[Scenario, Scenario]]
    groups: Groups = field(default_factory=Groups)
    unit: float = 1.0

    @property
    def size(self) -> int:
        """The number of terms: one for each pair and group."""
        return len(self.pairs) * self.groups.size

    def of(self, rows: Predictions) -> Floats:
        """Give its terms, at the quantiles of some predictions."""
        means = []
        for start, end in self.pairs:
            if start.limits:
                change = rows.outcome(end) - rows.outcome(start)
            else:
                change = rows.latent_change(start, end)
            means.append(self.groups.mean(change, rows.data.w))
        return np.hstack(means) / self.unit


@dataclass(frozen=True)
class Slopes:
    """The average derivative of m in one variable, in one scenario.

    A row's derivative is dm / dX'beta times that of X'beta, plus dm / dC for each limit
    C that is the variable itself. Both factors are 0 or 1, except in a Tobit.

    Attributes
    ----------
    dx, moves_limit
        The derivative of X, and whether each limit is the variable itself.
    elasticity_in
        If given, the variable's values. The average is then that of the variable times
        the derivative, over that of m.
    """

    scenario: Scenario
    dx: Moved
    moves_limit: Sequence[bool]
    groups: Groups = field(default_factory=Groups)
    elasticity_in: Floats | None = None

    @property
    def size(self) -> int:
        """The number of terms: one for each group."""
        return self.groups.size

    def of(self, rows: Predictions) -> Floats:
        """Give its terms, at the quantiles of some predictions."""
        data = rows.data
        w = data.w
        level = np.ones(1)
        factor = np.ones((rows.k.size, w.size))
        if self.elasticity_in is not None:
            level, w = self._base(data, rows)
            factor = factor * self.elasticity_in
        slope = rows.mean_slope(self, factor, w)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A percentage of an average that is not positive means nothing.
            return np.where(level > 0, slope / level, np.nan)

    def _base(self, data: WeightedSample, rows: Predictions) -> tuple[Floats, Floats]:
        """Return each group's average of m, and the weights that gave it."""
        m = rows.outcome(self.scenario)
        w = _level_weights(m, self.scenario, data)
        return self.groups.mean(m, w), w


@dataclass(frozen=True)
class StructuralQuantiles:
    """Some `quantiles` of m, pooled over rows and fitted quantiles, by scenario.

    A quantile that has no fit lies on a limit, if the estimator `has_evidence` of that.
    Otherwise one in a tail is known only to lie beyond the last that has a fit.
    """

    scenarios: Sequence[Scenario]
    quantiles: Floats
    has_evidence: bool
    groups: Groups = field(default_factory=Groups)

    def __call__(self, data: WeightedSample, draw: Parameters) -> Floats:
        """Give each quantile the mass of the points in (0, 1) nearest to it."""
        u = np.array(data.setup.options.quantiles)
        midpoints = (u[1:] + u[:-1]) / 2
        mass = np.diff(midpoints, prepend=0, append=1)
        solved = draw.coefficients.solved
        shape = self.quantiles.size, len(self.scenarios), self.groups.size
        result = np.full(shape, np.nan)
        if not solved.any():
            return result.reshape(len(result), -1)
        rows = Predictions(data, draw, np.arange(u.size))
        signs = [data.setup.sign * limit.sign for limit in data.setup.limits]
        sides = sides_of_failures(solved, signs if self.has_evidence else [1.0, -1.0])
        members = self.groups.rows(data.w > 0)
        for j, scenario in enumerate(self.scenarios):
            m = rows.outcome(scenario)
            if self.has_evidence:
                for limit in scenario.limits:
                    m[sides == limit.sign] = limit.c
            else:
                m[sides == 1] = m[solved.argmax()]
                m[sides == -1] = m[::-1][solved[::-1].argmax()]
            for g, live in enumerate(members):
                some = m if live.size == data.w.size else m.take(live, axis=1)
                if not live.size or np.isnan(some.max()):
                    continue
                w = data.w[live]
                found = pooled_quantiles(some, mass, w, self.quantiles)
                if sides.any() and not self.has_evidence:
                    found[_in_doubt(found, some, mass, w, sides) > TOLERATED] = np.nan
                result[:, j, g] = found
        return result.reshape(len(result), -1)


def _in_doubt(
    quantiles: Floats, m: Floats, mass: Floats, w: Floats, sides: Floats
) -> Floats:
    """Give the share of the pool that could cross each quantile, from further out."""
    shares = np.zeros(quantiles.size)
    for k in np.flatnonzero(sides):
        could_cross = sides[k] * (m[k] - quantiles[:, None]) > 0
        shares += mass[k] * (could_cross @ w) / w.sum()
    return shares


def sides_of_failures(solved: Mask, signs: Sequence[float]) -> Floats:
    """Place each quantile that has no fit on a limit, by its sign; 0 is for neither.

    Of two, it is the floor below all the fitted quantiles, and the ceiling above them.
    """
    if len(signs) < 2:
        return np.where(solved, 0.0, sum(signs))
    below = np.cumsum(solved) == 0
    above = np.cumsum(solved[::-1])[::-1] == 0
    sides = np.zeros(solved.size)
    sides[below & ~above] = 1.0
    sides[above & ~below] = -1.0
    return sides
