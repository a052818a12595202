"""A fit's summary, as text in a terminal and as HTML in a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.notes import Note, gravest_first
from cqivformula.options import MEAN
from cqivformula.report import html, numbers, text, wording
from cqivformula.report.facts import Facts
from cqivformula.report.foot import robust_sets
from cqivformula.report.grid import Column, Row, Table
from cqivformula.report.labels import Labels
from cqivformula.report.sheet import Sheet
from cqivformula.report.table_notes import notes_on_draws
from cqivformula.report.terms import ReportedTerm
from cqivformula.report.wording import STATS

_KEY_ROOM = text.WIDTH // 4  # a fact with a longer name has it on a line of its own
_GAP = 2
_GRID_POINTS = 5  # of a first stage
_LISTED_QUANTILES = 8  # with more, a line of the head is cut short


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary, which prints as text and shows as HTML in a notebook."""

    _title: str
    _facts: Mapping[str, str]
    _table: Table
    _notes: Sequence[str] = ()
    _warnings: Sequence[str] = ()

    @classmethod
    def of(
        cls,
        title: str,
        facts: Mapping[str, str],
        table: Table,
        notes: Sequence[Note],
        quantiles: Sequence[numbers.Quantile],
    ) -> "Summary":
        """Rank the notes, and keep what they say of the quantiles that are shown."""
        remarks: list[str] = []
        warnings: list[str] = []
        for note in gravest_first(notes):
            if note.gravity:
                warnings += note.sentences(quantiles)
            else:
                remarks += note.sentences(quantiles)
        return cls(title, facts, table, _notes=remarks, _warnings=warnings)

    def __repr__(self) -> str:
        longest_key = max(map(len, self._facts), default=0)
        room = min(longest_key, _KEY_ROOM) + _GAP
        lines = [*text.wrap(self._title), ""]
        for warning in self._warnings:
            lines += [*text.wrap(warning, "Warning: ", "  "), ""]
        for key, value in self._facts.items():
            if len(key) + _GAP > room:
                lines += text.wrap(key)
                key = ""
            lines += text.wrap(value, text.printable(key).ljust(room))
        lines += ["", *text.to_text(self._table)]
        lines += text.wrap(" ".join(self._table.notes))
        for note in self._notes:
            lines += text.wrap(note, "Note: ", "  ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        facts = [
            f"<tr><th {left}>{html.text(key)}</th>"
            f"<td {left}>{html.text(fact)}</td></tr>"
            for key, fact in self._facts.items()
        ]
        parts = [f"<p><strong>{html.text(self._title)}</strong></p>"]
        for warning in self._warnings:
            parts.append(f"<p><strong>Warning:</strong> {html.text(warning)}</p>")
        parts += ["<table>", *facts, "</table>"]
        parts += html.to_html([self._table])
        for note in self._notes:
            parts.append(f"<p>Note: {html.text(note)}</p>")
        return html.division(parts)


def inference_table(
    sheet: Sheet, terms: Sequence[ReportedTerm], labels: Labels, digits: int
) -> Table:
    """List each term's estimates down the page, with inference if there are draws."""
    quantiles = numbers.quantile_names(sheet.quantiles)
    rows: list[Row] = []
    lines: list[list[str]] = []
    parts = sheet.by_term()
    for term in terms:
        part = parts[term.name]
        decimals = numbers.decimals(part.estimate, part.std_error, digits)
        if len(quantiles) > 1:
            rows.append(Row(labels(term), "heading"))
            lines.append([""] * 6)
        for row in part.itertuples():
            if len(quantiles) > 1:
                rows.append(Row(quantiles[row.quantile]))
            else:
                rows.append(Row(labels(term)))
            lines.append(_inference_cells(row, decimals))
    names = ["Estimate"]
    if sheet.level is not None:
        share = numbers.percent(sheet.level)
        statistic = "z" if sheet.freedom(terms).empty else "t"
        names += ["Std. error", statistic, "p-value", f"{share} low", f"{share} high"]
    columns = [Column(name, [row[j] for row in lines]) for j, name in enumerate(names)]
    if sheet.method == "percentile":  # its p-values come from no statistic
        columns = [column for column in columns if column.name != "z"]
    notes = notes_on_draws([sheet], terms, labels)
    return Table(rows, columns, _corner(quantiles), notes=notes)


def _inference_cells(row: Any, decimals: int) -> list[str]:
    """Write a tidy row's estimate, standard error, statistic, p-value and interval."""
    return [
        numbers.number(row.estimate, decimals),
        numbers.number(row.std_error, decimals),
        numbers.z_score(row.statistic),
        numbers.p_value(row.p_value, getattr(row, "smallest_p", 0.0)),
        numbers.number(row.conf_low, decimals),
        numbers.number(row.conf_high, decimals),
    ]


def _corner(quantiles: Mapping[numbers.Quantile, str]) -> str:
    """Head the column of labels, naming the quantile if there is just one."""
    if len(quantiles) > 1:
        return "Term, quantile"
    u, name = next(iter(quantiles.items()))
    if isinstance(u, str):
        return name
    return f"Quantile {name}"


def first_stage_summary(facts: Facts, coef: pd.DataFrame) -> Summary:
    """Describe a first stage, with its coefficients at a few points of its grid."""
    (stage,) = facts.first_stages
    f_label = STATS["conditional_f"] if stage.is_conditional else "Partial F"
    head = {
        "Method": wording.first_stage_method(stage),
        STATS["nobs"]: f"{stage.nobs:,}",
        STATS["instruments"]: ", ".join(term.name for term in stage.excluded),
        f_label: f"{numbers.number(stage.f_statistic, 1)} ({stage.errors}, from OLS)",
    }
    if stage.has_own_effective_f:
        head[STATS["effective_f"]] = numbers.number(stage.effective_f, 1)
    head[STATS["instrument_share"]] = numbers.number(stage.instrument_share, 2)
    if stage.fixed_effects:
        head["Fixed effects"] = ", ".join(stage.fixed_effects)

    size = coef.shape[1]
    notes = []
    if size > _GRID_POINTS:
        # The middle point of each of several equal stretches of the grid.
        middles = (np.arange(_GRID_POINTS) + 0.5) * size / _GRID_POINTS
        coef = coef.iloc[:, middles.astype(int)]
        notes.append(f"coef() gives all {size:,} {coef.columns.name}s.")
    names = [f"{point:.4g}" for point in coef.columns] if stage.grid else ["Estimate"]
    lines = [
        [numbers.number(value, numbers.decimals(row, [], 4)) for value in row]
        for row in coef.to_numpy()
    ]
    group = str(coef.columns.name or "").capitalize()
    columns = [
        Column(name, [line[j] for line in lines], group) for j, name in enumerate(names)
    ]
    linear = []
    for value, se in zip(stage.linear, stage.linear_se, strict=True):
        decimals = numbers.decimals([value], [se], 4)
        linear.append([numbers.number(x, decimals) for x in (value, se)])
    estimates, errors = zip(*linear, strict=True)
    by_ols = [Column("Estimate", estimates, "OLS"), Column("Std. error", errors, "OLS")]
    if stage.grid or stage.is_censored:
        by_ols += columns
    table = Table([Row(name) for name in coef.index], by_ols)
    return Summary(wording.title(facts), head, table, notes)


def head_of_inference(sheet: Sheet, terms: Sequence[ReportedTerm]) -> dict[str, str]:
    """Give the lines of a summary's head on each quantile, and on the inference."""
    head = {}
    if sheet.robust:
        sets = {u: text for u, text in robust_sets(sheet, None).items() if text}
        head[STATS["robust_set"]] = f"{_in_a_line(sets)}; {sheet.robust.description}"
    for label, cells in sheet.foot_by_quantile.items():
        head[label] = _in_a_line({u: cells[u] for u in sheet.quantiles if cells[u]})
    if sheet.level is not None:
        head["Intervals"] = f"{numbers.percent(sheet.level)}, {_method(sheet, terms)}"
        has_other = sheet.tidy["statistic"].isna() & sheet.tidy["p_value"].notna()
        if sheet.method == "auto" and has_other.any():
            head["Intervals"] += ", except as noted"
    if p := sheet.foot.get(STATS["exogeneity"]):
        head["Exogeneity"] = f"p-value {p}"
        if sheet.quantiles != [MEAN]:
            head["Exogeneity"] += ", jointly over all fitted quantiles"
    return head


def _method(sheet: Sheet, terms: Sequence[ReportedTerm]) -> str:
    freedom = sheet.freedom(terms)
    if freedom.empty:
        return "normal" if sheet.method == "auto" else sheet.method
    if sheet.method == "t":
        return f"t with {freedom.min():,.0f} degrees of freedom"
    return f"t with each value's own degrees of freedom, at least {freedom.min():,.1f}"


def _in_a_line(cells: Mapping[Any, str]) -> str:
    """Put in one line a fact that each quantile has; of many, the first and last."""
    names = numbers.quantile_names(cells)
    parts = [f"{cells[u]} at {name}" for u, name in names.items()]
    if len(parts) > _LISTED_QUANTILES:
        parts = [parts[0], "...", parts[-1]]
    if len(parts) > 1:
        return ", ".join(parts)
    return "".join(cells.values()) or "none"
