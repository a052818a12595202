"""The tables and tests that coefficients and marginal effects have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError, warn
from cqivformula.options import CI_METHODS, check_choice, check_flag, check_share
from cqivformula.results import arguments, inference
from cqivformula.results.joint import NULLS, JointTest, band, max_test
from cqivformula.results.process import Process


class Estimates(ABC):
    """Estimates at several quantiles. Every table is a new pandas object."""

    @property
    @abstractmethod
    def _process(self) -> Process: ...

    @property
    def _control_terms(self) -> list[str]:
        return []

    def coef(self) -> pd.DataFrame:
        """Return the estimates, as terms by quantiles; NaN where there is none."""
        return self._process.wide(self._process.values)

    def se(self) -> pd.DataFrame:
        """Return the standard deviations of the draws, as terms by quantiles."""
        return self._process.wide(inference.standard_errors(self._process.draws))

    def pvalue(self) -> pd.DataFrame:
        """Return two-sided p-values by the fit's `ci_method`, as terms by quantiles."""
        p = self._process
        return p.wide(inference.p_values(p.values, p.draws, p.options.ci_method))

    def tidy(self) -> pd.DataFrame:
        """Return one row for each quantile and term.

        The columns are ``quantile``, ``term``, ``estimate``, ``std_error``,
        ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.
        """
        return self._process.tidy()

    @property
    def draws(self) -> pd.DataFrame:
        """The draws by ``(quantile, term)``; NaN where one failed.

        There are no rows without a bootstrap.
        """
        p = self._process
        count = 0 if p.bootstrap is None else len(p.bootstrap)
        draws = p.draws[:count].reshape(count, p.values.size)
        return pd.DataFrame(
            draws, pd.RangeIndex(count, name="draw"), p.index(), copy=True
        )

    def confint(
        self, level: float | None = None, method: str | None = None, joint: bool = False
    ) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        level : float, optional
            The coverage, such as 0.9; the fit's by default.
        method : {"normal", "symmetric", "percentile"}, optional
            The kind of pointwise interval; the fit's by default.
        joint : bool
            Whether each term gets a band that covers it at all quantiles at once.

        Returns
        -------
        pandas.DataFrame
            ``conf_low`` and ``conf_high``, indexed by ``(quantile, term)``.
        """
        p = self._process
        level = p.options.level if level is None else check_share("level", level)
        if method is not None:
            check_choice("method", method, CI_METHODS)
        if check_flag("joint", joint):
            low, high = band(p.values, p.require_draws("A joint band"), level)
            if method is not None:
                warn("method has no effect with joint=True: there is one kind of band.")
        else:
            method = method or p.options.ci_method
            low, high = inference.intervals(p.values, p.draws, level, method)
        ends = {"conf_low": low.ravel(), "conf_high": high.ravel()}
        return pd.DataFrame(ends, p.index())

    def vcov(self, quantile: float) -> pd.DataFrame:
        """Return the covariance of the draws at one quantile, as terms by terms.

        Each entry uses the draws that identify both of its terms.
        """
        self._process.require_draws("vcov()")
        u = arguments.known_quantile(quantile, self._process.options.quantiles)
        return self.draws[u].cov()

    def test(
        self, terms: str | Sequence[str] | None = None, hypothesis: str = "no_effect"
    ) -> JointTest:
        """Test a hypothesis at all fitted quantiles at once.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to test together. Leave it out for "exogeneity", or where
            there is only one.
        hypothesis : str
            The null: "no_effect", "constant" (across quantiles), "nonnegative",
            "nonpositive", or "exogeneity", which is "no_effect" on every term that
            uses the control variable.

        Returns
        -------
        JointTest
            With the attributes ``statistic`` and ``p_value``.
        """
        p = self._process
        check_choice("hypothesis", hypothesis, NULLS)
        draws = p.require_draws("test()")
        names = self._tested(terms, hypothesis)
        j = np.array([p.terms.index(name) for name in names])
        return max_test(
            tuple(names), p.options.quantiles, p.values[:, j], draws[..., j], hypothesis
        )

    def _tested(self, terms: str | Sequence[str] | None, hypothesis: str) -> list[str]:
        known = self._process.terms
        if isinstance(terms, str) and terms in NULLS and terms not in known:
            raise CQIVError(f"{terms!r} is not a term. Write hypothesis={terms!r}.")
        if hypothesis == "exogeneity":
            if not self._control_terms:
                raise CQIVError(
                    "No term here uses a control variable. Test exogeneity on the "
                    "fit of a formula with '| endogenous ~ instruments'."
                )
            if terms is not None:
                raise CQIVError(
                    "The exogeneity test chooses its own terms. Write "
                    'test(hypothesis="exogeneity").'
                )
            return self._control_terms
        if terms is None and len(known) > 1:
            raise CQIVError(f"Name the terms to test, as in test({known[1]!r}).")
        return arguments.known_terms(known if terms is None else terms, known)
