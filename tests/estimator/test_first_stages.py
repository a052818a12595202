import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets
from cqivformula.estimator.first_stages import FIRST_STAGES
from cqivformula.estimator.sampling import IndependentRows
from cqivformula.estimator.setup import Sample
from cqivformula.options import Options
from tests.estimator import plain
from tests.oracles import quantile_regression

FORMULA, RESIDUAL = "y ~ w | d ~ z", "y ~ w + residual(d) | d ~ z"
COMMON = {"censor": "c", "weights": "weight", "bootstrap": None}


def arrays(data):
    r = data.assign(one=1.0)[["one", "z", "w"]].to_numpy()
    return data["d"].to_numpy(), r, data["weight"].to_numpy()


@pytest.mark.parametrize("rank", ["interpolate", "grid"])
@pytest.mark.parametrize("n_grid", [2, 9, 10])
@pytest.mark.parametrize(
    ("method", "link"),
    [("quantile", "probit"), ("distribution", "probit"), ("distribution", "logit")],
)
def test_step0_follows_its_definition(data, method, link, n_grid, rank):
    options = {"first_stage_link": link, "n_grid": n_grid, "first_stage_rank": rank}
    fit = cqiv(FORMULA, data, first_stage=method, **options, **COMMON)
    expected = plain.control(*arrays(data), method, n_grid, link, rank)
    assert fit.first_stage.control.to_numpy() == pytest.approx(expected, abs=1e-7)


def test_the_ols_control_term_is_the_standardised_residual(data):
    fit = cqiv(FORMULA, data, first_stage="ols", **COMMON)
    expected = plain.control(*arrays(data), "ols", 1)
    assert fit.first_stage.control.to_numpy() == pytest.approx(expected, abs=1e-9)


def test_a_whole_number_regressor_lies_on_several_fits_at_once(data):
    data = data.assign(d=data["d"].round(), z=data["z"] > 0, w=data["w"] > 1)
    data = data.astype(float)
    fit = cqiv(FORMULA, data, n_grid=20, **COMMON)
    expected = plain.control(*arrays(data), "quantile", 20)
    assert fit.first_stage.control.to_numpy() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("rows", "added"), [(599, 0), (600, 1), (2400, 2)])
def test_the_tails_grow_while_ten_rows_for_each_column_lie_beyond(rows, added):
    fit = cqiv(FORMULA, datasets.simulate(rows), censor="c", n_grid=4, bootstrap=None)
    tail = [0.2 / 16, 0.2 / 4][2 - added :]
    expected = [*tail, 0.2, 0.4, 0.6, 0.8, *(1 - v for v in tail[::-1])]
    assert list(fit.first_stage.coef()) == pytest.approx(expected)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_a_separated_group_has_the_clipped_score(link):
    # With a dummy alone, each fit is the share of its group below the threshold.
    rng = np.random.default_rng(0)
    z = np.arange(200) % 2
    d = rng.uniform(size=200) + 0.6 * z
    data = {"y": d + rng.normal(size=200), "d": d, "z": z}
    options = {"first_stage": "distribution", "first_stage_link": link, "n_grid": 7}
    fit = cqiv("y ~ 1 | d ~ z", data, censor=None, bootstrap=None, **options)
    t = np.sort(d)[24:199:25]
    a = [np.clip(norm.ppf([np.mean(d[z == g] <= v) for v in t]), -8, 8) for g in (0, 1)]
    assert np.abs(a).max() == 8
    scores = [plain.along(d[i], a[z[i]], t, plain.spread(d)) for i in range(200)]
    expected = plain.ranks(scores, np.ones(200))
    assert fit.first_stage.control.to_numpy() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["quantile", "distribution"])
def test_new_rows_take_their_control_term_from_the_samples(data, method):
    fit = cqiv(FORMULA, data, first_stage=method, control_terms="plain", **COMMON)
    own, beta = fit.first_stage.control, fit.coef()[0.5]

    def control(new):
        rest = beta["Intercept"] + beta["d"] * new["d"] + beta["w"] * new["w"]
        return (fit.predict(new, latent=True)[0.5] - rest) / beta["control(d)"]

    assert control(data[::7]).to_numpy() == pytest.approx(own[::7], abs=1e-7)
    line = control(pd.DataFrame({"d": np.linspace(-50, 50, 999), "w": 1.0, "z": 0.0}))
    assert [line.iloc[0], line.iloc[-1]] == pytest.approx([own.min(), own.max()])
    assert line.round(6).nunique() > 30


def test_residual_is_the_ols_control_term_less_its_projection(data):
    options = COMMON | {"censor": None, "n_grid": 9}
    fit = cqiv("y ~ residual(d):w + w + residual(d) | d ~ z", data, **options)
    d, r, w = arrays(data)
    v = plain.control(d, r, w, "quantile", 9)
    e = plain.residual(d, r, w, v)
    x = np.column_stack([r[:, 0], d, r[:, 2], v, e, e * r[:, 2]])
    beta = quantile_regression(x, data["y"].to_numpy(), w, 0.5)
    assert list(fit.coef().index[3:]) == ["control(d)", "residual(d)", "residual(d):w"]
    assert fit.coef()[0.5].to_numpy() == pytest.approx(beta)
    assert fit.predict(data[:50])[0.5].to_numpy() == pytest.approx(x[:50] @ beta)
    fixed = x[:, :3] @ beta[:3] + norm.ppf(0.8) * beta[3]
    assert fit.predict(control=0.8)[0.5].to_numpy() == pytest.approx(fixed)


def test_residual_gives_the_slope_of_both_of_the_papers_control_terms(data):
    fit = cqiv(RESIDUAL, data, **COMMON)
    both = {
        name: cqiv(FORMULA, data, first_stage=name, **COMMON).first_stage.control
        for name in ("quantile", "ols")
    }
    plain_fit = cqiv("y ~ d + w + quantile + ols", data.assign(**both), **COMMON)
    assert fit.coef()[0.5]["d"] == pytest.approx(plain_fit.coef()[0.5]["d"])


def test_residual_counts_in_the_exogeneity_test_and_is_fixed_in_effects(data):
    fit = cqiv(RESIDUAL, data, censor="c", reps=20)
    assert fit.test(hypothesis="exogeneity").terms == ("control(d)", "residual(d)")
    effect = fit.marginal_effects(latent=True).draws.to_numpy()[:, 0]
    assert effect == pytest.approx(fit.draws[0.5]["d"].to_numpy())


def test_residual_is_dropped_with_a_note_under_ols(data):
    formula = "y ~ w + residual(d) + bs(residual(d), df=3) | d ~ z"
    fit = cqiv(formula, data, first_stage="ols", **COMMON)
    assert fit.coef().equals(cqiv(FORMULA, data, first_stage="ols", **COMMON).coef())
    assert "Dropped residual(d) and bs(residual(d), df=3)" in fit.notes[0]
    assert fit.predict(data[:3]).notna().all(axis=None)


def test_residual_can_serve_the_model_of_censoring_alone(data):
    fit = cqiv(
        FORMULA, data, selection_terms="residual(d)", control_terms="plain", **COMMON
    )
    d, r, w = arrays(data)
    y, c, v = data["y"].to_numpy(), data["c"].to_numpy(), fit.first_stage.control
    x = np.column_stack([r[:, 0], d, r[:, 2], v])
    s = np.column_stack([x, c, plain.residual(d, r, w, v)])
    assert fit.diagnostics()["k0"].item() == pytest.approx(
        plain.steps(y, c, x, s, w, 0.5)[1]["k0"]
    )
    assert fit.first_stage.instrument_share < 1


def test_a_column_or_a_function_named_residual_is_still_the_users(data):
    def residual(x):
        return np.sin(x)

    data = data.assign(residual=np.sin(data["w"]))
    stored = cqiv("y ~ residual | d ~ z", data, **COMMON).coef().to_numpy()
    called = cqiv("y ~ residual(w) | d ~ z", data, **COMMON).coef().to_numpy()
    assert stored == pytest.approx(called)


def test_residual_names_the_endogenous_regressor(data):
    with pytest.raises(CQIVError, match=r"write residual\(d\)"):
        cqiv("y ~ residual(w) | d ~ z", data, **COMMON)


@pytest.mark.parametrize("options", [{"first_stage": "ols"}, {"compat": "stata"}])
def test_a_rank_that_cannot_act_warns(data, options):
    with pytest.warns(CQIVWarning, match="first_stage_rank='grid' has no effect"):
        fit = cqiv(FORMULA, data, first_stage_rank="grid", **options, **COMMON)
    assert fit.coef().equals(cqiv(FORMULA, data, **options, **COMMON).coef())
    assert fit.glance()["first_stage_rank"].item() is None


@pytest.mark.parametrize("awkward", ["dust", "outlier"])
def test_least_squares_is_right_whatever_a_controls_spread(data, awkward):
    # A spline's column can differ from zero by rounding alone in most rows.
    w = data["w"].where(data["w"] > 2, 1e-40 * data["w"])
    if awkward == "outlier":
        w = data["w"].where(data.index > 0, 1e11)
    data = data.assign(w=w)
    d, r, weights = arrays(data)
    r = r / np.abs(r).max(axis=0)
    fit = cqiv(FORMULA, data, first_stage="ols", **COMMON)
    expected = plain.control(d, r, weights, "ols", 1)
    assert fit.first_stage.control.to_numpy() == pytest.approx(expected, abs=1e-7)
    assert cqiv(RESIDUAL, data, **COMMON).first_stage.instrument_share > 1 - 1e-9


@pytest.mark.parametrize("method", ["quantile", "distribution"])
def test_a_level_tail_treats_whole_weights_as_repeated_rows(data, method):
    # With one point in the grid, every row's slope is one over the spread of d.
    counts, options = 1 + 5 * (data.d.to_numpy() > 3), Options(n_grid=1)

    def control(rows, w):
        d, r = (
            data.d.to_numpy()[rows],
            data.assign(one=1)[["one", "z", "w"]].values[rows],
        )
        design = IndependentRows(rows=np.arange(w.size), size=w.size)
        sample = Sample(d, (), w, design, d[None], lambda: r)
        model = FIRST_STAGES[method](sample, 0, options)
        return model.control(model.fit(w, None), w)

    rows = np.arange(len(data))
    repeated = control(rows.repeat(counts), np.ones(counts.sum()))
    np.testing.assert_allclose(control(rows, 1.0 * counts).repeat(counts), repeated)
