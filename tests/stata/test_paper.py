import warnings

import pytest

from cqivformula import CQIVWarning, cqiv, stata

PUBLISHED = "cqiv alcohol logexp2 nkids (logexp = logwages nkids), q(70)"
FULL = "cqiv alcohol logexp2 nkids (logexp = logwages nkids)"
QUADRATIC = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
# The paper's examples as printed, each with the call that its text describes.
PAPER = [
    (f". {FULL}, quantiles(25 50 75)", QUADRATIC, {"quantiles": [0.25, 0.5, 0.75]}),
    (f". {FULL}, uncensored", QUADRATIC, {"censor": None}),
    (
        ". cqiv alcohol logexp logexp2 nkids, exogenous",
        "alcohol ~ logexp + logexp2 + nkids",
        {},
    ),
    (
        ". cqiv alcohol logexp2 (logexp = logwages), quantiles(20 25 70(5)90) "
        "firststage(ols)",
        "alcohol ~ logexp2 | logexp ~ logwages",
        {"quantiles": [0.2, 0.25, 0.7, 0.75, 0.8, 0.85, 0.9], "first_stage": "ols"},
    ),
    (
        ". cqiv alcohol (logexp = logwages), firststage(distribution) ldv1(logit)",
        "alcohol ~ 1 | logexp ~ logwages",
        {"first_stage": "distribution", "first_stage_link": "logit"},
    ),
    (
        ". cqiv alcohol logexp2 nkids (logexp = logwages), firstvar(nkids)",
        QUADRATIC,
        {"first_stage_controls": "nkids"},
    ),
    (
        f". {FULL}, confidence(weightboot) bootreps(10)",
        QUADRATIC,
        {"bootstrap": "weighted", "reps": 10, "ci_method": "symmetric"},
    ),
    (
        ". cqiv alcohol nkids (logexp = logwages nkids), corner",
        "alcohol ~ nkids | logexp ~ logwages",
        {},
    ),
]


def test_the_published_result_to_every_digit(engel, capsys):
    # From David Kaplan's sivqr_examples.do, github.com/kaplandm/stata at 6d07d71.
    with pytest.warns(CQIVWarning, match="logexp2|weak"):
        result = stata.run(PUBLISHED, engel)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    b = result.e["results"].loc[70, "_b"]
    for term, digits in [
        ("_cons", "-1.04864"),
        ("logexp", ".4126798"),
        ("logexp2", "-.0370653"),
    ]:
        assert [term, "|", digits, ".", ".", ".", "."] in rows
        assert float(f"{b[term]:.{6 if term == '_cons' else 7}f}") == float(digits)
    assert result.fit.nobs == result.e["obs"] == 1589


@pytest.mark.parametrize("compat", ["stata", None])
@pytest.mark.parametrize(("command", "formula", "options"), PAPER, ids=range(8))
def test_the_papers_examples(
    engel, command, formula, options, compat, translated, assert_same
):
    with warnings.catch_warnings():
        if options.get("reps") == 10:  # whose standard errors are too small by half
            warnings.filterwarnings("ignore", ".*not linear in these", CQIVWarning)
        if compat and "logexp2" in formula and "firstvar" not in command:
            warnings.filterwarnings("ignore", ".*(logexp2|weak)", CQIVWarning)
        expected = cqiv(formula, engel, **{"bootstrap": None} | options, compat=compat)
        assert_same(stata.run(command, engel, compat=compat).fit, expected)
        assert_same(translated(command, engel, compat=compat), expected)
