"""The errors and the warning that gravest raises, and the wording they share."""

import contextlib
import difflib
import functools
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

from ._messages import AtFault, Message

P = ParamSpec("P")
R = TypeVar("R")

# The standard library's decorators stand between some of our frames.
_INSIDE = (str(Path(__file__).parents[1]) + os.sep, functools.__file__, contextlib.__file__)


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


_COLLECTED: ContextVar[list[str] | None] = ContextVar("gravest warnings", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Hold gravest's warnings back. Unlike `catch_warnings`, this is safe among threads."""
    messages: list[str] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Issue a `GravestWarning` that points at the caller's own line."""
    if (messages := _COLLECTED.get()) is not None:
        messages.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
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
    column, columns = AtFault(repr(name)), listing(names, 15)
    return DataError(
        Message("{} has no column {}.{} Its columns: {}.", where, column, hint, columns)
    )


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    allowed = list(choices)
    if value not in allowed:
        raise _must_be(name, f"one of {listing(allowed, 20)}", repr(value))


def require_keywords(given: Iterable[str], known: type) -> None:
    """Check keywords against the typed dictionary that declares them."""
    if unknown := set(given) - set(known.__annotations__):
        raise OptionError(
            f"There is no keyword {listing(unknown)}. Others include "
            f"{listing(known.__annotations__, 10)}."
        )


def checking_keywords(known: type) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Let a function answer an unknown keyword as `require_keywords` does, not with TypeError."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        own = set(inspect.signature(function).parameters)

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            require_keywords(set(keywords) - own, known)
            return function(*arguments, **keywords)

        return checked

    return decorate


def require_between(
    name: str, value: object, low: float, high: float = math.inf, closed: str = ""
) -> None:
    """`closed` names the ends that are allowed: "low", "high", or both."""
    if isinstance(value, numbers.Real) and math.isfinite(value):
        above = float(value) > low or (value == low and "low" in closed)
        if above and (float(value) < high or (value == high and "high" in closed)):
            return
    interval = (
        f"{'[' if 'low' in closed else '('}{low:g}, {high:g}{']' if 'high' in closed else ')'}"
    )
    is_percent = isinstance(value, numbers.Real) and high <= 1 and 1.5 < abs(float(value)) <= 100
    hint = f" (for {value}%, write {value / 100:g})" if is_percent else ""  # type: ignore[operator]
    raise _must_be(name, f"a number in {interval}", _shown(value) + hint)


def require_count(name: str, value: object, least: int = 0) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise _must_be(name, f"a whole number, at least {least}", _shown(value))


def _must_be(name: str, allowed: str, given: str) -> OptionError:
    """After a comma, `name` may go on to explain the argument."""
    argument, comma, gloss = name.partition(",")
    subject = Message("{}{}", AtFault(argument), comma + gloss)
    return OptionError(Message("{} must be {}, not {}.", subject, allowed, given))


def _shown(value: object) -> str:
    return (
        text if len(text := repr(value)) < 60 and "\n" not in text else f"a {type(value).__name__}"
    )
