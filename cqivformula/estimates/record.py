"""The one record that every kind of estimate is. `storage` writes it field by field."""

from collections.abc import Iterator
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.errors import AN_ARRAY, CQIVError
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.rounding import without_rounding
from cqivformula.notes import Gravity, Note
from cqivformula.options import CI_METHODS
from cqivformula.report.facts import Facts, FirstStageRecord, GlanceValue, Scalar
from cqivformula.report.terms import ReportedTerm

MAX_DRAWN_VALUES = 10**8


@dataclass(frozen=True)
class Origin:
    """Which multipliers were drawn for which rows; digests stand for the rows.

    Attributes
    ----------
    index, columns
        Digests of the rows that draws were made for. That is the sample or, for a
        subset or a survey, the whole frame.
    clusters, cluster_order, cluster_set
        Digests of each row's cluster, of the clusters' labels in the order in which
        they draw their multipliers, and of those labels in any order.
    cluster_labels
        The labels themselves, by the name of their column. No file or pickle has them.
    sample
        A digest of the index of the rows that were fitted; None in an old file.
    """

    bootstrap: str | None
    seed: int
    index: str
    clusters: str | None
    columns: dict[str, str]
    cluster_order: str | None = None
    cluster_set: str | None = None
    sample: str | None = None
    cluster_labels: dict[str, Any] | None = field(
        default=None, compare=False, metadata={"saved": False}
    )

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"cluster_labels": None}

    @property
    def has_clusters(self) -> bool:
        """Whether rows were drawn in groups. A file of format 1 gives no order."""
        if self.sample is None:
            return self.clusters is not None
        return self.cluster_order is not None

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
        if self.bootstrap != other.bootstrap:
            return "they differ in their bootstrap"
        if self.clusters != other.clusters:
            return "they differ in their clusters or design"
        if self.seed != other.seed:
            return "they differ in their seed"
        return None

    def has_same_sample(self, other: "Origin") -> bool:
        """Say whether another fit is known to have used just the same rows."""
        is_same = (self.sample or self.index) == (other.sample or other.index)
        return is_same and not self.other_rows(other)

    def draws_alike_by_cluster(self, other: "Origin") -> bool:
        """Say whether each cluster drew the same multiplier, whatever rows it has."""
        return (
            self.cluster_order is not None
            and self.cluster_order == other.cluster_order
            and self.bootstrap == other.bootstrap
            and self.seed == other.seed
        )

    def shares_clusters(self, other: "Origin") -> bool | None:
        """Say whether some cluster is in both samples; None if saving has lost that."""
        if not (self.has_clusters and other.has_clusters):
            return False
        if self.cluster_set is not None and self.cluster_set == other.cluster_set:
            return True
        if self.cluster_labels is None or other.cluster_labels is None:
            return None
        for name, labels in self.cluster_labels.items():
            for other_name, others in other.cluster_labels.items():
                # Clusters given as an array have no name, so they may be any column.
                may_be_same = name == other_name or AN_ARRAY in (name, other_name)
                if may_be_same and labels.isin(others).any():
                    return True
        return False


@dataclass(frozen=True, eq=False)
class RobustSetRecord:
    """One quantile's robust set.

    Attributes
    ----------
    ends
        Its pieces, by their lower and upper ends. An empty set has none.
    p_value
        That of no effect.
    j, j_p_value
        The test of overidentification; NaN with one instrument.
    curve
        A row of values of the coefficient, and a row of their p-values.
    is_interval
        Whether it gives the coefficient's own interval and p-value.
    """

    ends: Floats
    p_value: float
    j: float
    j_p_value: float
    curve: Floats
    is_interval: bool = False


@dataclass(frozen=True, eq=False)
class WeakIVRecord:
    """The robust sets for the endogenous regressor's coefficient.

    Attributes
    ----------
    method, instruments
        The name of the test that was inverted, and how many instruments it had.
    adds_residual
        Whether they belong to the model with residual(d), which the fit lacks.
    sets
        One for each quantile; None where there is none.
    """

    endogenous: ReportedTerm
    method: str
    instruments: int
    adds_residual: bool
    sets: tuple[RobustSetRecord | None, ...]

    def is_sound(self, quantiles: int) -> bool:
        """Say whether its arrays have the right sizes, in a fit of some quantiles."""
        return len(self.sets) == quantiles and all(
            found.ends.shape[1:] == (2,) and found.curve.shape[:-1] == (2,)
            for found in self.sets
            if found
        )


@dataclass(frozen=True, eq=False)
class Record:
    """Values by quantile and term, with their draws and all that is said of them.

    Attributes
    ----------
    kind
        What made it, which decides the class that `load` returns.
    values, draws
        Quantiles by terms; the draws add a first axis, or are None.
    facts
        What the values measure, and the sample and the model that they come from.
    diagnostics
        Columns with a value for each quantile; only a fit has them.
    origin
        None where the draws belong to no one sample.
    degrees_of_freedom, freedom
        Those of the sampling design, and those of each value; None where an old file
        does not give them. A value with NaN has no standard error.
    categories
        The variables of each set of dummies in the model.
    bounds
        For values of the observed outcome, the lowest and highest that it can take.
    limits
        For structural quantiles, those that lie on a censoring point.
    replicate_scale
        For replicate weights, what their sum of squares is multiplied by.
    supplements
        Further estimates that were made with a fit, and are saved with it.
    resolution
        The size of a value that is only rounding. It is applied at once, and not kept.
    """

    kind: str
    terms: tuple[ReportedTerm, ...]
    quantiles: tuple[float | str, ...]
    values: Floats
    draws: Floats | None
    level: float
    ci_method: str
    outcome: ReportedTerm
    facts: Facts
    notes: tuple[Note, ...]
    origin: Origin | None
    diagnostics: dict[str, tuple[Scalar, ...]] = field(default_factory=dict)
    degrees_of_freedom: int | None = None
    freedom: Floats | None = None
    categories: tuple[tuple[str, ...], ...] = ()
    bounds: tuple[float, ...] = ()
    limits: tuple[float, ...] = ()
    replicate_scale: float | None = None
    weak_iv: WeakIVRecord | None = None
    supplements: tuple["Record", ...] = ()
    resolution: InitVar[Floats | None] = None

    def __post_init__(self, resolution: Floats | None) -> None:
        values = self.values
        draws = self.draws
        if resolution is not None:
            values, draws = without_rounding(values, draws, resolution)
        # A sum's last bit depends on the layout in memory, and must survive saving.
        object.__setattr__(self, "values", np.ascontiguousarray(values, float))
        if draws is not None:
            object.__setattr__(self, "draws", np.ascontiguousarray(draws, float))
        for part, is_sound in self._conditions():
            if not is_sound:
                raise ValueError(f"its parts do not fit together, in its {part}")

    def _conditions(self) -> Iterator[tuple[str, bool]]:
        """Yield each part's name, and whether it is fit to show, save and load."""
        count = len(self.quantiles)
        shape = count, len(self.terms)
        yield "values", self.values.shape == shape and self.values.size > 0
        yield "draws", self.draws is None or self.draws.shape[1:] == shape
        yield "quantiles", all(isinstance(u, float | str) for u in self.quantiles)
        yield "intervals", self.ci_method in CI_METHODS and 0 < self.level < 1
        yield "scale", self.replicate_scale is None or self.replicate_scale > 0
        yield "robust sets", self.weak_iv is None or self.weak_iv.is_sound(count)
        yield "glance", all(map(_is_plain, self.glance.values()))
        yield "freedom", self.freedom is None or self.freedom.shape == shape
        columns = [*self.diagnostics.values(), *self.facts.by_quantile.values()]
        if self.facts.words:
            columns += self.facts.words.by_quantile.values()
        for column in columns:
            yield "facts by quantile", _is_plain(column) and len(column) == count
        for note in self.notes:
            yield "notes", len(note.cases) == len(note.quantiles)
        for stage in self.first_stages:
            yield "first stage", stage.is_sound

    def derived(self, **own: Any) -> "Record":
        """Return a record of other numbers that come from the same fit and draws.

        It inherits what describes the sample, the model and the bootstrap. What is
        about these values themselves, such as a robust set, is left behind.
        """
        inherited: dict[str, Any] = {
            "quantiles": self.quantiles,
            "level": self.level,
            "ci_method": self.ci_method,
            "outcome": self.outcome,
            "notes": self.notes,
            "origin": self.origin,
            "degrees_of_freedom": self.degrees_of_freedom,
            "replicate_scale": self.replicate_scale,
            "categories": self.categories,
        }
        fields = inherited | own
        terms = fields["terms"]
        fields["notes"] = tuple(
            self._passed_on(note, terms) for note in fields["notes"]
        )
        return Record(**fields)

    def _passed_on(self, note: Note, terms: tuple[ReportedTerm, ...]) -> Note:
        """Shorten one of its own warnings. Bias in some terms concerns their users."""
        # A supplement's own warnings are said nowhere else.
        if note in self.notes and (
            not note.quantiles or note.quantiles[0] in self.quantiles
        ):
            note = note.in_short()
        if note.gravity != Gravity.BIAS or not note.terms:
            return note
        biased = [term for term in self.terms if term.name in note.terms]
        used = {variable for term in biased for variable in term.variables}
        names = [t.name for t in terms if not t.parts or used & set(t.variables)]
        return replace(note, terms=(*note.terms, *names))

    @cached_property
    def distribution(self) -> DrawDistribution:
        """The values with their draws. With none, all inference from it is NaN."""
        draws = self.draws
        if draws is None:
            draws = np.full((1, *self.values.shape), np.nan)
        return DrawDistribution(self.values, draws, self.replicate_scale)

    def named(self, cells: Mask) -> list[str]:
        """Name the terms that have a marked cell, in a mask of quantiles by terms."""
        return [self.names[j] for j in np.flatnonzero(cells.any(axis=0))]

    @property
    def reps(self) -> int:
        """The number of draws."""
        return 0 if self.draws is None else len(self.draws)

    @property
    def own_freedom(self) -> Floats:
        """Each value's degrees of freedom. In an old file, those of its clusters."""
        if self.freedom is not None:
            return self.freedom
        has_clusters = self.origin is not None and self.origin.has_clusters
        freedom = self.degrees_of_freedom if has_clusters else None
        return np.full(self.values.shape, freedom or np.inf, float)

    @property
    def on_limit(self) -> Mask:
        """Which values are structural quantiles that lie on a limit, and so bounds."""
        return np.isin(self.values, self.limits)

    @property
    def glance(self) -> dict[str, GlanceValue]:
        """The estimator, the sample and the options, as figures."""
        return self.facts.glance

    @property
    def first_stages(self) -> tuple[FirstStageRecord, ...]:
        """The first stage of each endogenous regressor."""
        return self.facts.first_stages

    @property
    def names(self) -> list[str]:
        """The names of the terms."""
        return [term.name for term in self.terms]


def _is_plain(value: Any) -> bool:
    """Say whether a file can hold a value as it is."""
    if isinstance(value, tuple):
        return all(isinstance(item, Scalar) for item in value)
    return isinstance(value, Scalar)


def check_drawn_values(size: int, remedy: str) -> None:
    """Refuse draws that would not fit in memory, before they are made."""
    if size > MAX_DRAWN_VALUES:
        raise CQIVError(
            f"Draws times quantiles times terms is {size:,}, and the limit is "
            f"{MAX_DRAWN_VALUES:,}. {remedy}"
        )
