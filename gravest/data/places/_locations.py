"""Read the table of locations: ids, coordinates and areas."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_choice, warn
from gravest._base._keywords import shows_keywords
from gravest._base._messages import Keyword, Message, joined
from gravest.data.parse._grids import header_key
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import FileOptions, Source, Table, is_path, load_table
from gravest.data.parse._value_labels import ID_CODE, ID_LABEL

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
    if bool(lat) != bool(lon) or bool(x) != bool(y) or (lat and x):
        raise OptionError("Give both lat and lon, or both x and y.")
    given = {"lat": lat, "lon": lon, "x": x, "y": y, "area": area}
    id_names = id_column_names(id) if id else []
    table = load_table(source, [*id_names, *filter(None, given.values())], options)
    names = _choose_columns(table, given)
    if id is None:
        others = table.other_columns(list(names.values())) or [table.frame.columns[0]]
        id_names = [id := _usual(table, "id") or others[0]]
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


def _other_spelling(table: Table, id: IdColumns) -> dict[str, pd.Index]:
    """Files of flows may go by either the codes or the value labels of an id."""
    if (labels := table.value_labels(id)) is None or labels.wanted is not None:
        return {}
    codes = table.codes(id)
    if labels.are_numbers:
        return {ID_CODE: pd.Index(codes.astype("str"))}
    return {ID_LABEL: pd.Index(labels.applied(codes).astype("str"))}


def as_locations(locations: Source) -> pd.DataFrame:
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
            read = read_locations(frame, id="id")
            read.attrs["notes"] = [*locations.attrs.get("notes", []), *read.attrs["notes"]]
            return read
    return read_locations(locations)


def _usual(table: Table, role: str) -> str | None:
    return next(filter(None, map(table.find, _USUAL_NAMES[role])), None)


def _choose_columns(table: Table, given: dict[str, str | None]) -> dict[str, str]:
    names = {role: table.column(name) for role, name in given.items() if name}
    for pair in () if "lat" in names or "x" in names else (("lat", "lon"), ("x", "y")):
        found = {role: name for role in pair if (name := _usual(table, role))}
        if len(found) == 2:
            names = found | names
            break
    if "lat" not in names and "x" not in names:
        raise DataError(
            f"{table.name} has no coordinates under a usual name. Give lat and lon, or x and y, "
            f"from its columns: {listing(table.frame.columns, 15)}."
        )
    area = _usual(table, "area")
    if "area" not in names and area and not table.numbers(area).unreadable.any():
        names["area"] = area
    return names


def _check_coordinates(table: Table, names: dict[str, str], columns: dict[str, Any]) -> None:
    if "x" in names:
        if header_key(names["x"]) in _USUAL_NAMES["lon"] + _USUAL_NAMES["lat"]:
            taken = Message("{} is treated as a projected coordinate", Keyword("x", names["x"]))
            warn(Message("{}; for degrees use {} and {}.", taken, Keyword("lat"), Keyword("lon")))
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
