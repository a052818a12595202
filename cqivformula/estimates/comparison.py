"""Several fits side by side."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import pandas as pd

from cqivformula.errors import CQIVError
from cqivformula.report.estimates import estimates_table
from cqivformula.report.labels import Label
from cqivformula.report.sheet import Sheet, all_terms
from cqivformula.report.summary import Summary
from cqivformula.results import arguments, shown
from cqivformula.results.displays import Displays, Quantiles, Terms
from cqivformula.results.reported import Reported


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displays):
    """Named fits or marginal effects, in one summary, one plot and one table."""

    _fits: tuple[tuple[str, Reported], ...]

    def coef(self) -> pd.DataFrame:
        """Return terms by ``(model, quantile)``; NaN where a model lacks a term."""
        parts = {name: fit.coef() for name, fit in self._fits}
        terms = pd.Index(all_terms(self._sheets()), name="term")
        return pd.concat(parts, axis=1, names=["model"]).reindex(terms)

    def tidy(self) -> pd.DataFrame:
        """Stack the tidy tables, after a first column ``model``."""
        parts = {name: fit.tidy() for name, fit in self._fits}
        return pd.concat(parts, names=["model"]).reset_index(0).reset_index(drop=True)

    def summary(
        self, terms: Terms = None, *, quantiles: Quantiles = None, digits: int = 4
    ) -> Summary:
        """Describe the fits, as text in a terminal and as HTML in a notebook.

        The arguments are those of a fit's summary.
        """
        sheets = shown.at_quantiles(quantiles, self._sheets())
        names, notes = shown.in_summary(terms, sheets)
        table = estimates_table(
            sheets, names, {}, arguments.digits(digits), False, "se"
        )
        facts = {name: fit._about.model.formula for name, fit in self._fits}
        owners: dict[str, list[str]] = {}
        for name, fit in self._fits:
            for note in fit.notes:
                owners.setdefault(note, []).append(name)
        notes += [f"({', '.join(who)}) {note}" for note, who in owners.items()]
        return Summary("Comparison of fits", facts, table, notes)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(name for name, _ in self._fits)}>"

    def _sheets(self, joint: bool = False) -> list[Sheet]:
        return [
            replace(fit._sheets(joint)[0], name=Label(name)) for name, fit in self._fits
        ]

    def _diagnostics(self) -> list[pd.DataFrame | None]:
        return [fit._diagnostics()[0] for _, fit in self._fits]


def compare(fits: Mapping[str, Reported]) -> Comparison:
    """Put several fits in one summary, one plot and one table.

    Parameters
    ----------
    fits : mapping
        Fits, or marginal effects, by the names to show. Their terms and their
        quantiles may differ.

    Returns
    -------
    Comparison
        With ``summary``, ``plot``, ``to_latex``, ``to_html``, ``to_markdown``,
        ``coef`` and ``tidy``.
    """
    usage = 'Write compare({"CQIV": a, "CQR": b}), where a and b come from cqiv().'
    if not isinstance(fits, Mapping) or not fits:
        raise CQIVError(f"compare() needs a dict of names and fits. {usage}")
    for name, fit in fits.items():
        if not isinstance(fit, Reported):
            raise CQIVError(f"{name!r} is a {type(fit).__name__}, not a fit. {usage}")
    names = [str(name) for name in fits]
    if len(set(names)) < len(names) or not all(map(str.strip, names)):
        raise CQIVError(f"Each fit needs a name of its own, not {names}. {usage}")
    return Comparison(tuple(zip(names, fits.values(), strict=True)))
