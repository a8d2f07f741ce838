"""The pairs that one source lists, checked cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gravest._base._errors import DataError, collecting, counted, unknown_column, warn
from gravest._base._errors import listing as quoted
from gravest._base._messages import Keyword, Message, Remedy
from gravest._base._settings import require_pairs
from gravest.data.flows.meaning._groups import drop_groups
from gravest.data.flows.meaning._own_pairs import blank_own_pairs
from gravest.data.flows.meaning._selection import select_rows
from gravest.data.layouts._arrange import KNOWN_LAYOUT, Layout, margins_among
from gravest.data.layouts._margins import Margins, layer_codes, margin_rows, named_margins
from gravest.data.layouts._marks import Marked, MissingValue, read_marked
from gravest.data.parse._ids import IdColumns, id_column_names, relabel
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.parse._value_labels import ValueLabels
from gravest.data.places._matrices import load_matrix
from gravest.numerics._types import Floats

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
_MOST_CODES = 3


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
    layout: Layout = KNOWN_LAYOUT,
) -> Listing:
    """`named` maps columns of the result to required columns of the source. With `every_pair`,
    all origins will be paired with all destinations. Without a `flow`, each row counts as one.
    """
    ids = [*id_column_names(origin), *id_column_names(destination)]
    keys = ids if flow is None else [*ids, flow]
    if len(set(keys)) < len(keys) and origin == destination:
        raise DataError(f"The origin and the destination are the same column, {origin!r}.")
    table = load_table(source, [*keys, *named.values()], options)
    drop_groups(table, origin, destination)
    _require_flow(table, flow)
    layers = {name: column for name, column in named.items() if name != "distance"}
    rejected = None
    whole = table
    if where is not None:
        table, rejected = select_rows(table, where, ids, list(layers.values()), flow)
    if every_pair and len(table.frame) > 5 * _FIRST_ROWS:
        _require_few_ids(table, origin, destination)
    marked = _flows_in(table, flow, layout.missing_value)
    ends = table.pair_ids(origin, destination)
    strata = {name: _layer(table, name, column) for name, column in layers.items()}
    known = []
    if rejected and flow and layout.by_sums:
        # Once some pairs are rejected, the others no longer add up to their total.
        whole = replace(whole, decimal=table.decimal)
        known = _margins_in(whole, origin, destination, flow, layers, layout)
    is_margin = margins_among(table, ends, marked.values, list(strata.values()), layout, known)
    if is_margin.any():
        table = table.taken(~is_margin)
        marked = Marked._make(each[~is_margin] for each in marked)
        ends = [end[~is_margin].remove_unused_categories() for end in ends]
        strata = {name: _layer(table, name, column) for name, column in layers.items()}
    pairs = {"origin": ends[0], "destination": ends[1], "flow": marked.values}
    for name in table.other_columns([*keys, *named.values()]) if columns is None else columns:
        clashes = name in (*OWN_COLUMNS, *named)
        pairs[f"{name}_source" if clashes else name] = table.typed(name).array
    for name, column in named.items():
        pairs[name] = table.complete_numbers(column) if name == "distance" else strata[name]
    lines = table.frame.index.rename("line" if table.delimiter else "row")
    frame = pd.DataFrame(pairs, lines)
    listing = Listing(table.name, frame, table.notes, list(layers), condition=where)
    cells = None if flow is None else table.frame[table.column(flow)]
    _check_marked(listing, marked, missing, cells)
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


def _margins_in(
    table: Table,
    origin: IdColumns,
    destination: IdColumns,
    flow: str,
    layers: dict[str, str],
    layout: Layout,
) -> list[str]:
    table = replace(table, notes=[])
    with collecting():
        values = _flows_in(table, flow, layout.missing_value).values
        strata = layer_codes([_layer(table, name, column) for name, column in layers.items()])
        ends = table.pair_ids(origin, destination)
        return margin_rows(table.name, ends, values, strata, layout.margins, [])[1]


def _flows_in(table: Table, flow: str | None, missing_value: MissingValue) -> Marked:
    if flow is None:
        rows = len(table.frame)
        table.notes.append(f"{table.name}: each of its {counted(rows, 'row')} counts as one.")
        return Marked(np.ones(rows), *np.zeros((2, rows), dtype=bool))
    name = table.column(flow)
    return read_marked(table, table.frame[name], f"column {name!r}", missing_value)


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


def list_wide(counts: pd.DataFrame, missing: str, margins: Margins) -> Listing:
    matrix, _, table = load_matrix(counts, "origin", {}, margins)
    origins, destinations = np.indices(matrix.shape).reshape(2, -1)
    ends = [relabel(origins, matrix.index), relabel(destinations, matrix.columns)]
    values = matrix.mask(np.isinf(matrix)).to_numpy().ravel()
    if named_margins(margins) is None:
        is_margin, _ = margin_rows(table.name, ends, values, None, margins, table.notes)
        if is_margin.any():
            ends = [end[~is_margin].remove_unused_categories() for end in ends]
            values = values[~is_margin]
    pairs = pd.DataFrame({"origin": ends[0], "destination": ends[1], "flow": values})
    listing = Listing(table.name, pairs, table.notes)
    _check_flows(listing, values, missing, None)
    return listing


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


def _check_marked(listing: Listing, marked: Marked, missing: str, cells: pd.Series | None) -> None:
    """A flow that the user's mark shows as suppressed is unobserved, whatever `missing` says."""
    values = np.where(marked.unreadable, np.nan, marked.values)
    if not marked.suppressed.any():
        _check_flows(listing, values, missing, cells)
        return
    if np.isnan(values).all():
        raise DataError(f"{listing.name}: every flow is suppressed or empty.")
    _check_flows(listing, np.where(marked.suppressed, 0.0, values), missing, cells)
    listing.pairs["flow"] = np.where(marked.suppressed, np.nan, listing.pairs["flow"])
    count = counted(int(marked.suppressed.sum()), "suppressed flow")
    listing.notes.append(f"{listing.name}: took {count} as unobserved.")


def _check_flows(listing: Listing, values: Floats, missing: str, cells: pd.Series | None) -> None:
    def first(rows: np.ndarray) -> tuple[int, str]:
        position = int(rows.argmax())
        pair = listing.pairs.iloc[position].fillna("(empty)")
        subject = f"the flow from {pair['origin']} to {pair['destination']}"
        return position, f"{listing.where(position)}: {subject}"

    if (negative := values < 0).any():
        position, subject = first(negative)
        count = counted(int(negative.sum()), "such row")
        problem = f"{subject} is negative ({values[position]:g}; {count})."
        remedy = Message("If these are net flows, list their label in {}.", Keyword("margins"))
        if len(codes := np.unique(values[negative])) <= _MOST_CODES:
            marks = tuple(int(code) if code.is_integer() else float(code) for code in codes)
            marked = Keyword("missing_value", marks if marks[1:] else marks[0])
            remedy = Message("If this is a code for a suppressed flow, pass {}. {}", marked, remedy)
        raise DataError(Message("{} {}", problem, remedy))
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
