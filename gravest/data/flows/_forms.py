"""Make `Flows` from what was read, with a row for each pair or tile by tile."""

from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, collecting, listing, warn
from gravest._base._settings import memory_budget, require_pairs
from gravest.data.parse._ids import as_ids
from gravest.data.places._distance import has_coordinates, is_spherical, tiled_distances
from gravest.data.places._locations import as_locations
from gravest.numerics._pairs import TiledPairs
from gravest.numerics.tiles._tiled import Cells, Patched

from ._assemble import (
    BYTES_PER_PAIR,
    OWN_NEEDS_LOCATIONS,
    Assembled,
    Completion,
    complete,
    completion_notes,
)
from ._flows import Flows
from ._gather import Listed, Rules, gather
from ._listing import FEWER_PAIRS, Listing
from ._table import ENDS, FlowTable
from ._tiled_table import TiledTable, limited, with_own


def make_flows(
    listings: list[Listing], locations: pd.DataFrame | None, period: str | None, rules: Rules
) -> Flows:
    """Choose the form from the number of pairs and the memory budget."""
    if rules.every_pair:
        # Matching millions of ids takes long, and can only confirm this.
        for each in listings:
            _require_few_pairs(*(len(each.pairs[end].cat.categories) for end in ENDS))
    listed = gather(listings, locations, period, rules)
    can_tile = rules.absent == "zero" and period is None and "distance" not in listed.pairs
    if can_tile and listed.count(rules) * BYTES_PER_PAIR > memory_budget():
        return Flows(_tile(listed, rules))
    return Flows(FlowTable(complete(listed, rules)))


def _require_few_pairs(origins: int, destinations: int) -> None:
    subject = f"{origins:,} origins and {destinations:,} destinations imply"
    require_pairs(origins * destinations, subject, FEWER_PAIRS)


def no_flows(origins: pd.Index, destinations: pd.Index, locations: Any) -> Flows:
    """Zero flows from some locations to others."""
    if len(origins) * len(destinations) * BYTES_PER_PAIR <= memory_budget():
        return Flows.from_matrix(pd.DataFrame(0.0, origins, destinations), locations=locations)
    # One row for each location names them all.
    rows = np.arange(max(len(origins), len(destinations)))
    ends = {
        end: as_ids(side[rows % len(side)])
        for end, side in zip(ENDS, (origins, destinations), strict=True)
    }
    named = Listing("The matrix", pd.DataFrame({**ends, "flow": 0.0}), [])
    listed = gather([named], None if locations is None else as_locations(locations), None, Rules())
    sides = [np.unique(listed.pairs[end].array.codes) for end in ENDS]
    with collecting():
        flows = _tile(listed._replace(sides=(sides[0], sides[1])), Rules())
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
    pairs = limited(
        pairs.without(listed.keys[np.isnan(flow)]), columns, rules.own, None, rules.max_distance
    )
    held = pairs.holds(*cells.ends)
    own = pairs.holds(*Cells.diagonal(size).ends)
    completion = Completion(
        listed=int(held.sum()),
        flow=float(flow[held].sum()),
        added=len(pairs) - int(held.sum()),
        adds_own=bool(own.any()),
        has_own_distance="distance" in columns
        and not np.isnan(columns["distance"].diagonal()).all(),
    )
    notes += completion_notes(rows, completion, extras, rules)
    notes.append(
        f"Only the positive flows are stored, as rows for all pairs would exceed the memory budget "
        f"of {memory_budget() / 1e9:,.3g} GB."
    )
    unit = "km" if is_spherical(places) else None
    parts = Assembled(pd.DataFrame(), places, None, tuple(notes), completion.added, unit)
    return TiledTable(parts, pairs, columns).restricted(pairs)
