"""Poisson pseudo-maximum likelihood on cells that are held in memory."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from gravest._base._errors import ConvergenceError
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._types import Floats
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.absorb._residuals import Products, Residuals

from ._newton import FEW_HALVINGS, MAX_HALVINGS, NEAR, TOLERANCE, Point, PoissonProblem, moderate


@dataclass(frozen=True)
class PoissonSolution:
    """The log mean is `offset + slopes @ regressors + effects`, for the regressors as given."""

    slopes: Floats
    effects: Floats
    removed: Floats
    hessian: Floats
    iterations: int
    mean: Floats


def solve_poisson(
    absorber: Absorber,
    outcome: Floats,
    regressors: Floats,
    offset: Floats | None = None,
    start: tuple[Floats, Floats] | None = None,
) -> PoissonSolution:
    """Solve the first-order conditions. All arrays are cells of the absorber's layout.

    `regressors` is overwritten by its residuals under the final weights; `removed` holds
    the effects that were taken out. The estimate must exist: no row may be separated.
    """
    with np.errstate(all="ignore"):
        problem, optimum = _StoredProblem(absorber, outcome, regressors, offset), None
        if start is None:
            start = problem.flat_start(
                0 if offset is None else absorber.layout.unpack(offset).max()
            )
        # The flat start costs nothing and suits most data. Flows that span many orders of
        # magnitude can defeat it, and need one that already resembles them.
        with suppress(ConvergenceError):
            optimum = problem.solve(*start, FEW_HALVINGS)
        optimum = optimum or problem.solve(*problem.least_squares_start(), MAX_HALVINGS)
        problem.settle()
        return PoissonSolution(*optimum, problem.mean)


def solve_with_dummies(
    residuals: Residuals,
    outcome: Floats,
    offset: Floats | None,
    start: tuple[Floats, Floats] | None,
) -> PoissonSolution | None:
    """As `solve_poisson`, with dummies kept as codes. None if they must be stored after all."""
    layout = residuals.layout
    with np.errstate(all="ignore"), suppress(ConvergenceError):
        problem = _DummyProblem(residuals, outcome, offset)
        start = start or problem.flat_start(0 if offset is None else layout.unpack(offset).max())
        optimum = problem.solve(*start, FEW_HALVINGS)
        problem.settle()
        if residuals.are_precise(optimum.hessian):
            return PoissonSolution(*optimum, problem.mean)
    return None


def solve_effects(absorber: Absorber, targets: Floats, offset: Floats, start: Floats) -> Floats:
    """Matrix scaling to full precision: the effects with which `exp(offset)` has these sums."""
    none = np.empty((0, *absorber.layout.shape))
    with np.errstate(all="ignore"):
        # With no regressors, only the outcome's sums matter.
        problem = _StoredProblem(absorber, np.empty(0), none, offset, targets)
        return problem.solve(np.empty(0), start, FEW_HALVINGS).effects


class _StoredProblem(PoissonProblem):
    def __init__(
        self,
        absorber: Absorber,
        outcome: Floats,
        regressors: Floats,
        offset: Floats | None,
        targets: Floats | None = None,
    ) -> None:
        layout = absorber.layout
        targets = layout.sums(outcome) if targets is None else targets
        total = float((targets[layout.blocks[0]] if layout.blocks else outcome).sum())
        super().__init__(absorber, outcome, targets, len(regressors), total)
        self.regressors, self.columns, self.offset = regressors, regressors, offset
        self.mean = np.empty(layout.shape)
        # The part of `removed` that the next pass has yet to take out of the regressors.
        self.pending: Floats | None = None

    def _remove(self, projected: Floats) -> None:
        super()._remove(projected)
        self.pending = projected

    def settle(self) -> None:
        if self.pending is not None:
            self.absorber.remove(self.regressors, self.pending)
            self.pending = None

    def least_squares_start(self) -> tuple[Floats, Floats]:
        """Regress log flows, with zeros raised a little, weighting large flows more."""
        layout, absorber = self.layout, self.absorber
        self.settle()
        raised = np.maximum(self.outcome, self.outcome[self.outcome > 0].min() / 10)
        weights = np.sqrt(raised) * layout.unit_weights()
        logs = np.log(raised)[None] - (0 if self.offset is None else self.offset)
        absorber.set_weights(weights)
        self.removed = self.removed + absorber.partial_out(self.regressors, TOLERANCE)
        effects = absorber.partial_out(logs, TOLERANCE)[0]
        flat = self.regressors.reshape(len(self.regressors), weights.size)
        return invert(cross_product(flat, weights.ravel())) @ (
            flat @ (logs * weights).ravel()
        ), effects

    def _pass(self, slopes: Floats, effects: Floats, factors: Floats | None = None) -> Point:
        """Set the mean and take all the sums, with one trip through memory."""
        layout, size = self.layout, len(slopes)
        negated = [] if self.pending is None else list(-self.pending)
        self.pending = None
        has_slopes = slopes.any() or effects[self._intercepts.stop :].any()
        if from_one := factors is None and self.offset is None and not has_slopes:
            factors = moderate(np.exp(effects))

        def visit(tiles: list[slice]) -> list[Floats]:
            totals, level_sums = np.zeros(layout.n_levels), np.zeros((size, layout.n_levels))
            products, observed, mass = np.zeros((size, size)), np.zeros(size), np.zeros(size)
            scratch = layout.scratch(size).reshape(size or 1, -1)
            for tile in tiles:
                block, mean = self.regressors[:, tile], self.mean[tile]
                for column, removed in zip(block, negated, strict=False):
                    layout.add_effects(tile, column, removed)
                flat = block.reshape(size, mean.size)
                if factors is None:
                    self._set_mean(tile, slopes, flat, effects)
                else:
                    self._scale_mean(tile, factors, from_one)
                layout.add_sums(tile, mean, totals)
                if not size:
                    continue
                weighted = np.multiply(flat, mean.ravel(), out=scratch[:, : mean.size])
                if layout.n_levels == 1 and layout.blocks:
                    level_sums[:, 0] += flat @ mean
                else:
                    for column, sums in zip(weighted, level_sums, strict=True):
                        layout.add_sums(tile, column.reshape(mean.shape), sums)
                if size < 4:
                    products += [[np.dot(x, column) for x in flat] for column in weighted]
                    observed += [np.dot(x, self.outcome[tile].ravel()) for x in flat]
                else:
                    products += weighted @ flat.T
                    observed += flat @ self.outcome[tile].ravel()
                mass += [blas.dasum(column) for column in weighted]
            return [totals, level_sums, products, observed, mass]

        totals, level_sums, products, observed, mass = layout.summed(visit)
        if layout.blocks:
            first = layout.blocks[0]
            total, fitted = totals[first].sum(), level_sums[:, first].sum(axis=1)
        else:
            total, fitted = self.mean.sum(), self.regressors @ self.mean
        self.absorber.set_weights(self.mean, totals)
        likelihood = float(slopes @ observed + effects @ self.targets - total)
        return Point(slopes, effects, likelihood, level_sums, products, observed - fitted, mass)

    def _scale_mean(self, tile: slice, factors: Floats, from_one: bool) -> None:
        layout, mean = self.layout, self.mean[tile]
        if from_one:
            mean[:] = 1 if layout.holes is None else ~layout.holes[tile]
        for axis, block in enumerate(layout.blocks):
            mean *= layout.broadcast(tile, axis, factors[block])

    def _set_mean(self, tile: slice, slopes: Floats, regressors: Floats, effects: Floats) -> None:
        index = self.mean[tile]
        if len(slopes) == 1:
            np.multiply(regressors[0], slopes[0], out=index.ravel())
        else:
            np.matmul(slopes, regressors, out=index.ravel())
        self.layout.add_effects(tile, index, effects)
        if self.offset is not None:
            index += self.offset[tile]
        np.exp(index, out=index)
        if self.layout.holes is not None:
            np.copyto(index, 0.0, where=self.layout.holes[tile])


class _DummyProblem(_StoredProblem):
    """A pass sees the dummies as part of the offset, and their sums are added afterwards."""

    def __init__(self, residuals: Residuals, outcome: Floats, offset: Floats | None) -> None:
        super().__init__(residuals.absorber, outcome, residuals.stored, offset)
        assert residuals.dummies is not None
        self._residuals, self._dummies, self._given_offset = residuals, residuals.dummies, offset
        self._observed = self._dummies.totals(outcome)
        self.removed = residuals.removed

    def _remove(self, projected: Floats) -> None:
        self.removed += projected
        self.pending = projected[self._residuals.positions]

    def _pass(self, slopes: Floats, effects: Floats, factors: Floats | None = None) -> Point:
        own = slopes.copy()
        own[self._residuals.positions] = 0
        if factors is None:
            self.offset = self._dummies.index(own[self._dummies.positions])
            if self._given_offset is not None:
                self.offset += self._given_offset
        stored = slopes[self._residuals.positions]
        point = super()._pass(stored, effects - own @ self.removed, factors)
        likelihood = point.likelihood + own[self._dummies.positions] @ self._observed
        return point._replace(slopes=slopes, effects=effects, likelihood=float(likelihood))

    def _evaluate(self, slopes: Floats, effects: Floats, near: float = NEAR) -> Point | None:
        if (point := super()._evaluate(slopes, effects, near)) is None:
            return None
        stored, own = self._residuals.positions, self._dummies.positions
        sums, products = self._residuals.with_dummies(Products(point.level_sums, point.products))
        if not self._residuals.are_precise(products):
            raise ConvergenceError("The fixed effects explain nearly all of the dummies.")
        score, mass = np.empty((2, len(slopes)))
        explained = self.removed @ (self.targets - self.absorber.totals)
        score[own] = self._observed - self._dummies.totals(self.mean) - explained[own]
        # In place of the sum of absolute residuals, a bound on it that needs no cells.
        mass[own] = np.diag(products)[own] / self._dummies.largest
        score[stored], mass[stored] = point.score, point.mass
        return point._replace(level_sums=sums, products=products, score=score, mass=mass)
