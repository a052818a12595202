"""Ambiguous or wrong input gets a message that names the cause."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cqivformula import CQIVError, CQIVWarning


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (lambda x: f"{x:.2f}".replace(".", ","), ["decimal="]),
        (lambda x: f"{x:.2f}", ["pd.to_numeric"]),
        (lambda x: f"${1000 * x:,.0f}", ["$", "correct such values"]),
        (lambda x: f"{x:.0f} %", ["%", "correct such values"]),
        (lambda x: "." if x > 3 else f"{x:.2f}", ["'.'", "na_values"]),
        (lambda x: "." if x > 0.3 else f"{x:.2f}", ["'.'", "na_values"]),
        (lambda x: "refused" if x > 3 else x, ["'refused'", "na_values"]),
        (lambda x: f"{x:.0f}", ["pd.to_numeric"]),
    ],
)
@pytest.mark.parametrize("dtype", [object, "string"])
def test_numbers_stored_as_text(df, refused, text, words, dtype):
    df["t"] = df.w.map(text).astype(dtype)
    words = ["t holds numbers stored as text", *words]
    for formula in (
        "y ~ t",
        "y ~ log(t)",
        "y ~ I(t * 2)",
        "y ~ I(t == -1)",
        "y ~ 1 | d ~ t",
    ):
        refused([*words, "C(t)"], df, formula)
    for formula in ("t ~ d", "y ~ 1 | t ~ z"):
        refused(words, df, formula)
    for role in ("weights", "censor"):
        refused(words, df, **{role: "t"})


def test_numbers_as_text_can_be_declared_categories_or_converted(df, fit, same):
    text = df.assign(k=df.k.astype(str))
    for term in ("C(k)", "I(k == '1')", "k.astype(float)"):
        same(fit(text, f"y ~ w + {term} | d ~ z"), fit(df))


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda df: df.w.map("{:.3f} kg".format), ["different values", "kg", "C(t)"]),
        (lambda df: pd.date_range("2000", periods=400), ["dates", "2000-01-01"]),
        (lambda df: pd.to_timedelta(df.age, "D"), ["dates or times"]),
        (lambda df: df.w * 1j, ["real number"]),
        (lambda df: [[1]] * 400, ["[1]"]),
        (lambda df: df.g.replace("east", "."), ["'.'", "missing"]),
        (lambda df: df.w.astype(str).astype("category"), ["stored as text"]),
        (lambda df: np.nan, ["No rows are left", "t (400)"]),
        (lambda df: df.w * 1e200, ["too large"]),
    ],
)
def test_columns_that_are_neither_numbers_nor_categories(df, refused, column, words):
    refused(words, df.assign(t=column(df)), "y ~ t | d ~ z")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ aeg", ["no column 'aeg'", "'age'"]),
        ("y ~ log(Age)", ["no column 'Age'", "closest names are: 'age'"]),
        ("y ~ log(`a ge`)", ["no column 'a ge'", "closest names are: 'age'"]),
        ("y ~ log(exp) + C(id)", ["no column 'exp'"]),
        ("y ~ income", ["Its columns are: 'y', 'd'"]),
        ("y ~ i.g", ["C(g)"]),
        ("y ~ factor(g)", ["C(x)"]),
        ("y ~ as.factor(g)", ["C(x)"]),
        ("y ~ ln(w)", ["log(x)"]),
        ("y ~ nothing(w)", ["no function named nothing"]),
        ("y ~ w^2", ["I(w**2)"]),
        ("y ~ w + w**3", ["I(w**3)"]),
        ("y ~ log(w)^2", ["I(log(w)**2)"]),
        ("y ~ w*w", ["I(w**2)"]),
        ("y ~ w:w", ["I(w**2)"]),
        ("y ~ w**0.5", ["I(x**2)"]),
        ("y ~ I(age^2)", ["XOR", "I(age**2)"]),
        ("y ~ w - age", ["I(x - age)"]),
        ("y ~ w - control(d) | d ~ z", ["cannot be removed"]),
        ("y ~ 2*w", ["I(2 * x)"]),
        ("y ~ 'w'", ["backticks"]),
        ("y ~ w | 0 | (d ~ z)", ["y ~ controls | endogenous ~ instruments"]),
        ("y ~ 1 + w + [d ~ z]", ['"y ~ w | d ~ z"']),
        ("y ~ [d ~ z + k] + w", ['"y ~ w | d ~ z + k"']),
        ("y ~ w + (d = z)", ['"y ~ w | d ~ z"']),
        ("y ~ d + w | z + w", ['"y ~ w | d ~ z"']),
        ("y ~ d | z", ["`endogenous ~ instruments`", "d ~ z"]),
        ("y ~ w | d | z", ["y ~ controls | endogenous ~ instruments"]),
        ("y w (d = z)", ["y ~ controls | endogenous ~ instruments"]),
        ("y = w", ["no ~"]),
        ("", ["no ~"]),
        ("~ w", ["no outcome"]),
        ("y ~ | d ~ z", ["Write 1"]),
        ("y ~ w | d ~", ["no instrument"]),
        ("y ~ w +", ["missing after", "y ~ w +\n          ^"]),
        ("y ~ w k", ["operator is missing", "y ~ w k\n          ^"]),
        ("y ~ w, k", [", is not a formula operator"]),
        ("y ~ log(w", ["never closed"]),
        ("y ~ w)", ["closes no bracket"]),
        ("y ~ `w", ["not closed"]),
        ("y ~ I(w +)", ["not valid Python"]),
        ("y ~ 0", ["no regressors"]),
        ("y ~ I(w > 0 and k)", ["(a > 0) & (b > 0)"]),
        ("y ~ w + (1 | g)", ["y ~ x | g"]),
        ("y ~ w | d = z", ["y ~ controls | endogenous ~ instruments"]),
        ("y ~ I(1)", ["one value for each row"]),
        ("y ~ I(w[:5])", ["has length 5"]),
        ("y ~ I(w.sort_values())", ["order"]),
        ("y ~ lag(w)", ["shift"]),
        ("y ~ bs(w, df=1)", ["bs(w, df=1) cannot be computed"]),
        ("y ~ C(g, contr.treatment('west'))", ["contrasts", "'east'"]),
        ("y ~ C(g, levels=['east'])", ["leave out 'north' and 'south'"]),
        ("y + w ~ d", ["exactly one outcome"]),
        ("g ~ d", ["outcome must be numeric"]),
        ("y ~ 1 | d ~ z | w ~ k", ["d1 + d2 ~ z1 + z2"]),
        ("y ~ 1 | bs(d, df=4) ~ z", ["An endogenous regressor must", "4 columns"]),
        ("y ~ 1 | g ~ z", ["An endogenous regressor must"]),
        ("y ~ 1 | C(age) ~ z", ["An endogenous regressor must", "categorical"]),
        ("y ~ 1 | k ~ z", ["binary", "Use ivqr()"]),
        ("y ~ 1 | I(0 * d) ~ z", ["constant"]),
        ("y ~ control(w) | d ~ z", ["write control(d)"]),
        ("y ~ control(d)", ["endogenous"]),
        ("y ~ w | d ~ z + control(d)", ["among the controls"]),
        ("y ~ w | d ~ w", ["no excluded instrument"]),
        ("y ~ w | d ~ 1", ["no excluded instrument"]),
        ("y ~ w:k | d ~ k:w", ["no excluded instrument"]),
        ("y ~ w + k | d ~ I(2 * w - k)", ["no excluded instrument", "combination"]),
        ("y ~ w | d ~ d", ["instrument d is a function of the endogenous"]),
        ("y ~ w | d ~ z + I(d**2)", ["function of the endogenous regressor d"]),
        ("y ~ 1 | I(d + w) ~ z + d:w", ["instrument d:w is a function of the endog"]),
        ("y ~ w | d ~ z + log(1 + y)", ["outcome y appears among the instruments"]),
        ("y ~ w + y", ["outcome y appears among the regressors"]),
        ("log(1 + y) ~ w:y", ["appears among the regressors"]),
        ("y ~ w | y ~ z", ["appears among the regressors"]),
        ("y ~ w + k | I(w + k) ~ z", ["not identified", "combination of w and k"]),
        ("y ~ w | I(w + z) ~ z", ["not identified"]),
        ("y ~ log(k)", ["log(k) is infinite in", "-inf"]),
        ("y ~ log(z)", ["log(z) is not finite"]),
        ("log(y) ~ w", ["log(y) is infinite in 152 rows"]),
    ],
)
def test_formulas(df, refused, formula, words):
    refused(words, df, formula)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (lambda df: np.exp(df.d), "function of the endogenous regressor d"),
        (lambda df: df.d * df.k, "function of the endogenous regressor d"),
        (lambda df: np.log1p(df.y), "function of the outcome y"),
    ],
)
def test_a_stored_instrument_that_is_not_exogenous(df, refused, column, words):
    refused(["instrument t", words], df.assign(t=column(df)), "y ~ w + k | d ~ z + t")


@pytest.mark.parametrize("threshold", ["d > 1", "y > 0"])
@pytest.mark.parametrize(("term", "dtype"), [("t", bool), ("t", int), ("t:w", int)])
def test_a_stored_threshold_as_an_instrument(df, fit, threshold, term, dtype):
    data = df.assign(t=df.eval(threshold).astype(dtype))
    with pytest.warns(CQIVWarning, match=f"t can be read off the .* {threshold[0]}"):
        fit(data, f"y ~ w + k | d ~ z + {term}", censor=None)


def test_a_stored_copy_of_the_outcome(df, refused):
    refused("t is a copy of the outcome y", df.assign(t=df.y), "y ~ w + t")


def test_an_instrument_that_is_a_control_in_disguise(df, refused):
    formula = "y ~ w | d ~ t"
    refused(
        "no excluded instrument", df.assign(t=df.w), formula, first_stage_controls="1"
    )


@pytest.mark.filterwarnings("ignore:.*(not linear in these|Normal errors do not)")
def test_an_endogenous_regressor_with_few_values(df, fit):
    with pytest.warns(CQIVWarning, match="only 5 distinct values"):
        fit(df.assign(d=df.d.round().clip(0, 4)), first_stage="ols")


def test_filling_missing_values_inside_a_formula(df, refused):
    df.loc[0, "w"] = np.nan
    refused(["w.fillna(0)", "before"], df, "y ~ w.fillna(0)")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda df: df[:0], ["no rows"]),
        (lambda df: df[df.y > 0][:4], ["5 columns but only 4 rows"]),
        (lambda df: df[df.y == 0], ["Every row is censored"]),
        (
            lambda df: df.assign(y=df.y - 1),
            ["below", "as far as -1", "censor=None", "censor=-1"],
        ),
        (
            lambda df: df.assign(w=df.w.where(df.index > 2, np.inf)),
            ["w is infinite in 3 rows"],
        ),
        (lambda df: df.set_index("w"), ["reset_index"]),
        (lambda df: df.rename(columns={"w": " w "}), ["closest names are: ' w '"]),
        (lambda df: df.rename(columns={"age": "w"}), ["2 columns named 'w'"]),
        (lambda df: pd.concat({"a": df}, axis=1), ["Flatten"]),
        (lambda df: "data.csv", ["Read 'data.csv' first"]),
        (lambda df: df.to_numpy(), ["not a ndarray"]),
        (lambda df: df.y, ["not a Series"]),
        (lambda df: None, ["not a NoneType"]),
        (lambda df: {**df, "z": [1, 2]}, ["differ in length"]),
        (lambda df: {**df, "z": df.z[::-1]}, ["different indexes"]),
        (
            lambda df: pl.from_pandas(df).lazy().select("absent"),
            ["could not be loaded"],
        ),
    ],
)
def test_data(df, refused, change, words):
    refused(words, change(df))


def test_a_column_named_intercept(df, refused):
    refused("Rename", df.assign(Intercept=df.w), "y ~ Intercept")


def test_arguments_in_the_wrong_order(df, refused):
    refused("comes before the data", "y ~ w", df)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "Wt"}, ["no column 'Wt', given as weights", "'wt'"]),
        ({"weights": "z"}, ["negative in"]),
        ({"weights": np.zeros(400)}, ["zero in all rows"]),
        ({"weights": np.full(400, np.inf)}, ["weights is infinite in 400 rows"]),
        ({"weights": np.ones(399)}, ["length 399", "400 rows"]),
        ({"weights": np.ones((400, 2))}, ["shape (400, 2)"]),
        ({"weights": 1}, ["one value for each row"]),
        ({"weights": "g"}, ["weights must be numeric"]),
        ({"weights": pd.Series(1.0, range(1, 401))}, ["cannot be aligned"]),
        ({"weights": pd.Series(1.0, [0] * 400)}, ["cannot be aligned"]),
        ({"cluster": np.ones(400)}, ["only one cluster"]),
        ({"cluster": ["firm", "g", "k"]}, ["Name one column, or two"]),
        ({"cluster": ["firm", "yaer"]}, ["no column 'yaer'"]),
        ({"cluster": ["."] + ["a", "b", "c"] * 133}, ["'.'", "missing"]),
        ({"censor": 1}, ["below the censoring point 1 in", "as far as 0", "censor=0"]),
        ({"censor_side": "right"}, ["above", "right censoring", 'censor_side="left"']),
        ({"censor": "y"}, ["Every row is censored"]),
        ({"censor": np.nan}, ["finite"]),
        ({"censor": True}, ["a number, a column name or an array"]),
        ({"censor": np.ones(400, bool)}, ["not a flag"]),
        ({"censor": "left"}, ["censor_side"]),
        (
            {"first_stage_controls": "w + y"},
            ["outcome y appears in first_stage_controls"],
        ),
        ({"first_stage_controls": "d"}, ["not identified"]),
        ({"selection_terms": "I(y > 0)"}, ["outcome y appears in selection_terms"]),
        ({"selection_terms": "~ w"}, ["~ is not a formula operator"]),
    ],
)
def test_options(df, refused, options, words):
    refused(words, df, **options)


def test_a_first_stage_with_no_endogenous_regressor(df, refused):
    refused("first_stage='ols' has no effect", df, "y ~ w", first_stage="ols")


def test_a_series_cannot_be_aligned_with_data_that_has_no_index(df, refused):
    refused("to_numpy", pl.from_pandas(df), weights=df.wt[::-1])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reps": 50}, "reps=50 has no effect with bootstrap=None"),
        ({"first_stage_link": "logit"}, "no effect with first_stage='quantile'"),
        ({"first_stage": "ols", "n_grid": 9}, "n_grid=9 has no effect"),
        ({"censor": None, "drop1": 0.2}, "drop1=0.2 has no effect with censor=None"),
        ({"cluster": "firm"}, "cluster has no effect"),
        ({"cluster": "g", "bootstrap": "weighted", "reps": 2}, "Few clusters"),
        ({"censor": -1}, r"piles up at 0, in 152 rows \(38%\).*censor=0,"),
    ],
)
def test_warnings(df, fit, options, words):
    with pytest.warns(CQIVWarning) as caught:
        result = fit(df, **options)
    assert pd.Series([str(w.message) for w in caught]).str.contains(words).any()
    assert pd.Series(result.notes).str.contains(words).any()


def test_no_row_censored_is_a_note(df, fit, same):
    positive = df[df.y > 0]
    result = fit(positive, censor=0)
    same(result, fit(positive, censor=None))
    assert any("No row is censored" in note for note in result.notes)


@pytest.mark.parametrize("flag", [lambda y: y > 0, lambda y: y == 0])
@pytest.mark.parametrize("floor", [0, 2])
def test_a_flag_given_as_the_censoring_point(df, refused, flag, floor):
    refused("not a flag", df.assign(y=df.y + floor), censor=1 * flag(df.y))


def test_a_column_that_is_missing_for_the_censored_rows(mroz, fit):
    for options in {}, {"censor": 0}:
        with pytest.raises(CQIVError, match="lwage is missing in 325 of the 325"):
            fit(mroz, "hours ~ educ + lwage", **options)


def test_a_category_with_one_level(df, fit, same):
    east = df[df.g == "east"]
    with pytest.warns(CQIVWarning, match="column g: it is constant"):
        same(fit(east, "y ~ w + k + g | d ~ z"), fit(east))
