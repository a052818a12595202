"""Facts in words: a title, the top of a summary, and the foot of a table.

Nothing outside `report/` reads these words, and no file holds them.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from cqivformula.errors import AN_ARRAY, count
from cqivformula.report import numbers
from cqivformula.report.facts import Difference, Facts, FirstStageRecord, Measure

# What `stats` calls each fact. It takes labels and the columns of glance() too.
STATS = {
    "difference": "Difference",
    "effect_on": "Effect on",
    "elasticity_of": "Elasticity of",
    "change": "Change",
    "shift": "Shift",
    "prediction_of": "Prediction of",
    "control": "Control variable",
    "nobs": "Observations",
    "outcome_mean": "Mean of outcome",
    "imputations": "Imputations",
    "subset": "Subset",
    "weights": "Sampling weights",
    "pct_censored": "Censored",
    "robust_set": "Robust set",
    "overidentification": "Overid. p-value",
    "rows_selected": "Rows selected",
    "f_selected": "F on selected rows",
    "rows_averaged": "Rows averaged",
    "instruments": "Instruments",
    "first_stage": "First stage",
    "f_statistic": "First-stage F",
    "conditional_f": "Conditional F",
    "effective_f": "Effective F",
    "instrument_share": "Instruments' share",
    "complier_share": "Compliers",
    "trimmed_share": "Trimmed",
    "exogeneity": "Exogeneity p-value",
    "sigma": "Sigma",
    "loglik": "Log likelihood",
    "bootstrap": "Bootstrap",
    "replicate_weights": "Replicate weights",
    "reps": "Draws",
    "n_replicates": "Replicates",
    "replicate_columns": "Replicate columns",
    "failed_draws": "Failed draws",
    "n_strata": "Strata",
    "stratified_by": "Stratified by",
    "n_clusters": "Clusters",
    "clustered_by": "Clustered by",
}
# The facts that say what an effect or a curve measures.
OF_THE_MEASURE = ("effect_on", "elasticity_of", "prediction_of", "change", "shift")
MEASURES = {
    "coefficient": "Coefficient",
    "first stage": "Coefficient",
    "quantile effect": "Quantile treatment effect",
    "average effect": "Average treatment effect",
    "marginal effect": "Average marginal effect",
    "elasticity": "Elasticity",
    "prediction": "Average prediction",
    "structural quantile": "Structural quantile",
    "function": "Estimate",
    "interquantile": "Difference between quantiles",
    "difference": "Difference",
}
# What is predicted: in a table, and in a title.
OUTCOMES = {
    "outcome": ("Outcome", "{}"),
    "latent": ("Latent", "latent {}"),
    "observed": ("Observed", "observed {}"),
    "probability": ("Chance uncensored", "the chance that {} is uncensored"),
    "uncensored": ("Mean if uncensored", "the mean of {} where uncensored"),
}
# The start of a title, and the line of the foot that names the outcome.
_OF_AN_OUTCOME = {
    "marginal effect": ("Average marginal effect on", "effect_on"),
    "elasticity": ("Elasticity of", "elasticity_of"),
    "prediction": ("Average prediction of", "prediction_of"),
    "structural quantile": ("Structural quantiles of", None),
}
_MADE_BY = {"function": "Derived from", "interquantile": "Between two quantiles"}
ESTIMATORS = {
    "CQIV": "Censored quantile IV regression",
    "QIV": "Quantile IV regression",
    "CQR": "Censored quantile regression",
    "QR": "Quantile regression",
    "CIVQR": "Censored inverse quantile regression",
    "IVQR": "Inverse quantile regression",
    "QTE": "Quantile treatment effects for compliers",
    "Tobit IV": "Tobit with a control function",
    "Tobit": "Censored normal regression",
    "2SLS": "Control-function regression",
    "Control function": "Least squares with a control term",
    "OLS": "Least squares",
}
_REPLICATES = {
    "brr": "BRR",
    "sdr": "Successive differences",
    "bootstrap": "Bootstrap",
    "jackknife": "Jackknife",
}

# Lines of text, by the keys of `STATS`.
_Lines = dict[str, str]


def title(facts: Facts) -> str:
    """Say in a line what some estimates are."""
    measure = facts.measure
    if measure.kind in _MADE_BY:
        kind, *earlier = measure.made_from
        source = replace(measure, kind=kind, made_from=tuple(earlier))
        return f"{_MADE_BY[measure.kind]}: {title(replace(facts, measure=source))}"
    if measure.kind == "first stage":
        return f"First stage for {facts.glance['outcome']}"
    if facts.words:
        return facts.words.title
    if facts.difference:
        return f"Difference: {' less '.join(facts.difference.names)}"
    estimator = str(facts.glance["estimator"])
    words = ESTIMATORS.get(estimator, estimator)
    if measure.on:
        start, _ = _OF_AN_OUTCOME[measure.kind]
        _, outcome = OUTCOMES[measure.on]
        words = f"{start} {outcome.format(facts.glance['outcome'])}"
    elif measure.kind == "average effect":
        words = f"{MEASURES[measure.kind]}s"
    return f"{words} ({estimator})"


def model(facts: Facts) -> str:
    """Give the formula of some estimates or, if they have no one formula, the title."""
    if facts.words:
        return facts.words.formula or title(facts)
    if facts.difference or not facts.glance.get("formula"):
        return title(facts)
    return str(facts.glance["formula"])


def kind_of(measure: Measure) -> str:
    """Say what some values measure, for the middle of a sentence."""
    words = MEASURES[measure.kind].lower()
    if measure.made_from and measure.root == "elasticity":
        words += " of an elasticity"
    if measure.is_chance:
        words += " for a probability"
    return words


def foot(facts: Facts) -> dict[str, str]:
    """Give the usual lines of a table's foot, by label."""
    if facts.measure.kind == "first stage":
        return _labelled(_foot_of_first_stage(facts))
    return _labelled(_foot(facts))


def foot_by_quantile(facts: Facts) -> dict[str, tuple[str, ...]]:
    """Give the lines of a table's foot that have a cell for each quantile, by label."""
    if facts.words:
        lines = facts.words.by_quantile
        if facts.measure.made_from:  # any other line gives the coefficients themselves
            lines = {key: texts for key, texts in lines.items() if key in STATS}
        return _labelled(lines)
    writers: dict[str, Any] = {
        "rows_selected": "{:.1f}%".format,
        "f_selected": lambda f: numbers.number(f, 1),
        "rows_averaged": "{:,.0f}".format,
    }
    return {
        STATS[key]: tuple("" if x is None else writers[key](x) for x in figures)
        for key, figures in facts.by_quantile.items()
    }


def head(facts: Facts) -> dict[str, str]:
    """Give the lines at the top of a summary, many of them reworded from the foot."""
    if facts.words:
        return dict(facts.words.head)
    lines = _foot(facts)
    if facts.difference:
        return _head_of_difference(facts.difference, lines)
    glance: Mapping[str, Any] = facts.glance
    top = {"Formula": glance["formula"], STATS["nobs"]: lines["nobs"]}
    if glance["n_dropped"]:
        top[STATS["nobs"]] += f" of {facts.nobs + glance['n_dropped']:,}"
    top |= _some(lines, "imputations", "subset")
    if facts.levels:
        effects = (f"{e} ({count(n, 'level')})" for e, n in facts.levels.items())
        top["Fixed effects"] = ", ".join(effects)
    if glance["weights"] is not None:
        top["Weights"] = glance["weights"]
    if facts.limits:
        ends = " and ".join(_limit(side, at) for side, at in facts.limits.items())
        top["Censoring"] = f"{ends}; {lines['pct_censored']} censored"
    if facts.first_stages:
        methods = dict.fromkeys(map(first_stage_method, facts.first_stages))
        top[STATS["first_stage"]] = "; ".join(methods)
        top[STATS["instruments"]] = _strength(facts, lines)
    top |= _some(lines, "sigma", "loglik", "complier_share", "trimmed_share")
    return top | _head_of_design(facts, lines) | _some(lines, "shift", "change")


def first_stage_method(stage: FirstStageRecord) -> str:
    """Say which regressions a first stage has."""
    size = len(stage.grid)
    if stage.method == "quantile":
        return f"quantile regression at {size:,} quantiles"
    if stage.method == "distribution":
        return f"{stage.link} distribution regression at {size:,} thresholds"
    return "Tobit" if stage.is_censored else "OLS"


def _labelled(lines: Mapping[str, Any]) -> dict[str, Any]:
    return {STATS.get(key, key): text for key, text in lines.items()}


def _some(lines: _Lines, *keys: str) -> dict[str, str]:
    """Give by label those of some lines that there are."""
    return {STATS[key]: lines[key] for key in keys if key in lines}


def _foot(facts: Facts) -> _Lines:
    if facts.words:
        return dict(facts.words.foot)
    if facts.difference:
        return _foot_of_difference(facts.difference)
    lines = _of_measure(facts.measure) | _of_sample(facts)
    return lines | _of_model(facts) | _of_design(facts)


def _of_measure(measure: Measure) -> _Lines:
    """Say what an effect or a prediction is of, and what was moved or held."""
    lines = {}
    if measure.on and (key := _OF_AN_OUTCOME[measure.root][1]):
        lines[key], _ = OUTCOMES[measure.on]
    if measure.shift is not None:
        lines["shift"] = f"{measure.shift:+.6g}"
    changes = {name: " to ".join(ends) for name, ends in measure.changes.items()}
    if len(set(changes.values())) > 1:
        lines["change"] = "; ".join(f"{name} {ends}" for name, ends in changes.items())
    elif changes:
        lines["change"] = next(iter(changes.values()))
    if measure.control:
        lines["control"] = ", ".join(f"{rank:g}" for rank in measure.control)
    return lines


def _of_sample(facts: Facts) -> _Lines:
    lines = {"nobs": f"{facts.nobs:,}"}
    if "imputations" in facts.glance:
        lines["imputations"] = f"{facts.glance['imputations']:,}"
    subset = facts.glance["subset"]
    if subset is not None:
        lines["subset"] = f"given as {AN_ARRAY}" if subset == AN_ARRAY else str(subset)
    if facts.glance["weights"] is not None:
        lines["weights"] = "Yes"
    return lines


def _of_model(facts: Facts) -> _Lines:
    """Give the censored share, the first stage, and an estimator's own figures."""
    glance: Mapping[str, Any] = facts.glance
    stages = facts.first_stages

    def of_each(figure: str, decimals: int) -> str:
        return ", ".join(numbers.number(getattr(s, figure), decimals) for s in stages)

    lines = {}
    if facts.limits:
        lines["pct_censored"] = f"{numbers.number(glance['pct_censored'], 1)}%"
    if stages:
        lines["first_stage"] = stages[0].method.capitalize()
        if stages[0].method == "ols":
            is_tobit = any(stage.is_censored for stage in stages)
            lines["first_stage"] = "Tobit" if is_tobit else "OLS"
        lines["f_statistic"] = of_each("f_statistic", 1)
    if any(stage.has_own_effective_f for stage in stages):
        lines["effective_f"] = of_each("effective_f", 1)
    if facts.has_plain_control:
        lines["instrument_share"] = of_each("instrument_share", 2)
    if "sigma" in glance and facts.limits:
        sigma = glance["sigma"]
        decimals = numbers.decimals([sigma], errors=[], digits=None, significant=4)
        lines["sigma"] = numbers.number(sigma, decimals)
        lines["loglik"] = numbers.number(glance["loglik"], 1)
    for key in "complier_share", "trimmed_share":
        if key in glance:
            lines[key] = f"{numbers.number(100 * glance[key], 1)}%"
    return lines


def _of_design(facts: Facts) -> _Lines:
    """Say how the draws were made. Without draws, the design plays no part."""
    glance = facts.glance
    one_step = ", one-step" if _is_one_step(facts) else ""
    if facts.replicates:
        return {
            "replicate_weights": _replicate_method(facts) + one_step,
            "n_replicates": f"{facts.replicates['count']:,}",
        }
    if not glance.get("bootstrap"):
        return {}
    lines = {
        "bootstrap": str(glance["bootstrap"]).capitalize() + one_step,
        "reps": f"{glance['reps']:,}",
    }
    return lines | _counts(facts, "n_clusters", "n_strata")


def _is_one_step(facts: Facts) -> bool:
    return bool(facts.limits) and facts.glance.get("reselect") is False


def _replicate_method(facts: Facts) -> str:
    given = facts.replicates
    words = _REPLICATES[str(given["method"])]
    if given["fay"]:
        return f"{words}, Fay {given['fay']:g}"
    if given["scale"] is not None:
        return f"{words}, scale {given['scale']:.4g}"
    return words


def _counts(facts: Facts, *keys: str) -> _Lines:
    """Count the clusters or strata, in each dimension that they have."""
    counts = {key: _listed(facts.glance.get(key)) for key in keys}
    return {k: " and ".join(f"{n:,}" for n in ns) for k, ns in counts.items() if ns}


def _listed(value: Any) -> tuple[Any, ...]:
    """Return a value of `glance` that may be none, one or two as a tuple."""
    if isinstance(value, tuple):
        return value
    return () if value is None else (value,)


def _head_of_design(facts: Facts, lines: _Lines) -> dict[str, str]:
    glance = facts.glance
    one_step = "one-step, " if _is_one_step(facts) else ""
    if facts.replicates:
        columns = f"{glance['replicates']}; {_replicate_method(facts)}"
        return {STATS["n_replicates"]: f"{lines['n_replicates']}, {one_step}{columns}"}
    if not glance["bootstrap"]:
        return {STATS["bootstrap"]: "none"}
    draws = f"{glance['bootstrap']}, {one_step}{lines['reps']} draws"
    top = {STATS["bootstrap"]: draws}
    for size, name in ("n_clusters", "cluster"), ("n_strata", "strata"):
        pairs = zip(_listed(glance[size]), _listed(glance[name]), strict=True)
        if size in lines:
            top[STATS[size]] = "; ".join(f"{n:,}, by {column}" for n, column in pairs)
    return top


def _limit(side: str, at: float | str) -> str:
    """Describe a censoring point, as in "left at 0"."""
    if at == AN_ARRAY:
        return f"{side} at points given as {AN_ARRAY}"
    if isinstance(at, str):
        return f"{side} at {at}"
    return f"{side} at {at:.6g}"


def _strength(facts: Facts, lines: _Lines) -> str:
    names = {
        "f_statistic": "F statistic",
        "effective_f": "effective F",
        "instrument_share": "instruments' share",
    }
    if len(facts.first_stages) > 1:
        names["f_statistic"] = "conditional F statistic"
    return "; ".join(f"{names[key]} {lines[key]}" for key in names if key in lines)


def _foot_of_first_stage(facts: Facts) -> _Lines:
    """Give its lines. Its errors follow the design even if the fit has no draws."""
    (stage,) = facts.first_stages
    f_key = "conditional_f" if stage.is_conditional else "f_statistic"
    lines = {
        "nobs": f"{stage.nobs:,}",
        f_key: numbers.number(stage.f_statistic, 1),
        "instrument_share": numbers.number(stage.instrument_share, 2),
    }
    if stage.has_own_effective_f:
        lines["effective_f"] = numbers.number(stage.effective_f, 1)
    of_fit = _foot(facts)
    for key in "subset", "weights", "replicate_weights", "n_replicates":
        if key in of_fit:
            lines[key] = of_fit[key]
    return lines | _counts(facts, "n_strata", "n_clusters")


def _unlike(difference: Difference) -> _Lines:
    """Give both sides of the lines that say what is measured, where they differ."""
    first, second = map(_foot, difference.sides)
    if_absent = dict.fromkeys(OF_THE_MEASURE, "none") | {"subset": "all rows"}
    lines = {}
    for key, absent in if_absent.items():
        texts = first.get(key, absent), second.get(key, absent)
        if len(set(texts)) > 1:
            lines[key] = "; ".join(texts)
    return lines


def _foot_of_difference(difference: Difference) -> _Lines:
    """Keep the lines on which the two sides agree, and count the rows behind both."""
    a, b = difference.sides
    second = _foot(b)
    lines = {key: text for key, text in _foot(a).items() if second.get(key) == text}
    if difference.are_two_samples or a.nobs != b.nobs:
        lines["nobs"] = f"{a.nobs:,} and {b.nobs:,}"
    lines.setdefault("nobs", f"{a.nobs:,}")  # one of them may be a difference
    if difference.pairing:
        key = "n_replicates" if difference.has_replicates else "reps"
        lines[key] = f"{difference.reps:,}"
    names = {"difference": " less ".join(difference.names)}
    return names | lines | _unlike(difference)


def _head_of_difference(difference: Difference, lines: _Lines) -> dict[str, str]:
    top = dict(zip(("First", "Second"), difference.names, strict=True))
    top |= _some(lines, "nobs", *_unlike(difference))
    if not difference.pairing:
        return top | {STATS["bootstrap"]: "none"}
    if difference.has_replicates:
        draws = f"{difference.reps:,}, {difference.pairing}"
        return top | {STATS["n_replicates"]: draws}
    return top | {STATS["bootstrap"]: f"{difference.reps:,} {difference.pairing} draws"}
