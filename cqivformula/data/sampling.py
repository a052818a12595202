"""The arguments that say how the sample was drawn, read as one sampling design."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.data.clusters import (
    coded,
    given_clusters,
    given_groups,
    refuse_like_strata,
    refuse_one_cluster,
    without_nested,
)
from cqivformula.data.reading import UserData
from cqivformula.data.replicates import (
    ReplicateWeights,
    read_replicates,
    replicate_columns,
)
from cqivformula.data.sample import Given, Subset, argument, given
from cqivformula.errors import CQIVError, listing, shown
from cqivformula.estimator.interface import Estimator
from cqivformula.estimator.sampling import (
    Clustering,
    Clusters,
    IndependentRows,
    SamplingDesign,
    Strata,
    TwoWayClusters,
)
from cqivformula.notes import Notes


class SamplingArguments(NamedTuple):
    """The arguments as the user gave them. Any `replicates` came as ``bootstrap``."""

    weights: Any = None
    cluster: Any = None
    strata: Any = None
    subset: Any = None
    replicates: ReplicateWeights | None = None

    def check(self, estimator: Estimator, notes: Notes, *, endogenous: bool) -> None:
        """Refuse those that cannot go together, and warn of those that are idle."""
        options = estimator.options
        groups = [n for n in ("cluster", "strata") if getattr(self, n) is not None]
        if groups and options.bootstrap is None:
            verb = "has" if len(groups) == 1 else "have"
            but = ", except on the first stage's F statistic" if endogenous else ""
            notes.warn(f"{listing(groups)} {verb} no effect with bootstrap=None{but}.")
        is_survey = self.strata is not None or self.replicates is not None
        if is_survey and not estimator.conventions.has_extensions:
            raise CQIVError(
                "The Stata command has no strata or replicate weights, so it has no "
                'conventions for them. Leave out compat="stata".'
            )
        if self.replicates is None:
            return
        chosen = [
            name
            for name in ("reps", "seed")
            if getattr(options, name) != getattr(estimator.defaults, name)
        ]
        if idle := chosen + groups:
            raise CQIVError(
                "Replicate weights hold the survey's whole design, and are the draws "
                f"themselves. Leave out {listing(idle)}."
            )
        if self.replicates.method == "jackknife" and estimator.fits_quantiles:
            raise CQIVError(
                "A jackknife does not estimate the variance of a quantile, so only "
                "tobit() takes one. Use the survey's strata= and cluster= instead, or "
                "its BRR or bootstrap weights."
            )


@dataclass(frozen=True)
class GivenDesign:
    """The columns behind a design, before the sample's rows are known."""

    table: UserData
    weights: Given | None
    clusters: list[Given]
    strata: Given | None
    replicates: ReplicateWeights | None
    replicate_names: list[str]

    @classmethod
    def of(cls, arguments: SamplingArguments, table: UserData) -> "GivenDesign":
        """Find the columns."""
        weights = given(arguments.weights, "weights", table)
        clusters = given_clusters(arguments.cluster, table)
        strata = given_groups(arguments.strata, "strata", table)
        if strata and len(clusters) > 1:
            raise CQIVError(
                "With strata, cluster is the one column of primary sampling units. "
                "They are nested in the strata for you, so name only them."
            )
        names = []
        if arguments.replicates:
            names = replicate_columns(arguments.replicates, weights, table)
        return cls(table, weights, clusters, strata, arguments.replicates, names)

    @property
    def columns(self) -> list[Given]:
        """Those that a row must have a value of, to be in the sample."""
        return [one for one in (self.weights, *self.clusters, self.strata) if one]

    def covers_frame(self, subset: Subset) -> bool:
        """Say whether draws are made for the whole frame, or for the sample alone."""
        return bool(subset.name or self.strata or self.replicates)

    def design(
        self, rows: Ints, w: Floats, subset: Subset, notes: Notes
    ) -> SamplingDesign:
        """Return the design of the sample, which is some `rows` of the frame."""
        if self.replicates and self.weights:
            return read_replicates(
                self.replicates,
                self.replicate_names,
                self.weights,
                self.table,
                rows,
                w,
                notes,
            )
        population = rows
        places = np.arange(rows.size)
        if self.covers_frame(subset):
            population = np.arange(len(self.table))
            places = rows
        found = [coded(dimension, population) for dimension in self.clusters]
        if self.strata:
            return _stratified(coded(self.strata, population), found, places)
        for clustering in found:
            refuse_one_cluster(clustering, places)
        clusterings = without_nested(found, notes)
        if len(clusterings) == 2:
            refuse_like_strata(clusterings)
            return TwoWayClusters(rows=places, clusterings=clusterings)
        if clusterings:
            return Clusters(rows=places, clusterings=clusterings)
        return IndependentRows(rows=places, size=population.size)


def _stratified(strata: Clustering, clusters: list[Clustering], rows: Ints) -> Strata:
    """Nest the units in their strata. With no clusters, each row is a unit."""
    within = clusters[0].codes if clusters else np.arange(strata.codes.size)
    is_known = (strata.codes >= 0) & (within >= 0)
    width = int(within.max()) + 1
    all_cells = np.unique((strata.codes * width + within)[is_known])
    lonely = np.flatnonzero(np.bincount(all_cells // width) == 1)
    in_sample = np.intersect1d(lonely, strata.codes[rows])
    if in_sample.size:
        raise _lonely(strata, in_sample, "unit" if clusters else "row")
    is_known &= ~np.isin(strata.codes, lonely)  # outside the sample, they add nothing
    units = np.full(within.size, -1)
    units[is_known], cells = pd.factorize(
        (strata.codes * width + within)[is_known], sort=True
    )
    stratum_of_unit, _ = pd.factorize(cells // width)
    nested: tuple[Clustering, ...] = ()
    if clusters:
        own = clusters[0].labels[cells % width]
        labels = pd.MultiIndex.from_arrays([strata.labels[cells // width], own])
        nested = (Clustering(clusters[0].name, units, labels.to_flat_index()),)
        refuse_one_cluster(nested[0], rows)
    return Strata(
        rows=rows,
        clusterings=nested,
        name=strata.name,
        units=units,
        strata=stratum_of_unit,
    )


def _lonely(strata: Clustering, lonely: Ints, unit: str) -> CQIVError:
    labels = listing(shown(label) for label in strata.labels[lonely])
    which = f"stratum {labels} has" if lonely.size == 1 else f"strata {labels} have"
    return CQIVError(
        f"In {argument('strata', strata.name)}, {which} only one {unit}, which gives "
        "no variance. If the data was filtered, pass the whole frame, and choose its "
        "rows with subset=. Otherwise merge such a stratum with a neighbour."
    )
