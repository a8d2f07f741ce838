"""Read flows from one file or several, into a row for each pair or tile by tile."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, collecting, listing, warn
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message, joined
from gravest._base._settings import memory_budget, require_pairs
from gravest.data.flows._flows import Flows, table_of
from gravest.data.flows._table import ENDS, FlowTable
from gravest.data.flows._tiled_table import TiledTable, limited, with_own
from gravest.data.flows.meaning._groups import warn_of_unreported
from gravest.data.layouts._arrange import Columns, Layout, arrange_list, arrange_matrix
from gravest.data.layouts._margins import Margins
from gravest.data.layouts._marks import MissingValue
from gravest.data.parse._ids import (
    IdColumns,
    as_ids,
    id_column_names,
    position_as_text,
    positions_as_text,
)
from gravest.data.parse._tables import FileOptions, Source, Sources
from gravest.data.places._distance import (
    OwnDistance,
    has_coordinates,
    is_spherical,
    tiled_distances,
)
from gravest.data.places._locations import locations_of_flows
from gravest.numerics._pairs import TiledPairs
from gravest.numerics.tiles._tiled import Cells, Patched

from ._assemble import (
    BYTES_PER_PAIR,
    DISTANCE,
    OWN_NEEDS_LOCATIONS,
    PERIOD,
    Assembled,
    Completion,
    complete,
    completion_notes,
)
from ._gather import Listed, Rules, gather
from ._listing import FEWER_PAIRS, OWN_COLUMNS, SECTOR, Listing, list_long


@shows_keywords()
def read_flows(
    source: Sources,
    *,
    origin: IdColumns | int = "origin",
    destination: IdColumns | int = "destination",
    flow: str | int | Sequence[str | int] | None = "flow",
    locations: Source | None = None,
    distance: str | None = None,
    period: str | None = None,
    sector: str | None = None,
    columns: Sequence[str] | None = None,
    rows: str | None = None,
    where: str | None = None,
    own: bool | None = None,
    own_distance: OwnDistance = None,
    max_distance: float | None = None,
    absent: str = "zero",
    missing: str = "error",
    missing_value: MissingValue = None,
    margins: Margins = "auto",
    duplicates: str = "error",
    unlocated: str = "error",
    **options: Unpack[FileOptions],
) -> Flows:
    """Read flows, add the pairs with zero flow that the source leaves out, and their distances.

        flows = gv.read_flows("flows.csv", origin="home", destination="work", flow="n",
                              locations=places)

    `flows.notes` lists whatever was skipped, matched or added.

    Args:
        source: A CSV, Excel, Stata or Parquet file, or a data frame; a list of them; or
            `{period: source}` for a panel.
        origin, destination: A column, a list of columns to join, or `{column: width}`.
            A column is given by its name, or by its position from zero, as 2 or "#2".
        flow: The column of flows, or None to count the rows, as in a list of trips. With a
            column for each year, leave it out, give what their names share, or list them.
        locations: From `read_locations`: coordinates, from which distances are computed.
            With `distance`, any table with a row for each location will do.
        distance: A column to take distances from instead.
        period: A panel's column of periods. For `{period: source}`, the name to give it
            ("year" by default).
        sector: A column of industries, modes or groups, each with its own flow for a pair. It
            becomes the column `sector`.
        columns: The other columns to keep; all by default.
        rows: For a wide matrix: whether its rows are the "origin" or the "destination".
        where: The rows to read, as a condition on the source's own columns: "sex == 'Total'".
        own: False leaves out the pairs of a location with itself, and True keeps them. By
            default they stay, except in a period or sector where none of them has any flow.
        own_distance: Their distance: a number, or a Series by location. The default comes
            from the locations' `area`, if there is one.
        max_distance: Keep only pairs this close, without ever forming the others.
        absent: What a pair that is not listed is: "zero" or "unobserved" (left out).
        missing: What an empty or suppressed flow is: "error", "unobserved" or "zero".
        missing_value: A mark for suppressed flows, such as -1 or ":", or a list of marks. Their
            pairs are unobserved.
        margins: The labels that are totals, subtotals or net flows, and are left out. "auto"
            finds them by their sums, and "none" takes every label for a place.
        duplicates: What to do with a pair that is listed twice: "error" or "sum".
        unlocated: What to do with flows to places without coordinates: "error" or "drop".
        options: `encoding`, `decimal` and `sheet`, for a file that leaves them unclear; and
            `value_labels`, True or False, to read Stata's labels or its codes.
    """
    rules = Rules(absent, duplicates, missing, unlocated, own, own_distance, max_distance)
    rules = replace(rules, counts_rows=flow is None and rows is None)
    places = locations_of_flows(locations, has_distance=bool(distance))
    if made := _made_flows(source):
        # They have their zeros and distances already, and a pair that they lack is unobserved.
        rules = replace(rules, absent="unobserved", own=own is not False)
        if places is None and all("distance" in each.columns for each in made):
            distance = distance or "distance"
        places = _shared_locations(made) if places is None else places
    by_file = isinstance(source, Mapping)
    named = {"distance": distance} if distance else {}
    _require_layers(period, sector)
    if sector:
        named[SECTOR] = sector
    if rows and distance:
        raise OptionError(Message("A matrix holds flows only: {} names a list's column.", DISTANCE))
    kept = None if columns is None else id_column_names(positions_as_text(columns))
    years: list[str] = []
    if not (flow is None or isinstance(flow, str | int | np.integer)):
        if not (years := [position_as_text(column) for column in flow]):
            raise OptionError("flow lists no column.")
        flow = "flow"
    asked = Columns(
        positions_as_text(origin),
        positions_as_text(destination),
        None if flow is None else position_as_text(flow),
        None if by_file else period,
        list(named.values()),
        years,
    )
    found_periods: set[str | None] = set()
    from_eurostat: list[str] = []

    def list_one(one: Source) -> Listing:
        one = one.to_frame() if isinstance(one, Flows) else one
        if rows is None:
            arranged = arrange_list(one, asked, options)
        else:
            known = None if places is None else places.index
            arranged = arrange_matrix(one, rows, asked, known, options)
        if arranged.table.is_eurostat:
            from_eurostat.append(arranged.table.name)
        found = arranged.columns
        found_periods.add(found.period)
        listed = list_long(
            arranged.table,
            found.origin,
            found.destination,
            found.flow,
            named | ({found.period: found.period} if found.period else {}),
            kept,
            missing,
            options,
            rules.every_pair,
            where,
            Layout(margins, missing_value, arranged.wide, by_sums=not rules.counts_rows),
        )
        if not distance and "distance" in listed.pairs:
            _settle_distance(listed, places is not None and has_coordinates(places))
        return listed

    listings, period = list_sources(source, period, list_one)
    if len(found_periods) > 1 or (by_file and any(found_periods)):
        raise DataError(
            "Some sources have years of their own, in a column or across the columns. Give those "
            "as a plain list, without any source that has none."
        )
    period = found_periods.pop() or period
    flows = make_flows(listings, places, period, rules, SECTOR if sector else None)
    if from_eurostat and flows.zeros_added:
        warn_of_unreported(from_eurostat[0], flows.zeros_added)
    if sector:
        return Flows(FlowTable(table_of(flows).parts._replace(sector_source=sector)))
    return flows


def _made_flows(source: Sources) -> list[Flows]:
    """The sources, if all of them are `Flows`."""
    given = list(source.values()) if isinstance(source, Mapping) else source
    sources = given if isinstance(given, list | tuple) else [given]
    made = [each for each in sources if isinstance(each, Flows)]
    if made and len(made) < len(sources):
        raise OptionError("Some sources are Flows and some are not. Read each of them first.")
    return made


def _shared_locations(made: list[Flows]) -> pd.DataFrame | None:
    places = pd.concat([each.locations for each in made])
    if all(has_coordinates(each.locations) for each in made):
        return places[~places.index.duplicated()]
    return None


def _require_layers(period: str | None, sector: str | None) -> None:
    if not all(name is None or pd.api.types.is_scalar(name) for name in (period, sector)):
        problem = Message("{} and {} each name one column", PERIOD, Keyword(SECTOR))
        remedy = "the one of years or dates, and the one of industries, modes or groups."
        raise OptionError(Message("{}: {}", problem, remedy))
    if period in (*OWN_COLUMNS, "distance") or (sector and period == SECTOR):
        raise OptionError(f"The column of periods cannot be called {period!r}.")
    if sector and sector == period:
        raise OptionError(f"The periods and the sectors are the same column, {sector!r}.")


def list_sources(
    source: Sources, period: str | None, list_one: Callable[[Source], Listing]
) -> tuple[list[Listing], str | None]:
    """List one source, several, or `{period: source}`; also gives the period's column."""
    if isinstance(source, Mapping):
        period = period or "year"
        listings = []
        for label, sources in source.items():
            for listed in list_sources(sources, None, list_one)[0]:
                listed.pairs = listed.pairs.rename(columns={period: f"{period}_source"})
                listed.pairs[period] = label
                if period in listed.spare:
                    listed.spare.append(f"{period}_source")
                if listed.rejected is not None:
                    listed.rejected[period] = label
                listings.append(listed)
    else:
        listings = [
            list_one(one) for one in (source if isinstance(source, list | tuple) else [source])
        ]
    if not listings:
        raise DataError("No source of flows was given.")
    return listings, period


def _settle_distance(listed: Listing, can_compute: bool) -> None:
    """A column that happens to be called `distance` serves only if nothing else does."""
    if can_compute or listed.pairs["distance"].dtype.kind not in "iuf":
        listed.pairs = listed.pairs.rename(columns={"distance": "distance_source"})
        kept = f"{listed.name}: its column 'distance' is kept as 'distance_source'."
        remedy = Message("To use it as the distance, pass {}.", Keyword("distance", "distance"))
        listed.notes.append(joined([kept, remedy]))
        warn(listed.notes[-1])


def make_flows(
    listings: list[Listing],
    locations: pd.DataFrame | None,
    period: str | None,
    rules: Rules,
    sector: str | None = None,
    can_receive: Callable[[pd.Index], np.ndarray] | None = None,
) -> Flows:
    """Choose the form from the number of pairs and the memory budget.

    `can_receive` marks the locations that the sources cover as destinations, if not all.
    """
    if rules.every_pair:
        # Matching millions of ids takes long, and can only confirm this.
        for each in listings:
            _require_few_pairs(*(len(each.pairs[end].cat.categories) for end in ENDS))
    listed = gather(listings, locations, period, rules, sector)
    if can_receive is not None:
        origins, destinations = listed.sides
        covered = destinations[can_receive(listed.places.index[destinations])]
        listed = listed._replace(sides=(origins, covered))
    can_tile = rules.absent == "zero" and not (period or sector or "distance" in listed.pairs)
    if can_tile and listed.count(rules) * BYTES_PER_PAIR > memory_budget():
        return Flows(_tile(listed, rules))
    return Flows(FlowTable(complete(listed, rules)))


def _require_few_pairs(origins: int, destinations: int) -> None:
    subject = f"{origins:,} origins and {destinations:,} destinations imply"
    require_pairs(origins * destinations, subject, FEWER_PAIRS)


def no_flows(origins: pd.Index, destinations: pd.Index, locations: Source | None) -> Flows:
    """Zero flows from some locations to others."""
    if len(origins) * len(destinations) * BYTES_PER_PAIR <= memory_budget():
        return Flows.from_matrix(
            pd.DataFrame(0.0, origins, destinations), locations=locations, own=True, margins="none"
        )
    # One row for each location names them all.
    rows = np.arange(max(len(origins), len(destinations)))
    ends = {
        end: as_ids(side[rows % len(side)])
        for end, side in zip(ENDS, (origins, destinations), strict=True)
    }
    named = Listing("The matrix", pd.DataFrame({**ends, "flow": 0.0}), [])
    listed = gather([named], locations_of_flows(locations), None, Rules())
    sides = [np.unique(listed.pairs[end].array.codes) for end in ENDS]
    with collecting():
        flows = _tile(listed._replace(sides=(sides[0], sides[1])), Rules(own=True))
    flows.parts = flows.parts._replace(notes=flows.notes[-1:])
    return Flows(flows)


def _tile(listed: Listed, rules: Rules) -> TiledTable:
    """What `complete` makes of one period, without forming the pairs that are not listed."""
    # A pass visits every pair, also under `max_distance`.
    _require_few_pairs(*map(len, listed.sides))
    places, rows, size = listed.places, listed.pairs, len(listed.places)
    cells, flow = Cells(listed.keys, (size, size)), rows["flow"].to_numpy()
    positive = Cells(listed.keys[flow > 0], cells.shape)
    columns: dict[str, Any] = {"flow": Patched(0.0, positive, flow[flow > 0])}
    notes = list(listed.notes)
    if has_coordinates(places):
        apart = Patched(tiled_distances(places), Cells.diagonal(size), np.nan)
        columns["distance"], said = with_own(apart, places, rules.own_distance)
        notes += said
    elif rules.own_distance is not None:
        raise OptionError(OWN_NEEDS_LOCATIONS)
    others = [name for name in rows.columns if name not in (*ENDS, "flow")]
    extras = [name for name in others if pd.api.types.is_numeric_dtype(rows[name])]
    for name in extras:
        columns[name] = Patched(np.nan, cells, rows[name].to_numpy(np.float64, na_value=np.nan))
    if text := [name for name in others if name not in extras]:
        notes.append(f"Left out {listing(text)}: tiled pairs have no columns of text.")
        warn(notes[-1])
    origins, destinations = (np.isin(np.arange(size), side) for side in listed.sides)
    pairs = TiledPairs(origins, destinations)
    pairs = pairs.without(np.union1d(listed.keys[np.isnan(flow)], listed.rejected))
    pairs = limited(pairs, columns, rules.allows_own, None, rules.max_distance)
    within = held = pairs.holds(*cells.ends)
    diagonal = Cells.diagonal(size)
    if (unrecorded := listed.unrecorded_own(rules)).any():
        listed.tell_of_own_pairs(int(pairs.holds(*diagonal.ends).sum()), unrecorded, notes)
        pairs = pairs.without(diagonal.keys)
        held = pairs.holds(*cells.ends)
    own = pairs.holds(*diagonal.ends)
    completion = Completion(
        listed=int(within.sum()),
        flow=float(flow[held].sum()),
        added=len(pairs) - int(held.sum()),
        adds_own=bool(own.any()),
    )
    notes += completion_notes(rows, completion, extras, rules)
    notes.append(
        f"Only the positive flows are stored, as rows for all pairs would exceed the memory budget "
        f"of {memory_budget() / 1e9:,.3g} GB."
    )
    unit = "km" if is_spherical(places) else None
    parts = Assembled(pd.DataFrame(), places, None, tuple(notes), completion.added, unit)
    return TiledTable(parts, pairs, columns).restricted(pairs)
