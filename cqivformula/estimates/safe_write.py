"""Write a file so that an earlier one is neither lost nor laid more open."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft, which takes the place of `path` once it is whole."""
    target = Path(os.path.realpath(path))
    earlier = _replaceable(target)
    draft = target.parent / f".{secrets.token_hex(8)}.part"
    mode = 0o666 if earlier is None else earlier.st_mode & 0o600
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        # Some shared drives refuse these, and the file then stays its owner's alone.
        with suppress(OSError):
            if earlier is not None:
                if earlier.st_gid != draft.stat().st_gid:
                    os.chown(draft, -1, earlier.st_gid)
                os.chmod(draft, stat.S_IMODE(earlier.st_mode))
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def _replaceable(target: Path) -> os.stat_result | None:
    """Describe any file that is there, and refuse one that is not ours to replace."""
    try:
        found = target.stat()
    except FileNotFoundError:
        return None
    if not stat.S_ISREG(found.st_mode):
        raise OSError(errno.EINVAL, "it is not a regular file")
    if not (found.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "it is read-only")
    return found
