"""Origin-time, destination-time and pair effects: the weights are a cube."""

import numpy as np

from ._absorber import Operator, StructuredAbsorber, reciprocal
from ._laplacian import invert_dense
from ._layout import Layout
from ._types import Codes, Floats


class Panel(StructuredAbsorber):
    """Cells are indexed by origin, time and destination; pair effects are eliminated.

    Every product is a batch of small matrix products, over origins, periods or destinations.
    """

    structure = "panel"

    def __init__(self, layout: Layout, origin_axis: int, destination_axis: int) -> None:
        super().__init__(layout)
        self.patience = 1 + layout.shape[2] // 100
        pair_axis = 3 - origin_axis - destination_axis
        everything = np.arange(layout.n_levels)
        self.eliminated = layout.blocks[pair_axis]
        self.remaining = np.concatenate(
            [everything[layout.blocks[axis]] for axis in (origin_axis, destination_axis)]
        )
        # Places in the reduced vectors, by (origin, time), (destination, time) and pair.
        self._origins = layout.levels[origin_axis][:, :, 0]
        self._destinations = layout.levels[destination_axis][0].T + layout.sizes[origin_axis]
        self._pairs = layout.levels[pair_axis][:, 0, :]
        self._n_pairs = layout.sizes[pair_axis]
        self._flipped_weights: Floats | None = None

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        self._flipped_weights = None

    def release(self) -> None:
        super().release()
        self._flipped_weights = None

    @property
    def _flipped(self) -> Floats:
        """The weights by destination, time and origin."""
        if self._flipped_weights is None:
            self._flipped_weights = np.ascontiguousarray(self.weights.transpose(2, 1, 0))
        return self._flipped_weights

    def _to_eliminated(self, effects: Floats) -> Floats:
        by_pair = _batched(effects[:, self._origins], self.weights)
        by_pair += _batched(effects[:, self._destinations], self._flipped).swapaxes(1, 2)
        return _collect(by_pair, self._pairs, self._n_pairs)

    def _to_remaining(self, effects: Floats) -> Floats:
        return self._by_level(
            _batched(effects.take(self._pairs, axis=1), self.weights.swapaxes(1, 2)),
            _batched(effects.take(self._pairs.T, axis=1), self._flipped.swapaxes(1, 2)),
        )

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        periods = self.weights.swapaxes(0, 1)
        across = self._by_level(
            _batched(effects[:, self._destinations.T], periods.swapaxes(1, 2)).swapaxes(1, 2),
            _batched(effects[:, self._origins.T], periods).swapaxes(1, 2),
        )
        passed_on = self._to_remaining(self._to_eliminated(effects) * inverse)
        return self.totals[self.remaining] * effects + across - passed_on

    def _by_level(self, origins: Floats, destinations: Floats) -> Floats:
        size = len(self.remaining)
        return _collect(origins, self._origins, size) + _collect(
            destinations, self._destinations, size
        )

    def _factorise(self) -> Operator:
        """Invert each period's two-way problem: exact if pair weights move in proportion."""
        periods: np.ndarray = self.weights.swapaxes(0, 1)
        inverse = reciprocal(periods.sum(axis=2))
        shares = periods * inverse[:, :, None]
        identity = np.eye(periods.shape[-1])
        inverses = np.array([invert_dense(period)(identity) for period in periods])

        def precondition(residual: Floats) -> Floats:
            rows, columns = residual[:, self._origins.T], residual[:, self._destinations.T]
            columns = _batched(columns - _batched(rows, shares), inverses)
            rows = rows * inverse - _batched(columns, shares.swapaxes(1, 2))
            return self._by_level(rows.swapaxes(1, 2), columns.swapaxes(1, 2))

        return precondition


def _batched(vectors: Floats, matrices: Floats) -> Floats:
    """Contract `vectors[k, b, i]` with `matrices[b, i, j]` over i."""
    # Vector by vector within each matrix: it stays in cache, and BLAS is slow on products
    # with only two or three rows.
    stacked = np.ascontiguousarray(vectors.swapaxes(0, 1))[:, :, None, :]
    return (stacked @ matrices[:, None])[:, :, 0, :].swapaxes(0, 1)


def _collect(values: Floats, levels: Codes, size: int) -> Floats:
    flat = levels.ravel()
    return np.array([np.bincount(flat, table.ravel(), minlength=size) for table in values])
