"""Read the table of locations: ids, coordinates and areas."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    listing,
    require_choice,
    warn,
)
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message, Topic, joined, parts_of
from gravest.data.parse._grids import header_key
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import FileOptions, Source, Table, is_path, load_table, request_of
from gravest.data.parse._value_labels import ID_CODE, ID_LABEL
from gravest.data.parse.formats._layers import read_layer
from gravest.data.parse.formats._recognise import holds_shapes

from ._shapes import add_shapes, attributes_of, is_layer, likely_id

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

KM_PER_UNIT = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "ft": 0.0003048}
_KM2_PER_UNIT = {"km2": 1.0, "m2": 1e-6, "ha": 0.01, "mi2": 1.609344**2}
_USUAL_NAMES = {
    "id": ("id", "geoid", "location", "code", "fips", "iata", "iso3", "iso"),
    "lat": ("lat", "latitude", "intptlat", "blklatdd"),
    "lon": ("lon", "longitude", "long", "lng", "intptlong", "intptlon", "blklondd"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "area": ("area",),
}


@shows_keywords()
def read_locations(
    source: Source,
    *,
    id: IdColumns | None = None,
    lat: str | None = None,
    lon: str | None = None,
    x: str | None = None,
    y: str | None = None,
    unit: str | None = None,
    area: str | None = None,
    area_unit: str | None = None,
    **options: Unpack[FileOptions],
) -> pd.DataFrame:
    """Read locations from a file or data frame, for the `locations` of `read_flows`.

        places = gv.read_locations("places.csv", id="GEOID", lat="INTPTLAT", lon="INTPTLONG")

    The result is a data frame indexed by id (text), with columns `lat` and `lon` or `x` and
    `y`, `area` if there is one, and the source's other columns. Columns with usual names
    (`id`, `latitude`, `lon`, `x`, `area`, ...) need not be named; the id defaults to the first.

    GeoJSON, a GeoPackage, a shapefile (also zipped) or a GeoDataFrame gives `lat`, `lon` and
    `area` (km²) from its shapes, and keeps polygons in the column `geometry`, for maps.

    Args:
        id: The id's column, a list of columns to join, or `{column: width}` to pad and join.
        lat, lon: Columns in degrees. Distances will be great-circle kilometres.
        x, y: Projected coordinates. Distances will be in their unit, unless `unit` is given.
        unit: "m", "km", "mi" or "ft": converts `x` and `y` to kilometres.
        area: The column from which own distances are computed.
        area_unit: "km2", "m2", "ha" or "mi2": converts it to km². Without it, the area is
            taken to be in squared units of distance.
        options: `encoding`, `decimal` and `sheet`, for a file that leaves them unclear.
    """
    given = {"lat": lat, "lon": lon, "x": x, "y": y, "area": area}
    return load_locations(source, id, given, unit, area_unit, options, needs_coordinates=True)


def load_locations(
    source: Source,
    id: IdColumns | None,
    given: dict[str, str | None],
    unit: str | None,
    area_unit: str | None,
    options: FileOptions,
    needs_coordinates: bool,
) -> pd.DataFrame:
    """`given` has the columns that the user named for `lat`, `lon`, `x`, `y` and `area`."""
    given = dict.fromkeys(("lat", "lon", "x", "y", "area")) | given
    lat, x, area = given["lat"], given["x"], given["area"]
    if bool(lat) != bool(given["lon"]) or bool(x) != bool(given["y"]) or (lat and x):
        raise OptionError("Give both lat and lon, or both x and y.")
    id_names = id_column_names(id) if id else []
    wanted = [*id_names, *filter(None, given.values())]
    if (shaped := _layer_of(source, wanted, options)) is None:
        table = load_table(source, wanted, options)
    else:
        table = attributes_of(shaped, Path(source).name if is_path(source) else "The data frame")
        if not is_path(source) and (lat or x or _usual_axes(table)):
            given |= _choose_columns(table, given)
            id = id or _default_id(table, [name for name in given.values() if name])
        elif area_unit and not area:
            raise OptionError("area_unit goes with area; the shapes' own areas need no unit.")
        id_names = id_column_names(id := id or likely_id(table))
        given = add_shapes(table, shaped, id, given, KM_PER_UNIT.get(unit or "km", 1.0))
    names = _choose_columns(table, given)
    if "lat" not in names and "x" not in names:
        if needs_coordinates or unit:
            raise DataError(_no_coordinates(table))
        table.notes.append(_no_coordinates(table))
    if id is None:
        id_names = [id := _default_id(table, list(names.values()))]
    ids = table.ids(id)
    if ids.isna().any():
        raise DataError(f"{table.where(int(ids.isna().argmax()))}: the id is empty.")
    columns: dict[str, Any] = {role: table.complete_numbers(name) for role, name in names.items()}
    _check_coordinates(table, names, columns)
    if is_path(source) and "x" in columns and not (x or unit):
        _doubt_plane(table, names, columns)
    _convert_units(columns, unit, area_unit)
    for name in table.other_columns([*names.values(), *id_names[: len(id_names) == 1]]):
        columns[f"{name}_source" if name in _USUAL_NAMES else name] = table.typed(name).array
    columns |= _other_spelling(table, id)
    frame = _without_repeats(pd.DataFrame(columns, pd.Index(ids.astype("str"), name="id")), table)
    frame.attrs["notes"] = table.notes
    return frame


def _layer_of(source: Source, wanted: list[str], options: FileOptions) -> "GeoDataFrame | None":
    request = request_of(options, wanted)
    if not is_path(source):
        return source if is_layer(source) else None
    if not holds_shapes(path := Path(source).expanduser()):
        return None
    return read_layer(path, request)


def _other_spelling(table: Table, id: IdColumns) -> dict[str, pd.Index]:
    """Files of flows may go by either the codes or the value labels of an id."""
    if (labels := table.value_labels(id)) is None or labels.wanted is not None:
        return {}
    codes = table.codes(id)
    if labels.are_numbers:
        return {ID_CODE: pd.Index(codes.astype("str"))}
    return {ID_LABEL: pd.Index(labels.applied(codes).astype("str"))}


def locations_of_flows(locations: Source | None, has_distance: bool = False) -> pd.DataFrame | None:
    """They may lack coordinates if the flows have their own distances, or if they are a frame
    indexed by `id`, as `flows.locations` is.
    """
    if locations is None:
        return None
    is_ready = isinstance(locations, pd.DataFrame) and locations.index.name == "id"
    return as_locations(locations, needs_coordinates=not (has_distance or is_ready))


def as_locations(locations: Source, needs_coordinates: bool = True) -> pd.DataFrame:
    """Accept the result of `read_locations`, or anything that it can read unaided."""
    if isinstance(locations, pd.DataFrame) and not isinstance(locations.index, pd.RangeIndex):
        named = locations.index.name is not None
        if named or not any(header_key(name) in _USUAL_NAMES["id"] for name in locations.columns):
            others = [name for name in locations if header_key(name) not in _USUAL_NAMES]
            if not named and others and locations.index.dtype.kind == "i":
                raise DataError(
                    "The locations' index may be row numbers or ids. Choose the ids with "
                    "gv.read_locations(table, id=...), or name the index with rename_axis('id')."
                )
            frame = locations.drop(columns="id", errors="ignore").rename_axis("id").reset_index()
            read = load_locations(frame, "id", {}, None, None, {}, needs_coordinates)
            notes = [note for note in read.attrs["notes"] if Topic.LOCATIONS not in parts_of(note)]
            read.attrs["notes"] = [*locations.attrs.get("notes", []), *notes]
            return read
    return load_locations(locations, None, {}, None, None, {}, needs_coordinates)


def _usual(table: Table, role: str) -> str | None:
    return next(filter(None, map(table.find, _USUAL_NAMES[role])), None)


def _default_id(table: Table, used: list[str]) -> str:
    return _usual(table, "id") or (table.other_columns(used) or [table.frame.columns[0]])[0]


def _usual_axes(table: Table) -> dict[str, str]:
    for pair in (("lat", "lon"), ("x", "y")):
        found = {role: name for role in pair if (name := _usual(table, role))}
        if len(found) == 2:
            return found
    return {}


def _choose_columns(table: Table, given: dict[str, str | None]) -> dict[str, str]:
    names = {role: table.column(name) for role, name in given.items() if name}
    if "lat" not in names and "x" not in names:
        names = _usual_axes(table) | names
    area = _usual(table, "area")
    if "area" not in names and area and not table.numbers(area).unreadable.any():
        names["area"] = area
    return names


def _no_coordinates(table: Table) -> Message:
    return Message(
        "{} has no coordinates under a usual name. For distances from it, give {} and {}, or {} "
        "and {}, from its columns: {}.",
        table.name,
        *(Keyword(axis, bare=True) for axis in ("lat", "lon", "x", "y")),
        listing(table.frame.columns, 15),
        about=Topic.LOCATIONS,
    )


def _check_coordinates(table: Table, names: dict[str, str], columns: dict[str, Any]) -> None:
    if "x" in names:
        if header_key(names["x"]) in _USUAL_NAMES["lon"] + _USUAL_NAMES["lat"]:
            taken = Message("{} is treated as a projected coordinate", Keyword("x", names["x"]))
            warn(Message("{}; for degrees use {} and {}.", taken, Keyword("lat"), Keyword("lon")))
        return
    if "lat" not in names:
        return
    lat, lon = np.abs(columns["lat"]), np.abs(columns["lon"])
    swapped = Keyword("lat", names["lon"]), Keyword("lon", names["lat"])
    swap = Message("Latitude and longitude look swapped: try {}, {}.", *swapped)
    if (
        header_key(names["lat"]) in _USUAL_NAMES["lon"]
        and (lon <= 90).all()
        and not (lat > 180).any()
    ):
        warn(Message("{}: {}", table.name, swap))
    if (outside := (lat > 90) | (lon > 360)).any():
        position = int(outside.argmax())
        projected = "For projected coordinates, use x and y."
        problem = (
            f"{table.where(position)}: latitude {columns['lat'][position]:g} and longitude "
            f"{columns['lon'][position]:g} are not on the globe."
        )
        is_projected = (lon > 90).any() or (lat > 360).any()
        raise DataError(joined([problem, projected if is_projected else swap]))
    if np.mean(columns["lat"] < -60) > 0.5 or np.mean(columns["lat"] > 72) > 0.5:
        warn(Message("{}: most locations are in the polar regions. {}", table.name, swap))


def _doubt_plane(table: Table, names: dict[str, str], columns: dict[str, Any]) -> None:
    if not ((np.abs(columns["x"]) > 180) | (np.abs(columns["y"]) > 90)).any():
        x, y = names["x"], names["y"]
        degrees = Message("{} and {}", Keyword("lon", x), Keyword("lat", y))
        planar = Message("{} and {}", Keyword("x", x), Keyword("y", y))
        doubt = f"{table.name}: {x} and {y} are taken as planar, but could be degrees."
        warn(Message("{} Say which, with {}, or {}.", doubt, degrees, planar))


def _convert_units(columns: dict[str, Any], unit: str | None, area_unit: str | None) -> None:
    if unit is not None:
        require_choice("unit", unit, KM_PER_UNIT)
        if "x" not in columns:
            raise OptionError("unit goes with x and y; lat and lon are always degrees.")
        columns["x"], columns["y"] = (columns[axis] * KM_PER_UNIT[unit] for axis in "xy")
    if area_unit is not None:
        require_choice("area_unit", area_unit, _KM2_PER_UNIT)
        if "area" not in columns or ("x" in columns and unit is None):
            raise OptionError("area_unit needs area, and with x and y also their unit.")
        columns["area"] = columns["area"] * _KM2_PER_UNIT[area_unit]


def _without_repeats(frame: pd.DataFrame, table: Table) -> pd.DataFrame:
    if not frame.index.has_duplicates:
        return frame
    copies = frame.reset_index().duplicated().to_numpy()
    if (conflicts := frame.index[~copies].duplicated()).any():
        repeated = frame.index[~copies][conflicts].unique()
        raise DataError(
            f"{table.name} lists {listing(repeated)} more than once, with different values. Is "
            f"the id in another column? Choose it with id, from {listing(table.frame.columns, 15)}."
        )
    table.notes.append(f"{table.name}: skipped exact repeats of {listing(frame.index[copies])}.")
    return frame[~copies]
