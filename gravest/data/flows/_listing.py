"""The pairs that one source lists, checked cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gravest._base._errors import DataError, collecting, counted, unknown_column, warn
from gravest._base._errors import listing as quoted
from gravest._base._messages import Keyword, Message, Remedy
from gravest._base._settings import require_pairs
from gravest.data.parse._ids import IdColumns, id_column_names, relabel
from gravest.data.parse._numbers import Numbers
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.parse._tidy import are_totals
from gravest.data.parse._value_labels import ValueLabels
from gravest.data.places._matrices import load_matrix
from gravest.numerics._types import Floats

from .meaning._own_pairs import blank_own_pairs
from .meaning._selection import select_rows

OWN_COLUMNS = ("origin", "destination", "flow")
SECTOR = "sector"
ONLY_LISTED = Keyword("absent", "unobserved")
NEARBY = Keyword("max_distance", bare=True)
FEWER_PAIRS = Message(
    "Check that the columns of ids are the right ones. Or keep just the listed pairs ({}), or few "
    "enough near ones to fit in memory ({}).",
    ONLY_LISTED,
    NEARBY,
)
_FIRST_ROWS = 150_000


@dataclass
class Listing:
    """`pairs` has categorical origins and destinations, flows (NaN if unobserved) and more.

    Its index holds the source's line numbers, if it has any. `layers` are its columns of periods
    and sectors. `spare` ones serve only to explain repeated pairs. `rejected` has the ends and
    layers of the pairs that the user's `condition` leaves out.
    """

    name: str
    pairs: pd.DataFrame
    notes: list[str]
    layers: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)
    labels: dict[str, ValueLabels | None] = field(default_factory=dict)
    condition: str | None = None
    rejected: pd.DataFrame | None = None

    def where(self, position: int) -> str:
        line = self.pairs.index[position]
        return (
            f"{self.name}, {self.pairs.index.name} {line}" if self.pairs.index.name else self.name
        )


def list_long(
    source: Source,
    origin: IdColumns,
    destination: IdColumns,
    flow: str | None,
    named: dict[str, str],
    columns: Sequence[str] | None,
    missing: str,
    options: FileOptions,
    every_pair: bool = False,
    where: str | None = None,
) -> Listing:
    """`named` maps columns of the result to required columns of the source. With `every_pair`,
    all origins will be paired with all destinations. Without a `flow`, each row counts as one.
    """
    ids = [*id_column_names(origin), *id_column_names(destination)]
    keys = ids if flow is None else [*ids, flow]
    if len(set(keys)) < len(keys) and origin == destination:
        raise DataError(f"The origin and the destination are the same column, {origin!r}.")
    table = load_table(source, [*keys, *named.values()], options)
    _require_flow(table, flow)
    layers = {name: column for name, column in named.items() if name != "distance"}
    rejected = None
    if where is not None:
        table, rejected = select_rows(table, where, ids, list(layers.values()), flow)
    if every_pair and len(table.frame) > 5 * _FIRST_ROWS:
        _require_few_ids(table, origin, destination)
    values, unreadable = _flows_in(table, flow)
    origins, destinations = table.pair_ids(origin, destination)
    pairs = pd.DataFrame(
        {"origin": origins, "destination": destinations, "flow": values},
        table.frame.index.rename("line" if table.delimiter else "row"),
    )
    for name in table.other_columns([*keys, *named.values()]) if columns is None else columns:
        clashes = name in (*OWN_COLUMNS, *named)
        pairs[f"{name}_source" if clashes else name] = table.typed(name).array
    for name, column in named.items():
        pairs[name] = (
            table.complete_numbers(column) if name == "distance" else _layer(table, name, column)
        )
    listing = Listing(table.name, pairs, table.notes, list(layers), condition=where)
    _refuse_totals(listing)
    cells = None if flow is None else table.frame[table.column(flow)]
    _check_flows(listing, np.where(unreadable, np.nan, values), missing, cells)
    if columns is not None:
        _add_spare(listing, table, [*keys, *named.values(), *columns])
    if table.labelled is not None:
        others = [name for name in listing.pairs if name in table.frame and name not in named]
        sources: dict[str, IdColumns] = {name: name for name in others}
        sources |= {"origin": origin, "destination": destination}
        listing.labels = {name: table.value_labels(column) for name, column in sources.items()}
    if rejected is not None:
        listing.rejected = _ends_and_layers(rejected, origin, destination, layers)
    return listing


def _flows_in(table: Table, flow: str | None) -> Numbers:
    if flow is None:
        rows = len(table.frame)
        table.notes.append(f"{table.name}: each of its {counted(rows, 'row')} counts as one.")
        return Numbers(np.ones(rows), np.zeros(rows, dtype=bool))
    return table.numbers(flow)


def _require_flow(table: Table, flow: str | None) -> None:
    if flow == "flow" and table.find(flow) is None:
        raise DataError(
            Message(
                "{} Name the column of flows with {}, or if each row is one trip, pass {}.",
                unknown_column(flow, table.frame.columns, table.name),
                Keyword("flow"),
                Remedy.COUNT_ROWS,
            )
        )


def _layer(table: Table, name: str, column: str) -> ExtensionArray:
    return table.layer(column, prefer_labels=name == SECTOR).array


def _add_spare(listing: Listing, table: Table, used: list[str]) -> None:
    """The columns that the user does not want may still show that some rows are totals."""
    names = table.frame.columns
    unusable = {*listing.pairs.columns, *names[names.duplicated()], "distance"}
    listing.spare = [name for name in table.other_columns(used) if name not in unusable]
    spare = table.frame[listing.spare].set_axis(listing.pairs.index)
    listing.pairs = pd.concat([listing.pairs, spare], axis=1)


def _ends_and_layers(
    table: Table, origin: IdColumns, destination: IdColumns, layers: dict[str, str]
) -> pd.DataFrame:
    table.notes = []
    with collecting():
        ends = table.pair_ids(origin, destination)
        columns = {name: _layer(table, name, column) for name, column in layers.items()}
    return pd.DataFrame(dict(zip(OWN_COLUMNS[:2], ends, strict=True)) | columns)


def _require_few_ids(table: Table, *ends: IdColumns) -> None:
    """Sorting millions of ids takes long, and the first rows may show that they are too many."""
    first = table.frame.iloc[:_FIRST_ROWS]
    origins, destinations = (
        max(first[table.column(name)].nunique() for name in id_column_names(end)) for end in ends
    )
    require_pairs(origins * destinations, f"{table.name}: the ids imply at least", FEWER_PAIRS)


def list_wide(source: Source, rows: str, missing: str, options: FileOptions) -> Listing:
    matrix, unreadable, table = load_matrix(source, rows, options)
    return list_matrix(matrix.mask(unreadable | np.isinf(matrix)), table, missing)


def list_matrix(matrix: pd.DataFrame, table: Table, missing: str) -> Listing:
    origins, destinations = np.indices(matrix.shape).reshape(2, -1)
    values = matrix.to_numpy().ravel()
    ends = {
        "origin": relabel(origins, matrix.index),
        "destination": relabel(destinations, matrix.columns),
    }
    listing = Listing(table.name, pd.DataFrame({**ends, "flow": values}), table.notes)
    _check_flows(listing, values, missing, None)
    return listing


def _refuse_totals(listing: Listing) -> None:
    for end in ("origin", "destination"):
        ids = listing.pairs[end]
        codes, flows = ids.array.codes + 1, np.nan_to_num(listing.pairs["flow"].to_numpy())
        sums = np.bincount(codes, flows, len(ids.cat.categories) + 1)[1:]
        totals = list(ids.cat.categories[are_totals(ids.cat.categories, sums.view)])
        if totals:
            raise DataError(
                f"{listing.where(int(ids.isin(totals).argmax()))}: the {end} {totals[0]!r} looks "
                "like a sum of other rows, not a location. Remove such rows."
            )


def _with_blank_own_pairs(listing: Listing, values: Floats, cells: pd.Series | None) -> Floats:
    """A table of movers leaves its diagonal blank, which needs no decision by the user."""
    blank = blank_own_pairs(listing.pairs, values, listing.layers)
    # A cell such as "<5" withholds a flow that was recorded.
    is_withheld = cells is not None and cells[blank].astype("str").str.contains(r"\d").any()
    if blank.any() and not is_withheld:
        listing.pairs["flow"] = values = np.where(blank, 0.0, values)
        count = counted(int(blank.sum()), "own pair")
        listing.notes.append(f"{listing.name}: took {count} without a number as having no flow.")
    return values


def _check_flows(listing: Listing, values: Floats, missing: str, cells: pd.Series | None) -> None:
    def first(rows: np.ndarray) -> tuple[int, str]:
        position = int(rows.argmax())
        pair = listing.pairs.iloc[position].fillna("(empty)")
        subject = f"the flow from {pair['origin']} to {pair['destination']}"
        return position, f"{listing.where(position)}: {subject}"

    if (negative := values < 0).any():
        position, subject = first(negative)
        raise DataError(
            f"{subject} is negative ({values[position]:g}; "
            f"{counted(int(negative.sum()), 'such row')}). If this is a code for a missing value, "
            "empty those cells."
        )
    if missing == "error" and np.isnan(values).any():
        values = _with_blank_own_pairs(listing, values, cells)
    if not (absent := np.isnan(values)).any():
        return
    count = counted(int(absent.sum()), "flow")
    if missing == "error" or absent.all():
        position, subject = first(absent)
        cell = "" if cells is None or pd.isna(cells.iloc[position]) else cells.iloc[position]
        found = f"is {str(cell)!r}, not a number" if cell != "" else "is empty or not a number"
        leave, zero = (Keyword("missing", rule) for rule in ("unobserved", "zero"))
        remedy = Message("{} leaves the pairs out, and {} counts them as zero.", leave, zero)
        problem = f"{subject} {found} ({count} like this)."
        raise DataError(Message("{} Say what such cells mean: {}", problem, remedy))
    listing.pairs["flow"] = np.where(absent, 0.0, values) if missing == "zero" else values
    texts = [] if cells is None else [t for t in cells[absent].dropna().astype("str").unique() if t]
    examples = f" They read {quoted(texts)}." if texts else ""
    listing.notes.append(f"{listing.name}: took {count} without a number as {missing}.{examples}")
    if any(text[0].isdigit() for text in texts):
        warn(f"{listing.notes[-1]} Some begin with digits: are these numbers with a flag?")
