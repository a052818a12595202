"""One set of estimates as tables and plots take it, and the part that they show."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError, listing
from cqivformula.notes import Note
from cqivformula.options import check_share, several
from cqivformula.report import numbers
from cqivformula.report.facts import Measure
from cqivformula.report.grid import merged
from cqivformula.report.labels import Label, Labels
from cqivformula.report.numbers import Quantile
from cqivformula.report.terms import ReportedTerm, select


class SheetOfSets(NamedTuple):
    """A term's robust set at each quantile that has one, and what those are."""

    term: ReportedTerm
    ends: Mapping[Quantile, Iterable[Sequence[float]]]
    level: float
    adds_residual: bool
    test: str

    @property
    def description(self) -> str:
        """Which coefficient the sets are for, in which model, and by which test."""
        name = self.term.name
        model = f", in the model with residual({name})" if self.adds_residual else ""
        level = numbers.percent(self.level)
        return f"{level} for {name}{model}, by the {self.test} test"


@dataclass(frozen=True)
class Sheet:
    """A tidy table, with what a reader must know about it.

    Attributes
    ----------
    tidy
        It may also have ``used`` and ``failed``, which count draws, the
        ``smallest_p`` that those allow, the ``p_for_stars``, a joint band, and
        whether the quantile was ``warned`` of.
    level
        None where there is no inference.
    errors
        The kind of standard error, in words.
    foot, glance
        The facts that a table gives by default, and those it gives on request.
    """

    tidy: pd.DataFrame
    terms: Sequence[ReportedTerm]
    outcome: ReportedTerm
    level: float | None = None
    method: str = "normal"
    errors: str = "bootstrap"
    reps: int = 0
    foot: Mapping[str, str] = field(default_factory=dict)
    foot_by_quantile: Mapping[str, Mapping[Quantile, str]] = field(default_factory=dict)
    robust: SheetOfSets | None = None
    notes: Sequence[Note] = ()
    glance: Mapping[str, Any] = field(default_factory=dict)
    instruments: Sequence[ReportedTerm] = ()
    controls: Sequence[str] = ()  # the variables of the first stage's other terms
    categories: Sequence[Sequence[str]] = ()  # the variables of each set of dummies
    bounds: tuple[float, ...] = ()  # the range that the values cannot leave
    diagnostics: pd.DataFrame | None = None
    name: str = ""
    measure: Measure = field(default_factory=lambda: Measure("coefficient"))
    joint: bool | str = False  # the band in `tidy`, as `confint` names it
    is_cut: bool = False  # whether some of its quantiles are left out

    @property
    def quantiles(self) -> list[Quantile]:
        """The quantiles, in order."""
        return list(dict.fromkeys(self.tidy["quantile"]))

    @property
    def design_variables(self) -> dict[str, tuple[str, ...]]:
        """The names of the clusters, strata, replicates and subset that it has."""
        found = {}
        for key in ("cluster", "strata", "replicates", "subset"):
            names = self.glance.get(key)
            if isinstance(names, str):
                names = (names,)
            if names:
                found[key] = names
        return found

    @property
    def units(self) -> tuple[str, ...]:
        """What decides the size of its numbers. Sheets that agree share decimals."""
        if self.measure.is_chance or self.measure.kind == "elasticity":
            return ()
        return (self.outcome.name,)

    def freedom(self, terms: Sequence[ReportedTerm]) -> pd.Series:
        """Return the degrees of freedom of those of some terms' values that use t."""
        rows = self.tidy[self.tidy["term"].isin([term.name for term in terms])]
        return rows["df"][np.isfinite(rows["df"])]

    def by_term(self) -> dict[str, pd.DataFrame]:
        """Split the table by term."""
        return dict(iter(self.tidy.groupby("term", sort=False)))


def split_by_kind(sheets: Sequence[Sheet]) -> tuple[list[int], list[int]]:
    """Return the places of the sheets that have quantiles, and of those of a mean."""
    means = [i for i, s in enumerate(sheets) if isinstance(s.quantiles[0], str)]
    return [i for i in range(len(sheets)) if i not in means], means


def all_terms(sheets: Sequence[Sheet]) -> list[ReportedTerm]:
    """List the terms of any sheet, in an order that suits them all."""
    named = {term.name: term for sheet in sheets for term in sheet.terms}
    names = merged([term.name for term in sheet.terms] for sheet in sheets)
    terms = [named[name] for name in names]
    if len(sheets) > 1:
        terms.sort(key=lambda term: term.is_control)  # control terms go last
    return terms


def all_quantiles(sheets: Sequence[Sheet]) -> list[Quantile]:
    """List the quantiles of any sheet, in order."""
    return list(numbers.quantile_names(u for sheet in sheets for u in sheet.quantiles))


def chosen_terms(
    sheets: Sequence[Sheet], wanted: Any, drop: Any, focus: Sequence[str] = ()
) -> list[ReportedTerm]:
    """Choose the terms asked for, or else any in `focus`, or all, less some to drop."""
    if wanted is None and focus:
        wanted = focus
    known = all_terms(sheets)
    is_all = isinstance(wanted, str) and wanted == "all"
    has_term_named_all = any(term.name == "all" for term in known)
    if wanted is None or (is_all and not has_term_named_all):
        terms = known
    else:
        terms = select(wanted, known)
    if drop is None or (isinstance(drop, list | tuple) and not drop):
        return terms
    dropped = set(select(drop, known, "drop"))
    terms = [term for term in terms if term not in dropped]
    if not terms:
        raise CQIVError("drop leaves no term to show. Drop fewer.")
    return terms


def main_terms(terms: Sequence[ReportedTerm], most: int) -> list[ReportedTerm]:
    """Keep all terms or, if there are too many, those that are not dummies."""
    others = [term for term in terms if not term.is_dummy]
    enough = any(term.name != "Intercept" for term in others)
    if len(terms) > most and enough:
        return others
    return list(terms)


def labels_for(
    sheets: Sequence[Sheet],
    given: Any,
    others: Sequence[str] = (),
    kind: type[Label] = Label,
) -> Labels:
    """Read the user's labels, for all that the sheets can name."""
    known = [t for s in sheets for t in (*s.terms, s.outcome, *s.instruments)]
    names = [sheet.name for sheet in sheets if sheet.name]
    effects = [name for s in sheets for name in s.glance.get("fixed_effects") or ()]
    names += [column for name in effects for column in name.split("^")]
    for sheet in sheets:
        names += chain(*sheet.design_variables.values())
    return Labels(given, list(dict.fromkeys(known)), [*names, *others], kind)


def known_quantile(wanted: Any, quantiles: Sequence[Quantile]) -> Quantile:
    """Return the fitted quantile that a number stands for, whatever its rounding."""
    if isinstance(wanted, str) and wanted in quantiles:
        return wanted
    u = check_share("quantile", wanted)
    tolerance = 1e-6 if isinstance(wanted, np.float32) else 1e-9
    gaps = {v: abs(v - u) for v in quantiles if not isinstance(v, str)}
    if min(gaps.values(), default=1) > tolerance:
        raise CQIVError(
            f"Quantile {u:g} was not fitted. Choose from "
            f"{listing(map(repr, quantiles), 20)}, or fit again with it among "
            "quantiles=."
        )
    return min(gaps, key=gaps.__getitem__)


def at_quantiles(sheets: Sequence[Sheet], wanted: Any) -> list[Sheet]:
    """Keep the quantiles asked for, or all. A mean stands beside any of them."""
    if wanted is None:
        return list(sheets)
    fitted = all_quantiles(sheets)
    kept = {known_quantile(u, fitted) for u in several("quantiles", wanted)}
    kept |= {u for u in fitted if isinstance(u, str)}
    cut = []
    for sheet in sheets:
        rows = sheet.tidy["quantile"].isin(kept)
        if not rows.any():
            raise CQIVError(
                f"{sheet.name!r} has none of these quantiles. Add one of its own, or "
                "leave it out of the comparison."
            )
        cut.append(replace(sheet, tidy=sheet.tidy[rows], is_cut=not rows.all()))
    return cut


def coverage(sheets: Sequence[Sheet]) -> str:
    """Give the confidence level, or each sheet's where they differ."""
    levels = [(s.name, numbers.percent(s.level)) for s in sheets if s.level is not None]
    if len({level for _, level in levels}) == 1:
        return levels[0][1]
    return ", ".join(f"{level} ({name})" for name, level in levels)


class Bins(NamedTuple):
    """The share of some event in bins of the rows, beside the chance that a fit gives.

    Attributes
    ----------
    x, half
        Each bin's middle, and how far from that chance its share may lie by luck.
    levels
        The labels that x counts through, if it is a category.
    """

    x: np.ndarray
    share: np.ndarray
    chance: np.ndarray
    half: np.ndarray
    title: str = ""
    levels: tuple[str, ...] = ()
