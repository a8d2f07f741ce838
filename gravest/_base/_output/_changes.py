"""Changes to several files, all of which are undone if one fails or is interrupted."""

import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from gravest._base._errors import DataError

from ._files import explained


class _Step(NamedTuple):
    target: Path
    original: Path | None


class Changes:
    """A log of steps, each noted before it is taken, as an interrupt can fall between the two.

    An original is copied aside, not moved, so the file that cannot be replaced needs no
    restoring, and none is missing if the process is killed.
    """

    def __init__(self) -> None:
        self._spare = f".gravest-earlier-{uuid.uuid4().hex}"
        self._spare_folders: set[Path] = set()
        self._new_folders: list[Path] = []
        self._steps: list[_Step] = []

    def make_folder(self, folder: Path) -> None:
        self._new_folders += [each for each in (folder, *folder.parents) if not each.exists()][::-1]
        folder.mkdir(parents=True, exist_ok=True)

    def copy(self, source: Path, target: Path) -> None:
        with self._step(target, is_done=target.exists):
            shutil.copy2(source, target)

    def remove(self, target: Path) -> None:
        with self._step(target, is_done=lambda: not target.exists()):
            target.unlink()

    def move(self, source: Path, target: Path) -> None:
        with self._step(target, is_done=lambda: not source.exists()):
            source.replace(target)

    @contextmanager
    def _step(self, target: Path, is_done: Callable[[], bool]) -> Iterator[None]:
        with explained(target):
            original = None
            if target.exists():
                original = target.parent / self._spare / f"{len(self._steps)}-{target.name}"
                self._spare_folders.add(original.parent)
                original.parent.mkdir(exist_ok=True)
                shutil.copy2(target, original)
            self._steps.append(_Step(target, original))
            try:
                yield
            except BaseException:
                if not is_done():
                    self._steps.pop()
                raise

    def undo(self) -> list[str]:
        """Gives a sentence on each file that cannot be put back. Its original then stays."""
        stuck = []
        for target, original in reversed(self._steps):
            try:
                if original is None:
                    target.unlink(missing_ok=True)
                else:
                    original.replace(target)
            except OSError:
                remedy = "delete it" if original is None else f"the earlier file is {original}"
                stuck.append(f"Cannot put {target} back as it was: {remedy}.")
        if not stuck:
            self.forget()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()
        return stuck

    def forget(self) -> None:
        for folder in self._spare_folders:
            shutil.rmtree(folder, ignore_errors=True)


_OPEN: ContextVar[Changes | None] = ContextVar("gravest changes", default=None)


@contextmanager
def together() -> Iterator[Changes]:
    """All folders written in the block go back to what they were if an error leaves it."""
    if (outer := _OPEN.get()) is not None:
        yield outer
        return
    changes = Changes()
    token = _OPEN.set(changes)
    try:
        yield changes
    except BaseException as error:
        if stuck := changes.undo():
            raise DataError(" ".join([str(error) or "Interrupted.", *stuck])) from None
        raise
    else:
        changes.forget()
    finally:
        _OPEN.reset(token)
