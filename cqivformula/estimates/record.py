"""The one record that every kind of estimate is. `storage` writes it field by field."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import AN_ARRAY, CQIVError
from cqivformula.notes import Note
from cqivformula.report.terms import ReportedTerm

MAX_DRAWN_VALUES = 10**8

Scalar = bool | int | float | str | None
GlanceValue = Scalar | tuple[Scalar, ...]


@dataclass(frozen=True)
class Origin:
    """Which multipliers were drawn for which rows; digests stand for the rows.

    Attributes
    ----------
    clusters, cluster_order, cluster_set
        Digests of each row's cluster, of the clusters' labels in the order in which
        they draw their multipliers, and of those labels in any order.
    cluster_labels
        The labels themselves, by the name of their column. They are never saved.
    pooled
        The formula that would fit this sample and another at once.
    """

    bootstrap: str | None
    seed: int
    index: str
    clusters: str | None
    columns: dict[str, str]
    cluster_order: str | None = None
    cluster_set: str | None = None
    pooled: str = ""
    cluster_labels: dict[str, Any] | None = field(
        default=None, compare=False, metadata={"saved": False}
    )

    def other_rows(self, other: "Origin") -> str | None:
        """Say why another sample is not known to be this one, or return None."""
        shared = [name for name in self.columns if name in other.columns]
        if self.index != other.index:
            return "their rows differ"
        if not shared:
            return "they share no column to show that their rows are the same"
        for name in shared:
            if self.columns[name] != other.columns[name]:
                return f"their values of {name} differ"
        return None

    def other_multipliers(self, other: "Origin") -> str | None:
        """Say why another bootstrap of these rows is not this one, or return None."""
        for name in ("clusters", "bootstrap", "seed"):
            if getattr(self, name) != getattr(other, name):
                return f"they differ in their {name}"
        return None

    def draws_alike_by_cluster(self, other: "Origin") -> bool:
        """Say whether each cluster drew the same multiplier, whatever rows it has."""
        return self.cluster_order is not None and all(
            getattr(self, name) == getattr(other, name)
            for name in ("cluster_order", "bootstrap", "seed")
        )

    def shares_clusters(self, other: "Origin") -> bool | None:
        """Say whether some cluster is in both samples; None if saving has lost that."""
        if self.clusters is None or other.clusters is None:
            return False
        if self.cluster_set is not None and self.cluster_set == other.cluster_set:
            return True
        if self.cluster_labels is None or other.cluster_labels is None:
            return None
        return any(
            labels.isin(others).any()
            for name, labels in self.cluster_labels.items()
            for other_name, others in other.cluster_labels.items()
            if name == other_name or AN_ARRAY in (name, other_name)
        )


@dataclass(frozen=True, eq=False)
class FirstStageRecord:
    """The summary figures of one endogenous regressor's first stage.

    Attributes
    ----------
    method, description
        The option `first_stage`, and the regressions in words.
    terms, instruments
        The regressors, and the places of the instruments among them.
    coef
        Points of the `grid` by terms; one row for OLS, whose grid is empty.
    linear, linear_se
        The OLS coefficients, with their robust or clustered standard errors.
    width
        The number of coefficients, with those of the fixed effects.
    clusters
        How many there are; with two dimensions, in the one that has fewer.
    coef_with_residual
        If a warning advises residual(d), the regressor's coefficients with that term.
    """

    endogenous: ReportedTerm
    method: str
    description: str
    terms: tuple[ReportedTerm, ...]
    instruments: tuple[int, ...]
    grid: tuple[float, ...]
    coef: Floats
    linear: Floats
    linear_se: Floats
    f_statistic: float
    is_conditional: bool
    instrument_share: float
    fixed_effects: tuple[str, ...]
    width: int
    nobs: int
    clusters: int | None
    effective_f: float = math.nan
    coef_with_residual: tuple[float, ...] = ()

    @property
    def has_own_effective_f(self) -> bool:
        """Whether the effective F is known, and is not just the F statistic."""
        is_same = math.isclose(self.effective_f, self.f_statistic, rel_tol=1e-6)
        return not (math.isnan(self.effective_f) or is_same)

    @property
    def excluded(self) -> tuple[ReportedTerm, ...]:
        """The instruments."""
        return tuple(self.terms[j] for j in self.instruments)

    @property
    def controls(self) -> tuple[str, ...]:
        """The variables of the other terms."""
        others = (t for j, t in enumerate(self.terms) if j not in self.instruments)
        return tuple(dict.fromkeys(name for term in others for name in term.variables))


@dataclass(frozen=True, eq=False)
class Record:
    """Values by quantile and term, with their draws and all that is said of them.

    Attributes
    ----------
    kind
        What made it, which decides the class that `load` returns.
    values, draws
        Quantiles by terms; the draws add a first axis, or are None.
    title, measure
        The heading of a summary, and what the values are, for a plot's axis.
    head, foot
        Facts in words, for the top of a summary and the bottom of a table.
    foot_by_quantile
        Further lines of the foot, which have words for each quantile.
    glance
        The estimator, the sample and the options, as figures.
    diagnostics
        Columns with a value for each quantile; only a fit has them.
    origin
        None where the draws belong to no one sample.
    degrees_of_freedom
        Those of ``ci_method="t"``; None where an old file does not give them.
    categories
        The variables of each set of dummies in the model.
    bounds
        For a curve of the observed outcome, the lowest and highest values it can take.
    """

    kind: str
    terms: tuple[ReportedTerm, ...]
    quantiles: tuple[float | str, ...]
    values: Floats
    draws: Floats | None
    level: float
    ci_method: str
    title: str
    measure: str
    outcome: ReportedTerm
    head: dict[str, str]
    foot: dict[str, str]
    glance: dict[str, GlanceValue]
    notes: tuple[Note, ...]
    origin: Origin | None
    diagnostics: dict[str, tuple[Scalar, ...]] = field(default_factory=dict)
    first_stages: tuple[FirstStageRecord, ...] = ()
    foot_by_quantile: dict[str, tuple[str, ...]] = field(default_factory=dict)
    degrees_of_freedom: int | None = None
    categories: tuple[tuple[str, ...], ...] = ()
    bounds: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        # A sum's last bit depends on the layout in memory, and must survive saving.
        for name in "values", "draws":
            if (array := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.ascontiguousarray(array, float))

    @property
    def names(self) -> list[str]:
        """The names of the terms."""
        return [term.name for term in self.terms]


def check_drawn_values(size: int, remedy: str) -> None:
    """Refuse draws that would not fit in memory, before they are made."""
    if size > MAX_DRAWN_VALUES:
        raise CQIVError(
            f"Draws times quantiles times terms is {size:,}, and the limit is "
            f"{MAX_DRAWN_VALUES:,}. {remedy}"
        )
