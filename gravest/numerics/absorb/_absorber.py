"""Weighted projections on fixed effects: what all ways of solving them have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from gravest._base._errors import ConvergenceError
from gravest.numerics._types import Floats

from ._layout import Layout, inner

Operator = Callable[[Floats], Floats]

FULL_PRECISION = 1e-13
_MAX_ITERATIONS = 2_000
_LOOK_BACK = 10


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


class StructuredAbsorber(Absorber):
    """Solves the normal equations from sums by level, never touching rows in its inner loop.

    One axis is eliminated exactly, and conjugate gradients solve for the others. When those
    are slow (weak links between places, or dominant own flows), a factorisation takes over
    as the preconditioner and is kept for later weights.
    """

    # Plain iterations that cost about as much as one factorisation.
    patience: int
    # A factorisation of older weights is renewed once it needs more iterations than this.
    stale_after = 12
    eliminated: slice
    remaining: np.ndarray
    _factorisation: Operator | None = None

    @abstractmethod
    def _to_eliminated(self, effects: Floats) -> Floats:
        """Weighted sums, by the eliminated axis, of effects on the remaining axes."""

    @abstractmethod
    def _to_remaining(self, effects: Floats) -> Floats:
        """The transpose of `_to_eliminated`."""

    @abstractmethod
    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        """Multiply by the Schur complement; `inverse` is one over the eliminated totals."""

    @abstractmethod
    def _factorise(self) -> Operator:
        """An approximate inverse of the Schur complement."""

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
            sums = np.vstack([sums, target.sums - self.totals])
            limits = np.append(limits, target.tolerance**2 * self.totals[self.eliminated].sum())
        return self._solve(sums, limits)

    def _solve(self, sums: Floats, limits: Floats) -> Floats:
        effects = np.zeros_like(sums)
        if not len(sums):
            return effects
        inverse = reciprocal(self.totals[self.eliminated])
        means = sums[:, self.eliminated] * inverse
        reduced = sums[:, self.remaining] - self._to_remaining(means)
        solution = np.zeros_like(reduced)
        diagonal, limits = reciprocal(self.totals[self.remaining]), np.maximum(limits, 1e-300)

        def iterate(budget: int) -> bool:
            return _conjugate_gradients(
                lambda direction: self._reduced_product(direction, inverse),
                self._factorisation or (lambda residual: residual * diagonal),
                lambda residual: np.vecdot(residual * diagonal, residual) / limits,
                solution,
                reduced,
                budget,
            )

        if not iterate(self.stale_after if self._factorisation else self.patience):
            self._factorisation = self._factorise()
            if not iterate(_MAX_ITERATIONS):
                raise unabsorbed()
        effects[:, self.remaining] = solution
        passed_on = self._to_eliminated(solution) * inverse if solution.any() else 0
        effects[:, self.eliminated] = means - passed_on
        return effects


def _conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    excess: Callable[[Floats], Floats],
    solution: Floats,
    residual: Floats,
    budget: int,
) -> bool:
    """Improve `solution` and its `residual` in place, for all right-hand sides in step.

    SciPy's `cg` takes one at a time, which would read the weights once for each. `excess` is
    each residual over its limit. A short budget is given up as soon as it clearly will not do.
    """
    direction = np.zeros_like(residual)
    alignment = np.ones(len(residual))
    active = np.ones(len(residual), dtype=bool)
    history = []
    for done in range(budget):
        with np.errstate(over="ignore"):
            remaining = excess(residual)
        active &= remaining > 1
        if not active.any():
            return True
        history.append(np.log(min(remaining[active].max(), 1e300)))
        if _LOOK_BACK <= done < budget < _MAX_ITERATIONS:
            rate = (history[-_LOOK_BACK - 1] - history[-1]) / _LOOK_BACK
            if history[-1] > rate * (2 * budget - done):
                return False
        rows = slice(None) if active.all() else np.flatnonzero(active)
        search = precondition(residual[rows])
        aligned = np.vecdot(search, residual[rows])
        search = search + (aligned / alignment[rows])[:, None] * direction[rows]
        image = multiply(search)
        curvature = np.vecdot(search, image)
        # No curvature left: the residual is rounding error along an unidentified direction.
        active[rows] = curvature > 0
        step = (aligned * reciprocal(curvature))[:, None]
        solution[rows] += step * search
        residual[rows] -= step * image
        direction[rows], alignment[rows] = search, aligned
    with np.errstate(over="ignore"):
        return not (active & (excess(residual) > 1)).any()


def reciprocal(values: Floats) -> Floats:
    """One over each positive value, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


def unabsorbed() -> ConvergenceError:
    return ConvergenceError(
        "The fixed effects could not be projected out to full precision. Their levels are "
        "linked by too few rows, or by weights of too different sizes."
    )
