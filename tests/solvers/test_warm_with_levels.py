"""The solver for a large category, against HiGHS and against plain dummies."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.scaling import Scaling


def panel(seed, n, levels, kind="smooth", second=0):
    """Return codes and columns, the same as dummies, and an outcome."""
    rng = np.random.default_rng(seed)
    # Sizes are uneven: some levels have one row, and some none.
    g = (levels * rng.uniform(size=n) ** 2).astype(int)
    g = np.arange(n) % levels if kind == "balanced" else g
    effect = rng.standard_normal(levels)
    x = rng.standard_normal((n, 2)) + effect[g, None]
    x = 1.0 * (x > 0) if kind == "dummies" else x
    y = x.sum(axis=1) + effect[g] + rng.standard_t(3, n)
    if second:
        other = g % second if kind == "nested" else rng.integers(second, size=n)
        x = np.hstack([x, np.eye(second)[other][:, 1:]])
    dummies = np.column_stack([g**0, x, np.eye(levels)[g][:, 1:]])
    y = y.round() if kind in ("whole", "dummies") else y
    return np.asfortranarray(np.column_stack([g, x])), dummies, y, rng


def highs(x, y, w, u):
    """Return the least loss, from the dual."""
    bounds = np.column_stack([(u - 1) * w, u * w])
    balance = sparse.csr_array(x.T)
    return -linprog(-y, A_eq=balance, b_eq=np.zeros(x.shape[1]), bounds=bounds).fun


def loss(r, w, u):
    return w @ (r * (u - (r < 0)))


@given(
    st.integers(0, 10**6),
    st.sampled_from([(40, 20), (240, 40), (1500, 30), (1500, 300)]),
    st.sampled_from(["smooth", "balanced", "whole", "dummies", "nested"]),
    st.sampled_from([0, 3, 10]),
    st.sampled_from(["equal", "exponential", "counts"]),
    st.sampled_from([0.01, 0.25, 0.5, 0.9]),
)
def test_the_optimum_and_the_tie_break_are_those_of_dummies(
    seed, shape, kind, second, weights, u
):
    codes, dummies, y, rng = panel(seed, *shape, kind, second)
    w = {
        "equal": np.ones(y.size),
        "exponential": rng.standard_exponential(y.size),
        "counts": 1.0 * rng.poisson(1, y.size),
    }[weights]
    fitted = []
    for x, levels in (codes, shape[1]), (dummies, 0):
        scaled = Scaling.of(x, w + 1, levels).apply(x)
        start = rng.standard_normal((1, scaled.width))
        fits = QuantileRegression(scaled, Outcome.of(y), w).solve(
            np.array([u]), None, start
        )
        fitted.append(fits.fitted(scaled)[0])
    ours, plain = fitted
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(plain))
    ours, plain = np.nan_to_num(fitted)
    assert loss(y - ours, w, u) == pytest.approx(highs(dummies, y, w, u), 1e-7, 1e-9)
    assert w @ ours == pytest.approx(w @ plain, abs=1e-7)


@pytest.mark.parametrize("kind", ["smooth", "balanced", "whole", "dummies"])
def test_a_large_panel_needs_no_fallback(kind, fallbacks):
    codes, dummies, y, _ = panel(0, 8000, 400, kind, 9)
    w, u = np.ones(y.size), np.array([0.02, 0.5, 0.7])
    scaling = Scaling.of(codes, w, 400)
    fits = QuantileRegression(scaling.apply(codes), Outcome.of(y), w).solve(u)
    found = loss(y - dummies @ scaling.restore(fits.beta)[1], w, 0.5)
    assert found == pytest.approx(highs(dummies, y, w, 0.5), 1e-9)
    assert fits.solved.all() and fallbacks() == 0


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_schur_complement_gives_the_fits_of_dummies(link):
    codes, dummies, y, rng = panel(1, 1500, 200, second=9)
    w, found = rng.standard_exponential(y.size), []
    for x, levels in (codes, 200), (dummies, 0):
        scaled = Scaling.of(x, w, levels).apply(x)
        start = fit_binary(scaled, y > 0, np.ones(y.size), link)
        fits = [fit_binary(scaled, y > 0, w, link, start), least_squares(scaled, y, w)]
        found.append(fitted_values(scaled, np.array(fits)))
    # A level that is all on one side has no finite index.
    level = codes[:, 0].astype(int)
    mixed = np.isin(level, level[y > 0]) & np.isin(level, level[y <= 0])
    assert 0.5 < mixed.mean() < 0.95
    np.testing.assert_allclose(found[0][0, mixed], found[1][0, mixed], atol=1e-4)
    assert (found[0][0, ~mixed] * np.sign(y[~mixed]) > 5).all()
    root = np.sqrt(w)
    expected = dummies @ np.linalg.lstsq(dummies * root[:, None], y * root)[0]
    np.testing.assert_allclose(found[0][1], expected, atol=1e-9)


def test_an_outlier_does_not_stay_a_key(fallbacks):
    codes, dummies, y, _ = panel(2, 3000, 60, "balanced", 9)
    codes[5, 1], w, u = 1e9, np.ones(y.size), np.arange(1, 20) / 20
    dummies[5, 1], fitted = 1e9, []
    for x, levels in (codes, 60), (dummies, 0):
        scaled = Scaling.of(x, w, levels).apply(x)
        fits = QuantileRegression(scaled, Outcome.of(y), w).solve(u)
        fitted.append(np.delete(fits.fitted(scaled), 5, axis=1).mean(axis=1))
    np.testing.assert_allclose(*fitted, atol=1e-7)
    assert fallbacks() == 0
