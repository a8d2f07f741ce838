"""Leave Eurostat's groups of countries out of a list of pairs.

They overlap and hold countries that are not listed, so their sums do not give them away.
"""

import numpy as np

from gravest._base._errors import DataError, counted, listing, warn
from gravest._base._messages import Keyword, Message
from gravest.data.parse._ids import IdColumns
from gravest.data.parse._tables import Table
from gravest.data.parse.formats._eurostat import are_groups, nested_regions


def drop_groups(table: Table, origin: IdColumns, destination: IdColumns) -> None:
    if not table.is_eurostat:
        return
    ends = [table.ids(end) for end in (origin, destination)]
    codes = ends[0].categories.union(ends[1].categories)
    groups = codes[are_groups(codes)]
    dropped = np.logical_or(*(end.isin(groups) for end in ends))
    if dropped.all():
        raise DataError(
            f"{table.name} has no pair of places, only groups such as {listing(groups)}. Check "
            "the columns of the origin and the destination."
        )
    if dropped.any():
        table.frame = table.frame[~dropped]
        table.notes.append(
            f"{table.name}: left out {counted(int(dropped.sum()), 'row')} of groups, totals and "
            f"remainders, which are not places: {listing(groups, 12)}."
        )
        warn(table.notes[-1])
    for end in ends:
        if larger := nested_regions(end[~dropped].remove_unused_categories().categories):
            table.notes.append(
                f"{table.name}: {listing(larger)} contain other regions of the file, whose flows "
                "then count twice. Keep one level of regions."
            )
            warn(table.notes[-1])
            break


def warn_of_unreported(name: str, added: int) -> None:
    said = (
        f"{name} has no row for {counted(added, 'pair')}, taken as zero, but Eurostat leaves out "
        "what a country did not report."
    )
    warn(Message("{} To leave them out, pass {}.", said, Keyword("absent", "unobserved")))
