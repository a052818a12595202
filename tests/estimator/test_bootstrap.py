import numpy as np
import pytest
from scipy import stats

from cqivformula import compare, cqiv, datasets, load, tobit
from cqivformula.estimator.sampling import multipliers
from tests.estimator import plain
from tests.oracles import quantile_regression

FORMULA = "y ~ w | d ~ z"


def fit(data, formula=FORMULA, **options):
    return cqiv(formula, data, **{"censor": "c", "quantiles": [0.3, 0.7], **options})


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"first_stage": "ols", "extra_steps": 2},
        {"first_stage": "ols", "selection_terms": "I(control(d)**2)"},
        {"formula": "y ~ w + control(d):w + I(control(d)**2) | d ~ z"},
        {"formula": "y ~ w + residual(d) + residual(d):w | d ~ z"},
        {"first_stage_rank": "grid"},
        {"formula": "y ~ d + w"},
        {"censor": None},
    ],
    ids=str,
)
def test_a_draw_is_the_estimator_under_new_weights(data, kind, options):
    draws = fit(data, weights="weight", bootstrap=kind, reps=3, seed=9, **options).draws
    for b in range(3):
        w = data["weight"] * multipliers(kind, 9, b, len(data))
        refit = fit(data, weights=w, bootstrap=None, **options)
        assert draws.iloc[b].to_numpy() == pytest.approx(
            refit.coef().T.to_numpy().ravel()
        )


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
def test_the_rows_of_a_cluster_share_one_multiplier(data, kind):
    draw = fit(data, cluster="group", bootstrap=kind, reps=2).draws.iloc[1]
    e = multipliers(kind, 777, 1, 80)[data["group"].factorize(sort=True)[0]]
    refit = fit(data, weights=e, bootstrap=None)
    assert draw.to_numpy() == pytest.approx(refit.coef().T.to_numpy().ravel())


def test_the_distribution_first_stage_keeps_its_thresholds_in_a_draw(data):
    found = fit(data, censor=None, first_stage="distribution", n_grid=3, reps=2)
    one, y, d, w, z = data.assign(one=1)[["one", "y", "d", "w", "z"]].to_numpy().T
    e, quartiles = multipliers("weighted", 777, 1, 400), np.sort(d)[[99, 199, 299]]
    v = plain.distribution(d, np.column_stack([one, w, z]), e, quartiles, "probit")
    residual = plain.residual(d, np.column_stack([one, w, z]), e, v)
    expected = quantile_regression(np.column_stack([one, d, w, v, residual]), y, e, 0.3)
    assert found.draws[0.3].iloc[1].to_numpy() == pytest.approx(expected)


def test_a_one_step_draw_keeps_the_estimates_rule_of_selection(data):
    found = fit(data, first_stage="ols", reselect=False, reps=3)
    y, c, d, w, z = data[["y", "c", "d", "w", "z"]].to_numpy().T
    one, varsigma1 = np.ones(400), found.diagnostics().loc[0.3, "varsigma1"]
    for b in range(3):
        e = multipliers("weighted", 777, b, 400)
        v = plain.control(d, np.column_stack([one, w, z]), e, "ols", 1)
        x = np.column_stack([one, d, w, v])
        j = x @ found.coef()[0.3].to_numpy() > c + varsigma1
        expected = quantile_regression(x[j], y[j], e[j], 0.3)
        assert found.draws[0.3].iloc[b].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
def test_multipliers_have_mean_one_and_variance_one(kind):
    e = multipliers(kind, 1, 0, 100_000)
    assert [e.mean(), e.var()] == pytest.approx([1, 1], abs=0.03)
    assert np.mean(e == 0) == pytest.approx(np.exp(-1) * (kind != "weighted"), abs=0.01)


def test_a_draw_depends_on_its_seed_and_number_alone(data):
    draws = fit(data, reps=60, n_jobs=1).draws
    assert fit(data, reps=60, n_jobs=3).draws.equals(draws)
    assert fit(data, reps=7).draws.equals(draws.iloc[:7])
    assert (
        not fit(data, reps=7, seed=778)
        .draws.isin(draws.to_numpy().ravel())
        .any(axis=None)
    )


@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL"])
def test_named_solvers_give_the_same_estimates_and_draws(engel, solver):
    options = {"formula": "alcohol ~ logexp2 + nkids | logexp ~ logwages", "censor": 0}
    options |= {"quantiles": [0.25, 0.5], "n_grid": 9, "reps": 3}
    named, auto = fit(engel, solver=solver, **options), fit(engel, **options)
    assert named.coef().to_numpy() == pytest.approx(auto.coef().to_numpy(), rel=1e-9)
    assert named.draws.to_numpy() == pytest.approx(auto.draws.to_numpy(), rel=1e-9)


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
@pytest.mark.filterwarnings("ignore:.*(not linear in these|heavy tails)")
def test_under_one_percent_of_lps_fall_back_to_cvxpy(engel, fallbacks, kind):
    quantiles = np.arange(20, 96, 5) / 100
    formula = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
    cqiv(formula, engel, quantiles=quantiles, bootstrap=kind, reps=50)
    assert fallbacks() < 0.01 * 51 * (50 + 2 * 16)


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
def test_four_copies_clustered_by_row_leave_standard_errors_unchanged(data, kind):
    copies = data.assign(row=data.index).loc[data.index.repeat(4)]
    clustered = fit(copies, cluster="row", bootstrap=kind, reps=20).se().to_numpy()
    assert clustered == pytest.approx(
        fit(data, bootstrap=kind, reps=20).se().to_numpy()
    )


@pytest.mark.slow
def test_standard_errors_match_the_spread_over_samples():
    options = {"first_stage": "ols", "n_jobs": 1}
    samples = [datasets.simulate(1000, seed) for seed in range(200)]
    spread = np.std([fit(s, bootstrap=None, **options).coef() for s in samples], axis=0)
    se = np.mean([fit(s, reps=50, **options).se() for s in samples[:30]], axis=0)
    # Either side is known to about 5%, so this is three standard errors.
    assert se == pytest.approx(spread, rel=0.2)


@pytest.fixture
def crossed():
    row = np.arange(1200)
    return datasets.simulate(1200).assign(firm=row % 40, year=row // 40, pair=row % 80)


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
def test_two_dimensions_multiply_their_multipliers(crossed, kind):
    options = {"censor": "c", "quantiles": 0.7, "first_stage": "ols"}
    formula = "y ~ w | d ~ z"
    fit = cqiv(
        formula, crossed, cluster=["firm", "year"], bootstrap=kind, reps=3, **options
    )
    by_firm = multipliers(kind, 777, 2, 40)[crossed.firm]
    by_year = multipliers(kind, 777, 2, 30, dimension=1)[crossed.year]
    assert not np.array_equal(by_year, multipliers(kind, 777, 2, 30)[crossed.year])
    again = cqiv(formula, crossed, weights=by_firm * by_year, bootstrap=None, **options)
    assert fit.draws.iloc[2].to_numpy() == pytest.approx(again.coef()[0.7])
    assert "40, by firm; 30, by year" in str(fit.summary())


@pytest.mark.parametrize("names", [["firm", "pair"], ["pair", "firm"], ["firm"]])
def test_of_nested_dimensions_the_coarser_counts(crossed, names):
    found, one = (
        tobit("y ~ d", crossed, censor="c", cluster=c, reps=3) for c in (names, "firm")
    )
    assert found.draws.equals(one.draws)
    assert any("by firm alone" in note for note in found.notes) == (len(names) > 1)


@pytest.mark.parametrize(
    ("cluster", "freedom"), [(None, 1199), ("firm", 39), (["firm", "year"], 29)]
)
def test_t_intervals(crossed, cluster, freedom, tmp_path):
    options = {"censor": "c", "cluster": cluster, "reps": 9}
    fit = tobit("y ~ d + w", crossed, ci_method="t", **options)
    other = tobit("y ~ d", crossed, **options)
    fit.save(tmp_path / "fit")
    both = compare({"a": load(tmp_path / "fit"), "b": other})
    for found in fit, fit.marginal_effects("d"), both.difference("a", "b"):
        tidy = found.tidy()
        half = stats.t.ppf(0.975, freedom) * tidy.std_error
        assert (tidy.conf_high - tidy.estimate).tolist() == pytest.approx(half)
        p = 2 * stats.t.sf(abs(tidy.statistic), freedom)
        assert tidy.p_value.tolist() == pytest.approx(p, rel=1e-9, abs=0)
    width = np.diff(other.confint(method="t")).ravel() / other.se()["mean"]
    assert width.tolist() == pytest.approx([2 * stats.t.ppf(0.975, freedom)] * 2)


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
@pytest.mark.parametrize("first_stage", ["quantile", "distribution", "ols"])
@pytest.mark.parametrize("stages", ["d ~ z", "g | d ~ z"])
def test_kept_first_stages_change_no_effect(first_stage, stages, monkeypatch):
    data = datasets.simulate(600).eval("g = index % 6")
    options = {"censor": "c", "first_stage": first_stage, "reps": 6, "n_grid": 9}

    def effects():
        fit = cqiv(f"y ~ w + I(d**2) | {stages}", data, **options)
        found = fit.marginal_effects(), fit.marginal_effects(on="probability")
        return [one.draws for one in found]

    kept = effects()
    monkeypatch.setattr("cqivformula.estimator.estimation._MAX_KEPT_VALUES", 0)
    np.testing.assert_allclose(kept, effects(), rtol=1e-7)
