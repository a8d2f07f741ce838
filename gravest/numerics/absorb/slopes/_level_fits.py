"""Fit a Poisson model to each level by itself, holding everything else.

A pair that trades in its first two years only has a steep trend, which Newton's method reaches
slowly. These steps visit just such levels' rows, so they cost far less than one on the whole model.
"""

import numpy as np

from gravest.numerics._types import Codes, Floats

_MAX_STEPS, _SMALL_STEP = 40, 0.02
_RIDGE = 1e-12


def fit_levels(codes: Codes, variables: Floats, means: Floats, targets: Floats) -> Floats:
    """The changes in each level's coefficients with which `means * variables` sum to `targets`.

    Those have a row for each variable and a column for each level.
    """
    changes, active = np.zeros_like(targets), np.arange(targets.shape[1])
    for _ in range(_MAX_STEPS):
        step = _newton_step(codes, variables, means, targets[:, active])
        moved = np.einsum("ki,ki->i", step.take(codes, axis=1), variables)
        rise = np.full(len(active), 1e-9)
        np.maximum.at(rise, codes, moved)
        # No curvature grows by more than exp(rise), so this length is sure to gain.
        length = np.log1p(rise) / rise
        changes[:, active] += length * step
        going = np.abs(step).max(axis=0) > _SMALL_STEP
        if not going.any():
            break
        rows = np.flatnonzero(going.take(codes))
        means = means[rows] * np.exp(length.take(codes[rows]) * moved[rows])
        codes, variables = (np.cumsum(going) - 1).take(codes[rows]), variables.take(rows, axis=1)
        active = active[going]
    return changes


def _newton_step(codes: Codes, variables: Floats, means: Floats, targets: Floats) -> Floats:
    width, size = targets.shape
    gaps, hessians = targets.copy(), np.empty((size, width, width))
    for row, weighted in enumerate(means * variables):
        gaps[row] -= np.bincount(codes, weighted, size)
        for column in range(row + 1):
            sums = np.bincount(codes, weighted * variables[column], size)
            hessians[:, row, column] = hessians[:, column, row] = sums
    ridge = _RIDGE * np.trace(hessians, axis1=1, axis2=2) + 1e-200
    hessians += ridge[:, None, None] * np.eye(width)
    return np.asarray(np.linalg.solve(hessians, gaps.T[:, :, None])[:, :, 0].T, np.float64)
