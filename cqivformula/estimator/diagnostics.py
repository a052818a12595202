"""The paper's diagnostics of steps 1 to 3, and why a quantile has no estimate."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.errors import count
from cqivformula.estimator import steps
from cqivformula.estimator.interface import Diagnostics
from cqivformula.estimator.selection import percent
from cqivformula.estimator.setup import WeightedSample
from cqivformula.estimator.steps import Step, powell
from cqivformula.solvers.coefficients import Coefficients

log = logging.getLogger(__name__)

_SELECTION_COLUMNS = (
    "k0",
    "varsigma1",
    "n_j0",
    "pct_j0",
    "n_j1",
    "pct_j1",
    "pct_above_censor",
    "pct_j0_in_j1",
    "n_j1_not_j0",
    "extra_steps",
    "objective_step2",
)
# What the columns of the first and of the second limit end in.
_ENDS = ("", "_high")
UNSOLVED = "the linear program could not be solved"
_UNIDENTIFIED = "the selected rows identify no term"
_ON_CENSORING_POINT = "the fit lies on the censoring point"
_WORSE_THAN_NONE = "the fit is worse than putting every row on the limit"


class Trace(NamedTuple):
    """Everything that steps 1 to 3 found, at a group of quantiles."""

    fits: list[Step]  # on J0, on J1, and then as they stood after each extra step
    extra_steps: Ints
    improved: Mask  # whether the estimate is the last fit, and not beta0
    estimate: Coefficients
    is_worse: Mask | bool = False  # than putting every row on a limit


def joined(tables: Sequence[Diagnostics]) -> Diagnostics:
    """Join the tables of several batches of quantiles."""
    return {name: np.concatenate([t[name] for t in tables]) for name in tables[0]}


def log_steps(data: WeightedSample, table: Diagnostics) -> None:
    """Report each step to the logger."""
    if data.setup.limits:
        link = data.setup.options.selection_link
        log.info("Step 1: fitted a %s of being uncensored.", link)
    for k, u in enumerate(data.setup.options.quantiles):
        row = {name: column[k] for name, column in table.items()}
        if data.setup.limits:
            log.info(
                "Quantile %g, step 1: k0 = %.6g selects %d rows as J0.",
                u,
                row["k0"],
                row["n_j0"],
            )
        if not np.isnan(row["n_j1"]):
            log.info(
                "Quantile %g, step 2: objective %.6g; varsigma1 = %.6g selects %d "
                "rows as J1.",
                u,
                row["objective_step2"],
                row["varsigma1"],
                row["n_j1"],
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
    j0, k0, beta0 = trace.fits[0]
    j1, varsigma1, beta1 = trace.fits[-1]
    above = steps.off_limits(data, beta0)

    def after_step2(values: Floats) -> Floats:
        return np.where(beta0.solved, values, np.nan)

    unique = [data.regression.unique(u, fit.rows, fit.beta) for fit in trace.fits]
    pct_j0 = percent(data, j0)
    return {
        "complete": trace.estimate.solved,
        "reason": _reasons(data, trace, above),
        "unique": np.all(unique, axis=0),
        **_for_each_limit("k0", k0),
        **_for_each_limit("varsigma1", after_step2(varsigma1)),
        "n_j0": j0.sum(axis=1),
        "pct_j0": pct_j0,
        "n_j1": after_step2(j1.sum(axis=1)),
        "pct_j1": after_step2(percent(data, j1)),
        "pct_above_censor": after_step2(percent(data, above)),
        "pct_j0_in_j1": 100 * (percent(data, j0 & j1) / after_step2(pct_j0)),
        "n_j1_not_j0": after_step2((j1 & ~j0).sum(axis=1)),
        "extra_steps": trace.extra_steps,
        "objective_step2": powell(data, u, beta0),
        "objective_step3": powell(data, u, beta1.where(trace.estimate.solved)),
    }


def _for_each_limit(name: str, cutoffs: Floats) -> Diagnostics:
    """Return a column for each limit, from cut-offs that are limits by quantiles."""
    return {name + end: row for end, row in zip(_ENDS, cutoffs, strict=False)}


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
    """Say why each quantile has no estimate; empty where it has one."""
    j0, _, beta0 = trace.fits[0]
    j1, _, beta1 = trace.fits[-1]

    def too_few(name: str, rows: Mask) -> list[str]:
        needed = steps.ROWS_PER_COEFFICIENT * data.x.width
        return [
            f"{name} keeps {count(n)}, and a fit needs {needed}"
            for n in rows.sum(axis=1)
        ]

    # The first that applies is the reason.
    causes = [
        (trace.estimate.solved, ""),
        (np.broadcast_to(trace.is_worse, len(j0)), _WORSE_THAN_NONE),
        (~steps.enough(data, j0), too_few("the first selection (J0)", j0)),
        (~beta0.solved, UNSOLVED),
        (~steps.enough(data, above), _ON_CENSORING_POINT),
        (~steps.enough(data, j1), too_few("the second selection (J1)", j1)),
        (~beta1.solved, UNSOLVED),
        (~data.setup.identifies(beta1), _UNIDENTIFIED),
    ]
    conditions, reasons = zip(*causes, strict=True)
    return np.select(conditions, reasons, _ON_CENSORING_POINT)
