"""A data frame in a saved fit's archive, as Parquet that reads back with the same values."""

import io
import zipfile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from gravest._errors import DataError
from gravest.data._storage_types import plain, plain_frame

# The fields of the record that stands for a tuple, whose parts may differ in type.
_PART = "tuple part {}"
_EXOTIC = ("period", "interval")


def write_table(archive: zipfile.ZipFile, name: str, table: pd.DataFrame) -> None:
    table = plain_frame(table.rename(columns=str))
    table.attrs = {}
    for position, dtype in enumerate(table.dtypes):
        column = table.iloc[:, position]
        # Parquet forgets the order of categories that are not text, which sets the reference.
        if isinstance(dtype, pd.CategoricalDtype):
            categories = pd.DataFrame({"category": dtype.categories, "ordered": dtype.ordered})
            write_table(archive, f"{name}.categories_{position}", categories)
            table.isetitem(position, column.cat.codes)
        elif dtype == np.object_:
            table.isetitem(position, _storable(column))
    table.index = _with_levels(table.index, _storable)
    try:
        content = table.to_parquet(compression="zstd")
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise DataError(f"Cannot save a column or index that mixes types: {error}") from None
    archive.writestr(f"{name}.parquet", content)


def read_table(archive: zipfile.ZipFile, name: str) -> pd.DataFrame:
    table = pd.read_parquet(io.BytesIO(archive.read(f"{name}.parquet")))
    for position, dtype in enumerate(table.dtypes):
        column = table.iloc[:, position]
        if f"{name}.categories_{position}.parquet" in archive.namelist():
            stored = read_table(archive, f"{name}.categories_{position}")
            levels = pd.Index(stored["category"], tupleize_cols=False).rename(None)
            dtype = pd.CategoricalDtype(levels, bool(stored["ordered"].any()))
            table.isetitem(position, pd.Categorical.from_codes(column, dtype=dtype))
        elif dtype == np.object_:
            table.isetitem(position, _restored(column))
    table.index = _with_levels(table.index, _restored)
    return table


def _with_levels(index: pd.Index, convert: Any) -> pd.Index:
    """Convert the labels that are not of a plain type."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if all(isinstance(level.dtype, np.dtype | pd.StringDtype) for level in levels) and all(
        level.dtype != np.object_ for level in levels
    ):
        return index
    new = [
        pd.Index(convert(pd.Series(level.array)), name=level.name, tupleize_cols=False)
        for level in levels
    ]
    return pd.MultiIndex.from_arrays(new) if isinstance(index, pd.MultiIndex) else new[0]


def _storable(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy(object), column.index).infer_objects()
    if column.dtype != np.object_:
        return plain(column)
    if pd.api.types.infer_dtype(column) in _EXOTIC:
        return column.infer_objects()
    return column.map(_as_record) if _holds(column, tuple) else column


def _restored(column: pd.Series) -> pd.Series:
    """Tuples come back as records, or from an earlier release as arrays."""
    return column.map(_as_tuple) if _holds(column, dict | np.ndarray) else column


def _holds(column: pd.Series, kind: Any) -> bool:
    known = column.notna().to_numpy()
    return bool(known.any()) and isinstance(column.iloc[known.argmax()], kind)


def _as_record(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    return _Record({"size": len(value)} | {_PART.format(k): v for k, v in enumerate(value)})


def _as_tuple(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    if isinstance(value, dict) and _PART.format(0) in value:
        return tuple(value[_PART.format(k)] for k in range(int(value["size"])))
    return value


class _Record(dict):
    """pandas hashes the labels of an index."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))
