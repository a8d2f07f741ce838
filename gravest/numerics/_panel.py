"""Origin-time, destination-time and pair effects: the weights are a cube."""

import numpy as np

from gravest._execution._threads import in_threads

from ._absorber import Operator, StructuredAbsorber, reciprocal
from ._laplacian import dense_inverse
from ._layout import Layout
from ._types import Codes, Floats


class Panel(StructuredAbsorber):
    """Cells are indexed by origin, time and destination; pair effects are eliminated.

    Every product is a batch of small matrix products, over origins, periods or destinations.
    """

    structure = "panel"

    def __init__(self, layout: Layout, origin_axis: int, destination_axis: int) -> None:
        super().__init__(layout)
        self.patience = 1 + layout.shape[2] ** 2 // (100 * layout.shape[0])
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
        by_pair = by_pair + _batched(effects[:, self._destinations], self._flipped).swapaxes(1, 2)
        return _collect(by_pair, self._pairs, self._n_pairs)

    def _to_remaining(self, effects: Floats) -> Floats:
        by_pair = effects.take(self._pairs, axis=1)
        return self._by_level(
            _batched(by_pair, self.weights.swapaxes(1, 2)),
            _batched(by_pair.swapaxes(1, 2), self._flipped.swapaxes(1, 2)),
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
        periods = self.weights.swapaxes(0, 1)
        parts = np.array_split(periods, min(8, len(periods)))
        inverses = np.concatenate(
            in_threads(lambda part: [dense_inverse(each) for each in part], parts, periods.size)
        )

        def precondition(residual: Floats) -> Floats:
            # The rows are eliminated under the present weights, which are in cache already.
            now = self.weights.swapaxes(0, 1)
            inverse = reciprocal(self.totals[self.remaining][self._origins.T])
            rows = residual[:, self._origins.T] * inverse
            columns = _batched(residual[:, self._destinations.T] - _batched(rows, now), inverses)
            rows = rows - _batched(columns, now.swapaxes(1, 2)) * inverse
            return self._by_level(rows.swapaxes(1, 2), columns.swapaxes(1, 2))

        return precondition


def _batched(vectors: Floats, matrices: Floats) -> Floats:
    """Contract `vectors[k, b, i]` with `matrices[b, i, j]` over i."""
    return (np.ascontiguousarray(vectors.swapaxes(0, 1)) @ matrices).swapaxes(0, 1)


def _collect(values: Floats, levels: Codes, size: int) -> Floats:
    flat = levels.ravel()
    return np.array([np.bincount(flat, table.ravel(), minlength=size) for table in values])
