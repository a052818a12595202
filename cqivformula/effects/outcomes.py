"""Which outcome is predicted: the latent one, the observed one, or a margin."""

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
    """Refuse a margin that the fit has no model of."""
    if fitted.estimator.fits_quantiles:
        if not fitted.estimator.selects_by_own_treatment:
            raise CQIVError(
                f"on={on!r} needs a model of the whole distribution, which ivqr() "
                "lacks. With a binary treatment and instrument, "
                "qte(...).average_effects() gives the effect on the chance of being "
                "uncensored. Otherwise use cqiv() or tobit()."
            )
        if on == UNCENSORED:
            raise CQIVError(
                f"on={on!r} is a mean, and needs a model of one. Use tobit()."
            )
        if has_limits and not fitted.model.sample.limits:
            raise CQIVError(
                "No row is at the limit, so the chance of being uncensored is 1 in all "
                "of them. Leave out on=."
            )
    if not has_limits:
        raise CQIVError(
            f"on={on!r} needs a limit, and this fit has none. Give it one, as in "
            "censor=0, or leave out on=."
        )
    if latent:
        raise CQIVError(
            f"on={on!r} is about the limits, and latent=True ignores them. Leave out "
            "one of the two."
        )


def model_of(fitted: FittedModel, outcome: PredictedOutcome) -> FittedModel:
    """Return the fit that predicts an outcome. For a chance, that may be step 1."""
    if outcome.on == PROBABILITY and fitted.estimator.fits_quantiles:
        return fitted.chance
    return fitted
