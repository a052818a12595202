import numpy as np
import polars as pl
import pytest

from cqivformula import CQIVError, CQIVWarning
from cqivformula.effects.new_rows import new_rows

FORMULA = (
    "y ~ bs(w, df=4) + g + C(size) + k + I(center(x) * center(x)) + I(x > x.median())"
    " + control(d):h | d ~ scale(z)"
)


def read(stage, data, first_stage=True, censor=True):
    new = new_rows(stage, data, first_stage=first_stage, censor=censor)
    return new, new.x(np.zeros(new.rows.size))


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        pl.from_pandas,
        lambda t: t.convert_dtypes(),
        lambda t: t.astype({"size": float, "k": bool, "g": "category"}),
        lambda t: t.astype({"size": "category", "k": "category"}),
        lambda t: t.drop(columns="y").to_dict("list"),
    ],
)
@pytest.mark.parametrize("rows", [[7], [9, 3, 3, 100]])
def test_new_rows_are_coded_as_in_the_sample(df, stage, form, rows):
    ours = stage(FORMULA, df)
    new = new_rows(ours, form(df.iloc[rows]), first_stage=True, censor=True)
    np.testing.assert_allclose(new.x(df.v.to_numpy()[rows]), ours.x.matrix[rows])
    np.testing.assert_allclose(new.r, ours.model.sample.r()[rows])
    np.testing.assert_array_equal(
        [new.d[0], new.limits[0].c], [df.d[rows], np.zeros(len(rows))]
    )


def test_only_the_columns_that_are_needed_count(df, stage):
    ours = stage(FORMULA, df)
    df.loc[1, "z"] = df.loc[2, "g"] = df.loc[3, "y"] = np.nan
    assert list(read(ours, df[:4])[0].rows) == [0, 3]
    assert list(read(ours, df[:4].drop(columns="z"), first_stage=False)[0].rows) == [
        0,
        1,
        3,
    ]
    assert (
        read(ours, df[2:3])[1].shape
        == read(ours, df[:0])[1].shape
        == (0, len(ours.terms))
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.assign(g="d"), "g has the unseen level 'd' in 5 rows"),
        (lambda t: t.assign(g="A"), "unseen level 'A'"),
        (lambda t: t.assign(g=1), "unseen level 1"),
        (lambda t: t.assign(size=9), r"C\(size\) has the unseen level 9"),
        (lambda t: t.assign(size="2"), "size holds numbers stored as text"),
        (lambda t: t.assign(x="1,5"), "x holds numbers stored as text"),
        (lambda t: t.assign(k="yes"), "must be numeric"),
        (lambda t: t.assign(k=np.inf), "k is infinite in 5 rows"),
        (lambda t: t.assign(w=99), "extrapolation='extend'"),
        (lambda t: t.drop(columns="z"), "no column 'z'.*control=0.5"),
        (lambda t: t.rename(columns={"w": "W"}), "closest names are: 'W'"),
        (lambda t: t["w"], "not a Series"),
    ],
)
def test_refusals(df, stage, change, words):
    ours = stage(FORMULA, df)
    with pytest.raises(CQIVError, match=words):
        read(ours, change(df[:5]))


@pytest.mark.parametrize(
    "term", ["w.rank()", "zscore(w)", "pd.qcut(w, 3, labels=False)"]
)
def test_terms_that_depend_on_the_other_rows(df, stage, term):
    import pandas as pd
    from scipy.stats import zscore

    ours = stage(f"y ~ {term}", df, context={"pd": pd, "zscore": zscore})
    np.testing.assert_array_equal(read(ours, None)[1], ours.x.matrix)
    with pytest.raises(CQIVError, match="depends on the whole sample"):
        read(ours, df[:5])


def test_a_cell_that_the_sample_lacks(df, stage):
    seen = (df.g != "c") | (df.h != "q")
    with pytest.warns(CQIVWarning, match="redundant"):
        ours = stage("y ~ g * h", df[seen])
    np.testing.assert_array_equal(read(ours, df[seen])[1], ours.x.matrix)
    with pytest.raises(CQIVError, match="dropped as redundant in the sample"):
        read(ours, df)


def test_a_censoring_point_that_varies(df, stage):
    df["c"] = 0.1 * df.k
    df["y"] = np.maximum(df.y, df.c)
    named, array = stage("y ~ w", df, censor="c"), stage("y ~ w", df, censor=df.c)
    np.testing.assert_array_equal(read(named, df.assign(c=df.x))[0].limits[0].c, df.x)
    for ours in (named, array):
        assert read(ours, df[["w"]], censor=False)[0].limits == ()
        with pytest.raises(CQIVError, match="latent=True"):
            read(ours, df[["w"]])


def test_no_rows_of_the_wrong_dtype(df, stage):
    empty = df[:0].astype({"w": "datetime64[s]"})
    assert read(stage("y ~ w", df), empty)[1].shape == (0, 2)
