"""The errors and the warning that gravest raises, and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class GravestError(Exception):
    """Base of every error that gravest raises on purpose."""


class DataError(GravestError, ValueError):
    """A file, column, row or location cannot be used as it is."""


class FormulaError(GravestError, ValueError):
    """A formula cannot be read or evaluated."""


class OptionError(GravestError, ValueError):
    """An argument has a value that is not allowed, or contradicts another."""


class ConvergenceError(GravestError, RuntimeError):
    """A solver stopped before it met its tolerance."""


class GravestWarning(UserWarning):
    """The result stands, but something was dropped, assumed or repaired on the way."""


def warn(message: str) -> None:
    """Issue a `GravestWarning` that points at the caller's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, GravestWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items and count the rest."""
    texts = [repr(str(item)) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def unknown_column(name: object, available: Iterable[object], where: str) -> DataError:
    names = [str(column) for column in available]
    by_case = {column.lower(): column for column in names}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    return DataError(f"{where} has no column {name!r}.{hint} Its columns: {listing(names, 15)}.")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise OptionError(f"{name} must be one of {listing(allowed, 20)}, not {value!r}.")


def require_keywords(given: Iterable[str], known: type) -> None:
    """Check keywords against the typed dictionary that declares them."""
    if unknown := set(given) - set(known.__annotations__):
        raise OptionError(
            f"There is no keyword {listing(unknown)}. Others include "
            f"{listing(known.__annotations__, 10)}."
        )
