"""Tables as LaTeX that needs booktabs alone, fits the page, and can be edited.

Numbers are flush right, and their stars and closing parentheses hang in the gap that
follows. So their points line up with no padding, unless their decimals differ.

LaTeX is not run, so sizes come from counts: of characters for a width, in ems, and of
lines for a height.
"""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, zip_longest
from typing import NamedTuple

from cqivformula.report.grid import HEAD, Cell, Line, Table
from cqivformula.report.latex_text import text, width
from cqivformula.report.numbers import INTERVAL, NUMBER, UNION

Panel = list[Line]


class _Style(NamedTuple):
    """A size of type, and what the article class then holds at 10, 11 and 12 points."""

    command: str
    ems: float  # across a page
    lines: float  # down a page
    on_points: bool = True  # otherwise, numbers line up on their last digits


# From the best looking to the most compact.
_FLOATING = (
    _Style(r"\small", 35.1, 38.5),
    _Style(r"\footnotesize", 38.4, 44),
    _Style(r"\footnotesize", 38.4, 44, on_points=False),
    _Style(r"\scriptsize", 41.8, 55, on_points=False),
)
# A bare tabular keeps the document's type, and is not cut into pages.
_BARE = (_Style("", 33, math.inf), _Style("", 33, math.inf, on_points=False))
_MOST_COLUMNS = 10
_FLOATS_WAITING = 12  # LaTeX holds only so many that are waiting for a page
_MODELS_IN_BLOCK = 8  # a term with more rows can be cut between them

# In ems.
_DIGIT = 0.5
_STAR = 0.43
_GAP = 0.7  # the least between columns, beside any stars
_LABEL = 8.0  # a label or a word gets at least this much if it needs it, and then wraps
_INSET = 1.0  # the \quad before a label under a heading
_NARROWEST = 20.0  # a floating table is widened to this, for the sake of its notes


def panels(table: Table, columns: int | None, *, bare: bool) -> list[Table]:
    """Cut a table into the panels that it will be printed in."""
    return _best(table, columns, _BARE if bare else _FLOATING, caption="").tables


def tabular(table: Table, columns: int | None) -> str:
    """Give one ``tabular``, whose panels have at most `columns` columns."""
    plan = _best(table, columns, _BARE, caption="")
    return "\n".join(plan.tabular(plan.panels)) + "\n"


def floats(
    table: Table, columns: int | None, caption: str | None, label: str | None
) -> str:
    """Give a ``table`` with caption and notes, continued in others if it is long."""
    plan = _best(table, columns, _FLOATING, caption or "")
    pages = plan.pages(caption or "")
    out: list[str] = []
    for i, page in enumerate(pages):
        if i > 0 and i % _FLOATS_WAITING == 0:
            out.append(r"\clearpage")
        out += [r"\begin{table}[htbp]", r"\centering"]
        if caption and i > 0:  # it keeps the number of its first page
            out.append(r"\addtocounter{table}{-1}")
            out.append(rf"\caption[]{{{text(caption)} (continued)}}")
        elif caption:
            out.append(rf"\caption{{{text(caption)}}}")
        if label and i == 0:
            out.append(rf"\label{{{label}}}")
        out.append(r"\smallskip" + plan.style.command)
        source = plan.tabular(page)
        if table.notes and page is pages[-1]:
            source = _with_notes(source, table.notes, plan.style)
        out += [*source, r"\end{table}"]
    return "\n".join(out) + "\n"


def _with_notes(source: list[str], notes: Sequence[str], style: _Style) -> list[str]:
    """Set notes under a tabular. A box measures it, so that the notes are as wide."""
    size = r"\footnotesize" if style.command == r"\small" else ""
    return [
        r"\sbox0{%",
        *source[:-1],
        source[-1] + r"}\usebox0\par\smallskip",
        rf"\parbox{{\wd0}}{{{size}\raggedright\emph{{Notes:}}",
        *(text(note, 1.5 * _LABEL) for note in notes),
        "}",
    ]


def _best(
    table: Table, columns: int | None, styles: Sequence[_Style], caption: str
) -> "_Plan":
    """Take the first style that gives one panel, on one page if any does.

    Failing that, take the second, with panels of as many columns as fit.
    """
    most = columns or min(_MOST_COLUMNS, len(table.columns))
    plans = [_Plan(table.at_most(most), style) for style in styles]
    fitting = [plan for plan in plans if plan.fits]
    if fitting and (columns or len(fitting[0].tables) == 1):
        return min(fitting, key=lambda plan: len(plan.pages(caption)) > 1)
    plan = plans[1]
    while not (plan.fits or columns or most == 1):
        most -= 1
        plan = _Plan(table.at_most(most), styles[1])
    return plan


class _Column:
    """The cells that lie under each other, in all panels.

    Attributes
    ----------
    tail, margin
        The width after the point to which every number is padded, and further space
        after every number, which centres it over its interval.
    """

    def __init__(self, cells: Sequence[str], *, on_points: bool) -> None:
        found = [match for match in map(NUMBER.fullmatch, cells) if match]
        others = [width(cell) for cell in cells if not NUMBER.fullmatch(cell)]
        self.tail = max(map(_tail, found), default=0) if on_points else 0.0
        numbers = [_head(match) + max(_tail(match), self.tail) for match in found]
        self.width = max([*numbers, *others])
        self.margin = round((self.width - max(numbers, default=self.width)) / 2, 1)
        self.stars = max((len(match["stars"]) for match in found), default=0)

    def typeset(self, cell: str) -> str:
        """Typeset a cell, with the padding that lines it up with the others."""
        match = NUMBER.fullmatch(cell)
        if not match:
            return _typeset(cell)
        padding = max(self.tail - _tail(match), 0) + self.margin
        return _typeset(cell) + _kern(padding)


def _head(number: re.Match[str]) -> float:
    """Return a number's width before its point. A sign is wider than a digit."""
    whole = number["whole"]
    return _DIGIT * len(whole) + 0.3 * (whole.count("-") + whole.count("<"))


def _tail(number: re.Match[str]) -> float:
    """Return a number's width from its point, which is narrower than a digit."""
    ems = 3.0 if number["power"] else 0.0
    if number["fraction"]:
        ems += _DIGIT * len(number["fraction"]) - 0.22
    return ems


def _typeset(cell: str, room: float = math.inf) -> str:
    """Typeset a number, a union of intervals, or any other text."""
    if match := NUMBER.fullmatch(cell):
        latex = match["whole"].replace("-", "$-$").replace("<", "$<$")
        latex += match["fraction"] or ""
        if match["power"]:
            latex += rf"${{\times}}10^{{{int(match['power'])}}}$"
        stars = f"$^{{{match['stars']}}}$" if match["stars"] else ""
        hanging = match["close"] + stars
        return rf"{latex}\rlap{{{hanging}}}" if hanging else latex
    if not all(map(INTERVAL.fullmatch, cell.split(UNION))):
        return text(cell, room)
    pieces = []
    for opening, low, high, closing in INTERVAL.findall(cell):
        low = _typeset(low.replace("-∞", "−∞"))
        pieces.append(f"{opening}{low}, {_typeset(high)}{closing}")
    return r" $\cup$~".join(pieces)


class _Plan:
    """The widths of a table's parts in ems, for some panels in some style.

    The labels, each column and the gaps have a least width, and one that they want so
    as not to wrap. Each gets the same share of the difference, as the page allows.
    """

    def __init__(self, tables: list[Table], style: _Style) -> None:
        self.tables = tables
        self.style = style
        self.panels = [table.lines() for table in tables]
        lines = [line for panel in self.panels for line in panel]
        self.has_headings = any(line.kind == "heading" for line in lines)
        self.columns = []
        for stack in zip_longest(*(table.columns for table in tables)):
            cells = [cell for column in filter(None, stack) for cell in column.cells]
            self.columns.append(_Column(cells, on_points=style.on_points))
        count = len(self.columns)
        self.end = max(_STAR * self.columns[-1].stars, 0.4)

        least, wanted = self._needs(lines)
        times = [1] * (count + 1) + [count]
        taken = self.end + sum(n * x for n, x in zip(times, least, strict=True))
        hoped = self.end + sum(n * x for n, x in zip(times, wanted, strict=True))
        self.fits = taken <= style.ems
        share = min(max((style.ems - taken) / (hoped - taken), 0), 1)
        given = [a + share * (b - a) for a, b in zip(least, wanted, strict=True)]
        self.room, *self.widths, self.gap = given
        self.width = taken + share * (hoped - taken)
        self.lead = self.gap
        if style.command and self.width < _NARROWEST:
            self.lead += _NARROWEST - self.width
            self.width = _NARROWEST

    def _needs(self, lines: Sequence[Line]) -> tuple[list[float], list[float]]:
        """Return the least and the wanted widths of labels, each column, and a gap."""
        labelled = [line for line in lines if line.kind != "heading"]
        label = max(width(line.label) + self._inset(line) for line in labelled)
        gap = max(_GAP, 0.15 + _STAR * max(column.stars for column in self.columns))
        least = [min(label, _LABEL), *(column.width for column in self.columns), gap]
        wanted = [min(label, 2 * _LABEL), *least[1:-1], gap + 0.6]
        titles = [line for line in lines if line.kind in (*HEAD, "foot")]
        for start, (words, span) in (x for line in titles for x in _placed(line.cells)):
            if span == 1:
                word = min(max(map(width, words.split()), default=0), _LABEL)
                least[1 + start] = max(least[1 + start], word)
                wanted[1 + start] = max(wanted[1 + start], min(width(words), _LABEL))
            else:
                shortfall = width(words) - sum(least[1 + start : 1 + start + span])
                wanted[-1] = max(wanted[-1], min(shortfall / (span - 1), _LABEL / 2))
        return least, wanted

    def _starts_term(self, line: Line) -> bool:
        return line.kind == ("heading" if self.has_headings else "body")

    def _inset(self, line: Line) -> float:
        return _INSET if self.has_headings and line.kind == "body" else 0.0

    def _span(self, start: int, span: int) -> float:
        """Return the room for text that spans some columns."""
        return sum(self.widths[start : start + span]) + (span - 1) * self.gap

    def pages(self, caption: str) -> list[list[Panel]]:
        """Fill pages with panels, which are cut between terms if they must be."""
        room = self.style.lines - (1.3 * _lines(caption, 30) + 0.8) * bool(caption)
        notes = _lines(" ".join(self.tables[0].notes), self.width)
        pages: list[list[Panel]] = [[]]
        for panel in self.panels:
            last_room = room - notes if panel is self.panels[-1] else room
            head = [line for line in panel if line.kind in HEAD]
            blocks = self._blocks(panel[len(head) :])
            if self._height([panel]) <= last_room:
                blocks = [panel[len(head) :]]
            piece: Panel = []
            heading: Panel = []  # to repeat, where a page starts within a term
            for block in blocks:
                if block[0].kind == "heading":
                    heading = []
                needed = self._height([*pages[-1], (piece or head) + block])
                if needed > (last_room if block is blocks[-1] else room):
                    pages[-1].append(piece)
                    pages.append([])
                    piece = []
                piece = (piece or head + heading) + block
                if block[0].kind == "heading":
                    heading = block[:1]
            pages[-1].append(piece)
        return [list(filter(None, page)) for page in pages if any(page)]

    def _blocks(self, lines: Panel) -> list[Panel]:
        """Group the lines under a head by term. The foot stays with the last term."""
        most_rows = _MODELS_IN_BLOCK if self.has_headings else 1
        blocks: list[Panel] = []
        for line in lines:
            rows = sum(x.kind == "body" for x in blocks[-1]) if blocks else most_rows
            if line.kind == "heading" or (line.kind == "body" and rows == most_rows):
                blocks.append([])
            blocks[-1].append(line)
        return blocks

    def _height(self, panels: Sequence[Panel]) -> float:
        """Count the lines of some panels, with their rules and spaces."""
        height = 2.2 * len(panels)
        for line in (line for panel in panels for line in panel):
            room = self.width if line.kind == "heading" else self.room
            heights = [_lines(line.label, room - self._inset(line))]
            for start, (words, span) in _placed(line.cells):
                if not NUMBER.fullmatch(words):
                    heights.append(_lines(words, self._span(start, span)))
            height += max(heights) + 0.2 * self._starts_term(line)
        return height

    def tabular(self, panels: Sequence[Panel]) -> list[str]:
        """Typeset panels under each other, with the columns lined up in the source."""
        rows: list[str | list[Cell]] = []
        for panel in panels:
            rows.append(r"\midrule[\heavyrulewidth]" if rows else r"\toprule")
            rows += self._rows(panel)
        types = "@{}l" + _space(self.lead)
        if len(self.columns) > 1:
            types += f"*{{{len(self.columns) - 1}}}{{r{_space(self.gap)}}}"
        return [
            rf"\begin{{tabular}}{{{types}r{_space(self.end)}}}",
            *_lined_up(rows, len(self.columns) + 1),
            r"\bottomrule",
            r"\end{tabular}",
        ]

    def _rows(self, panel: Panel) -> Iterator[str | list[Cell]]:
        """Yield the cells of each line, and the rules and space between them."""
        count = len(self.columns) + 1
        previous = None
        for line in panel:
            if previous == "names" or (line.kind == "foot" and previous != "foot"):
                yield r"\midrule"
            elif self._starts_term(line) and (self.has_headings or previous == "under"):
                yield r"\addlinespace[2pt]"
            if line.kind == "heading":
                title = _boxed(line, line.label, self.width, r"\raggedright")
                yield rf"\multicolumn{{{count}}}{{@{{}}l@{{}}}}{{\emph{{{title}}}}} \\"
            else:
                cells = list(self._cells(line))
                yield cells + [Cell("")] * (count - sum(cell.span for cell in cells))
            if previous is None and line.kind in ("groups", "headings"):
                # LaTeX counts columns from 1, and the labels come first.
                ends = [
                    (j + 2, j + 1 + c.span) for j, c in _placed(line.cells) if c.text
                ]
                yield "".join(rf"\cmidrule(r){{{a}-{b}}}" for a, b in ends)
            previous = line.kind

    def _cells(self, line: Line) -> Iterator[Cell]:
        inset = self._inset(line)
        label = _boxed(line, line.label, self.room - inset, r"\raggedright")
        yield Cell(r"\quad " + label if inset else label)
        for start, (words, span) in _placed(line.cells):
            column = self.columns[start]
            room = self._span(start, span)
            if line.kind in ("body", "under"):
                yield Cell(column.typeset(words))
            elif span > 1:
                latex = _boxed(line, words, room, r"\centering")
                yield Cell(rf"\multicolumn{{{span}}}{{c}}{{{latex}}}", span)
            elif line.kind == "names" and width(words) + column.margin <= room:
                yield Cell(text(words) + _kern(column.margin))
            else:
                yield Cell(_boxed(line, words, room, r"\raggedleft"))


def _placed(cells: Sequence[Cell]) -> list[tuple[int, Cell]]:
    """Pair cells with the columns in which they start."""
    starts = accumulate((cell.span for cell in cells), initial=0)
    return list(zip(starts, cells, strict=False))


def _lines(words: str, room: float) -> int:
    """Count the lines that some words take in `room` ems, which are seldom full."""
    ems = width(words)
    return 1 if ems <= room + 1e-9 else math.ceil(ems / (0.9 * room))


def _boxed(line: Line, words: str, room: float, align: str) -> str:
    """Typeset words, in a box that wraps them if they are wider than `room` ems."""
    if _lines(words, room) == 1:
        return _typeset(words)
    place = "t" if line.kind == "foot" else "b"
    box = rf"\parbox[{place}]{{{room:.2f}em}}"
    return rf"{box}{{{align}\strut {_typeset(words, room)}\strut}}"


def _kern(ems: float) -> str:
    return rf"\kern{round(ems, 2):g}em" if ems > 0.005 else ""


def _space(ems: float) -> str:
    return rf"@{{\hspace{{{round(ems, 2):g}em}}}}"


def _lined_up(rows: Sequence[str | list[Cell]], count: int) -> Iterator[str]:
    """Write rows of `count` columns, padded so that their ampersands line up."""
    sizes = [0] * count
    for row in rows:
        for start, cell in [] if isinstance(row, str) else _placed(row):
            if cell.span == 1:
                sizes[start] = max(sizes[start], len(cell.text))
    for row in rows:
        if isinstance(row, str):
            yield row
            continue
        padded = [
            latex.ljust(sum(sizes[start : start + span]) + len(" & ") * (span - 1))
            for start, (latex, span) in _placed(row)
        ]
        yield " & ".join(padded) + r" \\"
