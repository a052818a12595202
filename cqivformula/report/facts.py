"""What is so of some estimates, as values. `wording` puts them into words."""

import math
from dataclasses import dataclass, field

from cqivformula.arrays import Floats
from cqivformula.report.terms import ReportedTerm

Scalar = bool | int | float | str | None
GlanceValue = Scalar | tuple[Scalar, ...]


@dataclass(frozen=True)
class Measure:
    """The kind of quantity that some values are.

    Attributes
    ----------
    kind, made_from
        A key of `wording.MEASURES`. A function or a difference also has the kinds that
        it was made from, with the nearest first.
    on
        What an effect or a prediction is of: a key of `wording.OUTCOMES`.
    shift, changes
        How far an effect moves its variables, or between which values it moves each.
    control
        The ranks at which a prediction holds the control variables.
    """

    kind: str
    made_from: tuple[str, ...] = ()
    on: str | None = None
    shift: float | None = None
    changes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    control: tuple[float, ...] = ()

    @property
    def root(self) -> str:
        """The kind that it had before any function or difference was taken."""
        return (self.kind, *self.made_from)[-1]

    @property
    def is_chance(self) -> bool:
        """Whether it is about the probability of lying between the limits."""
        return self.on == "probability"


@dataclass(frozen=True, eq=False)
class FirstStageRecord:
    """The summary figures of one endogenous regressor's first stage.

    Attributes
    ----------
    method, link, is_censored
        The options `first_stage` and `first_stage_link`, and whether the regressor
        piles up at a limit.
    terms, instruments
        The regressors, and the places of the instruments among them.
    coef
        Points of the `grid` by terms; one row for OLS, whose grid is empty.
    linear, linear_se
        The OLS coefficients, with their standard errors under the sampling design.
    width
        The number of coefficients, with those of the fixed effects.
    clusters
        How many there are; with two dimensions, in the one that has fewer.
    errors, degrees_of_freedom
        The kind of those standard errors, and the freedom of their t statistics.
    mean
        The regressor's weighted mean; NaN in an old file.
    """

    endogenous: ReportedTerm
    method: str
    link: str | None
    terms: tuple[ReportedTerm, ...]
    instruments: tuple[int, ...]
    grid: tuple[float, ...]
    coef: Floats
    linear: Floats
    linear_se: Floats
    f_statistic: float
    is_conditional: bool
    instrument_share: float
    fixed_effects: tuple[str, ...]
    width: int
    nobs: int
    clusters: int | None
    effective_f: float = math.nan
    is_censored: bool = False
    errors: str = "robust"
    degrees_of_freedom: int = 1
    mean: float = math.nan

    @property
    def is_sound(self) -> bool:
        """Whether its arrays have the right sizes."""
        terms = len(self.terms)
        return self.coef.shape == (
            max(len(self.grid), 1),
            terms,
        ) and self.linear.shape == self.linear_se.shape == (terms,)

    @property
    def has_own_effective_f(self) -> bool:
        """Whether the effective F is known, and is not just the F statistic."""
        is_same = math.isclose(self.effective_f, self.f_statistic, rel_tol=1e-6)
        return not (math.isnan(self.effective_f) or is_same)

    @property
    def excluded(self) -> tuple[ReportedTerm, ...]:
        """The instruments."""
        return tuple(self.terms[j] for j in self.instruments)

    @property
    def controls(self) -> tuple[str, ...]:
        """The variables of the other terms."""
        others = (t for j, t in enumerate(self.terms) if j not in self.instruments)
        return tuple(dict.fromkeys(name for term in others for name in term.variables))


@dataclass(frozen=True)
class Words:
    """What a file of format 3 or earlier says in the place of values.

    The lines of the foot go by the keys of `wording.STATS`, or else by their labels.
    """

    title: str
    formula: str | None
    head: dict[str, str]
    foot: dict[str, str]
    by_quantile: dict[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Difference:
    """The two sides of a difference, and how their draws were matched.

    Attributes
    ----------
    pairing, reps
        "paired" or "independent", and the number of draws; None and 0 with no draws.
    """

    names: tuple[str, ...]
    sides: tuple["Facts", ...]
    pairing: str | None
    reps: int
    has_replicates: bool
    are_two_samples: bool


@dataclass(frozen=True, eq=False)
class Facts:
    """All that the top of a summary and the foot of a table report.

    Attributes
    ----------
    glance
        The estimator, the sample, its design and the options.
    levels
        The number of levels of each fixed effect.
    limits
        The censoring points that some row reaches, by side: a number, or a name.
    has_plain_control
        Whether the model has a control term, and none beyond those that were asked for.
    replicates
        For replicate weights: their ``method``, ``fay``, ``scale`` and ``count``.
    by_quantile
        Figures that each quantile has, or None where it has no estimate.
    """

    measure: Measure
    glance: dict[str, GlanceValue]
    first_stages: tuple[FirstStageRecord, ...] = ()
    levels: dict[str, int] = field(default_factory=dict)
    limits: dict[str, float | str] = field(default_factory=dict)
    has_plain_control: bool = False
    replicates: dict[str, Scalar] = field(default_factory=dict)
    by_quantile: dict[str, tuple[float | None, ...]] = field(default_factory=dict)
    difference: Difference | None = None
    words: Words | None = None

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(str(self.glance["nobs"]))
