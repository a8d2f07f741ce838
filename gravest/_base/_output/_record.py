"""The record of its files' hashes that a command keeps in the folder it writes to."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ._files import explained, is_plain_file, sha256

# By file name. None stands for a file that the command wrote, but that may have been edited.
Hashes = Mapping[str, str | None]

_PLAIN_NAME = re.compile(r"\w[^/\\:\0]*")
_SEAL = "record_sha256"


@dataclass(frozen=True)
class Writer:
    """A command that fills a folder.

    Attributes:
        record: The name of its record.
        may_write: Whether a name can be one of its files. A record is believed for no others.
        recognize: Its files in a folder without a record, such as an earlier version left.
        released_keys: The keys of a record from before records held their own hash.
    """

    record: str
    may_write: Callable[[str], object] = lambda _: True
    recognize: Callable[[Path], Hashes] = lambda _: {}
    released_keys: tuple[str, ...] = ()


class Earlier(NamedTuple):
    """The files that a command left in a folder, by what has become of them."""

    unchanged: set[str]
    edited: set[str]
    uncertain: set[str]


def record_text(hashes: Hashes, facts: Mapping[str, Any]) -> str:
    """The record holds its own hash too, as a user may add to it."""
    record = {**facts, "files": hashes}
    seal = hashlib.sha256(_text(record).encode(errors="replace")).hexdigest()
    return _text(record | {_SEAL: seal})


def read_record(path: Path) -> dict[str, Any] | None:
    """None if it is absent or damaged."""
    if not is_plain_file(path):
        return None
    with explained(path):
        content = path.read_bytes()
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) and isinstance(record.get("files"), dict) else None


def earlier_files(folder: Path, writer: Writer) -> Earlier:
    record = read_record(folder / writer.record)
    earlier = Earlier(set(), set(), set())
    for name, digest in (writer.recognize(folder) if record is None else record["files"]).items():
        file = folder / name
        if not (_PLAIN_NAME.fullmatch(name) and writer.may_write(name) and is_plain_file(file)):
            continue
        with explained(file):
            if digest is None:
                earlier.uncertain.add(name)
            else:
                (earlier.unchanged if sha256(file) == digest else earlier.edited).add(name)
    return earlier


def is_record_edited(folder: Path, writer: Writer) -> bool:
    path = folder / writer.record
    if (record := read_record(path)) is None:
        return is_plain_file(path)
    text = path.read_text(encoding="utf-8", errors="replace")
    if tuple(record) == writer.released_keys:
        return text != _text(record)
    facts = {key: value for key, value in record.items() if key not in ("files", _SEAL)}
    return text != record_text(record["files"], facts)


def _text(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=1, ensure_ascii=False) + "\n"
