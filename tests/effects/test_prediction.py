import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets


def fitted(data, formula="y ~ w | d ~ z", **options):
    return cqiv(formula, data, **{"censor": "c", "bootstrap": None, **options})


@pytest.mark.parametrize("first_stage", ["quantile", "distribution", "ols"])
def test_a_fixed_control_gives_the_structural_slope(first_stage):
    fit = fitted(datasets.simulate(8000, 1), first_stage=first_stage)
    new = pd.DataFrame({"d": [2.0, 3.0], "w": 2.5, "z": 0.0})
    structural = fit.predict(new[["d", "w"]], latent=True, control=0.5)[0.5]
    assert structural.diff()[1] == pytest.approx(1, abs=0.06)
    assert structural[0] == pytest.approx(2 + 2.5, abs=0.15)
    # With z fixed, V rises with d, which adds rho = 0.9.
    confounded = fit.predict(new, latent=True)[0.5]
    assert confounded.diff()[1] == pytest.approx(1.9, abs=0.15)


@pytest.mark.parametrize("first_stage", ["quantile", "distribution", "ols"])
def test_the_sample_as_new_data_gives_the_same_predictions(first_stage):
    data = datasets.simulate(400)
    fit = fitted(data, "y ~ center(w) | d ~ z", first_stage=first_stage)
    assert_allclose(fit.predict(data[::-3]), fit.predict()[::-3], atol=1e-12)


def test_rows_come_back_on_the_index_with_nan_where_incomplete():
    data = datasets.simulate(300)
    complete = fitted(data.drop(7)).predict()
    data.loc[7, "w"] = np.nan
    data.index = pd.MultiIndex.from_arrays([np.arange(300) % 2, ["a"] * 300])
    fit = fitted(data)
    found = fit.predict()
    assert found.index.equals(data.index) and found.iloc[7].isna().all()
    assert_allclose(found.dropna(), complete)
    with pytest.warns(CQIVWarning, match="NaN in 1 of 300 rows"):
        assert_allclose(fit.predict(data), found)


def test_rearranging_sorts_around_a_failed_quantile(engel):
    formula = "alcohol ~ I(logexp**2) + nkids | logexp ~ logwages"
    with pytest.warns(CQIVWarning, match="no estimate"):
        fit = cqiv(formula, engel, quantiles=[0.02, 0.4, 0.41, 0.42], bootstrap=None)
    crossing, ordered = fit.predict().to_numpy(), fit.predict(rearrange=True).to_numpy()
    assert (np.diff(crossing[:, 1:]) < 0).any()
    assert np.isnan(ordered[:, 0]).all()
    assert_array_equal(ordered[:, 1:], np.sort(crossing[:, 1:]))


def test_a_wholly_censored_group_has_no_prediction():
    data = datasets.simulate(600).assign(g=np.tile(["a", "b", "c"], 200))
    data.loc[data.g == "c", "y"] = data.c
    with pytest.warns(CQIVWarning, match="do not identify"):
        fit = fitted(data, "y ~ w + g | d ~ z")
    with pytest.warns(CQIVWarning, match="200 of 600 rows"):
        assert_array_equal(fit.predict(data)[0.5].isna(), data.g == "c")
    with pytest.raises(CQIVError, match="unseen"):
        fit.predict(data.assign(g="unseen"))


def test_rows_that_statas_conventions_drop_have_no_estimated_control():
    fit = fitted(datasets.simulate(400), compat="stata")
    assert fit.predict()[0.5].count() == fit.nobs < 400
    assert fit.predict(control=0.5)[0.5].count() == 400


def test_an_uncensored_fit_is_never_clipped():
    data = datasets.simulate(300)
    fit = fitted(data, "y ~ d", censor=None)
    a, b = fit.coef()[0.5]
    assert_allclose(fit.predict({"d": [-100.0]}), a - 100 * b)
    with pytest.warns(CQIVWarning, match="no effect"):
        fit.predict(control=0.5)


@pytest.mark.parametrize("control", [0, 1, 50, np.nan, "median", True, [0.5]])
def test_the_control_is_a_rank(control):
    with pytest.raises(CQIVError, match="between 0 and 1"):
        fitted(datasets.simulate(200)).predict(control=control)
