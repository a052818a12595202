"""The population's quantiles by group, the chance of being uncensored, and imputing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    compare,
    cqiv,
    ivqr,
    pool,
    tobit,
)

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


def parts(q):
    men, women = q["f=0[f=0]"], q["f=1[f=1]"]
    as_men = q["f=0[f=1]"]
    return {"gap": men - women, "traits": men - as_men, "pay": as_men - women}


def workers(n, cap, seed=0):
    rng = np.random.default_rng(seed)
    f = np.arange(n) % 2
    x = rng.normal(size=n) - 0.5 * f
    y = x * (1 - 0.5 * f) - 0.3 * f + rng.normal(size=n)
    return pd.DataFrame({"y": y.clip(max=cap), "x": x, "f": f, "latent": y})


def test_a_decomposition_finds_the_truth_and_adds_up():
    u = np.array([0.1, 0.5, 0.75])
    options = {"censor": 1.5, "censor_side": "right", "reps": 20}
    fit = cqiv("y ~ f * x", workers(6000, 1.5), quantiles=u, **options)
    found = fit.structural_quantiles({"f": [0, 1]}, by="f").derive(parts)
    z = stats.norm.ppf(u)
    truth = np.array([np.full(3, 0.5), 0.05 + z * (2**0.5 - 1.25**0.5)])
    assert (abs(found.coef().iloc[1:] - truth) < 3 * found.se().iloc[1:]).all(axis=None)
    draws = found.draws.swaplevel(axis=1)
    assert_allclose(draws["gap"], draws["traits"] + draws["pay"])
    own = fit.structural_quantiles(by="f").coef()
    assert_allclose(own.loc["f=0"] - own.loc["f=1"], found.coef().loc["gap"])
    assert list(fit.structural_quantiles().coef().index) == ["all"]


def test_a_base_group_that_is_wholly_at_the_cap_changes_nothing():
    # At high quantiles only women are selected, so no coefficient is identified there.
    data = workers(2000, np.inf).eval("m = 1 - f\ny = y + 3 * m\ny = y.clip(upper=2)")
    options = {"censor": (None, 2), "quantiles": [0.1, 0.25], "reps": 10}
    by_f, by_m = (
        cqiv(f"y ~ {name} * x", data, **options).structural_quantiles(by="f")
        for name in "fm"
    )
    assert_allclose(by_f.draws, by_m.draws)
    truth = -0.55 + 1.25**0.5 * stats.norm.ppf([0.1, 0.25])
    assert (abs(by_f.coef().loc["f=1"] - truth) < 3 * by_f.se().loc["f=1"]).all()


def test_the_reference_decomposition(real_data):
    data = real_data("card").eval("f = black")
    formula = "lwage ~ f * (educ + exper + expersq + south + smsa)"
    options = {"quantiles": [0.1, 0.25, 0.5, 0.75], "bootstrap": None}
    cap = data.lwage.quantile(0.85)
    fits = [
        cqiv(formula, data, censor=None, **options),
        cqiv(
            formula,
            data.eval("lwage = lwage.clip(upper=@cap)"),
            censor=(None, cap),
            **options,
        ),
    ]
    expected = [
        [[0.31, 0.35, 0.32, 0.31], [0.11, 0.11, 0.12, 0.12]],
        [[0.31, 0.35, 0.33, 0.33], [0.11, 0.12, 0.12, 0.13]],
    ]
    for fit, figures in zip(fits, expected, strict=True):
        found = fit.structural_quantiles({"f": [0, 1]}, by="f").derive(parts)
        assert_allclose(found.coef().iloc[:2], figures, atol=0.02)


@pytest.mark.parametrize("cap", [0.5, np.log(1.7), 0.6])
def test_a_quantile_on_a_limit_is_only_a_bound(cap):
    options = {"censor": cap, "censor_side": "right", "reps": 10}
    fit = cqiv("y ~ f * x", workers(1500, cap), quantiles=[0.3, 0.9, 0.95], **options)
    q = fit.structural_quantiles({"f": [0, 1]}, by="f")
    at_cap = q.tidy().query("quantile > 0.5")
    assert (at_cap.estimate == cap).all() and "only a bound" in q.to_latex()
    assert at_cap[["statistic", "p_value"]].isna().all(axis=None)
    found = q.derive(parts).coef()
    assert found[0.3].notna().all() and found[0.9].isna().all()
    assert q.interquantile(0.9, 0.95).coef().isna().all(axis=None)
    assert "only a bound" in q.interquantile(0.3, 0.9).to_latex()
    assert compare({"a": q, "b": q}).difference("a", "b").coef()[0.9].isna().all()
    with pytest.raises(CQIVError, match="no latent"):
        fit.structural_quantiles(latent=True)


def test_each_years_own_cap_is_a_bound_also_when_pooled():
    data = workers(1500, np.inf).eval("year = index % 3\ncap = 0.4 + 0.1 * year")
    options = {"censor": (None, "cap"), "quantiles": [0.3, 0.9], "reps": 10}
    copies = [
        cqiv(
            "y ~ f * x",
            data.assign(y=(data.y + k / 99).clip(upper=data.cap)),
            **options,
        )
        for k in range(3)
    ]
    each = [fit.structural_quantiles({"f": [0, 1]}, by="year") for fit in copies]
    for q in each[0], pool(each):
        assert "only a bound" in q.interquantile(0.3, 0.9).to_latex()
        gap = q.derive(lambda b: b["f=0[year=1]"] - b["f=1[year=1]"]).coef()
        assert gap.isna().to_numpy().tolist() == [[False, True]]


def test_average_predictions_by_group():
    data = workers(400, 1.5)
    fit = cqiv("y ~ f * x", data, censor=(None, 1.5), reps=9)
    expected = fit.predict(data.assign(f=0))[0.5].groupby(data.f).mean()
    found = fit.average_predictions({"f": 0}, by="f")
    assert_allclose(found.coef().loc[["f=0[f=0]", "f=0[f=1]"], 0.5], expected)
    assert found.se().notna().all(axis=None) and found.plot().axes


def probit(x, event, link=stats.norm):
    sign = 2.0 * event - 1

    def score(b):
        t = sign * (x @ b)
        return x.T @ (sign * link.pdf(t) / link.cdf(t))

    return optimize.root(score, np.zeros(x.shape[1]), tol=1e-12).x


@pytest.mark.parametrize("link", ["probit", "logit"])
@pytest.mark.parametrize("side", ["floor", "ceiling", "both"])
def test_the_chance_is_that_of_a_probit_by_hand(link, side):
    data = workers(800, np.inf)
    data["low"] = -1.5 + 0.3 * np.cos(data.index) if side != "ceiling" else -np.inf
    high = 1 if side != "floor" else np.inf
    data["y"] = data.y.clip(data.low, high)
    censor = "low" if side != "ceiling" else None, high
    options = {"selection_link": link, "selection_terms": "I(x**2)", "reps": 3}
    fit = cqiv("y ~ x + f", data, censor=censor, **options)
    cdf = stats.norm if link == "probit" else stats.logistic

    def s(rows):
        columns = [rows.x**0, rows.x, rows.f, rows.x**2, rows.low]
        return np.column_stack(columns[: 4 if side == "ceiling" else 5])

    events = [e.to_numpy() for e in (data.y > data.low, data.y < high) if not e.all()]
    deltas = [probit(s(data), event, cdf) for event in events]

    def chance(rows):
        return (1 - sum(cdf.sf(s(rows) @ delta) for delta in deltas)).clip(0)

    slope = (chance(data.eval("x = x + 1e-6")) - chance(data)).mean() / 1e-6
    change = (chance(data.assign(f=1)) - chance(data.assign(f=0))).mean()
    found = fit.marginal_effects(["x", "f"], on="probability")
    assert_allclose(found.coef()["mean"], [slope, change], atol=1e-5)
    assert (found.se() > 0).all(axis=None)
    new = data.head(9).eval("x = x + 1\nlow = low - 1")
    assert_allclose(fit.predict(new, on="probability")["mean"], chance(new), atol=1e-5)
    curve = fit.average_predictions({"x": 0.5}, on="probability")
    assert_allclose(curve.coef(), chance(data.assign(x=0.5)).mean(), atol=1e-5)
    assert f"({link.capitalize()})" in str(curve.summary())
    curve = fit.average_predictions({"x": [0, 1]}, on="probability")
    assert curve.plot().axes[0].get_ylabel() == "Chance uncensored: y"


def test_the_chance_with_an_instrument_and_fixed_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(9000, 3)), columns=["z", "v", "e"])
    data = data.eval("d = z + v\ng = index % 30\ny = 0.5 * d - v + e\ny = y.clip(0)")
    fit = cqiv("y ~ 1 | g | d ~ z", data, quantiles=0.8, reps=15, n_grid=20)
    found = fit.marginal_effects(on="probability").tidy().iloc[0]
    truth = 0.5 * stats.norm.pdf(0, scale=1.5**0.5)
    assert abs(found.estimate - truth) < 3 * found.std_error < 0.03
    with pytest.raises(CQIVError, match="qte"):
        ivqr("y ~ 1 | d ~ z", data, censor=None, reps=2).predict(on="probability")


def test_imputed_values_follow_the_true_tails():
    data = workers(20_000, 1).eval("y = y.clip(lower=-2)")
    fit = tobit("y ~ f * x", data, censor=(-2, 1), reps=5)
    found = fit.impute()
    assert found.shape == (20_000, 5) and found.equals(fit.impute())
    assert found.clip(-2, 1).eq(data.y, axis=0).all(axis=None)
    for tail in data.y == 1, data.y == -2:
        assert stats.ks_2samp(found[0][tail], data.latent[tail]).pvalue > 0.001
    assert not found.equals(fit.impute(seed=1))


def test_imputing_holds_far_out_in_the_tail():
    data = workers(20_000, np.inf).assign(cap=99.0)
    data.loc[0, ["y", "cap"]] = 45.0
    found = tobit("y ~ f * x", data, censor=(None, "cap"), reps=5).impute().loc[0]
    assert ((found > 45) & (found < 45.5)).all()


def test_each_copy_has_its_own_draw_and_replicates_are_stretched():
    data = workers(300, -0.5).assign(wt=1.0)
    factors = np.random.default_rng(0).choice([0.9, 1.1], (300, 60))
    data[[f"r{k}" for k in range(60)]] = factors
    options = {"censor": (None, -0.5), "weights": "wt"}

    def spread(**design):
        return tobit("y ~ x", data, **options, **design).impute(60).mean().std()

    fay = spread(bootstrap=ReplicateWeights("r*", "brr", fay=0.9))
    with pytest.warns(CQIVWarning, match="leave out its noise"):
        fixed = spread(bootstrap=None)
    assert fay == pytest.approx(spread(reps=60), rel=0.35) and fay > 2 * fixed


def test_rows_that_cannot_be_imputed():
    data = workers(300, 1).assign(g=np.arange(300) % 3)
    data.loc[data.g == 2, "y"] = 1
    fit = tobit("y ~ x | g", data, censor=(None, 1), subset="f == 0", reps=5)
    with pytest.warns(CQIVWarning) as caught:
        found = fit.impute()
    assert found[0].isna().equals(data.eval("f == 1 or g == 2"))
    assert "150 rows outside" in str(caught[0].message)
    assert "50 rows with no fitted" in str(caught[1].message)
    with pytest.raises(CQIVError, match="tobit"):
        cqiv("y ~ x", data, censor=(None, 1), quantiles=0.2, reps=2).impute()
