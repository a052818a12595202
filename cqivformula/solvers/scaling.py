"""A change of basis that frees the solvers' tolerances from the columns' units."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.solvers.coefficients import DRIFT
from cqivformula.solvers.matrix import Matrix, fitted_values

# Columns that are mostly zero are stored sparsely, once there are enough to pay.
_SPARSE_SHARE = 0.2
_SPARSE_COLUMNS = 8
# A row this many spreads from the centre counts as if it were just that far.
_OUTLIER = 50.0
_ROWS_AT_ONCE = 8192
# A column's spread is raised until this quantile lies within so many spreads.
_FAR_QUANTILE = 0.95
_FAR_SPREADS = 10
# Per unit of length, a coefficient's smaller move along a null direction is rounding.
_DRIFT_ROUNDING = 1e-8
# Added to each row's squared length, to keep it away from zero.
_MIN_SQUARED_NORM = 1e-6
# A column is nearly dependent, or redundant, if earlier ones leave only so much of it.
_NEARLY_DEPENDENT = 1e-3
_REDUNDANT = 1e-13


def spread(values: Floats) -> float:
    """Return the median non-zero distance from the median: no outlier moves it."""
    distances = np.abs(values - np.median(values))
    distances = distances[distances > 0]
    if not distances.size:
        return float(abs(values[0]) or 1.0)
    return float(np.median(distances))


@dataclass(frozen=True)
class Scaling:
    """The map from X to XT, whose dense columns are about orthonormal.

    Sparse columns are only rescaled, so that they stay sparse. A fit gamma on XT is
    the fit T gamma on X.
    """

    transform: Floats
    sparse: Ints

    @classmethod
    def of(
        cls, x: Floats, w: Floats, levels: int = 0, *, robust: bool = True
    ) -> "Scaling":
        """Choose the basis for a matrix and its weights; see `Absorbing` for `levels`.

        A `robust` basis suits the bulk of the rows, as pivots need. Least squares
        needs the other kind, in which an outlier counts in full.
        """
        if levels:
            return Absorbing.within(x, w, levels, robust)
        p = x.shape[1]
        share = w / w.sum()
        mostly_zero = _mostly_zero(x)
        if mostly_zero.sum() < _SPARSE_COLUMNS:
            mostly_zero[:] = False
        dense = np.flatnonzero(~mostly_zero)
        sparse = np.flatnonzero(mostly_zero)
        transform = np.zeros((p, p))
        if dense.size:
            transform[dense, : dense.size] = _whitening(x, dense, share, robust)
        for position, j in enumerate(sparse, dense.size):
            root_mean_square = np.sqrt(np.sum(share * x[:, j] ** 2))
            transform[j, position] = 1 / (root_mean_square or 1.0)
        return cls(transform, sparse)

    def apply(self, x: Floats) -> Matrix:
        """Return XT."""
        scaled = self._unmeasured(x)
        return scaled._replace(norms=_norms(scaled.values))

    def _unmeasured(self, x: Floats) -> Matrix:
        """Return XT, with its rows' lengths still to be filled in."""
        n, p = x.shape
        dense = p - self.sparse.size
        columns = np.empty((0, n), np.int64)
        plain = Matrix(packed(x.T), columns, np.empty(n), p)
        values = fitted_values(plain, self.transform.T[:dense])
        if self.sparse.size:
            # A row's non-zeros take its slots in turn, and its other slots hold zeros.
            row, j = np.nonzero((x != 0)[:, self.sparse])
            slot = np.arange(row.size) - np.searchsorted(row, row)
            columns = np.full((slot.max(initial=0) + 1, n), dense)
            columns[slot, row] = dense + j
            values = np.vstack([values, np.zeros(columns.shape)])
            factor = self.transform[self.sparse[j], dense + j]
            values[dense + slot, row] = x[row, self.sparse[j]] * factor
        return Matrix(values, columns, plain.norms, p)

    def replacing(self, x: Floats, positions: Sequence[int], values: Floats) -> Matrix:
        """Return XT with other values in some columns of X, without a copy of X."""
        if not self.can_change(positions):
            x = np.array(x, order="F")
            x[:, positions] = values
            return self.apply(x)
        scaled = self._unmeasured(x)
        self.change(scaled, positions, values, [x[:, j] for j in positions])
        return scaled

    def can_change(self, positions: Sequence[int]) -> bool:
        """Say whether some columns of X are dense, as `change` needs."""
        return set(positions).isdisjoint(self.sparse.tolist())

    def change(
        self,
        scaled: Matrix,
        positions: Sequence[int],
        values: Floats,
        before: Sequence[Floats],
    ) -> None:
        """Update XT in place, for new `values` in some columns of X."""
        for start in range(0, len(values), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            block = scaled.values[:, rows]
            for j, new, old in zip(positions, values.T, before, strict=True):
                change = new[rows] - old[rows]
                for k in self.transform[j].nonzero()[0]:
                    block[k] += self.transform[j, k] * change
            scaled.norms[rows] = _norms(block)

    def restore(self, gamma: Floats) -> Floats:
        """Turn rows of coefficients on XT into coefficients on X."""
        return np.einsum("kj,ij->ki", gamma, self.transform)

    def direction(self, position: int) -> Floats:
        """Return the coefficients on XT whose fit is one column of X."""
        is_column = np.arange(len(self.transform)) == position
        return np.linalg.solve(self.transform, is_column)

    def drift(self, null: Floats) -> Floats:
        """Restore directions that are not identified, without their rounding errors."""
        drift = self.restore(null)
        return np.where(np.abs(drift) > _DRIFT_ROUNDING * self._lengths(), drift, 0.0)

    def identified(self, gamma: Floats, null: Floats) -> Floats:
        """Restore coefficients, with NaN for those that move along `null`."""
        return np.where(self.drift(null) != 0, np.nan, self.restore(gamma))

    def _lengths(self) -> Floats:
        """Return the most that a unit move of gamma changes each coefficient on X."""
        return np.sqrt(np.sum(self.transform**2, axis=1))

    def part(
        self, positions: Sequence[int], gamma: Floats
    ) -> Callable[[Floats], Floats]:
        """Return the map from values of some columns of X to their part of each fit."""
        beta = self.restore(gamma)[:, positions]
        return lambda values: beta @ values.T

    def combination(
        self, positions: Sequence[int], a: Floats, gamma: Floats, null: Floats
    ) -> Floats:
        """Return a_k'beta_k over some columns, with NaN where it moves along `null`."""
        scaled = np.einsum("ki,ij->kj", a, self.transform[list(positions)])
        gamma = gamma[:, : scaled.shape[1]]
        null = null[:, : scaled.shape[1]]
        drift = np.abs(np.sum(scaled * null, axis=1))
        is_free = drift > DRIFT * np.linalg.norm(scaled, axis=1)
        return np.where(is_free, np.nan, np.sum(scaled * gamma, axis=1))


@dataclass(frozen=True)
class Absorbing(Scaling):
    """The scaling of a matrix whose first column holds levels, coded 0, 1, ...

    That column stands for an intercept and a dummy for each level after the first.
    Their coefficients are the first, and those after all of the other columns'. The
    solvers get the other columns less their medians by level, then a dummy for each.
    """

    inner: Scaling
    centres: Floats  # other columns by levels

    @classmethod
    def within(cls, x: Floats, w: Floats, levels: int, robust: bool) -> "Absorbing":
        """Choose the basis for the variation within levels."""
        codes = x[:, 0].astype(np.int64)
        centres = np.zeros((x.shape[1] - 1, levels))
        for j in np.flatnonzero(~_mostly_zero(x[:, 1:])):
            medians = pd.Series(x[:, j + 1]).groupby(codes).median()
            centres[j, medians.index] = medians
        inner = Scaling.of(x[:, 1:] - centres[:, codes].T, w, robust=robust)
        # The column of codes gets a first row of zeros.
        transform = np.pad(inner.transform, ((1, 0), (0, 0)))
        return cls(transform, inner.sparse + 1, inner, centres)

    def _unmeasured(self, x: Floats) -> Matrix:
        """Return the scaled columns, with each row's dummy in a last slot."""
        codes = x[:, 0].astype(np.int64)
        p, levels = self.centres.shape
        centred = (x.T[1:] - self.centres.take(codes, 1)).T
        values, columns, norms, *_ = self.inner._unmeasured(centred)
        del centred  # it is as large as X, and `vstack` is about to make another copy
        values = np.vstack([values, np.ones(codes.size)])
        columns = np.vstack([columns, p + codes])
        return Matrix(values, columns, norms, p + levels, levels)

    def restore(self, gamma: Floats) -> Floats:
        """Return the intercept, the other columns' coefficients, and the dummies'."""
        beta = self.inner.restore(gamma[:, : len(self.centres)])
        effects = gamma[:, len(self.centres) :] - beta @ self.centres
        intercept = effects[:, :1]
        return np.hstack([intercept, beta, effects[:, 1:] - intercept])

    def part(
        self, positions: Sequence[int], gamma: Floats
    ) -> Callable[[Floats], Floats]:
        """Return the map from values of some columns of X to their part of each fit."""
        linear_part = super().part(positions, gamma)
        if positions[0] != 0:  # the column of codes is not among them
            return linear_part
        dummies = self.restore(gamma)[:, len(self.transform) :]
        effects = np.pad(dummies, ((0, 0), (1, 0)))  # the first level's is zero
        is_linear = np.arange(len(positions)) > 0

        def part_with_levels(values: Floats) -> Floats:
            linear = linear_part(values * is_linear)
            codes = values[:, 0].astype(np.int64)
            return linear + effects[:, codes]

        return part_with_levels

    def direction(self, position: int) -> Floats:
        """Return the coefficients whose fit is one column, other than the levels'."""
        return np.append(self.inner.direction(position - 1), self.centres[position - 1])

    def _lengths(self) -> Floats:
        """Return those of the intercept, of the other columns, and of the dummies."""
        shifts = self.inner.transform.T @ (self.centres - self.centres[:, :1])
        first = np.linalg.norm(self.inner.transform.T @ self.centres[:, 0])
        dummies = 1 + np.linalg.norm(shifts[:, 1:], axis=0)
        return np.concatenate([[1 + first], self.inner._lengths(), dummies])


def _norms(values: Floats) -> Floats:
    """Return the `norms` of a `Matrix` that has these `values`."""
    return np.sqrt(np.einsum("ji,ji->i", values, values) + _MIN_SQUARED_NORM)


def _mostly_zero(x: Floats) -> Mask:
    """Say which columns have few enough non-zeros to be stored sparsely."""
    most = _SPARSE_SHARE * len(x)
    return np.array([np.count_nonzero(column) <= most for column in x.T], bool)


def _reach(values: Floats, centre: float) -> float:
    """Return a spread by which few rows are outliers, even if most differ by dust."""
    distances = np.sort(np.abs(values[values != centre] - centre))
    if not distances.size:
        return abs(centre) or 1.0
    ranks = np.linspace(0, 1, distances.size)
    middle, far = np.interp([0.5, _FAR_QUANTILE], ranks, distances)
    return float(max(middle, far / _FAR_SPREADS))


def triangle(blocks: Callable[[], Iterator[Floats]], width: int) -> Floats:
    """Return the square R of the QR decomposition of a matrix that comes in blocks."""
    r: Any = np.zeros((width, width))
    gram = sum((block.T @ block for block in blocks()), r)
    with suppress(np.linalg.LinAlgError):
        quick: Any = np.linalg.cholesky(gram).T
        if (quick.diagonal() > _NEARLY_DEPENDENT * np.sqrt(gram.diagonal())).all():
            return quick
    # The cross products have too few digits for nearly dependent columns.
    for block in blocks():
        r = np.linalg.qr(np.vstack([r, block]), mode="r")
    return r


def independent_columns(r: Floats, least: Floats) -> list[int]:
    """List the columns of which earlier ones leave more than their `least` length."""
    basis = np.empty((0, len(r)))
    kept = []
    for j, column in enumerate(r.T):
        left = column - (basis @ column) @ basis
        left -= (basis @ left) @ basis  # a second pass removes the first's rounding
        if np.linalg.norm(left) > least[j]:
            basis = np.vstack([basis, left / np.linalg.norm(left)])
            kept.append(j)
    return kept


def _whitening(x: Floats, dense: Ints, share: Floats, robust: bool) -> Floats:
    """Return the inverse of R, in the QR decomposition of the weighted dense columns.

    If `robust`, an outlying row is first shrunk to `_OUTLIER` spreads from the centre.
    """
    stride = 1 + len(x) // _ROWS_AT_ONCE
    some = x[::stride, dense]
    centres = np.median(some, axis=0)
    spreads = np.array(list(map(_reach, some.T, centres)))

    def blocks() -> Iterator[Floats]:
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            block = x.T[dense, rows]
            factor = np.sqrt(share[rows])
            reach = np.maximum(block.max(axis=1) - centres, centres - block.min(axis=1))
            if robust and (reach > _OUTLIER * spreads).any():
                distance = np.max(np.abs(block.T - centres) / spreads, axis=1)
                factor /= np.maximum(1, distance / _OUTLIER)
            block *= factor
            yield block.T

    r = triangle(blocks, dense.size)
    signs = np.where(np.diag(r) < 0, -1, 1)
    r *= signs[:, None]
    # What is left of a redundant column is rounding, which must not be magnified.
    lengths = np.linalg.norm(r, axis=0)
    for j in np.flatnonzero(np.diag(r) <= _REDUNDANT * lengths):
        r[j, j] = lengths[j] or 1.0
    return solve_triangular(r, np.eye(dense.size))
