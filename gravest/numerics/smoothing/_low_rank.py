"""A truncated SVD of flows of which some pairs are unobserved."""

import numpy as np
from scipy.sparse.linalg import svds

from gravest.numerics._types import Floats
from gravest.numerics.poisson._grid import PairGrid

from ._totals import near_totals, with_totals

# No pair gets less than this share of its gravity fit, so that no place loses its flows.
_FLOOR = 0.01
_REFILLS = 20


def low_rank(grid: PairGrid, flows: Floats, gravity: Floats, rank: int) -> Floats:
    """Own flows stay as they are: each large one would use up a singular value by itself.

    They and the unobserved pairs are filled from the approximation, which is then made again. The
    number of refills is fixed, since without a penalty the filled values need not settle.
    """
    between = np.where(grid.own, 0.0, flows)
    if not between.any():
        return flows
    origins, destinations = (end[~grid.own] for end in grid.ends)
    matrix = np.zeros((grid.size, grid.size))
    matrix[origins, destinations] = flows[~grid.own]
    left, values, right = svds(matrix, rank, random_state=0)
    for _ in range(_REFILLS):
        np.matmul(left * values, right, out=matrix)
        matrix[origins, destinations] = flows[~grid.own]
        # The last singular vectors are nearly right, so one step of subspace iteration will do.
        basis = np.linalg.qr(matrix @ right.T).Q
        rotation, values, right = np.linalg.svd(basis.T @ matrix, full_matrices=False)
        left = basis @ rotation
    floor = _FLOOR * near_totals(grid, np.where(grid.own, 0.0, gravity), between)
    kept = np.maximum(grid.products(left * values, right.T), floor)
    return np.where(grid.own, flows, with_totals(grid, np.where(grid.own, 0.0, kept), between))
