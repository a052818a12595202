from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from cqivformula import compare, cqiv, datasets, ivqr, load, qte, tobit
from cqivformula.estimates.distribution import quantile
from cqivformula.options import CI_METHODS
from tests.estimates.records import estimates

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

DRAWS = [-1.0, 1.0, np.nan, 2.0, 3.0, 5.0]
SE = 5**0.5
CARD = "lwage ~ exper + expersq + black + south + smsa | educ ~ "
ENDS = ["conf_low", "conf_high"]


@pytest.mark.parametrize(
    ("method", "half", "p"),
    [
        ("normal", 0.67448975 * SE, 0.37109337),
        ("t", stats.t.ppf(0.75, 7) * SE, 2 * stats.t.sf(2 / SE, 7)),
        ("auto", stats.t.ppf(0.75, 2.5) * SE, 2 * stats.t.sf(2 / SE, 2.5)),
        ("symmetric", 1, (1 + 2) / 6),
        ("percentile", 1, 2 * (1 + 1) / 6),
    ],
)
def test_half_intervals_and_p_values_by_hand(method, half, p):
    found = estimates(2.0, DRAWS, 2.5, method)
    assert_allclose(found.se(), SE)
    assert_allclose(found.confint(0.5), [[2 - half, 2 + half]])
    assert_allclose(found.pvalue(), p)


def test_only_the_percentile_interval_follows_skewed_draws():
    found = estimates(2.0, [2.0, 2.5, 3.0, 4.0, 10.0])
    assert_allclose(found.confint(0.5, "percentile"), [[2.5, 4]])
    assert_allclose(found.confint(0.5, "symmetric"), [[1, 3]])


@pytest.mark.parametrize("method", CI_METHODS)
@pytest.mark.parametrize(
    ("value", "draws", "freedom"),
    [
        (np.nan, [np.nan] * 3, np.inf),
        (1.0, [2.0, np.nan, np.nan], np.inf),
        (1.0, [1.0] * 9, np.inf),
        (1.0, [0.0, 1.0, 3.0], np.nan),
    ],
    ids=["no estimate", "one draw", "equal draws", "one cluster"],
)
def test_what_has_no_standard_error_has_no_inference(method, value, draws, freedom):
    found = estimates(value, draws, freedom, method)
    assert found.tidy().loc[:, "std_error":].isna().all(axis=None)
    assert found.vcov(0.01).isna().all(axis=None)
    assert found.confint(joint=True).isna().all(axis=None)


@given(
    arrays(float, (12, 3), elements=st.floats(-9, 9) | st.just(np.nan)),
    st.floats(0.01, 0.99),
)
def test_quantiles_are_numpys(draws, share):
    draws[:2] = [[0.5], [-1.5]]
    expected = np.nanquantile(draws, share, axis=0)
    assert_allclose(quantile(draws, share), expected, atol=1e-12)


def test_a_few_wild_draws_do_not_make_the_interval():
    draws = 1 + stats.norm.ppf(np.arange(1, 200) / 200)
    wild = np.append(draws, 500)
    found = estimates(1.0, wild)
    assert_allclose(found.confint(), [np.quantile(wild, [0.025, 0.975])])
    assert found.pvalue().iloc[0, 0] == 2 * (1 + (wild <= 0).sum()) / 201
    assert "percentile" in found.notes[0] and not found.warnings
    for keeps_t in estimates(1.0, wild, 29), estimates(1.0, wild, replicate_scale=1.0):
        assert keeps_t.confint().conf_high.item() > 50 and not keeps_t.notes


def test_an_ordinary_value_keeps_its_normal_interval():
    fit = cqiv("y ~ w | d ~ z", datasets.simulate(3000), censor="c")
    for found in fit, fit.marginal_effects(), fit.average_predictions({"d": [2]}):
        assert found.confint().iloc[:2].equals(found.confint(method="normal").iloc[:2])
        assert np.isinf(found.tidy().df[:2]).all()


@pytest.mark.parametrize("cluster", [None, "g"])
def test_adding_one_moves_the_interval_by_one(cluster):
    data = datasets.simulate(300).assign(g=np.arange(300) % 9)
    fit = cqiv("y ~ w | d ~ z", data, censor="c", quantiles=[0.5, 0.7], cluster=cluster)
    for found in fit, fit.marginal_effects(["d", "w"]):
        more = found.derive(lambda b: b + 1)
        assert_allclose(more.confint(), found.confint() + 1)
        assert more.tidy().df.equals(found.tidy().df)


def test_a_function_or_a_difference_has_the_fewest_degrees_of_its_parts():
    data = datasets.simulate(1000).eval("g = index % 50\none = g < 1\nfour = g < 4")
    fit = partial(tobit, data=data, censor="c", cluster="g", reps=20)
    both, other = fit("y ~ d + one + four"), fit("y ~ d + one + four + w")
    df = both.tidy().set_index("term").df
    functions = both.derive(
        lambda b: {"d": b["d"], "sum": b["d"] + b.iloc[3], "none": b["d"] * b.iloc[2]}
    )
    assert_allclose(functions.tidy().df, [df["d"], df.iloc[3], np.nan])
    assert functions.se()["mean"].isna().tolist() == [False, False, True]
    gap = compare({"a": both, "b": other}).difference("a", "b").tidy()
    assert_allclose(gap.df, np.minimum(df.to_numpy(), other.tidy().df[:4]))
    assert gap.std_error.isna().tolist() == [False, False, True, False]


def sample(instruments, strength, seed=0):
    rng = np.random.default_rng(seed)
    z, (v, e) = rng.normal(size=(600, instruments)), rng.normal(size=(2, 600))
    d = strength * z.sum(axis=1) + v
    data = pd.DataFrame(z).add_prefix("z").assign(d=d, y=(d + v + e).clip(-1))
    return f"y ~ 1 | d ~ {' + '.join(data.columns[:instruments])}", data


@pytest.mark.parametrize(
    ("estimator", "instruments", "strength", "options", "is_robust"),
    [
        (cqiv, 1, 0.1, {}, True),
        (cqiv, 1, 1.0, {"weak_iv": True}, False),
        (cqiv, 3, 1.0, {}, True),
        (cqiv, 3, 1.0, {"control_terms": "plain"}, False),
        (cqiv, 3, 1.0, {"ci_method": "normal"}, False),
        (tobit, 3, 1.0, {"control_terms": "plain"}, True),
        (ivqr, 1, 0.1, {"censor": None}, True),
        (ivqr, 3, 1.0, {"censor": None}, False),
    ],
)
def test_when_the_robust_set_is_the_interval(
    estimator, instruments, strength, options, is_robust, tmp_path
):
    formula, data = sample(instruments, strength)
    fit = estimator(formula, data, **{"censor": -1, "reps": 40} | options)
    row, pieces = fit.tidy().iloc[1], fit.weak_iv.confint()
    expected = fit.confint(method="normal").iloc[1]
    if is_robust:
        expected = pieces.conf_low.min(), pieces.conf_high.max()
    assert_allclose(row[ENDS].astype(float), expected)
    assert (row.p_value == fit.weak_iv.pvalue().item()) == is_robust
    assert ("the robust set's" in fit.to_latex()) == is_robust
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").tidy().equals(fit.tidy())


def test_a_set_has_the_degrees_of_freedom_of_its_coefficient():
    """As the first stage becomes exact, the set becomes the t interval."""
    rng = np.random.default_rng(0)
    g = np.arange(500) // 10
    v, e = rng.normal(size=(2, 50))[:, g] + rng.normal(size=(2, 500))
    d = (g < 4) + 1e-4 * v
    data = pd.DataFrame({"y": d + e, "d": d, "z": g < 4, "g": g})
    fit = tobit("y ~ 1 | d ~ z", data, censor=None, cluster="g", weak_iv=True)
    shares = np.array([46**2] * 4 + [4**2] * 46) / (4 * 46**2 + 46 * 4**2)
    half = stats.t.ppf(0.975, 1 / np.sum(shares**2) - 1) * fit.se().loc["d", "mean"]
    ends = fit.weak_iv.confint()[ENDS].iloc[0]
    assert_allclose(ends - fit.coef().loc["d", "mean"], [-half, half], rtol=1e-3)


def test_no_set_is_the_interval_where_the_instruments_disagree():
    formula, data = sample(3, 1.0)
    fit = tobit(formula, data.eval("y = d + 0.5 * z0 + y / 9"), censor=None)
    assert "disagree" in fit.warnings[0]
    assert fit.confint().iloc[1].equals(fit.confint(method="normal").iloc[1])


def test_draws_rise_to_what_the_set_needs_unless_they_were_chosen():
    formula, data = sample(23, 0.5)
    fit = tobit(formula, data, censor=None)
    assert len(fit.draws) == fit.glance().reps[0] == 230 and fit.weak_iv
    assert tobit(formula, data, censor=None, reps=200).weak_iv is None


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("instruments", [1, 3])
def test_the_interval_at_another_level_is_that_levels_set(instruments, level):
    fit = partial(tobit, *sample(instruments, 0.15), censor=None)
    assert_allclose(
        fit().confint(level).iloc[1], fit(level=level).confint().iloc[1], 1e-3
    )


def test_an_interval_with_no_ends_has_no_stars_and_is_drawn(real_data):
    fit = tobit(CARD + "nearc2", real_data("card"), censor=None)
    row = fit.tidy().iloc[1]
    assert row.p_value < 0.05 and row[ENDS].tolist() == [-np.inf, np.inf]
    table = fit.to_markdown(terms="educ", stars=True, inference="ci", notes=False)
    assert "(-∞, ∞)" in table and "*" not in table
    assert fit.test("educ").p_value > 0.05
    quantiles = cqiv(CARD + "nearc2", real_data("card"), censor=None, reps=20)
    for found in fit, quantiles:
        (panel,) = found.plot("educ").axes
        assert [arrow.arrow_patch is not None for arrow in panel.texts] == [True] * 2
        assert np.isfinite([*panel.get_xlim(), *panel.get_ylim()]).all()
    pyplot.close("all")


def test_an_interval_of_the_compliers_quantile_stops_at_the_limit():
    rng = np.random.default_rng(0)
    d = np.arange(400) % 2
    data = {"d": d, "y": (d + rng.normal(size=400)).clip(0)}
    tidy = qte("y ~ 1 | d ~ d", data, quantiles=0.55).tidy().set_index("term")
    untreated = tidy.loc["d=0"]
    assert untreated.estimate - 2 * untreated.std_error < untreated.conf_low == 0
    assert tidy.conf_low["d=1"] > 0
