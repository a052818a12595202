"""The plots and exported tables that fits, effects and comparisons all offer."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from cqivformula.errors import CQIVError, warn
from cqivformula.options import check_flag
from cqivformula.report import html, latex, latex_text, markdown
from cqivformula.report.sheet import Sheet
from cqivformula.results import arguments, shown
from cqivformula.results.export import FilePath, TableOptions, written

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terms = str | Sequence[str] | None
Quantiles = float | Sequence[float] | None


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
        return plot(sheets, shown.in_plot(terms, sheets), arguments.labels(labels), ax)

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
