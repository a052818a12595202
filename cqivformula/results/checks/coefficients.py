"""Which quantiles and coefficients have no estimate, or more than one."""

import numpy as np

from cqivformula.arrays import Ints, Mask
from cqivformula.errors import CQIVError, count, listing, name_quantiles
from cqivformula.notes import MOST_WORDS, QUANTILES, Gravity, Notes
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    is_quantile_regression,
    is_regression,
)
from cqivformula.results.fixed_effects import fixed_effects

_LISTED = 20  # causes
_NAMED = 3  # terms


def marked_terms(fitted: Evidence, cells: Mask) -> list[str]:
    """Name the terms that have a marked cell, in a mask of quantiles by terms."""
    terms = fitted.terms_of(fitted.estimation.tables[0])
    return [terms[j].name for j in np.flatnonzero(cells.any(axis=0))]


def terms_among(fitted: Evidence, cells: Mask) -> str:
    """List those terms for a sentence."""
    return listing(marked_terms(fitted, cells), _NAMED)


@check(is_quantile_regression)
def failed_quantiles(fitted: Evidence, notes: Notes) -> None:
    """Say why a quantile has no estimate; raise if none has one."""
    u = np.array(fitted.options.quantiles)
    table = fitted.estimation.diagnostics
    failed = ~table["complete"]
    if not failed.any():
        return
    reasons = table["reason"]

    def why(k: Ints) -> str:
        causes = list(dict.fromkeys(reasons[k]))
        parts = []
        for cause in causes[:_LISTED]:
            affected = u[k][reasons[k] == cause]
            parts.append(f"at {name_quantiles(affected)}, {cause}")
        if len(causes) > _LISTED:
            parts.append("and more like these")
        advice = fitted.estimator.advice(fitted.model.sample, causes)
        return f"{'; '.join(parts)}. {advice}"

    if failed.all():
        raise CQIVError(f"No quantile has an estimate: {why(np.arange(u.size))}")

    def sentence(k: Ints) -> str:
        whole = f"Some quantiles have no estimate, and are NaN: {why(k)}"
        if len(whole.split()) <= MOST_WORDS:
            return whole
        return (
            f"There is no estimate at {QUANTILES}. At {u[k[0]]:g}, {reasons[k[0]]}. "
            "diagnostics() gives each reason. Use other quantiles, or fewer terms."
        )

    notes.add_at(fitted.options.quantiles, failed, sentence, Gravity.MISSING)


@check(is_regression)
def separation(fitted: Evidence, notes: Notes) -> None:
    """Refuse an infinite Tobit coefficient, unless it is only a category's level."""
    if fitted.estimator.fits_quantiles:
        return
    columns = fitted.stage.reported.columns
    names = []
    for column, value in zip(columns, fitted.estimation.values[0], strict=True):
        if np.isnan(value) and column.term and not column.is_dummy:
            names.append(column.name)
    if names:
        verb = "sets" if len(names) == 1 else "together set"
        raise CQIVError(
            f"The likelihood has no maximum: {listing(names)} {verb} apart rows that "
            "are all censored, so a coefficient grows without end. Leave out those "
            "rows, and the term that marks them."
        )


@check(is_regression)
def unidentified_terms(fitted: Evidence, notes: Notes) -> None:
    """Name the coefficients that the selected rows do not identify."""
    fit = fitted.estimation
    columns = fitted.stage.reported.columns
    missing = fitted.unidentified
    if not missing.any():
        return
    rows = fit.regression.unidentified_rows(fitted.data)
    has_intercept = not columns[0].term
    has_base = has_intercept and any(column.is_dummy for column in columns)

    def sentence(k: Ints) -> str:
        text = (
            f"At {QUANTILES}, the rows selected as uncensored do not identify "
            f"{terms_among(fitted, missing[k])}. The other coefficients are valid. Up "
            f"to {count(rows[k].max())} have no prediction."
        )
        if has_base and missing[k, 0].any():
            text += " Try another base level."
        return text

    notes.add_at(
        fitted.options.quantiles,
        missing.any(axis=1),
        sentence,
        Gravity.MISSING,
        terms=marked_terms(fitted, missing),
    )


@check(is_regression)
def unidentified_levels(fitted: Evidence, notes: Notes) -> None:
    """Count the fixed effects that have no estimate."""
    names = fitted.model.spec.effects
    if not names:
        return
    table = fixed_effects(fitted)
    is_complete = fitted.estimation.diagnostics["complete"]
    gaps = np.where(is_complete, table.isna().sum().to_numpy(), 0)
    if not gaps.any():
        return
    rows = fitted.estimation.regression.unidentified_rows(fitted.data)
    notes.add_at(
        fitted.options.quantiles,
        gaps,
        lambda k: (
            f"At {QUANTILES}, the uncensored rows do not identify up to "
            f"{gaps[k].max():,} of the {count(len(table), 'level')} of "
            f"{listing(names)}. Those are NaN in fixed_effects(), and "
            f"up to {count(rows[k].max())} have no fitted value, and so "
            "no prediction. The coefficients are still valid."
        ),
    )


@check(is_quantile_regression)
def tied_optima(fitted: Evidence, notes: Notes) -> None:
    """Say where the tie-break left more than one answer."""
    table = fitted.estimation.diagnostics
    notes.add_at(
        fitted.options.quantiles,
        table["complete"] & ~table["unique"],
        f"At {QUANTILES}, a linear program has several equally good answers. The "
        "estimate rests on one of them, the same on every run.",
    )
