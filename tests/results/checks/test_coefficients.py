"""What happens when the data cannot answer."""

import numpy as np
import pytest

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets
from tests.oracles import quantile_regression

ENGEL = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
MROZ = "hours ~ educ + exper + expersq + age + kidslt6 + kidsge6 | nwifeinc ~ huseduc"


def test_a_quantile_with_too_few_rows_is_nan_and_the_others_stand(engel):
    with pytest.warns(
        CQIVWarning, match=r"0\.05, the first .* 0 rows, and a fit needs 12"
    ):
        fit = cqiv(ENGEL, engel, quantiles=[0.05, 0.5], reps=20)
    assert fit.coef()[0.05].isna().all()
    assert fit.draws[0.05].isna().all(axis=None)
    assert fit.draws[0.5].equals(cqiv(ENGEL, engel, reps=20).draws[0.5])
    assert fit.diagnostics()["complete"].tolist() == [False, True]
    assert fit.diagnostics()["reason"][0.05] in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("side", "sign", "u", "way"),
    [("left", 1, 0.05, "higher"), ("right", -1, 0.95, "lower")],
)
def test_no_estimate_at_all_is_an_error_that_gives_the_way(engel, side, sign, u, way):
    engel["alcohol"] *= sign
    with pytest.raises(CQIVError, match=f"No quantile has an estimate.*16%.*Use {way}"):
        cqiv(ENGEL, engel, quantiles=u, censor_side=side)


def test_a_fit_on_the_censoring_point_is_never_a_column_of_zeros(engel):
    with pytest.warns(CQIVWarning) as caught:
        fit = cqiv(ENGEL, engel, quantiles=np.arange(70, 131) / 1000, bootstrap=None)
    assert any("lies on the censoring point" in str(w.message) for w in caught)
    sizes = fit.coef().abs().max()
    assert sizes.isna().tolist() == (~fit.diagnostics()["complete"]).tolist()
    assert sizes.min() > 1e-4


def test_under_ten_rows_for_each_coefficient_warns():
    with pytest.warns(CQIVWarning, match="steps, for 5 coefficients"):
        fit = cqiv("y ~ w | d ~ z", datasets.simulate(50), censor="c", bootstrap=None)
    assert fit.coef().notna().all(axis=None)


@pytest.mark.filterwarnings("ignore:The estimate does not rest")
def test_an_unidentified_term_is_nan_and_its_rows_are_counted(mroz):
    count = (mroz["kidslt6"] > 0).sum()
    with pytest.warns(CQIVWarning, match=f"not identify kidslt6.* {count} rows"):
        fit = cqiv(MROZ, mroz, quantiles=[0.25, 0.75], bootstrap=None)
    assert fit.coef().isna().stack().loc[lambda s: s].index.tolist() == [
        ("kidslt6", 0.25)
    ]
    assert fit.predict()[0.25].isna().tolist() == (mroz["kidslt6"] > 0).tolist()


def test_a_wholly_censored_base_level_leaves_only_the_slopes_identified():
    data = datasets.simulate(900).assign(group=np.arange(900) % 3)
    data["y"] = data["y"].where(data["group"] > 0, data["c"])
    with pytest.warns(CQIVWarning, match="not identify Intercept.* 300 rows.*base"):
        fit = cqiv("y ~ d + w + C(group)", data, censor="c", bootstrap=None)
    rest = cqiv("y ~ d + w + C(group)", data.query("group > 0"), censor="c", reps=2)
    expected = rest.coef()[0.5][["d", "w"]].to_dict()
    assert fit.coef()[0.5].dropna().to_dict() == pytest.approx(expected)


def test_with_no_row_censored_the_fit_is_uncensored():
    data = datasets.simulate(200, censored=0)
    with pytest.warns(CQIVWarning, match="never at .* in the units of y"):
        fit = cqiv("y ~ d", data, censor=-100, bootstrap=None)
    x = np.column_stack([np.ones(200), data["d"]])
    expected = quantile_regression(x, data["y"].to_numpy(), np.ones(200), 0.5)
    assert fit.coef()[0.5].to_numpy() == pytest.approx(expected)
    assert any("censored" in note for note in fit.notes)


def test_a_tie_that_remains_is_flagged_and_the_same_on_every_run():
    # The fit passes through the middle rows, with any slope from -1 to 1.
    data = {"x": [-1, -1, 1, 1, 0, 0, 0] * 5, "y": [-1, 1, -1, 1, 0, 0, 0] * 5}
    with pytest.warns(CQIVWarning, match="only 3 values"):
        one, two = (cqiv("y ~ x", data, censor=None, bootstrap=None) for _ in range(2))
    assert not one.diagnostics()["unique"].item()
    assert any("equally good" in note for note in one.notes)
    assert one.coef().equals(two.coef())
    assert one.coef()[0.5].abs().to_numpy() == pytest.approx([0, 1])


def test_a_tie_in_the_first_stage_is_flagged_too():
    data = {"z": [-1, -1, 1, 1, 0, 0, 0] * 10, "d": [-1.0, 1, -1, 1, 0, 0, 0] * 10}
    data["y"] = np.random.default_rng(0).normal(size=70)
    with pytest.warns(CQIVWarning):
        fit = cqiv(
            "y ~ 1 | d ~ z",
            data,
            censor=None,
            n_grid=3,
            control_terms="plain",
            bootstrap=None,
        )
    assert not fit.diagnostics()["unique"].item()


def test_failed_draws_are_counted_and_reported(engel):
    with pytest.warns(CQIVWarning) as caught:
        fit = cqiv(ENGEL, engel, quantiles=[0.11, 0.5], reps=50)
    failed = fit.draws[0.11].isna().all(axis=1).sum()
    assert failed > 0.05 * 50
    assert fit.diagnostics()["failed_draws"].tolist() == [failed, 0]
    assert any(f"{failed} at 0.11" in str(w.message) for w in caught)


def test_a_term_that_a_draw_does_not_identify_is_nan_in_that_draw_alone():
    data = datasets.simulate(300).assign(rare=np.arange(300) < 2)
    with pytest.warns(CQIVWarning, match="draws do not identify rare"):
        fit = cqiv("y ~ d + rare", data, censor=None, bootstrap="nonparametric")
    # A resample misses both rows with probability exp(-2).
    assert fit.draws.isna().mean().to_numpy() == pytest.approx([0, 0, 0.135], abs=0.07)
    assert fit.draws.iloc[:, :2].notna().all(axis=None)
    assert fit.diagnostics()["failed_draws"].item() == 0


def test_draws_that_would_not_fit_in_memory_are_refused():
    quantiles = np.arange(1, 1000) / 1000
    with pytest.raises(CQIVError, match="Lower reps"):
        cqiv("y ~ d", datasets.simulate(), censor="c", quantiles=quantiles, reps=10**5)


def test_statas_top_option_gets_a_note_on_its_labels():
    data = datasets.simulate().eval("y = -y").eval("c = -c")
    options = {"censor": "c", "censor_side": "right", "bootstrap": None}
    fit = cqiv("y ~ d", data, quantiles=0.3, compat="stata", **options)
    assert any("0.3 matches Stata's column 70" in note for note in fit.notes)


def test_a_standard_error_of_zero_warns():
    data = {"y": [0, 1, 1.5, *[2] * 20, 3, 4] * 20, "x": np.arange(500) % 2}
    with pytest.warns(CQIVWarning, match="the same estimate of Intercept and x"):
        fit = cqiv("y ~ x", data, censor=None, reps=20)
    assert fit.tidy().loc[:, "std_error":].isna().all(axis=None)
