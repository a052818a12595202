"""How many clusters, in effect, each estimate rests on.

A combination a'beta of least squares is the sum over rows of w x~ Y, where
x~ = X (X'WX)^-1 a. For one coefficient, x~ is in proportion to its column's residual on
the others. Let h_g be cluster g's share of the sum of (w x~)^2: its partial leverage,
as in MacKinnon, Nielsen and Webb (2023). The estimate then rests on 1 / sum h_g^2
clusters. Without clusters, each row is one.

An absorbed category is taken out by its levels' means, and never becomes dummies.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.estimator.sampling import SamplingDesign, totals

_CELLS = 2**22  # of rows by combinations, at once
# A direction with under this share of the weight in X'WX is not identified.
_NO_WEIGHT = 1e-11
# A cluster that leaves the others under this share of a direction holds all of it.
_NOTHING_LEFT = 1e-8
# A combination with under this share of its length along a direction does not use it.
_NO_PART = 1e-6


class Reliance(NamedTuple):
    """What some combinations rest on.

    Attributes
    ----------
    freedom
        The degrees of freedom of their t intervals.
    largest
        The largest h_g.
    needs_one
        Whether there is a cluster without which they are not identified.
    """

    freedom: Floats
    largest: Floats
    needs_one: Mask


class _Alone(NamedTuple):
    """The directions that one cluster alone identifies, as columns.

    Attributes
    ----------
    levels, shifts
        The levels that it shares with others, and how far its leaving would move their
        means along those directions.
    """

    directions: Floats
    levels: Ints
    shifts: Floats


class Leverage:
    """A regression on some `rows` of the sample, which `x` holds.

    `levels` is as in `Design`, and `transform` scales the whole sample's columns.
    """

    def __init__(
        self,
        x: Floats,
        w: Floats,
        rows: Mask,
        levels: int,
        transform: Floats,
        design: SamplingDesign,
    ) -> None:
        self.design = design
        self.w = w[rows] / w.sum()
        self.groups = [codes[rows] for codes in design.clusters]
        self.columns = x.shape[1]
        self.codes = x[:, 0].astype(np.int64) if levels else None
        z = x @ transform
        self.level_weights = np.empty(0)
        means = np.empty((0, z.shape[1]))
        if self.codes is not None:
            weights = np.bincount(self.codes, self.w, levels)
            self.level_weights = np.where(weights > 0, weights, np.inf)
            means = totals(self.codes, levels, z * self.w[:, None])
            means /= self.level_weights[:, None]
            z -= means[self.codes]
        sizes, directions = np.linalg.eigh(z.T * self.w @ z)
        kept = sizes > max(_NO_WEIGHT, 1e-14 * sizes[-1])
        whitening = directions[:, kept] / np.sqrt(sizes[kept])
        # From here on, Z'WZ is the identity.
        self.z = z @ whitening
        self.means = means @ whitening
        self.basis = transform @ whitening
        dimensions = self.groups or [np.arange(self.w.size)]
        self.alone = [one for codes in dimensions for one in self._alone(codes)]
        self.is_in_one = np.zeros(levels, bool)
        for codes in dimensions if levels else ():
            level_of_cell, _, _ = self._cells(codes)
            self.is_in_one |= np.bincount(level_of_cell, minlength=levels) == 1

    def of(self, a: Floats) -> Reliance:
        """Describe combinations, one in each row. They may leave out the dummies."""
        size = max(_CELLS // self.w.size, 1)
        parts = [self._of(a[start : start + size]) for start in range(0, len(a), size)]
        return Reliance(*map(np.concatenate, zip(*parts, strict=True)))

    def _of(self, a: Floats) -> Reliance:
        on_levels = np.zeros((len(a), self.is_in_one.size))
        if self.codes is not None:
            dummies = a[:, self.columns :]
            on_levels[:, 0] = a[:, 0] - dummies.sum(axis=1)
            on_levels[:, 1 : 1 + dummies.shape[1]] = dummies
        on_z = a[:, : self.columns] @ self.basis - on_levels @ self.means
        x_tilde = on_z @ self.z.T
        if on_levels.any():
            x_tilde += (on_levels / self.level_weights)[:, self.codes]
        squares = (self.w * x_tilde) ** 2
        total = squares.sum(axis=1, keepdims=True)
        shares = squares / np.where(total > 0, total, 1)
        by_cluster = [totals(g, g.max() + 1, shares.T).T for g in self.groups]
        concentration = np.max([(h**2).sum(1) for h in by_cluster or [shares]], axis=0)
        largest = np.max([h.max(1) for h in by_cluster or [shares]], axis=0)

        scale = _NO_PART * np.linalg.norm(on_z, axis=1)
        needs_one = np.any(np.abs(on_levels[:, self.is_in_one]) > 1e-12, axis=1)
        for directions, levels, shifts in self.alone:
            parts = on_z @ directions + on_levels[:, levels] @ shifts
            needs_one |= np.linalg.norm(parts, axis=1) > scale + 1e-12 * on_levels.any(
                1
            )
        with np.errstate(divide="ignore"):
            freedom = self.design.freedom_of(1 / concentration - 1)
        return Reliance(freedom, largest, needs_one)

    def _cells(self, clusters: Ints) -> tuple[Ints, Ints, Ints]:
        """Cross levels with clusters: give each cell's two, and each row's cell."""
        assert self.codes is not None
        count = clusters.max() + 1
        cells, cell_of_row = np.unique(
            self.codes * count + clusters, return_inverse=True
        )
        return cells // count, cells % count, cell_of_row

    def _alone(self, clusters: Ints) -> Iterator[_Alone]:
        """Find the directions in which Z'WZ is singular without some one cluster.

        It loses the cluster's own rows and, from each level that the cluster shares,
        s s' / (the weight that is left), where s sums w z over the cluster's part. The
        trace of that loss is the cluster's leverage, which must reach 1.
        """
        count = clusters.max() + 1
        own = self.z * np.sqrt(self.w)[:, None]
        leverage = np.bincount(clusters, np.einsum("ij,ij->i", own, own), count)
        level = cluster = np.empty(0, np.int64)
        sums = np.empty((0, own.shape[1]))
        left = np.empty((0, 1))
        if self.codes is not None:
            level, cluster, cell_of_row = self._cells(clusters)
            is_shared = np.bincount(level)[level] > 1
            sums = totals(cell_of_row, level.size, self.z * self.w[:, None])[is_shared]
            left = self.level_weights[level] - np.bincount(cell_of_row, self.w)
            left = np.maximum(left[is_shared, None], np.finfo(float).tiny ** 0.5)
            level, cluster = level[is_shared], cluster[is_shared]
            leverage += np.bincount(cluster, np.sum(sums**2 / left, axis=1), count)
        for g in np.flatnonzero(leverage > 1 - _NOTHING_LEFT):
            its = cluster == g
            loss = np.vstack([own[clusters == g], sums[its] / np.sqrt(left[its])])
            _, sizes, directions = np.linalg.svd(loss, full_matrices=False)
            whole = directions[sizes**2 > 1 - _NOTHING_LEFT].T
            if whole.size:
                yield _Alone(whole, level[its], sums[its] / left[its] @ whole)
