"""The text files of Transportation Networks for Research: trips, nodes and links."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, warn

from .._bytes import read_bytes, to_utf8
from .._numbers import looks_numeric
from .._sizes import require_columns
from ._stored import Request, Stored, labelled_matrix, require_modest_matrix

_TAG = re.compile(r"<([^<>]+)>(.*)")
_ORIGIN = re.compile(r"origin\s+(\w+)(.*)", re.IGNORECASE)
_ENTRY = re.compile(r"(\w+)\s*:\s*([^\s;:]+)")
# The entries are rounded, and the total may have been taken before that.
_TOTAL_TOLERANCE = 1e-3


def read_tntp(path: Path, request: Request) -> Stored:
    content, notes = to_utf8(read_bytes(path), path.name, request.encoding)
    for note in notes:
        warn(note)
    tags: dict[str, str] = {}
    lines: dict[int, str] = {}
    for number, line in enumerate(map(str.strip, content.decode().rstrip("\x1a").splitlines()), 1):
        if tag := _TAG.match(line):
            tags[tag[1].upper()] = tag[2].strip()
        elif line:
            lines[number] = line
    if not any(map(_ORIGIN.match, lines.values())):
        return Stored(_columns(lines, path.name), notes, is_text=True)
    trips = _trips(lines, path.name)
    _check_total(trips["flow"].sum(), tags.get("TOTAL OD FLOW", ""), path.name, notes)
    if not request.as_matrix:
        return Stored(trips, notes)
    if (again := trips.duplicated(["origin", "destination"])).any():
        raise DataError(f"{path.name}, line {again.idxmax()}: a pair is listed twice.")
    codes, zones = pd.factorize(pd.concat([trips["origin"], trips["destination"]]))
    require_modest_matrix(len(zones), len(zones), path.name)
    values = np.zeros((len(zones), len(zones)))
    values[tuple(codes.reshape(2, -1))] = trips["flow"]
    return Stored(labelled_matrix(values, zones, zones), notes, is_matrix=True)


def _trips(lines: dict[int, str], name: str) -> pd.DataFrame:
    """Under each `Origin 1` stand entries such as `2 : 100.0;`."""
    rows: list[tuple[int, str, str, str]] = []
    headings: dict[str, int] = {}
    origin = None
    for number, whole in lines.items():
        line = whole.partition("~")[0]
        if heading := _ORIGIN.match(line):
            origin, line = heading.groups()
            headings[origin] = number
        if _ENTRY.sub("", line).strip("; \t") or (origin is None and line):
            raise DataError(
                f"{name}, line {number}: expected 'Origin 1' and then entries such as "
                f"'2 : 100.0;', not {whole[:60]!r}."
            )
        rows += [(number, str(origin), zone, count) for zone, count in _ENTRY.findall(line)]
    # A zone that sends no trips is still a zone.
    senders = {origin for _, origin, _, _ in rows}
    rows += [(number, zone, zone, "0") for zone, number in headings.items() if zone not in senders]
    trips = pd.DataFrame(rows, columns=["line", "origin", "destination", "flow"]).set_index("line")
    flows = pd.to_numeric(trips["flow"], errors="coerce")
    if flows.hasnans:
        line, cell = next(iter(trips["flow"][flows.isna().to_numpy()].items()))
        raise DataError(f"{name}, line {line}: {cell!r} is not a number.")
    return trips.assign(flow=flows.to_numpy(np.float64))


def _check_total(total: float, stated: str, name: str, notes: list[str]) -> None:
    expected = pd.to_numeric(stated, errors="coerce")
    if abs(total - expected) > _TOTAL_TOLERANCE * expected:
        notes.append(
            f"{name}: the trips sum to {total:,.10g}, but its <TOTAL OD FLOW> is {stated}. Is the "
            "file cut short?"
        )
        warn(notes[-1])


def _columns(lines: dict[int, str], name: str) -> pd.DataFrame:
    """Nodes or links: a header, which may be a comment, and rows that end in a semicolon."""
    header: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        cells = line.strip("~; \t").split()
        require_columns(len(cells), f"{name}, line {number},")
        if cells and not line.startswith("~") and (rows or looks_numeric(cells[0])):
            rows[number] = cells
        elif cells and not rows:
            by_tabs = [cell.strip() for cell in line.strip("~; \t").split("\t") if cell.strip()]
            header = by_tabs if len(by_tabs) > 1 else cells
    if not rows:
        raise DataError(f"{name} has no rows of data.")
    width = len(next(iter(rows.values())))
    if width == 3 and (not header or header[0].lower().startswith("node")):
        is_usual = len(header) == 3 and not re.match(r"(?i)x_?coord", header[1])
        header = header if is_usual else ["node", "x", "y"]
    for number, cells in rows.items():
        if len(cells) != len(header):
            raise DataError(
                f"{name}, line {number}: there are {len(cells)} cells, and {len(header)} names in "
                "the header."
            )
    return pd.DataFrame(list(rows.values()), list(rows), header, dtype="str").rename_axis("line")
