"""Data as people have it gives the result of clean data."""

from decimal import Decimal

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cqivformula import CQIVWarning

FULL = "y ~ w + k + g + center(age) | d ~ z"

CONTAINERS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda df: pl.from_pandas(df).lazy(),
    "polars with NaN": lambda df: pl.from_pandas(df).with_columns(
        pl.col(pl.Float64).fill_null(np.nan)
    ),
    "polars categorical": lambda df: pl.from_pandas(df).cast({"g": pl.Categorical}),
    "polars enum": lambda df: pl.from_pandas(df).cast(
        {"g": pl.Enum(["east", "north", "south", "west"])}
    ),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "arrow dictionary": lambda df: pa.Table.from_pandas(df.astype({"g": "category"})),
    "dict of arrays": lambda df: {name: df[name].to_numpy() for name in df},
    "dict of lists": lambda df: df.to_dict("list"),
    "dict of Series": lambda df: dict(df.items()),
    "records": lambda df: df.to_records(index=False),
    "nullable": lambda df: df.convert_dtypes(),
    "arrow dtypes": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda df: df.astype(object),
    "sparse": lambda df: df.astype({"k": pd.SparseDtype(float, 0.0)}),
    "big-endian": lambda df: {**df.to_dict("list"), "z": df.z.to_numpy(">f8")},
}


@pytest.mark.slow
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("container", CONTAINERS)
def test_any_container(df, fit, same, container, holes):
    if holes:
        for row, name in enumerate(["y", "d", "z", "w", "k", "g", "age", "wt"]):
            df[name] = df[name].where(df.index != 10 * row)
    result = fit(CONTAINERS[container](df), FULL, weights="wt")
    clean = fit(df.dropna(), FULL, weights="wt")
    same(result, clean)
    assert list(result.coef().index) == list(clean.coef().index)
    assert result.nobs == 400 - 8 * holes


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "Int8", "int8[pyarrow]", "float16", "float32", object]
)
def test_small_dtypes_do_not_overflow(df, fit, same, dtype):
    clean = fit(df.assign(a=df.age**2.0, b=-df.age * df.k), "y ~ a + b | d ~ z")
    narrow = df.astype({"age": dtype, "k": dtype})
    same(fit(narrow, "y ~ I(age**2) + I(-age * k) | d ~ z"), clean)


@pytest.mark.parametrize("dtype", [bool, "boolean", "bool[pyarrow]", object])
def test_booleans_are_dummies(df, fit, same, dtype):
    result = fit(df.assign(k=df.k.astype(bool).astype(dtype)))
    same(result, fit(df))
    assert "k" in result.coef().index


def test_truth_values_add_and_dummies_combine(df, fit, same):
    old, rich = df.age > 50, df.w > 1
    clean = df.assign(a=1.0 * old + rich, b=1.0 * (old & (df.k == 0)))
    formula = "y ~ I((age > 50) + (w > 1)) + I((age > 50) & ~k) | d ~ z"
    same(fit(df, formula), fit(clean, "y ~ a + b | d ~ z"))


def test_decimals(df, fit, same):
    same(fit(df.assign(w=df.w.map(Decimal))), fit(df))


@pytest.mark.parametrize(
    ("limit", "stored"),
    [
        (0.1, lambda y: y.astype("float32")),
        (0.7, lambda y: y.astype("float32").astype(float)),
        (0.3, lambda y: y + 0.1 + 0.2 - 0.3),
        (np.log(35000), lambda y: np.log(np.exp(y).astype("float32"))),
        (np.log(35000), lambda y: y.round(6)),
        (np.log(36000), lambda y: y.round(6)),
    ],
)
@pytest.mark.parametrize("side", ["left", "right"])
def test_rounded_values_at_the_limit_are_censored(df, fit, same, limit, stored, side):
    exact = limit + df.y * (0.25 if side == "left" else -0.25)
    rounded = stored(exact)
    clean = rounded.astype(float).where(df.y > 0, limit)
    assert (clean != rounded.astype(float)).any()
    options = {"censor": limit, "censor_side": side, "quantiles": 0.5}
    same(fit(df.assign(y=rounded), **options), fit(df.assign(y=clean), **options))


def test_a_float32_limit_that_varies(df, fit, same):
    c = 0.1 * (df.index % 3)
    y = np.maximum(df.y, c).astype("float32")
    clean = y.astype(float).where(df.y > c, c)
    same(fit(df.assign(y=y), censor=c), fit(df.assign(y=clean), censor=c))


def test_a_stray_row_near_the_limit_is_data(df, fit):
    df = df[(df.y > 0) | (df.index < 50)].assign(y=lambda t: t.y + 1000)
    censored = (df.y == 1000).sum()
    df.loc[df.y.idxmax(), "y"] = 1000 + 5e-5
    share = fit(df, censor=1000).glance()["pct_censored"].item()
    assert share == pytest.approx(100 * censored / len(df))


def test_a_float32_limit_for_a_float64_outcome(df, fit, same):
    shifted = df.assign(y=df.y + 0.2)
    same(fit(shifted, censor=np.float32(0.2)), fit(shifted, censor=0.2), rtol=1e-6)


def test_rounding_at_the_limit_is_noted(df, fit):
    result = fit(df.assign(y=(df.y + 0.1).astype("float32")), censor=0.1)
    assert "In 152 rows, y differs from the censoring point only" in result.notes[0]


def test_a_large_limit_swallows_no_variation(df, fit):
    shifted = fit(df.assign(y=df.y + 1e8), censor=1e8)
    np.testing.assert_allclose(shifted.coef()[1:], fit(df).coef()[1:], atol=1e-5)


INDEXES = {
    "duplicate": pd.Index([7, 7, 3, 3] * 100),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(400)),
    "multi-level": pd.MultiIndex.from_product([range(40), list("abcdefghij")]),
    "dates": pd.date_range("2000", periods=400),
}


@pytest.mark.parametrize("index", INDEXES)
def test_any_index(df, fit, same, index):
    df.loc[5, "w"] = np.nan
    labelled = df.set_axis(INDEXES[index])
    result, clean = fit(labelled, weights=labelled.wt), fit(df, weights="wt")
    same(result, clean)
    for ours, theirs in (
        (result.predict(), clean.predict()),
        (result.first_stage.control, clean.first_stage.control),
    ):
        assert ours.index.isin(labelled.index).all()
        np.testing.assert_array_equal(ours, theirs)
    assert result.predict(labelled[6:]).index.equals(labelled.index[6:])


@pytest.mark.parametrize("role", ["weights", "censor", "cluster"])
@pytest.mark.parametrize(
    "form",
    [
        lambda s: s.sample(frac=1, random_state=0),
        lambda s: pd.concat([s, pd.Series(s.iloc[:3].array, [900, 901, 902])]),
        lambda s: s.to_frame(),
        lambda s: s.to_numpy()[:, None],
        lambda s: s.astype("Float64"),
        list,
        pl.from_pandas,
        pa.array,
    ],
)
def test_arrays_stand_for_columns(df, fit, same, role, form):
    df["c"] = 0.1 * (df.index % 3)
    df["y"] = np.maximum(df.y, df.c if role == "censor" else 0)
    name = {"weights": "wt", "censor": "c", "cluster": "firm"}[role]
    df[name] = df[name].where(df.index != 3)
    options = {"bootstrap": "weighted", "reps": 2, "first_stage": "ols"}
    result = fit(df, **options, **{role: form(df[name])})
    clean = fit(df.dropna(), **options, **{role: name})
    same(result, clean)
    np.testing.assert_allclose(result.draws, clean.draws, rtol=1e-8)


def test_missing_rows_are_noted_and_unseen_by_transforms(df, fit, same):
    df.loc[:29, ["z", "age"]] = [np.nan, 1000]
    df["unused"] = np.nan
    formula = "y ~ scale(age) + bs(w, df=4) | d ~ z"
    result = fit(df, formula)
    same(result, fit(df[30:], formula))
    assert "Dropped 30 of 400 rows for missing values, in z (30)." in result.notes


def test_rows_of_weight_zero_are_left_out(df, fit, same):
    df.loc[:29, ["wt", "age", "y", "g"]] = [0, 1000, -5, "west"]
    result = fit(df, FULL, weights="wt")
    same(result, fit(df[30:], FULL, weights="wt"))
    assert "Left out 30 rows of weight zero." in result.notes


def test_blank_text_is_missing(df, fit, same):
    df.loc[:9, "g"] = ""
    same(fit(df, FULL), fit(df[10:], FULL))


@pytest.mark.parametrize("term", ["g", "C(g)"])
def test_unused_and_emptied_levels(df, fit, same, term):
    levels = ["aaa", "bbb", "east", "north", "south", "zzz"]
    dirty = df.assign(g=pd.Categorical(df.g, levels))
    dirty.loc[:4, ["g", "z"]] = ["bbb", np.nan]
    formula = f"y ~ {term} | d ~ z"
    same(fit(dirty, formula), fit(df[5:], formula))


def test_a_missing_value_does_not_rename_levels(df, fit):
    df["k"] = df.k.where(df.index > 0)
    assert "C(k)[T.1]" in fit(df, "y ~ C(k) | d ~ z").coef().index


NAMES = [
    "my income", "año", "µ", "a.b", "a|b", "a~b", "a:b", "x", "class", "2020", "f(x",
    "mother's \"age\"", "a\\", "C", "I", "scale", "control", "log", "np", "_control",
    "_number_0", "1/0", "%{}$&#^<>", "0", ".",
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_any_column_name(df, fit, same, name):
    controls = "{w} + I(exp(-{w})) + scale(np.log(age)) + C(k) + control({d}):k"
    model = "{y} ~ " + controls + " | {d} ~ {z}"
    roles = {role: role for role in "ydwz"}
    clean = fit(df, model.format(**roles), first_stage="ols")
    for role in "ydwz":
        formula = model.format(**roles | {role: f"`{name}`"})
        same(fit(df.rename(columns={role: name}), formula, first_stage="ols"), clean)


@pytest.mark.parametrize("name", ["a.b", "año", "µ", "C", "I", "scale", "control"])
def test_plain_names_need_no_backticks(df, fit, same, name):
    model = "y ~ {0} + I({0}**2) + C(k) + scale(age) | d ~ z"
    result = fit(df.rename(columns={"w": name}), model.format(name))
    same(result, fit(df, model.format("w")))
    assert name in result.coef().index


def test_columns_that_are_numbered(df, fit, same):
    same(fit(df.set_axis(range(9), axis=1), "`0` ~ `2` + `4` | `1` ~ `3`"), fit(df))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ w + k | d ~ z + w + k",
        "y ~ d + w + k + control(d) | d ~ k + z",
        "y~1+w+k|d~+z",
        "y ~ w\n + k + w\n | (d) ~ z",
        "y ~ w * k - w:k | d ~ z",
        "y ~ . - age - g - wt - firm | d ~ z",
        "{y} ~ Q('w') + {k + 0} | I(d) ~ z",
    ],
)
def test_equivalent_formulas(df, fit, same, formula):
    same(fit(df, formula), fit(df))


@pytest.mark.parametrize("dtype", [bool, str, "string", "category"])
def test_an_instrument_that_is_not_a_number(df, fit, same, dtype):
    high = df.z > 0
    z = high if dtype is bool else high.map({True: "up", False: "down"}).astype(dtype)
    same(fit(df.assign(z=z)), fit(df.assign(z=1.0 * high)))


@pytest.mark.parametrize(
    "column",
    [
        lambda df: df.w,
        lambda df: 1 - df.k,
        lambda df: 2 * df.d,
        lambda df: (df.w / 3 + df.k).astype("float32"),
        lambda df: 0.0,
        lambda df: 7.1,
    ],
)
def test_a_redundant_column_is_dropped_by_name(df, fit, same, column):
    with pytest.warns(CQIVWarning, match="redundant column extra:") as caught:
        result = fit(df.assign(extra=column(df)), "y ~ w + k + extra | d ~ z")
    assert len(caught) == 1
    same(result, fit(df))


def test_a_redundant_instrument_is_dropped_by_name(df, fit, same):
    with pytest.warns(CQIVWarning, match="redundant instrument z2"):
        same(fit(df.assign(z2=df.z - df.w), "y ~ w + k | d ~ z + z2"), fit(df))


def test_estimates_scale_exactly(df, fit):
    formula = "y ~ w + I(w**2) + age | d ~ z"
    scaled = df.assign(w=df.w * 1e6, d=df.d * 1e-5, z=df.z * 1e9, y=df.y * 1e4)
    units = np.array([1, 1e-5, 1e6, 1e12, 1, 1, 1])[:, None] / 1e4
    np.testing.assert_allclose(
        fit(scaled, formula).coef() * units, fit(df, formula).coef(), rtol=1e-7
    )


def test_a_cubic_in_the_calendar_year_is_not_redundant(df, fit):
    formula = "y ~ t + I(t**2) + I(t**3) | d ~ z"
    years, trend = (fit(df.assign(t=df.age // 3 + t), formula) for t in (1980, 0))
    terms = ["d", "I(t ** 3)", "control(d)"]
    np.testing.assert_allclose(
        years.coef().loc[terms], trend.coef().loc[terms], rtol=1e-5
    )


@pytest.mark.parametrize("formula", ["y ~ k + g", "y ~ w + k | d ~ z"])
@pytest.mark.parametrize("censor", [0, None])
def test_heavy_ties_end_at_the_optimum(df, fit, formula, censor):
    tied = pd.concat([df.assign(y=df.y.round())[:150]] * 3)
    result = fit(tied, formula, censor=censor, quantiles=0.75)
    problem = result.problem(0.75)
    optimum = problem.solve(solver="HIGHS")
    at_estimate = problem.var_dict["beta"] == result.coef()[0.75].to_numpy()
    fixed = cp.Problem(problem.objective, [*problem.constraints, at_estimate])
    assert fixed.solve(solver="HIGHS") == pytest.approx(optimum, rel=1e-9)


def test_many_levels_some_of_them_wholly_censored(fit):
    rng = np.random.default_rng(3)
    state = np.concatenate([np.arange(300), rng.integers(0, 250, 4000)])
    z, v, e = rng.standard_normal((3, state.size))
    y = np.maximum(1 + z + v + 0.5 * v + 0.5 * e - 50 * (state % 60 == 59), 0)
    data = {"y": y, "d": z + v, "z": z, "state": state}
    with pytest.warns(CQIVWarning):
        beta = fit(
            data, "y ~ C(state) | d ~ z", first_stage="ols", quantiles=0.6
        ).coef()[0.6]
    assert beta[[f"C(state)[T.{s}]" for s in (59, 119, 299)]].isna().all()
    assert beta["d"] == pytest.approx(1, abs=0.06)


def test_extreme_unsorted_and_repeated_quantiles(df, fit, same):
    result = fit(df, censor=None, quantiles=[0.98, 0.02, 0.5, 0.98])
    assert list(result.coef().columns) == [0.02, 0.5, 0.98]
    same(result, fit(df, censor=None, quantiles=[0.02, 0.5, 0.98]))


def test_a_fit_keeps_its_own_copy_of_the_data(df, fit):
    result = fit(df, weights="wt")
    before = result.predict(control=0.5), result.marginal_effects().tidy()
    for name in ("w", "d", "y", "wt"):
        df.loc[:, name] = 1.0
    pd.testing.assert_frame_equal(result.predict(control=0.5), before[0])
    pd.testing.assert_frame_equal(result.marginal_effects().tidy(), before[1])
