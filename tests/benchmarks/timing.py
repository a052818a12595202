"""Time a job here and in R, each in a fresh process."""

import atexit
import compileall
import json
import os
import select
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from jobs import panel, sample

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def ours(kind, n=0, env=None, **options):
    """Time cqiv(). `whole` includes starting Python and importing the package."""
    job = json.dumps({"kind": kind, "n": n, **options})
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, HERE / "jobs.py", job], env=os.environ | (env or {})
    )
    return SimpleNamespace(**json.loads(output), whole=time.perf_counter() - began)


def first_answer(folder, is_cold):
    """Time the package in `folder` from the start of Python to its first answer.

    With a cold cache, `then` is the further wait for a fit with a fixed effect.
    `whole` runs to the end of the process.
    """
    command = [sys.executable, HERE / "first_answer.py"]
    env = os.environ | {"PYTHONPATH": str(folder)}
    with tempfile.TemporaryDirectory() as empty:
        if is_cold:
            env["NUMBA_CACHE_DIR"] = empty
            command.append("then a fixed effect")
        began = time.time()
        first, second = map(float, subprocess.check_output(command, env=env).split())
        whole = time.time() - began
    return SimpleNamespace(seconds=first - began, then=second - first, whole=whole)


def ours_cold(kind):
    """Time a process that has to compile the solver first."""
    with tempfile.TemporaryDirectory() as empty:
        return ours(kind, env={"NUMBA_CACHE_DIR": empty}, warm_up=False)


def in_turns(*jobs, rounds=5):
    """Run jobs in turn, so that they share any noise; return each one's medians."""
    runs = zip(*([job() for job in jobs] for _ in range(rounds)), strict=True)
    return [_medians(some) for some in runs]


def _medians(runs):
    medians = {
        name: np.median([getattr(run, name) for run in runs], axis=0).tolist()
        for name in vars(runs[0])
    }
    return SimpleNamespace(**medians)


def in_r(kind, n, mode, reps, timed):
    """Time R's estimate and `timed` draws, and scale the draws up to `reps`."""
    data, controls, quantiles = sample(kind, n)
    table = pd.get_dummies(data[["y", "c", "d", "z", *controls]], drop_first=True)
    numbers = np.append(table.to_numpy(float).ravel("F"), "logexp2" in controls)
    draws, seed = [], 0
    with tempfile.NamedTemporaryFile() as file:
        numbers.tofile(file.name)
        while len(draws) < timed:
            seed += 1
            arguments = file.name, len(data), mode, ",".join(map(str, quantiles)), seed
            (once, *slopes), more = _run_r(arguments, timed - len(draws))
            draws += more
    return SimpleNamespace(seconds=once + reps * np.mean(draws), slopes=slopes)


def whole_in_r(kind, reps):
    """Time R's start, its estimate and every draw."""
    command = ["Rscript", "-e", "suppressMessages(library(quantreg))"]
    began = time.perf_counter()
    subprocess.run(command, check=True, env=os.environ | ONE_THREAD)
    start = time.perf_counter() - began
    return SimpleNamespace(whole=start + in_r(kind, 0, "full", reps, reps).seconds)


def inverse_in_r(kind, reps):
    """Time uncensored inverse quantile regression in R."""
    data, controls, quantiles = sample(kind, 0)
    with tempfile.NamedTemporaryFile() as file:
        data[["y", "d", "z", *controls]].to_numpy(float).ravel("F").tofile(file.name)
        arguments = map(str, (file.name, len(data), reps, *quantiles))
        command = ["Rscript", HERE / "inverse.R", *arguments]
        printed = subprocess.check_output(command, env=os.environ | ONE_THREAD)
    seconds, *slopes = map(float, printed.split())
    return SimpleNamespace(seconds=seconds, slopes=slopes)


def in_sfn(n):
    """Time rq.fit.sfn on one draw's LPs: a few of the 50 of the grid, and two more."""
    data, controls, _ = panel(*n)
    table = data[["firm", "year", "y", "c", "d", "z", *controls]].to_numpy(float)
    with tempfile.NamedTemporaryFile() as file:
        table.ravel("F").tofile(file.name)
        command = ["Rscript", HERE / "sfn.R", file.name, str(len(data))]
        printed = subprocess.check_output(command, env=os.environ | ONE_THREAD)
    first, second = map(float, printed.split())
    return 50 * first + 2 * second


@cache
def release(commit):
    """Return a folder that holds the package as it was at a commit."""
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    command = ["git", "archive", commit, "cqivformula"]
    archive = subprocess.check_output(command, cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    compileall.compile_dir(folder, quiet=1)
    return folder


def _run_r(arguments, wanted):
    """Read draws until there are enough, or one hangs, as rq.fit.pfnb can."""
    command = ["Rscript", HERE / "quantreg.R", *map(str, arguments)]
    environment, draws = os.environ | ONE_THREAD, []
    with subprocess.Popen(command, 0, stdout=subprocess.PIPE, env=environment) as r:
        try:
            if not select.select([r.stdout], [], [], 300)[0]:
                sys.exit("R hung: it has no estimate after five minutes.")
            first = [
                float(v.replace(b"NA", b"nan")) for v in r.stdout.readline().split()
            ]
            patience = 2 + 3 * first[0]
            while (
                len(draws) < wanted and select.select([r.stdout], [], [], patience)[0]
            ):
                draws.append(float(r.stdout.readline()))
        finally:
            r.kill()
    return first, draws
