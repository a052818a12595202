import numpy as np
import pytest

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets

DATA = datasets.simulate(400, 3).assign(
    wt=lambda d: 1 + d.index % 3, g=lambda d: d.index % 50
)
OPTIONS = {"censor": "c", "quantiles": [0.5, 0.75], "weights": "wt", "cluster": "g"}
OPTIONS |= {"n_grid": 10, "reps": 4, "seed": 5}


def fit(controls="w", data=DATA, **changes):
    return cqiv(f"y ~ {controls} | d ~ z", data, **OPTIONS | changes)


def test_each_refit_is_the_fit_with_one_choice_changed():
    data = DATA.copy()
    first = fit(data=data)
    data["y"] = 0.0
    with pytest.warns(CQIVWarning, match="n_grid=10 has no effect"):
        ols = fit(first_stage="ols")
    expected = {
        "Baseline": first,
        "The paper's estimator": fit(control_terms="plain", extra_steps=0),
        "With the squared control term": fit("w + I(control(d)**2)"),
        "Distribution first stage": fit(first_stage="distribution"),
        "OLS first stage": ols,
        "Grid of 20 points": fit(n_grid=20),
        "Trimming halved": fit(drop1=0.05, drop2=0.015),
        "Trimming doubled": fit(drop1=0.2, drop2=0.06),
        "Logit selection": fit(selection_link="logit"),
        "10 extra steps": fit(extra_steps=10),
    }
    found = first.sensitivity()
    tables = dict(iter(found.tidy().groupby("model", sort=False)))
    del tables["A stricter limit"]  # which has its own test
    assert list(tables) == list(expected)
    for name, table in tables.items():
        assert table.iloc[:, 1:].reset_index(drop=True).equals(expected[name].tidy())

    lines = found.to_markdown(inference=None, stats=[]).splitlines()
    assert [
        line.split("|")[1].strip() for line in lines[2:14] if "stricter" not in line
    ] == ["*d*", *expected]
    assert "Intercept" not in str(found.summary()) and "| *w*" in found.to_markdown(
        terms="w"
    )
    median, _ = found.plot().axes
    shown = [label.get_text() for label in median.get_yticklabels()]
    assert [name for name in shown if "stricter" not in name] == list(expected)
    slopes = [refit.coef().loc["d", 0.5] for refit in expected.values()]
    assert np.delete(median.lines[-1].get_xdata(), 3).tolist() == slopes


def models(found):
    return list(found.coef().columns.unique("model"))


def test_choices_that_do_not_apply_are_left_out():
    options = {"censor": None, "control_terms": "plain"}
    controls = "w + residual(d) + residual(d):w + I(control(d)**2)"
    found = fit(controls, **options).sensitivity(0)
    assert models(found)[1:] == [
        *("Without the residual term", "Distribution first stage", "OLS first stage"),
        "Grid of 20 points",
    ]
    without = fit("w + I(control(d)**2)", **options).coef()
    assert found.coef()["Without the residual term"].dropna().equals(without)
    assert found.tidy()["std_error"].isna().all()

    options = {"censor": "c", "bootstrap": None, "drop1": 0.6, "extra_steps": 10}
    found = cqiv("y ~ d", DATA, **options).sensitivity(reps=3)
    assert models(found) == [
        "Baseline",
        "The paper's estimator",
        "A stricter limit",
        "Trimming halved",
        "Logit selection",
    ]
    assert found.tidy()["std_error"].notna().all() and "Intercept" in found.to_html()


@pytest.mark.filterwarnings("ignore:At quantile")
def test_a_refit_that_fails_is_reported_and_the_others_stand():
    first = cqiv("y ~ d", datasets.simulate(60), censor="c", drop1=0.49, bootstrap=None)
    with pytest.warns(CQIVWarning, match="'Trimming doubled' failed.*No quantile"):
        found = first.sensitivity()
    assert "failed" in found.notes[0] and len(models(found)) == 6
    assert np.isfinite(found.coef()).all(axis=None)


@pytest.mark.parametrize("reps", [1, -1, 2.5, "many"])
def test_bad_reps(reps):
    with pytest.raises(CQIVError, match="reps="):
        fit().sensitivity(reps)
