"""The first fit after installing, which has to compile the kernels."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from cqivformula.arrays import Floats, Ints
from cqivformula.solvers.band import solve_bands
from cqivformula.solvers.binary import fit_binary
from cqivformula.solvers.kept import add_changes
from cqivformula.solvers.least_squares import least_squares
from cqivformula.solvers.matrix import Matrix, bracket, own_fits
from cqivformula.solvers.screening import Bands
from cqivformula.solvers.selection import drop_lowest

_NOTICE = "cqivformula is compiling its solver. This takes some seconds, and only once."
_PATIENCE = 30  # seconds
# The helper imports the solvers alone, and not the rest of the package.
_HELPER = """
import gc, sys, types
gc.disable()
sys.modules["cqivformula"] = types.ModuleType("cqivformula")
sys.modules["cqivformula"].__path__ = [{folder!r}]
from cqivformula.solvers.first_use import compile_simplex
compile_simplex()
"""


@contextmanager
def first_use(*, watched: bool, parallel: bool) -> Iterator[None]:
    """If kernels need compiling, tell any watcher, and share the work if `parallel`."""
    with ExitStack() as stack:
        listener = _Listener(stack, watched, parallel)
        stack.enter_context(event.install_listener("numba:compile", listener))
        yield


class _Listener(event.Listener):
    def __init__(self, stack: ExitStack, watched: bool, parallel: bool) -> None:
        self.stack, self.watched, self.parallel = stack, watched, parallel
        self.helper: subprocess.Popen[bytes] | None = None

    def on_start(self, compiling: Any) -> None:
        kernel = compiling.data["dispatcher"]
        if not str(kernel.py_func.__module__).startswith(__package__):
            return
        if self.watched:
            print(_NOTICE, file=sys.stderr, flush=True)
        # Every fit begins with products, so without them the cache is empty.
        is_empty = kernel.py_func.__name__ == "_products" and kernel.stats.cache_path
        if self.parallel and is_empty and "python" in Path(sys.executable).name.lower():
            with suppress(OSError):
                self._start_helper()
        self.watched = self.parallel = False

    def on_end(self, compiling: Any) -> None:
        # Screening comes just before the helper's kernel is needed.
        if self.helper and compiling.data["dispatcher"].py_func.__name__ == "_screen":
            _compile_the_rest()
            with suppress(subprocess.TimeoutExpired):
                self.helper.wait(_PATIENCE)

    def _start_helper(self) -> None:
        """Have another process cache the largest kernel. If it fails, this one does."""
        silent = subprocess.DEVNULL
        code = _HELPER.format(folder=str(Path(__file__).parents[1]))
        paths = os.pathsep.join(map(str, sys.path))
        self.helper = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=silent, stdout=silent, stderr=silent,
            env=os.environ | {"PYTHONPATH": paths},
        )  # fmt: skip
        self.stack.callback(self.helper.wait)
        self.stack.callback(self.helper.terminate)


def _example() -> tuple[Matrix, Floats, Floats, Ints]:
    w = np.ones(2)
    x = Matrix(np.ones((1, 2)), np.empty((0, 2), np.int64), w, 1)
    return x, w, np.ones((1, 1)), np.zeros(1, np.int64)


def compile_simplex() -> None:
    """Run the largest kernel on no linear program, and end the helper's process."""
    x, w, beta, places = _example()
    bands = Bands(places, places, beta, w, beta, beta, w, w, w)
    solve_bands(x, w, w, 1.0, w, w[:0], bands, 1.0, True, beta, beta)
    os._exit(0)  # the fit is waiting, and there is nothing to tidy


def _compile_the_rest() -> None:
    x, w, beta, places = _example()
    bracket(x, beta, w, 0.0)
    own_fits(x, beta, places, places)
    fit_binary(x, w > 0, w, "probit")
    drop_lowest(x.values, x.values > 0, w, 0.1, 0.0)
    add_changes(beta.copy(), x, w, places.astype(np.int32), places.astype(np.int32))
    least_squares(x, w, w)
