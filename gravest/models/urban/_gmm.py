"""Two-step GMM for `change = elasticity × nearby(decay) + constant + error`, with `E[Z error] = 0`.

Given the decay, the elasticity has a closed form. So the search is over one number, first on a
grid, as the objective can have several minima.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from gravest.numerics._types import Codes, Floats

_STEP = 1e-4


class Solution(NamedTuple):
    """`influence` has a row for each location, and columns for the elasticity and the log decay.

    The decay `is_free` unless it was given, or lies at an end of the grid.
    """

    elasticity: float
    log_decay: float
    is_free: bool
    residuals: Floats
    influence: Floats
    statistic: float


def basis_of(instruments: Floats) -> Floats:
    """Orthonormal columns with mean zero, which takes out the constant."""
    centred = instruments - instruments.mean(axis=0)
    centred = centred[:, np.ptp(instruments, axis=0) > 0]
    if not centred.size:
        return centred
    vectors, values, _ = np.linalg.svd(centred / centred.std(axis=0), full_matrices=False)
    return vectors[:, values > 1e-9 * values[0]]


def summed_by(clusters: Codes, rows: Floats) -> Floats:
    return np.transpose([np.bincount(clusters, column) for column in rows.T])


def two_step(
    change: Floats, nearby: Callable[[float], Floats], grid: Floats, basis: Floats, clusters: Codes
) -> Solution:
    """`nearby` takes the log of the decay, and `grid` holds such logs: just one if it is given."""
    nearby, target = cache(nearby), change @ basis

    def fitted(log_decay: float, weight: Floats) -> tuple[float, float]:
        """The elasticity, and the objective."""
        slope = nearby(log_decay) @ basis
        size = slope @ weight @ slope
        elasticity = slope @ weight @ target / size if size > 0 else 0.0
        moments = target - elasticity * slope
        return float(elasticity), float(moments @ weight @ moments)

    def solve(weight: Floats) -> tuple[float, bool, Floats]:
        objective = np.array([fitted(float(each), weight)[1] for each in grid])
        best = int(objective.argmin())
        # Past some decay only a location's own density counts, and the objective is flat.
        is_free = bool(min(objective[0], objective[-1]) > objective[best] * (1 + 1e-6))
        log_decay = float(grid[best])
        if is_free:
            log_decay = minimize_scalar(
                lambda x: fitted(x, weight)[1], tuple(grid[best - 1 : best + 2]), tol=1e-9
            ).x
        residuals = change - fitted(log_decay, weight)[0] * nearby(log_decay)
        return log_decay, is_free, residuals - residuals.mean()

    weight: np.ndarray = np.eye(basis.shape[1])
    *_, residuals = solve(weight)
    scores = summed_by(clusters, basis * residuals[:, None])
    if scores.any():
        weight = np.linalg.pinv(scores.T @ scores, hermitian=True)
    log_decay, is_free, residuals = solve(weight)
    elasticity, statistic = fitted(log_decay, weight)
    slopes = [nearby(log_decay)]
    if is_free:
        bend = (nearby(log_decay + _STEP) - nearby(log_decay - _STEP)) / (2 * _STEP)
        slopes.append(elasticity * bend)
    jacobian = np.array(slopes) @ basis
    bread = np.linalg.pinv(jacobian @ weight @ jacobian.T, hermitian=True) @ jacobian @ weight
    influence = np.zeros((len(change), 2))
    influence[:, : len(slopes)] = basis * residuals[:, None] @ bread.T
    return Solution(elasticity, log_decay, is_free, residuals, influence, statistic)
