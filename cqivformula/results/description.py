"""A fitted model as a record: what was estimated, and on which sample."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.data.censoring import CensoringPoint
from cqivformula.data.digests import digest, index_digest
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.labelling import term_of, term_of_column
from cqivformula.errors import AN_ARRAY, count
from cqivformula.estimates.record import FirstStageRecord, Origin, Record, WeakIVRecord
from cqivformula.estimator.first_stages import FIRST_STAGES
from cqivformula.estimator.interface import FIRST_STAGE_OPTIONS, LabelledValues
from cqivformula.estimator.sampling import DesignFacts
from cqivformula.formula.categories import plain_labels
from cqivformula.formula.model import Model
from cqivformula.notes import Notes
from cqivformula.options import Options, one_or_two
from cqivformula.report import numbers
from cqivformula.report.terms import categories_of

# By the signs of the censoring points.
_SIDES: dict[Any, str] = {(1,): "left", (-1,): "right", (1, -1): "both"}


def describe(fitted: FittedModel, notes: Notes, weak_iv: WeakIVRecord | None) -> Record:
    """Return the record of a fit's coefficients."""
    model = fitted.model
    estimation = fitted.estimation
    options = fitted.options
    design = model.sample.design
    equals_2sls = fitted.stage.equals_2sls
    short, long = fitted.estimator.names(model.sample, equals_2sls=equals_2sls)
    first_stages = _first_stages(fitted)
    glance = _glance(fitted, short, first_stages)
    own, *others = estimation.tables
    contents = _contents(fitted, own)
    diagnostics = {}
    if fitted.estimator.shows_diagnostics:
        for name, column in estimation.diagnostics.items():
            diagnostics[name] = tuple(column.tolist())
    record = Record(
        **contents,
        kind=fitted.estimator.kind,
        categories=_categories(fitted),
        level=options.level,
        ci_method=options.ci_method,
        title=f"{long} ({short})",
        outcome=term_of(model.spec.outcome),
        head=_head(fitted, glance, first_stages),
        foot=_foot(fitted, glance, first_stages),
        glance=glance,
        notes=tuple(notes),
        origin=_origin(model, options),
        diagnostics=diagnostics,
        first_stages=first_stages,
        weak_iv=weak_iv,
        foot_by_quantile=_foot_by_quantile(fitted),
        degrees_of_freedom=design.within(estimation.used).degrees_of_freedom,
        replicate_scale=design.scale,
    )
    supplements = tuple(_supplement(fitted, record, table) for table in others)
    return replace(record, supplements=supplements)


def _supplement(fitted: FittedModel, fit: Record, table: LabelledValues) -> Record:
    """Return the record of a further table, with the notes that bear on it."""
    notes = [
        note
        for note in fit.notes
        if not note.quantiles or set(note.quantiles) & set(table.quantiles)
    ]
    return fit.derived(
        kind="estimates",
        title=f"{table.measure}s ({fit.glance['estimator']})",
        foot_by_quantile={},
        notes=tuple(notes),
        **_contents(fitted, table),
    )


def _categories(fitted: FittedModel) -> tuple[tuple[str, ...], ...]:
    return categories_of(map(fitted.term_of, fitted.stage.reported.columns))


def _contents(fitted: FittedModel, table: LabelledValues) -> dict[str, Any]:
    """Return the fields of a record that come from one table of values."""
    return {
        "measure": table.measure,
        "quantiles": table.quantiles,
        "terms": fitted.terms_of(table),
        "values": table.values,
        "draws": table.draws,
        "resolution": table.resolution,
        "has_mass_points": table.has_mass_points,
    }


def _first_stages(fitted: FittedModel) -> tuple[FirstStageRecord, ...]:
    """Return the record of each endogenous regressor's first stage."""
    model = fitted.model
    if model.first_stage is None or model.sample.d is None:
        return ()
    design = model.sample.design
    columns, shown = model.first_stage.reported
    instruments = np.flatnonzero(np.isin(shown, model.instruments))
    controls = fitted.estimation.first_stages
    regressors = zip(model.endogenous_columns, fitted.strengths, strict=True)
    records = []
    for j, (d, strength) in enumerate(regressors):
        if controls:
            method = controls[j].method
            grid = controls[j].grid.tolist()
            pi = controls[j].pi
        else:
            method = "ols"
            grid = []
            pi = strength.coef[None]
        if method == "distribution":
            # Each threshold is some row's own value, which a record must not hold.
            grid = [float(f"{threshold:.4g}") for threshold in grid]
        record = FirstStageRecord(
            endogenous=fitted.term_of(d),
            method=method,
            description=_method_in_words(method, len(grid), fitted, j),
            terms=tuple(map(term_of_column, columns)),
            instruments=tuple(instruments.tolist()),
            grid=tuple(grid),
            coef=pi[:, shown],
            linear=strength.coef[shown],
            linear_se=strength.se[shown],
            f_statistic=strength.f,
            is_conditional=len(model.endogenous) > 1,
            instrument_share=strength.share,
            fixed_effects=tuple(model.spec.effects),
            width=strength.coef.size,
            nobs=len(model.rows),
            clusters=min(design.cluster_counts, default=None),
            errors=design.kind_of_errors,
            degrees_of_freedom=design.residual_degrees_of_freedom(strength.coef.size),
            effective_f=strength.effective_f,
            mean=float(np.average(model.sample.d[j], weights=model.sample.w)),
        )
        records.append(record)
    return tuple(records)


def _method_in_words(method: str, grid_size: int, fitted: FittedModel, j: int) -> str:
    link = fitted.options.first_stage_link
    descriptions = {
        "quantile": f"quantile regression at {grid_size:,} quantiles",
        "distribution": f"{link} distribution regression at {grid_size:,} thresholds",
        "ols": "Tobit" if j in fitted.model.sample.piles else "OLS",
    }
    return descriptions[method]


def _glance(
    fitted: FittedModel, estimator: str, first_stages: Sequence[FirstStageRecord]
) -> dict[str, Any]:
    """Give the estimator, the sample, and the options that acted."""
    model = fitted.model
    sample = model.sample
    used = fitted.estimation.used
    nobs = int(used.sum())
    design = sample.design.facts(fitted.options).glance
    censored = np.average(sample.censored[used], weights=sample.w[used])
    points = [point.value for point in model.points]
    glance = {
        "estimator": estimator,
        "formula": model.formula,
        "outcome": model.outcome,
        "endogenous": ", ".join(model.endogenous) or None,
        "fixed_effects": tuple(model.spec.effects) or None,
        "nobs": nobs,
        "n_dropped": len(model.data_index) - nobs,
        "pct_censored": 100 * float(censored),
        "outcome_mean": float(np.average(sample.y[used], weights=sample.w[used])),
        "censor": one_or_two(points),
        "weights": model.weights_name,
        "subset": model.subset_name,
        **design,
    }
    for name in ("f_statistic", "effective_f", "instrument_share"):
        values = [getattr(stage, name) for stage in first_stages]
        glance[name] = float(np.min(values)) if values else np.nan
    options = _options_that_acted(fitted, has_first_stage=bool(first_stages))
    for name, value in (fitted.estimation.point.statistics | options).items():
        # Where the design gives a figure too, its own stands.
        glance[name] = design.get(name, value)
    return glance


def _options_that_acted(fitted: FittedModel, has_first_stage: bool) -> dict[str, Any]:
    """Return the options by name, with None for each that played no part in the fit."""
    model = fitted.model
    idle = list(fitted.estimator.lacks)
    if not has_first_stage:
        idle += [*FIRST_STAGE_OPTIONS, "weak_iv"]
    if fitted.options.bootstrap is None:
        idle += ["seed", "level"]
    for names, _ in fitted.estimator.idle_options(
        endogenous=has_first_stage, censored=bool(model.sample.limits)
    ):
        idle += names

    options = asdict(fitted.options)
    del options["n_jobs"], options["progress"]
    options |= {name: str(options[name]) for name in ("control_terms", "first_stage")}
    options |= dict.fromkeys(idle)
    options["censor_side"] = _SIDES.get(tuple(point.sign for point in model.points))
    return options


def _head(
    fitted: FittedModel,
    glance: dict[str, Any],
    first_stages: Sequence[FirstStageRecord],
) -> dict[str, str]:
    """Give the facts for the top of a summary, many of them reworded from the foot."""
    model = fitted.model
    foot = _foot(fitted, glance, first_stages)
    head = {"Formula": model.formula, "Observations": foot["Observations"]}
    if glance["n_dropped"]:
        head["Observations"] += f" of {len(model.data_index):,}"
    if "Subset" in foot:
        head["Subset"] = foot["Subset"]
    if model.spec.effects:
        head["Fixed effects"] = ", ".join(
            f"{name} ({count(model.factors[e].size[0], 'level')})"
            for name, (e,) in model.spec.effects.items()
        )
    if model.weights_name is not None:
        head["Weights"] = model.weights_name
    if model.sample.limits:
        ends = [_limit_in_words(point) for point in model.points if point.is_reached]
        head["Censoring"] = f"{' and '.join(ends)}; {foot['Censored']} censored"
    if first_stages:
        kind = "conditional F" if len(first_stages) > 1 else "F"
        strength = [f"{kind} statistic {foot['First-stage F']}"]
        if "Effective F" in foot:
            strength.append(f"effective F {foot['Effective F']}")
        if "Instruments' share" in foot:
            strength.append("instruments' share " + foot["Instruments' share"])
        methods = dict.fromkeys(stage.description for stage in first_stages)
        head["First stage"] = "; ".join(methods)
        head["Instruments"] = "; ".join(strength)
    for label in ("Sigma", "Log likelihood", "Compliers", "Trimmed"):
        if label in foot:
            head[label] = foot[label]
    return head | _design_facts(fitted).head


def _limit_in_words(point: CensoringPoint) -> str:
    """Describe a censoring point, as in "left at 0"."""
    side = _SIDES[(point.sign,)]
    if not isinstance(point.value, str):
        return f"{side} at {point.value:.6g}"
    if point.value == AN_ARRAY:
        return f"{side} at points given as {AN_ARRAY}"
    return f"{side} at {point.value}"


def _foot(
    fitted: FittedModel,
    glance: dict[str, Any],
    first_stages: Sequence[FirstStageRecord],
) -> dict[str, str]:
    """Give the facts for the bottom of a table."""
    model = fitted.model
    options = fitted.options
    foot = {"Observations": f"{glance['nobs']:,}"}
    if model.subset_name == AN_ARRAY:
        foot["Subset"] = f"given as {AN_ARRAY}"
    elif model.subset_name is not None:
        foot["Subset"] = model.subset_name
    if model.weights_name is not None:
        foot["Sampling weights"] = "Yes"
    if model.sample.limits:
        foot["Censored"] = f"{numbers.number(glance['pct_censored'], 1)}%"
    if model.endogenous:
        is_tobit = model.sample.piles and not fitted.has_ranks
        title = FIRST_STAGES[options.first_stage].title
        foot["First stage"] = "Tobit" if is_tobit else title
        foot["First-stage F"] = _each(first_stages, "f_statistic", 1)
        if any(stage.has_own_effective_f for stage in first_stages):
            foot["Effective F"] = _each(first_stages, "effective_f", 1)
    if model.spec.controlled and model.plain is None:
        foot["Instruments' share"] = _each(first_stages, "instrument_share", 2)
    if "sigma" in glance and model.sample.limits:
        sigma = glance["sigma"]
        decimals = numbers.decimals([sigma], errors=[], digits=None, significant=4)
        foot["Sigma"] = numbers.number(sigma, decimals)
        foot["Log likelihood"] = numbers.number(glance["loglik"], 1)
    for name, label in ("complier_share", "Compliers"), ("trimmed_share", "Trimmed"):
        if name in glance:
            foot[label] = f"{numbers.number(100 * glance[name], 1)}%"
    return foot | _design_facts(fitted).foot


def _design_facts(fitted: FittedModel) -> DesignFacts:
    """Describe the sampling design, and say if its draws skip the selection."""
    options = fitted.options
    facts = fitted.model.sample.design.facts(options)
    if facts.foot and fitted.model.sample.limits and not options.reselect:
        # The first fact of each is the method.
        in_head = next(iter(facts.head))
        in_foot = next(iter(facts.foot))
        facts.head[in_head] = facts.head[in_head].replace(", ", ", one-step, ", 1)
        facts.foot[in_foot] += ", one-step"
    return facts


def _each(first_stages: Sequence[FirstStageRecord], figure: str, decimals: int) -> str:
    """List one figure of each first stage."""
    values = (getattr(stage, figure) for stage in first_stages)
    return ", ".join(numbers.number(value, decimals) for value in values)


def _foot_by_quantile(fitted: FittedModel) -> dict[str, tuple[str, ...]]:
    """Give the share of rows selected at each quantile, and any F on those rows."""
    table = fitted.estimation.diagnostics
    if not fitted.model.sample.limits or "pct_j1" not in table:
        return {}

    def where_complete(texts: Iterable[str]) -> tuple[str, ...]:
        pairs = zip(texts, table["complete"], strict=True)
        return tuple(text if is_complete else "" for text, is_complete in pairs)

    foot = {"Rows selected": where_complete(f"{pct:.1f}%" for pct in table["pct_j1"])}
    on_selected = fitted.effective_f_on_selected
    if on_selected is not None:
        foot["F on selected rows"] = where_complete(
            numbers.number(f, 1) for f in on_selected
        )
    return foot


def _origin(model: Model, options: Options) -> Origin:
    """Say which draws were made for which rows, without keeping any row's values."""
    design = model.sample.design
    method, seed, arrays = design.fingerprint(options)
    origin = Origin(
        bootstrap=method,
        seed=seed,
        index=model.population.index_digest,
        clusters=digest(*arrays) if arrays else None,
        columns=model.population.columns,
        sample=index_digest(model.data_index.take(model.rows)),
    )
    if not design.clusterings:
        return origin
    # Long whole numbers would run together as floats.
    labels = [
        pd.Index(map(str, plain_labels(one.labels)), object)
        for one in design.clusterings
    ]
    names = [one.name for one in design.clusterings]
    return replace(
        origin,
        cluster_order=digest(*labels),
        cluster_set=digest(*(some.sort_values() for some in labels)),
        cluster_labels=dict(zip(names, labels, strict=True)),
    )
