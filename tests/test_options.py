from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from cqivformula import CQIVError, options
from cqivformula.options import Options


def check_options(**arguments):
    return options.check_options(arguments, Options())


def test_the_defaults_pass_unchanged():
    assert check_options(**asdict(Options())) == Options()


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0.5, (0.5,)),
        (np.float32(0.1), (0.1,)),
        (np.array(0.25), (0.25,)),
        (np.arange(0.1, 0.45, 0.1), (0.1, 0.2, 0.3, 0.4)),
        (np.array([0.3, 0.7], "float32"), (0.3, 0.7)),
        (pd.Series([0.3, 0.7], dtype="float32"), (0.3, 0.7)),
        ([0.75, 0.25, 0.75, 0.1 + 0.15], (0.25, 0.75)),
        (pd.Series([0.9, 0.1]), (0.1, 0.9)),
        ((k / 4 for k in (1, 3)), (0.25, 0.75)),
    ],
)
def test_quantiles_are_clean_sorted_and_distinct(given, expected):
    quantiles = check_options(quantiles=given).quantiles
    assert quantiles == expected
    assert {type(u) for u in quantiles} == {float}


def test_numpy_scalars_and_case_of_solvers():
    found = check_options(
        reps=np.int16(50), n_grid=20.0, reselect=np.False_, solver="highs", drop1=0
    )
    assert found == Options(reps=50, n_grid=20, reselect=False, solver="HIGHS", drop1=0)
    assert type(found.n_grid) is int


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("quantiles", 50, "Did you mean 0.5"),
        ("quantiles", [0.25, 75], "Did you mean 0.75"),
        ("quantiles", 0, "strictly between 0 and 1"),
        ("quantiles", 1, "such as 0.5"),
        ("quantiles", np.nan, "such as 0.5"),
        ("quantiles", [], "empty"),
        ("quantiles", "0.5", "Give a number"),
        ("quantiles", None, "Give a number"),
        ("level", 95, "Did you mean 0.95"),
        ("level", 0, "strictly"),
        ("drop1", 10, r"Did you mean 0.1\?"),
        ("drop2", 1, "below 1"),
        ("reps", 0, "bootstrap=None"),
        ("reps", 10.5, "whole number"),
        ("reps", True, "whole number"),
        ("n_grid", 1, "from 2 to 100,000"),
        ("extra_steps", -1, "from 0"),
        ("seed", -1, "at least 0"),
        ("seed", None, "whole number"),
        ("n_jobs", 0, "-1"),
        ("first_stage", "OLS", "'quantile', 'distribution', 'ols'"),
        ("censor_side", "top", "'left', 'right'"),
        ("bootstrap", True, "'weighted', 'nonparametric', None"),
        ("selection_link", ["logit"], "'probit', 'logit'"),
        ("reselect", "no", "True, False"),
        ("compat", "Stata", "None, 'stata'"),
        ("solver", "hihgs", "'auto'.*'HIGHS'"),
        ("selection_terms", ["a", "b"], "one string"),
        ("first_stage_controls", "", "one string"),
    ],
)
def test_an_invalid_option_is_named_with_its_remedy(name, value, words):
    with pytest.raises(CQIVError, match=f"{name}.*{words}"):
        check_options(**{name: value})
