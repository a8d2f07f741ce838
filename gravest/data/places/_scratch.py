"""Temporary copies of matrices on disk, and the transposes that need them."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from gravest._base._errors import DataError
from gravest._base._output import PathLike
from gravest._base._progress import with_progress
from gravest.numerics.tiles._on_disk import OnDisk
from gravest.numerics.tiles._tiled import (
    Applied,
    ByLocation,
    Cells,
    Constant,
    Patched,
    Stored,
    Taken,
)


class ScratchFile:
    """A temporary file, removed with the last matrix that uses it."""

    def __init__(self, folder: PathLike | None, size: int = 0) -> None:
        try:
            handle, name = tempfile.mkstemp(
                ".matrix", "gravest-", folder and Path(folder).expanduser()
            )
        except OSError as error:
            raise DataError(f"Cannot write to {folder}: {error.strerror}.") from None
        os.close(handle)
        self.path = Path(name)
        weakref.finalize(self, _remove, self.path, os.getpid())
        if size > (free := shutil.disk_usage(self.path.parent).free):
            raise DataError(
                f"A copy of the matrix needs {size / 1e9:,.1f} GB in {self.path.parent}, and "
                f"{free / 1e9:,.1f} GB is free. Pass scratch= with another folder."
            )


def _remove(path: Path, creator: int) -> None:
    if os.getpid() == creator:
        path.unlink(missing_ok=True)


def _flip(matrix: OnDisk) -> OnDisk:
    """A transposed copy, as reading a file's columns in every pass would be slow."""
    copy, (height, width) = ScratchFile(matrix.scratch), matrix.shape
    size = np.dtype(matrix.dtype).itemsize
    step = 2 * matrix.rows_in_window
    try:
        with copy.path.open("wb") as target:
            for start in with_progress(range(0, height, step), "Transposing"):
                strip = np.ascontiguousarray(matrix.mapped()[start : start + step].T)
                for row, values in enumerate(strip):
                    target.seek((row * height + start) * size)
                    target.write(values.data)
    except OSError as error:
        raise DataError(f"Cannot write {copy.path}: {error.strerror}. Pass scratch=.") from None
    flipped = OnDisk(copy.path, 0, matrix.dtype, (width, height), copy, (matrix.identity, "T"))
    flipped.scratch = matrix.scratch
    return flipped


def transposed(matrix: Any) -> Any:
    """The same expression with origins and destinations exchanged."""
    match matrix:
        case OnDisk():
            return _flip(matrix)
        case Taken():
            return Taken(transposed(matrix.matrix), matrix.destinations, matrix.origins)
        case Applied():
            return Applied(
                matrix.function, tuple(map(transposed, matrix.parts)), matrix.shape[::-1]
            )
        case Patched():
            rows, columns = matrix.cells.ends
            order = np.argsort(keys := columns * matrix.shape[0] + rows)
            cells = Cells(keys[order], matrix.shape[::-1])
            return Patched(transposed(matrix.parts[0]), cells, matrix.patch.values[order])
        case ByLocation():
            return ByLocation(matrix.values, 1 - matrix.axis, matrix.shape[::-1])
        case Stored():
            return Stored(np.ascontiguousarray(matrix.values.T))
        case Constant():
            return Constant(matrix.value, matrix.shape[::-1])
    return matrix  # A number, or distances.
