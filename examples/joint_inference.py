"""Simulate the coverage of joint bands, and the size and power of the tests.

With Z, v and e standard normal and X uniform on (0, 2),

    D = Z + X + v,    Y = max(D + spread + rho v + (1 + spread X) e, 0).

At quantile u, D's coefficient is 1, X's is `spread` times the normal quantile of u,
and the control term's is `rho`. Each null is true in one design and false in the other.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cqivformula import CQIVWarning, cqiv

QUANTILES = np.array([0.2, 0.35, 0.5, 0.65, 0.8])
DESIGNS = {"endogenous": (0.5, 0.0), "heteroskedastic": (0.0, 1.0)}  # rho, spread


def sample(n, rho, spread, rng):
    """Draw one data set."""
    z, v, e = rng.standard_normal((3, n))
    x = rng.uniform(0, 2, n)
    d = z + x + v
    y = np.maximum(d + spread + rho * v + (1 + spread * x) * e, 0)
    return pd.DataFrame({"y": y, "d": d, "x": x, "z": z})


def true_effect(rho, spread):
    """Give D's effect on observed quantiles: the chance that one is above zero."""
    x = (np.arange(1000)[:, None] + 0.5) / 500
    mean = x + spread + (1 + spread * x) * ndtri(QUANTILES)
    return ndtr(mean / np.hypot(1, 1 + rho)).mean(axis=0)


def covers(estimates, term, truth):
    """Say whether the 95% joint band holds the truth at every quantile."""
    band = estimates.confint(joint=True).xs(term, level="term")
    return ((band.conf_low <= truth) & (truth <= band.conf_high)).all()


def outcomes(fit, rho, spread):
    """Record which bands cover, and which tests reject at 5%."""
    found = {
        ("coverage", "d"): covers(fit, "d", 1),
        ("coverage", "x"): covers(fit, "x", spread * ndtri(QUANTILES)),
        ("coverage", "observed effect of d"): covers(
            fit.marginal_effects(), "d", true_effect(rho, spread)
        ),
    }
    for null in ("no_effect", "constant", "nonnegative", "nonpositive"):
        found["power" if spread else "size", null] = fit.test("x", null).p_value <= 0.05
    rejected = fit.test(hypothesis="exogeneity").p_value <= 0.05
    return found | {("power" if rho else "size", "exogeneity"): rejected}


def simulate(samples, n, reps, first_stage):
    """Give each rate as a percentage of the samples, by design."""
    rates = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        rows = []
        for seed in range(samples):
            data = sample(n, *design, np.random.default_rng([number, seed, 1]))
            fit = cqiv(
                "y ~ x | d ~ z",
                data,
                quantiles=QUANTILES,
                first_stage=first_stage,
                reps=reps,
                seed=seed,
                n_jobs=1,
                progress=False,
            )
            rows.append(outcomes(fit, *design))
        rates[name] = {key: 100 * np.mean([r[key] for r in rows]) for key in rows[0]}
    return pd.DataFrame(rates).sort_index()


def main():
    """Print the rates."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=99)
    parser.add_argument("--first-stage", default="quantile")
    parser.add_argument("--quick", action="store_true", help="20 samples, 39 draws")
    given = parser.parse_args()
    warnings.simplefilter("ignore", CQIVWarning)
    samples, reps = (20, 39) if given.quick else (given.samples, given.reps)
    rates = simulate(samples, given.rows, reps, given.first_stage)
    print(rates.to_string(float_format="{:.1f}".format, na_rep=""))
    error = 100 * np.sqrt(0.05 * 0.95 / samples)
    print(f"\nPercent of {samples} samples; the standard error at 5% is {error:.1f}.")


if __name__ == "__main__":
    main()
