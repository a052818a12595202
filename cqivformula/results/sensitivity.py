"""The fit beside refits that each change one choice."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError
from cqivformula.estimates.comparison import Comparison
from cqivformula.estimates.record import Record
from cqivformula.estimator.interface import Estimator
from cqivformula.estimator.setup import Limit, clipped
from cqivformula.formula import Model
from cqivformula.notes import Gravity, Notes
from cqivformula.options import MAX_REPEATS, check_whole, refuse_argument
from cqivformula.results.fitting import fit_model
from cqivformula.solvers.threads import one_blas_thread

_FURTHER = 0.15  # of the weight, which a stricter limit cuts off


@one_blas_thread()
def sensitivity(fitted: FittedModel, record: Record, reps: Any) -> Comparison:
    """Refit under each change that applies, with the same seed."""
    model = fitted.model
    estimator = _with_reps(fitted.estimator, reps)
    if model.sample.design.reps(estimator.options) != estimator.options.reps:
        remedy = "Replicate weights are all needed. Leave it out, or give 0 for none."
        refuse_argument("reps", reps, remedy)
    notes = Notes()
    records = {"Baseline": record}
    if estimator.options != fitted.options:
        records["Baseline"] = _refit(model, estimator)
    refits = [(name, other, estimator) for name, other in _other_models(fitted)]
    if paper := _papers_estimator(model, estimator):
        refits.insert(0, ("The paper's estimator", model.plain or model, paper))
    for name, options in estimator.alternatives(model.sample):
        refits.append((name, model, estimator.changed(**options)))
    for name, other, its_estimator in refits:
        try:
            records[name] = _refit(other, its_estimator)
        except CQIVError as error:
            cause = str(error).split(". ")[0].rstrip(".")
            failure = f"The refit {name!r} failed, and is left out. {cause}."
            notes.warn(failure, Gravity.MISSING)
    if not refits:
        notes.add(
            "With no limit and no control term, the fit makes none of the choices to "
            "vary."
        )
    focus = model.endogenous or record.names
    return Comparison(records, tuple(notes), tuple(focus))


def _with_reps(estimator: Estimator, reps: Any) -> Estimator:
    """Set the number of draws: 0 is for none, and None keeps the fit's own."""
    if reps is None:
        return estimator
    reps = check_whole("reps", reps, 0, MAX_REPEATS)
    if reps == 1:
        refuse_argument("reps", reps, "Give at least 2, or 0 for the estimates alone.")
    if reps == 0:
        return estimator.changed(bootstrap=None, weak_iv=False)
    return estimator.changed(
        bootstrap=estimator.options.bootstrap or "weighted", reps=reps
    )


def _refit(model: Model, estimator: Estimator) -> Record:
    if model.sample.censored.all():
        raise CQIVError("Every row would be censored.")
    record, _ = fit_model(model, estimator, Notes(model.notes, quiet=True))
    return record


def _papers_estimator(model: Model, estimator: Estimator) -> Estimator | None:
    """Return it with the plain control term and three steps, if it has more."""
    options = estimator.options
    choices: dict[str, Any] = {}
    if model.plain is not None:
        choices["control_terms"] = "plain"
    if model.sample.piles and options.first_stage == "distribution":
        choices["first_stage"] = estimator.defaults.first_stage
    has_steps = model.sample.limits and "extra_steps" not in estimator.lacks
    if has_steps and options.extra_steps != 0:
        choices["extra_steps"] = 0
    return estimator.changed(**choices) if choices else None


def _other_models(fitted: FittedModel) -> Iterator[tuple[str, Model]]:
    """Yield the models with other control terms, each after the name of its change."""
    model = fitted.model
    may_choose = fitted.has_ranks and model.plain is None
    if may_choose and any(model.has_residual):
        yield "Without the residual term", model.without_residuals()
    if may_choose and not all(model.has_residual):
        every = [True] * len(model.endogenous)
        yield "With the residual term", model.with_residuals(every)
    squared = model.with_squared_controls()
    if squared is not model:
        yield "With the squared control term", squared
    if model.sample.limits:
        yield "A stricter limit", _with_stricter_limits(model)


def _with_stricter_limits(model: Model) -> Model:
    """Move each limit inwards. If the quantile is linear, the model is the same."""
    sample = model.sample
    points = []
    for point in model.points:
        if point.is_reached:
            c, sign = point.limit
            margins = point.limit.margin(sample.y)
            share = min(np.average(margins <= 0, weights=sample.w) + _FURTHER, 1)
            move = np.quantile(margins, share, weights=sample.w, method="inverted_cdf")
            moved = c + sign * move
            value = point.value
            if isinstance(value, float):
                value = float(f"{moved[0]:.3g}")  # which gives no row's own outcome
            point = point._replace(limit=Limit(moved, sign), value=value)
        points.append(point)
    limits = tuple(point.limit for point in points if point.is_reached)
    stricter = replace(sample, y=clipped(sample.y, limits), limits=limits)
    return replace(model, sample=stricter, points=points)
