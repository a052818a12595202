"""The full control terms: residual(d), and those of the products of D."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets, tobit
from cqivformula.estimator.sampling import multipliers
from tests.estimator import plain
from tests.oracles import quantile_regression

QUICK = {"n_grid": 9, "bootstrap": None}
# What differs with f, in the order of the arguments of `economy`.
DIFFERENCES = ["strength", "endogeneity", "in_y", "in_d"]


def economy(seed=0, n=600, strength=0, endogeneity=0, in_y=0, in_d=0):
    """The slope of d is 1 for every f."""
    rng = np.random.default_rng(seed)
    z, w, v, e, noise = rng.standard_normal((5, n))
    f, g = rng.integers(2, size=n), rng.choice(list("abc"), n)
    d = 5 + (1 - 0.5 * strength * f) * z + (1 + in_d * f) * w + v
    y = d + (1 + in_y * f) * w + (0.9 - 0.6 * endogeneity * f) * v + 0.5 * e - 3.5
    columns = {"y": y.clip(0), "d": d, "z": z, "w": w, "f": f, "g": g, "noise": noise}
    return pd.DataFrame(columns).assign(x=rng.uniform(1, 3, n), wt=rng.uniform(1, 3, n))


def left_of(y, x, w):
    root = np.sqrt(w)
    return y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]


@settings(max_examples=10)
@given(
    st.integers(0, 9999),
    st.sampled_from(["w", "w + I(d**2)", "w + residual(d)", "w + control(d):f"]),
    st.sampled_from(["quantile", "distribution"]),
)
def test_with_no_product_it_is_the_plain_fit_with_the_residual(seed, terms, method):
    options = {"n_grid": 9, "reps": 2, "first_stage": method, "weights": "wt"}
    data = economy(seed)
    full = cqiv(f"y ~ {terms} | d ~ z", data, **options)
    formula = f"y ~ {terms} + residual(d) | d ~ z"
    written = cqiv(formula, data, control_terms="plain", **options)
    assert full.coef().equals(written.coef()) and full.draws.equals(written.draws)


def test_a_product_by_hand():
    t = economy(in_y=1)
    fit = cqiv("y ~ w + d:x | d ~ z", t, censor=None, weights="wt", **QUICK)
    y, d, w, z, f, wt = t[["y", "d", "w", "z", "x", "wt"]].to_numpy().T
    r = np.column_stack([d**0, z, z * f, w, f])
    v = plain.control(d, r, wt, "quantile", 9)
    controls = [v, left_of(d, r, wt), v * f, left_of(d * f, r, wt)]
    x = np.column_stack([d**0, d, w, d * f, *controls])
    expected = quantile_regression(x, y, wt, 0.5)
    assert fit.first_stage.terms == ["Intercept", "z", "z:x", "w", "x"]
    added = ["control(d)", "residual(d)", "control(d):x", "residual(d:x)"]
    assert list(fit.coef().index) == ["Intercept", "d", "w", "d:x", *added]
    assert_allclose(fit.coef()[0.5].iloc[1:4], expected[1:4], rtol=1e-6)
    assert_allclose(fit.predict(latent=True)[0.5], x @ expected, atol=1e-7)
    assert_allclose(fit.predict(t[::9], latent=True)[0.5], (x @ expected)[::9], 1e-6)
    assert "the first stage gains z:x" in fit.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("differs", [None, *DIFFERENCES])
def test_equal_slopes_are_found_equal(differs):
    def gap(seed, **options):
        data = economy(seed, 3000, **({differs: 1} if differs else {}))
        fit = cqiv("y ~ w + f + d:f | d ~ z", data, **QUICK | options)
        return fit.coef().loc["d:f", 0.5]

    # One estimate's spread is under 0.08, so that of this mean is under 0.03.
    assert abs(np.mean([gap(seed) for seed in range(8)])) < 0.06
    if differs:
        assert abs(np.mean([gap(s, control_terms="plain") for s in range(8)])) > 0.1


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("f + d:f", "f + f:d + f:control(d)"),
        ("f + d:f", "f + I(d * f)"),
        ("f + d:f", "f + {f * d}"),
        ("f + d:f", "f + np.where(f, d, 0)"),
        ("f + d:f", "f + stored_f"),
        ("f + d:f", "C(f) + d:C(f)"),
        ("f + d:f", "f + I(d * (f > 0.5))"),
        ("d:f", "stored_f"),
        ("x + d:x", "x + stored_x"),
        ("x + d:x", "x + I((d - d.mean()) * (x - 2))"),
        ("I(1 / x) + d:I(1 / x)", "I(1 / x) + I(d / x)"),
        ("log(x) + d:log(x)", "log(x) + I(d * log(x))"),
        ("g + d:g", "g + stored_b + stored_c"),
        ("f + I(d**2):f", "f + I(d**2 * f)"),
        ("f + I(d**2):f", "f + square:f"),
        ("f + d:f + I(d**2):f", "f + stored_f + square:f"),
        ("f * x + d:f:x", "f * x + I(f * d * x)"),
    ],
)
def test_a_product_is_the_same_however_it_is_written(written, same):
    data = economy().eval("stored_f = d * f\nstored_x = d * x\nsquare = d**2")
    data = data.assign(**{f"stored_{k}": data.d * (data.g == k) for k in "bc"})
    a, b = (cqiv(f"y ~ w + {t} | d ~ z", data, **QUICK) for t in (written, same))
    assert_allclose(a.predict(latent=True), b.predict(latent=True), atol=1e-6)
    assert len(a.coef()) == len(b.coef())


def test_functions_of_d_that_share_an_f_share_its_residual():
    fit = cqiv("y ~ w + f + poly(d, 2):f | d ~ z", economy(), **QUICK)
    assert list(fit.coef().index)[-2:] == ["control(d):f", "residual(d:f)"]


def test_two_regressors_times_each_other_add_nothing():
    data = economy().eval("d2 = noise + x")
    fit = cqiv("y ~ w + d:d2 + d2:f | d + d2 ~ z + noise", data, **QUICK)
    assert list(fit.coef().index)[-6:] == [
        *("control(d)", "control(d2)", "residual(d)", "residual(d2)"),
        *("control(d2):f", "residual(d2:f)"),
    ]


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@pytest.mark.filterwarnings("ignore:The instruments are weak")
@given(
    st.integers(0, 9999),
    st.sampled_from(["f", "x", "g"]),
    st.booleans(),
    st.sampled_from(["z", "z + noise"]),
)
def test_least_squares_is_2sls(seed, f, is_binary, instruments):
    t = economy(seed, 300, 1, 1, 1, 1)
    t["d"] = 1.0 * (t.d > 5) if is_binary else t.d
    formula = f"y ~ w + {f} + d:{f} | d ~ {instruments}"
    fit = tobit(formula, t, censor=None, weights="wt", bootstrap=None)
    f = pd.get_dummies(t[[f]], drop_first=True).to_numpy(float)
    one_and_f = np.column_stack([t.w**0, f])
    x = np.column_stack([t.w, one_and_f, t[["d"]].to_numpy() * one_and_f])
    crossed = [t[[name]].to_numpy() * one_and_f for name in instruments.split(" + ")]
    fitted = np.column_stack([t.w, one_and_f, *crossed])
    fitted = np.transpose([c - left_of(c, fitted, t.wt.to_numpy()) for c in x.T])
    expected = np.linalg.solve(fitted.T * t.wt.values @ x, fitted.T @ (t.wt * t.y))
    slopes = fit.coef()["mean"].filter(regex="^d")
    assert_allclose(slopes, expected[-len(slopes) :], rtol=1e-6)
    assert fit.glance()["estimator"].item() == "2SLS"


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@settings(max_examples=15)
@given(
    st.integers(0, 9999),
    st.sampled_from(["w + f + d:f", "w + g + d:g", "w + d:x | firm", "w | firm"]),
    st.sampled_from([cqiv, tobit]),
    st.sampled_from([0, (0, 4), None]),
    st.booleans(),
)
def test_a_draw_is_the_fit_under_its_weights(seed, terms, estimator, censor, has_pile):
    data = economy(seed).assign(firm=np.arange(600) % 30)
    data["y"] = data.y.clip(upper=4 if censor else None)
    data["d"] = data.d.clip(lower=3.5 if has_pile else None)
    options = {"censor": censor}
    if estimator is cqiv:
        # A distribution first stage would keep the sample's thresholds in a draw.
        options |= {"n_grid": 9, "first_stage": "quantile", "quantiles": [0.3, 0.6]}
    formula = f"y ~ {terms} | d ~ z"
    draw = estimator(formula, data, weights="wt", reps=2, **options).draws.iloc[1]
    w = data.wt * multipliers("weighted", 777, 1, 600)
    refit = estimator(formula, data, weights=w, bootstrap=None, **options)
    assert_allclose(draw, refit.coef().T.to_numpy().ravel(), rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_so_it_is_where_some_clusters_never_reach_a_ceiling():
    data = datasets.simulate(1200, heteroskedastic=True).eval("y = y.clip(upper=8)")
    data["firm"] = np.random.default_rng(0).integers(40, size=1200)
    formula = "y ~ w | firm | d ~ z"
    options = {"censor": ("c", 8), "quantiles": [0.3, 0.5, 0.7], "n_grid": 15}
    draws = cqiv(formula, data, cluster="firm", reps=10, **options).draws
    for b, draw in enumerate(draws.to_numpy()):
        w = multipliers("weighted", 777, b, 40)[data.firm]
        refit = cqiv(formula, data, weights=w, bootstrap=None, **options)
        assert_allclose(draw, refit.coef().T.to_numpy().ravel(), atol=1e-7)


def test_a_rank_that_is_held_fixed_gives_the_structural_quantile():
    fit = cqiv("y ~ w + f + d:f | d ~ z", economy(0, 20_000, endogeneity=1), **QUICK)
    rows = {"d": [5.0, 5.0], "w": 0.0, "f": [0, 1]}
    found = fit.predict(rows, latent=True, control=0.841)  # v is 1
    assert_allclose(found[0.5], [1.5 + 0.9, 1.5 + 0.3], atol=0.06)


def test_noise_does_not_identify_a_product():
    with pytest.warns(CQIVWarning) as caught:
        fit = cqiv("y ~ w + f + d:f | d ~ noise", economy(0, 3000), n_grid=9, reps=40)
    assert fit.se().loc["d:f", 0.5] > 0.5
    assert any("weak for d:f" in str(warning.message) for warning in caught)


def test_an_instrument_that_moves_one_group_alone_is_weak_for_the_product():
    data = economy(0, 3000, strength=2)
    with pytest.warns(CQIVWarning, match="weak for d:f"):
        fit = cqiv("y ~ w + f + d:f | d ~ z", data, **QUICK)
    assert fit.first_stage.effective_f > 100


@pytest.mark.parametrize("formula", ["w + f + d:f | d ~ z", "f + d:f | d ~ z + noise"])
@pytest.mark.parametrize("moved", ["f", "(1 - f)"])
@pytest.mark.parametrize("method", ["quantile", "ols", "tobit"])
def test_a_group_in_which_no_instrument_varies_is_refused(formula, moved, method):
    data = economy().eval(f"z = z * {moved} \n noise = noise * {moved}")
    with pytest.raises(CQIVError, match="do not move d:f apart"):
        if method == "tobit":
            tobit(f"y ~ {formula}", data, bootstrap=None)
        else:
            cqiv(f"y ~ {formula}", data, first_stage=method, bootstrap=None)


def test_with_fewer_instruments_than_slopes_their_strength_is_zero():
    # With f left out of the second stage, only that choice identifies the product.
    data = economy().eval("z = z * (1 - f)")
    with pytest.warns(CQIVWarning) as caught:
        tobit("y ~ w + d:f | d ~ z", data, bootstrap=None)
    assert any("weak for d:f" in str(warning.message) for warning in caught)


def test_a_control_that_can_be_read_off_the_outcome_may_multiply_d():
    data = economy().eval("high = 1 * (y > 2)")
    fit = cqiv("y ~ w + high + d:high | d ~ z", data, censor=None, **QUICK)
    assert np.isfinite(fit.coef().loc["d:high"]).all()


def test_a_stored_product_whose_dummy_cannot_be_told_is_refused():
    data = economy().eval("d = d.round() - 5")
    data["d"] += np.where(data.d == 0, 0, data.noise / 10)
    data["t"] = data.d * data.f
    with pytest.raises(CQIVError, match="t is d times a dummy that is not in"):
        cqiv("y ~ w + t | d ~ z", data, **QUICK)
    assert "residual(t)" in cqiv("y ~ w + f + t | d ~ z", data, **QUICK).coef().index


def test_a_products_residual_takes_the_labels_of_its_variables():
    fit = cqiv("y ~ w + f + d:f | d ~ z", economy(), **QUICK)
    table = fit.to_markdown(labels={"d": "Dose", "f": "Female"})
    assert "Residual term: Dose × Female" in table


def test_stata_has_the_plain_term_alone():
    fit = cqiv("y ~ w + f | d ~ z", economy(), compat="stata", **QUICK)
    assert fit.glance().loc[0, ["control_terms", "extra_steps"]].tolist() == [
        "plain",
        0,
    ]
    with pytest.raises(CQIVError, match="only the plain control term"):
        cqiv("y ~ w | d ~ z", economy(), compat="stata", control_terms="full")
