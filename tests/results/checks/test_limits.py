"""A limit that lies far from the data."""

import re

import numpy as np
import pandas as pd
import pytest

from cqivformula import CQIVError, cqiv, ivqr, qte, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

FAR = "far beyond the uncensored outcomes"


def sample(floor=-14):
    z, v, x, e = np.random.default_rng(0).standard_normal((4, 4000))
    latent = z + v + x + 0.5 * v + e
    y = np.where(latent > 0, latent, floor)
    return pd.DataFrame({"y": y, "d": z + v, "x": x, "z": z, "latent": latent})


def advised(message):
    found = re.search(
        r"rite (.*) as the outcome, and (?:give|pass censor=) ?(\S*[^. ])", message
    )
    outcome, end = found[1], eval(found[2])
    return outcome, (end, None) if "maximum" in outcome else (None, end)


@pytest.mark.parametrize("draws", [{"reps": 20}, {"bootstrap": None}])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("estimator", "quantiles"), [(cqiv, [0.5, 0.9]), (tobit, None)]
)
def test_the_refusal_leads_to_the_true_slope(estimator, quantiles, sign, draws):
    data, options = sample().eval(f"y = {sign} * y"), dict(draws)
    if quantiles:
        options |= {"quantiles": 0.5 + sign * (np.array(quantiles) - 0.5)}
    censor = (-14, None) if sign > 0 else (None, 14)
    with pytest.raises(CQIVError, match=FAR) as error:
        estimator("y ~ x | d ~ z", data, censor=censor, **options)
    outcome, censor = advised(str(error.value))
    better = estimator(f"{outcome} ~ x | d ~ z", data, censor=censor, **options)
    assert not better.warnings
    assert (abs(better.coef().loc["d"] - sign) < 0.07).all()


def test_with_nothing_endogenous_any_slope_counts():
    fit = cqiv("y ~ z + x", sample(-4), censor=-4, reps=20)
    assert re.search("gives [zx] at", fit.warnings[0])
    assert "how far the limit" in fit.to_markdown() and fit.coef().notna().all(
        axis=None
    )


def test_only_a_quantile_that_the_gap_moves_is_lost():
    data = sample()
    options = {"censor": -14, "quantiles": [0.5, 0.999], "reps": 20}
    fit = cqiv("y ~ x | d ~ z", data, **options)
    assert fit.diagnostics().complete.tolist() == [False, True]
    for table in fit.coef(), fit.predict(), fit.marginal_effects().coef():
        assert table.isna().mean().tolist() == [1, 0]
    assert fit.draws[0.5].isna().all(axis=None) and FAR in fit.warnings[0]


def test_an_outcome_with_few_values_and_the_compliers_mean():
    data = sample().eval("t = d > 0")
    few = data.assign(y=np.where(data.y > 0, np.ceil(data.y / 2), -14))
    with pytest.raises(CQIVError, match=FAR):
        tobit("y ~ x | d ~ z", few, censor=-14, bootstrap=None)
    averages = qte("y ~ 1 | t ~ t", data, censor=-14, reps=20).average_effects()
    assert averages.coef()["mean"].isna().tolist() == [True, False]
    assert "Write np.maximum(y, 0.0" in averages.warnings[0]


def test_a_gap_that_changes_nothing_is_not_warned_of():
    data = sample().eval("y = (latent + 5) * (latent > -4.5)")
    assert 0 < (data.y == 0).sum() < 200 and data.y[data.y > 0].min() > 0.5
    assert not ivqr("y ~ x | I(d > 0) ~ z", data, quantiles=0.9, reps=20).warnings


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_the_advice_for_the_log_of_zero_leads_there_too(dtype):
    data = sample().eval("spend = exp(latent) * (latent > 0)").astype(dtype)
    with pytest.raises(CQIVError, match="smallest positive") as error:
        tobit("log(spend) ~ x | d ~ z", data)
    outcome, censor = advised(str(error.value))
    fit = tobit(f"{outcome} ~ x | d ~ z", data, censor=censor, reps=20)
    assert not fit.warnings and abs(fit.coef().loc["d", "mean"] - 1) < 0.05
