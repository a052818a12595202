"""Every check that a fit can be believed, as errors, warnings and notes.

An estimator lists the checks that it wants. Each costs a few more estimates at most,
and no draws. What is decided in reading the input, such as a dropped row or column, is
said where it is decided.
"""

from collections.abc import Callable

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimates.record import WeakIVRecord
from cqivformula.estimator.interface import Check
from cqivformula.notes import Notes
from cqivformula.results.checks import (
    coefficients,
    compliers,
    draws,
    instruments,
    limits,
    sample,
    selection,
)
from cqivformula.results.checks.evidence import Evidence

_CHECKS: dict[Check, Callable[[Evidence, Notes], None]] = {
    Check.FAILED_QUANTILES: coefficients.failed_quantiles,
    Check.SEPARATION: coefficients.separation,
    Check.UNIDENTIFIED_TERMS: coefficients.unidentified_terms,
    Check.UNIDENTIFIED_LEVELS: coefficients.unidentified_levels,
    Check.TIED_OPTIMA: coefficients.tied_optima,
    Check.DISCRETE_OUTCOME: sample.discrete_outcome,
    Check.DISCRETE_REGRESSORS: sample.discrete_regressors,
    Check.TIED_RANKS: sample.tied_ranks,
    Check.STATA_CONVENTIONS: sample.stata_conventions,
    Check.SHORT_PANEL: sample.short_panel,
    Check.FEW_CLUSTERS: sample.few_clusters,
    Check.DUMMIES_WITHIN_CLUSTERS: sample.dummies_within_clusters,
    Check.EFFECTS_IN_BOTH_DIMENSIONS: sample.effects_in_both_dimensions,
    Check.WEAK_INSTRUMENTS: instruments.weak_instruments,
    Check.MANY_INSTRUMENTS: instruments.many_instruments,
    Check.WEAK_FOR_PRODUCTS: instruments.weak_for_products,
    Check.PLAIN_CONTROL_TERM: instruments.plain_control_term,
    Check.UNBOUNDED_SETS: instruments.unbounded_sets,
    Check.OVERIDENTIFICATION: instruments.overidentification,
    Check.LIMIT_FOLLOWS_TREATMENT: limits.limit_follows_treatment,
    Check.DISTANT_LIMIT: limits.distant_limit,
    Check.FEW_ROWS: selection.few_rows,
    Check.WORSE_THAN_NONE: selection.worse_than_none,
    Check.ON_A_LIMIT: selection.on_a_limit,
    Check.UNSETTLED: selection.unsettled,
    Check.STILL_MOVING: selection.still_moving,
    Check.PART_OF_THE_SAMPLE: selection.part_of_the_sample,
    Check.FAILED_DRAWS: draws.failed_draws,
    Check.CONSTANT_DRAWS: draws.constant_draws,
    Check.HEAVY_TAILS: draws.heavy_tails,
    Check.OVERLAP: compliers.overlap,
    Check.QUANTILES_ON_A_LIMIT: compliers.quantiles_on_a_limit,
    Check.MEAN_OF_FEW_ROWS: compliers.mean_of_few_rows,
}


def check(fitted: FittedModel, weak_iv: WeakIVRecord | None, notes: Notes) -> None:
    """Run the checks that the estimator lists."""
    evidence = Evidence.of(fitted, weak_iv)
    for name in fitted.estimator.checks(fitted.model.sample):
        _CHECKS[name](evidence, notes)
