"""Poisson pseudo-maximum likelihood with fixed effects.

For given slopes the effects are a matrix scaling. Each iteration scales, projects the
regressors on the effects under the fitted weights, and takes a Newton step on the
concentrated likelihood. The effects move with the slopes, so the next scaling starts
almost finished and convergence is quadratic.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from gravest._errors import ConvergenceError

from ._absorber import Absorber, Moments, Target
from ._linear import cross_product, invert
from ._scaling import scale
from ._types import Floats

TOLERANCE = 1e-10
MAX_ITERATIONS = 200
# Newton's method is reliable once fitted and observed sums are this close, in logs.
_NEAR = 0.1
_MAX_SWEEPS = 30
_FEW_HALVINGS, _MAX_HALVINGS = 8, 60


@dataclass(frozen=True)
class PoissonSolution:
    """The log mean is `offset + slopes @ regressors + effects`, for the regressors as given."""

    slopes: Floats
    effects: Floats
    mean: Floats
    removed: Floats
    hessian: Floats
    iterations: int


class _Point(NamedTuple):
    """Parameters, and the sums over all cells that one pass gives at them."""

    slopes: Floats
    effects: Floats
    likelihood: float
    level_sums: Floats
    products: Floats
    score: Floats
    mass: Floats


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
        problem = _Problem(absorber, outcome, regressors, offset)
        # The flat start costs nothing and suits most data. Flows that span many orders of
        # magnitude can defeat it, and need one that already resembles them.
        with suppress(ConvergenceError):
            return problem.solve(*(start or problem.flat_start()), _FEW_HALVINGS)
        return problem.solve(*problem.least_squares_start(), _MAX_HALVINGS)


def solve_effects(absorber: Absorber, targets: Floats, offset: Floats, start: Floats) -> Floats:
    """Matrix scaling to full precision: the effects with which `exp(offset)` has these sums."""
    none = np.empty((0, *absorber.layout.shape))
    with np.errstate(all="ignore"):
        # With no regressors, only the outcome's sums matter.
        problem = _Problem(absorber, np.empty(0), none, offset, targets)
        return problem.solve(np.empty(0), start, _FEW_HALVINGS).effects


class _Problem:
    def __init__(
        self,
        absorber: Absorber,
        outcome: Floats,
        regressors: Floats,
        offset: Floats | None,
        targets: Floats | None = None,
    ) -> None:
        self.absorber, self.layout = absorber, absorber.layout
        self.outcome, self.regressors, self.offset = outcome, regressors, offset
        self.targets = self.layout.sums(outcome) if targets is None else targets
        blocks = self.layout.blocks
        self.total = float((self.targets[blocks[0]] if blocks else outcome).sum())
        self.mean = np.empty(self.layout.shape)
        # Effects taken out of the regressors, and the part that the next pass has yet to take.
        self.removed = np.zeros((len(regressors), self.layout.n_levels))
        self.pending: Floats | None = None

    def flat_start(self) -> tuple[Floats, Floats]:
        """No slopes, and the effects that would fit a complete table."""
        effects = np.log(self.targets / self.total)
        if self.layout.blocks:
            shift = 0 if self.offset is None else self.layout.unpack(self.offset).max()
            effects[self.layout.blocks[0]] += np.log(self.total) - shift
        return np.zeros(len(self.regressors)), effects

    def least_squares_start(self) -> tuple[Floats, Floats]:
        """Regress log flows, with zeros raised a little, weighting large flows more."""
        layout, absorber = self.layout, self.absorber
        if self.pending is not None:
            absorber.remove(self.regressors, self.pending)
            self.pending = None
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

    def solve(self, slopes: Floats, effects: Floats, halvings: int) -> PoissonSolution:
        point: _Point | None = self._evaluate(slopes, effects)
        gap, stride, iteration = np.inf, 1.0, 0
        while point is not None and iteration < MAX_ITERATIONS:
            iteration += 1
            gaps = self.targets - self.absorber.totals
            level_gap = float(np.abs(gaps / self.targets).max(initial=0))
            # A projection need only be as exact as the Newton step that it serves.
            accuracy = float(np.clip(0.1 * stride**3, TOLERANCE / 10, 1e-3))
            target = Target(self.outcome, self.targets, self._level_accuracy(gaps, level_gap))
            known = Moments(point.level_sums, np.diag(point.products))
            solved = self.absorber.regress(self.regressors, accuracy, target, known)
            projected, effect_step = solved[:-1], solved[-1]
            self.pending, self.removed = projected, self.removed + projected
            point = point._replace(effects=point.effects + point.slopes @ projected)
            explained = projected @ point.level_sums.T
            hessian = point.products - (explained + explained.T) / 2
            score = point.score - projected @ gaps
            if not _is_accurate(hessian, point.products, explained, accuracy):
                point, stride = self._evaluate(point.slopes, point.effects), min(stride, 0.01)
                continue
            gap = max(level_gap, float(np.abs(score / point.mass).max(initial=0)))
            if gap <= TOLERANCE and accuracy <= TOLERANCE:
                self.absorber.remove(self.regressors, projected)
                effects = point.effects - point.slopes @ self.removed
                return PoissonSolution(
                    point.slopes, effects, self.mean, self.removed, hessian, iteration
                )
            step = invert(hessian) @ score
            stride = min(max(float(np.sqrt(abs(step @ score) / self.total)), gap / 10), 1.0)
            promise = float(step @ score + effect_step @ gaps)
            # A gap that Newton's step fails to halve lies in levels too small for it to see.
            near = (
                float(np.clip(level_gap / 2, TOLERANCE, _NEAR))
                if promise < 1e-9 * self.total
                else _NEAR
            )
            point = self._search(point, step, effect_step, promise, near, halvings)
        raise ConvergenceError(
            f"The estimate did not converge in {iteration} iterations: the first-order "
            f"conditions are off by a relative {gap:.1e}. Look for extreme values in the "
            "regressors or the offset, and for regressors that nearly separate the zeros."
        )

    def _level_accuracy(self, gaps: Floats, level_gap: float) -> float:
        """How exactly to solve for the effects' own step, given how far off they are."""
        if level_gap <= TOLERANCE / 10:
            return 1.0
        typical = float(np.sqrt((gaps / self.targets) @ gaps / self.total))
        return max(typical * min(typical, 0.03), 1e-14)

    def _search(
        self,
        point: _Point,
        step: Floats,
        effect_step: Floats,
        promise: float,
        near: float,
        halvings: int,
    ) -> _Point | None:
        """Halve the step until the likelihood gains a fair part of what its slope promises."""
        floor = point.likelihood - 1e-12 * (abs(point.likelihood) + self.total)
        for length in 0.5 ** np.arange(halvings):
            slopes, effects = point.slopes + length * step, point.effects + length * effect_step
            trial = self._evaluate(slopes, effects, near)
            if trial is not None and trial.likelihood >= floor + 0.2 * length * promise:
                return trial
        return None

    def _evaluate(self, slopes: Floats, effects: Floats, near: float = _NEAR) -> _Point | None:
        """The point at these slopes, scaled until its sums are `near`; None if it overflows."""
        point = self._pass(slopes, effects)
        layout, absorber = self.layout, self.absorber
        distance = np.abs(np.log(absorber.totals / self.targets)).max(initial=0)
        if near < distance < np.inf:
            targets = [self.targets[block] for block in layout.blocks]
            first = absorber.totals[layout.blocks[0]]
            factors = scale(absorber.margin, targets, first, near, _MAX_SWEEPS)
            point = self._pass(slopes, effects + np.log(np.concatenate(factors)))
        usable = np.isfinite(distance + point.likelihood + point.products.sum())
        return point if usable else None

    def _pass(self, slopes: Floats, effects: Floats) -> _Point:
        """Set the mean and take all the sums, with one trip through memory."""
        layout, size = self.layout, len(slopes)
        negated = [] if self.pending is None else list(-self.pending)
        self.pending = None
        totals, level_sums = np.zeros(layout.n_levels), np.zeros((size, layout.n_levels))
        products, (observed, mass) = np.zeros((size, size)), np.zeros((2, size))
        scratch = layout.scratch(size).reshape(size or 1, -1)
        for tile in layout.tiles:
            block, mean = self.regressors[:, tile], self.mean[tile]
            for column, removed in zip(block, negated, strict=False):
                layout.add_effects(tile, column, removed)
            flat = block.reshape(size, mean.size)
            self._set_mean(tile, slopes, flat, effects)
            layout.add_sums(tile, mean, totals)
            if size:
                weighted = np.multiply(flat, mean.ravel(), out=scratch[:, : mean.size])
                for column, sums in zip(weighted, level_sums, strict=True):
                    layout.add_sums(tile, column.reshape(mean.shape), sums)
                products += (
                    [flat @ column for column in weighted] if size < 5 else weighted @ flat.T
                )
                observed += flat @ self.outcome[tile].ravel()
                mass += [blas.dasum(column) for column in weighted]
        if layout.blocks:
            first = layout.blocks[0]
            total, fitted = totals[first].sum(), level_sums[:, first].sum(axis=1)
        else:
            total, fitted = self.mean.sum(), self.regressors @ self.mean
        self.absorber.set_weights(self.mean, totals)
        likelihood = float(slopes @ observed + effects @ self.targets - total)
        return _Point(slopes, effects, likelihood, level_sums, products, observed - fitted, mass)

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
