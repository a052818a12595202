import math

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from cqivformula import CQIVError, CQIVWarning, compare, cqiv, datasets

DATA = datasets.simulate(500).assign(year=np.arange(500) % 4, firm=np.arange(500) % 50)
FORMULA = "y ~ w + I(w**2) + C(year) | d ~ z"


def fit(data=DATA, formula=FORMULA, **options):
    return cqiv(
        formula, data, **{"censor": "c", "quantiles": [0.5, 0.75], "reps": 30} | options
    )


@pytest.fixture(scope="module")
def base():
    return fit()


def test_a_function_is_applied_to_the_estimate_and_to_each_draw(base):
    found = base.derive(lambda b: -b["w"] / (2 * b["I(w**2)"]))
    coef, draws = base.coef(), base.draws.stack("quantile", future_stack=True)
    assert found.coef().loc["derived"].tolist() == list(
        -coef.loc["w"] / (2 * coef.loc["I(w ** 2)"])
    )
    expected = (-draws["w"] / (2 * draws["I(w ** 2)"])).unstack().to_numpy()
    assert (found.draws.to_numpy() == expected).all()
    ends = np.quantile(expected, [0.025, 0.975], axis=0).T
    assert found.confint(method="percentile").to_numpy() == pytest.approx(ends)
    assert "derived" in found.to_latex()


def test_a_dict_gives_several_terms_and_any_estimates_can_be_derived(base):
    found = base.derive(lambda b: {"sum": b[["d", "w"]].sum(), "d": b.d})
    again = found.derive(lambda b: b["sum"] - b["d"])
    assert again.se().to_numpy()[0] == pytest.approx(base.se().loc["w"].to_numpy())
    effect = base.marginal_effects()
    assert (
        effect.derive(lambda b: 2 * b["d"]).coef().iloc[0, 0]
        == 2 * effect.coef().iloc[0, 0]
    )
    assert fit(bootstrap=None, reps=200).derive(lambda b: 1).se().isna().all(axis=None)


def test_a_function_cannot_change_the_fit(base):
    def spoil(b):
        b[:] = 0
        return 1.0

    before = base.draws
    base.derive(spoil)
    assert base.draws.equals(before)


def test_draws_outside_the_functions_domain_are_counted(base):
    least = base.coef().loc["d"].min() - 0.01
    outside = (base.draws.xs("d", axis=1, level="term") <= least).sum()
    with pytest.warns(
        CQIVWarning, match=f"up to {outside.max()} of 30 bootstrap draws"
    ):
        found = base.derive(lambda b: math.log(b["d"] - least))
    assert found.draws.isna().sum().tolist() == outside.tolist()


def test_a_sum_that_skips_an_unidentified_term_is_not_an_estimate():
    data = DATA.assign(y=DATA["y"].where(DATA["year"] < 3, DATA["c"]))
    with pytest.warns(CQIVWarning, match="do not identify"):
        gappy = fit(data)
    years = [f"C(year)[T.{k}]" for k in (1, 2, 3)]
    with pytest.warns(CQIVWarning, match="NaN for all at quantiles 0.5 and 0.75"):
        found = gappy.derive(
            lambda b: {"all": b[years].sum(), "two": b[years[:2]].sum()}
        )
    assert found.coef().isna().sum(axis=1).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        ("d / w", "takes a function"),
        (lambda b: b["dd"], "Did you mean 'd'"),
        (lambda b: b.nothing, "AttributeError"),
        (lambda b: [1, 2], "a number, or a dict"),
        (lambda b: {}, "no values"),
        (lambda b: {str(b["d"]): 1}, "the same names"),
    ],
)
def test_a_bad_function_says_what_to_write(base, function, words):
    with pytest.raises(CQIVError, match=words):
        base.derive(function)


def test_a_formula_term_is_tested_in_all_of_its_columns(base):
    assert base.test("C(year)") == base.test([f"C(year)[T.{k}]" for k in (1, 2, 3)])
    assert base.test("I(w**2)").terms == ("I(w ** 2)",)


def test_a_difference_is_paired_over_what_the_models_share(base):
    other = fit(
        DATA.astype({"year": "int8"}), "y ~ d + w + year", quantiles=[0.3, 0.5], reps=20
    )
    found = compare({"a": base, "b": other}).difference("a", "b")
    assert_frame_equal(
        found.coef(), (base.coef() - other.coef()).loc[["Intercept", "d", "w"], [0.5]]
    )
    assert found.draws[0.5, "d"].equals((base.draws - other.draws)[0.5, "d"][:20])
    assert "first 20 draws" in found.notes[-1] and found.test("d").p_value < 0.05
    assert "a less b" in found.to_markdown() and "paired" in str(found.summary())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "differ in their seed"),
        ({"bootstrap": "nonparametric"}, "differ in their bootstrap"),
        ({"cluster": "firm"}, "differ in their clusters"),
        ({"data": DATA[1:]}, "rows differ"),
        ({"data": DATA[::-1]}, "rows differ"),
        ({"data": DATA[::-1].reset_index()}, "values of y differ"),
        (
            {"data": DATA.add_suffix("2"), "formula": "y2 ~ d2", "censor": "c2"},
            "no column",
        ),
    ],
)
def test_draws_that_are_not_paired_are_refused(base, change, words):
    with pytest.raises(CQIVError, match=f"{words}.*independent=True"):
        compare({"a": base, "b": fit(**change)}).difference("a", "b")


def test_separate_samples_do_not_share_a_draws_multipliers(base):
    other = fit(datasets.simulate(500, 1).assign(year=DATA["year"]))
    found = compare({"a": base, "b": other}).difference("a", "b", independent=True)
    expected = base.draws.to_numpy() - other.draws.to_numpy()[[*range(1, 30), 0]]
    assert (found.draws.to_numpy() == expected).all() and found.nobs == 1000


def test_the_same_rows_are_never_independent(base):
    for other in base, fit(seed=1):
        with pytest.raises(CQIVError, match="same rows, so they are not independent"):
            compare({"a": base, "b": other}).difference("a", "b", independent=True)


def test_dummies_against_different_bases_are_not_subtracted(base):
    both = compare({"a": base, "b": fit(DATA.query("year > 0"))})
    with pytest.warns(CQIVWarning, match="different base levels"):
        found = both.difference("a", "b", independent=True)
    assert not found.coef().index.str.contains("year").any()


def test_a_difference_needs_something_in_common(base):
    both = compare({"a": base, "b": fit(quantiles=0.3), "c": base.derive(sum)})
    for pair, words in ("ab", "no quantile"), ("ac", "no term"), ("ax", "Choose from"):
        with pytest.raises(CQIVError, match=words):
            both.difference(*pair)
