from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    compare,
    cqiv,
    ivqr,
    load,
    qte,
    tobit,
)
from cqivformula.estimator.sampling import multipliers
from tests.estimates.outputs import outputs
from tests.estimator.test_cut_data import JTPA, OREGON, WEALTH

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

FORMULA = "y ~ x | d ~ z"
GRID = [0.1, 0.3, 0.45, 0.6, 0.75, 0.9]
seeds = st.integers(0, 10**6)
plain = partial(qte, quantiles=GRID, bootstrap=None)


def trial(seed=0, n=600):
    rng = np.random.default_rng(seed)
    x, v, e = rng.standard_normal((3, n))
    z = 1 * (rng.random(n) < expit(0.7 * x))
    d = 1 * (1.5 * (z - 0.5) + 0.2 * x + v > 0)
    y = np.maximum(np.exp(0.5 * x + 0.6 * v + 0.5 * e + d * (0.5 + 0.3 * x)) - 1, 0)
    columns = {"g": rng.integers(30, size=n), "wt": rng.integers(1, 4, n)}
    return pd.DataFrame({"y": y, "x": x, "d": d, "z": z, **columns})


# The expected values are from a separate implementation.
@pytest.mark.parametrize(
    ("name", "formula", "options", "quantiles", "q0", "q1", "share", "averages"),
    [
        (
            "401ksubs", WEALTH, {"censor": None}, [0.25, 0.5, 0.75, 0.9],
            [-0.6, 1.152, 15.325, 59.225], [1.62, 10.423, 37.049, 81.55],
            0.680551, [12.665934],
        ),
        (
            "401ksubs", WEALTH.replace("nettfa", "np.maximum(nettfa, 0)"), {},
            [0.25, 0.5, 0.75, 0.9],
            [0, 1.152, 15.325, 59.225], [1.62, 10.423, 37.049, 81.55],
            0.680551, [11.61007, 0.210856],
        ),
        (
            "oregon", OREGON, {"weights": "weight"}, [0.5, 0.7, 0.75, 0.8, 0.9],
            [20, 150, 225, 300, 780], [0, 0, 0, 15, 108],
            0.196153, [13223.85, -0.292739],
        ),
        (
            "jtpa", f"earnings ~ {JTPA}", {}, [0.15, 0.25, 0.5, 0.75, 0.85],
            [1481, 4473, 15375, 30439, 39228], [1713, 4881, 16672, 32897, 43237],
            0.610262, [1647.832, 0.001021],
        ),
    ],
)  # fmt: skip
def test_reference_values(
    real_data, name, formula, options, quantiles, q0, q1, share, averages
):
    fit = plain(formula, real_data(name), quantiles=quantiles, **options)
    assert_allclose(fit.coef(), [np.subtract(q1, q0), q0, q1], 1e-6, 1e-5)
    assert fit.glance().complier_share.item() == pytest.approx(share, abs=1e-6)
    assert_allclose(fit.average_effects().coef()["mean"], averages, 1e-6, 1e-6)
    assert ("Five rows carry" in " ".join(fit.warnings)) == (name == "oregon")


def test_cards_data_and_statas_rule(real_data):
    regions = " + ".join(f"reg66{k}" for k in range(2, 10))
    formula = (
        f"lwage ~ black + age + fatheduc + motheduc + {regions}"
        " | I(educ >= 13) ~ nearc4"
    )
    data = real_data("card").dropna(subset=["fatheduc", "motheduc"])
    fit = plain(formula, data, quantiles=np.arange(1, 10) / 10, censor=None)
    effect, q0, q1 = fit.coef().to_numpy()
    ours = [0.7080, 0.7305, 0.7037, 0.6318, 0.6852, 0.7277, 0.5791, 0.6025, 0.6418]
    assert_allclose(effect, ours, atol=5e-5)
    # Stata's ivqte takes the value just before ours.
    support = np.unique(data.lwage)
    q0, q1 = (support[support.searchsorted(q) - 1] for q in (q0, q1))
    stata = [0.7099, 0.7323, 0.7083, 0.6355, 0.6863, 0.7277, 0.5733, 0.6024, 0.6312]
    assert_allclose(q1 - q0, stata, atol=5e-5)


@given(seeds)
def test_quantiles_follow_a_rising_transformation(seed):
    data = trial(seed)
    q = plain(FORMULA, data).coef()[1:]
    moved = plain("np.log1p(y) ~ x | d ~ z", data).coef()[1:]
    assert_allclose(moved, np.log1p(q))


@given(seeds, st.sampled_from([(0, 1), (1, 2), ("no", "yes"), (False, True)]))
def test_labels(seed, coding):
    data = trial(seed)
    fit = plain(FORMULA, data)

    def recoded(name, labels):
        return plain(FORMULA, data.assign(**{name: np.array(labels)[data[name]]}))

    for other, sign in [
        (recoded("d", coding), 1),
        (recoded("d", coding[::-1]), -1),
        (recoded("z", coding[::-1]), 1),
    ]:
        assert_allclose(other.coef().iloc[0], sign * fit.coef().iloc[0])
        averages = [f.average_effects().coef() for f in (other, fit)]
        assert_allclose(averages[0], sign * averages[1], 1e-6, 1e-9)
        assert other.glance().complier_share[0] > 0
    labels = [1 * x if isinstance(x, bool) else x for x in coding]
    assert list(recoded("d", coding).coef().index[1:]) == [f"d={x}" for x in labels]


@given(seeds, st.sampled_from(["logit", "probit"]))
def test_whole_weights_are_repeated_rows_and_effects_are_dummies(seed, link):
    data = trial(seed)
    fit = plain("y ~ x | g | d ~ z", data, weights="wt", link=link)
    dummies = pd.get_dummies(data.g, prefix="g", drop_first=True)
    repeated = data.join(dummies).loc[data.index.repeat(data.wt)]
    other = plain(f"y ~ x + {' + '.join(dummies)} | d ~ z", repeated, link=link)
    assert_allclose(other.coef(), fit.coef())
    assert_allclose(other.average_effects().coef(), fit.average_effects().coef(), 1e-5)


@given(seeds)
def test_with_no_controls_the_mean_is_2sls_in_every_draw(seed):
    data, options = trial(seed), {"weights": "wt", "cluster": "g", "reps": 3}
    mean = qte("y ~ 1 | d ~ z", data, **options).average_effects()
    for term, outcome in ("mean", "y"), ("uncensored", "I(y > 0)"):
        linear = tobit(f"{outcome} ~ 1 | d ~ z", data, censor=None, **options)
        assert_allclose(mean.coef().loc[term], linear.coef().loc["d"], atol=1e-12)
        assert_allclose(mean.draws["mean", term], linear.draws["mean", "d"])


@given(seeds, st.sampled_from(["d", "copy"]))
def test_an_exogenous_treatment_gives_each_groups_own_quantiles(seed, instrument):
    data = trial(seed, 200).eval("copy = 1 - d")
    fit = plain(f"y ~ 1 | d ~ {instrument}", data)
    for d in 0, 1:
        own = np.quantile(data.y[data.d == d], GRID, method="inverted_cdf")
        assert fit.coef().loc[f"d={d}"].tolist() == own.tolist()
    assert fit.first_stage.f_statistic == np.inf
    assert "instruments" not in " ".join(fit.warnings)


@pytest.mark.parametrize("kind", ["weighted", "nonparametric"])
def test_a_draw_is_the_estimator_under_cqivs_multipliers(kind):
    data = trial()
    fit = qte("y ~ x | g | d ~ z", data, quantiles=GRID, bootstrap=kind, reps=3)
    w = multipliers(kind, 777, 2, 600)
    again = plain("y ~ x | g | d ~ z", data, weights=w)
    assert_allclose(fit.draws.iloc[2], again.coef().unstack())
    other = ivqr(FORMULA, data, quantiles=0.75, bootstrap=kind, reps=3)
    gap = compare({"a": fit, "b": other}).difference("a", "b")
    assert_allclose(gap.draws[0.75, "d"], fit.draws[0.75, "d"] - other.draws[0.75, "d"])


def test_replicates_and_subsets():
    data = trial(n=2000)
    factors = np.random.default_rng(1).choice([0.5, 1.5], (2000, 12))
    data[[f"r{k}" for k in range(12)]] = factors * data[["wt"]].to_numpy()
    replicates = ReplicateWeights("r*", "brr", fay=0.5)
    fit = plain(FORMULA, data, weights="wt", subset="x > 0", bootstrap=replicates)
    each = [plain(FORMULA, data[data.x > 0], weights=f"r{k}") for k in range(12)]
    for part in (lambda f: f), (lambda f: f.average_effects()):
        errors = np.array([part(f).coef() - part(fit).coef() for f in each])
        expected = np.sqrt(np.sum(errors**2, axis=0) / 3)
        assert_allclose(part(fit).se(), np.where(expected, expected, np.nan), 1e-5)


def test_a_ceiling_and_two_limits_only_clip_the_quantiles():
    data = trial(n=5000)
    uncut = plain(FORMULA, data).coef()[1:]
    capped = plain(FORMULA, data.assign(y=data.y.clip(upper=1.5)), censor=(0, 1.5))
    assert_allclose(capped.coef()[1:], uncut.clip(upper=1.5))
    is_inside = data.y.between(0, 1.5, "neither")
    inside = plain(FORMULA, data.assign(y=is_inside)).average_effects().coef()
    assert capped.average_effects().coef().iloc[1, 0] == pytest.approx(
        inside.iloc[0, 0]
    )


def test_what_is_said_at_the_limit(tmp_path):
    fit = qte(FORMULA, trial(n=3000), quantiles=[0.05, 0.4, 0.8], reps=30)
    tidy = fit.tidy().query("term == 'd'")
    assert tidy.estimate.iloc[0] == 0 and np.isnan(tidy.std_error.iloc[0])
    assert tidy[["statistic", "p_value"]].isna().sum().tolist() == [1, 1]
    assert not fit.warnings
    assert "0.05 and 0.4, the outcome lies on the limit" in fit.to_markdown()
    assert "on the limit" not in fit.to_markdown(quantiles=0.8)
    assert "on the limit" not in " ".join(fit.average_effects().notes)
    fit.save(tmp_path / "fit")
    saved = load(tmp_path / "fit")
    assert outputs(saved) == outputs(fit) and type(saved) is type(fit)
    assert outputs(saved.average_effects()) == outputs(fit.average_effects())


def test_the_plot_sets_both_quantile_functions_beside_the_effect():
    fit = plain(FORMULA, trial())
    effect, both = fit.plot().axes
    assert_allclose(effect.lines[1].get_ydata(), fit.coef().loc["d"])
    assert_allclose([line.get_ydata() for line in both.lines], fit.coef()[1:])


def test_levels_in_which_the_instrument_is_constant_are_trimmed():
    data = trial(n=2000)
    data.loc[data.g < 3, "z"] = 1
    with pytest.warns(CQIVWarning, match=f"Trimmed {(data.g < 3).sum()} rows"):
        fit = plain("y ~ x | g | d ~ z", data, trim=0)
    assert fit.glance().trimmed_share[0] == (data.g < 3).mean()
    assert_allclose(fit.coef(), plain("y ~ x | g | d ~ z", data[data.g >= 3]).coef())


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x", {}, r"d ~ d"),
        ("y ~ 1 | even ~ half", {}, "no compliers"),
        ("y ~ x | d ~ I(x > 0)", {}, "no overlap"),
        ("y ~ x | wt ~ z", {}, r"wt has 3.*ivqr\("),
        ("y ~ x | arm ~ z", {}, "subset="),
        ("y ~ 1 | d ~ x", {}, r"x has more.*ivqr\("),
        ("y ~ x | d ~ z + half", {}, r"z and half.*ivqr\("),
        ("y ~ x | d ~ z", {"censor": "floor"}, r"varies.*ivqr\("),
        ("y ~ x + d:x | d ~ z", {}, "subset="),
        ("y ~ x | d ~ z", {"trim": 5}, "below 0.5"),
        ("y ~ x | d ~ z", {"link": "linear"}, "logit"),
    ],
)
def test_refusals(formula, options, words):
    data = trial().assign(even=np.arange(600) % 2, half=np.arange(600) < 300)
    data = data.assign(floor=data.g / 100, arm=np.array([*"-abc"])[data.wt])
    data["y"] = np.maximum(data.y, data["floor"] * bool(options))
    if "censor" not in options:
        data["y"] -= data.y.min()
    with pytest.raises(CQIVError, match=words) as error:
        qte(formula, data, **options)
    assert "call qte(" not in str(error.value)


def test_it_has_no_predictions():
    fit = plain(FORMULA, trial())
    assert not hasattr(fit, "marginal_effects")
    with pytest.raises(CQIVError, match="no coefficients on the controls"):
        fit.predict()


def test_messages_about_a_binary_treatment_name_both():
    data = trial()
    with pytest.raises(CQIVError, match=r"ivqr\(\).*qte\(\)"):
        cqiv(FORMULA, data, quantiles=0.75, reps=2)
    assert "qte()" in ivqr(FORMULA, data, quantiles=0.4, bootstrap=None).notes[-1]
    with pytest.raises(CQIVError, match=r"No quantile.*qte\(\)"):
        ivqr("y ~ 1 | d ~ z", data, quantiles=0.2)
