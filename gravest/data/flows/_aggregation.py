"""Add flows up over places."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gravest._base._errors import DataError, OptionError, counted, listing, require_choice, warn
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import IdColumns, id_column_names, match_ids
from gravest.data.parse._tables import load_table
from gravest.data.places._distance import has_coordinates, is_spherical, points_of
from gravest.data.places._polygons import GEOMETRY, merged_polygons
from gravest.numerics._types import Floats

from ._assemble import BYTES_PER_PAIR, add_distances
from ._pooling import left_out
from ._table import FlowTable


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
    (origins, destinations), flow = flows.codes(), flows.numbers("flow")
    if (outside := shares.sum(axis=1) == 0).any():
        share = flow[outside[origins] | outside[destinations]].sum() / flow.sum()
        names, count = listing(old.index[outside]), counted(int(outside.sum()), "location")
        lacking = f"{count} ({share:.2%} of the flow): {names}"
        if unlocated == "error" or outside.all():
            drop = Keyword("unlocated", "drop")
            raise DataError(Message("The crosswalk lacks {}. Add them, or pass {}.", lacking, drop))
        notes.append(f"Dropped, for want of a row in the crosswalk, {lacking}.")
    require_memory(
        min(len(zones) ** 2, len(flows) * (shares.nnz / len(old)) ** 2) * BYTES_PER_PAIR,
        f"Flows among {len(zones):,} zones",
        "Use fewer zones.",
    )
    totals = np.bincount(origins, flow, len(old)) + np.bincount(destinations, flow, len(old))
    size = totals + 1e-9 * (totals.mean() or 1.0)
    places = _zone_table(old, shares, size, zones)
    summed = ["flow", *id_column_names(summed)]
    layered = flows.layer_columns
    own = {"origin", "destination", *summed, *layered, *["distance"] * has_coordinates(places)}
    others = [name for name in flows.columns if name not in own]
    averaged = [name for name in others if pd.api.types.is_numeric_dtype(flows.frame[name])]
    groups = flows.frame.groupby(layered).indices.values() if layered else [slice(None)]
    parts, partial = [], 0
    for rows in groups:
        ends, mass = (
            (origins[rows], destinations[rows]),
            size[origins[rows]] * size[destinations[rows]],
        )
        held = _to_zones(np.ones(len(mass)), ends, shares).tocoo()
        held.sum_duplicates()
        starts, stops = (shares.T @ (np.bincount(end, minlength=len(old)) > 0) for end in ends)
        partial += int((held.data < (1 - 1e-9) * starts[held.row] * stops[held.col]).sum())
        part = {
            end: pd.Categorical.from_codes(codes, zones)
            for end, codes in zip(("origin", "destination"), held.coords, strict=True)
        }
        part |= {name: flows.frame[name].array[rows][:1].repeat(held.nnz) for name in layered}
        for name in summed:
            part[name] = _to_zones(flows.numbers(name)[rows], ends, shares)[held.coords]
        for name in averaged:
            values = flows.numbers(name)[rows]
            known = np.where(np.isnan(values), 0, mass)
            total, count = (
                _to_zones(each, ends, shares)[held.coords]
                for each in (np.nan_to_num(values) * known, known)
            )
            part[name] = total / np.where(count > 0, count, np.nan)
        parts.append(pd.DataFrame(part))
    frame = pd.concat(parts, ignore_index=True)
    notes.append(f"Summed the flows of {len(old):,} locations to {len(zones):,}.")
    if partial:
        notes.append(
            f"The flows of {counted(partial, 'pair')} of zones are partial sums: some of their "
            "pairs of locations are unobserved or were filtered out."
        )
        warn(notes[-1])
    notes += [f"Averaged {listing(averaged)} by the sizes of both ends."] * bool(averaged)
    notes += left_out(set(others) - set(averaged))
    notes += add_distances(frame, places, None) if has_coordinates(places) else []
    unit = "km" if is_spherical(places) else None
    return flows.with_rows(frame, *notes, locations=places, distance_unit=unit)


def _to_zones(values: Floats, ends: tuple[np.ndarray, np.ndarray], shares: Any) -> Any:
    return (
        shares.T @ sparse.csr_array((values, ends), shape=(shares.shape[0],) * 2) @ shares
    ).tocsr()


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
    members, zones = table.ids(source), table.ids(target)
    matches, notes = match_ids(places.index, members.categories)
    for note in notes:
        warn(note)
    links = pd.DataFrame({"member": members.astype("str"), "zone": zones.astype("str")})
    links["share"] = 1.0 if weight is None else table.complete_numbers(weight)
    links = links.dropna(subset="zone").merge(
        pd.DataFrame(
            {"member": list(matches.values()), "row": places.index.get_indexer(list(matches))}
        )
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
