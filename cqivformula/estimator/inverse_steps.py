"""The steps of inverse quantile regression under censoring.

Chernozhukov and Hansen (2006) choose the alpha at which the instruments have no part in
the u-quantile of Y - alpha D. Under censoring that holds in the rows whose quantile is
clear of the limits under every treatment. Which rows those are depends on W and C
alone, so selecting them leaves the instruments valid.

The rows are selected by their own outcomes, and never by a fit's predictions. Where the
effect differs among rows, each fit would extrapolate worse than the one before.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.estimator import steps
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.inverse import TOLERANCE, Hints, InverseRegression, Root, reach
from cqivformula.solvers.kept_band import OutcomeShift
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.order_statistics import best_cutoff
from cqivformula.solvers.scaling import Scaling, spread

MAX_ROUNDS = 10
# The slack at a limit allows for this many times the error in a root.
_SLACK = 10
# Sums that differ by less than this share of the whole weight are equal.
_ROUNDING = 1e-12


class Treatment(NamedTuple):
    """D and what predicts it, as every draw uses them."""

    d: Floats
    position: int  # of D in X
    direction: Floats  # the scaled coefficients whose fit is D
    r: Matrix  # the intercept, Z and W, scaled
    s: Matrix | None  # the intercept, W and each limit that varies, scaled
    unit: float  # s_Y / s_D
    slack: float  # within this of a limit, a value that depends on a root is on it

    @classmethod
    def of(cls, data: WeightedSample) -> "Treatment":
        """Prepare the sample's one endogenous regressor."""
        setup = data.setup
        sample = setup.sample
        assert sample.d is not None and sample.r is not None
        d = sample.d[0]
        position = setup.x.endogenous[0]
        r = sample.r()
        s = None
        if setup.limits:
            columns = np.column_stack([sample.controls(r), *setup.predictive])
            s = Scaling.of(columns, data.w, sample.levels).apply(columns)
        unit = setup.s_y / spread(d)
        return cls(
            d=d,
            position=position,
            direction=setup.x_scaling.direction(position),
            r=Scaling.of(r, data.w, sample.levels, robust=False).apply(r),
            s=s,
            unit=unit,
            slack=_SLACK * TOLERANCE * unit * float(np.ptp(d)),
        )


class Rounds(NamedTuple):
    """One quantile's rounds of selection.

    Attributes
    ----------
    j0, j1, root
        The first selection and the last, and the fit on the last.
    updates
        The number of selections after the first.
    last_move
        How far the last round moved alpha, if no set of rows had recurred by then.
    delta0
        The first selection's delta, if there was one, for a draw to start from.
    """

    j0: Mask
    j1: Mask
    root: Root
    updates: int = 0
    last_move: float = 0.0
    delta0: Floats | None = None


def clear_rows(data: WeightedSample, treatment: Treatment, a: float) -> list[Mask]:
    """Mark, for each limit, the rows that would be off it under every treatment.

    That is if each row's own effect were a. For a floor, a row is clear if Y > C and
    Y - a D + min(a D_min, a D_max) > C.
    """
    setup = data.setup
    doses = treatment.d if data.w.all() else treatment.d[data.w > 0]
    effects = a * doses.min(), a * doses.max()
    untreated = setup.y.y - a * treatment.d
    clear = []
    for limit, uncensored in zip(setup.limits, setup.uncensored, strict=True):
        worst = min(effects) if limit.sign > 0 else max(effects)
        clear.append(uncensored & (limit.margin(untreated + worst) > treatment.slack))
    return clear


def leading_rows(index: Floats, clear: Mask, w: Floats, needed: float) -> Mask:
    """Keep the rows of highest index that maximise the sum of w (clear - needed).

    So the rows stop where the share that is clear falls below the one that is needed.
    The link only orders them, and a wrong one does little harm.
    """
    live = w > 0
    gains = w * (clear - needed)
    rounding = _ROUNDING * w.sum()
    counted = slice(None) if live.all() else live
    cutoff = best_cutoff(index[counted], gains[counted], steps.INDEX_TIE, rounding)
    return live & (index >= cutoff)


def select(
    data: WeightedSample, treatment: Treatment, u: float, a: float, start: Floats | None
) -> tuple[Mask, Floats]:
    """Select J: the rows whose u-quantile is clear of the limits, if alpha is a.

    Also returns delta, each limit's probit or logit of being clear, on W and C.
    """
    assert treatment.s is not None
    options = data.setup.options
    j = data.w > 0
    delta = np.zeros((len(data.setup.limits), treatment.s.width))
    for k, clear in enumerate(clear_rows(data, treatment, a)):
        near = None if start is None else start[k]
        delta[k] = fit_binary(treatment.s, clear, data.w, options.selection_link, near)
        index = fitted_values(treatment.s, delta[[k]])[0]
        # A quantile is off a limit where less than this share of the rows is on it.
        tail = u if data.setup.limits[k].sign > 0 else 1 - u
        needed = 1 - tail * (1 - options.drop2)
        j &= leading_rows(index, clear, data.w, needed)
    return j, delta


def inverse_regression(
    data: WeightedSample, treatment: Treatment, j: Mask
) -> InverseRegression:
    """Set up the regression of Y - a D on W and Phi, the fit of D on W and Z in J."""
    setup = data.setup
    scaling = setup.x_scaling
    position = [treatment.position]
    rows = j.nonzero()[0]  # a search solves a dozen LPs, so a copy of J soon pays
    d = treatment.d[rows]
    w = data.w[rows]
    r = treatment.r.at(rows)
    phi = fitted_values(r, least_squares(r, d, w)[None])
    del r  # it is as large as X
    if scaling.can_change(position):
        x = data.x.at(rows)
        scaling.change(x, position, phi.T, [d])
    else:
        x = scaling.replacing(setup.x.matrix[rows], position, phi.T)
    return InverseRegression(
        x=x,
        outcome=setup.y.at(rows),
        shift=OutcomeShift.of(x, d, treatment.direction, phi[0]),
        w=w,
        reader=setup.x_scaling.transform[treatment.position],
        unit=treatment.unit,
        reach=reach(setup.y, treatment.unit),
        solver=setup.options.solver,
    )


def is_untouched(data: WeightedSample, treatment: Treatment, root: Root) -> bool:
    """Say whether a fit puts every censored row strictly off its limit.

    Such a row's latent outcome lies further from the fit still, which changes no
    quantile regression. So the fit is exactly the one that the uncut data would give.
    """
    setup = data.setup
    fitted = root.fit.fitted(data.x)[0]
    for limit, uncensored in zip(setup.limits, setup.uncensored, strict=True):
        censored = ~uncensored & (data.w > 0)
        is_off_limit = limit.margin(fitted) > treatment.slack
        if not is_off_limit[censored].all():
            return False
    return True


def select_and_refit(
    data: WeightedSample,
    treatment: Treatment,
    u: float,
    first: Root,
    start: Floats | None,
) -> Rounds:
    """From the fit on all rows, select at alpha and refit until a set of rows recurs.

    If that first fit has no root, the first selection is at 0. A `start` near that
    selection's delta saves time.
    """
    every = data.w > 0
    if not data.setup.limits or is_untouched(data, treatment, first):
        return Rounds(j0=every, j1=every, root=first)

    root = first
    alpha = first.alpha if first.is_found else 0.0
    j, delta = select(data, treatment, u, alpha, start)
    j0 = j
    delta0 = delta
    seen: set[bytes] = set()
    while True:
        updates = len(seen)
        is_first_fit = updates == 0 and (j == every).all()
        if not is_first_fit:
            root = _refit(data, treatment, u, j, alpha, root.hints)
        if not root.is_found or updates == MAX_ROUNDS - 1:
            return Rounds(j0, j, root, updates, root.alpha - alpha, delta0)
        seen.add(_key(j))
        alpha = root.alpha
        following, delta = select(data, treatment, u, alpha, delta)
        if _key(following) in seen:
            return Rounds(j0, j, root, updates, delta0=delta0)
        j = following


def _refit(
    data: WeightedSample,
    treatment: Treatment,
    u: float,
    j: Mask,
    start: float,
    hints: Hints,
) -> Root:
    """Solve for alpha on the rows J; there is no root if they are too few."""
    if not steps.enough(data, j[None])[0]:
        return Root.none(data.x.width)
    return inverse_regression(data, treatment, j).solve(u, start, hints)


def _key(rows: Mask) -> bytes:
    """Return a set of rows in a form that can be looked up."""
    return np.packbits(rows).tobytes()
