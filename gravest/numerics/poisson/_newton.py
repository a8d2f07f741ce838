"""Newton's method for Poisson pseudo-maximum likelihood with fixed effects.

For given slopes the effects are a matrix scaling. Each iteration scales, projects the
regressors on the effects under the fitted weights, and takes a Newton step on the
concentrated likelihood. The effects move with the slopes, so the next scaling starts
almost finished and convergence is quadratic.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from gravest._base._errors import ConvergenceError
from gravest.numerics._linear import invert
from gravest.numerics._types import Floats
from gravest.numerics.absorb._absorber import Absorber, Moments, Target

from ._scaling import scale

TOLERANCE = 1e-10
MAX_ITERATIONS = 200
FEW_HALVINGS, MAX_HALVINGS = 8, 60
# Newton's method is reliable once fitted and observed sums are this close, in logs.
NEAR = 0.1
_MAX_SWEEPS = 30
# Until the last iteration, the next weights undo any projection more exact than this.
_ROUGH = 1e-7


class Optimum(NamedTuple):
    """The log mean is `offset + slopes @ regressors + effects`, for the regressors as given."""

    slopes: Floats
    effects: Floats
    removed: Floats
    hessian: Floats
    iterations: int


class Point(NamedTuple):
    """Parameters, and the sums over all cells that one pass gives at them."""

    slopes: Floats
    effects: Floats
    likelihood: float
    level_sums: Floats
    products: Floats
    score: Floats
    mass: Floats


class PoissonProblem(ABC):
    """The cells may be stored or tiled: a subclass makes the pass over them.

    `targets` are the outcome's sums by level. A pass sees the regressors less `removed`.
    """

    # What the absorber projects; it needs only their moments, unless it is the general one.
    columns: Floats = np.empty(0)

    def __init__(
        self, absorber: Absorber, outcome: Floats, targets: Floats, slopes: int, total: float
    ) -> None:
        self.absorber, self.layout = absorber, absorber.layout
        self.outcome, self.targets, self.total = outcome, targets, total
        self.removed = np.zeros((slopes, self.layout.n_levels))
        # Any varying slopes follow them in an effects vector.
        self._intercepts = slice(sum(self.layout.sizes))

    @abstractmethod
    def _pass(self, slopes: Floats, effects: Floats, factors: Floats | None = None) -> Point:
        """Take all the sums, and make the mean the absorber's weights.

        With `factors` by level, the mean is the last one times those, which needs no `exp`.
        """

    def _remove(self, projected: Floats) -> None:
        self.removed = self.removed + projected

    def flat_start(self, largest_offset: float) -> tuple[Floats, Floats]:
        """No slopes, and the effects that would fit a complete table."""
        effects = np.zeros(len(self.targets))
        effects[self._intercepts] = np.log(self.targets[self._intercepts] / self.total)
        if self.layout.blocks:
            effects[self.layout.blocks[0]] += np.log(self.total) - largest_offset
        return np.zeros(len(self.removed)), effects

    def solve(self, slopes: Floats, effects: Floats, halvings: int) -> Optimum:
        point: Point | None = self._evaluate(slopes, effects)
        gap, stride, iteration = np.inf, 1.0, 0
        while point is not None and iteration < MAX_ITERATIONS:
            iteration += 1
            gaps = self.targets - self.absorber.totals
            level_gap = float(np.abs(gaps / self.absorber.magnitudes(self.targets)).max(initial=0))
            # A projection need only be as exact as the Newton step that it serves.
            accuracy = float(np.clip(0.1 * stride**2, _ROUGH, 1e-3))
            if level_gap <= TOLERANCE or stride < _ROUGH / 10:
                accuracy = TOLERANCE / 10
            target = Target(self.outcome, self.targets, self._level_accuracy(gaps, level_gap))
            known = Moments(point.level_sums, np.diag(point.products))
            solved = self.absorber.regress(self.columns, accuracy, target, known)
            projected, effect_step = solved[:-1], solved[-1]
            self._remove(projected)
            point = point._replace(effects=point.effects + point.slopes @ projected)
            explained = projected @ point.level_sums.T
            hessian = point.products - (explained + explained.T) / 2
            score = point.score - projected @ gaps
            if not _is_accurate(hessian, point.products, explained, accuracy):
                point, stride = self._evaluate(point.slopes, point.effects), min(stride, 0.01)
                continue
            gap = max(level_gap, float(np.abs(score / point.mass).max(initial=0)))
            if gap <= TOLERANCE and accuracy <= TOLERANCE:
                effects = point.effects - point.slopes @ self.removed
                return Optimum(point.slopes, effects, self.removed, hessian, iteration)
            step = invert(hessian) @ score
            stride = min(max(float(np.sqrt(abs(step @ score) / self.total)), gap / 10), 1.0)
            promise = float(step @ score + effect_step @ gaps)
            # A gap that Newton's step fails to halve lies in levels too small for it to see.
            near = (
                float(np.clip(level_gap / 2, TOLERANCE, NEAR))
                if promise < 1e-9 * self.total
                else NEAR
            )
            point = self._search(point, step, effect_step, promise, near, halvings)
        raise ConvergenceError(
            f"The estimate did not converge in {iteration} iterations: the first-order "
            f"conditions are off by a relative {gap:.1e}. Look for extreme values in the "
            "regressors or the offset, and for regressors that nearly separate the zeros."
        )

    def _level_accuracy(self, gaps: Floats, level_gap: float) -> float:
        """How exactly to solve for the effects' own step, given how far off they are."""
        if level_gap <= TOLERANCE / 2:
            return 1.0
        typical = float(np.sqrt(gaps / self.absorber.magnitudes(self.targets) @ gaps / self.total))
        return max(typical * min(typical, 0.03), 1e-14)

    def _search(
        self,
        point: Point,
        step: Floats,
        effect_step: Floats,
        promise: float,
        near: float,
        halvings: int,
    ) -> Point | None:
        """Halve the step until the likelihood gains a fair part of what its slope promises."""
        floor = point.likelihood - 1e-12 * (abs(point.likelihood) + self.total)
        for length in 0.5 ** np.arange(halvings):
            slopes, effects = point.slopes + length * step, point.effects + length * effect_step
            trial = self._evaluate(slopes, effects, near)
            if trial is not None and trial.likelihood >= floor + 0.2 * length * promise:
                return trial
        return None

    def _evaluate(self, slopes: Floats, effects: Floats, near: float = NEAR) -> Point | None:
        """The point at these slopes, scaled until its sums are `near`; None if it overflows."""
        point = self._pass(slopes, effects)
        layout, absorber = self.layout, self.absorber
        distance = np.abs(np.log((absorber.totals / self.targets)[self._intercepts])).max(initial=0)
        if near < distance < np.inf:
            targets = [self.targets[block] for block in layout.blocks]
            first = absorber.totals[layout.blocks[0]]
            factors = np.concatenate(scale(absorber.margin, targets, first, near, _MAX_SWEEPS))
            effects = effects.copy()
            effects[self._intercepts] += np.log(factors)
            point = self._pass(slopes, effects, moderate(factors))
        if (changes := absorber.slope_changes(self.targets, near)) is not None:
            point = self._pass(slopes, effects + changes)
        usable = np.isfinite(distance + point.likelihood + point.products.sum())
        return point if usable else None


def moderate(factors: Floats) -> Floats | None:
    """The factors, unless their products might overflow or revive what has underflowed."""
    return factors if ((factors > 1e-30) & (factors < 1e30)).all() else None


def _is_accurate(hessian: Floats, products: Floats, explained: Floats, accuracy: float) -> bool:
    """The Hessian is a difference. Is what remains larger than the error of what was taken?"""
    if not len(hessian):
        return True
    unit = np.sqrt(np.diag(products))
    if not (unit > 0).all():
        return False
    share = min(float(np.abs(np.diag(explained) / unit**2).max()), 1.0)
    error = (accuracy + 1e-8 * np.sqrt(share)) * np.sqrt(share)
    return bool(np.linalg.eigvalsh(hessian / np.outer(unit, unit))[0] > 3 * error)
