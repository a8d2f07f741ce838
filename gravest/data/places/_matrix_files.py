"""Open a matrix in a NumPy or Parquet file without loading it."""

from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from gravest._base._errors import (
    DataError,
    OptionError,
    counted,
    listing,
    require_choice,
    unknown_column,
)
from gravest._base._memory import require_memory
from gravest._base._output import PathLike
from gravest._base._progress import Pace, with_progress
from gravest._base._settings import require_pairs
from gravest.data.parse._ids import as_ids, id_text
from gravest.data.parse._sizes import require_columns
from gravest.data.parse._tables import is_path
from gravest.data.parse._typed_files import holds_labels
from gravest.data.parse.formats._npy import ids_in
from gravest.numerics.tiles._on_disk import WINDOW_BYTES, OnDisk, identity_of

from ._pair_matrix import PairMatrix
from ._scratch import ScratchFile, transposed

_BATCH_ROWS = 1_000_000


def open_matrix(
    path: PathLike,
    ids: PathLike | Iterable[Hashable] | None = None,
    *,
    rows: str = "origin",
    origin: str | None = None,
    destination: str | None = None,
    value: str | None = None,
    scratch: PathLike | None = None,
) -> PairMatrix:
    """Use a matrix that is too large to load, such as travel times between all blocks.

        flows = flows.assign(minutes=gv.open_matrix("minutes.npy", blocks))

    Args:
        path: A `.npy` file, which is read in place. Or Parquet, wide (ids in its first column
            and its header) or long, which is copied once to a temporary file.
        ids: For `.npy`: the locations of its rows and columns, as a list or a text file with one
            on each line. The default is that file beside it: `minutes.ids.txt`.
        rows: Whether a matrix's rows are the "origin" or the "destination".
        origin, destination, value: The columns of a long file. Pairs that it lacks are missing.
        scratch: The folder for temporary copies. A cluster's workers must all see it.
    """
    require_choice("rows", rows, ["origin", "destination"])
    path, long = Path(path).expanduser().absolute(), [origin, destination, value]
    try:
        with path.open("rb") as file:
            is_numpy = (start := file.read(6)) == b"\x93NUMPY"
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    if not is_numpy and not start.startswith(b"PAR1"):
        raise DataError(f"{path.name} is neither .npy nor Parquet. Use gv.read_matrix for it.")
    if any(long) and (is_numpy or not all(long) or rows != "origin"):
        raise OptionError("A long Parquet file needs origin, destination and value, and no rows.")
    if ids is not None and not is_numpy:
        raise OptionError("ids label a .npy file; a Parquet file has its own.")
    try:
        if is_numpy:
            values, index, columns, flipped = _numpy(path, ids)
        elif all(long):
            values, index, columns, flipped = _long(path, list(map(str, long)), scratch)
        else:
            values, index, columns, flipped = _wide(path, scratch)
    except (pa.ArrowException, OSError, ValueError, EOFError) as error:
        if isinstance(error, DataError | OptionError):
            raise
        raise DataError(f"{path.name} cannot be read as a matrix: {error}") from None
    values.scratch = scratch
    if rows == "destination":
        index, columns, flipped = columns, index, not flipped
    return PairMatrix(transposed(values) if flipped else values, index, columns)


Opened = tuple[OnDisk, pd.Index, pd.Index, bool]


def _numpy(path: Path, ids: Any) -> Opened:
    """The last result says that the values on disk are the matrix's transpose."""
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.ndim != 2 or len(mapped) != mapped.shape[1] or mapped.dtype.kind not in "biuf":
        raise DataError(
            f"{path.name} holds {mapped.shape} of {mapped.dtype}, not a square of numbers."
        )
    require_pairs(mapped.size, f"{path.name} has")
    beside = path.with_suffix(".ids.txt")
    if ids is None and not (ids := beside).exists():
        raise DataError(
            f"{path.name} has no labels. Pass ids, or list them, one on each line, in "
            f"{beside.name}."
        )
    if is_path(ids):
        ids = ids_in(Path(ids).expanduser())
    if not pd.api.types.is_list_like(ids, allow_sets=False):
        raise OptionError(
            f"ids must be in the order of the rows: a list, not {type(ids).__name__}."
        )
    labels = _labels(ids.index if isinstance(ids, pd.DataFrame) else ids, path)
    if len(labels) != len(mapped):
        raise DataError(f"{path.name} has {len(mapped):,} rows, but there are {len(labels):,} ids.")
    values = OnDisk(path, mapped.offset, mapped.dtype.str, mapped.shape)
    return values, labels, labels, not mapped.flags.c_contiguous


def _labels(ids: Any, path: Path) -> pd.Index:
    labels = pd.Index(as_ids(pd.Series(list(ids))).astype("str"))
    if labels.hasnans:
        raise DataError(f"{path.name}: id number {int(labels.isna().argmax()) + 1} is empty.")
    if labels.has_duplicates:
        raise DataError(
            f"{path.name} has {listing(labels[labels.duplicated()].unique())} more than once. If "
            "it is a list of pairs, name its origin, destination and value."
        )
    return labels


def _wide(path: Path, scratch: PathLike | None) -> Opened:
    """Parquet stores columns, so those become the rows on disk."""
    with parquet.ParquetFile(path) as file:
        height, width = file.metadata.num_rows, file.metadata.num_columns
        require_columns(width, path.name)
        require_pairs(height * (width - 1), f"{path.name} has")
        require_memory(100 * height, f"The ids of {path.name}", "Is it a list of pairs?")
        schema = file.schema_arrow
        saved = (schema.pandas_metadata or {}).get("index_columns", [])
        names = [name for name in schema.names if name not in saved]
        rows = file.read(names[:1], use_pandas_metadata=True).to_pandas()
        if not holds_labels(rows.index, names):
            if not names or pa.types.is_floating(schema.field(names[0]).type):
                raise DataError(f"{path.name} needs ids in its first column, but that has numbers.")
            rows = rows.set_index(names.pop(0))
        index, columns = _labels(rows.index, path), _labels(names, path)
        dtype, step = _float_type(schema, names, path), max(1, WINDOW_BYTES // (8 * len(index)))
        copy = ScratchFile(scratch, len(index) * len(names) * np.dtype(dtype).itemsize)
        with copy.path.open("wb") as target:
            for start in with_progress(range(0, len(names), step), f"Copying {path.name}"):
                for column in file.read(names[start : start + step]).columns:
                    target.write(column.to_numpy().astype(dtype).tobytes())
    shape, identity = (len(columns), len(index)), identity_of(path)
    return OnDisk(copy.path, 0, dtype, shape, copy, identity), index, columns, True


def _long(path: Path, names: list[str], scratch: PathLike | None) -> Opened:
    with parquet.ParquetFile(path, pre_buffer=False, buffer_size=2**20) as file:
        for name in names:
            if name not in file.schema_arrow.names:
                raise unknown_column(name, file.schema_arrow.names, path.name)
        dtype, seen = _float_type(file.schema_arrow, names[2:], path), [{}, {}]  # type: ignore[var-annotated]
        for batch in file.iter_batches(_BATCH_ROWS, columns=names[:2]):
            for side, name in zip(seen, names, strict=False):
                if batch[name].null_count:
                    raise DataError(f"{path.name} has a row with no {name}.")
                side.update(dict.fromkeys(batch[name].unique().to_pylist()))
            require_pairs(len(seen[0]) * len(seen[1]), f"The ids in {path.name} imply at least")
        if not seen[0]:
            raise DataError(f"{path.name} has no rows.")
        index, columns = (_labels(side, path).sort_values() for side in seen)
        shape = len(index), len(columns)
        copy = ScratchFile(scratch, shape[0] * shape[1] * np.dtype(dtype).itemsize)
        with copy.path.open("wb") as target:
            for _ in with_progress(range(shape[0]), f"Making room for {path.name}"):
                target.write(np.full(shape[1], np.nan, dtype).tobytes())
        lookups = [
            (pd.Index(list(side)), ids.get_indexer([id_text(label) for label in side]))
            for side, ids in zip(seen, (index, columns), strict=True)
        ]
        pace = Pace(f"Copying {path.name}", -(-file.metadata.num_rows // _BATCH_ROWS))
        for batch in file.iter_batches(_BATCH_ROWS, columns=names):
            ends = [
                _positions(batch[n], *lookup) for n, lookup in zip(names, lookups, strict=False)
            ]
            values = batch[names[2]].to_numpy(zero_copy_only=False).astype(dtype)
            for cell in _write_cells(copy.path, dtype, ends[0] * shape[1] + ends[1], values):
                row, column = divmod(cell, shape[1])
                raise DataError(
                    f"{path.name} lists the pair from {index[row]} to {columns[column]} twice."
                )
            pace.step()
    identity = (identity_of(path), names)
    return OnDisk(copy.path, 0, dtype, shape, copy, identity), index, columns, False


def _positions(column: Any, known: pd.Index, positions: np.ndarray) -> np.ndarray:
    encoded = column.dictionary_encode()
    found = positions[known.get_indexer(encoded.dictionary.to_pylist())]
    return found[encoded.indices.to_numpy()]


def _write_cells(path: Path, dtype: str, cells: np.ndarray, values: np.ndarray) -> Iterator[int]:
    """Write values to a flat file; yields the cells that had one already."""
    order = np.argsort(cells, kind="stable")
    cells, values = cells[order], values[order]
    yield from cells[1:][cells[1:] == cells[:-1]].tolist()
    windows = np.flatnonzero(np.diff(cells * values.itemsize // WINDOW_BYTES)) + 1
    for own, numbers in zip(np.split(cells, windows), np.split(values, windows), strict=True):
        mapped = np.memmap(path, dtype, "r+")
        yield from own[~np.isnan(mapped[own])].tolist()
        mapped[own] = numbers


def _float_type(schema: Any, names: list[str], path: Path) -> str:
    """The shorter type, if that holds every value exactly."""
    types = {name: schema.field(name).type for name in names}
    is_number = pa.types.is_floating, pa.types.is_integer
    if text := [name for name, kind in types.items() if not any(test(kind) for test in is_number)]:
        raise DataError(
            f"{path.name}: {counted(len(text), 'column')} hold no numbers: {listing(text)}."
        )
    if not names:
        raise DataError(f"{path.name} has no column of values.")
    short = all(kind == pa.float32() or kind.bit_width <= 16 for kind in types.values())
    return "<f4" if short else "<f8"
