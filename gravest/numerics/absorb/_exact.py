"""Factorise a panel's equations whole, once its pair effects are eliminated.

The usual preconditioners assume that pairs are seen in most periods. In a thin panel they are not,
and conjugate gradients then take about as many steps as there are unknowns.
"""

import numpy as np
from scipy import linalg, sparse

from gravest.numerics._types import Codes, Floats

from ._elimination import Operator, reciprocal

# The equations are singular, and this is far above the rounding error in a unit diagonal.
_RIDGE = 1e-10
_MOST_ENTRIES = 50_000_000
# A step's cost for each row, and at least, in operations of the factorisation.
_ROW_WORK, _STEP_WORK = 500, 5_000_000


def steps_worth_a_factor(sizes: Codes, rows: int, batches: int = 1) -> int | None:
    """For independent blocks of these sizes. None if so many `batches` of such factors would take
    too much memory.
    """
    if batches * (sizes**2.0).sum() > _MOST_ENTRIES:
        return None
    return int((sizes**3.0).sum() / (_ROW_WORK * rows + _STEP_WORK))


def exact_inverse(
    ends: tuple[np.ndarray, np.ndarray], pairs: Codes, weights: Floats, blocks: list[Codes]
) -> Operator:
    """By row: the unknowns at its two `ends`, and its pair. `blocks` part the unknowns."""
    rows, size = np.arange(len(weights)), sum(map(len, blocks))
    roots = np.sqrt(weights)
    dummies = sparse.csr_array(
        (np.tile(roots, 2), (np.tile(rows, 2), np.concatenate(ends))), (len(rows), size)
    )
    unit = np.sqrt(reciprocal((dummies**2).sum(axis=0)))
    dummies = dummies @ sparse.diags_array(unit)
    totals = np.bincount(pairs, weights).astype(np.float64)
    shares = roots * np.sqrt(reciprocal(totals))[pairs]
    by_pair = sparse.csr_array((shares, (pairs, rows))) @ dummies
    equations = (dummies.T @ dummies - by_pair.T @ by_pair).tocsr()
    factors = []
    for block in blocks:
        matrix = equations[block][:, block].toarray(order="F")
        matrix[np.diag_indices(len(block))] += _RIDGE
        factors.append(linalg.cho_factor(matrix, overwrite_a=True, check_finite=False))

    def solve(residual: Floats) -> Floats:
        scaled = residual * unit
        for block, factor in zip(blocks, factors, strict=True):
            scaled[:, block] = linalg.cho_solve(factor, scaled[:, block].T, check_finite=False).T
        return scaled * unit

    return solve
