"""Split the rows of a data frame by the values of some columns, however those are stored."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, counted, listing, warn
from gravest.numerics._types import Codes
from gravest.numerics.effects._graph import Grouping, cross

from ._design import missing_rows


class Group(NamedTuple):
    """`key` is a value, or a tuple for several columns; `name` reads like "year = 2000"."""

    key: Hashable
    name: str
    rows: Codes


def split_rows(frame: pd.DataFrame, by: Sequence[str]) -> list[Group]:
    """The groups in the order of their values. Rows and categories in none get a warning."""
    if not by:
        raise OptionError("by must name at least one column.")
    missing = missing_rows(frame, list(by))
    columns = [_sorted_levels(frame[name]) for name in by]
    for codes, _ in columns:
        missing |= codes < 0
    if missing.any():
        count = counted(int(missing.sum()), "row")
        warn(f"{count} with a missing {' or '.join(map(str, by))} belong to no group.")
    for name, (_, values) in zip(by, columns, strict=True):
        if unused := _unused_categories(frame[name], values):
            warn(f"There is no fit for {name} = {listing(unused)}: no row has such a value.")
    rows = np.flatnonzero(~missing)
    if not len(rows):
        return []
    crossed = reduce(cross, [Grouping(codes[rows], len(values)) for codes, values in columns]).codes
    order = np.argsort(crossed, kind="stable")
    groups = []
    for own in np.split(rows[order], np.flatnonzero(np.diff(crossed[order])) + 1):
        key = tuple(values[codes[own[0]]] for codes, values in columns)
        name = ", ".join(f"{column} = {value}" for column, value in zip(by, key, strict=True))
        groups.append(Group(key if len(by) > 1 else key[0], name, own))
    return groups


def _sorted_levels(column: pd.Series) -> tuple[Codes, list[Hashable]]:
    """Each row's place among the sorted values, or -1; and those values as Python's own."""
    if isinstance(column.dtype, pd.ArrowDtype):
        # Arrow tells NaN from missing, and a dictionary may list a value twice.
        column = column.astype(object)
    codes, uniques = pd.factorize(column)
    values = [each.item() if isinstance(each, np.number | np.bool) else each for each in uniques]
    try:
        order = sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        order = sorted(range(len(values)), key=lambda level: str(values[level]))
    return np.append(np.argsort(order), -1)[codes], [values[level] for level in order]


def _unused_categories(column: pd.Series, values: list[Hashable]) -> list[Hashable]:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return []
    used = set(values)
    return [each for each in column.cat.categories if each not in used]
