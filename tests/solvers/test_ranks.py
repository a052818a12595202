import numpy as np
import pytest
from scipy.stats import norm

from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.ranks import interpolated_scores, normal_ranks


def test_mid_ranks_by_hand():
    scores, w = np.array([3, 1, 1 + 1e-10, 2, 9, 0.0]), np.array([2, 1, 3, 0, 4, 0.0])
    low, middle, high = norm.ppf([0.2, 0.5, 0.8])
    expected = [middle, low, low, (low + middle) / 2, high, low]
    assert normal_ranks(scores, w, 1e-9) == pytest.approx(expected)


def test_a_tiny_weight_at_the_top_has_a_finite_rank():
    found = normal_ranks(np.arange(3.0), np.array([1e-30, 1, 1e-30]), 1e-9)
    assert found == pytest.approx(norm.ppf(5e-31) * np.array([1, 0, -1]))


@pytest.mark.parametrize(
    ("fits", "expected"),
    [
        ([0, 2, 6], [-2, -0.5, 0, 0.25, 1.5]),
        ([2, 2, 6], [-1 - 7 * 4, -1 - 7, -0.5, 0.25, 1.5]),
    ],
    ids=["apart", "level tail"],
)
def test_scores_by_hand(fits, expected):
    x = Matrix(np.ones((1, 5)), np.empty((0, 5), np.int64), np.ones(5), 1)
    z, y = np.array([-1.0, 0, 1]), np.array([-2.0, 1, 2, 3, 8])
    found = interpolated_scores(x, 1.0 * np.array(fits)[:, None], z, y, 1e-9, 7.0)
    assert found == pytest.approx(expected)
