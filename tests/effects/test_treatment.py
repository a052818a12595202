"""Effects of a treatment that moves whole groups on and off a limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, cqiv, ivqr, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

DECILES = np.arange(1, 10) / 10


def sample(latent, low=0, high=None, rows=8000, share=0.5):
    rng = np.random.default_rng(0)
    v, x, own = rng.standard_normal((3, rows))
    z, g = rng.integers(2, size=rows), 1 * (rng.random(rows) < share)
    data = pd.DataFrame({"g": g, "z": z, "x": x, "e": 0.6 * v + 0.8 * own})
    data["d"] = 1 * (2 * z - 1 + 0.8 * v > 0)
    return data.assign(y=data.eval(latent).clip(low, high))


@pytest.mark.parametrize("formula", ["y ~ 1 | g | d ~ z", "y ~ g | d ~ z"])
def test_a_group_that_is_censored_only_when_untreated_has_no_observed_effect(formula):
    fit = ivqr(formula, sample("3 - 4 * g + 3 * d + e"), reps=20)
    for call in (
        fit.marginal_effects,
        lambda: fit.marginal_effects(by="g"),
        lambda: fit.average_predictions({"d": 1}),
    ):
        with pytest.raises(
            CQIVError, match=r"(50|100)% .* no fitted value.*latent=True"
        ):
            call()
    latent = fit.marginal_effects(latent=True, by="g").tidy()
    assert (abs(latent.estimate - 3) < 3 * latent.std_error).all()


def test_nor_has_one_that_is_at_a_ceiling_only_when_treated():
    data = sample("1 + 2 * g + 3 * d + e", 0, 5.5)
    fit = ivqr("y ~ 1 | g | d ~ z", data, censor=(0, 5.5), bootstrap=None)
    with pytest.raises(CQIVError, match="no fitted value"):
        fit.average_predictions({"d": 0})


def test_nor_has_one_that_the_treatment_moves_from_limit_to_limit():
    data = sample("3 + d + 0.3 * e + g * 20 * (d - 0.5)", 0, 8)
    fit = ivqr("y ~ 1 | g | d ~ z", data, censor=(0, 8), bootstrap=None)
    assert data.y[data.g == 1].isin([0, 8]).all()
    with pytest.raises(CQIVError, match="no fitted value"):
        fit.marginal_effects()


def test_a_group_that_is_always_censored_lies_on_the_limit():
    data = sample("3 - 40 * g + 3 * d + e")
    effect = ivqr("y ~ 1 | g | d ~ z", data, reps=20).marginal_effects(by="g").tidy()
    assert abs(effect.estimate[0] - 3) < 3 * effect.std_error[0] < 0.3
    assert effect.estimate[1] == 0


def test_a_tiny_group_is_let_pass_but_not_as_a_group_of_its_own():
    data = sample("3 - 4 * g + 3 * d + e", share=0.006)
    fit = ivqr("y ~ 1 | g | d ~ z", data, bootstrap=None)
    assert not fit.selected[0.5][data.g == 1].any()
    effect = fit.marginal_effects()
    assert abs(effect.coef().iloc[0, 0] - 3) < 0.15
    assert any("no fitted value" in note for note in effect.notes)
    with pytest.raises(CQIVError, match=r"100% of a group"):
        fit.marginal_effects(by="g")


def test_setting_every_row_into_a_tiny_group_is_refused():
    data = sample("3 - 4 * g + 3 * d + e", share=0.006)
    fit = ivqr("y ~ g | d ~ z", data, bootstrap=None)
    with pytest.raises(CQIVError, match="100%"):
        fit.marginal_effects(at={"g": 1})


def test_a_draw_that_loses_such_a_group_has_no_effect():
    data = sample("3 - 2.9 * g + 3 * d + e", rows=2000)
    fit = ivqr("y ~ g | d ~ z", data, reps=40)
    lost = fit.draws[0.5, "g"].isna()
    assert fit.selected.all(axis=None) and 0 < lost.sum() < 35
    assert fit.marginal_effects().draws[0.5, "d"].isna().equals(lost)


@pytest.mark.slow
def test_a_failed_quantile_is_not_put_on_the_floor():
    fit = ivqr(
        "y ~ x | d ~ z",
        sample("3 * d + 0.1 * x + e"),
        quantiles=DECILES,
        bootstrap=None,
    )
    assert not fit.diagnostics().complete[0.1]
    with pytest.raises(
        CQIVError, match=r"quantile 0.[1-4].*does not place it on a limit"
    ):
        fit.structural_quantiles({"d": [1]})


def test_nor_is_one_that_has_no_root():
    # Only the instrument moves the low ranks, and the treatment is rare.
    data = sample("e")
    data["d"] = data.z * (data.index % 50 == 0)
    data["y"] = (5 + data.e + 3 * data.z).clip(2)
    fit = ivqr("y ~ 1 | d ~ z", data, censor=2, quantiles=[0.01, *DECILES], reps=2)
    assert "no coefficient meets" in fit.diagnostics().reason[0.5]
    with pytest.raises(CQIVError, match="no coefficient meets"):
        fit.structural_quantiles({"d": [1]})


@pytest.mark.parametrize("coding", [(1, 2), (-1, 1), (0.1, 0.35), (2, 1)])
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [(ivqr, "y ~ x | d ~ z"), (cqiv, "y ~ x + d"), (tobit, "y ~ x + d")],
)
def test_the_effect_of_two_values_is_their_difference_per_unit(
    estimator, formula, coding
):
    data = sample("2 * d + x + e", rows=2000)
    plain = estimator(formula, data, reps=3).marginal_effects("d")
    coded = data.assign(d=np.array(coding, np.float32)[data.d])
    found = estimator(formula, coded, reps=3).marginal_effects("d")
    assert_allclose(found.draws * np.diff(coding), plain.draws, rtol=1e-5)
    assert f"{min(coding):g} to {max(coding):g}" in found.notes[-1]


def test_two_values_still_have_a_derivative_on_request_and_values_between():
    data = sample("2 * d + x + e", rows=2000).eval("d = d + 1")
    fit = tobit("y ~ x + d", data, bootstrap=None)
    step = fit.average_predictions({"d": [1.5, 1.5 + 1e-6]}).coef().diff().iloc[1, 0]
    slope = fit.marginal_effects("d", at={"d": 1.5}).coef().iloc[0, 0]
    assert slope == pytest.approx(step / 1e-6, rel=1e-5)
    with pytest.raises(CQIVError, match="a change between two values"):
        fit.marginal_effects("d", elasticity=True)
