"""The one solver of every equilibrium: Anderson acceleration, with safeguards and fallbacks.

Unknowns are logs, so a residual is a relative error. A batch of problems runs in step, so that
their matrix-vector products become matrix-matrix products.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gravest._base._errors import ConvergenceError

from ._anderson import History
from ._types import Codes, Floats

# Takes one row of unknowns for each listed member of the batch, and gives their images.
Mapping = Callable[[Floats, Codes], Floats]

TOLERANCE = 1e-12
_MAX_ITERATIONS = 1_000
# Give up after this many iterations without a better point.
_PATIENCE = 40
# A step that makes the residual this many times the best so far is taken back.
_SETBACK = 10
_SMALLEST_GROWTH, _MAX_STAGES = 1 / 512, 80


@dataclass
class FixedPoints:
    """For each member: the best point, its residual, and the evaluations that it took."""

    points: Floats
    residuals: Floats
    evaluations: Codes


def solve_fixed_points(
    problem: Callable[[float], Mapping], start: Floats, cause: str
) -> FixedPoints:
    """Solve `x = problem(1)(x)` from each row of `start`, which solves `problem(0)`.

    `problem(fraction)` is the mapping under that fraction of the shock. `cause` says what a
    failure would most likely mean in this model.
    """
    with np.errstate(all="ignore"):
        solved = _anderson(problem(1.0), start, np.arange(len(start)))
        for member in np.flatnonzero(~(solved.residuals <= TOLERANCE)):
            point, residual, evaluations, reached = _grow(problem, start[member], int(member))
            if reached < 1:
                which = f" for shock {member + 1} of {len(start)}" if len(start) > 1 else ""
                raise ConvergenceError(
                    f"No equilibrium was found{which}: the best residual is "
                    f"{solved.residuals[member]:.1e}, and the path from the baseline ends at "
                    f"{reached:.0%} of the shock. {cause}"
                )
            solved.points[member], solved.residuals[member] = point, residual
            solved.evaluations[member] += evaluations
    return solved


def _size(steps: Floats, points: Floats) -> Floats:
    """The largest step, allowing for the rounding error of very large logs."""
    return np.fmin(
        np.abs(steps).max(axis=1) / np.maximum(1, np.abs(points).max(axis=1) / 10), np.inf
    )


def _anderson(mapping: Mapping, start: Floats, members: Codes) -> FixedPoints:
    count, size = start.shape
    best = FixedPoints(start.copy(), np.full(count, np.inf), np.zeros(count, dtype=np.intp))
    best_steps, damping, idle = np.zeros_like(start), np.ones(count), np.zeros(count, dtype=int)
    active, points = np.arange(count), start.copy()
    history = History(count, size)
    for _ in range(_MAX_ITERATIONS):
        steps = mapping(points, members[active]) - points
        sizes = _size(steps, points)
        best.evaluations[active] += 1
        improved = sizes < best.residuals[active]
        idle[active] = np.where(sizes < 0.99 * best.residuals[active], 0, idle[active] + 1)
        rows = active[improved]
        best.points[rows], best_steps[rows] = points[improved], steps[improved]
        best.residuals[rows] = sizes[improved]
        going = (
            (sizes > TOLERANCE) & (idle[active] < _PATIENCE) & np.isfinite(best.residuals[active])
        )
        if not going.any():
            break
        if not going.all():
            kept = history.keep(going)
            active, sizes, points, steps = active[kept], sizes[kept], points[kept], steps[kept]
        if (setback := sizes > _SETBACK * best.residuals[active]).any():
            rows = active[setback]
            points[setback], steps[setback] = best.points[rows], best_steps[rows]
            history.forget(setback)
            damping[rows] /= 3
        points = history.extrapolate(steps, points + damping[active, None] * steps)
    return best


def _grow(
    problem: Callable[[float], Mapping], point: Floats, member: int
) -> tuple[Floats, float, int, float]:
    """Follow the solution as the shock grows, in steps that shrink where they fail."""
    reached, growth, residual, evaluations = 0.0, 0.5, np.inf, 0
    direction = np.zeros_like(point)
    for _ in range(_MAX_STAGES):
        fraction = min(reached + growth, 1.0)
        mapping, guess = problem(fraction), point + (fraction - reached) * direction
        solved = _anderson(mapping, guess[None], np.array([member]))
        if not solved.residuals[0] <= TOLERANCE:
            _newton_krylov(mapping, solved, member)
        evaluations += int(solved.evaluations[0])
        if solved.residuals[0] <= TOLERANCE:
            direction = (solved.points[0] - point) / (fraction - reached)
            point, residual, reached, growth = (
                solved.points[0],
                solved.residuals[0],
                fraction,
                2 * growth,
            )
        else:
            growth = (fraction - reached) / 2
        if reached == 1 or growth < _SMALLEST_GROWTH:
            break
    return point, residual, evaluations, reached


def _newton_krylov(mapping: Mapping, best: FixedPoints, member: int) -> None:
    """Improve a batch of one in place."""
    from scipy.optimize import NoConvergence, newton_krylov

    def steps(point: Floats) -> Floats:
        values = mapping(point[None], np.array([member])) - point
        best.evaluations[0] += 1
        if (size := _size(values, point[None])[0]) < best.residuals[0]:
            best.points[0], best.residuals[0] = point, size
        return values[0]

    with suppress(NoConvergence, ValueError, ZeroDivisionError, OverflowError):
        newton_krylov(steps, best.points[0].copy(), f_tol=TOLERANCE, maxiter=20, inner_maxiter=60)
