"""Add columns to flows from tables of pairs or of locations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, unknown_column, warn
from gravest.data.parse._ids import IdColumns, id_column_names, match_ids, positions_of
from gravest.data.parse._periods import period_text
from gravest.data.parse._tables import FileOptions, Table, load_table

from ._table import FlowTable


def join_pairs(
    flows: FlowTable,
    source: Any,
    ends: tuple[IdColumns, IdColumns],
    columns: Sequence[str] | None,
    symmetric: bool,
    options: FileOptions,
) -> FlowTable:
    keys = [name for end in ends for name in id_column_names(end)]
    table = load_table(source, keys, options)
    period = table.find(flows.period) if flows.period else None
    names = (
        table.other_columns([*keys, period] if period else keys)
        if columns is None
        else id_column_names(columns)
    )
    size, notes = len(flows.locations), table.notes
    origins, destinations = (_location_codes(end, flows, notes) for end in table.pair_ids(*ends))
    our_times, their_times = _times(flows, table, period)
    known = np.flatnonzero((origins >= 0) & (destinations >= 0) & (their_times >= 0))
    theirs = pd.Index(((their_times * size + origins) * size + destinations)[known])
    if theirs.has_duplicates:
        raise DataError(
            f"{table.where(int(known[theirs.duplicated().argmax()]))}: this pair is listed twice."
        )
    first, second = flows.codes()
    rows = theirs.get_indexer((our_times * size + first) * size + second)
    if symmetric:
        rows = np.where(
            rows < 0, theirs.get_indexer((our_times * size + second) * size + first), rows
        )
    rows = np.append(known, -1)[rows]
    if (rows < 0).all():
        raise DataError(f"None of the pairs in {table.name} is among the flows.")
    frame = flows.frame.copy(deep=False)
    for name in names:
        _require_new(name, frame.columns)
        frame[name] = pd.api.extensions.take(table.typed(name).array, rows, allow_fill=True)
    if (rows < 0).any():
        notes.append(
            f"{table.name} has no row for {counted(int((rows < 0).sum()), 'pair')}, whose new "
            "columns are missing."
        )
        warn(notes[-1])
    return flows.with_rows(frame, *notes)


def _location_codes(labels: pd.Categorical, flows: FlowTable, notes: list[str]) -> np.ndarray:
    ids = flows.ids
    matches, loose = match_ids(labels.categories, ids)
    for note in set(loose) - set(notes):
        warn(note)
        notes.append(note)
    positions = ids.get_indexer([matches.get(label) for label in labels.categories])
    return np.append(positions, -1)[labels.codes]


def _times(flows: FlowTable, table: Table, period: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Without a column of periods, a row of the table holds for all of them."""
    if period is None:
        return np.zeros(len(flows), dtype=np.int64), np.zeros(len(table.frame), dtype=np.int64)
    codes, periods = pd.factorize(flows.frame[flows.period])
    theirs, labels = pd.factorize(table.typed(period))
    ours = pd.Index([period_text(each) for each in periods])
    return codes, np.append(ours.get_indexer([period_text(each) for each in labels]), -1)[theirs]


def join_locations(flows: FlowTable, values: Any, id: str | None) -> FlowTable:
    places = flows.locations
    if isinstance(values, pd.Series | pd.DataFrame):
        table = pd.DataFrame(values) if id is None else _indexed(pd.DataFrame(values), id)
        if isinstance(values, pd.Series) and values.name is None:
            raise OptionError("The Series needs a name, which the new columns will take.")
        table = table.iloc[positions_of(table.index, places.index, "The table of locations")]
    else:
        for name in id_column_names(values):
            if name not in places:
                raise unknown_column(name, places.columns, "The table of locations")
        table = places[id_column_names(values)]
    columns = {
        f"{end}_{name}": flows.end_column(column, axis)
        for axis, end in enumerate(("origin", "destination"))
        for name, column in table.items()
    }
    for name in columns:
        _require_new(name, flows.columns)
    return flows.with_columns(columns)


def _indexed(table: pd.DataFrame, id: str) -> pd.DataFrame:
    if id not in table:
        raise unknown_column(id, table.columns, "The table of locations")
    return table.set_index(id)


def _require_new(name: str, columns: Any) -> None:
    if name in columns:
        raise DataError(f"The flows already have a column {name!r}. Choose others, or rename it.")
