"""A folder of results. A command replaces or removes only a file that has its recorded hash."""

import itertools
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gravest._base._errors import DataError, listing, warn

from ._changes import together
from ._files import PathLike, explained, flush, is_plain_file, resolved, sha256
from ._record import Earlier, Writer, earlier_files, is_record_edited, record_text

_ANY_WRITER = Writer(".gravest-output.json")
_COPIES = "earlier-results"
_MOST_NAMED = 100


@contextmanager
def whole_folder(
    path: PathLike, writer: Writer = _ANY_WRITER, facts: Mapping[str, Any] | None = None
) -> Iterator[Path]:
    """Give a temporary folder, whose files move into `path` together if the block succeeds.

    They take the place of what `writer` wrote there last time. Anything else in their way is an
    error. `facts` go into the record, beside the hashes.
    """
    target = resolved(path)
    draft = _nearest_folder(target) / f".gravest-{uuid.uuid4().hex}"
    with explained(target):
        draft.mkdir()
        try:
            yield draft
            remarks = _commit(draft, target, writer, facts or {})
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    for remark in remarks:
        warn(remark)


def check_folder(path: PathLike, writer: Writer, names: Collection[str]) -> None:
    """Refuse before the work what `whole_folder` would refuse once these files are ready."""
    target = resolved(path)
    _nearest_folder(target)
    with explained(target):
        _require_room(target, writer, names, earlier_files(target, writer))


def _commit(draft: Path, folder: Path, writer: Writer, facts: Mapping[str, Any]) -> list[str]:
    """Move the draft's files into the folder. Gives what the user should be told."""
    hashes = {file.name: sha256(file) for file in sorted(draft.iterdir())}
    (draft / writer.record).write_text(record_text(hashes, facts), encoding="utf-8")
    new = [*hashes, writer.record]
    for name in new:
        flush(draft / name)
    earlier = earlier_files(folder, writer)
    differing = {name for name, digest in hashes.items() if not _holds(folder / name, digest)}
    _require_room(folder, writer, differing, earlier)
    stale = (earlier.unchanged | earlier.uncertain).difference(new)
    remarks = []
    with together() as changes:
        changes.make_folder(folder)
        if at_risk := sorted(earlier.uncertain & (differing | stale)):
            changes.make_folder(copies := _unused(folder / _COPIES))
            for name in at_risk:
                changes.copy(folder / name, copies / name)
            remarks.append(
                f"No record tells whether {listing(at_risk, 3)} in {folder} had been edited, so "
                f"copies are in {copies}. Delete that folder if you do not need them."
            )
        if is_record_edited(folder, writer):
            record = folder / writer.record
            changes.copy(record, copy := _unused(record.with_stem(f"{record.stem}-edited")))
            remarks.append(f"{record} had been edited. That version is now {copy.name}.")
        for name in sorted(stale):
            changes.remove(folder / name)
        for name in new:
            changes.move(draft / name, folder / name)
    if left := sorted(earlier.edited.difference(new)):
        remarks.append(
            f"Left {listing(left, _MOST_NAMED)} in {folder}: edited since an earlier run, and no "
            "part of this one."
        )
    return remarks


def _require_room(folder: Path, writer: Writer, names: Iterable[str], earlier: Earlier) -> None:
    # The file system is asked, as only it knows whether Table.tex is table.tex.
    taken = {name for name in names if os.path.lexists(folder / name)}
    taken -= earlier.unchanged | earlier.uncertain
    if os.path.lexists(folder / writer.record) and not is_plain_file(folder / writer.record):
        taken.add(writer.record)
    if not taken:
        return
    causes = {
        "edited since the last run": taken & earlier.edited,
        "which no run wrote with this command, or which someone changed": taken - earlier.edited,
    }
    found = "; and ".join(
        f"{listing(sorted(files), _MOST_NAMED)}, {cause}"
        for cause, files in causes.items()
        if files
    )
    raise DataError(
        f"{folder} has {found}. Nothing was changed. Move or rename "
        f"{'it' if len(taken) == 1 else 'them'}, or choose another folder for the results."
    )


def _holds(file: Path, digest: str) -> bool:
    with explained(file):
        return is_plain_file(file) and sha256(file) == digest


def _nearest_folder(target: Path) -> Path:
    existing = next(each for each in (target, *target.parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise DataError(f"Cannot write {target}: {existing} is not a folder. Choose another.")
    if not os.access(existing, os.W_OK):
        raise DataError(f"Cannot write {target}: {existing} is read-only. Choose another.")
    return existing


def _unused(path: Path) -> Path:
    """`path`, or else the first of `path-2`, `path-3`, ... that is free."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))
