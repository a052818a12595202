"""Estimates as users see them: their tables, intervals and tests."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, name_quantiles, warn
from cqivformula.estimates import storage
from cqivformula.estimates.derived import derive
from cqivformula.estimates.displays import Displays, Quantiles, Terms
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.interquantile import interquantile
from cqivformula.estimates.interval_notes import interval_notes
from cqivformula.estimates.intervals import Pointwise
from cqivformula.estimates.joint import NULLS, JointTest, band, max_test
from cqivformula.estimates.maketables import QuantileModel, by_quantile
from cqivformula.estimates.record import Record
from cqivformula.estimates.weak_iv import overidentification, sheet_of_sets
from cqivformula.notes import Note
from cqivformula.options import (
    CI_METHODS,
    check_choice,
    check_joint,
    check_share,
    check_whole,
    several,
)
from cqivformula.report import numbers, wording
from cqivformula.report.foot import indicated
from cqivformula.report.sheet import (
    Sheet,
    at_quantiles,
    known_quantile,
    labels_for,
)
from cqivformula.report.summary import Summary, head_of_inference, inference_table
from cqivformula.report.terms import ReportedTerm, categories_of, select

_QUANTILES_IN_REPR = 5  # with more, the list is cut short
_MOST_DIGITS = 15


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Displays):
    """Values by term and quantile, with their draws.

    Coefficients, effects, curves, functions of them and differences all have these
    members. Every table is a new pandas object.
    """

    _record: Record

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.facts.nobs

    def coef(self) -> pd.DataFrame:
        """Return the estimates, as terms by quantiles; NaN where there is none."""
        return self._wide(self._record.values)

    def se(self) -> pd.DataFrame:
        """Return the standard errors, as terms by quantiles.

        A value that rests on one cluster, or that no draw moves, has NaN.
        """
        return self._wide(self._pointwise.se)

    def pvalue(self) -> pd.DataFrame:
        """Return two-sided p-values by the fit's `ci_method`, as terms by quantiles."""
        return self._wide(self._pointwise.p_values)

    def tidy(self) -> pd.DataFrame:
        """Return one row for each quantile and term.

        The columns are ``quantile``, ``term``, ``estimate``, ``std_error``,
        ``statistic``, ``p_value``, ``conf_low``, ``conf_high`` and ``df``. The
        statistic is NaN where the p-value is a percentile one, or a robust set's. The
        degrees of freedom are infinite for the normal.
        """
        r = self._record
        pointwise = self._pointwise
        low, high = pointwise.intervals(r.level)
        counts_draws = r.ci_method in ("symmetric", "percentile")
        return self._long(
            estimate=r.values,
            std_error=pointwise.se,
            statistic=pointwise.statistics,
            p_value=pointwise.p_values,
            conf_low=low,
            conf_high=high,
            df=np.where(counts_draws, np.nan, pointwise.freedom),
        ).reset_index()

    @property
    def draws(self) -> pd.DataFrame:
        """The draws by ``(quantile, term)``; NaN where one failed.

        There are no rows without a bootstrap. Replicates are as they were made, so
        their spread is not the standard error.
        """
        r = self._record
        reps = r.reps
        draws = r.distribution.raw[:reps].reshape(reps, r.values.size)
        index = pd.RangeIndex(reps, name="draw")
        return pd.DataFrame(draws, index, self._index(), copy=True)

    def confint(
        self,
        level: float | None = None,
        method: str | None = None,
        joint: bool | str = False,
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        level : float, optional
            The coverage, such as 0.9; the fit's by default.
        method : {"auto", "normal", "t", "symmetric", "percentile"}, optional
            The kind of pointwise interval; the fit's by default.
        joint : bool or "all"
            Whether each term gets a band that covers it at all quantiles at once. With
            "all", one band covers every term too, such as all points of a curve.

        Returns
        -------
        pandas.DataFrame
            ``conf_low`` and ``conf_high``, indexed by ``(quantile, term)``.
        """
        r = self._record
        level = r.level if level is None else check_share("level", level)
        if method is not None:
            check_choice("method", method, CI_METHODS)
        joint = check_joint(joint)
        if joint:
            self._drawn("A joint band")
            low, high = band(self._pointwise, level, all_terms=joint == "all")
            if method is not None:
                warn("method has no effect with joint=True: there is one kind of band.")
        else:
            low, high = Pointwise(r, method or r.ci_method).intervals(level)
        return self._long(conf_low=low, conf_high=high)

    def vcov(self, quantile: float | str) -> pd.DataFrame:
        """Return the estimates' covariance at one quantile, as terms by terms.

        Each entry uses the draws that identify both of its terms. It is NaN if either
        has no standard error.
        """
        drawn = self._drawn("vcov()")
        quantiles = self._record.quantiles
        k = quantiles.index(known_quantile(quantile, quantiles))
        terms = pd.Index(self._record.names, name="term")
        lacks_error = np.isnan(self._pointwise.se[k])
        covariance = np.where(
            lacks_error | lacks_error[:, None], np.nan, drawn.part(k).covariance()
        )
        return pd.DataFrame(covariance, terms, terms)

    def test(
        self,
        terms: str | Sequence[str] | None = None,
        hypothesis: str = "no_effect",
        quantiles: Quantiles = None,
    ) -> JointTest:
        """Test a hypothesis at all fitted quantiles at once.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to test together. A formula term such as "C(year)" stands for
            all of its columns. Leave it out for "exogeneity", or where there is only
            one term.
        hypothesis : str
            The null: "no_effect", "constant" (across quantiles), "nonnegative",
            "nonpositive", or "exogeneity", which is "no_effect" on every term that
            uses the control variable.
        quantiles : float or sequence of float, optional
            Those of the fitted quantiles to test at; all by default.

        Returns
        -------
        JointTest
            With the attributes ``statistic`` and ``p_value``.
        """
        r = self._record
        check_choice("hypothesis", hypothesis, NULLS)
        self._drawn("test()")
        columns = [r.terms.index(term) for term in self._tested(terms, hypothesis)]
        given = r.quantiles if quantiles is None else several("quantiles", quantiles)
        rows = {r.quantiles.index(known_quantile(u, r.quantiles)) for u in given}
        return max_test(self._pointwise, sorted(rows), columns, hypothesis)

    def interquantile(self, low: float, high: float) -> "Estimates":
        """Give each term's value at one quantile less that at a lower one.

        Parameters
        ----------
        low, high : float
            Two of the fitted quantiles.

        Returns
        -------
        Estimates
            With one column, such as ``"0.9-0.1"``, and the caveats of both quantiles.
        """
        return Estimates(interquantile(self._record, low, high))

    def derive(
        self, function: Callable[[pd.Series], float | Mapping[str, float]]
    ) -> "Estimates":
        """Apply a function to the estimates, at each quantile and in each draw.

        Parameters
        ----------
        function : callable
            It gets a Series by term. It returns a number, which becomes the term
            ``derived``, or a dict of numbers by name.

        Returns
        -------
        Estimates
            Each value has the fewest degrees of freedom of those that it depends on.
        """
        return Estimates(derive(self._record, function))

    def summary(
        self,
        terms: Terms = None,
        *,
        drop: Terms = None,
        labels: Mapping[str, str] | None = None,
        indicate: Mapping[str, str | Sequence[str]] | None = None,
        quantiles: Quantiles = None,
        digits: int = 4,
    ) -> Summary:
        """Return a summary that prints as text and shows as HTML in a notebook.

        Parameters
        ----------
        terms, drop, labels, indicate, quantiles
            As in `to_latex`. Past 30 terms, the default leaves out dummies and says
            so; ``terms="all"`` shows them.
        digits : int
            Decimals. A number that would round to zero gets more.
        """
        r = self._record
        digits = check_whole("digits", digits, 0, _MOST_DIGITS)
        sheets = at_quantiles(self._sheets(), quantiles)
        shown, hidden = self._in_summary(sheets, terms, drop)
        groups, grouped, _ = indicated(sheets, indicate)
        shown = [term for term in shown if term.name not in grouped]
        table = inference_table(sheets[0], shown, labels_for(sheets, labels), digits)
        head = wording.head(r.facts) | {name: cells[0] for name, cells in groups}
        head |= head_of_inference(sheets[0], shown)
        names = [term.name for term in shown]
        own = [note for note in self._notes if note.bears_on(names)]
        notes = [*hidden, *own, *self._untold()]
        return Summary.of(
            wording.title(r.facts), head, table, notes, sheets[0].quantiles
        )

    def to_list(self) -> list[QuantileModel]:
        """Return one model for each quantile, for ``maketables.ETable``."""
        intervals = {level: self.confint(level / 100) for level in (95, 90)}
        r = self._record
        # maketables heads a column with the outcome, and shows no row of our foot.
        facts = dict(r.glance)
        if r.facts.measure.is_chance:
            facts["outcome"] = f"Pr({facts['outcome']} uncensored)"
        return by_quantile(self.tidy(), intervals, facts, self._notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and their draws to a file, for `cqivformula.load`.

        The file holds no pickle and no row of the data, and opens in later versions.
        """
        storage.write(storage.Contents((self._record,)), path)

    def __repr__(self) -> str:
        names = list(numbers.quantile_names(self._record.quantiles).values())
        if len(names) > _QUANTILES_IN_REPR:
            names = [*names[:2], "...", names[-1]]
        where = ", ".join(names)
        title = wording.title(self._record.facts)
        return f"<{title}: {self.nobs:,} rows, at {where}; see .summary()>"

    @cached_property
    def _pointwise(self) -> Pointwise:
        return Pointwise(self._record, self._record.ci_method)

    @cached_property
    def _notes(self) -> tuple[Note, ...]:
        return (*self._record.notes, *interval_notes(self._record))

    def _drawn(self, needed_by: str) -> DrawDistribution:
        """Return the values with their draws, for a caller that needs some."""
        if self._record.draws is None:
            raise CQIVError(
                f"{needed_by} needs bootstrap draws, and this fit has bootstrap=None. "
                'Fit again with bootstrap="weighted".'
            )
        return self._record.distribution

    def _index(self) -> pd.MultiIndex:
        axes = [self._record.quantiles, self._record.names]
        return pd.MultiIndex.from_product(axes, names=["quantile", "term"])

    def _long(self, **columns: Any) -> pd.DataFrame:
        """Stack arrays of quantiles by terms as columns, by ``(quantile, term)``."""
        flat = {name: column.flatten() for name, column in columns.items()}
        return pd.DataFrame(flat, self._index())

    def _wide(self, values: Floats) -> pd.DataFrame:
        """Turn an array of quantiles by terms into a frame of terms by quantiles."""
        terms = pd.Index(self._record.names, name="term")
        quantiles = pd.Index(self._record.quantiles, name="quantile")
        return pd.DataFrame(values.T, terms, quantiles, copy=True)

    def _controls(self) -> list[ReportedTerm]:
        """Return the terms that the test of exogeneity takes, if it applies."""
        if self._record.kind == "estimates":
            return []
        return [term for term in self._record.terms if term.is_control]

    def _tested(self, terms: Terms, hypothesis: str) -> list[ReportedTerm]:
        """Return the terms that `test` was asked for, or refuse the request."""
        known = self._record.terms
        names = self._record.names
        if isinstance(terms, str) and terms in NULLS and terms not in names:
            raise CQIVError(f"{terms!r} is not a term. Write hypothesis={terms!r}.")
        if hypothesis == "exogeneity":
            if not self._controls():
                raise CQIVError(
                    "No term here uses a control variable. Test exogeneity on the "
                    "fit of a formula with '| endogenous ~ instruments'. For ivqr(), "
                    "test its difference() from the fit that takes the treatment as "
                    "exogenous."
                )
            if terms is not None:
                raise CQIVError(
                    "The exogeneity test chooses its own terms. Write "
                    'test(hypothesis="exogeneity").'
                )
            return self._controls()
        if terms is not None:
            return select(terms, known)
        if len(known) > 1:
            raise CQIVError(f"Name the terms to test, as in test({names[1]!r}).")
        return list(known)

    def _exogeneity(self) -> str | None:
        """Give the p-value of the exogeneity test in words, where there is a test."""
        if not self._controls() or self._record.draws is None:
            return None
        try:
            return self.test(hypothesis="exogeneity")._printed_p_value
        except CQIVError:  # no quantile has both an estimate and draws
            return numbers.MISSING

    def _untold(self) -> list[Note]:
        """Give the reasons for failed quantiles that the notes had no room for."""
        r = self._record
        reasons = r.diagnostics.get("reason", ())
        untold = []
        for u, reason in zip(r.quantiles, reasons, strict=False):
            if not reason or any(str(reason) in note for note in self.notes):
                continue
            text = f"At {name_quantiles([u])}, {reason}."
            untold.append(Note(text, quantiles=(float(u),), cases=(text,)))
        return untold

    def _tidy_for_displays(self, joint: bool | str) -> pd.DataFrame:
        """Add to `tidy` any joint band, what was warned of, and the counts of draws."""
        r = self._record
        tidy = self.tidy()
        warned = [u for note in self._notes if note.gravity for u in note.quantiles]
        tidy["warned"] = tidy["quantile"].isin(warned)
        if joint:
            tidy[["joint_low", "joint_high"]] = self.confint(joint=joint).to_numpy()
        if r.draws is not None:
            absent = np.isnan(r.draws)
            failed_by_quantile = absent.all(axis=2).sum(axis=0)
            tidy["used"] = (~absent).sum(axis=0).ravel()
            tidy["smallest_p"] = self._pointwise.smallest_p.ravel()
            tidy["p_for_stars"] = self._pointwise.p_for_stars.ravel()
            tidy["failed"] = np.repeat(failed_by_quantile, len(r.terms))
        return tidy

    def _sheets(self, joint: bool | str = False) -> list[Sheet]:
        r = self._record
        tidy = self._tidy_for_displays(joint)

        foot = wording.foot(r.facts)
        p = self._exogeneity()
        if p is not None:
            foot[wording.STATS["exogeneity"]] = p
        foot_by_quantile = {}
        lines = overidentification(r) | wording.foot_by_quantile(r.facts)
        for label, cells in lines.items():
            foot_by_quantile[label] = dict(zip(r.quantiles, cells, strict=True))

        robust = None
        if r.weak_iv and any(r.weak_iv.sets):
            robust = sheet_of_sets(r, r.weak_iv)

        instruments = []
        controls = []
        if r.first_stages:
            instruments = list(r.first_stages[0].excluded)
            controls = list(r.first_stages[0].controls)

        diagnostics = None
        if r.diagnostics:
            index = pd.Index(r.quantiles, name="quantile")
            diagnostics = pd.DataFrame(r.diagnostics, index)

        sheet = Sheet(
            tidy,
            r.terms,
            r.outcome,
            level=None if r.draws is None else r.level,
            method=r.ci_method,
            errors="replicate-weight" if r.replicate_scale else "bootstrap",
            reps=r.reps,
            foot=foot,
            foot_by_quantile=foot_by_quantile,
            robust=robust,
            notes=self._notes,
            glance=r.glance,
            instruments=instruments,
            controls=controls,
            categories=r.categories or categories_of(r.terms),
            bounds=r.bounds,
            diagnostics=diagnostics,
            measure=r.facts.measure,
            joint=joint,
        )
        return [sheet]
