"""Lists that are not yet one row for each flow: labels written once, and years across columns."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data.parse._grids import header_key
from gravest.data.parse._headers import YEAR, full_name
from gravest.data.parse._tables import Table

# 2019, 2019Q1, 2019-03, 2015-2019 or 2019/20.
_PERIOD = re.compile(
    rf"(?<!\d){YEAR.pattern}(?:[-_ ]?[QMqm]\d\d?|(?:[-/–]\d{{2,4}}){{1,2}})?(?!\d)"
)
_FIRST_ROWS = 2_000


def filled_down(cells: pd.Series) -> pd.Series:
    return cells.mask(cells == "").ffill().fillna("") if cells.dtype == "str" else cells


def fill_merged(table: Table, wanted: Sequence[str]) -> None:
    """Repeat the labels of columns that have one only where it changes, as merged cells do."""
    names = [name for name in map(table.find, wanted) if name is not None]
    merged = [name for name in names if table.is_text and _is_merged(table.frame[name])]
    if not merged or len(merged) == len(names):
        return
    table.frame = table.frame.assign(**{name: filled_down(table.frame[name]) for name in merged})
    table.notes.append(f"{table.name}: empty cells of {listing(merged)} repeat the one above.")
    warn(table.notes[-1])


def _is_merged(cells: pd.Series) -> bool:
    if (cells.iloc[:_FIRST_ROWS] == "").mean() < 1 / 3 or cells.iloc[0] == "":
        return False
    labels = cells[cells != ""].to_numpy()
    return bool((labels[1:] != labels[:-1]).all())


def stack_years(
    table: Table, flow: str, period: str | None, ids: Sequence[str]
) -> tuple[Table, str] | None:
    """A column for each year becomes a column `flow` and one of periods, whose name is returned.

    `flow` may be what the columns' names share, as `trade` in `trade_2019`.
    """
    series: dict[str, dict[str, str]] = defaultdict(dict)
    others = table.other_columns([name for name in ids if table.find(name) is not None])
    for name in others:
        cells = table.headings.get(name, (str(name),))
        if found := _PERIOD.search(full_name(cells)):
            stems = [_PERIOD.sub("", cell).strip(" _-.") for cell in cells]
            if flow == "flow" or header_key(flow) in map(header_key, [*stems, full_name(stems)]):
                series[full_name(stems)][name] = found[0]
    series = {stem: years for stem, years in series.items() if len(years) > (period is None)}
    series = {"flow": series["flow"]} if "flow" in series else series
    if len(series) > 1:
        problem = f"{table.name} has several series with a column for each year: {listing(series)}."
        raise DataError(Message("{} Choose one, as in {}.", problem, Keyword("flow", min(series))))
    if not series:
        return None
    ((stem, years),) = series.items()
    # Unasked, pop_2010 and pop_2020 beside other columns are not taken for the flows.
    is_bare = all(len(_PERIOD.sub("", str(name)).strip(" _-.")) < 2 for name in years)
    if not (is_bare or period or flow != "flow" or stem == flow or len(others) == len(years)):
        return None
    return _stacked(table, years, flow, period, others)


def stack_named_years(
    table: Table, columns: Sequence[str], period: str | None, ids: Sequence[str]
) -> tuple[Table, str]:
    """`stack_years` for the columns that the user lists, which become the column `flow`."""
    years = {}
    for name in map(table.column, columns):
        if not (found := _PERIOD.search(full_name(table.headings.get(name, (str(name),))))):
            problem = f"{table.name}: the name {name!r} has no year in it."
            remedy = Message("A list for {} names one column for each year.", Keyword("flow"))
            raise DataError(Message("{} {}", problem, remedy))
        years[name] = found[0]
    if period is not None and table.find(period) is not None:
        raise DataError(f"{table.name} has a column {period!r} as well as one for each year.")
    return _stacked(table, years, "flow", period, table.other_columns(ids))


def _stacked(
    table: Table, years: dict[str, str], flow: str, period: str | None, others: Sequence[str]
) -> tuple[Table, str]:
    if len(set(years.values())) < len(years):
        raise DataError(f"{table.name} has several columns for one year among {listing(years)}.")
    period = period or "year"
    # Other series by year have no place in the row of one year.
    rest = [n for n in table.frame.columns if n not in others or not _PERIOD.search(str(n))]
    frame = table.frame[[name for name in rest if name not in years and name != ""]]
    frame = frame.iloc[np.tile(np.arange(len(frame)), len(years))]
    labels = [
        int(each) if each.isdigit() and not table.is_text else each for each in years.values()
    ]
    frame[period] = pd.Index(labels).repeat(len(table.frame))
    frame[flow] = pd.concat([table.frame[name] for name in years]).array
    table.notes.append(
        f"{table.name}: read {counted(len(years), 'column')} as the flows of the periods "
        f"{labels[0]} to {labels[-1]}."
    )
    return replace(table, frame=frame, labelled=None, headings={}), period
