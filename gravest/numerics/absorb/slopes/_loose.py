"""Combinations of a few suspect levels that vanish on all cells of positive weight.

What positive flows leave free usually involves only small places. With all other levels held at
zero, the Schur complement falls into small blocks, whose null spaces are computed directly.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.effects._graph import split_by

from ._listed import Column, Columns

# A level is suspect if it has this many moving cells for each one of positive weight.
_SUSPECT_SHARE = 0.2
_LARGEST_BLOCK = 1_500
# A null space is trusted only if no eigenvalue lies between these.
_NULL, _CLEAR = 1e-13, 1e-5


class Loose(NamedTuple):
    """The columns of `values @ combinations` are the directions, by cell."""

    values: sparse.csr_array
    combinations: sparse.csr_array


def loose_directions(columns: Columns, moving: Codes) -> Loose | None:
    """Some of the directions, perhaps not all. `moving` are cells on which one is not zero."""
    weights, suspects = columns.weights.ravel(), []
    for each in columns.remaining:
        codes, size = each.levels.in_cells(), each.levels.size
        counts = np.bincount(codes[moving], minlength=size)
        suspects.append(
            (counts > 0) & (counts >= _SUSPECT_SHARE * each.levels.sums(columns.weights))
        )
    if not any(each.any() for each in suspects):
        return None
    values = _matrix(columns.remaining, suspects)
    own = _matrix(columns.eliminated, [np.ones(e.levels.size, bool) for e in columns.eliminated])
    inverse = reciprocal(columns.squares[np.concatenate([e.places for e in columns.eliminated])])
    weighting = sparse.diags_array(weights)
    sizes = weights @ values.power(2)
    values = values @ sparse.diags_array(np.where(sizes > 0, sizes, 1) ** -0.5)
    values -= own @ (sparse.diags_array(inverse) @ (own.T @ (weighting @ values))).tocsr()
    schur = (values.T @ (weighting @ values)).tocsr()
    labels = csgraph.connected_components(schur, directed=False)[1]
    blocks = split_by(labels)
    nulls = [_null_space(schur[block][:, block]) for block in blocks]
    return Loose(values[:, np.concatenate(blocks)], sparse.block_diag(nulls, format="csr"))


def _matrix(columns: list[Column], chosen: list[Mask]) -> sparse.csr_array:
    """A row for each cell, and a column for each chosen level of each of these."""
    blocks = []
    for column, levels in zip(columns, chosen, strict=True):
        codes = column.levels.in_cells()
        cells = np.flatnonzero(levels.take(codes))
        values = np.ones(len(cells)) if column.values is None else column.values.take(cells)
        places = cells, (np.cumsum(levels) - 1).take(codes[cells])
        blocks.append(sparse.csr_array((values, places), (len(codes), int(levels.sum()))))
    return sparse.hstack(blocks, format="csr")


def _null_space(schur: sparse.csr_array) -> sparse.coo_array:
    none: Floats = np.empty((schur.shape[0], 0))
    if schur.shape[0] > _LARGEST_BLOCK:
        return sparse.coo_array(none)
    values, vectors = np.linalg.eigh(schur.toarray())
    is_clear = not ((values > _NULL) & (values < _CLEAR)).any()
    return sparse.coo_array(vectors[:, values <= _NULL] if is_clear else none)
