"""Distances between locations, and from a location to itself."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing, require_between, warn
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import align_series
from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._tiled import Cells, Constant, Patched, Tiled

EARTH_RADIUS_KM = 6371.0
OwnDistance: TypeAlias = float | Mapping[Any, float] | pd.Series | None
_BLOCK = 1_000_000
_COUNTED = 300_000_000
_SAMPLED = 500


def is_spherical(locations: pd.DataFrame) -> bool:
    return {"lat", "lon"} <= set(locations.columns)


def has_coordinates(locations: pd.DataFrame) -> bool:
    return is_spherical(locations) or {"x", "y"} <= set(locations.columns)


def unit_vectors(lat: Any, lon: Any) -> Floats:
    lat, lon = (np.radians(np.asarray(degrees, dtype=np.float64)) for degrees in (lat, lon))
    if np.abs(lat).max(initial=0) > np.pi / 2:
        raise DataError("A latitude is beyond 90 degrees. Are latitude and longitude swapped?")
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def points_of(locations: pd.DataFrame) -> Floats:
    """Points whose straight-line distances order the pairs as the true distances do."""
    if not has_coordinates(locations):
        raise DataError(
            Message(
                "This needs coordinates: pass {}, from gv.read_locations.", Keyword("locations")
            )
        )
    if is_spherical(locations):
        return unit_vectors(locations["lat"], locations["lon"]) * EARTH_RADIUS_KM
    return locations[["x", "y"]].to_numpy(np.float64)


def pair_distances(locations: pd.DataFrame, origins: Codes, destinations: Codes) -> Floats:
    """Great-circle kilometres from `lat` and `lon`, or straight lines from `x` and `y`."""
    axes = np.ascontiguousarray(points_of(locations).T)
    lengths = np.empty(len(origins))
    for start in range(0, len(origins), _BLOCK):
        part = slice(start, start + _BLOCK)
        squares = sum((axis[origins[part]] - axis[destinations[part]]) ** 2 for axis in axes)
        lengths[part] = _along_surface(np.sqrt(squares), locations)
    return lengths


def tiled_distances(locations: pd.DataFrame) -> Tiled:
    """`pair_distances` between all locations."""
    from gravest.numerics.tiles._lengths import Lengths

    return _along_surface(Lengths(np.ascontiguousarray(points_of(locations).T)), locations)


def _along_surface(lengths: Any, locations: pd.DataFrame) -> Any:
    """From chord to arc: the haversine formula."""
    if not is_spherical(locations):
        return lengths
    return np.arcsin(np.minimum(lengths / (2 * EARTH_RADIUS_KM), 1.0)) * (2 * EARTH_RADIUS_KM)


def neighbor_tree(points: Floats) -> Any:
    from scipy.spatial import KDTree

    return KDTree(points)


def count_pairs_within(locations: pd.DataFrame, limit: float) -> int:
    """Estimated from a sample if they are so many that counting would be slow."""
    points = points_of(locations)
    tree = neighbor_tree(points)
    if len(points) ** 2 > _COUNTED:
        sample = points[np.random.default_rng(0).choice(len(points), _SAMPLED, replace=False)]
        estimate = int(neighbor_tree(sample).count_neighbors(tree, limit)) * len(points) // _SAMPLED
        if estimate > _COUNTED:
            return estimate
    return int(tree.count_neighbors(tree, limit))


def pairs_within(locations: pd.DataFrame, limit: float) -> tuple[Codes, Codes]:
    """All ordered pairs at most `limit` apart, own pairs included, without visiting the rest."""
    # A chord is shorter than its arc, so the search misses nothing.
    near = (
        neighbor_tree(points_of(locations)).query_pairs(limit * (1 + 1e-9), output_type="ndarray").T
    )
    near = near[:, pair_distances(locations, *near) <= limit]
    own = np.arange(len(locations))
    return np.concatenate([near[0], near[1], own]), np.concatenate([near[1], near[0], own])


def own_distances(locations: pd.DataFrame, given: OwnDistance) -> tuple[Floats | None, str]:
    """Each location's distance to itself, and a note on where it comes from."""
    if given is not None:
        values = align_series(given, locations.index, "own_distance").to_numpy()
        if not (values > 0).all():
            raise DataError("own_distance must be positive.")
        return values, "Own distances are as given."
    if "area" not in locations or not pd.api.types.is_numeric_dtype(locations["area"]):
        return None, ""
    areas = locations["area"].to_numpy(np.float64, na_value=np.nan)
    if not (areas > 0).all():
        raise DataError(
            f"The area of {listing(locations.index[~(areas > 0)])} is missing or not positive. "
            "Correct it, or give own_distance."
        )
    # The mean distance from the centre of a disc to its points.
    values = 2 / 3 * np.sqrt(areas / np.pi)
    if has_coordinates(locations) and len(locations) > 2:
        points = points_of(locations)
        ratio = np.median(values) / np.median(neighbor_tree(points).query(points, k=2)[0][:, 1])
        if np.isfinite(ratio) and ratio > 10:
            problem = (
                f"The areas imply own distances {ratio:,.0f} times the distance to the nearest "
                "neighbour, so their unit is wrong."
            )
            option = Keyword("area_unit", bare=True)
            raise DataError(Message("{} Pass {}, such as 'm2'.", problem, option))
        if ratio < 1e-3 and not is_spherical(locations):
            warn(
                f"The areas imply own distances {ratio:.1g} times the distance to the nearest "
                "neighbour. If areas and coordinates differ in unit, name both units."
            )
    unit = "km²" if is_spherical(locations) else "squared units of distance"
    return values, f"Own distances are 2/3 of the radius of a disc with each area, in {unit}."


def complete_distances(held: Tiled | None, locations: pd.DataFrame) -> Tiled:
    """`held` is NaN where it has no distance."""
    size = len(locations)
    values: Any = Constant(np.nan, (size, size)) if held is None else held
    own, diagonal = values.diagonal(), Cells.diagonal(size)
    if Patched(np.isnan(values), diagonal, 0.0).any():
        apart = tiled_distances(locations)
        values = apart if held is None else np.where(np.isnan(values), apart, values)  # type: ignore[call-overload]
    if not (own > 0).all() and (default := own_distances(locations, None)[0]) is not None:
        own = np.where(own > 0, own, default)
    return Patched(values, diagonal, own)


def require_limits(low: float | None, high: float | None) -> None:
    if low is not None:
        require_between("min_distance", low, 0, closed="low")
    if high is not None and high != np.inf:
        require_between("max_distance", high, low or 0, closed="low")


def is_between(distance: Any, low: float | None, high: float | None) -> Any:
    return (distance >= (low or 0.0)) & (distance <= (np.inf if high is None else high))


def cost_of_round_trips(minutes: Floats, hours: float) -> Floats:
    """`H / (H - t)` for a round trip of t in a day of H; infinite if it takes the whole day."""
    working = hours - minutes / 60
    with np.errstate(divide="ignore"):
        return np.where(working <= 0, np.inf, hours / working)
