"""Which outcome is predicted: the latent one, the observed one, or a Tobit's margin."""

from typing import Any, NamedTuple

from cqivformula.effects.censored_normal import OUTCOME, PROBABILITY, UNCENSORED
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError
from cqivformula.options import check_choice, check_flag
from cqivformula.report.sheet import CHANCE


class PredictedOutcome(NamedTuple):
    """The arguments `latent` and `on`, with their words for a title and for a table.

    `is_cut` says whether the prediction depends on a limit.
    """

    latent: bool
    on: str
    is_cut: bool
    in_title: str
    in_table: str


def chosen_outcome(
    fitted: FittedModel, latent: Any, on: Any = OUTCOME
) -> PredictedOutcome:
    """Read the arguments `latent` and `on`."""
    latent = check_flag("latent", latent)
    on = check_choice("on", on, [OUTCOME, PROBABILITY, UNCENSORED])
    has_limits = bool(fitted.model.points)
    y = fitted.model.outcome
    if on != OUTCOME:
        _check_margin(fitted, on, latent=latent, has_limits=has_limits)

    if on == PROBABILITY:
        words = f"the chance that {y} is uncensored", CHANCE
    elif on == UNCENSORED:
        words = f"the mean of {y} where uncensored", "Mean if uncensored"
    elif not has_limits:
        words = y, "Outcome"
    elif latent:
        words = f"latent {y}", "Latent"
    else:
        words = f"observed {y}", "Observed"
    return PredictedOutcome(latent, on, has_limits and not latent, *words)


def _check_margin(
    fitted: FittedModel, on: str, *, latent: bool, has_limits: bool
) -> None:
    """Refuse a margin of any fit but a Tobit with a limit."""
    function = fitted.model.rules.function
    if function != "tobit":
        raise CQIVError(
            f"on={on!r} needs the outcome's whole distribution, and {function}() fits "
            "only some of its quantiles. Use tobit() for both margins. With a binary "
            "treatment and instrument, qte(...).average_effects() gives the effect on "
            "the chance of being uncensored, without assuming normal errors."
        )
    if not has_limits:
        raise CQIVError(
            f"on={on!r} needs a limit, and this fit has none. Give tobit() one, as in "
            "censor=0, or leave out on=."
        )
    if latent:
        raise CQIVError(
            f"on={on!r} is about the limits, and latent=True ignores them. Leave out "
            "one of the two."
        )
