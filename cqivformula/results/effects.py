"""Average marginal effects, with their draws."""

from dataclasses import dataclass, replace

import numpy as np

from cqivformula.errors import CQIVError, Notes
from cqivformula.estimator import average_effects
from cqivformula.formula import SecondStage
from cqivformula.formula.derivative import derivative
from cqivformula.options import check_flag
from cqivformula.report.sheet import Sheet
from cqivformula.results.describe import Description
from cqivformula.results.process import Process
from cqivformula.results.reported import Reported
from cqivformula.results.rounding import largest, resolution, settled
from cqivformula.solvers.threads import one_blas_thread


@dataclass(frozen=True, eq=False, repr=False)
class MarginalEffects(Reported):
    """A variable's average effect at each quantile. Its one term is the variable."""

    _about: Description
    _effects: Process
    _latent: bool
    _notes: tuple[str, ...]

    @property
    def _process(self) -> Process:
        return self._effects

    def _heading(self) -> tuple[str, dict[str, str]]:
        short, _ = self._about.estimator
        outcome = f"{self._kind()} {self._about.model.outcome}".strip()
        return f"Average marginal effect on {outcome} ({short})", self._about.facts()

    def _sheet(self) -> Sheet:
        sheet = self._about.sheet(self._effects)
        foot = {"Effect on": self._kind().capitalize() or "Outcome", **sheet.foot}
        return replace(sheet, foot=foot, measure="Average marginal effect")

    def _kind(self) -> str:
        if self._about.model.sample.c is None:
            return ""
        return "latent" if self._latent else "observed"


def marginal_effects(
    about: Description,
    stage: SecondStage,
    variable: str | None,
    latent: bool,
    inherited: tuple[str, ...],
) -> MarginalEffects:
    """Average the derivative of the fitted quantiles, in the estimate and each draw."""
    latent, fit = check_flag("latent", latent), about.fit
    name = about.model.endogenous if variable is None else variable
    if not isinstance(name, str):
        raise CQIVError(
            "Name one continuous regressor, as in marginal_effects('x'). Only a model "
            "with an endogenous regressor has a default."
        )
    with one_blas_thread():
        dx = derivative(stage, variable)
        values, draws = average_effects(fit, dx, latent=latent, total=True)
    within = resolution(about.model.sample, stage.x.matrix) @ largest(dx.matrix)
    values, draws = settled(values, draws, within)
    notes = Notes(inherited)
    if (missing := np.isnan(values) & fit.diagnostics["complete"]).any():
        at = ", ".join(f"{u:g}" for u in np.array(about.options.quantiles)[missing])
        notes.warn(
            f"The effect of {name} is NaN at {at}, where it rests on coefficients that "
            "the data do not identify. Use other quantiles, or fewer terms."
        )
    if draws is not None:
        lost = np.isnan(draws).sum(axis=0) - fit.diagnostics["failed_draws"]
        if most := int(lost[~np.isnan(values)].max(initial=0)):
            say = notes.warn if most > 0.05 * len(draws) else notes.append
            say(
                f"Up to {most} of {len(draws)} bootstrap draws do not identify the "
                f"effect of {name}. Inference uses the other draws."
            )
        draws = draws[..., None]
    effects = Process((name,), values[:, None], draws, about.options)
    return MarginalEffects(about, effects, latent, tuple(notes))
