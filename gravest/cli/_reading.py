"""The options with which commands read flows."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

import gravest as gv
from gravest._base._messages import Keyword, Message, Remedy, Topic, joined, parts_of
from gravest._base._output import resolved

if TYPE_CHECKING:
    import pandas as pd

    from gravest.data.parse._ids import IdColumns

FILE_OPTIONS = ("encoding", "decimal", "sheet", "value_labels")
_JOINED = "Join several columns as state+county, or state:2+county:3 to pad them."


def read(
    files: Annotated[
        list[Path], Argument(metavar="FLOWS...", help="CSV, Excel, Stata or Parquet.")
    ],
    locations: Annotated[Path | None, Option(help="A table of ids and coordinates.")] = None,
    origin: Annotated[str, Option(help=f"The origin's column. {_JOINED}")] = "origin",
    destination: Annotated[str, Option(help="The destination's column.")] = "destination",
    flow: Annotated[str, Option(help="The flow's column.")] = "flow",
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
        Literal["zero", "unobserved"], Option(help="What a pair that is not listed is.")
    ] = "zero",
    missing: Annotated[
        Literal["error", "unobserved", "zero"], Option(help="What an empty or suppressed flow is.")
    ] = "error",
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
    places = None
    if locations is not None:
        try:
            places = gv.read_locations(
                locations,
                id=_id_columns(id) if id else None,
                lat=lat,
                lon=lon,
                x=x,
                y=y,
                unit=unit,
                area=area,
                area_unit=area_unit,
                encoding=locations_encoding,
                decimal=locations_decimal,
                sheet=locations_sheet,
                value_labels=locations_value_labels,
            )
        except gv.GravestError as error:
            raise type(error)(_about_locations(error)) from None
    elif any((id, lat, lon, x, y, area)):
        raise gv.OptionError("--id, --lat, --lon, --x, --y and --area describe --locations.")
    if count_rows and (flow != "flow" or rows):
        options = Remedy.COUNT_ROWS, Keyword("flow", bare=True), Keyword("rows", bare=True)
        raise gv.OptionError(Message("{} counts a list's rows: leave out {} and {}.", *options))
    source, period = _by_period(files, period)
    matrices = _matrices(matrix)
    # Distances that come from a second file can be set and limited only after it is read.
    later = bool(join or matrices) and ("distance" in matrices or not (locations or distance))
    flows = gv.read_flows(
        source,
        origin=_id_columns(origin),
        destination=_id_columns(destination),
        flow=None if count_rows else flow,
        locations=places,
        distance=distance,
        period=period,
        sector=sector,
        where=where,
        rows=rows,
        own=own,
        own_distance=None if later else own_distance,
        max_distance=None if later else max_distance,
        absent=absent,
        missing=missing,
        duplicates=duplicates,
        unlocated=unlocated,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        value_labels=value_labels,
    )
    for path in join or []:
        flows = flows.join(path, origin=_id_columns(origin), destination=_id_columns(destination))
    flows = flows.assign(**{name: matrix_from(path, flows) for name, path in matrices.items()})
    if later and own_distance is not None:
        flows = flows.with_own_distance(own_distance)
    flows = flows.filter(max_distance=max_distance) if later and max_distance is not None else flows
    return flows.with_commuting_cost(minutes) if minutes else flows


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
    others = [given["locations"], *(given["join"] or []), *_matrices(given["matrix"]).values()]
    return [*given["files"], *filter(None, others)]


def protect_inputs(inputs: list[Path], out: Path, names: tuple[str, ...]) -> None:
    sources = [path for path in map(resolved, inputs) if path.exists()]
    for name in names:
        target = resolved(out / name)
        if target.exists() and any(map(target.samefile, sources)):
            raise gv.OptionError(f"The results would replace the input {out / name}. Change --out.")


def _id_columns(text: str) -> "IdColumns":
    parts = [part.strip().rpartition(":") for part in text.split("+")]
    if all(name and width.isdigit() for name, _, width in parts):
        return {name: int(width) for name, _, width in parts}
    return [part.strip() for part in text.split("+")] if len(parts) > 1 else text


def _matrices(texts: list[str] | None) -> dict[str, Path]:
    parts = [text.partition("=") for text in texts or []]
    if not all(name and path for name, _, path in parts):
        raise gv.OptionError("Write --matrix NAME=FILE, as in --matrix minutes=times.csv.")
    return {name: Path(path) for name, _, path in parts}


def _by_period(
    files: list[Path], period: str | None
) -> tuple[list[Path] | dict[int | str, Path], str | None]:
    if period is None or "=" not in period:
        return files, period
    name, _, text = period.partition("=")
    labels = [int(label) if label.isdigit() else label for label in text.split(",")]
    if len(set(labels)) != len(files):
        raise gv.OptionError(f"--period needs {len(files)} different labels, one for each file.")
    return dict(zip(labels, files, strict=True)), name
