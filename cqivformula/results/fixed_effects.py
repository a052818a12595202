"""The estimates of the fixed effects, and what must be said of them."""

import numpy as np
import pandas as pd

from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, at, count, listing
from cqivformula.notes import Notes

# With fewer, docs/validation.md finds a bias that residual(d) does not remove.
_FEW_ROWS = 20


def fixed_effects(fitted: FittedModel) -> pd.DataFrame:
    """Give each level's effect, with the intercept in those of the largest."""
    model, columns, fit = fitted.model, fitted.stage.columns, fitted.fit
    if not model.spec.effects:
        raise CQIVError(
            'This model has no fixed effects. Name them after a bar, as in "y ~ x | '
            'firm". The dummies of C(firm) are in coef().'
        )
    levels = {
        name: model.factors[e].levels for name, (e,) in model.spec.effects.items()
    }
    labels = {name: found.labels for name, found in levels.items() if found}
    largest = max(labels, key=lambda name: len(labels[name]))
    # Each is the estimates, and the direction in which they are not identified.
    both, blocks = np.array(fit.coefficients()), []
    for name, term in model.spec.effects.items():
        block = np.zeros((*both.shape[:2], len(labels[name])))
        for j, column in enumerate(columns):
            if column.term == term and column.levels:
                block[..., 1:] = both[..., len(columns) :]
            elif column.term == term:
                block += both[..., [j]] * column.pieces[0].pick
        base = both[..., :1] * (name == largest)
        free = np.abs(block[1] + base[1]) > 1e-7 * np.abs(base[1])
        blocks.append(np.where(free, np.nan, block[0] + base[0]))
    index = pd.MultiIndex.from_arrays(
        [
            [name for name, some in labels.items() for _ in some],
            pd.Index(
                [x for some in labels.values() for x in some],
                object,
                tupleize_cols=False,
            ),
        ],
        names=["variable", "level"],
    )
    quantiles = pd.Index(fitted.options.quantiles, name="quantile")
    return pd.DataFrame(np.hstack(blocks).T, index, quantiles)


def judge_fixed_effects(fitted: FittedModel, notes: Notes) -> None:
    """Count the levels that have no estimate, and warn of few rows for each."""
    model, options, fit = fitted.model, fitted.options, fitted.fit
    if not model.spec.effects:
        return
    table = fixed_effects(fitted)
    gaps = table.isna().sum().to_numpy() * fit.diagnostics["complete"]
    if gaps.any():
        how_many = "up to " * bool(np.ptp(gaps[gaps > 0]))
        notes.add(
            f"At {at(np.array(options.quantiles)[gaps > 0])}, the uncensored rows do "
            f"not identify {how_many}{gaps.max():,} of the "
            f"{count(len(table), 'level')} of {listing(model.spec.effects)}. Those are "
            "NaN in fixed_effects(), and "
            f"{how_many}{count(fit.unidentified_rows().max())} have no fitted value, "
            "so they are out of the objective, and their predictions are NaN."
        )
    rows = len(model.sample.y) / len(table)
    if rows < _FEW_ROWS and (model.sample.limits or not options.of_mean):
        notes.warn(
            f"The fixed effects have {rows:.3g} rows for each level. With fewer "
            f"than {_FEW_ROWS}, estimates can be biased, and intervals can cover too "
            "seldom. Use coarser effects, or treat the results with caution."
        )
