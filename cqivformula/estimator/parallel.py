"""Run the draws through joblib: on threads, or on the backend that the user chose."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np
from joblib.parallel import get_active_backend

from cqivformula.errors import CQIVError
from cqivformula.options import Options
from cqivformula.solvers.compiled import announcing_compiles

Result = TypeVar("Result")

# A batch is long enough to hide joblib's overhead, and short enough for Ctrl-C.
_BATCH_SECONDS = 0.05
_LAST_BATCHES = 8  # the draws that are left make at least this many
_MOST_JOBS = 256  # more threads than this can fail to start
_SECONDS_BEFORE_BAR = 1.5
_LEAST_SECONDS = 1e-4  # added to a draw's time, which a clock can give as zero


def compile_notice(options: Options) -> AbstractContextManager[None]:
    """Within this, tell anyone who is watching that the solver is being compiled."""
    return announcing_compiles() if _is_watched(options) else nullcontext()


def map_draws(job: Callable[[int], Result], options: Options) -> Iterator[Result]:
    """Yield job(0), job(1), ... in order, with a progress bar on long work."""
    with _progress_bar(options) as bar:
        began = time.perf_counter()
        yield job(0)
        bar.update()
        seconds_per_draw = time.perf_counter() - began + _LEAST_SECONDS
        size = 1 + int(_BATCH_SECONDS / seconds_per_draw)
        batches = list(_batches(range(1, options.reps), size))
        backend, configured = get_active_backend()
        if getattr(backend, "client", None) is not None:
            results = _on_cluster(job, batches, backend)
        else:
            n_jobs = min(options.n_jobs, _MOST_JOBS)
            if n_jobs == -1 and configured:  # the default yields to parallel_config
                n_jobs = configured
            results = _through_joblib(job, batches, n_jobs, backend)
        for batch in results:
            yield from batch
            bar.update(len(batch))


def _batches(draws: range, size: int) -> Iterator[range]:
    """Split the draws. The last batches are shorter, so that threads end together."""
    while draws:
        length = min(size, 1 + len(draws) // _LAST_BATCHES)
        yield draws[:length]
        draws = draws[length:]


def _run(job: Callable[[int], Result], draws: range) -> list[Result]:
    return [job(b) for b in draws]


def _through_joblib(
    job: Callable[[int], Result], batches: list[range], n_jobs: int, backend: Any
) -> Iterator[list[Result]]:
    kind = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(
        n_jobs, prefer="threads", return_as=kind, max_nbytes=None
    )
    yield from parallel(joblib.delayed(_run)(job, batch) for batch in batches)


def _on_cluster(
    job: Callable[[int], Result], batches: list[range], backend: Any
) -> Iterator[list[Result]]:
    """Submit to Dask directly: joblib stays at home while a cluster has one thread.

    The job goes once, as a task and not as scattered data, so that the scheduler can
    restore it when the workers that hold it die.
    """
    client = backend.client
    submit = partial(client.submit, **backend.submit_kwargs | {"pure": False})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        shared = submit(_same, job)
    futures = [submit(_run, shared, batch) for batch in batches]
    try:
        _wait_for_a_worker(client, backend.wait_for_workers_timeout or np.inf)
        for future in futures:
            yield future.result()
    finally:
        client.cancel([future for future in futures if not future.done()])


def _wait_for_a_worker(client: Any, seconds: float) -> None:
    """Return once a Dask cluster has a worker, or plans to start one."""
    deadline = time.perf_counter() + seconds
    while not (client.nthreads() or getattr(client.cluster, "plan", None)):
        if time.perf_counter() > deadline:
            raise CQIVError(
                "The Dask cluster has no worker. Start one, or wait longer with "
                "parallel_config(backend='dask', wait_for_workers_timeout=600)."
            )
        time.sleep(0.1)


def _same(job: Result) -> Result:
    """Return the job: as a task, this puts it on the cluster."""
    return job


def _progress_bar(options: Options) -> Any:
    with warnings.catch_warnings():
        # Without widgets a notebook gets a text bar, which is no cause for a warning.
        warnings.filterwarnings("ignore", message="IProgress not found")
        from tqdm.auto import tqdm

    automatic = options.progress == "auto"
    return tqdm(
        total=options.reps,
        desc="Bootstrap",
        unit="draw",
        leave=not automatic,
        delay=_SECONDS_BEFORE_BAR if automatic else 0,
        disable=not _is_watched(options),
    )


def _is_watched(options: Options) -> bool:
    """Say whether to show progress: if asked, or else in a notebook or a terminal."""
    if options.progress != "auto":
        return bool(options.progress)
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or bool(sys.stderr and sys.stderr.isatty())
