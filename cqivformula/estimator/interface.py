"""What every estimator does: estimate, redo that in a draw, and describe itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, listing
from cqivformula.estimator.control import ControlVariable
from cqivformula.estimator.conventions import conventions
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.notes import Notes
from cqivformula.options import Options, Unsaid
from cqivformula.solvers.coefficients import Parameters

# Columns with a value for each quantile. "complete" says which have an estimate.
Diagnostics = dict[str, NDArray[Any]]

FIRST_STAGE_OPTIONS = (
    "first_stage",
    "first_stage_controls",
    "first_stage_link",
    "first_stage_rank",
    "n_grid",
)
SELECTION_OPTIONS = (
    "selection_link",
    "selection_terms",
    "drop1",
    "drop2",
    "extra_steps",
)


class RobustTest(Enum):
    """The tests of D's coefficient that hold however weak the instruments are."""

    MINIMUM_DISTANCE = auto()
    SCORE = auto()


class FormulaRules(NamedTuple):
    """What an estimator makes of the part of a formula that follows the last bar.

    Attributes
    ----------
    function
        The name by which users call the estimator, for messages.
    has_control_term
        Whether X gains a control term for each endogenous column.
    has_one_treatment
        Whether there must be just one endogenous regressor, which no other term uses.
    instruments_every_column
        Whether categories, powers and interactions before the ~ each get a first stage.
    needs_compliers
        Whether the treatment and its one instrument must be binary. They may be equal.
    """

    function: str
    has_control_term: bool = True
    has_one_treatment: bool = False
    instruments_every_column: bool = False
    needs_compliers: bool = False


class Quantity(NamedTuple):
    """What one term of an estimate is, in a way that needs no formula.

    Attributes
    ----------
    column
        The column of X whose coefficient or effect it is.
    at
        If given, it is the outcome when that column has this value.
    contrast
        If given, it is the effect of moving that column between these two values.
    name
        What to call a term that belongs to no column.
    """

    column: int | None = None
    at: float | None = None
    name: str = ""
    contrast: tuple[float, float] | None = None


class LabelledValues(NamedTuple):
    """Values by quantile and term, in the user's units.

    Attributes
    ----------
    measure
        The kind of value, such as "coefficient".
    values, draws
        Quantiles by terms, with NaN where there is no estimate. The bootstrap fills in
        the draws, which add a first axis.
    resolution
        For each term, the size of a value that is only rounding.
    has_mass_points
        Whether a value that no draw moves is to be expected.
    """

    measure: str
    quantiles: tuple[Any, ...]
    quantities: tuple[Quantity, ...]
    values: Floats
    resolution: Floats
    has_mass_points: bool = False
    draws: Floats | None = None


class Draw(NamedTuple):
    """The values of each table under a draw's weights.

    A regression also gives its `parameters`, so that effects need not fit it again. The
    bootstrap adds the `first_stages`, likewise, and the `reduced_form` where a robust
    set needs one.
    """

    values: tuple[Floats, ...]
    parameters: Parameters | None = None
    reduced_form: Floats | None = None
    first_stages: tuple[Floats, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PointEstimate(ABC):
    """The estimate under the user's own weights, from which each draw starts.

    Attributes
    ----------
    statistics
        Any further figures for `glance`, such as a log likelihood.
    """

    diagnostics: Diagnostics
    statistics: dict[str, float] = field(default_factory=dict)

    @abstractmethod
    def tables(self) -> tuple[LabelledValues, ...]:
        """Return the estimates: the fit's own table, and then any others."""

    @abstractmethod
    def freedom(self, data: WeightedSample) -> tuple[Floats, ...]:
        """Return those values' degrees of freedom; NaN if one cluster identifies it."""

    @abstractmethod
    def redo(self, data: WeightedSample) -> Draw:
        """Return the same tables' values under a draw's weights."""


class Estimator(ABC):
    """A method of estimation, with the options that the user chose for it.

    Attributes
    ----------
    kind
        What its results are saved as.
    fits_quantiles
        Whether it fits quantiles, and not a mean.
    shows_diagnostics
        Whether its diagnostics are for users, and not for the checks alone.
    selects_by_own_treatment
        Whether a row is judged at its own D, so that one which is not selected is
        censored. Otherwise it may only be censored under some other treatment.
    robust_test
        The test that gives its robust set, if it has one.
    defaults, lacks
        The options that stand where the user chose nothing, and those that it has no
        use for.
    """

    kind: ClassVar[str] = "fit"
    fits_quantiles: ClassVar[bool] = True
    shows_diagnostics: ClassVar[bool] = True
    selects_by_own_treatment: ClassVar[bool] = True
    robust_test: ClassVar[RobustTest | None] = RobustTest.MINIMUM_DISTANCE
    defaults: ClassVar[Options] = Options()
    lacks: ClassVar[tuple[str, ...]] = ()

    def __init__(self, options: Options) -> None:
        self.options = options
        self.conventions = conventions(options.compat)

    def changed(self, **options: Any) -> Self:
        """Return the same estimator with some other options."""
        return type(self)(replace(self.options, **options))

    def formula_rules(self, *, censored: bool) -> FormulaRules:
        """Say which formulas it takes, with a limit or without; by default cqiv()'s."""
        return FormulaRules("cqiv")

    def control_variables(
        self, sample: Sample, *, residuals: bool
    ) -> tuple[ControlVariable, ...]:
        """Run step 0, if there is one, for each endogenous regressor."""
        return ()

    @abstractmethod
    def estimate(self, data: WeightedSample) -> PointEstimate:
        """Fit the second stage, from no earlier answer."""

    @abstractmethod
    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Return its short name on such a sample, which `glance` gives."""

    def is_least_squares(self, sample: Sample) -> bool:
        """Say whether it is linear, and so can bear a binary D or a short panel."""
        return False

    def advice(self, sample: Sample, reasons: Sequence[str]) -> str:
        """Say what to do about quantiles that failed for some reasons."""
        if not sample.limits:
            return "Look for extreme values in the data, or try another solver."
        share = np.average(sample.censored, weights=sample.w)
        if len(sample.limits) > 1:
            way = "more central"
        elif sample.limits[0].sign > 0:
            way = "higher"
        else:
            way = "lower"
        return (
            f"With {share:.0%} of the sample censored, too few rows are predicted to "
            f"be uncensored there. Use {way} quantiles, or fewer terms or fixed "
            "effects." + self.conventions.advice_on_trimming
        )

    def alternatives(self, sample: Sample) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield the name and the options of each refit in a table of sensitivity."""
        options = self.options
        if not sample.limits:
            return
        used = [name for name in ("drop1", "drop2") if name not in self.lacks]
        for name, factor in ("Trimming halved", 0.5), ("Trimming doubled", 2):
            shares = {option: factor * getattr(options, option) for option in used}
            if 0 < max(shares.values()) < 1:
                yield name, shares
        link = "logit" if options.selection_link == "probit" else "probit"
        yield f"{link.capitalize()} selection", {"selection_link": link}

    def idle_options(
        self, *, endogenous: bool, censored: bool
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield options that have nothing to do, and the setting that makes it so."""
        options = self.options
        if not endogenous:
            yield ("control_terms",), "no endogenous regressor"
        if options.first_stage != "distribution":
            yield ("first_stage_link",), f"first_stage={options.first_stage!r}"
        if options.first_stage == "ols":
            yield ("first_stage_rank", "n_grid"), "first_stage='ols'"
        if not self.conventions.interpolates:
            yield ("first_stage_rank",), f'compat="{options.compat}"'
        if not censored:
            yield ("censor_side", *SELECTION_OPTIONS), "censor=None"
        if options.bootstrap is None:
            yield ("reps", "reselect", "ci_method"), "bootstrap=None"

    @property
    def has_full_control_terms(self) -> bool:
        """Whether it adds to the paper's one control term."""
        return self.options.control_terms == "full" and self.conventions.has_extensions

    def check_options(self, *, endogenous: bool) -> None:
        """Refuse options that suggest a forgotten IV, or that Stata cannot follow."""
        first_stage = self._chosen(FIRST_STAGE_OPTIONS)
        if first_stage and not endogenous:
            raise CQIVError(
                f"{first_stage[0]} has no effect with no endogenous regressor. Add "
                "`| endogenous ~ instruments` to the formula, or leave the option out."
            )
        chosen = self.options.control_terms
        wants_full = chosen == "full" and not isinstance(chosen, Unsaid)
        if wants_full and not self.has_full_control_terms:
            raise CQIVError(
                "The Stata command has only the plain control term. Leave out "
                'control_terms="full", or compat="stata".'
            )

    def settled(self, sample: Sample, notes: Notes, *, censored: bool) -> Self:
        """Choose what the user left open, and warn of options that then are idle."""
        options = self.options
        choices: dict[str, Any] = {}
        if sample.piles and isinstance(options.first_stage, Unsaid):
            choices["first_stage"] = "distribution"  # its thresholds clear the piles
        if not self.conventions.has_extensions:
            choices["control_terms"] = "plain"
            if options.ci_method == "auto":
                choices["ci_method"] = "normal"
            if options.extra_steps == "auto":
                choices["extra_steps"] = 0
        settled = self.changed(**choices)
        endogenous = sample.d is not None
        idle = settled.idle_options(endogenous=endogenous, censored=censored)
        for names, reason in idle:
            if chosen := self._chosen(names):
                verb = "has" if len(chosen) == 1 else "have"
                notes.warn(f"{listing(chosen)} {verb} no effect with {reason}.")
        return settled

    def _chosen(self, names: Sequence[str]) -> list[str]:
        """Write as name=value those of some options that are not at their defaults."""
        chosen = []
        for name in names:
            value = getattr(self.options, name)
            if value != getattr(self.defaults, name):
                chosen.append(f"{name}={value!r}")
        return chosen
