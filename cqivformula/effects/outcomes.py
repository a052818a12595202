"""Which outcome is predicted: the latent one, the observed one, or a Tobit's margin."""

from typing import Any, NamedTuple

from cqivformula.effects.censored_normal import OUTCOME, PROBABILITY, UNCENSORED
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError
from cqivformula.options import check_choice, check_flag


class PredictedOutcome(NamedTuple):
    """The arguments `latent` and `on`, and whether the fit has a limit."""

    latent: bool
    on: str
    has_limits: bool

    @property
    def is_cut(self) -> bool:
        """Whether the prediction depends on a limit."""
        return self.has_limits and not self.latent

    @property
    def kind(self) -> str:
        """What is predicted, as a record holds it."""
        if self.on != OUTCOME or not self.has_limits:
            return self.on
        return "latent" if self.latent else "observed"


def chosen_outcome(
    fitted: FittedModel, latent: Any, on: Any = OUTCOME
) -> PredictedOutcome:
    """Read the arguments `latent` and `on`."""
    latent = check_flag("latent", latent)
    on = check_choice("on", on, [OUTCOME, PROBABILITY, UNCENSORED])
    has_limits = bool(fitted.model.points)
    if on != OUTCOME:
        _check_margin(fitted, on, latent=latent, has_limits=has_limits)
    return PredictedOutcome(latent, on, has_limits)


def _check_margin(
    fitted: FittedModel, on: str, *, latent: bool, has_limits: bool
) -> None:
    """Refuse a margin of any fit but a Tobit with a limit."""
    if fitted.estimator.fits_quantiles:
        function = fitted.model.rules.function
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
