"""A formula and its sample as a `Model`, ready for step 0. Start at `build_model`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints, is_binary
from cqivformula.data.censoring import (
    CensoringPoint,
    apply_limits,
    at_limits,
    censoring_points,
    check_limits,
    refuse_limits_out_of_reach,
    refuse_loss_of_censored_rows,
)
from cqivformula.data.cleaning import (
    is_numeric,
    missing,
)
from cqivformula.data.digests import digest, index_digest
from cqivformula.data.reading import UserData
from cqivformula.data.sample import (
    Given,
    Subset,
    choose_rows,
    complete_rows,
    refuse_row_of_totals,
    weigh,
)
from cqivformula.data.sampling import GivenDesign, SamplingArguments
from cqivformula.errors import CQIVError, count, listing
from cqivformula.estimator.conventions import Conventions
from cqivformula.estimator.interface import Estimator, FormulaRules
from cqivformula.estimator.sampling import lies_within
from cqivformula.estimator.setup import Sample
from cqivformula.formula.absorption import largest_category
from cqivformula.formula.control_terms import (
    ProductColumns,
    with_full_terms,
    with_piles,
)
from cqivformula.formula.design import DesignColumn, Factors, Rebuild, check_size
from cqivformula.formula.endogenous import (
    endogenous_columns,
    fit_endogenous,
    refuse_limit_of_treatment,
)
from cqivformula.formula.evaluation_frame import Columns, Rows
from cqivformula.formula.expressions import (
    Expression,
    Term,
    columns_of,
    term_name,
)
from cqivformula.formula.factors import Factor, fit_factor, fit_numeric
from cqivformula.formula.first_stage import FirstStageDesign, first_stage
from cqivformula.formula.limit_expressions import add_limits, limit_expressions
from cqivformula.formula.max_sizes import too_few_rows
from cqivformula.formula.name_lookup import Scope
from cqivformula.formula.operators import distinct
from cqivformula.formula.subset import read_subset, warn_of_selection
from cqivformula.formula.syntax import split
from cqivformula.formula.terms import Specification, specify, uses_control
from cqivformula.notes import Note, Notes
from cqivformula.options import Unsaid

# An outcome such as log(x), np.log10(x) or math.log2(x).
_LOGARITHM = re.compile(
    r"(?:np\.|math\.)?(?P<function>log(?:2|10)?)\((?P<argument>[^(),]+)\)"
)


class Source:
    """The user's table, for columns that are asked for later. Pickles leave it out."""

    def __init__(self, table: UserData | None = None) -> None:
        self.table = table

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()


class Population(NamedTuple):
    """Digests of the rows that draws are made for: their index, and some columns."""

    index_digest: str
    columns: dict[str, str]


@dataclass(frozen=True, eq=False)
class Model:
    """The sample as arrays, and what it takes to name them and to build X.

    Attributes
    ----------
    data_index, rows
        The user's whole index, and the positions in it of the sample's rows.
    points
        The limits that the user gave. The sample has those that some row is at.
    written_limits
        Those that are expressions, by their text.
    weights_name, subset_name
        A column's name, "an array", or None. A subset can also be a condition.
    endogenous_columns
        The columns of X that have a first stage.
    factors, data
        The factors that do not use the control term, and the sample's columns.
    products
        The columns behind the sample's products, by the position of their regressor.
    plain
        If it has the full control terms, the same model with the paper's.
    """

    sample: Sample
    formula: str
    data_index: pd.Index
    rows: Ints
    points: list[CensoringPoint]
    written_limits: dict[str, Expression]
    weights_name: str | None
    subset_name: str | None
    population: Population
    spec: Specification
    endogenous_columns: list[DesignColumn]
    factors: Factors
    data: Rows
    first_stage: FirstStageDesign | None
    notes: tuple[Note, ...]
    source: Source
    rules: FormulaRules
    conventions: Conventions
    products: dict[int, ProductColumns] = field(default_factory=dict)
    plain: "Model | None" = None

    @property
    def outcome(self) -> str:
        """The name of Y."""
        return self.spec.outcome.name

    @property
    def endogenous(self) -> list[str]:
        """The names of the endogenous columns."""
        return [column.name for column in self.endogenous_columns]

    @property
    def product_columns(self) -> list[DesignColumn]:
        """The products that have a residual of their own, in order."""
        return [c for found in self.products.values() for c in found.products]

    @property
    def has_residual(self) -> list[bool]:
        """Whether each one's residual(d) is a regressor."""
        return [term in self.spec.regressors for term in self.spec.terms_of("residual")]

    def controlled(self) -> list[tuple[Expression, Floats]]:
        """Return the variable and the values of each column that has a control term."""
        if self.sample.d is None or not self.spec.controlled:
            return []
        variables = [column.term[0] for column in self.endogenous_columns]
        return list(zip(variables, self.sample.d, strict=True))

    def column(self, name: str, some: Ints | slice = slice(None)) -> pd.Series:
        """Return some of the sample's rows of a column, in the formula or not."""
        if name in self.data.columns or self.source.table is None:
            return self.data.columns[name].iloc[some]
        return self.source.table[name].take(self.rows[some]).reset_index(drop=True)

    def with_residuals(self, which: Sequence[bool]) -> "Model":
        """Return the model with the term residual(d) of some regressors too."""
        added = compress(self.spec.terms_of("residual"), which)
        return self._with([*self.spec.regressors, *added])

    def without_residuals(self) -> "Model":
        """Return the model with no term that uses any residual(d)."""
        # Every control(d) is numbered before the first residual(d).
        controls = set(range(len(self.endogenous)))
        kept = [
            term
            for term in self.spec.regressors
            if all(e.controls <= controls for e in term)
        ]
        return self._with(kept)

    def with_squared_controls(self) -> "Model":
        """Return the model with the square of each control term too."""
        known = {term_name(term) for term in self.spec.regressors}
        squares = []
        for (v,) in self.spec.terms_of("control"):
            name = f"I({v.name} ** 2)"
            if name not in known:
                square = replace(v, code=f"{v.code} ** 2", name=name, text=name)
                squares.append((square,))
        if not squares:
            return self
        return self._with([*self.spec.regressors, *squares])

    def with_selection_terms(self) -> "Model":
        """Return the model whose regressors are all those of the model of censoring."""
        spec = self.spec.with_regressors([*self.spec.regressors, *self.spec.selection])
        return replace(self, spec=replace(spec, selection=[]))

    def _with(self, regressors: list[Term]) -> "Model":
        """Return the model with another second stage, and its formula to match."""
        spec = self.spec.with_regressors(regressors)
        before = self.spec.regressors
        edits = [f" + {term_name(t)}" for t in spec.regressors if t not in before]
        edits += [f" - {term_name(t)}" for t in before if t not in spec.regressors]
        end = split(self.formula).controls[-1].stop
        formula = self.formula[:end] + "".join(edits) + self.formula[end:]
        return replace(self, spec=spec, formula=formula)

    def reduced_form(self, *, with_residual: bool) -> "Model":
        """Return the model with all of the first stage's terms in the place of D."""
        assert self.first_stage is not None
        spec = self.spec
        first = distinct([column.term for column in self.first_stage.columns])
        instruments = [self.first_stage.columns[j].term for j in self.instruments]
        own = [term for term in spec.regressors if term not in spec.instrumented]
        exogenous = [term for term in own if not uses_control(term)]
        first_controls = [term for term in first if term not in instruments]
        constant = [()] if self.first_stage.has_intercept else []
        terms = [*constant, *exogenous, *first_controls, *instruments]
        terms += spec.terms_of("control")
        if with_residual:
            terms += spec.terms_of("residual")
        reduced = replace(spec, instrumented=[], regressors=distinct([*terms, *own]))
        return replace(self, spec=reduced)

    @property
    def treatment_advice(self) -> str:
        """Which function to call instead, for a regressor that is not continuous."""
        advice = "Use ivqr(), which fits one effect of one such treatment."
        if self.sample.has_compliers:
            advice += " For the effect on compliers, use qte()."
        return advice

    @property
    def instruments(self) -> tuple[int, ...]:
        """The positions in R of the excluded instruments."""
        return self.first_stage.instruments if self.first_stage else ()


def build_model(
    formula: str,
    data: Any,
    estimator: Estimator,
    *,
    censor: Any,
    sampling: SamplingArguments,
    context: Mapping[str, Any],
    notes: Notes,
) -> Model:
    """Read the formula, choose the sample, and build all that step 0 needs."""
    # Read the arguments.
    conventions = estimator.conventions
    parts = split(formula)
    table = UserData(data)
    scope = Scope(table, context)
    written_limits = limit_expressions(censor, scope)
    add_limits(written_limits, table)
    given_points = censoring_points(censor, estimator.options, table, notes)
    is_censored = bool(given_points)
    estimator.check_options(endogenous=bool(parts.endogenous))
    sampling.check(estimator, notes, endogenous=bool(parts.endogenous))
    options = estimator.options
    if not is_censored:  # those terms' missing values would only cost rows
        options = replace(options, selection_terms=None)
    drawn = GivenDesign.of(sampling, table)
    others = [point for point in given_points.values() if isinstance(point, Given)]
    others += drawn.columns
    subset = read_subset(sampling.subset, scope, notes)

    # Expand the formula into terms.
    rules = estimator.formula_rules(censored=is_censored)
    reserved = [*(other.name for other in others), *drawn.replicate_names]
    reserved += columns_of(tuple(written_limits.values()))
    spec = specify(parts, scope, options, rules, reserved, notes)
    if not conventions.has_extensions:
        _refuse_beyond_stata(spec, len(given_points))
    _check_size(spec, {})
    _note_borrowed_names(scope, notes)

    # Choose the rows, and evaluate the factors on them.
    names = columns_of(spec.expressions)
    chosen = {name: subset.of(table[name]) for name in names}
    positions, w = _sample_rows(spec, chosen, others, subset, drawn.weights, notes)
    refuse_row_of_totals(table, names, positions)
    warn_of_selection(subset, spec, notes)
    for sentence in table.notes():
        notes.add(sentence)
    index = table.index.copy()
    rows = _rows_within_subset(chosen, index, subset, positions)
    factors = fit_factors(spec, rows, rules, notes)
    _check_size(spec, factors)

    # Build the outcome, with its limits.
    given_y = rows.values[spec.outcome][:, 0]
    y, points = apply_limits(
        given_y, given_points, positions, spec.outcome.text, conventions, notes
    )
    is_assumed = isinstance(censor, Unsaid) and conventions.checks_validity
    if points and positions.size < subset.rows.size:
        _check_lost_rows(spec.outcome, given_points, chosen, others, index, subset)
    _check_outcome(spec.outcome, y, points, estimator)
    if estimator.fits_quantiles:
        refuse_limits_out_of_reach(y, points)
    check_limits(
        y, w, points, spec.outcome.text, conventions, notes, is_assumed=is_assumed
    )
    if isinstance(censor, Unsaid):  # only Stata's conventions let it go unreached
        points = [point for point in points if point.is_reached]
    _note_effect_like_instrument(spec, factors, notes)
    limits = tuple(point.limit for point in points if point.is_reached)
    sample = Sample(y, limits, w, drawn.design(positions, w, subset, notes))

    # Build the endogenous columns D, and the first stage's design R.
    first = None
    columns: list[DesignColumn] = []
    if spec.endogenous:
        columns, d = endogenous_columns(spec, factors, rows, rules)
        spec = _with_control_for_each(columns, spec)
        if not estimator.selects_by_own_treatment:
            refuse_limit_of_treatment(spec, d[0], points)
        first = first_stage(spec, columns, factors, rows, rules, conventions, notes)
        is_linear = bool(spec.controlled) and options.first_stage == "ols"
        if not (first.has_intercept or is_linear):
            raise CQIVError(
                f"{rules.function}() needs an intercept here, since ranks are measured "
                "from it. Take the 0 or the -1 out of the formula."
            )
        sample = _with_first_stage(sample, d, first, rows, spec)

    model = Model(
        sample=sample,
        formula=formula,
        data_index=index,
        rows=positions,
        points=points,
        written_limits=written_limits,
        weights_name=drawn.weights.name if drawn.weights else None,
        subset_name=subset.name,
        population=_population(drawn, subset, rows),
        spec=spec,
        endogenous_columns=columns,
        factors=factors,
        data=rows,
        first_stage=first,
        notes=tuple(notes),
        source=Source(table.snapshot(without=[*names, *drawn.replicate_names])),
        rules=rules,
        conventions=conventions,
    )
    if not estimator.is_least_squares(sample):
        _refuse_binary(model)
    if rules.needs_compliers:
        _refuse_all_but_compliers(model)
    if spec.controlled and estimator.has_full_control_terms:
        return _completed(model, scope, estimator.is_least_squares(sample), notes)
    return model


def _completed(
    plain: Model, scope: Scope, is_least_squares: bool, notes: Notes
) -> Model:
    """Return a model with the full control terms, and the first stage they need."""
    sample = plain.sample
    first = plain.first_stage
    assert first is not None and sample.d is not None
    rows = plain.data
    factors = dict(plain.factors)
    columns = plain.endogenous_columns
    spec, products = with_full_terms(
        plain.spec,
        columns,
        first,
        factors,
        rows,
        scope,
        notes,
        is_least_squares=is_least_squares,
    )
    if spec.multipliers:
        _check_size(spec, factors)
        rules = plain.rules
        first = first_stage(
            spec, columns, factors, rows, rules, plain.conventions, notes
        )
        sample = _with_first_stage(sample, sample.d, first, rows, spec)
        built = {j: found.on(rows) for j, found in products.items()}
        sample = replace(sample, products=built)
    if not is_least_squares:
        sample = with_piles(sample, plain.endogenous, notes)
    return replace(
        plain,
        sample=sample,
        spec=spec,
        factors=factors,
        first_stage=first,
        notes=tuple(notes),
        products=products,
        plain=plain,
    )


def _note_borrowed_names(scope: Scope, notes: Notes) -> None:
    if scope.borrowed:
        notes.add(
            f"Took {listing(scope.borrowed)} from your variables, not from the data."
        )


def _sample_rows(
    spec: Specification,
    columns: Columns,
    others: Sequence[Given],
    subset: Subset,
    weights: Given | None,
    notes: Notes,
) -> tuple[Ints, Floats]:
    """Return the subset's complete rows of positive weight, and their weights."""
    _refuse_filling(spec.expressions, columns)
    complete = choose_rows(columns, others, subset, notes)
    positions, w = weigh(weights, complete, notes)
    if positions.size <= len(spec.regressors):
        raise too_few_rows(positions.size, len(spec.regressors), "model")
    return positions, w


def _rows_within_subset(
    columns: Columns, index: pd.Index, subset: Subset, positions: Ints
) -> Rows:
    """Frame the sample so that a term means what it would in the filtered data."""
    if subset.name:
        index = index[subset.rows]
    return Rows.of(columns, index, subset.rows.searchsorted(positions))


def _check_lost_rows(
    outcome: Expression,
    points: Mapping[float, float | Given],
    columns: Columns,
    others: Sequence[Given],
    index: pd.Index,
    subset: Subset,
) -> None:
    """Find the censored rows, dropped or not, and see which columns they lack."""
    limits = [point for point in points.values() if isinstance(point, Given)]
    own = {name: columns[name] for name in outcome.columns}
    needed = [*own.items(), *((one.label, subset.of(one.values)) for one in limits)]
    known, _ = complete_rows(subset.rows.size, needed)
    positions = subset.rows[known]
    try:
        rows = _rows_within_subset(own, index, subset, positions)
        _, y = fit_factor(outcome, rows, Notes(quiet=True))
        is_censored = at_limits(y.ravel(), points, positions)
    except CQIVError:  # the rows that were dropped need not hold sound values
        return
    suspects = {**columns, **{one.label: subset.of(one.values) for one in others}}
    for name, column in suspects.items():
        refuse_loss_of_censored_rows(name, missing(column)[known], is_censored)


def _check_outcome(
    outcome: Expression,
    y: Floats,
    points: Sequence[CensoringPoint],
    estimator: Estimator,
) -> None:
    """Refuse an outcome with one value or, where it must be continuous, with two."""
    is_censored = any(point.is_reached for point in points)
    if np.ptp(y) == 0 and not is_censored:
        raise CQIVError(
            f"The outcome {outcome.text} is constant, at {y[0]:g}. Check the data."
        )
    rules = estimator.formula_rules(censored=is_censored)
    takes_any = rules.needs_compliers or not (is_censored or estimator.fits_quantiles)
    if is_binary(y) and not takes_any:
        raise CQIVError(
            f"The outcome {outcome.text} takes only two values, and {rules.function}() "
            "needs a continuous one. For the effect on its mean, which is a chance, "
            "use tobit() with censor=None."
        )


def _with_control_for_each(
    columns: Sequence[DesignColumn], spec: Specification
) -> Specification:
    """Give each endogenous column a control term, as the dummies of 2SLS need."""
    variables = [(e,) for e in spec.endogenous]
    if [column.term for column in columns] == variables:
        return spec
    return spec.with_controlled([column.text for column in columns])


def _with_first_stage(
    sample: Sample, d: Floats, first: FirstStageDesign, rows: Rows, spec: Specification
) -> Sample:
    nested = [
        effect
        for effect in spec.effects.values()
        if any(lies_within(rows.values[effect[0]], c) for c in sample.design.clusters)
    ]
    return replace(
        sample,
        d=d,
        r=Rebuild.of(first.columns, rows),
        levels=first.columns[0].levels,
        instruments=first.instruments,
        nested=tuple(j for j, c in enumerate(first.columns) if c.term in nested),
    )


def _population(drawn: GivenDesign, subset: Subset, rows: Rows) -> Population:
    """Digest the rows that draws are made for: the sample, or the whole frame."""
    table = drawn.table
    if not drawn.covers_frame(subset):
        columns = {name: digest(column) for name, column in rows.columns.items()}
        return Population(index_digest(table.index[rows.positions]), columns)
    names = [*rows.columns, *subset.columns, *(one.name for one in drawn.columns)]
    columns = {name: digest(table[name]) for name in names if name in table}
    return Population(index_digest(table.index), columns)


def _refuse_beyond_stata(spec: Specification, limits: int) -> None:
    if limits > 1:
        what = "two censoring limits"
    elif len(spec.endogenous) > 1:
        what = "several endogenous regressors"
    elif spec.effects:
        what = "fixed effects after a bar"
    else:
        return
    raise CQIVError(
        f"The Stata command cannot fit {what}, so it has no conventions for that. "
        'Leave out compat="stata".'
    )


def _check_size(spec: Specification, factors: Factors) -> None:
    """Refuse a stage that is too wide, apart from the fixed effect that is absorbed."""
    largest = largest_category([(), *spec.effects.values()], factors)
    second = spec.regressors + spec.selection
    first = spec.instruments + (spec.first_stage_controls or [])
    for terms in second, first:
        check_size([term for term in distinct(terms) if term != largest], factors)


def _refuse_filling(expressions: Sequence[Expression], columns: Columns) -> None:
    """Refuse a term such as x.fillna(0), whose missing rows would be dropped first."""
    for expression in expressions:
        if any(missing(columns[name]).any() for name in expression.filled_columns):
            raise CQIVError(
                f"{expression.text} is written for missing values, but a row that "
                "lacks a column in use is dropped before the fit. Store it as a "
                "column."
            )


def fit_factors(
    spec: Specification, rows: Rows, rules: FormulaRules, notes: Notes
) -> dict[Expression, Factor]:
    """Fit each factor that does not use the control term; `rows` keeps the values."""
    _refuse_log_of_zero(spec.outcome, rows)
    factors = {spec.outcome: fit_numeric(spec.outcome, rows, "The outcome", notes)}
    for d in spec.endogenous:
        factors[d] = fit_endogenous(d, rows, rules, notes)
    for e in spec.expressions:
        if e not in factors and not e.uses_control:
            factors[e], rows.values[e] = fit_factor(e, rows, notes)
    return factors


def _refuse_log_of_zero(outcome: Expression, rows: Rows) -> None:
    """Refuse the outcome log(y) where y is censored at 0, and show what to write."""
    found = _LOGARITHM.fullmatch(outcome.name)
    if not found:
        return
    argument = found["argument"]
    if list(outcome.columns) != [argument.strip("`")]:
        return
    y = rows.columns[outcome.columns[0]]
    if is_numeric(y) and y.min() == 0 and y.max() > 0:
        zeros = int((y == 0).sum())
        smallest = float(y[y > 0].min())
        floor = repr(smallest).removesuffix(".0")
        log = f"np.{found['function']}"
        raise CQIVError(
            f"{outcome.text} is infinite in {count(zeros)} where "
            f"{argument} is 0. Those are the censored rows, so do not drop them. "
            "Put the floor at the smallest positive value, since a tiny constant would "
            f"bias the fit: write {log}(np.maximum({argument}, {floor})) as the "
            f"outcome, and pass censor={log}({floor})."
        )


def _note_effect_like_instrument(
    spec: Specification, factors: Factors, notes: Notes
) -> None:
    """Say that the binary z of `y ~ d | z` is no instrument, as it is in R's ivreg."""
    if len(spec.effects) != 1 or spec.endogenous:
        return
    name, effect = next(iter(spec.effects.items()))
    levels, _ = factors[effect[0]].size
    if levels != 2:
        return
    notes.add(
        f"{name} is a fixed effect with two levels, and not an instrument. To make it "
        f'one, write "y ~ controls | endogenous ~ {name}".'
    )


def _refuse_binary(model: Model) -> None:
    """Refuse to estimate the control variable of a regressor that has two values."""
    for e, d in model.controlled():
        if is_binary(d):
            raise CQIVError(
                f"The endogenous regressor {e.text} is binary in the sample, so its "
                f"control variable is not identified. For the effect on the mean by "
                f"2SLS, call tobit() with censor=None. {model.treatment_advice}"
            )


def _refuse_all_but_compliers(model: Model) -> None:
    """Refuse what has no two arms to compare."""
    sample = model.sample
    if sample.has_compliers:
        _refuse_instrument_in_controls(model)
        return
    assert sample.d is not None and model.first_stage is not None
    d = model.spec.endogenous[0]
    names = [model.first_stage.columns[j].name for j in sample.instruments]
    if not is_binary(sample.d[0]):
        values = np.unique(sample.d[0]).size
        fault = f"a treatment with two values, but {d.text} has {values:,}"
    elif len(names) > 1:
        fault = f"one instrument with two values, but this model has {listing(names)}"
    elif any(np.ptp(c) for c, _ in sample.limits):
        fault = "a limit that is the same in every row, but this one varies"
    else:
        fault = f"an instrument with two values, but {names[0]} has more"
    remedy = model.treatment_advice
    if model.spec.instruments == [(d,)]:
        remedy = "With a treatment that is exogenous, use cqiv()."
    raise CQIVError(f"qte() needs {fault}. {remedy}")


def _refuse_instrument_in_controls(model: Model) -> None:
    """Refuse a control such as x:z, with which the instrument would predict itself."""
    assert model.first_stage is not None
    columns = model.first_stage.columns
    z = columns[model.instruments[0]]
    for column in columns:
        if column is not z and set(z.term) <= set(column.term):
            raise CQIVError(
                f"The control {term_name(column.term)} uses the instrument {z.text}. "
                "qte() predicts the instrument from the controls, so leave that out."
            )
