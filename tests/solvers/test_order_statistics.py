import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cqivformula.solvers.order_statistics import (
    best_cutoff,
    drop_lowest,
    pooled_quantiles,
)


def trimmed(scores, w, share):
    rows = np.ones((1, len(scores)), bool)
    cutoff = drop_lowest(
        np.array([scores], float), rows, np.array(w, float), share, 0.0
    )
    return rows[0].tolist(), cutoff[0]


def test_exactly_the_share_may_go():
    assert trimmed(range(10), [1] * 10, 0.3) == ([False] * 3 + [True] * 7, 2)


def test_equal_scores_stay_together():
    assert trimmed([1, 1, 1, 2], [1] * 4, 0.5) == ([True] * 4, -np.inf)


@given(
    st.lists(
        st.tuples(st.integers(0, 30), st.integers(1, 5)), min_size=1, max_size=200
    ),
    st.integers(0, 99),
)
def test_trimming_matches_its_definition_in_whole_numbers(rows, percent):
    scores, w = np.array(rows).T
    keep = [100 * w[scores <= s].sum() > percent * w.sum() for s in scores]
    cutoff = max(scores[np.logical_not(keep)], default=-np.inf)
    assert trimmed(scores, w, percent / 100) == (keep, cutoff)


@pytest.mark.parametrize("kind", ["smooth", "tied", "outlier", "constant"])
def test_pooled_quantiles_are_numpys(kind):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((7, 500))
    values = {
        "smooth": values,
        "tied": values.round().clip(0),
        "outlier": np.where(values > 3, 1e12, values),
        "constant": 0 * values + 2,
    }[kind]
    mass, w, u = rng.uniform(size=7), rng.poisson(1.0, 500) * 1.0, rng.uniform(size=30)
    weights = np.outer(mass, w)
    expected = np.quantile(values, u, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(pooled_quantiles(values, mass, w, u), expected)


@pytest.mark.parametrize("share", [0.0, 0.03, 0.5])
def test_trimming_is_exact_where_a_sample_of_the_weights_misleads(share):
    rng = np.random.default_rng(0)
    score, rows = rng.standard_normal(5000), rng.uniform(size=(1, 5000)) < 0.7
    w, order = np.exp(4 * score), np.argsort(score)
    lightest = np.cumsum((w * rows[0])[order]) <= share * (w @ rows[0])
    expected = rows[0].copy()
    expected[order[lightest]] = False
    drop_lowest(score[None], rows, w, share, 0.0)
    np.testing.assert_array_equal(rows[0], expected)


def cutoff_by_trying_all(keys, gains, tie):
    distinct = np.unique(keys)
    cuts = distinct[np.diff(distinct, prepend=-np.inf) > tie]
    sums = np.array([gains[keys >= cut].sum() for cut in cuts])
    return cuts[sums.argmax()] if sums.max() > 0 else np.inf


@pytest.mark.parametrize("n", [50, 6000])
@pytest.mark.parametrize("kind", ["smooth", "few", "chained", "outlier", "constant"])
@pytest.mark.parametrize("needed", [-0.1, 0.3, 0.6, 1.1])
def test_the_best_cutoff_is_that_of_trying_every_one(n, kind, needed):
    rng = np.random.default_rng(0)
    keys = rng.normal(size=n)
    gains = rng.exponential(size=n) * ((keys > rng.normal(size=n)) - needed)
    # Neighbours then chain into ties that run across many bins of the histogram.
    tie = 0.004 if kind == "chained" else 1e-9
    if kind == "few":
        keys = keys.round() + 1e-12 * rng.normal(size=n)
    elif kind == "outlier":
        keys[0] = 1e9
    elif kind == "constant":
        keys[:] = 1.0
    # Whole-number gains sum exactly, and of equal sums the lowest cut wins.
    for values in gains, gains.round():
        expected = cutoff_by_trying_all(keys, values, tie)
        assert best_cutoff(keys, values, tie, 1e-9) == expected
