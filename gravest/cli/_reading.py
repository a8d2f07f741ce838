"""The options with which commands read flows."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import gravest as gv
from gravest._base._messages import Keyword, Message, Remedy, Topic, joined, parts_of
from gravest._base._output import resolved

from ._publishers import OF_PUBLISHERS, PUBLISHERS, RULES, Reader, publisher_of, require_fitting

if TYPE_CHECKING:
    import pandas as pd

    from gravest.data.parse._ids import IdColumns

FILE_OPTIONS = ("encoding", "decimal", "sheet", "value_labels")
Files = list[Path] | dict[int | str, list[Path]]
_ENDS = ("origin", "destination")
# The options that go to the reader of flows. Each reader has its own defaults.
_OF_FLOWS = (
    *_ENDS,
    *("flow", "distance", "period", "sector", "where", "count_rows", "rows", "columns"),
    *("missing_value", "margins", *RULES, *FILE_OPTIONS, *OF_PUBLISHERS),
)
_JOINED = "Join several columns as state+county, or state:2+county:3 to pad them."


def read(
    files: Annotated[
        list[Path],
        Argument(metavar="FLOWS...", help="CSV, Excel, Stata, Parquet, R, SPSS, TNTP or OMX."),
    ],
    locations: Annotated[
        Path | None, Option(help="A table of ids, with coordinates or other columns; or polygons.")
    ] = None,
    origin: Annotated[
        str | None,
        Option(help=f"The origin's column, by name or as #0. {_JOINED}", show_default="origin"),
    ] = None,
    destination: Annotated[
        str | None, Option(help="The destination's column.", show_default="destination")
    ] = None,
    flow: Annotated[
        str | None, Option(help="The flow's column.", show_default="flow, or one for each year")
    ] = None,
    reader: Annotated[
        Reader | None, Option(help="For an agency's file, in place of naming its columns.")
    ] = None,
    distance: Annotated[
        str | None, Option(help="A column of distances, in place of coordinates.")
    ] = None,
    period: Annotated[
        str | None,
        Option(help="A panel's column of periods. With one file a period, write year=2010,2011."),
    ] = None,
    sector: Annotated[str | None, Option(help="A column of industries, modes or groups.")] = None,
    where: Annotated[
        str | None, Option(help="The rows to read, by the file's columns: \"sex == 'Total'\".")
    ] = None,
    count_rows: Annotated[
        bool, Option("--count-rows", help="Each row is one trip, so there is no --flow.")
    ] = False,
    rows: Annotated[
        Literal["origin", "destination"] | None,
        Option(help="For a wide matrix: the side in its rows."),
    ] = None,
    columns: Annotated[
        list[str] | None, Option(help="Another column to keep. May be repeated. Default: all.")
    ] = None,
    crosswalk: Annotated[
        list[Path] | None, Option(help="LODES: a state's geography file. May be repeated.")
    ] = None,
    level: Annotated[
        Literal["block", "block_group", "tract", "county"] | None,
        Option(help="LODES: what to sum the blocks to.", show_default="tract"),
    ] = None,
    jobs: Annotated[
        str | None, Option(help="LODES: the column to count.", show_default="S000")
    ] = None,
    direction: Annotated[
        Literal["outflow", "inflow"] | None, Option(help="IRS: which of its tables to read.")
    ] = None,
    stayers: Annotated[
        bool | None, Option(help="ACS migration: count those in the same house. Default: yes.")
    ] = None,
    id: Annotated[
        str | None, Option(help="The locations' id column, if it has no usual name.")
    ] = None,
    lat: Annotated[str | None, Option(help="The latitude's column, likewise.")] = None,
    lon: Annotated[str | None, Option(help="The longitude's column, likewise.")] = None,
    x: Annotated[str | None, Option(help="A projected coordinate, in place of --lon.")] = None,
    y: Annotated[str | None, Option(help="A projected coordinate, in place of --lat.")] = None,
    unit: Annotated[Literal["m", "km", "mi", "ft"] | None, Option(help="Of --x and --y.")] = None,
    area: Annotated[
        str | None, Option(help="The column of areas, which give own distances.")
    ] = None,
    area_unit: Annotated[
        Literal["km2", "m2", "ha", "mi2"] | None, Option(help="Of --area.")
    ] = None,
    own: Annotated[
        bool | None,
        Option(help="Keep the pairs of a location with itself. Default: if any has a flow."),
    ] = None,
    own_distance: Annotated[float | None, Option(help="The distance of those pairs.")] = None,
    max_distance: Annotated[float | None, Option(help="Keep only pairs this close.")] = None,
    absent: Annotated[
        Literal["zero", "unobserved"] | None,
        Option(help="What an unlisted pair is. Default: zero, except in IRS and ACS migration."),
    ] = None,
    missing: Annotated[
        Literal["error", "unobserved", "zero"] | None,
        Option(help="What an empty or suppressed flow is.", show_default="error"),
    ] = None,
    missing_value: Annotated[
        list[str] | None, Option(help="A mark for suppressed flows, such as -1. May be repeated.")
    ] = None,
    margins: Annotated[
        list[str] | None,
        Option(help="A label that is a total, or 'none'. May be repeated. Default: by their sums."),
    ] = None,
    duplicates: Annotated[
        Literal["error", "sum"], Option(help="For a pair listed twice.")
    ] = "error",
    unlocated: Annotated[
        Literal["error", "drop"], Option(help="For places without coordinates.")
    ] = "error",
    encoding: Annotated[str | None, Option(help="Of the flows, if it is not detected.")] = None,
    decimal: Annotated[
        Literal[".", ","] | None, Option(help="The flows' decimal mark, likewise.")
    ] = None,
    sheet: Annotated[str | None, Option(help="The flows' worksheet, likewise.")] = None,
    value_labels: Annotated[
        bool | None, Option(help="Read Stata's value labels as ids and periods, or its codes.")
    ] = None,
    locations_encoding: Annotated[str | None, Option(help="--encoding for --locations.")] = None,
    locations_decimal: Annotated[Literal[".", ","] | None, Option(help="Likewise.")] = None,
    locations_sheet: Annotated[str | None, Option(help="Likewise.")] = None,
    locations_value_labels: Annotated[bool | None, Option(help="Likewise.")] = None,
    join: Annotated[
        list[Path] | None,
        Option(help="A list of pairs with more columns, and the same id columns."),
    ] = None,
    matrix: Annotated[
        list[str] | None,
        Option(metavar="NAME=FILE", help="A pair column from a matrix with origins in its rows."),
    ] = None,
    minutes: Annotated[
        str | None, Option(help="A column of one-way travel times, which adds commuting_cost.")
    ] = None,
) -> "gv.Flows":
    return _read(dict(locals()))


def _read(given: dict[str, Any]) -> "gv.Flows":
    """`given` has each parameter of `read`. A study may write columns as positions or lists."""
    from gravest.data.places._distance import has_coordinates

    places = read_places(given)
    matrices = _matrices(given["matrix"])
    has_distance = given["distance"] or (places is not None and has_coordinates(places))
    # Distances that come from a second file can be set and limited only after it is read.
    later = bool(given["join"] or matrices) and ("distance" in matrices or not has_distance)
    options = {name: given[name] for name in _OF_FLOWS if given[name] not in (None, [])}
    if not given["count_rows"]:
        del options["count_rows"]
    if later:
        options = {n: v for n, v in options.items() if n not in ("own_distance", "max_distance")}
    ends: dict[str, Any] = {end: _id_columns(given[end] or end) for end in _ENDS}
    source, period = _by_period(given["files"], options.pop("period", None))
    if given["reader"] is None:
        flows = _read_any(source, places, options | ends | {"period": period})
    else:
        # The columns of ids are then those of the joined files.
        options = {n: v for n, v in options.items() if not (given["join"] and n in _ENDS)}
        flows = _read_published(given["reader"], source, period, places, options)
    for path in given["join"] or []:
        flows = flows.join(path, **ends)
    flows = flows.assign(**{name: matrix_from(path, flows) for name, path in matrices.items()})
    if later and given["own_distance"] is not None:
        flows = flows.with_own_distance(given["own_distance"])
    if later and given["max_distance"] is not None:
        flows = flows.filter(max_distance=given["max_distance"])
    return flows.with_commuting_cost(given["minutes"]) if given["minutes"] else flows


def read_places(given: dict[str, Any]) -> "pd.DataFrame | None":
    """The locations, from those options of `read` that are given."""
    from gravest.data.places._locations import load_locations

    columns = {role: given.get(role) for role in ("lat", "lon", "x", "y", "area")}
    if given.get("locations") is None:
        if given.get("id") or any(columns.values()):
            raise gv.OptionError("--id, --lat, --lon, --x, --y and --area describe --locations.")
        return None
    options: Any = {name: given.get(f"locations_{name}") for name in FILE_OPTIONS}
    id = None if given.get("id") is None else _id_columns(given["id"])
    units = given.get("unit"), given.get("area_unit")
    try:
        return load_locations(
            given["locations"], id, columns, *units, options, needs_coordinates=False
        )
    except gv.GravestError as error:
        raise type(error)(_about_locations(error)) from None


def _read_any(source: Files, places: "pd.DataFrame | None", options: dict[str, Any]) -> "gv.Flows":
    require_fitting(None, options)
    if isinstance(flow := options.get("flow"), list) and len(flow) == 1:
        options["flow"] = flow[0]
    if options.pop("count_rows", False):
        if options.get("flow", "flow") != "flow" or "rows" in options:
            named = Remedy.COUNT_ROWS, Keyword("flow", bare=True), Keyword("rows", bare=True)
            raise gv.OptionError(Message("{} counts a list's rows: leave out {} and {}.", *named))
        options["flow"] = None
    try:
        return gv.read_flows(source, locations=places, **options)
    except gv.DataError as error:
        first = source[0] if isinstance(source, list) else next(iter(source.values()))[0]
        if (reader := publisher_of(first)) is None:
            raise
        hint = f"{first.name} looks like {PUBLISHERS[reader].title}"
        raise gv.DataError(
            Message("{} {}, which {} reads.", error, hint, Keyword("reader", reader))
        ) from None


def _read_published(
    reader: Reader,
    source: Files,
    period: str | None,
    places: "pd.DataFrame | None",
    options: dict[str, Any],
) -> "gv.Flows":
    where = options.pop("where", None)
    require_fitting(reader, options)
    if period is not None and (period != "year" or isinstance(source, list)):
        by_file = Keyword("period", "year=2018,2019")
        raise gv.OptionError(Message("Give each of these files its year, as in {}.", by_file))
    files: Any = source
    if reader == "acs_commuting":
        if not isinstance(source, list) or len(source) > 1:
            raise gv.OptionError(Message("{} takes one file.", Keyword("reader", reader)))
        files = source[0]
    flows = getattr(gv, f"read_{reader}")(files, locations=places, **options)
    return flows if where is None else flows.filter(where=where)


def _about_locations(error: Exception) -> Message:
    """The file of locations has its own encoding, decimal mark and sheet."""
    parts = [
        replace(part, name=f"locations_{part.name}")
        if isinstance(part, Keyword) and part.name in FILE_OPTIONS
        else part
        for part in parts_of(error)
    ]
    return joined([Topic.LOCATIONS, *parts], "")


def matrix_from(
    path: Path, flows: "gv.Flows", rows: str = "origin"
) -> "pd.DataFrame | gv.PairMatrix":
    """A matrix stays on disk if it is in NumPy's format, or in Parquet beside tiled flows."""
    on_disk = path.suffix == ".npy" or (flows.tiled and path.suffix == ".parquet")
    return gv.open_matrix(path, rows=rows) if on_disk else gv.read_matrix(path, rows=rows)


def input_files(given: dict[str, Any]) -> list[Path]:
    others = [given["locations"], *(given["join"] or []), *(given["crosswalk"] or [])]
    others += _matrices(given["matrix"]).values()
    return [*given["files"], *filter(None, others)]


def protect_inputs(inputs: list[Path], out: Path, names: tuple[str, ...]) -> None:
    sources = [path for path in map(resolved, inputs) if path.exists()]
    for name in names:
        target = resolved(out / name)
        if target.exists() and any(map(target.samefile, sources)):
            raise gv.OptionError(f"The results would replace the input {out / name}. Change --out.")


def _id_columns(text: str | int | list[str | int]) -> "IdColumns":
    from gravest.data.parse._ids import position_as_text

    if isinstance(text, list):
        return list(map(position_as_text, text))
    text = position_as_text(text)
    parts = [part.strip().rpartition(":") for part in text.split("+")]
    if all(name and width.isdigit() for name, _, width in parts):
        return {name: int(width) for name, _, width in parts}
    return [part.strip() for part in text.split("+")] if len(parts) > 1 else text


def _matrices(texts: list[str] | None) -> dict[str, Path]:
    parts = [text.partition("=") for text in texts or []]
    if not all(name and path for name, _, path in parts):
        raise gv.OptionError("Write --matrix NAME=FILE, as in --matrix minutes=times.csv.")
    return {name: Path(path) for name, _, path in parts}


def _by_period(files: list[Path], period: str | None) -> tuple[Files, str | None]:
    """Files with the same label, such as LODES's main and aux, make up one period."""
    if period is None or "=" not in period:
        return files, period
    name, _, text = period.partition("=")
    labels = [int(label) if label.isdigit() else label for label in map(str.strip, text.split(","))]
    if len(labels) != len(files):
        problem = f"needs {len(files)} labels, one for each file."
        raise gv.OptionError(Message("{} {}", Keyword("period", bare=True), problem))
    by_label: dict[int | str, list[Path]] = {}
    for label, file in zip(labels, files, strict=True):
        by_label.setdefault(label, []).append(file)
    return by_label, name
