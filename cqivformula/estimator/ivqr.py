"""Inverse quantile regression, inside the steps that select uncensored rows.

Chernozhukov and Hansen (2006) choose the alpha at which the instruments have no part in
the quantile of Y - alpha D. Under censoring that holds in the rows whose quantile is
clear of the limits at every D, so each row is scored at its least favourable D.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.errors import count
from cqivformula.estimator import steps
from cqivformula.estimator.interface import (
    FIRST_STAGE_OPTIONS,
    Estimator,
    PointEstimate,
)
from cqivformula.estimator.selection import OtherSelection, Selection, percent
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.options import Options
from cqivformula.solvers.coefficients import Coefficients, Parameters
from cqivformula.solvers.inverse import InverseRegression
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.scaling import Scaling, spread

_MAX_UPDATES = 10
_FAR = 4  # standard errors: twice the reach of a 95% interval
_NO_ROOT = "no coefficient meets the moment condition, as happens with weak instruments"


class Treatment(NamedTuple):
    """D and its instruments, as every draw uses them."""

    d: Floats
    position: int  # of D in X
    direction: Floats  # the scaled coefficients whose fit is D
    r: Matrix  # the intercept, W and Z, scaled
    unit: float  # s_Y / s_D


class Path(NamedTuple):
    """One quantile's first fit and its last, with their rows."""

    j0: Mask
    first: Coefficients
    j: Mask
    last: Coefficients
    updates: int


def inverse_regression(
    data: WeightedSample, treatment: Treatment, j: Mask
) -> InverseRegression:
    """Set up the regression of Y - a D on W and Phi, the fit of D on W and Z in J."""
    setup, (d, position, direction, r, unit) = data.setup, treatment
    w = data.w * j
    phi = fitted_values(r, least_squares(r, d, w)[None])
    x = setup.x_scaling.replacing(setup.x.matrix, [position], phi.T)
    reader = setup.x_scaling.transform[position]
    return InverseRegression(
        x, setup.y, d, w, reader, direction, unit, setup.options.solver
    )


def first_selection(
    data: WeightedSample, treatment: Treatment, start: Floats | None
) -> tuple[Floats, Floats]:
    """Fit the model of censoring; return delta, and each row's index at its worst D."""
    delta, indices = steps.censoring_model(data, start)
    scaling = data.setup.s_scaling or data.setup.x_scaling
    slopes = scaling.restore(delta)[:, treatment.position]
    return delta, indices + [_to_worst(data, treatment.d, slope) for slope in slopes]


def next_selection(
    data: WeightedSample, treatment: Treatment, fit: Coefficients
) -> Mask:
    """Select the rows that a fit puts clear of the limits at every D."""
    setup, fitted = data.setup, fit.fitted(data.x)
    alpha = setup.x_scaling.restore(fit.beta)[0, treatment.position]
    margins = (
        limit.margin(fitted) + _to_worst(data, treatment.d, limit.sign * alpha)
        for limit in setup.limits
    )
    candidates = (
        (margin, (margin > floor) & (data.w > 0))
        for margin, floor in zip(margins, setup.floors, strict=True)
    )
    return steps.trimmed(data, candidates)[0][0]


def follow(
    data: WeightedSample, treatment: Treatment, u: float, j0: Mask, start: Floats | None
) -> Path:
    """Fit on J0, then select and refit until a set of rows recurs, or ten times."""

    def fit(j: Mask, start: Floats | None) -> Coefficients:
        if not steps.enough(data, j[None])[0]:
            return Coefficients.unsolved(1, data.x.width)
        return inverse_regression(data, treatment, j).solve(u, start)

    first = last = fit(j0, start)
    j, seen = j0, [np.packbits(j0).tobytes()]
    while last.solved[0] and len(seen) <= _MAX_UPDATES:
        rows = next_selection(data, treatment, last)
        if (key := np.packbits(rows).tobytes()) in seen:
            break
        seen.append(key)
        j, last = rows, fit(rows, last.beta[0])
    return Path(j0, first, j, last, len(seen) - 1)


def score_statistics(
    data: WeightedSample,
    treatment: Treatment,
    inverse: InverseRegression,
    u: float,
    values: Floats,
    start: Floats,
) -> Floats:
    """Return the z statistic of the moment condition, if D's coefficient were each a.

    It is the instruments' covariance with the signs of the residuals of Y - a D on W.
    It needs no standard error and no strong instruments, and ignores any clusters.
    """
    setup, w, position = data.setup, inverse.w, treatment.position
    x = setup.x_scaling.replacing(setup.x.matrix, [position], np.zeros((w.size, 1)))
    phi = fitted_values(inverse.x, treatment.direction[None])[0]
    phi -= fitted_values(x, least_squares(x, phi, w)[None])[0]
    moments = []
    for a in values:
        regression = replace(inverse.regression(a), x=x)
        fit = regression.solve(np.array([u]), None, start[None])
        residual = regression.outcome.y - fitted_values(x, fit.beta)[0]
        signs = u - (residual < 0)
        # Rows on the fit share the value that makes the signs sum to zero.
        tied = (np.abs(residual) <= 1e-9 * regression.outcome.scale) & (w > 0)
        if tied.any():
            signs[tied] = -(w * signs)[~tied].sum() / w[tied].sum()
        moments.append(w * phi @ signs)
    return np.array(moments) / np.sqrt(u * (1 - u) * np.sum((w * phi) ** 2))


def _to_worst(data: WeightedSample, d: Floats, slope: float) -> Floats:
    """Return how a score with some slope in D changes as D goes to its worse end."""
    values = d[data.w > 0]
    return slope * ((values.min() if slope > 0 else values.max()) - d)


def _paths(
    data: WeightedSample,
    treatment: Treatment,
    indices: Floats | None,
    quantiles: Sequence[int],
    starts: Floats | None,
) -> Iterator[Path]:
    """Run the estimator at some quantiles. With no limit, all rows serve them all."""
    every = data.w > 0
    regression = inverse_regression(data, treatment, every) if indices is None else None
    for k in quantiles:
        u, start = data.setup.u[k], None if starts is None else starts[k]
        if regression is not None:
            fit = regression.solve(u, start)
            yield Path(every, fit, every, fit, 0)
        elif indices is not None:
            j0, _ = steps.step1(data, np.array([u]), indices)
            yield follow(data, treatment, u, j0[0], start)


class IVQR(Estimator):
    """The effect of one treatment, which need not be continuous."""

    has_control_term = False
    defaults = Options(first_stage="ols")
    lacks = (*FIRST_STAGE_OPTIONS, "selection_terms", "extra_steps", "reselect")

    def estimate(self, data: WeightedSample) -> "IVQREstimate":
        """Fit every quantile, each from two-stage least squares."""
        setup, delta, indices = data.setup, None, None
        treatment = _treatment(data)
        if setup.limits:
            delta, indices = first_selection(data, treatment, None)
        paths = _paths(data, treatment, indices, range(setup.u.size), None)
        first, last = (Coefficients.unsolved(setup.u.size, data.x.width) for _ in "01")
        packed, rows = [], []
        for k, path in enumerate(paths):
            first.put(np.array([k]), path.first)
            last.put(np.array([k]), path.last)
            packed.append(np.packbits(path.j))
            rows.append(_diagnostics(data, treatment, setup.u[k], path))
        table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return IVQREstimate(
            parameters=Parameters(last),
            diagnostics=table,
            selection=_Selection(
                last, np.array(packed), treatment, first, table["pct_j0"]
            ),
            treatment=treatment,
            first=first.beta,
            delta=delta,
        )

    def names(self, sample: Sample, *, equals_2sls: bool) -> tuple[str, str]:
        """Name it by whether it has a limit."""
        if sample.limits:
            return "CIVQR", "Censored inverse quantile regression"
        return "IVQR", "Inverse quantile regression"

    def advice(self, sample: Sample, reasons: Sequence[str]) -> str:
        """Point to stronger instruments, or to cqiv() if D's range is too wide."""
        assert sample.d is not None
        advice = []
        if _NO_ROOT in reasons:
            advice.append(
                "Find instruments that move the treatment at that part of the "
                "outcome's distribution, or try other quantiles."
            )
        if set(reasons) - {_NO_ROOT}:
            advice.append(super().advice(sample, reasons))
            if np.unique(sample.d).size > 2:
                advice.append(
                    "A row counts only if it is uncensored over the regressor's whole "
                    "range. For a continuous regressor, cqiv() keeps more rows."
                )
        return " ".join(advice)


@dataclass(frozen=True, kw_only=True)
class IVQREstimate(PointEstimate):
    """The estimate, with the fits on J0 and the model of censoring to start from."""

    treatment: Treatment
    first: Floats
    delta: Floats | None

    def redo(self, data: WeightedSample) -> Parameters:
        """Run the whole estimator again, at each quantile that has an estimate."""
        estimate, indices = self.parameters.coefficients, None
        if data.setup.limits:
            _, indices = first_selection(data, self.treatment, self.delta)
        draw = Coefficients.unsolved(*estimate.beta.shape)
        solved = np.flatnonzero(estimate.solved)
        paths = _paths(data, self.treatment, indices, solved.tolist(), self.first)
        for k, path in zip(solved[:, None], paths, strict=True):
            draw.put(k, path.last)
        return Parameters(draw)


def _treatment(data: WeightedSample) -> Treatment:
    setup, sample = data.setup, data.setup.sample
    assert sample.d is not None and sample.r is not None
    (d,), (position,), r = sample.d, setup.x.endogenous, sample.r()
    scaled = Scaling.of(r, data.w, sample.levels, robust=False).apply(r)
    s_y = 1e9 * min(setup.floors) if setup.limits else setup.y.scale
    direction = setup.x_scaling.direction(position)
    return Treatment(d, position, direction, scaled, s_y / spread(d))


def _diagnostics(
    data: WeightedSample, treatment: Treatment, u: float, path: Path
) -> dict[str, object]:
    sets, reason, unique = np.array([path.j0, path.j]), "", True
    if path.last.solved[0]:
        regression = inverse_regression(data, treatment, path.j)
        unique = regression.is_unique(u, path.last.beta[0])
    elif steps.enough(data, sets)[1]:
        reason = _NO_ROOT
    else:
        which = "a later selection" if path.updates else "the first selection (J0)"
        needed = steps.ROWS_PER_COEFFICIENT * data.x.width
        reason = f"{which} keeps {count(path.j.sum())}, and a fit needs {needed}"
    sizes, shares = sets.sum(axis=1).astype(float), percent(data, sets)
    if not data.setup.limits:
        sizes[:] = shares[:] = np.nan
    return {
        "complete": path.last.solved[0],
        "reason": reason,
        "unique": unique,
        "n_j0": sizes[0],
        "pct_j0": shares[0],
        "n_j1": sizes[1],
        "pct_j1": shares[1],
        "updates": path.updates,
    }


@dataclass(frozen=True)
class _Selection(Selection):
    treatment: Treatment
    first: Coefficients
    pct_j0: Floats

    def last_regression(self, data: WeightedSample, k: int) -> tuple[Floats, Floats]:
        """Return W, with Phi in the place of D, and Y - alpha D."""
        (x, y), j = super().last_regression(data, k), self.rows(data, k)
        d, position, _, r, _ = self.treatment
        x[:, position] = fitted_values(r, least_squares(r, d, data.w * j)[None])[0, j]
        return x, y - data.setup.restore(self.coefficients)[k, position] * d[j]

    def rivals(self, data: WeightedSample, se: Floats | None) -> Floats:
        """Look for another root, or a distant value that passes the score test."""
        setup, treatment = data.setup, self.treatment
        found = np.full(self.coefficients.beta.shape[0], np.nan)
        for k in np.flatnonzero(self.coefficients.solved).tolist():
            u, beta = setup.u[k], self.coefficients.beta[k]
            inverse = inverse_regression(data, treatment, self.rows(data, k))
            found[k] = inverse.other_root(u, beta)
            if se is None or not np.isfinite(se[k]):
                continue
            far = inverse.read(beta) + _FAR * se[k] * np.array([-1, 1])
            z = score_statistics(data, treatment, inverse, u, far, beta)
            if (passes := np.abs(z) < 1.96).any():
                found[k] = far[passes][-1]
        return setup.sign * found

    def others(self, data: WeightedSample) -> list[OtherSelection]:
        """Return the fit on J0."""
        remedy = (
            "The first selection ignores the endogeneity, so some move is expected. A "
            "large one can also mean that the effect differs among rows, and the "
            "estimate then describes only those selected. To check, fit separate "
            "groups of rows, or report both estimates."
        )
        beta = data.setup.restore(self.first)
        return [OtherSelection(beta, self.pct_j0, "the first selection keeps", remedy)]
