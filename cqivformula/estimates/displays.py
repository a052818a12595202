"""The plots and exported tables that estimates and comparisons offer."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError, listing, warn
from cqivformula.options import (
    check_choice,
    check_flag,
    check_share,
    check_whole,
    several,
)
from cqivformula.report import html, latex, latex_text, markdown
from cqivformula.report.diagnostics import diagnostics_table
from cqivformula.report.estimates import estimates_table
from cqivformula.report.labels import Label
from cqivformula.report.sheet import Sheet, all_terms, main_terms
from cqivformula.report.table import Table
from cqivformula.report.terms import select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terms = str | Sequence[str] | None
Quantiles = float | Sequence[float] | None

FilePath = str | os.PathLike[str] | None
_MOST_COLUMNS = 1000

_SUMMARY_TERMS = 30
_PANELS = 12
_MOST_PANELS = 100

_LISTED = 20


class Displays(ABC):
    """Something to show in a paper."""

    @abstractmethod
    def _sheets(self, joint: bool = False) -> list[Sheet]: ...

    def _diagnostics(self) -> list[pd.DataFrame | None]:
        return [None]

    def plot(
        self,
        terms: Terms = None,
        *,
        labels: Mapping[str, str] | None = None,
        joint: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Plot each term across quantiles, with its pointwise band.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms, or "all". Past 12, the default leaves out dummies and warns.
        labels : mapping, optional
            Titles for terms, in which ``$...$`` is maths.
        joint : bool
            Whether to add the band that covers all quantiles at once.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each term.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cqivformula.report.plot import plot

        sheets = self._sheets(check_flag("joint", joint))
        return plot(sheets, in_plot(terms, sheets), check_labels(labels), ax)

    def to_latex(
        self,
        path: FilePath = None,
        *,
        table: str = "estimates",
        terms: Terms = None,
        labels: Mapping[str, str] | None = None,
        quantiles: Quantiles = None,
        digits: int = 3,
        inference: str | None = "se",
        stars: bool = False,
        caption: str | None = None,
        notes: str | Sequence[str] | bool | None = None,
        columns: int | None = None,
        label: str | None = None,
        tabular: bool = False,
    ) -> str:
        """Return a LaTeX table with quantiles across, which needs booktabs alone.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        table : {"estimates", "diagnostics"}
            What to tabulate.
        terms, quantiles : one or a sequence, optional
            Those to show; all by default.
        labels : mapping, optional
            Names to print for terms and the outcome. Here, in `caption` and in
            `notes`, ``$...$`` is maths and all else is escaped.
        digits : int
            Decimals. A number that would round to zero gets more.
        inference : {"se", "ci", None}
            What goes under each estimate.
        stars : bool
            Whether to mark p-values below 0.10, 0.05 and 0.01.
        caption : str, optional
            The table's title.
        notes : str, sequence of str or False, optional
            Sentences to add to the notes, or False for no notes at all.
        columns : int, optional
            The most columns in a panel; by default as many as fit a page.
        label : str, optional
            The key for cross-references.
        tabular : bool
            Whether to give the bare ``tabular``, with no caption, label or notes.
        """
        options = TableOptions(
            table, terms, labels, quantiles, digits,
            inference, stars, caption, notes, columns,
        )  # fmt: skip
        if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
            raise CQIVError(
                f"label={label!r} is not a LaTeX key. Write one like 'tab:engel', or "
                "use labels= to rename terms."
            )
        built = options.build(self._sheets(), self._diagnostics())
        if not check_flag("tabular", tabular):
            # A label needs a caption, which is what numbers a table.
            title = options.title or (table.capitalize() if label else None)
            text = latex.floats(built, columns, title, label)
        else:
            text = latex.tabular(built, columns)
            if caption or label or notes:
                warn("The bare tabular has no caption, label or notes.")
        if latex_text.needs_unicode_engine(text):
            warn(
                "pdflatex lacks some characters in this table, and prints their codes. "
                "Rename them with labels=, or compile with XeLaTeX or LuaLaTeX."
            )
        return written(text, path)

    def to_html(self, path: FilePath = None, **options: Any) -> str:
        """Return the table as HTML.

        The options are those of `to_latex`, less `label` and `tabular`.
        """
        chosen = TableOptions(**options)
        panels = chosen.panels(chosen.build(self._sheets(), self._diagnostics()))
        return written(html.division(html.to_html(panels, chosen.title)), path)

    def to_markdown(self, path: FilePath = None, **options: Any) -> str:
        """Return the table as Markdown.

        The options are those of `to_latex`, less `label` and `tabular`.
        """
        chosen = TableOptions(**options)
        panels = chosen.panels(chosen.build(self._sheets(), self._diagnostics()))
        return written(markdown.to_markdown(panels, chosen.title), path)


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
        check_digits(self.digits)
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
        return None if self.caption is None else check_label("caption", self.caption)

    def build(
        self, sheets: list[Sheet], frames: Sequence[pd.DataFrame | None]
    ) -> Table:
        """Lay out the sheets, or their diagnostics in `frames`."""
        labels = check_labels(self.labels)
        sheets = at_quantiles(self.quantiles, sheets)
        if self.table == "estimates":
            terms = in_table(self.terms, sheets)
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
        extra = [check_label("notes", note) for note in listed]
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


def in_table(wanted: Any, sheets: Sequence[Sheet]) -> list[str]:
    """Choose the terms asked for, or all."""
    terms = all_terms(sheets)
    is_all = isinstance(wanted, str) and wanted == "all" and "all" not in terms
    return (
        terms
        if wanted is None or is_all
        else [t.name for t in select(wanted, [t for s in sheets for t in s.about])]
    )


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
    kept = known_quantiles(wanted, fitted)
    sheets = [replace(s, tidy=s.tidy[s.tidy["quantile"].isin(kept)]) for s in sheets]
    for sheet in sheets:
        if sheet.tidy.empty:
            raise CQIVError(
                f"{sheet.name!r} has none of these quantiles. Add one of its own, or "
                "leave it out of the comparison."
            )
    return sheets


def check_digits(value: Any) -> int:
    """Check a number of decimals."""
    return check_whole("digits", value, 0, 15)


def check_label(name: str, value: Any) -> Label:
    """Check for text to display, in which maths is allowed."""
    if not isinstance(value, str):
        raise CQIVError(f"{value!r}, in {name}, is not text. Give a string.")
    return Label(value)


def check_labels(value: Any) -> dict[str, Label]:
    """Check a mapping from names to labels. It may hold names that are not in use."""
    if not (value is None or isinstance(value, Mapping)):
        raise CQIVError("labels must be a dict, such as {'logexp': 'Log expenditure'}.")
    return {name: check_label("labels", words) for name, words in (value or {}).items()}


def known_quantile(wanted: Any, quantiles: Sequence[float]) -> float:
    """Return the fitted quantile that a number stands for, whatever its rounding."""
    u = check_share("quantile", wanted)
    nearest = min(quantiles, key=lambda fitted: abs(fitted - u))
    if abs(nearest - u) > (1e-6 if isinstance(wanted, np.float32) else 1e-9):
        listed = listing(map(repr, quantiles), _LISTED)
        raise CQIVError(
            f"Quantile {u:g} was not fitted. Choose from {listed}, or fit "
            "again with it among quantiles=."
        )
    return nearest


def known_quantiles(wanted: Any, quantiles: Sequence[float]) -> list[float]:
    """Check one quantile or several, and return them in order."""
    return sorted({known_quantile(u, quantiles) for u in several("quantiles", wanted)})
