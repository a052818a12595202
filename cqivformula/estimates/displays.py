"""The tables and plots that estimates and comparisons offer, and their options."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

from cqivformula.errors import CQIVError, listing, warn
from cqivformula.estimates.safe_write import replacing
from cqivformula.notes import Note, gravest_first
from cqivformula.options import check_flag, check_joint
from cqivformula.report import html, latex, latex_text, markdown
from cqivformula.report.grid import Table
from cqivformula.report.sheet import (
    Sheet,
    at_quantiles,
    chosen_terms,
    labels_for,
    main_terms,
)
from cqivformula.report.table import TableOptions, build_table
from cqivformula.report.terms import ReportedTerm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terms = str | Sequence[str] | None
Quantiles = float | str | Sequence[float | str] | None
FilePath = str | os.PathLike[str] | None

# With more terms than these, a summary and a plot leave out dummies by default.
_SUMMARY_TERMS = 30
_PANELS = 12
_NAMED_CHARACTERS = 12


class Tables(ABC):
    """Something to put in a paper as a table."""

    _focus: tuple[str, ...] = ()  # for variants of one model, the terms to show

    @abstractmethod
    def _sheets(self, joint: bool | str = False) -> list[Sheet]: ...

    def to_latex(
        self,
        path: FilePath = None,
        *,
        table: str = "estimates",
        terms: Terms = None,
        drop: Terms = None,
        labels: Mapping[str, str] | None = None,
        quantiles: Quantiles = None,
        layout: str | None = None,
        digits: int | None = None,
        inference: str | None = "se",
        stars: bool | Sequence[float] = False,
        indicate: Mapping[str, str | Sequence[str]] | None = None,
        rows: Mapping[str, Any] | None = None,
        stats: str | Sequence[str] | None = None,
        base_levels: bool = False,
        caption: str | None = None,
        notes: str | Sequence[str] | bool | None = None,
        columns: int | None = None,
        label: str | None = None,
        tabular: bool = False,
        escape: bool = True,
    ) -> str:
        r"""Return a LaTeX table with quantiles across, which needs booktabs alone.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to as well.
        table : {"estimates", "diagnostics"}
            What to tabulate.
        terms, drop : str or sequence of str, optional
            What to show, and what not to: a term, a variable, or a pattern with ``*``.
        labels : mapping, optional
            Names to print for terms, variables and models. A variable's label carries
            over to the terms made from it. Here, and in all that you write for
            display, ``$...$`` is maths and the rest is escaped.
        quantiles : float or sequence of float, optional
            Those to show; all by default.
        layout : {"columns", "rows", "down"}, optional
            Whether models stand side by side, or under each term, or for one term side
            by side with the quantiles down the page. By default it is "columns", unless
            that would leave a model alone in a panel.
        digits : int, optional
            Decimals. By default each row has, for each outcome, as many as give its
            smallest standard error two significant digits. An error that would round to
            zero gets more.
        inference : {"se", "ci", "p", "z", None}
            What goes under each estimate: its standard error, interval, p-value or z.
        stars : bool or sequence of float
            The p-values to mark. True means 0.10, 0.05 and 0.01.
        indicate : mapping, optional
            Names for groups of terms, which the foot gives as Yes or No instead.
        rows : mapping, optional
            Rows of your own for the foot: one value, or a list with one for each model.
        stats : str or sequence of str, optional
            The facts in the foot, in order, such as ``["nobs", "f_statistic"]``.
        base_levels : bool
            Whether each category gets a row for its base level, marked "ref.".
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
        escape : bool
            False takes `caption`, `notes` and `labels` as LaTeX, for ``\citet`` and
            ``\ref``. Names and categories from the data are always escaped.
        """
        given = locals()
        options = TableOptions(**{f.name: given[f.name] for f in fields(TableOptions)})
        if label is not None and not re.fullmatch(r"[\w:./+ -]+", str(label)):
            raise CQIVError(
                f"label={label!r} is not a LaTeX key. Write one like 'tab:engel', or "
                "use labels= to rename terms."
            )
        bare = check_flag("tabular", tabular)
        wrap = partial(latex.panels, columns=None, bare=bare)
        built = build_table(
            self._sheets(), options, wrap, self._focus, with_notes=not bare
        )
        if not bare:
            # A label needs a caption, which is what numbers a table.
            title: str | None = options.title or None
            if label and not title:
                title = table.capitalize()
            text = latex.floats(built, options.columns, title, label)
        else:
            text = latex.tabular(built, options.columns)
            if caption or label or notes:
                warn("The bare tabular has no caption, label or notes.")
        if lacking := latex_text.beyond_pdflatex(text):
            warn(
                "pdflatex lacks some characters in this table, and prints their codes: "
                f"{listing(lacking, _NAMED_CHARACTERS)}. "
                "Rename them with labels=, or compile with XeLaTeX or LuaLaTeX."
            )
        return _written(text, path)

    def to_html(self, path: FilePath = None, **options: Any) -> str:
        """Return the table as HTML.

        The options are those of `to_latex`, less `label`, `tabular` and `escape`.
        """
        chosen = _plain_options(options)
        panels = chosen.panels(self._table(chosen, chosen.panels))
        return _written(html.division(html.to_html(panels, chosen.title)), path)

    def to_markdown(self, path: FilePath = None, **options: Any) -> str:
        """Return the table as Markdown.

        The options are those of `to_latex`, less `label`, `tabular` and `escape`.
        """
        chosen = _plain_options(options)
        panels = chosen.panels(self._table(chosen, chosen.panels))
        return _written(markdown.to_markdown(panels, chosen.title), path)

    def to_docx(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write the table to a Word file. It needs ``cqivformula[docx]``.

        The options are those of `to_latex`, less `label`, `tabular` and `escape`.
        """
        try:
            from cqivformula.report import word
        except ImportError as error:
            raise CQIVError(
                "to_docx() needs python-docx. Install it with: pip install "
                '"cqivformula[docx]"'
            ) from error

        chosen = _plain_options(options)
        wrap = partial(word.panels, columns=chosen.columns)
        document = word.to_docx(wrap(self._table(chosen, wrap)), chosen.title)
        with replacing(path) as file:
            document.save(file)

    def _table(
        self, options: TableOptions, wrap: Callable[[Table], Sequence[Table]]
    ) -> Table:
        return build_table(self._sheets(), options, wrap, self._focus)


class Displays(Tables):
    """Something to put in a paper as a table or as a figure."""

    @property
    @abstractmethod
    def _notes(self) -> Sequence[Note]: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided for the user, as sentences, with every warning."""
        return tuple(note.text for note in self._notes)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the `notes` that are warnings, with the gravest first."""
        return tuple(n.text for n in gravest_first(self._notes) if n.gravity)

    def plot(
        self,
        terms: Terms = None,
        *,
        drop: Terms = None,
        labels: Mapping[str, str] | None = None,
        quantiles: Quantiles = None,
        joint: bool | str = False,
        ax: Any = None,
    ) -> "Figure":
        """Plot each term across quantiles, with its pointwise band.

        A curve has its variable across instead, and a line for each quantile.

        Parameters
        ----------
        terms, drop : str or sequence of str, optional
            What to show, and what not to, as in `to_latex`. Past 12 terms, the default
            leaves out dummies and warns; ``terms="all"`` shows them.
        labels : mapping, optional
            Names to print for terms, variables and models, in which ``$...$`` is maths.
        quantiles : float or sequence of float, optional
            Those to show; all by default.
        joint : bool or "all"
            Whether to add the band that covers all quantiles at once, or with "all"
            every term too.
        ax : Axes or sequence of Axes, optional
            Where to draw, one for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cqivformula.report import plot

        sheets = at_quantiles(self._sheets(check_joint(joint)), quantiles)
        shown = chosen_terms(sheets, terms, drop, self._focus)
        if len(shown) > 1 and all(term.is_point for term in shown):
            return plot.by_value(sheets, shown, labels_for(sheets, labels), ax)
        total = len(shown)
        if terms is None and total > _PANELS:
            shown = main_terms(shown, _PANELS)
            # The endogenous regressor comes early, and the control term last.
            del shown[_PANELS - 1 : -1]
            every = ""
            if total <= plot.MOST_PANELS:
                every = ', or pass terms="all"'
            warn(
                f"The plot shows {len(shown)} of {total:,} terms. To see others, name "
                f"them in terms=[...]{every}."
            )
        draw = plot.by_model if self._focus else plot.by_quantile
        return draw(sheets, shown, labels_for(sheets, labels), ax)

    def _in_summary(
        self, sheets: Sequence[Sheet], terms: Terms, drop: Terms
    ) -> tuple[list[ReportedTerm], list[Note]]:
        """Choose the terms of a summary, with a note if the default hides dummies."""
        every = chosen_terms(sheets, terms, drop, self._focus)
        shown = main_terms(every, _SUMMARY_TERMS) if terms is None else every
        hidden = len(every) - len(shown)
        if not hidden:
            return shown, []
        note = f'Dummies not shown: {hidden:,}. See coef() or summary(terms="all").'
        return shown, [Note(note)]


def _plain_options(options: Mapping[str, Any]) -> TableOptions:
    """Return the options of a table that is not LaTeX, and refuse unknown ones."""
    known = [field.name for field in fields(TableOptions) if field.name != "escape"]
    unknown = options.keys() - known
    if unknown:
        name = next(iter(unknown))
        raise CQIVError(
            f"{name} is not an option of HTML, Markdown and Word tables. Choose "
            f"from {', '.join(known)}."
        )
    return TableOptions(**options)


def _written(text: str, path: FilePath) -> str:
    """Return the text, after writing it as UTF-8 if there is a path."""
    if path is not None:
        with replacing(path) as file:
            file.write(text.encode())
    return text
