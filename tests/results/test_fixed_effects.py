"""Fixed effects, against the same model with plain dummies."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from cqivformula import CQIVError, CQIVWarning, compare, cqiv, load, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

U = [0.5, 0.75]
EFFECTS, DUMMIES = "y ~ w | firm + year | d ~ z", "y ~ w + C(firm) + C(year) | d ~ z"


@contextmanager
def plain_dummies():
    with mock.patch("cqivformula.formula.absorption.FEWEST_LEVELS", 10**6):
        yield


def panel(seed=0, firms=30, rows=14):
    """Firm 1 has one row, and firm 2 is wholly censored. Regions nest the firms."""
    rng = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), rows)
    firm = np.delete(firm, np.flatnonzero(firm == 1)[1:])
    n, effect = firm.size, rng.normal(0, 0.7, firms)
    z, v, e, w = rng.standard_normal((4, n))
    year, d = rng.integers(2001, 2004, n), z + w + effect[firm] + v
    y = np.maximum(2 + d + w + effect[firm] + v + e, 0) * (firm != 2)
    return pd.DataFrame(
        {"y": y, "d": d, "w": w, "z": z, "firm": firm, "year": year, "region": firm % 4}
    ).assign(wt=rng.uniform(1, 2, n), size=effect[firm] ** 2)


def same(found, expected):
    terms = list(found.coef().index)
    assert found.coef().notna().any(axis=None)
    assert found.draws.empty or found.draws.notna().any(axis=None)
    assert_allclose(found.coef(), expected.coef().loc[terms], rtol=1e-6, atol=1e-8)
    draws = expected.draws[found.draws.columns]
    assert_allclose(found.draws, draws, rtol=1e-6, atol=1e-8)


@pytest.fixture(scope="module")
def pair():
    options = {"quantiles": U, "weights": "wt", "reps": 3, "n_grid": 9}
    with plain_dummies():
        plain = cqiv(DUMMIES, panel(), **options)
    return cqiv(EFFECTS, panel(), **options), plain


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["firm", "firm + year", "region + firm"]),
    st.sampled_from(["quantile", "distribution", "ols"]),
    st.sampled_from([{}, {"bootstrap": "nonparametric", "cluster": "firm"}]),
    st.sampled_from([{}, {"reselect": False}, {"censor": None}, {"censor": (0, 6)}]),
    st.booleans(),
)
def test_estimates_and_draws_are_those_of_dummies(
    seed, effects, first_stage, draws, more, whole
):
    data = panel(seed).eval("y = y.round()" if whole else "y = y")
    data["y"] = data.y.clip(upper=6) if more.get("censor") else data.y
    options = {"quantiles": U, "reps": 2, "n_grid": 5, "first_stage": first_stage}
    # With equal weights, a second effect can leave ties that no rule breaks.
    options |= {"weights": "wt" if "year" in effects else None, **draws, **more}
    found = cqiv(f"y ~ w | {effects} | d ~ z", data, **options)
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    with plain_dummies():
        same(found, cqiv(f"y ~ w + {dummies} | d ~ z", data, **options))
    assert list(found.coef().index)[:3] == ["d", "w", "control(d)"]


@pytest.mark.parametrize("seed", range(9))
def test_levels_that_a_threshold_separates_have_one_control_term(seed):
    options = {"first_stage": "distribution", "bootstrap": None, "n_grid": 9}
    found = cqiv(EFFECTS, panel(seed), **options).first_stage.control
    with plain_dummies():
        expected = cqiv(DUMMIES, panel(seed), **options).first_stage.control
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("term", ["C(firm)", "C(firm, Treatment(7))", "name"])
@pytest.mark.parametrize("cluster", [None, "group"])
def test_a_large_category_keeps_its_coefficients(term, cluster):
    data = panel().assign(name=lambda t: "f" + t.firm.astype(str))
    data["group"] = np.arange(len(data)) % 40
    formula = f"y ~ {term} + w + C(year) + d:w | d ~ z"
    options = {"quantiles": U, "weights": "wt", "reps": 2, "cluster": cluster}
    found = cqiv(formula, data, n_grid=5, **options)
    with plain_dummies():
        plain = cqiv(formula, data, n_grid=5, **options)
    assert (found._fitted.stage.x.levels, plain._fitted.stage.x.levels) == (30, 0)
    for table in lambda f: f.tidy(), lambda f: f.first_stage.coef():
        assert_frame_equal(table(found), table(plain), atol=1e-7)
    assert found.first_stage.to_latex(digits=6) == plain.first_stage.to_latex(digits=6)
    assert found.notes == plain.notes


def test_the_effects_are_the_intercept_and_the_dummies(pair):
    found, plain = pair
    table, beta = found.fixed_effects(), plain.coef()
    assert table.index.names == ["variable", "level"] and list(table) == U
    firms = beta.filter(like="C(firm)", axis=0) + beta.loc["Intercept"]
    assert_allclose(table.loc["firm"], [beta.loc["Intercept"], *firms.to_numpy()])
    assert_allclose(
        table.loc["year"], [[0, 0], *beta.filter(like="year", axis=0).values]
    )
    assert table.loc["firm", 2].isna().all()
    assert sum("of the 33 levels of firm and year" in n for n in found.notes) == 1
    with pytest.raises(CQIVError, match="no fixed effects"):
        plain.fixed_effects()


def test_few_levels_are_hidden_in_the_same_way():
    data = panel(firms=6, rows=60)
    found, plain = (cqiv(f, data, quantiles=U, reps=2) for f in (EFFECTS, DUMMIES))
    same(found, plain)
    beta = plain.coef()
    expected = beta.loc["Intercept"] + beta.loc["C(firm)[T.4]"]
    assert_allclose(found.fixed_effects().loc["firm", 4], expected)
    assert found.first_stage.terms == ["z", "w"]


def test_the_first_stage_is_that_of_dummies(pair):
    found, plain = (fit.first_stage for fit in pair)
    assert found.f_statistic == pytest.approx(plain.f_statistic)
    assert found.instrument_share == pytest.approx(plain.instrument_share)
    assert_allclose(found.coef(), plain.coef().loc[["z", "w"]], atol=1e-9)
    assert "firm fixed effects" in found.to_markdown()


@pytest.mark.parametrize("kept", [10**7, 0])
def test_effects_and_predictions_are_those_of_dummies(pair, kept, monkeypatch):
    monkeypatch.setattr("cqivformula.estimator.estimation._MAX_KEPT_VALUES", kept)
    found, plain = (
        cqiv(EFFECTS, panel(), quantiles=U, weights="wt", reps=3, n_grid=9),
        pair[1],
    )
    for call in (
        lambda fit: fit.marginal_effects(["d", "year"], by="region"),
        lambda fit: fit.average_predictions({"d": [0, 1]}),
        lambda fit: fit.average_predictions({"firm": [0, 2, 5], "w": 1}, control=0.3),
    ):
        same(call(found), call(plain))
    for data in None, panel(1).iloc[::-7]:
        assert_allclose(found.predict(data), plain.predict(data), atol=1e-8)
    with pytest.raises(CQIVError, match="unseen level 99"):
        found.predict(panel().assign(firm=99))


def test_cvxpy_solves_the_same_program(pair):
    found = pair[0]
    problem = found.problem(0.75)
    problem.solve(solver="HIGHS")
    assert_allclose(problem.var_dict["beta"].value, found.coef()[0.75], rtol=1e-6)
    assert problem.var_dict["effects"].size == 32
    options = {"quantiles": U, "weights": "wt", "reps": 3, "n_grid": 9}
    same(cqiv(EFFECTS, panel(), solver="CLARABEL", **options), found)


@pytest.mark.parametrize("censor", [0, None])
def test_tobit_is_that_of_dummies(censor):
    found = tobit(EFFECTS, panel(), censor=censor, reps=3)
    with plain_dummies():
        plain = tobit(DUMMIES, panel(), censor=censor, reps=3)
    same(found, plain)
    same(found.marginal_effects(), plain.marginal_effects())
    assert found.glance().loglik.item() == pytest.approx(plain.glance().loglik.item())
    assert found.fixed_effects().loc["firm", 2].isna().item() == (censor == 0)


def test_two_regressors_residuals_and_sensitivity():
    data = panel().assign(z2=np.random.default_rng(1).standard_normal(407))
    data["d2"] = data.z2 + np.random.default_rng(2).standard_normal(407)
    options = {"weights": "wt", "reps": 2, "n_grid": 5, "selection_terms": "I(w**2)"}
    found = cqiv("y ~ w + residual(d) | firm | d + d2 ~ z + z2", data, **options)
    with plain_dummies():
        plain = cqiv("y ~ w + residual(d) + C(firm) | d + d2 ~ z + z2", data, **options)
        variants = plain.sensitivity(0).tidy().query("term == 'd'")
    same(found, plain)
    assert_allclose(found.glance().f_statistic, plain.glance().f_statistic)
    ours = found.sensitivity(0).tidy().query("term == 'd'")
    assert_allclose(ours.estimate, variants.estimate, rtol=1e-6)


def test_a_combination_has_a_level_for_each_pair():
    data = panel(rows=30).assign(pair=lambda t: t.firm * 10_000 + t.year)
    data.loc[3, "year"] = np.nan
    found = cqiv("y ~ d + w | firm^year", data, reps=2)
    stored = cqiv("y ~ d + w | pair", data.dropna(), reps=2)
    same(found, stored)
    assert_allclose(found.fixed_effects(), stored.fixed_effects())
    assert found.fixed_effects().index[1] == ("firm^year", (0, 2002))
    assert_allclose(found.predict(data[:2]), stored.predict(data[:2]))


def test_tables_have_a_row_for_each_and_survive_saving(pair, tmp_path):
    pair[0].save(tmp_path / "fit.zip")
    loaded = load(tmp_path / "fit.zip")
    assert loaded.to_latex() == pair[0].to_latex()
    one = cqiv("y ~ w | firm | d ~ z", panel(), quantiles=U, reps=2)
    text = compare({"Two": loaded, "One": one}).to_markdown(labels={"year": "Year"})
    rows = {
        c[0]: c[1:]
        for line in text.splitlines()
        if (c := line.replace("|", " ").split())
    }
    assert rows["Year"] == ["fixed", "effects", "Yes", "Yes", "No", "No"]
    assert rows["firm"][-2:] == ["Yes", "Yes"] and "Intercept" not in rows
    assert "firm (30 levels), year (3 levels)" in str(loaded.summary())
    with pytest.raises(CQIVError, match="needs the data"):
        loaded.fixed_effects()


@pytest.mark.parametrize("firms", [6, 30])
def test_what_the_effects_absorb_is_named(firms):
    data = panel(firms=firms, rows=30).eval("z2 = size * 3")
    expected = cqiv("y ~ w | firm | d ~ z", data, reps=2)
    with pytest.warns(
        CQIVWarning, match="size: it is absorbed by the fixed effects of firm"
    ):
        found = cqiv("y ~ size + w | firm | d ~ z", data, reps=2)
    same(found, expected)
    assert_allclose(found.predict(data), expected.predict(data), atol=1e-9)
    with pytest.raises(CQIVError, match="size was dropped as redundant"):
        found.predict(data.assign(size=9.0))
    with pytest.warns(CQIVWarning, match=r"instrument z2: .* fixed effects"):
        same(cqiv("y ~ w | firm | d ~ z2 + z", data, reps=2), expected)
    with pytest.raises(CQIVError, match=r"z2 is constant or .* fixed effects"):
        cqiv("y ~ w | firm | d ~ z2", data)
    with pytest.raises(
        CQIVError, match="size is absorbed by the fixed effects of firm"
    ):
        cqiv("y ~ w | firm | size ~ z", data)


def test_of_plain_terms_the_later_still_gives_way():
    with pytest.warns(CQIVWarning, match=r"redundant column C\(firm\)\[T.29\]"):
        cqiv("y ~ d + size + C(firm)", panel(), bootstrap=None)


def test_few_rows_for_each_level_are_warned_of():
    with pytest.warns(CQIVWarning, match="13.5 rows for each level"):
        cqiv("y ~ d | firm", panel(), bootstrap=None)
    notes = cqiv("y ~ d | firm", panel(rows=90), bootstrap=None).notes
    assert "for each level" not in " ".join(notes)


@pytest.mark.parametrize("controls", ["w | firm", "w + C(firm)"])
def test_many_levels_bias_the_plain_fit_and_not_the_default(controls):
    def slope(**options):
        fit = cqiv(f"y ~ {controls} | d ~ z", many, bootstrap=None, **options)
        return fit.coef().loc["d", 0.5]

    many = panel(firms=1000, rows=20)
    # The truth is 1, and a standard error about 0.012.
    assert slope(control_terms="plain") > 1.04
    assert abs(slope() - 1) < 0.03


def test_thousands_of_levels():
    data = panel(firms=3000, rows=6)
    found = cqiv("y ~ d + w | firm", data, censor=None, reps=2)
    # At the optimum, each level's effect is its lower median.
    r = (data.y - found.predict()[0.5]).groupby(data.firm)
    assert_allclose(r.quantile(0.5, interpolation="lower"), 0, atol=1e-9)
    with pytest.raises(CQIVError, match="make it a fixed effect"):
        cqiv("y ~ d + C(firm)", data)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ d | z", {}, r"holds fixed effects.*d ~ z"),
        ("y ~ d | row", {}, "too many for a fixed effect"),
        ("y ~ 1 | firm", {}, "only fixed effects"),
        ("y ~ C(firm) | firm", {}, "only fixed effects"),
        ("y ~ size | firm", {}, "absorbed by the fixed effects"),
        ("y ~ d | firm[w]", {}, r"C\(firm\):x"),
        ("y ~ d | firm * year", {}, "not a fixed effect"),
        ("y ~ d | firm + ", {}, "missing"),
        ("y ~ d | frim", {}, "firm"),
        ("y ~ w | d ~ z | firm", {}, "fixed effects follow the controls"),
        (EFFECTS, {"compat": "stata"}, "cannot fit fixed effects"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(CQIVError, match=words):
        cqiv(formula, panel().assign(row=np.arange(407)), **options)


@pytest.mark.parametrize("firms", [6, 30])
@pytest.mark.parametrize("control", ["C(firm)", "name", "C(firm // 2)"])
def test_a_category_among_the_controls_gives_way_to_the_effects(firms, control):
    data = panel(firms=firms, rows=30).assign(name=lambda t: "f" + t.firm.astype(str))
    expected = cqiv("y ~ w | firm | d ~ z", data, reps=2)
    found = cqiv(f"y ~ w + {control} | firm | d ~ z", data, reps=2)
    assert_frame_equal(found.tidy(), expected.tidy())
    assert_frame_equal(found.fixed_effects(), expected.fixed_effects())
