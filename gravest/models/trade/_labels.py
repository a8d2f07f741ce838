"""Find the flows' sectors and markets in what users give, by label."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest.data.parse._ids import direction_of, id_text, positions_by_row
from gravest.numerics._types import Codes

from ._calibration import Markets


def are_sectors(labels: Iterable[object], markets: Markets) -> bool:
    known = set(map(id_text, markets.sectors))
    return bool(known) and all(id_text(label) in known for label in labels)


def sector_positions(labels: Iterable[object], markets: Markets, what: str) -> Codes:
    if not markets.sectors:
        raise OptionError(f"{what} is by sector, but the flows have none: read them with sector=.")
    codes, unique = pd.factorize(pd.Index(labels), use_na_sentinel=False)
    known = pd.Index([id_text(sector) for sector in markets.sectors])
    found = known.get_indexer([id_text(label) for label in unique])
    if (found < 0).any():
        raise DataError(
            f"{what} names sectors that are not in the flows: {listing(unique[found < 0])}. They "
            f"have {listing(known, 10)}. A sector that is not traded needs rows with its domestic "
            "sales."
        )
    return found[codes]


def country_positions(labels: Iterable[object], markets: Markets, what: str) -> Codes:
    return positions_by_row(pd.Series(pd.Index(labels)), markets.ids, what)


def keyed(values: Mapping[object, object] | pd.Series, what: str) -> list[pd.Series]:
    """Numbers with one index level for each part of their keys, shortest keys first.

    Levels whose names tell are put in the order origin, destination, sector.
    """
    if isinstance(values, pd.Series):
        parts = [_in_order(values)]
    else:
        lengths = {key: len(key) if isinstance(key, tuple) else 1 for key in values}
        parts = [
            pd.Series({key: values[key] for key in values if lengths[key] == length})
            for length in sorted(set(lengths.values()))
        ]
    try:
        return [part.astype(np.float64) for part in parts if len(part)]
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers.") from None


def _in_order(series: pd.Series) -> pd.Series:
    names = [str(name) for name in series.index.names]
    if len(names) == 1:
        return series
    is_sector = [name in ("sector", "industry") for name in names]
    ways = [direction_of(name) for name in names]
    ways = ways if {1, -1} <= set(ways) else [0] * len(names)
    order = sorted(range(len(names)), key=lambda k: (is_sector[k], -abs(ways[k]), -ways[k]))
    return series.reorder_levels(order)


def require_once(codes: Codes, labels: pd.Index, what: str) -> None:
    if (repeated := pd.Index(codes).duplicated()).any():
        raise DataError(f"{what} lists {labels[repeated][0]} twice.")
