"""Keep Python's garbage collector out of work that makes no garbage to speak of.

Importing and compiling make millions of objects that stay alive. The collector would
look through all of them again and again, for a tenth of the time.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, and then put it back as it was."""
    if not gc.isenabled():  # by the user, or by another thread, which will restart it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
