"""Messages and displays that must suit the call, the intervals and the console."""

import io

import numpy as np
import pytest

from cqivformula import CQIVError, compare, cqiv, tobit

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


@pytest.mark.parametrize("outcome", ["np.arcsinh(y)", "np.log1p(y)", "stored"])
def test_the_elasticity_of_any_logarithm_is_warned_of(df, outcome):
    fit = tobit(f"{outcome} ~ d", df.assign(stored=np.arcsinh(df.y)), bootstrap=None)
    assert "logarithm" in " ".join(fit.marginal_effects("d", elasticity=True).warnings)


@pytest.mark.parametrize("ci_method", ["t", "normal"])
def test_a_derived_value_warns_of_its_own_intervals(df, ci_method):
    fit = tobit("y ~ d", df, cluster=df.firm % 6, ci_method=ci_method)
    derived = fit.derive(lambda b: b["d"])
    (warning,) = derived.warnings
    assert "Few clusters carry derived" in warning
    assert np.allclose(derived.confint(method="t"), fit.confint(method="t")[1:])


def test_clusters_can_be_a_combination(df):
    df.loc[:4, "g"] = None
    stored = df.assign(both=df.g + df.firm.map("{:03}".format))
    fit = cqiv("y ~ d", df, cluster="g^firm", reps=3)
    assert fit.draws.equals(cqiv("y ~ d", stored, cluster="both", reps=3).draws)
    assert fit.nobs == 395 and fit.glance().cluster[0] == "g^firm"
    assert (
        cqiv("y ~ d", df, cluster=["g^k", "firm"], reps=2).glance().n_clusters[0][0]
        == 6
    )
    with pytest.raises(CQIVError, match="no column 'frim'"):
        cqiv("y ~ d", df, cluster="g^frim")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_a_summary_prints_on_any_console(df, monkeypatch, encoding):
    df["g"] = df.g.map({"east": "Łódź", "north": "漢", "south": "é"})
    fit = tobit("y ~ d + I(w**4) + d:k + g", df, reps=2)
    console = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", console)
    for shown in fit, compare({"α": fit}):
        print(shown.summary(labels={"w": "Wage", "d": "Δ income"}), flush=True)
    printed = console.buffer.getvalue().decode(encoding)
    assert ("Wage⁴" if encoding == "utf-8" else r"Wage\u2074") in printed
