"""What becomes of rows that have no fitted value, and of quantiles that have no fit.

Averages count them as lying on a limit, which needs evidence that they do. Where a
selection judges each row at its own D, not being selected is such evidence. Where it
drops the rows that are censored under any treatment, it is not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.effects.averages import (
    TOLERATED,
    Average,
    Groups,
    Scenario,
    in_batches,
    sides_of_failures,
)
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, count, name_quantiles
from cqivformula.estimator.diagnostics import UNSOLVED
from cqivformula.estimator.setup import WeightedSample
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.solvers.coefficients import Parameters


def count_gaps(
    fitted: FittedModel, scenarios: Sequence[Scenario], notes: Notes
) -> dict[str, tuple[float | None, ...]]:
    """Say how many rows have no fitted value. Return any counts of the others."""
    fit = fitted.estimation
    quantiles = fitted.options.quantiles
    gaps, moved = _rows_without_fit(fit.data(), fit.regression.parameters, scenarios)
    if not gaps.any():
        return {}
    is_latent = not scenarios[0].limits
    fate = "are left out" if is_latent else "count as lying on the limit"

    def how_many(counts: Ints) -> str:
        is_exact = len(scenarios) == 1 or not moved.any()
        most = count(int(counts.max()))
        if is_exact and np.ptp(counts) == 0:
            return most
        return f"up to {most}"

    notes.add_at(
        quantiles,
        gaps,
        lambda k: (
            f"At {QUANTILES}, there is no fitted value for {how_many(gaps[k])}, "
            "because no row like them, such as one of the same category, was "
            f"selected as uncensored. They {fate}."
        ),
        caveat=f"At {QUANTILES}, {how_many(gaps[gaps > 0])} with no fitted value "
        f"{fate}.",
    )
    if is_latent:
        return {"rows_averaged": tuple(map(float, fit.used.sum() - gaps))}
    notes.add_at(
        quantiles,
        moved,
        lambda k: (
            f"At {QUANTILES}, the values that are set move {how_many(moved[k])} into a "
            "group in which no row was selected as uncensored. They count as lying on "
            "the limit, which assumes that they would be censored too. The fit cannot "
            "show that."
        ),
        Gravity.BIAS,
    )
    return {}


def _rows_without_fit(
    data: WeightedSample, draw: Parameters, scenarios: Sequence[Scenario]
) -> tuple[Ints, Ints]:
    """Count the rows with no fitted value, and those of them that had one as observed.

    There is a count for each quantile, which is the largest in any scenario.
    """
    counts = np.zeros((2, len(draw.coefficients.beta)), np.int64)
    if draw.coefficients.is_identified:
        return counts[0], counts[1]
    for rows in in_batches(data, draw):
        had_fit = ~np.isnan(rows.latent(Scenario(None, ())))
        for scenario in scenarios:
            gaps = np.isnan(rows.latent(scenario)) & (data.w > 0)
            found = [gaps.sum(axis=1), (gaps & had_fit).sum(axis=1)]
            counts[:, rows.k] = np.maximum(counts[:, rows.k], found)
    return counts[0], counts[1]


def with_evidence(
    fitted: FittedModel,
    average: Average,
    scenarios: Sequence[Scenario],
    groups: Groups,
    *,
    reported: Sequence[float] | None = None,
) -> Average:
    """Refuse an average that would put rows on a limit without evidence.

    What is returned is the same average, but NaN in any draw that would do so. One that
    pools the fitted quantiles names those that are `reported`.
    """
    if fitted.estimator.selects_by_own_treatment or not scenarios[0].limits:
        return average
    guarded = _Guarded(average, scenarios, groups, reported is not None)
    shares = guarded.doubtful_shares(
        fitted.estimation.data(), fitted.estimation.regression.parameters
    )
    is_large = shares > TOLERATED
    if reported is not None:
        is_large &= _is_among(fitted, reported)
    if not is_large.any():
        return guarded

    quantiles = np.array(fitted.options.quantiles)[is_large]
    bound = "up to " if quantiles.size > 1 else ""
    most = shares[is_large].max()
    for_compliers = ""
    if fitted.model.sample.has_compliers:
        for_compliers = " For the observed outcome of compliers, use qte()."
    whole = "the sample" if groups.size == 1 else "a group"
    raise CQIVError(
        f"At {name_quantiles(quantiles)}, {bound}{most:.0%} of {whole} has "
        "no fitted value, and is not always censored. The fit left out such rows "
        "because their quantile is censored under some treatment, so it says "
        "nothing of their observed outcome under the others. Use quantiles "
        "further from the limit. Effects and average predictions also take "
        f"latent=True.{for_compliers}"
    )


@dataclass(frozen=True)
class _Guarded:
    """An average that is NaN where a fit failed, or too many rows are in doubt."""

    average: Average
    scenarios: Sequence[Scenario]
    groups: Groups
    pools_quantiles: bool

    def __call__(self, data: WeightedSample, draw: Parameters) -> Floats:
        is_lost = ~draw.coefficients.solved
        is_lost |= self.doubtful_shares(data, draw) > TOLERATED
        if self.pools_quantiles:
            sound = draw.coefficients.where(~is_lost)
            return self.average(data, draw._replace(coefficients=sound))
        values = self.average(data, draw)
        values[is_lost] = np.nan
        return values

    def doubtful_shares(self, data: WeightedSample, draw: Parameters) -> Floats:
        """Give, by quantile, the largest share of any group that has no known place."""
        shares = np.zeros(len(draw.coefficients.beta))
        if draw.coefficients.is_identified:
            return shares
        for rows in in_batches(data, draw):
            for scenario in self.scenarios:
                is_doubtful = rows.doubtful(scenario)
                by_group = self.groups.mean(is_doubtful.astype(float), data.w)
                largest = np.fmax.reduce(by_group, axis=1)
                shares[rows.k] = np.fmax(shares[rows.k], largest)
        return shares


def account_for_failed_quantiles(
    fitted: FittedModel, reported: Sequence[float], notes: Notes
) -> None:
    """Say where the quantiles that have no fit are placed, or refuse to place them."""
    table = fitted.estimation.diagnostics
    u = np.array(fitted.options.quantiles)
    failed = ~table["complete"]
    if has_evidence(fitted):
        signs = [limit.sign for limit in fitted.model.sample.limits]
        is_placed = sides_of_failures(~failed, signs) != 0
        # This cause leaves some rows clear of the limit, which may be too many.
        is_unknown = table["reason"] == UNSOLVED
        is_placed &= ~is_unknown | (table["pct_j1"] / 100 / u.size <= TOLERATED)
        said = (
            f"Too few rows are clear of the limit at {name_quantiles(u[failed])}, "
            "where the outcome counts as lying on it."
        )
    else:
        is_placed = sides_of_failures(~failed, [1.0, -1.0]) != 0
        is_placed &= ~_is_among(fitted, reported)
        said = (
            f"There is no fit at {name_quantiles(u[failed])}. A structural quantile "
            "that depends on so far a tail is NaN."
        )
    is_unplaced = failed & ~is_placed
    if is_unplaced.any():
        k = np.flatnonzero(is_unplaced)[-1]
        raise CQIVError(
            "Structural quantiles need a fit at every quantile, but at "
            f"{name_quantiles([u[k]])} {table['reason'][k]}, which does not place it "
            "on a limit. Use fewer terms, or quantiles further from the limit."
        )
    if failed.any():
        notes.add(said)
    if has_evidence(fitted) and table["failed_draws"][~failed].any():
        notes.add("A quantile that fails in a draw counts there as lying on the limit.")


def has_evidence(fitted: FittedModel) -> bool:
    """Say whether what the fit does not select is thereby known to be on a limit."""
    has_limits = bool(fitted.model.sample.limits)
    return has_limits and fitted.estimator.selects_by_own_treatment


def _is_among(fitted: FittedModel, reported: Sequence[float]) -> Mask:
    """Mark the fitted quantiles from the lowest that is reported to the highest."""
    u = np.array(fitted.options.quantiles)
    return (u >= min(reported)) & (u <= max(reported))
