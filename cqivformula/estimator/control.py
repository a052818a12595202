"""The estimated control variable, and the terms that it gives the second stage.

Those terms travel as one array, of terms by rows. Each regressor's control(d) comes
first and then, if the model has more, each residual(d), and last the residuals of
products such as d:f. A residual is less its projection on the control term, so that it
is about 0 at any fixed V. That changes no coefficient but those of the control terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.estimator.first_stages import (
    FirstStageFit,
    FirstStageModel,
    LinearFirstStage,
)
from cqivformula.estimator.setup import Products
from cqivformula.solvers.least_squares import solve_normal
from cqivformula.solvers.matrix import Matrix, fitted_values

# A residual under this share of its product's spread is only rounding.
_ROUNDING = 1e-9
_FAILED = FirstStageFit(np.empty((0, 0)), sigma=np.nan)


class Residual(NamedTuple):
    """residual(d): the linear control term e, less its projection on 1 and control."""

    parameters: FirstStageFit
    intercept: float
    slope: float

    @classmethod
    def fit(
        cls, linear: FirstStageFit, e: Floats, control: Floats, w: Floats
    ) -> "Residual":
        """Regress e on 1 and control(d), in the rows that have a control term."""
        has_control = ~np.isnan(control)
        if not has_control.all():
            e = e[has_control]
            control = control[has_control]
            w = w[has_control]
        shares = w / w.sum()
        mean = shares @ control
        centred = control - mean
        covariance = (shares * centred) @ e
        variance = (shares * centred) @ centred
        slope = covariance / (variance or 1.0)
        return cls(linear, intercept=shares @ e - slope * mean, slope=slope)

    def at(self, e: Floats, control: Floats) -> Floats:
        """Return the term for some rows."""
        return e - self.intercept - self.slope * control


class ProductResiduals(NamedTuple):
    """residual(d:f): a product's residual on R, less its projection on control(d):f.

    Without it, f times the controls would identify the product, and not f times Z.
    """

    pi: Floats
    projection: Floats
    is_zero: Mask

    @classmethod
    def fit(
        cls, model: LinearFirstStage, linear: FirstStageFit, control: Floats, w: Floats
    ) -> "ProductResiduals":
        """Regress each product on R, and what that leaves on the control terms."""
        products = model.products
        assert products is not None
        latent = products.values
        if model.piles is not None:
            # The products follow the same latent D as the Tobit does.
            latent = latent + _slopes(model.d.y, products) * model.beyond_piles(linear)
        pi = solve_normal(model.r, w, w * latent)

        known = ~np.isnan(control)
        root_w = np.sqrt(w[known])
        left = (products.values - fitted_values(model.r, pi))[:, known] * root_w
        basis = _times_control(control, products.f)[:, known] * root_w
        projection = _regression(left, basis)
        sizes = np.linalg.norm(left - projection @ basis, axis=1)
        spreads = products.values.std(axis=1) * np.linalg.norm(root_w)
        return cls(pi, projection, is_zero=sizes <= _ROUNDING * spreads)

    def at(self, products: Products, r: Matrix, control: Floats) -> Floats:
        """Return the terms for some rows."""
        terms = products.values - fitted_values(r, self.pi)
        terms -= self.projection @ _times_control(control, products.f)
        terms[self.is_zero] = 0
        return terms


def _times_control(control: Floats, f: Floats) -> Floats:
    """Return 1, control(d), and control(d) times each f."""
    return np.vstack([np.ones(control.size), control, control * f])


def _slopes(d: Floats, products: Products) -> Floats:
    """Return each product's slope in D, row by row. For d:f that is f."""
    f = np.vstack([np.ones(d.size), products.f])
    coefficients = _regression(products.values, np.vstack([f, (d - d.mean()) * f]))
    return coefficients[:, len(f) :] @ f


def _regression(targets: Floats, basis: Floats) -> Floats:
    """Regress each row of `targets` on the rows of `basis`, whatever their units."""
    lengths = np.linalg.norm(basis, axis=1)
    lengths[lengths == 0] = 1
    return np.linalg.lstsq(basis.T / lengths, targets.T)[0].T / lengths


@dataclass(frozen=True)
class ControlVariable:
    """A fitted first stage, and the terms that it gives the sample's rows.

    The control term is NaN in a row that is on a pile, or that the conventions drop.
    """

    model: FirstStageModel
    parameters: FirstStageFit
    terms: Floats
    residual: Residual | None = None
    products: ProductResiduals | None = None

    @property
    def control(self) -> Floats:
        """The control term: the normal score of V."""
        return self.terms[0]

    @property
    def pi(self) -> Floats:
        """The coefficients of R, one row for each point of the grid."""
        return self.model.scaling.restore(self.parameters.pi)

    @property
    def succeeded(self) -> bool:
        """Whether every regression was solved, and left D some variation."""
        return self.parameters.succeeded

    def with_residuals(
        self, w: Floats, start: Residual | None = None
    ) -> "ControlVariable":
        """Add the residuals, fitted under the weights that gave the control term."""
        control = self.control
        if not self.succeeded or not w[~np.isnan(control)].any():
            return ControlVariable(self.model, _FAILED, self.terms)
        model = self.model.linear
        linear = self.parameters
        residual = None
        terms = np.array([control, np.zeros(control.size)])
        if self.model.has_ranks:
            linear = model.fit(w, start.parameters if start else None)
            if not linear.succeeded:
                return ControlVariable(self.model, _FAILED, self.terms)
            e = model.control(linear, w)
            residual = Residual.fit(linear, e, control, w)
            terms[1] = residual.at(e, control)
        products = None
        if model.products is not None:
            products = ProductResiduals.fit(model, linear, control, w)
            terms = np.vstack([terms, products.at(model.products, model.r, control)])
        return ControlVariable(self.model, self.parameters, terms, residual, products)

    def with_linear_part(self, w: Floats) -> "ControlVariable":
        """Return it with terms that span the residual of the linear first stage."""
        if self.residual is None and self.model.has_ranks:
            return self.with_residuals(w)
        return self

    @property
    def linear_pi(self) -> Floats:
        """The linear first stage's coefficients, once it has that part."""
        if self.residual is None:
            return self.pi[0]
        return self.model.linear.scaling.restore(self.residual.parameters.pi)[0]

    def evaluate(self, d: Floats, r: Floats, products: Products | None) -> Floats:
        """Return the terms of other rows."""
        terms = np.zeros((len(self.terms), d.size))
        terms[0] = self.model.elsewhere(self.parameters, self.control, d, r)
        if self.residual is not None:
            e = self.model.linear.elsewhere(
                self.residual.parameters, self.control, d, r
            )
            terms[1] = self.residual.at(e, terms[0])
        if self.products is not None and products is not None:
            scaled = self.model.linear.scaling.apply(r)
            terms[2:] = self.products.at(products, scaled, terms[0])
        return terms

    def at_rank(self, v: float) -> Floats:
        """Return the terms of a row whose V is v."""
        terms = np.zeros((len(self.terms), 1))
        terms[0] = self.model.at_rank(self.parameters, v)
        return terms


def stacked(terms: Sequence[Floats]) -> Floats | None:
    """Join the terms of each endogenous regressor; None if there is none.

    The first is NaN in each row that lacks any regressor's control term.
    """
    if not terms:
        return None
    if len(terms) == 1:
        return terms[0]
    controls = [own[:1] for own in terms]
    residuals = [own[1:2] for own in terms]
    products = [own[2:] for own in terms]
    joined = np.vstack([*controls, *residuals, *products])
    joined[0, np.isnan(joined[: len(terms)]).any(axis=0)] = np.nan
    return joined
