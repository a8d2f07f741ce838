"""NumPy's `.npy` files: a matrix, or a table of records. Pickled objects are never loaded."""

import io
import math
from pathlib import Path
from tokenize import TokenError

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, warn

from .._bytes import read_bytes, to_utf8
from ._stored import Request, Stored, labelled_matrix, needs_rows, require_modest_matrix


def read_npy(path: Path, request: Request) -> Stored:
    values = _array(read_bytes(path), path.name)
    if (
        values.dtype.names
        and values.ndim == 1
        and not any(values[n].ndim > 1 for n in values.dtype.names)
    ):
        native = values.astype(values.dtype.newbyteorder("="))
        columns = {name: native[name] for name in values.dtype.names}
        return Stored(pd.DataFrame({name: decoded(cells) for name, cells in columns.items()}))
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise DataError(
            f"{path.name} holds {values.shape} of {values.dtype}, not a matrix of numbers."
        )
    if not request.as_matrix:
        raise needs_rows(path.name)
    require_modest_matrix(len(values), values.shape[1], path.name)
    beside = path.with_suffix(".ids.txt")
    if len(values) != values.shape[1]:
        raise DataError(f"{path.name} has no labels and is not square: {values.shape}.")
    if not beside.exists():
        note = (
            f"{path.name} has no labels, so its locations are numbered from 0. To name them, list "
            f"them, one on each line, in {beside.name}."
        )
        warn(note)
        numbers = range(len(values))
        return Stored(labelled_matrix(values, numbers, numbers), [note], is_matrix=True)
    ids = ids_in(beside)
    if len(ids) != len(values):
        raise DataError(
            f"{path.name} has {len(values):,} rows, but {beside.name} has {len(ids):,} ids."
        )
    return Stored(labelled_matrix(values, ids, ids), is_matrix=True)


def ids_in(path: Path) -> list[str]:
    """A text file with one id on each line."""
    text, notes = to_utf8(read_bytes(path), path.name, None)
    for note in notes:
        warn(note)
    return [line for line in text.decode().splitlines() if line.strip()]


def decoded(values: np.ndarray) -> np.ndarray:
    """Text that is stored as bytes, as text."""
    if values.dtype.kind not in "SO":
        return values
    return np.array([v.decode(errors="replace") if isinstance(v, bytes) else v for v in values])


def _array(content: bytes, name: str) -> np.ndarray:
    """A view of the content, so that a header cannot claim more memory than the file has."""
    stream, npy = io.BytesIO(content), np.lib.format
    try:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(stream)
        if not dtype.hasobject:
            values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
            return values.reshape(shape, order="F" if by_column else "C")
    except (ValueError, EOFError, OverflowError, TokenError) as error:
        raise DataError(f"{name} is not a readable .npy file: {error}.") from None
    raise DataError(
        f"{name} holds pickled Python objects, which are never loaded, as they can run code. Save "
        "it as numbers, with astype(float)."
    )
