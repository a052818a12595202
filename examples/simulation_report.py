"""The simulation's file of cells, and the manual's table and figure of them."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from simulation_designs import DESIGNS

# The estimators that are called with no options but the sampling design's.
DEFAULTS = ["default", "strata", "Fay", "SDR", "subpopulation"]
INVERSE = ["ivqr", "uncensored ivqr"]
COLUMNS = {
    "`cqiv()`": DEFAULTS,
    "The paper's": ["paper"],
    "`tobit()`": ["tobit"],
    "`ivqr()`": INVERSE,
    "`qte()`": ["qte"],
}
# Each row of the table, with a pattern for the names of its designs.
FAMILIES = {
    "The paper's design, and variants": ".*skedastic|varying-slope|two-(lim|reg).*",
    "Calibrated to real data": "mroz|recid",
    "Many controls": "many-controls|moving-spread",
    "A skewed or fat-tailed regressor": "mild-skew|skewed|fat-tails",
    "50,000 rows or more": "large|binary-large",
    "An interaction": "interaction-.*",
    "A regressor with a pile": r"pile-(\d+%|many-controls)",
    "The same, with a skewed error": "pile-skewed",
    "Heavy censoring, or weak regressors": "censored-70%|weak-regressors-.*",
    "Fixed effects, with 20 or 100 rows each": "(20|100)-per-level|binary-panel",
    "The same, with 5": "5-per-level",
    "One instrument, with an F of 3 to 25": r"(1-with-)?F-of-\d+|1-weak",
    "4 to 30 instruments": r"(4|10)-with-F-of-\d+|(4|30)-weak(-skew)?",
    "25 to 100 clusters": r"clustered|(25-clusters|25-fixed|100-groups)(-binary)?",
    "8 to 20 clusters": r"(12-clusters|8-fixed|12-varying|20-unequal)(-binary)?",
    "2 to 5 treated clusters of 50": r"\d-treated(-binary)?",
    "Two-way clusters": "two-way",
    "The same, on independent rows": "two-way-needless",
    "A survey's strata or replicates": "survey",
    "A treatment with two or three values": (
        "binary(-60%|-skewed)?|three-doses|compliers(-500|-clustered)?"
    ),
    "The same, with a weak instrument": "binary-weak.*|compliers-weak.*",
}


def summary(cells: pd.DataFrame) -> str:
    """Give the range of the coefficient's coverage in each family, as Markdown."""
    cells = cells[cells["quantile"] != "effect"].dropna(subset="coverage")
    lines = [["Designs", *COLUMNS], ["---", *["--:"] * len(COLUMNS)]]
    for family, pattern in FAMILIES.items():
        own = cells[cells["design"].str.fullmatch(pattern)]
        line = [family]
        for estimators in COLUMNS.values():
            coverage = own.loc[own["estimator"].isin(estimators), "coverage"]
            ends = coverage.agg(["min", "max"]).dropna().map("{:.0f}".format)
            line.append("–".join(ends.unique()))
        if any(line[1:]):
            lines.append(line)
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(cells: pd.DataFrame, folder: Path) -> None:
    """Put some cells in the folder's table, in place of any there."""
    path = folder / "simulation.csv"
    if path.exists():
        kept = pd.read_csv(path)
        keys = ["design", "estimator"]
        is_new = kept.set_index(keys).index.isin(cells.set_index(keys).index)
        cells = pd.concat([cells, kept[~is_new]])
    order = {name: place for place, name in enumerate(DESIGNS)}
    cells = cells.sort_values("design", key=lambda d: d.map(order), kind="stable")
    cells.round(4).to_csv(path, index=False)


def draw(cells: pd.DataFrame) -> plt.Figure:
    """Plot how often each design's intervals miss, with a point for each quantile."""
    styles = {
        "cqiv(), ivqr() or qte(), by default": (
            [*DEFAULTS, *INVERSE, "qte"],
            {"marker": ".", "color": "#16365c"},
        ),
        "The paper's estimator": (["paper"], {"marker": "x", "color": "#d55e00"}),
    }
    cells = cells[(cells["samples"] > 0) & (cells["quantile"] != "effect")]
    defaults = cells[cells["estimator"].isin([*DEFAULTS, *INVERSE, "qte"])]
    samples = defaults.groupby("design", sort=False)["samples"].min()
    half = (len(samples) + 1) // 2
    size = 9, 1.2 + 0.17 * half
    figure, axes = plt.subplots(1, 2, figsize=size, layout="constrained")
    for ax, some in zip(axes, (samples[:half], samples[half:]), strict=True):
        designs = list(some.index)
        ax.barh(range(len(some)), 5 + 200 * (0.0475 / some) ** 0.5, 0.8, color="0.88")
        for label, (estimators, style) in styles.items():
            own = cells[cells["design"].isin(designs)]
            own = own[own["estimator"].isin(estimators)]
            misses = (100 - own["coverage"]).clip(upper=30)
            places = own["design"].map(designs.index)
            ax.plot(misses, places, linestyle="", label=label, **style)
        ax.set(xlim=(-0.5, 31), ylim=(half - 0.5, -0.5), xlabel="Percent that miss")
        ax.set_xticks([0, 5, 10, 20, 30], ["0", "5", "10", "20", "≥30"])
        ax.set_yticks(range(len(designs)), designs, fontsize=8)
        ax.spines[["top", "right"]].set_visible(False)
    keys = axes[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside lower center", ncols=2, frameon=False)
    return figure
