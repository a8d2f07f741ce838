"""Each cell's influence on the slopes, summed as covariances need it, without leaving the cells."""

from functools import cached_property

import numpy as np

from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping

from ._residuals import Products, Residuals


class CellScores:
    """A cell's influence is `bread @ residuals * (observed - fitted)`."""

    def __init__(
        self, residuals: Residuals, bread: Floats, observed: Floats, fitted: Floats
    ) -> None:
        self.residuals, self._bread = residuals, bread
        self._observed, self._fitted = observed, fitted
        self._layout = residuals.layout

    def products(self) -> Floats:
        """The sums of products over the cells."""
        if self.residuals.dummies is None:
            return self._of_stored.products
        squares = (self._observed - self._fitted) ** 2
        return self._bread @ self.residuals.under(squares).products @ self._bread

    def by_level(self, axis: int) -> Floats:
        return self._level_sums[:, self._layout.blocks[axis]]

    def by_group(self, rows: Grouping) -> Floats:
        codes, errors = self._layout.pack(rows.codes).ravel(), self._observed - self._fitted
        columns = (self.residuals.times(row) * errors for row in self._bread)
        return np.array([np.bincount(codes, each.ravel(), rows.size) for each in columns])

    @cached_property
    def _level_sums(self) -> Floats:
        if self.residuals.dummies is None:
            return self._of_stored.sums
        return self._bread @ self.residuals.under(self._observed - self._fitted).sums

    @cached_property
    def _of_stored(self) -> Products:
        layout, count = self._layout, len(self._bread)

        def visit(tiles: list[slice]) -> Products:
            sums, products = np.zeros((count, layout.n_levels)), np.zeros((count, count))
            scratch, errors = layout.scratch(count).reshape(count, -1), layout.scratch()
            for tile in tiles:
                fitted = self._fitted[tile]
                own = np.subtract(self._observed[tile], fitted, out=errors[: len(fitted)])
                columns = self.residuals.stored[:, tile].reshape(count, -1)
                multiply = np.multiply if count == 1 else np.matmul
                influence = multiply(self._bread, columns, out=scratch[:, : own.size])
                influence *= own.ravel()
                for cells, by_level in zip(influence, sums, strict=True):
                    layout.add_sums(tile, cells.reshape(own.shape), by_level)
                products += np.dot(influence, influence.T)
            return Products(sums, products)

        return Products(*layout.summed(visit))
