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

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic, register_jitable

from cqivformula.solvers.disk_cache import DiskCache

Function = TypeVar("Function", bound=Callable[..., Any])

_NOTICE = "cqivformula is compiling its solver. This happens once, in about 20 seconds."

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

# Every kernel that Python calls.
KERNELS: list[Any] = []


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
    with suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher._cache = DiskCache(function)
    KERNELS.append(dispatcher)
    return cast(Function, dispatcher)


def is_on_disk(dispatcher: Any) -> bool:
    """Say whether a kernel that has run here is cached for later processes."""
    was_saved = getattr(dispatcher._cache, "has_saved", False)
    return bool(dispatcher.stats.cache_hits or was_saved)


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
