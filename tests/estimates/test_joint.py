import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binom, norm

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets
from cqivformula.options import CI_METHODS
from tests.estimates.records import estimates

EXAMPLE = Path(__file__).parents[2] / "examples" / "joint_inference.py"


@pytest.fixture(scope="module")
def fit():
    data = datasets.simulate(600, 3, rho=0.15, controls=2)
    formula = "y ~ w + x1 + x2 + control(d):x1 | d ~ z"
    options = {"quantiles": [0.3, 0.5, 0.8], "reps": 79, "ci_method": "normal"}
    return cqiv(formula, data, censor="c", **options)


def errors_over_se_of_others(beta, draws):
    others = [draws.drop(index=b).std() for b in draws.index]
    return (draws - beta) / pd.DataFrame(others, draws.index)


def draws_of(fit, term):
    return fit.draws.xs(term, axis=1, level="term")


def test_the_band_of_independent_normals_is_sidaks():
    draws = np.random.default_rng(0).standard_normal((100_000, 5, 1)) * 3 + 1
    high = estimates(np.ones(5), draws).confint(joint=True).conf_high
    assert_allclose(high, 1 + 3 * norm.ppf((1 + 0.95 ** (1 / 5)) / 2), rtol=0.01)


def test_the_band_by_hand(fit):
    beta, draws = fit.coef().loc["d"], draws_of(fit, "d")
    maxima = errors_over_se_of_others(beta, draws).abs().max(axis=1)
    c = sorted(maxima)[72 - 1]  # 0.9 of 80
    found = fit.confint(0.9, joint=True).xs("d", level="term")
    assert_allclose(found.conf_low, beta - c * draws.std())
    assert_allclose(found.conf_high, beta + c * draws.std())


@pytest.mark.parametrize("terms", [["x1"], ["x2", "x1"]])
@pytest.mark.parametrize(
    ("null", "departure"),
    [
        ("no_effect", abs),
        ("constant", abs),
        ("nonnegative", np.negative),
        ("nonpositive", np.positive),
    ],
)
def test_each_test_by_hand(fit, terms, null, departure):
    observed, maxima = [], []
    for term in terms:
        beta, draws = fit.coef().loc[term], draws_of(fit, term)
        if null == "constant":
            beta, draws = beta - beta.mean(), draws.sub(draws.mean(axis=1), axis=0)
        observed.append(departure(beta / draws.std()).max())
        maxima.append(departure(errors_over_se_of_others(beta, draws)).max(axis=1))
    larger = (pd.concat(maxima, axis=1).max(axis=1) >= max(observed)).sum()
    found = fit.test(terms, null)
    assert found.statistic == pytest.approx(max(observed))
    assert found.p_value == pytest.approx((1 + larger) / 80)


@given(st.integers(0, 10**6), st.sampled_from(CI_METHODS), st.integers(19, 120))
def test_a_band_holds_each_interval_and_agrees_with_the_test(seed, method, reps):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=3) * 2
    draws = values + rng.standard_t(rng.choice([2, 50]), (reps, 3))
    found = estimates(values, draws, rng.choice([2, 9, 40, np.inf], 3), method)
    band, pointwise = found.confint(joint=True), found.confint()
    assert (band.conf_low <= pointwise.conf_low).all()
    assert (band.conf_high >= pointwise.conf_high).all()
    # An interval that counts draws is interpolated between them, and its p is not.
    if found.tidy().statistic.notna().all() and method != "symmetric":
        leaves_out_zero = (band.conf_low * band.conf_high > 0).any()
        assert (found.test().p_value <= 0.05) == leaves_out_zero


@pytest.mark.slow
def test_a_band_over_many_estimates_holds_its_level_with_few_draws():
    errors = np.random.default_rng(0).normal(size=(1500, 40, 19))
    bands = (estimates(e[0], e[0] + e[1:]).confint(joint=True) for e in errors)
    covers = np.mean([(band.prod(axis=1) < 0).all() for band in bands])
    assert covers == pytest.approx(0.95, abs=3 * np.sqrt(0.05 * 0.95 / 1500))


def test_exogeneity_is_no_effect_of_every_control_term(fit):
    terms = [term for term in fit.coef().index if "(d)" in term]
    found, expected = fit.test(hypothesis="exogeneity"), fit.test(terms, "no_effect")
    assert len(terms) == 3 and found.terms == tuple(terms)
    assert (found.statistic, found.p_value) == (expected.statistic, expected.p_value)
    assert f"Exogeneity     p-value {found.p_value:.3f}" in str(fit.summary())


@pytest.mark.parametrize("null", ["no_effect", "constant", "nonnegative"])
def test_a_failed_quantile_is_as_if_not_fitted(null):
    rng = np.random.default_rng(1)
    beta, draws = rng.normal(size=(3, 1)), rng.normal(size=(50, 3, 1))
    expected = estimates(beta[1:], draws[:, 1:])
    beta[0] = draws[:, 0] = np.nan
    found = estimates(beta, draws)
    assert found.test("x", null).p_value == expected.test("x", null).p_value
    assert_allclose(found.confint(joint=True)[1:], expected.confint(joint=True))


def test_rounding_is_no_evidence_against_a_constant_effect():
    beta = np.array([0.3, 0.1 + 0.2])
    with pytest.raises(CQIVError, match="nothing to test"):
        estimates(beta, beta + np.arange(30)[:, None]).test("x", "constant")


def test_one_quantile_cannot_show_a_constant_effect():
    one = cqiv("y ~ d", datasets.simulate(200), censor="c", reps=10)
    with pytest.raises(CQIVError, match="two quantiles"):
        one.test("d", "constant")
    with pytest.raises(CQIVError, match="control variable"):
        one.test(hypothesis="exogeneity")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("x11",), "Did you mean 'x1'"),
        (([],), "empty"),
        ((), "Name the terms"),
        (("constant",), "hypothesis='constant'"),
        (("d", "zero"), "'no_effect', 'constant'"),
        (("d", "exogeneity"), "its own terms"),
    ],
)
def test_a_bad_test_says_what_to_write(fit, arguments, words):
    with pytest.raises(CQIVError, match=words):
        fit.test(*arguments)


def test_a_joint_band_has_no_method(fit):
    with pytest.warns(CQIVWarning, match="no effect"):
        fit.confint(method="percentile", joint=True)


@pytest.mark.slow
def test_bands_cover_and_tests_have_size_and_power(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["", "--quick", "--first-stage", "ols"])
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    rates = {"coverage": [], "size": [], "power": []}
    for line in capsys.readouterr().out.split("\n\n")[0].splitlines()[1:]:
        if line[0] != " ":
            kind = rates[line.split()[0]]
        kind += [float(word) for word in line.split() if word[0].isdigit()]
    assert [len(found) for found in rates.values()] == [6, 5, 5]
    # A true rate of 5% passes this bound in 20 samples once in a thousand times.
    bound = 100 * binom.ppf(0.999, 20, 0.05) / 20
    assert min(rates["coverage"]) >= 100 - bound
    assert max(rates["size"]) <= bound
    assert min(rates["power"]) >= 70


@pytest.mark.slow
@pytest.mark.parametrize("null", ["no_effect", "constant", "nonnegative"])
def test_size_is_nominal_when_the_draws_have_the_true_distribution(null):
    errors = np.random.default_rng(0).normal(size=(2000, 200, 4, 1)).cumsum(axis=2)
    tests = [estimates(e[0], e[0] + e[1:]).test("x", null) for e in errors]
    rate = np.mean([test.p_value <= 0.05 for test in tests])
    assert rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 2000))
