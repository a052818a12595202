"""A linear first stage, whose standard errors come from a formula and not draws."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from cqivformula.errors import CQIVError
from cqivformula.estimates.displays import Tables
from cqivformula.estimates.intervals import studentise
from cqivformula.estimates.record import Record
from cqivformula.notes import Gravity
from cqivformula.report import numbers, wording
from cqivformula.report.facts import Facts, FirstStageRecord, Measure
from cqivformula.report.sheet import Sheet
from cqivformula.report.terms import categories_of

FIRST_STAGE = "first stage"  # the kind of its record
# What it shares with its fit, in `glance`.
_OF_THE_SAMPLE = ("nobs", "n_dropped", "weights", "subset")
_OF_THE_DESIGN = ("cluster", "n_clusters", "strata", "n_strata", "replicates")


@dataclass(frozen=True, eq=False, repr=False)
class FirstStageEstimates(Tables):
    """The regression of an endogenous regressor on the instruments and controls."""

    _record: Record

    @property
    def _stage(self) -> FirstStageRecord:
        return self._record.first_stages[0]

    def coef(self) -> pd.DataFrame:
        """Return the linear first stage's coefficients, in one column."""
        return self._column(self._stage.linear)

    def se(self) -> pd.DataFrame:
        """Return the linear first stage's standard errors, in one column.

        They are robust, and follow the fit's clusters or survey design.
        """
        return self._column(self._stage.linear_se)

    def tidy(self) -> pd.DataFrame:
        """Return a row for each term of the linear first stage, with its t inference.

        The columns are those of a fit's ``tidy``, and ``quantile`` is ``"ols"``.
        """
        stage = self._stage
        freedom = max(stage.degrees_of_freedom, 1)
        half = special.stdtrit(freedom, (1 + self._record.level) / 2) * stage.linear_se
        t = studentise(stage.linear, stage.linear_se)
        columns = {
            "quantile": numbers.OLS,
            "term": self._record.names,
            "estimate": stage.linear,
            "std_error": stage.linear_se,
            "statistic": t,
            "p_value": 2 * special.stdtr(freedom, -np.abs(t)),
            "conf_low": stage.linear - half,
            "conf_high": stage.linear + half,
            "df": float(freedom),
        }
        return pd.DataFrame(columns, copy=True)

    def _column(self, values: np.ndarray) -> pd.DataFrame:
        terms = pd.Index(self._record.names, name="term")
        return pd.DataFrame({numbers.OLS: values}, terms, copy=True)

    def _sheets(self, joint: bool | str = False) -> list[Sheet]:
        if joint:
            raise CQIVError(
                "A first stage has no draws, and so no joint band. Leave out joint=, "
                "or leave the first stage out of the comparison."
            )
        r = self._record
        sheet = Sheet(
            self.tidy(),
            r.terms,
            r.outcome,
            r.level,
            errors=self._stage.errors,
            foot=wording.foot(r.facts),
            notes=r.notes,
            glance=r.glance,
            instruments=self._stage.excluded,
            controls=self._stage.controls,
            categories=categories_of(r.terms),
        )
        return [sheet]


def first_stage_record(fit: Record, stage: FirstStageRecord) -> Record:
    """Return one of a fit's first stages as a record of its own."""
    glance = {name: fit.glance.get(name) for name in _OF_THE_SAMPLE + _OF_THE_DESIGN}
    glance |= {
        "estimator": "OLS",
        "outcome": stage.endogenous.name,
        "outcome_mean": stage.mean,
        "fixed_effects": stage.fixed_effects or None,
        "f_statistic": stage.f_statistic,
        "effective_f": stage.effective_f,
        "instrument_share": stage.instrument_share,
    }
    facts = Facts(
        measure=Measure("first stage"),
        glance=glance,
        first_stages=(stage,),
        replicates=fit.facts.replicates,
        words=fit.facts.words
        and replace(fit.facts.words, formula=None, by_quantile={}),
    )
    return Record(
        kind=FIRST_STAGE,
        terms=stage.terms,
        quantiles=(numbers.OLS,),
        values=stage.linear[None],
        draws=None,
        level=fit.level,
        ci_method="t",
        outcome=stage.endogenous,
        facts=facts,
        notes=tuple(
            n.everywhere() for n in fit.notes if n.gravity == Gravity.IDENTIFICATION
        ),
        origin=None,
    )
