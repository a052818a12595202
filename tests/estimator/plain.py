"""CQIV written down naively, from its definition, for data with no ties."""

import numpy as np
from scipy import optimize, stats

from tests.oracles import check_loss, quantile_regression

LINKS = {"probit": stats.norm, "logit": stats.logistic}


def binary(x, event, w, link):
    sign, law = 2.0 * event - 1, LINKS[link]

    def score(b):
        t = sign * (x @ b)
        return x.T @ (w * sign * np.exp(law.logpdf(t) - law.logcdf(t))) / w.sum()

    delta = optimize.root(score, np.zeros(x.shape[1]), method="lm", tol=1e-14).x
    assert np.abs(score(delta)).max() < 1e-10
    return x @ delta


def control(d, r, w, method, m, link="probit", rank="interpolate"):
    grid = [j / (m + 1) for j in range(1, m + 1)]
    while rank == "interpolate" and grid[0] / 4 * len(d) >= 10 * r.shape[1]:
        grid = [grid[0] / 4, *grid, 1 - grid[0] / 4]
    if method == "ols":
        root = np.sqrt(w)
        residual = d - r @ np.linalg.lstsq(r * root[:, None], d * root)[0]
        return residual / np.sqrt(w @ residual**2 / w.sum())
    if method == "quantile":
        fitted = r @ np.transpose([quantile_regression(r, d, w, v) for v in grid])
        if rank == "grid":
            return stats.norm.ppf(((d + 1e-9 >= fitted.T).sum(axis=0) + 0.5) / (m + 1))
        z = stats.norm.ppf(grid)
        return ranks(
            [among(*row, z, spread(d)) for row in zip(d, fitted, strict=True)], w
        )
    below = np.array([w[d <= t].sum() for t in d]) / w.sum()
    thresholds = [d[below >= v - 1e-12].min() for v in grid]
    return distribution(d, r, w, thresholds, link, rank)


def spread(d):
    distances = np.abs(d - np.median(d))
    return np.median(distances[distances > 0])


def among(d, fitted, z, s):
    """Score one row among its fitted quantiles."""
    m, tol = len(z), 1e-9 * s
    k, t = np.sum(fitted < d - tol), np.sum(np.abs(fitted - d) <= tol)
    if t:
        return (z[k] + z[k + t - 1]) / 2
    if 0 < k < m:
        return np.interp(d, np.sort(fitted)[k - 1 : k + 1], z[k - 1 : k + 1])
    end, z_end = (fitted.max(), z[-1]) if k else (fitted.min(), z[0])
    j = int(np.ceil(m / 2)) - 1 if k else m // 2
    slope = (z_end - z[j]) / (end - fitted[j]) if abs(end - fitted[j]) > tol else 1 / s
    return z_end + slope * (d - end)


def along(d, a, t, s):
    """Score one row on its own points (t, a)."""
    if t[0] <= d <= t[-1]:
        return np.interp(d, t, a)
    end, j = (-1, int(np.ceil(len(t) / 2)) - 1) if d > t[-1] else (0, len(t) // 2)
    slope = (a[end] - a[j]) / (t[end] - t[j]) if len(t) > 1 else 0
    return a[end] + (slope if slope > 0 else 1 / s) * (d - t[end])


def ranks(scores, w):
    gap = np.subtract.outer(scores, scores)
    return stats.norm.ppf(((gap > 1e-9) + (np.abs(gap) <= 1e-9) / 2) @ w / w.sum())


def distribution(d, r, w, thresholds, link, rank="interpolate"):
    cdfs = [LINKS[link].cdf(binary(r, d <= t, w, link)) for t in thresholds]
    if rank == "interpolate":
        a = np.clip(stats.norm.ppf(cdfs), -8, 8).T
        return ranks(
            [along(*row, thresholds, spread(d)) for row in zip(d, a, strict=True)], w
        )
    v = (1 + cdfs[-1]) / 2
    for t, cdf in zip(thresholds[::-1], cdfs[::-1], strict=True):
        v = np.where(d <= t, cdf, v)
    return stats.norm.ppf(np.clip(v, 1e-6, 1 - 1e-6))


def residual(d, r, w, control_term):
    e, basis = control(d, r, w, "ols", 1), np.vander(control_term, 2)
    return e - basis @ np.polyfit(control_term, e, 1, w=np.sqrt(w))


def trim(score, floor, w, share):
    candidates = score > floor
    budget = share * w[candidates].sum() * (1 + 1e-12)
    spent = [
        s for s in score[candidates] if w[candidates & (score <= s)].sum() <= budget
    ]
    cutoff = max(spent, default=floor)
    return score > cutoff, cutoff


def steps(y, c, x, s, w, u, link="probit", drop1=0.1, drop2=0.03, extra_steps=0):
    """Return the estimate and the diagnostics."""
    j0, cutoff = trim(binary(s, y > c, w, link), LINKS[link].ppf(1 - u), w, drop1)
    beta = beta0 = quantile_regression(x[j0], y[j0], w[j0], u)
    for _ in range(1 + extra_steps):
        j1, varsigma1 = trim(x @ beta - c, 1e-9, w, drop2)
        beta = quantile_regression(x[j1], y[j1], w[j1], u)
    return beta, {
        "k0": LINKS[link].cdf(cutoff) - (1 - u),
        "varsigma1": varsigma1,
        "n_j0": j0.sum(),
        "pct_j0": 100 * np.average(j0, weights=w),
        "n_j1": j1.sum(),
        "pct_j1": 100 * np.average(j1, weights=w),
        "pct_above_censor": 100 * np.average(x @ beta0 - c > 1e-9, weights=w),
        "pct_j0_in_j1": 100 * np.average(j1[j0], weights=w[j0]),
        "n_j1_not_j0": (j1 & ~j0).sum(),
        "objective_step2": check_loss(y - np.maximum(x @ beta0, c), w, u),
        "objective_step3": check_loss(y - np.maximum(x @ beta, c), w, u),
    }
