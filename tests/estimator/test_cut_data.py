"""Real outcomes, cut off by us: the fit to the uncut outcome is the known answer."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from cqivformula import cqiv, ivqr, qte

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

EXAMPLE = runpy.run_path(Path(__file__).parents[2] / "examples/cut_data.py")
Study, compared = EXAMPLE["Study"], EXAMPLE["compared"]
JTPA = (
    "hsorged + black + hispanic + married + wkless13 + age2225 + age2629 + age3035"
    " + age3644 + age4554 + class_tr + ojt_jsa + f2sms | trained ~ offered"
)
PENSION = "inc + age + fsize + marr + pira + db + hown + educ | p401 ~ e401"
OREGON = "spending ~ 1 | size^wave | medicaid ~ lottery"
STUDIES = EXAMPLE["STUDIES"] | {
    "jtpa": Study("earnings", JTPA, ivqr),
    "pension": Study("net_tfa", PENSION, ivqr),
}
WEALTH = f"nettfa ~ {STUDIES['401ksubs'].model}"


def assert_near(fit, expected):
    """Allow a quarter of a standard error."""
    gaps = (fit.coef().iloc[0 if fit.glance().fixed_effects[0] else 1] - expected).abs()
    assert (gaps < fit.se().loc[gaps.name] / 4).all(), fit.tidy()


# The expected values here are from R's quantreg or, with a limit, from a prototype.
@pytest.mark.parametrize(
    ("limits", "quantiles", "effects", "percents"),
    [
        ((-2.801, None), [0.5, 0.75], [6.78, 12.3], [100, 100]),
        ((0, None), [0.5, 0.75, 0.9], [17.9, 12.2, 12.3], [43, 98, 100]),
        ((None, 39), [0.5], [6.39], [89]),
        ((None, "65%"), [0.5], [3.66], [63]),
    ],
)
def test_wealth_cut_off(real_data, limits, quantiles, effects, percents):
    data = real_data("401ksubs")
    limits = [data.nettfa.quantile(0.65) if c == "65%" else c for c in limits]
    data["nettfa"] = data.nettfa.clip(*limits)
    fit = ivqr(WEALTH, data, censor=limits, quantiles=quantiles, reps=20)
    assert_near(fit, effects)
    assert fit.diagnostics().pct_j1.tolist() == pytest.approx(percents, abs=0.6)
    assert not fit.warnings


@pytest.mark.parametrize(
    ("censor", "quantiles", "effects"),
    [
        (None, [0.15, 0.25, 0.5, 0.75, 0.85], [-150, 526, 312, 2660, 3190]),
        (0, [0.5, 0.75, 0.85], [360, 2697, 3204]),
    ],
)
def test_job_training(real_data, censor, quantiles, effects):
    options = {"censor": censor, "quantiles": quantiles, "reps": 15}
    fit = ivqr(f"earnings ~ {JTPA}", real_data("jtpa"), **options)
    assert_near(fit, effects)
    assert (fit.selected.mean() > 0.998).all()


@pytest.mark.slow
def test_the_oregon_lottery(real_data):
    data, options = real_data("oregon"), {"weights": "weight", "reps": 15}
    fit = ivqr(OREGON, data, quantiles=[0.5, 0.7, 0.85, 0.9, 0.95], **options)
    table = fit.diagnostics()
    assert table.complete.tolist() == [False, False, True, True, True]
    assert table.pct_j1.iloc[2:].tolist() == pytest.approx([95, 99, 99.9], abs=0.5)
    assert table.failed_draws.iloc[2:].max() < 3  # though most meet a stretch
    gaps = fit.coef().iloc[0, 2:] - [-545, -827, -1485]
    assert (gaps.abs() < fit.se().iloc[0, 2:] / 4).all()
    # Two reports in the millions put 2SLS at 12,402.
    uncut = ivqr(OREGON, data, quantiles=[0.5, 0.9], censor=None, **options)
    assert "every coefficient from" in uncut.diagnostics().reason[0.5]
    assert abs(uncut.coef().iloc[0, 1] + 827) < uncut.se().iloc[0, 1] / 4


@pytest.mark.slow
@pytest.mark.parametrize("cut", [(0.15, 0), (0, 0.15), (0.1, 0.1)])
@pytest.mark.parametrize("name", ["401ksubs", "catholic", "voucher", "pension"])
def test_ivqr_is_the_uncut_fit_of_the_rows_that_it_selects(real_data, name, cut):
    for row in compared(STUDIES[name], real_data(name), cut, 10):
        assert abs(row["gap_on_selected"]) < 1, row
        assert abs(row["gap"]) < 1 or row["selected"] < 95, row


@pytest.mark.parametrize("name", ["401ksubs", "catholic", "jtpa", "pension"])
def test_cutting_the_highest_row_changes_nothing(real_data, name):
    (y, model, _), data = STUDIES[name], real_data(name)
    options = {"quantiles": [0.25, 0.5, 0.75], "bootstrap": None}
    top = np.unique(data[y])[-2]
    cut = data.assign(**{y: data[y].clip(upper=top)})
    uncut = ivqr(f"{y} ~ {model}", data, censor=None, **options).coef().iloc[1]
    fit = ivqr(f"{y} ~ {model}", cut, censor=(None, top), **options)
    assert fit.selected.all(axis=None)
    assert fit.coef().iloc[1].tolist() == pytest.approx(uncut.tolist(), rel=1e-6)


@pytest.mark.parametrize("name", ["htv", "wage2", "mathpnl"])
def test_cqiv_under_light_censoring_is_near_the_uncut_fit(real_data, name):
    assert STUDIES[name].estimator is cqiv
    for row in compared(STUDIES[name], real_data(name), (0.05, 0), 20):
        assert abs(row["gap"]) < 2, row


@pytest.mark.parametrize("cut", [(0.15, 0), (0, 0.35), (0.1, 0.1), (0, 1e-6)])
@pytest.mark.parametrize("name", ["401ksubs", "catholic", "jtpa", "pension"])
def test_qtes_quantiles_are_the_uncut_ones_clipped(real_data, name, cut):
    (y, model, _), data = STUDIES[name], real_data(name)
    low, high = EXAMPLE["limits"](data[y], cut)
    options = {"quantiles": [0.05, 0.25, 0.5, 0.75], "bootstrap": None}
    uncut = qte(f"{y} ~ {model}", data, censor=None, **options).coef()[1:]
    data[y] = data[y].clip(low, high)
    fit = qte(f"{y} ~ {model}", data, censor=(low, high), **options)
    assert fit.coef()[1:].equals(uncut.clip(low, high))
