"""Marginal effects, average predictions and structural quantiles, with their draws."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, largest
from cqivformula.effects import freedom
from cqivformula.effects.averages import (
    Average,
    Changes,
    Groups,
    Means,
    Moved,
    Scenario,
    SideBySide,
    Slopes,
    StructuralQuantiles,
    with_draws,
)
from cqivformula.effects.censored_normal import PROBABILITY
from cqivformula.effects.derivatives import Derivative
from cqivformula.effects.elasticities import in_levels, warn_of_logarithms
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.labelling import term_of
from cqivformula.effects.missing_fits import (
    account_for_failed_quantiles,
    count_gaps,
    has_evidence,
    with_evidence,
)
from cqivformula.effects.outcomes import PredictedOutcome, chosen_outcome, model_of
from cqivformula.effects.prediction import fixed_control
from cqivformula.effects.scenarios import (
    Scenarios,
    Shift,
    check_movable,
    is_the_limit,
    refuse_half_moves,
)
from cqivformula.effects.variables import (
    Variable,
    check_shift,
    checked_values,
    find_variable,
    groups,
)
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.estimates.derived import with_gaps_noted
from cqivformula.estimates.record import Record, check_drawn_values
from cqivformula.estimates.rounding import PRECISION
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.notes import Gravity, Notes
from cqivformula.options import (
    MEAN,
    as_number,
    check_flag,
    refuse_argument,
    several,
)
from cqivformula.report.facts import Measure
from cqivformula.report.terms import ReportedTerm
from cqivformula.solvers.threads import one_blas_thread

MAX_POINTS = 10_000
# Labels start with the first number of digits. The second tells any two floats apart.
_FEWEST_DIGITS = 6
_MOST_DIGITS = 17

# Some variables, each with its value as text.
Settings = tuple[tuple[str, str], ...]


class Grid(NamedTuple):
    """Every combination of the values that some variables are set to."""

    variables: list[Variable]
    points: list[tuple[Any, ...]]
    labels: list[Settings]

    def terms(self, cells: Sequence[Settings]) -> tuple[ReportedTerm, ...]:
        """Return a term for each point of a curve, in each group."""
        names = tuple(variable.name for variable in self.variables)
        terms = []
        for label, cell in product(self.labels, cells):
            name = _joined(label or cell) or "all"
            if label and cell:
                name += f"[{_joined(cell)}]"
            # A group can be of the very variable that is set.
            among = tuple((f"observed {v}" if v in names else v, x) for v, x in cell)
            terms.append(ReportedTerm(name, variables=names, given=label + among))
        return tuple(terms)

    def sets(self, variable: Variable) -> bool:
        """Say whether a variable is among those that are set."""
        return any(own.expression == variable.expression for own in self.variables)


class _Request(NamedTuple):
    """The checked arguments of `marginal_effects`, which hold for every variable."""

    grid: Grid
    within: Groups
    change: Any
    shift: float | None
    outcome: PredictedOutcome
    elasticity: bool


class _Effect(NamedTuple):
    """What is averaged for one variable, and how that is reported."""

    averages: Sequence[Changes | Slopes]
    scenarios: list[Scenario]
    subjects: list[ReportedTerm]  # the variable, or each of its levels after the base
    rounding: float  # the size of an effect that is only rounding


@one_blas_thread()
def marginal_effects(
    fitted: FittedModel,
    record: Record,
    variable: Any,
    *,
    latent: Any,
    on: Any,
    change: Any,
    shift: Any,
    by: Any,
    at: Any,
    elasticity: Any,
) -> Record:
    """Average derivatives, or differences between two values, within any groups."""
    outcome = chosen_outcome(fitted, latent, on)
    fitted, record = _source(fitted, record, outcome)
    shift = _shift(shift, change)
    elasticity = check_flag("elasticity", elasticity)
    notes = Notes(record.notes)
    variables = _moved_variables(fitted, variable, elasticity)
    within, cells = _cells(fitted, by, notes)
    grid = _grid(fitted, record, at, notes)
    n_effects = sum(_count_effects(v, change) for v in variables)
    _check_size(record, n_effects * len(grid.points) * len(cells))
    request = _Request(grid, within, change, shift, outcome, elasticity)

    changes = {}
    averages: list[Changes | Slopes] = []
    scenarios: list[Scenario] = []
    terms: list[ReportedTerm] = []
    rounding: list[float] = []
    for v in variables:
        values = _compared_values(v, request, notes)
        if values is None:
            effect = _as_derivative(fitted, v, request, notes)
        else:
            effect = _as_difference(fitted, v, values, request, notes)
            if change is not None:
                changes[v.name] = tuple(_texts(values))
        averages += effect.averages
        scenarios += effect.scenarios
        labelled = product(effect.subjects, grid.labels, _named(cells))
        for subject, point, cell in labelled:
            terms.append(_within(subject, point + cell, on_curve=bool(point)))
            rounding.append(effect.rounding)

    average = with_evidence(fitted, SideBySide(averages), scenarios, within)
    gaps = {}
    if elasticity or outcome.is_cut:
        gaps = count_gaps(fitted, scenarios, notes)
    has_ceiling = any(p.sign < 0 and p.is_reached for p in fitted.model.points)
    if outcome.kind == "observed" and has_ceiling:
        notes.add(
            "This is the effect on the outcome as it was recorded, which stops at the "
            "ceiling. If that is only a top-code, pass latent=True."
        )
    kind = "elasticity" if elasticity else "marginal effect"
    return _averaged(
        fitted,
        record,
        average,
        freedom.of_averages(fitted, [*averages], within),
        resolution=rounding,
        measure=Measure(kind, on=outcome.kind, shift=shift, changes=changes),
        by_quantile=record.facts.by_quantile | gaps,
        kind="effects",
        terms=tuple(terms),
        notes=tuple(notes),
    )


@one_blas_thread()
def average_predictions(
    fitted: FittedModel,
    record: Record,
    at: Any,
    latent: Any,
    on: Any,
    control: Any,
    by: Any,
) -> Record:
    """Average the predictions with some variables set to each of their values."""
    outcome = chosen_outcome(fitted, latent, on)
    fitted, record = _source(fitted, record, outcome)
    notes = Notes(record.notes)
    fixed = fixed_control(fitted, control)
    grid = _grid(fitted, record, at, notes)
    within, cells = _cells(fitted, by, notes)
    _check_size(record, len(grid.points) * len(cells))
    setting = Scenarios(fitted.stage, grid.variables, outcome, notes, control=fixed)
    scenarios = [setting.at(point) for point in grid.points]
    ranks: tuple[float, ...] = ()
    if fixed is not None:
        given = control.values() if isinstance(control, Mapping) else [control]
        ranks = tuple(map(float, given))
    means = Means(scenarios, within)
    average = with_evidence(fitted, SideBySide([means]), scenarios, within)
    w = fitted.model.sample.w * fitted.estimation.used
    gaps = count_gaps(fitted, scenarios, notes)
    return _averaged(
        fitted,
        record,
        average,
        freedom.of_averages(fitted, [means], within),
        resolution=[_rounding(fitted, outcome)],
        measure=Measure("prediction", on=outcome.kind, control=ranks),
        by_quantile=record.facts.by_quantile | gaps,
        kind="estimates",
        terms=grid.terms(_named(cells)),
        bounds=_bounds(scenarios, w if by is None else None),
        notes=tuple(notes),
    )


@one_blas_thread()
def structural_quantiles(
    fitted: FittedModel, record: Record, at: Any, by: Any, latent: Any
) -> Record:
    """Give each group's quantiles of the observed outcome, with any values set."""
    if latent:
        raise CQIVError(
            "There are no latent structural quantiles. Beyond the limit whole kinds of "
            "rows have no estimate, so those quantiles would be far out. Leave out "
            "latent=. To reach beyond a top-code, use tobit(...).impute()."
        )
    # The fit's own quantiles play no part, so what is missing there is no loss.
    notes = Notes(
        note
        for note in record.notes
        if not (note.quantiles and note.gravity == Gravity.MISSING)
    )
    grid = _grid(fitted, record, at, notes)
    within, cells = _cells(fitted, by, notes)
    _check_size(record, len(grid.points) * len(cells))
    outcome = chosen_outcome(fitted, latent=False)
    setting = Scenarios(fitted.stage, grid.variables, outcome, notes)
    scenarios = [setting.at(point) for point in grid.points]
    fine = fitted.on_fine_grid
    reported = fitted.options.quantiles
    account_for_failed_quantiles(fine, reported, notes)
    average = with_evidence(
        fine,
        StructuralQuantiles(scenarios, np.array(reported), has_evidence(fine), within),
        scenarios,
        within,
        reported=reported,
    )
    # Far out in the grid some rows always lack a fit, which moves no quantile here.
    of_gaps = Notes(quiet=True)
    count_gaps(fine, scenarios, of_gaps)
    near = [u for u in fine.options.quantiles if min(reported) <= u <= max(reported)]
    for note in filter(None, (note.only_at(near) for note in of_gaps)):
        notes.add(note.text, Gravity(note.gravity), note.caveat)
    found = _averaged(
        fine,
        record,
        average,
        freedom.of_design(fitted, within, len(scenarios)),
        resolution=[_rounding(fitted, outcome)],
        measure=Measure("structural quantile", on=outcome.kind),
        by_quantile={},
        kind="estimates",
        terms=grid.terms(_named(cells)),
        bounds=_bounds(scenarios, w=None),
        # Each pools all of the fitted quantiles, so what weakens one weakens them all.
        notes=tuple(note.everywhere() for note in notes),
    )
    return replace(found, limits=_limits_among(found.values, scenarios))


def _limits_among(values: Floats, scenarios: Sequence[Scenario]) -> tuple[float, ...]:
    """Return the values that are some row's limit, such as one year's top-code."""
    is_limit = np.zeros(values.shape, bool)
    for c in {id(one.c): one.c for s in scenarios for one in s.limits}.values():
        is_limit |= np.isin(values, c)
    return tuple(np.unique(values[is_limit]).tolist())


def _source(
    fitted: FittedModel, record: Record, outcome: PredictedOutcome
) -> tuple[FittedModel, Record]:
    """Return the fit that predicts an outcome, and the record that its averages follow.

    Step 1 owes nothing to the quantiles, so of their notes it keeps only those on the
    instruments.
    """
    model = model_of(fitted, outcome)
    if model is fitted:
        return fitted, record
    notes = [
        note.everywhere()
        for note in record.notes
        if not note.quantiles or note.gravity == Gravity.IDENTIFICATION
    ]
    name = model.estimator.name(model.model.sample, equals_2sls=False)
    glance = record.glance | {"estimator": name}
    return model, record.derived(
        kind="estimates",
        quantiles=(MEAN,),
        terms=(ReportedTerm("all"),),
        values=np.zeros((1, 1)),
        draws=None if record.draws is None else np.zeros((len(record.draws), 1, 1)),
        facts=replace(record.facts, glance=glance, by_quantile={}),
        notes=tuple(notes),
    )


def _moved_variables(
    fitted: FittedModel, given: Any, elasticity: bool
) -> list[Variable]:
    """Read the argument `variable`, whose default is the endogenous regressors."""
    if given is None:
        endogenous = fitted.model.spec.endogenous
        names = [in_levels(d) if elasticity else d.name for d in endogenous]
    else:
        names = several("variable", given)
    if not names:
        raise CQIVError(
            "Name a regressor, as in marginal_effects('x'). Only a model with an "
            "endogenous regressor has a default."
        )
    variables = [find_variable(fitted.stage, name) for name in names]
    _refuse_repeats("variable", [v.name for v in variables])
    return variables


def _cells(
    fitted: FittedModel, by: Any, notes: Notes
) -> tuple[Groups, list[dict[str, Any]]]:
    """Read the argument `by`: return the groups, and the values that define each."""
    if by is None:
        return Groups(), [{}]
    codes, cells = groups(fitted.model, by, notes)
    return Groups(codes), cells


def _count_effects(variable: Variable, change: Any) -> int:
    """Count a variable's effects: a category has one for each level after the base."""
    if variable.levels and change is None:
        return len(variable.levels) - 1
    return 1


def _compared_values(
    variable: Variable, request: _Request, notes: Notes
) -> list[Any] | None:
    """Return the values whose predictions are compared, or None for a derivative."""
    if request.shift is not None:
        check_shift(variable, request.shift, notes)
        return [Shift(0.0), Shift(request.shift)]
    if request.change is not None:
        return _change(variable, request.change, notes)
    if variable.levels is not None:
        return variable.levels
    values = variable.two_values
    if values is None:
        return None
    if request.elasticity or not request.grid.sets(variable):
        return values
    notes.warn(
        f"{variable.name} has only two values, {listing(_texts(values))}, and this is "
        "a derivative, which describes no change that occurs in the data. For the "
        f"difference between them, call marginal_effects({variable.name!r}).",
        Gravity.BIAS,
        f"This is a derivative in {variable.name}, which has only two values.",
    )
    return None


def _as_derivative(
    fitted: FittedModel, variable: Variable, request: _Request, notes: Notes
) -> _Effect:
    """Take a variable's effect as an average slope, or as an elasticity."""
    slopes = _slopes(fitted, variable, request, notes)
    if request.elasticity:
        rounding = PRECISION
    else:
        rounding = _rounding(fitted, request.outcome, slopes[0].dx)
    return _Effect(
        averages=slopes,
        scenarios=[slope.scenario for slope in slopes],
        subjects=[term_of(variable.expression)],
        rounding=rounding,
    )


def _as_difference(
    fitted: FittedModel,
    variable: Variable,
    values: Sequence[Any],
    request: _Request,
    notes: Notes,
) -> _Effect:
    """Take a variable's effect as the change from its first value to each other."""
    _refuse_idle_options(variable, request)
    pairs = _pairs(fitted, variable, values, request, notes)
    name = variable.name
    subject = term_of(variable.expression)
    subjects = [subject]
    unit = 1.0
    # If the user did not choose the values, a note says what they are.
    if request.change is None and request.shift is None:
        if variable.levels is None:
            unit = values[1] - values[0]
            notes.add(
                f"The effect of {name} is that of a change from "
                f"{' to '.join(_texts(values))}, for each unit of that change."
            )
        elif variable.is_binary:
            notes.add(f"The effect of {name} is that of a change from 0 to 1.")
        else:
            subjects = _contrasts(subject, _texts(values))
            notes.add(f"The effects of {name} are against {shown(values[0])}.")
    return _Effect(
        averages=[Changes(pairs, request.within, unit)],
        scenarios=[scenario for pair in pairs for scenario in pair],
        subjects=subjects,
        rounding=_rounding(fitted, request.outcome) / unit,
    )


def _slopes(
    fitted: FittedModel, variable: Variable, request: _Request, notes: Notes
) -> list[Slopes]:
    """Return a variable's average slope, or elasticity, at each point of a grid."""
    stage = fitted.stage
    grid = request.grid
    setting = Scenarios(stage, grid.variables, request.outcome, notes)
    derivative = Derivative(stage, variable.expression)
    check_movable(stage, variable, setting.points, [variable], notes)
    for other in grid.variables:
        refuse_half_moves(other, [variable.expression])
    if request.elasticity:
        warn_of_logarithms(fitted, variable, request.outcome.on, notes)
    moves_limit = [is_the_limit(variable, limit) for limit in setting.points]
    slopes = []
    for point in grid.points:
        scenario = setting.at(point)
        rows = setting.rows(point) if point else stage.model.data
        x = None
        if request.elasticity:
            x = _values_at(variable, derivative, grid, point, rows)
        slopes.append(
            Slopes(
                scenario=scenario,
                dx=derivative.at(rows),
                moves_limit=moves_limit,
                groups=request.within,
                elasticity_in=x,
            )
        )
    return slopes


def _values_at(
    variable: Variable,
    derivative: Derivative,
    grid: Grid,
    point: Sequence[Any],
    rows: Rows,
) -> Floats:
    """Return a variable's values at a point of a grid: just one, if it is set there."""
    if not variable.expression.is_column:
        return derivative.own.values(rows)[:, 0]
    for other, value in zip(grid.variables, point, strict=True):
        if other.expression == variable.expression:
            return np.array([value], float)
    return np.array(variable.values, float)


def _pairs(
    fitted: FittedModel,
    variable: Variable,
    values: Sequence[Any],
    request: _Request,
    notes: Notes,
) -> list[tuple[Scenario, Scenario]]:
    """Set each later value of a variable against its first, at each point of a grid."""
    grid = request.grid
    variables = [variable, *grid.variables]
    setting = Scenarios(fitted.stage, variables, request.outcome, notes)

    def along_grid(value: Any) -> list[Scenario]:
        return [setting.at([value, *point]) for point in grid.points]

    base = along_grid(values[0])
    pairs: list[tuple[Scenario, Scenario]] = []
    for value in values[1:]:
        pairs += zip(base, along_grid(value), strict=True)
    return pairs


def _refuse_idle_options(variable: Variable, request: _Request) -> None:
    """Refuse what has no meaning for a change between two values."""
    if request.elasticity:
        raise CQIVError(
            f"An elasticity needs a derivative, but the effect of {variable.name} here "
            "is a change between two values. Leave out elasticity=True. If the "
            "variable is continuous, you can leave out change= or shift= instead."
        )
    if request.grid.sets(variable):
        raise CQIVError(
            f"The effect of {variable.name} is a change between two of its values, so "
            "at= cannot set it too. Leave it out of at."
        )


def _bounds(scenarios: Sequence[Scenario], w: Floats | None) -> tuple[float, float]:
    """Return the range of an average under the weights w, or else of a quantile."""
    if scenarios[0].on == PROBABILITY:
        return 0.0, 1.0
    low = -np.inf
    high = np.inf
    # Take the floor in every scenario, and then the ceiling.
    for limits in zip(*(scenario.limits for scenario in scenarios), strict=True):
        distinct = {id(limit.c): limit.c for limit in limits}.values()
        if w is None and any(np.ptp(c) for c in distinct):
            continue
        averages = [float(np.average(c, weights=w)) for c in distinct]
        if limits[0].sign > 0:
            low = min(averages)
        else:
            high = max(averages)
    return low, high


def _averaged(
    fitted: FittedModel,
    source: Record,
    average: Average,
    support: freedom.Support,
    resolution: list[float],
    measure: Measure,
    by_quantile: dict[str, Any],
    **description: Any,
) -> Record:
    """Return the record of an average, taken in the estimate and in each draw."""
    values, draws = with_draws(fitted.estimation, average)
    values[np.broadcast_to(support.is_withheld, values.shape)] = np.nan
    if draws is not None:
        draws[:, np.isnan(values)] = np.nan
    own_freedom = None
    if support.freedom is not None:
        own_freedom = np.full(values.shape, support.freedom)
    new = source.derived(
        values=values,
        draws=draws,
        freedom=own_freedom,
        resolution=np.array(resolution),
        facts=replace(source.facts, measure=measure, by_quantile=by_quantile),
        **description,
    )
    reason = "needs coefficients that have no estimate"
    if measure.kind == "elasticity":
        reason = f"divides by an average outcome that is not positive, or {reason}"
    return with_gaps_noted(new, source, reason)


def _rounding(
    fitted: FittedModel, outcome: PredictedOutcome, dx: Moved | None = None
) -> float:
    """Return the size of a prediction, or of a slope `dx`, that is only rounding."""
    sample = fitted.model.sample
    resolution = sample.resolution
    if outcome.on == PROBABILITY:
        resolution /= fitted.estimation.regression.parameters.sigma or np.std(sample.y)
    if dx is None:
        return resolution * len(fitted.stage.columns)
    slope_sizes = largest(dx.values(fitted.stage.control))
    column_sizes = fitted.stage.x.sizes[list(dx.positions)]
    return resolution * float(np.sum(slope_sizes / column_sizes))


def _shift(shift: Any, change: Any) -> float | None:
    """Read the argument `shift`."""
    if shift is None:
        return None
    if change is not None:
        raise CQIVError(
            "Give change= or shift=, not both. change=(2, 3) moves every row from 2 to "
            "3, and shift=1 moves each row by 1 from where it is."
        )
    amount = as_number(shift)
    if not np.isfinite(amount):
        refuse_argument("shift", shift, "Give the amount to add, as in shift=0.1.")
    return amount


def _change(variable: Variable, change: Any, notes: Notes) -> list[Any]:
    """Read the argument `change`."""
    ends = several("change", change)
    if len(ends) != 2 or isinstance(change, Mapping | set):
        raise CQIVError(
            f"change={shown(change)} is not valid. Give the value to start from and "
            "the one to end at, as in change=(2, 3)."
        )
    return checked_values(variable, ends, notes)


def _grid(fitted: FittedModel, record: Record, points: Any, notes: Notes) -> Grid:
    """Read the argument `at`."""
    if points is None:
        return Grid(variables=[], points=[()], labels=[()])  # one point, with none set
    if not (isinstance(points, Mapping) and points):
        example = next((e.name for e in fitted.model.spec.endogenous), "x")
        raise CQIVError(
            "at must be a dict of variables and the values that they take, such as "
            f"{{{example!r}: [2, 3, 4]}}."
        )
    variables = [find_variable(fitted.stage, name) for name in points]
    _refuse_repeats("at", [v.name for v in variables])
    for entry in points.values():  # before a range is written out
        size = len(entry) if isinstance(entry, range) else 1
        _check_size(record, size)
    given = [several(f"at[{name!r}]", entry) for name, entry in points.items()]
    _check_size(record, prod(map(len, given)))
    values = [
        checked_values(v, x, notes) for v, x in zip(variables, given, strict=True)
    ]
    texts = []
    for variable, some in zip(variables, values, strict=True):
        _refuse_repeats(f"at[{variable.name!r}]", some)
        texts.append([(variable.name, text) for text in _texts(some)])
    return Grid(variables, points=list(product(*values)), labels=list(product(*texts)))


def _check_size(record: Record, points: int) -> None:
    if points > MAX_POINTS:
        raise CQIVError(
            f"This asks for {points:,} points, and the limit is {MAX_POINTS:,}. Use "
            "fewer values, variables or groups."
        )
    if record.draws is not None:
        size = points * len(record.draws) * len(record.quantiles)
        check_drawn_values(size, "Ask for fewer points at a time.")


def _refuse_repeats(argument: str, values: Sequence[Any]) -> None:
    is_repeat = pd.Series(values, dtype=object).duplicated()
    if is_repeat.any():
        repeated = values[is_repeat.argmax()]
        raise CQIVError(f"{argument} has {shown(repeated)} twice. Give it once.")


def _texts(values: Sequence[Any]) -> list[str]:
    """Write values with six digits, or as many more as tell them apart."""
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
        texts = [f"{x:.{digits}g}" if isinstance(x, float) else str(x) for x in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def _joined(pairs: Sequence[tuple[str, str]]) -> str:
    return ", ".join(f"{name}={value}" for name, value in pairs)


def _named(cells: Sequence[Mapping[str, Any]]) -> list[Settings]:
    """Label each group with the values that define it."""
    texts = {name: _texts([cell[name] for cell in cells]) for name in cells[0]}
    labels = []
    for k in range(len(cells)):
        labels.append(tuple((name, texts[name][k]) for name in texts))
    return labels


def _contrasts(variable: ReportedTerm, levels: Sequence[str]) -> list[ReportedTerm]:
    """Return a term for each level after the base."""
    base, *others = levels
    terms = []
    for level in others:
        part = replace(variable.parts[0], suffix=f"[T.{level}]", level=level, base=base)
        terms.append(replace(variable, name=part.name + part.suffix, parts=(part,)))
    return terms


def _within(term: ReportedTerm, given: Settings, *, on_curve: bool) -> ReportedTerm:
    """Add to a term the point and the group at which it is taken, as in d[w=1]."""
    if not given:
        return term
    name = f"{term.name}[{_joined(given)}]"
    return replace(term, name=name, given=given, is_on_curve=on_curve)
