"""Draw people over pairs, in time that grows with the people rather than with the pairs' odds.

NumPy's multinomial draws a binomial for every pair, which is most of a simulation's time. Here
each column's people pick their rows from an alias table (Walker, 1977) that fits in cache.
"""

from typing import Any

import numba
import numpy as np
from scipy import sparse

from gravest.numerics._types import Codes, Floats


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

    def draw(self, people: int, rng: np.random.Generator) -> tuple[Any, Floats, Floats]:
        """A sparse matrix of the units on each pair, and the people by row and by column."""
        columns = self._by_column(people, rng)
        units, rows, starts, by_row = _draw(
            rng, columns, self._starts, *self._table, self._rows, self._units
        )
        return (
            sparse.csc_array((units, rows, starts), shape=(len(columns),) * 2),
            by_row,
            columns.astype(np.float64),
        )

    def _by_column(self, people: int, rng: np.random.Generator) -> Codes:
        columns = np.zeros(len(self._starts) - 1, dtype=np.intp)
        columns[self._used] = rng.multinomial(people, self._shares)
        return columns


@numba.njit(cache=True)
def _alias_tables(expected: Floats, starts: Codes) -> tuple[Any, Any]:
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
    keep: Any,
    other: Any,
    rows: Any,
    units: Floats,
) -> tuple[Floats, Any, Any, Floats]:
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
