"""Messages that name options and remedies as typed parts, for each front end to spell.

    raise DataError(Message("{} lists a pair twice. Pass {}.", name, Keyword("duplicates", "sum")))

A `Message` is a string in Python's wording. An f-string keeps that wording and loses the parts, so
wrap a message or an error in another `Message`.
"""

import json
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass
from enum import Enum
from typing import LiteralString, Self, get_args


@dataclass(frozen=True)
class Keyword:
    """`missing='zero'`, or without a value `missing=`, or if `bare` just `missing`."""

    name: str
    value: str | float | None = None
    bare: bool = False

    def __str__(self) -> str:
        shown = repr(self.value) if isinstance(self.value, str) else self.value
        return self.name if self.bare else f"{self.name}={'' if shown is None else shown}"


@dataclass(frozen=True)
class HigherLimit:
    name: str

    def __str__(self) -> str:
        return f"gv.resources(limits={{{self.name!r}: ...}})"


@dataclass(frozen=True)
class AtFault:
    """The argument or column that the message is about, so that a study can name its key."""

    name: str

    def __str__(self) -> str:
        return self.name


class Remedy(Enum):
    MORE_MEMORY = "gv.resources(memory=...)"
    POSITIVE_FLOWS = "flows.filter(positive=True)"
    PPML = "gv.ppml"
    COMPONENTS = "fit.components()"
    AREAS = "area= in read_locations"
    COUNT_ROWS = "flow=None"
    ONE_SECTOR = "filter(sectors=...)"
    SUM_SECTORS = "sum_sectors()"

    def __str__(self) -> str:
        return self.value


class Topic(Enum):
    """What other code recognises a message by. It adds no words."""

    DROPPED_ROWS = "dropped rows"
    UNSTABLE = "unstable equilibrium"
    LOCATIONS = "the file of locations"

    def __str__(self) -> str:
        return ""


Part = str | Keyword | HigherLimit | AtFault | Remedy | Topic


class Message(str):
    """Each `{}` takes a value: a part, a message, an error, or anything else as plain text."""

    parts: tuple[Part, ...]

    def __new__(cls, template: LiteralString, *values: object, about: Topic | None = None) -> Self:
        first, *texts = template.split("{}")
        parts: list[Part] = [about, first] if about else [first]
        for value, text in zip(values, texts, strict=True):
            parts += [*parts_of(value), text]
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(part for part in parts if part != "")
        return message

    def __reduce__(self) -> tuple[Callable[..., "Message"], tuple[object, ...]]:
        return joined, (self.parts, "")


def parts_of(said: object) -> tuple[Part, ...]:
    if isinstance(said, Exception) and len(said.args) == 1 and isinstance(said.args[0], Message):
        said = said.args[0]
    if isinstance(said, Message):
        return said.parts
    return (said if isinstance(said, Part) else str(said),)


def joined(pieces: Iterable[object], separator: LiteralString = " ") -> Message:
    """Like `str.join`, but it leaves out what is empty."""
    kept = [piece for piece in pieces if piece != ""]
    return Message(separator.join(["{}"] * len(kept)), *kept)


def to_json(said: object) -> str:
    """For the results of a batch, which are arrays and are never unpickled."""

    def record(part: Keyword | HigherLimit | AtFault | Remedy | Topic) -> list[object]:
        return [type(part).__name__, *([part.value] if isinstance(part, Enum) else astuple(part))]

    return json.dumps(
        [p if isinstance(p, str) else record(p) for p in parts_of(said)], default=float
    )


def from_json(text: str) -> Message:
    kinds = {kind.__name__: kind for kind in get_args(Part)}
    return joined((p if isinstance(p, str) else kinds[p[0]](*p[1:]) for p in json.loads(text)), "")
