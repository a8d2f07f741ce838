"""The pairs that one source lists, checked cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, warn
from gravest._base._errors import listing as quoted
from gravest._base._messages import Keyword, Message
from gravest._base._settings import require_pairs
from gravest.data.parse._ids import IdColumns, id_column_names, relabel
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.parse._tidy import are_totals
from gravest.data.places._matrices import load_matrix
from gravest.numerics._types import Floats

from ._groups import drop_groups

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

    Its index holds the source's line numbers, if it has any.
    """

    name: str
    pairs: pd.DataFrame
    notes: list[str]

    def where(self, position: int) -> str:
        line = self.pairs.index[position]
        return (
            f"{self.name}, {self.pairs.index.name} {line}" if self.pairs.index.name else self.name
        )


def list_long(
    source: Source,
    origin: IdColumns,
    destination: IdColumns,
    flow: str,
    named: dict[str, str],
    columns: Sequence[str] | None,
    missing: str,
    options: FileOptions,
    every_pair: bool = False,
) -> Listing:
    """`named` maps columns of the result to required columns of the source. With `every_pair`,
    all origins will be paired with all destinations.
    """
    keys = [*id_column_names(origin), *id_column_names(destination), flow]
    if len(set(keys)) < len(keys) and origin == destination:
        raise DataError(f"The origin and the destination are the same column, {origin!r}.")
    table = load_table(source, [*keys, *named.values()], options)
    drop_groups(table, origin, destination)
    if every_pair and len(table.frame) > 5 * _FIRST_ROWS:
        _require_few_ids(table, origin, destination)
    values, unreadable = table.numbers(flow)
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
            table.complete_numbers(column) if name == "distance" else table.typed(column).array
        )
    listing = Listing(table.name, pairs, table.notes)
    _refuse_totals(listing)
    cells = table.frame[table.column(flow)]
    _check_flows(listing, np.where(unreadable, np.nan, values), missing, cells)
    return listing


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
