"""Where compiled kernels are kept. This alone is built on numba's private classes."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class DiskCache(FunctionCache):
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

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Return the compiled kernel, or None if it has to be compiled."""
        try:
            return super().load_overload(*args, **kwargs)
        except Exception:  # a damaged pickle can raise anything
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Remove what was compiled from other sources, and save the kernel."""
        with suppress(Exception):
            for file in Path(self.cache_path).glob(f"{self._name}*.nb[ic]"):
                if _sources() not in file.name:
                    file.unlink(missing_ok=True)
        with suppress(Exception):
            super().save_overload(*args, **kwargs)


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
