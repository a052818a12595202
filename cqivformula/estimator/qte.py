"""The quantile treatment effect for compliers, of Frölich and Melly (2013).

Compliers are the rows whose binary treatment D is changed by a binary instrument Z.
Weighting by kappa recovers their outcome's distribution with the treatment and without
it. No row is selected and the outcome has no model, so censoring does it no harm.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cqivformula.arrays import Floats, Ints, Mask, Values
from cqivformula.errors import CQIVError
from cqivformula.estimator.interface import (
    FIRST_STAGE_OPTIONS,
    SELECTION_OPTIONS,
    Draw,
    Estimator,
    FormulaRules,
    LabelledValues,
    PointEstimate,
    Quantity,
)
from cqivformula.estimator.leverage import Leverage
from cqivformula.estimator.setup import Sample, Setup, WeightedSample
from cqivformula.options import MEAN, QTEOptions
from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.matrix import Matrix, fitted_values
from cqivformula.solvers.scaling import Scaling

# Where Z does not vary, the logit stops with p within this of 0 or 1.
_LEAST_TRIM = 1e-6
_NO_COMPLIERS = 1e-9  # a smaller share of them is rounding
_TIE = 1e-12  # between F and u
_FEW_ROWS = 5


class Arms(NamedTuple):
    """The sample, as every draw uses it."""

    d: Floats  # 1 for the treated, and 0 for the others
    z: Mask
    s: Matrix  # the intercept and W, scaled
    support: Floats  # the distinct values of Y, in order
    places: Ints  # of each row's Y in the support
    outcomes: Floats  # Y and, if there is a limit, whether Y is off the limits

    @classmethod
    def of(cls, sample: Sample) -> "Arms":
        """Prepare a sample with one binary treatment and one binary instrument."""
        assert sample.d is not None and sample.r is not None
        r = sample.r()
        z = r[:, sample.instruments[0]]
        z = z == z.max()
        controls = sample.controls(r)
        del r
        support, places = np.unique(sample.y, return_inverse=True)
        uncensored = [~sample.censored] if sample.limits else []
        return cls(
            d=1.0 * (sample.d[0] == sample.d[0].max()),
            z=z,
            s=Scaling.of(controls, sample.w, sample.levels).apply(controls),
            support=support,
            places=places,
            outcomes=np.array([sample.y, *uncensored], float),
        )


def propensity(
    arms: Arms, w: Floats, link: str, start: Floats | None
) -> tuple[Floats, Floats]:
    """Fit the logit or probit of Z on W. Return its coefficients, and p."""
    delta = fit_binary(arms.s, arms.z, w, link, start)
    index = fitted_values(arms.s, delta[None])[0]
    if link == "probit":
        return delta, ndtr(index)
    return delta, (1 + np.tanh(index / 2)) / 2  # quicker than expit


def trimmed(w: Floats, p: Floats, trim: float) -> Floats:
    """Give no weight to the rows with p outside [trim, 1 - trim]."""
    trim = max(trim, _LEAST_TRIM)
    return w * ((p >= trim) & (p <= 1 - trim))


def complier_weights(arms: Arms, w: Floats, p: Floats) -> tuple[Floats, float]:
    """Return w kappa / (pi sum w), and the compliers' share pi = mean(kappa D).

    Here kappa is (Z - p) / (p (1 - p)), less its mean. The share is NaN if Z does not
    vary among the rows with weight, and the weights are NaN if the share is 0 too.
    """
    total = w.sum()
    if not (w[arms.z].any() and w[~arms.z].any()):
        return np.full(w.size, np.nan), np.nan
    kappa = (arms.z - p) / np.maximum(p * (1 - p), _LEAST_TRIM / 2)
    weighted = w * (kappa - w @ kappa / total)
    treated = weighted @ arms.d
    if abs(treated) < _NO_COMPLIERS * total:
        return np.full(w.size, np.nan), 0.0
    return weighted / treated, treated / total


def quantile_functions(
    arms: Arms, w: Floats, weights: Floats, u: Floats
) -> tuple[Floats, Floats]:
    """Return the compliers' Q0(u) and Q1(u).

    F1(y) sums the weights times D over the rows with Y <= y, and F0(y) those times
    D - 1. They need not be monotone. So Q(u) is the value after the first m, where m
    counts the values with F(y) < u. That is the quantile of F once it is sorted.
    """
    size = arms.support.size
    has_weight = np.zeros(size, bool)
    has_weight[arms.places[w > 0]] = True
    support = arms.support[has_weight]
    mass1 = np.bincount(arms.places, weights * arms.d, size)
    mass0 = mass1 - np.bincount(arms.places, weights, size)

    def quantiles(mass: Values) -> Floats:
        cdf = np.cumsum(mass[has_weight])
        m = np.sort(cdf).searchsorted(u - _TIE)
        return support[np.minimum(m, support.size - 1)]

    return quantiles(mass0), quantiles(mass1)


def effects(arms: Arms, w: Floats, weights: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return Q1 - Q0, Q0 and Q1 at each quantile, and the effects on the averages."""
    averages = (arms.outcomes @ weights)[None]
    if np.isnan(averages).any():
        return np.full((u.size, 3), np.nan), averages
    q0, q1 = quantile_functions(arms, w, weights, u)
    return np.column_stack([q1 - q0, q0, q1]), averages


class QTE(Estimator):
    """The effect of a binary treatment on the quantiles of the compliers' outcome."""

    kind = "qte"
    shows_diagnostics = False
    robust_test = None
    defaults = QTEOptions(first_stage="ols")
    lacks = (*FIRST_STAGE_OPTIONS, *SELECTION_OPTIONS, "reselect", "solver", "weak_iv")

    def formula_rules(self, *, censored: bool) -> FormulaRules:
        """Take one binary treatment and one binary instrument."""
        return FormulaRules(
            "qte", has_control_term=False, has_one_treatment=True, needs_compliers=True
        )

    def estimate(self, data: WeightedSample) -> "QTEEstimate":
        """Weight the rows so that they stand for the compliers."""
        options = self.options
        assert isinstance(options, QTEOptions)
        sample = data.setup.sample
        arms = Arms.of(sample)
        delta, p = propensity(arms, data.w, options.link, None)
        w = trimmed(data.w, p, options.trim)
        weights, share = complier_weights(arms, w, p)
        _refuse_without_compliers(share)
        u = np.array(options.quantiles)
        by_quantile, averages = effects(arms, w, weights, u)
        limits = [limit.c[0] for limit in sample.limits]
        return QTEEstimate(
            setup=data.setup,
            options=options,
            arms=arms,
            delta=delta,
            values=(by_quantile, averages),
            diagnostics={
                "complete": np.ones(u.size, bool),
                "on_limit": np.isin(by_quantile[:, 1:], limits),
            },
            statistics={
                "complier_share": abs(float(share)),
                "trimmed_share": float(data.w[w == 0].sum() / data.w.sum()),
                "n_trimmed": int(np.count_nonzero(w == 0)),
                "top_five_share": _share_of_largest_rows(sample.y, w, weights),
            },
        )

    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Name it the same with a limit and without."""
        return "QTE"


@dataclass(frozen=True, kw_only=True)
class QTEEstimate(PointEstimate):
    """The effects, with the logit's coefficients for the draws to start from."""

    setup: Setup
    options: QTEOptions
    arms: Arms
    delta: Floats
    values: tuple[Floats, Floats]

    def tables(self) -> tuple[LabelledValues, ...]:
        """Return the quantiles with their difference, and the effects on averages."""
        sample = self.setup.sample
        assert sample.d is not None
        column = self.setup.x.endogenous[0]
        low, high = sample.d.min(), sample.d.max()
        by_quantile = LabelledValues(
            measure="quantile effect",
            quantiles=self.options.quantiles,
            quantities=(
                Quantity(column, contrast=None if high - low == 1 else (low, high)),
                Quantity(column, low),
                Quantity(column, high),
            ),
            values=self.values[0],
            resolution=np.array([sample.resolution, 0, 0]),
            has_mass_points=True,
        )
        count = len(self.arms.outcomes)
        averages = LabelledValues(
            measure="average effect",
            quantiles=(MEAN,),
            quantities=(Quantity(name=MEAN), Quantity(name="uncensored"))[:count],
            values=self.values[1],
            resolution=np.array([sample.resolution, _TIE])[:count],
        )
        return by_quantile, averages

    def freedom(self, data: WeightedSample) -> tuple[Floats, ...]:
        """Give every value those of the instrument, in the untrimmed rows."""
        sample = self.setup.sample
        assert sample.r is not None
        _, p = propensity(self.arms, data.w, self.options.link, self.delta)
        rows = trimmed(data.w, p, self.options.trim) > 0
        r = sample.r()
        transform = Scaling.of(r, data.w, sample.levels).transform
        leverage = Leverage(
            r[rows], data.w, rows, sample.levels, transform, sample.design
        )
        found = leverage.of(np.eye(1, r.shape[1], sample.instruments[0]))
        freedom = np.where(found.needs_one, np.nan, found.freedom)
        return tuple(np.full(values.shape, freedom) for values in self.values)

    def redo(self, data: WeightedSample) -> Draw:
        """Run the whole estimator again, with its logit and its trimming."""
        _, p = propensity(self.arms, data.w, self.options.link, self.delta)
        w = trimmed(data.w, p, self.options.trim)
        weights, _ = complier_weights(self.arms, w, p)
        return Draw(effects(self.arms, w, weights, np.array(self.options.quantiles)))


def _refuse_without_compliers(share: float) -> None:
    if np.isnan(share):
        raise CQIVError(
            "There is no overlap: the controls predict the instrument so well that "
            "trimming leaves no rows to compare. Leave out any control or fixed effect "
            "that determines the instrument, or lower trim."
        )
    if share == 0:
        raise CQIVError(
            "There are no compliers: given the controls, the share of the rows that is "
            "treated is the same under both values of the instrument. Use an "
            "instrument that moves the treatment."
        )


def _share_of_largest_rows(y: Floats, w: Floats, weights: Floats) -> float:
    """Return the part of the sum of |kappa w (Y - median Y)| that five rows carry."""
    median = np.quantile(y, 0.5, weights=w, method="inverted_cdf")
    parts = np.sort(np.abs(weights * (y - median)))
    return float(parts[-_FEW_ROWS:].sum() / (parts.sum() or 1.0))
