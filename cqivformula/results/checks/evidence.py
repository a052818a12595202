"""A fitted model while it is checked, with what several checks need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimates.record import WeakIVRecord
from cqivformula.estimator.selection import Selection
from cqivformula.estimator.setup import WeightedSample
from cqivformula.notes import Notes

_FEW_DRAWS = 10


@dataclass(frozen=True, eq=False)
class Evidence(FittedModel):
    """What the checks share. It holds a copy of X, so results do not keep it.

    Attributes
    ----------
    weak_iv
        The robust sets, if the fit has them.
    """

    weak_iv: WeakIVRecord | None = None

    @classmethod
    def of(cls, fitted: FittedModel, weak_iv: WeakIVRecord | None) -> "Evidence":
        """Start to check a fitted model."""
        own = {f.name: getattr(fitted, f.name) for f in fields(fitted)}
        own["withheld"] = {}
        return cls(**own, weak_iv=weak_iv)

    def withhold(self, cells: Mask, place: int = 0) -> None:
        """Mark some values as having no meaning, in the table at some place."""
        self.withheld[place] = cells | self.withheld.get(place, False)

    @property
    def unidentified(self) -> Mask:
        """Mark the coefficients that are NaN at a quantile which has an estimate."""
        fit = self.estimation
        return np.isnan(fit.values) & fit.diagnostics["complete"][:, None]

    @cached_property
    def data(self) -> WeightedSample:
        """The sample under its own weights."""
        return self.estimation.data()

    @property
    def selection(self) -> Selection:
        """The rows of each quantile's last regression."""
        return self.estimation.quantile_regression.selection

    @cached_property
    def yardstick(self) -> Floats | None:
        """Standard errors to measure a move by; None if the draws are too few."""
        draws = self.estimation.draws
        if draws is None or self.standard_errors is None or len(draws) < _FEW_DRAWS:
            return None
        return np.maximum(self.standard_errors, self.resolution)


Check = Callable[[Evidence, Notes], None]
Condition = Callable[[Evidence], bool]
CHECKS: list[tuple[Check, Sequence[Condition]]] = []


def check(*conditions: Condition) -> Callable[[Check], Check]:
    """Have a function run on every fit that meets some conditions."""

    def listed(function: Check) -> Check:
        CHECKS.append((function, conditions))
        return function

    return listed


def weights_compliers(fitted: Evidence) -> bool:
    """Say whether it compares the compliers' distributions, and is no regression."""
    return fitted.model.rules.needs_compliers


def is_regression(fitted: Evidence) -> bool:
    """Say whether it has coefficients."""
    return not weights_compliers(fitted)


def is_quantile_regression(fitted: Evidence) -> bool:
    """Say whether its coefficients solve linear programs."""
    return is_regression(fitted) and fitted.estimator.fits_quantiles


def is_censored_mean(fitted: Evidence) -> bool:
    """Say whether it is a Tobit with some row at a limit."""
    return not fitted.estimator.fits_quantiles and bool(fitted.model.sample.limits)


def has_control_term(fitted: Evidence) -> bool:
    """Say whether any endogenous regressor gets one."""
    return fitted.model.rules.has_control_term


def selects_rows(fitted: Evidence) -> bool:
    """Say whether it is fitted to the rows that are clear of a limit."""
    return is_quantile_regression(fitted) and bool(fitted.model.sample.limits)


def selects_by_own_treatment(fitted: Evidence) -> bool:
    """Say whether it selects the rows that are clear under their own treatment."""
    return selects_rows(fitted) and fitted.estimator.selects_by_own_treatment


def selects_by_any_treatment(fitted: Evidence) -> bool:
    """Say whether it selects the rows that are clear under every treatment."""
    return selects_rows(fitted) and not fitted.estimator.selects_by_own_treatment


def checks_validity(fitted: Evidence) -> bool:
    """Say whether it doubts its own model, which the Stata command does not."""
    return fitted.estimator.conventions.checks_validity
