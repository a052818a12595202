"""The benchmark: python tests/benchmarks/run.py [PART ...], on an idle Linux machine.

It needs R with quantreg, and prints each figure beside its target.
"""

import compileall
import sys
from functools import partial

import numpy as np
from jobs import HARD, QUARTILES
from timing import (
    ROOT,
    first_answer,
    in_r,
    in_sfn,
    in_turns,
    inverse_in_r,
    ours,
    ours_cold,
    release,
    whole_in_r,
)

import cqivformula

RELEASE_0_4 = "ee19e68"
# What gives release 0.4 the model that is now the default.
RESIDUAL = " + residual(d)"
SMALL = {
    "Mroz": partial(ours, "Mroz"),
    "Engel": partial(ours, "Engel"),
    "30,000 rows": partial(ours, "clean", 30_000, reps=50),
}


def report(label, value, low=-np.inf, high=np.inf, detail=""):
    target = f">= {low:g}" if low > -np.inf else f"<= {high:.3g}"
    verdict = "ok" if low <= value <= high else "MISSED"
    print(f"{label:<52}{value:8.3g}  {target:<8} {verdict:<7}{detail}", flush=True)


def against_r(label, target, kind, n, reps, timed, mode="full", **options):
    jobs = partial(ours, kind, n, reps=reps, **options)
    peer = partial(in_r, kind, n, mode, reps, timed)
    if n:  # R takes minutes on the simulated data, and so runs once
        (mine,), theirs = in_turns(jobs, rounds=3), peer()
    else:
        mine, theirs = in_turns(jobs, peer)
    detail = f"{mine.seconds:.2f} s, {mine.gigabytes:.2f} GB; R {theirs.seconds:.1f} s"
    report(f"{label}: times R", theirs.seconds / mine.seconds, target, detail=detail)
    if theirs.slopes:
        # R's interior-point fits are not exact, and it breaks ties its own way.
        paper = {"control_terms": "plain", "extra_steps": 0, "first_stage_rank": "grid"}
        steps = ours(kind, n, bootstrap=None, **paper)
        gaps = np.abs(np.subtract(steps.slopes, theirs.slopes)) / mine.se
        report("  largest gap from R, in standard errors", gaps.max(), high=0.25)
    return mine


def small():
    against_r("Mroz, 200 draws", 12, "Mroz", 0, 200, 60)
    auto = against_r("Engel, 200 draws", 25, "Engel", 0, 200, 40)
    against_r("Engel, one-step", 10, "Engel", 0, 200, 40, "one-step", reselect=False)
    highs = ours("Engel", reps=4, solver="HIGHS")
    ratio = (highs.seconds / 5) / (auto.seconds / 201)
    report("Engel: times solver='HIGHS', per draw", ratio, 100)
    gap = np.abs(np.divide(auto.slopes, highs.slopes) - 1).max()
    report("  largest relative gap from HIGHS", gap, high=1e-9)


def medium():
    against_r("30,000 rows, 50 draws", 40, "clean", 30_000, 50, 8)
    label = "Distribution first stage, R's probits"
    against_r(label, 20, "clean", 30_000, 20, 2, "probits", first_stage="distribution")


def threads():
    for label, job in SMALL.items():
        # Two threads meet the noise of two cores, so this takes more rounds.
        one, two = in_turns(job, partial(job, n_jobs=2), rounds=7)
        report(f"{label}: two threads, times one", one.seconds / two.seconds, 1.5)
    report("  CPU time over wall time, with n_jobs=1", one.cpu / one.seconds, high=1.05)


def options():
    for label, job in list(SMALL.items())[1:]:
        grid, median = (
            partial(job, first_stage_rank="grid"),
            partial(job, quantiles=0.5),
        )
        runs = in_turns(job, grid, median, partial(job, estimator="tobit"), rounds=3)
        default, steps, one, mean = (run.seconds for run in runs)
        report(
            f"{label}: interpolated ranks, times the grid", default / steps, high=1.25
        )
        checks = runs[0].checks / (default - runs[0].checks)
        report("  the checks, as a share of the rest", checks, high=0.1)
        report("  Tobit IV, times CQIV at one quantile", mean / one, high=1)
    fine = partial(ours, "Engel", quantiles=(np.arange(20, 96) / 100).tolist())
    many, one = in_turns(fine, partial(fine, quantiles=0.5), rounds=3)
    print(f"Engel: 76 quantiles take {many.seconds / one.seconds:.1f} times one")


def curves():
    for call in "average_predictions", "structural_quantiles":
        runs = [ours("Engel", then=[call, 25]) for _ in range(3)]
        ratio = np.median([run.then / run.seconds for run in runs])
        report(f"Engel, {call}: times the fit", ratio, high=3)
        few, many = (
            ours("clean", 10**5, then=[call, points], reps=reps).gigabytes
            for points, reps in ((5, 2), (50, 20))
        )
        report("  peak memory, 100 times the points x draws", many / few, high=1.1)


def effects():
    draws = []
    for n in (20_000, 300), (50_000, 1_000), (200_000, 3_000), (200_000, 3_000, 10):
        # The whole fit is charged to its draws.
        (mine,) = in_turns(partial(ours, "panel", n, reps=5), rounds=3)
        draws.append(mine.seconds / 6)
        theirs = in_sfn(n)
        detail = f"{draws[-1]:.2f} s, {mine.gigabytes:.2f} GB; R {theirs:.0f} s"
        report(f"Panel {n}: times rq.fit.sfn", theirs / draws[-1], 10, detail=detail)
    report("  peak GB", mine.gigabytes, high=1.5)
    report(
        "  ten times the rows and levels: times as long", draws[2] / draws[0], high=15
    )


def huge():
    job = partial(ours, "clean", 10**6, reps=5)
    before, big, after = job(), ours("clean", 10**7, reps=5), job()
    ratio = 2 * big.seconds / (before.seconds + after.seconds)
    report(
        "10,000,000 rows: times a million",
        ratio,
        high=12,
        detail=f"{big.seconds:.0f} s",
    )
    report("  peak GB, with the data", big.gigabytes, high=6)


def levels():
    against_r("20,000 rows, 100 levels, 20 draws", 1, "100 levels", 20_000, 20, 1)


def large():
    against_r("1,000,000 rows, 5 draws", 60, "clean", 10**6, 5, 1)


def growth():
    jobs = (partial(ours, "clean", n, reps=5) for n in (10**5, 10**6))
    small, big = (run.seconds for run in in_turns(*jobs))
    detail = f"{small:.2f} s; {big:.1f} s"
    report(
        "100,000 to 1,000,000 rows: times as long", big / small, high=11, detail=detail
    )
    peak = ours("clean", 10**6, reps=10, n_jobs=2).gigabytes
    report("1,000,000 rows, two threads: peak GB", peak, high=1.5)


def hard():
    job = partial(ours, n=30_000, reps=50)
    jobs = {kind: partial(job, kind) for kind in HARD}
    # Cauchy errors make the first stage look weak, which adds a robust set.
    jobs["Cauchy, no robust set"] = partial(job, "Cauchy", weak_iv=False)
    jobs["nonparametric"] = partial(job, "clean", bootstrap="nonparametric")
    clean, *runs = in_turns(partial(job, "clean"), *jobs.values(), rounds=3)
    for kind, run in zip(jobs, runs, strict=True):
        ratio = run.seconds / clean.seconds
        report(f"{kind}: times as long as clean data", ratio, high=3)


def against_release(label, new, old, target):
    detail = f"{new:.2f} s against {old:.2f} s"
    report(f"{label}: times 0.4", new / old, high=target, detail=detail)


def start():
    # As pip does on installing, which an editable install skips.
    compileall.compile_dir(cqivformula.__path__[0], quiet=1)
    jobs = [partial(first_answer, place) for place in (ROOT, release(RELEASE_0_4))]
    new, old = in_turns(*(partial(job, is_cold=True) for job in jobs), rounds=3)
    against_release("Imports and the first fit", new.seconds, old.seconds, 1.15)
    against_release("  and then a fixed effect", new.then, old.then, 1.15)
    later = [partial(job, is_cold=False) for job in jobs]
    in_turns(*later, rounds=1)  # fills the caches
    new, old = in_turns(*later, rounds=11)
    against_release("The same in a later process", new.seconds, old.seconds, 1.1)
    against_release("  until that process has ended", new.whole, old.whole, 1.1)


def whole_process():
    for kind in "Mroz", "Engel":
        ours(kind)  # fills the cache
        warm, cold, theirs = in_turns(
            partial(ours, kind, warm_up=False),
            partial(ours_cold, kind),
            partial(whole_in_r, kind, 200),
            rounds=3,
        )
        print(
            f"{kind}, the whole process: {warm.whole:.1f} s with a warm cache, "
            f"{cold.whole:.1f} s with a cold one; R {theirs.whole:.1f} s"
        )


def inverse():
    job = partial(ours, "401ksubs", estimator="ivqr", censor=None, reps=20)
    mine, theirs = in_turns(job, partial(inverse_in_r, "401ksubs", 20), rounds=3)
    detail = f"{mine.seconds:.2f} s, {mine.gigabytes:.2f} GB; R {theirs.seconds:.1f} s"
    report("ivqr, 20 draws: times R", theirs.seconds / mine.seconds, 30, detail=detail)
    gaps = np.abs(np.subtract(mine.slopes, theirs.slopes)) / mine.se
    report("  largest gap from R, in standard errors", gaps.max(), high=0.05)


def controls():
    def seconds(kind):
        runs = [
            ours(kind, 5000, quantiles=QUARTILES, reps=20, margins=True)
            for _ in range(3)
        ]
        return np.median([run.then for run in runs])

    few, many = seconds("10 controls"), seconds("40 controls")
    detail = f"{few:.2f} s and {many:.2f} s"
    report(
        "Effects of 40 controls: times those of ten", many / few, high=6, detail=detail
    )


def replicates():
    job = partial(ours, "replicates", 10**6, estimator="tobit", weights="wt")
    # Both frames hold the columns, and only one fit reads them.
    plain, survey = job(reps=2), job(fay=0.5)
    copies = (survey.gigabytes - plain.gigabytes) / (80 * 8 * 10**6 / 2**30)
    detail = f"{survey.gigabytes:.2f} GB against {plain.gigabytes:.2f} GB"
    report("1,000,000 rows: copies of 80 replicates", copies, high=1, detail=detail)


def compliers():
    job = partial(ours, "binary", 20_000, reps=200)
    jobs = partial(job, estimator="qte"), partial(job, estimator="tobit", censor=None)
    mine, mean = in_turns(*jobs, rounds=3)
    detail = f"{mine.seconds:.2f} s, {mine.gigabytes:.2f} GB"
    ratio = mine.seconds / mean.seconds
    report("qte, 20,000 rows: times 2SLS by tobit()", ratio, high=1, detail=detail)
    big = ours("binary", 10**6, estimator="qte", reps=5)
    detail = f"{big.seconds:.0f} s"
    report(
        "qte, 1,000,000 rows, 5 draws: peak GB", big.gigabytes, high=1, detail=detail
    )


def robust_sets():
    four = partial(ours, "4 instruments", 2000)
    for label, job, wanted, target in (
        ("One strong instrument", SMALL["Engel"], "auto", 1.1),
        ("Mroz", SMALL["Mroz"], True, 1.5),
        ("Four instruments", four, "auto", 1.5),
        ("Four, OLS first stage", partial(four, first_stage="ols"), "auto", 1.5),
        ("Four, Tobit", partial(four, estimator="tobit"), "auto", 1.5),
        ("ivqr", partial(ours, "binary", 2000, estimator="ivqr"), True, 1.5),
    ):
        jobs = (partial(job, weak_iv=choice) for choice in (wanted, False))
        found, plain = in_turns(*jobs, rounds=3)
        ratio, detail = found.seconds / plain.seconds, f"{found.seconds:.2f} s"
        report(f"{label}: times weak_iv=False", ratio, high=target, detail=detail)


def beside_release(job, more=RESIDUAL, rounds=5):
    """Run a job in turns with the release, which gets the same model."""
    before = partial(job, env={"PYTHONPATH": release(RELEASE_0_4)}, more=more)
    return in_turns(job, before, rounds=rounds)


def everyday():
    for label in "Mroz", "Engel":
        new, old = beside_release(SMALL[label])
        against_release(label, new.seconds, old.seconds, 0.7)
        new, old = beside_release(partial(SMALL[label], extra_steps=0))
        against_release("  with no further steps", new.seconds, old.seconds, 0.7)
    for label, kind, n in ("JTPA", "JTPA", 0), ("2,000 rows", "binary", 2000):
        job = partial(ours, kind, n, estimator="ivqr", reps=50)
        new, old = beside_release(job, more="")
        against_release(f"Censored ivqr, {label}", new.seconds, old.seconds, 0.7)


def margins():
    jobs = {
        "Effects": partial(ours, "clean", 5000, quantiles=QUARTILES),
        "Effects with fixed effects": partial(ours, "panel", (10_000, 200), reps=20),
    }
    for label, job in jobs.items():
        new, old = beside_release(partial(job, margins="d"), rounds=3)
        against_release(label, new.then, old.then, 0.5)


def wide():
    for kind in "100 controls", "160 controls":
        job = partial(ours, kind, 5000, quantiles=0.5, reps=5)
        new, old = beside_release(job, rounds=3)
        against_release(kind, new.seconds, old.seconds, 0.5)
        detail = f"{1024 * new.growth:.0f} MB against {1024 * old.growth:.0f} MB"
        ratio = new.growth / old.growth
        report("  memory that the fit adds", ratio, high=0.5, detail=detail)


def long():
    short = {"cluster": "firm", "quantiles": QUARTILES, "reps": 10}
    jobs = {
        "30,000 rows": SMALL["30,000 rows"],
        "1,000,000 rows": partial(ours, "clean", 10**6, reps=5),
        "Short panel": partial(ours, "panel", (0, 4_000), **short),
        "Panel of 1,000 levels": partial(ours, "panel", (50_000, 1_000), reps=3),
    }
    for label, job in jobs.items():
        new, old = beside_release(job, rounds=3)
        against_release(label, new.seconds, old.seconds, 1.05)


def decomposition():
    (run,) = in_turns(partial(ours, "wages", 28_000), rounds=3)
    detail = f"{run.then:.1f} s after {run.seconds:.1f} s"
    ratio = run.then / run.seconds
    report("Decomposition: times its fit", ratio, high=20, detail=detail)


def shape():
    for label, job in {
        "Engel": SMALL["Engel"],
        "200 controls, 2 draws": partial(
            ours, "200 controls", 5000, quantiles=0.5, reps=2, first_stage="ols"
        ),
    }.items():
        (run,) = in_turns(job, rounds=3)
        detail = f"{run.checks:.3f} s"
        share = run.checks / (run.seconds - run.checks)
        report(f"{label}: checks over the rest", share, high=0.05, detail=detail)


ALL = (
    start,
    whole_process,
    small,
    medium,
    threads,
    options,
    inverse,
    controls,
    replicates,
    compliers,
    robust_sets,
    everyday,
    margins,
    wide,
    long,
    decomposition,
    shape,
    curves,
    hard,
    levels,
    effects,
    growth,
    large,
    huge,
)
PARTS = {part.__name__: part for part in ALL}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
