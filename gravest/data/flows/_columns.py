"""Add columns to flows: from tables of pairs or of locations, and from travel times."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, unknown_column, warn
from gravest.data.parse._ids import IdColumns, id_column_names, match_ids, positions_of
from gravest.data.parse._periods import period_text
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.places._distance import cost_of_round_trips
from gravest.data.places._scratch import transposed
from gravest.numerics.tiles._tiled import Constant

from ._table import FlowTable


def join_pairs(
    flows: FlowTable,
    source: Source,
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
    size = len(flows.locations)
    notes = table.notes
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


def _require_new(name: str, columns: Container[str]) -> None:
    if name in columns:
        raise DataError(f"The flows already have a column {name!r}. Choose others, or rename it.")


def with_commuting_cost(
    flows: FlowTable, minutes: str, hours: float, round_trip: bool
) -> FlowTable:
    times = flows.values(minutes)
    _refuse(flows, times < 0, f"{minutes!r} is negative", "")
    if not round_trip:
        if flows.tiled:
            held = flows.pairs.read(Constant(1.0, times.shape), 0.0)
            lacking, back = transposed(held) == 0, transposed(times)
        else:
            rows = flows.reverse_rows()
            lacking, back = rows < 0, times[rows]
        remedy = "If times are the same both ways, double them and pass round_trip=True."
        _refuse(flows, lacking, "The way back is not among the flows", remedy)
        times = times + back
    cost = cost_of_round_trips(times, hours)
    remedy = f"Is {minutes!r} in minutes? Otherwise filter such pairs out, or raise hours."
    _refuse(flows, np.isinf(cost), f"The round trip takes {hours:g} hours or more", remedy)
    note = f"commuting_cost is {hours:g} / ({hours:g} − round-trip hours)."
    return flows.with_columns({"commuting_cost": cost}, note)


def impute_times(flows: FlowTable, column: str) -> FlowTable:
    times, distance = flows.numbers(column), flows.numbers("distance")
    missing, known = np.isnan(times), (times > 0) & np.isfinite(times) & (distance > 0)
    remedy = "Give own pairs one with own_distance, or filter them out."
    _refuse(
        flows, missing & ~(distance > 0), f"Both {column!r} and the distance are missing", remedy
    )
    log_distance, log_times = np.log(distance[known]), np.log(times[known])
    if len(log_times) < 3 or np.ptp(log_distance) == 0:
        raise DataError(f"Too few pairs have both {column!r} and a distance to relate the two.")
    slope, intercept = np.polyfit(log_distance, log_times, 1)
    residuals = log_times - intercept - slope * log_distance
    # Duan's smearing turns the prediction of the log into one of the mean.
    scale = np.exp(intercept) * np.exp(residuals).mean()
    filled = times.copy()
    filled[missing] = scale * distance[missing] ** slope
    farther = int((distance[missing] > distance[known].max()).sum())
    note = (
        f"Imputed {column!r} for {counted(int(missing.sum()), 'pair')} as {scale:.4g} × "
        f"distance^{slope:.3f} (R² {1 - residuals.var() / (log_times.var() or 1):.2f} in logs); "
        f"{farther:,} are farther apart than any pair with a known time."
    )
    return flows.with_rows(
        flows.frame.assign(**{column: filled, f"{column}_imputed": missing}), note
    )


def _refuse(flows: FlowTable, rows: np.ndarray, problem: str, remedy: str) -> None:
    if found := flows.first(rows):
        raise DataError(f"{problem} for {found.pairs}, such as {found.first}. {remedy}".strip())
