"""Simulate the error and the coverage of curves, in the paper's design.

There Y = max(D + W + e, C), where e is standard normal and is 0.9 v plus noise. W is
lognormal, with a cap. So the true curves are integrals over W.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from cqivformula import CQIVWarning, cqiv, datasets

ROWS = 1000
QUANTILES = np.arange(1, 20) / 20
QUARTILES = [0.25, 0.5, 0.75]
POINTS = np.array([2, 3, 4])


def truths(u, c, cap):
    """Give both curves, as quantiles by points."""
    w = np.minimum(np.exp(norm.ppf((np.arange(2000) + 0.5) / 2000)), cap)
    t = (POINTS[:, None] + w + 0.19**0.5 * norm.ppf(u)[:, None, None] - c) / 0.9
    grid = np.linspace(-4, 10, 1401)
    rest = np.interp(u, norm.cdf(grid[:, None] - w).mean(axis=1), grid)
    return {
        "average_predictions": c + 0.9 * (t * norm.cdf(t) + norm.pdf(t)).mean(axis=2),
        "structural_quantiles": np.maximum(POINTS + rest[:, None], c),
    }


def trial(n, reps, seed):
    """Give each estimate's error, and whether each kind of band covers."""
    data, rows = datasets.simulate(n, seed), []
    u = QUANTILES
    options = {"quantiles": u, "reps": reps, "seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore", category=CQIVWarning):
        fit = cqiv("y ~ w | d ~ z", data, censor="c", n_jobs=1, **options)
        for call, truth in truths(u, data["c"][0], data["w"].max()).items():
            curve, truth = getattr(fit, call)({"d": POINTS}), truth.ravel()
            table = curve.tidy().assign(call=call, rows=n)
            for name, joint in ("pointwise", False), ("joint", True), ("all", "all"):
                # A quantile that is on the limit in every draw has no interval.
                ends = curve.confint(joint=joint).to_numpy().T
                low, high = np.where(np.isnan(ends), table["estimate"], ends)
                table[name] = (low <= truth + 1e-9) & (truth <= high + 1e-9)
            table["joint"] = table.groupby("term")["joint"].transform("all")
            table["all"] = table["all"].all()
            rows.append(table.assign(error=table["estimate"] - truth))
    table = pd.concat(rows)
    return table[table["quantile"].isin(QUARTILES)]


def main():
    """Print every cell."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="use a few samples")
    quick = parser.parse_args().quick
    samples, reps = (2, 5) if quick else (400, 100)
    trials = Parallel(1 if quick else -1)(
        delayed(trial)(ROWS, reps, seed) for seed in range(samples)
    )
    cells = pd.concat(trials).groupby(["call", "rows", "term", "quantile"])
    table = 100 * cells[["pointwise", "joint", "all"]].mean()
    table.insert(0, "rmse", cells["error"].agg(lambda e: np.sqrt(np.mean(e**2))))
    print(table.round(4).to_csv())


if __name__ == "__main__":
    main()
