"""Steps 0 to 3 of the paper's algorithm.

Each works on several quantiles u at once: a set of rows such as J0 is a mask with
one line for each u. A quantile that fails has no rows from then on, and a NaN fit.
`start` is a nearby answer, which saves time and changes no result.
"""

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.first_stages import FirstStage
from cqivformula.estimator.setup import Data
from cqivformula.solvers.binary import CDF, INVERSE_CDF, fit_binary
from cqivformula.solvers.fits import Fits
from cqivformula.solvers.matrix import fitted_values

# With fewer rows than this for each coefficient, a quantile has no estimate.
ROWS_PER_COEFFICIENT = 2
# Indices of the model of censoring that are this close are equal.
_INDEX_TIE = 1e-9


def step0(
    model: FirstStage, w: Floats, start: Floats | None, residual: bool
) -> ControlVariable:
    """Estimate the control variable V, the control term and, if asked, residual(d)."""
    fit = model.fit(w, start)
    v = ControlVariable(model, fit, model.control(fit, w)[None])
    return v.with_residual(w) if residual else v


def step1(data: Data, u: Floats, index: Floats) -> tuple[Mask, Floats]:
    """Select J0: the rows whose probability of being uncensored exceeds 1 - u + k0."""
    options, rules = data.setup.options, data.setup.rules
    floor = INVERSE_CDF[options.selection_link](1 - u)
    j0 = (index > floor[:, None] + _INDEX_TIE) & (data.w > 0)
    cutoff = rules.trim(index, j0, data.w, options.drop1, _INDEX_TIE)
    k0 = np.maximum(CDF[options.selection_link](cutoff) - (1 - u), 0)
    return j0, k0


def step2(
    data: Data, u: Floats, j0: Mask, start: Floats | None
) -> tuple[Fits, Mask, Floats]:
    """Fit beta0 on J0, and select J1: the rows with X'beta0 > C + varsigma1."""
    beta0 = data.regression.solve(u, if_enough(data, j0), start)
    j1, varsigma1 = update(data, beta0)
    return beta0, j1, varsigma1


def step3(data: Data, u: Floats, j1: Mask, start: Floats) -> Fits:
    """Fit beta1 on J1."""
    return data.regression.solve(u, if_enough(data, j1), start)


def censoring_model(data: Data, start: Floats | None) -> tuple[Floats, Floats]:
    """Fit the probit or logit of step 1, and return delta and the index S'delta."""
    s, link = data.s(), data.setup.options.selection_link
    delta = fit_binary(s, data.setup.uncensored, data.w, link, start)
    return delta, fitted_values(s, delta[None])


def update(data: Data, beta: Fits) -> tuple[Mask, Floats]:
    """Select the rows that a fit puts clear of C, and return them with the cut-off."""
    setup = data.setup
    fitted = beta.fitted(data.x)
    rows = above_censoring(data, fitted)
    scores = fitted - setup.c if setup.rules.score_is_margin else fitted
    cutoff = setup.rules.trim(scores, rows, data.w, setup.options.drop2, setup.tie)
    return rows, np.where(cutoff > -np.inf, cutoff, setup.floor)


def reapply(data: Data, beta: Fits, varsigma1: Floats) -> Mask:
    """Select rows with a given fit and cut-off, as the one-step bootstrap does."""
    setup = data.setup
    fitted = beta.fitted(data.x)
    scores = fitted - setup.c if setup.rules.score_is_margin else fitted
    return above_censoring(data, fitted) & (scores > varsigma1[:, None] + setup.tie)


def above_censoring(data: Data, fitted: Floats) -> Mask:
    """Return the rows with X'beta > C, by more than rounding."""
    return (fitted > data.setup.c + data.setup.floor) & (data.w > 0)


def enough(data: Data, rows: Mask) -> Mask:
    """Say at which quantiles there are enough rows for a fit."""
    counts = np.array([np.count_nonzero(line) for line in rows])
    return counts >= ROWS_PER_COEFFICIENT * data.x.width


def if_enough(data: Data, rows: Mask) -> Mask:
    """Empty the sets of rows that are too small."""
    large = enough(data, rows)
    return rows if large.all() else rows & large[:, None]
