"""Values for a Tobit's censored rows, drawn from its normal distribution."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri_exp

from cqivformula.arrays import Floats
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, count, warn
from cqivformula.estimator.setup import WeightedSample
from cqivformula.options import MAX_REPEATS, check_whole
from cqivformula.solvers.coefficients import Parameters
from cqivformula.solvers.threads import one_blas_thread


@one_blas_thread()
def impute(fitted: FittedModel, m: Any, seed: Any) -> pd.DataFrame:
    """Return m copies of the outcome, each under another draw's parameters."""
    if fitted.estimator.fits_quantiles:
        raise CQIVError(
            "Quantiles say nothing of the tail beyond a limit, and impute it badly. "
            "Fit the same formula with tobit(), and call its impute()."
        )
    m = check_whole("m", m, 1, MAX_REPEATS)
    rng = np.random.default_rng(check_whole("seed", seed, 0))
    model = fitted.model
    sample = model.sample
    fit = fitted.estimation
    own = _index(fit.data(), fit.regression.parameters)
    draws = list(islice(_drawn(fitted, *own), m))
    if len(draws) < m:
        warn(
            f"The fit has {count(len(draws), 'draw')}, so the other imputations use "
            "the estimate, and pooling them will leave out its noise. Fit with "
            f"reps={max(m, 2)} or more."
        )
        draws += [own] * (m - len(draws))

    table = np.full((len(model.data_index), m), np.nan)
    for k, (index, sigma) in enumerate(draws):
        # One for each row of the frame, so that fits of its subsets are independent.
        log_u = -rng.standard_exponential(len(table))[model.rows]
        y = sample.y.copy()
        for limit in sample.limits:
            at = limit.margin(sample.y) <= 0
            # By logarithms, which hold far out in the tail.
            z = ndtri_exp(log_u + log_ndtr(-limit.margin(index) / sigma))
            y[at] = (index + limit.sign * sigma * z)[at]
        table[model.rows, k] = np.where(fit.used, y, np.nan)

    outside = len(table) - int(fit.used.sum())
    if outside:
        warn(f"The imputations are NaN in {count(outside)} outside the fit's sample.")
    if unknown := int(np.isnan(table[:, 0]).sum()) - outside:
        warn(
            f"The imputations are NaN in {count(unknown)} with no fitted value, as in "
            "a category that is wholly censored. Merge it with another."
        )
    columns = pd.RangeIndex(m, name="imputation")
    return pd.DataFrame(table, model.data_index.copy(), columns)


def _index(data: WeightedSample, parameters: Parameters) -> tuple[Floats, float]:
    """Return X'beta and sigma."""
    return data.setup.sign * parameters.coefficients.fitted(data.x)[0], parameters.sigma


def _drawn(
    fitted: FittedModel, index: Floats, sigma: float
) -> Iterator[tuple[Floats, float]]:
    """Yield those of each draw that has them. Replicates are stretched, as in bands."""
    reps = len(fitted.estimation.scaled_draws)
    scale = fitted.model.sample.design.scale
    stretch = np.sqrt(scale * reps) if scale else 1.0
    for b in range(reps):
        drawn = fitted.estimation.in_draw(b)
        if drawn and drawn[1].coefficients.solved.all():
            found = _index(*drawn)
            # A row whose level the draw has lost keeps the estimate's value.
            change = np.nan_to_num(found[0] - index)
            yield index + stretch * change, sigma * (found[1] / sigma) ** stretch
