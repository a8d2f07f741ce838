"""Weighted projections on fixed effects: what all ways of solving them have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats

from ._elimination import Elimination
from ._layout import Layout, inner

FULL_PRECISION = 1e-13


class Target(NamedTuple):
    """Cells whose sums by level the weights should come to match."""

    cells: Floats
    sums: Floats
    tolerance: float


class Moments(NamedTuple):
    """Of each column, under the weights: its sums by level, and its sum of squares."""

    sums: Floats
    squares: Floats


class Absorber(ABC):
    """Regresses columns on the fixed effects of a layout, under weights that may change."""

    structure: str

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.weights = np.empty(0)
        self.totals = np.empty(0)

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        self.weights = weights
        self.totals = self.layout.sums(weights) if totals is None else totals

    def release(self) -> None:
        """Let go of the arrays that hold the weights."""
        self.weights = np.empty(0)

    def margin(self, axis: int, factors: Sequence[Floats]) -> Floats:
        """Sums by one axis of the weights times the other axes' factors."""
        layout = self.layout

        def visit(tiles: list[slice]) -> list[Floats]:
            sums, scratch = np.zeros(layout.sizes[axis]), layout.scratch()
            for tile in tiles:
                values = self.weights[tile]
                for other, factor in enumerate(factors):
                    if other != axis:
                        by_level = layout.broadcast(tile, other, factor)
                        values = np.multiply(values, by_level, out=scratch[: len(values)])
                layout.add_axis_sums(tile, axis, values, sums)
            return [sums]

        return layout.summed(visit)[0]

    def magnitudes(self, sums: Floats) -> Floats:
        """Positive numbers beside which errors in these sums by level are judged."""
        return sums

    def slope_changes(self, targets: Floats, near: float) -> Floats | None:
        """What scaling is for intercepts: changes that bring any varying slopes' sums `near`."""
        return None

    @abstractmethod
    def regress(
        self,
        columns: Floats,
        tolerance: float,
        target: Target | None = None,
        known: Moments | None = None,
    ) -> Floats:
        """The effects that best fit each column, one row each.

        With a target there is one more row: the Newton step in the effects that takes the
        weights' sums toward the target's. Tolerances are relative to a column's size.
        `known` spares a pass to those who have the columns' moments already.
        """

    def partial_out(self, columns: Floats, tolerance: float = FULL_PRECISION) -> Floats:
        """Replace the columns by their residuals, and give the effects that were removed."""
        effects = self.regress(columns, tolerance)
        self.remove(columns, effects)
        return effects

    def remove(self, columns: Floats, effects: Floats) -> None:
        negated = -effects

        def visit(tiles: list[slice]) -> list[Floats]:
            for tile, (column, own) in product(tiles, zip(columns, negated, strict=True)):
                self.layout.add_effects(tile, column[tile], own)
            return []

        self.layout.summed(visit)

    def moments(self, columns: Floats) -> Moments:
        layout = self.layout

        def visit(tiles: list[slice]) -> Moments:
            sums = np.zeros((len(columns), layout.n_levels))
            squares, scratch = np.zeros(len(columns)), layout.scratch()
            for tile, (index, column) in product(tiles, enumerate(columns)):
                weights = self.weights[tile]
                weighted = np.multiply(weights, column[tile], out=scratch[: len(weights)])
                layout.add_sums(tile, weighted, sums[index])
                squares[index] += inner(weighted, column[tile])
            return Moments(sums, squares)

        return Moments(*layout.summed(visit))


class LevelAbsorber(Absorber):
    """It needs only a column's sums by level, so the column itself need not be stored."""

    @abstractmethod
    def solve(self, sums: Floats, limits: Floats) -> Floats:
        """The effects with these weighted sums, each to within a squared error in `limits`."""

    @abstractmethod
    def normal_product(self, effects: Floats) -> Floats:
        """The weighted sums by level that these effects give. The weights may have any sign."""

    def regress(
        self,
        columns: Floats,
        tolerance: float,
        target: Target | None = None,
        known: Moments | None = None,
    ) -> Floats:
        sums, squares = known or self.moments(columns)
        limits = tolerance**2 * squares
        if target is not None:
            total = self.totals[self.layout.blocks[0]].sum() if self.layout.blocks else 0.0
            sums = np.vstack([sums, target.sums - self.totals])
            limits = np.append(limits, target.tolerance**2 * total)
        return self.solve(sums, limits)


class StructuredAbsorber(Elimination, LevelAbsorber):
    """An absorber whose layout's levels are those of one elimination."""
