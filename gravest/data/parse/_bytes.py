"""From a path to its content: decompress it, and decode its text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message

from ._sizes import CheckedStream, require_expansion

_COMPRESSED = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
GEOJSON = re.compile(rb'(?s)(\xef\xbb\xbf)?\s*\{.*"(features"|Feature(Collection)?")')
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# It starts only where a field does; otherwise a long field would take quadratic time.
_FOREIGN_FIELD = re.compile(rb'(?<![^,;\t\r\n"])[^,;\t\r\n"\x80-\xff]*+[\x80-\xff][^,;\t\r\n"]*')
# Peak memory of reading, for each byte of a text file.
_WORKING_BYTES = 10
_CHUNK = 2**22
# After this much content, its ratio to the packed bytes is taken to hold for the whole file.
_SAMPLE_BYTES = 200_000_000


@contextmanager
def open_bytes(path: Path) -> Iterator[CheckedStream]:
    """The file's content, decompressed if its first bytes say so."""
    try:
        with path.open("rb") as raw:
            start = raw.read(6)
            raw.seek(0)
            with _opener(raw, path, start) as stream:
                yield CheckedStream(stream, raw, path.name, _is_text)
    except FileNotFoundError:
        raise DataError(f"There is no file {path}.") from None
    except IsADirectoryError:
        raise DataError(f"{path} is a folder, not a file.") from None
    except (OSError, EOFError, zipfile.BadZipFile, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"Cannot read {path}, which may be damaged: {error}.") from None


def _opener(raw: IO[bytes], path: Path, start: bytes) -> Any:
    for signature, opener in _COMPRESSED.items():
        if start.startswith(signature):
            return opener(raw, "rb")  # type: ignore[operator]
    if start.startswith(_ZSTANDARD):
        return io.BufferedReader(pa.input_stream(raw, compression="zstd"))
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(raw) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
            if not {"[Content_Types].xml", "mimetype"} & set(names):
                if len(names) != 1:
                    raise DataError(f"{path} holds {listing(names)}: unpack the one to read.")
                return _only_member(archive, archive.getinfo(names[0]), path)
        raw.seek(0)
    return raw


def _only_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> IO[bytes]:
    if member.compress_type != zipfile.ZIP_DEFLATED:
        # Python unpacks the other methods without a bound on what one read gives.
        require_expansion(member.file_size, member.compress_size, path.name)
    try:
        return archive.open(member)
    except RuntimeError as error:
        raise DataError(f"Cannot read {path}: {error}. Unpack it first.") from None


def _is_text(start: bytes) -> bool:
    if start.startswith((b"PAR1", b"PK\x03\x04", b"<stata_dta>")) or GEOJSON.match(start):
        return False
    return b"\x00" not in start or _declared_encoding(start) is not None


def read_bytes(path: Path) -> bytes:
    way_out = "Split it, or convert it to Parquet; for LODES files use gv.read_lodes."
    chunks: list[bytes] = []
    with open_bytes(path) as stream:
        size, total = path.stat().st_size, 0
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            total += len(chunk)
            expected = total * size / max(stream.packed, 1) if total > _SAMPLE_BYTES else 0
            # Asking the system takes time, and a line that is too long is the better reason.
            if len(chunks) % 16 == 4:
                needed = _WORKING_BYTES * max(size, total, expected)
                require_memory(needed, f"Reading {path}", way_out)
    return b"".join(chunks)


def to_utf8(content: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """Re-encode text as UTF-8. The note, if any, is of a guess that the user should check."""
    encoding = encoding or _declared_encoding(content)
    notes = []
    if encoding is None:
        if b"\x00" in content[:4096]:
            raise DataError(f"{name} is not a text, Excel, Stata or Parquet file.")
        if content.isascii() or _decodes(content, "utf-8"):
            return content.removeprefix(codecs.BOM_UTF8), []
        encoding, note = _guess_code_page(content, name)
        notes.append(note)
    try:
        return content.decode(encoding).lstrip("\ufeff").encode(), notes
    except LookupError:
        raise OptionError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        raise DataError(f"{name} is not valid {encoding}: {error}.") from None


def _declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) and start.count(0) <= 0.55 * len(start):
            return encoding
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _guess_code_page(content: bytes, name: str) -> tuple[str, str]:
    import charset_normalizer

    fields = _FOREIGN_FIELD.finditer(content)
    words = list(dict.fromkeys(match[0] for match, _ in zip(fields, range(5_000), strict=False)))
    foreign = [word for word in words if not _decodes(word, "utf-8")]
    if 0 < len(foreign) <= len(words) / 2:
        line = content.count(b"\n", 0, content.find(foreign[0])) + 1
        raise DataError(f"{name} mixes UTF-8 with another encoding, first in line {line}.")
    sample = b" ".join(words)
    # Western text has its accents among plain letters; other scripts come out as runs of them.
    western = _decodes(content, "cp1252") and not re.search(rb"[\x80-\xff]{3}", sample)
    best = None if western else charset_normalizer.from_bytes(sample).best()
    encoding = "cp1252" if western else best and best.encoding
    if not encoding or not _decodes(content, encoding):
        problem = f"{name} is not UTF-8, and its encoding is unclear."
        raise DataError(Message("{} Pass {}.", problem, Keyword("encoding")))
    examples = listing((word.decode(encoding, errors="replace") for word in words[:3]), 3)
    guess = f"{name} is not UTF-8 and was read as {encoding}, which gives {examples}."
    return encoding, Message("{} If that is wrong, pass {}.", guess, Keyword("encoding"))
