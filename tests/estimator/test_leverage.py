"""Each value's degrees of freedom, against plain dummies and least squares."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cqivformula import CQIVWarning, cqiv, datasets, ivqr, load, qte, tobit
from cqivformula.estimator.leverage import Leverage
from cqivformula.estimator.sampling import Clustering, Clusters

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


def effective(x_tilde, w, groups):
    squares = pd.Series(np.asarray(w * x_tilde) ** 2).groupby(np.asarray(groups)).sum()
    return squares.sum() ** 2 / (squares**2).sum() - 1


def by_hand(x, j, w, groups):
    """Take column j's weighted residual on the others."""
    x, root = np.asarray(x, float), np.sqrt(np.asarray(w))
    others = np.delete(x, j, axis=1)
    slopes = np.linalg.lstsq(others * root[:, None], x[:, j] * root)[0]
    return effective(x[:, j] - others @ slopes, root**2, groups)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = datasets.simulate(900).assign(
        g=rng.choice(30, 900, p=np.arange(1, 31) / 465),
        h=rng.integers(12, size=900),
        wt=rng.uniform(0.5, 3, 900),
        one=1.0,
    )
    return data.assign(few=1.0 * (data.g > 25), offer=1.0 * (data.z > 0))


@pytest.mark.parametrize("cluster", ["g", ["g", "h"], None])
@pytest.mark.parametrize("effects", ["", "| h"])
def test_a_quantile_fit_on_its_selected_rows(data, cluster, effects):
    options = {"censor": "c", "weights": "wt", "cluster": cluster, "reps": 2}
    fit = cqiv(f"y ~ d + w + few {effects}", data, quantiles=[0.3, 0.7], **options)
    for u, found in fit.tidy().query("term != 'Intercept'").groupby("quantile"):
        rows = data[fit.selected[u]]
        constants = pd.get_dummies(rows.h) if effects else rows[["one"]]
        x = np.hstack([rows[["d", "w", "few"]], constants])
        dimensions = [rows[g] for g in np.ravel(cluster)] if cluster else [rows.index]
        expected = np.min(
            [[by_hand(x, j, rows.wt, g) for j in range(3)] for g in dimensions], axis=0
        )
        if cluster is None:
            expected[expected > 100] = np.inf
        assert_allclose(found.df, expected)


def test_ivqr_takes_the_first_stages_fit_and_qte_the_instrument(data):
    data = data.assign(t=1.0 * (data.d > data.d.median()))
    options = {"censor": None, "weights": "wt", "cluster": "g", "reps": 2}
    expected = by_hand(data[["offer", "one", "w"]], 0, data.wt, data.g)
    assert_allclose(ivqr("y ~ w | t ~ offer", data, **options).tidy().df[1], expected)
    compliers = qte("y ~ w | t ~ offer", data, **options)
    assert_allclose(compliers.tidy().df[0], expected)
    assert_allclose(compliers.average_effects().tidy().df, expected)


@pytest.mark.parametrize("effects", ["+ C(h)", "| h"])
def test_effects_and_curves_are_combinations(data, effects):
    options = {"censor": "c", "weights": "wt", "cluster": "g", "reps": 2}
    fit = tobit(f"y ~ d * few + w {effects}", data, **options)

    def design(rows):
        columns = rows.eval("product = d * few")[["d", "few", "product", "w"]]
        return np.hstack([columns, pd.get_dummies(rows.h)]).astype(float)

    def mean(**values):
        return np.average(design(data.assign(**values)), axis=0, weights=data.wt)

    x = design(data)
    for found, a in [
        (fit.marginal_effects("d"), mean(d=1) - mean(d=0)),
        (fit.marginal_effects("few"), mean(few=1) - mean(few=0)),
        (fit.average_predictions({"d": [3]}), mean(d=3)),
    ]:
        x_tilde = x @ np.linalg.solve(x.T * data.wt.to_numpy() @ x, a)
        assert_allclose(found.tidy().df, effective(x_tilde, data.wt, data.g))
    # Four clusters have `few`.
    assert fit.marginal_effects("d", by="few").tidy().df[1] <= 3


@given(st.integers(0, 10**6), st.booleans())
def test_what_needs_one_cluster_is_what_its_removal_leaves_unidentified(seed, absorbs):
    rng = np.random.default_rng(seed)
    groups = np.arange(24) % 8
    codes = np.unique(
        rng.choice([groups // 2, groups, rng.integers(4, size=24)]), return_inverse=True
    )[1]
    levels = codes.max() + 1 if absorbs else 0
    some = rng.integers(8, size=2)
    columns = [
        rng.normal(size=24),
        groups <= some[0] // 3,
        rng.normal(size=24) * (groups == some[1]),
    ]
    x = np.column_stack([codes if absorbs else np.ones(24), *columns])
    full = np.column_stack(
        [np.ones(24), *columns, *(codes == k for k in range(1, levels))]
    )
    clusters = (Clustering("g", groups, pd.RangeIndex(8)),)
    design = Clusters(rows=np.arange(24), clusterings=clusters)
    w = rng.uniform(1, 2, 24)
    transform = np.eye(4)[:, int(absorbs) :]
    leverage = Leverage(x, w, w > 0, levels, transform, design)
    found = leverage.of(np.eye(full.shape[1]))

    def identified(rows):
        return np.isclose(np.diag(np.linalg.pinv(rows, 1e-10) @ rows), 1)

    known = identified(full)
    always = np.all([identified(full[groups != g]) for g in range(8)], axis=0)
    assert (found.needs_one == ~always)[known].all()
    expected = [by_hand(full, j, w, groups) for j in np.flatnonzero(known)]
    assert_allclose(found.freedom[known], np.clip(expected, 1, 7))


@pytest.mark.parametrize("estimator", [cqiv, tobit, ivqr, qte])
def test_one_treated_cluster_has_no_standard_error(data, estimator, tmp_path):
    data = data.assign(t=1.0 * (data.g == 29))
    formula = "y ~ w | t ~ t" if estimator is qte else "y ~ w + t | d ~ z"
    fit = estimator(formula, data, censor=None, cluster="g", reps=10)
    tidy = fit.tidy().set_index("term")
    assert np.isfinite(tidy.estimate["t"]) and tidy.loc["t", "std_error":].isna().all()
    assert "without some one cluster" in fit.notes[-1]
    assert "no standard error for t" in fit.to_latex()
    if estimator is not qte:
        assert tidy.std_error.drop("t").notna().all()
        assert "no standard error" not in fit.to_latex(terms="d")
        errors = fit.marginal_effects(["t", "d"]).se()
        assert errors.isna().iloc[:, 0].tolist() == [True, False]
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").tidy().equals(fit.tidy())


def test_a_category_of_one_row_does_not_spoil_an_average(data):
    data = data.assign(kind=np.where(data.index == data.y.idxmax(), "rare", "plain"))
    fit = tobit("y ~ d + kind", data, censor="c", reps=10)
    assert fit.se()["mean"].isna().tolist() == [False, False, True]
    assert "some one row" in fit.notes[-1]
    assert np.isinf(fit.average_predictions({"d": [2]}).tidy().df).all()


def test_one_outlying_row_leaves_two_degrees_of_freedom(data):
    data = data.assign(w=data.w.mask(data.index == 0, 1e3))
    assert tobit("y ~ w", data, censor=None, reps=2).tidy().df[1] == 2


def test_few_clusters_are_warned_of_only_for_the_terms_that_they_carry(data):
    data = data.assign(few=1.0 * (data.g > 26))
    with pytest.warns(CQIVWarning, match="Few clusters carry few, with as few as"):
        fit = tobit("y ~ d + few", data, censor="c", cluster="g", reps=5)
    assert "Few clusters" in fit.to_latex() and "use t" in fit.to_latex(terms="d")
    assert "Few clusters" not in fit.to_latex(terms="d")
    assert not fit.marginal_effects("d").warnings
