"""Weighted Tobit, by Newton's method on the concave form of Olsen (1978).

With gamma = beta / sigma, theta = 1 / sigma and t = x'gamma - theta y, an uncensored
row adds log theta - t**2 / 2 to the log likelihood, and a censored one log Phi(side t).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from cqivformula.arrays import Floats
from cqivformula.solvers.coefficients import Coefficients, Parameters
from cqivformula.solvers.least_squares import (
    free_direction,
    least_squares,
    solve_normal,
)
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.quantile import Outcome

_LOG_ROOT_2PI = 0.9189385332046727
_MAX_EVALUATIONS = 500
# A censored row this many sigmas beyond its limit says nothing of the coefficients.
_CERTAIN = 8.0
# The first step along a separating direction is made this many times as long.
_LEAP = 100.0
# A sigma below this share of the outcome's scale counts as zero.
_MIN_SIGMA = 1e-9
# Per unit of weight: a fall in the log likelihood that is rounding, and a gain that is
# nothing.
_LOGLIK_ROUNDING = 1e-10
_NO_GAIN = 1e-13
# A step is short if |step|^2 < _SHORT_STEP max(1, _RELATIVE_STEP |point|^2).
_SHORT_STEP = 1e-4
_RELATIVE_STEP = 1e-8
# The log of the inverse Mills ratio is capped, so that it cannot overflow.
_MAX_LOG_MILLS = 100


class Maximum(NamedTuple):
    """An estimate, which is NaN if sigma goes to zero, and its log likelihood."""

    parameters: Parameters
    loglik: float


def fit_tobit(
    x: Matrix, outcome: Outcome, side: Floats, w: Floats, start: Parameters | None
) -> Maximum:
    """Fit rows that are uncensored (`side` 0), or at a floor (-1) or a ceiling (1).

    A direction along which the likelihood rises for ever is reported as not identified.
    """
    y = outcome.y
    censored = np.flatnonzero(side)
    if start is None or not censored.size:
        beta = least_squares(x, y, w)
        sigma = np.sqrt(np.average((y - _index(x, beta)) ** 2, weights=w))
    else:
        beta = start.coefficients.beta[0]
        sigma = start.sigma
    failed = Maximum(Parameters(Coefficients.unsolved(1, x.width)), np.nan)
    total = w.sum()
    inside = w @ (side == 0)  # the weight of the uncensored rows
    least = _MIN_SIGMA * outcome.scale
    if not (sigma > least and inside > 0):
        return failed

    point = np.append(beta, 1.0) / sigma  # gamma, then theta
    best = -np.inf
    step = np.zeros(point.size)
    length = 1.0
    leap = _LEAP
    for _ in range(_MAX_EVALUATIONS):
        theta = point[-1]
        t = _index(x, point[:-1]) - theta * y
        value, slope, curvature = _rows(t, side[censored], censored)
        loglik = -np.inf
        if theta > 0:
            loglik = w @ value + inside * np.log(theta)
        if not loglik >= best - _LOGLIK_ROUNDING * total:
            length /= 2
            point = point - length * step
            continue
        if theta * least > 1:
            return failed
        best = loglik
        length = 1.0
        step, gain = _newton_step(x, y, w * slope, w * curvature, inside, theta)
        is_level = gain <= _NO_GAIN * total
        short = _SHORT_STEP * max(1.0, point @ point * _RELATIVE_STEP)
        is_short = step[:-1] @ step[:-1] < short
        if is_level and not is_short:
            # A long step that gains nothing runs along a separating direction.
            length = leap
            leap = 0.0
        point = point + length * step
        if is_level and length <= 1:
            informative = (side * t < _CERTAIN) & (w > 0)
            null = free_direction(x, w, informative)
            fits = Coefficients(point[None, :-1] / point[-1], null[None])
            parameters = Parameters(fits, sigma=1 / float(point[-1]))
            return Maximum(parameters, loglik=float(best + gain / 2))
    return failed


def _index(x: Matrix, beta: Floats) -> Floats:
    """Return X beta."""
    return fitted_values(x, beta[None])[0]


def _rows(t: Floats, side: Floats, censored: np.ndarray) -> tuple[Floats, ...]:
    """Return each row's log likelihood less log theta, its slope and its curvature."""
    value = -0.5 * t**2 - _LOG_ROOT_2PI
    slope = -t
    curvature = np.ones(t.size)
    index = side * t[censored]
    log_probability = log_ndtr(index)
    mills = np.exp(np.minimum(value[censored] - log_probability, _MAX_LOG_MILLS))
    value[censored] = log_probability
    slope[censored] = side * mills
    curvature[censored] = np.clip(mills * (mills + index), 0, 1)
    return value, slope, curvature


def _newton_step(
    x: Matrix, y: Floats, slope: Floats, curvature: Floats, inside: float, theta: float
) -> tuple[Floats, float]:
    """Return the step in (gamma, theta), by eliminating gamma, and twice its gain."""
    solved = solve_normal(x, curvature, np.array([slope, curvature * y]))
    moves = fitted_values(x, solved)
    left = y - moves[1]
    information = curvature @ left**2 + inside / theta**2
    change = (inside / theta - slope @ left) / information
    gain = slope @ moves[0] + information * change**2
    return np.append(solved[0] + change * solved[1], change), float(gain)
