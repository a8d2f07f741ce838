"""A matrix in a file, mapped into memory only while a block of it is read."""

from pathlib import Path

import numpy as np

from gravest._base._errors import DataError
from gravest._base._output import PathLike
from gravest.numerics._types import Codes

from ._passes import Step
from ._tiled import Tiled, table_reader

# Mapped pages count as the process's memory, so a map is dropped after this many bytes.
WINDOW_BYTES = 32_000_000


class OnDisk(Tiled):
    """Rows of `dtype` from `offset` on. `owner` keeps a temporary file alive.

    `identity` stands for the content, in place of the path, when a run is resumed.
    """

    # The folder for any copy of it.
    scratch: PathLike | None = None

    def __init__(
        self,
        path: Path,
        offset: int,
        dtype: str,
        shape: tuple[int, int],
        owner: object = None,
        identity: object = None,
    ) -> None:
        self.path, self.offset, self.dtype, self.shape = path.absolute(), offset, dtype, shape
        self._stamp, self._owner = stamp_of(path), owner
        self.identity = identity or (identity_of(self.path), offset)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_owner": None}

    def mapped(self) -> np.memmap:
        try:
            unchanged = stamp_of(self.path) == self._stamp
        except OSError:
            raise DataError(
                f"The matrix {self.path} cannot be read. On a cluster, every worker must see it "
                "at that path: keep it, or open_matrix's scratch=, on a shared disk."
            ) from None
        if not unchanged:
            raise DataError(f"{self.path} has changed since it was opened. Open it again.")
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape)

    @property
    def rows_in_window(self) -> int:
        return max(1, WINDOW_BYTES // (self.shape[1] * np.dtype(self.dtype).itemsize))

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        readers: dict[int, Step] = {}

        def read(rows: slice) -> np.ndarray:
            if (window := rows.start // self.rows_in_window) not in readers:
                readers.clear()
                readers[window] = table_reader(self.mapped(), origins, destinations)
            return readers[window](rows)

        return read

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        values, windows = np.empty(len(origins)), origins // self.rows_in_window
        order = np.argsort(windows, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(windows[order])) + 1):
            values[part] = self.mapped()[origins[part], destinations[part]]
        return values


def stamp_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, int(status.st_mtime * 1000)


def identity_of(path: Path) -> tuple[Path, tuple[int, int], int]:
    """A copy can keep an old time of modification, but not the time of its last change."""
    return path, stamp_of(path), path.stat().st_ctime_ns
