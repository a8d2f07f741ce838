"""Fixed effects with no gravity structure, absorbed by the `within` library."""

from functools import cached_property

import numpy as np
import within

from gravest.numerics._types import Floats

from ._absorber import Absorber, LevelAbsorber, Moments, Target
from ._elimination import Operator, reciprocal, unabsorbed
from ._layout import Layout

_MAX_ITERATIONS = 10_000
_TIGHTEST = 1e-14


class OneWay(LevelAbsorber):
    """One fixed effect or none: the projection is a weighted mean."""

    structure = "one-way"

    def solve(self, sums: Floats, limits: Floats) -> Floats:
        return sums * reciprocal(self.totals)

    def normal_product(self, effects: Floats) -> Floats:
        return effects * self.totals


class General(Absorber):
    structure = "general"

    @cached_property
    def _design(self) -> within.Design:
        return _design_of(self.layout)

    def regress(
        self,
        columns: Floats,
        tolerance: float,
        target: Target | None = None,
        known: Moments | None = None,
    ) -> Floats:
        if target is not None:
            gaps = (target.cells - self.weights) * reciprocal(self.weights)
            columns = np.vstack([columns, gaps])
            tolerance = min(tolerance, target.tolerance)
        if not len(columns):
            return np.zeros((0, self.layout.n_levels))
        solver = within.Solver(self._design, self.weights / self.weights.mean())
        # The library's test is relative to the residual, which stays large at the optimum.
        options = within.LsmrOptions(tol=max(tolerance / 100, _TIGHTEST), maxiter=_MAX_ITERATIONS)
        result = solver.solve_batch(columns.T, options)
        if not all(result.converged):
            raise unabsorbed()
        return np.ascontiguousarray(result.x.T)


def approximate_inverse(layout: Layout, weights: Floats, kept: np.ndarray | slice) -> Operator:
    """An approximate inverse of the normal equations, restricted to the `kept` levels."""
    schwarz = within.PreconditionerConfig.Additive()
    inverse = within.Solver(_design_of(layout), weights, schwarz).preconditioner
    assert inverse is not None

    def precondition(residual: Floats) -> Floats:
        padded = np.zeros((len(residual), layout.n_levels))
        padded[:, kept] = residual
        return np.array([inverse.apply(vector)[kept] for vector in padded])

    return precondition


def _design_of(layout: Layout) -> within.Design:
    return within.Design(np.array(layout.levels, dtype=np.uint32).T)
