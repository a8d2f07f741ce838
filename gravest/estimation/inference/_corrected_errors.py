"""Clustered errors for PPML, corrected for the noise in the fixed effects.

Effects that are fitted to few large flows pull the residuals towards zero, so the usual sandwich
is too small. Weidner and Zylkin (2021) undo this in one of the two residuals of each product. For
a cluster with regressors x net of the effects, residuals e, means m and block H of the hat matrix,

    u = B x' e,    v = B x' sqrt(m) (I - H)^-1 (e / sqrt(m)),
    V = G / (G - 1) sum(v u' + u v') / 2,

where B is the inverse of the information, and G the number of clusters.
"""

import numpy as np

from gravest._base._errors import OptionError
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping
from gravest.numerics.effects._leverage import Leverage, pseudo_inverses, rows_by_cluster

# Where a leverage is this close to 1, the cluster fits itself and its residual is only rounding.
_FITS_ITSELF = 1e-8


def corrected_products(solution: Solution, clusters: Grouping) -> tuple[Floats, Floats]:
    """The sum over clusters in V, and the usual one of `u u'`."""
    sample = solution.sample
    if sample.specification.estimator != "ppml" or not sample.specification.parsed.effects:
        raise OptionError(
            "Weidner and Zylkin's errors are for PPML with fixed effects and no instruments. "
            "Use vcov={'CRV1': ...}."
        )
    if sum(effect.size for effect in sample.effects) != sample.absorber.layout.n_levels:
        raise OptionError(
            "Weidner and Zylkin's errors allow no varying slopes. Use vcov={'CRV1': ...}."
        )
    assert solution.working_weights is not None
    mean = np.maximum(solution.working_weights, np.finfo(float).tiny ** 0.5)
    leverage = Leverage(sample.effects, mean, clusters)
    regressors, residuals = solution.partialled.T, solution.score_residuals
    corrected, usual = np.zeros((2, *solution.bread.shape))
    for rows in rows_by_cluster(clusters, len(solution.bread)):
        roots = np.sqrt(mean[rows])[:, :, None]
        weighted = regressors[rows] * roots
        directions = weighted @ solution.bread
        hat = leverage.blocks(rows) + directions @ weighted.mT
        pearson = residuals[rows][:, :, None] / roots
        influence = (directions * pearson).sum(axis=1)
        restored = (directions * _without_own_fit(hat, pearson)).sum(axis=1)
        corrected += restored.T @ influence
        usual += influence.T @ influence
    return (corrected + corrected.T) / 2, usual


def _without_own_fit(hat: Floats, residuals: Floats) -> Floats:
    """`(I - H)^-1 e` for each cluster."""
    rest, restored = np.eye(hat.shape[1]) - hat, np.empty_like(residuals)
    # The sum of squares bounds the eigenvalues, and most clusters then need no decomposition.
    is_safe = (hat**2).sum(axis=(1, 2)) < 0.99
    restored[is_safe] = np.linalg.solve(rest[is_safe], residuals[is_safe])
    restored[~is_safe] = pseudo_inverses(rest[~is_safe], _FITS_ITSELF) @ residuals[~is_safe]
    return restored
