"""A Tobit's two margins, against closed forms and scipy's truncated normal."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm

from cqivformula import CQIVError, compare, cqiv, datasets, tobit

TERMS = ["nwifeinc", "educ", "exper", "expersq", "age", "kidslt6", "kidsge6"]
MARGINS = ["probability", "uncensored"]
pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


@pytest.fixture
def hours(mroz):
    return tobit("hours ~ " + " + ".join(TERMS), mroz, reps=20)


def value(estimates):
    return estimates.coef().iloc[0, 0]


def test_the_closed_forms_on_the_mroz_data(hours, mroz):
    beta, sigma = hours.coef()["mean"], hours.glance().sigma.item()
    z = (beta["Intercept"] + mroz[TERMS] @ beta[TERMS]) / sigma
    mills = norm.pdf(z) / norm.cdf(z)
    levels = norm.cdf(z), sigma * (z + mills)
    factors = norm.pdf(z) / sigma, 1 - mills * (z + mills)
    for on, level, factor in zip(MARGINS, levels, factors, strict=True):
        assert_allclose(hours.predict(on=on)["mean"], level, 1e-10)
        effect = hours.marginal_effects("educ", on=on)
        assert_allclose(value(effect), beta["educ"] * np.mean(factor), 1e-10)
        assert 0.1 < effect.se().iloc[0, 0] / value(effect) < 0.5


def test_the_margins_add_up_to_the_effect_on_the_mean(hours):
    at = dict.fromkeys(TERMS, "mean")
    p, e = (value(hours.average_predictions(at, on=on)) for on in MARGINS)
    dp, de, total = (
        value(hours.marginal_effects("educ", at=at, on=on))
        for on in [*MARGINS, "outcome"]
    )
    assert_allclose(p * de + e * dp, total, 1e-10)
    assert_allclose(p * e, value(hours.average_predictions(at)), 1e-10)


@pytest.mark.parametrize("on", MARGINS)
@pytest.mark.parametrize("censor", ["c", (None, "top"), ("c", "top")])
def test_limits_that_are_regressors_on_either_side(censor, on):
    data = datasets.simulate(600, 3)
    data["c"] += np.linspace(0, 1, 600)
    data["top"] = 6 + np.arange(600) % 3
    low = data.c if "c" in censor else -np.inf
    high = data.top if "top" in censor else np.inf
    data["y"] = (data.y + np.sin(np.arange(600))).clip(low, high)
    fit = tobit("y ~ w + d + c + top", data, censor=censor, bootstrap=None)
    sigma = fit.glance().sigma.item()

    def truth(frame):
        index = fit.predict(frame, latent=True)["mean"]
        a = ((frame.c if "c" in censor else -np.inf) - index) / sigma
        b = ((frame.top if "top" in censor else np.inf) - index) / sigma
        if on == "probability":
            return norm.cdf(b) - norm.cdf(a)
        return index + sigma * truncnorm.mean(a, b)

    far = data.head(4).assign(d=[-40, -15, 15, 40])
    assert_allclose(fit.predict(far, on=on)["mean"], truth(far), 1e-8, 1e-15)
    for name in "d", "c", "top":
        up, down = (truth(data.assign(**{name: data[name] + h})) for h in (1e-4, -1e-4))
        slope = value(fit.marginal_effects(name, on=on))
        assert_allclose(slope, np.mean(up - down) / 2e-4, 1e-5, 1e-9)
        shift = value(fit.marginal_effects(name, on=on, shift=1e-4))
        assert_allclose(shift, np.mean(up - truth(data)), 1e-5, 1e-12)


def test_a_probability_does_not_depend_on_the_outcomes_units(hours, mroz):
    scaled = tobit("I(1e15 * hours) ~ " + " + ".join(TERMS), mroz, reps=20)
    found, wanted = (
        fit.marginal_effects("educ", on="probability") for fit in (scaled, hours)
    )
    assert_allclose(found.coef(), wanted.coef(), 1e-7)
    assert_allclose(found.se(), wanted.se(), 1e-6)
    assert "the chance that hours is uncensored" in str(wanted.summary())


def test_what_has_no_margins_is_refused(hours, mroz):
    for fit, options, words in [
        (cqiv("hours ~ educ", mroz, bootstrap=None), {"on": "uncensored"}, "tobit"),
        (tobit("hours ~ educ", mroz, censor=None, bootstrap=None), {}, "needs a limit"),
        (hours, {"latent": True}, "Leave out one of the two"),
        (hours, {"on": "pr"}, "Choose from 'outcome', 'probability'"),
    ]:
        options = {"on": "probability"} | options
        with pytest.raises(CQIVError, match=words):
            fit.marginal_effects("educ", **options)
        with pytest.raises(CQIVError, match=words):
            fit.average_predictions({"educ": 12}, **options)
        with pytest.raises(CQIVError, match=words):
            fit.predict(**options)


def test_no_display_loses_what_an_effect_measures(hours):
    chance = hours.marginal_effects("educ", on="probability")
    slope, shift = (hours.marginal_effects("educ", shift=x) for x in (None, -0.5))
    both = compare({"P": chance, "Slope": slope, "Shift": shift})
    with pytest.raises(CQIVError, match="for a probability"):
        both.difference("P", "Slope")
    assert "-0.5; none" in str(both.difference("Shift", "Slope").summary())
    table = both.to_markdown(stats="nobs")
    assert (
        "on the chance of being uncensored (P)." in table and "-0.5 (Shift)." in table
    )
    assert chance.to_list()[0].__maketables_depvar__ == "Pr(hours uncensored)"
