"""From listed pairs to the full set: match locations, add the zeros, compute distances."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from gravest._errors import (
    DataError,
    OptionError,
    counted,
    listing,
    require_choice,
    require_keywords,
    warn,
)
from gravest.numerics._graph import Grouping, cross
from gravest.numerics._types import Codes

from ._distance import (
    OwnDistance,
    count_pairs_within,
    has_coordinates,
    is_between,
    is_spherical,
    own_distances,
    pair_distances,
    pairs_within,
    points_of,
)
from ._ids import id_text, match_ids, one_spelling
from ._listing import OWN_COLUMNS, Listing
from ._memory import require_memory
from ._periods import in_order, period_text

# Peak bytes for each pair, from reading to a fit with one regressor.
BYTES_PER_PAIR = 160


class RuleOptions(TypedDict, total=False):
    """The keywords that the special readers share with `read_flows`."""

    absent: str
    duplicates: str
    missing: str
    unlocated: str
    own: bool
    own_distance: OwnDistance
    max_distance: float | None


@dataclass(frozen=True)
class Rules:
    """What the user has said about the gaps and oddities of a file."""

    absent: str = "zero"
    duplicates: str = "error"
    missing: str = "error"
    unlocated: str = "error"
    own: bool = True
    own_distance: OwnDistance = None
    max_distance: float | None = None

    @classmethod
    def of(cls, options: RuleOptions) -> "Rules":
        require_keywords(options, RuleOptions)
        return cls(**options)

    def __post_init__(self) -> None:
        require_choice("absent", self.absent, ["zero", "unobserved"])
        require_choice("duplicates", self.duplicates, ["error", "sum"])
        require_choice("missing", self.missing, ["error", "unobserved", "zero"])
        require_choice("unlocated", self.unlocated, ["error", "drop"])
        if self.max_distance is not None and not self.max_distance > 0:
            raise OptionError(f"max_distance must be positive, not {self.max_distance!r}.")


class Assembled(NamedTuple):
    frame: pd.DataFrame
    locations: pd.DataFrame
    period: str | None
    notes: tuple[str, ...]
    zeros_added: int
    distance_unit: str | None


class Listed(NamedTuple):
    """One row for each listed pair, in the order of `keys`, which number all periods' pairs.

    `sides` are the origins and the destinations between which absent pairs count.
    """

    pairs: pd.DataFrame
    keys: Codes
    places: pd.DataFrame
    period: str | None
    periods: pd.Index
    sides: tuple[Codes, Codes]
    notes: list[str]

    def count(self, rules: Rules) -> int:
        """How many pairs a period has once it is completed."""
        if rules.max_distance is None or not has_coordinates(self.places):
            return len(self.sides[0]) * len(self.sides[1])
        return count_pairs_within(self.places, rules.max_distance)


class Completion(NamedTuple):
    """The listed pairs that stay, with their flow, and those that were added."""

    listed: int
    flow: float
    added: int
    adds_own: bool
    has_own_distance: bool


def gather(
    listings: list[Listing], locations: pd.DataFrame | None, period: str | None, rules: Rules
) -> Listed:
    notes = [] if locations is None else list(locations.attrs.get("notes", []))
    notes += [note for each in listings for note in each.notes]
    places = _resolve_ids(listings, locations, rules, notes)
    pairs = pd.concat([each.pairs for each in listings], ignore_index=True)
    times, periods = _period_codes(listings, pairs, period)
    size = len(places)
    origins, destinations = (pairs[end].cat.codes.to_numpy(np.int64) for end in OWN_COLUMNS[:2])
    keys = (times * size + origins) * size + destinations
    pairs, keys = _one_row_a_pair(listings, pairs, keys, period, rules, notes)
    # Every location to every other; but if no origin is a destination, origins to those.
    starts, ends = (np.flatnonzero(np.bincount(end)) for end in (origins, destinations))
    sides = (np.arange(size), np.arange(size)) if np.isin(starts, ends).any() else (starts, ends)
    return Listed(pairs, keys, places, period, periods, sides, notes)


def complete(listed: Listed, rules: Rules) -> Assembled:
    pairs, keys, places, period, periods, _, notes = listed
    size, every = len(places), _all_pairs(listed, rules) if rules.absent == "zero" else keys
    source_rows = _source_rows(keys, every)
    times, cells = np.divmod(every, size * size)
    frame = pd.DataFrame(
        {
            end: pd.Categorical.from_codes(codes, places.index.rename(None), validate=False)
            for end, codes in zip(OWN_COLUMNS[:2], np.divmod(cells, size), strict=True)
        }
    )
    del cells, every
    if period:
        frame[period] = periods.take(times)
    frame["flow"] = np.append(pairs["flow"].to_numpy(), 0.0)[source_rows]
    extras = [name for name in pairs.columns if name not in frame.columns]
    for name in extras:
        frame[name] = pd.api.extensions.take(pairs[name].array, source_rows, allow_fill=True)
    unit = "km" if is_spherical(places) and "distance" not in frame else None
    notes += add_distances(frame, places, rules.own_distance)
    keep = frame["flow"].notna().to_numpy() & within_limits(
        frame, rules.own, None, rules.max_distance
    )
    added = (source_rows < 0) & keep
    owns = is_own(frame)
    completion = Completion(
        listed=int((keep & ~added).sum()),
        flow=float(frame["flow"].to_numpy().sum(where=keep)),
        added=int(added.sum()),
        adds_own=bool((added & owns).any()),
        has_own_distance="distance" in frame and bool(frame["distance"][owns].notna().any()),
    )
    notes += completion_notes(pairs, completion, extras, rules)
    if not keep.any():
        raise DataError("No pair is left. " + " ".join(notes))
    frame = frame if keep.all() else frame[keep].reset_index(drop=True)
    return Assembled(frame, places, period, tuple(notes), completion.added, unit)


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
            raise DataError("A limit on distance needs distances: pass locations= or distance=.")
        distance = frame["distance"].to_numpy()
        if (unknown := np.isnan(distance) & ~owns).any():
            raise DataError(
                f"{counted(int(unknown.sum()), 'pair')} have no distance to compare with the "
                "limit. Pass locations=, or absent='unobserved' to keep only listed pairs."
            )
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
            "own_distance needs the other distances too: pass locations= or distance=."
        )
    values, note = own_distances(places, own_distance) if len(owns) else (None, "")
    if values is not None:
        distance[owns] = values[origins[owns]]
    if given:
        del frame["distance"]
    frame.insert(frame.columns.get_loc("flow") + 1, "distance", distance)
    return [note] if note else []


def _resolve_ids(
    listings: list[Listing], locations: pd.DataFrame | None, rules: Rules, notes: list[str]
) -> pd.DataFrame:
    """Put all listings on one sorted list of ids, in place, and give those locations."""
    sides = [each.pairs[end].cat.categories for each in listings for end in OWN_COLUMNS[:2]]
    used = sorted(set().union(*sides))
    remarks: list[str] = []
    if locations is None:
        known, remarks = one_spelling(*sides)
        locations = pd.DataFrame(index=known.rename("id"))
    else:
        known = locations.index[np.isfinite(points_of(locations)).all(axis=1)]
    matches, loose = match_ids(used, known)
    for note in remarks + loose:
        warn(note)
    notes += remarks + loose
    ids = pd.Index(sorted(set(matches.values())), dtype="str")
    for each in listings:
        recoded = {}
        for end in OWN_COLUMNS[:2]:
            labels = [matches.get(label) for label in each.pairs[end].cat.categories]
            recoded[end] = np.append(ids.get_indexer(labels), -1)[each.pairs[end].array.codes]
        lost = (recoded["origin"] < 0) | (recoded["destination"] < 0)
        if lost.any():
            notes.append(_unlocated(each, lost, matches, locations, rules))
        for end, codes in recoded.items():
            each.pairs[end] = pd.Categorical.from_codes(codes, ids, validate=False)
        each.pairs = each.pairs[~lost] if lost.any() else each.pairs
    places = locations.loc[ids].rename_axis("id")
    places.attrs = {}
    return places


def _unlocated(
    source: Listing,
    lost: np.ndarray,
    matches: dict[str, str],
    locations: pd.DataFrame,
    rules: Rules,
) -> str:
    ends = pd.concat([source.pairs[end][lost].astype("str") for end in OWN_COLUMNS[:2]])
    unknown = [label for label in ends.fillna("(empty)").unique() if label not in matches]
    flows = source.pairs["flow"]
    share = flows[lost].sum() / flows.sum() if flows.sum() else 0
    summary = (
        f"{counted(int(lost.sum()), 'row')} ({share:.2%} of the flow) with "
        f"{counted(len(unknown), 'unknown location')}: {listing(unknown)}"
    )
    if rules.unlocated == "drop" and not lost.all():
        return f"{source.name}: dropped {summary}."
    remedy = "Add them, with coordinates, to the locations, or pass unlocated='drop'."
    for name, column in locations.items():
        if len(set(unknown) & set(map(id_text, column.astype("str")))) > max(len(matches), 1):
            remedy = f"The locations' column {name!r} holds such ids: pass id={name!r}."
    if unknown == ["(empty)"]:
        remedy = "Fill in the ids, or pass unlocated='drop'."
    raise DataError(f"{source.where(int(lost.argmax()))}: the first of {summary}. {remedy}")


def _locate(listings: list[Listing], position: int) -> str:
    for each in listings:
        if position < len(each.pairs):
            break
        position -= len(each.pairs)
    return each.where(position)


def _period_codes(
    listings: list[Listing], pairs: pd.DataFrame, period: str | None
) -> tuple[np.ndarray, pd.Index]:
    if period is None:
        return np.zeros(len(pairs), dtype=np.int64), pd.Index([0])
    column = pairs[period]
    if column.dtype == object:
        # Files disagree on the type, as with 2010 in one and 2011p in the next.
        column = column.map(period_text, na_action="ignore").astype("str")
    periods = pd.Index(in_order(column.dropna().unique()), dtype=column.dtype)
    codes = periods.get_indexer(column)
    if (codes < 0).any():
        raise DataError(f"{_locate(listings, int(codes.argmin()))}: {period} is empty.")
    return codes, periods


def _one_row_a_pair(
    listings: list[Listing],
    pairs: pd.DataFrame,
    keys: Codes,
    period: str | None,
    rules: Rules,
    notes: list[str],
) -> tuple[pd.DataFrame, Codes]:
    """Sort the pairs, and sum or refuse those that are listed twice."""
    if (keys[1:] > keys[:-1]).all():
        return pairs, keys
    order = np.argsort(keys, kind="stable")
    pairs, keys = pairs.take(order), keys[order]
    first = np.append(True, keys[1:] != keys[:-1])
    if first.all():
        return pairs, keys
    count = counted(int((~first).sum()), "repeated row")
    extras = [name for name in pairs.columns if name not in (*OWN_COLUMNS, period)]
    groups = Grouping(np.cumsum(first) - 1, int(first.sum()))
    distinct = {name: _distinct_with(groups, pairs[name]) for name in extras}
    if rules.duplicates == "error":
        again = int(first.argmin())
        pair = pairs.iloc[again]
        splitting = [name for name in extras if distinct[name] == len(pairs)]
        splitting.sort(key=lambda name: pairs[name].nunique())
        hint = (
            f"If {splitting[0]!r} tells the periods apart, pass period={splitting[0]!r}. "
            if splitting and not period
            else ""
        )
        raise DataError(
            f"{_locate(listings, int(order[again]))}: the pair from {pair.origin} to "
            f"{pair.destination} is also in {_locate(listings, int(order[again - 1]))} ({count}). "
            f"{hint}To add repeated pairs up, pass duplicates='sum'."
        )
    varying = [name for name in extras if distinct[name] > groups.size]
    left_out = f" Left out {listing(varying)}, which differ within a pair." if varying else ""
    notes.append(f"Summed {count} into the first of each pair.{left_out}")
    totals = np.bincount(groups.codes, pairs["flow"].to_numpy())
    return pairs[first].drop(columns=varying).assign(flow=totals), keys[first]


def _distinct_with(groups: Grouping, column: pd.Series) -> int:
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return cross(groups, Grouping(codes, len(values))).size


def _all_pairs(listed: Listed, rules: Rules) -> Codes:
    places, (starts, ends), periods = listed.places, listed.sides, len(listed.periods)
    size, limit = len(places), rules.max_distance if has_coordinates(places) else None
    count = periods * listed.count(rules)
    require_memory(
        count * BYTES_PER_PAIR,
        f"Completing {size:,} locations to {count:,} pairs",
        "Keep nearby pairs only (max_distance), use larger locations, or keep just the listed "
        "pairs (absent='unobserved'). One period on its own can be computed tile by tile.",
    )
    if limit is None:
        cells = (starts[:, None] * size + ends).ravel()
    else:
        origins, destinations = pairs_within(places, limit)
        cells = np.sort(
            (origins * size + destinations)[np.isin(origins, starts) & np.isin(destinations, ends)]
        )
    return (np.arange(periods)[:, None] * size * size + cells).ravel()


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
    notes = []
    if (left := int(pairs["flow"].count() - completion.listed)) > 0:
        limits = ["own=False"] * (not rules.own) + [f"max_distance={rules.max_distance}"] * bool(
            rules.max_distance
        )
        share = 1 - completion.flow / max(pairs["flow"].sum(), np.finfo(float).tiny)
        notes.append(
            f"Left out {counted(left, 'listed pair')} ({share:.2%} of the flow) by "
            f"{' and '.join(limits)}."
        )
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
        notes.append(
            "No flow from a location to itself is listed, so all count as zero. If they are not "
            "recorded, use own=False."
        )
        if completion.has_own_distance:
            warn(notes[-1])
    return notes
