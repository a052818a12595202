"""Input whose estimate would mean nothing, and the sound input that lies next to it."""

import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, ReplicateWeights, cqiv, datasets, ivqr, qte, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


@pytest.fixture
def data():
    return datasets.simulate(800).eval("y = y - c")


@pytest.mark.parametrize("estimator", [cqiv, ivqr, tobit])
def test_an_outcome_with_two_values(data, estimator):
    data = data.eval("spends = y > 0\nt = d > 1\noffer = z > 0")
    with pytest.raises(CQIVError, match=r"only two values.*censor=None"):
        estimator("spends ~ w | d ~ z", data)
    wald = data.offer.cov(data.spends) / data.offer.cov(data.t)
    two_stage = tobit("spends ~ 1 | t ~ offer", data, censor=None, reps=2)
    compliers = qte("spends ~ 1 | t ~ offer", data, reps=2).average_effects()
    assert_allclose([two_stage.coef().iloc[1, 0], compliers.coef().iloc[0, 0]], wald)


@pytest.mark.parametrize("outcome", ["y", "np.log1p(y)"])
@pytest.mark.parametrize("formula", ["{} ~ d + x", "{} ~ w | d ~ x"])
def test_a_column_that_nearly_all_censored_rows_lack(data, outcome, formula):
    formula = formula.format(outcome)
    chance = np.random.default_rng(0).uniform(size=len(data))
    lacks = chance < np.where(data.y > 0, 0.05, 0.95)
    with pytest.raises(CQIVError, match=r"^x is missing in \d+ of the 304 censored"):
        cqiv(formula, data.assign(x=data.z.mask(lacks)), censor=0)
    for sound, options in (chance < 0.6, {}), (lacks, {"censor": None}):
        fit = tobit(formula, data.assign(x=data.z.mask(sound)), reps=2, **options)
        assert fit.nobs == (~sound).sum()


@pytest.mark.parametrize("unreached", ["1e9", "inf", "top", "y + 1"])
def test_limits_that_were_made_from_a_flag_of_events(unreached):
    rng = np.random.default_rng(0)
    x, e, follow = rng.normal(size=(3, 2000))
    data = pd.DataFrame(
        {"x": x, "follow": follow + 1, "y": np.minimum(x + e, follow + 1)}
    )
    far = data.assign(top=data.y.max() + 1e-3).eval(unreached)
    data["made"] = np.where(data.y < data.follow, far, data.y)
    options = {"censor_side": "right", "bootstrap": None}
    with pytest.raises(CQIVError, match=r"out of reach in just the unc.*tobit\(\)"):
        cqiv("y ~ x", data, censor="made", **options)
    made, true = (tobit("y ~ x", data, censor=c, **options) for c in ("made", "follow"))
    assert_allclose(made.coef(), true.coef())
    assert np.isfinite(made.predict()).all(axis=None)
    # That some rows have no limit within reach is sound, if that was so beforehand.
    data["cap"] = np.where(rng.uniform(size=2000) < 0.5, 1.0, 9.0)
    data["y"] = np.minimum(x + e, data.cap)
    slope = cqiv("y ~ x", data, censor="cap", **options).coef().loc["x"]
    assert_allclose(slope, 1, atol=0.1)
    with pytest.raises(CQIVError, match="infinite in some rows"):
        cqiv("y ~ x", data.replace(9.0, np.inf), censor="cap", **options)


def with_replicates(data, factors, noise):
    wobble = np.random.default_rng(1).normal(1, noise, factors.shape)
    return data.assign(wt=3.0).join(pd.DataFrame(3 * factors * wobble).add_prefix("r"))


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("fay", [0, 0.3, 0.5])
@pytest.mark.parametrize("given", [None, 0.5])
def test_fays_coefficient_must_be_the_columns_own(data, noise, fay, given):
    signs = np.random.default_rng(0).choice([-1, 1], (len(data), 32))
    data = with_replicates(data, 1 + (1 - fay) * signs, noise)

    def fit(**options):
        replicates = ReplicateWeights("r*", "brr", **options)
        return tobit("y ~ d", data, weights="wt", bootstrap=replicates)

    if fay != (given or 0):
        with pytest.raises(CQIVError, match=f"fay={fay}" if fay else "plain BRR"):
            fit(fay=given)
    assert_allclose(fit(fay=fay).se(), fit(scale=1 / 32 / (1 - fay) ** 2).se())
    assert fit(scale=9).nobs == len(data)


@pytest.mark.parametrize("noise", [0, 0.03])
@pytest.mark.parametrize("size", [2, 4, 40])
def test_a_jackknife_within_strata(data, noise, size):
    unit, dropped = np.arange(len(data))[:, None] % 40, np.arange(40)
    factors = np.where(unit // size == dropped // size, size / (size - 1), 1)
    data = with_replicates(data, factors * (unit != dropped), noise)
    options = {"weights": "wt", "bootstrap": ReplicateWeights("r*", "jackknife")}
    if size == 40:
        assert tobit("y ~ d", data, **options).nobs == len(data)
        return
    with pytest.raises(CQIVError, match="within strata") as error:
        tobit("y ~ d", data, **options)
    implied = float(re.search(r"scale=(0\.\d+)", str(error.value))[1])
    assert implied == pytest.approx((size - 1) / size, abs=0.015)


def test_nothing_that_is_kept_gives_a_rows_value_or_a_clusters_label(data, tmp_path):
    data["g"] = [f"secret{i % 40}" for i in data.index]
    data["far"] = np.where(data.y > 0, data.y + 2.123456, -1)
    fit = tobit("far ~ w | d ~ z", data, censor=-1, cluster="g", reps=20)
    curve = fit.average_predictions({"d": [99]})
    effect = fit.marginal_effects(shift=5)
    assert len(curve.warnings) == len(effect.warnings) == 3
    extremes = [data.d.min(), data.d.max(), data.far[data.far > 0].min()]
    for found in curve, effect:
        found.save(tmp_path / "f")
        text = zipfile.ZipFile(tmp_path / "f").read("estimates.json").decode()
        said = np.array(re.findall(r"-?\d+\.\d+", " ".join(found.notes)), float)
        assert not np.isclose(said[:, None], extremes, rtol=1e-5).any()
        assert "secret" not in text and b"secret" not in pickle.dumps(found)
