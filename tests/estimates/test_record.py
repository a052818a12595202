from dataclasses import fields, replace

import numpy as np
import pytest

from cqivformula import cqiv, datasets
from cqivformula.estimates.record import Record
from cqivformula.report.facts import Facts, Measure


@pytest.fixture(scope="module")
def record():
    data = datasets.simulate(300)
    return cqiv("y ~ w | d ~ z", data, censor="c", n_grid=5, reps=5)._record


@pytest.mark.parametrize(
    "fault",
    [
        {"values": np.ones((2, 4))},
        {"draws": np.ones((5, 1, 3))},
        {"ci_method": "wald"},
        {"facts": Facts(Measure("coefficient"), {"nobs": np.int64(3)})},
        {"facts": Facts(Measure("coefficient"), {}, by_quantile={"f": (1.0, 2.0)})},
        {"freedom": np.ones((2, 4))},
        {"diagnostics": {"k0": (0.1, 0.2)}},
    ],
)
def test_one_that_could_not_be_loaded_cannot_be_made(record, fault):
    with pytest.raises(ValueError, match="do not fit together"):
        replace(record, **fault)


def test_a_derived_one_leaves_behind_what_is_about_other_numbers(record):
    own = {name: getattr(record, name) for name in ("terms", "values", "draws")}
    derived = replace(record, bounds=(0.0, 1.0)).derived(
        kind="estimates", facts=record.facts, **own
    )
    assert record.diagnostics and not derived.diagnostics and not derived.bounds
    assert derived.origin is record.origin and derived.notes == record.notes
    assert "resolution" not in {field.name for field in fields(Record)}


def test_rounding_is_removed_as_it_is_made(record):
    values = np.array([[1e-15, 1.0, 2.0, 3.0, 4.0]])
    draws = values + np.array([1e-14, 0.5])[:, None, None]
    made = replace(record, values=values, draws=draws, resolution=np.full(5, 1e-12))
    assert made.values.tolist() == made.draws[0].tolist() == [[0, 1, 2, 3, 4]]
    assert (made.draws[1] == draws[1]).all()
