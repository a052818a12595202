import numpy as np
import pytest

from cqivformula.estimator.sampling import Clustering, Clusters, IndependentRows
from cqivformula.estimator.setup import Sample
from cqivformula.estimator.strength import strength


@pytest.mark.parametrize("clustered", [False, True])
def test_partial_f_is_the_sandwich_wald_statistic(data, clustered):
    r = data.assign(one=1)[["one", "z", "w", "c"]].to_numpy()
    d, w, group = (data[name].to_numpy() for name in ("d", "weight", "group"))
    group = group if clustered else np.arange(400)
    bread = np.linalg.inv(r.T * w @ r)
    pi = bread @ (r.T * w) @ d
    scores = np.eye(group.max() + 1)[group].T @ (r * (w * (d - r @ pi))[:, None])
    g = len(scores)
    variance = bread @ scores.T @ scores @ bread * g / (g - 1) * 399 / 396
    wald = pi[1::2] @ np.linalg.solve(variance[1::2, 1::2], pi[1::2])
    design = IndependentRows(rows=np.arange(400), size=400)
    if clustered:
        clustering = Clustering("group", group, np.arange(80))
        design = Clusters(rows=design.rows, clusterings=(clustering,))
    sample = Sample(d, (), w, design, d[None], lambda: r, instruments=(1, 3))
    (found,) = strength(sample, {0: np.sin(d)[None]})
    assert found.f == pytest.approx(wald / 2)
    z = r[:, 1::2] - r[:, ::2] @ np.linalg.solve(
        r[:, ::2].T * w @ r[:, ::2], r[:, ::2].T * w @ r[:, 1::2]
    )
    gram = z.T * w @ z
    effective = pi[1::2] @ gram @ pi[1::2] / np.trace(variance[1::2, 1::2] @ gram)
    assert found.effective_f == pytest.approx(effective)
    assert found.coef == pytest.approx(pi)
    assert found.se == pytest.approx(np.sqrt(np.diag(variance)))
