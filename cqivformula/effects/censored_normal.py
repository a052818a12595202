"""What a Tobit predicts: Y is X'beta + e, with normal e, cut off at the limits.

Write a and b for the floor and the ceiling, less X'beta and over sigma. Then

    "probability"   P = Phi(b) - Phi(a), the chance of lying between the limits;
    "uncensored"    E = X'beta + sigma * (phi(a) - phi(b)) / P, the mean of such Y;
    "outcome"       P * E, plus each limit times the chance of lying on it.

The first two are the margins of McDonald and Moffitt (1980).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtr

from cqivformula.arrays import Floats, normal_density
from cqivformula.estimator.setup import Limit, clipped

OUTCOME = "outcome"
PROBABILITY = "probability"
UNCENSORED = "uncensored"


def predicted(index: Floats, limits: Sequence[Limit], sigma: float, on: str) -> Floats:
    """Return m at each X'beta. A quantile fit has no sigma, and is only clipped."""
    if not sigma:
        return clipped(index, limits)
    if on == PROBABILITY:
        return np.exp(_log_probability(index, limits, sigma))
    if on == UNCENSORED:
        return _uncensored_mean(index, limits, sigma)
    return _mean(index, limits, sigma)


def slopes_in_limits(
    index: Floats, limits: Sequence[Limit], sigma: float, on: str
) -> list[Floats]:
    """Return the derivative of m in each limit."""
    if on == OUTCOME:
        return [ndtr(-limit.margin(index) / sigma) for limit in limits]
    if on == PROBABILITY:
        return [
            -limit.sign * normal_density(limit.margin(index) / sigma) / sigma
            for limit in limits
        ]
    mean = _uncensored_mean(index, limits, sigma)
    ratios = _mills_ratios(index, limits, sigma)
    return [
        ratio * limit.margin(mean) / sigma
        for limit, ratio in zip(limits, ratios, strict=True)
    ]


def slope_in_index(in_limits: Sequence[Floats], on: str) -> Floats | float:
    """Return the derivative of m in X'beta, from those in the limits.

    Moving X'beta and the limits together moves a mean one for one, and a probability
    not at all.
    """
    together = 0 if on == PROBABILITY else 1
    return together - sum(in_limits)


def _mean(index: Floats, limits: Sequence[Limit], sigma: float) -> Floats:
    """Return the mean of Y.

    A floor adds sigma * (z * Phi(z) + phi(z)) to X'beta, where z = a. A ceiling takes
    that away, with z = -b.
    """
    mean = index
    for limit in limits:
        z = -limit.margin(index) / sigma
        mean = mean + limit.sign * sigma * (z * ndtr(z) + normal_density(z))
    return mean


def _uncensored_mean(index: Floats, limits: Sequence[Limit], sigma: float) -> Floats:
    """Return E. Where the limits meet, it is their one value."""
    mean = index
    ratios = _mills_ratios(index, limits, sigma)
    for limit, ratio in zip(limits, ratios, strict=True):
        mean = mean + limit.sign * sigma * ratio
    return clipped(mean, limits)


def _mills_ratios(index: Floats, limits: Sequence[Limit], sigma: float) -> list[Floats]:
    """Return phi / P at each limit, by logarithms since both can be tiny.

    It is 0 where the limits meet.
    """
    log_p = _log_probability(index, limits, sigma)
    log_p = np.where(np.isneginf(log_p), np.inf, log_p)
    distances = [limit.margin(index) / sigma for limit in limits]
    return [np.exp(-z * z / 2 - log_p) / np.sqrt(2 * np.pi) for z in distances]


def _log_probability(index: Floats, limits: Sequence[Limit], sigma: float) -> Floats:
    """Return log P, from the tail in which it keeps its digits."""
    distances = [limit.margin(index) / sigma for limit in limits]
    if len(limits) == 1:
        return log_ndtr(distances[0])
    inside_nearer = log_ndtr(np.minimum(*distances))
    beyond_further = log_ndtr(-np.maximum(*distances))
    with np.errstate(divide="ignore", invalid="ignore"):
        return inside_nearer + np.log1p(-np.exp(beyond_further - inside_nearer))
