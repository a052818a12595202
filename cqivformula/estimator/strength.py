"""The strength of the instruments, and how much of the estimate rests on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, packed
from cqivformula.estimator.setup import Sample
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import fitted_values
from cqivformula.solvers.scaling import Scaling

_ROWS_AT_ONCE = 2**15


class Strength(NamedTuple):
    """The regression of D on R, with the instruments' partial F and their share.

    Its variance is robust, and clustered if the sample is, with the usual small-sample
    factors (HC1 and CR1). F is NaN if there are too few clusters or rows for it.
    """

    coef: Floats
    se: Floats
    f: float
    share: float


def strength(sample: Sample, instruments: Sequence[int], control: Floats) -> Strength:
    """Describe the first stage; the share is of what `control` leaves of D."""
    assert sample.d is not None and sample.r is not None
    w, d, q = packed(sample.w), np.array(sample.d), len(instruments)
    scaling = Scaling.of(sample.r, w, robust=False)
    scaled = scaling.apply(sample.r)
    gamma = least_squares(scaled, d, w)
    variance = _sandwich(
        sample, scaling.transform, d - fitted_values(scaled, gamma[None])[0]
    )
    del scaled
    coef, t = scaling.restore(gamma[None])[0], scaling.transform
    # An orthonormal basis of the restrictions frees the test from the columns' units.
    restricted = np.linalg.qr(t[list(instruments)].T)[0].T
    f = np.nan
    if np.isfinite(variance).all() and (
        sample.cluster is None or sample.cluster.max() >= q
    ):
        moment, spread = restricted @ gamma, restricted @ variance @ restricted.T
        f = float(moment @ np.linalg.pinv(spread, hermitian=True) @ moment / q)
    se = np.sqrt(np.maximum(np.einsum("ij,ij->i", t @ variance, t), 0))
    return Strength(coef, se, f, _share(sample, instruments, control))


def _sandwich(sample: Sample, transform: Floats, residual: Floats) -> Floats:
    """Return the variance of the coefficients on R times `transform`."""
    assert sample.r is not None
    (n, p), w, cluster = sample.r.shape, sample.w, sample.cluster
    gram, meat = np.zeros((p, p)), np.zeros((p, p))
    for start in range(0, n, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        x = sample.r[rows] @ transform
        gram += x.T * w[rows] @ x
        if cluster is None:
            meat += x.T * (w[rows] * residual[rows]) ** 2 @ x
    groups = n
    if cluster is not None:
        sums = [np.bincount(cluster, w * residual * column) for column in sample.r.T]
        scores = np.transpose(sums) @ transform
        meat, groups = scores.T @ scores, len(scores)
    bread = np.linalg.pinv(gram, hermitian=True)
    factor = groups / (groups - 1) * (n - 1) / (n - p) if n > p else np.nan
    return bread @ meat @ bread * factor


def _share(sample: Sample, instruments: Sequence[int], control: Floats) -> float:
    assert sample.d is not None and sample.r is not None
    w, d = packed(sample.w * ~np.isnan(control[0])), np.array(sample.d)
    left = []
    for r in (np.delete(sample.r, instruments, axis=1), sample.r):
        x = np.asfortranarray(np.hstack([r, np.nan_to_num(control.T)]))
        scaled = Scaling.of(x, w, robust=False).apply(x)
        left.append(
            w @ (d - fitted_values(scaled, least_squares(scaled, d, w)[None])[0]) ** 2
        )
    return float(np.clip(1 - left[1] / left[0], 0, 1))
