import os
import stat
import struct
import sys
from pathlib import Path

import pytest

from cqivformula import CQIVError, cqiv, datasets, load

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs file modes")


@pytest.fixture(scope="module")
def fit():
    return cqiv("y ~ d", datasets.simulate(100), censor="c", reps=2)


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "f").write_text("earlier")
    return tmp_path / "f"


def refuse(*args, **options):
    raise PermissionError(13, "Permission denied")


def test_a_read_only_file_and_a_pipe_are_left_alone(fit, earlier, tmp_path):
    earlier.chmod(0o444)
    os.mkfifo(tmp_path / "pipe")
    for name, words in ("f", "read-only"), ("pipe", "not a regular file"):
        with pytest.raises(CQIVError, match=words):
            fit.save(tmp_path / name)
    assert earlier.read_text() == "earlier" and (tmp_path / "pipe").is_fifo()


def test_a_folder_that_cannot_be_entered(fit, tmp_path, monkeypatch):
    # The superuser enters any folder, so the refusals are made here.
    with monkeypatch.context() as patch, pytest.raises(CQIVError, match="denied"):
        for name in "stat", "unlink":
            patch.setattr(Path, name, refuse)
        fit.save(tmp_path / "f")


def test_a_drive_that_refuses_chmod(fit, earlier, monkeypatch):
    monkeypatch.setattr(os, "chmod", refuse)
    fit.save(earlier)
    assert load(earlier).coef().equals(fit.coef())


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_draft_is_never_more_open_than_the_file(fit, earlier, monkeypatch, mode):
    earlier.chmod(mode)
    seen = []
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(os.fstat(file).st_mode))
    fit.save(earlier)
    assert [stat.S_IMODE(m) for m in (*seen, earlier.stat().st_mode)] == [0o600, mode]


ACCESS = "system.posix_acl_access"
# The owner and user 4321 may read and write. The group and all others may not.
ENTRIES = (1, 6, -1), (2, 6, 4321), (4, 0, -1), (16, 6, -1), (32, 0, -1)
LIST = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in ENTRIES)


@pytest.fixture
def lists(monkeypatch):
    """Keep the lists in a dict, since many file systems have none."""
    kept = {}

    def of(path):
        return kept.setdefault(os.stat(path).st_ino, {})

    def remove(path, key):
        if of(path).pop(key, None) is None:
            raise OSError(61, "No data available")

    for name, function in {
        "listxattr": lambda path, **_: list(of(path)),
        "getxattr": lambda path, key, **_: of(path)[key],
        "setxattr": lambda path, key, value, **_: of(path).update({key: value}),
        "removexattr": remove,
    }.items():
        monkeypatch.setattr(os, name, function, raising=False)
    return of


def test_an_access_control_list_is_kept(fit, earlier, lists):
    earlier.chmod(0o660)
    lists(earlier)[ACCESS] = LIST
    fit.save(earlier)
    assert lists(earlier) == {ACCESS: LIST}


def test_where_it_cannot_be_the_file_is_its_owners_alone(
    fit, earlier, lists, monkeypatch
):
    earlier.chmod(0o660)
    lists(earlier)[ACCESS] = LIST

    def fail(*args, **options):
        raise OSError(28, "No space left")

    monkeypatch.setattr(os, "setxattr", fail)
    fit.save(earlier)
    assert stat.S_IMODE(earlier.stat().st_mode) == 0o600


def test_a_folders_default_list_is_not_added(fit, earlier, lists, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda file: lists(file).update({ACCESS: LIST}))
    fit.save(earlier)
    assert not lists(earlier)


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    "write", ["save", "to_latex", "to_html", "to_markdown", "to_docx"]
)
def test_every_file_is_written_whole_or_not_at_all(
    fit, earlier, monkeypatch, write, failure
):
    def fail(file):
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fail)
        with pytest.raises((CQIVError, KeyboardInterrupt)):
            getattr(fit, write)(earlier)
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]
    os.utime(earlier, (0, 0))
    getattr(fit, write)(earlier)
    assert earlier.stat().st_size > 100 and earlier.stat().st_mtime > 0
