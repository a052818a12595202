import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr

from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.scaling import Scaling

LINKS = pytest.mark.parametrize(("link", "cdf"), [("probit", ndtr), ("logit", expit)])


def index(x, event, link, w=None, start=None):
    w = np.ones(len(x)) if w is None else w
    scaled = Scaling.of(x, w).apply(x)
    return fitted_values(scaled, fit_binary(scaled, event, w, link, start)[None])[0]


@LINKS
@pytest.mark.parametrize("groups", [3, 30])
def test_a_saturated_model_gives_each_groups_weighted_share(link, cdf, groups):
    rng = np.random.default_rng(0)
    group, w = np.arange(900) % groups, rng.exponential(size=900)
    # Nobody has the event in group 1, and everybody in group 2.
    event = (group == 2) | ((group != 1) & (rng.random(900) < 0.4))
    x = np.column_stack([np.ones(900), np.eye(groups)[group, 1:]])
    shares = np.bincount(group, w * event) / np.bincount(group, w)
    assert cdf(index(x, event, link, w)) == pytest.approx(shares[group], abs=1e-9)


@LINKS
def test_complete_separation_classifies_every_row(link, cdf):
    z = np.linspace(-1, 1, 200)
    fitted = cdf(index(np.column_stack([np.ones(200), z]), z > 0.3, link))
    assert fitted == pytest.approx(1.0 * (z > 0.3), abs=1e-6)


@LINKS
@pytest.mark.parametrize("start", [[0.1, 1], [300, -300], [-1e6, 0]])
def test_the_start_does_not_matter(link, cdf, start):
    z, noise = np.random.default_rng(0).normal(size=(2, 500))
    x, event = np.column_stack([np.ones(500), z]), z + noise > 0
    from_there = index(x, event, link, start=np.array(start, float))
    assert from_there == pytest.approx(index(x, event, link), abs=1e-9)


def test_a_redundant_column_changes_no_index():
    z, noise = np.random.default_rng(0).normal(size=(2, 500))
    x, event = np.column_stack([np.ones(500), z, 1 - 2 * z]), z + noise > 0
    assert index(x, event, "probit") == pytest.approx(index(x[:, :2], event, "probit"))


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_score_is_zero_with_rare_dummies_and_a_poor_start(link):
    # Each level has both outcomes, so there is a maximum, which one step overshoots.
    rng = np.random.default_rng(0)
    level, z = np.arange(600) % 100, rng.standard_normal(600)
    event = np.where(np.arange(600) < 200, np.arange(600) < 100, z > 0)
    x, w = np.column_stack([z, np.eye(100)[level]]), rng.exponential(size=600) ** 3
    scaling = Scaling.of(x, w)
    start = fit_binary(scaling.apply(x), event, w[::-1].copy(), link)
    gamma = fit_binary(scaling.apply(x), event, w, link, start)
    t = (2 * event - 1) * (x @ scaling.restore(gamma[None])[0])
    mills = np.exp(stats.norm.logpdf(t) - stats.norm.logcdf(t))
    slope = mills if link == "probit" else stats.logistic.sf(t)
    assert np.abs(x.T @ (w * (2 * event - 1) * slope)).max() < 1e-7 * w.sum()


def test_a_search_that_fails_gives_no_answer():
    x = Scaling.of(np.ones((4, 1)), np.ones(4)).apply(np.ones((4, 1)))
    w = np.array([1, 1, 1, np.nan])
    assert np.isnan(fit_binary(x, np.arange(4) < 1, w, "probit")).all()


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_the_score_is_zero_with_a_row_beyond_the_table(link):
    # A light row far on the wrong side has an index of about -100 at the maximum.
    z, noise = np.random.default_rng(0).normal(size=(2, 500))
    event, w = np.append(z + noise > 0, False), np.append(np.ones(500), 1e-4)
    x = np.column_stack([np.ones(501), np.append(z, 100)])
    sign = 2 * event - 1
    t = sign * index(x, event, link, w)
    law = stats.norm if link == "probit" else stats.logistic
    slope = np.exp(law.logpdf(t) - law.logcdf(t))
    assert t[-1] < -80
    assert (w * sign * slope) @ x == pytest.approx([0, 0], abs=1e-7)
