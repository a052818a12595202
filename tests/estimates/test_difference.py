import zipfile

import numpy as np
import pandas as pd
import pytest

from cqivformula import CQIVError, CQIVWarning, compare, cqiv, load, tobit


@pytest.fixture(scope="module")
def states():
    """Men and women in 40 states, by which x and half of the error vary."""
    rng, state = np.random.default_rng(0), np.arange(4000) // 100
    x, shared, z = rng.standard_normal((3, 40))[:, state]
    data = pd.DataFrame({"x": x, "state": state, "second": np.arange(4000) % 2})
    data = data.assign(z=z + rng.normal(size=4000), year=np.arange(4000) % 3)
    return data.assign(
        y=x + shared + rng.normal(size=4000), d=data.z + rng.normal(size=4000)
    )


def apart(men, women, formula="y ~ x"):
    options = {"censor": None, "cluster": "state", "reps": 60}
    fits = (tobit(formula, data, **options) for data in (men, women))
    return compare(dict(zip("ab", fits, strict=True)))


def test_samples_from_the_same_clusters_are_paired(states, tmp_path):
    both = apart(states[1::2], states[::2])
    found = both.difference("a", "b")
    # Only each row's own error is left, in two samples of 2,000.
    assert found.se().loc["x", "mean"] == pytest.approx(0.001**0.5, rel=0.3)
    assert found.nobs == 4000
    with pytest.warns(CQIVWarning, match="draws are paired"):
        assert both.difference("a", "b", independent=True).draws.equals(found.draws)
    both.save(tmp_path / "both")
    assert load(tmp_path / "both").difference("a", "b").draws.equals(found.draws)


def test_shared_clusters_that_are_not_paired_are_shown_subset(states):
    data = states.query("second == 1 or state > 2")
    both = apart(data.query("second == 1"), data.query("second == 0"))
    with pytest.raises(CQIVError, match=r"share clusters.*subset=") as error:
        both.difference("a", "b")
    assert "independent=True" not in str(error.value)
    with pytest.raises(CQIVError, match="not independent"):
        both.difference("a", "b", independent=True)


def test_the_order_of_the_rows_changes_no_clustered_draw(states):
    men, women = states[1::2], states[-2::-2]
    found, in_order = (apart(men, rows) for rows in (women, women.sort_values("state")))
    assert np.allclose(
        found.difference("a", "b").draws, in_order.difference("a", "b").draws
    )


def test_other_clusters_are_independent_and_a_file_holds_no_label(states, tmp_path):
    named = states.assign(state="state no. " + states.state.astype(str))
    both = apart(named.assign(state=named.state + "a"), named[1:])
    assert not both.difference("a", "b", independent=True).warnings
    both.save(tmp_path / "both")
    with zipfile.ZipFile(tmp_path / "both") as archive:
        assert b"state no." not in archive.read("estimates.json")
    found = load(tmp_path / "both").difference("a", "b", independent=True)
    assert "share none" in found.notes[-1]


def test_a_ratio_has_one_p_value_and_no_z(states):
    fit = cqiv(
        "y ~ x + z",
        states[:600].assign(z=states.d.to_numpy()[-600:]),
        censor=None,
        reps=99,
    )
    ratio = fit.derive(lambda b: b["x"] / b["z"])
    tidy, draws = ratio.tidy(), ratio.draws.to_numpy()
    assert tidy.statistic.isna().all()
    rarer = min((draws > 0).sum(), (draws < 0).sum())
    assert ratio.test().p_value >= tidy.p_value.item() == 2 * (1 + rarer) / 100


def test_a_difference_can_be_differenced_again(states):
    a, b = (
        tobit("y ~ x", d, censor=None, bootstrap=None)
        for d in (states, states.head(200))
    )
    gap = compare({"a": a, "b": b}).difference("a", "b")
    again = compare({"gap": gap, "a": a}).difference("gap", "a")
    assert np.allclose(again.coef(), -b.coef())
