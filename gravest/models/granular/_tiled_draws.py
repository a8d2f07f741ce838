"""Draw people over pairs whose odds are computed tile by tile."""

from typing import Any

import numpy as np
from scipy import sparse

from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import Cells, Patched, Tiled


class TiledSampler:
    """`PairSampler` without its table: each draw makes one pass. `totals` are the rows' sums."""

    def __init__(self, expected: Tiled, totals: Floats, units: Any = None) -> None:
        self._expected, self._totals, self._units = expected, totals, units

    def counts(self, people: int, rng: np.random.Generator) -> tuple[Cells, Floats]:
        used, shape = np.flatnonzero(self._totals), self._expected.shape
        by_row = rng.multinomial(people, self._totals[used] / self._totals.sum())
        table, seed = [used, np.arange(shape[1])], int(rng.integers(2**62))
        rows, columns, counts = over_tiles(_draw, [self._expected], table, by_row, seed)[0]
        return Cells(used[rows] * shape[1] + columns, shape), counts.astype(np.float64)

    def draw(self, people: int, rng: np.random.Generator) -> tuple[Any, Floats, Floats]:
        cells, counts = self.counts(people, rng)
        ends = cells.ends
        units = sparse.csr_array((counts * self._units.at(*ends), ends), shape=cells.shape)
        return units, *Patched(0.0, cells, counts).sums()


def _draw(rows: slice, tiles: list[Floats], people: Codes, seed: int) -> tuple[Codes, Floats]:
    rng, found = np.random.default_rng([seed, rows.start]), []
    for row, odds in enumerate(np.cumsum(tiles[0], axis=1), rows.start):
        columns = np.searchsorted(odds, (1 - rng.random(people[row])) * odds[-1])
        chosen, counts = np.unique(columns, return_counts=True)
        found.append([np.full(len(chosen), row), chosen, counts])
    return np.hstack(found), np.zeros(0)
