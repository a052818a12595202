"""One input for each rule of effects, with its true value."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, CQIVWarning, cqiv, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

GRID = np.arange(1, 10) / 10


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    z, v, e, w = rng.standard_normal((4, 3000))
    frame = {"z": z, "v": v, "e": e, "w": w, "d": z + v, "firm": np.arange(3000) % 50}
    return pd.DataFrame(frame).assign(floor=rng.uniform(0, 2, 3000))


def fit(formula, data, **options):
    return cqiv(formula, data, **{"first_stage": "ols", "reps": 20} | options)


def near(found, truth):
    estimate, se = found.coef().to_numpy(), found.se().to_numpy()
    assert (np.abs(estimate - truth) < 4 * se).all() and (se < 0.08).all()


@pytest.mark.parametrize(
    "terms", ["w*size | firm", "w + w:size | firm", "w*size + C(firm)"]
)
def test_a_variable_that_the_firms_absorb_has_no_effect(data, terms):
    data["size"] = np.sin(data.firm)
    data["y"] = data.eval("2 + d + 2*size + 0.3*size*w + 0.5*v + e").clip(0)
    found = fit(f"y ~ {terms} | d ~ z", data, bootstrap=None)
    for options in {"latent": True}, {"change": (0, 0.5)}, {"elasticity": True}:
        with pytest.raises(CQIVError, match=r"not identified|says nothing"):
            found.marginal_effects("size", **options)
    slope = found.marginal_effects("w", latent=True).coef().iloc[0, 0]
    assert slope == pytest.approx(0.3 * data["size"].mean(), abs=0.1)


@pytest.mark.parametrize(
    "terms",
    [
        "educ + age + exper + I(exper**2)",
        "exper + I(exper**2) + educ + age",
        "educ + age + I(exper**2)",
    ],
)
def test_experience_cannot_move_with_age_and_schooling_fixed(data, terms):
    data = data.assign(educ=8 + data.index % 9, age=25 + data.index % 31)
    data = data.eval("exper = age - educ - 6\ny = 0.1*educ + 0.05*exper + e")
    found = cqiv(f"y ~ w + {terms}", data, censor=None, bootstrap=None)
    with pytest.raises(CQIVError, match="effect of exper is not identified"):
        found.marginal_effects("exper")
    assert_allclose(found.marginal_effects("w").coef(), found.coef().loc[["w"]])


def test_a_redundant_function_of_the_variable_does_no_harm(data):
    found = cqiv("e ~ w + I(2 * w)", data, censor=None, bootstrap=None)
    assert_allclose(found.marginal_effects("w").coef(), found.coef().loc[["w"]])


@pytest.fixture
def firms(data):
    data["index"] = np.where(data.firm < 15, -12, 2) + data.d + 0.5 * data.v
    return data.assign(y=(data["index"] + data.e).clip(0))


def test_firms_that_are_always_at_zero_count(firms):
    found = fit("y ~ 1 | firm | d ~ z", firms)
    effect = found.marginal_effects()
    near(effect, (firms["index"] > 0).mean())
    assert "900 rows" in " ".join(effect.notes) and "900 rows" in effect.to_markdown()
    curve = found.average_predictions({"d": 0}).coef().iloc[0, 0]
    assert curve == pytest.approx((firms["index"] - firms.d).clip(0).mean(), abs=0.1)
    near(tobit("y ~ 1 | firm | d ~ z", firms).marginal_effects(), (firms.y > 0).mean())


def test_a_latent_slope_covers_them_and_a_latent_level_says_that_it_does_not(firms):
    firms["w"] += 3 * (firms.firm < 15)
    found = fit("y ~ w + d:w | firm | d ~ z", firms, bootstrap=None)
    b = found.coef()[0.5]
    for change in None, (0, 1):
        slope = found.marginal_effects(latent=True, change=change).coef().iloc[0, 0]
        assert slope == pytest.approx(b["d"] + b["d:w"] * firms.w.mean())
    table = found.average_predictions({"d": 0}, latent=True).to_markdown()
    assert "Rows averaged" in table and "2,100" in table and "left out" in table


def test_each_firm_lies_on_its_own_limit(firms):
    firms["y"] = firms.y.clip(upper=4).mask(firms.firm < 10, 4)
    found = fit("y ~ 1 | firm | d ~ z", firms, censor=(0, 4), quantiles=GRID, reps=3)
    on_limit = found.predict(control=0.5).apply(lambda m: m.fillna(firms.y))
    level = found.average_predictions({"d": 0}, control=0.5).coef()
    at_zero = found.predict(firms.assign(d=0), control=0.5)
    assert on_limit.notna().all(axis=None)
    assert_allclose(level.iloc[0, 4], at_zero[0.5].fillna(firms.y).mean())
    curve = found.structural_quantiles({"d": 0}).coef().iloc[0]
    assert curve[0.1] < 0.5 and 1 < curve[0.5] < 3 and curve[0.9] == 4


@pytest.mark.parametrize("censor", [None, (0, 4)])
def test_a_firm_that_a_draw_loses_plays_no_part(data, censor):
    data["y"] = data.eval("2 + d + 0.5*v + e").clip(*censor or (None, None))
    options = {"cluster": "firm", "bootstrap": "nonparametric", "reps": 5}
    found = fit("y ~ 1 | firm | d ~ z", data, censor=censor, quantiles=GRID, **options)
    assert found.structural_quantiles({"d": 0}).draws.notna().all(axis=None)


@pytest.mark.parametrize("given", ["column", "array"])
@pytest.mark.parametrize("controls", ["floor", "w"])
def test_a_limit_moves_when_it_is_set(data, given, controls):
    index = data.eval("1 + d + 0.5*v")
    data["y"] = np.maximum(index + data.e, data.floor)
    censor = "floor" if given == "column" else data.floor.to_numpy()
    found = fit(f"y ~ {controls} | d ~ z", data, censor=censor)
    if (given, controls) == ("array", "w"):
        with pytest.raises(CQIVError, match="not a regressor"):
            found.marginal_effects("floor")
        return
    change = found.marginal_effects("floor", change=(0.5, 1.5))
    near(change, (index.clip(1.5) - index.clip(0.5)).mean())
    near(found.marginal_effects("floor"), (index < data.floor).mean())


def test_a_limit_that_follows_a_variable_in_the_data_is_warned_of(data):
    data = data.assign(g=np.resize(["a", "b"], 3000), floor=np.resize([0, 1], 3000))
    data["y"] = np.maximum(1 + data.d + data.e, data.floor)
    found = cqiv("y ~ d + g", data, censor="floor", bootstrap=None)
    with pytest.warns(CQIVWarning, match="is a function of g, but each row keeps"):
        found.marginal_effects("g")
    both = found.average_predictions({"g": "b", "floor": 1})
    assert_allclose(
        both.coef().iloc[0], found.predict(data.assign(g="b", floor=1)).mean()
    )
    assert not both.warnings and not found.marginal_effects("g", latent=True).warnings


def test_a_limit_that_no_row_reached_still_stops_predictions(data):
    data = data.assign(
        y=(2 + data.d + data.e).clip(0), lo=0.0, hi=99.0 + data.index % 3
    )
    found = cqiv("y ~ d", data, censor=("lo", "hi"), bootstrap=None)
    new = pd.DataFrame({"d": [3.0], "lo": 0.0, "hi": 1.0})
    assert found.predict(new).iloc[0, 0] == 1
    assert found.average_predictions({"d": 500}).coef().iloc[0, 0] == pytest.approx(100)
    with pytest.warns(CQIVWarning, match="do not stop there"):
        assert found.predict(new[["d", "lo"]]).iloc[0, 0] == pytest.approx(5, abs=0.3)
    for call in (
        lambda: found.predict(new.assign(lo=2.0)),
        lambda: found.average_predictions({"lo": 200}),
    ):
        with pytest.raises(CQIVError, match="low must be below high"):
            call()


def test_a_limit_of_0_that_is_given_holds_though_no_row_is_at_it(data):
    found = tobit("y ~ d", data.eval("y = 9 + d + e"), censor=0, bootstrap=None)
    assert found.predict({"d": -20}).iloc[0, 0] == pytest.approx(0, abs=1e-9)


@pytest.fixture
def exact(data):
    data = data.assign(x=data.floor + 1, b=data.index % 2)
    data["y"] = data.eval("1 + x**2 + x*w + b*w + 1e-9*e")
    return cqiv("y ~ x*w + I(x**2) + b + b:w", data, censor=None, reps=3), data


def test_effects_at_other_values(exact):
    found, data = exact
    effects = found.marginal_effects(["x", "b"], at={"w": [-1, 2]}).coef()[0.5]
    slope = 2 * data.x.mean()
    expected = {"x[w=-1]": slope - 1, "x[w=2]": slope + 2, "b[w=-1]": -1, "b[w=2]": 2}
    assert effects.to_dict() == pytest.approx(expected)
    curve = found.marginal_effects("x", at={"x": [1.5, 2, 2.5], "w": 1}, by="b")
    assert_allclose(curve.coef()[0.5], [4, 4, 5, 5, 6, 6], 1e-6)
    assert curve.coef().index[1] == "x[x=1.5, w=1, b=1]"
    axes = curve.plot().axes
    assert len(axes) == 2 and axes[0].get_xlabel() == "x"


def test_an_elasticity_is_the_change_in_the_average(exact):
    found, data = exact
    more, less = (
        found.predict(data.assign(x=data.x * f)).mean() for f in (1.001, 0.999)
    )
    expected = (more - less) / 0.002 / found.predict().mean()
    assert_allclose(
        found.marginal_effects("x", elasticity=True).coef().iloc[0], expected, 1e-6
    )


def test_the_default_elasticity_is_in_what_a_logarithm_is_of(data):
    data = data.eval("price = exp(d / 4)\ny = 3 - d + e")
    found = fit("y ~ w | log(price) ~ z", data, censor=None)
    with pytest.warns(CQIVWarning, match="marginal_effects.'price', elasticity"):
        found.marginal_effects("log(price)", elasticity=True)
    elasticity = found.marginal_effects(elasticity=True)
    assert list(elasticity.coef().index) == ["price"]
    assert elasticity.coef().iloc[0, 0] == pytest.approx(-4 / 3, abs=0.1)
    assert not elasticity.warnings


def test_an_elasticity_in_a_stored_logarithm_is_warned_of(data):
    data = data.eval("price = 100 * exp(d / 4)\nlprice = d / 4\ny = 3 - d + e")
    data = data.assign(ly=np.log(data["y"] + 20), level=data["y"] + 20, text="a")
    found = fit("y ~ w | lprice ~ z", data, censor=None)
    with pytest.warns(CQIVWarning, match=r"write log\(price\) in the formula"):
        found.marginal_effects(elasticity=True)
    assert "Elasticity of" in found.marginal_effects("w", elasticity=True).to_markdown()
    with pytest.warns(CQIVWarning, match="percentages of ly itself"):
        fit("ly ~ w | d ~ z", data, censor=None).marginal_effects("w", elasticity=True)


def test_an_elasticity_of_a_negative_average_is_nan(data):
    found = fit("y ~ 1 | d ~ z", data.eval("y = d - 1 + e"), censor=None)
    assert not found.marginal_effects("d", elasticity=True, at={"d": 2}).warnings
    with pytest.warns(CQIVWarning, match="average outcome that is not positive"):
        both = found.marginal_effects("d", elasticity=True, at={"d": [0.5, 2]})
    assert both.coef()[0.5].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"variable": "b", "elasticity": True}, "needs a derivative"),
        ({"variable": "x", "elasticity": True, "change": (1, 2)}, "needs a derivative"),
        ({"variable": "x", "elasticity": "yes"}, "True or False"),
        ({"variable": "b", "at": {"b": 1}}, "cannot set it too"),
        ({"variable": "x", "at": [1]}, "must be a dict"),
    ],
)
def test_refusals(exact, arguments, words):
    with pytest.raises(CQIVError, match=words):
        exact[0].marginal_effects(**arguments)


@pytest.mark.parametrize("form", [pd.DataFrame, dict])
def test_groups_are_those_of_the_fit_whatever_is_edited_in_place(data, form):
    arrays = {
        "y": data.e.to_numpy(),
        "d": data.d.to_numpy(),
        "g": np.arange(3000) // 2000,
    }
    given = form(arrays)
    found = cqiv("y ~ d + I(d**2)", given, censor=None, bootstrap=None)
    before = found.marginal_effects("d", by="g").coef()
    if form is dict:
        given["g"][:] = 1 - given["g"]
    else:
        given.loc[:, "g"] = 1 - given.g
    assert found.marginal_effects("d", by="g").coef().equals(before)
