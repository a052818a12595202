"""From the options of `to_latex` and its kin to a table, and from text to a file."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.options import check_choice, check_flag, check_whole
from cqivformula.report.diagnostics import diagnostics_table
from cqivformula.report.estimates import estimates_table
from cqivformula.report.labels import Label
from cqivformula.report.sheet import Sheet
from cqivformula.report.table import Table
from cqivformula.results import arguments, shown

FilePath = str | os.PathLike[str] | None
_MOST_COLUMNS = 1000


@dataclass(frozen=True)
class TableOptions:
    """The options that all formats share, as `to_latex` documents them."""

    table: str = "estimates"
    terms: Any = None
    labels: Any = None
    quantiles: Any = None
    digits: int = 3
    inference: str | None = "se"
    stars: bool = False
    caption: str | None = None
    notes: Any = None
    columns: int | None = None

    def __post_init__(self) -> None:
        check_choice("table", self.table, ("estimates", "diagnostics"))
        check_choice("inference", self.inference, ("se", "ci", None))
        arguments.digits(self.digits)
        check_flag("stars", self.stars)
        if self.columns is not None:
            check_whole("columns", self.columns, 1, _MOST_COLUMNS)
        of_terms = self.terms is not None or self.stars or self.inference == "ci"
        if self.table == "diagnostics" and of_terms:
            raise CQIVError(
                'terms, stars and inference have no effect with table="diagnostics". '
                "Leave them out."
            )

    @property
    def title(self) -> Label | None:
        """The caption, in which maths is allowed."""
        return (
            None if self.caption is None else arguments.label("caption", self.caption)
        )

    def build(
        self, sheets: list[Sheet], frames: Sequence[pd.DataFrame | None]
    ) -> Table:
        """Lay out the sheets, or their diagnostics in `frames`."""
        labels = arguments.labels(self.labels)
        sheets = shown.at_quantiles(self.quantiles, sheets)
        if self.table == "estimates":
            terms = shown.in_table(self.terms, sheets)
            table = estimates_table(
                sheets, terms, labels, self.digits, bool(self.stars), self.inference
            )
        elif any(frame is None for frame in frames):
            raise CQIVError(
                "Marginal effects have no diagnostics. Export them from the fit."
            )
        else:
            table = diagnostics_table(sheets, frames, labels, self.digits)
        if self.notes is False:
            return replace(table, notes=())
        notes = [] if self.notes is None or self.notes is True else self.notes
        listed = notes if isinstance(notes, list | tuple) else [notes]
        extra = [arguments.label("notes", note) for note in listed]
        return replace(table, notes=[*table.notes, *extra])

    def panels(self, table: Table) -> list[Table]:
        """Wrap a table for a screen, where it may be wider than on paper."""
        return table.at_most(self.columns or (5 if self.inference == "ci" else 10))


def written(text: str, path: FilePath) -> str:
    """Return the text, after writing it as UTF-8 if there is a path."""
    if path is None:
        return text
    if not isinstance(path, str | os.PathLike):
        raise CQIVError(
            f"path={path!r} is not a file name. Give options by keyword, as in terms=."
        )
    try:
        Path(path).expanduser().write_text(text, encoding="utf-8")
    except (OSError, ValueError) as error:
        raise CQIVError(
            f"The table could not be written to {os.fspath(path)!r}: {error}. Name a "
            "file in a folder that exists and that you can write to."
        ) from error
    return text
