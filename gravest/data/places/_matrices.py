"""Wide tables, with one row and one column for each location."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, require_choice, warn
from gravest._base._keywords import shows_keywords
from gravest.data.parse._ids import (
    are_row_numbers,
    as_ids,
    match_ids,
    one_spelling,
    positions_of,
)
from gravest.data.parse._tables import FileOptions, Source, Table, load_table, stored_matrix
from gravest.data.parse._tidy import are_totals
from gravest.numerics._types import Floats, Mask


class LazyMatrix(ABC):
    """What reading needs of a `PairMatrix`, which itself reads the frames that it meets."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...


def load_matrix(
    source: Source | LazyMatrix, rows: str, options: FileOptions
) -> tuple[pd.DataFrame, Mask, Table]:
    """Numbers with origins in rows, which of the cells held other text, and their table."""
    require_choice("rows", rows, ["origin", "destination"])
    if isinstance(source, np.ndarray):
        raise DataError("A matrix must be a labelled DataFrame: inputs align by label.")
    if isinstance(source, LazyMatrix):
        source = source.to_frame()
    if isinstance(source, pd.DataFrame):
        table = Table("The matrix", source)
        labels, cells = source.index, _with_plain_labels(source)
    elif stored := stored_matrix(source, options):
        table = stored
        labels, cells = table.frame.index, table.frame
    else:
        table = load_table(source, [], options)
        labels, cells = table.frame.iloc[:, 0], table.frame.iloc[:, 1:]
    sides = [_side(labels, "row", table), _side(cells.columns, "column", table)]
    if all(pd.api.types.is_numeric_dtype(dtype) for dtype in cells.dtypes):
        # Infinity is a number here: the cost, or the time, of an impassable pair.
        values = cells.to_numpy(np.float64, na_value=np.nan)
        unreadable = np.zeros(values.shape, dtype=bool)
    else:
        stacked = pd.concat(
            [column.astype("str") for _, column in cells.items()], ignore_index=True
        )
        parsed = table.parse(stacked, "the matrix")
        values, unreadable = (each.reshape(cells.shape[::-1]).T for each in parsed)

    def sums(axis: int) -> Floats:
        return np.where(np.isfinite(values), values, 0).sum(axis=1 - axis)

    kept = [~are_totals(side, partial(sums, axis)) for axis, side in enumerate(sides)]
    if not all(each.all() for each in kept):
        table.notes.append(f"{table.name}: skipped the totals of the matrix.")
        values, unreadable = values[np.ix_(*kept)], unreadable[np.ix_(*kept)]
    matrix = pd.DataFrame(np.array(values), sides[0][kept[0]], sides[1][kept[1]], copy=False)
    if table.is_text:
        matrix = _reconcile_sides(matrix, table)
    if rows == "destination":
        matrix, unreadable = matrix.T, unreadable.T
    return matrix.rename_axis(index="origin", columns="destination"), unreadable, table


def _with_plain_labels(matrix: pd.DataFrame) -> pd.DataFrame:
    if matrix.columns.nlevels == 2 and matrix.columns.get_level_values(0).nunique() == 1:
        matrix = matrix.droplevel(0, axis=1)  # As `pivot` leaves it.
    if matrix.columns.nlevels > 1 or matrix.index.nlevels > 1:
        raise DataError("The matrix must have one level of labels on each side.")
    if are_row_numbers(matrix.index) and str(matrix.columns[0]) != "0":
        raise DataError("The matrix's rows are numbered, not labelled. Use set_index on its ids.")
    return matrix


def _reconcile_sides(matrix: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Labels that differ between the sides may mean that a row of data was taken for the header."""
    matched = match_ids(matrix.columns, matrix.index)[0]
    others = [label for label in matrix.columns if label not in matched]
    if len(others) > len(matched) and any("title line" in note for note in table.notes):
        raise DataError(
            f"{table.name}: the column labels found, {listing(others)}, are not those of the rows. "
            "Check that the header has a label for every column, and remove the lines above it."
        )
    if others:
        table.notes.append(
            f"{table.name}: {listing(others)} is among the columns but not the rows."
        )
        warn(table.notes[-1])
    spellings, _ = one_spelling(matrix.index, matrix.columns)
    matches, notes = match_ids(matrix.index.union(matrix.columns), spellings)
    table.notes += notes
    return matrix.rename(index=matches, columns=matches)


def _side(labels: Any, side: str, table: Table) -> pd.Index:
    ids = pd.Index(as_ids(pd.Series(labels)).astype("str"))
    if ids.hasnans:
        raise DataError(f"{table.name}: {side} {int(ids.isna().argmax()) + 1} has no label.")
    if ids.has_duplicates:
        raise DataError(
            f"{table.name} has more than one {side} for {listing(ids[ids.duplicated()].unique())}. "
            "If it is a list of pairs and not a matrix, name its origin, destination and flow."
        )
    return ids


@shows_keywords()
def read_matrix(
    source: Source | LazyMatrix,
    *,
    rows: str = "origin",
    missing_value: float | None = None,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """Read a wide table whose first row and first column hold location ids.

    The result has origins in its rows, whichever side the file's `rows` are. Empty cells,
    and cells equal to `missing_value`, are NaN; other text is an error.
    """
    matrix, unreadable, table = load_matrix(source, rows, options)
    if unreadable.any():
        row, column = np.argwhere(unreadable)[0]
        raise DataError(
            f"{table.name}: the cell from {matrix.index[row]!r} to {matrix.columns[column]!r} is "
            f"not a number ({int(unreadable.sum()):,} such cells)."
        )
    matrix = matrix if missing_value is None else matrix.mask(matrix == missing_value)
    matrix.attrs["notes"] = table.notes
    return matrix


def square_values(matrix: pd.DataFrame, ids: pd.Index, what: str) -> Floats:
    """A labelled matrix's values, with rows and columns in the order of `ids`."""
    return matrix.to_numpy()[np.ix_(*(positions_of(axis, ids, what) for axis in matrix.axes))]
