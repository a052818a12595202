"""Strata, replicate weights, subsets and two-way clusters, against R's survey."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cqivformula import (
    CQIVError,
    ReplicateWeights,
    compare,
    cqiv,
    ivqr,
    load,
    tobit,
)
from tests.estimates.outputs import outputs

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

DATA = Path(__file__).parents[1] / "data"
FROM_R = pd.read_csv(DATA / "survey.csv").set_index(["method", "model"]).sort_index()
STRATA = {"strata": "stratum", "cluster": "psu"}
METHODS = "brr", "fay", "sdr", "bootstrap", "jackknife"
ols = partial(tobit, censor=None, weights="w")


def replicates(method):
    if method == "fay":
        return {"bootstrap": ReplicateWeights("fay*", "brr", fay=0.3)}
    return {"bootstrap": ReplicateWeights(f"{method}*", method)}


DESIGNS = {
    "rows": {"reps": 20},
    "resampled": {"bootstrap": "nonparametric", "reps": 20},
    "clusters": {"cluster": "stratum^psu", "reps": 20},
    "two-way": {"cluster": ["stratum", "wave"], "reps": 20},
    "strata": STRATA | {"reps": 20},
    "strata alone": {"strata": "stratum", "reps": 20},
    "fay": replicates("fay"),
}


@pytest.fixture
def survey():
    sample = pd.read_csv(DATA / "survey_sample.csv")
    factors = pd.read_csv(DATA / "survey_factors.csv").loc[np.arange(300) // 10]
    whole = factors.reset_index(drop=True).mul(sample.w, axis=0)
    return pd.concat([sample, whole], axis=1).copy()


def for_estimator(survey, estimator):
    d = 1.0 * (survey.d > 1) if estimator is ivqr else survey.d
    return survey.assign(d=d, y=(survey.y - survey.d + d).clip(lower=-2))


def first_stage_se(fit):
    return fit._record.first_stages[0].linear_se


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["ols", "subset", "quantile"])
def test_replicates_agree_with_r(survey, method, model):
    options = replicates(method) | ({"subset": "x > 0"} if model == "subset" else {})
    fit = partial(ols, "y ~ d + x", survey, **options)
    if model == "quantile":
        fit = partial(cqiv, *fit.args, quantiles=0.4, **fit.keywords)
    if (method, model) == ("jackknife", "quantile"):
        with pytest.raises(CQIVError, match=r"only tobit\(\) takes one"):
            fit()
        return
    tidy, expected = fit().tidy(), FROM_R.loc[method, model]
    assert_allclose(tidy.estimate, expected.estimate, 1e-9)
    assert_allclose(tidy.std_error, expected.se, 1e-8)


@pytest.mark.parametrize(
    ("model", "controls", "subset"),
    [
        ("first", "x", None),
        ("first subset", "x", "x > 1.5"),
        ("first dummies", "x + C(wave)", None),
        ("first dummies", "x | wave", None),
    ],
)
def test_the_stratified_first_stage_is_that_of_svyglm(survey, model, controls, subset):
    fit = ols(f"y ~ {controls} | d ~ z", survey, subset=subset, reps=2, **STRATA)
    expected = FROM_R.loc["strata", model].set_index("term")
    t = expected.estimate["z"] / expected.se["z"]
    assert fit.first_stage.f_statistic == pytest.approx(t**2)
    if "|" not in controls:
        assert_allclose(first_stage_se(fit), expected.se)


@pytest.mark.parametrize("design", DESIGNS)
def test_absorbed_dummies_have_the_errors_of_plain_ones(survey, design):
    survey["g"] = np.arange(300) * 7 % 26
    plain = pd.get_dummies(survey.g, prefix="g", drop_first=True, dtype=float)
    absorbed, spelt_out = (
        ols(f"y ~ x + {terms} | d ~ z", survey.join(plain), **DESIGNS[design])
        for terms in ("C(g)", " + ".join(plain))
    )
    assert absorbed._fitted.model.sample.levels == 26
    assert_allclose(first_stage_se(absorbed), first_stage_se(spelt_out))


def test_two_way_errors_are_those_of_vcovcl_or_the_larger_one_way(survey):
    fit = ols("y ~ x | d ~ z", survey, **DESIGNS["two-way"])
    by = [FROM_R.loc["clusters", k].se for k in ("stratum + wave", "stratum", "wave")]
    assert len(set(np.argmax(by, axis=0))) > 1
    assert_allclose(first_stage_se(fit), np.max(by, axis=0))
    t = fit._record.first_stages[0].linear[1] / np.max(by, axis=0)[1]
    assert fit.first_stage.f_statistic == pytest.approx(t**2)


def test_a_negative_two_way_variance_leaves_the_f_to_the_one_way_ones():
    # On a chessboard the scores cancel along each rank and file, but not in a square.
    rng = np.random.default_rng(0)
    rank, file, _ = np.indices((10, 10, 20)).reshape(3, -1)
    z, z2 = rng.choice([-1.0, 1.0], (2, rank.size))
    d = (z + z2) * (0.1 + (-1.0) ** (rank + file))
    y = d + rng.standard_normal(rank.size)
    data = pd.DataFrame({"y": y, "d": d, "z": z, "z2": z2, "a": rank, "b": file})

    def f(cluster):
        fit = ols("y ~ 1 | d ~ z + z2", data.assign(w=1), cluster=cluster)
        return fit.first_stage.effective_f

    assert f(["a", "b"]) == pytest.approx(min(f("a"), f("b")))


def test_the_first_stages_replicate_variance_is_near_that_of_refitting(survey):
    options = replicates("fay")
    linearised = first_stage_se(ols("y ~ x | d ~ z", survey, **options))
    assert_allclose(linearised, ols("d ~ z + x", survey, **options).se()["mean"], 0.1)


def test_nhanes(real_data):
    options = STRATA | {"weights": "weight", "reps": 1000}
    data = real_data("nhanes")
    formula = "drinking_days ~ income_ratio + age + female + black + mexican"
    tidy = ols(formula, data, **options).tidy()[1:]
    expected = [8.94559, 0.44703, -31.35026, -8.05676, -19.71104]
    assert_allclose(tidy.estimate, expected, atol=1e-5)
    assert_allclose(tidy.std_error, [1.1637, 0.11999, 2.7271, 2.4684, 3.5519], 0.1)
    # The bootstrap is 8% above the linearised error here, so its noise must be small.
    options |= {"subset": "(mexican == 1) & (age >= 60)", "reps": 5000}
    part_of = partial(ols, "drinking_days ~ income_ratio + female", data)
    part = part_of(**options)
    assert_allclose(part.tidy().estimate[1:], [11.7465, -36.4204], atol=1e-4)
    assert_allclose(part.tidy().std_error[1:], [6.42, 10.99], 0.1)
    assert part.glance()[["n_strata", "n_clusters"]].to_numpy().tolist() == [[25, 38]]
    by_degf = {options["subset"]: 13, "mexican & (age >= 70)": 5, "stratum <= 80": 6}
    for subset, freedom in by_degf.items():
        found = part_of(**options | {"subset": subset, "reps": 2, "ci_method": "t"})
        assert (found.tidy().df == freedom).all()


@pytest.mark.parametrize(
    ("method", "by_degf"),
    list(zip(METHODS, [(15, 6), (15, 6), (29, 11), (15, 6), (29, 11)], strict=True)),
)
def test_replicates_have_the_degrees_of_freedom_of_r(survey, method, by_degf):
    for subset, freedom in zip([True, "stratum <= 6"], by_degf, strict=True):
        fit = ols("y ~ d", survey, subset=subset, ci_method="t", **replicates(method))
        assert (fit.tidy().df == freedom).all()


def test_units_that_leave_no_freedom_count_with_their_whole_strata(survey):
    subset = "(psu == 1) & (stratum <= 4)"
    fit = ols("y ~ d", survey, subset=subset, reps=2, ci_method="t", **STRATA)
    assert (fit.tidy().df == 4).all()


def test_effects_within_clusters_do_not_count_against_the_first_stage(survey):
    survey["pair"] = survey.index // 2
    fit = ols("y ~ x | pair | d ~ z", survey, weights=None, cluster="pair", reps=2)
    within = survey[["d", "z", "x"]] - survey.groupby("pair")[
        ["d", "z", "x"]
    ].transform("mean")
    r = within[["z", "x"]].to_numpy()
    bread = np.linalg.inv(r.T @ r)
    pi = bread @ r.T @ within.d
    scores = (
        pd.DataFrame(r * (within.d - r @ pi).to_numpy()[:, None])
        .groupby(survey.pair)
        .sum()
    )
    variance = bread @ (scores.T @ scores).to_numpy() @ bread * 150 / 149 * 299 / 297
    assert fit.first_stage.f_statistic == pytest.approx(pi[0] ** 2 / variance[0, 0])


def test_rao_and_wus_draws_give_the_textbook_variance_of_a_mean(survey):
    # Strata of two, three and five units, with equal weights in each stratum.
    data = survey[:100].assign(s=np.repeat([0, 1, 2], [20, 30, 50]), w=1.0)
    data["unit"] = np.arange(100) // 10
    fit = ols("y ~ 1", data, strata="s", cluster="unit", reps=4000, ci_method="t")
    totals = data.groupby(["s", "unit"]).y.sum().groupby("s")
    se = np.sqrt((totals.var() * totals.size()).sum()) / 100
    assert fit.se().iloc[0, 0] == pytest.approx(se, rel=0.04)
    assert "7 degrees of freedom" in str(fit.summary())
    options = {"strata": "s", "cluster": "unit", "reps": 5}
    other = ols("y ~ 1", data, bootstrap="nonparametric", **options)
    assert other.draws.equals(fit.draws[:5])


@pytest.mark.parametrize("design", DESIGNS)
def test_the_difference_of_two_subsets_is_the_pooled_interaction(survey, design):
    survey["men"] = (survey.x > 0.8) & (survey.stratum > 3)
    survey.loc[::17, "y"] = np.nan
    fit = partial(ols, data=survey, **DESIGNS[design])
    parts = {"m": fit("y ~ d", subset="men"), "w": fit("y ~ d", subset=~survey.men)}
    pooled = fit("y ~ d * men", subset=True)
    gap = compare(parts).difference("m", "w")
    assert_allclose(gap.coef(), pooled.coef()[2:])
    assert_allclose(gap.se(), pooled.se()[2:])
    assert gap.nobs == pooled.nobs
    overlapping = compare(parts | {"all": fit("y ~ d", subset=True)})
    assert overlapping.difference("all", "m").nobs <= 300


@pytest.mark.parametrize("estimator", [cqiv, ivqr, tobit])
@pytest.mark.parametrize("design", ["clusters", "strata", "fay"])
def test_a_subset_is_the_filtered_frame(survey, estimator, design):
    survey = for_estimator(survey, estimator)
    survey.loc[survey.x <= 0, "d"] = np.inf  # what lies outside does no harm
    formula = "y ~ I(x > x.median()) + center(x) | d ~ z"
    options = {"censor": -2, "weights": "w"}
    options |= {} if estimator is tobit else {"quantiles": 0.8}
    fit = estimator(formula, survey, subset="x > 0", **options, **DESIGNS[design])
    filtered = estimator(formula, survey[survey.x > 0], bootstrap=None, **options)
    assert_allclose(fit.coef(), filtered.coef())
    assert_allclose(fit.marginal_effects().coef(), filtered.marginal_effects().coef())
    assert fit.nobs == filtered.nobs and "x &gt; 0" in fit.to_html()


@pytest.mark.parametrize("estimator", [cqiv, ivqr, tobit])
def test_all_inference_uses_the_replicates_scale(survey, estimator, tmp_path):
    survey = for_estimator(survey, estimator)
    options = {"censor": -2} | ({} if estimator is tobit else {"quantiles": [0.6, 0.8]})
    fit = partial(estimator, "y ~ x | d ~ z", survey, **options)
    found = fit(weights="w", **replicates("fay"))
    third = fit(weights="fay3", bootstrap=None)
    scale = 1 / (16 * 0.7**2)
    for call in (
        lambda f: f,
        lambda f: f.marginal_effects(),
        lambda f: f.average_predictions({"d": [0, 1]}),
        lambda f: f.derive(lambda b: np.exp(b["d"])),
    ):
        x = call(found)
        estimates = x.coef().unstack()
        assert_allclose(x.draws.iloc[2], call(third).coef().unstack(), 1e-6)
        errors = x.draws - estimates
        assert_allclose(x.se().unstack(), np.sqrt(16 * scale * (errors**2).mean()))
        u = x.coef().columns[-1]
        assert_allclose(x.vcov(u), scale * errors[u].T @ errors[u])
        stretched = estimates + np.sqrt(16 * scale) * errors
        assert_allclose(x.confint(0.8, "percentile").conf_low, stretched.quantile(0.1))
        half = stats.norm.ppf(0.975) * x.se().unstack()
        assert_allclose(x.confint(method="normal").conf_high, estimates + half)
        assert x.tidy().df.max() <= 15
        half *= stats.t.ppf(0.975, 15) / stats.norm.ppf(0.975)
        assert_allclose(x.confint(method="t").conf_high, estimates + half)
        largest = ((stretched - estimates).abs() / x.se().unstack()).max(axis=1)
        band = x.confint(joint="all").conf_high - estimates
        c = stats.t.isf(stats.norm.sf(max(largest.max(), 1.959963985)), x.tidy().df)
        assert_allclose(band, c * x.se().unstack())
    found.save(tmp_path / "fit")
    assert outputs(load(tmp_path / "fit")) == outputs(found)


def test_a_failed_replicate_raises_the_scale(survey):
    survey["rare"] = (survey.stratum == 1) & (survey.psu == 1)
    fit = ols("y ~ rare", survey, **replicates("brr"))
    errors = (fit.draws["mean", "rare"] - fit.coef().iloc[1, 0]).dropna()
    assert len(errors) == 8
    assert fit.se().iloc[1, 0] == pytest.approx(np.sqrt((errors**2).sum() / 16 * 2))
    assert any("scale that is raised" in note for note in fit.notes)


def test_two_surveys_with_different_scales_add_their_variances(survey):
    a = ols("y ~ d", survey, **replicates("jackknife"))
    b = ols("y ~ d", survey.assign(y=survey.y / 100), reps=400)
    gap = compare({"a": a, "b": b}).difference("a", "b", independent=True)
    assert_allclose(gap.se(), a.se(), 0.02)


def test_other_designs_of_one_frame_are_not_paired(survey):
    fits = {name: ols("y ~ d", survey, **DESIGNS[name]) for name in DESIGNS}
    fits["brr"] = ols("y ~ d", survey, **replicates("brr"))
    for a, b in [("fay", "brr"), ("strata", "clusters"), ("rows", "strata alone")]:
        with pytest.raises(CQIVError, match="cannot be paired"):
            compare(fits).difference(a, b)
    shuffled = survey.sample(frac=1, random_state=0, ignore_index=True)
    parts = [ols("y ~ d", data, subset="x > 0", reps=5) for data in (survey, shuffled)]
    with pytest.raises(CQIVError, match="values of y differ"):
        compare(dict(zip("ab", parts, strict=True))).difference("a", "b")


def test_sensitivity_keeps_the_replicates(survey):
    fit = cqiv("y ~ x | d ~ z", survey, censor=None, weights="w", **replicates("fay"))
    assert fit.sensitivity(0).tidy().std_error.isna().all()
    with pytest.raises(CQIVError, match="all needed"):
        fit.sensitivity(5)


def test_what_two_way_clusters_are_told(survey):
    with pytest.raises(CQIVError, match="pass strata='stratum', cluster='psu'"):
        ols("y ~ d", survey, cluster=["stratum", "psu"], reps=2)
    for effects, is_told in ("stratum + wave", True), ("stratum", False):
        fit = ols(f"y ~ d | {effects}", survey, **DESIGNS["two-way"])
        assert ("too wide" in " ".join(fit.notes)) == is_told
