"""Where compiled kernels are kept. This alone is built on numba's private classes."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any, cast

from numba import config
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
        # An image's builder compiles beside the package, where its users cannot write.
        beside = str(Path(function.__code__.co_filename).with_name("__pycache__"))
        self._shared_file = None
        if beside != self.cache_path and not cast(Any, config).CACHE_DIR:
            self._shared_file = IndexDataCacheFile(beside, base, _sources())
        self.has_saved = False

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        """Return the compiled kernel, or None if it has to be compiled."""
        try:
            found = super().load_overload(*args, **kwargs)
        except Exception:  # a damaged pickle can raise anything
            with suppress(Exception):
                self.flush()
            return None
        if found is None and self._shared_file is not None:
            own = self._cache_file
            self._cache_file = self._shared_file  # numba holds its lock meanwhile
            try:
                with suppress(Exception):
                    found = super().load_overload(*args, **kwargs)
            finally:
                self._cache_file = own
        return found

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        """Remove what was compiled from other sources, and save the kernel."""
        with suppress(Exception):
            for file in Path(self.cache_path).glob(f"{self._name}*.nb[ic]"):
                if _sources() not in file.name:
                    file.unlink(missing_ok=True)
        with suppress(Exception):
            super().save_overload(*args, **kwargs)
            self.has_saved = True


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
