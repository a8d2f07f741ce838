"""Carry what describes a pair, such as its distance, to its rows in other sectors and periods."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gravest.data.flows.reading._gather import Listed
from gravest.numerics._types import Codes


def spread_rows(listed: Listed, added: Codes, names: Sequence[str]) -> dict[str, Codes]:
    """For each column that describes pairs, the listed row (or -1) for each of the keys `added`.

    A column does so if listed rows of one pair agree on it: always, or else within each period,
    or else within each sector. Without sectors, only the distance is carried over.
    """
    if listed.layers == 1 or not len(added):
        return {}
    waiting = [name for name in names if listed.sector or name == "distance"]
    found: dict[str, Codes] = {}
    for theirs, ours in zip(
        _groupings(listed, listed.keys), _groupings(listed, added), strict=True
    ):
        if not waiting:
            break
        groups, first, inverse = np.unique(theirs, return_index=True, return_inverse=True)
        rows = np.append(first, -1)[pd.Index(groups).get_indexer(ours)]
        for name in list(waiting):
            # Rows that are alone in their group agree on anything, and so show nothing.
            is_tested = len(groups) < len(theirs) or name == "distance"
            codes = pd.factorize(listed.pairs[name])[0]
            if is_tested and np.array_equal(codes[first][inverse], codes):
                found[name] = rows
                waiting.remove(name)
    return found


def _groupings(listed: Listed, keys: Codes) -> list[Codes]:
    cells = len(listed.places) ** 2
    layers, pairs = np.divmod(keys, cells)
    if len(listed.periods) == 1 or len(listed.sectors) == 1:
        return [pairs]
    periods, sectors = np.divmod(layers, len(listed.sectors))
    return [pairs, periods * cells + pairs, sectors * cells + pairs]
