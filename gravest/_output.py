"""Write files whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import DataError

PathLike = str | os.PathLike[str]


@contextmanager
def whole_file(path: PathLike) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with _explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


@contextmanager
def whole_folder(path: PathLike, stale: Iterable[str] = ()) -> Iterator[Path]:
    """Give a temporary folder, whose files move into `path` only if the block succeeds.

    Files named in `stale` belong to an earlier run and go then; all others are left alone.
    """
    target = Path(path).expanduser().absolute()
    existing = next(folder for folder in (target, *target.parents) if folder.exists())
    draft = existing / f".gravest-{uuid.uuid4().hex}"
    with _explained(target):
        draft.mkdir()
        try:
            yield draft
            names = {file.name for file in draft.iterdir()}
            if blocked := [name for name in names if (target / name).is_dir()]:
                raise DataError(f"Cannot write {target / blocked[0]}: a folder has that name.")
            target.mkdir(parents=True, exist_ok=True)
            for name in names:
                (draft / name).replace(target / name)
            for name in set(stale) - names:
                (target / name).unlink(missing_ok=True)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {target}: {error.strerror or error}.") from None
