"""Fits from a separate scipy implementation of the same estimator."""

import json
from pathlib import Path

import numpy as np
import pytest

from cqivformula import cqiv

CASES = json.loads((Path(__file__).parent / "data/reference_cases.json").read_text())


def with_extra_columns(engel):
    row, alcohol = np.arange(len(engel)), engel["alcohol"].astype(float)
    floor = 0.005 * (row % 3)
    return engel.assign(
        wt=1 + np.sqrt(row % 7),
        floor=floor,
        floored=np.maximum(alcohol, floor),
        rest=1 - alcohol,
        capped=np.minimum(alcohol, 0.09),
    )


# Stata keeps logexp2 in the first stage, which leaves the instrument little to explain.
@pytest.mark.filterwarnings("ignore:The (first stage keeps|instruments are weak)")
@pytest.mark.parametrize("case", CASES, ids=lambda c: f"{c['data']}-{c['options']}")
@pytest.mark.filterwarnings("ignore:.*(not linear in these|Normal errors do not)")
def test_reference_case(case, request):
    data = request.getfixturevalue(case["data"])
    if case["data"] == "engel":
        data = with_extra_columns(data)
    else:
        data = data.assign(lhuswage=np.log(data["huswage"]))
    papers = {}  # Stata's conventions need neither
    if "|" in case["formula"] and "compat" not in case["options"]:
        papers["control_terms"] = "plain"
    if case["options"].get("censor", 0) is not None and "compat" not in case["options"]:
        papers["extra_steps"] = 0
    fit = cqiv(case["formula"], data, bootstrap=None, **papers | case["options"])

    assert list(fit.coef()) == [float(u) for u in case["expected"]]
    for u, expected in case["expected"].items():
        coef = fit.coef()[float(u)]
        assert list(coef.index) == list(expected["coef"])
        assert coef.to_dict() == pytest.approx(expected["coef"], rel=1e-6)
        assert fit.nobs == expected["nobs"]
        if "compat" in case["options"]:
            continue
        for name in expected.keys() - {"coef", "nobs"}:
            exact = name.startswith("n_")
            wanted = expected[name] if exact else pytest.approx(expected[name], 1e-6)
            assert fit.diagnostics().loc[float(u), name] == wanted, name
