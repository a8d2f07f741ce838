"""What the readers of agencies' tables share: the bare cells, counts, and suppressed flows."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, warn
from gravest._base._messages import Keyword, Message
from gravest.data.flows.reading._gather import Rules
from gravest.data.flows.reading._listing import Listing
from gravest.data.parse._bytes import read_bytes, to_utf8
from gravest.data.parse._grids import read_sheets
from gravest.data.parse._ids import as_ids
from gravest.data.parse._numbers import parse_numbers
from gravest.data.parse._sizes import require_columns, require_padding
from gravest.data.parse._tables import Source, is_path
from gravest.numerics._types import Floats

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAMPLE = 100_000


@dataclass(frozen=True)
class Suppressing(Rules):
    """The defaults for a publisher that withholds small flows."""

    absent: str = "unobserved"
    missing: str = "unobserved"


def read_cells(
    source: Source, sheet: str | int | None = None
) -> tuple[str, dict[str, pd.DataFrame]]:
    """The file's name, and each sheet's text by row number, without empty rows and columns."""
    if not is_path(source):
        raise OptionError(f"Expected the path of the published file, not {type(source).__name__}.")
    path = Path(source).expanduser()
    content = read_bytes(path)
    if content.startswith(_WORKBOOKS):
        sheets = read_sheets(content, path.name, sheet)
    else:
        sheets = {"": _split(content, path.name)}
    return path.name, {title: _as_frame(rows, path.name) for title, rows in sheets.items()}


def _split(content: bytes, name: str) -> list[list[str]]:
    # Only names of places have accents, and the IRS writes those in Latin-1.
    is_plain = b"\x00" not in content[:_SAMPLE]
    text = (content if is_plain else to_utf8(content, name, None)[0]).decode(errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    bare = re.sub(r'"[^"]*"', "", text[:_SAMPLE])
    # Commas also stand in numbers and titles, so another mark wins if it is nearly as common.
    delimiter = max(",;\t|", key=lambda mark: bare.count(mark) * (1 if mark == "," else 2))
    try:
        lines = io.StringIO(text, newline=None)
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise DataError(f"{name} cannot be split into cells: {error}.") from None


def _as_frame(rows: list[list[str]], name: str) -> pd.DataFrame:
    width = max(map(len, rows), default=0)
    require_columns(width, name)
    require_padding(len(rows), width, sum(map(len, rows)), name)
    cells = np.full((len(rows), width), "", dtype=object)
    for number, row in enumerate(rows):
        cells[number, : len(row)] = [" ".join(cell.split()) for cell in row]
    filled = cells != ""
    used = filled.any(axis=1)
    return pd.DataFrame(cells[used][:, filled.any(axis=0)], np.flatnonzero(used) + 1, dtype="str")


def counts_in(text: pd.Series) -> Floats:
    """NaN for all that is not a number. Counts are whole, so 1.234 can only be in thousands."""
    text = text.astype("str").fillna("")
    if text.str.fullmatch(r"-?[0-9]{1,15}").all():
        return text.astype("int64[pyarrow]").to_numpy(np.float64)
    is_european = text.str.fullmatch(r"-?\d{1,3}(\.\d{3})+(,\d+)?|-?\d+,\d{1,2}").any()
    values, unreadable = parse_numbers(text, "," if is_european else ".")
    return np.where(unreadable, np.nan, values)


def list_counts(
    name: str, pairs: pd.DataFrame, withheld: str, missing: str | None, notes: list[str]
) -> Listing:
    """`pairs` has its flows as text, indexed by row. `withheld` matches the publisher's marks for
    a suppressed count, which is unobserved unless the user has said what is `missing`.
    """
    text = pairs["flow"].astype("str").fillna("")
    is_withheld = text.str.fullmatch(withheld, case=False).to_numpy(bool)
    flows = np.where(is_withheld, np.nan, counts_in(text))
    lacking = np.isnan(flows)
    refused = (flows < 0) | {None: lacking & ~is_withheld, "error": lacking}.get(missing, False)
    if refused.any():
        row = pairs.iloc[int(refused.argmax())]
        problem = (
            f"{name}, row {row.name}: the flow from {row['origin']} to {row['destination']} is "
            f"{row['flow']!r}, not a count."
        )
        leave, zero = (Keyword("missing", rule) for rule in ("unobserved", "zero"))
        remedy = Message(" {} leaves such pairs out, and {} counts them as zero.", leave, zero)
        raise DataError(Message("{}{}", problem, "" if (flows < 0).any() else remedy))
    if lacking.any():
        count = counted(int(lacking.sum()), "suppressed flow")
        notes = [*notes, f"{name}: took {count} as {missing or 'unobserved'}."]
        if missing is None:
            warn(f"{notes[-1]} They are small, so the flows that are left are not a random sample.")
    pairs = pairs.assign(
        origin=as_ids(pairs["origin"]),
        destination=as_ids(pairs["destination"]),
        flow=np.where(lacking & (missing == "zero"), 0.0, flows),
    )
    return Listing(name, pairs.rename_axis("row"), notes)
