"""Refuse a file that is beyond a limit, before its content fills the memory."""

import io
from collections.abc import Callable
from typing import IO, Any

from gravest._base._errors import DataError
from gravest._base._settings import limits_in_force, require_within

# Small files may be very regular, and do no harm whatever their ratio.
ALWAYS_UNPACKED = 50_000_000


def require_columns(count: int, where: str) -> None:
    require_within("columns", count, f"{where} has {count:,} columns", DataError)


def require_expansion(unpacked: int, packed: int, name: str) -> None:
    if unpacked > ALWAYS_UNPACKED:
        ratio = unpacked / max(packed, 1)
        problem = f"{name} unpacks to {ratio:,.0f} times its size"
        require_within("expansion", ratio, problem, DataError)


def require_padding(rows: int, columns: int, filled: int, name: str) -> None:
    """A table is stored as a rectangle, however few of its cells the file has."""
    problem = f"{name} spans {rows:,} rows by {columns:,} columns, mostly empty"
    way_out = "Look for a stray cell far from the table, or for empty lines."
    require_within("padding", rows * columns - filled, problem, DataError, way_out)


class CheckedStream(io.RawIOBase):
    """Content whose lines and expansion are checked as it is read.

    `is_text` judges its first bytes, and `raw` is the file that it is unpacked from.
    """

    def __init__(
        self, content: IO[bytes], raw: IO[bytes], name: str, is_text: Callable[[bytes], bool]
    ) -> None:
        self._content, self._raw, self._name, self._is_text = content, raw, name, is_text
        self._longest = limits_in_force().line_length
        self._has_lines = False
        self._unpacked = 0
        self._open_line = 0

    @property
    def packed(self) -> int:
        return self._raw.tell()

    def readable(self) -> bool:
        return True

    def read(self, size: Any = -1) -> bytes:
        if size is None or size < 0:
            return self.readall()
        chunk = self._content.read(size)
        if not self._unpacked:
            self._has_lines = self._is_text(chunk[:4096])
        self._unpacked += len(chunk)
        if self._has_lines:
            self._check_lines(chunk)
        require_expansion(self._unpacked, self.packed, self._name)
        return chunk

    def _check_lines(self, chunk: bytes) -> None:
        """Jump to the last line end within the limit's reach, so that few bytes are looked at."""
        start = -self._open_line
        while True:
            low, high = max(start, 0), min(start + self._longest + 1, len(chunk))
            end = chunk.rfind(b"\n", low, high)
            end = max(end, chunk.rfind(b"\r", max(low, end), high))
            if end < 0:
                break
            start = end + 1
        self._open_line = len(chunk) - start
        problem = f"{self._name} has a line of more than {self._longest:,} bytes"
        require_within("line_length", self._open_line, problem, DataError)
