"""The robust sets and the test of overidentification, as users see them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cqivformula.estimates.record import Record, RobustSetRecord, WeakIVRecord
from cqivformula.options import MEAN
from cqivformula.report import numbers
from cqivformula.report.grid import Column, Row, Table
from cqivformula.report.labels import Labels
from cqivformula.report.sheet import SheetOfSets
from cqivformula.report.summary import Summary
from cqivformula.report.wording import STATS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class WeakIVResults:
    """Inference on the endogenous regressor that holds however weak the instruments.

    The *robust set* is the values of its coefficient that such a test does not reject.
    It can be an interval, several, the whole line, or empty.
    """

    _record: Record

    @property
    def _own(self) -> WeakIVRecord:
        assert self._record.weak_iv is not None
        return self._record.weak_iv

    @property
    def _found(self) -> dict[Any, RobustSetRecord]:
        pairs = zip(self._record.quantiles, self._own.sets, strict=True)
        return {u: found for u, found in pairs if found}

    def confint(self) -> pd.DataFrame:
        """Return the robust sets, at the fit's level.

        Returns
        -------
        pandas.DataFrame
            ``conf_low`` and ``conf_high``, indexed by quantile, with a row for each
            piece. An open end is infinite. An empty set is one row of NaN, and so is a
            quantile that has no set, whose `pvalue` is NaN too.
        """
        quantiles = []
        rows = []
        for u, found in zip(self._record.quantiles, self._own.sets, strict=True):
            pieces = [[np.nan, np.nan]]
            if found and len(found.ends):
                pieces = found.ends.tolist()
            for piece in pieces:
                quantiles.append(u)
                rows.append(piece)
        index = pd.Index(quantiles, name="quantile")
        return pd.DataFrame(rows, index, ["conf_low", "conf_high"])

    def pvalue(self) -> pd.Series:
        """Return the p-value of no effect, by quantile."""
        return self._by_quantile("p_value")

    @property
    def overidentification(self) -> pd.DataFrame | None:
        """The test that the instruments agree; None with one instrument.

        It has the columns ``statistic`` and ``p_value``, by quantile.
        """
        if self._own.instruments == 1:
            return None
        statistic = self._by_quantile("j")
        p_value = self._by_quantile("j_p_value")
        return pd.DataFrame({"statistic": statistic, "p_value": p_value})

    def _by_quantile(self, name: str) -> pd.Series:
        """Return one field of each quantile's set; NaN where there is no set."""
        values = [getattr(found, name, np.nan) for found in self._own.sets]
        index = pd.Index(self._record.quantiles, name="quantile")
        return pd.Series(values, index, float, name)

    def summary(self) -> Summary:
        """Return a summary that prints as text and shows as HTML in a notebook."""
        own = self._own
        texts = iter(numbers.robust_sets(found.ends for found in own.sets if found))
        sets = [next(texts) if found else numbers.MISSING for found in own.sets]
        columns = [
            Column(f"{numbers.percent(self._record.level)} set", sets),
            Column("p-value, no effect", [numbers.p_value(p) for p in self.pvalue()]),
        ]
        j = self.overidentification
        if j is not None:
            statistics = [numbers.z_score(x) for x in j["statistic"]]
            p_values = [numbers.p_value(p) for p in j["p_value"]]
            columns += [Column("J", statistics), Column("p-value, J", p_values)]
        names = numbers.quantile_names(self._record.quantiles)
        corner = "" if self._record.quantiles == (MEAN,) else "Quantile"
        table = Table([Row(name) for name in names.values()], columns, corner)
        facts = {
            "Set": sheet_of_sets(self._record, own).description,
            "Instruments": f"{own.instruments:,}",
        }
        title = "Inference that is robust to weak instruments"
        return Summary(title, facts, table, self._readings())

    def _readings(self) -> list[str]:
        """Say how to read the shapes that the sets have."""
        sets = self._found.values()
        readings = []
        if any(np.isinf(found.ends).any() for found in sets):
            readings.append(
                "A set with no end means that the data cannot rule out an effect of "
                "any size on that side."
            )
        if any(found.ends.size == 0 for found in sets):
            readings.append(
                "An empty set means that no one coefficient suits all of the "
                "instruments, which is evidence against the model."
            )
        return readings

    def plot(
        self, *, labels: Mapping[str, str] | None = None, ax: Any = None
    ) -> "Figure":
        """Plot the p-value of each value of the coefficient, with a line by quantile.

        The robust set is where a line is above the level's rule.

        Parameters
        ----------
        labels : mapping, optional
            A name to print for the endogenous regressor.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cqivformula.report import plot

        term = self._own.endogenous
        name = Labels(labels, [*self._record.terms, self._record.outcome])(term)
        found = self._found
        curves = {u: one.curve for u, one in found.items()}
        ends = [end for one in found.values() for end in one.ends.ravel()]
        return plot.p_value_curves(curves, ends, self._record.level, name, ax)

    def __repr__(self) -> str:
        return f"<Robust sets for {self._own.endogenous.name}; see .summary()>"


def sheet_of_sets(record: Record, own: WeakIVRecord) -> SheetOfSets:
    """Return a record's robust sets as tables take them."""
    pairs = zip(record.quantiles, own.sets, strict=True)
    ends = {u: found.ends.tolist() for u, found in pairs if found}
    return SheetOfSets(
        own.endogenous, ends, record.level, own.adds_residual, own.method
    )


def overidentification(record: Record) -> dict[str, tuple[str, ...]]:
    """Return the line of a table's foot that has J's p-values, if there is one."""
    own = record.weak_iv
    if own is None or own.instruments == 1:
        return {}
    cells = (numbers.p_value(found.j_p_value) if found else "" for found in own.sets)
    return {STATS["overidentification"]: tuple(cells)}
