"""Write a file whole or not at all, and no more open than the one that it replaces."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from cqivformula.errors import CQIVError, cause
from cqivformula.options import check_path


@contextmanager
def replacing(path: Any) -> Iterator[BinaryIO]:
    """Open a draft, which takes the place of `path` once it is whole."""
    try:
        target = Path(os.path.realpath(check_path(path)))
        earlier = target.stat() if target.exists() else None
        is_writable = earlier and earlier.st_mode & 0o222 and os.access(target, os.W_OK)
        if earlier and not (is_writable and target.is_file()):
            raise OSError("it is read-only, or not a regular file")
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as folder:
            draft = Path(folder, target.name)
            draft.touch(0o600 if earlier else 0o666)
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if earlier:
                _give_same_readers(target, draft)
            os.replace(draft, target)
    except (OSError, UnicodeError) as error:
        raise CQIVError(
            f"{os.fspath(path)!r} could not be written: "
            f"{getattr(error, 'strerror', None) or cause(error)}. Name a file that you "
            "can write to, in a folder that exists and has room."
        ) from error


def _give_same_readers(earlier: Path, draft: Path) -> None:
    """Copy the group, mode and access list. If that fails, only its owner has it."""
    with suppress(AttributeError, OSError):  # a list from the folder's default
        os.removexattr(draft, "system.posix_acl_access")
    with suppress(OSError):
        if draft.stat().st_gid != earlier.stat().st_gid:
            os.chown(draft, -1, earlier.stat().st_gid)
        shutil.copystat(earlier, draft)
    draft.touch()  # copystat also gave it the earlier file's dates
