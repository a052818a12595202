"""What a fit of ivqr() says of its selected rows, and of its limit."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, compare, cqiv, ivqr, load, tobit
from cqivformula.estimator import inverse_steps

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

MODEL = "y ~ x | d ~ z"


def sample(rows=4000, floor="0"):
    rng = np.random.default_rng(0)
    x, v, e, noise = rng.standard_normal((4, rows))
    z, g = rng.integers(2, size=(2, rows))
    data = pd.DataFrame({"x": x, "z": z, "g": g, "v": v, "noise": noise})
    data["d"] = 1 * (2 * z - 1 + v > 0)
    data["latent"] = 0.5 + x + data.d + 0.6 * v + 0.8 * e
    data["firm"] = np.arange(rows) % 40
    data["c"] = data.eval(f"0 * x + {floor}")
    return data.assign(y=data.latent.clip(data.c))


def test_the_summary_and_every_table_say_whom_it_describes(tmp_path):
    fit = ivqr(MODEL, sample(), quantiles=[0.5, 0.9], reps=10)
    share = fit.selected[0.5].mean()
    assert share < 0.9 < fit.selected[0.9].mean() and not fit.warnings
    assert f"describes only the {share:.0%} of the sample" in fit.notes[0]
    fit.save(tmp_path / "fit")
    for shown in (
        fit,
        load(tmp_path / "fit"),
        fit.marginal_effects(),
        compare({"a": fit}),
    ):
        for display in shown.summary, shown.to_latex, shown.to_html, shown.to_markdown:
            assert "describes only the" in " ".join(str(display()).split())
            assert "describes" not in str(display(quantiles=0.9))


@pytest.mark.parametrize(("estimator", "d"), [(ivqr, "d"), (cqiv, "I(z + v)")])
def test_selected_is_on_the_datas_index(estimator, d):
    data = sample(1000).set_axis(np.arange(1000)[::-1] // 2)
    data.iloc[:5, 0] = np.nan
    options = {"quantiles": [0.001, 0.5], "censor": 1, "bootstrap": None}
    fit = estimator(f"np.maximum(y, 1) ~ x | {d} ~ z", data, **options)
    rows, table = fit.selected, fit.diagnostics()
    assert rows.index.equals(data.index) and (rows.dtypes == "bool").all()
    assert rows.sum().tolist() == (table.n_j1.fillna(0) * table.complete).tolist()
    assert not rows.iloc[:5].any(axis=None)
    assert data.x[rows[0.5].to_numpy()].mean() > 0.3


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("controls", ["x + C(firm // 10)", "x | firm"])
def test_the_f_on_the_selected_rows_is_that_of_those_rows_alone(controls, cluster):
    data = sample().eval("latent = latent - 9 * (firm < 10)\nw = 1 + g")
    data["y"] = data.latent.clip(0)
    formula, options = f"y ~ {controls} | d ~ z + noise", {"weights": "w", "reps": 2}
    fit = ivqr(formula, data, cluster=cluster, **options)
    alone = data[fit.selected[0.5]]
    linear = tobit(formula, alone, censor=None, cluster=cluster, **options)
    f = linear.first_stage.effective_f
    assert fit.diagnostics().effective_f[0.5] == pytest.approx(f)
    assert re.search(rf"F on selected rows[ |]+{f:.1f}", fit.to_markdown())


def test_an_instrument_that_moves_only_a_censored_group_is_weak():
    data = sample().eval("d = 1 * ((2 * g + 0.08) * (2 * z - 1) + v > 0)")
    data["y"] = data.eval("3 - 9 * g + d + v + noise").clip(0)
    fit = ivqr("y ~ g | d ~ z", data, bootstrap=None)
    assert fit.first_stage.effective_f > 500
    assert "instruments are weak" in fit.warnings[0]
    assert "instruments are weak" in fit.to_latex()


def test_a_selection_that_is_cut_short_while_it_moves(monkeypatch):
    monkeypatch.setattr(inverse_steps, "MAX_ROUNDS", 1)
    fit = ivqr("np.maximum(y, 1.5) ~ x | d ~ z", sample(), censor=1.5, reps=20)
    first = ivqr("np.maximum(y, 1.5) ~ x | d ~ z", sample(), censor=None, reps=2)
    move = (fit.coef() - first.coef()).loc["d", 0.5]
    assert fit.diagnostics().last_move[0.5] == pytest.approx(move)
    assert f"by {move / fit.se().loc['d', 0.5]:.1f} standard errors" in fit.warnings[0]


def advised(message, data, high=None):
    outcome, end = re.search(r"Write (.*) as the.* give (.*) as that", message).groups()
    censor = (float(end), high) if "maximum" in outcome else (None, float(end))
    return ivqr(f"{outcome} ~ x | d ~ z", data, censor=censor, reps=20)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "floor", ["1.5 - 1.5 * d", "1 - d + noise / 9", "z + noise / 9"]
)
def test_a_limit_that_depends_on_the_treatment(floor, sign):
    data = sample(floor=floor).eval(f"y = {sign} * y\nc = {sign} * c")
    options = {"censor": "c", "censor_side": "left" if sign > 0 else "right", "reps": 2}
    if "noise" in floor:
        (message,) = ivqr(MODEL, data, **options).warnings
        assert ("an instrument" in message) == ("z" in floor)
    else:
        with pytest.raises(CQIVError, match="function of the treatment") as error:
            ivqr(MODEL, data, **options)
        message = str(error.value)
    fit = advised(message, data)
    assert not fit.warnings
    assert abs(fit.coef().loc["d", 0.5] - sign) < 3 * fit.se().loc["d", 0.5] < 0.5


def test_the_advice_keeps_the_other_limit():
    data = sample(floor="1 - d").assign(y=lambda t: t.y.clip(upper=4))
    with pytest.raises(CQIVError, match="give 1 as that limit") as error:
        ivqr(MODEL, data, censor=("c", 4))
    assert_allclose(advised(str(error.value), data, 4).coef().loc["d"], 1, atol=0.3)


@pytest.mark.parametrize("floor", ["noise / 2", "x / 2", "firm / 40"])
def test_a_limit_that_varies_for_other_reasons_is_not_warned_of(floor):
    data = sample(floor=floor)
    assert not ivqr("y ~ x | firm | d ~ z", data, censor="c", bootstrap=None).warnings
