import numpy as np
import pytest

from cqivformula.solvers import interior
from tests import oracles
from tests.solvers.test_quantile import regression

U = np.array([0.05, 0.5, 0.8])


def wide(kind, n=500, p=70):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = x[:, 1] + rng.normal(size=n)
    w = rng.exponential(size=n)
    if kind == "tied":
        x, y, w = x.round(), y.round(), np.ceil(w)
    elif kind == "cauchy":
        y = rng.standard_cauchy(n)
    elif kind == "repeated rows":
        x[n // 2 :], y[n // 2 :] = x[: n // 2], y[: n // 2]
    elif kind == "few rows":
        w[2 * p :] = 0
    elif kind == "redundant":
        w[x[:, 2] > 1] = 0
        x[:, 2] = x[:, 2].clip(min=1)
    return x, y, w


@pytest.mark.parametrize(
    "kind", ["smooth", "tied", "cauchy", "repeated rows", "few rows", "redundant"]
)
def test_a_wide_model_reaches_the_optimum_of_another_solver(kind):
    x, y, w = wide(kind)
    _, problem = regression(x, y, w)
    assert interior.suits(problem.x)
    start = np.zeros((U.size, x.shape[1]))
    fitted = problem.solve(U, None, start).beta @ problem.x.values
    for u, fit in zip(U, fitted, strict=True):
        best = x @ oracles.quantile_regression(x, y, w, u)
        loss = oracles.check_loss(y - best, w, u)
        assert oracles.check_loss(y - fit, w, u) == pytest.approx(loss, rel=1e-9)


def test_the_guess_is_all_but_the_optimal_vertex():
    x, y, w = wide("smooth")
    matrix, rows = regression(x, y, w)[1].x, np.arange(len(y))
    near = interior.approach(matrix, y, w, rows, 0.5, np.zeros(x.shape[1]))
    guess = interior.vertex_near(matrix, y, rows, near)
    exact = np.abs(y - x @ oracles.quantile_regression(x, y, w, 0.5)) < 1e-9
    assert exact[guess.basis].mean() > 0.9
