"""Rows arranged as the cells of an array, so that fixed effects broadcast over it."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np
from scipy.linalg import blas

from ._types import Codes, Floats

# Several arrays of this many cells fit in a core's cache together.
_TILE_CELLS = 80_000


class Layout:
    """Cells of a vector, matrix or cube, and the level of each fixed effect in each cell.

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
        self.holes = self._find_holes()
        step = max(1, _TILE_CELLS // prod(shape[1:]))
        self.tiles = [slice(start, start + step) for start in range(0, shape[0], step)]

    def scratch(self, *lead: int) -> Floats:
        """Room for one tile. A fresh array for each tile would be paged in again each time."""
        return np.empty((*lead, min(self.tiles[0].stop, self.shape[0]), *self.shape[1:]))

    def _find_holes(self) -> np.ndarray | None:
        if self.cell_of_row is None or len(self.cell_of_row) == prod(self.shape):
            return None
        holes = np.ones(prod(self.shape), dtype=bool)
        holes[self.cell_of_row] = False
        return holes.reshape(self.shape)

    def pack(self, rows: Floats, copy: bool = False) -> Floats:
        """Arrange values by row (the last dimension) as cells, with zeros in the holes."""
        lead = rows.shape[:-1]
        if self.cell_of_row is None:
            return np.array(rows, order="C", copy=copy or None).reshape(lead + self.shape)
        cells = np.zeros((*lead, prod(self.shape)))
        for index in np.ndindex(lead):
            cells[index][self.cell_of_row] = rows[index]
        return cells.reshape(lead + self.shape)

    def unpack(self, cells: Floats) -> Floats:
        flat = cells.reshape((*cells.shape[: -len(self.shape)], prod(self.shape)))
        return flat if self.cell_of_row is None else flat.take(self.cell_of_row, axis=-1)

    def unit_weights(self) -> Floats:
        return np.ones(self.shape) if self.holes is None else (~self.holes).astype(np.float64)

    def broadcast(self, tile: slice, axis: int, values: Floats) -> Floats:
        """One axis's values by level, shaped to broadcast over a tile."""
        return values.take(self._levels_in(tile, axis))

    def add_effects(self, tile: slice, target: Floats, effects: Floats) -> None:
        terms = [
            self.broadcast(tile, axis, effects[block]) for axis, block in enumerate(self.blocks)
        ]
        if target.ndim == 2 and target.flags.c_contiguous:
            # One rank-two update in place is twice as fast as two broadcast additions.
            by_row, by_column = sorted(terms, key=lambda term: (term.shape[1], -term.shape[0]))
            left, right = np.ones((2, target.shape[1])), np.ones((target.shape[0], 2))
            left[0], right[:, 1:] = by_column, by_row
            blas.dgemm(1.0, left.T, right.T, 1.0, target.T, overwrite_c=True)
            return
        for term in terms:
            target += term

    def add_axis_sums(self, tile: slice, axis: int, values: Floats, sums: Floats) -> None:
        """Add a tile's sums by the levels of one axis to `sums`."""
        levels = self._levels_in(tile, axis)
        for dimension, length in enumerate(levels.shape):
            if length < values.shape[dimension]:
                values = _sum_over(values, dimension)
        np.add.at(sums, levels.ravel(), values.ravel())

    def add_sums(self, tile: slice, values: Floats, sums: Floats) -> None:
        for axis, block in enumerate(self.blocks):
            self.add_axis_sums(tile, axis, values, sums[block])

    def sums(self, cells: Floats) -> Floats:
        """Sums of the cells by level, as an effects vector."""
        sums = np.zeros(self.n_levels)
        for tile in self.tiles:
            self.add_sums(tile, cells[tile], sums)
        return sums

    def _levels_in(self, tile: slice, axis: int) -> Codes:
        levels = self.levels[axis]
        return levels[tile] if len(levels) == self.shape[0] else levels


def _sum_over(values: Floats, dimension: int) -> Floats:
    """Sum one dimension, keeping it. A product with ones is faster than `sum`."""
    shape = list(values.shape)
    ones, shape[dimension] = np.ones(shape[dimension]), 1
    if dimension == values.ndim - 1:
        return np.dot(values.reshape(-1, len(ones)), ones).reshape(shape)
    if dimension == 0:
        return np.dot(ones, values.reshape(len(ones), -1)).reshape(shape)
    return (ones @ values).reshape(shape)


def inner(first: Floats, second: Floats) -> float:
    return float(np.dot(first.ravel(), second.ravel()))
