"""The three-way panel with slopes for its pairs, by batches of matrix products.

Cells are indexed by cube, origin, time and destination. A pair's intercept and slopes are
eliminated together, each with a cube of weights of its own.
"""

from functools import reduce

import numpy as np

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._elimination import Operator, reciprocal
from gravest.numerics.absorb._laplacian import dense_inverses
from gravest.numerics.absorb._layout import Layout

from ._listed import Columns, Equations

_ORIGINS, _DESTINATIONS = _SIDES = 0, 1
_LEAST_SHARE = 1e-4


def has_cubes(layout: Layout) -> bool:
    """Whether each of three effects is constant along one dimension, and along that alone."""
    return len(layout.shape) >= 3 and min(layout.shape[-3:]) > 1


class CubeEquations(Equations):
    """Vectors on a side are indexed by cube, place, column and time."""

    patience, stale_after = 2, 20

    def set_columns(self, columns: Columns) -> None:
        super().set_columns(columns)
        pairs = columns.eliminated[0].levels
        # The effects are alike in form, so time is whatever the one with slopes is constant along.
        time = pairs.codes.shape[-3:].index(1) + 1

        def arranged(cells: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.moveaxis(cells.reshape(-1, *cells.shape[-3:]), time, 2))

        cubes = [arranged(each.weighted) for each in columns.eliminated]
        flipped = in_threads(lambda cube: cube.transpose(0, 3, 2, 1).copy(), cubes, cubes[0].size)
        self._cubes = [cubes, flipped]
        self._pairs, self._pair_count = arranged(pairs.codes)[:, :, 0], pairs.size
        # For each side, the place in a vector of each cube, location and period.
        self._faces: dict[int, Codes] = {}
        start = 0
        for column in columns.remaining:
            codes = arranged(column.levels.codes) + start
            if codes.shape[-1] == 1:
                self._faces[_ORIGINS] = codes[..., 0]
            else:
                self._faces[_DESTINATIONS] = codes[:, 0].swapaxes(1, 2)
            start += column.levels.size
        self._size = start

    def release(self) -> None:
        super().release()
        self._cubes = []

    def _side(self, side: int, effects: Floats) -> Floats:
        return np.ascontiguousarray(effects.take(self._faces[side], axis=1).transpose(1, 2, 0, 3))

    def _collected(self, sides: list[Floats]) -> Floats:
        """The inverse of `_side`, for sums: those of a place that has no level are zero."""
        tables = [each.transpose(2, 0, 1, 3) for each in sides]
        return np.add(*(_sums_by(self._faces[side], tables[side], self._size) for side in _SIDES))

    def _to_eliminated(self, effects: Floats) -> Floats:
        def by_pair(side: int) -> list[Floats]:
            own = self._side(side, effects)
            return [own @ cube for cube in self._cubes[side]]

        parts = zip(*in_threads(by_pair, _SIDES, self._weights.size), strict=True)
        tables = [a.transpose(2, 0, 1, 3) + b.transpose(2, 0, 3, 1) for a, b in parts]
        return np.hstack([_sums_by(self._pairs, each, self._pair_count) for each in tables])

    def _spread(self, effects: Floats) -> list[Floats]:
        """Each side's sums of the pairs' parameters."""
        parts = np.hsplit(effects, len(self._cubes[_ORIGINS]))
        tables = [each.take(self._pairs, axis=1) for each in parts]

        def on(side: int) -> Floats:
            order = (1, 3, 0, 2) if side == _DESTINATIONS else (1, 2, 0, 3)
            products = (
                np.ascontiguousarray(table.transpose(order)) @ cube.swapaxes(2, 3)
                for table, cube in zip(tables, self._cubes[side], strict=True)
            )
            return reduce(np.add, products)

        return in_threads(on, _SIDES, self._weights.size)

    def _to_remaining(self, effects: Floats) -> Floats:
        return self._collected(self._spread(effects))

    def _across(self, side: int, others: Floats) -> Floats:
        """One side's weighted sums of the other's effects."""
        periods = self._cubes[1 - side][0].swapaxes(1, 2)
        return _by_place(_by_period(others) @ periods)

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        explained = self._spread(self._to_eliminated(effects) * inverse)

        def on(side: int) -> Floats:
            return self._across(side, self._side(1 - side, effects)) - explained[side]

        sides = in_threads(on, _SIDES, self._weights.size)
        return self.totals[self.remaining] * effects + self._collected(sides)

    def _factorise(self) -> Operator:
        """Invert each period's two-way problem, with the weight that a pair's own fit leaves."""
        weights = self._unexplained_weights()
        parts = np.array_split(weights.swapaxes(1, 2), min(8, weights.shape[2]), axis=1)
        inverses = np.concatenate(in_threads(dense_inverses, parts, weights.size), axis=1)
        present = (weights.sum(axis=1) > 0).swapaxes(1, 2)[:, :, None]
        diagonal, periods = reciprocal(weights.sum(axis=3))[:, :, None], weights.swapaxes(1, 2)

        def precondition(residual: Floats) -> Floats:
            origins = self._side(_ORIGINS, residual) * diagonal
            reduced = self._side(_DESTINATIONS, residual) * present
            destinations = (_by_period(reduced) - _by_period(origins) @ periods) @ inverses
            origins -= _by_place(destinations @ periods.swapaxes(2, 3)) * diagonal
            return self._collected([origins, _by_place(destinations) * present])

        return precondition

    def _unexplained_weights(self) -> Floats:
        """The weights times one less the leverage. A pair that fits its flows links nothing."""
        cubes, totals = self._cubes[_ORIGINS], self.totals[self.eliminated]
        left = cubes[0].copy()
        for cube, inverse in zip(cubes, np.split(reciprocal(totals), len(cubes)), strict=True):
            left -= cube**2 * inverse.take(self._pairs)[:, :, None]
        return np.maximum(left, _LEAST_SHARE * cubes[0])


def _by_period(side: Floats) -> Floats:
    return np.ascontiguousarray(side.swapaxes(1, 3))


def _by_place(side: Floats) -> Floats:
    return side.swapaxes(1, 3)


def _sums_by(codes: Codes, tables: Floats, size: int) -> Floats:
    flat = codes.ravel()
    return np.array([np.bincount(flat, table.ravel(), size) for table in tables])
