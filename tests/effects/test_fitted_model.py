import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVWarning, cqiv, datasets


def counts():
    """Medians of 2 + a, whatever b and x are; the 0.62 quantile is 2 + a or 3 + a."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 2, (2, 4000))
    y = rng.poisson(2.2, 4000) + a
    return pd.DataFrame({"y": y, "a": a, "b": b, "x": rng.normal(7, 3, 4000)})


@pytest.mark.parametrize("method", ["normal", "symmetric", "percentile"])
def test_inference_on_tied_data_does_not_depend_on_rounding(method):
    options = {"quantiles": [0.5, 0.62], "reps": 30, "ci_method": method}
    with pytest.warns(CQIVWarning, match="every draw gives the same estimate"):
        whole, tenths = (
            cqiv("y ~ a + b + x", counts().eval(f"y = y * {unit}"), **options)
            for unit in (1, 0.1)
        )
    assert_allclose(tenths.pvalue(), whole.pvalue(), atol=1e-9)
    assert (tenths.coef().loc[["b", "x"], 0.5] == 0).all()
    assert tenths.se()[0.5].isna().all() and tenths.pvalue()[0.5].isna().all()
    assert np.isnan(tenths.marginal_effects("x").pvalue().loc["x", 0.5])
    for null in ("no_effect", "nonpositive"):
        assert tenths.test("b", null).p_value == whole.test("b", null).p_value
    assert "no standard error" in tenths.to_latex()


@pytest.mark.parametrize("change", ["w = w * 1e15", "y = y / 1e15", "y = y + 1e8"])
def test_a_small_coefficient_is_not_taken_for_rounding(change):
    data = datasets.simulate(300)
    fits = [cqiv("y ~ w", d, censor=None, reps=10) for d in (data, data.eval(change))]
    before, after = (fit.tidy().statistic[1] for fit in fits)
    assert after == pytest.approx(before, rel=1e-5)
