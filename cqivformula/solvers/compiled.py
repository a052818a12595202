"""How kernels are compiled: without the GIL, and cached on disk where possible.

Some habits of the kernels are there for speed:

- A loop over rows selects, multiplies by a condition, or joins conditions with ``&``,
  where plain code would branch. It can then be vectorised.
- To list some rows, a loop writes every row at the end of the list, and lengthens the
  list only if that row belongs. This needs no branch either.
- An index cast to ``np.uint64`` is not tested for being negative.
- A `kernel` or a `leaf` cannot allocate, so its caller passes it room to work in. Nor
  may a leaf return an array to code that can allocate, which would free it twice.

Others shorten the wait for the compiler. numba compiles a function again inside each
one that calls it, however indirectly. So calls do not nest deeply: the rare paths are
in Python, a driver's large parts are `inlined`, and the drivers alone call the loops
over rows, whose vectorised code is long.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import intrinsic, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_NOTICE = (
    "cqivformula is compiling its solver. This happens once, and can take a minute."
)

# NUMBA_DISABLE_JIT=1, as a debugger or a coverage run sets it.
_AS_PYTHON = bool(cast(Any, numba.config).DISABLE_JIT)

# Passing a literal 0 or False to a kernel would compile it a second time.
ZERO = cast(int, np.int64(0))
FALSE = cast(bool, np.False_)

# Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}
# Counting references takes a tenth of a small fit, and as much of its compiling.
_WITHOUT_COUNTS = {**_SETTINGS, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, on first use. It allocates nothing."""
    return _cached(function, _WITHOUT_COUNTS)


def allocating_kernel(function: Function) -> Function:
    """Compile a kernel that makes arrays, and so must count references to them."""
    return _cached(function, _SETTINGS)


def _cached(function: Function, settings: dict[str, Any]) -> Function:
    if _AS_PYTHON:
        # As in compiled code, a division by zero is no news.
        return np.errstate(all="ignore")(function)
    dispatcher: Any = numba.njit(**settings)(function)
    # If no folder is writable, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels may call; it is cached inside them."""
    settings: dict[str, Any] = {**_SETTINGS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**settings)(function))


def leaf(function: Function) -> Function:
    """Compile a subkernel that allocates nothing."""
    settings: dict[str, Any] = {**_WITHOUT_COUNTS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**settings)(function))


def shared(function: Function) -> Function:
    """Leave some arithmetic as Python, and let kernels call it too."""
    return register_jitable(function)


def _marker(*attributes: str) -> Callable[[], None]:
    """Return a call that does nothing but mark the kernel that makes it, for LLVM."""
    if _AS_PYTHON:
        return lambda: None

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        for name in attributes:
            builder.function.attributes.add(name)
        return context.get_dummy_value()

    def mark(_: Any) -> Any:
        return numba.types.void(), generate

    return cast(Any, intrinsic(mark))


# These shorten the wait for the compiler. A kernel that calls apart() is not pasted
# into each of its callers. One that calls compact() is not vectorised either.
apart = _marker("noinline")
compact = _marker("noinline", "optsize", "minsize")


def inlined(function: Function) -> Function:
    """Paste a function into its caller, which saves compiling its own callees again."""
    return cast(Function, numba.njit(inline="always", **_SETTINGS)(function))


@contextmanager
def announcing_compiles() -> Iterator[None]:
    """Say why there is a wait, if a kernel has to be compiled."""
    with event.install_listener("numba:compile", _Announcer()):
        yield


class _Announcer(event.Listener):
    has_spoken = False

    def on_start(self, compiling: Any) -> None:
        module = str(compiling.data["dispatcher"].py_func.__module__)
        if module.startswith(__package__) and not self.has_spoken:
            print(_NOTICE, file=sys.stderr, flush=True)
            self.has_spoken = True

    def on_end(self, compiling: Any) -> None:
        pass


class _Cache(FunctionCache):
    """numba's cache, but keyed on all of the solver's sources, and never an error.

    numba looks only at a kernel's own file, and pip leaves the cache behind on an
    upgrade, so a kernel could go on running the old code of those that it calls.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        self._name = f"{module}.{function.__name__}-"
        base = f"{self._impl.filename_base}.{_sources()}"
        self._cache_file = IndexDataCacheFile(self.cache_path, base, _sources())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # First remove what was compiled from other sources.
        with suppress(Exception):
            for file in Path(self.cache_path).glob(f"{self._name}*.nb[ic]"):
                if _sources() not in file.name:
                    file.unlink(missing_ok=True)
        with suppress(Exception):
            super().save_overload(sig, data)


@cache
def _sources() -> str:
    """Return a hash of the solver's files, be they in a folder or in a zip file."""
    digest = hashlib.sha256()
    files = [
        f
        for f in resources.files(__package__).iterdir()
        if f.name.endswith((".py", ".pyc"))
    ]
    if not files:
        raise OSError("Without its sources, the solver cannot tell a stale cache.")
    for file in sorted(files, key=lambda file: file.name):
        digest.update(file.read_bytes())
    return digest.hexdigest()[:16]
