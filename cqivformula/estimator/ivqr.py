"""Inverse quantile regression as an estimator. Its steps are in `inverse_steps`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import count
from cqivformula.estimator import steps
from cqivformula.estimator.interface import (
    FIRST_STAGE_OPTIONS,
    Estimator,
    FormulaRules,
    RobustTest,
)
from cqivformula.estimator.inverse_steps import (
    Rounds,
    Treatment,
    inverse_regression,
    select_and_refit,
)
from cqivformula.estimator.regression import QuantileEstimate
from cqivformula.estimator.selection import Selection, percent
from cqivformula.estimator.setup import Sample, WeightedSample
from cqivformula.estimator.strength import effective_f_within
from cqivformula.options import Options
from cqivformula.solvers.coefficients import Coefficients, Parameters
from cqivformula.solvers.inverse import Hints, Root
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import fitted_values

# A stretch of roots is long beyond this share of s_Y / s_D, and of its own midpoint.
_LONG_STRETCH = 0.1
_NO_ROOT = "no coefficient meets the moment condition, as happens with weak instruments"
_MANY_ROOTS = "meets the moment condition equally well"


class IVQR(Estimator):
    """The effect of one treatment, which need not be continuous."""

    selects_by_own_treatment = False
    robust_test = RobustTest.SCORE
    defaults = Options(first_stage="ols")
    lacks = (
        *FIRST_STAGE_OPTIONS,
        "control_terms",
        "selection_terms",
        "drop1",
        "extra_steps",
        "reselect",
    )

    def formula_rules(self, *, censored: bool) -> FormulaRules:
        """Take one treatment, which needs no control term."""
        return FormulaRules("ivqr", has_control_term=False, has_one_treatment=True)

    def estimate(self, data: WeightedSample) -> "IVQREstimate":
        """Fit each quantile on all rows, and then on the rows that it selects."""
        u = data.setup.u
        treatment = Treatment.of(data)
        ordinary = data.regression.solve(u).beta
        firsts = _on_all_rows(data, treatment, u, ordinary, [{}] * u.size)
        fits = Coefficients.unsolved(u.size, data.x.width)
        packed = []
        deltas = []
        table = []
        for k, first in enumerate(firsts):
            rounds = select_and_refit(data, treatment, u[k], first, None)
            if _is_vague(rounds.root, treatment):
                no_root = Root.none(data.x.width)._replace(stretch=rounds.root.stretch)
                rounds = rounds._replace(root=no_root)
            fits.put(np.array([k]), rounds.root.fit)
            deltas.append(rounds.delta0)
            packed.append(np.packbits(rounds.j1))
            table.append(_diagnostics(data, treatment, u[k], rounds))
        columns = {name: np.array([row[name] for row in table]) for name in table[0]}
        return IVQREstimate(
            setup=data.setup,
            parameters=Parameters(fits),
            diagnostics=columns,
            selection=_Selection(fits, np.array(packed), treatment),
            treatment=treatment,
            ordinary=ordinary,
            hints=[first.hints for first in firsts],
            deltas=deltas,
        )

    def name(self, sample: Sample, *, equals_2sls: bool) -> str:
        """Name it by whether it has a limit."""
        return "CIVQR" if sample.limits else "IVQR"

    def advice(self, sample: Sample, reasons: Sequence[str]) -> str:
        """Point to stronger instruments, or to cqiv() if D's range is too wide."""
        assert sample.d is not None
        no_root = [reason for reason in reasons if _NO_ROOT in reason]
        many_roots = [reason for reason in reasons if _MANY_ROOTS in reason]
        advice = []
        if no_root:
            advice.append(
                "Find instruments that move the treatment at that part of the "
                "outcome's distribution, or try other quantiles."
            )
        if many_roots:
            advice.append(
                "Many coefficients fit equally well where the outcome heaps at a few "
                "values. Use other quantiles, or fit the mean with tobit(censor=None)."
            )
        if len(no_root) + len(many_roots) < len(reasons):
            advice.append(super().advice(sample, reasons))
            if np.unique(sample.d).size > 2:
                advice.append(
                    "A row counts only if it is uncensored over the regressor's whole "
                    "range. For a continuous regressor, cqiv() keeps more rows."
                )
        if sample.has_compliers:
            advice.append(
                "qte() takes the same formula, and gives the effect on compliers at "
                "every quantile."
            )
        return " ".join(advice)


@dataclass(frozen=True, kw_only=True)
class IVQREstimate(QuantileEstimate):
    """The estimate, with its first fits and selections for the draws to start from."""

    treatment: Treatment
    ordinary: Floats
    hints: list[Hints]
    deltas: list[Floats | None]

    def refit(self, data: WeightedSample) -> Parameters:
        """Run the whole estimator again, at each quantile that has an estimate.

        A draw takes the midpoint of a long stretch of roots too. To drop such draws
        would hide the very uncertainty that they show.
        """
        estimate = self.parameters.coefficients
        solved = np.flatnonzero(estimate.solved)
        u = data.setup.u[solved]
        hints = [self.hints[k] for k in solved]
        ordinary = data.regression.solve(u, None, self.ordinary[solved]).beta
        firsts = _on_all_rows(data, self.treatment, u, ordinary, hints)
        draw = Coefficients.unsolved(*estimate.beta.shape)
        for k, quantile, first in zip(solved, u, firsts, strict=True):
            start = self.deltas[k]
            rounds = select_and_refit(data, self.treatment, quantile, first, start)
            draw.put(np.array([k]), rounds.root.fit)
        return Parameters(draw)


def _on_all_rows(
    data: WeightedSample,
    treatment: Treatment,
    u: Floats,
    ordinary: Floats,
    hints: Sequence[Hints],
) -> list[Root]:
    """Run inverse quantile regression with no selection, at several quantiles.

    Of several roots, which is found depends on the start. That is D's coefficient in
    the `ordinary` quantile regression, which moves with the effect and not with an
    outlier.
    """
    regression = inverse_regression(data, treatment, data.w > 0)
    starts = [regression.read(np.nan_to_num(beta)) for beta in ordinary]
    return list(map(regression.solve, u, starts, hints))


def _is_vague(root: Root, treatment: Treatment) -> bool:
    """Say whether a stretch of roots is too long for its midpoint to stand for it."""
    low, high = root.stretch
    return high - low > _LONG_STRETCH * max(treatment.unit, abs(root.alpha))


def _diagnostics(
    data: WeightedSample, treatment: Treatment, u: float, rounds: Rounds
) -> dict[str, object]:
    """Return one quantile's row of the diagnostics."""
    setup = data.setup
    root = rounds.root
    is_unique = True
    if root.is_found:
        is_unique = inverse_regression(data, treatment, rounds.j1).is_unique(u, root)
    sets = np.array([rounds.j0, rounds.j1])
    sizes = shares = np.full(2, np.nan)
    effective_f = np.nan
    if setup.limits:
        sizes = sets.sum(axis=1).astype(float)
        shares = percent(data, sets)
        if steps.enough(data, sets)[1]:
            effective_f = effective_f_within(setup.sample, rounds.j1)
    return {
        "complete": root.is_found,
        "reason": _reason(data, rounds),
        "unique": is_unique,
        "n_j0": sizes[0],
        "pct_j0": shares[0],
        "n_j1": sizes[1],
        "pct_j1": shares[1],
        "updates": rounds.updates,
        "last_move": setup.sign * rounds.last_move + 0.0,  # no -0.0
        "effective_f": effective_f,
    }


def _reason(data: WeightedSample, rounds: Rounds) -> str:
    """Say why a quantile has no estimate; empty if it has one."""
    if rounds.root.is_found:
        return ""
    if not np.isnan(rounds.root.stretch).any():
        return f"{_all_between(data, rounds.root.stretch)} {_MANY_ROOTS}"
    if (rounds.j1 == (data.w > 0)).all():
        return _NO_ROOT
    if steps.enough(data, rounds.j1[None])[0]:
        return f"on the {count(rounds.j1.sum())} selected, {_NO_ROOT}"
    which = "a later selection" if rounds.updates else "the first selection (J0)"
    needed = steps.ROWS_PER_COEFFICIENT * data.x.width
    return f"{which} keeps {count(rounds.j1.sum())}, and a fit needs {needed}"


def _all_between(data: WeightedSample, ends: tuple[float, float]) -> str:
    """Put a stretch of roots in words, without the last digits of its bisection."""
    low, high = np.sort(data.setup.sign * np.array(ends))
    size = min(high - low, data.setup.s_y)
    magnitude = int(np.floor(np.log10(size)))
    decimals = 4 - magnitude  # five digits of that size
    low, high = np.round([low, high], decimals) + 0.0  # no -0.0
    if np.isinf(low) and np.isinf(high):
        return "every coefficient"
    if np.isinf(low):
        return f"every coefficient up to {high:.4g}"
    if np.isinf(high):
        return f"every coefficient from {low:.4g} up"
    return f"every coefficient from {low:.4g} to {high:.4g}"


@dataclass(frozen=True)
class _Selection(Selection):
    treatment: Treatment

    def last_regression(self, data: WeightedSample, k: int) -> tuple[Floats, Floats]:
        """Return W, with Phi in the place of D, and Y - alpha D."""
        x, y = super().last_regression(data, k)
        j = self.rows(data, k)
        d = self.treatment.d
        position = self.treatment.position
        r = self.treatment.r
        gamma = least_squares(r, d, data.w * j)
        phi = fitted_values(r, gamma[None])[0]
        x[:, position] = phi[j]
        alpha = data.setup.restore(self.coefficients)[k, position]
        return x, y - alpha * d[j]
