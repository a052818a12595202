"""A fitted model as a record: what was estimated, and on which sample."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.labelling import term_of, term_of_column
from cqivformula.errors import AN_ARRAY, count
from cqivformula.estimates.record import FirstStageRecord, Origin, Record
from cqivformula.formula.censoring import Point
from cqivformula.formula.model import Model
from cqivformula.notes import Note
from cqivformula.report import numbers

# By whether it is of the mean, is censored, and has an endogenous regressor.
_ESTIMATORS = {
    (False, True, True): ("CQIV", "Censored quantile IV regression"),
    (False, False, True): ("QIV", "Quantile IV regression"),
    (False, True, False): ("CQR", "Censored quantile regression"),
    (False, False, False): ("QR", "Quantile regression"),
    (True, True, True): ("Tobit IV", "Tobit with a control function"),
    (True, True, False): ("Tobit", "Censored normal regression"),
    (True, False, True): ("2SLS", "Control-function regression"),
    (True, False, False): ("OLS", "Least squares"),
}
_SIDES: dict[Any, str] = {(1,): "left", (-1,): "right", (1, -1): "both"}
_GRID = ("first_stage_rank", "n_grid")
_FIRST_STAGE = ("first_stage", "first_stage_controls", "first_stage_link", *_GRID)
_SELECTION = ("selection_link", "selection_terms", "drop1", "drop2", "extra_steps")
_DRAWS = ("reps", "reselect", "seed", "level", "ci_method")


def describe(fitted: FittedModel, notes: Sequence[Note]) -> Record:
    """Return the record of a fit's coefficients."""
    model, fit, options = fitted.model, fitted.fit, fitted.options
    short, long = _ESTIMATORS[
        options.of_mean, bool(model.sample.limits), bool(model.endogenous)
    ]
    first_stages = _first_stages(fitted)
    glance = _glance(fitted, short, first_stages)
    values, draws = fitted.coefficients
    return Record(
        kind="tobit" if options.of_mean else "fit",
        terms=tuple(map(term_of_column, fitted.stage.reported.columns)),
        quantiles=options.quantiles,
        values=values,
        draws=draws,
        level=options.level,
        ci_method=options.ci_method,
        title=f"{long} ({short})",
        measure="Coefficient",
        outcome=term_of(model.spec.outcome),
        head=_head(fitted, glance, first_stages),
        foot=_foot(fitted, glance),
        glance=glance,
        notes=tuple(notes),
        origin=_origin(model, options.bootstrap, options.seed),
        diagnostics={
            name: tuple(c.tolist())
            for name, c in fit.diagnostics.items()
            if not options.of_mean
        },
        first_stages=first_stages,
    )


def _clusters(model: Model) -> int | None:
    return None if model.sample.cluster is None else int(model.sample.cluster.max()) + 1


def _first_stages(fitted: FittedModel) -> tuple[FirstStageRecord, ...]:
    model, link, records = fitted.model, fitted.options.first_stage_link, []
    if model.first_stage is None:
        return ()
    columns, shown = model.first_stage.reported
    for d, first, strength in zip(
        model.spec.endogenous, fitted.fit.first_stages, fitted.strengths, strict=True
    ):
        grid = first.grid.tolist()
        size = f"{len(grid):,}"
        descriptions = {
            "quantile": f"quantile regression at {size} quantiles",
            "distribution": f"{link} distribution regression at {size} thresholds",
            "ols": "OLS",
        }
        if first.method == "distribution":
            grid = [float(f"{t:.4g}") for t in grid]  # each is some row's own value
        record = FirstStageRecord(
            endogenous=term_of(d),
            method=first.method,
            description=descriptions[first.method],
            terms=tuple(map(term_of_column, columns)),
            instruments=tuple(
                np.flatnonzero(np.isin(shown, model.instruments)).tolist()
            ),
            grid=tuple(grid),
            coef=first.pi[:, shown],
            linear=strength.coef[shown],
            linear_se=strength.se[shown],
            f_statistic=strength.f,
            is_conditional=len(model.endogenous) > 1,
            instrument_share=strength.share,
            fixed_effects=tuple(model.spec.effects),
            width=strength.coef.size,
            nobs=len(model.rows),
            clusters=_clusters(model),
        )
        records.append(record)
    return tuple(records)


def _glance(
    fitted: FittedModel, estimator: str, first_stages: Sequence[FirstStageRecord]
) -> dict[str, Any]:
    """Give the estimator, the sample, and the options that acted."""
    model, chosen, used = fitted.model, fitted.options, fitted.fit.used
    options, sample = asdict(chosen), model.sample
    del options["n_jobs"], options["progress"]
    for names, idle in (
        (_FIRST_STAGE, not first_stages),
        (["first_stage_link"], chosen.first_stage != "distribution"),
        (_GRID, chosen.first_stage == "ols"),
        (["first_stage_rank"], chosen.compat == "stata"),
        (_SELECTION, not sample.limits or chosen.of_mean),
        (["reselect", "solver"], chosen.of_mean),
        (_DRAWS, chosen.bootstrap is None),
    ):
        options |= dict.fromkeys(names if idle else ())
    censored = np.average(sample.censored[used], weights=sample.w[used])
    points = [point.value for point in model.points]
    options["censor_side"] = _SIDES.get(tuple(point.sign for point in model.points))
    if chosen.of_mean:
        options = {
            "sigma": fitted.fit.estimate.sigma,
            "loglik": fitted.fit.loglik,
        } | options
    return {
        "estimator": estimator,
        "formula": model.formula,
        "outcome": model.outcome,
        "endogenous": ", ".join(model.endogenous) or None,
        "fixed_effects": tuple(model.spec.effects) or None,
        "nobs": int(used.sum()),
        "n_dropped": len(model.data_index) - int(used.sum()),
        "pct_censored": 100 * float(censored),
        "censor": tuple(points) if len(points) > 1 else next(iter(points), None),
        "weights": model.weights_name,
        "cluster": model.cluster_name,
        "n_clusters": _clusters(model),
        "f_statistic": min((s.f_statistic for s in first_stages), default=np.nan),
        "instrument_share": min(
            (s.instrument_share for s in first_stages), default=np.nan
        ),
        **options,
    }


def _head(
    fitted: FittedModel,
    glance: dict[str, Any],
    first_stages: Sequence[FirstStageRecord],
) -> dict[str, str]:
    model, options, foot = fitted.model, fitted.options, _foot(fitted, glance)
    total = f" of {len(model.data_index):,}" * bool(glance["n_dropped"])
    head = {"Formula": model.formula, "Observations": foot["Observations"] + total}
    if model.spec.effects:
        head["Fixed effects"] = ", ".join(
            f"{name} ({count(model.factors[e].size[0], 'level')})"
            for name, (e,) in model.spec.effects.items()
        )
    if model.weights_name is not None:
        head["Weights"] = model.weights_name
    if model.sample.limits:
        ends = [_end(point) for point in model.points if point.is_reached]
        head["Censoring"] = f"{' and '.join(ends)}; {foot['Censored']} censored"
    if first_stages:
        shares = ", ".join(numbers.number(s.instrument_share, 2) for s in first_stages)
        f = (
            "conditional " * (len(first_stages) > 1)
            + f"F statistic {foot['First-stage F']}"
        )
        head["First stage"] = "; ".join({s.description: 0 for s in first_stages})
        head["Instruments"] = f"{f}; share of the variation in use {shares}"
    head |= {key: foot[key] for key in ("Sigma", "Log likelihood") if key in foot}
    head["Bootstrap"] = "none"
    if options.bootstrap is not None:
        head["Bootstrap"] = f"{foot['Bootstrap'].lower()}, {options.reps:,} draws"
        if "Clusters" in foot:
            head["Clusters"] = f"{foot['Clusters']}, by {model.cluster_name}"
    return head


def _end(point: Point) -> str:
    value = point.value if isinstance(point.value, str) else f"{point.value:.6g}"
    return f"{_SIDES[point.sign,]} at {'points given as ' * (value == AN_ARRAY)}{value}"


def _foot(fitted: FittedModel, glance: dict[str, Any]) -> dict[str, str]:
    model, options = fitted.model, fitted.options
    foot = {"Observations": f"{glance['nobs']:,}"}
    if model.weights_name is not None:
        foot["Sampling weights"] = "Yes"
    if model.sample.limits:
        foot["Censored"] = f"{numbers.number(glance['pct_censored'], 1)}%"
    if model.endogenous:
        ols = options.first_stage == "ols"
        foot["First stage"] = "OLS" if ols else options.first_stage.capitalize()
        foot["First-stage F"] = ", ".join(
            numbers.number(s.f, 1) for s in fitted.strengths
        )
    if options.of_mean and model.sample.limits:
        foot["Sigma"] = numbers.number(
            glance["sigma"], numbers.decimals([glance["sigma"]], [], None, 4)
        )
        foot["Log likelihood"] = numbers.number(glance["loglik"], 1)
    if options.bootstrap is not None:
        one_step = not options.reselect and bool(model.sample.limits)
        foot["Bootstrap"] = options.bootstrap.capitalize() + ", one-step" * one_step
        foot["Draws"] = f"{options.reps:,}"
        if glance["n_clusters"] is not None:
            foot["Clusters"] = f"{glance['n_clusters']:,}"
    return foot


def _origin(model: Model, bootstrap: str | None, seed: int) -> Origin:
    index, cluster = model.data_index.take(model.rows), model.sample.cluster
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    return Origin(
        bootstrap,
        seed,
        _digest(*levels),
        None if cluster is None else _digest(cluster),
        {name: _digest(column) for name, column in model.data.columns.items()},
    )


def _digest(*columns: Any) -> str:
    """Sum up columns in a way that depends on their values, and not on their dtypes."""
    digest = hashlib.sha256()
    for column in columns:
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = np.asarray(column)
        if column.dtype.kind not in "biuf":
            column, labels = pd.factorize(column)
            digest.update(ascii([str(label) for label in labels]).encode())
        digest.update((pd.Series(column).to_numpy("<f8", na_value=np.nan) + 0.0).data)
    return digest.hexdigest()
