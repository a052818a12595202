"""A fit beside its own sample, in ten bins, for `plot_fit`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cqivformula.arrays import Floats, Ints, Mask
from cqivformula.data.cleaning import is_numeric
from cqivformula.effects.censored_normal import PROBABILITY
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.effects.variables import find_variable
from cqivformula.errors import CQIVError, name_quantiles
from cqivformula.estimator.curvature import ON_THE_FIT
from cqivformula.report.sheet import Bins

_BINS = 10


def calibration(fitted: FittedModel, variable: Any) -> list[Bins]:
    """Bin the rows of each quantile's last regression, or all of a Tobit's."""
    sample = fitted.model.sample
    estimation = fitted.estimation
    index = estimation.regression.fitted(np.nan_to_num(fitted.stage.x.matrix))
    if not fitted.estimator.fits_quantiles:
        if not sample.limits:
            raise CQIVError(
                "plot_fit() checks a Tobit's chance of being uncensored, and this fit "
                "has no censored row. Fit quantiles with cqiv() to check its shape."
            )
        chance = fitted.predicted(PROBABILITY)
        x, levels = _across(fitted, variable, index[0], 0)
        found = _binned(fitted, x, ~sample.censored, chance, estimation.used)
        return [found._replace(title="", levels=levels)]

    panels = []
    selected = estimation.quantile_regression.selected()
    tie = ON_THE_FIT * np.std(sample.y)
    for k in np.flatnonzero(selected.any(axis=1)).tolist():
        u = float(fitted.options.quantiles[k])
        e = sample.y - index[k]
        is_below = np.where(np.abs(e) > tie, e < 0, u)  # a row on the fit says nothing
        x, levels = _across(fitted, variable, index[k], k)
        found = _binned(fitted, x, is_below, np.full(x.size, u), selected[k])
        title = name_quantiles([u]).capitalize()
        left_out = np.average(~selected[k], weights=sample.w)
        if left_out:
            title += f"; {left_out:.0%} not selected"
        panels.append(found._replace(title=title, levels=levels))
    return panels


def _across(
    fitted: FittedModel, variable: Any, index: Floats, k: int
) -> tuple[Floats, tuple[str, ...]]:
    """Return what each row is binned by and, for a category, its labels."""
    model = fitted.model
    has_treatment = model.rules.has_one_treatment
    if variable is None and has_treatment:
        # The share below the fit is u at each W, but not at each D.
        assert model.sample.d is not None
        place = fitted.stage.terms.index(model.endogenous[0])
        return index - fitted.estimation.values[k, place] * model.sample.d[0], ()
    if variable is None:
        return index, ()
    found = find_variable(fitted.stage, variable)
    if has_treatment and set(found.expression.columns) & set(
        model.spec.endogenous[0].columns
    ):
        raise CQIVError(
            f"{variable} is endogenous, so even a right fit is not flat in it. Name a "
            "control, or none."
        )
    if is_numeric(found.values):
        return found.values.to_numpy(float), ()
    codes, labels = pd.factorize(found.values, sort=True)
    return codes.astype(float), tuple(map(str, labels))


def _binned(
    fitted: FittedModel, x: Floats, event: Any, chance: Floats, rows: Mask
) -> Bins:
    """Set the share of some event beside its chance, in bins of equal weight."""
    sample = fitted.model.sample
    x, event, chance, w = (values[rows] for values in (x, event, chance, sample.w))
    members = np.eye(_BINS)[_codes(x, w)] * w[:, None]
    members = members[:, members.any(axis=0)]
    members /= members.sum(axis=0)
    independent = np.sqrt(chance * (1 - chance) @ members**2)
    misses = event - chance
    scores = members * (misses[:, None] - misses @ members)
    errors = np.fmax(independent, sample.design.within(rows).errors_of_totals(scores))
    half = ndtri((1 + fitted.options.level) / 2) * errors
    return Bins(x @ members, event @ members, chance @ members, half)


def _codes(x: Floats, w: Floats) -> Ints:
    """Give each row its bin. Rows with one value share theirs."""
    edges = np.unique(x)
    if edges.size > _BINS:
        shares = np.arange(1, _BINS) / _BINS
        edges = np.quantile(x, shares, weights=w, method="inverted_cdf")
    return edges.searchsorted(x)
