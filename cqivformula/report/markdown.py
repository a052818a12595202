"""Tables as Markdown."""

import re
from collections.abc import Sequence

from cqivformula.report.grid import HEAD, Column, Line, Table
from cqivformula.report.labels import render

_SPECIAL = re.compile(r"[\\`*_\[\]|$~^#]")
_SHORT = 12
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def text(words: str) -> str:
    """Escape text, and keep a label's maths between dollar signs."""
    return render(
        words,
        lambda plain: _SPECIAL.sub(r"\\\g<0>", plain).translate(_ENTITIES),
        lambda maths: f"${_in_cell(maths)}$",
    )


def to_markdown(panels: Sequence[Table], caption: str | None) -> str:
    """Give a pipe table for each panel, between the caption and the notes."""
    blocks = [f"**{text(caption).strip()}**"] if caption else []
    blocks += [_table(panel) for panel in panels]
    if notes := " ".join(map(text, panels[0].notes)):
        blocks.append(f"*Notes:* {notes}")
    return "\n\n".join(blocks) + "\n"


def _table(panel: Table) -> str:
    # Markdown has one line of headers and no spans, so titles join the names.
    names = [_header(column) for column in panel.columns]
    grid = [[text(panel.corner), *names]]
    grid += [_cells(x) for x in panel.lines() if x.kind not in HEAD]
    first, *rest = (max(3, *map(len, column)) for column in zip(*grid, strict=True))
    grid.insert(1, [":".ljust(first, "-"), *(":".rjust(w, "-") for w in rest)])
    return "\n".join(
        f"| {' | '.join([label.ljust(first), *map(str.rjust, cells, rest)])} |"
        for label, *cells in grid
    )


def _header(column: Column) -> str:
    heading = column.heading.lower() if column.group else column.heading
    return " ".join(filter(None, [text(column.group), heading, text(column.name)]))


def _cells(line: Line) -> list[str]:
    label = text(line.label)
    cells = [f"*{label}*" if line.kind == "heading" else label]
    for words, span in line.cells:
        # Markdown has no spans. A short fact is repeated, and a long one stands once.
        again = text(words) if len(words) <= _SHORT else ""
        cells += [text(words), *[again] * (span - 1)]
    return cells


def _in_cell(maths: str) -> str:
    """Spell out the signs that would end a cell or start a tag."""
    for sign, name in ((r"\|", "Vert"), ("|", "vert"), ("<", "lt"), (">", "gt")):
        maths = maths.replace(sign, rf"\{name}{{}}")
    return maths
