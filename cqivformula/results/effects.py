"""Average marginal effects, with their draws."""

from dataclasses import replace

import numpy as np

from cqivformula.errors import CQIVError
from cqivformula.estimates.derived import with_gaps_noted
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.record import Record
from cqivformula.estimator.effects import Slopes, with_draws
from cqivformula.formula.derivative import derivative
from cqivformula.options import check_flag
from cqivformula.report.terms import Part, Term
from cqivformula.results.fitted import Fitted, largest, settled
from cqivformula.solvers.threads import one_blas_thread


class MarginalEffects(Estimates):
    """A variable's average effect at each quantile. Its one term is the variable."""


def marginal_effects(
    fitted: Fitted, record: Record, variable: str | None, latent: bool
) -> MarginalEffects:
    """Average the derivative of the fitted quantiles, in the estimate and each draw."""
    latent, model = check_flag("latent", latent), fitted.model
    names = model.endogenous if variable is None else [variable]
    if not (names and all(isinstance(name, str) for name in names)):
        raise CQIVError(
            "Name one continuous regressor, as in marginal_effects('x'). Only a model "
            "with an endogenous regressor has a default."
        )
    with one_blas_thread():
        dx = [derivative(fitted.stage, name) for name in names]
        values, draws = with_draws(fitted.fit, Slopes(dx, latent))
    within = np.array([fitted.resolution @ largest(d.matrix) for d in dx])
    values, draws = settled(values, draws, within)
    kind = "" if not model.sample.limits else "latent" if latent else "observed"
    outcome = f"{kind} {model.outcome}".strip()
    effects = replace(
        record,
        kind="effects",
        terms=tuple(Term(n, (Part(n, n not in model.data.columns),)) for n in names),
        values=values,
        draws=draws,
        title=f"Average marginal effect on {outcome} ({record.glance['estimator']})",
        measure="Average marginal effect",
        foot={"Effect on": kind.capitalize() or "Outcome", **record.foot},
        diagnostics={},
    )
    reason = "rests on coefficients that the data do not identify"
    return MarginalEffects(with_gaps_noted(effects, record, reason))
