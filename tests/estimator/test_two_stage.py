"""Two-stage least squares of every column before the ~."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, load, tobit
from cqivformula.estimator.sampling import multipliers

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

IN_R = pd.read_csv(Path(__file__).parents[1] / "data/ivreg.csv")
MODELS = {
    "arms": "exper | I(k == 1) + I(k == 2) ~ C(near)",
    "category": "exper | smsa | C(k) ~ C(near) + C(near):south",
    "interaction": "black + exper | college + college:black ~ nearc4 + nearc4:black",
    "square": "age | educ + I(educ**2) ~ nearc4 + nearc2 + smsa66",
    "crossed": "1 | C(college) * C(south) ~ C(nearc4) * C(south)",
}


@pytest.fixture
def card(real_data):
    columns = "k = 1 * (educ > 12) + (educ > 15)\nnear = nearc2 + nearc4"
    return real_data("card").eval(f"{columns}\ncollege = 1 * (educ > 12)")


@pytest.mark.parametrize("name", MODELS)
def test_it_agrees_with_ivreg(card, name, tmp_path):
    fit = tobit(f"lwage ~ {MODELS[name]}", card, censor=None, weights="weight", reps=2)
    expected = IN_R[IN_R.model == name]
    if name == "category":
        expected = expected[~expected.term.str.contains("Intercept|smsa")]
    found = fit.coef()["mean"].filter(regex="^(?!control)")
    assert_allclose(found, expected.estimate, rtol=1e-7)
    assert fit.glance().estimator[0] == "2SLS"
    assert not any("distinct values" in warning for warning in fit.warnings)
    assert_allclose(fit.predict(card), fit.predict(), atol=1e-8)
    fit.save(tmp_path / "fit")
    assert str(load(tmp_path / "fit").summary()) == str(fit.summary())


def arms(rows=20_000):
    rng = np.random.default_rng(0)
    z, female = rng.integers(3, size=rows), rng.integers(2, size=rows)
    v, e = rng.standard_normal((2, rows))
    k = np.where(abs(v) > 1, 1 + np.sign(v), z).astype(int)
    y = np.array([0, 2, 1])[k] + v + e
    labels = np.array(["a", "b", "c"])[k]
    return pd.DataFrame({"y": y, "k": k, "z": z, "female": female, "arm": labels})


@pytest.mark.parametrize("stage", ["I(k == 1) + I(k == 2)", "C(k)", "arm"])
def test_three_arms(stage):
    data = arms()
    fit = tobit(f"y ~ 1 | {stage} ~ C(z)", data, censor=None, reps=20)
    assert (abs(fit.coef()["mean"][1:3] - [2, 1]) < 3 * fit.se()["mean"][1:3]).all()
    x, z = (
        np.eye(3)[data[name]] + [1, 0, 0] * (data[[name]] > 0).to_numpy()
        for name in "kz"
    )
    z = z * multipliers("weighted", 777, 3, len(data))[:, None]
    assert_allclose(fit.draws.iloc[3, :3], np.linalg.solve(z.T @ x, z.T @ data.y))
    assert fit.test(hypothesis="exogeneity").p_value < 0.05
    if "+" not in stage:
        assert_allclose(fit.marginal_effects().coef(), fit.coef()[1:3])


@pytest.mark.parametrize("instruments", ["z + z:female", "z"])
def test_an_interaction_before_the_bar_is_shown_the_2sls_formula(instruments):
    data = arms(2000).eval("d = 1 * (k > 0)")
    options = {"censor": None, "bootstrap": None}
    written = f"y ~ female + d:female | d ~ {instruments}"
    fit = tobit(written, data, control_terms="plain", **options)
    stage = re.search('as in "(.*)"', fit.warnings[0])[1]
    formula = f"y ~ female | {stage.replace('w', 'female')}"
    slopes = [t.z.cov(t.y) / t.z.cov(t.d) for _, t in data.groupby("female")]
    for better in tobit(formula, data, **options), tobit(written, data, **options):
        assert better.glance().estimator[0] == "2SLS" and not better.warnings
        assert_allclose(better.marginal_effects(by="female").coef()["mean"], slopes)


@pytest.mark.parametrize(
    ("formula", "censor", "words"),
    [
        ("y ~ 1 | C(k) ~ z", None, "2 endogenous regressors, but only 1"),
        ("y ~ control(arm):female | arm ~ C(z)", None, "no place for control"),
        ("y ~ 1 | k + k:female ~ z + z:female", -99, "censor=None instruments"),
        ("y ~ 1 | arm ~ C(z)", -99, "must be numeric"),
    ],
)
def test_refusals(formula, censor, words):
    with pytest.raises(CQIVError, match=words):
        tobit(formula, arms(500), censor=censor)
