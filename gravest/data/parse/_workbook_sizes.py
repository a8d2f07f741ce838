"""Measure a zipped workbook first: calamine allocates the whole rectangle that a sheet spans."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from xml.etree import ElementTree

from gravest._base._errors import DataError

from ._sizes import require_columns, require_expansion, require_padding

_CHUNK = 2**22
# Without a column beyond Z or a row beyond 999,999, a sheet's span is harmless.
_FAR = re.compile(rb"r=[\"'](?:[A-Z]{2}|[A-Z]?\d{7})")
# Cells that close at once have a format and no value.
_CELL = re.compile(rb"r=[\"']([A-Z]{1,7})(\d{1,12})[\"'][^<>]*+(?<!/)>(?!</)")
_OPEN_DOCUMENT_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^<>]*)?/?>")
_REPEATED = re.compile(rb"-repeated=[\"'](\d{1,18})")


def require_modest_workbook(content: bytes, name: str, sheet: str | int | None) -> None:
    if not content.startswith(b"PK"):
        return  # The old binary format has at most 65,536 rows of 256 cells.
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            require_expansion(sum(member.file_size for member in members), len(content), name)
            unread = _other_sheets(archive, sheet)
            for member in members:
                if PurePosixPath(member.filename).name in unread:
                    continue
                if member.filename == "content.xml":
                    _check_open_document(_pieces(archive, member), name)
                elif re.fullmatch(r"(?i)xl/worksheets/[^/]+\.xml", member.filename):
                    _check_excel(archive, member, name)
                else:
                    # Its declared size holds only if its checksum does.
                    for _ in _pieces(archive, member):
                        pass
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
        raise DataError(f"{name} is not a readable workbook: {error}.") from None


def _other_sheets(archive: zipfile.ZipFile, sheet: str | int | None) -> set[str]:
    """The files of an Excel workbook's sheets that are not asked for."""
    if sheet is None:
        return set()
    try:
        book, links = (
            ElementTree.fromstring(b"".join(_pieces(archive, archive.getinfo(f"xl/{part}"))))
            for part in ("workbook.xml", "_rels/workbook.xml.rels")
        )
    except (KeyError, ElementTree.ParseError):
        return set()
    files = {link.get("Id"): PurePosixPath(link.get("Target", "")).name for link in links}
    return {
        files.get(value, "")
        for position, each in enumerate(book.iterfind(".//{*}sheet"))
        for key, value in each.items()
        if key.endswith("}id") and sheet not in (position, each.get("name"))
    }


def _pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Its XML, cut between tags."""
    rest = b""
    with archive.open(member) as stream:
        while chunk := stream.read(_CHUNK):
            cut = chunk.rfind(b">") + 1 or len(chunk)
            yield rest + chunk[:cut]
            rest = chunk[cut:]


def _check_excel(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> None:
    if not any(map(_FAR.search, _pieces(archive, member))):
        return
    rows = columns = filled = 0
    for piece in _pieces(archive, member):
        if cells := _CELL.findall(piece):
            letters, numbers = zip(*cells, strict=True)
            columns = max(columns, *map(_column_number, set(letters)))
            rows = max(rows, *map(int, set(numbers)))
            filled += len(cells)
    _require_span(rows, columns, filled, name)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_open_document(pieces: Iterator[bytes], name: str) -> None:
    """Rows and cells carry a count of repeats, so that a few bytes can stand for billions."""
    row = column = rows = columns = stored = 0
    for piece in pieces:
        for tag, attributes in _OPEN_DOCUMENT_TAG.findall(piece):
            repeats = int(found[1]) if (found := _REPEATED.search(attributes)) else 1
            if tag == b"table":
                _require_span(rows, columns, stored, name)
                row = rows = columns = stored = 0
            elif tag == b"table-row":
                row += repeats
                column = 0
            else:
                column += repeats
                if b"value" in attributes:
                    rows = row
                    columns = max(columns, column)
                    stored += 1
    _require_span(rows, columns, stored, name)


def _require_span(rows: int, columns: int, filled: int, name: str) -> None:
    require_columns(columns, f"A sheet of {name}")
    require_padding(rows, columns, filled, f"A sheet of {name}")
