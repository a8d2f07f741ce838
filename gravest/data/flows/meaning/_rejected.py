"""Find the pairs that a condition rejected among those that zeros would be added for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest.data.parse._ids import match_ids
from gravest.data.parse._periods import period_text
from gravest.numerics._types import Codes


class Rejected(NamedTuple):
    """`sides` lack the origins and destinations that lost all their pairs. It `is_partial` if
    some of the remaining pairs were rejected and others were never listed.
    """

    keys: Codes
    sides: tuple[Codes, Codes]
    is_partial: bool


def rejected_pairs(
    frames: Sequence[pd.DataFrame],
    ids: pd.Index,
    layers: Sequence[tuple[str | None, pd.Index]],
    listed: Codes,
    sides: tuple[Codes, Codes],
) -> Rejected:
    """`layers` are the columns of periods and sectors, with their values, and `listed` the keys
    of the rows that were kept.
    """
    size = len(ids)
    keys = np.setdiff1d(np.concatenate([_keys(frame, ids, layers) for frame in frames]), listed)

    def ends(pairs: Codes) -> tuple[Codes, Codes]:
        return np.divmod(pairs % size**2, size)

    origins, destinations = (
        np.setdiff1d(side, np.setdiff1d(lost, kept))
        for side, lost, kept in zip(sides, ends(keys), ends(listed), strict=True)
    )
    keys = keys[np.isin(ends(keys)[0], origins) & np.isin(ends(keys)[1], destinations)]
    lost, kept = (np.count_nonzero(np.not_equal(*ends(pairs))) for pairs in (keys, listed))
    between = len(origins) * len(destinations) - len(np.intersect1d(origins, destinations))
    every = between * np.prod([len(values) for _, values in layers])
    return Rejected(keys, (origins, destinations), bool(lost and lost + kept < every))


def _keys(
    frame: pd.DataFrame, ids: pd.Index, layers: Sequence[tuple[str | None, pd.Index]]
) -> Codes:
    """Of the rows whose period, sector and locations remain."""
    positions = []
    for name, values in layers:
        codes, own = pd.factorize(frame[name]) if name else (np.zeros(len(frame), int), values)
        found = pd.Index(map(period_text, values)).get_indexer(list(map(period_text, own)))
        positions.append(np.append(found, -1)[codes])
    for end in ("origin", "destination"):
        labels = frame[end].array
        matches = match_ids(labels.categories, ids)[0]
        found = ids.get_indexer([matches.get(label) for label in labels.categories])
        positions.append(np.append(found, -1)[labels.codes])
    table = np.array(positions)
    shape = (*(len(values) for _, values in layers), len(ids), len(ids))
    return np.ravel_multi_index(tuple(table[:, (table >= 0).all(axis=0)]), shape)
