"""What was estimated, and on which sample, in figures and in words."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cqivformula.errors import AN_ARRAY
from cqivformula.estimator import Fit, partial_f
from cqivformula.formula import Model
from cqivformula.options import Options
from cqivformula.report import numbers
from cqivformula.report.sheet import Sheet
from cqivformula.results.process import Process

_ESTIMATORS = {
    (True, True): ("CQIV", "Censored quantile IV regression"),
    (False, True): ("QIV", "Quantile IV regression"),
    (True, False): ("CQR", "Censored quantile regression"),
    (False, False): ("QR", "Quantile regression"),
}
_GRID = ("first_stage_rank", "n_grid")
_FIRST_STAGE = ("first_stage", "first_stage_controls", "first_stage_link", *_GRID)
_SELECTION = ("selection_link", "selection_terms", "drop1", "drop2", "extra_steps")
_DRAWS = ("reps", "reselect", "seed", "level", "ci_method")


@dataclass(frozen=True)
class Description:
    """The facts that `glance()`, summaries and the feet of tables share."""

    model: Model
    fit: Fit
    options: Options
    instrument_share: float

    @property
    def estimator(self) -> tuple[str, str]:
        """The short name and the long one."""
        sample = self.model.sample
        return _ESTIMATORS[sample.c is not None, sample.d is not None]

    @property
    def nobs(self) -> int:
        """The number of rows that the second stage used."""
        return int(self.fit.used.sum())

    @property
    def censored(self) -> float:
        """The censored share of the weight."""
        sample, used = self.model.sample, self.fit.used
        if sample.c is None:
            return 0.0
        return float(np.average((sample.y == sample.c)[used], weights=sample.w[used]))

    @property
    def clusters(self) -> int | None:
        """The number of clusters in the sample."""
        cluster = self.model.sample.cluster
        return None if cluster is None else int(cluster.max()) + 1

    @cached_property
    def f_statistic(self) -> float:
        """The partial F of the instruments, or NaN if there are none."""
        if self.model.endogenous is None:
            return np.nan
        return partial_f(self.model.sample, self.model.instruments)

    def glance(self) -> dict[str, Any]:
        """Give the estimator, the sample, and the options that acted."""
        model, options = self.model, asdict(self.options)
        del options["n_jobs"], options["progress"]
        for names, idle in (
            (_FIRST_STAGE, model.endogenous is None),
            (["first_stage_link"], self.options.first_stage != "distribution"),
            (_GRID, self.options.first_stage == "ols"),
            (["first_stage_rank"], self.options.compat == "stata"),
            (["censor_side"], model.censor is None),
            (_SELECTION, model.sample.c is None),
            (_DRAWS, self.options.bootstrap is None),
        ):
            options |= dict.fromkeys(names if idle else ())
        return {
            "estimator": self.estimator[0],
            "formula": model.formula,
            "outcome": model.outcome,
            "endogenous": model.endogenous,
            "nobs": self.nobs,
            "n_dropped": len(model.data_index) - self.nobs,
            "pct_censored": 100 * self.censored,
            "censor": model.censor,
            "weights": model.weights_name,
            "cluster": model.cluster_name,
            "n_clusters": self.clusters,
            "f_statistic": self.f_statistic,
            "instrument_share": self.instrument_share,
            **options,
        }

    def facts(self) -> dict[str, str]:
        """Give the head of a summary."""
        model, options = self.model, self.options
        total = len(model.data_index)
        rows = f"{self.nobs:,}" + (f" of {total:,}" if total > self.nobs else "")
        facts = {"Formula": model.formula, "Observations": rows}
        if model.weights_name is not None:
            facts["Weights"] = model.weights_name
        if model.sample.c is not None:
            facts["Censoring"] = f"{self._limit()}; {self._share()} censored"
        if model.endogenous is not None:
            f = numbers.number(self.f_statistic, 1)
            share = numbers.number(self.instrument_share, 2)
            facts["First stage"] = self.first_stage()
            facts["Instruments"] = (
                f"F statistic {f}; share of the variation in use {share}"
            )
        facts["Bootstrap"] = "none"
        if options.bootstrap is not None:
            facts["Bootstrap"] = f"{self._bootstrap().lower()}, {options.reps:,} draws"
            if self.clusters is not None:
                facts["Clusters"] = f"{self.clusters:,}, by {model.cluster_name}"
            facts["Intervals"] = (
                f"{numbers.percent(options.level)}, {options.ci_method}"
            )
        return facts

    def sheet(self, process: Process) -> Sheet:
        """Hand estimates from this fit to the tables and plots."""
        level = None if process.bootstrap is None else self.options.level
        outcome, method = self.model.outcome, self.options.ci_method
        return Sheet(process.tidy(), outcome, level, method, self._foot())

    def _foot(self) -> dict[str, str]:
        model, options = self.model, self.options
        foot = {"Observations": f"{self.nobs:,}"}
        if model.weights_name is not None:
            foot["Sampling weights"] = "Yes"
        if model.sample.c is not None:
            foot["Censored"] = self._share()
        if model.endogenous is not None:
            ols = options.first_stage == "ols"
            foot["First stage"] = "OLS" if ols else options.first_stage.capitalize()
            foot["First-stage F"] = numbers.number(self.f_statistic, 1)
        if options.bootstrap is not None:
            foot["Bootstrap"] = self._bootstrap()
            foot["Draws"] = f"{options.reps:,}"
            table = self.fit.diagnostics
            if failed := table["failed_draws"][table["complete"]].max():
                foot["Failed draws"] = f"Up to {failed:,}"
            if self.clusters is not None:
                foot["Clusters"] = f"{self.clusters:,}"
        return foot

    def first_stage(self) -> str:
        """Name the model of the endogenous regressor."""
        first = self.fit.first_stage
        assert first is not None
        link, size = self.options.first_stage_link, first.grid.size
        return {
            "quantile": f"quantile regression at {size:,} quantiles",
            "distribution": f"{link} distribution regression at {size:,} thresholds",
            "ols": "OLS",
        }[first.method]

    def _limit(self) -> str:
        censor = self.model.censor
        point = censor if isinstance(censor, str) else f"{censor:.6g}"
        point = "points given as an array" if point == AN_ARRAY else point
        return f"{self.options.censor_side} at {point}"

    def _share(self) -> str:
        return f"{numbers.number(100 * self.censored, 1)}%"

    def _bootstrap(self) -> str:
        one_step = not self.options.reselect and self.model.sample.c is not None
        return str(self.options.bootstrap).capitalize() + ", one-step" * one_step
