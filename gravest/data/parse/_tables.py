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
    wants_labels: bool | None = None

    def where(self, position: int) -> str:
        unit = "line" if self.delimiter else "row"
        return f"{self.name}, {unit} {self.frame.index[position]}"

    def find(self, wanted: str) -> str | None:
        """The column of this name, disregarding case and spaces if it has no exact match."""
        names = [name for name in self.frame.columns if name == wanted] or [
            name for name in self.frame.columns if header_key(name) == header_key(wanted)
        ]
        if len(names) > 1:
            raise DataError(f"{self.name} has {len(names)} columns named {wanted!r}. Rename them.")
        return names[0] if names else None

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


def load_table(source: Source | Table, wanted: Sequence[str], options: FileOptions) -> Table:
    """Read a file of any supported kind, or take a data frame. `wanted` locates the header."""
    require_keywords(options, FileOptions)
    if isinstance(source, Table):
        return source
    if (decimal := options.get("decimal")) is not None:
        require_choice("decimal", decimal, [".", ","])
    if is_path(source):
        table = _load_file(Path(source).expanduser(), wanted, options)
    else:
        frame = to_pandas(source)
        if any(name is not None and name not in frame.columns for name in frame.index.names):
            frame = frame.reset_index()
        table = Table("The data frame", frame)
    if table.frame.empty:
        raise DataError(f"{table.name} has no rows of data.")
    table.decimal = decimal
    table.wants_labels = options.get("value_labels")
    return table


def _load_file(path: Path, wanted: Sequence[str], options: FileOptions) -> Table:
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
        grid = split_text(content, name, wanted)
    del content
    for note in notes:
        warn(note)
    width = max(len(grid.header), grid.body.shape[1])
    if width > _WIDE and wanted:
        _require_any(wanted, grid.header, name)
    announce(f"Reading the {width:,} columns of {name}", width / _COLUMNS_A_SECOND)
    frame, skipped = tidy(grid, name)
    return Table(name, frame, is_text=True, delimiter=grid.delimiter, notes=notes + skipped)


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
