"""Monte Carlo evidence: the paper's Table 1, and each estimator's bias and coverage.

python examples/simulation.py --quick         a few samples, in seconds
python examples/simulation.py                 everything, in hours
python examples/simulation.py mroz survey:Fay some designs, or one estimator in one
python examples/simulation.py --save docs     and keep the cells and their figure
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from simulation_designs import DESIGNS, Design
from simulation_report import draw, save, summary

from cqivformula import (
    CQIVError,
    CQIVWarning,
    ReplicateWeights,
    cqiv,
    datasets,
    ivqr,
    qte,
    tobit,
)

# Table 1 of Chernozhukov, Fernández-Val, Han and Kowalski (2019).
PAPER = pd.DataFrame(
    {
        "pct_j0": [47.2, 49.1, 52.2, 55.8, 59.4, 62.4, 64.2],
        "pct_j1": [50.7, 52.8, 56.3, 60.1, 64.0, 67.4, 69.3],
        "pct_above_censor": [52.3, 54.5, 58.1, 62.0, 66.0, 69.5, 71.5],
        "pct_j0_in_j1": 100.0,
    },
    index=pd.Index([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95], name="quantile"),
)


class Estimator(NamedTuple):
    """A way to fit, and how much of the simulation it gets at most."""

    options: dict[str, Any]
    samples: int = 400
    formula: str = "y ~ {} | {}"
    function: Callable = cqiv


EXOGENOUS = "y ~ d + {}"
STRATA = {"strata": "stratum", "cluster": "unit"}
# The last three are biased by design, which fewer samples are enough to show.
ESTIMATORS = {
    "default": Estimator({}),
    "paper": Estimator({"control_terms": "plain", "extra_steps": 0}, 200),
    "three steps": Estimator({"extra_steps": 0}),
    "ivqr": Estimator({}, function=ivqr),
    "uncensored ivqr": Estimator({"censor": None}, 400, "latent ~ {} | {}", ivqr),
    "qte": Estimator({}, function=qte),
    "tobit": Estimator({}, function=tobit),
    "plain tobit": Estimator({"control_terms": "plain"}, 200, function=tobit),
    "strata": Estimator(STRATA),
    "Fay": Estimator({"bootstrap": ReplicateWeights("fay*", "brr", fay=0.5)}),
    "SDR": Estimator({"bootstrap": ReplicateWeights("sdr*", "sdr")}),
    "subpopulation": Estimator(STRATA | {"subset": "old"}),
    "by unit": Estimator({"cluster": "unit"}),
    "unweighted": Estimator(STRATA | {"weights": None}, 100),
    "normal": Estimator({"ci_method": "normal"}),
    "by firm": Estimator({"cluster": "firm"}),
    "grid": Estimator({"first_stage_rank": "grid"}),
    "OLS": Estimator({"first_stage": "ols"}),
    "OLS, one-step": Estimator({"first_stage": "ols", "reselect": False}),
    "distribution": Estimator({"first_stage": "distribution"}, 200),
    "QIV": Estimator({"censor": None}, 200),
    "CQR": Estimator({}, 200, formula=EXOGENOUS),
    "QR": Estimator({"censor": None}, 200, formula=EXOGENOUS),
}
# Words that mark some of a fit's warnings.
WARNINGS = {"weak": "instruments are weak", "too_many": "too many instruments"}


def diagnostics(seed: int) -> pd.DataFrame:
    """Fit one sample as the paper's Table 1 does."""
    data, quantiles = datasets.simulate(1000, seed), list(PAPER.index)
    options = {"censor": "c", "first_stage": "ols", "bootstrap": None}
    options |= ESTIMATORS["paper"].options
    with warnings.catch_warnings(action="ignore", category=CQIVWarning):
        fit = cqiv("y ~ w | d ~ z", data, quantiles=quantiles, **options)
    return fit.diagnostics()[PAPER.columns]


def table1(parallel: Parallel, samples: int) -> pd.DataFrame:
    """Return the median diagnostics, with their largest gap from the paper's."""
    tables = parallel(delayed(diagnostics)(seed) for seed in range(samples))
    medians = pd.concat(tables).groupby("quantile").median()
    return medians.assign(gap=(medians - PAPER).abs().max(axis=1))


def fitted(design: Design, estimator: Estimator, seed: int) -> Any:
    """Fit one sample; None if it is refused."""
    options = {"censor": "c", "reps": design.reps, "seed": seed, **design.options}
    options |= {"quantiles": design.quantiles, **estimator.options}
    if estimator.function is tobit:
        del options["quantiles"]
    if isinstance(options.get("bootstrap"), ReplicateWeights):
        del options["reps"], options["seed"]
    template = estimator.formula if design.stage else EXOGENOUS
    formula = template.format(design.controls, design.stage)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQIVWarning)
        try:
            data = design.sample(seed)
            return estimator.function(
                formula, data, n_jobs=1, progress=False, **options
            )
        except CQIVError:
            return None


def trial(design_name: str, estimator: Estimator, seed: int) -> pd.DataFrame:
    """Return the error of d's effect, whether it is covered, and what is said."""
    design = DESIGNS[design_name]
    fit = fitted(design, estimator, seed)
    if fit is None:
        return pd.DataFrame()  # shows as a lower count of samples
    rows = fit.tidy().set_index("quantile")
    rows = rows[rows["term"] == design.term]
    if estimator.function is qte:
        averages = fit.average_effects().tidy().set_index("term")
        averages = averages.drop(columns="quantile")
        rows = pd.concat([rows, averages]).rename_axis("quantile")
    truth = pd.Series(rows.index.map(design.truth), rows.index)
    if design.effect is not None and estimator.function is cqiv:
        with warnings.catch_warnings(action="ignore", category=CQIVWarning):
            effect = fit.marginal_effects(design.term).tidy()
        rows.loc["effect"] = effect.iloc[0]
        truth["effect"] = design.effect
    rows = rows.dropna(subset=["estimate", "std_error"])
    truth = truth[rows.index]
    said = " ".join(fit.warnings)
    return rows.assign(
        error=rows["estimate"] - truth,
        covers=truth.between(rows["conf_low"], rows["conf_high"]),
        normal_covers=(rows["estimate"] - truth).abs() <= 1.96 * rows["std_error"],
        share=fit.glance()["instrument_share"].item(),
        **robust(getattr(fit, "weak_iv", None), truth),
        **{name: words in said for name, words in WARNINGS.items()},
    ).rename(index=str)


def robust(found: Any, truth: pd.Series) -> dict[str, Any]:
    """Say whether the robust set covers and is unbounded, and whether J rejects."""
    figures = dict.fromkeys(["set_covers", "unbounded", "j_rejects"], np.nan)
    if found is None:
        return figures
    pieces = found.confint()
    low, high = pieces["conf_low"], pieces["conf_high"]
    is_inside = truth.reindex(pieces.index).between(low, high)
    has_set = found.pvalue().notna() | low.notna().groupby("quantile").any()
    for name, event in ("set_covers", is_inside), ("unbounded", np.isinf(high - low)):
        figures[name] = (1.0 * event.groupby("quantile").any()).where(has_set)
    if found.overidentification is not None:
        p = found.overidentification["p_value"]
        figures["j_rejects"] = (1.0 * (p < 0.05)).where(p.notna())
    return figures


def percent(events: pd.Series) -> float:
    """Say how often something happened."""
    return 100 * events.mean()


def performance(parallel: Parallel, name: str, estimator: Estimator) -> pd.DataFrame:
    """Summarise one estimator in one design, by quantile."""
    seeds = range(min(estimator.samples, DESIGNS[name].samples))
    trials = pd.concat(
        parallel(delayed(trial)(name, estimator, seed) for seed in seeds)
    )
    if trials.empty:  # every sample was refused, as the one of a quick run can be
        index = pd.Index(map(str, DESIGNS[name].quantiles), name="quantile")
        return pd.DataFrame({"samples": 0}, index)
    return trials.groupby("quantile").agg(
        samples=("error", "size"),
        bias=("error", "mean"),
        sd=("error", "std"),
        mean_se=("std_error", "mean"),
        coverage=("covers", percent),
        normal_coverage=("normal_covers", percent),
        df=("df", "median"),
        share=("share", "mean"),
        sets=("set_covers", "count"),
        set_coverage=("set_covers", percent),
        unbounded=("unbounded", percent),
        j_rejects=("j_rejects", percent),
        **{name: (name, percent) for name in WARNINGS},
    )


def main() -> None:
    """Run the parts named on the command line."""
    parts = ["table1", *DESIGNS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    listed = ", ".join(parts).replace("%", "%%")  # argparse formats its help
    parser.add_argument("parts", nargs="*", default=parts, help=listed)
    parser.add_argument("--quick", action="store_true", help="use a few samples")
    parser.add_argument("--jobs", type=int, default=-1, help="number of processes")
    parser.add_argument("--save", type=Path, help="a folder for the table and figure")
    arguments = parser.parse_args()
    if unknown := {part.partition(":")[0] for part in arguments.parts} - set(parts):
        parser.error(f"choose parts from {', '.join(parts)}, not {unknown.pop()}")
    parallel = Parallel(1 if arguments.quick else arguments.jobs)
    estimators = ESTIMATORS
    if arguments.quick:
        estimators = {
            label: e._replace(samples=1, options=e.options | {"reps": 2})
            for label, e in ESTIMATORS.items()
        }

    for part in arguments.parts:
        if part == "table1":
            table = table1(parallel, 20 if arguments.quick else 1000)
        else:
            name, _, only = part.partition(":")
            tables = {
                (name, label): performance(parallel, name, estimators[label])
                for label in ([only] if only else DESIGNS[name].estimators)
            }
            table = pd.concat(tables, names=["design", "estimator"])
            if arguments.save:
                save(table.reset_index(), arguments.save)
        print(f"{part}\n{table.round(4).to_string()}\n", flush=True)
    if arguments.save and (path := arguments.save / "simulation.csv").exists():
        (arguments.save / "images").mkdir(exist_ok=True)
        cells = pd.read_csv(path)
        draw(cells).savefig(arguments.save / "images/coverage.png", dpi=130)
        print(summary(cells))


if __name__ == "__main__":
    main()
