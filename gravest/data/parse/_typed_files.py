"""Parquet and Stata files, whose columns come with types."""

import io
import struct
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from gravest._base._errors import DataError
from gravest._base._memory import require_memory
from gravest.data._storage_types import plain_frame

from ._sizes import require_columns, require_expansion

_SAMPLE_ROWS = 1_000


def read_typed(content: bytes, name: str) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The stored values; and Stata's value labels in their place, if the file has any."""
    kind, labelled = "Parquet" if content.startswith(b"PAR1") else "Stata", None
    try:
        if kind == "Parquet":
            _require_modest_parquet(content, name)
            frame = plain_frame(pd.read_parquet(io.BytesIO(content)))
            frame = frame.reset_index(drop=not holds_labels(frame.index, frame.columns))
        else:
            frame, labelled = _read_stata(content)
        require_columns(frame.shape[1], name)
    except DataError:
        raise
    except (ValueError, OSError, struct.error, pa.ArrowException, StopIteration) as error:
        raise DataError(f"{name} is not a readable {kind} file: {error}") from None
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), labelled


def _require_modest_parquet(content: bytes, name: str) -> None:
    """Runs of one value take no room in the file, so each cell counts as a byte at least."""
    from pyarrow import parquet

    about = parquet.read_metadata(pa.BufferReader(content))
    require_columns(about.num_columns, name)
    cells = about.num_rows * about.num_columns
    stored = sum(about.row_group(n).total_byte_size for n in range(about.num_row_groups))
    require_expansion(max(cells, stored), len(content), name)
    require_expansion(_text_bytes(content, about), len(content), name)
    require_memory(8 * cells, f"Reading {name}", "Split it; for a matrix, use gv.open_matrix.")


def _text_bytes(content: bytes, about: Any) -> int:
    """A text that repeats is stored once. The first rows show how long the texts are."""
    from pyarrow import compute, parquet

    kinds = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
    names = [field.name for field in about.schema.to_arrow_schema() if field.type in kinds]
    if not (names and about.num_rows):
        return 0
    file = parquet.ParquetFile(pa.BufferReader(content), metadata=about, read_dictionary=names)
    first = next(file.iter_batches(_SAMPLE_ROWS, columns=names, use_threads=False))
    lengths = (compute.binary_length(each.dictionary).take(each.indices) for each in first.columns)
    return sum(each.sum().as_py() or 0 for each in lengths) * about.num_rows // first.num_rows


def _read_stata(content: bytes) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UnicodeWarning)
        with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
            frame = reader.read(convert_categoricals=False)
            if not reader.value_labels():
                return frame, None
        numbers = [name for name, column in frame.items() if column.dtype.kind in "iuf"]
        return frame, _stata_labels(content, numbers)


def _stata_labels(content: bytes, columns: list[str]) -> pd.DataFrame:
    """Those of the columns that have labels. pandas refuses any whose labels repeat."""
    try:
        return pd.read_stata(io.BytesIO(content), columns=columns).select_dtypes("category")
    except ValueError:
        if len(columns) < 2:
            return pd.DataFrame()
    middle = len(columns) // 2
    halves = [_stata_labels(content, half) for half in (columns[:middle], columns[middle:])]
    return pd.concat(halves, axis=1)


def holds_labels(index: pd.Index, columns: Sequence[Any]) -> bool:
    """Whether an index that pandas saved holds ids, and not row numbers that a sort left."""
    if any(index.names) or not pd.api.types.is_integer_dtype(index):
        return True
    return set(map(str, columns)) <= set(map(str, index))
