"""What goes where, read back from Markdown."""

import re

import numpy as np
import pytest

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    compare,
    cqiv,
    datasets,
    tobit,
)
from tests.report.test_markup import markdown_rows

DATA = datasets.simulate(600, 4).assign(
    r=np.resize(["AZ", "CA", "NY"], 600), x=np.arange(600) % 7 + 1.0
)
LABELS = {"x": "Experience", "r": "Region", "d": "Income"}


def fit(formula, **options):
    return cqiv(formula, DATA, **{"censor": "c", "reps": 5, **options})


@pytest.fixture(scope="module")
def rich():
    terms = (
        "x + I(x**2) + np.log(x) + C(r) + x:C(r) + w + residual(d) + I(control(d)**2)"
    )
    return fit(f"y ~ {terms} | d ~ z", quantiles=[0.5, 0.75])


def rows(estimates, **options):
    return {row[0]: row[1:] for row in markdown_rows(estimates.to_markdown(**options))}


def names(estimates, **options):
    return list(rows(estimates, stats=[], inference=None, **options))[2:]


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        ("x", ["x"]),
        ("I(x**2)", ["I(x ** 2)"]),
        ("{x**2}", ["I(x ** 2)"]),
        ("log( x )", ["np.log(x)"]),
        ("C(r)[T.CA]:x", ["x:C(r)[T.CA]"]),
        ("C(r)", ["C(r)[T.CA]", "C(r)[T.NY]"]),
        ("C(r):x", ["x:C(r)[T.CA]", "x:C(r)[T.NY]"]),
        ("r", ["C(r)[T.CA]", "C(r)[T.NY]", "x:C(r)[T.CA]", "x:C(r)[T.NY]"]),
        (["w", "*NY]"], ["w", "C(r)[T.NY]", "x:C(r)[T.NY]"]),
        ("*control*", ["control(d)", "I(control(d) ** 2)"]),
    ],
)
def test_terms_and_drop(rich, wanted, expected):
    assert names(rich, terms=wanted) == expected
    assert names(rich, drop=wanted) == [
        t for t in rich.coef().index if t not in expected
    ]
    assert all(term in str(rich.summary(wanted)) for term in expected)


@pytest.mark.parametrize("option", ["terms", "drop", "indicate"])
@pytest.mark.parametrize("name", ["state", "q*", "I(x**3)", 3])
def test_what_selects_nothing_is_an_error(rich, option, name):
    with pytest.raises(CQIVError, match="is not a term"):
        rich.to_latex(**{option: {"Group": name} if option == "indicate" else name})


def test_a_variables_label_carries_over(rich):
    assert names(rich, labels=LABELS) == [
        *("Intercept", "Income", "Experience", "Experience²", "log Experience"),
        *("Region: CA", "Region: NY", "w"),
        *("Experience × Region: CA", "Experience × Region: NY"),
        *("Control term: Income", "Residual term: Income", "(Control term: Income)²"),
    ]
    assert "Experience²" in str(rich.summary(labels=LABELS))


def test_a_terms_own_label_wins_however_it_is_spelt(rich):
    labels = LABELS | {
        "I(x**2)": "Square",
        "C(r)[T.NY]:x": "NY slope",
        "control(d)": "V",
    }
    assert {"Square", "NY slope", "V", "V²"} < set(names(rich, labels=labels))


def test_only_a_near_miss_among_spare_keys_warns(rich):
    spare = {"age": "Age", "resid": "R", "w": "", "Income": "I"}
    assert "w" in names(rich, labels=LABELS | spare)
    with pytest.warns(CQIVWarning, match="'W', which matches nothing.*mean 'w'"):
        rich.to_html(labels={"W": "Wage"})
    rich.to_html(labels={"W": "Wage", "w": "Wage"})


def test_models_share_a_term_that_they_spell_differently():
    both = compare({"A": fit("y ~ d + w:x + r"), "B": fit("y ~ d + x:w + C(r)")})
    assert both.coef().shape == (5, 2) and both.coef().notna().all(axis=None)
    assert both.difference("A", "B").coef().abs().max(axis=None) == 0


@pytest.mark.parametrize("scale", [1e-3, 0.02, 1, 30, 400])
def test_a_standard_error_gets_two_digits_and_its_estimate_the_same_decimals(scale):
    found = cqiv("y ~ d", DATA.eval(f"d = d / {scale}"), censor="c", reps=50)
    b, se = found.coef().loc["d", 0.5], found.se().loc["d", 0.5]
    (_, estimate), (_, error) = markdown_rows(found.to_markdown(terms="d"))[2:4]
    assert float(error.strip("()")) == float(f"{se:.2g}")
    assert len(re.sub(r"\D", "", error).lstrip("0")) == 2
    decimals = len(error.strip("()").partition(".")[2])
    assert estimate == f"{b:.{decimals}f}"
    assert rows(found, digits=6)["d"] == [f"{b:.6f}"]


def test_without_draws_the_estimates_decide_the_decimals():
    found = cqiv("y ~ d", DATA.eval("d = d / 20"), censor="c", bootstrap=None)
    assert rows(found)["d"] == [f"{found.coef().loc['d', 0.5]:.1f}"]


def test_models_go_under_each_term_with_the_quantiles_across(fits):
    both = compare({"A": fits[3], "B": fit("y ~ d")})
    text = both.to_markdown(terms="d", layout="rows", inference=None, digits=3)
    table = markdown_rows(text)
    assert table[0] == ["", "Quantile 0.25", "Quantile 0.50", "Quantile 0.75"]
    assert [row[0] for row in table[2:5]] == ["*d*", "A", "B"]
    assert table[4][1:] == ["", f"{both.coef().loc['d', ('B', 0.5)]:.3f}", ""]
    foot = {row[0]: row[1] for row in table[5:]}
    assert foot["Observations"] == "600" and foot["Draws"] == "A: 20; B: 5"
    assert foot["First-stage F"].startswith("A: ") and "B" not in foot["First-stage F"]


def test_the_design_that_models_share_is_a_few_sentences():
    data = DATA.assign(g=DATA.index // 6, s=DATA.index // 60)
    design = {"cluster": "g", "strata": "s", "weights": "x", "reps": 5, "censor": "c"}
    iv = tobit("y ~ w | d ~ z", data, **design)
    both = compare(
        {"First": iv.first_stage, "IV": iv, "Plain": tobit("y ~ d", data, **design)}
    )
    labels = {"g": "town", "s": "region"}
    for layout in "rows", "columns":
        text = both.to_markdown(layout=layout, labels=labels)
        assert (
            "First uses stratified standard errors. Intervals and tests use t, with "
            "each value's degrees of freedom. All models use sampling weights. "
            "The bootstrap is stratified, with 5 draws. Inference is clustered by "
            "town. The sample is stratified by region."
        ) in text
        table = rows(both, layout=layout)
        assert [table[k][0] for k in ("Observations", "Clusters")] == ["600", "100"]
        assert "First-stage F" in table and "Draws" not in table
        assert rows(both, layout=layout, notes=False)["Clustered by"][0] == "g"


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_the_designs_variables_are_named():
    data = DATA.assign(a=DATA.index % 40, b=DATA.index // 15, old=DATA.x > 2)
    data = data.assign(**{f"rep{k}": data.x * (data.index % 9 != k) for k in range(9)})
    replicates = ReplicateWeights("rep*", "jackknife")
    fits = {
        name: tobit("y ~ w | d ~ z", data, censor="c", **options)
        for name, options in {
            "A": {"cluster": "a", "reps": 5},
            "AB": {"cluster": ["a", "b"], "reps": 5, "subset": "old"},
            "R": {"bootstrap": replicates, "weights": "x"},
        }.items()
    }
    labels = {"a": "State", "b": "Year", "old": "Over 65"}
    for models in fits, {name: fit.first_stage for name, fit in fits.items()}:
        table = rows(compare(models), labels=labels)
        assert table["Clusters"] == ["40", "40 and 40", ""]
        assert table["Clustered by"] == ["State", "State and Year", ""]
        assert table["Subset"] == ["", "Over 65", ""]
        assert table["Replicate columns"] == ["", "", fits["R"].glance().replicates[0]]


def test_each_outcome_has_its_own_decimals():
    data = DATA.eval("dollars = 10000 * y")
    models = {
        y: tobit(f"{y} ~ d", data, censor=None, reps=30) for y in ("y", "dollars")
    }
    censored = tobit("dollars ~ d", data, censor=20000 * data.c / 2, reps=30)
    models["chance"] = censored.marginal_effects("d", on="probability")
    together = rows(compare(models), terms="d")["d"]
    assert together == [rows(model, terms="d")["d"][0] for model in models.values()]
    assert ["." in cell for cell in together] == [True, False, True]


def test_the_mean_of_the_outcome():
    found = fit("y ~ w | d ~ z", weights="x", subset="x > 2")
    some = DATA.query("x > 2")
    means = [np.average(some[name], weights=some.x) for name in "dy"]
    assert found.glance().outcome_mean[0] == pytest.approx(means[1])
    table = rows(compare({"A": found.first_stage, "B": found}), stats="outcome_mean")
    assert table["Mean of outcome"] == [f"{mean:.2f}" for mean in means]


def test_a_p_value_or_z_under_each_estimate(rich):
    tidy = rich.tidy().query("term == 'x'")
    for kind, values, form in ("p", tidy.p_value, ".3f"), ("z", tidy.statistic, ".2f"):
        table = markdown_rows(rich.to_markdown(terms="x", inference=kind))
        assert table[3][1:] == [f"({value:{form}})" for value in values]
    assert r"($<$0.001\rlap{)}" in rich.to_latex(terms="d", inference="p")
    with pytest.raises(CQIVError, match="rest on no z"):
        options = {"censor": "c", "reps": 5, "ci_method": "percentile"}
        tobit("y ~ d", DATA, **options).to_html(inference="z")


def test_fixed_effects_are_known_however_they_are_written():
    data = DATA.assign(year=DATA.index % 4, firm=DATA.index // 60)
    formulas = ["d + C(year) | firm", "d | firm + year", "d | r^year", "d | year^r"]
    fits = {f: cqiv(f"y ~ {f}", data, censor="c", bootstrap=None) for f in formulas}
    both = compare(dict(zip("ABCD", fits.values(), strict=True)))
    table = rows(both, terms="d")
    assert table["year fixed effects"] == ["Yes", "Yes", "No", "No"]
    assert [v for k, v in table.items() if "×" in k] == [["No", "No", "Yes", "Yes"]]
    table = rows(both, indicate={"Years": "year", "Firms": "firm", "Cells": "year^r"})
    assert table["Years"] == table["Firms"] == ["Yes", "Yes", "No", "No"]
    assert table["Cells"][2:] == ["Yes"] * 2 and not any("fixed" in k for k in table)
    effects = compare(
        {k: f.marginal_effects("d") for k, f in zip("AB", fits.values(), strict=False)}
    )
    assert rows(effects)["year fixed effects"] == ["Yes", "Yes"]


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@pytest.mark.parametrize(
    ("instruments", "cell"),
    [
        ("z + I(z**2)", "z"),
        ("z + z:w + x", "z, x"),
        ("C(x)", "x (6 columns)"),
        ("z + x + r + I(a * 1)", "5 columns"),
    ],
)
def test_instruments_are_named_by_their_variables(instruments, cell):
    data = DATA.assign(a=np.sin(DATA.index))
    found = tobit(f"y ~ w | d ~ {instruments}", data, censor="c", bootstrap=None)
    assert rows(found)["Instruments"] == [cell]


def test_rows_are_chosen_when_columns_would_need_a_panel_each(fits):
    wide = compare({"A": fits[19], "B": fits[19]})
    assert "*d*" in rows(wide)
    assert "*d*" not in rows(wide, layout="columns") | rows(wide, columns=10)
    assert "*d*" not in rows(compare({"A": fits[3], "B": fits[3]}))


def test_indicated_groups_and_own_rows(rich):
    both = compare({"A": rich, "B": fit("y ~ d + x")})
    options = {
        "quantiles": 0.5,
        "indicate": {"Region": "r", "Controls": ["x", "w"]},
        "rows": {"Sample": "All", "Year": [1995, None], "Trimmed": (True, False)},
    }
    table = rows(both, **options)
    assert table["Region"] == ["Yes", "No"] and table["Controls"] == ["Yes", "Yes"]
    assert table["Sample"] == ["All", "All"] and table["Year"] == ["1995", ""]
    assert table["Trimmed"] == ["Yes", "No"] and not {"x", "w", "C(r)[T.CA]"} & set(
        table
    )
    text = both.to_markdown(**options)
    assert "Controls: only some of these terms in B." in text
    assert "other terms" not in text and "other terms" in both.to_markdown(terms="d")
    with pytest.raises(CQIVError, match="3 values, and the table has 2"):
        both.to_html(rows={"Sample": [1, 2, 3]})


def test_stats_choose_the_foot(rich):
    p = rich.test(hypothesis="exogeneity").p_value
    table = rows(rich, labels={"z": "Distance"})
    assert table["Instruments"][0] == "Distance"
    assert p == 1 / 6 and table["Exogeneity p-value"][0] == "<0.167"
    table = rows(rich, terms="d", stats=["instrument_share", "Observations", "seed"])
    assert [(k, v[0]) for k, v in table.items()][3:] == [
        ("Instruments' share", "1.00"),
        ("Observations", "600"),
        ("seed", "777"),
    ]
    with pytest.raises(CQIVError, match=r"Choose from.*'nobs'"):
        rich.to_html(stats="r2")
    with pytest.warns(CQIVWarning, match="no model here has"):
        rich.to_html(stats="n_clusters")


def test_star_levels(fits):
    p = fits[1].pvalue()[0.5]
    levels = [1.01 * p["Intercept"], 0.99 * p["Intercept"]]
    assert rows(fits[1], stars=levels)["Intercept"][0].count("*") == 1
    text = fits[1].to_html(stars=[0.001, 0.05, 0.01])
    assert "* p&lt;0.05, ** p&lt;0.01, *** p&lt;0.001." in text
    with pytest.raises(CQIVError, match=r"Did you mean 0\.05"):
        fits[1].to_html(stars=[5, 1])


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_the_foot_counts_the_draws_of_what_is_shown(engel, mroz):
    formula = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
    papers = {"control_terms": "plain", "extra_steps": 0}
    found = cqiv(formula, engel, quantiles=[0.12, 0.5], reps=50, **papers)
    failed = found.diagnostics().loc[0.12, "failed_draws"]
    assert rows(found)["Failed draws"][0] == f"Up to {failed}"
    assert f"{50 - failed} of 50 for all terms at 0.12" in found.to_markdown()
    assert "draws" not in found.to_markdown(quantiles=0.5)

    formula = (
        "hours ~ educ + exper + expersq + age + kidslt6 + kidsge6 | nwifeinc ~ huseduc"
    )
    found = cqiv(formula, mroz, quantiles=0.3, first_stage_rank="grid", **papers)
    used = found.draws[0.3, "kidslt6"].count()
    assert used < 190 and f"{used} of 200 for kidslt6 at 0.30" in found.to_markdown()
    assert "of 200" not in found.to_markdown(drop="kidslt6")


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_first_stage_is_a_table(cluster):
    data = DATA.assign(one=1.0, g=np.arange(600) % 60)
    first = cqiv("y ~ w | d ~ z", data, censor="c", reps=2, cluster=cluster).first_stage
    r, d = data[["one", "z", "w"]].to_numpy(), data["d"].to_numpy()
    pi, groups = np.linalg.lstsq(r, d)[0], 60 if cluster else 600
    scores = (r * (d - r @ pi)[:, None]).reshape(-1, groups, 3).sum(axis=0)
    spread = np.sum((scores @ np.linalg.inv(r.T @ r)) ** 2, axis=0)
    se = np.sqrt(spread * groups / (groups - 1) * 599 / 597)
    text = first.to_markdown(digits=5, labels={"z": "Distance", "d": "Income"})
    table = markdown_rows(text)
    assert table[4:6] == [["Distance", f"{pi[1]:.5f}"], ["", f"({se[1]:.5f})"]]
    assert ["First-stage F", f"{(pi[1] / se[1]) ** 2:.1f}"] in table
    assert np.allclose(first.se()["ols"], se)
    assert np.allclose(first.tidy()[["estimate", "statistic"]].T, [pi, pi / se])
    assert ["Instruments' share", f"{first.instrument_share:.2f}"] in table
    assert f"Income. {'Clustered' if cluster else 'Robust'} standard errors" in text


def test_categories_stay_text_beside_a_label(awkward):
    page = awkward.to_html(labels={"g": "$g$"})
    assert page.count("mathjax_process") == 4 and ": $x^2$<" in page
    assert "<b>" not in page


def test_a_robust_set_names_its_term_if_that_is_not_shown():
    found = fit("y ~ w | d ~ z", reps=20, weak_iv=True)
    assert "Robust set" in rows(found, terms="d")
    assert "Robust set for d" in rows(found, terms="w")
    assert "Robust set for d" in found.to_latex(terms="w", layout="down", tabular=True)
