"""Average marginal effects, with their draws."""

from dataclasses import replace

from cqivformula.errors import CQIVError
from cqivformula.estimates.derived import with_gaps_noted
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.record import Record
from cqivformula.estimator import average_effects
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
    name = model.endogenous if variable is None else variable
    if not isinstance(name, str):
        raise CQIVError(
            "Name one continuous regressor, as in marginal_effects('x'). Only a model "
            "with an endogenous regressor has a default."
        )
    with one_blas_thread():
        dx = derivative(fitted.stage, variable)
        values, draws = average_effects(fitted.fit, dx, latent=latent, total=True)
    values, draws = settled(values, draws, fitted.resolution @ largest(dx.matrix))
    kind = "" if model.sample.c is None else "latent" if latent else "observed"
    outcome = f"{kind} {model.outcome}".strip()
    effects = replace(
        record,
        kind="effects",
        terms=(Term(name, (Part(name, name not in model.data.columns),)),),
        values=values[:, None],
        draws=None if draws is None else draws[..., None],
        title=f"Average marginal effect on {outcome} ({record.glance['estimator']})",
        measure="Average marginal effect",
        foot={"Effect on": kind.capitalize() or "Outcome", **record.foot},
        diagnostics={},
    )
    reason = "rests on coefficients that the data do not identify"
    return MarginalEffects(with_gaps_noted(effects, record, reason))
