"""Bring any layout of flows to a table with one row for each flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, require_choice
from gravest.data.parse._headers import YEAR
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import FileOptions, Source, Table, load_table

from ._lists import fill_merged, stack_years
from ._wide import Wide, find_wide, frame_as_wide


@dataclass(frozen=True)
class Columns:
    """Where a table has the parts of a flow. `keys` are all other columns that are named."""

    origin: IdColumns
    destination: IdColumns
    flow: str
    period: str | None = None
    keys: Sequence[str] = ()

    @property
    def ids(self) -> list[str]:
        return [*id_column_names(self.origin), *id_column_names(self.destination)]

    @property
    def layers(self) -> list[str]:
        return [*filter(None, [self.period]), *self.keys]


@dataclass(frozen=True)
class Arranged:
    table: Table
    columns: Columns
    wide: Wide | None = None


def arrange_list(source: Source, asked: Columns, options: FileOptions) -> Arranged:
    table = load_table(source, [*asked.ids, asked.flow, *asked.layers], options)
    ids = [table.find(name) or name for name in asked.ids]
    fill_merged(table, [*ids, *asked.layers])
    lacks_period = asked.period is None or table.find(asked.period) is None
    if lacks_period and not table.has(asked.flow):
        if stacked := stack_years(table, asked.flow, asked.period, ids):
            origin, destination = (_by_name(table, end) for end in (asked.origin, asked.destination))
            return Arranged(stacked[0], Columns(origin, destination, asked.flow, stacked[1], asked.keys))
    return Arranged(table, asked)


def _by_name(table: Table, columns: IdColumns) -> IdColumns:
    """Positions and the header's rows no longer hold once the columns are stacked."""
    if isinstance(columns, dict):
        return {table.column(name): width for name, width in columns.items()}
    names = [table.column(name) for name in id_column_names(columns)]
    return names[0] if isinstance(columns, str) else names


def arrange_matrix(
    source: Source, rows: str, asked: Columns, known: pd.Index | None, options: FileOptions
) -> Arranged:
    """One matrix, or several above or beside one another."""
    require_choice("rows", rows, ["origin", "destination"])
    if isinstance(source, pd.DataFrame) and not asked.layers:
        wide = frame_as_wide(source)
    elif isinstance(source, np.ndarray):
        raise DataError("A matrix must be a labelled DataFrame: inputs align by label.")
    else:
        if isinstance(source, pd.DataFrame) and not isinstance(source.index, pd.RangeIndex):
            source = source.reset_index()
        label = id_column_names(asked.origin if rows == "origin" else asked.destination)[0]
        wide = find_wide(load_table(source, [], options, is_matrix=True), asked.layers, label, known)
    height, width = wide.cells.shape
    ends = wide.stacked_ids()[:: 1 if rows == "origin" else -1]
    down = np.tile(np.arange(height), width)
    cells = {"origin": ends[0], "destination": ends[1], "flow": wide.stacked_cells().array}
    cells |= {name: each.array.take(down) for name, each in wide.keys.items() if name not in cells}
    period = asked.period
    if wide.years:
        period = period or "year"
        cells[period] = pd.Index(wide.years, dtype="str").repeat(height).array
    elif period is None:
        years = [n for n, each in wide.keys.items() if all(YEAR.fullmatch(str(y)) for y in each)]
        period = years[0] if years else None
    lines = wide.cells.index if wide.table.is_text else pd.RangeIndex(1, height + 1)
    frame = pd.DataFrame(cells, lines.take(down))
    table = replace(wide.table, frame=frame, labelled=None, headings={})
    return Arranged(table, Columns("origin", "destination", "flow", period, asked.keys), wide)
