"""The foot of a table, which tells the truth about what is shown."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cqivformula.errors import AN_ARRAY, CQIVError, listing, warn
from cqivformula.options import several
from cqivformula.report import numbers
from cqivformula.report.grid import Fact, merged
from cqivformula.report.labels import Joined, Label, Labels, check_label, joined, listed
from cqivformula.report.sheet import Sheet, all_quantiles, all_terms
from cqivformula.report.terms import Part, ReportedTerm, matching, select
from cqivformula.report.wording import STATS

_ALIASES = {
    "n": STATS["nobs"],
    "f": STATS["f_statistic"],
    "share": STATS["instrument_share"],
}
# Rows that name the variables of a design: their column of glance(), and the row that
# shows that they played a part.
_VARIABLES = {
    STATS["subset"]: ("subset", STATS["subset"]),
    STATS["replicate_columns"]: ("replicates", STATS["n_replicates"]),
    STATS["stratified_by"]: ("strata", STATS["n_strata"]),
    STATS["clustered_by"]: ("cluster", STATS["n_clusters"]),
}
# Of the figures that come on request. None gives three significant digits.
_DECIMALS = {"instrument_share": 2, "effective_f": 1, "outcome_mean": None}
_RANGED = (STATS["rows_selected"], STATS["rows_averaged"])
_NAMED_INSTRUMENTS = 3  # more instruments than this are counted

# A label, and its text for each sheet.
FootLine = tuple[str, list[str]]


def indicated(
    sheets: Sequence[Sheet], indicate: Any
) -> tuple[list[FootLine], set[str], list[str]]:
    """Return the Yes and No of groups of terms, the terms in them, and any notes."""
    if not (indicate is None or isinstance(indicate, Mapping)):
        raise CQIVError('indicate must be a dict, such as {"State effects": "state"}.')
    known = all_terms(sheets)
    hidden: set[str] = set()
    lines: list[FootLine] = []
    notes: list[str] = []
    for name, wanted in (indicate or {}).items():
        title = check_label("indicate", name)
        entries = several("indicate", wanted)
        are_effects = [
            any(_has_effect(sheet, entry) for sheet in sheets) for entry in entries
        ]
        for entry, is_effect in zip(entries, are_effects, strict=True):
            if not is_effect:
                select(entry, known)  # refuses a name that stands for nothing
        groups = [{term.name for term in matching(entry, known)} for entry in entries]
        hidden.update(*groups)

        cells = []
        partly = []
        for sheet in sheets:
            own_terms = {term.name for term in sheet.terms}
            has = [
                bool(group & own_terms) or _has_effect(sheet, entry)
                for entry, group in zip(entries, groups, strict=True)
            ]
            cells.append(_yes_or_no(any(has)))
            if any(has) and not all(has):
                partly.append(sheet.name)
        lines.append((title, cells))
        if partly:
            notes.append(
                Joined(title, ": only some of these terms in ", listed(partly), ".")
            )
    return lines, hidden, notes


def own_rows(sheets: Sequence[Sheet], rows: Any) -> list[FootLine]:
    """Return the user's rows, each with one value or one for each model."""
    if not (rows is None or isinstance(rows, Mapping)):
        raise CQIVError('rows must be a dict, such as {"Sample": "Married women"}.')
    lines: list[FootLine] = []
    for name, value in (rows or {}).items():
        if np.iterable(value) and not isinstance(value, str):
            values = list(value)
        else:
            values = [value] * len(sheets)
        if len(values) != len(sheets) or isinstance(value, Mapping):
            raise CQIVError(
                f"rows gives {name!r} {len(values)} values, and the table has "
                f"{len(sheets)} models. Give one value, or a list with one for each."
            )
        cells: list[str] = [
            Label(v) if isinstance(v, str) else _words(v) for v in values
        ]
        lines.append((check_label("rows", name), cells))
    return lines


def statistics(
    sheets: Sequence[Sheet], labels: Labels, stats: Any, *, shared: bool = False
) -> list[FootLine]:
    """Return the facts asked for; by default the usual ones, or just those `shared`."""
    facts = [_facts(sheet, labels) for sheet in sheets]
    if stats is None:
        subsets = [own.get(STATS["subset"]) for own in facts]
        conditions = [sheet.glance.get("subset") for sheet in sheets]
        if (
            subsets == conditions
            and None not in subsets
            and 1 < len(set(subsets)) == len(sheets)
        ):
            # Each model's heading names its part of the sample, better than code does.
            for own in facts:
                del own[STATS["subset"]]
        return _usual_lines(facts, shared=shared)
    lines = []
    for name in stats:
        if name == "fixed_effects":  # `fixed_effects` gives these lines
            continue
        label = _stat(name, sheets)
        if _is_by_quantile(label, sheets):  # and `by_quantile` gives these
            continue
        cells = [
            own.get(label) or _on_request(sheet, label)
            for own, sheet in zip(facts, sheets, strict=True)
        ]
        if not any(cells):
            warn(f"stats asks for {name!r}, which no model here has. It is left out.")
        lines.append((label, cells))
    return lines


def _usual_lines(facts: Sequence[Mapping[str, str]], *, shared: bool) -> list[FootLine]:
    """Give a line for each fact; if `shared`, for common facts and failed draws."""
    lines = []
    for label in merged(facts):
        cells = [own.get(label, "") for own in facts]
        is_common = len(set(cells)) == 1
        if not shared or is_common or label == STATS["failed_draws"]:
            lines.append((label, cells))
    return lines


def _is_by_quantile(label: str, sheets: Sequence[Sheet]) -> bool:
    """Say whether a fact has a value for each quantile, not one for each model."""
    if label == STATS["robust_set"]:
        return True
    return any(label in sheet.foot_by_quantile for sheet in sheets)


def outcomes(
    sheets: Sequence[Sheet], labels: Labels
) -> tuple[list[FootLine], list[str]]:
    """Name the outcome in a note or, where the sheets differ in it, in the foot.

    Models that are named for their outcomes need neither.
    """
    names = [labels(sheet.outcome) for sheet in sheets]
    if len(set(names)) > 1:
        is_said = [
            sheet.name.casefold() in (name.casefold(), sheet.outcome.name.casefold())
            for sheet, name in zip(sheets, names, strict=True)
        ]
        return [] if all(is_said) else [("Outcome", names)], []
    return [], [Joined("Outcome: ", names[0], ".")]


def by_group(lines: Sequence[FootLine], sheets: Sequence[Sheet]) -> list[Fact]:
    """Set each sheet's facts under its own columns."""
    names = [sheet.name for sheet in sheets]
    return [Fact(label, dict(zip(names, cells, strict=True))) for label, cells in lines]


def owners_of(cells: Sequence[str], sheets: Sequence[Sheet]) -> dict[str, list[str]]:
    """Name the sheets that have each value of a fact. A blank is no value."""
    owners: dict[str, list[str]] = {}
    for sheet, cell in zip(sheets, cells, strict=True):
        if cell:
            owners.setdefault(cell, []).append(sheet.name)
    return owners


def across(lines: Sequence[FootLine], sheets: Sequence[Sheet]) -> list[Fact]:
    """Set facts across all columns. One that is not shared names its owners."""
    facts = []
    for label, cells in lines:
        if len(set(cells)) == 1:
            facts.append(Fact(label, {"": cells[0]}))
            continue
        owners = owners_of(cells, sheets)
        cases = [Joined(joined(", ", of), ": ", cell) for cell, of in owners.items()]
        facts.append(Fact(label, {"": joined("; ", cases)}, is_sentence=True))
    return facts


def by_quantile(
    sheets: Sequence[Sheet],
    labels: Labels,
    stats: Any,
    digits: int | None,
    terms: Sequence[ReportedTerm],
    *,
    side_by_side: bool,
) -> list[Fact]:
    """Set the facts that each quantile has under its own column."""
    names = numbers.quantile_names(all_quantiles(sheets))
    lines: dict[str, dict[tuple[str, str], str]] = {}
    for sheet in sheets:
        own = {
            label: texts
            for label, texts in sheet.foot_by_quantile.items()
            if is_asked_for(label, stats, sheets)
        }
        if sheet.robust and is_asked_for(STATS["robust_set"], stats, sheets):
            title = STATS["robust_set"]
            if sheet.robust.term.name not in [term.name for term in terms]:
                title = Joined(title, " for ", labels(sheet.robust.term))
            own = {title: robust_sets(sheet, digits)} | own
        for label, texts in own.items():
            line = lines.setdefault(label, {})
            line |= {(sheet.name, names[u]): texts[u] for u in sheet.quantiles}
    facts: list[Fact] = []
    for label, cells in lines.items():
        if side_by_side:
            facts.append(Fact(label, {}, by_column=cells))
        else:
            facts += _line_for_each_model(label, cells)
    return facts


def as_ranges(facts: Sequence[Fact]) -> tuple[list[Fact], list[Fact]]:
    """Give each model one cell for a figure that its quantiles have. Keep the rest."""
    rest = []
    ranges = []
    for fact in facts:
        if fact.label not in _RANGED:
            rest.append(fact)
            continue
        by_model: dict[str, list[str]] = {}
        for (model, _), text in fact.by_column.items():
            if text:
                by_model.setdefault(model, []).append(text)
        cells = {}
        for model, texts in by_model.items():
            texts.sort(key=lambda text: float(re.sub("[%,]", "", text)))
            cells[model] = "–".join(dict.fromkeys([texts[0], texts[-1]])).replace(
                "%–", "–"
            )
        ranges.append(Fact(fact.label, cells))
    return rest, ranges


def robust_sets(sheet: Sheet, digits: int | None) -> dict[numbers.Quantile, str]:
    """Write the robust set at each quantile."""
    assert sheet.robust is not None
    ends = sheet.robust.ends
    shown = [u for u in sheet.quantiles if u in ends]
    texts = numbers.robust_sets((ends[u] for u in shown), digits)
    return dict.fromkeys(sheet.quantiles, "") | dict(zip(shown, texts, strict=True))


def _line_for_each_model(
    label: str, cells: Mapping[tuple[str, str], str]
) -> list[Fact]:
    """Split a fact by model, for a table whose models share their columns."""
    rows: dict[str, dict[tuple[str, str], str]] = {}
    for (model, quantile), text in cells.items():
        row = rows.setdefault(model, {})
        row["", quantile] = text
    return [
        Fact(Joined(label, ", ", model), {}, by_column=row)
        for model, row in rows.items()
    ]


def is_asked_for(label: str, stats: Any, sheets: Sequence[Sheet]) -> bool:
    """Say whether the option `stats` wants a usual fact."""
    return stats is None or any(_stat(name, sheets) == label for name in stats)


def fixed_effects(
    sheets: Sequence[Sheet], labels: Labels, stats: Any, indicate: Any
) -> list[FootLine]:
    """Return a row of Yes and No for each fixed effect, unless `indicate` names it."""
    if stats == []:
        return []
    names: dict[frozenset[str], str] = {}
    for sheet in sheets:
        for name in sheet.glance.get("fixed_effects") or ():
            names.setdefault(_crossed(name), name)
    for wanted in (indicate or {}).values():
        for entry in several("indicate", wanted):
            names.pop(_crossed(entry), None)
    lines: list[FootLine] = []
    for name in names.values():
        variables = joined(" × ", map(labels.name, name.split("^")))
        cells = [_yes_or_no(_has_effect(sheet, name)) for sheet in sheets]
        lines.append((Joined(variables, " fixed effects"), cells))
    return lines


def _crossed(name: Any) -> frozenset[str]:
    """Return the variables of a fixed effect, such as year^region or C(year)."""
    variables = []
    for part in re.split("[:^]", str(name)):
        without_c = re.sub(r"^C\((.*)\)$", r"\1", part.strip())
        variables.append(without_c.strip("`"))
    return frozenset(variables)


def _has_effect(sheet: Sheet, name: Any) -> bool:
    """Say whether a model has the fixed effect of this name, however it is spelt."""
    return _crossed(name) in _effects_of(sheet)


def _effects_of(sheet: Sheet) -> set[frozenset[str]]:
    """Return the categories that a model has, after a bar or as dummies."""
    absorbed = {_crossed(name) for name in sheet.glance.get("fixed_effects") or ()}
    return absorbed | set(map(frozenset, sheet.categories))


def _facts(sheet: Sheet, labels: Labels) -> dict[str, str]:
    """Give a sheet's usual facts by label, in the order of `STATS`."""
    facts = dict(sheet.foot)
    if sheet.instruments:
        facts[STATS["instruments"]] = _instruments(sheet, labels)
    for label, (key, sign_of_use) in _VARIABLES.items():
        names = sheet.design_variables.get(key, ())
        if names and sign_of_use in facts:
            facts[label] = joined(" and ", [_variable(n, labels) for n in names])
    failed = _failed(sheet)
    if failed and len(sheet.quantiles) > 1:
        facts[STATS["failed_draws"]] = f"Up to {failed:,}"
    elif failed:
        facts[STATS["failed_draws"]] = f"{failed:,}"
    order = {label: place for place, label in enumerate(STATS.values())}
    in_order = sorted(facts, key=lambda label: order.get(label, 0))
    return {label: facts[label] for label in in_order}


def _variable(name: str, labels: Labels) -> str:
    """Name a variable of the design, which may have been given with no name."""
    if name == AN_ARRAY:
        return f"values given as {AN_ARRAY}"
    return labels.name(name)


def _failed(sheet: Sheet) -> int:
    """Return the most draws that failed for any one estimate."""
    if not sheet.reps:
        return 0
    has_estimate = sheet.tidy["estimate"].notna()
    return int(sheet.tidy["failed"].where(has_estimate, 0).max())


def _instruments(sheet: Sheet, labels: Labels) -> str:
    """Name the instruments' variables and, past a few, count their columns."""
    names = list(dict.fromkeys(v for term in sheet.instruments for v in term.variables))
    # In z:female, the control female is not what is excluded.
    names = [name for name in names if name not in sheet.controls] or names
    columns = len({term.name for term in sheet.instruments})
    if columns == 1 and len(names) == 1 and not sheet.instruments[0].is_dummy:
        return labels(sheet.instruments[0])
    shown = [
        labels(ReportedTerm(name, parts=(Part(name),), variables=(name,)))
        for name in names
    ]
    if len(shown) > _NAMED_INSTRUMENTS:
        return f"{columns:,} columns"
    size = f" ({columns:,} columns)" if columns > _NAMED_INSTRUMENTS else ""
    return Joined(joined(", ", shown), size)


def _stat(name: Any, sheets: Sequence[Sheet]) -> str:
    """Return the label of the fact that `stats` names, in any case or punctuation."""

    def plain(text: str) -> str:
        return re.sub(r"[\W_]", "", text).casefold()

    present = [
        label for sheet in sheets for label in (*sheet.foot, *sheet.foot_by_quantile)
    ]
    known = {key: key for sheet in sheets for key in sheet.glance} | STATS | _ALIASES
    known |= {label: label for label in [*STATS.values(), *present]}
    by_plain_name = {plain(key): label for key, label in known.items()}
    if found := by_plain_name.get(plain(str(name))):
        return found
    raise CQIVError(
        f"stats has no {name!r}. Choose from {listing(map(repr, STATS), 30)}, or any "
        "column of glance(). For a row of your own, use rows=."
    )


def _on_request(sheet: Sheet, label: str) -> str:
    """Write a fact that is not among a sheet's usual ones, or nothing if unknown."""
    if label == STATS["failed_draws"]:
        return "0" if sheet.reps else ""
    keys = {STATS[key]: key for key in _DECIMALS}
    value = sheet.glance.get(keys.get(label, label))
    if label not in keys or value is None or np.isnan(value):
        return _words(value)
    decimals = _DECIMALS[keys[label]] or numbers.decimals([value], [], None)
    return numbers.number(value, decimals)


def _words(value: Any) -> str:
    """Write any value for the foot, leaving a missing one blank."""
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return _yes_or_no(bool(value))
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    if abs(float(value)) < 1e5:
        return f"{value:.6g}"
    return f"{value:.0f}"


def _yes_or_no(is_so: bool) -> str:
    return "Yes" if is_so else "No"
