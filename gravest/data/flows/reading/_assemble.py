"""From listed pairs to the full set: add the zeros, and compute distances."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message, joined
from gravest._base._settings import require_pairs
from gravest.data._storage_types import with_columns
from gravest.data.flows.meaning._spreading import spread_rows
from gravest.data.places._distance import (
    OwnDistance,
    has_coordinates,
    is_between,
    is_spherical,
    own_distances,
    pair_distances,
    pairs_within,
)
from gravest.numerics._types import Codes

from ._gather import Listed, Rules
from ._listing import FEWER_PAIRS, NEARBY, ONLY_LISTED, OWN_COLUMNS

# Peak bytes for each pair, from reading to a fit with one regressor.
BYTES_PER_PAIR = 160
LOCATIONS, DISTANCE, PERIOD = map(Keyword, ("locations", "distance", "period"))
LIMIT_NEEDS_DISTANCES = Message(
    "A limit on distance needs distances: pass {} or {}.", LOCATIONS, DISTANCE
)
OWN_NEEDS_LOCATIONS = Message("own_distance needs the other distances too: pass {}.", LOCATIONS)


class Assembled(NamedTuple):
    frame: pd.DataFrame
    locations: pd.DataFrame
    period: str | None
    notes: tuple[str, ...]
    zeros_added: int
    distance_unit: str | None
    sector: str | None = None
    # What the source called the sectors, as other files of its user will.
    sector_source: str | None = None


class Completion(NamedTuple):
    """The listed pairs within the user's limits, with their flow, and those that were added."""

    listed: int
    flow: float
    added: int
    adds_own: bool


def complete(listed: Listed, rules: Rules) -> Assembled:
    pairs = listed.pairs
    places = listed.places
    notes = listed.notes
    size = len(places)
    every = _all_pairs(listed, rules) if rules.absent == "zero" else listed.keys
    every = every[~np.isin(every, listed.rejected)] if len(listed.rejected) else every
    source_rows = _source_rows(listed.keys, every)
    defining = (*OWN_COLUMNS, listed.period, listed.sector)
    extras = [name for name in pairs.columns if name not in defining]
    spread = spread_rows(listed, every[source_rows < 0], extras) if extras else {}
    layers, cells = np.divmod(every, size * size)
    frame = pd.DataFrame(
        {
            end: pd.Categorical.from_codes(codes, places.index.rename(None), validate=False)
            for end, codes in zip(OWN_COLUMNS[:2], np.divmod(cells, size), strict=True)
        }
    )
    del cells, every
    if listed.period:
        frame[listed.period] = listed.periods.repeat(len(listed.sectors)).take(layers)
    if listed.sector:
        frame[listed.sector] = listed.sectors.take(layers % len(listed.sectors))
    frame["flow"] = np.append(pairs["flow"].to_numpy(), 0.0)[source_rows]
    others = {}
    for name in extras:
        rows = source_rows
        if name in spread:
            rows = source_rows.copy()
            rows[source_rows < 0] = spread[name]
        others[name] = pd.api.extensions.take(pairs[name].array, rows, allow_fill=True)
    frame = with_columns(frame, others)
    del others
    unit = "km" if is_spherical(places) and "distance" not in frame else None
    notes += add_distances(frame, places, rules.own_distance)
    keep = frame["flow"].notna().to_numpy() & within_limits(
        frame, rules.allows_own, None, rules.max_distance
    )
    owns = is_own(frame)
    within = int((keep & (source_rows >= 0)).sum())
    if (unrecorded := listed.unrecorded_own(rules)).any():
        idle = keep & owns & unrecorded[layers]
        listed.tell_of_own_pairs(int(idle.sum()), unrecorded, notes)
        keep &= ~idle
    added = (source_rows < 0) & keep
    completion = Completion(
        listed=within,
        flow=float(frame["flow"].to_numpy().sum(where=keep)),
        added=int(added.sum()),
        adds_own=bool((added & owns).any()),
    )
    lacking = [name for name in extras if name not in spread]
    notes += completion_notes(pairs, completion, lacking, rules)
    notes += _spread_notes(spread, keep[source_rows < 0]) if spread else []
    if not keep.any():
        raise DataError("No pair is left. " + " ".join(notes))
    frame = frame if keep.all() else frame[keep].reset_index(drop=True)
    return Assembled(
        frame, places, listed.period, tuple(notes), completion.added, unit, listed.sector
    )


def _spread_notes(spread: dict[str, Codes], kept: np.ndarray) -> list[str]:
    notes = []
    if reached := [name for name, rows in spread.items() if (rows[kept] >= 0).any()]:
        notes.append(
            f"The added rows take {listing(reached, 30)} from the other rows of their pair, "
            "which agree."
        )
    unreached = {name: int((rows[kept] < 0).sum()) for name, rows in spread.items()}
    if names := [name for name, count in unreached.items() if count]:
        notes.append(
            f"There is no such row for {counted(max(unreached.values()), 'added pair')}, and so "
            f"no value for {listing(names)}: a model that uses such a column loses those zeros."
        )
    return notes


def is_own(frame: pd.DataFrame) -> np.ndarray:
    return frame["origin"].array.codes == frame["destination"].array.codes


def within_limits(
    frame: pd.DataFrame, own: bool, min_distance: float | None, max_distance: float | None
) -> np.ndarray:
    """Distance limits apply between distinct locations; only `own` decides on own pairs."""
    owns = is_own(frame)
    keep = np.ones(len(frame), dtype=bool)
    if min_distance is not None or max_distance is not None:
        if "distance" not in frame:
            raise DataError(LIMIT_NEEDS_DISTANCES)
        distance = frame["distance"].to_numpy()
        if (unknown := np.isnan(distance) & ~owns).any():
            problem = f"{counted(int(unknown.sum()), 'pair')} have no distance"
            remedy = Message("Pass {}, or {} to keep only listed pairs.", LOCATIONS, ONLY_LISTED)
            raise DataError(Message("{} to compare with the limit. {}", problem, remedy))
        keep = is_between(distance, min_distance, max_distance)
    return np.where(owns, own, keep)


def add_distances(
    frame: pd.DataFrame, places: pd.DataFrame, own_distance: OwnDistance
) -> list[str]:
    """Compute the distances that the frame lacks, in place."""
    origins, destinations = (frame[end].array.codes for end in OWN_COLUMNS[:2])
    given, owns = "distance" in frame, np.flatnonzero(is_own(frame))
    if given:
        distance = frame["distance"].to_numpy(np.float64, copy=True)
        if (distance < 0).any():
            pair = frame.iloc[int((distance < 0).argmax())]
            raise DataError(f"The distance from {pair.origin} to {pair.destination} is negative.")
        owns = owns if own_distance is not None else owns[~(distance[owns] > 0)]
    elif has_coordinates(places):
        distance = pair_distances(places, origins, destinations)
        distance[owns] = np.nan
    elif own_distance is None:
        return []
    else:
        raise OptionError(
            Message(
                "own_distance needs the other distances too: pass {} or {}.", LOCATIONS, DISTANCE
            )
        )
    values, note = own_distances(places, own_distance) if len(owns) else (None, "")
    if values is not None:
        distance[owns] = values[origins[owns]]
    if given:
        del frame["distance"]
    frame.insert(frame.columns.get_loc("flow") + 1, "distance", distance)
    return [note] if note else []


def _all_pairs(listed: Listed, rules: Rules) -> Codes:
    places, (starts, ends), periods = listed.places, listed.sides, len(listed.periods)
    size, limit = len(places), rules.max_distance if has_coordinates(places) else None
    count = listed.layers * listed.count(rules)
    when = f" in {periods:,} periods" if periods > 1 else ""
    when += f" with {len(listed.sectors):,} sectors" if len(listed.sectors) > 1 else ""
    require_pairs(count, f"{size:,} locations{when} imply", FEWER_PAIRS)
    way_out = Message(
        "Keep nearby pairs only ({}), use larger locations, or keep just the listed pairs ({}). "
        "One period of one sector, read on its own, can be computed tile by tile.",
        NEARBY,
        ONLY_LISTED,
    )
    require_memory(
        count * BYTES_PER_PAIR, f"Completing {size:,} locations to {count:,} pairs", way_out
    )
    if limit is None:
        cells = (starts[:, None] * size + ends).ravel()
    else:
        origins, destinations = pairs_within(places, limit)
        cells = np.sort(
            (origins * size + destinations)[np.isin(origins, starts) & np.isin(destinations, ends)]
        )
    return (np.arange(listed.layers)[:, None] * size * size + cells).ravel()


def _source_rows(keys: Codes, every: Codes) -> Codes:
    """For each pair of the result, its row among the listed ones or -1."""
    rows = np.full(len(every), -1)
    positions = np.minimum(np.searchsorted(every, keys), len(every) - 1)
    found = np.flatnonzero(every[positions] == keys)
    rows[positions[found]] = found
    return rows


def completion_notes(
    pairs: pd.DataFrame, completion: Completion, extras: list[str], rules: Rules
) -> list[str]:
    notes: list[str] = []
    if (left := int(pairs["flow"].count() - completion.listed)) > 0:
        limits = [] if rules.allows_own else [Keyword("own", False)]
        limits += [Keyword("max_distance", rules.max_distance)] if rules.max_distance else []
        share = 1 - completion.flow / max(pairs["flow"].sum(), np.finfo(float).tiny)
        lost = f"{counted(left, 'listed pair')} ({share:.2%} of the flow)"
        notes.append(Message("Left out {} by {}.", lost, joined(limits, " and ")))
    if not completion.added:
        return notes
    notes.append(
        f"Added {counted(completion.added, 'pair')} with zero flow that the data leaves out."
    )
    if extras:
        notes.append(
            f"The added pairs have no value for {listing(extras)}: a model that uses such a "
            "column loses those zeros."
        )
    if completion.adds_own and not is_own(pairs).any():
        notes.append("No flow from a location to itself is listed, so all count as zero.")
    return notes
