"""A formula and its sample, ready for step 0."""

from dataclasses import dataclass, replace

import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.errors import Notes
from cqivformula.estimator.sample import Sample
from cqivformula.formula.design.layout import Factors
from cqivformula.formula.design.rows import Rows
from cqivformula.formula.first_stage import FirstStage
from cqivformula.formula.second_stage import SecondStage, second_stage
from cqivformula.formula.text.expression import Expression, Term, control_term
from cqivformula.formula.text.specification import Specification


@dataclass(frozen=True, eq=False)
class Model:
    """The sample as arrays, and what it takes to name them and to build X.

    Attributes
    ----------
    data_index, rows
        The user's whole index, and the positions in it of the sample's rows.
    censor
        The censoring point if it is one number, and otherwise `censor_name`.
    censor_name, weights_name, cluster_name
        A column's name, "an array", or None.
    factors, data
        The factors that do not use the control term, and the sample's columns.
    """

    sample: Sample
    formula: str
    data_index: pd.Index
    rows: Ints
    censor: float | str | None
    censor_name: str | None
    weights_name: str | None
    cluster_name: str | None
    spec: Specification
    factors: Factors
    data: Rows
    first_stage: FirstStage | None

    @property
    def outcome(self) -> str:
        """The name of Y."""
        return self.spec.outcome.name

    @property
    def endogenous(self) -> str | None:
        """The name of D."""
        return self.spec.endogenous.name if self.spec.endogenous else None

    @property
    def control_term(self) -> str | None:
        """The name of the control term."""
        return self.spec.control.name if self.spec.control else None

    @property
    def residual_term(self) -> str:
        """The name of residual(d)."""
        return self._term("residual").name

    @property
    def has_residual(self) -> bool:
        """Whether residual(d) is a regressor."""
        d = self.spec.endogenous
        return d is not None and (self._term("residual"),) in self.spec.regressors

    def with_residual(self, wanted: bool) -> "Model":
        """Return the model with residual(d), or with no term that uses it."""
        residual, terms = self._term("residual"), self.spec.regressors
        if wanted:
            return self._with([*terms, (residual,)])
        return self._with(
            [t for t in terms if not any(e.controls >= residual.controls for e in t)]
        )

    def with_squared_control(self) -> "Model":
        """Return the model with the square of the control term too."""
        v = self._term("control")
        name = f"I({v.name} ** 2)"
        square = replace(v, code=f"{v.code} ** 2", name=name, text=name)
        known = {
            e.name for term in self.spec.regressors if len(term) == 1 for e in term
        }
        return self if name in known else self._with([*self.spec.regressors, (square,)])

    def _term(self, kind: str) -> Expression:
        assert self.spec.endogenous is not None
        return control_term(kind, self.spec.endogenous)

    def _with(self, regressors: list[Term]) -> "Model":
        return replace(self, spec=self.spec.with_regressors(regressors))

    @property
    def first_stage_terms(self) -> tuple[str, ...]:
        """The names of the columns of R."""
        first = self.first_stage
        return tuple(column.name for column in first.columns) if first else ()

    @property
    def instruments(self) -> tuple[int, ...]:
        """The positions in R of the excluded instruments."""
        return self.first_stage.instruments if self.first_stage else ()

    def second_stage(self, control: Floats | None, notes: Notes) -> SecondStage:
        """Build X, given the control term from step 0."""
        return second_stage(self, control, notes)
