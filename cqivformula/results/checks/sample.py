"""Whether the sample is of the kind that the method assumes."""

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import count, listing
from cqivformula.estimator.sampling import lies_within
from cqivformula.notes import Gravity, Notes
from cqivformula.results.checks.evidence import (
    Evidence,
    check,
    checks_validity,
    has_control_term,
    is_quantile_regression,
)

_FEW_OUTCOMES = 6
_FEW_VALUES = 10
_FIRST_ROWS = 1000  # which usually show many values, and so spare a pass over all
_HEAP = 0.25  # of the weight
_ROUNDING = 1e-12
# With fewer, docs/validation.md finds a bias.
_FEW_ROWS_PER_LEVEL = 20


def few_values(x: Floats, few: int) -> int:
    """Count the distinct values if they are under `few`; otherwise return 0."""
    if pd.unique(x[:_FIRST_ROWS]).size >= few:
        return 0
    size = pd.unique(x).size
    return size if size < few else 0


@check(is_quantile_regression)
def discrete_outcome(fitted: Evidence, notes: Notes) -> None:
    """Warn of an outcome such as a dummy, whose quantiles are linear in nothing."""
    if size := few_values(fitted.model.sample.y, _FEW_OUTCOMES):
        notes.warn(
            f"The outcome {fitted.model.spec.outcome.text} takes only {size} values. "
            "The method is for a continuous outcome: it does not estimate the "
            "quantiles of a discrete one, and its p-values mean nothing. Use a model "
            "for discrete outcomes.",
            Gravity.INVALID,
            f"The outcome takes only {size} values.",
        )


@check(has_control_term)
def discrete_regressors(fitted: Evidence, notes: Notes) -> None:
    """Warn of a control term for a regressor that has few values. 2SLS needs none."""
    is_linear = fitted.estimator.is_least_squares(fitted.model.sample)
    if is_linear and fitted.stage.equals_2sls:
        return
    for e, d in fitted.model.controlled():
        if size := few_values(d, _FEW_VALUES):
            name = e.text
            remedy = fitted.model.treatment_advice
            if is_linear:
                remedy = (
                    "For 2SLS, which does not, leave out any first_stage_controls, and "
                    'instrument every term that uses it, as in "d + d:w ~ z + z:w".'
                )
            notes.warn(
                f"The endogenous regressor {name} has only {size} distinct values. The "
                "method assumes that it is continuous, so the estimates may be "
                f"biased. {remedy}",
                Gravity.BIAS,
                f"The method assumes that {name} is continuous, and it has {size} "
                "values.",
            )


@check(checks_validity)
def tied_ranks(fitted: Evidence, notes: Notes) -> None:
    """Warn of a heap at one value of D, whose rows a first stage cannot rank."""
    if not fitted.has_ranks:
        return
    w = fitted.model.sample.w
    heaps: dict[str, tuple[float, float]] = {}
    for j, (e, d) in enumerate(fitted.model.controlled()):
        name = e.text
        piles = fitted.model.sample.piles.get(j, ())
        # A value with over a quarter of the weight is at one of the quartiles.
        quartiles = np.quantile(d, [0.25, 0.5, 0.75], weights=w, method="inverted_cdf")
        for value in quartiles:
            share = w[d == value].sum() / w.sum()
            if share > _HEAP * (1 + _ROUNDING) and value not in piles:
                largest_so_far = heaps.get(name, (0, 0))
                heaps[name] = max(largest_so_far, (share, value))
    if heaps:
        where = listing(
            f"{name} is {x:.6g} in {share:.0%}" for name, (share, x) in heaps.items()
        )
        notes.warn(
            f"{where} of the sample. Rows tied at one value have no known rank in the "
            "first stage, which can bias every estimate. Compare with "
            'first_stage="ols", which needs no ranks.',
            Gravity.BIAS,
            f"Many rows are tied at one value of {listing(heaps)}.",
        )


@check()
def short_panel(fitted: Evidence, notes: Notes) -> None:
    """Warn of few rows for each fixed effect, which only least squares can bear."""
    model = fitted.model
    levels = sum(model.factors[e].size[0] for (e,) in model.spec.effects.values())
    if not levels or fitted.estimator.is_least_squares(model.sample):
        return
    # Rounded down to a tenth, so that 19.99 is not printed as 20.
    tenths = 10 * len(model.sample.y) // levels
    rows = tenths / 10
    if rows < _FEW_ROWS_PER_LEVEL:
        notes.warn(
            f"The fixed effects have {rows:.3g} rows for each level. With fewer than "
            f"{_FEW_ROWS_PER_LEVEL}, estimates can be biased, and intervals can cover "
            "too seldom. Use coarser effects, or treat the results with caution.",
            Gravity.BIAS,
            f"With {rows:.3g} rows for each fixed effect, estimates may be biased.",
        )


@check()
def effects_in_both_dimensions(fitted: Evidence, notes: Notes) -> None:
    """Say that two-way draws are cautious once both dimensions have fixed effects."""
    model = fitted.model
    clusters = model.sample.design.clusters
    if len(clusters) < 2 or fitted.options.bootstrap is None:
        return
    categories = [
        model.data.values[e]
        for e, factor in model.factors.items()
        if factor.levels and (e,) in model.spec.regressors
    ]

    def has_effects(dimension: Ints) -> bool:
        return any(lies_within(levels, dimension) for levels in categories)

    if all(has_effects(dimension) for dimension in clusters):
        notes.add(
            "Both dimensions of the clusters also have fixed effects. If little "
            "correlation is left beyond those, the intervals may be up to 1.7 times "
            "too wide."
        )


@check()
def stata_conventions(fitted: Evidence, notes: Notes) -> None:
    """Say which rows Stata's conventions drop, and which labels they would swap."""
    dropped = int((~fitted.estimation.used).sum())
    if dropped and not fitted.model.sample.piles:
        notes.add(
            f"Dropped {count(dropped)} at the edges of the first stage, where "
            "the Stata command has no control term. compat=None keeps them."
        )
    quantiles = fitted.options.quantiles
    has_upper_limit = any(point.sign < 0 for point in fitted.model.points)
    if not (fitted.estimator.conventions.swaps_labels and has_upper_limit):
        return
    notes.add_at(
        quantiles,
        np.ones(len(quantiles), bool),
        lambda k: (
            "With its top option, Stata prints the estimate for 1 - u under the label "
            f"u. Labels here are true: {quantiles[k[0]]:g} matches Stata's column "
            f"{100 * (1 - quantiles[k[0]]):g}."
        ),
    )
