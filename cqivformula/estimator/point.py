"""The estimate under the user's own weights, with the paper's diagnostics."""

import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Mask
from cqivformula.errors import count
from cqivformula.estimator import steps
from cqivformula.estimator.algorithm import Trace, one_step, powell, three_steps
from cqivformula.estimator.setup import WeightedSample
from cqivformula.solvers.coefficients import Coefficients, Parameters

log = logging.getLogger(__name__)

Diagnostics = dict[str, NDArray[Any]]

_SELECTION_COLUMNS = (
    *("k0", "varsigma1", "n_j0", "pct_j0", "n_j1", "pct_j1", "pct_above_censor"),
    *("pct_j0_in_j1", "n_j1_not_j0", "objective_step2"),
)
# What the columns of the first and of the second limit end in.
_ENDS = ("", "_high")
UNSOLVED = "the linear program could not be solved"
UNIDENTIFIED = "the selected rows identify no term"
_ON_CENSORING_POINT = "the fit lies on the censoring point"


@dataclass(frozen=True)
class PointEstimate:
    """Scaled coefficients at every quantile, from which each draw starts."""

    estimate: Parameters
    beta0: Floats
    delta: Floats | None  # the coefficients of the model of censoring
    rows: NDArray[np.uint8]  # the rows of each final LP, eight to a byte
    diagnostics: Diagnostics

    def redo(self, data: WeightedSample) -> Parameters:
        """Return the estimate under other weights, at each quantile that has one."""
        setup, estimate = data.setup, self.estimate.coefficients
        draw = Coefficients.unsolved(*estimate.beta.shape)
        if setup.limits and setup.options.reselect:
            _, index = steps.censoring_model(data, self.delta)
        for k in setup.groups(np.flatnonzero(estimate.solved)):
            u, beta = setup.u[k], estimate.at(k)
            if not setup.limits:
                fits = data.regression.solve(u, None, beta.beta)
            elif setup.options.reselect:
                fits = three_steps(data, u, index, self.beta0[k]).estimate
            else:
                ends = _ENDS[: len(setup.limits)]
                cutoffs = [self.diagnostics[f"varsigma1{end}"][k] for end in ends]
                fits = one_step(data, u, beta, np.array(cutoffs))
            draw.beta[k], draw.null[k] = fits
        return Parameters(draw)


class _Group(NamedTuple):
    estimate: Coefficients
    beta0: Floats
    rows: NDArray[np.uint8]
    diagnostics: Diagnostics


def point_estimate(data: WeightedSample) -> PointEstimate:
    """Run the second stage at every quantile."""
    setup, delta = data.setup, None
    quantiles = [setup.u[k] for k in setup.groups(np.arange(setup.u.size))]
    if setup.limits:
        delta, index = steps.censoring_model(data, None)
        log.info(
            "Step 1: fitted a %s of being uncensored.", setup.options.selection_link
        )
        groups = [_censored(data, u, index) for u in quantiles]
    else:
        groups = [_uncensored(data, u) for u in quantiles]
    estimates, beta0, rows, tables = zip(*groups, strict=True)
    table = {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}
    _log(data, table)
    return PointEstimate(
        Parameters(Coefficients(*map(np.concatenate, zip(*estimates, strict=True)))),
        np.concatenate(beta0),
        delta,
        np.concatenate(rows),
        table,
    )


def _censored(data: WeightedSample, u: Floats, index: Floats) -> _Group:
    trace = three_steps(data, u, index, None)
    rows = np.packbits(np.where(trace.improved[:, None], trace.j1, trace.j0), axis=1)
    table = censored(data, u, trace)
    return _Group(trace.estimate, trace.beta0.beta, rows, table)


def _uncensored(data: WeightedSample, u: Floats) -> _Group:
    beta = data.regression.solve(u)
    rows = np.tile(np.packbits(data.w > 0), (u.size, 1))
    return _Group(beta, beta.beta, rows, uncensored(data, u, beta))


def _log(data: WeightedSample, table: Diagnostics) -> None:
    for k, u in enumerate(data.setup.options.quantiles):
        row = {name: column[k] for name, column in table.items()}
        if data.setup.limits:
            log.info(
                "Quantile %g, step 1: k0 = %.6g selects %d rows as J0.",
                *(u, row["k0"], row["n_j0"]),
            )
        if not np.isnan(row["n_j1"]):
            log.info(
                "Quantile %g, step 2: objective %.6g; varsigma1 = %.6g selects %d "
                "rows as J1.",
                *(u, row["objective_step2"], row["varsigma1"], row["n_j1"]),
            )
        if row["complete"]:
            step = "step 3" if data.setup.limits else "all rows"
            log.info(
                "Quantile %g, %s: objective %.6g.", u, step, row["objective_step3"]
            )
        else:
            log.info("Quantile %g has no estimate: %s.", u, row["reason"])


def censored(data: WeightedSample, u: Floats, trace: Trace) -> Diagnostics:
    """Describe steps 1 to 3; what a failed quantile did not reach is NaN."""
    j0, j1 = trace.j0, trace.j1
    above = steps.off_limits(data, trace.beta0)

    def percent(rows: Mask) -> Floats:
        return 100 * np.array([(data.w * kept).sum() for kept in rows]) / data.w.sum()

    def after_step2(values: Floats) -> Floats:
        return np.where(trace.beta0.solved, values, np.nan)

    unique = [data.regression.unique(u, rows, fits) for rows, fits in trace.lps]
    pct_j0 = percent(j0)
    return {
        "complete": trace.estimate.solved,
        "reason": _reasons(data, trace, above),
        "unique": np.all(unique, axis=0),
        **{f"k0{end}": k0 for end, k0 in zip(_ENDS, trace.k0, strict=False)},
        **{
            f"varsigma1{end}": after_step2(cutoff)
            for end, cutoff in zip(_ENDS, trace.varsigma1, strict=False)
        },
        "n_j0": j0.sum(axis=1),
        "pct_j0": pct_j0,
        "n_j1": after_step2(j1.sum(axis=1)),
        "pct_j1": after_step2(percent(j1)),
        "pct_above_censor": after_step2(percent(above)),
        "pct_j0_in_j1": 100 * (percent(j0 & j1) / after_step2(pct_j0)),
        "n_j1_not_j0": after_step2((j1 & ~j0).sum(axis=1)),
        "objective_step2": powell(data, u, trace.beta0),
        "objective_step3": powell(data, u, trace.beta1.where(trace.estimate.solved)),
    }


def uncensored(data: WeightedSample, u: Floats, beta: Coefficients) -> Diagnostics:
    """Describe plain quantile regressions, which select no rows."""
    return {
        "complete": beta.solved,
        "reason": np.where(beta.solved, "", UNSOLVED),
        "unique": data.regression.unique(u, None, beta),
        **{name: np.full(u.size, np.nan) for name in _SELECTION_COLUMNS},
        "objective_step3": powell(data, u, beta),
    }


def _reasons(data: WeightedSample, trace: Trace, above: Mask) -> NDArray[np.str_]:
    def too_few(name: str, rows: Mask) -> list[str]:
        needed = steps.ROWS_PER_COEFFICIENT * data.x.width
        return [
            f"{name} keeps {count(n)}, and a fit needs {needed}"
            for n in rows.sum(axis=1)
        ]

    # The first that applies is the reason.
    causes = [
        (trace.estimate.solved, ""),
        (~steps.enough(data, trace.j0), too_few("the first selection (J0)", trace.j0)),
        (~trace.beta0.solved, UNSOLVED),
        (~steps.enough(data, above), _ON_CENSORING_POINT),
        (~steps.enough(data, trace.j1), too_few("the second selection (J1)", trace.j1)),
        (~trace.beta1.solved, UNSOLVED),
        (~data.setup.identifies(trace.beta1), UNIDENTIFIED),
    ]
    conditions, reasons = zip(*causes, strict=True)
    return np.select(conditions, reasons, _ON_CENSORING_POINT)
