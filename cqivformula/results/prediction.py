"""Predicted quantiles of the outcome."""

from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats
from cqivformula.errors import warn
from cqivformula.formula.new_rows import new_rows
from cqivformula.options import check_flag, check_share
from cqivformula.results.fitted import Fitted


def predict(
    fitted: Fitted,
    data: Any,
    latent: bool,
    control: float | None,
    rearrange: bool,
) -> pd.DataFrame:
    """Give max(X'beta, C), or X'beta if `latent`, as rows by quantiles."""
    fit, options, first = fitted.fit, fitted.options, fitted.fit.first_stage
    censored = not check_flag("latent", latent) and fitted.model.sample.c is not None
    check_flag("rearrange", rearrange)
    rank = None if control is None else check_share("control", control)
    if first is None and rank is not None:
        warn("control has no effect, as this model has no endogenous regressor.")

    estimated = first is not None and rank is None and data is not None
    new = new_rows(fitted.stage, data, first_stage=estimated, censor=censored)
    if first is None:
        term = None
    elif rank is not None:
        term = first.at_rank(rank).repeat(len(new.rows), axis=1)
    elif new.d is not None and new.r is not None:
        term = first.evaluate(new.d, new.r)
    else:
        term = first.terms
    values = np.array(fit.fitted(new.x(term)))
    if term is not None:
        values[np.isnan(term[0])] = np.nan

    if new.c is not None:
        limit = np.maximum if options.censor_side == "left" else np.minimum
        values = limit(values, new.c[:, None])
    if rearrange:
        values = _rearranged(values)
    table = np.full((len(new.data_index), len(options.quantiles)), np.nan)
    table[new.rows] = values
    if data is not None:
        _say_what_is_missing(len(table), values[:, fit.diagnostics["complete"]])
    columns = pd.Index(options.quantiles, name="quantile")
    return pd.DataFrame(table, new.data_index.copy(), columns)


def _rearranged(values: Floats) -> Floats:
    """Sort each row across the quantiles that it has."""
    ordered = np.sort(values, axis=1)
    result = np.full(values.shape, np.nan)
    result[~np.isnan(values)] = ordered[~np.isnan(ordered)]
    return result


def _say_what_is_missing(total: int, values: Floats) -> None:
    # The fit's notes have said this already of its own sample.
    if incomplete := total - len(values):
        warn(
            f"Predictions are NaN in {incomplete:,} of {total:,} rows, which have "
            "missing values."
        )
    if unknown := int(np.isnan(values).any(axis=1).sum()):
        warn(
            f"The fit does not identify some predictions in {unknown:,} of {total:,} "
            "rows, so they are NaN. Its notes say why."
        )
