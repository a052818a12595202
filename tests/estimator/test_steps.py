from types import SimpleNamespace

import numpy as np
import pytest

from cqivformula import cqiv
from cqivformula.estimator.steps import enough
from tests.estimator import plain

FORMULA = "y ~ w | d ~ z"
COMMON = {"censor": "c", "weights": "weight", "bootstrap": None}


def columns(data, names):
    return data.assign(one=1.0)[["one", *names]].to_numpy()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"selection_link": "logit"},
        {"drop1": 0.3, "drop2": 0.2},
        {"drop1": 0, "drop2": 0},
        {"extra_steps": 1},
        {"extra_steps": 4},
        {"selection_terms": "I(w**2) + control(d):z"},
    ],
    ids=str,
)
def test_steps_1_to_3_follow_their_definition(data, options):
    quantiles = [0.15, 0.5, 0.8]
    fit = cqiv(
        FORMULA, data, quantiles=quantiles, first_stage="ols", **options, **COMMON
    )
    y, c, d, w = data[["y", "c", "d", "weight"]].to_numpy().T
    v = plain.control(d, columns(data, "zw"), w, "ols", 1)
    x = np.column_stack([columns(data, "dw"), v])
    s, options = np.column_stack([x, c]), dict(options)
    if options.pop("selection_terms", None):
        s = np.column_stack([s, data["w"] ** 2, v * data["z"]])
    link = options.pop("selection_link", "probit")
    for u in quantiles:
        beta, expected = plain.steps(y, c, x, s, w, u, link, **options)
        assert fit.coef()[u].to_numpy() == pytest.approx(beta, rel=1e-8)
        found = fit.diagnostics().loc[u, list(expected)].to_dict()
        assert found == pytest.approx(expected, abs=1e-7)


def test_cells_of_discrete_regressors_stay_whole_and_give_their_own_quantiles():
    # Each of the three cells is a third of the rows, so trimming 10% drops none.
    cell, y = np.repeat([0, 1, 2], 101), np.tile(np.arange(101.0), 3)
    y = np.maximum(y + 10 * cell - 30, 0)
    fit = cqiv("y ~ C(cell)", {"y": y, "cell": cell}, bootstrap=None)
    assert fit.coef()[0.5].to_numpy() == pytest.approx([20, 10, 20])
    assert fit.diagnostics().loc[0.5, ["n_j0", "n_j1"]].tolist() == [303, 303]


def test_a_group_with_no_censoring_neither_fails_nor_warns(data):
    rich = data["group"] < 20
    data = data.assign(rich=rich, y=data["y"] + 50 * rich)
    fit = cqiv("y ~ w + rich | d ~ z", data, censor="c", reps=20)
    assert abs(fit.coef().iloc[3, 0] - 50) < 4 * fit.se().iloc[3, 0] < 2
    assert fit.draws.notna().all(axis=None)


def test_quantiles_worked_on_in_groups_give_the_same_fit(data, monkeypatch):
    def fit():
        return cqiv(FORMULA, data, quantiles=[0.2, 0.5, 0.8], censor="c", reps=5)

    together = fit()
    monkeypatch.setattr("cqivformula.estimator.setup._CELLS", 2 * len(data))
    assert fit().draws.to_numpy() == pytest.approx(together.draws.to_numpy())
    assert fit().diagnostics()["n_j1"].equals(together.diagnostics()["n_j1"])


def test_two_rows_for_each_coefficient_are_enough_even_if_they_come_last():
    sets = np.zeros((4, 1000), bool)
    sets[0, :3] = sets[1, :4] = sets[2, -3:] = sets[3, -4:] = True
    two_columns = SimpleNamespace(x=SimpleNamespace(width=2))
    assert enough(two_columns, sets).tolist() == [False, True, False, True]
