"""Which terms and quantiles a display shows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cqivformula.errors import CQIVError, warn
from cqivformula.report.sheet import Sheet, all_terms, main_terms
from cqivformula.results import arguments

_SUMMARY_TERMS = 30
_PANELS = 12
_MOST_PANELS = 100


def in_table(wanted: Any, sheets: Sequence[Sheet]) -> list[str]:
    """Choose the terms asked for, or all."""
    terms = all_terms(sheets)
    is_all = isinstance(wanted, str) and wanted == "all" and "all" not in terms
    return terms if wanted is None or is_all else arguments.known_terms(wanted, terms)


def in_summary(wanted: Any, sheets: Sequence[Sheet]) -> tuple[list[str], list[str]]:
    """Choose the terms of a summary, with a note if the default hides some."""
    if wanted is not None:
        return in_table(wanted, sheets), []
    terms = main_terms(sheets, _SUMMARY_TERMS)
    hidden = len(all_terms(sheets)) - len(terms)
    note = f'Dummies not shown: {hidden:,}. See coef() or summary(terms="all").'
    return terms, [note] if hidden else []


def in_plot(wanted: Any, sheets: Sequence[Sheet]) -> list[str]:
    """Choose the panels of a plot, with a warning if the default hides some."""
    if wanted is not None:
        if len(terms := in_table(wanted, sheets)) > _MOST_PANELS:
            raise CQIVError(
                f"A figure has at most {_MOST_PANELS} panels, and these are "
                f"{len(terms):,} terms. Plot some at a time with terms=[...]."
            )
        return terms
    terms, total = main_terms(sheets, _PANELS), len(all_terms(sheets))
    if len(terms) > _PANELS:
        # The endogenous regressor comes early, and the control term last.
        terms = [*terms[: _PANELS - 1], terms[-1]]
    if len(terms) < total:
        every = ', or pass terms="all"' if total <= _MOST_PANELS else ""
        warn(
            f"The plot shows {len(terms)} of {total:,} terms. To see others, name them "
            f"in terms=[...]{every}."
        )
    return terms


def at_quantiles(wanted: Any, sheets: list[Sheet]) -> list[Sheet]:
    """Keep the quantiles asked for, or all."""
    if wanted is None:
        return sheets
    fitted = sorted({u for sheet in sheets for u in sheet.quantiles})
    kept = arguments.known_quantiles(wanted, fitted)
    sheets = [replace(s, tidy=s.tidy[s.tidy["quantile"].isin(kept)]) for s in sheets]
    for sheet in sheets:
        if sheet.tidy.empty:
            raise CQIVError(
                f"{sheet.name!r} has none of these quantiles. Add one of its own, or "
                "leave it out of the comparison."
            )
    return sheets
