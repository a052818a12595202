"""Simulate the coverage of gaps, decompositions, chances, pooling and imputed pay.

python examples/distribution_coverage.py            400 samples, in about ten minutes
python examples/distribution_coverage.py --quick    a few
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from cqivformula import CQIVWarning, cqiv, pool, tobit

ROWS = 1000
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75])
Z = norm.ppf(QUANTILES)
COPIES = 5

# A result, and the true value of some of its terms at each quantile.
Judged = Iterator[tuple[str, Any, dict[str, Any]]]


def workers(rng: np.random.Generator) -> pd.DataFrame:
    """Give women less of x, and a lower return to it. A cap cuts 9% of the pay."""
    female = rng.integers(2, size=ROWS)
    x = rng.standard_normal(ROWS) - 0.5 * female
    pay = x * (1 - 0.5 * female) - 0.3 * female + rng.standard_normal(ROWS)
    return pd.DataFrame({"pay": pay.clip(max=1.5), "x": x, "female": female})


def parts(q: pd.DataFrame) -> dict[str, Any]:
    """Split the gap between men and women."""
    men = q["female=0[female=0]"]
    women = q["female=1[female=1]"]
    paid_as_men = q["female=0[female=1]"]
    return {"traits": men - paid_as_men, "returns": paid_as_men - women}


def decomposition(rng: np.random.Generator, options: dict[str, Any]) -> Judged:
    """Men's pay is N(0, 2), women's N(-0.55, 1.25), and N(-0.5, 2) if paid as men."""
    data = workers(rng)
    fit = cqiv(
        "pay ~ female * x", data, censor=(None, 1.5), quantiles=QUANTILES, **options
    )
    pooled = fit.structural_quantiles({"female": [0, 1]}, by="female")
    truth = {"traits": 0.5, "returns": 0.05 + Z * (2**0.5 - 1.25**0.5)}
    yield "decomposition", pooled.derive(parts), truth


def imputed_pay(rng: np.random.Generator, options: dict[str, Any]) -> Judged:
    """Run least squares on each copy of the pay that a Tobit fills in."""
    data = workers(rng)
    fit = tobit("pay ~ female * x", data, censor=(None, 1.5), **options)
    fits = [
        tobit("pay ~ female * x", data.assign(pay=pay), censor=None, **options)
        for _, pay in fit.impute(COPIES, seed=options["seed"]).items()
    ]
    yield "imputed pay", pool(fits), {"female": -0.3, "x": 1, "female:x": -0.5}


def spending(rng: np.random.Generator, options: dict[str, Any]) -> Judged:
    """Draw two outcomes with a floor. The spread of the first grows with x."""
    z, v, e = rng.standard_normal((3, ROWS))
    x = rng.uniform(0, 2, ROWS)
    d = z + x + v
    data = pd.DataFrame({"d": d, "x": x, "z": z})
    data["y"] = np.maximum(1 + d + 0.5 * v + (1 + 0.5 * x) * e, 0)
    fit = cqiv("y ~ x | d ~ z", data, quantiles=[0.25, 0.75], **options)
    truth = {"d": 0, "x": norm.ppf(0.75)}
    yield "gap between quantiles", fit.interquantile(0.25, 0.75), truth

    # Given x, the index is normal, with a mean of 0.5 (x - 1) and a variance of 1.5.
    data["y"] = np.maximum(0.5 * (d - 1) - v + e, 0)
    fit = cqiv("y ~ x | d ~ z", data, quantiles=0.75, **options)
    means = 0.5 * np.linspace(-1, 1, 1001)
    slope = 0.5 * norm.pdf(means, scale=1.5**0.5).mean()
    yield "chance", fit.marginal_effects("d", on="probability"), {"d": slope}


def imputed_control(rng: np.random.Generator, options: dict[str, Any]) -> Judged:
    """Lose three tenths of x, and draw copies from its regression on a proxy and y.

    The outcome has no limit here, so that this normal model of x is the true one.
    """
    proxy, noise, e = rng.standard_normal((3, ROWS))
    x = proxy + noise
    y = x + e
    is_lost = rng.random(ROWS) < 0.3
    known = np.column_stack([np.ones(ROWS), proxy, y])
    seen = known[~is_lost]
    beta, (squares,) = np.linalg.lstsq(seen, x[~is_lost])[:2]
    fits = []
    for _ in range(COPIES):
        variance = squares / rng.chisquare(len(seen) - 3)
        drawn = rng.multivariate_normal(beta, variance * np.linalg.inv(seen.T @ seen))
        copy = known @ drawn + rng.normal(0, variance**0.5, ROWS)
        data = pd.DataFrame({"y": y, "x": np.where(is_lost, copy, x)})
        fits.append(cqiv("y ~ x", data, censor=None, quantiles=QUANTILES, **options))
    yield "pooled", pool(fits), {"Intercept": Z, "x": 1}


def trial(seed: int, reps: int) -> pd.DataFrame:
    """Give each value's error, and whether its interval and its joint band cover."""
    options = {"reps": reps, "seed": seed, "n_jobs": 1, "progress": False}
    designs = decomposition, imputed_pay, spending, imputed_control
    tables = []
    with warnings.catch_warnings(action="ignore", category=CQIVWarning):
        for number, design in enumerate(designs):
            rng = np.random.default_rng([seed, number, 11])
            for name, found, truths in design(rng, options):
                for term, truth in truths.items():
                    tables.append(judged(found, term, truth).assign(result=name))
    return pd.concat(tables)


def judged(found: Any, term: str, truth: Any) -> pd.DataFrame:
    """Set one term's values beside the truth."""
    table = found.tidy().query("term == @term")
    low, high = found.confint(joint=True).xs(term, level="term").to_numpy().T
    return table.assign(
        quantile=table["quantile"].astype(str),
        error=table["estimate"] - truth,
        pointwise=(table["conf_low"] <= truth) & (truth <= table["conf_high"]),
        joint=((low <= truth) & (truth <= high)).all(),
    )


def main() -> None:
    """Print every cell."""
    samples, reps, jobs = (2, 5, 1) if "--quick" in sys.argv else (400, 100, -1)
    trials = Parallel(jobs)(delayed(trial)(seed, reps) for seed in range(samples))
    cells = pd.concat(trials).groupby(["result", "term", "quantile"], sort=False)
    table = cells.agg(
        samples=("error", "count"),
        bias=("error", "mean"),
        sd=("error", "std"),
        mean_se=("std_error", "mean"),
    )
    table = table.join(100 * cells[["pointwise", "joint"]].mean())
    print(table.round(4).to_csv(), end="")


if __name__ == "__main__":
    main()
