"""The fit beside refits that each change one choice."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError
from cqivformula.estimates.comparison import Comparison
from cqivformula.estimates.record import Record
from cqivformula.formula import Model
from cqivformula.notes import Gravity, Notes
from cqivformula.options import MAX_REPEATS, Options, check_whole, refuse_argument
from cqivformula.results.description import describe
from cqivformula.results.fitting import fit_model
from cqivformula.solvers.threads import one_blas_thread

_STEPS = 10
_FIRST_STAGES = {"quantile": "Quantile", "distribution": "Distribution", "ols": "OLS"}


def sensitivity(fitted: FittedModel, record: Record, reps: Any) -> Comparison:
    """Refit under each change that applies, with the same seed."""
    model, options = fitted.model, _with_reps(fitted.options, reps)
    notes = Notes()
    with one_blas_thread():
        records = {
            "Baseline": record if options == fitted.options else _refit(model, options)
        }
        for name, variant, changes in _changes(model, options):
            try:
                records[name] = _refit(variant, replace(options, **changes))
            except CQIVError as error:
                failure = f"The refit {name!r} failed, and is left out. {error}"
                notes.warn(failure, Gravity.MISSING)
    if len(records) == 1 and not notes:
        notes.add("A plain quantile regression makes none of the choices to vary.")
    focus = [stage.endogenous.name for stage in record.first_stages] or record.names
    return Comparison(records, tuple(notes), tuple(focus))


def _with_reps(options: Options, reps: Any) -> Options:
    if reps is None:
        return options
    if (reps := check_whole("reps", reps, 0, MAX_REPEATS)) == 1:
        refuse_argument("reps", reps, "Give at least 2, or 0 for the estimates alone.")
    if reps == 0:
        return replace(options, bootstrap=None)
    return replace(options, bootstrap=options.bootstrap or "weighted", reps=reps)


def _refit(model: Model, options: Options) -> Record:
    notes = Notes(model.notes, quiet=True)
    fitted = fit_model(model, options, notes)
    return describe(fitted, notes)


def _changes(model: Model, o: Options) -> Iterator[tuple[str, Model, dict[str, Any]]]:
    if model.spec.endogenous:
        if o.first_stage != "ols":
            if any(model.has_residual):
                yield "Without the residual term", model.without_residuals(), {}
            if not all(model.has_residual):
                every = [True] * len(model.endogenous)
                yield "With the residual term", model.with_residuals(every), {}
        if (squared := model.with_squared_controls()) is not model:
            yield "With the squared control term", squared, {}
        for method, name in _FIRST_STAGES.items():
            if method != o.first_stage:
                yield f"{name} first stage", model, {"first_stage": method}
        if o.first_stage != "ols" and 2 * o.n_grid <= MAX_REPEATS:
            yield f"Grid of {2 * o.n_grid:,} points", model, {"n_grid": 2 * o.n_grid}
    if model.sample.limits:
        for name, factor in ("Trimming halved", 0.5), ("Trimming doubled", 2):
            if 0 < factor * max(o.drop1, o.drop2) < 1:
                yield (
                    name,
                    model,
                    {"drop1": factor * o.drop1, "drop2": factor * o.drop2},
                )
        link = "logit" if o.selection_link == "probit" else "probit"
        yield f"{link.capitalize()} selection", model, {"selection_link": link}
        if o.extra_steps != _STEPS:
            yield f"{_STEPS} extra steps", model, {"extra_steps": _STEPS}
