"""Values on listed pairs as a matrix, so that products over them use BLAS or sparse algebra."""

import numpy as np
from scipy import sparse

from gravest.numerics._types import Codes, Floats

_DENSE_ABOVE = 0.15


class PairGrid:
    """Distinct pairs among `size` locations, as cells of a dense or a sparse matrix."""

    def __init__(self, ends: tuple[Codes, Codes], size: int) -> None:
        self.ends = ends
        self.size = size
        self.own = ends[0] == ends[1]
        self._keys = ends[0] * size + ends[1]
        self._is_dense = len(self._keys) > _DENSE_ABOVE * size**2
        self._order = np.argsort(self._keys, kind="stable")
        self._is_whole = np.array_equal(self._keys, np.arange(size**2)) if self._is_dense else False
        self._columns = ends[1][self._order]
        self._starts = np.append(0, np.bincount(ends[0], minlength=size).cumsum())

    def matrix(self, values: Floats) -> sparse.csr_array | Floats:
        """Zero in the cells of no pair."""
        shape = self.size, self.size
        if self._is_whole:
            return values.reshape(shape)
        if not self._is_dense:
            return sparse.csr_array((values[self._order], self._columns, self._starts), shape)
        cells = np.zeros(self.size**2)
        cells[self._keys] = values
        return cells.reshape(shape)

    def read(self, matrix: Floats | sparse.csr_array) -> Floats:
        if not isinstance(matrix, np.ndarray):
            return sparse.csr_array(matrix).sorted_indices()[self.ends]
        return matrix.ravel() if self._is_whole else matrix.ravel()[self._keys]

    def products(self, left: Floats, right: Floats) -> Floats:
        """`left @ right.T` on the pairs."""
        if self._is_dense:
            return self.read(left @ right.T)
        return np.einsum("pk,pk->p", left.take(self.ends[0], 0), right.take(self.ends[1], 0))

    def totals(self, values: Floats) -> tuple[Floats, Floats]:
        matrix = self.matrix(values)
        return matrix.sum(axis=1), matrix.sum(axis=0)
