"""Add columns to flows: from tables of pairs or of locations, and from travel times."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, unknown_column, warn
from gravest.data._storage_types import with_columns
from gravest.data.flows.reading._listing import SECTOR
from gravest.data.parse._ids import IdColumns, id_column_names, match_ids, positions_of
from gravest.data.parse._periods import period_text
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.parse._value_labels import matched_to
from gravest.data.places._distance import cost_of_round_trips
from gravest.data.places._scratch import transposed
from gravest.data.units._times import warn_unless_minutes
from gravest.numerics._types import Codes
from gravest.numerics.tiles._tiled import Constant

from ._table import FlowTable


def join_pairs(
    flows: FlowTable,
    source: Source,
    ends: tuple[IdColumns, IdColumns],
    columns: Sequence[str] | None,
    symmetric: bool,
    sector: str | None,
    options: FileOptions,
) -> FlowTable:
    keys = [name for end in ends for name in id_column_names(end)]
    table = load_table(source, keys, options)
    layers = _layer_columns(flows, table, sector)
    names = (
        table.other_columns([*keys, *layers.values()])
        if columns is None
        else id_column_names(columns)
    )
    size = len(flows.locations)
    notes = table.notes
    labels = [table.value_labels(end) for end in ends]
    spelt, ids = matched_to(flows.locations, table.pair_ids(*ends), labels, notes)
    origins, destinations = (_location_codes(end, ids, notes) for end in spelt)
    our_times, their_times = _layers(flows, table, layers)
    known = np.flatnonzero((origins >= 0) & (destinations >= 0) & (their_times >= 0))
    theirs = pd.Index(((their_times * size + origins) * size + destinations)[known])
    if theirs.has_duplicates:
        where = table.where(int(known[theirs.duplicated().argmax()]))
        hint = " If a column holds the sectors, name it with sector=."
        lacks_sectors = bool(flows.sector) and SECTOR not in layers
        raise DataError(f"{where}: this pair is listed twice.{hint * lacks_sectors}")
    first, second = flows.codes()
    rows = theirs.get_indexer((our_times * size + first) * size + second)
    if symmetric:
        rows = np.where(
            rows < 0, theirs.get_indexer((our_times * size + second) * size + first), rows
        )
    rows = np.append(known, -1)[rows]
    if (rows < 0).all():
        raise DataError(f"None of the pairs in {table.name} is among the flows.")
    joined = {}
    for name in names:
        _require_new(name, flows.frame.columns)
        joined[name] = pd.api.extensions.take(table.typed(name).array, rows, allow_fill=True)
    frame = with_columns(flows.frame, joined)
    if (rows < 0).any():
        notes.append(
            f"{table.name} has no row for {counted(int((rows < 0).sum()), 'pair')}, whose new "
            "columns are missing."
        )
        warn(notes[-1])
    return flows.with_rows(frame, *notes)


def _location_codes(labels: pd.Categorical, ids: pd.Index, notes: list[str]) -> np.ndarray:
    matches, loose = match_ids(labels.categories, ids)
    for note in set(loose) - set(notes):
        warn(note)
        notes.append(note)
    positions = ids.get_indexer([matches.get(label) for label in labels.categories])
    return np.append(positions, -1)[labels.codes]


def _layer_columns(flows: FlowTable, table: Table, sector: str | None) -> dict[str, str]:
    """The table's name for each of the flows' periods and sectors that it has."""
    columns = {flows.period: table.find(flows.period)} if flows.period else {}
    if sector is not None:
        flows.find_sectors([])
        columns[SECTOR] = table.column(sector)
    elif flows.sector:
        columns[SECTOR] = table.find(flows.parts.sector_source or SECTOR) or table.find(SECTOR)
    return {ours: theirs for ours, theirs in columns.items() if theirs}


def _layers(flows: FlowTable, table: Table, columns: dict[str, str]) -> tuple[Codes, Codes]:
    """Without a column of periods or sectors, a row of the table holds for all of them."""
    our_layers = np.zeros(len(flows), dtype=np.int64)
    their_layers = np.zeros(len(table.frame), dtype=np.int64)
    for name, column in columns.items():
        codes, values = pd.factorize(flows.frame[name])
        ours = pd.Index([period_text(each) for each in values])
        theirs = _positions(table.layer(column, prefer_labels=name == SECTOR), ours)
        if (theirs < 0).all():
            theirs = _positions(table.typed(column), ours)
        our_layers = our_layers * len(ours) + codes
        their_layers = np.where(theirs < 0, -1, their_layers * len(ours) + theirs)
    return our_layers, their_layers


def _positions(column: pd.Series, known: pd.Index) -> Codes:
    codes, values = pd.factorize(column)
    return np.append(known.get_indexer([period_text(each) for each in values]), -1)[codes]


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
    warn_unless_minutes(repr(minutes), times)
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
