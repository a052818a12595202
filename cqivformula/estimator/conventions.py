"""The choices that the paper leaves open: ours, and those of the Stata command."""

import numpy as np

from cqivformula.arrays import Floats, Mask
from cqivformula.solvers.matrix import Matrix, bracket, fitted_values
from cqivformula.solvers.order_statistics import drop_lowest

# The distribution first stage keeps V this far from 0 and from 1.
_EDGE = 1e-6


class Conventions:
    """Our choices. They keep every row, and treat integer weights as repeated rows."""

    # Whether first_stage_rank="interpolate" is honoured.
    interpolates = True
    # Whether a varying C helps to predict censoring.
    censor_in_selection = True
    # Whether the OLS residual is divided by its standard deviation.
    standardised_residual = True
    # Whether step 2 ranks rows by X'beta - C, and not by X'beta.
    score_is_margin = True
    # Whether step 3 is the estimate even where it does not lower Powell's objective.
    always_last_step = True
    # Whether rows that are certain to be uncensored all have one score in step 1.
    ties_separated_rows = True
    # Whether trimmed rows are put back where a coefficient needs them.
    restores_trimmed_rows = True
    # Whether the first stage leaves out the controls that are functions of D.
    screens_first_stage = True
    # Whether an outcome beyond its limit is an error, and not a censored row.
    refuses_rows_beyond = True
    # Whether there can be two limits, several endogenous regressors and fixed effects,
    # with the largest category held as codes.
    has_extensions = True
    # Whether to check that the estimate rests on the instruments and the selection.
    checks_validity = True
    # Whether Stata's output has the estimate for 1 - u under u, for a ceiling.
    swaps_labels = False
    # What to add to the advice for a quantile that has too few rows.
    advice_on_trimming = ""

    def counting(self, w: Floats) -> Floats:
        """Return the weights of thresholds and of Powell's objective."""
        return w

    def quantile_rank(self, r: Matrix, pi: Floats, d: Floats, tie: float) -> Floats:
        """Turn the fitted quantiles of D into V; NaN drops a row.

        V is (k + 1/2) / (m + 1), where k of the m fits are at or below D.
        """
        # The tolerance counts the rows that a fit passes through.
        above = bracket(r, pi, d, tie)[1]
        return (len(pi) - above + 0.5) / (len(pi) + 1)

    def distribution_rank(self, cdf: Floats, beyond: Mask, in_sample: bool) -> Floats:
        """Turn the fitted distribution function into V; NaN drops a row.

        Beyond the last threshold, V is halfway from that threshold's probability to 1.
        """
        v = np.where(beyond, (cdf + 1) / 2, cdf)
        return np.clip(v, _EDGE, 1 - _EDGE)

    def trim(
        self, scores: Floats, rows: Mask, w: Floats, share: float, tie: float
    ) -> Floats:
        """Clear the lowest-scoring `rows` in place; return the cut-offs, or -inf."""
        return drop_lowest(scores, rows, w, share, tie)


class StataConventions(Conventions):
    """The choices of the Stata command, in its version of September 2019."""

    interpolates = False
    censor_in_selection = False
    standardised_residual = False
    score_is_margin = False
    always_last_step = False
    ties_separated_rows = False
    restores_trimmed_rows = False
    screens_first_stage = False
    refuses_rows_beyond = False
    has_extensions = False
    checks_validity = False
    swaps_labels = True
    advice_on_trimming = (
        " With only discrete regressors, Stata's trimming can drop every row; "
        "compat=None does not."
    )

    def counting(self, w: Floats) -> Floats:
        """Ignore the weights."""
        return (w > 0).astype(float)

    def quantile_rank(self, r: Matrix, pi: Floats, d: Floats, tie: float) -> Floats:
        """Count in float32, and drop the rows outside all the fitted quantiles."""
        at_or_below = np.zeros(d.size)
        for point in pi:
            fit = fitted_values(r, point[None])[0].astype(np.float32)
            at_or_below += fit <= d
        return _inside(at_or_below / len(pi))

    def distribution_rank(self, cdf: Floats, beyond: Mask, in_sample: bool) -> Floats:
        """Round to float32; drop the rows beyond the thresholds, and the last row."""
        v = np.where(beyond, np.nan, cdf.astype(np.float32).astype(float))
        if in_sample:
            v[-1] = np.nan
        return _inside(v)

    def trim(
        self, scores: Floats, rows: Mask, w: Floats, share: float, tie: float
    ) -> Floats:
        """Keep the rows strictly above an unweighted percentile."""
        cutoffs = np.full(len(rows), -np.inf)
        for k in np.flatnonzero(rows.any(axis=1)):
            # One row of scores can serve every quantile.
            score = scores[k % len(scores)]
            ranked = np.sort(score[rows[k]])
            # numpy's averaged_inverted_cdf, without its rounding of share * size.
            position = round(share * ranked.size, 9)
            lower = max(int(np.ceil(position)) - 1, 0)
            upper = min(int(position), ranked.size - 1)
            cutoffs[k] = (ranked[lower] + ranked[upper]) / 2
            rows[k] &= score > cutoffs[k] + tie
        return cutoffs


def conventions(compat: str | None) -> Conventions:
    """Return the conventions that `compat` names."""
    return StataConventions() if compat == "stata" else Conventions()


def _inside(v: Floats) -> Floats:
    """Turn to NaN each V that is not strictly between 0 and 1."""
    return np.where((v > 0) & (v < 1), v, np.nan)
