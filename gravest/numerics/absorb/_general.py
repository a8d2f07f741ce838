"""Fixed effects with no gravity structure, absorbed by the `within` library."""

from functools import cached_property

import numpy as np
import within

from gravest.numerics._types import Floats

from ._absorber import Absorber, LevelAbsorber, Moments, Target
from ._elimination import Operator, reciprocal, unabsorbed
from ._layout import Layout

_MAX_ITERATIONS, _PLAIN_ITERATIONS = 10_000, 500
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
        # The library's test is relative to the residual, which stays large at the optimum.
        tolerance, weights = max(tolerance / 100, _TIGHTEST), self.weights / self.weights.mean()
        attempts: list[tuple[within.PreconditionerConfig | None, int]] = [(None, _MAX_ITERATIONS)]
        if self.layout.n_rows < self.layout.n_levels and np.ptp(weights) == 0:
            # The rows form many small groups, where the preconditioner costs more than it saves.
            attempts.insert(0, (within.PreconditionerConfig.Off(), _PLAIN_ITERATIONS))
        for preconditioner, most in attempts:
            solver = within.Solver(self._design, weights, preconditioner)
            result = solver.solve_batch(columns.T, within.LsmrOptions(tol=tolerance, maxiter=most))
            if all(result.converged):
                return np.ascontiguousarray(result.x.T)
        raise unabsorbed()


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
