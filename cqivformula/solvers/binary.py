"""Weighted probit and logit by Newton's method, safe under separation."""

import math
from functools import cache

import numpy as np
from scipy import special

from cqivformula.arrays import Floats, Mask
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.compiled import inlined, kernel
from cqivformula.solvers.least_squares import (
    clear_gram,
    factorise,
    free_direction,
    new_gram,
    substitute,
)
from cqivformula.solvers.matrix import (
    BLOCK,
    Matrix,
    add,
    add_gram,
    add_rows,
    assign,
    clear,
    dot,
    norm,
    product,
)

CDF = {"probit": special.ndtr, "logit": special.expit}
INVERSE_CDF = {"probit": special.ndtri, "logit": special.logit}
# Beyond these indices a probability is within 4e-6 of 0 or 1. A level whose rows all
# lie further out has a likelihood too flat to place it.
SATURATED = {"probit": 4.5, "logit": 12.6}

_MAX_EVALUATIONS = 300
# This many Newton steps take a separated row's index well past any that is in use.
_LEAP = 100.0
# log F is tabulated for indices up to this size, at so many points to the unit.
_REACH = 40
_POINTS = 32
# Beyond these indices the table takes F to be 1.
_CERTAIN = {"probit": 8.8, "logit": _REACH - 1}
_LOG_ROOT_2PI = 0.9189385332046727
# A row's curvature is at least this share of its slope. A logit's row far on the wrong
# side has next to none, and would stall the search.
_MIN_CURVATURE = 1e-4
# No level may overshoot far: its own score moves it by at most this much.
_MAX_LEVEL_STEP = 3
# Per unit of weight: a rise in the loss that is rounding, and a gain that is nothing.
_LOSS_ROUNDING = 1e-10
_NO_GAIN = 1e-13
# If no index moves by the first of these, the search has converged. If none moves by
# more than the second, the curvature has hardly changed.
_CONVERGED = 1e-5
_SAME_CURVATURE = 0.01
# A step is short if its squared length is below this.
_SHORT_STEP = 1e-4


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
    clipped index does not depend on where the search began. The answer is NaN
    if the search fails.
    """
    table = _table(link)
    leap = _LEAP if saturate else 0.0
    # A start that separation has put far out can stall the search, so try zero next.
    starts = [np.zeros(x.width)]
    if start is not None:
        starts.insert(0, start.copy())
    room = (new_gram(x), np.empty((2, x.width)), np.empty((4, BLOCK)))
    for beta in starts:
        if _maximise(x, event, w, table, link == "probit", leap, beta, *room):
            return beta
    return np.full(x.width, np.nan)


def tie_separated(x: Matrix, index: Floats, w: Floats, link: str) -> Floats:
    """Give one index to the rows that a fit with `saturate` has separated.

    Their own is only where the search stopped, so it must not rank them.
    """
    informative = (np.abs(index) <= SATURATED[link]) & (w > 0)
    null = free_direction(x, w, informative)
    is_separated = np.isnan(Coefficients(null[None], null[None]).fitted(x)[0])
    highest = np.abs(index).max() + 1
    return np.where(is_separated & ~informative, np.copysign(highest, index), index)


@cache
def _table(link: str) -> Floats:
    """Tabulate log F and its slope: a series from there is far quicker than erfc."""
    t = np.arange(-_REACH * _POINTS, _REACH * _POINTS + 1) / _POINTS
    if link == "probit":
        value = special.log_ndtr(t)
        slope = np.sqrt(2 / np.pi) / special.erfcx(-t / np.sqrt(2))
    else:
        value = special.log_expit(t)
        slope = special.expit(-t)
    table = np.column_stack([value, slope])
    table[t > _CERTAIN[link]] = 0
    return table


@inlined
def _look_up(index: float, table: Floats, probit: bool) -> tuple[float, float, float]:
    """Return a point at or near `index`, and log F and its slope at that point."""
    if index > -_REACH:
        nearest = np.rint(index * _POINTS)
        k = np.uint32(np.int32(nearest) + _REACH * _POINTS)
        return nearest / _POINTS, table[k, 0], table[k, 1]
    if not probit:
        return index, index, 1.0
    # The series of Mills' ratio.
    square = index * index
    slope = -index - (1 - (2 - 10 / square) / square) / index
    return index, -0.5 * square - _LOG_ROOT_2PI - math.log(slope), slope


@inlined
def _expand(t: float, s0: float, h: float, probit: bool) -> tuple[float, float, float]:
    """Return the rise of log F from t to t + h, and its slope and curvature there.

    The slope solves s' = -s (s + t) for the probit, and s' = -s (1 - s) for the logit.
    Both are s' = -s (a s + b + c h), which gives each Taylor coefficient of s from the
    earlier ones, starting at s0 = s(t).
    """
    a = 1.0 if probit else -1.0
    b = t if probit else 1.0
    c = 1.0 if probit else 0.0
    s1 = -s0 * (a * s0 + b)
    linear = 2 * a * s0 + b
    s2 = -(linear * s1 + c * s0) / 2
    s3 = -(linear * s2 + c * s1 + a * s1 * s1) * (1 / 3)
    s4 = -(linear * s3 + c * s2 + 2 * a * s1 * s2) / 4
    s5 = -(linear * s4 + c * s3 + a * (2 * s1 * s3 + s2 * s2)) * 0.2
    slope = s0 + h * (s1 + h * (s2 + h * (s3 + h * (s4 + h * s5))))
    rise = s0 + h * (s1 / 2 + h * (s2 * (1 / 3) + h * (s3 / 4 + h * s4 * 0.2)))
    return h * rise, slope, s1 + h * (2 * s2 + h * 3 * s3)


@kernel
def _maximise(
    x: Matrix,
    event: Mask,
    w: Floats,
    table: Floats,
    probit: bool,
    leap: float,
    beta: Floats,
    information: Floats,
    by_column: Floats,
    by_row: Floats,
) -> bool:
    """Move `beta` to maximise sum w_i log F(s_i x_i'beta); False if that fails.

    The sign s_i is 1 if the event happened, and otherwise -1. A Newton step that lowers
    the likelihood is halved, and the first along a separating direction is multiplied
    by `leap`. The last three arrays are room to work in.
    """
    total = 0.0
    longest = 0.0
    slopes = by_row[0]
    curvatures = by_row[1]
    indices = by_row[2]
    points = by_row[3]
    score = by_column[0]
    step = by_column[1]
    for i in range(w.size):
        total = total + w[i]
        longest = max(longest, x.norms[i])
    # A start that is worse than beta = 0 is treated as a step too far from there.
    best = total * math.log(2)
    assign(step, beta)
    length = 1.0
    is_fresh = True  # whether the information is to be computed afresh
    for _ in range(_MAX_EVALUATIONS):
        loss = 0.0
        clear(score)
        if is_fresh:
            clear_gram(information)
        for start in range(0, w.size, BLOCK):
            weight = w[start : start + BLOCK]
            happened = event[start : start + BLOCK]
            product(x, start, beta, indices[: weight.size])
            # The look-ups have a loop of their own, so that the others vectorise.
            for i in range(weight.size):
                indices[i] = min((2.0 * happened[i] - 1) * indices[i], float(_REACH))
            for i in range(weight.size):
                points[i], value, slopes[i] = _look_up(indices[i], table, probit)
                loss -= weight[i] * value
            for i in range(weight.size):
                h = indices[i] - points[i]
                rise, slope, curvature = _expand(points[i], slopes[i], h, probit)
                loss -= weight[i] * rise
                slopes[i] = (2.0 * happened[i] - 1) * weight[i] * slope
                curvatures[i] = weight[i] * max(-curvature, _MIN_CURVATURE * slope)
            add_rows(score, slopes[: weight.size], x, start)
            if is_fresh:
                add_gram(information, curvatures[: weight.size], x, start, points)
        if not loss <= best + _LOSS_ROUNDING * total:
            length /= 2
            add(beta, -length, step)
            continue
        if is_fresh:
            for g in range(x.width - x.levels, x.width):
                least = abs(score[g]) / _MAX_LEVEL_STEP
                information[g, -1] = max(information[g, -1], least)
            factorise(information)
        best = loss
        assign(step, score)
        substitute(information, step)
        length = 1.0
        # No row's index moves by more than this, and Newton's method squares the error.
        reach = longest * norm(step)
        is_level = dot(score, step) <= _NO_GAIN * total or reach < _CONVERGED
        if is_level and not dot(step, step) < _SHORT_STEP:
            # A huge step that gains nothing runs along a separating direction.
            length = leap
            leap = 0.0
        add(beta, length, step)
        is_fresh = reach > _SAME_CURVATURE
        if is_level and length <= 1:
            return True
    return False
