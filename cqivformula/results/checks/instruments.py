"""Whether the instruments are strong enough, and whether the estimate rests on them."""

from dataclasses import replace
from itertools import compress

import numpy as np

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import listing
from cqivformula.estimator.strength import strength
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    has_control_term,
    is_regression,
)
from cqivformula.results.robust_sets import STRONG_F, disagree

_WEAK_F = 10
# The bound on the index in `many_instruments`: a bias in standard errors, under strong
# endogeneity.
_LARGE_BIAS = 0.5
_SINGULAR = (
    "the variance of the instruments' coefficients is singular, as with few clusters, "
    "or with levels of one row"
)


@check()
def weak_instruments(fitted: Evidence, notes: Notes) -> None:
    """Warn of an effective F under 10, and say why an F statistic is missing."""
    _moderately_strong(fitted, notes)
    on_selected = fitted.effective_f_on_selected
    if on_selected is not None:
        _weak_on_selected_rows(fitted, on_selected, notes)
        return
    names = fitted.model.endogenous
    f = {d: s.effective_f for d, s in zip(names, fitted.strengths, strict=True)}
    kind = "effective conditional" if len(names) > 1 else "effective"
    weak = [d for d in names if f[d] < _WEAK_F]
    if weak:
        values = _by_regressor(fitted, {d: f"{f[d]:.3g}" for d in weak})
        text = (
            f"The instruments are weak: their {kind} F statistic is {values}, below "
            f"{_WEAK_F}. Estimates may be biased, and standard errors mislead."
        )
        if len(names) > 1:
            text += (
                " Instruments that move the regressors alike cannot tell them apart."
            )
        notes.warn(text, Gravity.IDENTIFICATION, "The instruments are weak.")
    if np.isnan(list(f.values())).any():
        notes.warn(
            f"The instruments' strength cannot be measured: {_SINGULAR}. They may be "
            "weak.",
            Gravity.IDENTIFICATION,
            "The instruments' strength cannot be measured.",
        )
    elif any(np.isnan(strength.f) for strength in fitted.strengths):
        notes.add(
            f"The first-stage F statistic is NaN, as {_SINGULAR}. Use the effective F."
        )


def _by_regressor(fitted: Evidence, figures: dict[str, str]) -> str:
    """List figures, each with its regressor's name if the model has several."""
    if len(fitted.model.endogenous) > 1:
        return listing(f"{figure} for {name}" for name, figure in figures.items())
    return listing(figures.values())


def _moderately_strong(fitted: Evidence, notes: Notes) -> None:
    """Note an effective F that is over 10, but short of Montiel Olea and Pflueger's."""
    f = fitted.lowest_effective_f
    if _WEAK_F <= f < STRONG_F and fitted.estimator.conventions.checks_validity:
        text = (
            "The instruments are only moderately strong: their effective F statistic "
            f"is {f:.3g}, below {STRONG_F}."
        )
        if fitted.weak_iv:
            text += " The robust set does not rely on it."
        notes.add(text)


def _weak_on_selected_rows(fitted: Evidence, f: Floats, notes: Notes) -> None:
    """Judge the instruments by the rows in use. They may move only censored ones."""
    quantiles = fitted.options.quantiles
    on_all_rows = fitted.strengths[0].effective_f

    def sentence(k: Ints) -> str:
        return (
            f"At {QUANTILES}, the instruments are weak: their effective F statistic "
            f"on the selected rows is as low as {f[k].min():.3g}, below {_WEAK_F}. On "
            f"all rows it is {on_all_rows:,.1f}. Estimates may be biased."
        )

    notes.add_at(
        quantiles,
        f < _WEAK_F,
        sentence,
        Gravity.IDENTIFICATION,
        f"The instruments are weak at {QUANTILES}.",
    )
    notes.add_at(
        quantiles,
        np.isnan(f) & fitted.estimation.diagnostics["complete"],
        f"At {QUANTILES}, the instruments' strength cannot be measured on the selected "
        f"rows: {_SINGULAR}. They may be weak.",
        Gravity.IDENTIFICATION,
        "The instruments' strength cannot be measured.",
    )


@check(is_regression, checks_validity)
def many_instruments(fitted: Evidence, notes: Notes) -> None:
    """Warn where the first stage fits so much noise that it keeps the endogeneity.

    With k instruments and an effective F, the index of that bias is (k - 2) / sqrt(kF).
    """
    k = len(fitted.model.instruments)
    f = fitted.lowest_effective_f
    if k - 2 > _LARGE_BIAS * np.sqrt(k * f):
        notes.warn(
            f"There are too many instruments for their strength: {k:,} columns, with "
            f"an effective F of {f:.3g}. That biases the estimate towards one that "
            "ignores the endogeneity. Keep only the few instruments that you have most "
            "reason to think strong.",
            Gravity.IDENTIFICATION,
            "There are too many instruments for their strength.",
        )


@check()
def unbounded_sets(fitted: Evidence, notes: Notes) -> None:
    """Warn of a robust set with no end, where the F statistic gives no such warning."""
    if fitted.weak_iv is None or fitted.lowest_effective_f < _WEAK_F:
        return
    sets = fitted.weak_iv.sets
    is_unbounded = [bool(found and np.isinf(found.ends).any()) for found in sets]
    notes.add_at(
        fitted.options.quantiles,
        is_unbounded,
        f"At {QUANTILES}, the instruments do not bound the effect, though their F "
        "statistic is not low. They may move few of the rows near that part of the "
        "outcome's distribution.",
        Gravity.IDENTIFICATION,
        f"The instruments do not bound the effect at {QUANTILES}.",
    )


@check()
def overidentification(fitted: Evidence, notes: Notes) -> None:
    """Warn if J rejects, by Bonferroni's bound over the quantiles."""
    if fitted.weak_iv is None:
        return
    sets = fitted.weak_iv.sets
    p = np.array([found.j_p_value if found else np.nan for found in sets])
    notes.add_at(
        fitted.options.quantiles,
        disagree(sets),
        lambda k: (
            f"At {QUANTILES}, the instruments disagree: the test of overidentification "
            f"has a p-value of {p[k].min():.2g}. One of them may move the outcome "
            "directly. An effect that differs among rows can cause this too. Fit each "
            "instrument alone, and compare."
        ),
        Gravity.IDENTIFICATION,
        f"The instruments disagree at {QUANTILES}.",
    )


@check(has_control_term, checks_validity)
def weak_for_products(fitted: Evidence, notes: Notes) -> None:
    """Warn if the instruments move D, but hardly tell its products from it."""
    model = fitted.model
    sample = model.sample
    columns = model.product_columns
    kept = [column.name in fitted.stage.terms for column in columns]
    if not any(kept):
        return
    assert sample.d is not None
    products = np.vstack([found.values for found in sample.products.values()])[kept]
    every = replace(sample, d=np.vstack([sample.d, products]))
    strengths = strength(every)[len(sample.d) :]
    f = {
        column.name: found.effective_f
        for column, found in zip(compress(columns, kept), strengths, strict=True)
        if found.effective_f < _WEAK_F
    }
    if f:
        notes.warn(
            f"The instruments are weak for {listing(f)}: the effective conditional F "
            f"statistic is as low as {min(f.values()):.3g}, below {_WEAK_F}. Estimates "
            "may be biased and intervals too narrow.",
            Gravity.IDENTIFICATION,
            f"The instruments are weak for {listing(f)}.",
        )


@check(has_control_term, checks_validity)
def plain_control_term(fitted: Evidence, notes: Notes) -> None:
    """Say what the paper's one control term assumes, unless the formula mends that."""
    model = fitted.model
    if model.plain is not None or not model.spec.controlled:
        return
    spans_residuals = all(model.has_residual) or not fitted.has_ranks
    if not (spans_residuals and fitted.stage.endogenous_is_linear):
        notes.add(
            'With control_terms="plain", the estimate relies on the form of the '
            "control term, and not on the instruments alone."
        )
