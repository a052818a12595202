import logging

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cqivformula import CQIVError, CQIVWarning, cqiv, stata
from tests.estimator.test_conventions import stata_steps

MODEL = "y ~ x1 | d ~ z"
WIDE = "y ~ x1 + x2 | d ~ z"
BOOT = {"reps": 9, "ci_method": "symmetric"}


@pytest.mark.parametrize(
    ("command", "formula", "options"),
    [
        ("y x* (d = z)", WIDE, {}),
        ("y x1-x2 (d = z x?)", WIDE, {}),
        ("y x2 ~1 x2 (d = z)", "y ~ x2 + x1 | d ~ z", {}),
        ("y i.g x1 (d = z)", "y ~ C(g) + x1 | d ~ z", {}),
        ("y x1 (d = z i.g*)", "y ~ x1 | d ~ z + C(g)", {}),
        ("y x* (d = z), firstvar(*1)", WIDE, {"first_stage_controls": "x1"}),
        ("y x* (d = z x2), firstvar(x1)", WIDE, {}),
        (
            "y x1 (d = z), nquant(20) ldv2(logit)",
            MODEL,
            {"n_grid": 20, "selection_link": "logit"},
        ),
        (
            "y x1 (d = z), f(distribution) nthresh(9)",
            MODEL,
            {"first_stage": "distribution", "n_grid": 9},
        ),
        ("y x1 (d = z), drop1(7) drop2(1.1)", MODEL, {"drop1": 0.07, "drop2": 0.011}),
        ("y x1 (d = z), q(57 62.5)", MODEL, {"quantiles": [0.57, 0.625]}),
        ("y x1 (d = z) [pweight=w]", MODEL, {"weights": "w"}),
        ("y x1 (d = z) [aw = w / 1]", MODEL, {"weights": "w"}),
        ("y d x1, e u", "y ~ d + x1", {"censor": None}),
        (
            "floored x1 (d = z), censorvar(floor)",
            "floored ~ x1 | d ~ z",
            {"censor": "floor"},
        ),
        (
            "capped x1 (d = z), top c(3) q(30)",
            "capped ~ x1 | d ~ z",
            {"censor": 3, "censor_side": "right", "quantiles": 0.3},
        ),
        (
            "y x1 (d = z), co(boot) b(9) s(1) le(80)",
            MODEL,
            BOOT | {"bootstrap": "nonparametric", "seed": 1, "level": 0.8},
        ),
        (
            "y x1 (d = z), co(weightedboot) b(9) clu(id)",
            MODEL,
            BOOT | {"bootstrap": "weighted", "cluster": "id"},
        ),
        (
            "y x1 (d = z), co(weightboot)",
            MODEL,
            BOOT | {"bootstrap": "weighted", "reps": 100},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "~ " not in value else "",
)
def test_each_option_reaches_its_argument(
    data, command, formula, options, translated, assert_same
):
    command, before = f"cqiv {command}", data.copy()
    expected = cqiv(formula, data, **{"bootstrap": None} | options, compat="stata")
    assert_same(stata.run(command, data).fit, expected)
    assert_same(translated(command, data), expected)
    assert_same(translated(command, data, data), expected)
    pd.testing.assert_frame_equal(data, before)


def test_if_in_and_a_computed_weight_select_the_same_rows(
    data, capsys, translated, assert_same
):
    command = "cqiv y x1 (d = z) if age > 30 in 11/l [pw = w * _n]"
    row = np.arange(1, 401)
    rows = ~(data["age"].to_numpy() <= 30) & (row >= 11)
    weights = (data["w"].to_numpy() * row)[rows]
    expected = cqiv(MODEL, data[rows], weights=weights, bootstrap=None, compat="stata")
    assert_same(stata.run(command, data).fit, expected)
    assert "keep if" in " ".join(capsys.readouterr().out.split())
    assert_same(translated(command, data), expected)


@pytest.mark.parametrize("kind", ["polars", "lazy", "dict"])
def test_other_kinds_of_frame(data, kind, assert_same):
    columns = {name: column.to_numpy() for name, column in data.items()}
    other = columns if kind == "dict" else pl.DataFrame(columns)
    other = other.lazy() if kind == "lazy" else other
    command = "cqiv y x* (d = z) if age > 30"
    assert_same(stata.run(command, other).fit, stata.run(command, data).fit)


def test_an_error_from_the_estimator_shows_the_call(data):
    with pytest.raises(CQIVError, match="censor") as error:
        stata.run("cqiv y x1 (d = z), c(1)", data, compat=None)
    assert "censor=1," in error.value.__notes__[0]


@pytest.mark.parametrize(
    ("options", "idle"),
    [
        ("", "bootreps(5)"),
        ("", "cluster(age)"),
        ("f(distribution)", "nquant(5)"),
        ("", "nthresh(5)"),
        ("uncensored", "censorvar(age)"),
        ("uncensored", "drop1(5)"),
    ],
)
def test_an_idle_option_warns_and_changes_nothing(data, options, idle, assert_same):
    command = f"cqiv y x1 (d = z), {options} "
    words = f"{idle.partition('(')[0]}() has no effect"
    with pytest.warns(CQIVWarning) as warned:
        fit = stata.run(command + idle, data).fit
    assert words in str(warned[0].message)
    assert words in stata.translate(command + idle)
    assert_same(fit, stata.run(command, data).fit)


def test_what_is_printed(data, capsys):
    def printed(command):
        stata.run(command, data)
        return capsys.readouterr().out

    plain = printed("cqiv y x1 (d = z), q(40(3)94)")
    assert plain.count("thirdbetter") == 4
    assert max(map(len, plain.splitlines())) <= 80
    assert "J0" not in plain
    assert "thirdbetter" not in printed("cqiv y x1 (d = z), norobust")
    assert printed("quietly cqiv y x1 (d = z)") == ""
    assert "rows as J0" in printed("cqiv y x1 (d = z), viewlog")
    logger = logging.getLogger("cqivformula")
    assert not logger.isEnabledFor(logging.INFO)
    assert not any(isinstance(h, logging.StreamHandler) for h in logger.handlers)


def test_a_translation_of_viewlog_logs(data, caplog, translated):
    caplog.set_level(logging.NOTSET, "cqivformula")  # restores the level afterwards
    translated("cqiv y x1 (d = z), viewlog", data)
    assert "rows as J0" in caplog.text


@pytest.mark.parametrize(
    ("typed", "options"),
    [
        ("exclude", {"first_stage_controls": "1"}),
        (
            'firststage("ols") ldv2("logit")',
            {"first_stage": "ols", "selection_link": "logit"},
        ),
        ("censorpt0(0)", {}),
    ],
)
def test_commands_that_users_have(data, translated, assert_same, typed, options):
    command = f"cqiv y x1 (d = z), {typed}"
    expected = cqiv(MODEL, data, bootstrap=None, compat="stata", **options)
    assert_same(stata.run(command, data).fit, expected)
    assert_same(translated(command, data), expected)


def test_outcomes_below_the_limit_count_as_censored_and_keep_their_values(data):
    with pytest.warns(CQIVWarning, match="count as censored and keep their values"):
        fit = stata.run("cqiv y x1 d, exogenous censorpt(1)", data).fit
    y, x = data["y"].to_numpy(), data.assign(one=1)[["one", "x1", "d"]].to_numpy()
    expected = stata_steps(y, np.ones(400), x, np.ones(400), 0.5)[0]
    assert fit.coef()[0.5].to_numpy() == pytest.approx(expected)
    assert fit.glance()["pct_censored"].item() == pytest.approx(100 * np.mean(y <= 1))


@pytest.mark.parametrize(
    ("habit", "pointer"),
    [("vce(cluster id)", "cluster(id)"), ("ll(0)", "censorpt(#)"), ("ul(3)", "top")],
)
def test_habits_from_other_commands_get_a_pointer(data, habit, pointer):
    with pytest.raises(CQIVError) as error:
        stata.run(f"cqiv y x1 (d = z), {habit}", data)
    assert pointer in str(error.value).splitlines()[0]


def test_resampled_clusters_are_named_with_the_difference_from_stata(data, capsys):
    stata.run("cqiv y x1 (d = z), confidence(boot) cluster(id) b(2)", data)
    printed = " ".join(capsys.readouterr().out.split())
    assert "Clusters = id" in printed and "Stata ignores cluster()" in printed
