"""A fitted model as a record: what was estimated, and on which sample."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.data.digests import digest, index_digest
from cqivformula.effects.censored_normal import PROBABILITY
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.labelling import term_of, term_of_column
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.record import Origin, Record, WeakIVRecord
from cqivformula.estimates.rounding import without_rounding
from cqivformula.estimator.interface import FIRST_STAGE_OPTIONS, LabelledValues
from cqivformula.formula.categories import plain_labels
from cqivformula.formula.model import Model
from cqivformula.notes import Notes
from cqivformula.options import Options, one_or_two
from cqivformula.report.facts import Facts, FirstStageRecord, Measure
from cqivformula.report.terms import categories_of

# By the signs of the censoring points.
_SIDES: dict[Any, str] = {(1,): "left", (-1,): "right", (1, -1): "both"}


def describe(fitted: FittedModel, notes: Notes, weak_iv: WeakIVRecord | None) -> Record:
    """Return the record of a fit's coefficients."""
    model = fitted.model
    estimation = fitted.estimation
    options = fitted.options
    design = model.sample.design
    own, *others = _contents(fitted)
    diagnostics = {}
    if fitted.estimator.shows_diagnostics:
        for name, column in estimation.diagnostics.items():
            diagnostics[name] = tuple(column.tolist())
    record = Record(
        **own,
        kind=fitted.estimator.kind,
        categories=_categories(fitted),
        level=options.level,
        ci_method=options.ci_method,
        outcome=term_of(model.spec.outcome),
        facts=_facts(fitted, Measure(estimation.tables[0].measure)),
        notes=tuple(notes),
        origin=_origin(model, options),
        diagnostics=diagnostics,
        weak_iv=weak_iv,
        degrees_of_freedom=design.within(estimation.used).degrees_of_freedom,
        replicate_scale=design.scale,
    )
    tables = zip(estimation.tables[1:], others, strict=True)
    supplements = tuple(_supplement(record, table, its) for table, its in tables)
    return replace(record, supplements=supplements)


def _facts(fitted: FittedModel, measure: Measure) -> Facts:
    model = fitted.model
    first_stages = _first_stages(fitted)
    effects = model.spec.effects.items()
    has_draws = fitted.options.bootstrap is not None
    return Facts(
        measure=measure,
        glance=_glance(fitted, first_stages),
        first_stages=first_stages,
        levels={name: int(model.factors[e].size[0]) for name, (e,) in effects},
        limits={_SIDES[p.sign,]: p.value for p in model.points if p.is_reached},
        has_plain_control=bool(model.spec.controlled) and model.plain is None,
        replicates=model.sample.design.replicates if has_draws else {},
        by_quantile=_by_quantile(fitted),
    )


def _supplement(fit: Record, table: LabelledValues, contents: dict[str, Any]) -> Record:
    """Return the record of a further table, with the notes that bear on it."""
    notes = [
        note
        for note in fit.notes
        if not note.quantiles or set(note.quantiles) & set(table.quantiles)
    ]
    return fit.derived(
        kind="estimates",
        facts=replace(fit.facts, measure=Measure(table.measure), by_quantile={}),
        notes=tuple(notes),
        **contents,
    )


def _categories(fitted: FittedModel) -> tuple[tuple[str, ...], ...]:
    return categories_of(map(fitted.term_of, fitted.stage.reported.columns))


def _contents(fitted: FittedModel) -> Iterator[dict[str, Any]]:
    """Yield the fields of a record that come from each table of values."""
    estimation = fitted.estimation
    freedoms: Sequence[Any] = [None] * len(estimation.tables)
    if estimation.draws is not None and fitted.estimator.conventions.checks_validity:
        freedoms = fitted.freedom
    for place, table in enumerate(estimation.tables):
        freedom = freedoms[place]
        is_withheld = fitted.withheld.get(place, False)
        values, draws = without_rounding(table.values, table.draws, table.resolution)
        if draws is not None:
            draws = np.where(is_withheld, np.nan, draws)
        if draws is not None and freedom is not None and not table.has_mass_points:
            # Ties hide how far such a value could move, and so all that depends on it.
            is_constant = DrawDistribution(values, draws).se == 0
            freedom = np.where(is_constant, np.nan, freedom)
        yield {
            "quantiles": table.quantiles,
            "terms": fitted.terms_of(table),
            "values": np.where(is_withheld, np.nan, values),
            "draws": draws,
            "freedom": freedom,
            "bounds": _bounds(fitted, table),
        }


def _bounds(fitted: FittedModel, table: LabelledValues) -> tuple[float, ...]:
    """Return the floor and the ceiling, for a table of the outcome's own quantiles."""
    if all(quantity.at is None for quantity in table.quantities):
        return ()
    limits = {point.sign: float(point.limit.c[0]) for point in fitted.model.points}
    return limits.get(1, -np.inf), limits.get(-1, np.inf)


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
            method = fitted.options.first_stage
            grid = controls[j].model.grid.tolist()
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
            link=fitted.options.first_stage_link,
            is_censored=j in model.sample.piles,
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


def _glance(
    fitted: FittedModel, first_stages: Sequence[FirstStageRecord]
) -> dict[str, Any]:
    """Give the estimator, the sample, and the options that acted."""
    model = fitted.model
    sample = model.sample
    used = fitted.estimation.used
    nobs = int(used.sum())
    design = sample.design.glance(fitted.options)
    censored = np.average(sample.censored[used], weights=sample.w[used])
    points = [point.value for point in model.points]
    glance = {
        "estimator": fitted.estimator.name(
            sample, equals_2sls=fitted.stage.equals_2sls
        ),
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
    if sample.limits and not fitted.estimator.fits_quantiles:
        chance = np.average(fitted.predicted(PROBABILITY)[used], weights=sample.w[used])
        glance["pct_uncensored"] = 100 * (1 - float(censored))
        glance["pct_uncensored_predicted"] = 100 * float(chance)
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


def _by_quantile(fitted: FittedModel) -> dict[str, tuple[float | None, ...]]:
    """Give the percentage of rows selected at each quantile, and any F on them."""
    table = fitted.estimation.diagnostics
    if not fitted.model.sample.limits or "pct_j1" not in table:
        return {}
    figures = {"rows_selected": table["pct_j1"]}
    if fitted.effective_f_on_selected is not None:
        figures["f_selected"] = fitted.effective_f_on_selected
    is_complete = table["complete"]
    return {
        key: tuple(float(x) if is_complete[k] else None for k, x in enumerate(column))
        for key, column in figures.items()
    }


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
