"""Several fits side by side."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.estimates import storage
from cqivformula.estimates.difference import difference
from cqivformula.estimates.displays import Displays, Quantiles, Terms
from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.interval_notes import interval_notes
from cqivformula.estimates.linear_first_stage import FIRST_STAGE, FirstStageEstimates
from cqivformula.estimates.record import Record
from cqivformula.notes import Note
from cqivformula.options import check_choice, check_flag
from cqivformula.report import text, wording
from cqivformula.report.labels import Label
from cqivformula.report.sheet import Sheet, all_quantiles, all_terms, at_quantiles
from cqivformula.report.summary import Summary
from cqivformula.report.table import TableOptions, build_table
from cqivformula.report.terms import Key, ReportedTerm

_FIGURE = re.compile(r"(?<!\w)-?\d[\d.,]*(e[-+]\d+)?")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displays):
    """Named estimates, in one summary, one plot and one table."""

    _records: dict[str, Record]
    _own_notes: tuple[Note, ...] = ()
    _focus: tuple[str, ...] = ()

    @property
    def _fits(self) -> list[tuple[str, Estimates | FirstStageEstimates]]:
        records = _with_bases_named(self._records.values())
        return list(zip(self._records, map(_model, records), strict=True))

    @property
    def _notes(self) -> list[Note]:
        """Its own notes, then the models'. What holds for several is said once."""
        notes = list(self._own_notes)
        for group in self._alike_notes():
            _, first = group[0]
            same = [name for name, note in group if note.text == first.text]
            if self._focus and len(same) == len(self._records):
                notes.append(first)
                continue
            owners = ", ".join(same)
            others = [name for name, _ in group if name not in same]
            if others:
                owners += f"; with other figures, also {', '.join(others)}"
            notes.append(first.of(owners))
        return notes

    def _alike_notes(self) -> list[list[tuple[str, Note]]]:
        """Group the notes that say the same thing, each with its model's name."""
        groups: dict[object, list[tuple[str, Note]]] = {}
        for name, record in self._records.items():
            seen: set[object] = set()
            for note in (*record.notes, *interval_notes(record)):
                key: object = note.text
                # Variants of one model say the same things, with their own figures.
                without_figures = (note.gravity, _FIGURE.sub("", note.text))
                if self._focus and without_figures not in seen:
                    key = without_figures
                groups.setdefault(key, []).append((name, note))
                seen.add(key)
        return list(groups.values())

    def coef(self) -> pd.DataFrame:
        """Return terms by ``(model, quantile)``; NaN where a model lacks a term."""
        parts = {name: fit.coef() for name, fit in self._fits}
        terms = pd.Index([t.name for t in all_terms(self._sheets())], name="term")
        return pd.concat(parts, axis=1, names=["model"]).reindex(terms)

    def tidy(self) -> pd.DataFrame:
        """Stack the tidy tables, after a first column ``model``."""
        parts = {name: fit.tidy() for name, fit in self._fits}
        return pd.concat(parts, names=["model"]).reset_index(0).reset_index(drop=True)

    def difference(self, a: str, b: str, *, independent: bool = False) -> Estimates:
        """Return one model less another, over the terms and quantiles that they share.

        Parameters
        ----------
        a, b : str
            The names of two models.
        independent : bool
            Whether they come from separate samples. By default they must have drawn
            the same multipliers for the same rows, and their draws are paired.

        Returns
        -------
        Estimates
            a - b. Its ``test`` says whether the models differ at any quantile.
        """
        a = check_choice("a", str(a), self._records)
        b = check_choice("b", str(b), self._records)
        independent = check_flag("independent", independent)
        for name in a, b:
            if self._records[name].kind == FIRST_STAGE:
                raise CQIVError(
                    f"{name!r} is a first stage, which has no draws to pair. Fit it as "
                    "a model of its own, with tobit(..., censor=None)."
                )
        record = difference(self._records[a], self._records[b], (a, b), independent)
        return Estimates(record)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every model to one file, for `cqivformula.load`."""
        records = tuple(self._records.values())
        names = tuple(self._records)
        contents = storage.Contents(records, names, self._own_notes, self._focus)
        storage.write(contents, path)

    def summary(
        self,
        terms: Terms = None,
        *,
        drop: Terms = None,
        labels: Mapping[str, str] | None = None,
        indicate: Mapping[str, str | Sequence[str]] | None = None,
        quantiles: Quantiles = None,
        digits: int = 4,
        layout: str | None = None,
    ) -> Summary:
        """Describe the fits, as text in a terminal and as HTML in a notebook.

        The arguments are those of a fit's summary, and the `layout` of `to_latex`.
        """
        # A summary gives the warnings in full, so its table needs no caveats.
        sheets = [replace(sheet, notes=()) for sheet in self._sheets()]
        shown, notes = self._in_summary(sheets, terms, drop)
        options = TableOptions(
            terms=[term.name for term in shown],
            labels=labels,
            indicate=indicate,
            quantiles=quantiles,
            digits=digits,
            layout=layout,
        )
        table = build_table(sheets, options, text.panels, self._focus)
        title = "Comparison of fits"
        described = list(self._records.items())
        if self._focus:
            title = "Sensitivity to one choice at a time"
            described = described[:1]  # the baseline
        facts = {name: wording.model(r.facts) for name, r in described}
        at = all_quantiles(at_quantiles(sheets, quantiles))
        names = [term.name for term in shown]
        own = [note for note in self._notes if note.bears_on(names)]
        return Summary.of(title, facts, table, [*notes, *own], at)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(name for name, _ in self._fits)}>"

    def _sheets(self, joint: bool | str = False) -> list[Sheet]:
        return [
            replace(fit._sheets(joint)[0], name=Label(name)) for name, fit in self._fits
        ]


def _model(record: Record) -> Estimates | FirstStageEstimates:
    if record.kind == FIRST_STAGE:
        return FirstStageEstimates(record)
    return Estimates(record)


def compare(fits: Mapping[str, Estimates | FirstStageEstimates]) -> Comparison:
    """Put several fits in one summary, one plot and one table.

    Parameters
    ----------
    fits : mapping
        Fits, first stages or any other estimates, by the names to show. Their terms and
        their quantiles may differ.

    Returns
    -------
    Comparison
        With ``summary``, ``plot``, ``to_latex``, ``to_html``, ``to_markdown``,
        ``to_docx``, ``coef``, ``tidy``, ``difference`` and ``save``.
    """
    usage = 'Write compare({"CQIV": a, "CQR": b}), where a and b come from cqiv().'
    if not isinstance(fits, Mapping) or not fits:
        raise CQIVError(f"compare() needs a dict of names and fits. {usage}")
    for name, fit in fits.items():
        if not isinstance(fit, Estimates | FirstStageEstimates):
            raise CQIVError(f"{name!r} is a {type(fit).__name__}, not a fit. {usage}")
    names = [str(name) for name in fits]
    if len(set(names)) < len(names) or not all(map(str.strip, names)):
        raise CQIVError(f"Each fit needs a name of its own, not {names}. {usage}")
    records = _spelt_alike(fit._record for fit in fits.values())
    return Comparison(dict(zip(names, records, strict=True)))


def _with_bases_named(records: Collection[Record]) -> Iterator[Record]:
    """Keep apart the dummies of a category whose base level differs among models."""
    bases: dict[str, set[str]] = defaultdict(set)
    for record in records:
        for part in (part for term in record.terms for part in term.parts):
            if part.base is not None:
                bases[part.spelling].add(part.base)

    def named(term: ReportedTerm) -> ReportedTerm:
        parts = tuple(
            replace(part, shows_base=bool(part.base) and len(bases[part.spelling]) > 1)
            for part in term.parts
        )
        term = replace(term, parts=parts)
        return replace(term, name=term.name + term.against)

    for record in records:
        terms = tuple(map(named, record.terms))
        if terms == record.terms:
            yield record
            continue
        names = dict(zip(record.names, (term.name for term in terms), strict=True))
        notes = tuple(
            replace(note, terms=tuple(names.get(name, name) for name in note.terms))
            for note in record.notes
        )
        yield replace(record, terms=terms, notes=notes)


def _spelt_alike(records: Iterable[Record]) -> Iterable[Record]:
    """Give a term the name that it has in the first model to have it."""
    first: dict[Key, str] = {}
    for record in records:
        taken = set(record.names)
        terms = []
        for term in record.terms:
            name = first.setdefault(term.key, term.name)
            if name in taken:
                terms.append(term)
            else:
                terms.append(replace(term, name=name))
            taken.add(name)
        yield replace(record, terms=tuple(terms))
