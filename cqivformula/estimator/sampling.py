"""The sampling design: how rows were drawn, and so where every variance comes from.

Rows, clusters, two-way clusters, strata and replicate weights are five cases of one
object, and nothing outside this file asks which it has.

A design covers a *population*: the rows that draws are made for. That is the sample
itself or, for a subset or a survey, the user's whole frame.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from cqivformula.arrays import Floats, Ints, Mask, Values
from cqivformula.options import Options, one_or_two
from cqivformula.solvers.scaling import independent_columns, triangle

# Maps some groups' totals t, and a factor f for each, to the sum of f t t', or to the
# part of that matrix which is wanted.
Square = Callable[[Any, Any], Floats]

_AS_NORMAL = 100
# As in R's degf, a replicate is redundant if earlier ones leave this share of it.
_SPANNED = 1e-5
_MOST_RANKED = 1000  # past so many independent replicates, their number hardly matters
_ROWS_AT_ONCE = 2**14


def cross_products(totals: Floats, factors: Floats | float) -> Floats:
    """Return the sum over groups of f t t'."""
    if np.ndim(factors) == 0:
        return factors * (totals.T @ totals)
    return totals.T * factors @ totals


def multipliers(
    kind: str | None, seed: int, b: int, size: int, dimension: int = 0
) -> Floats:
    """Return e for draw b: standard exponentials, or the counts of a resample."""
    rng = _generator(seed, b, dimension)
    if kind == "nonparametric":
        return np.bincount(rng.integers(size, size=size), minlength=size).astype(float)
    return rng.standard_exponential(size)


def _generator(seed: int, b: int, dimension: int = 0) -> np.random.Generator:
    """Seed draw b. It depends on nothing else, so draws can run anywhere."""
    key = (b, dimension) if dimension else (b,)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class Clustering(NamedTuple):
    """Groups of the population's rows.

    Attributes
    ----------
    name
        Its column, or `AN_ARRAY`.
    codes, labels
        Each row's group, or -1 for none, and the groups' labels, in order.
    """

    name: str
    codes: Ints
    labels: pd.Index


def lies_within(inner: Values, outer: Values) -> bool:
    """Say whether each of some groups is inside one of others. Codes of -1 are none."""
    known = (inner >= 0) & (outer >= 0)
    home = np.empty(inner.max() + 1, np.int64)
    home[inner[known]] = outer[known]
    return bool((home[inner[known]] == outer[known]).all())


class Fingerprint(NamedTuple):
    """What decides the draws: their method, their seed, and arrays to be digested."""

    method: str | None
    seed: int
    arrays: tuple[Values, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class SamplingDesign(ABC):
    """How the sample was drawn.

    Attributes
    ----------
    rows
        The places of the sample's rows in the population.
    clusterings
        The groups whose rows share their multipliers, in no dimension, one or two.
    scale
        The variance is this times the draws' sum of squares about the estimate. If it
        is None, it is the draws' own variance, about their mean.
    replicates
        What the user said of any replicate weights, and their count.
    kind_of_errors
        What to call the standard errors that `variances` gives.
    """

    kind_of_errors: ClassVar[str]
    rows: Ints
    clusterings: tuple[Clustering, ...] = ()
    scale: float | None = None
    replicates: dict[str, Any] = field(default_factory=dict)

    @abstractmethod
    def weights(self, w: Floats, b: int, options: Options) -> Floats:
        """Return the sample's weights in draw b."""

    @abstractmethod
    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Estimate the variance of the total of some weighted scores.

        The scores are rows by columns, dense or sparse, from a fit of so many
        `coefficients`. Of several estimates, the most cautious counts.
        """

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> int:
        """Those of a t interval."""

    def errors_of_totals(self, scores: Floats) -> Floats:
        """Return the standard error of the total of each column of weighted scores."""

        def diagonal(sums: Floats, factors: Floats | float) -> Floats:
            return np.sum(sums.T**2 * factors, axis=1)

        return np.sqrt(np.max(self.variances(scores, 1, diagonal), axis=0).clip(0))

    def freedom_of(self, own: Floats) -> Floats:
        """Bound some values' `own` degrees of freedom, by the design's and from below.

        Without clusters they are at least 2, or one outlying row would make t huge.
        """
        fewest = 1 if self.clusterings else 2
        return np.maximum(np.minimum(own, self.degrees_of_freedom), fewest)

    def residual_degrees_of_freedom(self, coefficients: int) -> int:
        """Return those of a linear regression's t statistics."""
        return self.degrees_of_freedom

    def reps(self, options: Options) -> int:
        """Return the number of draws."""
        return options.reps

    def within(self, some: Mask | Ints) -> Self:
        """Return the design of some of the sample's rows."""
        return replace(self, rows=self.rows[some])

    @cached_property
    def clusters(self) -> tuple[Ints, ...]:
        """The cluster of each of the sample's rows, in each dimension."""
        return tuple(one.codes[self.rows] for one in self.clusterings)

    @cached_property
    def cluster_counts(self) -> tuple[int, ...]:
        """How many clusters the sample has rows in, in each dimension."""
        return tuple(int(np.count_nonzero(np.bincount(c))) for c in self.clusters)

    def fingerprint(self, options: Options) -> Fingerprint:
        """Return what two fits of one population share if their draws are paired."""
        codes = tuple(one.codes for one in self.clusterings)
        return Fingerprint(options.bootstrap, options.seed, codes)

    def glance(self, options: Options) -> dict[str, Any]:
        """Name and count its parts."""
        return {
            "cluster": one_or_two(tuple(one.name for one in self.clusterings)),
            "n_clusters": one_or_two(self.cluster_counts),
            "strata": None,
            "n_strata": None,
            "replicates": None,
        }

    def _small_sample_factor(self, groups: int, coefficients: int) -> float:
        """Return the factor of HC1 and CR1: G / (G - 1) times (n - 1) / (n - p)."""
        n = self.rows.size
        if groups < 2 or n <= coefficients:
            return np.nan
        return groups / (groups - 1) * (n - 1) / (n - coefficients)


@dataclass(frozen=True, eq=False, kw_only=True)
class IndependentRows(SamplingDesign):
    """Each of the population's `size` rows has its own multiplier."""

    kind_of_errors = "robust"
    size: int

    def weights(self, w: Floats, b: int, options: Options) -> Floats:
        """Return w times e."""
        e = multipliers(options.bootstrap, options.seed, b, self.size)
        return w * (e if w.size == self.size else e[self.rows])

    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Return White's estimate, HC1."""
        return [square(scores, self._small_sample_factor(self.rows.size, coefficients))]

    @property
    def degrees_of_freedom(self) -> int:
        """One fewer than the rows."""
        return self.rows.size - 1

    def freedom_of(self, own: Floats) -> Floats:
        """Take many degrees of freedom as infinite, which gives the normal."""
        freedom = super().freedom_of(own)
        return np.where(freedom > _AS_NORMAL, np.inf, freedom)

    def residual_degrees_of_freedom(self, coefficients: int) -> int:
        """Return the rows less the coefficients."""
        return self.rows.size - coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class Clusters(SamplingDesign):
    """The rows of a cluster share a multiplier."""

    kind_of_errors = "clustered"

    def weights(self, w: Floats, b: int, options: Options) -> Floats:
        """Return w times e. In two dimensions e is a product (Owen and Eckles)."""
        for dimension, codes in enumerate(self.clusters):
            size = len(self.clusterings[dimension].labels)
            e = multipliers(options.bootstrap, options.seed, b, size, dimension)
            w = w * e[codes]
        return w

    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Return the clustered estimate, CR1."""
        return [self._by(self.clusters[0], scores, coefficients, square)]

    def _by(
        self, codes: Ints, scores: Any, coefficients: int, square: Square
    ) -> Floats:
        codes, present = pd.factorize(codes)
        factor = self._small_sample_factor(len(present), coefficients)
        return square(totals(codes, len(present), scores), factor)

    @property
    def degrees_of_freedom(self) -> int:
        """One fewer than the clusters, in the dimension that has fewer."""
        return min(self.cluster_counts) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoWayClusters(Clusters):
    """Clusters in two dimensions, neither of which lies within the other."""

    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Return the estimate of Cameron, Gelbach and Miller, and each one-way one.

        Theirs is the sum of those two, less that of their cells. It can be negative.
        """
        first, second = self.clusters
        cells = first * len(self.clusterings[1].labels) + second
        by_first, by_second, by_cell = (
            self._by(codes, scores, coefficients, square)
            for codes in (first, second, cells)
        )
        return [by_first + by_second - by_cell, by_first, by_second]


@dataclass(frozen=True, eq=False, kw_only=True)
class Strata(SamplingDesign):
    """Primary sampling units, drawn with replacement within strata.

    Attributes
    ----------
    name
        The column of the strata, or `AN_ARRAY`.
    units
        The unit of each of the population's rows, or -1 for none.
    strata
        The stratum of each unit. Each has at least two.
    """

    kind_of_errors = "stratified"
    name: str
    units: Ints
    strata: Ints

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.strata)

    @cached_property
    def _in_order(self) -> Ints:
        return np.argsort(self.strata, kind="stable")

    def weights(self, w: Floats, b: int, options: Options) -> Floats:
        """Draw n - 1 of a stratum's n units, and scale by n / (n - 1) (Rao and Wu)."""
        n = self._sizes
        starts = np.repeat(np.cumsum(n) - n, n - 1)
        steps = _generator(options.seed, b).integers(np.repeat(n, n - 1))
        counts = np.bincount(self._in_order[starts + steps], minlength=self.strata.size)
        e = counts * (n / (n - 1))[self.strata]
        return w * e[self.units[self.rows]]

    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Sum, over strata, n / (n - 1) times the units' squares about their mean.

        A unit with no row in the sample counts, with a total of zero.
        """
        n = self._sizes
        by_unit = totals(self.units[self.rows], self.strata.size, scores)
        by_stratum = totals(self.strata, n.size, by_unit)
        about_zero = square(by_unit, (n / (n - 1))[self.strata])
        return [about_zero - square(by_stratum, 1 / (n - 1))]

    @cached_property
    def _present(self) -> tuple[Ints, Ints]:
        """The units that have a row in the sample, and their strata."""
        units = np.unique(self.units[self.rows])
        return units, np.unique(self.strata[units])

    @property
    def degrees_of_freedom(self) -> int:
        """The units less the strata, of those that have a row in the sample.

        If that leaves none, every unit of those strata counts.
        """
        units, strata = self._present
        return units.size - strata.size or int((self._sizes[strata] - 1).sum())

    def fingerprint(self, options: Options) -> Fingerprint:
        """Leave out the option `bootstrap`, whose two values draw alike here."""
        method = options.bootstrap and "stratified"
        return Fingerprint(method, options.seed, (self.units, self.strata))

    def glance(self, options: Options) -> dict[str, Any]:
        """Count the strata that have a row in the sample."""
        return super().glance(options) | {
            "strata": self.name,
            "n_strata": self._present[1].size,
            "bootstrap": options.bootstrap and "stratified",
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Replicates(SamplingDesign):
    """A survey's own replicate weights: draw r is the estimator under column r.

    Attributes
    ----------
    w, columns
        The full-sample weights and each replicate's, which are never negative.
    name
        The first column and the last.
    digest
        What shows that another fit has used the same columns.
    """

    kind_of_errors = "replicate-weight"
    w: Floats
    columns: tuple[Values, ...]
    name: str
    digest: str

    def weights(self, w: Floats, b: int, options: Options) -> Floats:
        """Return column b."""
        return self._column(b)

    def _column(self, r: int) -> Floats:
        return self.columns[r][self.rows].astype(float, copy=False)

    def variances(
        self, scores: Any, coefficients: int, square: Square = cross_products
    ) -> list[Floats]:
        """Return the scale times the replicates' squares about the sample's total."""
        w = self.w[self.rows]
        changes = [(self._column(r) / w - 1) @ scores for r in range(len(self.columns))]
        return [square(np.array(changes), self.scale)]

    @cached_property
    def _rank(self) -> int:
        columns = self.columns[:_MOST_RANKED]

        def blocks() -> Iterator[Floats]:
            for start in range(0, self.rows.size, _ROWS_AT_ONCE):
                rows = self.rows[start : start + _ROWS_AT_ONCE]
                yield np.array([column[rows] for column in columns], float).T

        r = triangle(blocks, len(columns))
        return len(independent_columns(r, _SPANNED * np.linalg.norm(r, axis=0)))

    @property
    def degrees_of_freedom(self) -> int:
        """One fewer than the replicates' rank, on the sample's rows."""
        return max(self._rank - 1, 1)

    def reps(self, options: Options) -> int:
        """Return the number of columns."""
        return len(self.columns)

    def fingerprint(self, options: Options) -> Fingerprint:
        """Name the columns and the scale. There is no seed."""
        method = f"{len(self.columns)} replicates, with a scale of {self.scale:.12g}"
        return Fingerprint(options.bootstrap and method, 0, (np.array([self.digest]),))

    def glance(self, options: Options) -> dict[str, Any]:
        """Name the columns, which take the place of a seed."""
        if options.bootstrap is None:
            return super().glance(options)
        return super().glance(options) | {"seed": None, "replicates": self.name}


def totals(codes: Ints, groups: int, scores: Any) -> Any:
    """Add up the rows of some scores within groups."""
    if sparse.issparse(scores):
        places = codes, np.arange(codes.size)
        members = sparse.csr_array((np.ones(codes.size), places), (groups, codes.size))
        return members @ scores
    sums = [np.bincount(codes, column, groups) for column in scores.T]
    return np.reshape(sums, (len(sums), groups)).T
