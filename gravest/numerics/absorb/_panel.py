"""Origin-time, destination-time and pair effects: the weights are a cube."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Floats

from ._absorber import Operator, StructuredAbsorber, reciprocal
from ._laplacian import dense_inverse
from ._layout import Layout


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
        self._ends = (
            layout.levels[origin_axis][:, :, 0],
            layout.levels[destination_axis][0].T + layout.sizes[origin_axis],
        )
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
        halves = self._on_both_sides(lambda side: self._by_pair(side, effects))
        return _collect(halves[0] + halves[1], self._pairs, self._n_pairs)

    def _to_remaining(self, effects: Floats) -> Floats:
        by_pair = effects.take(self._pairs, axis=1)

        def spread(side: int) -> Floats:
            cube = self._flipped if side else self.weights
            sums = _batched(by_pair.swapaxes(1, 2) if side else by_pair, cube.swapaxes(1, 2))
            return self._by_level(side, sums)

        return np.add(*self._on_both_sides(spread))

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        periods = self.weights.swapaxes(0, 1)

        def products(side: int) -> tuple[Floats, Floats]:
            others = effects[:, self._ends[1 - side].T]
            across = _batched(others, periods if side else periods.swapaxes(1, 2))
            return self._by_level(side, across.swapaxes(1, 2)), self._by_pair(side, effects)

        across, halves = zip(*self._on_both_sides(products), strict=True)
        means = _collect(halves[0] + halves[1], self._pairs, self._n_pairs) * inverse
        own = self.totals[self.remaining] * effects
        return own + across[0] + across[1] - self._to_remaining(means)

    def _on_both_sides(self, function: Callable[[int], Any]) -> list[Any]:
        """The origins' side (0) and the destinations', each on a core."""
        return in_threads(function, (0, 1), self.weights.size)

    def _by_pair(self, side: int, effects: Floats) -> Floats:
        """One side's effects, summed over time with each pair's weights."""
        sums = _batched(effects[:, self._ends[side]], self._flipped if side else self.weights)
        return sums.swapaxes(1, 2) if side else sums

    def _by_level(self, side: int, values: Floats) -> Floats:
        return _collect(values, self._ends[side], len(self.remaining))

    def _factorise(self) -> Operator:
        """Invert each period's two-way problem: exact if pair weights move in proportion."""
        periods = self.weights.swapaxes(0, 1)
        parts = np.array_split(periods, min(8, len(periods)))
        inverses = np.concatenate(
            in_threads(lambda part: [dense_inverse(each) for each in part], parts, periods.size)
        )
        halves = slice(len(periods) // 2), slice(len(periods) // 2, None)

        def precondition(residual: Floats) -> Floats:
            inverse = reciprocal(self.totals[self.remaining])

            def solve(times: slice) -> Floats:
                # The rows are eliminated under the present weights, which are in cache already.
                now = self.weights.swapaxes(0, 1)[times]
                origins, destinations = (end.T[times] for end in self._ends)
                rows = residual[:, origins] * inverse[origins]
                columns = _batched(residual[:, destinations] - _batched(rows, now), inverses[times])
                rows = rows - _batched(columns, now.swapaxes(1, 2)) * inverse[origins]
                return _collect(rows, origins, len(inverse)) + _collect(
                    columns, destinations, len(inverse)
                )

            return np.add(*in_threads(solve, halves, periods.size))

        return precondition


def _batched(vectors: Floats, matrices: Floats) -> Floats:
    """Contract `vectors[k, b, i]` with `matrices[b, i, j]` over i."""
    return (np.ascontiguousarray(vectors.swapaxes(0, 1)) @ matrices).swapaxes(0, 1)


def _collect(values: Floats, levels: Codes, size: int) -> Floats:
    flat = levels.ravel()
    return np.array([np.bincount(flat, table.ravel(), minlength=size) for table in values])
