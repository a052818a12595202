"""Where compiled kernels are kept. It rests on private classes, so numba is capped."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class DiskCache(FunctionCache):
    """numba's cache, but keyed on all of the solver's files.

    numba looks only at a kernel's own file, and pip leaves the cache behind on an
    upgrade, so a kernel could go on running the old code of those that it calls.
    """

    has_saved = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-"
        base = f"{self._impl.filename_base}.{_sources()}"
        self._cache_file = IndexDataCacheFile(self.cache_path, base, _sources())

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Remove what was compiled from other sources, and save the kernel."""
        with suppress(OSError):  # a full disk must not cost the fit
            for file in Path(self.cache_path).glob(f"{self._name}*.nb[ic]"):
                if _sources() not in file.name:
                    file.unlink(missing_ok=True)
            super().save_overload(*args, **kwargs)
            self.has_saved = True


@cache
def _sources() -> str:
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    code = [file.read_bytes() for file in files if file.name.endswith((".py", ".pyc"))]
    return hashlib.sha256(b"".join(code)).hexdigest()[:16]
