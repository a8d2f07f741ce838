"""Factorise what remains of a two-way problem once its rows are eliminated.

That Schur complement is the Laplacian of a graph on the columns. It is singular once for each
connected component, so the heaviest column of each is tied down. A ridge would also do, but
would magnify rounding error along those directions until it derails conjugate gradients.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ._absorber import Operator, reciprocal
from ._types import Floats

# Keeps the factorisation going where a link is too weak to tell from none.
_RIDGE = 1e-13


def invert_dense(weights: Floats) -> Operator:
    scaled = weights * np.sqrt(reciprocal(weights.sum(axis=1)))[:, None]
    laplacian = scaled.T @ scaled
    del scaled
    np.fill_diagonal(laplacian, 0)
    unit, diagonal = _ground(laplacian)
    laplacian *= -unit
    laplacian *= unit[:, None]
    np.fill_diagonal(laplacian, diagonal)
    factor = linalg.cho_factor(laplacian.T, overwrite_a=True, check_finite=False)
    return lambda rows: linalg.cho_solve(factor, (rows * unit).T, check_finite=False).T * unit


def invert_sparse(weights: sparse.csr_array) -> Operator:
    links = weights.T @ (sparse.diags_array(reciprocal(weights.sum(axis=1))) @ weights)
    links = links - sparse.diags_array(links.diagonal())
    unit, diagonal = _ground(links)
    units = sparse.diags_array(unit)
    factor = splu(
        (sparse.diags_array(diagonal) - units @ links @ units).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return lambda rows: factor.solve((rows * unit).T).T * unit


def _ground(links: Any) -> tuple[Floats, Floats]:
    """The scaling that gives the Laplacian a unit diagonal, and that diagonal once tied down."""
    degrees = links.sum(axis=1)
    diagonal = np.full(len(degrees), 1 + _RIDGE)
    heaviest = int(degrees.argmax())
    if (links[[heaviest]] > 0).sum() == np.count_nonzero(degrees) - 1:
        diagonal[heaviest] += 1
    else:
        _, labels = csgraph.connected_components(sparse.csr_array(links > 0), directed=False)
        order = np.argsort(-degrees)
        diagonal[order[np.unique(labels[order], return_index=True)[1]]] += 1
    return np.sqrt(reciprocal(degrees)), diagonal
