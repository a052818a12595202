from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from cqivformula import (
    CQIVError,
    ReplicateWeights,
    compare,
    cqiv,
    datasets,
    load,
    pool,
    tobit,
)
from tests.estimates.records import estimates

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


def with_error(value, se, freedom=np.inf):
    return estimates(value, value + se * np.array([-1.0, 0.0, 1.0]), freedom)


@pytest.mark.parametrize(
    ("complete", "freedom"),
    # From R's mitools::MIcombine, and mice::pool.scalar with n = 21 and k = 1.
    [(np.inf, 8.145657031), (20, 4.323133005)],
)
def test_rubins_rules_by_hand(complete, freedom):
    sets = [with_error(*pair, complete) for pair in [(1, 0.9), (2, 1.2), (3, 1.35)]]
    row = pool(sets).tidy().iloc[0]
    se = np.sqrt((0.81 + 1.44 + 1.8225) / 3 + 4 / 3)
    assert_allclose([row.estimate, row.std_error, row.df], [2, se, freedom])
    assert row.conf_high == pytest.approx(2 + stats.t.ppf(0.975, freedom) * se)
    assert row.p_value == pytest.approx(2 * stats.t.sf(2 / se, freedom))


@pytest.fixture(scope="module")
def frames():
    data = datasets.simulate(500).eval("k = w > 1")
    noise = np.random.default_rng(0).normal(0, 0.3, (3, 500))
    return [data.assign(d=data.d + e) for e in noise]


fit = partial(
    cqiv, "y ~ w | d ~ z", censor="c", quantiles=[0.4, 0.7], reps=30, n_grid=9
)


def test_pooled_fits_have_every_display_and_a_file(frames, tmp_path):
    fits = [fit(frame) for frame in frames]
    pooled = pool(fits)
    assert_allclose(pooled.coef(), sum(one.coef() for one in fits) / 3)
    assert_allclose(
        pooled.derive(lambda b: 2 * b["d"]).se(), 2 * pooled.se().loc[["d"]]
    )
    f = np.mean([one.first_stage.f_statistic for one in fits])
    table = compare({"Pooled": pooled, "First": fits[0]}).to_latex()
    assert "Imputations" in table and f"{f:.1f}" in table and "their mean" in table
    assert pooled.test(hypothesis="exogeneity").terms == ("control(d)", "residual(d)")
    assert pooled.interquantile(0.4, 0.7).se().notna().all(axis=None)
    pooled.save(tmp_path / "pooled")
    assert str(load(tmp_path / "pooled").summary()) == str(pooled.summary())
    assert pooled.plot("d", joint=True).axes


def test_a_warning_is_kept_once_and_a_gap_spreads(frames):
    noise = np.random.default_rng(1).normal(size=500)
    weak = [fit(frames[0]), *(fit(frame.assign(z=noise)) for frame in frames[1:])]
    (warning,) = (text for text in pool(weak).warnings if "are weak" in text)
    assert warning.startswith("(2 of 3 imputations)")
    assert any("not pooled" in note for note in pool(weak).notes)
    partly = pool([with_error(1, 1), with_error(np.nan, 1)])
    assert partly.coef().isna().all(axis=None) and "NaN" in partly.warnings[0]


def test_replicates_and_subsets(frames):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (20, 500))
    columns = {f"r{k}": column for k, column in enumerate(factors)}
    design = {"weights": "wt", "bootstrap": ReplicateWeights("r*", "brr", fay=0.5)}

    def fits(subset):
        each = partial(tobit, "y ~ w | d ~ z", censor="c", subset=subset, **design)
        return [each(frame.assign(wt=1.0, **columns)) for frame in frames]

    some = fits("k")
    within = np.mean([one.se() ** 2 for one in some], axis=0)
    between = np.var([one.coef() for one in some], axis=0, ddof=1)
    assert_allclose(pool(some).se() ** 2, within + 4 / 3 * between)
    gap = compare({"a": pool(some), "b": pool(fits("not k"))}).difference("a", "b")
    assert "paired" in str(gap.summary())


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda data: fit(data, quantiles=0.4), "quantiles"),
        (lambda data: fit(data, level=0.9), "level"),
        (lambda data: fit(data, cluster=data.index // 5), "kind of design"),
        (lambda data: fit(data, control_terms="plain"), "terms"),
        (lambda data: fit(data, bootstrap=None), "no draws"),
        (lambda data: fit(data).marginal_effects(), "kind of estimate"),
        (lambda data: tobit("y ~ w | d ~ z", data, censor="c"), "estimator"),
        (lambda data: data, "list of two or more"),
        (lambda data: fit([data, data]), r"pool\(fits\)"),
    ],
)
def test_sets_that_do_not_match(frames, other, words):
    with pytest.raises(CQIVError, match=words):
        pool([fit(frames[0]), other(frames[1])])
