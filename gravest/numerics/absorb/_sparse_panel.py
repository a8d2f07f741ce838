"""A panel that lists few of its pairs, as one of moves between near places does.

Pair effects are eliminated. If each pair's weight were split over time in the same shares, what
remains would be one two-way problem, that of the pooled weights, repeated in every period. One
factor of that problem therefore preconditions them all.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Floats
from gravest.numerics.effects._graph import Grouping, components, split_by

from ._absorber import StructuredAbsorber
from ._elimination import Operator, reciprocal
from ._exact import exact_inverse, steps_worth_a_factor
from ._layout import Layout
from ._two_way import SparseTwoWay


class Indices(NamedTuple):
    """For the levels of the effects at the two ends, in order: the place and the period of each.

    Places are numbered origins first. A period's `turn` counts within its own connected block.
    """

    places: Codes
    periods: Codes
    turns: Codes
    origin_of_pair: Grouping
    destination_of_pair: Grouping


class _Links(NamedTuple):
    """The weights as matrices: pairs by each end's levels, and one end's levels by the other's."""

    by_pair: tuple[sparse.csr_array, sparse.csr_array]
    across: sparse.coo_array


class SparsePanel(StructuredAbsorber):
    """The layout lists the rows in order of their pairs. `axes` are the ends' and the pair's."""

    structure = "panel"
    patience, stale_after = 2, 25

    def __init__(self, layout: Layout, axes: tuple[int, int, int], indices: Indices) -> None:
        super().__init__(layout)
        self._indices = indices
        self._sizes = [layout.sizes[axis] for axis in axes]
        self.eliminated = layout.blocks[axes[2]]
        self.remaining = np.r_[layout.blocks[axes[0]], layout.blocks[axes[1]]]
        kind = np.int32 if layout.shape[0] < 2**31 else np.int64
        self._ends = [layout.levels[axis].astype(kind) for axis in axes[:2]]
        self._starts = np.append(0, np.bincount(layout.levels[axes[2]]).cumsum()).astype(kind)

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        vars(self).pop("_links", None)

    def release(self) -> None:
        super().release()
        vars(self).pop("_links", None)

    @cached_property
    def _links(self) -> _Links:
        """They share the weights' memory."""
        first, second = (
            sparse.csr_array((self.weights, levels, self._starts), (self._sizes[2], size))
            for levels, size in zip(self._ends, self._sizes, strict=False)
        )
        across = sparse.coo_array((self.weights, tuple(self._ends)), tuple(self._sizes[:2]))
        return _Links((first, second), across)

    def _times(self, matrices: list[sparse.sparray], vectors: list[Floats]) -> list[Floats]:
        """Each end on a core."""

        def multiply(side: int) -> Floats:
            matrix, own = matrices[side], vectors[side]
            return (matrix @ own.T).T if len(own) > 2 else np.array([matrix @ v for v in own])

        return in_threads(multiply, (0, 1), self.weights.size)

    def _to_eliminated(self, effects: Floats) -> Floats:
        return np.add(*self._times(list(self._links.by_pair), np.hsplit(effects, self._sizes[:1])))

    def _to_remaining(self, effects: Floats) -> Floats:
        return np.hstack(self._times([each.T for each in self._links.by_pair], [effects] * 2))

    def _among_remaining(self, effects: Floats) -> Floats:
        across, others = self._links.across, np.hsplit(effects, self._sizes[:1])[::-1]
        own = self.totals[self.remaining] * effects
        return own + np.hstack(self._times([across, across.T], others))

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        means = self._to_eliminated(effects) * inverse
        return self._among_remaining(effects) - self._to_remaining(means)

    @cached_property
    def _pooled(self) -> SparseTwoWay:
        ends = self._indices.origin_of_pair, self._indices.destination_of_pair
        layout = Layout((self._sizes[2],), [end.codes for end in ends], [end.size for end in ends])
        return SparseTwoWay(layout, row_axis=0)

    @cached_property
    def _blocks(self) -> Codes:
        """For each level at the two ends, its group of linked places."""
        found = components(self._indices.origin_of_pair, self._indices.destination_of_pair)
        return np.append(found.first, found.second)[self._indices.places]

    def _exact_cost(self) -> int | None:
        return steps_worth_a_factor(np.bincount(self._blocks), self.weights.size)

    def _factorise_exactly(self) -> Operator:
        ends = self._ends[0], self._ends[1] + self._sizes[0]
        pairs = np.arange(self._sizes[2]).repeat(np.diff(self._starts))
        return exact_inverse(ends, pairs, self.weights, split_by(self._blocks))

    def _factorise(self) -> Operator:
        places, periods, turns = self._indices[:3]
        totals, pooled = self.totals[self.remaining], self._pooled
        pooled.set_weights(self.totals[self.eliminated].copy())
        solve, count = pooled.approximate_solver(), int(turns.max()) + 1
        by_place = pooled.totals[places]
        own, whole = (np.bincount(periods, each).astype(np.float64) for each in (totals, by_place))
        scale = np.sqrt(whole * reciprocal(own))[periods]
        # A level that has less than its share of its place's weight moves more freely.
        slack = np.maximum(reciprocal(totals) - reciprocal(by_place) * scale**2, 0)
        scale[totals <= 0] = 0

        def precondition(residual: Floats) -> Floats:
            table = np.zeros((len(residual), count, len(pooled.totals)))
            table[:, turns, places] = residual * scale
            solved = solve(table.reshape(-1, table.shape[2])).reshape(table.shape)
            return solved[:, turns, places] * scale + slack * residual

        return precondition
