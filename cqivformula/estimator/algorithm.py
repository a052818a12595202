"""The steps in order, for one set of weights."""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.estimator import steps
from cqivformula.estimator.setup import Limit, WeightedSample, clipped
from cqivformula.solvers.coefficients import Coefficients


class Trace(NamedTuple):
    """Everything that steps 1 to 3 found, at a group of quantiles."""

    j0: Mask
    k0: Floats
    beta0: Coefficients
    j1: Mask  # after extra steps, this and the next two are the last step's
    varsigma1: Floats
    beta1: Coefficients
    lps: list[tuple[Mask, Coefficients]]  # every quantile regression, with its rows
    improved: Mask  # whether the estimate is beta1, and not beta0
    estimate: Coefficients


def three_steps(
    data: WeightedSample, u: Floats, index: Floats, start: Floats | None
) -> Trace:
    """Run steps 1 to 3, and any extra steps, given the index of censoring."""
    j0, k0 = steps.step1(data, u, index)
    beta0, j1, varsigma1 = steps.step2(data, u, j0, start)
    beta1 = steps.step3(data, u, j1, beta0.beta)
    lps = [(j0, beta0), (j1, beta1)]

    for _ in range(data.setup.options.extra_steps):
        j, cutoff = steps.update(data, beta1)
        changed = beta1.solved & (j != j1).any(axis=1)
        if not changed.any():
            break
        j &= changed[:, None]
        beta = steps.step3(data, u, j, beta1.beta)
        lps.append((j, beta))
        j1, varsigma1 = (
            np.where(changed[:, None], j, j1),
            np.where(changed, cutoff, varsigma1),
        )
        beta1 = beta.where(changed, beta1)

    improved = np.ones(u.size, bool)
    if not data.setup.rules.always_last_step:
        improved = ~beta1.solved | (powell(data, u, beta1) < powell(data, u, beta0))
    estimate = _off_censoring_point(data, beta1.where(improved, beta0))
    return Trace(j0, k0, beta0, j1, varsigma1, beta1, lps, improved, estimate)


def one_step(
    data: WeightedSample, u: Floats, beta: Coefficients, varsigma1: Floats
) -> Coefficients:
    """Run step 3 alone, on the rows that an earlier estimate selects."""
    j1 = steps.reapply(data, beta, varsigma1)
    return _off_censoring_point(data, steps.step3(data, u, j1, beta.beta))


def powell(data: WeightedSample, u: Floats, beta: Coefficients) -> Floats:
    """Return Powell's objective, over the rows whose fit is identified."""
    setup, loss = data.setup, np.zeros(u.size)
    w, step = setup.rules.counting(data.w), 2**14
    for start in range(0, w.size, step):
        some = slice(start, start + step)
        limits = [Limit(c[some], sign) for c, sign in setup.limits]
        residual = setup.y.y[some] - clipped(beta.fitted(data.x, some), limits)
        residual[np.isnan(residual)] = 0
        loss += u * (residual @ w[some]) - np.minimum(residual, 0) @ w[some]
    return np.where(beta.solved, loss, np.nan)


def _off_censoring_point(data: WeightedSample, beta: Coefficients) -> Coefficients:
    """Discard a fit that only restates C, or that identifies nothing."""
    return beta.where(steps.clear_of_limits(data, beta) & data.setup.identifies(beta))
