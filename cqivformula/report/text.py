"""Tables as plain text, within 80 columns."""

import sys
import textwrap
from collections.abc import Sequence

from cqivformula.report.grid import Column, Line, Table
from cqivformula.report.labels import one_line
from cqivformula.report.numbers import align_points

WIDTH = 80
_GAP = 2
# A label longer than this may be given a line of its own.
_LABEL_ROOM = 18


def printable(text: str) -> str:
    """Put on one line, with the code of each character that the console lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return one_line(text).encode(encoding, "backslashreplace").decode(encoding)


def wrap(text: str, first: str = "", rest: str | None = None) -> list[str]:
    """Break text into lines, the first after `first` and the others after `rest`."""
    if rest is None:
        rest = " " * len(first)
    return textwrap.wrap(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )


def panels(table: Table) -> list[Table]:
    """Cut a table into panels that fit the screen."""
    _, longest = _labels(table)
    room = min(longest, _LABEL_ROOM)
    return table.with_cells(align_points).panels(
        lambda columns: room + sum(_widths(table, columns)) <= WIDTH
    )


def _labels(table: Table) -> tuple[str, int]:
    """Return the indent of the rows' labels, and the length of the longest."""
    indent = "  " if any(row.kind == "heading" for row in table.rows) else ""
    labels = [indent + row.label for row in table.rows if row.kind != "heading"]
    labels += [table.corner, *(fact.label for fact in table.foot)]
    return indent, max(len(printable(label)) for label in labels)


def to_text(table: Table) -> list[str]:
    """Give the lines of a table, in panels if it is too wide."""
    indent, longest = _labels(table)
    out: list[str] = []
    for panel in panels(table):
        widths = _widths(table, panel.columns)
        room = max(min(longest, WIDTH - sum(widths)), 0)
        rule = "-" * (room + sum(widths))
        if out:
            out.append("")
        out.append(rule)
        lines = panel.lines()
        first_of_foot = next((line for line in lines if line.kind == "foot"), None)
        for line in lines:
            if line is first_of_foot:
                out.append(rule)
            inset = indent if line.kind == "body" else ""
            out += _line(line, widths, room, inset)
            if line.kind == "names":
                out.append(rule)
        out.append(rule)
    return out


def _line(line: Line, widths: list[int], room: int, indent: str) -> list[str]:
    """Print one line of a table, as several if its label or its text is too long."""
    if line.kind == "heading":
        return wrap(line.label)
    cells = ""
    start = 0
    for text, span in line.cells:
        width = sum(widths[start : start + span]) - _GAP
        align = str.center if span > 1 else str.rjust
        cells += " " * _GAP + align(printable(text), width)
        start += span
    label = indent + printable(line.label)
    if line.is_sentence or (line.kind == "foot" and room + len(cells) > WIDTH):
        return wrap(cells.strip(), label.ljust(room) + " " * _GAP)
    if len(label) <= room:
        return [(label.ljust(room) + cells).rstrip()]
    return [*wrap(line.label, indent), (" " * room + cells).rstrip()]


def _widths(table: Table, columns: Sequence[Column]) -> list[int]:
    """Measure columns with their gaps, widened so that titles and feet fit."""
    widths = []
    for column in columns:
        under = [f.by_column.get((column.group, column.name), "") for f in table.foot]
        widths.append(_GAP + max(map(len, [column.name, *column.cells, *under])))
    headings = [(column.group, column.heading) for column in columns]
    for j, column in enumerate(columns):  # a heading may stand over one column alone
        if headings.count(headings[j]) == 1:
            widths[j] = max(widths[j], _GAP + len(column.heading))
    for group in {column.group for column in columns}:
        members = [j for j, column in enumerate(columns) if column.group == group]
        texts = [f.cells.get(group, "") for f in table.foot if not f.is_sentence]
        needed = max(map(len, [group, *texts]))
        needed = min(needed, WIDTH - _LABEL_ROOM - _GAP)
        available = sum(widths[j] for j in members) - _GAP
        if needed > available:
            widths[members[0]] += needed - available
    return widths
