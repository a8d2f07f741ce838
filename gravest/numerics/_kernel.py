"""A matrix over pairs of locations, dense, sparse or tiled, that multiplies vectors in logs."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from gravest.numerics.tiles._tiled import ByLocation, Tiled

from ._types import Codes, Floats, Mask

_DENSE_ABOVE = 0.2
# A sum this small, beside a largest entry of one, may have lost digits to underflow.
_TOO_SMALL = 1e-280


class PairOperator(ABC):
    """Its entries are held over the largest, whose log is `_shift`."""

    # Which rows, and which columns, have any entry.
    filled: tuple[Mask, ...]
    _shift: float

    @abstractmethod
    def _product(self, vectors: Floats, axis: int) -> Floats: ...

    @abstractmethod
    def _exact_log_product(self, logs: Floats, axis: int) -> Floats: ...

    @abstractmethod
    def diagonal(self) -> Floats: ...

    def product(self, vectors: Floats, axis: int = 0) -> Floats:
        """Sums by origin (axis 0) or by destination of entries times the other end's value."""
        return self._product(vectors, axis) * np.exp(self._shift)

    def log_product(self, logs: Floats, axis: int = 0) -> Floats:
        """`log(product(exp(logs)))` for each row of `logs`, whatever their size."""
        logs = np.where(self.filled[1 - axis], logs, -np.inf)
        shifts = logs.max(axis=1, keepdims=True)
        shifts[np.isneginf(shifts)] = 0
        sums = self._product(np.exp(logs - shifts), axis)
        with np.errstate(divide="ignore"):
            result = np.log(sums) + (shifts + self._shift)
            for row in np.flatnonzero(((sums < _TOO_SMALL) & self.filled[axis]).any(axis=1)):
                result[row] = self._exact_log_product(logs[row], axis)
        return result


class Kernel(PairOperator):
    """The entry in each listed pair is `exp(logs)`; all others are zero."""

    def __init__(self, origins: Codes, destinations: Codes, logs: Floats, size: int) -> None:
        live = logs > -np.inf
        self.ends = (origins[live], destinations[live])
        self.logs, self.size = logs[live], size
        self.filled = tuple(np.bincount(end, minlength=size) > 0 for end in self.ends)
        self._shift = self.logs.max() if len(self.logs) else 0.0
        values = np.exp(self.logs - self._shift)
        if len(values) > _DENSE_ABOVE * size * size:
            self._matrix = np.zeros((size, size))
            self._matrix[self.ends] = values
        else:
            self._matrix = sparse.csr_array((values, self.ends), shape=(size, size))
        self._sides = self._matrix, self._matrix.T

    def _product(self, vectors: Floats, axis: int) -> Floats:
        return (self._sides[axis] @ vectors.T).T

    def _exact_log_product(self, logs: Floats, axis: int) -> Floats:
        return log_sum_by(self.logs + logs[self.ends[1 - axis]], self.ends[axis], self.size)

    def diagonal(self) -> Floats:
        return self._matrix.diagonal() * np.exp(self._shift)

    def to_array(self) -> Floats:
        dense = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.toarray()
        return dense * np.exp(self._shift)


class TiledKernel(PairOperator):
    def __init__(self, logs: Tiled) -> None:
        largest = logs.maxima()
        self.logs, self.filled = logs, tuple(side > -np.inf for side in largest)
        self._shift = float(largest[0].max()) if self.filled[0].any() else 0.0
        self._matrix: Any = np.exp(logs - self._shift)

    def _product(self, vectors: Floats, axis: int) -> Floats:
        return self._matrix.product(vectors, axis, [np.flatnonzero(side) for side in self.filled])

    def _exact_log_product(self, logs: Floats, axis: int) -> Floats:
        terms = self.logs + ByLocation(logs, 1 - axis, self.logs.shape)
        largest = np.nan_to_num(terms.maxima()[axis], neginf=0)
        sums = np.exp(terms - ByLocation(largest, axis, self.logs.shape)).sums()
        return largest + np.log(sums[axis])

    def diagonal(self) -> Floats:
        return np.exp(self.logs.diagonal())


def log_sum_by(logs: Floats, groups: Codes, size: int) -> Floats:
    """The log of the sum of `exp(logs)` in each group; minus infinity for an empty one."""
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, groups, logs)
    largest[np.isneginf(largest)] = 0
    with np.errstate(divide="ignore"):
        return largest + np.log(np.bincount(groups, np.exp(logs - largest[groups]), size))


def log_sum(logs: Floats) -> Floats:
    """The same over the last dimension, which is kept."""
    largest = logs.max(axis=-1, keepdims=True)
    return largest + np.log(np.exp(logs - largest).sum(axis=-1, keepdims=True))
