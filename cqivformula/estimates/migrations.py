"""The contents of files in earlier formats, brought up to today's as they are read."""

from collections.abc import Callable
from typing import Any

from cqivformula.arrays import Floats
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.report import numbers

# Reads the array that an entry of the document stands for.
ArrayReader = Callable[[dict[str, Any]], Floats]

# The words of formats 1 to 3, which stay as they are when today's are changed.
_MEASURES = {
    "Coefficient": "coefficient",
    "Quantile treatment effect": "quantile effect",
    "Average treatment effect": "average effect",
    "Average marginal effect": "marginal effect",
    "Elasticity": "elasticity",
    "Average prediction": "prediction",
    "Structural quantile": "structural quantile",
    "Estimate": "function",
    "Difference": "difference",
}
_KEYS = {
    "Difference": "difference",
    "Effect on": "effect_on",
    "Elasticity of": "elasticity_of",
    "Change": "change",
    "Shift": "shift",
    "Prediction of": "prediction_of",
    "Control variable": "control",
    "Observations": "nobs",
    "Subset": "subset",
    "Sampling weights": "weights",
    "Censored": "pct_censored",
    "Rows selected": "rows_selected",
    "F on selected rows": "f_selected",
    "Rows averaged": "rows_averaged",
    "First stage": "first_stage",
    "First-stage F": "f_statistic",
    "Conditional F": "conditional_f",
    "Effective F": "effective_f",
    "Instruments' share": "instrument_share",
    "Compliers": "complier_share",
    "Trimmed": "trimmed_share",
    "Sigma": "sigma",
    "Log likelihood": "loglik",
    "Bootstrap": "bootstrap",
    "Replicate weights": "replicate_weights",
    "Draws": "reps",
    "Replicates": "n_replicates",
    "Strata": "n_strata",
    "Clusters": "n_clusters",
}


def migrated(document: dict[str, Any], array: ArrayReader) -> dict[str, Any]:
    """Return a file's contents in today's format."""
    contents = document["contents"]
    if document["format"] < 2:
        contents = _to_format_2(contents)
    if document["format"] < 3:
        contents = _to_format_3(contents)
    if document["format"] < 4:
        records = [_to_format_4(record, array) for record in contents["records"]]
        contents = contents | {"records": records}
    return contents


def _to_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has bare sentences as notes, and no degrees of freedom."""

    def with_notes(owner: dict[str, Any]) -> dict[str, Any]:
        return owner | {"notes": [{"text": text} for text in owner["notes"]]}

    def with_freedom(record: dict[str, Any]) -> dict[str, Any]:
        origin = record["origin"]
        if not origin:
            return record
        if origin["clusters"]:
            units = record["glance"]["n_clusters"]
        else:
            units = record["glance"]["nobs"]
        return record | {"degrees_of_freedom": units - 1}

    records = [with_freedom(with_notes(record)) for record in contents["records"]]
    return with_notes(contents) | {"records": records}


def _to_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 2 knows only rows and clusters, and keeps a formula for a message."""

    def with_errors(stage: dict[str, Any]) -> dict[str, Any]:
        if stage["clusters"] is None:
            freedom = stage["nobs"] - stage["width"]
            return stage | {"errors": "robust", "degrees_of_freedom": freedom}
        freedom = stage["clusters"] - 1
        return stage | {"errors": "clustered", "degrees_of_freedom": freedom}

    def with_design(record: dict[str, Any]) -> dict[str, Any]:
        origin = record["origin"]
        if origin:
            origin = {key: value for key, value in origin.items() if key != "pooled"}
        stages = [with_errors(stage) for stage in record["first_stages"]]
        return record | {"origin": origin, "first_stages": stages}

    return contents | {"records": [with_design(r) for r in contents["records"]]}


def _to_format_4(old: dict[str, Any], array: ArrayReader) -> dict[str, Any]:
    """Format 3 holds facts as words. They are kept, and shown as they are."""
    record = dict(old)
    title = record.pop("title")
    head = record.pop("head")
    foot = record.pop("foot")
    by_quantile = record.pop("foot_by_quantile", {})
    glance = record.pop("glance")
    record.pop("has_mass_points", None)

    measure: dict[str, Any] = {"kind": _MEASURES[record.pop("measure")]}
    if record["kind"] == "first stage":
        measure["kind"] = "first stage"
    if measure["kind"] in ("function", "difference"):
        measure["made_from"] = ["elasticity" if "Elasticity of" in foot else "unknown"]
        title = title.removeprefix("Derived from: ")  # which today's words add again
    if "Chance uncensored" in foot.values():
        measure["on"] = "probability"

    stages = []
    for old_stage in record.pop("first_stages", []):
        stage = old_stage | {"link": glance.get("first_stage_link")}
        del stage["description"]
        other_values = stage.pop("coef_with_residual", None)
        if other_values and record["kind"] == "fit":
            name = stage["endogenous"]["name"]
            texts = _beside_estimates(other_values, name, record, array)
            by_quantile = {f"{name} with residual()": texts} | by_quantile
        stages.append(stage)

    words = {
        "title": title,
        "formula": head.get("Formula"),
        "head": head,
        "foot": {_KEYS.get(label, label): text for label, text in foot.items()},
        "by_quantile": {_KEYS.get(k, k): texts for k, texts in by_quantile.items()},
    }
    facts = {"measure": measure, "glance": glance, "first_stages": stages}
    supplements = [_to_format_4(one, array) for one in record.get("supplements", [])]
    return record | {"facts": facts | {"words": words}, "supplements": supplements}


def _beside_estimates(
    figures: list[Any], term: str, record: dict[str, Any], array: ArrayReader
) -> list[str]:
    """Write some figures with the decimals that a term's estimates have in a table."""
    j = [one["name"] for one in record["terms"]].index(term)
    values = array(record["values"])[:, j]
    errors: Any = []
    if record["draws"]:
        draws = array(record["draws"])[..., j]
        errors = DrawDistribution(values, draws, record.get("replicate_scale")).se
    decimals = numbers.decimals(values.tolist(), errors, None)
    floats = [float(x["float"]) if isinstance(x, dict) else x for x in figures]
    return [numbers.number(x, decimals) for x in floats]
