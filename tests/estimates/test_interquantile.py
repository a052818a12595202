import pytest
from numpy.testing import assert_allclose

from cqivformula import CQIVError, cqiv, datasets, load, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


@pytest.fixture(scope="module")
def fit():
    options = {"censor": "c", "reps": 40, "n_grid": 9}
    return cqiv(
        "y ~ w | d ~ z", datasets.simulate(), quantiles=[0.1, 0.5, 0.9], **options
    )


def test_it_is_the_difference_in_every_draw(fit, tmp_path):
    fit.save(tmp_path / "fit")
    gap = load(tmp_path / "fit").interquantile(0.1, 0.9)
    assert_allclose(gap.coef()["0.9-0.1"], fit.coef()[0.9] - fit.coef()[0.1])
    assert_allclose(gap.draws["0.9-0.1"], fit.draws[0.9] - fit.draws[0.1])
    assert "0.9−0.1" in gap.to_html() and "0.9$-$0.1" in gap.to_latex()
    assert "the fit is an extrapolation" in gap.to_html()
    gap.save(tmp_path / "gap")
    assert load(tmp_path / "gap").to_latex() == gap.to_latex() and gap.plot("d").axes


def test_a_test_can_be_limited_to_some_quantiles(fit):
    some = fit.test("d", "constant", quantiles=[0.1, 0.9])
    z = fit.interquantile(0.1, 0.9).tidy().statistic[1]
    assert some.quantiles == (0.1, 0.9) and some.statistic == pytest.approx(abs(z))


def test_refusals(fit):
    with pytest.raises(CQIVError, match="below high"):
        fit.interquantile(0.9, 0.1)
    with pytest.raises(CQIVError, match="was not fitted"):
        fit.interquantile(0.2, 0.9)
    with pytest.raises(CQIVError, match="two quantiles"):
        tobit("y ~ w", datasets.simulate(), censor="c", reps=2).interquantile(0.1, 0.9)
