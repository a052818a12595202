"""The strength of the instruments, and how much of the estimate rests on them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigh

from cqivformula.arrays import Floats, Ints, Mask, packed
from cqivformula.estimator.sampling import SamplingDesign
from cqivformula.estimator.setup import Sample
from cqivformula.solvers.least_squares import least_squares, solve_normal
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.scaling import Scaling, independent_columns, triangle

_ROWS_AT_ONCE = 2**15
# A variance below this share of the one under equal, independent errors is zero.
_SINGULAR = 1e-10
# A column is redundant if earlier ones leave less than this share of its length.
_SPANNED = 1e-10
# The coefficients of an exact fit are rounded to so many decimals.
_EXACT_DECIMALS = 10
# Added to a length, so that a column of zeros can be divided by it.
_TINY = 1e-300


class Strength(NamedTuple):
    """The regression of D on R, with the instruments' strength and their share.

    Its variance is the sampling design's.

    Attributes
    ----------
    f
        The Wald statistic over its degrees of freedom; NaN if the variance is singular.
        With several regressors it is that of Sanderson and Windmeijer (2016).
    effective_f
        Its counterpart by Montiel Olea and Pflueger (2013), which needs no inverse.
    share
        The instruments' partial R squared for D, given the controls and control terms.
    """

    coef: Floats
    se: Floats
    f: float
    effective_f: float
    share: float


class _Linear(NamedTuple):
    """The arrays of a `Sample` that the linear first stage uses."""

    d: Floats
    r: Floats
    w: Floats
    design: SamplingDesign
    levels: int
    nested: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        """The number of coefficients, less fixed effects that lie within clusters."""
        dummies = 0 if 0 in self.nested else max(self.levels - 1, 0)
        return self.r.shape[1] + dummies - len(set(self.nested) - {0})


class _Regression(NamedTuple):
    """A least-squares fit on the scaled R.

    Attributes
    ----------
    variances, classical
        The design's estimates of the variance of `gamma`, and the one that holds under
        equal, independent errors.
    """

    gamma: Floats
    residual: Floats
    variances: list[Floats]
    classical: Floats


def strength(whole: Sample, controls: Mapping[int, Floats] = {}) -> list[Strength]:
    """Describe each regressor's first stage, given any `controls` that lack a residual.

    With q instruments and k regressors, F is the Wald statistic that the instruments'
    coefficients are zero, over q - k + 1.
    """
    assert whole.d is not None and whole.r is not None
    w = packed(whole.w)
    given = _Linear(whole.d, whole.r(), w, whole.design, whole.levels, whole.nested)
    return _strength(given, whole.instruments, controls)


def _strength(
    given: _Linear, instruments: Sequence[int], controls: Mapping[int, Floats]
) -> list[Strength]:
    w = given.w
    sample = _demeaned(given)
    shares = [1.0] * len(sample.d)  # given the residual, only the instruments move D
    for j, control in controls.items():
        within = _within(given, control) if sample.levels else control
        shares[j] = _share(sample, sample.d[j], instruments, within)

    scaling = Scaling.of(sample.r, w, robust=False)
    r = scaling.apply(sample.r)
    transform = scaling.transform  # from the scaled coefficients to the user's
    # An orthonormal basis of the restrictions frees the test from the columns' units.
    basis, _ = np.linalg.qr(transform[list(instruments)].T)
    restrictions = basis.T
    # With fewer instruments than regressors, the statistic itself is zero.
    freedom = max(len(instruments) - len(sample.d) + 1, 1)

    moved = _moved(sample, r, instruments) if len(sample.d) > 1 else None
    found = []
    for j, d in enumerate(sample.d):
        fit = _regress(sample, r, transform, d)
        coef = transform @ fit.gamma
        diagonals = [np.sum(transform @ v * transform, axis=1) for v in fit.variances]
        se = _largest_root(diagonals)
        if sample.levels:
            coef, se = _with_dummies(
                given, j, sample.r @ transform, transform, coef, se, fit.residual
            )

        tested = fit
        if moved is not None:
            rest = _conditional(sample, moved, j)
            tested = _regress(sample, r, transform, rest)
        wald, effective = _least_wald(tested, restrictions)

        everyone_complies = np.abs(fit.residual).max() <= _SPANNED * np.ptp(d)
        if everyone_complies:
            wald = effective = np.inf
            coef = coef.round(_EXACT_DECIMALS) + 0.0  # no -0.0
            se = np.zeros(se.size)
        found.append(Strength(coef, se, wald / freedom, effective / freedom, shares[j]))
    return found


def _regress(sample: _Linear, r: Matrix, transform: Floats, d: Floats) -> _Regression:
    """Regress d on `r`, which is the sample's R times `transform`."""
    gamma = least_squares(r, d, sample.w)
    residual = d - fitted_values(r, gamma[None])[0]
    variances, classical = _variances(sample, transform, residual)
    return _Regression(gamma, residual, variances, classical)


def _least_wald(fit: _Regression, restrictions: Floats) -> tuple[float, float]:
    """Return the two statistics of `_wald`, each under the most cautious variance."""
    pi = restrictions @ fit.gamma
    classical = restrictions @ fit.classical @ restrictions.T
    statistics = [
        _wald(pi, restrictions @ variance @ restrictions.T, classical)
        for variance in fit.variances
    ]
    wald, effective = np.fmin.reduce(statistics).tolist()
    return wald, effective


def effective_f_within(sample: Sample, rows: Mask) -> float:
    """Return one regressor's effective F, as if some rows were the whole sample."""
    assert sample.d is not None and sample.r is not None
    r = sample.r()[rows]
    levels = 0
    if sample.levels:
        r[:, 0], present = pd.factorize(r[:, 0])
        levels = len(present)
    design = sample.design.within(rows)
    part = _Linear(sample.d[:, rows], r, sample.w[rows], design, levels)
    controls, instruments = _independent_columns(part, sample.instruments)
    if not instruments:
        return 0.0
    kept = np.asfortranarray(r[:, [*controls, *instruments]])
    nested = tuple(k for k, j in enumerate(controls) if j in sample.nested)
    places = range(len(controls), kept.shape[1])
    return _strength(part._replace(r=kept, nested=nested), places, {})[0].effective_f


def _independent_columns(
    sample: _Linear, instruments: Sequence[int]
) -> tuple[list[int], list[int]]:
    """Return the controls and the instruments that earlier ones do not span."""
    order = [j for j in range(sample.r.shape[1]) if j not in instruments]
    order += instruments
    lengths = np.linalg.norm(sample.r, axis=0)
    r = _demeaned(sample).r

    def blocks() -> Iterator[Floats]:
        for start in range(0, len(r), _ROWS_AT_ONCE):
            yield r[start : start + _ROWS_AT_ONCE, order]

    least = _SPANNED * lengths[order]
    least[0] = 0  # the intercept, in whose place R may hold codes
    kept = [order[k] for k in independent_columns(triangle(blocks, len(order)), least)]
    controls = [j for j in kept if j not in instruments]
    return controls, kept[len(controls) :]


def _demeaned(sample: _Linear) -> _Linear:
    """Take out each level's mean, as least squares may do, and quantiles may not."""
    if not sample.levels:
        return sample
    r = np.asfortranarray(_within(sample, sample.r.T).T)
    r[:, 0] = 1
    return sample._replace(d=_within(sample, sample.d), r=r)


def _wald(pi: Floats, variance: Floats, classical: Floats) -> tuple[float, float]:
    """Return the Wald statistic, and the same with the variance's average in its place.

    Those are pi' V^-1 pi and q pi' C^-1 pi / trace(C^-1 V), for q instruments. V is the
    `variance`, and C the `classical` one, which is in proportion to the inverse of Z'Z.
    """
    if not (np.isfinite(variance).all() and np.linalg.eigvalsh(classical).min() > 0):
        return np.nan, np.nan
    # Along these directions C is the identity, and V is diagonal.
    ratios, directions = eigh(variance, classical)
    squares = (pi @ directions) ** 2
    wald = effective = np.nan
    if ratios.min() > _SINGULAR:
        wald = float(np.sum(squares / ratios))
    if ratios.mean() > _SINGULAR:  # a two-way variance can be negative
        effective = float(squares.sum() / ratios.mean())
    return wald, effective


def _moved(sample: _Linear, r: Matrix, instruments: Sequence[int]) -> Floats:
    """Return what the instruments move of each regressor, given the controls."""
    w = sample.w
    controls = np.delete(sample.r, instruments, axis=1)
    scaled = Scaling.of(controls, w, robust=False).apply(controls)
    fits = fitted_values(r, solve_normal(r, w, w * sample.d))
    fits -= fitted_values(scaled, solve_normal(scaled, w, w * fits))
    return fits * np.sqrt(w)


def _conditional(sample: _Linear, moved: Floats, j: int) -> Floats:
    """Return D_j - delta'D_others, which Sanderson and Windmeijer regress on R.

    Here delta is from 2SLS of the j-th regressor on the others and the controls. The
    controls' part stays in, since R holds them.
    """
    others = np.delete(moved, j, axis=0).T
    lengths = np.linalg.norm(others, axis=0) + _TINY
    scaled_delta = np.linalg.lstsq(others / lengths, moved[j], rcond=_SPANNED)[0]
    delta = scaled_delta / lengths
    return sample.d[j] - delta @ np.delete(sample.d, j, axis=0)


def _variances(
    sample: _Linear, transform: Floats, residual: Floats
) -> tuple[list[Floats], Floats]:
    """Return the sandwich and classical variances of a fit on R times `transform`."""
    w = sample.w
    scores = np.empty(sample.r.shape, order="F")
    gram = np.zeros(transform.shape)
    for start in range(0, w.size, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        x = sample.r[rows] @ transform
        gram += x.T * w[rows] @ x
        scores[rows] = x * (w[rows] * residual[rows])[:, None]
    bread = np.linalg.pinv(gram, hermitian=True)
    meats = sample.design.variances(scores, sample.width)
    classical = bread * np.sum((w * residual) ** 2) / w.sum()
    return [bread @ meat @ bread for meat in meats], classical


def _largest_root(variances: Sequence[Floats]) -> Floats:
    """Return standard errors, from the most cautious of a design's variances."""
    return np.sqrt(np.maximum(np.max(variances, axis=0), 0))


def _averaging(sample: _Linear) -> tuple[Ints, sparse.csr_array]:
    """Return each row's level, and the matrix that takes the mean of each level."""
    codes = sample.r[:, 0].astype(np.int64)
    w = sample.w
    shares = w / np.bincount(codes, w)[codes]
    return codes, sparse.csr_array((shares, (codes, np.arange(w.size))))


def _within(sample: _Linear, variables: Floats) -> Floats:
    """Subtract from each variable its weighted mean in the row's level."""
    codes, mean = _averaging(sample)
    return np.array([x - (mean @ x)[codes] for x in variables])


def _with_dummies(
    sample: _Linear,
    j: int,
    x: Floats,
    transform: Floats,
    coef: Floats,
    se: Floats,
    residual: Floats,
) -> tuple[Floats, Floats]:
    """Complete a regression within levels, on `x`, with its intercept and dummies.

    A level's effect is its mean of D, less its means of R times the slopes. The
    intercept is the first level's effect, and a dummy is the difference from that.
    """
    codes, mean = _averaging(sample)
    means = mean @ sample.r[:, 1:]
    effects = mean @ sample.d[j] - means @ coef[1:]
    effects[1:] -= effects[0]

    scores = _influences(codes, mean, sample.w, x, transform, residual)
    errors = _errors_of_effects(sample, means, scores)
    return (
        np.r_[effects[0], coef[1:], effects[1:]],
        np.r_[errors[0], se[1:], errors[1:]],
    )


def _influences(
    codes: Ints,
    mean: sparse.csr_array,
    w: Floats,
    x: Floats,
    transform: Floats,
    residual: Floats,
) -> sparse.csr_array:
    """Return each row's influence on each level's mean, and then on the slopes."""
    levels = mean.shape[0]
    bread = np.linalg.pinv(x.T * w @ x)
    # Every row has as many entries, so they are laid out here, with no copies.
    values = np.empty((w.size, len(transform)))
    values[:, 0] = mean.sum(axis=0)
    values[:, 1:] = x @ (bread @ transform[1:].T)
    values[:, 1:] *= w[:, None]
    values *= residual[:, None]
    columns = np.empty(values.shape, np.int64)
    columns[:, 0] = codes
    columns[:, 1:] = levels + np.arange(len(transform) - 1)
    starts = len(transform) * np.arange(w.size + 1)
    shape = (w.size, levels + len(transform) - 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def _errors_of_effects(sample: _Linear, means: Floats, scores: Any) -> Floats:
    """Return the standard errors of the intercept and of the dummies.

    The `scores` have a column for each level's mean, and then one for each slope.
    """
    levels = len(means)
    # A cluster moves a dummy through its level's mean, the base's, and the slopes.
    loadings = np.column_stack([np.ones(levels), means - means[0]])
    loadings[0] = [0, *means[0]]
    base_and_slopes = np.zeros((scores.shape[1], loadings.shape[1]))
    base_and_slopes[0, 0] = 1
    base_and_slopes[levels:, 1:] = np.eye(means.shape[1])

    def diagonal(totals: Any, factors: Any) -> Floats:
        """Sum f (own - loadings'shared)^2 over the groups, with the square expanded."""
        totals = sparse.csr_array(totals)
        factors = np.broadcast_to(factors, totals.shape[:1])
        own = totals[:, :levels]
        shared = totals @ base_and_slopes  # dense, with no sparse copy on the way
        scaled = shared * factors[:, None]
        crossed = loadings @ (shared.T @ scaled) - 2 * (own.T @ scaled)
        return factors @ own.power(2) + np.sum(loadings * crossed, axis=1)

    return _largest_root(sample.design.variances(scores, sample.width, diagonal))


def _share(
    sample: _Linear, d: Floats, instruments: Sequence[int], control: Floats
) -> float:
    """Return the partial R squared of the instruments, given the control terms too."""
    has_control = ~np.isnan(control[0])
    root_w = np.sqrt(sample.w * has_control)
    others = np.delete(np.arange(sample.r.shape[1]), instruments)
    exogenous = [sample.r[:, j] for j in others]
    terms = [np.nan_to_num(term) for term in control if term.any()]
    z = [sample.r[:, j] for j in instruments]
    columns = [*exogenous, *terms, *z, d]

    def blocks() -> Iterator[Floats]:
        for start in range(0, d.size, _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            block = np.array([column[rows] for column in columns])
            yield (block * root_w[rows]).T

    # D's column of the triangle splits its sum of squares among the columns, in order.
    # The last parts are the instruments', and then the residual's.
    parts = triangle(blocks, len(columns))[-len(instruments) - 1 :, -1] ** 2
    return float(parts[:-1].sum() / parts.sum())
