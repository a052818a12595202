"""A term means what it means on the user's frame: in the fit, in draws, on new rows."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st

from cqivformula import CQIVError, cqiv, datasets

SCHOOLING = ["none", "school", "college", "phd"]
OPTIONS = {"censor": "c", "first_stage": "ols", "reps": 2, "quantiles": 0.6}
LIMIT = 1
hinge = np.vectorize(lambda x: 0 if x < 1 else x - 1)


def above(x):
    return x > 0.1


def fourth(x):
    return x**4 / 1e20


def capped(x):
    return np.minimum(x, LIMIT)


def sample(n=400, seed=0):
    rng, data = np.random.default_rng(seed), datasets.simulate(n, seed)
    data.loc[0, "w"] = 2.5
    return data.assign(
        ed=pd.Categorical(rng.choice(SCHOOLING, n), SCHOOLING, ordered=True),
        rate=rng.choice([0.05, 0.1, 0.2], n).astype("float32"),
        age=rng.integers(18, 100, n).astype("int8"),
        pay=rng.integers(50_000, 200_000, n),
        code=rng.integers(0, 9, n) + 10**16,
        flag=rng.random(n) < 0.4,
        g=rng.choice(list("abc"), n),
        stock=data["w"].cumsum(),
    )


def fit(term, data, **options):
    return cqiv(f"y ~ w + {term} | d ~ z", data, **OPTIONS | options)


def assert_as_stored(found, data, column):
    stored = fit("t", data.assign(t=column))
    np.testing.assert_allclose(found.draws, stored.draws, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(found.coef(), stored.coef(), rtol=1e-5, atol=1e-8)


def assert_predicts_itself(found, data, rows, form=lambda new: new):
    own = found.predict(latent=True).to_numpy()[rows]
    again = found.predict(form(data.iloc[rows]), latent=True).to_numpy()
    np.testing.assert_allclose(again, own, rtol=1e-9, atol=1e-9)


def as_text(new):
    new = new.assign(ed=new["ed"].astype(object), age=new["age"].astype(float))
    return new.assign(rate=new["rate"].astype(str).astype(float)).to_dict("list")


def as_polars(data):
    frame = pl.from_pandas(data)
    if data["ed"].dtype == "category":
        order = pl.Enum(list(data["ed"].cat.categories))
        frame = frame.with_columns(pl.col("ed").cast(pl.String).cast(order))
    return frame


def as_arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


FORMS = [lambda data: data, as_polars, as_arrow]
# Each term, and its value worked out apart from any formula.
ROW_WISE = {
    "I(ed >= 'college')": lambda f: f.ed >= "college",
    "I(ed.cat.codes)": lambda f: f.ed.cat.codes.where(f.ed.notna()),
    "I(rate > 0.1)": lambda f: f.rate > 0.1,
    "I(rate * 10 > 1)": lambda f: f.rate * 10 > 1,
    "I(w * rate.isin([rate.max()]))": lambda f: f.w * (f.rate == f.rate.max()),
    "above(rate)": lambda f: f.rate > 0.1,
    "I(age**2 * (rate <= 0.1))": lambda f: f.age.astype(float) ** 2 * (f.rate <= 0.1),
    "np.square(age)": lambda f: f.age.astype(float) ** 2,
    "I(age**-1)": lambda f: 1 / f.age.astype(float),
    "I(age & 3)": lambda f: f.age & 3,
    "I(age.astype(str).str[-1] == '5')": lambda f: f.age % 10 == 5,
    "fourth(pay)": lambda f: f.pay.astype(float) ** 4 / 1e20,
    "I(code % 4)": lambda f: f.code % 4,
    "I(~flag + (w > 1))": lambda f: 1.0 - f.flag + (f.w > 1),
    "hinge(w)": lambda f: np.maximum(f.w - 1, 0),
    "I((w - w.mean()) ** 2)": lambda f: (f.w - f.w.mean()) ** 2,
    "I(g.map({'a': 1, 'b': 5, 'c': 2}))": lambda f: f.g.map({"a": 1, "b": 5, "c": 2}),
    "math.sqrt(w)": lambda f: f.w**0.5,
}
ACROSS_ROWS = {
    "I(stock.diff(2).fillna(0))": lambda f: f.stock.diff(2).fillna(0),
    "I(w.rank())": lambda f: f.w.rank(),
    "I(w.groupby(g).transform('mean'))": lambda f: f.w.groupby(f.g).transform("mean"),
    "I(age.cumsum())": lambda f: f.age.astype(float).cumsum(),
}


@pytest.mark.parametrize("term", ROW_WISE | ACROSS_ROWS)
def test_a_term_is_the_column_that_it_would_store(term):
    data = sample()
    data = data.assign(y=data["y"].mask(data.index % 5 == 3))
    data = data[data["ed"] != "college"].set_index("g", drop=False)
    found = fit(term, data)
    assert_as_stored(found, data, (ROW_WISE | ACROSS_ROWS)[term](data).to_numpy(float))
    rows = np.flatnonzero((data["w"] < 1) & data["y"].notna())[:20]
    if term in ACROSS_ROWS:
        with pytest.raises(CQIVError, match="depends on the whole sample"):
            found.predict(data)
    else:
        assert_predicts_itself(found, data, rows, as_text)


@pytest.mark.slow
@settings(max_examples=2 * settings().max_examples)
@given(st.data())
def test_generated_frames_and_expressions(data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    frame, rng = sample(200, pick(*range(5))), np.random.default_rng(pick(*range(50)))
    frame["ed"] = frame["ed"].cat.reorder_categories(list(rng.permutation(SCHOOLING)))
    frame = frame[(frame["ed"] != pick("", "school", "college")) | (frame.index == 0)]
    frame = frame.astype(
        {
            "age": pick("int8", "uint8", "Int16", "int64[pyarrow]"),
            "pay": pick("int32", "int64", "Int64"),
            "code": pick("int64", "uint64", "Int64"),
            "rate": pick("float32", "Float32"),
            "g": pick(object, "string"),
        }
    )
    for name in data.draw(st.sets(st.sampled_from(["y", "d", "ed", "rate", "w"]))):
        frame[name] = frame[name].mask(
            (rng.random(len(frame)) < 0.08) & (frame.index > 0)
        )
    n = len(frame)
    frame.index = pick(
        frame.index, rng.permutation(n), np.arange(n) // 3, frame["g"].array
    )
    # Beside a term that needs floats, these two would have no value in pandas either.
    terms = {
        k: v for k, v in (ROW_WISE | ACROSS_ROWS).items() if not re.search("&|str", k)
    }
    first, second = pick(*terms), pick(*(term for term in terms if term in ROW_WISE))
    term = f"I({first} {(sign := pick('+', '*'))} {second})"
    a, b = (terms[t](frame).to_numpy(float, na_value=np.nan) for t in (first, second))
    used = [name for name in ("ed", "rate") if f"({name}" in term or f" {name}" in term]
    column = np.where(
        frame[used].isna().any(axis=1), np.nan, a + b if sign == "+" else a * b
    )
    with warnings.catch_warnings(action="ignore"):
        found = fit(term, pick(*FORMS)(frame))
        assert_as_stored(found, frame, column)
        event(f"row-wise: {first in ROW_WISE}")
        if first in ROW_WISE:
            known = np.flatnonzero(found.first_stage.control.notna())
            rows = rng.choice(known, pick(1, 7))
            assert_predicts_itself(found, frame, rows, pick(as_text, *FORMS))


def test_levels_are_named_as_they_print():
    found = fit("C(rate)", sample())
    assert list(found.coef().index[3:5]) == ["C(rate)[T.0.1]", "C(rate)[T.0.2]"]
    assert_predicts_itself(found, sample(), np.arange(9), as_text)


def test_transforms_see_only_the_sample():
    data = sample()
    data["y"] = data["y"].mask(data["age"] > 80)
    for term in "I(center(age) ** 2)", "bs(age, df=3)", "I(scale(rate) ** 2)":
        clean = fit(term, data.dropna().astype({"age": float, "rate": float}))
        np.testing.assert_allclose(fit(term, data).coef(), clean.coef(), rtol=1e-9)


def test_a_term_can_read_the_index():
    data = sample().assign(year=2000 + np.arange(400) % 10)
    data = data.assign(y=data["y"].mask(data.index % 7 == 1)).set_index("year")
    found = fit("I(w.index.get_level_values(0))", data)
    assert_as_stored(found, data, data.index)
    assert_predicts_itself(found, data, [9, 2, 3])
    for new in data.reset_index(), as_polars(data):
        with pytest.raises(CQIVError, match=r"reads the index.*reset_index\(\)"):
            found.predict(new)


def test_a_term_with_the_control_variable_keeps_its_meaning_in_draws():
    data = sample()
    data["y"] = data["y"].mask(data.index % 5 == 3)
    found = fit("I(control(d) * (rate > 0.1) * stock.diff().fillna(0))", data)
    t = (data["rate"] > 0.1) * data["stock"].diff().fillna(0)
    np.testing.assert_allclose(found.draws, fit("control(d):t", data.assign(t=t)).draws)


def test_code_that_fails_outside_the_sample_or_on_the_index_still_fits():
    def strict(x):
        return x.map(math.log)

    def anew(x):
        return x * 0 + pd.Series(np.log(x.to_numpy()))

    data = sample().set_index(np.arange(400) // 2)
    data.iloc[5, [0, 2]] = np.nan, 0.0
    for term in "strict(w)", "anew(w)":
        found = cqiv(f"y ~ w + {term} | d ~ z", data, **OPTIONS)
        assert_as_stored(found, data, np.log(data["w"].mask(data["y"].isna())))
        assert_predicts_itself(found, data, [8, 1])
    found = fit(
        "I(np.argsort(np.argsort(w.astype(int))))",
        data.assign(w=data["w"].mask(data["y"].isna())),
    )
    assert "computed on the 399 rows in use" in found.notes[1]


def test_new_rows_that_cannot_be_read_as_the_sample_was_are_refused():
    data = sample()
    new = data[:3].assign(ed="master")
    with pytest.raises(CQIVError, match=r"unseen level 'master'.*its place among"):
        fit("I(ed >= 'college')", data).predict(new)
    other = fit("I(ed == 'phd')", data)
    assert other.predict(new).equals(other.predict(new.assign(ed="none")))
    with pytest.raises(CQIVError, match="same form"):
        fit("I(g == 'a')", data).predict(data.assign(g=1))


@pytest.mark.parametrize("form", [pl.Series, pa.array])
@pytest.mark.parametrize("as_column", [True, False])
def test_long_cluster_codes_with_a_null_stay_apart(form, as_column):
    data = datasets.simulate(400)
    firm = form([None, *(10**16 + row % 200 for row in range(1, 400))])
    columns = {name: form(data[name].to_numpy()) for name in data} | {"firm": firm}
    frame = pl.DataFrame(columns) if form is pl.Series else pa.table(columns)
    found = fit("1", frame, cluster="firm" if as_column else firm)
    assert found.glance()["n_clusters"].item() == 200


@pytest.mark.parametrize(
    "form",
    [as_arrow, lambda data: as_arrow(data).to_pandas(types_mapper=pd.ArrowDtype)],
)
def test_an_ordered_arrow_dictionary_keeps_its_order(form):
    names = list(fit("ed", form(sample())).coef().index[3:6])
    assert names == [f"ed[T.{level}]" for level in SCHOOLING[1:]]


def test_the_callers_log_from_math_takes_a_column():
    from math import log

    found = cqiv("y ~ w + log(w) | d ~ z", sample(), **OPTIONS)
    assert_as_stored(found, sample(), sample()["w"].map(log))


@pytest.mark.parametrize("term", ["capped(w)", "capped(control(d))"])
def test_a_global_that_changes_after_the_fit_is_named_as_the_cause(term, monkeypatch):
    found = fit(term, sample())
    monkeypatch.setitem(globals(), "LIMIT", 2)
    for call in lambda: found.predict(sample()), lambda: found.marginal_effects("w"):
        with pytest.raises(CQIVError, match="a variable that it reads has changed"):
            call()
