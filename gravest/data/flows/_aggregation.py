"""Add flows up over places."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gravest._base._errors import DataError, OptionError, counted, listing, require_choice, warn
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message
from gravest._base._progress import with_progress
from gravest._base._settings import memory_budget
from gravest.data.flows.reading._assemble import BYTES_PER_PAIR, add_distances
from gravest.data.parse._ids import IdColumns, id_column_names, match_ids
from gravest.data.parse._tables import load_table
from gravest.data.parse._value_labels import matched_to
from gravest.data.places._distance import has_coordinates, is_spherical, points_of
from gravest.data.places._polygons import GEOMETRY, merged_polygons
from gravest.numerics._pairs import ListedPairs, Pairs
from gravest.numerics._types import Floats, Mask
from gravest.numerics.tiles._tiled import Tiled

from ._pooling import left_out
from ._table import ENDS, MARGIN_OF_ERROR, FlowTable

_CELLS_AT_ONCE = 4_000_000
_ONLY_MOVERS = (
    " A zone's flow to itself counts only moves between its locations; filter(own=False) leaves "
    "those pairs out."
)


def aggregate(
    flows: FlowTable,
    crosswalk: Any,
    source: IdColumns | None,
    target: IdColumns | None,
    weight: str | None,
    summed: Sequence[str],
    unlocated: str,
) -> FlowTable:
    require_choice("unlocated", unlocated, ["error", "drop"])
    shares, zones, notes = read_crosswalk(flows, crosswalk, source, target, weight)
    old = flows.locations
    if (outside := shares.sum(axis=1) == 0).any():
        notes.append(_dropped(flows.active(), outside, unlocated))
    zone_pairs = len(zones) ** 2 * max(len(flows.periods), 1) * max(len(flows.sectors), 1)
    require_memory(
        min(zone_pairs, len(flows) * (shares.nnz / len(old)) ** 2) * BYTES_PER_PAIR,
        f"Flows among {len(zones):,} zones",
        "Use fewer zones.",
    )
    totals = np.add(*flows.pairs.sums(flows.values("flow")))
    size = totals + 1e-9 * (totals.mean() or 1.0)
    places = _zone_table(old, shares, size, zones)
    summed = ["flow", *id_column_names(summed)]
    own = {*ENDS, *summed, *flows.layer_columns, *["distance"] * has_coordinates(places)}
    others = [name for name in flows.columns if name not in own]
    example = flows.active().frame
    numeric = [name for name in others if pd.api.types.is_numeric_dtype(example[name])]
    averaged = [name for name in numeric if name != MARGIN_OF_ERROR]
    zoning = _Zoning(shares, zones, size, summed, averaged, MARGIN_OF_ERROR in numeric)
    layers = [zoning.applied(layer) for layer in flows.layers()]
    frame = pd.concat([layer.frame for layer in layers], ignore_index=True)
    notes.append(f"Summed the flows of {len(old):,} locations to {len(zones):,}.")
    if partial := sum(layer.partial for layer in layers):
        notes.append(
            f"The flows of {counted(partial, 'pair')} of zones are partial sums: some of their "
            "pairs of locations are unobserved or were filtered out."
            + _ONLY_MOVERS
            * any(layer.has_only_movers for layer in layers)
        )
        warn(notes[-1])
    if idle := sum(layer.own_left_out for layer in layers):
        notes.append(f"Left out {counted(idle, 'own pair')} of zones, as none has any flow.")
    notes += [f"Averaged {listing(averaged)} by the sizes of both ends."] * bool(averaged)
    notes += left_out(set(others) - set(numeric))
    notes += add_distances(frame, places, None) if has_coordinates(places) else []
    unit = "km" if is_spherical(places) else None
    return flows.with_rows(frame, *notes, locations=places, distance_unit=unit)


def _dropped(flows: FlowTable, outside: Mask, unlocated: str) -> str:
    (origins, destinations), flow = flows.codes(), flows.numbers("flow")
    share = flow[outside[origins] | outside[destinations]].sum() / flow.sum()
    names, count = listing(flows.ids[outside]), counted(int(outside.sum()), "location")
    lacking = f"{count} ({share:.2%} of the flow): {names}"
    if unlocated == "error" or outside.all():
        drop = Keyword("unlocated", "drop")
        raise DataError(Message("The crosswalk lacks {}. Add them, or pass {}.", lacking, drop))
    return f"Dropped, for want of a row in the crosswalk, {lacking}."


class _ZonedLayer(NamedTuple):
    frame: pd.DataFrame
    partial: int
    has_only_movers: bool
    own_left_out: int


class _Zoning(NamedTuple):
    """`shares` split the locations among the `zones`, and their `size` weights the averages."""

    shares: sparse.csr_array
    zones: pd.Index
    size: Floats
    summed: list[str]
    averaged: list[str]
    has_margins: bool

    def applied(self, flows: FlowTable) -> _ZonedLayer:
        """For one period of one sector."""
        pairs = flows.pairs
        ones = pairs.spread(0, np.ones(len(self.size)))
        held = self._sums(pairs, ones).tocoo()
        held.sum_duplicates()
        starts, stops = (self.shares.T @ (count > 0) for count in pairs.sums(ones))
        is_partial = held.data < (1 - 1e-9) * starts[held.row] * stops[held.col]
        part = {
            end: pd.Categorical.from_codes(codes, self.zones)
            for end, codes in zip(ENDS, held.coords, strict=True)
        }
        part |= {name: flows.frame[name].array[:1].repeat(held.nnz) for name in flows.layer_columns}
        for name in self.summed:
            part[name] = self._sums(pairs, flows.values(name))[held.coords]
        if self.has_margins:
            # The variances of independent flows add up. One that is empty has no margin.
            squares = np.where(flows.values("flow") > 0, flows.values(MARGIN_OF_ERROR) ** 2, 0.0)
            part[MARGIN_OF_ERROR] = np.sqrt(self._sums(pairs, squares)[held.coords])
        for name in self.averaged:
            values = flows.values(name)
            mass = pairs.spread(0, self.size) * pairs.spread(1, self.size)
            total, count = (
                self._sums(pairs, np.where(np.isnan(values), 0.0, each))[held.coords]
                for each in (values * mass, mass)
            )
            part[name] = total / np.where(count > 0, count, np.nan)
        frame = pd.DataFrame(part)
        is_own = held.row == held.col
        only_movers = bool(is_own.any() and np.isnan(pairs.own(ones)).all())
        if only_movers and frame["flow"].any() and not frame["flow"][is_own].any():
            return _ZonedLayer(frame[~is_own], is_partial[~is_own].sum(), False, is_own.sum())
        return _ZonedLayer(frame, is_partial.sum(), only_movers, 0)

    def _sums(self, pairs: Pairs, values: Floats | Tiled) -> sparse.csr_array:
        shares, size = self.shares, len(self.size)
        if isinstance(pairs, ListedPairs):
            return (
                shares.T @ sparse.csr_array((values, pairs.ends), (size, size)) @ shares
            ).tocsr()
        assert isinstance(values, Tiled)
        if values.support is not None:
            ends = values.support[0].ends
            return self._sums(ListedPairs(ends, size), pairs.read(values, 0.0).at(*ends))
        tiles, every = pairs.read(values, 0.0), np.arange(size)
        step = max(int(min(memory_budget() / 64, _CELLS_AT_ONCE)) // size, 1)
        sums = np.zeros((len(self.zones),) * 2)
        for start in with_progress(range(0, size, step), "Summing to zones"):
            rows = every[start : start + step]
            reached = np.unique(shares[rows].indices)
            block = tiles.take(rows, every).to_array() @ shares
            sums[reached] += shares[rows][:, reached].T @ block
        return sparse.csr_array(sums)


def read_crosswalk(
    flows: FlowTable,
    crosswalk: Any,
    source: IdColumns | None,
    target: IdColumns | None,
    weight: str | None,
) -> tuple[Any, pd.Index, list[str]]:
    """The share of each location that goes to each zone, the zones, and notes."""
    places = flows.locations
    if isinstance(crosswalk, str) and crosswalk in places:
        crosswalk = places[crosswalk]
    if isinstance(crosswalk, Mapping | pd.Series):
        series, source, target = pd.Series(crosswalk), "source", "target"
        crosswalk = pd.DataFrame({source: series.index, target: series.array})
    if source is None or target is None:
        raise OptionError(
            "Name the crosswalk's columns: source= for the ids, target= for the zones."
        )
    table = load_table(crosswalk, [*id_column_names(source), *id_column_names(target)], {})
    labels = [table.value_labels(source)]
    (members,), ids = matched_to(places, [table.codes(source)], labels, table.notes)
    zones = table.ids(target)
    matches, notes = match_ids(ids, members.categories)
    for note in notes:
        warn(note)
    links = pd.DataFrame({"member": members.astype("str"), "zone": zones.astype("str")})
    links["share"] = 1.0 if weight is None else table.complete_numbers(weight)
    links = links.dropna(subset="zone").merge(
        pd.DataFrame({"member": list(matches.values()), "row": ids.get_indexer(list(matches))})
    )
    links = links.drop_duplicates() if weight is None else links
    if not (valid := links["share"] >= 0).all():
        raise DataError(f"The weight of {listing(links['member'][~valid])} is missing or negative.")
    totals = links.groupby("member")["share"].transform("sum")
    if weight is None and (totals > 1).any():
        raise DataError(
            f"The crosswalk puts {listing(links['member'][totals > 1].unique())} in several zones. "
            "Name the column that says how to split it: weight=."
        )
    if weight is not None and not np.allclose(totals, 1, atol=1e-3):
        notes.append(f"Rescaled {weight!r} to sum to one for each location.")
    links = links.assign(share=links["share"] / totals).query("share > 0")
    codes, labels = pd.factorize(links["zone"], sort=True)
    shares = sparse.csr_array(
        (links["share"], (links["row"], codes)), shape=(len(places), len(labels))
    )
    return shares, labels.rename(None), [*table.notes, *notes]


def _zone_table(old: pd.DataFrame, shares: Any, size: Floats, zones: pd.Index) -> pd.DataFrame:
    """Zones lie at the centre of their members, weighted by flows, and have their summed area."""
    places = pd.DataFrame(index=zones.rename("id"))
    if has_coordinates(old):
        x, y, *z = (shares.T @ (points_of(old) * size[:, None])).T / (shares.T @ size)
        if is_spherical(old):
            places["lat"], places["lon"] = np.degrees(
                [np.arctan2(z[0], np.hypot(x, y)), np.arctan2(y, x)]
            )
        else:
            places["x"], places["y"] = x, y
    if "area" in old:
        places["area"] = shares.T @ old["area"].to_numpy(np.float64)
    if (polygons := merged_polygons(old, shares)) is not None:
        places[GEOMETRY] = polygons
    return places
