"""The centres and areas of polygons, and the column in which locations carry them.

That column holds shapely objects, in the locations' own coordinates: degrees, or `x` and `y`.
"""

import importlib.util
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gravest.numerics._types import Floats

from ._distance import has_coordinates, is_spherical, unit_vectors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

GEOMETRY = "geometry"
# Half the widest gap that is closed in a merged polygon, over the side of a square of its area.
_CRACK = 0.003


def centres_on_globe(shapes: np.ndarray) -> Floats:
    """Longitudes and latitudes of the centroids, each in an equal-area projection about its own
    shape, so that neither the poles nor the 180th meridian distort it.
    """
    import shapely

    shapes = shapely.force_2d(shapes)
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    points = unit_vectors(corners[:, 1].clip(-90, 90), corners[:, 0])
    sums = np.column_stack([np.bincount(owners, axis, len(shapes)) for axis in points.T])
    lon, lat = np.arctan2(sums[:, 1], sums[:, 0]), np.arctan2(sums[:, 2], np.hypot(*sums.T[:2]))
    up = unit_vectors(np.degrees(lat), np.degrees(lon))
    east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
    north = np.cross(up, east)
    x, y, z = (np.einsum("ij,ij->i", points, axis[owners]) for axis in (east, north, up))
    flat = np.column_stack([x, y]) * np.sqrt(2 / np.maximum(1 + z, 1e-9))[:, None]
    x, y = centres_on_plane(shapely.set_coordinates(shapes.copy(), flat)).T[:, :, None]
    squared = x**2 + y**2
    centres = (1 - squared / 2) * up + np.sqrt(1 - squared / 4) * (x * east + y * north)
    x, y, z = centres.T
    degrees = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
    is_point = shapely.get_type_id(shapes) == shapely.GeometryType.POINT
    degrees[is_point] = centres_on_plane(shapes[is_point])
    return degrees


def centres_on_plane(shapes: np.ndarray) -> Floats:
    """NaN where a shape is missing or empty."""
    import shapely

    return shapely.bounds(shapely.centroid(shapes))[:, :2]


def areas_on_globe(shapes: np.ndarray) -> Floats:
    """In km², on the WGS 84 ellipsoid."""
    import pyproj
    import shapely

    globe = pyproj.Geod(ellps="WGS84")
    rings, owners, is_hole = rings_of(shapes)
    sizes = [abs(globe.polygon_area_perimeter(*shapely.get_coordinates(r).T)[0]) for r in rings]
    signed = np.where(is_hole, -1e-6, 1e-6) * sizes
    return np.asarray(np.bincount(owners, signed, len(shapes)), float)


def rings_of(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each closed line of the polygons, the shape that it belongs to, and whether it is a hole."""
    import shapely

    # Twice, as a collection may hold polygons of several parts.
    members, owners = shapely.get_parts(shapes, return_index=True)
    parts, of_member = shapely.get_parts(members, return_index=True)
    rings, of_part = shapely.get_rings(parts, return_index=True)
    return rings, owners[of_member[of_part]], np.diff(of_part, prepend=-1) == 0


def union_of(shapes: np.ndarray) -> object:
    import shapely

    return shapely.union_all(shapely.make_valid(shapes))


def polygons_of(locations: pd.DataFrame) -> np.ndarray | None:
    """The locations' polygons, if they have any that lie where their coordinates do."""
    if not (_holds_shapes(locations) and has_coordinates(locations)):
        return None
    import shapely

    shapes = locations[GEOMETRY].to_numpy(object, na_value=None)
    x, y = locations[["lon", "lat"] if is_spherical(locations) else ["x", "y"]].to_numpy().T
    west, south, east, north = shapely.bounds(shapes).T
    x = np.where(x < west, x + 360, x) if is_spherical(locations) else x
    inside = (west <= x) & (x <= east) & (south <= y) & (y <= north) & (shapely.area(shapes) > 0)
    return shapes if inside.sum() > np.isfinite(x).sum() / 2 else None


def merged_polygons(locations: pd.DataFrame, shares: "csr_array") -> np.ndarray | None:
    """The polygon of each zone, unless a location is split among zones."""
    if (shapes := polygons_of(locations)) is None or (shares.data < 1 - 1e-9).any():
        return None
    by_zone = shares.tocsc()
    merged = np.empty(shares.shape[1], object)
    merged[:] = [union_of(shapes[rows]) for rows in np.split(by_zone.indices, by_zone.indptr[1:-1])]
    return _without_cracks(merged)


def _without_cracks(shapes: np.ndarray) -> np.ndarray:
    """Neighbours that were simplified apart leave slivers, which a map would draw as borders."""
    import shapely

    reach = _CRACK * np.sqrt(shapely.area(shapes))
    swollen = shapely.buffer(shapes, reach, join_style="mitre")
    return shapely.buffer(swollen, -reach, join_style="mitre")


def with_binary_polygons(locations: pd.DataFrame) -> pd.DataFrame:
    """For a file: the polygons as well-known binary."""
    if not _holds_shapes(locations):
        return locations
    import shapely

    shapes = locations[GEOMETRY].to_numpy(object, na_value=None)
    return pd.DataFrame(locations).assign(**{GEOMETRY: shapely.to_wkb(shapes)})


def with_polygons_restored(locations: pd.DataFrame) -> pd.DataFrame:
    """Without shapely they stay binary, and maps show points."""
    if not isinstance(_first_shape(locations), bytes) or not importlib.util.find_spec("shapely"):
        return locations
    import shapely

    stored = locations[GEOMETRY].to_numpy(object, na_value=None)
    shapes = shapely.from_wkb(stored, on_invalid="ignore")
    is_whole = (pd.isna(shapes) == pd.isna(stored)).all()
    return locations.assign(**{GEOMETRY: shapes}) if is_whole else locations


def _holds_shapes(locations: pd.DataFrame) -> bool:
    return hasattr(_first_shape(locations), "geom_type")


def _first_shape(locations: pd.DataFrame) -> object:
    return next(iter(locations[GEOMETRY].dropna()), None) if GEOMETRY in locations else None
