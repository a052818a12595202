"""An endogenous regressor that is itself censored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, CQIVWarning, cqiv, tobit
from cqivformula.estimator.piles import Piles

FORMULA = "y ~ w | d ~ z"


def economy(share=0.25, seed=0, n=4000, top=0.0, in_y=0):
    rng = np.random.default_rng(seed)
    z, w, v, e = rng.standard_normal((4, n))
    f = rng.integers(2, size=n)
    latent = z + w + v
    low, high = np.quantile(latent, [share, 1 - top])
    d = latent.clip(low, high) - low
    y = np.maximum(d + (1 + in_y * f) * w + 0.9 * v + 0.5 * e, 0)
    return pd.DataFrame({"y": y, "d": d, "z": z, "w": w, "v": v, "f": f})


@pytest.mark.parametrize(
    ("at_floor", "at_next", "others", "is_pile"),
    [(10, 3, 400, True), (9, 1, 100, False), (10, 1, 489, False), (12, 4, 99, False)],
)
def test_what_counts_as_a_pile(at_floor, at_next, others, is_pile):
    d = np.r_[[0.0] * at_floor, [1.0] * at_next, 2 + np.arange(others)]
    w = np.ones(d.size)
    assert Piles.of(d, w).values == Piles.of(-d, w).values == [0] * is_pile


@pytest.mark.parametrize("estimator", [cqiv, tobit])
@pytest.mark.parametrize(("share", "top"), [(0.05, 0), (0.5, 0), (0, 0.25), (0.2, 0.2)])
def test_the_slope_and_a_structural_prediction_are_true(estimator, share, top):
    data = economy(share, n=20_000, top=top)
    fit = estimator(FORMULA, data, bootstrap=None)
    # The slope's standard error is under 0.02.
    assert fit.coef().loc["d"].item() == pytest.approx(1, abs=0.05)
    d = data.d.median()
    found = fit.predict({"d": d, "w": 0.0}, control=0.841, latent=True)  # v is 1
    assert found.iloc[0, 0] == pytest.approx(d + 0.9, abs=0.06)
    assert fit.nobs == round(20_000 * (1 - share - top))


@pytest.mark.filterwarnings("ignore:.*(not linear in these|Normal errors do not)")
def test_the_plain_fit_is_biased_and_keeps_every_row():
    with pytest.warns(CQIVWarning, match="no known rank"):
        fit = cqiv(FORMULA, economy(0.5), control_terms="plain", bootstrap=None)
    assert fit.coef().loc["d"].item() < 0.92 and fit.nobs == 4000


def test_tobit_is_a_tobit_on_the_residual_of_a_tobit():
    data = economy()
    first = tobit("d ~ z + w", data, bootstrap=None)
    e = (data.d - first.predict(latent=True)["mean"]) / first.glance()["sigma"].item()
    second = tobit("y ~ d + w + e", data.assign(e=e).query("d > 0"), bootstrap=None)
    fit = tobit(FORMULA, data, bootstrap=None)
    assert_allclose(fit.coef(), second.coef(), rtol=1e-6)
    assert "First stage   Tobit" in str(fit.summary()).replace("     ", "   ")


def test_a_product_follows_the_latent_regressor():
    data = economy(n=20_000, in_y=1)
    fit = cqiv("y ~ w + f + d:f | d ~ z", data, bootstrap=None)
    assert abs(fit.coef().loc["d:f"].item()) < 0.06  # its standard error is 0.02


@pytest.fixture(scope="module")
def fit():
    return cqiv(FORMULA, economy(n=1000), reps=5)


def test_displays_say_whom_it_describes(fit):
    assert fit.glance()["first_stage"].item() == "distribution" and not fit.warnings
    assert "750 of 1,000" in str(fit.summary())
    for shown in fit, fit.marginal_effects():
        assert "describe the 750 rows in which d is not censored" in shown.to_markdown()


def test_effects_average_over_the_rows_off_the_pile(fit):
    data = economy(n=1000)
    off = data.d > 0
    assert not fit.selected[0.5][~off].any()
    assert (fit.first_stage.control.notna() == off).all()
    assert (fit.predict()[0.5].notna() == off).all()
    assert fit.predict(control=0.5).notna().all(axis=None)
    with pytest.warns(CQIVWarning, match="250 of 1,000 rows.*pass control=0.5"):
        assert_allclose(fit.predict(data), fit.predict())
    moves = (fit.predict()[0.5][off] > 1e-9).mean()
    expected = moves * fit.coef().loc["d"].item()
    assert fit.marginal_effects().coef().iloc[0, 0] == pytest.approx(expected)
    at_mean = fit.average_predictions({"w": "mean"}).coef()
    assert_allclose(at_mean, fit.average_predictions({"w": data.w[off].mean()}).coef())


def test_a_first_stage_that_is_chosen_is_kept(fit):
    data = economy(n=1000)
    chosen = cqiv(FORMULA, data, first_stage="quantile", bootstrap=None)
    assert chosen.glance()["first_stage"].item() == "quantile" and chosen.nobs == 750
    assert not cqiv(FORMULA, data, first_stage_link="logit", bootstrap=None).warnings
    with pytest.warns(CQIVWarning, match="no known rank"):
        papers = cqiv(
            FORMULA, economy(0.3), control_terms="plain", extra_steps=0, bootstrap=None
        )
    refits = cqiv(FORMULA, economy(0.3), bootstrap=None).sensitivity().coef()
    assert refits["The paper's estimator"].dropna().equals(papers.coef())


def test_several_regressors_use_the_rows_off_every_pile():
    data = economy()
    z2, v2 = np.random.default_rng(1).standard_normal((2, 4000))
    data = data.assign(z2=z2, d2=np.minimum(z2 + v2, 1))
    fit = cqiv("y ~ w | d + d2 ~ z + z2", data, bootstrap=None)
    assert fit.nobs == ((data.d > 0) & (data.d2 < 1)).sum()
    assert_allclose(fit.coef().loc[["d", "d2"], 0.5], [1, 0], atol=0.1)


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_a_level_that_is_wholly_on_the_pile_has_no_effect_of_its_own():
    data = economy().assign(firm=np.arange(4000) % 40)
    data.loc[data.firm == 0, "d"] = 0.0
    fit = cqiv("y ~ w | firm | d ~ z", data, reps=3)
    assert fit.fixed_effects()[0.5].isna().tolist() == [True] + [False] * 39
    assert fit.coef().loc["d"].item() == pytest.approx(1, abs=0.1)
    assert fit.draws.notna().all(axis=None)


def test_piles_of_over_half_are_refused_but_least_squares_needs_none():
    data = economy(0.55)
    for estimator in cqiv, tobit:
        with pytest.raises(CQIVError, match=r"d is 0 in 55% .* ivqr\(\)"):
            estimator(FORMULA, data)
    assert tobit(FORMULA, data, censor=None, bootstrap=None).nobs == 4000


def test_a_regressor_whose_tobit_has_no_maximum_is_refused():
    data = economy().eval("d = z + w\nd = d.clip(-1)")
    with pytest.raises(CQIVError, match=r"Tobit .* no maximum. Use ivqr\(\)"):
        tobit(FORMULA, data)


def test_there_is_no_robust_set():
    data = economy(n=1000)
    fit = tobit("y ~ w | d ~ z + f", data, reps=20)
    assert fit.weak_iv is None and "There is no robust set" in " ".join(fit.notes)
    with pytest.raises(CQIVError, match="linear first stage"):
        tobit(FORMULA, data, weak_iv=True)
