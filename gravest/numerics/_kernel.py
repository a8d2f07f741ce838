"""A matrix over pairs of locations, dense or sparse, that multiplies vectors in logs."""

import numpy as np
from scipy import sparse

from ._types import Codes, Floats

_DENSE_ABOVE = 0.2
# A sum this small, beside a largest entry of one, may have lost digits to underflow.
_TOO_SMALL = 1e-280


class Kernel:
    """The entry in each listed pair is `exp(logs)`; all others are zero."""

    def __init__(self, origins: Codes, destinations: Codes, logs: Floats, size: int) -> None:
        live = logs > -np.inf
        self.ends = (origins[live], destinations[live])
        self.logs, self.size = logs[live], size
        # Which rows, and which columns, have any entry.
        self.filled = tuple(np.bincount(end, minlength=size) > 0 for end in self.ends)
        self._shift = self.logs.max() if len(self.logs) else 0.0
        values = np.exp(self.logs - self._shift)
        if len(values) > _DENSE_ABOVE * size * size:
            self._matrix = np.zeros((size, size))
            self._matrix[self.ends] = values
        else:
            self._matrix = sparse.csr_array((values, self.ends), shape=(size, size))
        self._sides = self._matrix, self._matrix.T

    def product(self, vectors: Floats, axis: int = 0) -> Floats:
        """Sums by origin (axis 0) or by destination of entries times the other end's value."""
        return (self._sides[axis] @ vectors.T).T * np.exp(self._shift)

    def log_product(self, logs: Floats, axis: int = 0) -> Floats:
        """`log(product(exp(logs)))` for each row of `logs`, whatever their size."""
        logs = np.where(self.filled[1 - axis], logs, -np.inf)
        shifts = logs.max(axis=1, keepdims=True)
        shifts[np.isneginf(shifts)] = 0
        sums = (self._sides[axis] @ np.exp(logs - shifts).T).T
        with np.errstate(divide="ignore"):
            result = np.log(sums) + (shifts + self._shift)
            for row in np.flatnonzero(((sums < _TOO_SMALL) & self.filled[axis]).any(axis=1)):
                terms = self.logs + logs[row, self.ends[1 - axis]]
                result[row] = log_sum_by(terms, self.ends[axis], self.size)
        return result

    def to_array(self) -> Floats:
        dense = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.toarray()
        return dense * np.exp(self._shift)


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
