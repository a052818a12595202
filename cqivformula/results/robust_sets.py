"""When a fit gets a robust set, and the set as it is recorded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, count
from cqivformula.estimates.derived import LOST_DRAWS
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.record import RobustSetRecord, WeakIVRecord
from cqivformula.estimator import minimum_distance, score_statistic
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.estimation import draw_reduced_form, estimate
from cqivformula.estimator.interface import Estimator, RobustTest
from cqivformula.estimator.minimum_distance import Moments
from cqivformula.estimator.reduced_form import ReducedForm
from cqivformula.estimator.robust_sets import Inversion
from cqivformula.formula import SecondStageDesign, second_stage
from cqivformula.notes import QUANTILES, Notes
from cqivformula.options import Unsaid

# Montiel Olea and Pflueger's critical value, for one instrument and a tenth of the
# worst bias.
STRONG_F = 23.1
_DRAWS_PER_INSTRUMENT = 10
_REJECTS = 0.01  # the level of the test of overidentification, over all quantiles
_NEEDS_NO_PILE = "a linear first stage, which a censored regressor lacks. Use ivqr()"


@dataclass(frozen=True)
class RobustSets:
    """Finds a model's robust sets, where the user wants them and they can be found."""

    stage: SecondStageDesign
    estimator: Estimator

    def __post_init__(self) -> None:
        if self.estimator.options.weak_iv is not True:
            return
        reason = self._obstacle()
        if reason:
            raise CQIVError(f"weak_iv=True needs {reason}.")

    def _obstacle(self) -> str:
        """Say what this model lacks for a robust set; nothing if it can have one."""
        names = self.stage.model.endogenous
        estimator = self.estimator
        if estimator.robust_test is None:
            return "another estimator"
        if not estimator.conventions.checks_validity:
            return "compat=None, since the Stata command has no robust set"
        if len(names) != 1:
            return (
                f"one endogenous regressor, and this model has {len(names)}. Leave "
                "the option out"
            )
        if not self.stage.endogenous_is_linear:
            return (
                f"a regressor that enters only as itself, but other terms use "
                f"{names[0]} too. Leave out those terms, or the option"
            )
        if self.stage.model.sample.piles:
            return _NEEDS_NO_PILE
        if self._needs_draws and estimator.options.bootstrap is None:
            return 'draws, and this fit has none. Pass bootstrap="weighted"'
        return ""

    @property
    def _needs_draws(self) -> bool:
        return self.estimator.robust_test is RobustTest.MINIMUM_DISTANCE

    @property
    def _n_instruments(self) -> int:
        return len(self.stage.model.instruments)

    def _are_wanted(self, f: float, draws_are_erratic: bool) -> bool:
        """Say whether to find the sets, for instruments with an effective F of `f`.

        "auto" wants them where a fit has draws, and the instruments are not known to be
        strong, or are several, or the draws are erratic.
        """
        options = self.estimator.options
        if options.weak_iv != "auto":
            return bool(options.weak_iv)
        is_strong = f >= STRONG_F  # False for NaN
        matters = not is_strong or self._n_instruments > 1 or draws_are_erratic
        return matters and options.bootstrap is not None

    def _are_erratic(self, fitted: FittedModel) -> Mask:
        """Mark the quantiles whose draws have heavy tails, or often find no root.

        Both happen where instruments that are strong overall do not reach a quantile.
        """
        table = fitted.estimation.diagnostics
        share_lost = table["failed_draws"] / fitted.options.reps
        lack_roots = (share_lost > LOST_DRAWS) & (not self._needs_draws)
        return table["complete"] & (lack_roots | fitted.heavy_tails)

    def _are_intervals(self, fitted: FittedModel) -> Mask:
        """Mark the quantiles at which the usual interval cannot be trusted.

        With several instruments the sets by minimum distance always serve, since to
        choose by the F would cost coverage.
        """
        f = fitted.effective_f_on_selected
        is_strong = np.array(fitted.lowest_effective_f if f is None else f) >= STRONG_F
        always = self._needs_draws and self._n_instruments > 1
        return always | ~is_strong | self._are_erratic(fitted)

    def with_enough_draws(self) -> "RobustSets":
        """Raise the number of draws to what the sets need, unless the user chose it."""
        reps = self.estimator.options.reps
        is_wanted = self._needs_draws and self._are_wanted(np.inf, False)
        if isinstance(reps, Unsaid) and is_wanted and not self._obstacle():
            reps = max(reps, self._draws_needed)
        return replace(self, estimator=self.estimator.changed(reps=int(reps)))

    @property
    def _draws_needed(self) -> int:
        return _DRAWS_PER_INSTRUMENT * self._n_instruments

    @property
    def _has_enough_draws(self) -> bool:
        return self.estimator.options.reps >= self._draws_needed

    def to_draw(
        self, first: tuple[ControlVariable, ...], f: float
    ) -> ReducedForm | None:
        """Return the reduced form, if it is known beforehand that draws need it."""
        if not (self._needs_draws and self._has_enough_draws):
            return None
        if self._obstacle() or not self._are_wanted(f, draws_are_erratic=False):
            return None
        return self._reduced_form(first[0])

    def _reduced_form(self, v: ControlVariable) -> ReducedForm | None:
        """Fit the reduced form; None if it does not identify the instruments."""
        model = self.stage.model
        assert model.first_stage is not None
        columns = model.first_stage.columns
        names = [columns[j].name for j in model.instruments]
        in_x = {column.name for column in self.stage.columns}
        in_first_stage = {column.name for column in columns}
        has_all_controls = (in_first_stage - in_x) == set(names)
        spans_residual = model.has_residual[0] or not v.model.has_ranks
        if self._n_instruments == 1 and has_all_controls and spans_residual:
            place = self.stage.terms.index(model.endogenous[0])
            return ReducedForm(model.instruments, None, (place,))

        v = v.with_linear_part(model.sample.w)
        reduced = model.reduced_form(with_residual=v.model.has_ranks)
        estimator = self.estimator.changed(bootstrap=None)
        try:
            stage = second_stage(reduced, v.terms, Notes(quiet=True))
            fit = estimate(estimator, model.sample, (v,), stage.x, stage.selection)
        except CQIVError:
            return None
        if not set(names) <= set(stage.terms):
            return None
        places = tuple(map(stage.terms.index, names))
        return ReducedForm(model.instruments, fit.regression, places)

    def find(self, fitted: FittedModel, notes: Notes) -> WeakIVRecord | None:
        """Return the set at each quantile, or None if they are not wanted."""
        is_complete = fitted.estimation.diagnostics["complete"]
        if not is_complete.any():
            return None
        is_erratic = bool(self._are_erratic(fitted).any())
        if not self._are_wanted(fitted.lowest_effective_f, is_erratic):
            return None
        if obstacle := self._obstacle():
            if obstacle == _NEEDS_NO_PILE:
                notes.add(f"There is no robust set, as that needs {obstacle}.")
            return None
        if self._needs_draws and not self._has_enough_draws:
            notes.add(
                f"With {count(self._n_instruments, 'instrument')}, the robust set "
                f"needs {self._draws_needed:,} draws, and this fit has "
                f"{fitted.options.reps:,}. It was not computed."
            )
            return None
        if self._needs_draws:
            moments = self._moments_by_quantile(fitted)
            conditions = all(m.bears_conditioning for m in moments if m)
            conditions &= self._n_instruments > 1
            level = fitted.options.level
            found = [
                m and minimum_distance.invert(m, level, is_conditional=conditions)
                for m in moments
            ]
            method = "conditional likelihood ratio" if conditions else "Anderson-Rubin"
        else:
            found = _by_score_test(fitted)
            method = "score"
        notes.add_at(
            fitted.options.quantiles,
            is_complete & [one is None for one in found],
            f"At {QUANTILES}, there is no robust set. The rows or the clusters in use "
            "are too few to estimate every instrument's coefficient and its variance.",
        )
        model = fitted.model
        adds_residual = fitted.has_ranks and not model.has_residual[0]
        # The set of a plain fit belongs to another model. Where the instruments
        # disagree, no interval is valid.
        are_intervals = self._are_intervals(fitted) & ~disagree(found)
        are_intervals &= not adds_residual
        return WeakIVRecord(
            endogenous=fitted.term_of(model.endogenous_columns[0]),
            method=method,
            instruments=self._n_instruments,
            adds_residual=adds_residual,
            sets=tuple(map(_recorded, found, are_intervals)),
        )

    def _moments_by_quantile(self, fitted: FittedModel) -> list[Moments | None]:
        """Sum up the reduced form's draws, making them first if need be."""
        fit = fitted.estimation
        drawn = fit.reduced_form
        if drawn is None:
            reduced_form = self._reduced_form(fit.first_stages[0])
            if reduced_form:
                drawn = draw_reduced_form(fit, reduced_form)
        found: list[Moments | None] = [None] * len(fit.values)
        if drawn is None:
            return found
        for k in np.flatnonzero(fit.diagnostics["complete"]).tolist():
            most = _most_freedom(fitted, k)
            found[k] = _moments(fitted, drawn.values[k], drawn.draws[:, k], most)
        return found


def _most_freedom(fitted: FittedModel, k: int) -> float:
    """Bound the degrees of freedom of quantile k's test by those of D's coefficient.

    An instrument may vary in a few of many clusters. Hotelling's test takes one away
    for each instrument after the first, so those are added.
    """
    place = fitted.stage.terms.index(fitted.model.endogenous[0])
    own = np.nan_to_num(fitted.freedom[0][k, place], nan=0, posinf=np.inf)
    return float(own + len(fitted.model.instruments) - 1)


def _moments(
    fitted: FittedModel, values: Floats, draws: Floats, most_freedom: float
) -> Moments | None:
    """Take the variance of delta and pi from the draws that have all of them."""
    design = fitted.model.sample.design
    is_whole = np.isnan(draws).sum(axis=1) == 0
    if np.isnan(values).any() or is_whole.sum() <= values.size:
        return None
    whole = np.where(is_whole[:, None], draws, np.nan)
    variance = DrawDistribution(values, whole, design.scale).covariance()
    freedom = min(int(is_whole.sum()) - 1, design.degrees_of_freedom, most_freedom)
    return Moments(values, variance, freedom)


def _by_score_test(fitted: FittedModel) -> list[Inversion | None]:
    """Invert the score test at each quantile, on that quantile's selected rows."""
    fit = fitted.estimation
    data = fit.data()
    alpha = fit.values[:, fitted.stage.terms.index(fitted.model.endogenous[0])]
    found: list[Inversion | None] = [None] * alpha.size
    for k in np.flatnonzero(fit.diagnostics["complete"]).tolist():
        selected = fit.quantile_regression.selection.rows(data, k)
        most = _most_freedom(fitted, k)
        test = score_statistic.ScoreTest(data, data.setup.u[k], selected, most)
        f = fitted.lowest_effective_f
        found[k] = score_statistic.invert(test, alpha[k], f, fitted.options.level)
    return found


def disagree(sets: Sequence[Inversion | RobustSetRecord | None]) -> Mask:
    """Mark where the test of overidentification rejects, by Bonferroni's bound."""
    p = np.array([found.j_p_value if found else np.nan for found in sets])
    return p * len(sets) < _REJECTS


def _recorded(found: Inversion | None, is_interval: bool) -> RobustSetRecord | None:
    if found is None:
        return None
    return RobustSetRecord(
        ends=np.reshape(found.pieces, (-1, 2)) + 0.0,  # turns -0.0 into 0.0
        p_value=found.p_value,
        j=found.j,
        j_p_value=found.j_p_value,
        curve=np.array([found.values, found.p_values]),
        is_interval=bool(is_interval and found.pieces),
    )
