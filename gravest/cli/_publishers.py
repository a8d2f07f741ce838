"""The readers of particular publishers' files, as flags and study files name them."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple

import gravest as gv
from gravest._base._messages import Keyword, Message

Reader = Literal["lodes", "irs_migration", "acs_migration", "acs_commuting"]
# What all readers take, whoever published the file.
RULES = ("own", "own_distance", "max_distance", "absent", "missing", "duplicates", "unlocated")
_START = 16_384
_FIRST_ROWS = 30
# The agencies' workbooks are small, and a large one takes long to open.
_LARGEST_WORKBOOK = 30_000_000


class Publisher(NamedTuple):
    """`marks` are patterns that all occur near the top of its files."""

    title: str
    options: tuple[str, ...]
    marks: tuple[str, ...]


PUBLISHERS: dict[Reader, Publisher] = {
    "lodes": Publisher(
        "a LODES file of census blocks",
        ("crosswalk", "level", "jobs"),
        ("w_geocode", "h_geocode", r"\d{14,15}\W+\d{14,15}"),
    ),
    "irs_migration": Publisher(
        "the IRS's migration data",
        ("sheet", "direction"),
        (r"y1_statefips|state_code_origin|migra", r"\bn1\b|return", r"\bn2\b|exe?mpt|individuals"),
    ),
    "acs_migration": Publisher(
        "the ACS table of migration between states",
        ("stayers",),
        (r"\bestimate", r"\bmoe\b|margin of error", r"(residence|house) (1|one) year ago"),
    ),
    "acs_commuting": Publisher(
        "the ACS table of commuting between counties",
        ("encoding",),
        ("state fips code", "county fips code", "commuting flow|workplace|place of work"),
    ),
}
OF_PUBLISHERS = ("crosswalk", "level", "jobs", "direction", "stayers")


def require_fitting(reader: Reader | None, given: Mapping[str, object]) -> None:
    """An option that the reader would ignore is refused."""
    for name in given:
        if reader is None and name in OF_PUBLISHERS:
            owner = next(each for each in PUBLISHERS if name in PUBLISHERS[each].options)
            options = Keyword(name, bare=True), Keyword("reader", owner)
            raise gv.OptionError(Message("{} goes with {}.", *options))
        if reader is not None and name not in (*RULES, *PUBLISHERS[reader].options):
            options = Keyword("reader", reader), Keyword(name, bare=True)
            raise gv.OptionError(Message("{} knows its files' layout: leave out {}.", *options))


def publisher_of(path: Path) -> Reader | None:
    """The reader whose files begin as this one does."""
    try:
        start = _start_of(path.expanduser())
    except (gv.GravestError, OSError):
        return None
    for reader, publisher in PUBLISHERS.items():
        if all(re.search(mark, start, re.IGNORECASE) for mark in publisher.marks):
            return reader
    return None


def _start_of(path: Path) -> str:
    from gravest.data.parse._bytes import open_bytes, read_bytes
    from gravest.data.parse._grids import read_sheets

    with open_bytes(path) as stream:
        start = stream.read(_START)
    if path.suffix.lower() not in (".xls", ".xlsx") or path.stat().st_size > _LARGEST_WORKBOOK:
        return start.replace(b"\0", b"").decode("latin-1")
    sheets = read_sheets(read_bytes(path), path.name, None).values()
    cells = (cell for rows in sheets for row in rows[:_FIRST_ROWS] for cell in row[:_FIRST_ROWS])
    return " ".join(" ".join(cells).split())[:_START]
