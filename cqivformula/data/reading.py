"""The user's data, whatever holds it, read one column at a time and never changed."""

import os
from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from cqivformula.errors import CQIVError, cause, count, listing, shorten, shown

# What pandas has read for a zero in SAS transport files.
_SAS_ZERO = 5.397605346934028e-79


class UserData:
    """Named columns of equal length, which come out as Series indexed 0, 1, ..."""

    def __init__(self, given: Any) -> None:
        data = _frame(given)
        self.data = data
        self.index: pd.Index
        if isinstance(data, pd.DataFrame):
            self.index = data.index
            self.is_labelled = not _is_dict_of_arrays(given)
        else:
            self.index = pd.RangeIndex(len(data))
            self.is_labelled = False
        # From pandas 3 on, an edit to a frame never shows in its shallow copies.
        pandas_major = int(pd.__version__.split(".")[0])
        self._is_copied_on_write = data is given and pandas_major >= 3
        self.names = [str(name) for name in data.columns]
        self._known = set(self.names)
        self._read: dict[str, pd.Series] = {}
        self._zeros: dict[str, int] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._read:
            if name not in self:
                raise self.unknown(name)
            if self.names.count(name) > 1:
                raise CQIVError(
                    f"The data has {self.names.count(name)} columns named {name!r}. "
                    "Rename them, or keep only one."
                )
            column = self._column(self.names.index(name))
            self._read[name] = self._decoded(column, name)
        return self._read[name]

    def _column(self, position: int) -> pd.Series:
        if isinstance(self.data, pd.DataFrame):
            return self.data.iloc[:, position].reset_index(drop=True).rename(None)
        return from_narwhals(self.data.get_column(self.data.columns[position]))

    def _decoded(self, column: pd.Series, name: str) -> pd.Series:
        """Undo what the readers of Stata, SAS and Arrow files leave in a column."""
        if column.dtype.kind == "f":
            zeros = column.to_numpy(float, na_value=np.nan) == _SAS_ZERO
            if zeros.any():
                self._zeros[name] = int(zeros.sum())
                return column.mask(zeros, 0.0)
        elif _is_arrow_dictionary(column):
            return column.array.__arrow_array__().to_pandas()
        elif column.dtype == object and StataMissingValue in set(map(type, column)):
            return column.mask([isinstance(v, StataMissingValue) for v in column], None)
        return column

    def notes(self) -> list[str]:
        """Say what was changed in reading the columns so far."""
        where = listing(f"{name} ({n:,})" for name, n in self._zeros.items())
        if not where:
            return []
        return [
            f"Read {_SAS_ZERO} as 0, in {where}: that is how pandas has read a zero "
            "from SAS transport files."
        ]

    def unknown(self, name: str, role: str = "") -> CQIVError:
        """Return the error for a name that is not a column."""
        by_key = {column.strip().casefold(): column for column in self.names}
        close = [
            by_key[key] for key in get_close_matches(name.casefold()[:100], by_key)
        ]
        if name in self.index.names:
            hint = "It is in the index: pass data.reset_index()."
        elif name.startswith("i.") and name[2:] in self:
            hint = f"In place of Stata's {name}, write C({name[2:]})."
        elif close:
            hint = (
                f"The closest names are: {listing(map(shown, close))}. Case and spaces "
                "count, and in a formula an unusual name goes in backticks."
            )
        else:
            hint = (
                f"Its columns are: {listing(map(shown, self.names), 12) or 'none'}. If "
                "those look wrong, check the file's separator, header and encoding."
            )
        return CQIVError(f"The data has no column {shown(name)}{role}. {hint}")

    def align(self, values: Any, what: str) -> pd.Series:
        """Return an array or a Series with one value for each of these rows."""
        labelled = isinstance(self.data, pd.DataFrame)
        if type(values).__name__ in ("Expression", "Expr"):  # pd.col() and pl.col()
            raise CQIVError(
                f"{what} is an expression of pandas or polars. Write it as text, such "
                'as "x > 0", or store it as a column and give its name.'
            )
        column = aligned(values, what, self.index, labelled=labelled)
        return self._decoded(column, what)

    def snapshot(self, without: Collection[str]) -> "UserData":
        """Return the other columns as they are now, whatever is done to the data."""
        if not isinstance(self.data, pd.DataFrame):
            return UserData(self.data.select(nw.all()))
        if self._is_copied_on_write:
            return UserData(self.data.copy(deep=False))
        kept = [name not in without for name in self.names]
        return UserData(self.data.loc[:, kept].copy())

    def add(self, name: str, values: pd.Series) -> None:
        """Let one of the caller's arrays stand as a column."""
        self._known.add(name)
        self._read[name] = values


def to_pandas(data: Any) -> pd.DataFrame:
    """Return any accepted data as a pandas frame."""
    table = UserData(data)
    if isinstance(table.data, pd.DataFrame):
        return table.data
    return pd.DataFrame({name: table[name] for name in table.names})


def _is_dict_of_arrays(data: Any) -> bool:
    """Say whether the data is a mapping with no Series to give it an index."""
    if not isinstance(data, Mapping):
        return False
    return not any(isinstance(values, pd.Series) for values in data.values())


def _is_arrow_dictionary(column: pd.Series) -> bool:
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return hasattr(arrow_type, "index_type")


def _frame(data: Any) -> Any:
    """Return any accepted data as a pandas frame or a narwhals frame."""
    if isinstance(data, pd.Series) and pd.api.types.infer_dtype(data.index) == "string":
        return _from_row(data)
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, pd.DataFrame):
        if data.columns.nlevels > 1:
            raise CQIVError(
                "The data has several levels of column names. Flatten them first, as "
                'with data.columns = ["_".join(names) for names in data.columns].'
            )
        return data
    try:
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
    except Exception as error:
        raise CQIVError(
            f"The data could not be loaded: {cause(error)}. Collect it first."
        ) from error
    if isinstance(frame, nw.DataFrame):
        return frame
    if hasattr(data, "schema") and hasattr(data, "to_pandas"):  # an Arrow record batch
        import pyarrow

        return _frame(pyarrow.table(data))
    raise _not_a_table(data)


def _not_a_table(data: Any) -> CQIVError:
    if isinstance(data, list | tuple) and data and hasattr(data[0], "columns"):
        return CQIVError(
            "data is a list of frames. If they are imputed copies, fit each and pool "
            "the fits:\n    fits = [cqiv(formula, frame) for frame in data]\n"
            "    pooled = pool(fits)"
        )
    if isinstance(data, str | os.PathLike):
        path = shorten(str(data))
        remedy = f"Read {path!r} first, as with pd.read_csv or pd.read_stata."
    else:
        remedy = "Convert it first, as with pd.DataFrame(data)."
    return CQIVError(
        "data must be a pandas, polars or pyarrow table, or a dict of arrays, not a "
        f"{type(data).__name__}. {remedy}"
    )


def _from_row(row: pd.Series) -> pd.DataFrame:
    """Make a frame of one row, which is labelled with the Series' name."""
    frame = _from_mapping(dict(zip(row.index, row.array, strict=True)))
    if row.name is None:
        return frame
    return frame.set_axis(pd.Index([row.name]))


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Make a frame of a dict, in which a single value stands for every row."""
    scalars = {}
    columns = {}
    for name, entry in data.items():
        if pd.api.types.is_scalar(entry) or type(entry) is StataMissingValue:
            scalars[name] = entry
        else:
            columns[name] = vector(entry, f"The entry {name!r}")
    sizes = {len(values): name for name, values in columns.items()}
    if len(sizes) > 1:
        found = ", ".join(f"{name!r} has {count(n)}" for n, name in sizes.items())
        raise CQIVError(f"The columns differ in length: {found}. Make them equal.")
    indexes = [v.index for v in data.values() if isinstance(v, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise CQIVError(
            "The Series in the dict have different indexes. Align them first, as "
            "with pd.DataFrame(data)."
        )
    size = next(iter(sizes), 1)
    for name, scalar in scalars.items():
        columns[name] = pd.Series([scalar] * size)
    frame = pd.DataFrame({name: columns[name] for name in data}, copy=False)
    if indexes:
        return frame.set_axis(indexes[0])
    return frame


def from_narwhals(series: nw.Series) -> pd.Series:
    """Convert a polars or Arrow column. polars' own converter would need pyarrow."""
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128):  # numpy has no such type
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        # As floats, long codes such as those of firms would run together.
        values = series.fill_null(0).to_numpy()
        absent = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(np.array(values), np.array(absent)))
    if series.implementation.is_pyarrow():
        return series.to_native().to_pandas(date_as_object=False)
    if isinstance(dtype, nw.Enum | nw.Categorical):
        labels = getattr(dtype, "categories", None)
        return pd.Series(pd.Categorical(series.to_list(), labels, ordered=True))
    if zone := getattr(dtype, "time_zone", None):
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(zone)
    if dtype.is_integer() or dtype.is_float() or dtype.is_temporal():
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)


def vector(values: Any, what: str) -> pd.Series:
    """Return anything that holds one value for each row as a Series on 0, 1, ..."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Series | pd.Index):
        return pd.Series(values.array, copy=False)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=False)
    if hasattr(values, "to_pylist") and not hasattr(values, "schema"):
        import pyarrow

        values = pyarrow.chunked_array(getattr(values, "chunks", [values]), values.type)
    series = nw.from_native(values, allow_series=True, pass_through=True)
    if isinstance(series, nw.Series):
        return from_narwhals(series)
    if isinstance(values, list | tuple):
        return pd.Series(values, dtype=object)
    array = np.asanyarray(values)
    if array.shape[1:] == (1,):
        array = array[:, 0]
    if array.ndim != 1 or array.dtype.names:
        if array.ndim:
            found = f"an array of shape {array.shape}"
        else:
            found = f"a single {type(values).__name__}"
        raise CQIVError(
            f"{what} must hold one value for each row, but is {found}. "
            "Give a flat array."
        )
    if array.dtype.kind == "T":  # numpy's StringDType
        return pd.Series(array.astype(object))
    in_native_byte_order = array.astype(array.dtype.newbyteorder("="), copy=False)
    return pd.Series(in_native_byte_order)


def aligned(values: Any, what: str, index: pd.Index, *, labelled: bool) -> pd.Series:
    """Return an array or a Series with one value for each row of the data.

    Data that is not `labelled` has no index of its own to align a Series by.
    """
    series = vector(values, what)
    if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
        comparable = labelled and values.index.nlevels == index.nlevels
        if comparable and values.index.is_unique and index.is_unique:
            positions = values.index.get_indexer(index)
            if (positions >= 0).all():
                return series.take(positions).reset_index(drop=True)
        raise CQIVError(
            f"{what} is a Series of length {len(series):,} whose index cannot be "
            f"aligned with that of the data, which has {count(len(index))}. Make it a "
            "column, or pass its .to_numpy() if its rows are in the data's order."
        )
    if len(series) != len(index):
        raise CQIVError(
            f"{what} has length {len(series):,}, but the data has "
            f"{count(len(index))}. Give one value for each row."
        )
    return series
