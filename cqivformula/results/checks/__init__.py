"""Every check that a fit can be believed, as errors, warnings and notes.

A check is one function, under `check` with the fits that it applies to. Each costs a
few more estimates at most, and no draws. What is decided in reading the input, such as
a dropped row or column, is said where it is decided.
"""

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimates.record import WeakIVRecord
from cqivformula.notes import Notes

# Importing them lists their checks. Those that can refuse a fit come first.
from cqivformula.results.checks import (  # noqa: F401
    coefficients,
    compliers,
    draws,
    instruments,
    limits,
    sample,
    selection,
    shape,
)
from cqivformula.results.checks.evidence import CHECKS, Evidence


def run_checks(
    fitted: FittedModel, weak_iv: WeakIVRecord | None, notes: Notes
) -> FittedModel:
    """Run the checks that apply. Return the fit, less what they show has no meaning."""
    evidence = Evidence.of(fitted, weak_iv)
    for function, conditions in CHECKS:
        if all(holds(evidence) for holds in conditions):
            function(evidence, notes)
    return fitted.without(evidence.withheld)
