"""Draw people over pairs, in time that grows with the people rather than with the pairs' odds.

NumPy's multinomial draws a binomial for every pair, which is most of a simulation's time. Here
each column's people pick their rows from an alias table (Walker, 1977) that fits in cache.
"""

from typing import Any

import numba
import numpy as np
from scipy import sparse

from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import Cells, Patched, Tiled


class PairSampler:
    """`expected` is positive, and `units` is what one person on each pair supplies."""

    def __init__(
        self, ends: tuple[Codes, Codes], expected: Floats, units: Floats, size: int
    ) -> None:
        order = np.argsort(ends[1], kind="stable")
        self._starts = np.append(0, np.bincount(ends[1], minlength=size).cumsum())
        self._rows, self._units = ends[0][order].astype(np.int32), units[order]
        totals = np.bincount(ends[1], expected, size)
        self._used = np.flatnonzero(totals)
        self._shares = totals[self._used] / totals.sum()
        self._table = _alias_tables(expected[order], self._starts)

    def draw(self, people: int, rng: np.random.Generator) -> tuple[sparse.sparray, Floats, Floats]:
        """A sparse matrix of the units on each pair, and the people by row and by column."""
        columns = np.zeros(len(self._starts) - 1, dtype=np.intp)
        columns[self._used] = rng.multinomial(people, self._shares)
        units, rows, starts, by_row = _draw(
            rng, columns, self._starts, *self._table, self._rows, self._units
        )
        matrix = sparse.csc_array((units, rows, starts), shape=(len(columns),) * 2)
        return matrix, by_row, columns.astype(np.float64)


@numba.njit(cache=True)
def _alias_tables(expected: Floats, starts: Codes) -> tuple[np.ndarray, Codes]:
    """For each slot, the chance that it keeps a person, and the slot that gets the others."""
    keep, other = np.ones(len(expected), np.float32), np.zeros(len(expected), np.int32)
    for column in range(len(starts) - 1):
        start, size = starts[column], starts[column + 1] - starts[column]
        if not size:
            continue
        mass = expected[start : start + size] * (size / expected[start : start + size].sum())
        order = np.concatenate((np.flatnonzero(mass < 1), np.flatnonzero(mass >= 1)))
        # Slots before `donor` are short of mass, and each is filled from the donor in turn.
        donor = int((mass < 1).sum())
        for position in range(size):
            if position >= donor or donor == size:
                break
            slot, giver = order[position], order[donor]
            keep[start + slot], other[start + slot] = mass[slot], giver
            mass[giver] -= 1 - mass[slot]
            donor += mass[giver] < 1
    return keep, other


@numba.njit(cache=True, nogil=True)
def _draw(
    rng: np.random.Generator,
    people: Codes,
    starts: Codes,
    keep: np.ndarray,
    other: Codes,
    rows: Codes,
    units: Floats,
) -> tuple[Floats, Codes, Codes, Floats]:
    most = min(people.sum(), len(rows)) + 1
    values, found = np.empty(most), np.empty(most, np.int32)
    ends, by_row = np.zeros(len(starts), np.int32), np.zeros(len(people))
    counts, taken, filled = np.zeros(len(people), np.int64), np.empty(len(people) + 1, np.int64), 0
    for column in range(len(people)):
        start, size, distinct = starts[column], starts[column + 1] - starts[column], 0
        for _ in range(people[column]):
            position = rng.random() * size
            slot = int(position)
            # Arithmetic in place of branches, which random data would always mispredict.
            slot += (position - slot >= keep[start + slot]) * (other[start + slot] - slot)
            taken[distinct] = slot
            distinct += counts[slot] == 0
            counts[slot] += 1
        for slot in taken[:distinct]:
            values[filled], found[filled] = counts[slot] * units[start + slot], rows[start + slot]
            by_row[rows[start + slot]] += counts[slot]
            counts[slot] = 0
            filled += 1
        ends[column + 1] = filled
    return values[:filled], found[:filled], ends, by_row


class TiledSampler:
    """`PairSampler` without its table: each draw makes one pass. `totals` are the rows' sums."""

    def __init__(self, expected: Tiled, totals: Floats, units: Any = None) -> None:
        self._expected, self._totals, self._units = expected, totals, units

    def counts(self, people: int, rng: np.random.Generator) -> tuple[Cells, Floats]:
        used, shape = np.flatnonzero(self._totals), self._expected.shape
        by_row = rng.multinomial(people, self._totals[used] / self._totals.sum())
        table, seed = [used, np.arange(shape[1])], int(rng.integers(2**62))
        rows, columns, counts = over_tiles(_draw_tile, [self._expected], table, by_row, seed)[0]
        return Cells(used[rows] * shape[1] + columns, shape), counts.astype(np.float64)

    def draw(self, people: int, rng: np.random.Generator) -> tuple[sparse.sparray, Floats, Floats]:
        cells, counts = self.counts(people, rng)
        ends = cells.ends
        units = sparse.csr_array((counts * self._units.at(*ends), ends), shape=cells.shape)
        return units, *Patched(0.0, cells, counts).sums()


def _draw_tile(rows: slice, tiles: list[Floats], people: Codes, seed: int) -> tuple[Codes, Floats]:
    rng, found = np.random.default_rng([seed, rows.start]), []
    for row, odds in enumerate(np.cumsum(tiles[0], axis=1), rows.start):
        columns = np.searchsorted(odds, (1 - rng.random(people[row])) * odds[-1])
        chosen, counts = np.unique(columns, return_counts=True)
        found.append([np.full(len(chosen), row), chosen, counts])
    return np.hstack(found), np.zeros(0)
