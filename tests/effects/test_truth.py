"""Every effect, in generated economies: near the truth, and at one with the others."""

from dataclasses import replace
from functools import partial
from itertools import count, product

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import cqivformula
from cqivformula import CQIVError
from tests.effects.economy import NODES, SIGMA, economy, seeds

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

GRID = [0.1, 0.3, 0.5, 0.9]
# With 30 draws, a sound estimate is this many standard errors out once in 40,000.
DRAWS, ERRORS = 30, 5
CALLS = ["slope", "elasticity", "change", "average", "structural", "shift"]


def errors_of(found):
    """What lies on a limit in every draw has no standard error, and must be exact."""
    return found.se().mask((found.draws.nunique() == 1).unstack(0), 0)


class Trial:
    """One fit of an economy, and the true values of what can be asked of it."""

    def __init__(self, seed, structural=False, **options):
        self.economy, self.rng = economy(seed), np.random.default_rng([seed, 1])
        e = self.economy
        self.data, self.quantiles, self.on = e.data, ["mean"], "outcome"
        if e.estimator != "tobit":
            self.quantiles = options["quantiles"] = GRID if structural else [0.4, 0.7]
        print(f"{e}\n{e.formula}")
        if e.sampling == "replicates":  # they are the draws
            options.pop("reps", None)
        estimator = getattr(cqivformula, e.estimator)
        self.fit = estimator(e.formula, e.data, n_jobs=1, **e.options | options)

    @property
    def margin(self):
        return {} if self.on == "outcome" else {"on": self.on}

    def choose(self, choices):
        return list(choices)[self.rng.integers(len(choices))]

    def is_latent(self):
        """Choose between the latent outcome and the observed one."""
        return self.rng.random() < 0.3 and self.on == "outcome"

    def m(self, latent=False, rank=None, **values):
        frame = self.data.assign(**values)
        if self.on != "outcome":
            return self.economy.margin(frame, self.on, rank)
        return self.economy.outcome(frame, self.quantiles, latent, rank)

    def mean(self, values, rows=True):
        weights = self.data.averaged.to_numpy() * np.broadcast_to(rows, values.shape)
        return np.average(values, axis=1, weights=weights)

    def slopes(self, name, latent, at):
        x = self.data.assign(**at)[name]
        high, low = (self.m(latent, **at | {name: x + h}) for h in (1e-5, -1e-5))
        return x.to_numpy(), (high - low) / 2e-5

    def check(self, call, arguments, truth):
        print(f"{call}(**{arguments})")
        try:
            found = getattr(self.fit, call)(**arguments, **self.margin)
        except CQIVError as error:
            assert self.economy.hides_effects(self.quantiles), error
            assert "no fitted value" in str(error) and not arguments.get("latent")
            return
        estimate, se = found.coef().to_numpy(), errors_of(found).to_numpy()
        low, high = truth if isinstance(truth, tuple) else (truth, truth)
        assert estimate.shape == np.shape(low) and np.isfinite(estimate + se).all()
        gap = np.maximum(low - estimate, estimate - high)
        assert (gap <= ERRORS * se + 1e-6).all(), f"{estimate=}\n{truth=}\n{se=}"
        # Wide intervals would pass anything, so the gap has a limit of its own too.
        size = np.maximum(np.abs(high), 1)
        assert np.median(gap / size) < 0.1, f"{estimate=}\n{truth=}"
        # Resampling 26 firms, some censored, moves an average far more than noise does.
        assert np.median(se / size) < (0.2 if self.economy.clusters_by_firm else 0.1)

    def effect(self, kind):
        regressors, latent = self.economy.regressors, self.is_latent()
        steps = self.economy.discrete if kind != "change" else ()
        name = self.choose([name for name in regressors if name not in steps])
        others = [o for o in regressors if o != name or kind not in ("change", "shift")]
        other, by = self.choose([None, self.choose(others)]), self.rng.random() < 0.3
        arguments = {"variable": name, "latent": latent}
        arguments |= {"at": {other: list(regressors[other])}} if other else {}
        arguments |= {"by": "half"} if by else {}
        arguments |= {"elasticity": True} if kind == "elasticity" else {}
        changes, unit = [regressors[name]], 1
        if kind == "change" and name == "g" and not latent:
            changes = [("a", level) for level in "bcd"]
        elif kind == "shift":
            arguments["shift"] = self.choose([-0.5, 0.5]) * np.ptp(regressors[name])
        elif name in self.economy.two_valued and self.rng.random() < 0.7:
            unit = self.economy.gap
        elif kind == "change":
            arguments["change"] = regressors[name]

        truth = []
        for (start, end), at, rows in product(
            changes,
            [{other: value} for value in regressors[other]] if other else [{}],
            [self.data.half == k for k in (0, 1)] if by else [True],
        ):
            if kind == "change":
                first, last = (self.m(latent, **at, **{name: x}) for x in (start, end))
                truth.append(self.mean(last - first, rows) / unit)
                continue
            if kind == "shift":
                moved = {name: self.data[name] + arguments["shift"]}
                change = self.m(latent, **at | moved) - self.m(latent, **at)
                truth.append(self.mean(change, rows))
                continue
            x, slopes = self.slopes(name, latent, at)
            if kind == "slope":
                truth.append(self.mean(slopes, rows))
            else:
                rows = np.asarray(rows) & self.rows_with_a_level(latent, at)
                level = self.mean(self.m(latent, **at), rows)
                truth.append(self.mean(x * slopes, rows) / level)
        self.check("marginal_effects", arguments, np.array(truth))

    def rows_with_a_level(self, latent, at):
        """Mark the rows in a latent average, at each quantile."""
        if not latent:
            return True
        return self.has_fitted_value(self.data.assign(**at))

    def has_fitted_value(self, frame):
        """Ask the fit only about levels so near a limit that it may go either way."""
        e = self.economy
        control = {"control": 0.5} if e.has_control_term else {}
        found = self.fit.predict(frame, latent=True, **control).notna().to_numpy().T
        is_near = e.may_lack_fitted_value(frame, self.quantiles)
        assert (found[:, ~is_near]).all()
        assert not found[:, ~e.has_fitted_value(frame)].any()
        return found

    def average(self):
        e, latent = self.economy, self.is_latent()
        names = {self.choose(e.regressors) for _ in range(2)}
        at = {name: list(e.regressors[name]) for name in sorted(names)}
        rank = self.choose([None, 0.7]) if e.has_control_term else None
        points = [dict(zip(at, point, strict=True)) for point in product(*at.values())]
        truth = [
            self.mean(self.m(latent, rank, **x), self.rows_with_a_level(latent, x))
            for x in points
        ]
        arguments = {"at": at, "latent": latent, "control": rank}
        self.check("average_predictions", arguments, np.array(truth))

    def structural(self):
        name = self.choose(self.economy.regressors)
        values = list(self.economy.regressors[name])
        by = self.choose([None, "half"])
        at = self.choose([None, {name: values}]) if by else {name: values}
        frames = [self.data.assign(**{name: x}) for x in values] if at else [self.data]
        groups = [self.data[by] == k for k in (0, 1)] if by else [True]

        # A pile of rows makes the quantile function jump, so allow a little of u.
        u = np.add.outer([-0.005, 0.005], self.quantiles).ravel()
        pooled = []
        for frame, rows in product(frames, groups):
            y = self.economy.outcome(frame, list(NODES)).ravel()
            weights = np.tile(self.data.averaged * rows, len(NODES))
            pooled.append(np.quantile(y, u, weights=weights, method="inverted_cdf"))
        truth = tuple(np.hsplit(np.array(pooled), 2))
        self.check("structural_quantiles", {"at": at, "by": by}, truth)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
@settings(max_examples=settings().max_examples // 5, phases=[Phase.generate])
@given(seeds)
def test_each_number_is_near_the_truth(call, seed):
    seed = len(CALLS) * seed + CALLS.index(call)
    # A fine grid of ivqr() takes most of a minute, so it has one test of its own.
    assume(call != "structural" or not economy(seed).has_treatment)
    near_the_truth(call, seed)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])
@given(seeds.filter(lambda seed: economy(seed).unidentified))
def test_what_is_not_identified_is_refused(seed):
    trial = Trial(seed, bootstrap=None)
    fit = trial.fit
    for name, values in trial.economy.unidentified.items():
        for call in (
            partial(fit.marginal_effects, name),
            partial(fit.marginal_effects, name, latent=True, change=values),
            partial(fit.marginal_effects, "d", at={name: values}),
            partial(fit.average_predictions, {name: values}),
        ):
            with pytest.raises(CQIVError, match=r"not identified|says nothing"):
                call()


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(), (1, -1)])
def test_structural_quantiles_where_draws_lose_whole_firms(sides):
    def is_such(e):
        is_resampled = e.clusters_by_firm and e.bootstrap == "nonparametric"
        is_quick = e.estimator == "cqiv" and e.first_stage == "ols"
        return is_resampled and is_quick and e.sides == sides

    near_the_truth("structural", next(s for s in count() if is_such(economy(s))))


@pytest.mark.slow
@pytest.mark.parametrize("call", ["change", "structural"])
def test_a_binary_treatment(call):
    def is_such(e):
        return e.has_treatment and len(e.sides) == 1 and "effects" not in e

    near_the_truth(call, next(s for s in count() if is_such(economy(s))))


@pytest.mark.slow
@pytest.mark.parametrize("call", ["change", "average"])
@pytest.mark.parametrize("feature", ["category", "effects"])
def test_levels_that_are_censored_under_one_treatment_alone(call, feature):
    def is_such(e):
        is_large = e.has_treatment and abs(e.slope) > 2 and feature in e
        return is_large and "near levels" in e and e.hides_effects([0.4, 0.7])

    near_the_truth(call, next(s for s in count() if is_such(economy(s))))


@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])
@given(seeds.filter(lambda seed: economy(seed).has_treatment))
def test_the_compliers_quantiles_are_near_the_truth(seed):
    e = replace(economy(seed), limit="number")
    data, options = e.data.eval("offer = z > 0"), e.options
    options |= {} if e.sampling == "replicates" else {"reps": DRAWS}
    formula = e.formula.replace("d ~ z", "d ~ offer")
    fit = cqivformula.qte(formula, data, quantiles=[0.3, 0.5, 0.7], **options)
    # A row is treated if z > -v / 2, so this is the chance that the offer decides it.
    complies = 2 * ndtr(-np.abs(data.v) / 2) * data.wt
    noise = SIGMA * ndtri(NODES[2::5])[:, None]
    weights = np.tile(complies, len(noise))
    means = []
    for k, d in enumerate(e.coding, 1):
        y = e.censored(data, e.index(data.assign(d=d)) + noise).ravel()
        means.append(np.average(y, weights=weights))
        low, high = (
            np.quantile(y, u, weights=weights, method="inverted_cdf")
            for u in fit.coef().columns.to_numpy() + np.array([[-0.005], [0.005]])
        )
        estimate, se = fit.coef().iloc[k], errors_of(fit).iloc[k]
        gap = np.maximum(low - estimate, estimate - high)
        assert (gap <= ERRORS * se + 1e-6).all()
        assert np.median(gap / np.maximum(high, 1)) < 0.1
    mean = fit.average_effects().tidy().iloc[0]
    assert abs(mean.estimate - np.diff(means).item()) < ERRORS * mean.std_error < 1


@pytest.mark.slow
@pytest.mark.parametrize("on", ["probability", "uncensored"])
@settings(max_examples=settings().max_examples // 5, phases=[Phase.generate])
@given(seeds.filter(lambda s: economy(s).estimator == "tobit" and economy(s).sides))
def test_a_tobits_margins_are_near_the_truth(on, seed):
    trial = Trial(seed, reps=DRAWS)
    trial.on = on
    trial.average()
    for kind in "slope", "change", "shift":
        trial.effect(kind)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 5, phases=[Phase.generate])
@given(seeds.filter(lambda s: economy(s).estimator == "cqiv" and economy(s).sides))
def test_a_quantile_fits_gaps_and_chances_are_near_the_truth(seed):
    trial = Trial(seed, reps=DRAWS)
    gap = trial.fit.marginal_effects("w").interquantile(*trial.quantiles)
    low, high = trial.mean(trial.slopes("w", False, {})[1])
    assert abs(gap.coef().iloc[0, 0] - high + low) < ERRORS * gap.se().iloc[0, 0] < 0.5
    trial.on, trial.quantiles = "probability", ["mean"]
    trial.average()
    for kind in "slope", "change", "shift":
        trial.effect(kind)


def near_the_truth(call, seed):
    if call == "structural" and economy(seed).estimator != "tobit":
        Trial(seed, structural=True, reps=DRAWS).structural()
        return
    trial = Trial(seed, reps=DRAWS)
    for _ in range(2):
        if call in ("average", "structural"):
            trial.average()
        else:
            trial.effect(call)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2, phases=[Phase.generate])
@given(seeds)
def test_the_calls_agree_with_each_other(seed):
    trial = Trial(seed, bootstrap=None)
    e, fit, data = trial.economy, trial.fit, trial.data
    regressors = e.regressors
    name = trial.choose(regressors)
    start, end = regressors[name]

    def average(value, **options):
        return fit.average_predictions({name: value}, **options).coef().iloc[0]

    try:
        change = fit.marginal_effects(name, change=(start, end)).coef().iloc[0]
    except CQIVError:
        assert e.hides_effects(trial.quantiles)
        return
    assert_allclose(change, average(end) - average(start), 1e-9, 1e-11)

    if name not in e.discrete:
        mean = np.average(data[name], weights=data.averaged)
        assert_allclose(average("mean"), average(mean), 1e-9, 1e-11)
        slope = fit.marginal_effects(name, at={name: end}).coef().iloc[0]
        limit = (average(end + 1e-6) - average(end - 1e-6)) / 2e-6
        # One row that reaches its limit within the step moves the average this much.
        assert_allclose(slope, limit, 1e-5, 5 / len(data))

    if e.limit != "array" or not e.sides:  # new rows cannot be given an array
        control = {"control": 0.3} if e.has_control_term else {}
        frame = data.assign(**{name: end})
        predicted = fit.predict(frame, **control).to_numpy().T
        assert (np.isnan(predicted) == ~trial.has_fitted_value(frame)).all()
        # A row with no fitted value is on the limit that it is truly nearest to.
        towards = np.where(e.index(frame) < 4.5, -np.inf, np.inf)
        predicted = np.where(np.isnan(predicted), e.censored(frame, towards), predicted)
        assert_allclose(average(end, **control), trial.mean(predicted), 1e-9)
