"""Whether the bootstrap's draws can bear the standard errors."""

import numpy as np

from cqivformula.errors import listing, name_quantiles
from cqivformula.estimates.derived import gravity_of_lost_draws
from cqivformula.estimates.distribution import count_draws
from cqivformula.notes import QUANTILES, TERMS, Gravity, Notes
from cqivformula.results.checks.coefficients import marked_terms, terms_among
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    is_quantile_regression,
    is_regression,
)

_ENOUGH_DRAWS = 40
_FEW_VALUES = 5


@check()
def failed_draws(fitted: Evidence, notes: Notes) -> None:
    """Count the draws that have no estimate, at a quantile or of a term."""
    fit = fitted.estimation
    quantiles = fitted.options.quantiles
    if fit.draws is None:
        return
    reps = len(fit.draws)
    table = fit.diagnostics
    failed = np.where(table["complete"], table["failed_draws"], 0)
    # The draws that ran at a quantile, but lack a term that the estimate has.
    gaps = np.isnan(fit.draws).sum(axis=0) - failed[:, None]
    gaps[np.isnan(fit.values)] = 0

    kind = "bootstrap draws"
    others = "the other draws"
    if fitted.model.sample.design.scale:
        kind = "replicates"
        others = "the others, with a scale that is raised in proportion"

    def where(k: int) -> str:
        name = name_quantiles([quantiles[k]]).removeprefix("quantile ")
        return f"{failed[k]} at {name}"

    notes.add_at(
        quantiles,
        failed,
        lambda k: (
            f"Of {reps} {kind}, some have no estimate: "
            f"{listing(map(where, k))}. Inference there uses {others}, and can "
            "understate the uncertainty."
        ),
        gravity_of_lost_draws(failed, reps),
    )
    notes.add_at(
        quantiles,
        gaps.any(axis=1),
        lambda k: (
            f"At {QUANTILES}, some {kind} do not identify "
            f"{terms_among(fitted, gaps[k] > 0)}: at most {gaps[k].max()} of {reps}. "
            f"Inference on such a term uses {others}."
        ),
        # A term that the estimate itself lacks somewhere has had its warning.
        gravity_of_lost_draws(gaps * ~fitted.unidentified.any(axis=0), reps),
        terms=marked_terms(fitted, gaps > 0),
    )


@check(is_regression)
def constant_draws(fitted: Evidence, notes: Notes) -> None:
    """Warn of a standard error of zero."""
    if fitted.standard_errors is None:
        return
    stuck = fitted.standard_errors == 0
    notes.add_at(
        fitted.options.quantiles,
        stuck.any(axis=1),
        lambda k: (
            f"At {QUANTILES}, every draw gives the same estimate of "
            f"{terms_among(fitted, stuck[k])}. Ties in the outcome cause this, as with "
            "a count, and the method assumes a continuous one. So there is no "
            "standard error."
        ),
        Gravity.MISSING,
        f"At {QUANTILES}, no draw moves {TERMS}, so there is no standard error.",
        terms=marked_terms(fitted, stuck),
    )


@check(is_quantile_regression)
def lumpy_draws(fitted: Evidence, notes: Notes) -> None:
    """Warn of a coefficient whose draws move only among a few values."""
    _, draws = fitted.coefficients
    if draws is None or len(draws) < _ENOUGH_DRAWS:
        return
    steps = np.diff(np.sort(draws, axis=0), axis=0) > fitted.resolution
    sizes = 1 + steps.sum(axis=0)
    is_lumpy = (
        (sizes > 1) & (sizes <= _FEW_VALUES) & (count_draws(draws) >= _ENOUGH_DRAWS)
    )
    notes.add_at(
        fitted.options.quantiles,
        is_lumpy.any(axis=1),
        lambda k: (
            f"At {QUANTILES}, the draws of {terms_among(fitted, is_lumpy[k])} take "
            "only a few values. The outcome is too tied, as a count is, for this "
            "quantile to show a small effect. Fit the mean with tobit() too."
        ),
        Gravity.INFERENCE,
        f"At {QUANTILES}, ties leave {TERMS} only a few possible values.",
        terms=marked_terms(fitted, is_lumpy),
    )
