"""Read flows from one file or several."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from gravest._base._errors import DataError, OptionError, warn
from gravest._base._messages import Keyword, Message, joined
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import FileOptions
from gravest.data.places._distance import OwnDistance
from gravest.data.places._locations import as_locations

from ._assemble import DISTANCE, PERIOD
from ._flows import Flows
from ._forms import make_flows
from ._gather import Rules
from ._listing import OWN_COLUMNS, Listing, list_long, list_wide


def read_flows(
    source: Any,
    *,
    origin: IdColumns = "origin",
    destination: IdColumns = "destination",
    flow: str = "flow",
    locations: Any = None,
    distance: str | None = None,
    period: str | None = None,
    columns: Sequence[str] | None = None,
    rows: str | None = None,
    own: bool = True,
    own_distance: OwnDistance = None,
    max_distance: float | None = None,
    absent: str = "zero",
    missing: str = "error",
    duplicates: str = "error",
    unlocated: str = "error",
    **options: Unpack[FileOptions],
) -> Flows:
    """Read flows, add the pairs with zero flow that the source leaves out, and their distances.

        flows = gv.read_flows("flows.csv", origin="home", destination="work", flow="n",
                              locations=places)

    `flows.notes` lists whatever was skipped, matched or added.

    Args:
        source: A CSV, Excel, Stata or Parquet file, or a data frame; a list of them; or
            `{period: source}` for a panel.
        origin, destination: A column, a list of columns to join, or `{column: width}`.
        flow: The column of flows.
        locations: From `read_locations`: coordinates, from which distances are computed.
        distance: A column to take distances from instead.
        period: A panel's column of periods. For `{period: source}`, the name to give it
            ("year" by default).
        columns: The other columns to keep; all by default.
        rows: For a wide matrix: whether its rows are the "origin" or the "destination".
        own: False leaves out the pairs of a location with itself.
        own_distance: Their distance: a number, or a Series by location. The default comes
            from the locations' `area`, if there is one.
        max_distance: Keep only pairs this close, without ever forming the others.
        absent: What a pair that is not listed is: "zero" or "unobserved" (left out).
        missing: What an empty or suppressed flow is: "error", "unobserved" or "zero".
        duplicates: What to do with a pair that is listed twice: "error" or "sum".
        unlocated: What to do with flows to places without coordinates: "error" or "drop".
        options: `encoding`, `decimal` and `sheet`, for a file that leaves them unclear.
    """
    rules = Rules(absent, duplicates, missing, unlocated, own, own_distance, max_distance)
    places = None if locations is None else as_locations(locations)
    by_file = isinstance(source, Mapping)
    named = {"distance": distance} if distance else {}
    if period in (*OWN_COLUMNS, "distance"):
        raise OptionError(f"The column of periods cannot be called {period!r}.")
    if period and not by_file:
        named[period] = period
    if rows and named:
        raise OptionError(
            Message(
                "A matrix holds flows only: {} and {} name columns of a list.", DISTANCE, PERIOD
            )
        )
    kept = None if columns is None else id_column_names(columns)

    def list_one(one: Any) -> Listing:
        if rows is not None:
            return list_wide(one, rows, missing, options)
        listed = list_long(
            one, origin, destination, flow, named, kept, missing, options, rules.every_pair
        )
        if not distance and "distance" in listed.pairs:
            _settle_distance(listed, places is not None)
        return listed

    listings, period = list_sources(source, period, list_one)
    return make_flows(listings, places, period, rules)


def list_sources(
    source: Any, period: str | None, list_one: Any
) -> tuple[list[Listing], str | None]:
    """List one source, several, or `{period: source}`; also gives the period's column."""
    if isinstance(source, Mapping):
        period = period or "year"
        listings = [list_one(one) for one in source.values()]
        for label, listed in zip(source, listings, strict=True):
            listed.pairs = listed.pairs.rename(columns={period: f"{period}_source"})
            listed.pairs[period] = label
    else:
        listings = [
            list_one(one) for one in (source if isinstance(source, list | tuple) else [source])
        ]
    if not listings:
        raise DataError("No source of flows was given.")
    return listings, period


def _settle_distance(listed: Listing, has_locations: bool) -> None:
    """A column that happens to be called `distance` serves only if nothing else does."""
    if has_locations or listed.pairs["distance"].dtype.kind not in "iuf":
        listed.pairs = listed.pairs.rename(columns={"distance": "distance_source"})
        kept = f"{listed.name}: its column 'distance' is kept as 'distance_source'."
        remedy = Message("To use it as the distance, pass {}.", Keyword("distance", "distance"))
        listed.notes.append(joined([kept, remedy]))
        warn(listed.notes[-1])
