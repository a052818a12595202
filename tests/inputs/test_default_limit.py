"""The limit of 0 that a call with no censor= assumes."""

import pytest

from cqivformula import CQIVError, cqiv, ivqr, qte, tobit


@pytest.mark.parametrize("estimator", [cqiv, tobit, ivqr, qte])
def test_a_limit_of_0_is_never_assumed_in_vain(df, estimator):
    data = df.assign(y=df.y + 5, d=1 * (df.d > df.d.median()), z=1 * (df.z > 0))
    formula = "y ~ w" if estimator in (cqiv, tobit) else "y ~ w | d ~ z"
    with pytest.raises(CQIVError, match=r"never 0.*piles up at 5.*pass censor=5"):
        estimator(formula, data)
    with pytest.raises(CQIVError, match=r"stored as missing.*pass censor=None"):
        estimator(formula, data.assign(y=data.y.where(data.y > 5)))


def test_plans_that_pile_up_at_100(real_data):
    with pytest.raises(CQIVError, match=r'pass censor=100, censor_side="right"'):
        cqiv("prate ~ mrate + age", real_data("401k"))


def test_stata_assumes_its_limit_as_it_does(df):
    data = df[df.y > 0]
    fit = cqiv("y ~ w", data, compat="stata", bootstrap=None)
    assert fit.coef().equals(cqiv("y ~ w", data, censor=None, bootstrap=None).coef())
