"""What goes where in a table of estimates or of diagnostics, in every format."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.options import (
    check_choice,
    check_flag,
    check_share,
    check_whole,
    several,
)
from cqivformula.report import foot, numbers
from cqivformula.report.grid import Fact, Table
from cqivformula.report.labels import Label, Labels, Raw, check_label
from cqivformula.report.layouts import Body, Entries, down_the_side, in_columns, in_rows
from cqivformula.report.sheet import (
    Sheet,
    at_quantiles,
    chosen_terms,
    labels_for,
    split_by_kind,
)
from cqivformula.report.table_notes import (
    FEW_MODELS,
    caveats,
    notes_on_draws,
    notes_on_empty_models,
    notes_on_hidden,
    notes_on_inference,
    notes_on_measures,
    notes_on_missing,
    notes_on_robust_sets,
    shared_in_words,
)
from cqivformula.report.terms import ReportedTerm

_STAR_LEVELS = (0.10, 0.05, 0.01)
# The most columns in a panel on a screen. Intervals are wider than standard errors.
_SCREEN_COLUMNS = 10
_SCREEN_COLUMNS_WITH_INTERVALS = 5
# The paper's Table 1: each column's label, and its decimals unless `digits` sets them.
_DIAGNOSTICS: dict[str, list[tuple[str, str, int | None]]] = {
    "Step 1": [
        ("k0", "Cut-off $k_0$", None),
        ("k0_high", "Upper cut-off $k_0$", None),
        ("pct_j0", "Percent in $J_0$", 1),
    ],
    "Step 2": [
        ("varsigma1", r"Cut-off $\varsigma_1$", None),
        ("varsigma1_high", r"Upper cut-off $\varsigma_1$", None),
        ("pct_j1", "Percent in $J_1$", 1),
        ("pct_above_censor", "Percent predicted uncensored", 1),
        ("pct_j0_in_j1", "Percent of $J_0$ in $J_1$", 1),
        ("updates", "Updates of the selection", 0),
        ("n_j1_not_j0", "Rows in $J_1$ but not $J_0$", 0),
    ],
    "Powell objective": [
        ("objective_step2", "After step 2", None),
        ("objective_step3", "After step 3", None),
    ],
}
_SETS = "$J_0$ and $J_1$ are the rows that steps 1 and 2 select as quantile-uncensored."


@dataclass(frozen=True)
class TableOptions:
    """The options that all formats share, as `to_latex` documents them."""

    table: str = "estimates"
    terms: Any = None
    labels: Any = None
    quantiles: Any = None
    digits: int | None = None
    inference: str | None = "se"
    stars: Any = False
    caption: str | None = None
    notes: Any = None
    columns: int | None = None
    layout: str | None = None
    drop: Any = None
    indicate: Any = None
    rows: Any = None
    stats: Any = None
    base_levels: bool = False
    escape: bool = True

    def __post_init__(self) -> None:
        check_choice("table", self.table, ("estimates", "diagnostics"))
        check_choice("inference", self.inference, ("se", "ci", "p", "z", None))
        check_choice("layout", self.layout, ("columns", "rows", "down", None))
        check_flag("escape", self.escape)
        check_flag("base_levels", self.base_levels)
        if self.digits is not None:
            digits = check_whole("digits", self.digits, 0, 15)
            object.__setattr__(self, "digits", digits)
        if self.columns is not None:
            columns = check_whole("columns", self.columns, 1, 1000)
            object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "stats", _stats(self.stats))
        has_stars = bool(self.star_levels)  # which also checks them
        chooses_terms = self.terms is not None or self.drop is not None
        needs_estimates = (
            has_stars or chooses_terms or self.inference in ("ci", "p", "z")
        )
        if needs_estimates and self.table != "estimates":
            raise CQIVError(
                "terms, drop, stars and inference have no effect with "
                'table="diagnostics". Leave them out.'
            )

    @property
    def star_levels(self) -> Sequence[float]:
        """The p-values below which an estimate gets one more star."""
        if not isinstance(self.stars, float | list | tuple | set | np.ndarray):
            return _STAR_LEVELS if check_flag("stars", self.stars) else ()
        levels = {check_share("stars", p) for p in several("stars", self.stars)}
        return sorted(levels, reverse=True)

    @property
    def kind(self) -> type[Label]:
        """How the user's caption, notes and labels are read."""
        return Label if self.escape else Raw

    @property
    def title(self) -> Label | None:
        """The caption."""
        if self.caption is None:
            return None
        return check_label("caption", self.caption, self.kind)

    def panels(self, table: Table) -> list[Table]:
        """Wrap a table for a screen, where it may be wider than on paper."""
        if self.columns:
            return table.at_most(self.columns)
        if self.inference == "ci":
            return table.at_most(_SCREEN_COLUMNS_WITH_INTERVALS)
        return table.at_most(_SCREEN_COLUMNS)


def _stats(given: Any) -> list[Any] | None:
    """List the facts that were asked for. None stands for the usual ones."""
    if given is None or given is True:
        return None
    is_none = given is False or (isinstance(given, list | tuple) and not given)
    return [] if is_none else several("stats", given)


def build_table(
    sheets: Sequence[Sheet],
    options: TableOptions,
    wrap: Callable[[Table], Sequence[Table]],
    focus: Sequence[str] = (),
    with_notes: bool = True,
) -> Table:
    """Lay out some sheets, for a format that cuts wide tables into panels by `wrap`.

    Sheets with a `focus` are variants of one model, and show just those terms.
    """
    of_estimates = options.table == "estimates"
    are_variants = bool(focus)
    labels = _labels(sheets, options)
    sheets = at_quantiles(sheets, options.quantiles)
    sheets = _with_labelled_names(sheets, labels)

    # The foot.
    outcomes, notes = foot.outcomes(sheets, labels)
    groups, hidden, notes_on_groups = foot.indicated(sheets, options.indicate)
    own = foot.own_rows(sheets, options.rows)
    stats = foot.statistics(sheets, labels, options.stats, shared=are_variants)
    effects = foot.fixed_effects(sheets, labels, options.stats, options.indicate)
    # A row of the user's own takes the place of a fact with the same label.
    stats = [(label, cells) for label, cells in stats if label not in dict(own)]
    lines = [*outcomes, *groups, *own, *effects]

    # The body, and the notes on it.
    if of_estimates:
        chosen = chosen_terms(sheets, options.terms, options.drop, focus)
        terms = [term for term in chosen if term.name not in hidden]
        if not terms:
            raise CQIVError("indicate leaves no term to show. Leave one out of it.")
        mentioned = {term.name for term in terms} | hidden
        notes += notes_on_measures(sheets, dict(stats))
        notes += notes_on_inference(
            sheets, terms, options.inference, options.star_levels
        )
        # Several models make a long foot, so the design that they share moves out.
        has_notes = with_notes and options.notes is not False
        if len(sheets) > 1 and has_notes and options.stats is None:
            in_words, stats = shared_in_words(stats, sheets)
            notes += in_words
        if not focus:
            notes += notes_on_robust_sets(sheets, labels, options.stats)
        notes += caveats(sheets, terms)
        notes += notes_on_draws(sheets, terms, labels)
        notes += notes_on_hidden(sheets, mentioned, dict(stats))
        notes += notes_on_empty_models(sheets, terms)
        body = _estimates(sheets, terms, labels, options)
    else:
        notes.append(Label(_SETS))
        body = _diagnostics(sheets, labels, options.digits)

    def by_quantile(*, side_by_side: bool) -> list[Fact]:
        if are_variants or not of_estimates:
            return []
        return foot.by_quantile(
            sheets,
            labels,
            options.stats,
            options.digits,
            terms,
            side_by_side=side_by_side,
        )

    # The layout: models side by side, unless they do better in another.
    of_quantiles = by_quantile(side_by_side=True)
    of_models = foot.by_group(lines + stats, sheets)
    table = in_columns(sheets, body, of_quantiles + of_models)
    layout = _layout(sheets, body, options, lambda: wrap(table), are_variants)
    if layout == "down":
        if len(sheets) > FEW_MODELS:
            of_quantiles, ranges = foot.as_ranges(of_quantiles)
            of_models = ranges + of_models
        table = down_the_side(sheets, body, of_quantiles, of_models)
    elif layout == "rows" and sheets[0].name:
        facts = by_quantile(side_by_side=False) + foot.across(lines + stats, sheets)
        table = in_rows(sheets, body, facts)

    if options.notes is False:
        return table
    notes += notes_on_missing(table, of_estimates)
    notes += notes_on_groups
    notes += _own_notes(options)
    return replace(table, notes=notes)


def _labels(sheets: Sequence[Sheet], options: TableOptions) -> Labels:
    """Read the user's labels, which in a table of diagnostics may name those too."""
    others = []
    if options.table != "estimates":
        others = [key for section in _DIAGNOSTICS.values() for key, _, _ in section]
    return labels_for(sheets, options.labels, others, options.kind)


def _layout(
    sheets: Sequence[Sheet],
    body: Body,
    options: TableOptions,
    panels_in_columns: Callable[[], Sequence[Table]],
    are_variants: bool,
) -> str:
    """Return the layout asked for or, by default, one that avoids stray panels."""
    if options.layout == "down" and len(body) > 1:
        raise CQIVError(
            'layout="down" is for the estimates of one term. Choose it with terms=, or '
            "use another layout."
        )
    if options.layout:
        return options.layout
    if are_variants:
        return "rows"
    if options.columns or len(sheets) == 1:
        return "columns"
    panels = panels_in_columns()
    of_quantiles, of_means = split_by_kind(sheets)
    are_many = len(sheets) > FEW_MODELS or bool(of_means)
    if len(panels) > 1 and len(body) == 1 and of_quantiles and are_many:
        return "down"
    # Rows gain nothing unless some models share their columns.
    if len(of_quantiles) != 1 and any(map(_has_one_model, panels)):
        return "rows"
    return "columns"


def _has_one_model(table: Table) -> bool:
    return len({column.group for column in table.columns}) == 1


def _with_labelled_names(sheets: Sequence[Sheet], labels: Labels) -> list[Sheet]:
    """Rename the models by their labels, unless a name is also that of a term."""
    taken = {term.name for sheet in sheets for term in (*sheet.terms, sheet.outcome)}
    names = [s.name if s.name in taken else labels.name(s.name) for s in sheets]
    if len(set(names)) < len(names):
        raise CQIVError("labels gives two models the same name. Make them differ.")
    return [replace(s, name=name) for s, name in zip(sheets, names, strict=True)]


def _estimates(
    sheets: Sequence[Sheet],
    terms: Sequence[ReportedTerm],
    labels: Labels,
    options: TableOptions,
) -> Body:
    """Give each term's label and entries."""
    if options.inference == "z":
        _refuse_z_without_statistic(sheets)
    frames = [sheet.by_term() for sheet in sheets]
    levels = options.star_levels

    def entries(names: Sequence[str]) -> Entries:
        # Within a row, the models of one outcome share their decimals.
        by_units: dict[tuple[str, ...], list[tuple[int, Any]]] = {}
        for i, by_term in enumerate(frames):
            for term in by_term.keys() & names:
                rows = by_units.setdefault(sheets[i].units, [])
                rows += [(i, row) for row in by_term[term].itertuples()]
        found = {}
        for rows in by_units.values():
            values = [row.estimate for _, row in rows]
            errors = [row.std_error for _, row in rows]
            decimals = numbers.decimals(values, errors, options.digits)
            for i, row in rows:
                estimate, under = _entry(row, decimals, options.inference)
                if sheets[i].level is None or math.isnan(row.estimate):
                    under = ""
                p = getattr(row, "p_for_stars", row.p_value)
                stars = "".join("*" for level in levels if p < level)
                found[i, row.quantile] = estimate + stars, under
        return found

    body: Body = []
    bases: list[ReportedTerm] = []
    for row in _in_rows(sheets, terms, labels):
        names = [term.name for term in row]
        base = row[0].base_level if options.base_levels else None
        if base and base not in bases:
            bases.append(base)
            body.append((labels(base), _references(sheets, base)))
        body.append((labels(row[0]), entries(names)))
    return body


def _in_rows(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm], labels: Labels
) -> list[list[ReportedTerm]]:
    """Let terms with one label share a row, unless some model has two of them."""
    by_label: dict[str, list[ReportedTerm]] = {}
    for term in terms:
        by_label.setdefault(labels(term), []).append(term)
    owned = [{term.name for term in sheet.terms} for sheet in sheets]
    rows = []
    for term in terms:
        alike = by_label[labels(term)]
        names = {other.name for other in alike}
        if len(alike) == 1 or any(len(names & own) > 1 for own in owned):
            rows.append([term])
        elif term is alike[0]:
            rows.append(alike)
    return rows


def _references(sheets: Sequence[Sheet], base: ReportedTerm) -> Entries:
    """Mark a level as the reference, in the models in which it is."""
    return {
        (i, u): ("ref.", "")
        for i, sheet in enumerate(sheets)
        if any(term.base_level == base for term in sheet.terms)
        for u in sheet.quantiles
    }


def _refuse_z_without_statistic(sheets: Sequence[Sheet]) -> None:
    if any(s.method == "percentile" and s.level is not None for s in sheets):
        raise CQIVError(
            "Percentile intervals rest on no z statistic, so there is none to show. "
            'Use inference="p" or inference="ci".'
        )


def _entry(row: Any, decimals: int, inference: str | None) -> tuple[str, str]:
    """Write a tidy row's estimate, and what goes under it."""
    figures = row.estimate, row.std_error, row.conf_low, row.conf_high
    error = row.std_error if inference else math.nan
    estimate, se, low, high = numbers.beside_error(figures, error, decimals)
    if inference == "se":
        return estimate, f"({se})"
    if inference == "ci":
        return estimate, numbers.interval(low, high)
    if inference == "z":
        return estimate, f"({numbers.z_score(row.statistic)})"
    if inference == "p":
        p = numbers.p_value(row.p_value, getattr(row, "smallest_p", 0.0))
        return estimate, f"({p})"
    return estimate, ""


def _diagnostics(sheets: Sequence[Sheet], labels: Labels, digits: int | None) -> Body:
    """Give the diagnostics that any sheet has, under a heading for each step."""
    frames: list[pd.DataFrame] = [
        s.diagnostics for s in sheets if s.diagnostics is not None
    ]
    if len(frames) < len(sheets):
        lacking = [sheet.name for sheet in sheets if sheet.diagnostics is None]
        subject = f"{lacking[0]!r} has" if lacking[0] else "These estimates have"
        raise CQIVError(
            f"{subject} no diagnostics. Export them from a fit of cqiv() or ivqr()."
        )

    def entries(key: str, fixed: int | None) -> Entries:
        values = {
            (i, u): frames[i].loc[u, key]
            for i in range(len(sheets))
            for u in sheets[i].quantiles
            if key in frames[i]
        }
        # Objectives before and after a step differ only in their later digits.
        significant = 6 if key.startswith("objective") else 3
        places = fixed
        if places is None:
            places = numbers.decimals(list(values.values()), [], digits, significant)
        return {at: (numbers.number(value, places), "") for at, value in values.items()}

    body: Body = []
    for title, section in _DIAGNOSTICS.items():
        rows: Body = []
        for key, default_label, fixed in section:
            if any(key in frame for frame in frames):
                label = labels.name(key)
                if not isinstance(label, Label):
                    label = Label(default_label)
                rows.append((label, entries(key, fixed)))
        if rows:
            body += [(title, None), *rows]
    return body


def _own_notes(options: TableOptions) -> list[str]:
    """Check and list the sentences that the user adds to the notes."""
    given = options.notes
    if given is None or given is True:
        return []
    if not isinstance(given, list | tuple):
        given = [given]
    return [check_label("notes", note, options.kind) for note in given]
