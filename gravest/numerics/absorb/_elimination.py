"""Solve the normal equations of fixed effects from sums by level, without touching rows.

One axis is eliminated exactly, and conjugate gradients solve for the others. When those are slow
(weak links between places, or dominant own flows), a factorisation takes over as the
preconditioner and is kept for later weights.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from gravest._base._errors import ConvergenceError
from gravest.numerics._types import Floats

Operator = Callable[[Floats], Floats]

_MAX_ITERATIONS = 2_000
_LOOK_BACK = 10
_FEWEST_BEFORE_EXACT = 100


class Elimination(ABC):
    """`totals` are the weights' sums by level. Vectors by level are the rows of a matrix."""

    totals: Floats
    # Plain iterations that cost about as much as one factorisation.
    patience: int
    # A factorisation of older weights is renewed once it needs more iterations than this.
    stale_after = 12
    eliminated: slice
    remaining: np.ndarray | slice
    _factorisation: Operator | None = None
    _needs_exact, _spent = False, 0
    _spent_under: Floats | None = None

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

    def solve(self, sums: Floats, limits: Floats, may_renew: bool = True) -> Floats:
        """The effects with these weighted sums, each to within a squared error in `limits`.

        Calls that may not renew the factorisation change nothing, so they can run side by side.
        """
        if not len(sums):
            return np.zeros_like(sums)
        means, reduced = self._reduced(sums)
        solution, inverse = np.zeros_like(reduced), reciprocal(self.totals[self.eliminated])
        diagonal, limits = reciprocal(self.totals[self.remaining]), np.maximum(limits, 1e-300)

        steps = 0

        def multiply(direction: Floats) -> Floats:
            nonlocal steps
            steps += 1
            return self._reduced_product(direction, inverse)

        def iterate(budget: int, may_give_up: bool = False) -> bool:
            return _conjugate_gradients(
                multiply,
                self._factorisation or (lambda residual: residual * diagonal),
                lambda residual: np.vecdot(residual * diagonal, residual) / limits,
                solution,
                reduced,
                budget,
                may_give_up,
            )

        def iterate_renewing() -> bool:
            """With the factorisation at hand, then a fresh one, then the exact one."""
            budget = self.stale_after if self._factorisation else self.patience
            if iterate(budget, may_give_up=True):
                return True
            if not self._needs_exact:
                self._factorisation = self._factorise()
                left = self._steps_left()
                is_solved = iterate(min(left or _MAX_ITERATIONS, _MAX_ITERATIONS))
                self._spent += steps
                if is_solved or left is None:
                    return is_solved
                self._needs_exact = True
            self._factorisation = self._factorise_exactly()
            return iterate(_MAX_ITERATIONS)

        if not (iterate_renewing() if may_renew else iterate(_MAX_ITERATIONS)):
            raise unabsorbed()
        return self._completed(means, solution)

    def _steps_left(self) -> int | None:
        """Before the solves under these weights have cost as much as an exact factorisation."""
        if self._spent_under is not self.totals:
            self._spent, self._spent_under = 0, self.totals
        worth = self._exact_cost()
        return None if worth is None else max(worth - self._spent, _FEWEST_BEFORE_EXACT)

    def _exact_cost(self) -> int | None:
        """In steps. None if there is no `_factorise_exactly` to turn to."""
        return None

    def _factorise_exactly(self) -> Operator:
        raise NotImplementedError

    def approximate_solver(self) -> Operator:
        """`solve`, with a factorisation in place of the iterations."""
        factorisation = self._factorise()

        def solve(sums: Floats) -> Floats:
            means, reduced = self._reduced(sums)
            return self._completed(means, factorisation(reduced))

        return solve

    def normal_product(self, effects: Floats) -> Floats:
        """The weighted sums by level that these effects give: the inverse of `solve`."""
        own, others = effects[:, self.eliminated], effects[:, self.remaining]
        sums = np.empty_like(effects)
        sums[:, self.eliminated] = self.totals[self.eliminated] * own + self._to_eliminated(others)
        sums[:, self.remaining] = self._to_remaining(own) + self._among_remaining(others)
        return sums

    def _among_remaining(self, effects: Floats) -> Floats:
        return self.totals[self.remaining] * effects

    def _reduced(self, sums: Floats) -> tuple[Floats, Floats]:
        means = sums[:, self.eliminated] * reciprocal(self.totals[self.eliminated])
        return means, sums[:, self.remaining] - self._to_remaining(means)

    def _completed(self, means: Floats, solution: Floats) -> Floats:
        effects = np.empty((len(means), len(self.totals)))
        effects[:, self.remaining] = solution
        if solution.any():
            means -= self._to_eliminated(solution) * reciprocal(self.totals[self.eliminated])
        effects[:, self.eliminated] = means
        return effects


def _conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    excess: Callable[[Floats], Floats],
    solution: Floats,
    residual: Floats,
    budget: int,
    may_give_up: bool,
) -> bool:
    """Improve `solution` and its `residual` in place, for all right-hand sides in step.

    SciPy's `cg` takes one at a time, which would read the weights once for each. `excess` is
    each residual over its limit. With `may_give_up`, it stops once the budget clearly will not do.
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
        if may_give_up and done >= _LOOK_BACK:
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
