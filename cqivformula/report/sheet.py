"""One set of estimates, as tables and plots take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from cqivformula.report import numbers
from cqivformula.report.table import merged
from cqivformula.report.terms import Term

# Beside a term's largest number, anything smaller than this is a rounded zero.
_ROUNDING = 1e-13
_IN_UNITS = ["estimate", "std_error", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Sheet:
    """A tidy table, with what a reader must know about it.

    `level` is None without draws. A plot draws the columns ``joint_low`` and
    ``joint_high`` if `tidy` has them.
    """

    tidy: pd.DataFrame
    outcome: str
    level: float | None = None
    method: str = "normal"
    foot: Mapping[str, str] = field(default_factory=dict)
    about: Sequence[Term] = ()
    name: str = ""
    measure: str = "Coefficient"

    @property
    def terms(self) -> list[str]:
        """The terms, in order."""
        return list(dict.fromkeys(self.tidy["term"]))

    @property
    def quantiles(self) -> list[float]:
        """The quantiles, in order."""
        return list(dict.fromkeys(self.tidy["quantile"]))

    def by_term(self) -> dict[str, pd.DataFrame]:
        """Split the table for printing, with rounding errors shown as zeros."""
        values = self.tidy[_IN_UNITS]
        largest = values.abs().max(axis=1).groupby(self.tidy["term"]).transform("max")
        clean = values.mask(values.abs().lt(_ROUNDING * largest, axis=0), 0.0)
        return dict(iter(self.tidy.assign(**clean).groupby("term", sort=False)))


def all_terms(sheets: Sequence[Sheet]) -> list[str]:
    """List the terms of any sheet, in an order that suits them all."""
    terms = merged([sheet.terms for sheet in sheets])
    if len(sheets) == 1:
        return terms
    controls = {t.name for sheet in sheets for t in sheet.about if t.is_control}
    return sorted(terms, key=lambda t: t in controls)


def main_terms(sheets: Sequence[Sheet], most: int) -> list[str]:
    """List all terms or, if there are too many, those that are not dummies."""
    terms = all_terms(sheets)
    if len(terms) <= most:
        return terms
    dummies = {t.name for sheet in sheets for t in sheet.about if t.is_dummy}
    others = [term for term in terms if term not in dummies]
    return others if set(others) - {"Intercept"} else terms


def caveats(sheets: Sequence[Sheet], terms: Sequence[str]) -> list[str]:
    """Warn the reader of a standard error of zero, which looks like certainty."""
    if not any((s.tidy.std_error[s.tidy.term.isin(terms)] == 0).any() for s in sheets):
        return []
    return [
        "A standard error of 0 means that ties in the data gave every draw the same "
        "value. Inference there is not reliable."
    ]


def coverage(sheets: Sequence[Sheet]) -> str:
    """Give the confidence level, or each sheet's where they differ."""
    levels = [(s.name, numbers.percent(s.level)) for s in sheets if s.level is not None]
    if len({level for _, level in levels}) == 1:
        return levels[0][1]
    return ", ".join(f"{level} ({name})" for name, level in levels)
