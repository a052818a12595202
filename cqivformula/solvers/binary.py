"""Weighted probit and logit by Newton's method, safe under separation."""

import math

import numpy as np
from scipy import special

from cqivformula.arrays import Floats, Mask
from cqivformula.solvers.compiled import inlined, kernel, subkernel
from cqivformula.solvers.least_squares import factorise, new_gram, substitute
from cqivformula.solvers.matrix import (
    BLOCK,
    Matrix,
    add,
    add_gram,
    add_rows,
    dot,
    product,
)

CDF = {"probit": special.ndtr, "logit": special.expit}
INVERSE_CDF = {"probit": special.ndtri, "logit": special.logit}

_MAX_EVALUATIONS = 300
# This many Newton steps take a separated row's index well past any that is in use.
_LEAP = 100.0


def fit_binary(
    x: Matrix,
    event: Mask,
    w: Floats,
    link: str,
    start: Floats | None = None,
    *,
    saturate: bool = False,
) -> Floats:
    """Maximise the likelihood of `event`.

    Where the columns separate some rows there is no maximum. The search then ends
    once those rows' probabilities are 0 or 1 to working precision, and the other
    rows' have converged. A redundant column keeps its starting coefficient.

    With `saturate` the separated rows are then moved far further out, so that their
    clipped index does not depend on where the search began.
    """
    beta = np.zeros(x.width) if start is None else start.copy()
    leap = _LEAP if saturate else 0.0
    _maximise(x, event, w, link == "logit", leap, beta)
    return beta


@subkernel
def _row(index: float, logit: bool) -> tuple[float, float, float]:
    """Return -log F(index), and the slope and the curvature of log F."""
    if index > (40.0 if logit else 8.8):
        return 0.0, 0.0, 0.0
    if logit:
        odds = math.exp(-abs(index))
        rarer = odds / (1 + odds)
        loss = math.log1p(odds) + max(-index, 0.0)
        return loss, rarer if index > 0 else 1 - rarer, rarer * (1 - rarer)
    log_density = -0.5 * index * index - 0.9189385332046727
    if index < -30:
        # The distribution function underflows, so use the series of Mills' ratio.
        slope = -index - 1 / index + 2 / index**3
        return math.log(slope) - log_density, slope, 1.0
    probability = 0.5 * math.erfc(-index * 0.7071067811865476)
    slope = math.exp(log_density) / probability
    return -math.log(probability), slope, slope * (slope + index)


@inlined
def _evaluate(
    x: Matrix, event: Mask, w: Floats, logit: bool, beta: Floats
) -> tuple[float, Floats, Floats]:
    """Return minus the log likelihood, with the score and the information matrix."""
    loss, score, information = 0.0, np.zeros(x.width), new_gram(x)
    slopes, curvatures = np.empty(BLOCK), np.empty(BLOCK)
    for start in range(0, w.size, BLOCK):
        count = min(BLOCK, w.size - start)
        product(x, start, beta, slopes[:count])
        for i in range(count):
            sign, weight = 2.0 * event[start + i] - 1, w[start + i]
            value, slope, curvature = _row(sign * slopes[i], logit)
            loss += weight * value
            slopes[i], curvatures[i] = sign * weight * slope, weight * curvature
        add_rows(score, slopes[:count], x, start)
        add_gram(information, curvatures[:count], x, start)
    return loss, score, information


@kernel
def _maximise(
    x: Matrix, event: Mask, w: Floats, logit: bool, leap: float, beta: Floats
) -> None:
    total = 0.0
    for i in range(w.size):
        total += w[i]
    # A start that is worse than beta = 0 is treated as a step too far from there.
    best, step, length = total * math.log(2), beta.copy(), 1.0
    for _ in range(_MAX_EVALUATIONS):
        loss, score, information = _evaluate(x, event, w, logit, beta)
        if not loss <= best + 1e-10 * total:
            length /= 2
            add(beta, -length, step)
            continue
        for g in range(x.width - x.levels, x.width):  # no one level may overshoot far
            information[g, -1] = max(information[g, -1], abs(score[g]) / 3)
        factorise(information)
        best, step, length = loss, substitute(information, score), 1.0
        gain = dot(score, step)
        if gain > 1e-13 * total or dot(step, step) < 1e-4:
            add(beta, 1.0, step)
        elif leap > 0:
            # A huge step that gains nothing runs along a separating direction.
            length, leap = leap, 0.0
            add(beta, length, step)
            continue
        if gain <= 1e-13 * total:
            return
