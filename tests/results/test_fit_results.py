import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import t

from cqivformula import CQIVError, CQIVWarning, cqiv, datasets

TERMS = ["Intercept", "d", "w", "control(d)", "residual(d)"]
DATA = datasets.simulate(500, 2)


def fitted(data=DATA, formula="y ~ w | d ~ z", **options):
    draws = {} if "bootstrap" in options else {"reps": 30}
    return cqiv(formula, data, **{"censor": "c", **draws, **options})


@pytest.fixture(scope="module")
def fit():
    return fitted(quantiles=[0.7, 0.1 * 3])


def test_tables_have_the_documented_shapes(fit):
    for table in (fit.coef(), fit.se(), fit.pvalue()):
        assert (list(table.index), list(table.columns)) == (TERMS, [0.3, 0.7])
    assert " ".join(fit.tidy()) == (
        "quantile term estimate std_error statistic p_value conf_low conf_high df"
    )
    pairs = [(u, term) for u in (0.3, 0.7) for term in TERMS]
    assert list(fit.confint().index) == list(fit.draws.columns) == pairs
    assert fit.confint().index.names == ["quantile", "term"] and len(fit.draws) == 30
    assert list(fit.diagnostics().index) == [0.3, 0.7]


def test_inference_follows_from_the_draws(fit):
    tidy = fit.tidy().set_index(["quantile", "term"])
    beta, se = fit.coef().unstack(), fit.draws.std()
    assert_allclose(tidy.estimate, beta)
    assert_allclose(fit.se().unstack(), se)
    assert_allclose(tidy.statistic, beta / se)
    assert_allclose(fit.pvalue().unstack(), 2 * t.sf(abs(beta / se), tidy.df))
    assert_allclose(tidy.conf_high, beta + t.ppf(0.975, tidy.df) * se)
    assert_allclose(fit.confint(0.8, "percentile").conf_low, fit.draws.quantile(0.1))
    assert_allclose(fit.vcov(0.1 * 3), np.cov(fit.draws[0.3].T))
    assert list(fit.vcov(0.3).index) == list(fit.vcov(0.3).columns) == TERMS


def test_the_fits_level_and_method_are_the_defaults():
    fit = fitted(level=0.8, ci_method="symmetric")
    beta = fit.coef().unstack()
    half = (fit.draws - beta).abs().quantile(0.8)
    assert_allclose(fit.confint().conf_low, beta - half)
    assert_allclose(fit.tidy().conf_high, beta + half)
    assert fit.pvalue().loc["d", 0.5] == fit.tidy().p_value[1] == 1 / 31


def test_a_result_cannot_be_changed(fit):
    def tables():
        first = fit.first_stage
        own = [fit.coef(), fit.se(), fit.draws, fit.tidy(), fit.confint()]
        numeric = [fit.diagnostics(), fit.predict(), first.coef(), first.control]
        return own + numeric

    before = [table.copy() for table in tables()]
    for table in tables():
        table.iloc[0] = table.iloc[1]
    assert all(a.equals(b) for a, b in zip(before, tables(), strict=True))
    for name in ("nobs", "notes", "coef", "anything"):
        with pytest.raises(AttributeError):
            setattr(fit, name, 1)


def test_a_pickled_result_does_everything_still():
    cube = lambda x: x**3  # noqa: E731, F841
    fit = cqiv("y ~ cube(w) + I(control(d)**2) | d ~ z", DATA, censor="c", reps=5)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.summary()) == str(fit.summary())
    assert_frame_equal(copy.predict(DATA[:9]), fit.predict(DATA[:9]))
    assert_frame_equal(copy.marginal_effects().tidy(), fit.marginal_effects().tidy())


@pytest.mark.parametrize(
    ("formula", "censor", "name"),
    [
        ("y ~ w | d ~ z", "c", "CQIV"),
        ("y ~ w | d ~ z", None, "QIV"),
        ("y ~ w + d", "c", "CQR"),
        ("y ~ w + d", None, "QR"),
    ],
)
def test_glance_names_the_estimator(formula, censor, name):
    fit = fitted(formula=formula, censor=censor, bootstrap=None)
    (row,) = fit.glance().itertuples()
    assert (row.estimator, row.formula, row.nobs) == (name, formula, 500)
    assert row.pct_censored == pytest.approx(38 if censor else 0)
    assert (
        (fit.first_stage is None) == (row.first_stage is None) == ("|" not in formula)
    )


def test_the_censored_share_is_weighted():
    fit = fitted(weights=np.where(DATA.y == DATA.c, 2, 1), bootstrap=None)
    assert fit.glance().pct_censored[0] == pytest.approx(100 * 76 / 138)


def test_without_draws_tables_work_and_the_rest_says_why():
    fit = fitted(bootstrap=None)
    assert fit.tidy().iloc[:, 3:].isna().all(axis=None)
    assert fit.confint().isna().all(axis=None) and fit.draws.shape == (0, 5)
    assert "Std. error" not in str(fit.summary()) and "n/a" not in fit.to_latex()
    for call in (
        lambda: fit.vcov(0.5),
        lambda: fit.test("d", "no_effect"),
        lambda: fit.confint(joint=True),
        lambda: fit.plot(joint=True),
    ):
        with pytest.raises(CQIVError, match="bootstrap=None"):
            call()


def test_the_problem_solves_to_the_estimate(fit):
    problem = fit.problem(0.7)
    problem.solve("HIGHS")
    assert_allclose(problem.var_dict["beta"].value, fit.coef()[0.7], atol=1e-6)


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("vcov", [0.5], "Choose from 0.3 and 0.7"),
        ("problem", [70], "Did you mean 0.7"),
        ("confint", [95], "Did you mean 0.95"),
        ("confint", [0.9, "basic"], "'symmetric'"),
        ("confint", [0.9, None, "no"], "True or False"),
        ("summary", [["D"]], "not a term"),
    ],
)
def test_bad_arguments_say_what_to_write(fit, method, arguments, words):
    with pytest.raises(CQIVError, match=words):
        getattr(fit, method)(*arguments)


def test_the_first_stage_by_hand():
    data = DATA.set_axis(pd.Index(np.arange(500)[::-1] // 2))
    data.iloc[3, 0] = np.nan
    first = fitted(data, first_stage="ols", bootstrap=None).first_stage
    rows = data.dropna().assign(Intercept=1.0)
    r = rows[first.terms].to_numpy()
    pi, bread = np.linalg.lstsq(r, rows.d)[0], np.linalg.inv(r.T @ r)
    e, z = rows.d.to_numpy() - r @ pi, first.terms.index("z")
    variance = bread @ (r.T * e**2) @ r @ bread * 499 / 496
    assert_allclose(first.coef()["ols"], pi)
    assert first.control.index.equals(data.index) and np.isnan(first.control.iloc[3])
    assert_allclose(first.control.dropna(), e / e.std())
    assert first.f_statistic == pytest.approx(pi[z] ** 2 / variance[z, z])
    assert f"{first.f_statistic:.1f} (robust" in str(first.summary())


@pytest.mark.parametrize("method", ["quantile", "distribution"])
def test_a_first_stage_on_a_grid(method):
    first = fitted(first_stage=method, n_grid=9, bootstrap=None).first_stage
    v = np.arange(1, 10) / 10
    grid = v if method == "quantile" else np.quantile(DATA.d, v, method="inverted_cdf")
    assert_allclose(first.coef().columns, grid)
    assert f"{first.coef().loc['z'].iloc[4]:.4f}" in str(first.summary())


def test_the_summary_of_19_quantiles_fits_80_columns(engel):
    formula = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
    with pytest.warns(CQIVWarning):
        fit = cqiv(formula, engel, quantiles=np.arange(1, 20) / 20, reps=20)
    text, html = str(fit.summary()), fit.summary()._repr_html_()
    assert max(map(len, text.splitlines())) <= 80
    for value in fit.coef().stack().dropna():
        assert f"{value:.4f}" in text and f"{value:.4f}" in html
    assert fit.diagnostics().reason[0.05] in " ".join(text.split())
    assert "1,655" in text and "15.6% censored" in text


def test_a_summary_says_when_it_hides_dummies():
    data = datasets.simulate(1400).assign(g=np.arange(1400) % 35)
    fit = fitted(data, "y ~ d + C(g)", censor=None, bootstrap=None)
    assert "[T.34]" not in str(fit.summary()) and "not shown: 34" in str(fit.summary())
    assert "[T.34]" in str(fit.summary("all")) and "T.34]" in fit.to_latex()
