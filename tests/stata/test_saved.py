import numpy as np
import pytest

from cqivformula import CQIVError, CQIVWarning, stata
from cqivformula.stata.saved import general

TERMS = {"d": "d", "x1": "x1", "_cons": "Intercept", "ehat": "control(d)"}


def fitted(data, result, percent):
    """Return X'beta by hand, for y x1 (d = z) with an OLS first stage."""
    r = np.column_stack([np.ones(len(data)), data["z"], data["x1"]])
    ehat = data["d"] - r @ np.linalg.lstsq(r, data["d"])[0]
    x = np.column_stack([np.ones(len(data)), data["d"], data["x1"], ehat])
    return x @ result.fit.coef()[percent / 100].to_numpy()


def test_scalars_and_macros(data):
    command = "cqiv y x* i.g (d = z w), q(75 50) drop1(5) co(weightedboot) b(9) le(90)"
    e = stata.run(command + " f(ols)", data).e
    assert list(e.pop("quantiles")) == [50, 75]
    assert e.pop("results").shape == (2 * 7, 5)
    assert e.pop("robustcheck").shape == (2, 12)
    assert e == {
        "obs": 400,
        "censorpt": 0,
        "drop1": 5,
        "drop2": 3,
        "bootreps": 9,
        "level": 90,
        "command": "cqiv",
        "regression": "cqiv",
        "depvar": "y",
        "endogvar": "d",
        "instrument": "z w",
        "regressors": "x1 x2 i.g",
        "censorvar": "",
        "firststage": "ols",
        "confidence": "weightboot",
    }


def test_results_that_do_not_apply_are_empty(data):
    e = stata.run("cqiv y x1 (d = z), uncensored", data).e
    assert (e["regression"], e["robustcheck"]) == ("qiv", None)
    assert np.isnan([e["censorpt"], e["drop1"], e["drop2"], e["bootreps"]]).all()
    assert e["results"].drop(columns="_b").isna().all(axis=None)

    e = stata.run("cqiv floored d x1, exogenous censorvar(floor)", data).e
    assert (e["regression"], e["censorvar"]) == ("cqr", "floor")
    assert e["endogvar"] == e["instrument"] == e["firststage"] == ""
    assert np.isnan(e["censorpt"])
    assert e["robustcheck"].loc[50, "C"] == data["floor"].median()
    assert list(e["results"].loc[50].index) == ["d", "x1", "_cons"]


def test_the_matrix_of_results_holds_the_draws_statistics(data):
    result = stata.run("cqiv y x1 (d = z), q(50 75) co(boot) b(30) le(80)", data)
    table = result.e["results"]
    assert list(table) == ["_b", "mean", "se", "lower", "upper"]
    assert list(table.index) == [(q, term) for q in (50, 75) for term in TERMS]
    for (percent, term), row in table.iterrows():
        b = result.fit.coef().loc[TERMS[term], percent / 100]
        draws = result.fit.draws[percent / 100, TERMS[term]].to_numpy()
        half = np.quantile(abs(draws - b), 0.8)
        expected = [b, draws.mean(), draws.std(ddof=1), b - half, b + half]
        np.testing.assert_allclose(row, expected, rtol=1e-12)


# The step that keeps nearly all uncensored rows has the lower objective.
@pytest.mark.parametrize(("drop1", "drop2", "better"), [(50, 1, 1), (1, 50, 0)])
def test_robustness_checks_follow_from_the_coefficients(data, drop1, drop2, better):
    command = f"cqiv y x1 (d = z), q(30(20)90) f(ols) drop1({drop1}) drop2({drop2})"
    result = stata.run(command, data)
    checks = result.e["robustcheck"]
    assert " ".join(checks) == (
        "complete k0 pctj0 C pctabovecensorpt varsig pctj1 pctj0inj1 inj1notj0 "
        "obj1v obj2v thirdbetter"
    )
    assert set(checks["thirdbetter"]) == {better}
    for percent, row in checks.iterrows():
        index = fitted(data, result, percent)
        residual = data["y"] - np.maximum(index, 0)
        objective = (residual * (percent / 100 - (residual < 0))).sum()
        assert row["obj2v" if row["thirdbetter"] else "obj1v"] == pytest.approx(
            objective
        )
        assert min(row["obj1v"], row["obj2v"]) == pytest.approx(objective)
        shared = row["pctj0"] * row["pctj0inj1"] / 100
        assert 4 * (row["pctj1"] - shared) == pytest.approx(row["inj1notj0"])
        if not row["thirdbetter"]:
            above = index[index > 1e-9]
            cutoff = np.percentile(above, drop2, method="averaged_inverted_cdf")
            assert row["pctabovecensorpt"] == pytest.approx(above.size / 4)
            assert row["varsig"] == pytest.approx(cutoff)


def test_a_failed_quantile_is_missing_and_not_complete(data):
    with pytest.warns(CQIVWarning, match="no estimate"):
        e = stata.run("cqiv y x2, exogenous q(2 70) co(boot) b(5) corner", data).e
    assert list(e["robustcheck"]["complete"]) == [0, 1]
    assert e["results"].loc[2].isna().all(axis=None)
    assert e["results"].loc[70].notna().all(axis=None)


def test_top_keeps_the_true_label_and_names_statas(data, capsys):
    e = stata.run("cqiv minus x1 (d = z), top q(30)", data.assign(minus=-data["y"])).e
    assert "Stata's column 70" in " ".join(capsys.readouterr().out.split())
    assert e["robustcheck"].columns[4] == "pctbelowcensorpt"
    mirror = stata.run("cqiv y x1 (d = z), q(70)", data).e
    np.testing.assert_allclose(e["results"]["_b"], -mirror["results"]["_b"])


@pytest.mark.parametrize(
    ("outcome", "options", "uncensored"),
    [("y", "", lambda q: q > 1e-9), ("capped", "top c(3)", lambda q: q < 3 - 1e-9)],
)
def test_corner_scales_by_the_share_uncensored(data, outcome, options, uncensored):
    command = f"cqiv {outcome} x1 (d = z), f(ols) corner co(boot) b(9) {options}"
    result = stata.run(command, data)
    share = uncensored(fitted(data, result, 50)).mean()
    table = result.e["results"].loc[50]
    assert 0.5 < share < 0.9
    beta = result.fit.coef().loc[list(TERMS.values()), 0.5]
    np.testing.assert_allclose(table["_b"], share * beta)

    scope = {"data": data}
    exec(stata.translate(command), scope)
    effect = scope["effects"].tidy()[["estimate", "std_error", "conf_low"]].iloc[0]
    np.testing.assert_allclose(table.loc["d", ["_b", "se", "lower"]], effect)


def test_corner_refuses_a_model_that_is_not_linear(data):
    frame = data.assign(d2=data["d"] ** 2)
    with pytest.raises(CQIVError, match="marginal_effects"):
        stata.run("cqiv y x1 d2 (d = z), firstvar(x1) corner", frame)


def test_a_base_level_shifts_the_dummies(data):
    frame = data.astype({"g": "float32"}).assign(contr=0)
    first = stata.run("cqiv y i.g (d = z), f(ols)", frame).e["results"].loc[50, "_b"]
    second = stata.run("cqiv y ib2.g (d = z), f(ols)", frame).e["results"].loc[50, "_b"]
    assert second["1.g"] == pytest.approx(-first["2.g"])
    assert second["3.g"] == pytest.approx(first["3.g"] - first["2.g"])


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.41267984, ".4126798"),
        (-0.03706534, "-.0370653"),
        (-1.0486401, "-1.04864"),
        (123.456789, "123.4568"),
        (0.99999999, "1"),
        (100.0, "100"),
        (1234567.4, "1234567"),
        (123456789.0, "1.23e+08"),
        (0.00001234, ".0000123"),
        (-0.000001234, "-1.23e-06"),
        (0.0, "0"),
        (np.nan, "."),
    ],
)
def test_numbers_print_in_eight_characters_and_a_sign(value, text):
    assert general(value) == text
