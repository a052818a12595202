import pickle

import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, compare, cqiv, datasets, load

DATA = datasets.simulate(400)


@pytest.fixture(scope="module")
def fits():
    return {
        "IV": cqiv("y ~ 1 | d ~ z", DATA, censor="c", quantiles=[0.5, 0.7], reps=10),
        "QR": cqiv(
            "y ~ d + w", DATA, censor=None, quantiles=[0.3, 0.5], bootstrap=None
        ),
    }


def cells(table, start):
    line = next(line for line in table.splitlines() if line.startswith(f"| {start} "))
    return [cell.strip() for cell in line.split("|")[2:-1]]


def test_terms_and_quantiles_may_differ(fits):
    both = pickle.loads(pickle.dumps(compare(fits)))
    table, (iv, qr) = both.to_markdown(digits=3), (fit.coef() for fit in fits.values())
    assert cells(table, "")[1:3] == ["IV quantile 0.70", "QR quantile 0.30"]
    assert cells(table, "d") == [f"{b:.3f}" for b in (*iv.loc["d"], *qr.loc["d"])]
    assert cells(table, "w") == ["", "", *(f"{b:.3f}" for b in qr.loc["w"])]
    assert (
        cells(table, "Bootstrap") == ["Weighted"] * 2 + [""] * 2 and "n/a" not in table
    )
    assert list(both.coef().index) == [
        "Intercept",
        "d",
        "w",
        "control(d)",
        "residual(d)",
    ]
    assert_allclose(both.coef()["QR"].dropna(), qr)
    assert both.tidy()["model"].tolist() == ["IV"] * 8 + ["QR"] * 6


def test_one_summary_holds_every_fit(fits):
    text = str(compare(fits).summary())
    assert max(map(len, text.splitlines())) <= 80
    for fit in fits.values():
        assert fit.glance().formula[0] in text
        assert all(f"{b:.4f}" in text for b in fit.coef().stack())


def test_different_outcomes_and_levels_are_named(fits):
    other = cqiv("w ~ d", DATA, censor=None, reps=10, level=0.9)
    table = compare({"A": fits["IV"], "B": other}).to_markdown(inference="ci")
    assert cells(table, "Outcome") == ["y", "y", "w"]
    assert "95% (A), 90% (B)" in table


def test_effects_can_be_compared(fits):
    observed, latent = (fits["IV"].marginal_effects(latent=x) for x in (False, True))
    both = compare({"A": observed, "B": latent})
    assert cells(both.to_markdown(), "Effect on")[::2] == ["Observed", "Latent"]
    with pytest.raises(CQIVError, match="no diagnostics"):
        both.to_latex(table="diagnostics")


def test_no_fit_is_dropped_in_silence(fits):
    with pytest.raises(CQIVError, match="'QR' has none of these quantiles"):
        compare(fits).to_latex(quantiles=0.7)


def test_compare_needs_named_fits(fits):
    fit = fits["IV"]
    for bad in ([fit], {}, {"a": fit.coef()}, {1: fit, "1": fit}, {"": fit}):
        with pytest.raises(CQIVError, match=r"Write compare\("):
            compare(bad)


def test_a_first_stage_stands_beside_its_fit(fits, tmp_path):
    first = fits["IV"].first_stage
    compare({"First": first, "IV": fits["IV"]}).save(tmp_path / "f")
    both = load(tmp_path / "f")
    tidy = first.tidy().set_index("term")
    assert both.coef().loc["z", ("First", "ols")] == tidy.estimate["z"]
    assert both.tidy().std_error[:2].tolist() == first.se()["ols"].tolist()
    table = both.to_markdown(digits=4)
    assert cells(table, "z") == [f"{tidy.estimate['z']:.4f}", "", ""]
    assert cells(table, "Outcome") == ["d", "y", "y"]
    assert "First uses robust standard errors" in table and "OLS" in str(both.summary())
    assert "No term shown here is in First." in both.to_markdown(terms="d")
    assert len(both.plot(["z", "d"]).axes) == 2
    with pytest.raises(CQIVError, match="no draws to pair"):
        both.difference("IV", "First")
    with pytest.raises(CQIVError, match="no joint band"):
        both.plot(joint=True)
