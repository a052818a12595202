"""The sets that hold however weak the instruments are, and overidentification."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    compare,
    cqiv,
    ivqr,
    load,
    tobit,
)
from cqivformula.estimator import minimum_distance, score_statistic
from cqivformula.estimator.sampling import multipliers
from tests.estimator.test_cut_data import PENSION

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

CARD = "lwage ~ exper + expersq + black + south + smsa | educ ~ "
EQUAL_VARIANCES = {"one": (1, 0.06), "three": (3, 0.04), "strong": (2, 0.3)}


def weak(seed, k, slope, rows=1000):
    rng = np.random.default_rng(seed)
    x, v, e, *z = rng.standard_normal((3 + k, rows))
    d = slope * np.sum(z, axis=0) + 0.2 * x + v
    latent = d + 0.2 * x + 0.9 * v + 0.44 * e
    data = pd.DataFrame({"x": x, "d": d, "latent": latent, "g": np.arange(rows) % 50})
    data = data.assign(y=latent.clip(-0.6), **{f"z{j}": z[j] for j in range(k)})
    return data


def formula(k, controls="x", outcome="y"):
    return f"{outcome} ~ {controls} | d ~ {' + '.join(f'z{j}' for j in range(k))}"


def binary(seed, strength, rows=1500, direct=0.0):
    rng = np.random.default_rng(seed)
    x, v, e = rng.standard_normal((3, rows))
    z0, z1 = rng.integers(2, size=(2, rows))
    d = 1 * (strength * (z0 + z1 - 1) + v > 0)
    y = np.maximum(x + d + 0.8 * v + 0.6 * e + direct * z0, -0.3)
    return pd.DataFrame({"y": y, "x": x, "d": d, "z0": z0, "z1": z1})


def ends(fit):
    return fit.weak_iv.confint().to_numpy()


# The expected values of the next three tests are from a separate prototype.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("instruments", "expected", "tolerance"),
    [
        ("nearc4", [[0.044, 0.264]], 0.005),
        ("nearc2", [[-np.inf, -1.7], [0.12, np.inf]], 0.05),
        ("nearc2 + nearc4", [[0.076, 0.346]], 0.005),
    ],
)
def test_cards_data(real_data, instruments, expected, tolerance):
    fit = tobit(CARD + instruments, real_data("card"), censor=None, reps=3000)
    assert_allclose(ends(fit), expected, atol=tolerance)
    j = fit.weak_iv.overidentification
    assert j is None or j.statistic.item() == pytest.approx(2.68, abs=0.02)
    assert (j is None) == ("+" not in instruments)


@pytest.mark.slow
def test_hours_of_work(mroz, monkeypatch):
    controls = "educ + exper + expersq + kidslt6 + kidsge6 + city"
    stage = "nwifeinc ~ hushrs + fatheduc + motheduc + unem"
    fit = tobit(f"hours ~ {controls} | {stage}", mroz, reps=3000)
    # The reference takes the variance as known, and we allow for its 752 degrees of
    # freedom. That can only widen the set, and only a little.
    p_values = minimum_distance._conditional_p_values
    monkeypatch.setattr(
        minimum_distance, "_conditional_p_values", lambda *a: p_values(*a[:-1], 1e9)
    )
    known = ends(tobit(f"hours ~ {controls} | {stage}", mroz, reps=3000))
    assert_allclose(known, [[-211, -17]], atol=2)
    assert 1 < np.ptp(ends(fit)) / np.ptp(known) < 1.02
    assert fit.weak_iv.overidentification.statistic.item() == pytest.approx(5.8, 0.02)


def test_the_score_test_on_real_data(real_data):
    fit = partial(ivqr, censor=None, bootstrap=None, weak_iv=True)
    pension = fit(f"net_tfa ~ {PENSION}", real_data("pension"))
    assert_allclose(ends(pension), [[4225, 6775]], atol=30)
    card = fit(CARD + "nearc4", real_data("card"), quantiles=0.25)
    assert_allclose(ends(card)[-1], [0.06, 0.29], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("case", EQUAL_VARIANCES)
def test_least_squares_agrees_with_ivmodels(case):
    k, slope = EQUAL_VARIANCES[case]
    options = {"censor": None, "reps": 3000, "weak_iv": True}
    fit = tobit(formula(k, outcome="latent"), weak(0, k, slope, rows=5000), **options)
    table = pd.read_csv(Path(__file__).parents[1] / "data/ivmodels.csv", index_col=0)
    expected = table.loc[[case]].to_numpy()
    assert_allclose(ends(fit), expected, atol=0.05 * np.ptp(expected))


def by_the_formulas(moments, a):
    """Return AR and the p-value, with no change of basis and no quadrature rule."""
    k, nu, v = moments.k, moments.freedom, moments.variance
    delta, pi = np.split(moments.estimates, 2)
    g = delta - a * pi
    sigma = v[:k, :k] - a * (v[:k, k:] + v[k:, :k]) + a * a * v[k:, k:]
    crossed, inverse = v[k:, :k] - a * v[k:, k:], np.linalg.inv(sigma)
    ar = g @ inverse @ g
    if k == 1:
        return ar, stats.f.sf(ar, 1, nu)
    tilde = pi - crossed @ inverse @ g
    score = (tilde @ inverse @ g) ** 2 / (tilde @ inverse @ tilde)
    r = tilde @ np.linalg.solve(v[k:, k:] - crossed @ inverse @ crossed.T, tilde)
    j = ar - score
    score /= 1 + j / nu
    scaled, score, r = np.array([j + score, score, r]) * (nu + 1 - k) / nu
    lr = (scaled - r + np.sqrt((scaled + r) ** 2 - 4 * (scaled - score) * r)) / 2
    t = np.linspace(0, np.pi / 2, 401)
    tails = stats.f.sf((r + lr) / (1 + r * np.sin(t) ** 2 / lr) / k, k, nu + 1 - k)
    weight = np.cos(t) ** (k - 2)
    return ar, integrate.simpson(tails * weight) / integrate.simpson(weight)


@pytest.mark.parametrize("k", [1, 2, 5])
def test_every_shape_against_a_fine_grid(k):
    rng, shapes = np.random.default_rng(k), set()
    for _ in range(25):
        root = rng.normal(size=(2 * k, 2 * k + 3)) / np.sqrt(2 * k + 3)
        units = np.repeat(10.0 ** rng.integers(-3, 4, 2), k)
        pi = rng.normal(size=k) * rng.choice([0.2, 1, 3, 300])
        truth = np.r_[2 * pi, pi] + root @ rng.normal(size=2 * k + 3)
        variance = root @ root.T * np.outer(units, units)
        moments = minimum_distance.Moments(truth * units, variance, 99)
        found = minimum_distance.invert(moments, 0.95)
        shapes.add((len(found.pieces), bool(np.isinf(found.pieces).any())))
        finite = [x for x in np.ravel(found.pieces) if np.isfinite(x)]
        for end in finite:
            assert by_the_formulas(moments, end)[1] == pytest.approx(0.05, abs=2e-4)
        grid = units[0] / units[-1] * (2 + np.sinh(np.linspace(-8, 8, 150)) / 10)
        ar, p = np.transpose([by_the_formulas(moments, a) for a in grid])
        inside = [any(low <= a <= high for low, high in found.pieces) for a in grid]
        assert ((p > 0.05) == inside)[np.abs(p - 0.05) > 2e-4].all()
        assert found.p_value == pytest.approx(by_the_formulas(moments, 0)[1], abs=2e-3)
        assert k == 1 or found.j <= ar.min() + 1e-9
    assert shapes >= {(1, False), (1, True), (2, True)}


@pytest.mark.parametrize("strength", [0, 1.2, 6])
def test_its_size_with_few_draws_for_each_instrument(strength):
    # Normal moments, whose variance is estimated from ten draws for each instrument.
    rng, k, freedom, samples = np.random.default_rng(0), 4, 39, 3000
    rejected = 0
    for _ in range(samples):
        draws = rng.normal(size=(freedom, 2 * k))
        estimates = rng.normal(size=2 * k) + np.repeat([0, strength], k)
        moments = minimum_distance.Moments(
            estimates, draws.T @ draws / freedom, freedom
        )
        test = minimum_distance._Test(moments, is_conditional=True)
        rejected += test.p_values(test.angle(np.zeros(1)))[0] < 0.05
    assert rejected / samples == pytest.approx(0.05, abs=3 * (0.0475 / samples) ** 0.5)


def test_the_score_sets_against_a_fine_grid():
    shapes = set()
    for seed, strength, direct in (0, 1, 0), (1, 0.1, 0), (2, 0.25, 0), (3, 1, 1):
        options = {"censor": -0.3, "bootstrap": None, "weak_iv": True}
        fit = ivqr(formula(2), binary(seed, strength, direct=direct), **options)
        data, pieces = fit._fitted.estimation.data(), ends(fit)
        test = score_statistic.ScoreTest(data, 0.5, fit.selected[0.5].to_numpy())
        grid = 1 + np.sinh(np.linspace(-4, 4, 400)) / 2
        p = np.array([test(a) for a in grid])
        inside = ((pieces[:, :1] <= grid) & (grid <= pieces[:, 1:])).any(axis=0)
        # The statistic is jagged, so only a clear verdict must be met.
        assert inside[p > 0.1].all() and not inside[p < 0.005].any()
        shapes.add("empty" if np.isnan(pieces).all() else np.isinf(pieces).any())
        assert ("disagree" in " ".join(fit.warnings)) == bool(direct)
    assert shapes == {"empty", True, False}


def test_the_score_statistic_by_hand():
    # With no controls the fit is the sample's quantile, and the density hardly matters.
    data = binary(0, 1, rows=1501).assign(y=lambda t: t.y + t.x / 1000)
    fit = ivqr("y ~ 1 | d ~ z0", data, censor=None, bootstrap=None, weak_iv=True)
    test = score_statistic.ScoreTest(
        fit._fitted.estimation.data(), 0.5, data.d.values < 2
    )
    e = data.y - 0.8 * data.d
    scores = (data.z0 - data.z0.mean()) * np.sign(e - e.median())
    z = scores.sum() / scores.std() / np.sqrt(1501)
    assert test(0.8) == pytest.approx(2 * stats.t.sf(abs(z), 1500), rel=0.02)


@pytest.mark.parametrize("estimator", [cqiv, ivqr, tobit])
def test_a_ceiling_mirrors_a_floor(estimator):
    data = binary(0, 0.5) if estimator is ivqr else weak(0, 2, 0.15)
    limit, options = data.y.min(), {"reps": 30}
    fit = estimator(formula(2), data, censor=limit, **options)
    mirror = estimator(
        formula(2), data.eval("y = -y"), censor=(None, -limit), **options
    )
    assert_allclose(ends(mirror), -ends(fit)[::-1, ::-1], 1e-5)
    assert_allclose(mirror.weak_iv.pvalue(), fit.weak_iv.pvalue(), 1e-5)


@pytest.mark.parametrize(
    ("controls", "options"),
    [
        ("x", {}),
        ("x + residual(d)", {}),
        ("x | g", {"first_stage": "ols", "cluster": "g"}),
        ("1", {"first_stage": "ols", "first_stage_controls": "x"}),
    ],
)
@pytest.mark.parametrize("k", [1, 2])
def test_the_reduced_form_is_the_estimator_on_the_instruments(controls, options, k):
    data = weak(0, k, 0.1).assign(y=lambda t: t.y.clip(upper=2))
    shared = {"censor": (-0.6, 2), "weights": None, "reps": 20}
    fit = cqiv(formula(k, controls), data, weak_iv=True, **shared | options)
    without = cqiv(formula(k, controls), data, weak_iv=False, **shared | options)
    assert without.weak_iv is None and fit.draws.equals(without.draws)

    size = 50 if "cluster" in options else 1000
    data["w"] = multipliers("weighted", 777, 3, size)[data.index % size]
    shared |= {"weights": "w", "bootstrap": None, "reps": 200}
    z, effects = [f"z{j}" for j in range(k)], " | g" * ("|" in controls)
    terms = " + ".join([*z, "x"])
    linear = tobit(f"d ~ {terms}{effects}", data, **shared | {"censor": None})
    data["e"] = data.d - linear.predict()["mean"]
    if not options:
        data["v"] = cqiv(formula(k), data, **shared).first_stage.control
        terms += " + v"
    reduced = cqiv(f"y ~ {terms} + e{effects}", data, **shared)
    expected = np.r_[reduced.coef().loc[z, 0.5], linear.coef().loc[z, "mean"]]
    assert_allclose(fit._fitted.estimation.reduced_form.draws[3, 0], expected, 1e-6)


@pytest.mark.parametrize("estimator", [cqiv, tobit])
def test_with_a_strong_instrument_it_is_the_usual_interval(estimator):
    fit = partial(
        estimator, formula(1, "x + residual(d)"), weak(0, 1, 1.5), censor=-0.6
    )
    assert fit().weak_iv is None
    found = fit(weak_iv=True)
    usual = found.confint().xs("d", level="term").to_numpy()
    assert_allclose(ends(found), usual, atol=np.ptp(usual) / 20)


def test_replicates_give_the_set_their_own_scale():
    data = weak(0, 2, 1).assign(w=1.0)
    factors = np.random.default_rng(0).choice([0.7, 1.3], (1000, 200))
    data = data.join(pd.DataFrame(factors).add_prefix("r"))
    replicates = ReplicateWeights("r*", "brr", fay=0.7)
    fit = tobit(formula(2), data, censor=-0.6, weights="w", bootstrap=replicates)
    usual = fit.confint().xs("d", level="term").to_numpy()
    assert_allclose(ends(fit), usual, atol=np.ptp(usual) / 10)


def test_heavy_tails_alone_bring_the_same_set(monkeypatch):
    fit = partial(cqiv, formula(1), weak(0, 1, 0.5), censor=-0.6, reps=60)
    asked = fit(weak_iv=True)
    monkeypatch.setattr("cqivformula.estimates.distribution._HEAVY", 0.5)
    found, without = fit(), fit(weak_iv=False)
    assert_allclose(ends(found), ends(asked))
    assert_allclose(found.confint().iloc[[1]], ends(asked))
    assert without.confint().equals(without.confint(method="percentile"))
    with pytest.warns(CQIVWarning, match="draws of d have heavy tails"):
        fit(ci_method="normal")


def test_what_is_shown_and_saved(real_data, tmp_path):
    options = {"censor": None, "quantiles": [0.25, 0.5], "first_stage": "ols"}
    fit = cqiv(CARD + "nearc2", real_data("card"), **options)
    assert "weak" in fit.warnings[0] and "∪" in str(fit.summary())
    assert "at 0.25" not in str(fit.summary(quantiles=0.5))
    assert r"$\infty$" in fit.to_latex() and "Robust set" in fit.to_html()
    assert "Robust set" not in fit.to_markdown(stats="nobs")
    for other in fit.marginal_effects(), fit.derive(lambda b: b["educ"]):
        assert "obust set" not in other.to_markdown() + str(other.summary())
    both = tobit(CARD + "nearc2 + nearc4", real_data("card"), censor=None)
    assert "Overid. p-value" in compare({"a": fit, "b": both}).to_markdown()
    fit.save(tmp_path / "fit")
    saved = load(tmp_path / "fit").weak_iv
    assert saved.confint().equals(fit.weak_iv.confint())
    assert str(saved.summary()) == str(fit.weak_iv.summary())
    line = saved.plot().axes[0].lines[0]
    end = ends(fit)[1, 0]
    assert np.interp(end, *line.get_data()) == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("y ~ d + x", {}, "one endogenous regressor"),
        ("y ~ 1 | d + x ~ z0 + z1", {}, "one endogenous regressor"),
        ("y ~ I(d**2) | d ~ z0 + z1", {}, "only as itself"),
        (formula(2), {"bootstrap": None}, "needs draws"),
        (formula(2), {"compat": "stata"}, "compat=None"),
    ],
)
def test_where_there_can_be_none(text, options, words):
    fit = partial(cqiv, text, weak(0, 2, 0.1), censor=-0.6, reps=20, **options)
    assert fit().weak_iv is None
    with pytest.raises(CQIVError, match=words):
        fit(weak_iv=True)


def test_too_few_draws_or_clusters():
    fit = partial(tobit, formula(4), weak(0, 4, 0.1).eval("h = g % 4"), censor=-0.6)
    few = fit(reps=39)
    assert few.weak_iv is None and any("needs 40 draws" in n for n in few.notes)
    clustered = fit(cluster="h")
    assert clustered.weak_iv.pvalue().isna().all()
    assert any("no robust set" in note for note in clustered.notes)


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_where_all_the_selected_rows_comply():
    rng = np.random.default_rng(0)
    g, z, takes = rng.integers(2, size=(3, 1200))
    d = z * np.maximum(g, takes)
    y = np.maximum(5 * g - 2 + d + rng.normal(size=1200), 0)
    data = {"y": y, "g": g, "d": d, "z": z}
    ((low, high),) = ends(ivqr("y ~ g | d ~ z", data, reps=20, weak_iv=True))
    # A difference of two medians of 300 normals has a standard error of 0.1.
    assert low < 1 < high < low + 0.6


def plain_score_statistic(data, a, u):
    """The score statistic of y - a d, by scipy's LP and plain sums."""
    n = len(data)
    x = np.column_stack([np.ones(n), data.w])
    y = (data.y - a * data.d).to_numpy()
    dual = optimize.linprog(-y, A_eq=x.T, b_eq=[0, 0], bounds=(u - 1, u))
    e = y + x @ dual.eqlin.marginals
    q = stats.norm.ppf(u)
    shape = 1.5 * stats.norm.pdf(q) ** 2 / (2 * q**2 + 1)
    b = (stats.norm.ppf(0.975) ** 2 * shape / n) ** (1 / 3)
    h = np.ptp(np.quantile(e, [u - b, u + b], method="inverted_cdf"))
    root = np.sqrt(stats.norm.pdf(e / h) + 1e-6)[:, None]
    z = data[["z1", "z2"]].to_numpy()
    z = z - x @ np.linalg.lstsq(root * x, root * z)[0]
    scores = z * ((abs(e) > 1e-7) * (u - (e < 0)))[:, None]
    g = scores.sum(axis=0)
    totals = pd.DataFrame(scores - g / n).groupby(data.g).sum().to_numpy()
    variance = totals.T @ totals * len(totals) / (len(totals) - 1)
    return g @ np.linalg.solve(variance, g)


def test_the_score_test_with_clusters_unequal_spread_and_two_instruments():
    rng = np.random.default_rng(1)
    g = np.arange(601) % 40
    w, v, e, z2 = rng.normal(size=(4, g.size))
    z1 = np.exp(w) + rng.normal(size=40)[g]
    d = 0.5 * (z1 + z2) + v
    y = 0.2 * d + w + np.exp(w) * (0.5 * v + 0.5 * e + rng.normal(size=40)[g])
    data = pd.DataFrame({"y": y, "d": d, "w": w, "z1": z1, "z2": z2, "g": g})
    options = {"censor": None, "cluster": "g", "reps": 2, "weak_iv": True}
    fit = ivqr("y ~ w | d ~ z1 + z2", data, quantiles=0.4, **options)

    freedom = fit.tidy().set_index("term").df["d"] + 1
    assert freedom < 39

    def p_value(statistic, k):
        left = freedom - k + 1
        return stats.f.sf(statistic * left / (freedom * k), k, left)

    def p_of(a):
        return p_value(plain_score_statistic(data, a, 0.4), 2)

    assert fit.weak_iv.pvalue()[0.4] == pytest.approx(p_of(0), rel=1e-6)
    low, high = ends(fit)[0, 0], ends(fit)[-1, 1]
    step = (high - low) / 1000
    assert max(p_of(low - step), p_of(high + step)) < 0.05
    assert min(p_of(low + step), p_of(high - step)) > 0.05
    j, p = fit.weak_iv.overidentification.loc[0.4]
    within = np.linspace(low, high, 60)
    least = min(plain_score_statistic(data, a, 0.4) for a in within)
    assert j == pytest.approx(least, abs=0.1) and p == pytest.approx(p_value(j, 1))
