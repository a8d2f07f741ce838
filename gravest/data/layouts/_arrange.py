"""Bring any layout of flows to a table with one row for each flow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from gravest._base._errors import DataError, require_choice
from gravest._base._messages import Keyword, Message
from gravest.data.parse._headers import YEAR
from gravest.data.parse._ids import IdColumns, id_column_names
from gravest.data.parse._tables import FileOptions, Source, Table, load_table
from gravest.data.parse._tidy import are_totals
from gravest.numerics._types import Floats, Mask

from ._lists import fill_merged, stack_named_years, stack_years
from ._margins import Margins, layer_codes, margin_rows, named_margins
from ._marks import MissingValue
from ._wide import Wide, load_wide


@dataclass(frozen=True)
class Columns:
    """Where a table has the parts of a flow. `keys` are all other columns that are named.

    `years` are the columns of flows, if the user lists one for each year.
    """

    origin: IdColumns
    destination: IdColumns
    flow: str | None
    period: str | None = None
    keys: Sequence[str] = ()
    years: Sequence[str] = ()

    @property
    def ids(self) -> list[str]:
        return [*id_column_names(self.origin), *id_column_names(self.destination)]

    @property
    def layers(self) -> list[str]:
        return [*filter(None, [self.period]), *self.keys]


@dataclass(frozen=True)
class Layout:
    """What in a table is no flow between places. `wide` is the matrix that it was made from.

    Without `by_sums`, only their names give margins away.
    """

    margins: Margins = "auto"
    missing_value: MissingValue = None
    wide: Wide | None = None
    by_sums: bool = True


# For the readers of particular publishers, which know their files' totals.
KNOWN_LAYOUT = Layout(by_sums=False)


@dataclass(frozen=True)
class Arranged:
    table: Table
    columns: Columns
    wide: Wide | None = None


def arrange_list(source: Source, asked: Columns, options: FileOptions) -> Arranged:
    flows = asked.years or filter(None, [asked.flow])
    table = load_table(source, [*asked.ids, *flows, *asked.layers], options)
    ids = [table.find(name) or name for name in asked.ids]
    fill_merged(table, [*ids, *asked.layers])
    lacks_period = asked.period is None or table.find(asked.period) is None
    stacked = None
    if asked.years:
        stacked = stack_named_years(table, asked.years, asked.period, ids)
    elif lacks_period and asked.flow and not table.has(asked.flow):
        stacked = stack_years(table, asked.flow, asked.period, ids)
    if stacked is None:
        return Arranged(table, asked)
    long, period = stacked
    origin, destination = (_by_name(table, end) for end in (asked.origin, asked.destination))
    return Arranged(long, Columns(origin, destination, asked.flow, period, asked.keys))


def _by_name(table: Table, columns: IdColumns) -> IdColumns:
    """Positions and the header's rows no longer hold once the columns are stacked."""
    if isinstance(columns, dict):
        return {table.column(name): width for name, width in columns.items()}
    names = [table.column(name) for name in id_column_names(columns)]
    return names[0] if isinstance(columns, str) else names


def arrange_matrix(
    source: Source, rows: str, asked: Columns, known: pd.Index | None, options: FileOptions
) -> Arranged:
    """One matrix, or several above or beside one another."""
    require_choice("rows", rows, ["origin", "destination"])
    label = id_column_names(asked.origin if rows == "origin" else asked.destination)[0]
    wide = load_wide(source, options, asked.layers, label, known)
    height, width = wide.cells.shape
    ends = wide.stacked_ids()[:: 1 if rows == "origin" else -1]
    down = np.tile(np.arange(height), width)
    cells = {"origin": ends[0], "destination": ends[1], "flow": wide.stacked_cells().array}
    cells |= {name: each.array.take(down) for name, each in wide.keys.items() if name not in cells}
    period = asked.period
    if wide.years:
        period = period or "year"
        cells[period] = pd.Index(wide.years, dtype="str").repeat(height).array
    elif period is None:
        years = [n for n, each in wide.keys.items() if all(YEAR.fullmatch(str(y)) for y in each)]
        period = years[0] if years else None
    lines = wide.cells.index if wide.table.is_text else pd.RangeIndex(1, height + 1)
    frame = pd.DataFrame(cells, lines.take(down))
    table = replace(wide.table, frame=frame, labelled=None, headings={})
    return Arranged(table, Columns("origin", "destination", "flow", period, asked.keys), wide)


def margins_among(
    table: Table,
    ends: Sequence[pd.Categorical],
    flows: Floats,
    strata: Sequence[ExtensionArray],
    layout: Layout,
    known: Sequence[str],
) -> Mask:
    """The rows that are margins: by their sums, as the user names them, or else by their names."""
    is_margin = np.zeros(len(flows), dtype=bool)
    labels: list[str] = []
    is_automatic = named_margins(layout.margins) is None
    if layout.by_sums or not is_automatic:
        layers = layer_codes(strata)
        is_margin, labels = margin_rows(
            table.name, ends, flows, layers, layout.margins, table.notes, known
        )
    for side, ids in zip(("origin", "destination"), ends, strict=True) if is_automatic else ():

        def sums(ids: pd.Categorical = ids, rest: Mask = ~is_margin) -> Floats:
            counted = np.where(rest & np.isfinite(flows), flows, 0)
            by_label = np.bincount(ids.codes + np.intp(1), counted, len(ids.categories) + 1)
            return np.asarray(by_label[1:], float)

        worded = ids.categories[are_totals(ids.categories, sums)]
        if not (totals := [label for label in worded if label not in labels]):
            continue
        if layout.wide is None:
            raise DataError(
                Message(
                    "{}: the {} {} looks like a sum of other rows, not a location. To leave it "
                    "out, pass {}; if it is a place, pass {}.",
                    *(table.where(int(ids.isin(totals).argmax())), side, repr(totals[0])),
                    Keyword("margins", (*labels, *totals)),
                    Keyword("margins", tuple(labels) or "none"),
                )
            )
        is_margin = is_margin | ends[0].isin(totals) | ends[1].isin(totals)
        labels = labels + totals
        table.notes.append(f"{table.name}: skipped the totals of the matrix.")
    if is_margin.all():
        raise DataError(f"{table.name} has no flow that is not a margin.")
    if layout.wide:
        layout.wide.check_sides(labels, table)
    return is_margin
