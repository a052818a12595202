"""Kernels go a block of rows at a time, so these data fill more than two blocks."""

import numpy as np
import pytest
from scipy.special import expit

from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import BLOCK, Matrix, _products, bracket, fitted_values
from cqivformula.solvers.scaling import Scaling

N = 2 * BLOCK + 77


@pytest.fixture(params=[3, 20], ids=["dense", "sparse"])
def problem(request):
    rng, levels = np.random.default_rng(0), request.param
    dummies = np.eye(levels)[rng.integers(levels, size=N), 1:]
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 4)), dummies])
    y, w = x[:, 1] + rng.normal(size=N), rng.exponential(size=N)
    return x, y, w, Scaling.of(x, w)


def test_products_and_counts_equal_numpys(problem):
    x, y, _, scaling = problem
    gamma = np.random.default_rng(1).normal(size=(5, x.shape[1]))
    expected, scaled = scaling.restore(gamma) @ x.T, scaling.apply(x)
    assert np.abs(fitted_values(scaled, gamma) - expected).max() < 1e-12
    below, above, low, high = bracket(scaled, gamma, y, 0.0)
    assert (below == (expected < y).sum(axis=0)).all()
    assert (above == (expected > y).sum(axis=0)).all()
    assert low == pytest.approx(np.where(expected < y, expected, -np.inf).max(axis=0))
    assert high == pytest.approx(np.where(expected > y, expected, np.inf).min(axis=0))


def test_least_squares_equals_numpys(problem):
    x, y, w, scaling = problem
    beta = scaling.restore(least_squares(scaling.apply(x), y, w)[None])[0]
    expected = np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w))[0]
    assert beta == pytest.approx(expected, abs=1e-10)


def test_the_logits_score_is_zero(problem):
    x, y, w, scaling = problem
    beta = scaling.restore(fit_binary(scaling.apply(x), y > 0, w, "logit")[None])[0]
    assert np.abs(x.T @ (w * ((y > 0) - expit(x @ beta)))).max() < 1e-10 * N


@pytest.mark.parametrize("zeros", [slice(0), slice(5), slice(5, 10), slice(None)])
def test_a_product_overwrites_its_room_whichever_coefficients_are_zero(zeros):
    rng = np.random.default_rng(0)
    values, beta = rng.normal(size=(12, 37)), rng.normal(size=(1, 12))
    beta[:, zeros], out = 0, np.full((1, 37), np.nan)
    x = Matrix(values, np.empty((0, 37), np.int64), np.ones(37), 12)
    _products(x, 0, beta, out)
    assert out == pytest.approx(beta @ values, abs=1e-12)


@pytest.mark.parametrize("width", [1, 4, 5, 6, 11])
def test_equal_rows_have_equal_products_wherever_they_lie(width):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(width, 1)).repeat(39, axis=1)
    x = Matrix(values, np.empty((0, 39), np.int64), np.ones(39), width)
    assert not np.ptp(fitted_values(x, rng.normal(size=(50, width))), axis=1).any()
