"""The notes under a table: what its signs mean, and what weakens its numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.report import numbers
from cqivformula.report.foot import (
    FootLine,
    is_asked_for,
    owners_of,
)
from cqivformula.report.grid import Table
from cqivformula.report.labels import LISTED, Joined, Labels, joined, listed
from cqivformula.report.sheet import Sheet, all_terms, coverage
from cqivformula.report.terms import ReportedTerm
from cqivformula.report.wording import OF_THE_MEASURE, STATS

_ENOUGH_DRAWS = 0.95  # a standard error from a smaller share of the draws gets a note
# The facts that need no row if all the models share them. The value follows the words.
_IN_WORDS = {
    STATS["clustered_by"]: "Inference is clustered by ",
    STATS["stratified_by"]: "The sample is stratified by ",
}
_OF_AN_OUTCOME = {
    STATS["effect_on"]: "Effects are on ",
    STATS["elasticity_of"]: "Elasticities are of ",
    STATS["prediction_of"]: "Predictions are of ",
}
_OUTCOMES = {
    "outcome": "the outcome",
    "latent": "the latent outcome",
    "observed": "the observed outcome",
    "probability": "the chance of being uncensored",
    "uncensored": "the mean of the uncensored rows",
}
# With more models than this, those below need no row if all that have them agree.
FEW_MODELS = 3
_OF_MANY_MODELS = [
    *_OF_AN_OUTCOME,
    *(STATS[key] for key in ("instruments", "first_stage", "f_statistic")),
]


def notes_on_measures(sheets: Sequence[Sheet], facts: Mapping[str, Any]) -> list[str]:
    """Say what the effects measure, where the `facts` chosen for the foot do not."""
    notes: list[str] = []
    for label in map(STATS.__getitem__, OF_THE_MEASURE):
        if label in facts:
            continue
        cells = [sheet.foot.get(label, "") for sheet in sheets]
        notes += _in_sentences(label, cells, sheets)
    return notes


def _in_sentences(
    label: str, cells: Sequence[str], sheets: Sequence[Sheet]
) -> list[str]:
    """Word a line of the foot as a note for each of its values."""
    sentences: list[str] = []
    for value, names in owners_of(cells, sheets).items():
        whose = "" if len(names) == len(sheets) else Joined(" (", listed(names), ")")
        on = sheets[cells.index(value)].measure.on
        if label in _OF_AN_OUTCOME and on:
            sentences.append(Joined(_OF_AN_OUTCOME[label], _OUTCOMES[on], whose, "."))
        else:
            sentences.append(Joined(label, ": ", value, whose, "."))
    return sentences


def notes_on_inference(
    sheets: Sequence[Sheet],
    terms: Sequence[ReportedTerm],
    inference: str | None,
    star_levels: Sequence[float],
) -> list[str]:
    """Say what the parentheses, brackets and stars stand for."""
    inferred = [sheet for sheet in sheets if sheet.level is not None]
    if not inferred:
        return []
    # Bootstrap errors come first, and any other kind then names its models.
    kinds: dict[str, list[Sheet]] = {}
    for sheet in sorted(inferred, key=lambda sheet: not sheet.reps):
        kinds.setdefault(sheet.errors, []).append(sheet)
    errors, *others = kinds
    notes: list[str] = []
    if inference == "se":
        notes.append(f"{errors.capitalize()} standard errors in parentheses.")
    elif inference == "z":
        notes.append(f"In parentheses, estimates over their {errors} standard errors.")
    elif inference == "p":
        kind = _kind_of_inference(kinds[errors])
        notes.append(f"{kind.capitalize()} p-values in parentheses.")
    elif inference == "ci":
        kind = _kind_of_inference(kinds[errors])
        notes.append(f"Pointwise {coverage(sheets)} {kind} intervals in brackets.")
    if inference or star_levels:
        for other in others:
            names = listed([sheet.name for sheet in kinds[other]])
            notes.append(Joined(names, f" uses {other} standard errors."))
    own = [sheet.freedom(terms) for sheet in inferred if sheet.method == "auto"]
    if (inference or star_levels) and any(len(freedom) for freedom in own):
        notes.append("Intervals and tests use t, with each value's degrees of freedom.")
    if star_levels:
        notes.append(_key_to_stars(star_levels, _methods(inferred)))
    return notes


def _kind_of_inference(sheets: Sequence[Sheet]) -> str:
    """Name what lies behind the intervals of sheets that have one kind of error."""
    errors = sheets[0].errors
    if errors == "bootstrap":
        return f"{_methods(sheets)} {errors}".strip()
    return errors


def _methods(sheets: Sequence[Sheet]) -> str:
    """Name the methods, unless all are the default, for which other notes speak."""
    methods = dict.fromkeys(sheet.method for sheet in sheets)
    if list(methods) == ["auto"]:
        return ""
    return " or ".join("default" if name == "auto" else name for name in methods)


def shared_in_words(
    lines: Sequence[FootLine], sheets: Sequence[Sheet]
) -> tuple[list[str], list[FootLine]]:
    """Put in sentences the design that all models share, and return the other lines."""
    shared = {label: cells[0] for label, cells in lines if len(set(cells)) == 1}
    sentences: list[str] = []
    said = []
    if STATS["weights"] in shared:
        sentences.append("All models use sampling weights.")
        said.append(STATS["weights"])
    # A first stage has standard errors without draws, and does not stand in the way.
    all_infer = all(sheet.level is not None for sheet in sheets)
    in_use = {label: set(filter(None, cells)) for label, cells in lines}
    kinds = in_use.get(STATS["bootstrap"], ())
    counts = in_use.get(STATS["reps"], ())
    is_shared = len(kinds) == len(counts) == 1 and STATS["n_replicates"] not in in_use
    if all_infer and is_shared:
        kind = min(kinds).lower()
        sentences.append(f"The bootstrap is {kind}, with {min(counts)} draws.")
        said += [STATS["bootstrap"], STATS["reps"]]
    for label, words in _IN_WORDS.items():
        if label in shared:
            sentences.append(Joined(words, shared[label], "."))
            said.append(label)
    for label in _OF_MANY_MODELS if len(sheets) > FEW_MODELS else ():
        if len(in_use.get(label, ())) == 1:
            sentences += _in_sentences(label, dict(lines)[label], sheets)
            said.append(label)
    return sentences, [line for line in lines if line[0] not in said]


def notes_on_robust_sets(
    sheets: Sequence[Sheet], labels: Labels, stats: Any
) -> list[str]:
    """Say what the robust sets are, if the foot has them."""
    having = [sheet for sheet in sheets if sheet.robust]
    if not (having and is_asked_for(STATS["robust_set"], stats, sheets)):
        return []
    terms = dict.fromkeys(labels(s.robust.term) for s in having if s.robust)
    notes: list[str] = [
        Joined(
            "The robust set for ",
            listed(list(terms)),
            " holds however weak the instruments are. ",
            f"Its level is {coverage(having)}.",
        )
    ]
    if any(sheet.robust and sheet.robust.adds_residual for sheet in having):
        notes.append(
            "It relies on the instruments alone, so it need not be centred on the "
            "estimate."
        )
    return notes


def caveats(sheets: Sequence[Sheet], terms: Sequence[ReportedTerm]) -> list[str]:
    """Give, in a few words each, the warnings that bear on the values shown."""
    shown = {term.name for term in terms}
    owners: dict[str, list[str]] = {}
    notes = [(note, sheet) for sheet in sheets for note in sheet.notes]
    for note, sheet in sorted(notes, key=lambda pair: -pair[0].gravity):
        if caveat := note.caveat_at(sheet.quantiles, shown):
            owners.setdefault(caveat, []).append(sheet.name)
    sentences = []
    for caveat, names in owners.items():
        if len(names) >= len(sheets):
            sentences.append(caveat)
        else:
            sentences.append(Joined(listed(names), ": ", caveat))
    return sentences


def notes_on_draws(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm], labels: Labels
) -> list[str]:
    """Say which of the standard errors shown rest on few of the draws."""
    named = {term.name: term for term in terms}
    notes: list[str] = []
    shown = [sheet.tidy[sheet.tidy["term"].isin(named)] for sheet in sheets]
    cases, fewest = _short_of_draws(sheets, shown, named, labels)
    if len(cases) > LISTED:
        rest = f"as few as {fewest:.0%} in {len(cases) - LISTED + 1:,} more cases"
        cases[LISTED - 1 :] = [rest]
    if cases:
        start = "Some standard errors use only part of the draws: "
        notes.append(Joined(start, joined("; ", cases), "."))
    return notes


def _short_of_draws(
    sheets: Sequence[Sheet],
    shown: Sequence[pd.DataFrame],
    named: Mapping[str, ReportedTerm],
    labels: Labels,
) -> tuple[list[str], float]:
    """Describe each case of too few draws, and return the smallest share used."""
    cases: list[str] = []
    fewest = 1.0
    for sheet, rows in zip(sheets, shown, strict=True):
        if not sheet.reps:
            continue
        estimated = rows[rows["estimate"].notna()]
        names = numbers.quantile_names(sheet.quantiles)
        model = Joined(" in ", sheet.name) if sheet.name else ""
        short = estimated[estimated["used"] < _ENOUGH_DRAWS * sheet.reps]
        for (u, used), some in short.groupby(["quantile", "used"], sort=False):
            terms_at_quantile = (estimated["quantile"] == u).sum()
            if len(some) > 1 and len(some) == terms_at_quantile:
                which = "all terms"
            else:
                which = listed([labels(named[term]) for term in some["term"]])
            count = f"{used:,} of {sheet.reps:,} for "
            cases.append(Joined(count, which, f" at {names[u]}", model))
            fewest = min(fewest, used / sheet.reps)
    return cases, fewest


def _key_to_stars(levels: Sequence[float], methods: str) -> str:
    entries = []
    for count, level in enumerate(levels, start=1):
        stars = "*" * count
        entries.append(f"{stars} p<{np.format_float_positional(level, min_digits=2)}")
    if methods not in ("", "normal"):
        entries.append(f"by the {methods} method")
    return ", ".join(entries) + "."


def notes_on_hidden(
    sheets: Sequence[Sheet], mentioned: set[str], facts: Any
) -> list[str]:
    """Say that terms or quantiles are left out, where a reader would be misled."""
    notes = []
    models = [sheet for sheet in sheets if sheet.measure.kind == "coefficient"]
    if any(term.name not in mentioned for term in all_terms(models)):
        subject = "model has" if len(sheets) == 1 else "models have"
        notes.append(f"The {subject} other terms, which are not shown.")
    if STATS["exogeneity"] in facts and any(sheet.is_cut for sheet in sheets):
        notes.append("The exogeneity test is over all fitted quantiles, shown or not.")
    return notes


def notes_on_empty_models(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm]
) -> list[str]:
    """Name the models that have none of the terms shown, and so no number."""
    shown = [term.name for term in terms]
    empty = [s.name for s in sheets if not s.tidy["term"].isin(shown).any()]
    if not empty:
        return []
    return [Joined("No term shown here is in ", listed(empty), ".")]


def notes_on_missing(table: Table, of_estimates: bool) -> list[str]:
    """Say what n/a means, if the table has one."""
    cells = [cell for column in table.columns for cell in column.cells]
    if not any(numbers.MISSING in cell for cell in cells):
        return []
    why = "the data give no such figure" if of_estimates else "the step did not run"
    return [f"{numbers.MISSING}: {why}."]
