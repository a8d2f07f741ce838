"""Wide tables, with one row and one column for each location."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, require_choice
from gravest._base._keywords import shows_keywords
from gravest.data.layouts._margins import Margins, margin_rows, named_margins
from gravest.data.layouts._marks import MissingValue, read_marked
from gravest.data.layouts._wide import load_wide
from gravest.data.parse._ids import positions_of
from gravest.data.parse._tables import FileOptions, Source, Table
from gravest.data.parse._tidy import are_totals
from gravest.numerics._types import Floats, Mask


class LazyMatrix(ABC):
    """What reading needs of a `PairMatrix`, which itself reads the frames that it meets."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame: ...


def load_matrix(
    source: Source | LazyMatrix,
    rows: str,
    options: FileOptions,
    margins: Margins = "auto",
    missing_value: MissingValue = None,
) -> tuple[pd.DataFrame, Mask, Table]:
    """Numbers with origins in rows, which of the cells held other text, and their table.

    Only a file is searched for margins that their names do not give away.
    """
    require_choice("rows", rows, ["origin", "destination"])
    source = source.to_frame() if isinstance(source, LazyMatrix) else source
    wide = load_wide(source, options)
    table, sides = wide.table, [wide.rows, wide.columns]
    if wide.rows.has_duplicates or wide.columns.has_duplicates:
        raise DataError(
            f"{table.name} has more than one row or column for a place. Several matrices in one "
            "file can be read as flows, with a period or a sector."
        )
    cells = wide.stacked_cells()
    marked = read_marked(table, cells, "the matrix", missing_value)
    # Infinity is a number here: the cost, or the time, of an impassable pair.
    is_text = marked.unreadable & (not pd.api.types.is_numeric_dtype(cells))
    by_column = wide.cells.shape[::-1]
    values, unreadable = marked.values.reshape(by_column).T, is_text.reshape(by_column).T
    left_out = named_margins(margins) or []
    if not isinstance(source, pd.DataFrame):
        ends = wide.stacked_ids()
        left_out = margin_rows(table.name, ends, marked.values, None, margins, table.notes)[1]

    def sums(axis: int) -> Floats:
        return np.where(np.isfinite(values), values, 0).sum(axis=1 - axis)

    if named_margins(margins) is None:
        worded = [side[are_totals(side, partial(sums, axis))] for axis, side in enumerate(sides)]
        if totals := [label for side in worded for label in side if label not in left_out]:
            table.notes.append(f"{table.name}: skipped the totals of the matrix.")
            left_out = left_out + totals
    wide.check_sides(left_out, table)
    kept = [~side.isin(left_out) for side in sides]
    if left_out:
        values, unreadable = values[np.ix_(*kept)], unreadable[np.ix_(*kept)]
    matrix = pd.DataFrame(np.array(values), sides[0][kept[0]], sides[1][kept[1]], copy=False)
    if rows == "destination":
        matrix, unreadable = matrix.T, unreadable.T
    return matrix.rename_axis(index="origin", columns="destination"), unreadable, table


@shows_keywords()
def read_matrix(
    source: Source | LazyMatrix,
    *,
    rows: str = "origin",
    missing_value: MissingValue = None,
    margins: Margins = "auto",
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """Read a wide table whose first row and first column hold location ids.

    The result has origins in its rows, whichever side the file's `rows` are. Empty cells,
    and cells equal to `missing_value`, are NaN; other text is an error. `margins` is as in
    `read_flows`.
    """
    matrix, unreadable, table = load_matrix(source, rows, options, margins, missing_value)
    if unreadable.any():
        row, column = np.argwhere(unreadable)[0]
        raise DataError(
            f"{table.name}: the cell from {matrix.index[row]!r} to {matrix.columns[column]!r} is "
            f"not a number ({int(unreadable.sum()):,} such cells)."
        )
    matrix.attrs["notes"] = table.notes
    return matrix


def square_values(matrix: pd.DataFrame, ids: pd.Index, what: str) -> Floats:
    """A labelled matrix's values, with rows and columns in the order of `ids`."""
    return matrix.to_numpy()[np.ix_(*(positions_of(axis, ids, what) for axis in matrix.axes))]
