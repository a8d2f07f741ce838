"""A layer of points or polygons, as a table of locations with coordinates and areas."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data._storage_types import plain_frame
from gravest.data.parse._grids import header_key
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import Table
from gravest.data.parse.formats._layers import could_be_degrees

from ._polygons import GEOMETRY, areas_on_globe, centres_on_globe, centres_on_plane, union_of

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# Names of columns, from the likeliest to hold ids. Programs add FID and OBJECTID as row numbers.
_ID_NAMES = (
    r"geoid\d*",
    r"id|location|code|fips|iata|iso3?",
    r"(?!fid$|objectid).*(id|code|cd)\d*",
)


def is_layer(source: object) -> bool:
    return type(source).__name__ == "GeoDataFrame" and bool(
        getattr(source, "active_geometry_name", None)
    )


def attributes_of(layer: "GeoDataFrame", name: str) -> Table:
    if not is_layer(layer) or (layer.geometry.isna() | layer.geometry.is_empty).all():
        raise DataError(f"{name} has no points or polygons.")
    frame = plain_frame(pd.DataFrame(layer.drop(columns=layer.geometry.name)))
    if any(label is not None and label not in frame for label in frame.index.names):
        frame = frame.reset_index()
    return Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def likely_id(table: Table) -> str:
    """A column that tells the shapes apart; among several, the one most like an id by name."""
    columns = [
        name
        for name, cells in table.frame.items()
        if not cells.hasnans and (cells.dtype.kind != "f" or (cells % 1 == 0).all())
    ]
    unique = [name for name in columns if table.frame[name].is_unique]
    usual = [name for name in columns if re.fullmatch("|".join(_ID_NAMES[:2]), header_key(name))]
    named = [n for pattern in _ID_NAMES for n in unique if re.fullmatch(pattern, header_key(n))]
    texts = [name for name in unique if table.frame[name].dtype.kind not in "iuf"]
    if not (fitting := named or usual or texts or unique):
        problem = f"{table.name} has no column that tells its shapes apart."
        names = listing(table.frame.columns, 15) or "none"
        raise DataError(Message("{} Pass {}. Its columns: {}.", problem, Keyword("id"), names))
    table.notes.append(f"{table.name}: the ids are its column {fitting[0]!r}.")
    return fitting[0]


def add_shapes(
    table: Table, layer: "GeoDataFrame", id: IdColumns, given: dict[str, str | None], scale: float
) -> dict[str, str | None]:
    """Add the polygons, and the coordinates and areas that are not `given`, to the table.

    Gives the column for each of those. `scale` turns planar lengths into kilometres.
    """
    import shapely

    on_globe = not given["x"] and _is_on_globe(layer, table, bool(given["lat"]))
    shapes = _in_degrees(layer, table.name) if on_globe else layer.geometry.to_numpy()
    shapes = _one_for_each_id(table, shapely.force_2d(shapes), id)
    columns: dict[str, np.ndarray] = {}
    if not (given["lat"] or given["x"]):
        centres = centres_on_globe(shapes) if on_globe else centres_on_plane(shapes)
        columns |= dict(zip(("lon", "lat") if on_globe else ("x", "y"), centres.T, strict=True))
    if not on_globe:
        shapes = shapely.transform(shapes, lambda points: scale * points)
    are_polygons = bool((shapely.area(shapes) > 0).any())
    if are_polygons and not given["area"] and (on_globe or columns):
        areas = areas_on_globe(shapes) if on_globe else shapely.area(shapes)
        columns["area"] = np.where(areas > 0, areas, np.nan)
    if are_polygons and columns:
        measured = {"area": "areas", "lat": "centres", "x": "centres"}
        what = " and ".join(measured[role] for role in columns if role in measured)
        table.notes.append(f"{table.name}: took the {what} from its polygons.")
    roles = {role: table.column(name) if name else None for role, name in given.items()}
    # Under names that no column of the file has, as its own AREA may be in any unit.
    for role, values in columns.items():
        roles[role] = f"{role} of the shape"
        table.frame[roles[role]] = values
    if are_polygons:
        table.frame[GEOMETRY] = shapes
    return roles


def _is_on_globe(layer: "GeoDataFrame", table: Table, has_latitudes: bool) -> bool:
    system = layer.crs
    if system is not None and system.geodetic_crs is not None and "ndefined" not in system.name:
        return True
    are_degrees = could_be_degrees(layer)
    if not has_latitudes:
        taken = (
            "degrees" if are_degrees else Message("planar; {} names their unit", Keyword("unit"))
        )
        problem = f"{table.name} names no reference system (as a shapefile's .prj does)"
        table.notes.append(Message("{}, so its coordinates are taken as {}.", problem, taken))
        warn(table.notes[-1])
    return are_degrees


def _in_degrees(layer: "GeoDataFrame", name: str) -> np.ndarray:
    from pyproj.exceptions import ProjError

    shapes = layer.geometry
    try:
        if shapes.crs is not None and "ndefined" not in shapes.crs.name:
            shapes = shapes.to_crs(4326)
    except ProjError as error:
        raise DataError(f"{name}: its coordinates cannot be turned into degrees: {error}") from None
    if not could_be_degrees(shapes):
        raise DataError(
            f"{name}: its coordinates do not fit the reference system that it names, "
            f"{layer.crs.name}. Correct that system in the file."
        )
    return shapes.to_numpy()


def _one_for_each_id(table: Table, shapes: np.ndarray, id: IdColumns) -> np.ndarray:
    """Polygons that share an id, such as islands, are parts of one location."""
    import shapely

    codes = pd.Series(table.ids(id).codes)
    again = codes.duplicated().to_numpy()
    if not again.any() or (codes < 0).any() or not (shapely.area(shapes) > 0).any():
        return shapes
    merged = shapes.copy()
    for rows in codes.groupby(codes).indices.values():
        if len(rows) > 1:
            merged[rows[0]] = union_of(shapes[rows])
    counts = table.frame.groupby(codes.to_numpy()).nunique(dropna=False).max()
    keys = set(map(table.column, id_column_names(id)))
    varying = [name for name in counts.index[counts > 1] if name not in keys]
    left_out = f" Left out {listing(varying)}, which differ among them." if varying else ""
    joined = counted(int(again.sum()), "polygon")
    table.notes.append(f"{table.name}: merged {joined} into others with the same id.{left_out}")
    warn(table.notes[-1])
    table.frame = table.frame[~again].drop(columns=varying)
    return merged[~again]
