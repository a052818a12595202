import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import ndtri

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets

U = [0.3, 0.5, 0.7]
SPLINE = BSpline([-9] * 4 + [1.5] + [16] * 4, np.eye(5), 3)

# A formula's controls, their columns given (d, w, control), and those columns' slopes.
MODELS = {
    "quadratic": (
        "w + I(d**2)",
        lambda d, w, v: [w, d**2],
        lambda d, w, v: [0 * d, 2 * d],
    ),
    "interaction": (
        "w + d:w + d:control(d)",
        lambda d, w, v: [w, d * w, d * v],
        lambda d, w, v: [0 * d, w, v],
    ),
    # With the intercept and d, three B-splines complete the basis.
    "spline": (
        "w + bs(d, knots=[1.5], lower_bound=-9, upper_bound=16)",
        lambda d, w, v: [w, *SPLINE(d).T[1:4]],
        lambda d, w, v: [0 * d, *SPLINE(d, 1).T[1:4]],
    ),
}


def sample(side, n=700, seed=5):
    data = datasets.simulate(n, seed)
    data["wt"] = 1 + np.arange(n) % 3
    data["c"] += 0.4 * (np.arange(n) % 2)
    data["y"] = np.maximum(data.y, data.c)
    return data if side == "left" else data.assign(y=-data.y, c=-data.c)


def residual(data, w, new=None):
    """The OLS control term, from the normal equations."""
    r = np.column_stack([data.z**0, data.z, data.w])
    pi = np.linalg.solve(r.T @ (r * w[:, None]), r.T @ (w * data.d))
    sigma = np.sqrt(np.average((data.d - r @ pi) ** 2, weights=w))
    new = data if new is None else new
    return (new.d - pi[0] - pi[1] * new.z - pi[2] * new.w).to_numpy() / sigma


class Case:
    def __init__(self, model, side):
        controls, self.columns, self.slopes = MODELS[model]
        self.data, self.side = sample(side), side
        self.w = self.data.wt.to_numpy(float)
        self.v = residual(self.data, self.w)
        options = {"censor": "c", "censor_side": side, "weights": "wt"}
        options |= {"first_stage": "ols", "control_terms": "plain"}
        formula = f"y ~ {controls} | d ~ z"
        if model == "spline":
            with pytest.warns(CQIVWarning, match=r"bs\(d"):
                self.fit = cqiv(formula, self.data, quantiles=U, reps=2, **options)
        else:
            self.fit = cqiv(formula, self.data, quantiles=U, reps=2, **options)
        coef = self.fit.coef()
        self.beta = pd.concat([coef.drop("control(d)"), coef.loc[["control(d)"]]])

    def latent(self, data, v):
        d, w = data.d.to_numpy(), data.w.to_numpy()
        x = np.column_stack([d**0, d, *self.columns(d, w, v), v])
        return x @ self.beta.to_numpy()

    def observed(self, data, v):
        limit = np.maximum if self.side == "left" else np.minimum
        return limit(self.latent(data, v), data[["c"]].to_numpy())


@pytest.fixture(
    scope="module",
    params=[(model, side) for model in MODELS for side in ("left", "right")],
    ids="-".join,
)
def case(request):
    return Case(*request.param)


def test_effects_by_hand(case):
    d, w = case.data.d.to_numpy(), case.data.w.to_numpy()
    dx = np.column_stack([0 * d, d**0, *case.slopes(d, w, case.v), 0 * d])
    slope = dx @ case.beta.to_numpy()
    gap = case.latent(case.data, case.v) - case.data[["c"]].to_numpy()
    moves = (gap if case.side == "left" else -gap) > 1e-9
    assert 0.3 < moves.mean() < 0.8
    for latent, rows in ((True, slope), (False, slope * moves)):
        found = case.fit.marginal_effects(latent=latent).coef()
        assert_allclose(found.loc["d"], np.average(rows, 0, case.w), rtol=1e-6)


def test_predictions_by_hand(case):
    fit, data = case.fit, case.data
    assert_allclose(fit.predict(latent=True), case.latent(data, case.v), atol=1e-8)
    assert_allclose(fit.predict(), case.observed(data, case.v), atol=1e-8)

    new = sample(case.side, 40, seed=6).drop(columns=["y", "wt"])
    v = residual(data, case.w, new)
    assert_allclose(fit.predict(new), case.observed(new, v), atol=1e-8)
    for rows, given in ((new, new.drop(columns="z")), (data, None)):
        fixed = np.full(len(rows), ndtri(0.8))
        found = fit.predict(given, control=0.8)
        assert_allclose(found, case.observed(rows, fixed), atol=1e-8)


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ w + d:w | d ~ z"
    return cqiv(formula, sample("left"), censor="c", quantiles=U, reps=40)


def test_another_regressor_can_stand_for_d(fit):
    beta = fit.coef()
    expected = beta.loc["w"] + beta.loc["d:w"] * sample("left").d.mean()
    expected += beta.loc["control(d):w"] * fit.first_stage.control.mean()
    assert_allclose(fit.marginal_effects("w", latent=True).coef().loc["w"], expected)


def test_a_linear_latent_effect_is_the_coefficient_in_every_draw():
    fit = cqiv(
        "y ~ w | d ~ z", sample("right"), censor="c", censor_side="right", reps=20
    )
    effect = fit.marginal_effects(latent=True)
    assert_allclose(effect.draws, fit.draws.xs("d", axis=1, level="term"))
    assert effect.test().statistic == pytest.approx(fit.test("d").statistic)


def test_each_draw_averages_with_its_own_weights():
    # With next to no noise, the effect varies only through the mean of 2x.
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = {"x": x, "y": x**2 + rng.normal(0, 1e-6, 400)}
    effect = cqiv("y ~ x + I(x**2)", data, censor=None, reps=400).marginal_effects("x")
    assert effect.se().iloc[0, 0] == pytest.approx(2 * x.std() / 20, rel=0.12)


def test_effects_offer_what_a_fit_does(fit):
    effect = pickle.loads(pickle.dumps(fit.marginal_effects()))
    tidy = effect.tidy()
    assert list(tidy) == list(fit.tidy()) and list(tidy["quantile"]) == U
    assert_allclose(tidy.std_error, effect.draws.std())
    assert (effect.confint(joint=True).conf_low < tidy.estimate.to_numpy()).all()
    assert effect.test(hypothesis="nonpositive").p_value == 1 / 41
    assert "effect on observed y" in str(effect.summary())
    assert f"{tidy.estimate[0]:.3f}" in effect.to_latex()


def test_a_precomputed_square_is_refused_with_the_formula_to_write(engel):
    formula = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
    fit = cqiv(formula, engel, bootstrap=None)
    with pytest.raises(CQIVError, match=r"(?s)logexp2.*I\(logexp ?\*\* ?2\)"):
        fit.marginal_effects()


def test_an_exogenous_model_needs_the_variable_named():
    fit = cqiv("y ~ d + w", sample("left"), censor="c", bootstrap=None)
    with pytest.raises(CQIVError, match="Name a regressor"):
        fit.marginal_effects()
    assert fit.marginal_effects("d").se().isna().all(axis=None)
    with pytest.raises(CQIVError, match="True or False"):
        fit.marginal_effects("d", latent="no")
