"""One file at a time."""

import hashlib
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gravest._base._errors import DataError

PathLike = str | os.PathLike[str]


@contextmanager
def whole_file(path: PathLike, *, replace: bool = True) -> Iterator[Path]:
    """Give a temporary path, which takes the place of `path` only if the block succeeds."""
    target = Path(path).expanduser()
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    with explained(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            flush(draft)
            if not replace and os.path.lexists(target):
                raise DataError(f"{target} exists already, and was left as it is. Move it away.")
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def resolved(path: PathLike) -> Path:
    """Where a path leads. `new/../results` is `results`, also while `new` does not exist."""
    return Path(os.path.realpath(Path(path).expanduser()))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_plain_file(path: Path) -> bool:
    """No command writes links, so a link is the user's, wherever it points."""
    try:
        return stat.S_ISREG(path.lstat().st_mode)
    except OSError:
        return False


def flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        is_held = isinstance(error, PermissionError) and is_plain_file(target)
        remedy = " If another program has it open, close it there and try again." if is_held else ""
        raise DataError(f"Cannot write {target}: {error.strerror or error}.{remedy}") from None
