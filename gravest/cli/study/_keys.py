"""Check the tables of a study file against the types that their keys may have."""

import difflib
import inspect
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

from gravest._base._errors import GravestError, OptionError, listing
from gravest._base._messages import Message

_WORDS = {
    str: "text in quotes",
    Path: "a file's name in quotes",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    dict: "a table",
}


class StudyError(OptionError):
    """A mistake in a study file, at a key that the message names."""


@contextmanager
def at(key: str) -> Iterator[None]:
    """Whatever goes wrong inside is the fault of this key."""
    try:
        yield
    except StudyError:
        raise
    except GravestError as error:
        raise StudyError(Message("{}: {}", key, error)) from None


def types_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The types of a command's options, which a study file shares."""
    hints = {name: each.annotation for name, each in inspect.signature(function).parameters.items()}
    return {
        n: typing.get_args(h)[0] if typing.get_origin(h) is Annotated else h
        for n, h in hints.items()
    }


def checked(
    table: object, where: str, known: Mapping[str, Any], required: Iterable[str] = ()
) -> dict[str, Any]:
    """The table, once each of its keys is known and has a value of its type."""
    prefix = f"{where}." if where else ""
    if not isinstance(table, dict):
        raise StudyError(f"{where} must be a table, as under a line [{where}].")
    for key, value in table.items():
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = (
                f"Did you mean {close[0]!r}?"
                if close
                else f"The keys here are {listing(known, 40)}."
            )
            raise StudyError(f"{prefix}{key} is not a key of a study. {hint}")
        if not _fits(value, known[key]):
            raise StudyError(f"{prefix}{key} must be {_in_words(known[key])}, not {value!r}.")
    if absent := [prefix + key for key in dict.fromkeys(required) if key not in table]:
        raise StudyError(f"{', '.join(absent)} {'are' if absent[1:] else 'is'} missing.")
    return dict(table)


def alternatives(kind: Any) -> list[Any]:
    is_union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    return (
        [each for each in typing.get_args(kind) if each is not type(None)] if is_union else [kind]
    )


def _fits(value: object, kind: Any) -> bool:
    accepted: dict[Any, list[type]] = {Path: [str], float: [int, float]}

    def fits(option: Any) -> bool:
        origin, inner = typing.get_origin(option), typing.get_args(option)
        if origin is Literal:
            return value in inner
        if origin is list:
            return (
                isinstance(value, list) and bool(value) and all(_fits(v, inner[0]) for v in value)
            )
        if origin is dict:
            return isinstance(value, dict) and all(_fits(v, inner[1]) for v in value.values())
        return option is Any or type(value) in accepted.get(option, [option])

    return any(map(fits, alternatives(kind)))


def _in_words(kind: Any) -> str:
    def words(option: Any) -> str:
        origin, inner = typing.get_origin(option), typing.get_args(option)
        if origin is Literal:
            return f"one of {listing(inner, 20)}"
        if origin in (list, dict):
            each = "" if inner[-1] is Any else f" in which each is {_in_words(inner[-1])}"
            return ("a list" if origin is list else "a table") + each
        return _WORDS[option]

    return ", or ".join(map(words, alternatives(kind)))
