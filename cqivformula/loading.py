"""Spare imports and compiling two costs of the interpreter.

They make millions of objects that stay alive, which the garbage collector would look
through again and again. And they recurse deeply. CPython keeps its frames in blocks of
16 kB, and asks the operating system for a new one whenever a call crosses an end.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

# Blocks grow by doubling, so a frame of just over 2**16 slots leaves as many free.
_FRAME_SLOTS = 2**16


def briskly(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function run with the collector paused, and in one block of frames."""

    def run(*args: Any, **kwargs: Any) -> Any:
        with _collector_paused():
            return function(*args, **kwargs)

    run.__code__ = run.__code__.replace(co_stacksize=_FRAME_SLOTS)
    return run


@cache
def load_module(name: str) -> Any:
    """Import a large module briskly."""
    return briskly(import_module)(name)


@contextmanager
def _collector_paused() -> Iterator[None]:
    if not gc.isenabled():  # by the user, or by another thread, which will restart it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        # These two calls make the new objects old at no cost. They would also thaw
        # whatever the user had frozen.
        if not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        gc.enable()
