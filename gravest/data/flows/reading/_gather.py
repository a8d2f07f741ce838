"""From listings to one row for each listed pair: match the locations, and settle repeats."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    counted,
    listing,
    require_choice,
    require_keywords,
    warn,
)
from gravest._base._messages import Keyword, Message, joined
from gravest.data.flows.meaning._overlaps import find_overlaps
from gravest.data.flows.meaning._own_pairs import own_pairs_note, without_own_flow
from gravest.data.flows.meaning._rejected import rejected_pairs
from gravest.data.flows.meaning._repeats import Repeats
from gravest.data.flows.meaning._selection import doubt_spellings
from gravest.data.flows.meaning._spelling import choose_spelling
from gravest.data.parse._ids import as_ids, id_text, match_ids, one_spelling
from gravest.data.parse._periods import in_order, period_text
from gravest.data.parse._value_labels import ID_LABEL, tell, with_labels
from gravest.data.places._distance import (
    OwnDistance,
    count_pairs_within,
    has_coordinates,
    points_of,
)
from gravest.numerics._types import Codes, Mask
from gravest.numerics.effects._graph import Grouping, cross

from ._listing import ONLY_LISTED, OWN_COLUMNS, SECTOR, Listing


class RuleOptions(TypedDict, total=False):
    """The keywords that the special readers share with `read_flows`."""

    absent: str
    duplicates: str
    missing: str
    unlocated: str
    own: bool | None
    own_distance: OwnDistance
    max_distance: float | None


@dataclass(frozen=True)
class Rules:
    """What the user has said about the gaps and oddities of a file."""

    absent: str = "zero"
    duplicates: str = "error"
    missing: str = "error"
    unlocated: str = "error"
    own: bool | None = None
    own_distance: OwnDistance = None
    max_distance: float | None = None
    counts_rows: bool = False

    @classmethod
    def of(cls, options: RuleOptions) -> "Rules":
        require_keywords(options, RuleOptions)
        return cls(**options)

    @property
    def every_pair(self) -> bool:
        """Whether the result pairs each listed origin with each listed destination."""
        return self.absent == "zero" and self.max_distance is None and self.unlocated == "error"

    @property
    def allows_own(self) -> bool:
        return self.own is None or bool(self.own)

    def __post_init__(self) -> None:
        require_choice("absent", self.absent, ["zero", "unobserved"])
        require_choice("duplicates", self.duplicates, ["error", "sum"])
        require_choice("missing", self.missing, ["error", "unobserved", "zero"])
        require_choice("unlocated", self.unlocated, ["error", "drop"])
        if self.own is not None and not isinstance(self.own, bool | int | np.bool_):
            raise OptionError(f"own must be True or False, not {self.own!r}.")
        if self.max_distance is not None and not self.max_distance > 0:
            raise OptionError(f"max_distance must be positive, not {self.max_distance!r}.")


class Listed(NamedTuple):
    """One row for each listed pair, in the order of `keys`, which number the pairs of all
    layers. A layer is one sector in one period, and the sectors run within the periods.

    `sides` are the origins and the destinations between which absent pairs count, but for
    those with the keys `rejected`.
    """

    pairs: pd.DataFrame
    keys: Codes
    places: pd.DataFrame
    period: str | None
    periods: pd.Index
    sides: tuple[Codes, Codes]
    notes: list[str]
    sector: str | None
    sectors: pd.Index
    rejected: Codes

    @property
    def layers(self) -> int:
        return len(self.periods) * len(self.sectors)

    def unrecorded_own(self, rules: Rules) -> Mask:
        """The layers whose own pairs are left out because none has any flow."""
        if rules.own is not None:
            return np.zeros(self.layers, dtype=bool)
        is_own = self.pairs["origin"].array.codes == self.pairs["destination"].array.codes
        layers = self.keys // len(self.places) ** 2
        return without_own_flow(layers, is_own, self.pairs["flow"].to_numpy(), self.layers)

    def tell_of_own_pairs(self, count: int, layers: Mask, notes: list[str]) -> None:
        names = []
        for layer in () if layers.all() else np.flatnonzero(layers):
            period, sector = divmod(layer, len(self.sectors))
            parts = [self.periods[period]] * bool(self.period)
            parts += [self.sectors[sector]] * bool(self.sector)
            names.append(", ".join(map(period_text, parts)))
        if count:
            tell(own_pairs_note(count, names), notes)

    def count(self, rules: Rules) -> int:
        """How many pairs a layer has once it is completed."""
        if rules.max_distance is None or not has_coordinates(self.places):
            return len(self.sides[0]) * len(self.sides[1])
        return count_pairs_within(self.places, rules.max_distance)


def gather(
    listings: list[Listing],
    locations: pd.DataFrame | None,
    period: str | None,
    rules: Rules,
    sector: str | None = None,
) -> Listed:
    notes = [] if locations is None else list(locations.attrs.get("notes", []))
    notes += [note for each in listings for note in each.notes]
    locations, names = choose_spelling(listings, locations, notes)
    places = _resolve_ids(listings, locations, rules, notes)
    if names:
        places[ID_LABEL] = pd.Index(places.index.map(names), dtype="str")
    pairs = pd.concat([each.pairs for each in listings], ignore_index=True)
    times, periods = _period_codes(listings, pairs, period)
    kinds, sectors = _period_codes(listings, pairs, sector)
    layers = times * len(sectors) + kinds if sector else times
    size = len(places)
    origins, destinations = (pairs[end].cat.codes.to_numpy(np.int64) for end in OWN_COLUMNS[:2])
    keys = (layers * size + origins) * size + destinations
    pairs, keys = _one_row_a_pair(listings, pairs, keys, period, sector, rules, notes)
    # Every location to every other; but if no origin is a destination, origins to those.
    starts, ends = (np.flatnonzero(np.bincount(end)) for end in (origins, destinations))
    sides = (np.arange(size), np.arange(size)) if np.isin(starts, ends).any() else (starts, ends)
    listed = Listed(pairs, keys, places, period, periods, sides, notes, sector, sectors, keys[:0])
    if sector:
        doubt_spellings(pd.Index(sectors.astype("str")), sector, notes)
    if sector and not rules.counts_rows:
        _doubt_sectors(listed)
    return _without_rejected(listed, listings) if rules.absent == "zero" else listed


def _doubt_sectors(listed: Listed) -> None:
    cells = len(listed.places) ** 2
    layers, pairs = np.divmod(listed.keys, cells)
    periods, sectors = np.divmod(layers, len(listed.sectors))
    names = list(map(period_text, listed.sectors))
    flow = listed.pairs["flow"].to_numpy()
    if (overlaps := find_overlaps(periods * cells + pairs, sectors, flow, names)).sums:
        remedy = Message("Leave out what is a sum with {}.", Keyword("where"))
        tell(joined([overlaps.described(SECTOR), remedy]), listed.notes)


def _without_rejected(listed: Listed, listings: list[Listing]) -> Listed:
    """The pairs that a condition rejected must not come back as zeros."""
    frames = [each.rejected for each in listings if each.rejected is not None]
    if not frames:
        return listed
    layers = [(listed.period, listed.periods), (listed.sector, listed.sectors)]
    rejected = rejected_pairs(frames, listed.places.index, layers, listed.keys, listed.sides)
    if rejected.is_partial:
        said = (
            "The condition rejects whole pairs, and cannot be tried on those that are added as "
            "zeros. To test every pair, move that part of it to filter(where=...)"
        )
        tell(Message("{}; to add no zeros, pass {}.", said, ONLY_LISTED), listed.notes)
    return listed._replace(rejected=rejected.keys, sides=rejected.sides)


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
    elif not has_coordinates(locations):
        known = locations.index
    else:
        known = locations.index[np.isfinite(points_of(locations)).all(axis=1)]
    matches, loose = match_ids(used, known)
    for note in remarks + loose:
        warn(note)
    notes += remarks + loose
    ids = pd.Index(sorted(set(matches.values())), dtype="str")
    # One of several files may be wholly outside, as a LODES aux file is.
    has_rest = (
        rules.unlocated == "drop"
        and len(listings) > 1
        and any(
            each.pairs[list(OWN_COLUMNS[:2])].isin(list(matches)).all(axis=1).any()
            for each in listings
        )
    )
    for each in listings:
        recoded = {}
        for end in OWN_COLUMNS[:2]:
            labels = [matches.get(label) for label in each.pairs[end].cat.categories]
            recoded[end] = np.append(ids.get_indexer(labels), -1)[each.pairs[end].array.codes]
        lost = (recoded["origin"] < 0) | (recoded["destination"] < 0)
        if lost.any():
            notes.append(_unlocated(each, lost, matches, locations, rules, has_rest))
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
    has_rest: bool,
) -> str:
    ends = pd.concat([source.pairs[end][lost].astype("str") for end in OWN_COLUMNS[:2]])
    unknown = [label for label in ends.fillna("(empty)").unique() if label not in matches]
    flows = source.pairs["flow"]
    share = flows[lost].sum() / flows.sum() if flows.sum() else 0
    summary = (
        f"{counted(int(lost.sum()), 'row')} ({share:.2%} of the flow) with "
        f"{counted(len(unknown), 'unknown location')}: {listing(unknown)}"
    )
    if rules.unlocated == "drop" and (has_rest or not lost.all()):
        return f"{source.name}: dropped {summary}."
    drop = Keyword("unlocated", "drop")
    add = "Add them, with coordinates," if has_coordinates(locations) else "Add them"
    remedy = Message("{} to the locations, or pass {}.", add, drop)
    for name, column in locations.items():
        if len(set(unknown) & set(map(id_text, column.astype("str")))) > max(len(matches), 1):
            remedy = Message(
                "The locations' column {} holds such ids: pass {}.", repr(name), Keyword("id", name)
            )
    if unknown == ["(empty)"]:
        remedy = Message("Fill in the ids, or pass {}.", drop)
    where = source.where(int(lost.argmax()))
    raise DataError(Message("{}: the first of {}. {}", where, summary, remedy))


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
    sector: str | None,
    rules: Rules,
    notes: list[str],
) -> tuple[pd.DataFrame, Codes]:
    """Sort the pairs, and sum or refuse those that are listed twice."""
    spare = list({name for each in listings for name in each.spare} - {period})
    if (keys[1:] > keys[:-1]).all():
        return pairs.drop(columns=spare), keys
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    first = np.append(True, keys[1:] != keys[:-1])
    if first.all():
        return pairs.drop(columns=spare).take(order), keys
    count = counted(int((~first).sum()), "repeated row")
    extras = [name for name in pairs.columns if name not in (*OWN_COLUMNS, period, sector)]
    groups = Grouping(np.cumsum(first) - 1, int(first.sum()))
    others = {} if rules.counts_rows else _as_in_the_source(listings, pairs[extras], order)
    pairs = pairs.drop(columns=spare).take(order)
    flow = pairs["flow"].to_numpy()
    repeats = Repeats(groups, flow, others, listings[0].condition, bool(period), bool(sector))
    if rules.duplicates == "error" and not rules.counts_rows:
        again = int(first.argmin())
        pair = pairs.iloc[again]
        problem = (
            f"{_locate(listings, int(order[again]))}: the pair from {pair.origin} to "
            f"{pair.destination} is also in {_locate(listings, int(order[again - 1]))} ({count})."
        )
        raise DataError(joined([problem, repeats.advice()]))
    varying = [n for n in extras if n in pairs and _distinct_with(groups, pairs[n]) > groups.size]
    left_out = f" Left out {listing(varying)}, which differ within a pair." if varying else ""
    notes.append(f"Summed {count} into the first of each pair.{left_out}")
    if doubts := repeats.doubts():
        tell(doubts, notes)
    totals = np.bincount(groups.codes, flow)
    return pairs[first].drop(columns=varying).assign(flow=totals), keys[first]


def _as_in_the_source(
    listings: list[Listing], extras: pd.DataFrame, order: Codes
) -> dict[str, pd.Series]:
    """Columns with the names and the value labels by which a condition knows them."""
    columns = {}
    starts = np.cumsum([0, *(len(each.pairs) for each in listings)])
    for name, column in extras.items():
        if any(each.labels.get(name) for each in listings):
            parts = [as_ids(column.iloc[start:stop]) for start, stop in pairwise(starts)]
            parts = with_labels(parts, [each.labels.get(name) for each in listings])
            column = pd.concat([pd.Series(part).astype("str") for part in parts])
        original = str(name).removesuffix("_source")
        was_renamed = original in (*OWN_COLUMNS, SECTOR, "distance")
        columns[original if was_renamed else str(name)] = column.take(order)
    return columns


def _distinct_with(groups: Grouping, column: pd.Series) -> int:
    codes, values = pd.factorize(column, use_na_sentinel=False)
    return cross(groups, Grouping(codes, len(values))).size
