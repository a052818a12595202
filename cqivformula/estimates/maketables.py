"""One quantile of a fit, with the attributes that maketables looks for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from cqivformula.results import inference
from cqivformula.results.describe import Description
from cqivformula.results.process import Process

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_LABELS = {
    "quantile": "Quantile",
    "estimator": "Estimator",
    "pct_censored": "Percent censored",
    "f_statistic": "First-stage F",
    "reps": "Draws",
}


@dataclass(frozen=True, eq=False, repr=False)
class QuantileModel:
    """The estimates at one quantile, as a model for ``maketables.ETable``."""

    quantile: float
    _table: pd.DataFrame
    _facts: Mapping[str, Any]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._facts["outcome"])

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        kind = self._facts["bootstrap"]
        if kind is None:
            return {}
        return {"vcov_type": f"{kind} bootstrap", "clustervar": self._facts["cluster"]}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(_LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["quantile", "N"]

    def __maketables_stat__(self, key: str) -> Any:
        if key == "quantile":
            return f"{self.quantile:g}"
        return self._facts.get("nobs" if key == "N" else key)

    def __repr__(self) -> str:
        return f"<{self._facts['estimator']} at quantile {self.quantile:g}>"


def by_quantile(about: Description, process: Process) -> list[QuantileModel]:
    """Split estimates into one model for each quantile."""
    table = process.tidy().set_index(["quantile", "term"])
    table = table[list(_COLUMNS)].rename(columns=_COLUMNS)
    # maketables names these levels in its columns, whatever the fit's level is.
    for level in (95, 90):
        low, high = inference.intervals(
            process.values, process.draws, level / 100, process.options.ci_method
        )
        table[f"ci{level}l"], table[f"ci{level}u"] = low.ravel(), high.ravel()
    facts = about.glance()
    return [
        QuantileModel(u, table.loc[u].rename_axis("Coefficient"), facts)
        for u in process.options.quantiles
    ]
