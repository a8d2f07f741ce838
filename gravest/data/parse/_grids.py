"""Cut delimited text and worksheets into a header and rows of text cells."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gravest._base._errors import DataError, listing
from gravest._base._messages import Keyword, Message
from gravest._base._settings import limits_in_force

from ._numbers import looks_numeric
from ._sizes import require_columns, require_padding
from ._workbook_sizes import require_modest_workbook

_DELIMITERS = (",", ";", "\t", "|")
_HEADER_WITHIN = 60
_SAMPLE_BYTES = 4_000_000
# A narrower table cannot be much larger than its file.
_NARROW = 8
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")


@dataclass
class Grid:
    """`body` has columns numbered from 0, and is indexed by line of the file.

    `above` has the cells of the rows before the header, and `levels` all rows of the header.
    """

    header: list[str]
    body: pd.DataFrame
    titles: list[str]
    delimiter: str | None = None
    above: list[list[str]] = field(default_factory=list)
    levels: list[list[str]] = field(default_factory=list)


def header_key(name: object) -> str:
    """A column name without the differences that nobody means: case, spaces, underscores."""
    return re.sub(r"[\s_\-\ufeff]+", "", str(name)).casefold()


def find_header(
    rows: Sequence[Sequence[str]], wanted: Sequence[str]
) -> tuple[tuple[int, ...], int]:
    """The header's position, after a score by which delimiters and sheets can be compared.

    It is the first row with the most wanted names; failing those, the first row about as
    full as the rows below it.
    """
    keys = {header_key(name) for name in wanted}
    found = [
        len(keys & {header_key(cell) for cell in row}) if len(row) >= len(keys) else 0
        for row in rows
    ]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    sizes = Counter(size for size in filled if size > 1)
    typical, agreeing = max(sizes.items(), key=lambda item: item[::-1], default=(1, 0))
    if any(found):
        return (max(found), agreeing, typical), found.index(max(found))
    for position, row in enumerate(rows):
        # A matrix may leave its corner empty, or out altogether.
        nearly = filled[position] == typical - 1 > 1 and (not row[0].strip() or len(row) < typical)
        if (filled[position] >= typical or nearly) and not row[0].startswith("#"):
            return (0, agreeing, typical), position
    return (0, 0, 0), 0


def split_text(content: bytes, name: str, wanted: Sequence[str]) -> Grid:
    content = content.rstrip(b"\x1a")
    if not content or content.isspace():
        raise DataError(f"{name} is empty.")
    lines = _first_lines(content)
    texts = [line.decode().rstrip("\r\n") for line in lines]
    if texts[0].lstrip().lower().startswith(("<!doctype", "<html", "{", "version https://git-lfs")):
        raise DataError(f"{name} is not a table: it begins {texts[0][:40]!r}.")
    for number, text in enumerate(texts, 1):
        _refuse_wide(text, name, number)
    options = []
    for delimiter in (*_DELIMITERS, " "):
        rows = [_split_line(text, delimiter) for text in texts]
        (found, agreeing, width), position = find_header(rows, wanted)
        header = rows[position]
        # Spaces also occur in names, and commas in numbers, so those win no ties.
        is_real = delimiter != " " and len(header) > 1
        options.append(
            ((found, is_real, agreeing, delimiter != ",", width), position, delimiter, header)
        )
    _, position, delimiter, header = max(options, key=lambda option: option[0])
    body = memoryview(content)[sum(map(len, lines[: position + 1])) :]
    widths = Counter(len(_split_line(text, delimiter)) for text in texts[position + 1 :] if text)
    width = max(widths, key=widths.__getitem__, default=len(header))
    require_columns(widest := max(width, len(header)), name)
    if not re.search(rb"\S", body):
        raise DataError(f"{name} has no rows of data.")
    if widest > _NARROW and widest * len(content) > limits_in_force().padding:
        ending = b"\r" if lines[0].endswith(b"\r") else b"\n"
        require_padding(content.count(ending), widest, len(content), name)
    table = _parse_body(body, name, delimiter, width, position + 2)
    titles = [text for text in texts[:position] if text.strip(delimiter + ' "')]
    above = [_split_line(text, delimiter) for text in texts[:position]]
    return Grid(header, table, titles, delimiter, above)


def _first_lines(content: bytes) -> list[bytes]:
    """Enough to find the header in: fewer if they are long."""
    lines: list[bytes] = []
    for match in _LINE.finditer(content):
        lines.append(match[0])
        if len(lines) == 2 * _HEADER_WITHIN or (len(lines) > 4 and match.end() > _SAMPLE_BYTES):
            break
    return lines


def _refuse_wide(text: str, name: str, line: int) -> None:
    """Spare the search for the delimiter if the line is too wide with any that it has."""
    if len(text) >= limits_in_force().columns:
        bare = re.sub(r'"[^"]*"', "", text)
        counts = [count + 1 for count in map(bare.count, _DELIMITERS) if count]
        # Below the first line, a cell may be a long list, such as a polygon's corners.
        count = (max if line == 1 else min)(counts) if counts else len(bare.split())
        require_columns(count, f"{name}, line {line},")


def _split_line(text: str, delimiter: str) -> list[str]:
    text = text.strip() if delimiter == " " else text
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]


def _parse_body(body: memoryview, name: str, delimiter: str, width: int, line: int) -> pd.DataFrame:
    """Arrow reads the regular rows; the few with another number of cells are put back after."""
    if delimiter == " " or re.search(re.escape(delimiter.encode()) + rb' +"', body[: 2**20]):
        text = io.StringIO(str(body, "utf-8"), newline=None)
        rows = csv.reader(map(str.strip, text), delimiter=delimiter, skipinitialspace=True)
        return _as_body(_numbered(rows, name, line), name)
    irregular: dict[int, list[str]] = {}
    too_wide: list[Any] = []
    most = limits_in_force().columns

    def keep(row: Any) -> str:
        if row.actual_columns > most:
            too_wide.append(row)
            return "error"
        irregular[row.number + line - 1] = _split_line(row.text, delimiter)
        return "skip"

    names = [str(column) for column in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(body or b"\n")),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        ).to_pandas()
    except pa.ArrowInvalid as error:
        for row in too_wide:
            require_columns(row.actual_columns, f"{name}, line {row.number + line - 1},")
        raise DataError(
            f"{name} cannot be split into cells; is a quote left open? {error}"
        ) from None
    table.columns = range(width)
    lines = pd.RangeIndex(line, line + len(table) + len(irregular))
    table.index = lines.delete(np.array(list(irregular), dtype=int) - line) if irregular else lines
    if irregular:
        require_padding(len(lines), max(map(len, irregular.values())), len(body), name)
        table = pd.concat([table, _as_body(irregular, name)]).fillna("").sort_index()
    _refuse_open_quotes(table, name, delimiter, width)
    return table


def _refuse_open_quotes(table: pd.DataFrame, name: str, delimiter: str, width: int) -> None:
    """A stray quote swallows the rows after it, which would then count as zero flows."""
    whole_row = rf"\n(?:[^\n{delimiter}]*[{delimiter}]){{{max(width - 1, 1)}}}"
    for _, cells in table.items():
        broken = cells[cells.str.contains("\n", regex=False)]
        if len(broken := broken[broken.str.contains(whole_row)]):
            raise DataError(f"{name}, line {broken.index[0]}: a quote is opened and not closed.")


def _numbered(rows: Any, name: str, line: int) -> dict[int, list[str]]:
    numbered, most = {}, limits_in_force().columns
    try:
        for number, row in enumerate(rows, line):
            if len(row) > most:
                require_columns(len(row), f"{name}, line {number},")
            numbered[number] = row
    except csv.Error as error:
        raise DataError(
            f"{name}, line {line + len(numbered)}: {error}. Is a quote left open? If not, save the "
            "file with tabs between the cells."
        ) from None
    return numbered


def _as_body(rows: dict[int, list[str]], name: str) -> pd.DataFrame:
    width = max(map(len, rows.values()), default=0)
    require_padding(len(rows), width, sum(map(len, rows.values())), name)
    padded = [row + [""] * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(padded, list(rows), dtype="str")


def read_sheets(content: bytes, name: str, sheet: str | int | None) -> dict[str, list[list[str]]]:
    """The cells, as text, of the chosen worksheet or of all that have any."""
    from python_calamine import CalamineError, CalamineWorkbook

    require_modest_workbook(content, name, sheet)
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            sheet = names[sheet]
        if sheet is not None and sheet not in names:
            raise DataError(f"{name} has no sheet {sheet!r}; it has {listing(names)}.")
        sheets = {
            title: workbook.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in names
            if sheet in (None, title)
        }
    except CalamineError as error:
        raise DataError(f"{name} is not a readable workbook: {error}.") from None
    cells = {title: [list(map(_cell_text, row)) for row in rows] for title, rows in sheets.items()}
    return {title: rows for title, rows in cells.items() if any(map(any, rows))}


def split_workbook(
    content: bytes, name: str, wanted: Sequence[str], sheet: str | int | None
) -> Grid:
    sheets = read_sheets(content, name, sheet)
    if not sheets:
        raise DataError(f"{name} is empty.")
    headers = {
        title: find_header(rows[: 2 * _HEADER_WITHIN], wanted) for title, rows in sheets.items()
    }

    def merit(title: str) -> tuple[int, bool]:
        (found, agreeing, _), position = headers[title]
        below = sheets[title][position + 1 : position + _HEADER_WITHIN]
        return found, agreeing > 1 and any(looks_numeric(cell) for row in below for cell in row)

    best = [title for title in sheets if merit(title) == max(map(merit, sheets))]
    if len(best) > 1:
        problem = f"{name} has several sheets that could be meant: {listing(best)}."
        raise DataError(Message("{} Pass {}.", problem, Keyword("sheet")))
    rows, position = sheets[best[0]], headers[best[0]][1]
    titles = [" ".join(filter(None, row)) for row in rows[:position] if any(row)]
    body = _as_body(dict(enumerate(rows[position + 1 :], position + 2)), name)
    return Grid(rows[position], body, titles, above=rows[:position])


def _cell_text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, float) and re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)):
        return f"{value}0"  # Unlike the text 1.234, a stored number is not ambiguous.
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(int(value) if isinstance(value, bool) else value)
