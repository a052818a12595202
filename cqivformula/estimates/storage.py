"""Records as a zip file of one JSON document and .npy arrays, and back.

The document has a key for each field of `Record`, so renaming a field, or adding one
without a default, makes a new format and needs a migration.
"""

import dataclasses
import json
import math
import os
import types
import zipfile
from collections.abc import Callable
from functools import cache
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import CQIVError, cause
from cqivformula.estimates.migrations import migrated
from cqivformula.estimates.record import Record, check_drawn_values
from cqivformula.estimates.safe_write import replacing
from cqivformula.notes import Note
from cqivformula.options import check_path
from cqivformula.version import __version__

FORMAT = 4
_NAME = "cqivformula"
_DOCUMENT = "estimates.json"
_MAX_DOCUMENT_BYTES = 2**26
_AGAIN = "Save it again, or restore it from a copy."


@dataclasses.dataclass(frozen=True)
class Contents:
    """What a file holds: one record, or the named records of a comparison."""

    records: tuple[Record, ...]
    names: tuple[str, ...] | None = None
    notes: tuple[Note, ...] = ()
    focus: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        expected = len(self.names) if self.names else 1
        if len(self.records) != expected:
            raise ValueError("its parts do not fit together, in its names")


def write(contents: Contents, path: Any) -> None:
    """Write a file, and replace an earlier one only once the new one is whole."""
    arrays: dict[str, Floats] = {}
    document: dict[str, Any] = {"name": _NAME, "format": FORMAT, "version": __version__}
    document["contents"] = _encoded(contents, "", arrays)
    text = json.dumps(document, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w") as member:
                np.save(member, array, allow_pickle=False)


def read(path: Any) -> Contents:
    """Read a file, running nothing from it."""
    source = check_path(path)
    name = repr(os.fspath(path))
    try:
        with open(source, "rb") as file:
            return _read(file, name)
    except OSError as error:
        raise CQIVError(
            f"{name} could not be opened: {error.strerror}. Check the path."
        ) from error


def _read(file: Any, name: str) -> Contents:
    """Decode a file. The zip format checks each member as it is read."""
    try:
        with zipfile.ZipFile(file) as archive:
            document = _document(archive, name)

            def array(entry: dict[str, Any]) -> Floats:
                check_drawn_values(math.prod(entry["shape"]), f"{name} has too many.")
                return _array(archive, entry["array"], tuple(entry["shape"]))

            return _decoded(Contents, migrated(document, array), array)
    except CQIVError:
        raise
    except Exception as error:  # zipfile, zlib and json each raise many kinds
        raise CQIVError(
            f"{name} is damaged, or was not written by save(): {cause(error)}. {_AGAIN}"
        ) from None


def _array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> Floats:
    """Read an array of floats, once its header says what the document does."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        if np.lib.format.read_array_header_1_0(member) != (shape, False, "<f8"):
            raise ValueError(f"{name} is not the array that is declared")
        member.seek(0)
        values = np.load(member, allow_pickle=False)
        if member.read(1):  # its checksum is checked only at its end
            raise ValueError(f"{name} is longer than is declared")
    return values


def _document(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    """Read the JSON document, and refuse a format that this version does not know."""
    if archive.getinfo(_DOCUMENT).file_size > _MAX_DOCUMENT_BYTES:
        raise ValueError("its description is too large")
    with archive.open(_DOCUMENT) as member:
        document = json.loads(member.read(_MAX_DOCUMENT_BYTES))
    if document["name"] != _NAME or type(document["format"]) is not int:
        raise ValueError("it is in another program's format")
    if document["format"] > FORMAT:
        raise CQIVError(
            f"{name} is in format {document['format']}, from a newer version of "
            f"cqivformula. This one reads up to format {FORMAT}: upgrade it."
        )
    if document["format"] < 1:
        raise ValueError(f"there is no format {document['format']}")
    return document


def _encoded(value: Any, place: str, arrays: dict[str, Floats]) -> Any:
    """Return a value as JSON, and put its arrays aside under the names of members."""
    if dataclasses.is_dataclass(value):
        saved = [f for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
        value = {f.name: getattr(value, f.name) for f in saved}
    if isinstance(value, dict):
        return {k: _encoded(v, f"{place}/{k}", arrays) for k, v in value.items()}
    if isinstance(value, tuple):
        return [_encoded(v, f"{place}/{k}", arrays) for k, v in enumerate(value)]
    if isinstance(value, np.ndarray):
        name = f"{place[1:]}.npy"
        arrays[name] = np.ascontiguousarray(value, "<f8")
        return {"array": name, "shape": list(value.shape)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(float(value))}
    return value


def _decoded(kind: Any, value: Any, array: Callable[[Any], Floats]) -> Any:
    """Return JSON as a value of some type, or raise a TypeError."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind == Floats and isinstance(value, dict):
        return array(value)
    if origin in (Union, types.UnionType):
        for option in arguments:
            try:
                return _decoded(option, value, array)
            except TypeError:
                continue
    elif origin is tuple and isinstance(value, list):
        return tuple(_decoded(arguments[0], item, array) for item in value)
    elif origin is dict and isinstance(value, dict):
        return {key: _decoded(arguments[1], item, array) for key, item in value.items()}
    elif (
        isinstance(kind, type)
        and dataclasses.is_dataclass(kind)
        and isinstance(value, dict)
    ):
        hints = _hints(kind)
        return kind(**{k: _decoded(hints[k], item, array) for k, item in value.items()})
    elif kind is float and isinstance(value, dict):
        return float(value["float"])
    elif type(value) is kind:
        return value
    raise TypeError("a value has the wrong type")


_hints = cache(get_type_hints)
