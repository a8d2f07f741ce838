"""GeoJSON, GeoPackage and shapefiles, also zipped: shapes with a table of attributes."""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import pandas as pd

from gravest._base._errors import DataError, warn
from gravest._base._memory import require_memory

from .._bytes import read_bytes, to_utf8
from .._sizes import require_columns, require_expansion, require_padding
from ._stored import Request, Stored, choose_part, optional_library

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

SHAPEFILE = b"\x00\x00\x27\x0a"
SQLITE = b"SQLite format 3\x00"
_COMPANIONS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
# Peak memory of reading, for each byte of the files.
_WORKING_BYTES = 5


def read_attributes(path: Path, request: Request) -> Stored:
    layer = read_layer(path, request)
    return Stored(pd.DataFrame(layer).drop(columns="geometry", errors="ignore"))


def read_layer(path: Path, request: Request) -> "GeoDataFrame":
    optional_library("geopandas", "maps", path.name)
    with path.open("rb") as file:
        start = file.read(len(SQLITE))
    if start.startswith(SHAPEFILE) and path.suffix.lower() == ".shp":
        return _shapefile(path, path.name, request)
    if start == SQLITE:
        return _with_gdal(path, path.name, request)
    with tempfile.TemporaryDirectory() as folder:
        if zipped_layers(path):
            inner = _unpacked(path, Path(folder), request)
            if zipped_layers(inner):
                raise DataError(f"{path} holds another archive: unpack the file to read.")
            is_chosen = len(zipped_layers(path)) > 1 or inner.suffix == ".shp"
            return read_layer(inner, replace(request, sheet=None) if is_chosen else request)
        content = read_bytes(path)
        if not content.startswith(SQLITE):
            return _geojson(content, path.name, request)
        (inner := Path(folder) / "layers.gpkg").write_bytes(content)
        return _with_gdal(inner, path.name, request)


def zipped_layers(path: Path) -> list[str]:
    """The files of shapes in a zip archive; none if it is something else."""
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return []
            names = zipfile.ZipFile(file).namelist()
    except (OSError, zipfile.BadZipFile):
        return []
    return [n for n in names if re.search(r"(?i)\.(shp|gpkg|geojson)$", n) and "__MACOSX" not in n]


def _unpacked(path: Path, folder: Path, request: Request) -> Path:
    """One layer's files, under their own names but without the archive's folders."""
    layers = [PurePosixPath(name.replace("\\", "/")) for name in zipped_layers(path)]
    are_distinct = len({each.stem for each in layers}) == len(layers)
    titles = {each.stem if are_distinct else str(each): each for each in layers}
    layer = layers[0]
    if len(layers) > 1:
        layer = titles[choose_part(dict.fromkeys(titles, ()), request, path.name, "layers")]
    suffixes = _COMPANIONS if layer.suffix.lower() == ".shp" else (layer.suffix.lower(),)
    wanted = {str(layer.with_suffix(suffix)).lower(): suffix for suffix in suffixes}
    try:
        with zipfile.ZipFile(path) as archive:
            members = {
                wanted[key]: member
                for member in archive.infolist()
                if (key := member.filename.replace("\\", "/").lower()) in wanted
            }
            size = sum(member.file_size for member in members.values())
            require_expansion(size, path.stat().st_size, path.name)
            require_memory(_WORKING_BYTES * size, f"Reading {path.name}", "Simplify its shapes.")
            stem = re.sub(r"[^\w.-]", "_", layer.stem)
            for suffix, member in members.items():
                with archive.open(member) as packed, (folder / (stem + suffix)).open("wb") as file:
                    shutil.copyfileobj(packed, file)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"Cannot read {path}, which may be damaged: {error}.") from None
    return folder / (stem + suffixes[0])


def _shapefile(path: Path, name: str, request: Request) -> "GeoDataFrame":
    for suffix in (".shx", ".dbf"):
        if not any(path.with_suffix(each).exists() for each in (suffix, suffix.upper())):
            raise DataError(
                f"{name} is one part of a shapefile, and {path.stem}{suffix} must be beside it."
            )
    return _with_gdal(path, name, request)


def _with_gdal(path: Path, name: str, request: Request) -> "GeoDataFrame":
    import pyogrio
    from pyproj.exceptions import CRSError
    from shapely.errors import ShapelyError

    require_memory(_WORKING_BYTES * path.stat().st_size, f"Reading {name}", "Simplify its shapes.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*non conformant file extension")
            kinds = dict(pyogrio.list_layers(path))
            titles = [t for t, kind in kinds.items() if kind or request.sheet is not None]
            about = {title: pyogrio.read_info(path, layer=title) for title in titles or kinds}
            fields = {title: list(each["fields"]) for title, each in about.items()}
            title = choose_part(fields, request, name, "layers")
            require_columns(len(fields[title]), name)
            cells = len(fields[title]) * about[title]["features"]
            require_memory(16 * cells, f"Reading {name}", "Save fewer of its columns.")
            return pyogrio.read_dataframe(path, layer=title, encoding=request.encoding)
    except (RuntimeError, UnicodeError, CRSError, ShapelyError) as error:
        raise DataError(f"{name} is not a readable shapefile or GeoPackage: {error}") from None


def _geojson(content: bytes, name: str, request: Request) -> "GeoDataFrame":
    """Not through GDAL, which would fetch a reference system that the file links to."""
    import geopandas
    from pyproj.exceptions import CRSError
    from shapely.errors import ShapelyError
    from shapely.geometry import shape

    content, notes = to_utf8(content, name, request.encoding)
    for note in notes:
        warn(note)
    try:
        document = json.loads(content, parse_constant=lambda _: None)
        features = [document] if document["type"] == "Feature" else document["features"]
        rows = [
            ({"id": each["id"]} if "id" in each else {}) | (each.get("properties") or {})
            for each in features
        ]
        width = len(set().union(*rows))
        require_columns(width, name)
        require_padding(len(rows), width, sum(map(len, rows)), name)
        shapes = [shape(each["geometry"]) if each.get("geometry") else None for each in features]
        named = (document.get("crs") or {}).get("properties", {})
        system = named.get("name") or named.get("code")
        table = pd.DataFrame(rows, range(len(rows))).drop(columns="geometry", errors="ignore")
        for column, cells in table.items():
            if cells.dtype == object:
                table[column] = cells.map(
                    lambda v: json.dumps(v) if isinstance(v, list | dict) else v
                )
        layer = geopandas.GeoDataFrame(table, geometry=shapes, crs=system)
    except DataError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        CRSError,
        ShapelyError,
    ) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is not readable GeoJSON: {reason}.") from None
    # The standard says degrees, but some programs write other coordinates without saying so.
    return layer.set_crs(4326) if system is None and could_be_degrees(layer) else layer


def could_be_degrees(layer: "GeoDataFrame") -> bool:
    west, south, east, north = layer.total_bounds
    return bool(west >= -180.001 and east <= 360 and south >= -90.001 and north <= 90.001)
