"""Steps 0 to 3 of the paper's algorithm.

Each works on several quantiles u at once: a set of rows such as J0 is a mask of
quantiles by rows. A quantile that fails has no rows from then on, and a NaN fit.
`start` is a nearby answer, which saves time and changes no result.

With two limits, each selects rows by the paper's rule, and a set is the rows that both
keep. Cut-offs are limits by quantiles.
"""

import logging
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import and_

import numpy as np

from cqivformula.arrays import Floats, Mask, packed
from cqivformula.errors import CQIVError
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.first_stages import (
    FIRST_STAGES,
    FirstStageFit,
    FirstStageModel,
)
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.options import Options
from cqivformula.solvers.binary import CDF, INVERSE_CDF, fit_binary
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.matrix import fitted_values

log = logging.getLogger(__name__)

# With fewer rows than this for each coefficient, a quantile has no estimate.
ROWS_PER_COEFFICIENT = 2
# The first few rows, so many for each that is needed, nearly always hold enough.
_GLANCE = 25
# Indices of the model of censoring that are this close are equal.
INDEX_TIE = 1e-9


def step0(
    model: FirstStageModel, w: Floats, start: FirstStageFit | None, residual: bool
) -> ControlVariable:
    """Estimate the control variable V, the control term and, if asked, residual(d)."""
    fit = model.fit(w, start)
    v = ControlVariable(model, fit, model.control(fit, w)[None])
    return v.with_residual(w) if residual else v


def step1(data: WeightedSample, u: Floats, indices: Floats) -> tuple[Mask, Floats]:
    """Select J0: the rows whose probability of being uncensored exceeds 1 - u + k0."""
    options = data.setup.options
    conventions = data.setup.conventions
    link = options.selection_link
    sets = []
    k0 = []
    for limit, index in zip(data.setup.limits, indices, strict=True):
        needed = 1 - u if limit.sign > 0 else u
        floor = INVERSE_CDF[link](needed)
        rows = (index > floor[:, None] + INDEX_TIE) & (data.w > 0)
        cutoff = conventions.trim(index[None], rows, data.w, options.drop1, INDEX_TIE)
        sets.append(rows)
        k0.append(np.maximum(CDF[link](cutoff) - needed, 0))
    return _in_all(sets), np.array(k0)


def step2(
    data: WeightedSample, u: Floats, j0: Mask, start: Floats | None
) -> tuple[Coefficients, Mask, Floats]:
    """Fit beta0 on J0, and select J1: the rows with X'beta0 > C + varsigma1."""
    beta0 = data.regression.solve(u, if_enough(data, j0), start)
    j1, varsigma1 = update(data, beta0)
    return beta0, j1, varsigma1


def step3(data: WeightedSample, u: Floats, j1: Mask, start: Floats) -> Coefficients:
    """Fit beta1 on J1."""
    return data.regression.solve(u, if_enough(data, j1), start)


def control_variables(
    sample: Sample, options: Options, residual: bool
) -> tuple[ControlVariable, ...]:
    """Run step 0 for each endogenous regressor."""
    if sample.d is None or sample.r is None:
        return ()
    w = packed(sample.w)
    kind = FIRST_STAGES[options.first_stage]
    first = []
    for d in sample.d:
        model = kind(d, sample.r, sample.levels, w, options)
        first.append(step0(model, w, None, residual))
    if not all(v.succeeded for v in first):
        raise CQIVError(
            f"The {options.first_stage} first stage could not be solved. Look for "
            "extreme values among the instruments and controls, or try another "
            "solver or first_stage."
        )
    if np.isnan(first[0].control).all():
        raise CQIVError(
            "Stata's conventions drop every row, as none has a control variable "
            "strictly between 0 and 1. Raise n_grid, or use compat=None."
        )
    log.info(
        "Step 0: estimated the control variable by %s regression.", first[0].method
    )
    return tuple(first)


def censoring_model(
    data: WeightedSample, start: Floats | None
) -> tuple[Floats, Floats]:
    """Fit step 1's probit or logit for each limit; return delta, and S'delta."""
    s = data.s()
    link = data.setup.options.selection_link
    fits = []
    for k, uncensored in enumerate(data.setup.uncensored):
        near = None if start is None else start[k]
        fits.append(fit_binary(s, uncensored, data.w, link, near))
    delta = np.array(fits)
    return delta, fitted_values(s, delta)


def update(data: WeightedSample, beta: Coefficients) -> tuple[Mask, Floats]:
    """Select the rows that a fit puts clear of C, and return them with the cut-off."""
    return trimmed(data, _candidates(data, beta))


def trimmed(
    data: WeightedSample, candidates: Iterable[tuple[Floats, Mask]]
) -> tuple[Mask, Floats]:
    """Trim each limit's scored rows; return those that all keep, and the cut-offs."""
    setup = data.setup
    sets = []
    varsigma1 = []
    for (scores, rows), floor in zip(candidates, setup.floors, strict=True):
        cutoff = setup.conventions.trim(
            scores, rows, data.w, setup.options.drop2, setup.tie
        )
        sets.append(rows)
        varsigma1.append(np.where(cutoff > -np.inf, cutoff, floor))
    return _in_all(sets), np.array(varsigma1)


def reapply(data: WeightedSample, beta: Coefficients, varsigma1: Floats) -> Mask:
    """Select rows with a given fit and cut-off, as the one-step bootstrap does."""
    sets = []
    for (scores, rows), cutoff in zip(_candidates(data, beta), varsigma1, strict=True):
        sets.append(rows & (scores > cutoff[:, None] + data.setup.tie))
    return _in_all(sets)


def off_limits(
    data: WeightedSample, beta: Coefficients, some: slice = slice(None)
) -> Mask:
    """Return the rows with X'beta > C, by more than rounding."""
    return _in_all(rows for _, rows in _candidates(data, beta, some))


def _in_all(sets: Iterable[Mask]) -> Mask:
    """Return the rows that every limit keeps."""
    return reduce(and_, sets)


def _candidates(
    data: WeightedSample, beta: Coefficients, some: slice = slice(None)
) -> Iterator[tuple[Floats, Mask]]:
    """Yield, for each limit, the rows' scores and the rows that are clear of it."""
    setup = data.setup
    fitted = beta.fitted(data.x, some)
    live = data.w[some] > 0
    score_is_margin = setup.conventions.score_is_margin
    # The margin takes the fitted values' memory, if nothing else will need them.
    out = fitted if len(setup.limits) == 1 and score_is_margin else None
    for (c, sign), floor in zip(setup.limits, setup.floors, strict=True):
        if sign > 0:
            margin = np.subtract(fitted, c[some], out=out)
        else:
            margin = np.subtract(c[some], fitted, out=out)
        rows = margin > floor
        rows &= live
        scores = margin if score_is_margin else fitted
        yield scores, rows


def enough(data: WeightedSample, rows: Mask) -> Mask:
    """Say at which quantiles there are enough rows for a fit."""
    needed = ROWS_PER_COEFFICIENT * data.x.width
    found = rows[:, : _GLANCE * needed].sum(axis=1) >= needed
    for k in (~found).nonzero()[0]:
        found[k] = np.count_nonzero(rows[k]) >= needed
    return found


def clear_of_limits(data: WeightedSample, beta: Coefficients) -> Mask:
    """Say which fits put enough rows clear of the limits."""
    first = slice(_GLANCE * ROWS_PER_COEFFICIENT * data.x.width)
    found = enough(data, off_limits(data, beta, first))
    if found[beta.solved].all():
        return found
    return enough(data, off_limits(data, beta))


def if_enough(data: WeightedSample, rows: Mask) -> Mask:
    """Empty the sets of rows that are too small."""
    large = enough(data, rows)
    if large.all():
        return rows
    return rows & large[:, None]
