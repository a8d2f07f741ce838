"""Rows arranged as the cells of an array, so that fixed effects broadcast over it."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from math import prod

import numpy as np

from gravest._base._threads import chunks, in_threads
from gravest.numerics._selection import Selection, Stretch
from gravest.numerics._types import Codes, Floats

# Several arrays of this many cells fit in a core's cache together.
_TILE_CELLS = 150_000
_MOST_RUNS = 12


class Layout:
    """Cells of a vector, a matrix or cubes, and the level of each fixed effect in each cell.

    `levels[axis]` broadcasts to `shape`. An effects vector holds all the axes' levels end
    to end. Cells that no row fills are holes, and always carry zero weight.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        levels: Sequence[Codes],
        sizes: Sequence[int],
        cell_of_row: Codes | None = None,
    ) -> None:
        self.shape = shape
        self.levels = list(levels)
        self.sizes = list(sizes)
        self.cell_of_row = cell_of_row
        self.blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self.n_levels = sum(sizes)
        self._changes: dict[tuple[int, int, int], Codes | None] = {}
        self.n_rows = prod(shape) if cell_of_row is None else len(cell_of_row)
        self.holes = self._find_holes()
        step = max(1, _TILE_CELLS // prod(shape[1:]))
        self.tiles = [slice(start, start + step) for start in range(0, shape[0], step)]
        # Each run has sums of its own for all levels, so it should have many more cells.
        runs = max(1, min(_MOST_RUNS, len(self.tiles) // 3, prod(shape) // (6 * self.n_levels + 1)))
        self._runs = [
            self.tiles[run * len(self.tiles) // runs : (run + 1) * len(self.tiles) // runs]
            for run in range(runs)
        ]

    @classmethod
    def table(cls, rows: int, columns: int) -> "Layout":
        """A complete matrix, with an effect for its rows and one for its columns."""
        return cls(
            (rows, columns), [np.arange(rows)[:, None], np.arange(columns)[None]], [rows, columns]
        )

    def scratch(self, *lead: int) -> Floats:
        """Room for one tile. A fresh array for each tile would be paged in again each time."""
        return np.empty((*lead, min(self.tiles[0].stop, self.shape[0]), *self.shape[1:]))

    def _find_holes(self) -> np.ndarray | None:
        if self.cell_of_row is None or len(self.cell_of_row) == prod(self.shape):
            return None
        holes = np.ones(prod(self.shape), dtype=bool)
        holes[self.cell_of_row] = False
        return holes.reshape(self.shape)

    def pack(
        self, rows: np.ndarray, copy: bool = False, among: Selection | None = None
    ) -> np.ndarray:
        """Arrange values by row (the last dimension) as cells, with zeros in the holes.

        If there are more values than rows, `among` says which are the rows'.
        """
        lead = rows.shape[:-1]
        if self.cell_of_row is None:
            if among and not among.is_whole:
                return among.take(rows).reshape(lead + self.shape)
            return np.array(rows, order="C", copy=copy or None).reshape(lead + self.shape)
        cells, places = np.zeros((*lead, prod(self.shape)), rows.dtype), self.cell_of_row

        def scatter(stretch: Stretch) -> None:
            for index in np.ndindex(lead):
                _put_nonzero(cells[index], places[stretch.target], stretch.of(rows[index]))

        every = [Stretch(part, None, part) for part in chunks(len(places))]
        in_threads(scatter, among.stretches if among else every)
        return cells.reshape(lead + self.shape)

    def unpack(self, cells: Floats) -> Floats:
        flat = cells.reshape((*cells.shape[: -len(self.shape)], prod(self.shape)))
        return flat if self.cell_of_row is None else flat.take(self.cell_of_row, axis=-1)

    def levels_at(self, cells: Codes) -> list[Codes]:
        """Each axis's level in these cells."""
        short = [levels.astype(np.int32) for levels in self.levels]
        return [np.broadcast_to(levels, self.shape).ravel().take(cells) for levels in short]

    def unit_weights(self) -> Floats:
        return np.ones(self.shape) if self.holes is None else (~self.holes).astype(np.float64)

    def in_data_units(self, effects: Floats) -> Floats:
        """They differ only if levels have slopes."""
        return effects

    def from_data_units(self, effects: Floats) -> Floats:
        return effects

    def broadcast(self, tile: slice, axis: int, values: Floats) -> Floats:
        """One axis's values by level, shaped to broadcast over a tile."""
        return values if len(values) == 1 else values.take(self._levels_in(tile, axis))

    def add_effects(self, tile: slice, target: Floats, effects: Floats) -> None:
        # A rank-two update would be one sweep, but SciPy's BLAS calls hold the interpreter's lock.
        for axis, block in enumerate(self.blocks):
            target += self.broadcast(tile, axis, effects[block])

    def add_axis_sums(self, tile: slice, axis: int, values: Floats, sums: Floats) -> None:
        """Add a tile's sums by the levels of one axis to `sums`."""
        levels = self._levels_in(tile, axis)
        for dimension, length in enumerate(levels.shape):
            if length < values.shape[dimension]:
                values = _sum_over(values, dimension)
        if values.ndim == 1 and (runs := self._runs_of_levels(tile, axis)) is not None:
            levels, values = levels[runs], np.add.reduceat(values, runs)
        np.add.at(sums, levels.ravel(), values.ravel())

    def _runs_of_levels(self, tile: slice, axis: int) -> Codes | None:
        """Where the level changes, if seldom: adding to one number time after time is slow."""
        if (key := (tile.start, tile.stop, axis)) not in self._changes:
            levels = self._levels_in(tile, axis)
            changes = np.append(True, levels[1:] != levels[:-1])
            seldom = 8 * np.count_nonzero(changes) < len(levels)
            self._changes[key] = np.flatnonzero(changes) if seldom else None
        return self._changes[key]

    def add_sums(self, tile: slice, values: Floats, sums: Floats) -> None:
        for axis, block in enumerate(self.blocks):
            self.add_axis_sums(tile, axis, values, sums[block])

    def sums(self, cells: Floats) -> Floats:
        """Sums of the cells by level, as an effects vector."""

        def visit(tiles: list[slice]) -> list[Floats]:
            sums = np.zeros(self.n_levels)
            for tile in tiles:
                self.add_sums(tile, cells[tile], sums)
            return [sums]

        return self.summed(visit)[0]

    def summed(self, visit: Callable[[list[slice]], Sequence[Floats]]) -> list[Floats]:
        """Visit runs of tiles on all cores, and add up the results in an order that is fixed."""
        first, *others = in_threads(visit, self._runs)
        for parts in others:
            for total, part in zip(first, parts, strict=True):
                total += part
        return list(first)

    def _levels_in(self, tile: slice, axis: int) -> Codes:
        levels = self.levels[axis]
        return levels[tile] if len(levels) == self.shape[0] else levels


def _put_nonzero(zeros: np.ndarray, places: Codes, values: np.ndarray) -> None:
    """Each write to a scattered place misses the cache, and most flows or dummies are zero."""
    sampled = values[::97]
    if 3 * np.count_nonzero(sampled) < len(sampled):
        rows = np.flatnonzero(values != 0)
        zeros[places.take(rows)] = values.take(rows)
    else:
        zeros[places] = values


_ones = lru_cache(maxsize=32)(np.ones)


def _sum_over(values: Floats, dimension: int) -> Floats:
    """Sum one dimension, keeping it. A product with ones is faster than `sum`."""
    shape = list(values.shape)
    ones, shape[dimension] = _ones(shape[dimension]), 1
    if dimension == values.ndim - 1:
        return np.dot(values.reshape(-1, len(ones)), ones).reshape(shape)
    if dimension == 0:
        return np.dot(ones, values.reshape(len(ones), -1)).reshape(shape)
    return (ones @ values.reshape(prod(shape[:dimension]), len(ones), -1)).reshape(shape)


def inner(first: Floats, second: Floats) -> float:
    return float(np.dot(first.ravel(), second.ravel()))
