"""Survey arguments as people give them, and what is said of bad ones."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    tobit,
)

NAMES = [f"wt{r}" for r in range(1, 41)]
SDR = ReplicateWeights("wt*", "sdr")

STRATA = {"strata": "stratum", "cluster": "psu"}


@pytest.fixture
def survey():
    rng, n = np.random.default_rng(0), 400
    data = pd.DataFrame({"x": rng.normal(size=n), "wt": rng.integers(50, 250, n)})
    data["y"] = data.x + rng.normal(size=n)
    data["age"] = np.where(np.arange(n) % 10, rng.integers(20, 90, n), np.nan)
    data["sex"] = pd.Categorical(rng.choice(["f", "m", None], n))
    data[["stratum", "psu"]] = np.transpose(np.divmod(np.arange(n) // 5, 2))
    factors = rng.choice([0.3, 1, 1, 1.7], (n, 40))
    data[NAMES] = (factors * data[["wt"]].to_numpy()).round().astype(np.int16)
    return data


def fit(data, **options):
    return tobit("y ~ x", data, **{"censor": None, "weights": "wt"} | options)


@pytest.mark.parametrize(
    ("subset", "expected"),
    [
        ("age >= 65", lambda t: t.age >= 65),
        ("age != 30", lambda t: (t.age != 30) & t.age.notna()),
        ("~(age >= 65)", lambda t: t.age < 65),
        ("not sex == 'f'", lambda t: t.sex == "m"),
        ("(age > 50) | (sex == 'f')", lambda t: (t.age > 50) | (t.sex == "f")),
        ("30 <= `age` < 60 and x > 0", lambda t: t.age.between(30, 59) & (t.x > 0)),
        ("sex not in ['m']", lambda t: t.sex == "f"),
        ("age.isna() or np.abs(x) < 1", lambda t: t.age.isna() | (t.x.abs() < 1)),
        ("psu", lambda t: t.psu == 1),
        (lambda t: (t.age > 40).astype("boolean").mask(t.x > 1)[::-1], None),
    ],
)
def test_a_missing_value_counts_as_false(survey, subset, expected):
    before = survey.copy()
    if expected is None:
        subset, expected = subset(survey), lambda t: (t.age > 40) & (t.x <= 1)
    found = fit(survey, subset=subset, bootstrap=None)
    assert found.predict().notna().squeeze().equals(expected(survey))
    assert survey.equals(before)


def test_a_condition_sees_the_callers_variables(survey):
    cut = 50
    found = tobit("y ~ x", survey, censor=None, subset="age > cut", bootstrap=None)
    assert found.nobs == (survey.age > cut).sum()


def test_the_same_replicates_however_they_are_given(survey):
    expected = fit(survey, bootstrap=SDR)
    assert len(expected.draws) == 40
    for data, options in [
        (survey, {"bootstrap": ReplicateWeights(pd.Index(NAMES), "SDR")}),
        (survey, {"bootstrap": ReplicateWeights("wt*", "brr", scale=0.1)}),
        (survey, {"bootstrap": SDR, "weights": survey.wt.to_numpy()}),
        (survey.astype(dict.fromkeys(NAMES, "Int64")), {"bootstrap": SDR}),
        (pl.from_pandas(survey), {"bootstrap": SDR}),
    ]:
        assert np.allclose(fit(data, **options).se(), expected.se(), 1e-12, 0)
    effect = expected.marginal_effects("x")
    survey.loc[:, "wt1"] = 1
    assert expected.marginal_effects("x").draws.equals(effect.draws)


def test_negative_replicates_count_as_zero(survey):
    survey.loc[3, "wt2"] = -7
    found = fit(survey, bootstrap=SDR)
    assert "Set 1 negative replicate weight to 0" in found.notes[0]
    assert survey.wt2[3] == -7
    assert found.draws.equals(fit(survey.replace(-7, 0), bootstrap=SDR).draws)
    survey.loc[:10, NAMES] = -1
    with pytest.warns(CQIVWarning, match="With so many"):
        fit(survey, bootstrap=SDR)


def as_factors(t):
    return t.assign(**t[NAMES].div(t.wt, axis=0))


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda t: t[5:], STRATA, "0 has only one unit.*subset="),
        (lambda t: t[9:], {"strata": "stratum"}, "only one row"),
        (None, {"strata": "stratum", "cluster": ["stratum", "psu"]}, "name only them"),
        (None, {"strata": "stratm"}, "stratum"),
        (
            lambda t: t.assign(wt7=t.wt7.mask(t.x > 2)),
            {"bootstrap": SDR},
            "wt7 is missing.*fillna",
        ),
        (as_factors, {"bootstrap": SDR}, "If they are factors"),
        (lambda t: as_factors(t).eval("wt = wt / 150"), {"bootstrap": SDR}, "factors"),
        (lambda t: t.assign(wtflag=1), {"bootstrap": SDR}, "wtflag.*not a replicate"),
        (None, {"bootstrap": ReplicateWeights("rw*", "brr")}, "matches no column"),
        (None, {"bootstrap": ReplicateWeights("wt1", "brr")}, "have 1 column"),
        (None, {"bootstrap": ReplicateWeights(["wt", "wt1"], "brr")}, "full-sample"),
        (None, {"bootstrap": SDR, "weights": None}, "Pass it as weights="),
        (
            None,
            {"bootstrap": SDR, "reps": 40, "cluster": "psu"},
            "out reps and cluster",
        ),
        (None, {"bootstrap": SDR, "seed": 1}, "Leave out seed"),
        (None, {"bootstrap": "brr"}, "ReplicateWeights"),
        (None, {"subset": "age > 200"}, "true in none of the 400 rows"),
        (None, {"subset": "age"}, "true or false"),
        (None, {"subset": "sex"}, "true or false"),
        (None, {"subset": "age > 60 & psu == 1"}, "in brackets"),
        (None, {"subset": "agee > 60"}, "'age'"),
        (None, {"subset": "sex == 1"}, "holds labels"),
        (None, {"subset": "age = 60"}, "not valid Python"),
        (None, {"subset": [0, 5, 7]}, "length 3"),
        (None, {"subset": "stratum == 3", "cluster": "stratum"}, "only one cluster"),
    ],
)
def test_messages(survey, change, options, words):
    with pytest.raises(CQIVError, match=words):
        fit(change(survey) if change else survey, **options)


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("wt*", "fay"), {}, "Choose from"),
        (("wt*", "sdr"), {"fay": 0.5}, "only for"),
        (("wt*", "brr"), {"fay": 50}, "0.5"),
        (("wt*", "brr"), {"scale": 0}, "positive"),
        ((np.ones((3, 2)), "brr"), {}, "columns of the data"),
        ((["a", "a"], "brr"), {}, "twice"),
    ],
)
def test_replicate_weights_are_checked_at_once(arguments, options, words):
    with pytest.raises(CQIVError, match=words):
        ReplicateWeights(*arguments, **options)


def test_a_survey_has_no_more_degrees_of_freedom_than_its_design(survey):
    found = fit(survey[:160], strata="stratum", cluster="psu", reps=5)
    assert found.tidy().df.max() == 16 and not found.warnings
