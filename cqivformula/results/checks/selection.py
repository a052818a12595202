"""Whether the rows that were selected as uncensored can bear the estimate."""

import numpy as np

from cqivformula.arrays import Ints
from cqivformula.errors import CQIVError, count
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.results.checks.coefficients import terms_among
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    is_regression,
    selects_by_any_treatment,
    selects_by_own_treatment,
    selects_rows,
)

_ROWS_PER_COEFFICIENT = 10
_STILL_MOVING = 0.5  # standard errors
_MOST_ROWS = 90  # percent of the weight


@check(is_regression)
def few_rows(fitted: Evidence, notes: Notes) -> None:
    """Warn of a fit on under ten uncensored rows for each coefficient."""
    table = fitted.estimation.diagnostics
    p = fitted.estimation.values.shape[1]
    used = fitted.estimation.used
    rows = np.full(1, (used & ~fitted.model.sample.censored).sum())
    which = "uncensored rows" if fitted.model.sample.limits else "rows"
    if fitted.estimator.fits_quantiles:
        rows = np.fmin(np.fmin(table["n_j0"], table["n_j1"]), used.sum())
        which = "rows, in one of its steps," if fitted.model.sample.limits else "rows"
    notes.add_at(
        fitted.options.quantiles,
        table["complete"] & (rows < _ROWS_PER_COEFFICIENT * p),
        lambda k: (
            f"At {QUANTILES}, the fit rests on as few as {rows[k].min():.0f} {which} "
            f"for {count(p, 'coefficient')}. Estimates and standard errors are fragile "
            f"with under {_ROWS_PER_COEFFICIENT} rows for each."
        ),
        Gravity.BIAS,
        f"The fit at {QUANTILES} rests on few rows.",
    )


@check(selects_rows, checks_validity)
def on_a_limit(fitted: Evidence, notes: Notes) -> None:
    """Warn of a fit that passes through more censored rows than a vertex needs.

    A slope that this makes exactly 0 is withheld.
    """
    rows = fitted.selection.rows_on_limits(fitted.data)
    is_on = rows > fitted.estimation.regression.width
    values, _ = fitted.coefficients
    is_slope = [bool(column.term) for column in fitted.stage.reported.columns]
    is_flat = is_on[:, None] & (values == 0) & is_slope
    if is_flat.all():
        raise CQIVError(
            "No quantile has an estimate: the fit lies on the censoring point. Use "
            "quantiles further from that limit."
        )
    fitted.withhold(is_flat)

    def sentence(k: Ints) -> str:
        flat = terms_among(fitted, is_flat[k])
        lost = (
            f" That makes the slope of {flat} exactly 0, so it is NaN." if flat else ""
        )
        return (
            f"At {QUANTILES}, the estimate lies on a censoring point in up to "
            f"{rows[k].max():,} distinct rows that it was fitted to, where it just "
            f"reproduces the limit.{lost} Use quantiles further from that limit."
        )

    notes.add_at(
        fitted.options.quantiles,
        is_on,
        sentence,
        # A group that is unidentified at other quantiles has had its warning.
        Gravity.NOTE
        if fitted.unidentified.any() and not is_flat.any()
        else Gravity.BIAS,
        f"The fit at {QUANTILES} lies on a limit for some rows.",
    )


@check(selects_by_any_treatment)
def part_of_the_sample(fitted: Evidence, notes: Notes) -> None:
    """Say whom the estimate describes, where many rows were not selected.

    It is a note and not a warning, since a model that is right needs it too.
    """
    table = fitted.estimation.diagnostics
    percent = table["pct_j1"]
    who = "whose quantile is clear of the censoring under every treatment"

    is_part = table["complete"] & (percent < _MOST_ROWS)
    other = ""
    if is_part.any() and fitted.model.sample.has_compliers:
        other = " qte() gives the effect on all compliers."

    def sentence(k: Ints) -> str:
        low = f"{percent[k].min():.0f}%"
        high = f"{percent[k].max():.0f}%"
        share = low if low == high else f"{low} to {high}"
        return (
            f"At {QUANTILES}, the estimate describes only the {share} of the sample "
            f"that was selected: the rows {who}. The effect on the others may differ. "
            f"The fit's attribute selected marks those rows.{other}"
        )

    notes.add_at(
        fitted.options.quantiles,
        is_part,
        sentence,
        caveat=f"At {QUANTILES}, the estimate describes only the selected rows, {who}.",
    )


@check(selects_by_any_treatment)
def still_moving(fitted: Evidence, notes: Notes) -> None:
    """Warn if the rounds of selection ended while they still moved D's coefficient."""
    if fitted.yardstick is None:
        return
    d = fitted.model.endogenous[0]
    move = np.abs(fitted.estimation.diagnostics["last_move"])
    errors = move / fitted.yardstick[:, fitted.stage.terms.index(d)]
    notes.add_at(
        fitted.options.quantiles,
        errors > _STILL_MOVING,
        lambda k: (
            f"At {QUANTILES}, the estimate depends on which rows are selected. The "
            f"selection did not settle, and still moves the coefficient of {d} by "
            f"{errors[k].max():.1f} standard errors. Use quantiles further from the "
            "limit, or enrich the model with squares or interactions of the controls."
        ),
        Gravity.BIAS,
        f"The estimate at {QUANTILES} depends on which rows are selected.",
    )


@check(selects_by_own_treatment, checks_validity)
def extrapolation(fitted: Evidence, notes: Notes) -> None:
    """Say that no check sees the rows which were not selected, if those are many."""
    table = fitted.estimation.diagnostics
    percent = table["pct_j1"]
    notes.add_at(
        fitted.options.quantiles,
        table["complete"] & (percent < _MOST_ROWS),
        lambda k: (
            f"At {QUANTILES}, as little as {percent[k].min():.0f}% of the sample was "
            "selected. For the rest the fit is an extrapolation, which no check can "
            "test."
        ),
        caveat="For rows that were not selected, the fit is an extrapolation.",
    )
