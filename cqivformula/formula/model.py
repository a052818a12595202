"""A formula and its sample as a `Model`, ready for step 0. Start at `build_model`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import CQIVError, Notes, count, listing
from cqivformula.estimator.setup import Sample
from cqivformula.formula.censoring import (
    apply_limit,
    censoring_point,
    values_of,
    warn_if_all_dropped,
    warn_of_few_values,
)
from cqivformula.formula.columns import (
    is_numeric,
    missing,
    numbers,
    stata_labels,
)
from cqivformula.formula.data import Table
from cqivformula.formula.design import Factors, build, check_size
from cqivformula.formula.expressions import (
    Expression,
    Term,
    columns_of,
    control_term,
    term_name,
)
from cqivformula.formula.factors import Factor, fit_factor
from cqivformula.formula.first_stage import FirstStage, first_stage
from cqivformula.formula.limits import too_few_rows
from cqivformula.formula.names import Scope
from cqivformula.formula.rows import Rows
from cqivformula.formula.sample import Given, choose_rows, cluster_codes, given, weigh
from cqivformula.formula.syntax import split
from cqivformula.formula.terms import Specification, distinct, specify
from cqivformula.options import Options, check_effect

_FEW_VALUES = 10


@dataclass(frozen=True, eq=False)
class Model:
    """The sample as arrays, and what it takes to name them and to build X.

    Attributes
    ----------
    data_index, rows
        The user's whole index, and the positions in it of the sample's rows.
    censor
        The censoring point if it is one number, and otherwise `censor_name`.
    censor_name, weights_name, cluster_name
        A column's name, "an array", or None.
    factors, data
        The factors that do not use the control term, and the sample's columns.
    """

    sample: Sample
    formula: str
    data_index: pd.Index
    rows: Ints
    censor: float | str | None
    censor_name: str | None
    weights_name: str | None
    cluster_name: str | None
    spec: Specification
    factors: Factors
    data: Rows
    first_stage: FirstStage | None
    notes: tuple[str, ...]

    @property
    def outcome(self) -> str:
        """The name of Y."""
        return self.spec.outcome.name

    @property
    def endogenous(self) -> str | None:
        """The name of D."""
        return self.spec.endogenous.name if self.spec.endogenous else None

    @property
    def control_term(self) -> str | None:
        """The name of the control term."""
        return self.spec.control.name if self.spec.control else None

    @property
    def residual_term(self) -> str:
        """The name of residual(d)."""
        return self._term("residual").name

    @property
    def has_residual(self) -> bool:
        """Whether residual(d) is a regressor."""
        d = self.spec.endogenous
        return d is not None and (self._term("residual"),) in self.spec.regressors

    def with_residual(self, wanted: bool) -> "Model":
        """Return the model with residual(d), or with no term that uses it."""
        residual, terms = self._term("residual"), self.spec.regressors
        if wanted:
            return self._with([*terms, (residual,)])
        return self._with(
            [t for t in terms if not any(e.controls >= residual.controls for e in t)]
        )

    def with_squared_control(self) -> "Model":
        """Return the model with the square of the control term too."""
        v = self._term("control")
        name = f"I({v.name} ** 2)"
        square = replace(v, code=f"{v.code} ** 2", name=name, text=name)
        known = {
            e.name for term in self.spec.regressors if len(term) == 1 for e in term
        }
        return self if name in known else self._with([*self.spec.regressors, (square,)])

    def _term(self, kind: str) -> Expression:
        assert self.spec.endogenous is not None
        return control_term(kind, self.spec.endogenous)

    def _with(self, regressors: list[Term]) -> "Model":
        spec, before = self.spec.with_regressors(regressors), self.spec.regressors
        edits = [f" + {term_name(t)}" for t in spec.regressors if t not in before]
        edits += [f" - {term_name(t)}" for t in before if t not in spec.regressors]
        end = split(self.formula).controls[-1].stop
        formula = self.formula[:end] + "".join(edits) + self.formula[end:]
        return replace(self, spec=spec, formula=formula)

    @property
    def first_stage_terms(self) -> tuple[str, ...]:
        """The names of the columns of R."""
        first = self.first_stage
        return tuple(column.name for column in first.columns) if first else ()

    @property
    def instruments(self) -> tuple[int, ...]:
        """The positions in R of the excluded instruments."""
        return self.first_stage.instruments if self.first_stage else ()


def build_model(
    formula: str,
    data: Any,
    options: Options,
    *,
    censor: Any,
    weights: Any,
    cluster: Any,
    keep_functions_of_d: bool,
    context: Mapping[str, Any],
    notes: Notes,
) -> Model:
    """Read the formula, choose the sample, and build all that step 0 needs."""
    parts, table = split(formula), Table(data)
    check_effect(
        options, notes, endogenous=bool(parts.endogenous),
        censored=censor is not None, clustered=cluster is not None,
    )  # fmt: skip
    if censor is None:  # or their missing values would still cost rows
        options = replace(options, selection_terms=None)
    scope = Scope(table, context)
    reserved = [name for name in (censor, weights, cluster) if isinstance(name, str)]
    spec = specify(parts, scope, options, reserved, notes)
    _check_size(spec, {})
    if scope.borrowed:
        notes.append(
            f"Took {listing(scope.borrowed)} from your variables, not from the data."
        )

    point = censoring_point(censor, table)
    weights = given(weights, "weights", table)
    cluster = given(cluster, "cluster", table)
    varying = point if isinstance(point, Given) else None
    names = columns_of(spec.expressions)
    _refuse_filling(spec.expressions, table)
    positions = choose_rows(table, names, [varying, weights, cluster], notes)
    positions, w = weigh(weights, positions, notes)
    if positions.size <= len(spec.regressors):
        raise too_few_rows(positions.size, len(spec.regressors), "model")
    notes += table.notes()
    index = table.index.copy()
    rows = Rows.of({name: table[name] for name in names}, index, positions)
    factors = fit_factors(spec, rows, notes)
    _check_size(spec, factors)

    y, c, name = rows.values[spec.outcome][:, 0], None, spec.outcome.text
    limit: float | str | None = None
    if point is not None:
        c = values_of(point, positions)
        limit = varying.name if varying and np.ptp(c) else float(c[0])
        y, c = apply_limit(y, c, options, name, limit, notes)
    if c is None and isinstance(limit, float) and spec.outcome.is_column:
        warn_if_all_dropped(table[spec.outcome.name], limit, notes)
    if c is None and np.ptp(y) == 0:
        raise CQIVError(f"The outcome {name} is constant, at {y[0]:g}. Check the data.")

    warn_of_few_values(y, name, notes)
    clusters = cluster_codes(cluster, positions, notes)
    if clusters is not None and options.bootstrap is not None:
        _note_clustered_dummies(spec, factors, rows, clusters, notes)

    first = d = r = None
    if spec.endogenous:
        first = first_stage(spec, factors, rows, keep_functions_of_d, notes)
        d, r = rows.values[spec.endogenous][:, 0], build(first.columns, rows)
    return Model(
        sample=Sample(y, c, w, d, r, clusters),
        formula=formula,
        data_index=index,
        rows=positions,
        censor=limit,
        censor_name=varying.name if varying else None,
        weights_name=weights and weights.name,
        cluster_name=cluster and cluster.name,
        spec=spec,
        factors=factors,
        data=rows,
        first_stage=first,
        notes=tuple(notes),
    )


def _check_size(spec: Specification, factors: Factors) -> None:
    check_size(distinct(spec.regressors + spec.selection), factors)
    check_size(distinct(spec.instruments + (spec.first_stage_controls or [])), factors)


def _refuse_filling(expressions: Sequence[Expression], table: Table) -> None:
    for expression in expressions:
        if any(missing(table[name]).any() for name in expression.filled_columns):
            raise CQIVError(
                f"{expression.text} is written for missing values, but a row that "
                "lacks a column in use is dropped before the fit. Store it as a "
                "column."
            )


def fit_factors(
    spec: Specification, rows: Rows, notes: Notes
) -> dict[Expression, Factor]:
    """Fit each factor that does not use the control term; `rows` keeps the values."""
    _refuse_log_of_zero(spec.outcome, rows)
    factors = {spec.outcome: _single(spec.outcome, rows, "The outcome", notes)}
    if d := spec.endogenous:
        role = "One continuous endogenous regressor is needed. It"
        factors[d] = _single(d, rows, role, notes)
        _check_continuous(rows.values[d][:, 0], d.text, notes)
    for e in spec.expressions:
        if e not in factors and not e.uses_control:
            factors[e], rows.values[e] = fit_factor(e, rows, notes)
    return factors


def _single(expression: Expression, rows: Rows, role: str, notes: Notes) -> Factor:
    """Fit a variable that must be one column of numbers."""
    if expression.is_column:
        column = rows.columns[expression.name]
        numbers(column, expression.name, role, rows.frame[expression.name])
        if column.dtype == "category":
            raise CQIVError(
                f"{role} must be numeric, but {expression.text} is categorical. "
                f"Convert it with .astype(float).{stata_labels(column)}"
            )
    factor, rows.values[expression] = fit_factor(expression, rows, notes)
    if len(factor.names) != 1:
        found = (
            "is categorical" if factor.levels else f"has {len(factor.names)} columns"
        )
        raise CQIVError(
            f"{role} must be one column of numbers, but {expression.text} {found}. "
            "Name the variable itself; functions of a regressor go among the controls."
        )
    return factor


def _refuse_log_of_zero(outcome: Expression, rows: Rows) -> None:
    found = re.fullmatch(r"(?:np\.|math\.)?(log(?:2|10)?)\(([^(),]+)\)", outcome.name)
    if not found or [found[2].strip("`")] != list(outcome.columns):
        return
    y = rows.columns[outcome.columns[0]]
    if is_numeric(y) and y.min() == 0 < y.max():
        floor, log = (
            f"{10.0 ** np.floor(np.log10(float(y[y > 0].min())) - 1e-6):g}",
            f"np.{found[1]}",
        )
        raise CQIVError(
            f"{outcome.text} is infinite in {count(int((y == 0).sum()))} where "
            f"{found[2]} is 0. Those are the censored rows, so do not drop them. "
            f"Censor at the log of a floor: write {log}(np.maximum({found[2]}, "
            f"{floor})) as the outcome, and pass censor={log}({floor})."
        )


def _note_clustered_dummies(
    spec: Specification, factors: Factors, rows: Rows, clusters: Ints, notes: Notes
) -> None:
    for (e,) in (term for term in spec.regressors if len(term) == 1):
        if e in factors and factors[e].levels:
            pairs = np.unique(rows.values[e] * (clusters.max() + 1) + clusters)
            if pairs.size == rows.values[e].max() + 1:
                notes.append(
                    f"Each level of {e.text} lies in one cluster, so the standard "
                    "errors of its dummies and of the intercept mean nothing. The "
                    "others stand."
                )


def _check_continuous(d: Floats, name: str, notes: Notes) -> None:
    values = np.unique(d[:1000])
    size = values.size if values.size >= _FEW_VALUES else np.unique(d).size
    if size <= 2:
        kind = "binary" if size == 2 else "constant"
        raise CQIVError(
            f"The endogenous regressor {name} is {kind} in the sample, so its control "
            "variable is not identified. One continuous endogenous regressor is needed."
        )
    if size < _FEW_VALUES:
        notes.warn(
            f"The endogenous regressor {name} has only {size} distinct values. The "
            "method assumes that it is continuous, so the estimates may be biased."
        )
