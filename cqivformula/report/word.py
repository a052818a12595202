"""Tables as a Word document, with the rules that booktabs would draw."""

from collections.abc import Sequence
from typing import Any

import docx
from docx.document import Document
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt
from docx.text.paragraph import Paragraph

from cqivformula.report import latex_text
from cqivformula.report.grid import HEAD, Column, Line, Table
from cqivformula.report.labels import Joined, joined
from cqivformula.report.numbers import INTERVAL, NUMBER, UNION
from cqivformula.report.word_text import runs

_FONT = "Times New Roman"
_POINTS = 9
_CAPTION_POINTS = 11
_MARGIN_INCHES = 1
# Widths, in ems.
_PAGE = 50.0  # between those margins, on A4 and on letter paper
_NARROWEST = 32.0  # a table is widened to this
_PADDING = 0.25  # on either side of a cell's text
_STAR = 0.35
_LEAST_LABEL = 9.0  # the labels wrap if they must, down to this
_LEAST_COLUMN = 4.0
_WIDEST_FACT = 6.5  # a title or fact widens its one column up to this
_INSET = 1.0
# A reader who lacks the font gets a wider one, in which no number may break.
_WIDER_FONT = 1.25
_AIR = 1.15  # a table that has the room is widened by this
_TWIPS_IN_A_POINT = 20
# Rules, in eighths of a point.
_HEAVY = 8
_LIGHT = 4
_MOST_COLUMNS = 62  # beside the labels, in one of Word's tables


def panels(table: Table, columns: int | None) -> list[Table]:
    """Cut a table into panels of `columns` columns or, by default, that fit a page."""
    if columns:
        return table.at_most(min(columns, _MOST_COLUMNS))
    room = _PAGE - min(_label_width(table), _LEAST_LABEL)
    return table.panels(lambda some: sum(_width(c, table) for c in some) <= room)


def to_docx(panels: Sequence[Table], caption: str | None) -> Document:
    """Give a table for each panel, between the caption and the notes."""
    document = _blank_document()
    widths = [_widths(panel) for panel in panels]
    widest = max(map(sum, widths))
    if caption:
        paragraph = document.add_paragraph()
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        paragraph.paragraph_format.keep_with_next = True
        paragraph.paragraph_format.space_after = Pt(_POINTS / 2)
        _write(paragraph, caption)
        for run in paragraph.runs:
            run.font.size = Pt(_CAPTION_POINTS)
    for k, (panel, ems) in enumerate(zip(panels, widths, strict=True)):
        if k > 0:  # Word would join tables that touch
            document.add_paragraph()
        _add_table(document, panel, [em * widest / sum(ems) for em in ems])
    if panels[0].notes:
        _add_notes(document, panels[0].notes, widest)
    return document


def _blank_document() -> Document:
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    section = document.sections[0]
    section.left_margin = Inches(_MARGIN_INCHES)
    section.right_margin = Inches(_MARGIN_INCHES)
    style: Any = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(_POINTS)
    style.paragraph_format.space_after = Pt(1)
    style.paragraph_format.space_before = Pt(1)
    style.paragraph_format.line_spacing = 1
    return document


def _ems(words: str) -> float:
    stars = len(words) - len(words.rstrip("*"))
    letters = latex_text.width(words.rstrip("*"))
    return _WIDER_FONT * letters + _STAR * stars + 2 * _PADDING


def _label_width(table: Table) -> float:
    lines = [line for line in table.lines() if line.kind != "heading"]
    return max(_ems(line.label) for line in lines) + _INSET


def _width(column: Column, table: Table) -> float:
    """Measure a column. Its numbers never wrap, and its title and facts may."""
    numbers = max(map(_ems, [*column.name.split(), *column.cells]))
    facts = [f.by_column.get((column.group, column.name), "") for f in table.foot]
    if [other.group for other in table.columns].count(column.group) == 1:
        facts += [column.group, *(f.cells.get(column.group, "") for f in table.foot)]
    words = [word for fact in facts for word in fact.split()]
    return max(
        numbers, _LEAST_COLUMN, min(max(map(_ems, words), default=0), _WIDEST_FACT)
    )


def _widths(table: Table) -> list[float]:
    """Return the widths of the labels and of each column, within the page."""
    columns = [_width(column, table) for column in table.columns]
    label = min(_label_width(table), max(_PAGE - sum(columns), _LEAST_LABEL))
    total = label + sum(columns)
    stretch = min(max(_AIR * total, _NARROWEST), _PAGE) / total
    return [stretch * em for em in (label, *columns)]


def _add_table(document: Document, panel: Table, ems: Sequence[float]) -> None:
    lines = panel.lines()
    table = document.add_table(rows=0, cols=len(ems))
    table.alignment = WD_TABLE_ALIGNMENT.CENTER
    table.autofit = False
    _narrow_the_padding(table)
    for column, em in zip(table.columns, ems, strict=True):
        column.width = Pt(em * _POINTS)
    has_headings = any(line.kind == "heading" for line in lines)
    for k, line in enumerate(lines):
        row = table.add_row()
        if line.kind in HEAD:  # it is repeated on a further page
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
        cells = _fill(row.cells, line, is_inset=has_headings and line.kind == "body")
        for place, cell in enumerate(cells):
            has_title = place > 0 and bool(cell.text)
            _rule(cell, **_rules(lines, k, has_title=has_title))
            if line.kind in HEAD:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            # A page breaks only after a standard error.
            cell.paragraphs[0].paragraph_format.keep_with_next = line.kind != "under"


def _narrow_the_padding(table: Any) -> None:
    """Set the space beside a cell's text, for which python-docx has no call."""
    margins = OxmlElement("w:tblCellMar")
    twips = round(_PADDING * _POINTS * _TWIPS_IN_A_POINT)
    for side in ("left", "right"):
        size = {qn("w:w"): str(twips), qn("w:type"): "dxa"}
        margins.append(OxmlElement(f"w:{side}", size))
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")


def _fill(blank: Sequence[Any], line: Line, *, is_inset: bool) -> list[Any]:
    """Write a line into a row's cells, and return those that merging leaves."""
    if line.kind == "heading":
        title = blank[0].merge(blank[-1])
        _write(title.paragraphs[0], line.label, italic=True)
        return [title]
    _write(blank[0].paragraphs[0], line.label)
    if is_inset:
        blank[0].paragraphs[0].paragraph_format.left_indent = Pt(_INSET * _POINTS)
    cells = [blank[0]]
    start = 1
    for words, span in line.cells:
        cell = blank[start]
        if span > 1:
            cell = cell.merge(blank[start + span - 1])
        if line.kind not in HEAD and _is_figures(words):
            _write_figures(cell.paragraphs[0], words)
        else:
            _write(cell.paragraphs[0], words)
        cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.CENTER
        cells.append(cell)
        start += span
    return cells


def _is_figures(words: str) -> bool:
    """Say whether a cell is a number or a set, and not the user's text."""
    pieces = words.split(UNION)
    return bool(NUMBER.fullmatch(words)) or all(map(INTERVAL.fullmatch, pieces))


def _write_figures(paragraph: Paragraph, words: str) -> None:
    """Write numbers with true minus signs, and raise any stars."""
    figures = words.rstrip("*")
    paragraph.add_run(figures.replace("-", "−"))
    if stars := words.removeprefix(figures):
        paragraph.add_run(stars).font.superscript = True


def _rules(lines: Sequence[Line], k: int, *, has_title: bool) -> dict[str, int]:
    """Give the weights of the rules above and below a cell of line k."""
    line = lines[k]
    rules = {}
    if k == 0:
        rules["top"] = _HEAVY
    elif line.kind == "foot" and lines[k - 1].kind != "foot":
        rules["top"] = _LIGHT
    if k == len(lines) - 1:
        rules["bottom"] = _HEAVY
    elif line.kind == "names" or (k == 0 and has_title):
        rules["bottom"] = _LIGHT
    return rules


def _rule(cell: Any, **weights: int) -> None:
    """Draw rules along some edges of a cell, for which python-docx has no call."""
    if not weights:
        return
    borders = OxmlElement("w:tcBorders")
    for edge, weight in weights.items():
        style = {qn("w:val"): "single", qn("w:sz"): str(weight)}
        borders.append(OxmlElement(f"w:{edge}", style))
    cell._tc.get_or_add_tcPr().append(borders)


def _add_notes(document: Document, notes: Sequence[str], ems: float) -> None:
    """Set the notes under a table, and as wide as it."""
    paragraph = document.add_paragraph()
    section: Any = document.sections[0]
    page = section.page_width - section.left_margin - section.right_margin
    indent = (page - Pt(ems * _POINTS)) // 2
    paragraph.paragraph_format.left_indent = indent
    paragraph.paragraph_format.right_indent = indent
    paragraph.paragraph_format.space_before = Pt(_POINTS / 2)
    _write(paragraph, "Notes:", italic=True)
    _write(paragraph, Joined(" ", joined(" ", notes)))


def _write(paragraph: Paragraph, words: str, *, italic: bool = False) -> None:
    for piece in runs(words):
        run = paragraph.add_run(piece.text)
        if italic or piece.italic:
            run.italic = True
        if piece.script == "^":
            run.font.superscript = True
        elif piece.script == "_":
            run.font.subscript = True
