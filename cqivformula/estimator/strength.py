"""The strength of the instruments, and how much of the estimate rests on them."""

from collections.abc import Sequence

import numpy as np

from cqivformula.arrays import Floats, packed
from cqivformula.estimator.setup import Sample
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.scaling import Scaling


def partial_f(sample: Sample, instruments: Sequence[int]) -> float:
    """Return the robust F statistic of the instruments in a regression of D on R.

    It is clustered if the sample is, with the usual small-sample factors (HC1 and
    CR1). It is NaN if there are too few clusters or rows to estimate its variance.
    """
    assert sample.d is not None and sample.r is not None
    w, (n, p) = packed(sample.w), sample.r.shape
    # By Frisch and Waugh, the controls can be taken out of D and of the instruments.
    controls = _scaled(np.delete(sample.r, instruments, axis=1), w)
    d = _residual(controls, sample.d, w)
    z = np.column_stack([_residual(controls, sample.r[:, j], w) for j in instruments])
    z = z @ Scaling.of(z, w).transform
    scores = z * (w * _residual(_scaled(z, w), d, w))[:, None]
    if sample.cluster is not None:
        scores = np.column_stack([np.bincount(sample.cluster, s) for s in scores.T])
    groups = len(scores)
    if groups <= len(instruments) or n <= p:
        return np.nan
    variance = scores.T @ scores * groups / (groups - 1) * (n - 1) / (n - p)
    moment = z.T @ (w * d)
    return float(
        moment @ np.linalg.pinv(variance, hermitian=True) @ moment / z.shape[1]
    )


def instrument_share(
    sample: Sample, instruments: Sequence[int], control: Floats
) -> float:
    """Return the instruments' share of what the controls and `control` leave of D."""
    assert sample.d is not None and sample.r is not None
    w = packed(sample.w * ~np.isnan(control[0]))
    terms = np.nan_to_num(control.T)
    left = [
        w @ _residual(_scaled(np.hstack([r, terms]), w), sample.d, w) ** 2
        for r in (np.delete(sample.r, instruments, axis=1), sample.r)
    ]
    return float(np.clip(1 - left[1] / left[0], 0, 1))


def _scaled(x: Floats, w: Floats) -> Matrix:
    return Scaling.of(x, w).apply(x)


def _residual(x: Matrix, y: Floats, w: Floats) -> Floats:
    return y - fitted_values(x, least_squares(x, np.array(y), w)[None])[0]
