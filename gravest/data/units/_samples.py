"""Some of an input's numbers, whatever its form."""

import numbers
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest.data.flows._table import FlowTable
from gravest.data.places._pair_matrix import PairMatrix, tiles_of
from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._tiled import Tiled

_SIZE = 2000


def positions(count: int, seed: int = 0) -> Codes:
    """A regular step could meet only own pairs, or only one destination."""
    if count <= _SIZE:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).integers(count, size=_SIZE))


def cells(shape: tuple[int, ...]) -> tuple[Codes, Codes]:
    rows, columns = np.divmod(positions(shape[0] * shape[1]), shape[1])
    return rows, columns


def numbers_of(given: object) -> Floats:
    """Two arrays or tiles of one shape give the same places. Text and functions give nothing."""
    if isinstance(given, numbers.Real):
        return np.array([given], dtype=np.float64)
    if isinstance(given, Mapping):
        return np.concatenate([np.empty(0), *map(numbers_of, given.values())])
    if isinstance(given, PairMatrix | Tiled):
        tiles = tiles_of(given) if isinstance(given, PairMatrix) else given
        return tiles.at(*cells(tiles.shape)) * 1.0
    if isinstance(given, pd.DataFrame | pd.Series | np.ndarray):
        values = np.asarray(given)
        return _as_numbers(values.flat[positions(values.size)])
    return np.empty(0)


def by_pair(given: object, table: FlowTable) -> Floats | None:
    """A column or a labelled matrix on the same sample of a table's pairs, if it has them."""
    if isinstance(given, str):
        return numbers_of(table.values(given)) if given in table.columns else None
    if not isinstance(given, pd.DataFrame | PairMatrix):
        return None
    if not (given.index.is_unique and given.columns.is_unique):
        return None
    if table.tiled:
        ends = cells((len(table.ids), len(table.ids)))
    else:
        ends = tuple(end[positions(len(table))] for end in table.codes())  # type: ignore[assignment]
    rows, columns = (
        axis.astype("str").get_indexer(table.ids)[end]
        for axis, end in zip((given.index, given.columns), ends, strict=True)
    )
    if (rows < 0).any() or (columns < 0).any():
        return None
    if isinstance(given, PairMatrix):
        return tiles_of(given).at(rows, columns) * 1.0
    return _as_numbers(given.to_numpy()[rows, columns])


class Likeness(NamedTuple):
    """The slope of one variable's logs on another's, and their correlation. Zero if unknown."""

    slope: float = 0.0
    correlation: float = 0.0

    @classmethod
    def of(cls, values: Floats | None, other: Floats | None) -> "Likeness":
        if values is None or other is None:
            return cls()
        known = np.isfinite(values) & np.isfinite(other) & (values > 0) & (other > 0)
        logs = np.log([values[known], other[known]])
        if known.sum() < 5 or np.ptp(logs, axis=1).min() < 1e-9:
            return cls()
        (own, shared), (_, theirs) = np.cov(logs)
        return cls(shared / theirs, shared / np.sqrt(own * theirs))

    @property
    def is_proportional(self) -> bool:
        return 0.75 < self.slope < 1.3 and self.correlation > 0.9


def _as_numbers(values: np.ndarray) -> Floats:
    return np.asarray(pd.to_numeric(values, errors="coerce"), dtype=np.float64)
