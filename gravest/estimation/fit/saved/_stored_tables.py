"""A data frame in a saved fit's archive, as Parquet that reads back with the same values."""

import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gravest._base._errors import DataError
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
    table.index = _storable_index(table.index)
    try:
        content = table.to_parquet(compression="zstd")
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        raise DataError(f"Cannot save a column or index that mixes types: {error}") from None
    archive.writestr(f"{name}.parquet", content)


def read_table(archive: zipfile.ZipFile, name: str) -> pd.DataFrame:
    table = _with_tuples(pq.read_table(pa.BufferReader(archive.read(f"{name}.parquet"))))
    for position in range(table.shape[1]):
        column = table.iloc[:, position]
        if f"{name}.categories_{position}.parquet" in archive.namelist():
            stored = read_table(archive, f"{name}.categories_{position}")
            levels = pd.Index(stored["category"], tupleize_cols=False).rename(None)
            dtype = pd.CategoricalDtype(levels, bool(stored["ordered"].any()))
            table.isetitem(position, pd.Categorical.from_codes(column, dtype=dtype))
    return table


def _storable_index(index: pd.Index) -> pd.Index:
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if all(isinstance(level.dtype, np.dtype | pd.StringDtype) for level in levels) and all(
        level.dtype != np.object_ for level in levels
    ):
        return index
    new = [
        pd.Index(_storable(pd.Series(level.array)), name=level.name, tupleize_cols=False)
        for level in levels
    ]
    return _index_of(new)


def _storable(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy(object), column.index).infer_objects()
    if column.dtype != np.object_:
        return plain(column)
    if pd.api.types.infer_dtype(column) in _EXOTIC:
        return column.infer_objects()
    return column.map(_as_record) if _holds_tuples(column) else column


def _with_tuples(stored: pa.Table) -> pd.DataFrame:
    """Tuples are stored as records, or by an earlier release as lists.

    Neither can label an index, so row numbers stand in for them while the frame is made.
    """
    nested = {}
    for position, field in enumerate(stored.schema):
        if pa.types.is_struct(field.type) or pa.types.is_list(field.type):
            values = map(_as_tuple, stored[position].to_pylist())
            nested[field.name] = pd.Index(list(values), dtype=object, tupleize_cols=False)
            stored = stored.set_column(position, field.name, pa.array(np.arange(len(stored))))
    table = stored.to_pandas()
    fields = stored.schema.pandas_metadata["index_columns"]
    if any(isinstance(name, str) and name in nested for name in fields):
        levels = [table.index.get_level_values(k) for k in range(len(fields))]
        table.index = _index_of(
            [nested.pop(n, own).rename(own.name) for n, own in zip(fields, levels, strict=True)]
        )
    return table.assign(**{name: values.to_numpy() for name, values in nested.items()})


def _index_of(levels: list[pd.Index]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _holds_tuples(column: pd.Series) -> bool:
    known = column.notna().to_numpy()
    return bool(known.any()) and isinstance(column.iloc[known.argmax()], tuple)


def _as_record(value: object) -> object:
    if not isinstance(value, tuple):
        return value
    return _Record({"size": len(value)} | {_PART.format(k): v for k, v in enumerate(value)})


def _as_tuple(value: object) -> object:
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, dict) and _PART.format(0) in value:
        return tuple(value[_PART.format(k)] for k in range(int(value["size"])))
    return value


class _Record(dict):
    """pandas hashes the labels of an index."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))
