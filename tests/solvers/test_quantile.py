import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cqivformula.solvers import lp, warm
from cqivformula.solvers.band import STUCK
from cqivformula.solvers.matrix import BLOCK
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.scaling import Scaling
from tests import oracles

U = np.array([0.02, 0.25, 0.5, 0.75, 0.98])


def regression(x, y, w, solver="auto"):
    scaling = Scaling.of(x, w)
    return scaling, QuantileRegression(scaling.apply(x), Outcome.of(y), w, solver)


def solve(x, y, w, u, solver="auto", start=None):
    scaling, problem = regression(x, y, w, solver)
    return scaling.restore(problem.solve(np.atleast_1d(u), None, start).beta)


def smooth(n=400, p=4, seed=0):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return x, x.sum(axis=1) + rng.normal(size=n), rng.exponential(size=n)


@st.composite
def tied_problems(draw):
    n, p = draw(st.integers(3, 40)), draw(st.integers(1, 4))
    small = st.integers(-2, 2).map(float)
    x = draw(arrays(float, (n, p), elements=small, fill=st.nothing()))
    x[:, 0] = 1
    y = draw(arrays(float, n, elements=small))
    w = draw(arrays(float, n, elements=st.integers(1, 3).map(float)))
    u = draw(st.sampled_from([0.1, 0.2, 0.25, 1 / 3, 0.5, 0.75, 0.9]))
    return x, y, w, u, draw(arrays(float, (1, p), elements=small))


@settings(max_examples=5 * settings().max_examples)
@given(tied_problems())
def test_pivoting_alone_reaches_cvxpys_optimum_on_tied_data(problem):
    x, y, w, u, start = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(lp, "solve_dual")
        beta = solve(x, y, w, u, start=start)[0]
    best = lp.primal(x, x[:, :0], y, w, u).solve(solver=cp.HIGHS)
    assert oracles.check_loss(y - x @ beta, w, u) == pytest.approx(best, abs=1e-9)
    lowest = oracles.quantile_regression(x, y, w, u)
    assert w @ x @ beta == pytest.approx(w @ x @ lowest, abs=1e-8)


@given(tied_problems())
def test_the_start_and_the_row_order_do_not_change_the_fitted_values(problem):
    x, y, w, u, start = problem
    one = solve(x, y, w, u, start=start)[0]
    other = solve(x[::-1].copy(), y[::-1].copy(), w[::-1].copy(), u)[0]
    assert x @ one == pytest.approx(x @ other, abs=1e-9)


@pytest.mark.parametrize("solver", ["auto", "HIGHS", "CLARABEL", "SCS", "SCIPY"])
def test_every_solver_ends_on_the_exact_vertex(solver):
    x, y, w = smooth()
    expected = [oracles.quantile_regression(x, y, w, u) for u in U]
    assert solve(x, y, w, U, solver) == pytest.approx(np.array(expected), rel=1e-10)


def test_the_lower_of_two_medians_is_taken():
    y = np.array([4.0, 1.0, 3.0, 2.0])
    assert solve(np.ones((4, 1)), y, np.ones(4), 0.5).item() == pytest.approx(2)


def test_a_tie_that_the_mean_cannot_break_is_flagged():
    # The fit passes through the heavy middle row, with any slope from -1 to 1.
    x = np.array([[1.0, -1], [1, -1], [1, 0], [1, 1], [1, 1]])
    y, u = np.array([-1.0, 1, 0, -1, 1]), np.array([0.5, 0.1])
    _, problem = regression(x, y, np.array([1.0, 1, 5, 1, 1]))
    assert problem.unique(u, None, problem.solve(u)).tolist() == [False, True]


def test_the_optimality_oracle_rejects_a_neighbouring_vertex():
    x, y, w = smooth()
    beta = oracles.quantile_regression(x, y, w, 0.51)
    assert oracles.subgradient_gap(x, y, w, 0.51, beta) < 1e-12
    assert oracles.subgradient_gap(x, y, w, 0.5, beta) > 1e-4


def hard_data(kind, n=BLOCK + 2000):
    x, y, w = smooth(n, 5)
    rng = np.random.default_rng(1)
    if kind == "whole numbers":
        y = np.round(y)
    elif kind == "only dummies":
        x[:, 1:], y, w = x[:, 1:] > 0, np.round(y), np.ones(n)
    elif kind == "mostly zero":
        y = np.maximum(y - 3, 0)
    elif kind == "cauchy":
        x[:, 1] = rng.standard_cauchy(n)
        y = x.sum(axis=1) + rng.standard_cauchy(n)
    elif kind == "sorted":
        x, y = x[np.argsort(y)], np.sort(y)
    elif kind == "resampled":
        w = rng.multinomial(n, np.full(n, 1 / n)).astype(float)
    elif kind == "skewed weights":
        w = rng.lognormal(0, 3, n)
    elif kind == "years and dollars":
        x[:, 1], x[:, 2] = 2000 + np.round(3 * x[:, 1]), 1e5 * np.exp(x[:, 2])
        x[:, 3:] = x[:, 1:3] ** 2
    elif kind == "one wild outcome":
        y[7] = 1e12
    elif kind == "one wild regressor":
        x[7, 1] = 1e8
    elif kind == "far from zero":
        y += 1e5
    elif kind == "perfect fit":
        y = x.sum(axis=1)
    elif kind == "many levels":
        x = np.column_stack([x, np.eye(40)[rng.integers(40, size=n), 1:]])
    return x, y, w


@pytest.mark.parametrize(
    "kind",
    [
        *("whole numbers", "only dummies", "mostly zero", "cauchy", "sorted"),
        *("resampled", "skewed weights", "years and dollars", "one wild outcome"),
        *("one wild regressor", "far from zero", "perfect fit", "many levels"),
    ],
)
def test_screened_fits_are_optimal_on_all_rows_of_hard_data(kind, fallbacks):
    x, y, w = hard_data(kind)
    for u, beta in zip(U, solve(x, y, w, U), strict=True):
        assert oracles.subgradient_gap(x, y, w, u, beta) < 1e-8
    assert not fallbacks()


def test_a_redundant_column_leaves_only_its_own_coefficients_unidentified():
    x, y, w = smooth()
    rows = x[:, 1] > 0
    x[rows, 3] = 2 * x[rows, 2]
    scaling, problem = regression(x, y, w)
    fits = problem.solve(np.array([0.5]), rows[None])
    beta = scaling.identified(*fits)[0]
    expected = oracles.quantile_regression(x[rows, :3], y[rows], w[rows], 0.5)
    assert beta == pytest.approx([*expected[:2], np.nan, np.nan], nan_ok=True)
    fitted = fits.fitted(problem.x)[0]
    assert fitted[rows] == pytest.approx(x[rows, :3] @ expected)
    assert np.isnan(fitted[~rows]).all()


def test_a_warm_start_that_gets_stuck_goes_to_cvxpy(monkeypatch, fallbacks):
    x, y, w = smooth()
    real, calls = warm.reoptimise, []

    def stuck_at_first(*arguments):
        calls.append(1)
        return real(*arguments) if len(calls) > 1 else np.array([STUCK])

    monkeypatch.setattr(warm, "reoptimise", stuck_at_first)
    beta = solve(x, y, w, 0.3, start=np.zeros((1, 4)))[0]
    assert fallbacks() == 1
    assert beta == pytest.approx(oracles.quantile_regression(x, y, w, 0.3))


def test_an_answer_that_cannot_be_proved_optimal_is_not_returned(monkeypatch):
    monkeypatch.setattr(warm, "reoptimise", lambda *_: np.array([STUCK]))
    assert np.isnan(solve(*smooth(), 0.3)).all()


@pytest.mark.parametrize("kind", ["smooth", "whole numbers", "cauchy", "many levels"])
@pytest.mark.parametrize("weights", ["exponential", "counts", "far away"])
def test_kept_bands_give_the_optimum_under_other_weights(kind, weights, fallbacks):
    x, y, w = hard_data(kind)
    rng = np.random.default_rng(2)
    scaling, first = regression(x, y, w)
    start = first.solve(U).beta
    other = {
        "exponential": rng.exponential(size=y.size),
        "counts": 1.0 * rng.poisson(1, y.size),
        "far away": np.where(y > x @ scaling.restore(start)[2], 9.0, 1.0),
    }[weights]
    again = QuantileRegression(first.x, first.outcome, w * other)
    fits = again.solve(U, None, start, first.grid_bands(U, start))
    for u, beta in zip(U, scaling.restore(fits.beta), strict=True):
        assert oracles.subgradient_gap(x, y, w * other, u, beta) < 1e-8
    assert not fallbacks()


@pytest.mark.parametrize("kind", ["smooth", "whole numbers", "cauchy"])
@pytest.mark.parametrize("counts", [False, True])
def test_a_fine_grid_that_starts_from_each_last_vertex_is_optimal(
    kind, counts, fallbacks
):
    x, y, w = (values[:400] for values in hard_data(kind))
    rng, u = np.random.default_rng(2), np.arange(1, 100) / 100
    scaling, first = regression(x, y, w)
    start = first.solve(u).beta
    w = w * (rng.poisson(1, 400) if counts else rng.exponential(size=400))
    again = QuantileRegression(first.x, first.outcome, w)
    fits = again.solve(u, None, start, first.grid_bands(u, start))
    for v, beta in zip(u, scaling.restore(fits.beta), strict=True):
        assert oracles.subgradient_gap(x, y, w, v, beta) < 1e-8
    assert fits.beta == pytest.approx(again.solve(u).beta, abs=1e-9)
    assert not fallbacks()


def test_a_start_may_have_gaps_and_is_left_as_it_was():
    x, y, w = smooth()
    scaling, problem = regression(x, y, w)
    u, rows = np.full(3, 0.3), np.array([[True], [False], [True]]).repeat(y.size, 1)
    start = np.array([[np.nan, 1, np.inf, 0], [1, 1, 1, 1], [1, 1, 1, 1]])
    before, fits = start.copy(), problem.solve(u, rows, start)
    np.testing.assert_array_equal(start, before)
    assert fits.solved.tolist() == [True, False, True]
    for beta in scaling.restore(fits.beta[::2]):
        assert oracles.subgradient_gap(x, y, w, 0.3, beta) < 1e-8
