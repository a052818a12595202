"""Steps 0 to 3 of the paper's algorithm.

Each works on several quantiles u at once: a set of rows such as J0 is a mask of
quantiles by rows. A quantile that fails has no rows from then on, and a NaN fit.
`start` is a nearby answer, which saves time and changes no result.

With two limits, each selects rows by the paper's rule, and a set is the rows that both
keep. Cut-offs are limits by quantiles.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.errors import CQIVError
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.first_stages import (
    FIRST_STAGES,
    FirstStageFit,
    FirstStageModel,
)
from cqivformula.estimator.setup import Limit, Sample, WeightedSample, clipped
from cqivformula.options import Options
from cqivformula.solvers.binary import (
    CDF,
    INVERSE_CDF,
    SATURATED,
    fit_binary,
    tie_separated,
)
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.matrix import fitted_values

log = logging.getLogger(__name__)

# With fewer rows than this for each coefficient, a quantile has no estimate.
ROWS_PER_COEFFICIENT = 2
# The first few rows, so many for each that is needed, nearly always hold enough.
_GLANCE = 25
# Indices of the model of censoring that are this close are equal.
INDEX_TIE = 1e-9
# Automatic steps begin if J1 has over so many times the weight of J0.
_FAR_MORE = 1.25
MAX_AUTOMATIC_STEPS = 10
# Sums that differ by less than this share are equal.
_ROUNDING = 1e-12
_ROWS_AT_ONCE = 2**14


class Trimmed(NamedTuple):
    """The candidates for a set such as J0, the rows that trimming leaves, and where."""

    candidates: Mask
    rows: Mask
    cutoffs: Floats


class Step(NamedTuple):
    """A quantile regression, with its rows and the cut-offs that selected them."""

    rows: Mask
    cutoffs: Floats
    beta: Coefficients

    def at(self, k: Ints) -> "Step":
        """Return a copy of some quantiles."""
        return Step(self.rows[k], self.cutoffs[:, k], self.beta.at(k))

    def replacing(self, k: Ints, some: "Step") -> "Step":
        """Return a copy with other fits at some quantiles."""
        step = self.at(np.arange(len(self.rows)))
        step.rows[k] = some.rows
        step.cutoffs[:, k] = some.cutoffs
        step.beta.put(k, some.beta)
        return step

    def where(self, keep: Mask, other: "Step") -> "Step":
        """Keep some quantiles, and take the rest from `other`."""
        return Step(
            np.where(keep[:, None], self.rows, other.rows),
            np.where(keep, self.cutoffs, other.cutoffs),
            self.beta.where(keep, other.beta),
        )


def step0(
    model: FirstStageModel,
    w: Floats,
    start: ControlVariable | None,
    residuals: bool,
    pi: Floats | None = None,
) -> ControlVariable:
    """Estimate the control variable V, the control term and, if asked, residuals.

    A grid's coefficients `pi` may be known already.
    """
    if pi is not None and model.has_ranks:
        fit = FirstStageFit(pi, w=w)
    else:
        fit = model.fit(w, start.parameters if start else None)
    v = ControlVariable(model, fit, model.control(fit, w)[None])
    if not residuals:
        return v
    return v.with_residuals(w, start.residual if start else None)


def step1(data: WeightedSample, u: Floats, indices: Floats) -> Trimmed:
    """Select J0: the rows whose probability of being uncensored exceeds 1 - u + k0."""
    link = data.setup.options.selection_link
    sets = []
    for limit, index in zip(data.setup.limits, indices, strict=True):
        needed = 1 - u if limit.sign > 0 else u
        floor = INVERSE_CDF[link](needed)
        candidates = (index > floor[:, None] + INDEX_TIE) & (data.w > 0)
        rows, cutoff = _trim_by_index(data, index, candidates)
        k0 = np.maximum(CDF[link](cutoff) - needed, 0)
        sets.append(Trimmed(candidates, rows, k0))
    return _kept_by_all(sets)


def step2(
    data: WeightedSample, u: Floats, j0: Trimmed, start: Floats | None
) -> tuple[Step, Trimmed]:
    """Fit beta0 on J0, and select J1: the rows with X'beta0 > C + varsigma1."""
    first = _fit(data, u, j0, start)
    return first, update(data, first.beta)


def step3(data: WeightedSample, u: Floats, j1: Trimmed, start: Floats) -> Step:
    """Fit beta1 on J1."""
    return _fit(data, u, j1, start)


def automatic_steps(
    data: WeightedSample, u: Floats, j0: Mask, last: Step
) -> Iterator[tuple[Mask, Step]]:
    """If J1 far outweighs J0, select and fit again while Powell's objective falls.

    A small J0 flattens beta0, and one more fit does not undo that. Each step is
    yielded after the quantiles at which it stands.
    """
    is_far_more = last.rows @ data.w > _FAR_MORE * (j0 @ data.w) * (1 + _ROUNDING)
    k = np.flatnonzero(is_far_more & last.beta.solved)
    if not k.size:
        return
    own = last.at(k)
    before = powell(data, u[k], own.beta)
    # Not a share of the objective, which is all rounding where the fit is exact.
    rounding = _ROUNDING * data.setup.s_y * data.w.sum()
    for _ in range(MAX_AUTOMATIC_STEPS):
        has_changed, step = extra_step(data, u[k], own, np.ones(k.size, bool))
        if not (own.beta.is_identified and step.beta.is_identified):
            # Both objectives are over the rows to which the new fit gives a value.
            before = powell(data, u[k], own.beta._replace(null=step.beta.null))
        after = powell(data, u[k], step.beta)
        better = np.flatnonzero(has_changed & (after < before - rounding))
        if not better.size:
            return
        k, own, before = k[better], step.at(better), after[better]
        last = last.replacing(k, own)
        yield np.bincount(k, minlength=u.size) > 0, last


def counted_steps(
    data: WeightedSample, u: Floats, last: Step, most: int
) -> Iterator[tuple[Mask, Step]]:
    """Take the paper's optional fourth step so many times, or until J settles."""
    going = np.ones(u.size, bool)
    for _ in range(most):
        going, step = extra_step(data, u, last, going)
        if not going.any():
            return
        last = step.where(going, last)
        yield going, last


def extra_step(
    data: WeightedSample, u: Floats, last: Step, going: Mask
) -> tuple[Mask, Step]:
    """Select by the last fit, and refit. Also say at which quantiles J changed."""
    j = update(data, last.beta)
    going = going & last.beta.solved & (j.rows != last.rows).any(axis=1)
    step = step3(data, u, j._replace(rows=j.rows & going[:, None]), last.beta.beta)
    return going & (step.rows != last.rows).any(axis=1), step


def _fit(data: WeightedSample, u: Floats, j: Trimmed, start: Floats | None) -> Step:
    """Fit on some rows, and on any trimmed ones that lie outside their span.

    Trimming could otherwise cost the coefficient of a group that is clear of C.
    """
    rows = j.rows
    beta = data.regression.solve(u, if_enough(data, rows), start)
    if beta.is_identified or not data.setup.conventions.restores_trimmed_rows:
        return Step(rows, j.cutoffs, beta)
    lost = j.candidates & np.isnan(beta.fitted(data.x)) & beta.solved[:, None]
    k = np.flatnonzero(lost.any(axis=1))
    if k.size:
        rows = rows | lost
        beta.put(k, data.regression.solve(u[k], rows[k], beta.beta[k]))
    return Step(rows, j.cutoffs, beta)


def control_variables(
    sample: Sample, options: Options, residuals: bool
) -> tuple[ControlVariable, ...]:
    """Run step 0 for each endogenous regressor."""
    if sample.d is None or sample.r is None:
        return ()
    w = packed(sample.w)
    kind = FIRST_STAGES[options.first_stage]
    models = [kind(sample, j, options) for j in range(len(sample.d))]
    first = [step0(model, w, None, residuals) for model in models]
    if any(v.model.piles and not v.succeeded for v in first):
        raise CQIVError(
            "The endogenous regressor piles up at a limit, and its Tobit on the "
            "instruments and controls has no maximum. Use ivqr(), which needs no model "
            "of the regressor."
        )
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
        "Step 0: estimated the control variable by %s regression.", options.first_stage
    )
    return tuple(first)


def censoring_model(
    data: WeightedSample, start: Floats | None
) -> tuple[Floats, Floats]:
    """Fit step 1's probit or logit for each limit; return delta, and S'delta."""
    s = data.s()
    link = data.setup.options.selection_link
    saturate = data.setup.conventions.ties_separated_rows
    fits = []
    for k, uncensored in enumerate(data.setup.uncensored):
        near = None if start is None else start[k]
        fits.append(fit_binary(s, uncensored, data.w, link, near, saturate=saturate))
    delta = np.array(fits)
    return delta, fitted_values(s, delta)


def _trim_by_index(
    data: WeightedSample, index: Floats, candidates: Mask
) -> tuple[Mask, Floats]:
    """Trim the share drop1; return the rows that are left, and the cut-offs."""
    options = data.setup.options
    conventions = data.setup.conventions
    rows = candidates.copy()
    cutoff = conventions.trim(index[None], rows, data.w, options.drop1, INDEX_TIE)
    link = options.selection_link
    if conventions.ties_separated_rows and cutoff.max() > SATURATED[link]:
        index = tie_separated(data.s(), index, data.w, link)
        rows = candidates.copy()
        cutoff = conventions.trim(index[None], rows, data.w, options.drop1, INDEX_TIE)
    return rows, cutoff


def update(data: WeightedSample, beta: Coefficients) -> Trimmed:
    """Select the rows that a fit puts clear of C, less the share drop2."""
    setup = data.setup
    share = setup.options.drop2
    sets = []
    limits = zip(_candidates(data, beta), setup.floors, strict=True)
    for (scores, candidates), floor in limits:
        rows = candidates.copy()
        cutoff = setup.conventions.trim(scores, rows, data.w, share, setup.tie)
        varsigma1 = np.where(cutoff > -np.inf, cutoff, floor)
        sets.append(Trimmed(candidates, rows, varsigma1))
    return _kept_by_all(sets)


def reapply(data: WeightedSample, beta: Coefficients, varsigma1: Floats) -> Trimmed:
    """Select rows with a given fit and cut-off, as the one-step bootstrap does."""
    sets = []
    limits = zip(_candidates(data, beta), varsigma1, strict=True)
    for (scores, candidates), cutoff in limits:
        rows = candidates & (scores > cutoff[:, None] + data.setup.tie)
        sets.append(Trimmed(candidates, rows, cutoff))
    return _kept_by_all(sets)


def powell(data: WeightedSample, u: Floats, beta: Coefficients) -> Floats:
    """Return Powell's objective, over the rows whose fit is identified.

    For a floor it is sum w rho_u(Y - max(X'beta, C)), with rho_u(e) = u e - min(e, 0).
    """
    setup = data.setup
    loss = np.zeros(u.size)
    w = setup.conventions.counting(data.w)
    for start in range(0, w.size, _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        limits = [Limit(c[some], sign) for c, sign in setup.limits]
        residual = setup.y.y[some] - clipped(beta.fitted(data.x, some), limits)
        if not beta.is_identified:
            residual[np.isnan(residual)] = 0
        loss += u * (residual @ w[some]) - np.minimum(residual, 0) @ w[some]
    return np.where(beta.solved, loss, np.nan)


def off_limits(
    data: WeightedSample, beta: Coefficients, some: slice = slice(None)
) -> Mask:
    """Return the rows with X'beta > C, by more than rounding."""
    return _in_all(rows for _, rows in _candidates(data, beta, some))


def _kept_by_all(sets: Sequence[Trimmed]) -> Trimmed:
    """Join each limit's selection."""
    candidates, rows, cutoffs = zip(*sets, strict=True)
    return Trimmed(_in_all(candidates), _in_all(rows), np.array(cutoffs))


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
