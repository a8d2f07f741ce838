"""Two fixed effects: the weights are a matrix, dense or sparse."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping, stable_order

from ._absorber import StructuredAbsorber
from ._elimination import Operator
from ._general import approximate_inverse
from ._laplacian import Band, invert_dense, invert_sparse, narrow_band
from ._layout import Layout

# Beyond this many columns the fill-in of an exact sparse factor could exhaust memory.
_MAX_FACTORED_COLUMNS = 8_000


class _TwoWay(StructuredAbsorber):
    matrix: np.ndarray | sparse.csr_array

    def __init__(self, layout: Layout, row_axis: int) -> None:
        super().__init__(layout)
        self.row_axis = row_axis
        self.eliminated = layout.blocks[row_axis]
        self.remaining = np.arange(layout.n_levels)[layout.blocks[1 - row_axis]]

    def release(self) -> None:
        super().release()
        self.matrix = self._transposed = np.empty(0)

    def margin(self, axis: int, factors: Sequence[Floats]) -> Floats:
        return (self.matrix if axis == self.row_axis else self.matrix.T) @ factors[1 - axis]


class DenseTwoWay(_TwoWay):
    structure = "dense"

    def __init__(self, layout: Layout, row_axis: int) -> None:
        super().__init__(layout, row_axis)
        self.patience = 15 + layout.shape[1] // 50

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        self.matrix = weights

    # Tile by tile, the products for all the vectors need one trip through memory.

    def _to_eliminated(self, effects: Floats) -> Floats:
        def visit(tiles: list[slice]) -> list[Floats]:
            for tile in tiles:
                by_row[:, tile] = np.dot(effects, self.weights[tile].T)
            return []

        by_row = np.empty((len(effects), len(self.weights)))
        self.layout.summed(visit)
        return by_row

    def _to_remaining(self, effects: Floats) -> Floats:
        return self._gather(lambda tile: effects[:, tile])

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        passed_on = self._gather(lambda tile: np.dot(effects, self.weights[tile].T) * inverse[tile])
        return self.totals[self.remaining] * effects - passed_on

    def _gather(self, by_row: Callable[[slice], Floats]) -> Floats:
        """Multiply the weights from the left by vectors that are given tile by tile."""
        return self.layout.summed(
            lambda tiles: [np.sum([np.dot(by_row(t), self.weights[t]) for t in tiles], axis=0)]
        )[0]

    def _factorise(self) -> Operator:
        return invert_dense(self.weights)


class SparseTwoWay(_TwoWay):
    """Also serves repeated pairs: a compressed-row matrix may list a cell twice."""

    structure = "sparse"
    patience = 50
    _band: Band | None = None

    def __init__(self, layout: Layout, row_axis: int) -> None:
        super().__init__(layout, row_axis)
        rows, columns = layout.levels[row_axis], layout.levels[1 - row_axis]
        self._shape = (layout.sizes[row_axis], layout.sizes[1 - row_axis])
        in_order = bool((rows[1:] >= rows[:-1]).all())
        self._order = slice(None) if in_order else stable_order(Grouping(rows, self._shape[0]))
        index_type = np.int32 if len(rows) < 2**31 else np.int64
        self._columns = columns[self._order].astype(index_type)
        self._starts = np.zeros(self._shape[0] + 1, dtype=index_type)
        self._starts[1:] = np.bincount(rows, minlength=self._shape[0]).cumsum()

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        parts = (weights[self._order], self._columns, self._starts)
        self.matrix = sparse.csr_array(parts, shape=self._shape)
        self._transposed = self.matrix.T

    def _to_eliminated(self, effects: Floats) -> Floats:
        return _times(self.matrix, effects)

    def _to_remaining(self, effects: Floats) -> Floats:
        return _times(self._transposed, effects)

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        passed_on = self._to_remaining(self._to_eliminated(effects) * inverse)
        return self.totals[self.remaining] * effects - passed_on

    def _factorise(self) -> Operator:
        if self._shape[1] > _MAX_FACTORED_COLUMNS:
            return approximate_inverse(self.layout, self.weights, self.remaining)
        self._band = self._band or narrow_band(self.matrix)
        return invert_sparse(self.matrix, self._band)


def _times(matrix: Any, vectors: Floats) -> Floats:
    """SciPy's loop for several vectors pays off only from four on."""
    if len(vectors) >= 4:
        return (matrix @ vectors.T).T
    return np.array([matrix @ vector for vector in vectors])
