"""Any table a user may have, with its columns found by name and read as ids or numbers."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol, TypeAlias, TypedDict, TypeGuard, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    counted,
    listing,
    require_choice,
    require_keywords,
    unknown_column,
    warn,
)
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message
from gravest._base._output import PathLike
from gravest._base._progress import announce
from gravest.data._frames import to_pandas
from gravest.data._storage_types import FLAG_WORDS
from gravest.numerics._types import Floats, Mask

from ._bytes import read_bytes, to_utf8
from ._grids import header_key, split_text, split_workbook
from ._headers import POSITION, Headings, full_name, numbered, settle_header
from ._ids import IdColumns, as_ids, id_column_names, join_ids
from ._numbers import (
    AmbiguousNumberError,
    Numbers,
    are_whole,
    decimal_evidence,
    grouping_mark,
    parse_numbers,
    parse_plain,
)
from ._tidy import tidy
from ._typed_files import read_typed
from ._value_labels import ValueLabels, tell
from .formats._eurostat import key_heading, unpacked
from .formats._recognise import reader_of
from .formats._stored import Request, Stored

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_EVIDENCE_ROWS = 2_000
# Rough speeds of reading, for saying that it will be long.
_BYTES_A_SECOND = 25e6
_WORKBOOK_BYTES_A_SECOND = 1e6
_COLUMNS_A_SECOND = 150
_WIDE = 1_000


class AnyFrame(Protocol):
    """A data frame of any library that narwhals knows."""

    @property
    def columns(self) -> Iterable[object]: ...


Source: TypeAlias = PathLike | pd.DataFrame | AnyFrame
# One, several, or `{period: source}`.
Sources: TypeAlias = Source | Sequence[Source] | Mapping[Any, Source]


class FileOptions(TypedDict, total=False):
    """For the rare file that does not say these itself."""

    encoding: str | None
    decimal: str | None
    sheet: str | int | None
    value_labels: bool | None


@dataclass
class Table:
    """A source's columns. From a text file or workbook they are all still text."""

    name: str
    frame: pd.DataFrame
    is_text: bool = False
    decimal: str | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    labelled: pd.DataFrame | None = None
    headings: Headings = field(default_factory=dict)
    wants_labels: bool | None = None
    is_eurostat: bool = False

    def where(self, position: int) -> str:
        unit = "line" if self.delimiter else "row"
        return f"{self.name}, {unit} {self.frame.index[position]}"

    def find(self, wanted: str) -> str | None:
        """The column of this name, disregarding case and spaces if it has no exact match.

        Failing that it is the column with this cell in its header, or at a position such as `#0`.
        """
        if len(names := self._matches(wanted)) > 1:
            raise DataError(
                f"{self.name} has {len(names)} columns named {wanted!r}. Choose one of "
                f"{listing(names)}."
            )
        return names[0] if names else None

    def has(self, wanted: str) -> bool:
        return len(self._matches(wanted)) == 1

    def _matches(self, wanted: str) -> list[str]:
        columns, key = self.frame.columns.tolist(), header_key(wanted)
        if names := [name for name in columns if name == wanted] or [
            name for name in columns if header_key(name) == key
        ]:
            return names
        if position := POSITION.fullmatch(str(wanted)):
            number = int(position[1])
            # A frame's columns may be numbers themselves, and a year is no position.
            if number in columns or number >= len(columns):
                return self._matches(position[1])
            return [columns[number]]
        return [
            name
            for name in columns
            if name and (cells := self.headings.get(name))
            if key in map(header_key, (*cells, full_name(cells)))
        ]

    def column(self, wanted: str) -> str:
        if (name := self.find(wanted)) is None:
            raise unknown_column(wanted, self.frame.columns, self.name)
        return name

    def taken(self, rows: Mask) -> "Table":
        labelled = self.labelled
        if labelled is not None and not labelled.empty:
            labelled = labelled[rows]
        return replace(self, frame=self.frame[rows], labelled=labelled)

    def value_labels(self, column: IdColumns) -> ValueLabels | None:
        if self.labelled is None or not isinstance(column, str):
            return None
        labels = self.labelled.get(name := self.column(column))
        if labels is None or not isinstance(labels.dtype, pd.CategoricalDtype):
            return None
        return ValueLabels.of(self.name, self.frame[name], labels, self.wants_labels)

    def ids(self, columns: IdColumns) -> pd.Categorical:
        parts = []
        for name in id_column_names(columns):
            codes, labels = self.codes(name), self.value_labels(name)
            use_labels = labels and labels.serve_alone(self.notes)
            parts.append(labels.applied(codes) if labels and use_labels else codes)
        return join_ids(parts, columns)

    def codes(self, columns: IdColumns) -> pd.Categorical:
        """`ids`, for a caller that chooses between one column's codes and its value labels."""
        if isinstance(columns, str):
            return as_ids(self.frame[self.column(columns)])
        return self.ids(columns)

    def pair_ids(self, origin: IdColumns, destination: IdColumns) -> list[pd.Categorical]:
        return [self.codes(origin), self.codes(destination)]

    def layer(self, name: str, prefer_labels: bool = False) -> pd.Series:
        """A column of periods or sectors, by its value labels if its codes only count those."""
        cells, labels = self.typed(name), self.value_labels(name)
        if labels is None or labels.wanted is False:
            return cells
        if labels.wanted is None and prefer_labels:
            self.notes.append(labels.taken("they name the sectors"))
        elif labels.wanted is None:
            if not (labels.are_numbers or labels.look_encoded):
                return cells
            tell(labels.taken("the codes only count them"), self.notes)
        return labels.as_values(cells)

    def numbers(self, wanted: str) -> Numbers:
        name = self.column(wanted)
        return self.parse(self.frame[name].infer_objects(), f"column {name!r}")

    def complete_numbers(self, wanted: str) -> Floats:
        """Numbers or missing values; other text is an error."""
        values, unreadable = self.numbers(wanted)
        if unreadable.any():
            position = int(unreadable.argmax())
            cell = self.frame[self.column(wanted)].iloc[position]
            raise DataError(f"{self.where(position)}: {wanted} is {cell!r}, which is not a number.")
        return values

    def parse(self, cells: pd.Series, subject: str) -> Numbers:
        if pd.api.types.is_numeric_dtype(cells):
            values = cells.to_numpy(np.float64, na_value=np.nan)
            return Numbers(values, np.isinf(values))
        text = cells.astype("str").fillna("")
        try:
            return parse_numbers(text, self.decimal or self._decimal_of(text, subject))
        except AmbiguousNumberError as error:
            position = error.position
        cell = f"{self.where(position % len(self.frame))}: {text.iloc[position]} in {subject}"
        remedy = Message("Pass {} or {}.", Keyword("decimal", "."), Keyword("decimal", ","))
        raise DataError(
            Message("{} could have a decimal mark or a thousands separator. {}", cell, remedy)
        )

    def _decimal_of(self, text: pd.Series, subject: str) -> str | None:
        may_be_european = self.is_text and self.delimiter in (";", None)
        # Whole numbers beside groups of three suggest thousands, whatever other columns show.
        mark = grouping_mark(text) if self.is_text else None
        if mark and (mark in self._marks_elsewhere or not self._marks_elsewhere):
            return "." if self.delimiter == "," and "," not in self._marks_elsewhere else None
        usual_point = not may_be_european and "," not in self._marks_elsewhere
        if usual_point and parse_plain(text) is not None:
            return "."
        marks = decimal_evidence(text)
        if len(marks) > 1:
            problem = f"{self.name} has decimal points and decimal commas in {subject}."
            for mark, kind in ((".", "points"), (",", "commas")):
                if not text.str.contains(",."[mark == ","], regex=False).any():
                    problem = f"{self.name} mixes decimal {kind} and thousands {kind} in {subject}."
            raise DataError(
                Message("{} Pass {} to see which cells do not fit.", problem, Keyword("decimal"))
            )
        if len(marks := marks or self._marks_elsewhere) == 1:
            return next(iter(marks))
        grouped = text.str.contains(",", regex=False).any()
        return "." if usual_point and (self.delimiter == "," or not grouped) else None

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The decimal marks in the table's columns of numbers."""
        if not self.is_text:
            return set()
        cells = self.frame.iloc[:_EVIDENCE_ROWS, :50]
        numeric = [c for _, c in cells.items() if not c.str.contains(r"[^\W\deE]").mean() > 0.2]
        return decimal_evidence(pd.concat(numeric, ignore_index=True)) if numeric else set()

    def typed(self, name: str) -> pd.Series:
        """A column as numbers if all its cells are, and otherwise as it is."""
        cells = self.frame[self.column(name)]
        if not self.is_text:
            return cells
        as_text = cells.where(cells != "")
        if (is_flag := cells.isin(FLAG_WORDS)).any() and (is_flag | cells.isin(["NA", ""])).all():
            return cells.where(is_flag)
        # Leading zeros and very long runs of digits mark codes, which must stay as written.
        if cells.str.fullmatch(r"0\d+|\d{16,}").any():
            return as_text
        try:
            values, unreadable = self.numbers(name)
        except DataError as error:
            self.notes.append(Message("{} The column is kept as text.", error))
            return as_text
        if unreadable.any():
            if unreadable.sum() < np.isfinite(values).sum():
                position = int(unreadable.argmax())
                self.notes.append(
                    f"{self.where(position)}: column {name!r} is kept as text because of "
                    f"{cells.iloc[position]!r} ({counted(int(unreadable.sum()), 'such cell')})."
                )
            return as_text
        whole = np.isfinite(values).all() and are_whole(values)
        exact = whole and np.abs(values).max() < 2**53
        return pd.Series(values.astype(np.int64) if exact else values, cells.index, name=name)

    def other_columns(self, used: Sequence[str]) -> list[str]:
        taken = {self.column(name) for name in used}
        return [name for name in self.frame.columns if name not in taken and name != ""]


def is_path(source: object) -> TypeGuard[PathLike]:
    return isinstance(source, str | os.PathLike)


def load_table(
    source: Source | Table, wanted: Sequence[str], options: FileOptions, is_matrix: bool = False
) -> Table:
    """Read a file of any supported kind, or take a data frame. `wanted` locates the header."""
    require_keywords(options, FileOptions)
    if isinstance(source, Table):
        return source
    if (decimal := options.get("decimal")) is not None:
        require_choice("decimal", decimal, [".", ","])
    if is_path(source):
        table = _load_file(Path(source).expanduser(), wanted, options, is_matrix)
    else:
        frame = to_pandas(source)
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        table = Table("The data frame", frame)
        if frame.columns.has_duplicates:
            names = list(map(str, frame.columns))
            table.frame = frame.set_axis(numbered(names), axis=1)
            table.headings = dict(zip(table.frame.columns, zip(names), strict=True))
    if table.frame.empty:
        raise DataError(f"{table.name} has no rows of data.")
    table.decimal = decimal
    table.wants_labels = options.get("value_labels")
    return table


def _load_file(path: Path, wanted: Sequence[str], options: FileOptions, is_matrix: bool) -> Table:
    if reader := reader_of(path):
        return _stored_table(reader(path, request_of(options, wanted)), path.name)
    content, name = read_bytes(path), path.name
    if content.startswith((b"PAR1", b"<stata_dta>")) or ".dta" in name.lower():
        frame, labelled = read_typed(content, name)
        return Table(name, frame, labelled=labelled)
    notes: list[str] = []
    if content.startswith(_WORKBOOKS):
        announce(f"Reading {name}", len(content) / _WORKBOOK_BYTES_A_SECOND)
        grid = split_workbook(content, name, wanted, options.get("sheet"))
    else:
        announce(f"Reading {name}", len(content) / _BYTES_A_SECOND)
        content, notes = to_utf8(content, name, options.get("encoding"))
        grid = split_text(content, name, [key] if (key := key_heading(content)) else wanted)
    del content
    for note in notes:
        warn(note)
    width = max(len(grid.header), grid.body.shape[1])
    if width > _WIDE and wanted and not any(POSITION.fullmatch(str(each)) for each in wanted):
        _require_any(wanted, grid.header, name)
    announce(f"Reading the {width:,} columns of {name}", width / _COLUMNS_A_SECOND)
    grid, headings = settle_header(grid, wanted, is_matrix)
    frame, skipped = tidy(grid, name)
    table = Table(name, frame, is_text=True, delimiter=grid.delimiter, notes=notes + skipped)
    table.headings = headings
    if (eurostat := unpacked(frame, name, wanted)) is not None:
        table.frame = eurostat
        table.is_eurostat = True
    return table


def request_of(
    options: FileOptions, wanted: Sequence[str] = (), as_matrix: bool = False
) -> Request:
    require_keywords(options, FileOptions)
    return Request(wanted, as_matrix, options.get("sheet"), options.get("encoding"))


def stored_matrix(source: object, options: FileOptions) -> Table | None:
    """A file in a format that holds matrices, as a table whose index labels the rows."""
    if not is_path(source) or not (reader := reader_of(path := Path(source).expanduser())):
        return None
    stored = reader(path, request_of(options, as_matrix=True))
    frame = stored.frame
    if not stored.is_matrix:
        frame = frame.set_index(frame.columns[0])
    return Table(path.name, frame, notes=stored.notes)


def _stored_table(stored: Stored, name: str) -> Table:
    table = Table(name, stored.frame, stored.is_text, notes=stored.notes)
    if stored.frame.index.name == "line":
        return replace(table, delimiter=" ")
    rows = pd.RangeIndex(1, len(stored.frame) + 1)
    labelled = None if stored.labelled is None else stored.labelled.set_axis(rows)
    return replace(table, frame=stored.frame.set_axis(rows), labelled=labelled)


def _require_any(wanted: Sequence[str], header: list[str], name: str) -> None:
    """Tidying a wide table takes long, and is in vain if it has none of the columns."""
    if set(map(header_key, wanted)).isdisjoint(map(header_key, header)):
        raise unknown_column(wanted[0], dict.fromkeys(header), name)


@shows_keywords()
def read_table(
    source: Source, *, ids: Sequence[str] | str = (), **options: Unpack[FileOptions]
) -> pd.DataFrame:
    """Read any other table (wages, a crosswalk) with the same care as a file of flows.

    Columns named in `ids` stay text, as do codes with leading zeros; other columns become
    numbers if every cell is one. What was skipped is listed in `attrs["notes"]`.
    """
    id_names = id_column_names(ids)
    table = load_table(source, id_names, options)
    columns = {name: table.typed(name).array for name in table.other_columns(id_names)}
    columns |= {table.column(name): table.ids(name).astype("str") for name in id_names}
    order = [name for name in table.frame.columns if name in columns]
    frame = pd.DataFrame({name: columns[name] for name in order})
    frame.attrs["notes"] = table.notes
    return frame
