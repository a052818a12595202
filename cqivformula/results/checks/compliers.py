"""Whether the compliers' distributions can bear what is read from them."""

from cqivformula.errors import count
from cqivformula.notes import QUANTILES, Gravity, Notes
from cqivformula.options import MEAN
from cqivformula.results.checks.evidence import Evidence, check, weights_compliers

_MUCH_TRIMMED = 0.05
_MOST_OF_THE_SUM = 0.5


@check(weights_compliers)
def overlap(fitted: Evidence, notes: Notes) -> None:
    """Count the rows whose instrument the controls all but determine."""
    figures = fitted.estimation.point.statistics
    share = figures["trimmed_share"]
    if not figures["n_trimmed"]:
        return
    text = (
        f"Trimmed {count(int(figures['n_trimmed']))}, with {share:.1%} of the weight, "
        "in which the controls all but determine the instrument."
    )
    if share <= _MUCH_TRIMMED:
        notes.add(text)
        return
    notes.warn(
        f"{text} The estimates describe only the compliers among the other rows. To "
        "keep more, use fewer controls or coarser fixed effects.",
        Gravity.BIAS,
        f"{share:.0%} of the sample was trimmed for want of overlap.",
    )


@check(weights_compliers)
def quantiles_on_a_limit(fitted: Evidence, notes: Notes) -> None:
    """Say where the latent effect is not known."""
    quantiles = fitted.options.quantiles
    on_limit = fitted.estimation.diagnostics["on_limit"]
    text = (
        f"At {QUANTILES}, the outcome lies on the limit with the treatment or without "
        "it. The effect there is on the observed outcome, and that on the latent one "
        "is not known."
    )
    notes.add_at(quantiles, on_limit.any(axis=1), text, caveat=text)


@check(weights_compliers)
def mean_of_few_rows(fitted: Evidence, notes: Notes) -> None:
    """Warn if five rows carry most of the effect on the mean."""
    share = fitted.estimation.point.statistics["top_five_share"]
    if share > _MOST_OF_THE_SUM:
        notes.warn_at(
            MEAN,
            f"Five rows carry {share:.0%} of the weighted variation behind the effect "
            "on the mean, so do not rely on it or on its interval. Look at the largest "
            "outcomes and weights. The quantiles do not depend on how large such "
            "outcomes are.",
            Gravity.INFERENCE,
            "The effect on the mean rests on a few extreme rows.",
        )
