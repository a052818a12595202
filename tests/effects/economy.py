"""Simulated economies that know every row's outcome under any scenario.

No truth here comes from the package, or from its description of an effect.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from cqivformula import ReplicateWeights

ROWS, FIRMS, CLUSTERS, SIGMA = 8000, 26, 400, 0.6
# An effect this large puts a level wholly on a limit, in any scenario tried.
FAR = 40.0
# A mean is the average of many quantiles.
NODES = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class Economy:
    seed: int
    estimator: str
    sides: tuple  # 1 for a floor, and -1 for a ceiling
    limit: str  # "number", "column", "regressor", or "array" (a regressor's copy)
    endogenous: int
    features: frozenset
    bootstrap: str
    first_stage: str
    slope: float  # of d
    coding: tuple  # what the data calls the values 0 and 1 of b, and of a treatment

    def __contains__(self, feature):
        return feature in self.features

    @property
    def has_treatment(self):
        """Whether d is 0/1, and quantiles are given the controls alone, and not V."""
        return self.estimator == "ivqr"

    @property
    def has_control_term(self):
        return self.endogenous > 0 and not self.has_treatment

    @property
    def has_pile(self):
        """Whether d is itself censored, in a fit that must allow for that."""
        is_linear = self.estimator == "tobit" and not self.sides
        is_drawn = np.random.default_rng([self.seed, 4]).random() < 0.3
        return is_drawn and self.has_control_term and not is_linear

    @property
    def limits(self):
        return {side: "low" if side > 0 else "high" for side in self.sides}

    @property
    def moving_limit(self):
        """The limit that is a regressor too."""
        if self.sides and self.limit in ("regressor", "array"):
            return self.limits[self.sides[0]]

    @cached_property
    def data(self):
        rng = np.random.default_rng(self.seed)
        z, z2, v, v2, w, e = rng.standard_normal((6, ROWS))
        firm, cluster = rng.integers(FIRMS, size=ROWS), np.arange(ROWS) % CLUSTERS
        if "clusters" in self:
            e = 0.95 * e + np.sqrt(1 - 0.95**2) * rng.standard_normal(CLUSTERS)[cluster]
        varies = self.limit != "number"
        data = pd.DataFrame(
            {
                "z": z, "z2": z2, "v": v, "v2": v2, "w": w, "firm": firm,
                "cluster": cluster, "d": 1 + z + 0.3 * w + 0.7 * v,
                "d2": z2 + 0.3 * z + 0.7 * v2, "x": rng.uniform(1, 3, ROWS),
                "b": rng.integers(2, size=ROWS), "half": rng.integers(2, size=ROWS),
                "g": rng.choice(list("abcd"), ROWS, p=[0.3, 0.3, 0.25, 0.15]),
                "size": rng.uniform(0, 0.5, FIRMS)[firm],
                "wt": rng.uniform(0.5, 2, ROWS) if "weights" in self else 1.0,
                "low": 2.5 + varies * rng.uniform(-1, 1, ROWS),
                "high": 6.5 + varies * rng.uniform(-1, 1, ROWS),
            }
        )  # fmt: skip
        if self.has_treatment:
            data["d"] = 1 * (z + 0.5 * v > 0)
        if self.has_pile:
            data["d"] = data.d.clip(lower=0)
        # Effects describe the rows that are off a pile.
        data["averaged"] = data.wt * ((data.d > 0) | (not self.has_pile))
        data["educ"], data["age"] = rng.integers(10, size=(2, ROWS)) / 10
        data["exper"] = data.age - data.educ
        if self.sampling == "replicates":
            factors = np.random.default_rng(0).choice([0.5, 1.5], (CLUSTERS, 30))
            whole = factors[cluster] * data[["wt"]].to_numpy()
            data = data.join(pd.DataFrame(whole).add_prefix("rep"))
        for name in self.two_valued:
            data[name] = np.array(self.coding)[data[name]]
        return data.assign(y=self.censored(data, self.index(data) + SIGMA * e))

    @property
    def two_valued(self):
        return ("b", "d") if self.has_treatment else ("b",)

    @property
    def gap(self):
        """What an effect of a variable with two values is divided by."""
        return 1 if isinstance(self.coding[0], str) else np.ptp(self.coding)

    @cached_property
    def distances(self):
        """How far some levels are moved towards a limit: a category's, then firms'."""
        if not (self.sides and "near levels" in self):
            return np.zeros(7)
        sides = np.resize(self.sides, 7)
        farthest = abs(self.slope) + 3 + (sides < 0)
        return -sides * np.random.default_rng([self.seed, 2]).uniform(0, farthest)

    def index(self, t, rank=None):
        """Return the latent outcome, less its own noise; `rank` fixes V."""
        v, v2 = (t.v, t.v2) if rank is None else [ndtri(rank)] * 2
        t = t.assign(**{x: 1 * (t[x] == self.coding[1]) for x in self.two_valued})
        # Whatever the slope, most rows are between the limits.
        base = 3 - min(self.slope, 0) if self.has_treatment else 4 - self.slope
        index = base + self.slope * t.d + 0.5 * t.w + 0.5 * v * (self.endogenous > 0)
        if self.endogenous == 2:
            index += -0.5 * t.d2 + 0.4 * v2
        if "square" in self:
            index += 0.1 * t.d**2
        if "log" in self:
            index += np.log(t.x) - 0.7
        if "dummy" in self:
            index += (t.b - 0.5) * (0.6 + 0.4 * t.d * ("interaction" in self))
        if "category" in self:
            far = -FAR * self.sides[-1] if self._censors("level") else 0.2
            near = -0.5 + self.distances[0]
            index += t.g.map({"a": 0, "b": 0.6, "c": near, "d": far})
        if "effects" in self:
            effects = np.sin(np.arange(FIRMS)) / 2
            effects[-6:] += self.distances[1:]
            if self._censors("firms"):
                effects[:4] = -2 * FAR * np.resize([*self.sides, self.sides[0]], 4)
            index += effects[t.firm]
            if "absorbed" in self:
                index += t["size"] * (2 + 0.6 * t.w) - 0.5
        if "collinear" in self:
            index += 0.5 * t.educ + 0.4 * t.exper
        if self.moving_limit:
            index += 0.3 * (t[self.moving_limit] - 4.5)
        return index.to_numpy(float)

    def _censors(self, what):
        return bool(self.sides) and f"censored {what}" in self

    def censored(self, t, latent):
        low = t.low.to_numpy() if 1 in self.sides else -np.inf
        return np.clip(latent, low, t.high.to_numpy() if -1 in self.sides else np.inf)

    def outcome(self, t, quantiles, latent=False, rank=None):
        """Return each row's true quantiles, or its mean, as quantiles by rows."""
        if quantiles == ["mean"]:
            if latent:
                return self.index(t, rank)[None]
            return self.outcome(t, list(NODES), latent, rank).mean(axis=0)[None]
        rank, sigma = (
            (0.5, np.hypot(SIGMA, 0.5)) if self.has_treatment else (rank, SIGMA)
        )
        values = self.index(t, rank) + sigma * ndtri(quantiles)[:, None]
        return values if latent else self.censored(t, values)

    def margin(self, t, on, rank=None):
        """Return the chance of lying between the limits, or the mean given that."""
        low, high = (self.censored(t, np.full(len(t), y)) for y in (-np.inf, np.inf))
        index = self.index(t, rank)
        a, b = (low - index) / SIGMA, (high - index) / SIGMA
        if on == "probability":
            return (ndtr(b) - ndtr(a))[None]
        # Integrate the quantile function of the normal, from its nearer tail.
        sign = np.where(a + b > 0, -1, 1)
        ends = ndtr(sign * a), ndtr(sign * b)
        u = np.maximum(ends[0] + NODES[:, None] * (ends[1] - ends[0]), 1e-300)
        return self.censored(t, index + sign * SIGMA * ndtri(u).mean(axis=0))[None]

    def has_fitted_value(self, t):
        """Mark the rows that are not in a wholly censored level."""
        level = "category" in self and self._censors("level")
        firms = "effects" in self and self._censors("firms")
        return ~(level & (t.g == "d") | firms & (t.firm < 4)).to_numpy()

    def may_lack_fitted_value(self, t, quantiles):
        """Mark the rows of levels in which few quantiles are clear of the limits.

        With a treatment, that must be so under both of its values.
        """
        data, lacking = self.data, np.zeros(len(t), bool)
        frames = [data.assign(d=d) for d in self.coding if self.has_treatment] or [data]
        is_clear = np.all(
            [
                self.outcome(frame, quantiles) == self.outcome(frame, quantiles, True)
                for frame in frames
            ],
            axis=0,
        )
        for name, feature in ("g", "category"), ("firm", "effects"):
            if feature in self:
                shares = pd.DataFrame(is_clear.T).groupby(data[name]).mean().min(axis=1)
                lacking |= t[name].map(shares).to_numpy() < 0.25
        return lacking

    def hides_effects(self, quantiles):
        """Say whether a level may be lost to ivqr(), though it is not all censored."""
        lacking = self.may_lack_fitted_value(self.data, quantiles)
        return self.has_treatment and (lacking & self.has_fitted_value(self.data)).any()

    @property
    def regressors(self):
        """The variables that can be set, with two values for each."""
        values = {"d": self.coding if self.has_treatment else (0.5, 1.5)}
        values |= {"w": (-0.5, 0.5)}
        values |= {"d2": (-0.5, 0.5)} if self.endogenous == 2 else {}
        values |= {"x": (1.5, 2.5)} if "log" in self else {}
        values |= {"b": self.coding} if "dummy" in self else {}
        values |= {"g": ("a", "c")} if "category" in self else {}
        if name := self.moving_limit:
            values[name] = (2.0, 3.0) if name == "low" else (6.0, 7.0)
        return values

    @property
    def discrete(self):
        return ("b", "g", "d") if self.has_treatment else ("b", "g")

    @property
    def unidentified(self):
        """The variables whose own effects no fit could tell from others'."""
        names = {"size": (0.2, 0.3)} if self.absorbs_size else {}
        return names | ({"exper": (0.0, 0.2)} if "collinear" in self else {})

    @property
    def absorbs_size(self):
        return "effects" in self and "absorbed" in self

    @property
    def formula(self):
        terms = {
            "d": not self.endogenous,
            "w": True,
            "I(d**2)": "square" in self,
            "np.log(x)": "log" in self,
            "b": "dummy" in self,
            "d:b": "dummy" in self and "interaction" in self,
            "g": "category" in self,
            "w * size" if self.seed % 2 else "w:size": self.absorbs_size,
            "exper + educ + age": "collinear" in self,
            self.moving_limit: bool(self.moving_limit),
        }
        parts = [" + ".join(term for term, used in terms.items() if used)]
        parts += ["firm"] if "effects" in self else []
        parts += [[], ["d ~ z"], ["d + d2 ~ z + z2"]][self.endogenous]
        return "y ~ " + " | ".join(parts)

    @property
    def options(self):
        def limit(name):
            if self.limit == "number":
                return float(self.data[name][0])
            return self.data[name].to_numpy() if self.limit == "array" else name

        limits = [limit(name) for name in self.limits.values()]
        options = {
            "censor": tuple(limits) if len(limits) == 2 else next(iter(limits), None),
            "censor_side": "right" if self.sides == (-1,) else "left",
            "weights": "wt",
            "bootstrap": self.bootstrap,
            "seed": self.seed,
        }
        if "clusters" in self:
            options["cluster"] = "firm" if self.clusters_by_firm else "cluster"
        if self.sampling == "strata":
            options["strata"] = self.data[options.get("cluster", "firm")] % 4
        if self.sampling == "replicates":
            options.pop("cluster", None)
            del options["seed"]
            options["bootstrap"] = ReplicateWeights("rep*", "brr", fay=0.5)
        if self.estimator == "cqiv" and self.endogenous:
            if self.first_stage == "ols":
                options["first_stage"] = "ols"
            options |= {"n_grid": 9} if self.first_stage == "quantile" else {}
        return options

    @property
    def sampling(self):
        choices = ["plain", "plain", "strata", "replicates"]
        return choices[np.random.default_rng([self.seed, 3]).integers(4)]

    @property
    def clusters_by_firm(self):
        return "clusters" in self and "effects" in self and self.seed % 3 > 0


FEATURES = [
    *("square", "log", "dummy", "interaction", "category", "censored level"),
    *("effects", "censored firms", "absorbed", "weights", "clusters", "collinear"),
    "near levels",
]


def economy(seed):
    """Draw every choice from one seed, since hypothesis would favour plain ones."""
    rng = np.random.default_rng(seed)

    def choose(*choices):
        return choices[rng.integers(len(choices))]

    estimator = choose("cqiv", "cqiv", "cqiv", "tobit", "tobit", "ivqr", "ivqr")
    sides = choose((), (1,), (-1,), (1, -1), (1, -1))
    large = 2.5 if estimator == "ivqr" and len(sides) < 2 else 1.2
    beyond = ("square", "interaction") if estimator == "ivqr" else ()
    return Economy(
        seed=seed,
        estimator=estimator,
        sides=sides,
        limit=choose("number", "column", "regressor", "array"),
        endogenous=1 if estimator == "ivqr" else choose(0, 1, 1, 2),
        features=frozenset(
            f for f in FEATURES if rng.random() < 0.6 and f not in beyond
        ),
        bootstrap=choose("weighted", "nonparametric"),
        first_stage=choose("ols", "ols", "quantile") if estimator == "cqiv" else "ols",
        slope=choose(1, -1) * choose(0.1, 1, large),
        coding=choose((0, 1), (1, 2), (-3.0, 0.5), ("no", "yes")),
    )


seeds = st.integers(0, 2**32 - 1)
