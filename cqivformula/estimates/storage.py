"""Records as a zip file of one JSON document and .npy arrays, and back.

The document has a key for each field of `Record`, so renaming a field, or adding one
without a default, makes a new format and needs a migration.
"""

import dataclasses
import hashlib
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
from cqivformula.estimates.record import MAX_DRAWN_VALUES, Record, check_drawn_values
from cqivformula.estimates.safe_write import replacing
from cqivformula.notes import Note
from cqivformula.options import check_path
from cqivformula.version import __version__

FORMAT = 3
_NAME = "cqivformula"
_DOCUMENT = "estimates.json"
_MAX_DOCUMENT_BYTES = 2**26
_BYTES_PER_VALUE = 8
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
    body = _encoded(contents, "", arrays)
    document = {"name": _NAME, "format": FORMAT, "version": __version__}
    document |= {"contents": body, "sha256": _checksum(body, arrays)}
    text = json.dumps(document, allow_nan=False)
    try:
        with replacing(check_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
            archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED)
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(name), "w") as member:
                    np.lib.format.write_array(
                        member, array, version=(1, 0), allow_pickle=False
                    )
    except OSError as error:
        raise CQIVError(
            f"The estimates could not be saved to {os.fspath(path)!r}: "
            f"{error.strerror or cause(error)}. Name a file that you can write to, in "
            "a folder that exists and has room."
        ) from error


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
    try:
        with zipfile.ZipFile(file) as archive:
            document = _document(archive, name)
            _check_declared_sizes(document, name)
            arrays: dict[str, Floats] = {}

            def array(entry: dict[str, Any]) -> Floats:
                arrays[entry["array"]] = _array(archive, entry["array"], entry["shape"])
                return arrays[entry["array"]]

            contents = _decoded(Contents, _migrated(document), array)
        if _checksum(document["contents"], arrays) != document["sha256"]:
            raise ValueError("its checksum differs")
        return contents
    except CQIVError:
        raise
    except Exception as error:  # zipfile, zlib and json each raise many kinds
        raise CQIVError(
            f"{name} is damaged, or was not written by save(): {cause(error)}. {_AGAIN}"
        ) from None


def _check_declared_sizes(document: dict[str, Any], name: str) -> None:
    """Refuse a file that declares too many draws, before any array is read."""
    for record in document["contents"]["records"]:
        size = len(record["quantiles"]) * len(record["terms"])
        if record["draws"]:
            size *= int(record["draws"]["shape"][0])
        check_drawn_values(size, f"{name} declares too many.")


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


def _migrated(document: dict[str, Any]) -> dict[str, Any]:
    """Return a file's contents in today's format."""
    contents = document["contents"]
    if document["format"] < 2:
        contents = _to_format_2(contents)
    if document["format"] < 3:
        contents = _to_format_3(contents)
    return contents


def _to_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has bare sentences as notes, and no degrees of freedom."""

    def with_notes(owner: dict[str, Any]) -> dict[str, Any]:
        return owner | {"notes": [{"text": text} for text in owner["notes"]]}

    def with_freedom(record: dict[str, Any]) -> dict[str, Any]:
        origin = record["origin"]
        if not origin:
            return record
        if origin["clusters"]:
            units = record["glance"]["n_clusters"]
        else:
            units = record["glance"]["nobs"]
        return record | {"degrees_of_freedom": units - 1}

    records = [with_freedom(with_notes(record)) for record in contents["records"]]
    return with_notes(contents) | {"records": records}


def _to_format_3(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 2 knows only rows and clusters, and keeps a formula for a message."""

    def with_errors(stage: dict[str, Any]) -> dict[str, Any]:
        if stage["clusters"] is None:
            freedom = stage["nobs"] - stage["width"]
            return stage | {"errors": "robust", "degrees_of_freedom": freedom}
        freedom = stage["clusters"] - 1
        return stage | {"errors": "clustered", "degrees_of_freedom": freedom}

    def migrated(record: dict[str, Any]) -> dict[str, Any]:
        origin = record["origin"]
        if origin:
            origin = {key: value for key, value in origin.items() if key != "pooled"}
        stages = [with_errors(stage) for stage in record["first_stages"]]
        return record | {"origin": origin, "first_stages": stages}

    return contents | {"records": [migrated(r) for r in contents["records"]]}


def _array(archive: zipfile.ZipFile, name: str, shape: list[int]) -> Floats:
    """Read an array of floats, once its header and length match what is declared."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        header = np.lib.format.read_array_header_1_0(member)
        size = math.prod(header[0])
        if size > 2 * MAX_DRAWN_VALUES:
            raise ValueError(f"{name} is past the limit of {MAX_DRAWN_VALUES:,} values")
        declared = (tuple(shape), False, "<f8")  # shape, Fortran order and type
        data_bytes = _BYTES_PER_VALUE * size
        member_bytes = member.tell() + data_bytes
        if header != declared or member_bytes != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not the array that is declared")
        values = np.frombuffer(member.read(data_bytes), "<f8")
        return values.reshape(shape).astype(float)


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


def _checksum(body: Any, arrays: dict[str, Floats]) -> str:
    digest = hashlib.sha256(json.dumps(body, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], "<f8").data)
    return digest.hexdigest()
