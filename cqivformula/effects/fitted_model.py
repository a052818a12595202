"""A model with its estimates and its data: what effects and predictions start from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.effects.censored_normal import PROBABILITY, predicted
from cqivformula.effects.labelling import contrast_of, outcome_under, term_of_column
from cqivformula.errors import CQIVError, Lacking
from cqivformula.estimates.distribution import DrawDistribution
from cqivformula.estimates.record import check_drawn_values
from cqivformula.estimates.rounding import without_rounding
from cqivformula.estimator.chance import Chance
from cqivformula.estimator.estimation import Estimation, estimate
from cqivformula.estimator.interface import Estimator, LabelledValues
from cqivformula.estimator.strength import Strength
from cqivformula.formula import Model, SecondStageDesign, second_stage
from cqivformula.formula.design import DesignColumn
from cqivformula.notes import Notes
from cqivformula.options import MEAN, Options
from cqivformula.report.terms import ReportedTerm

# A fine grid has so many steps for up to so many rows. Its ends are so many times
# nearer to 0 and 1 than their neighbours.
_COARSEST = 20
_ROWS_FOR_COARSEST = 1200
_TAIL_RATIO = 4


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A model, its second stage and its estimates, with each first stage's strength.

    Attributes
    ----------
    withheld
        Marks, in the estimation's tables by their places, values that have no meaning.
    """

    model: Model
    stage: SecondStageDesign
    estimation: Estimation
    estimator: Estimator
    strengths: list[Strength]
    withheld: dict[int, Mask] = field(default_factory=dict)

    @property
    def options(self) -> Options:
        """The options that the user chose."""
        return self.estimator.options

    def without(self, withheld: dict[int, Mask]) -> "FittedModel":
        """Withhold some values. A quantile that loses them all has no estimate."""
        if not withheld:
            return self
        estimation = self.estimation
        if 0 in withheld and (lost := np.all(withheld[0], axis=1)).any():
            estimation = estimation.without(lost, "the estimate would have no meaning")
        return replace(self, estimation=estimation, withheld=withheld)

    def terms_of(self, table: LabelledValues) -> tuple[ReportedTerm, ...]:
        """Name the quantities of a table, as the formula writes them."""
        reported = self.stage.reported
        columns = dict(zip(reported.positions.tolist(), reported.columns, strict=True))
        terms = []
        for quantity in table.quantities:
            if quantity.column is None:
                terms.append(ReportedTerm(quantity.name))
            elif quantity.contrast:
                terms.append(contrast_of(columns[quantity.column], *quantity.contrast))
            elif quantity.at is None:
                terms.append(self.term_of(columns[quantity.column]))
            else:
                terms.append(outcome_under(columns[quantity.column], quantity.at))
        return tuple(terms)

    def term_of(self, column: DesignColumn) -> ReportedTerm:
        """Describe a column. Displays that hide dummies must not hide a treatment."""
        term = term_of_column(column)
        if term.name in self.model.endogenous:
            return replace(term, is_dummy=False)
        return term

    @property
    def has_ranks(self) -> bool:
        """Whether the control terms come from ranks, and are not OLS residuals."""
        return any(v.model.has_ranks for v in self.estimation.first_stages)

    @property
    def effective_f_on_selected(self) -> Floats | None:
        """The effective F on each quantile's own rows, if the estimator gives it.

        It is NaN at a quantile that has no estimate.
        """
        table = self.estimation.diagnostics
        if "effective_f" not in table or not self.model.sample.limits:
            return None
        return np.where(table["complete"], table["effective_f"], np.nan)

    @property
    def lowest_effective_f(self) -> float:
        """The lowest effective F of any regressor or quantile, on the rows in use."""
        f = self.effective_f_on_selected
        if f is None:
            f = np.array([strength.effective_f for strength in self.strengths])
        return float(np.fmin.reduce(f, initial=np.nan))

    @property
    def resolution(self) -> Floats:
        """The size of each term's value that is only rounding."""
        return self.estimation.tables[0].resolution

    @cached_property
    def coefficients(self) -> tuple[Floats, Floats | None]:
        """The estimates and their draws, without their rounding errors."""
        return without_rounding(
            self.estimation.values, self.estimation.draws, self.resolution
        )

    @cached_property
    def standard_errors(self) -> Floats | None:
        """The estimates' standard errors; None without draws."""
        values, draws = self.coefficients
        if draws is None:
            return None
        return DrawDistribution(values, draws, self.model.sample.design.scale).se

    def predicted(self, on: str) -> Floats:
        """Return what a Tobit predicts in its own rows.

        A row with no fitted value lies in a group that is wholly censored.
        """
        sample = self.model.sample
        regression = self.estimation.regression
        index = regression.fitted(np.nan_to_num(self.stage.x.matrix))[0]
        found = predicted(index, sample.limits, regression.parameters.sigma, on)
        return np.where(np.isnan(index), 0 if on == PROBABILITY else sample.y, found)

    @cached_property
    def freedom(self) -> tuple[Floats, ...]:
        """Each value's degrees of freedom, in each of the estimation's tables."""
        return self.estimation.point.freedom(self.estimation.data())

    @cached_property
    def on_fine_grid(self) -> "FittedModel":
        """The same fit and draws, at quantiles that can stand for all of (0, 1)."""
        sample = self.model.sample
        grid = fine_grid(sample.y.size, self.options.quantiles)
        estimator = self.estimator.changed(quantiles=grid)
        if self.estimation.draws is not None:
            size = len(self.estimation.draws) * len(grid) * len(self.stage.terms)
            check_drawn_values(size, "Lower reps.")
        return replace(
            self, estimation=self._refit(estimator, self.stage), estimator=estimator
        )

    def _refit(self, estimator: Estimator, stage: SecondStageDesign) -> Estimation:
        """Fit another second stage for its fitted values, on the same first stages."""
        return estimate(
            estimator,
            self.model.sample,
            self.estimation.first_stages,
            stage.x,
            stage.selection,
            known=self.estimation.bootstrap.known,
            needs_a_term=False,
        )

    @cached_property
    def chance(self) -> "FittedModel":
        """Step 1's model of censoring, with its draws, as a fit of its own."""
        model = self.model.with_selection_terms()
        stage = second_stage(model, self.stage.control, Notes(quiet=True))
        estimator = Chance(replace(self.options, quantiles=(MEAN,)))
        fit = self._refit(estimator, stage)
        return FittedModel(model, stage, fit, estimator, self.strengths)

    @cached_property
    def heavy_tails(self) -> Mask:
        """The quantiles at which an endogenous regressor's draws have heavy tails."""
        values, draws = self.coefficients
        if draws is None:
            return np.zeros(len(values), bool)
        is_effect = [
            quantity.column in self.stage.x.endogenous and quantity.at is None
            for quantity in self.estimation.tables[0].quantities
        ]
        return np.any(
            DrawDistribution(values, draws).has_heavy_tails & is_effect, axis=1
        )


def fine_grid(rows: int, quantiles: Sequence[float]) -> tuple[float, ...]:
    """Return some quantiles, with j / m and one more point in each tail.

    The error of pooling over them falls as 1 / m^2, and a standard error as the root of
    the rows. With a normal outcome, this m keeps the one near a quarter of the other.
    """
    m = _COARSEST * int(np.ceil((rows / _ROWS_FOR_COARSEST) ** 0.25))
    inner = np.union1d((np.arange(1, m) / m).round(12), quantiles).tolist()
    return (inner[0] / _TAIL_RATIO, *inner, 1 - (1 - inner[-1]) / _TAIL_RATIO)


def with_data(fitted: FittedModel | None, what: str) -> FittedModel:
    """Return a fit's model and data, which a loaded fit does not have."""
    if fitted is None:
        raise Lacking(
            f"{what} needs the data, which a saved fit does not hold. Fit the model "
            "again. Effects and comparisons can be saved too, before the fit is gone."
        )
    return fitted


def no_control_term(what: str, fitted: FittedModel) -> CQIVError:
    """Return the error for asking an estimator for a control term that it lacks."""
    function = fitted.model.rules.function
    return CQIVError(
        f"{what} needs a control term, and {function}() has none. Its estimates are "
        "for a treatment that is set, so there is nothing to hold fixed."
    )
