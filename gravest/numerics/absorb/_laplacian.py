"""Factorise what remains of a two-way problem once its rows are eliminated.

That Schur complement is the Laplacian of a graph on the columns. It is singular once for each
connected component, so the heaviest column of each is tied down. A ridge would also do, but
would magnify rounding error along those directions until it derails conjugate gradients.
"""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gravest.numerics._types import Codes, Floats

from ._elimination import Operator, reciprocal

# Keeps the factorisation going where a link is too weak to tell from none.
_RIDGE = 1e-13
_WEAKEST_LINK = 1e-7
# Operations of a banded factorisation that cost as much as one link of a sparse one.
_BAND_WORK = 10_000
_MANY_COLUMNS, _WIDE_BAND = 4, 64


def invert_dense(weights: Floats) -> Operator:
    factor, unit = _dense_factor(weights)
    return lambda rows: (
        linalg.cho_solve((factor, False), (rows * unit).T, check_finite=False).T * unit
    )


def dense_inverses(weights: Floats) -> Floats:
    """The same as matrices, for a stack of small problems that are applied at once."""
    scaled = weights * np.sqrt(reciprocal(weights.sum(axis=-1)))[..., None]
    laplacians = (scaled.swapaxes(-1, -2) @ scaled).reshape(-1, *[weights.shape[-1]] * 2)
    diagonal = np.arange(weights.shape[-1])
    laplacians[:, diagonal, diagonal] = 0
    degrees = laplacians.sum(axis=-1)
    unit = np.sqrt(reciprocal(degrees))
    units = unit[:, :, None] * unit[:, None]
    laplacians *= -units
    laplacians[:, diagonal, diagonal] = 1 + _RIDGE
    laplacians[np.arange(len(degrees)), degrees.argmax(axis=1), degrees.argmax(axis=1)] += 1
    inverses = np.linalg.inv(laplacians)
    # Only one component is tied down so far, and any other shows as a huge inverse.
    doubtful = ~(np.abs(inverses[:, diagonal, diagonal]).max(axis=1) < _WEAKEST_LINK**-1)
    inverses = (inverses + inverses.swapaxes(1, 2)) * (units / 2)
    for position in np.flatnonzero(doubtful):
        inverses[position] = _dense_inverse(weights[np.unravel_index(position, weights.shape[:-2])])
    return inverses.reshape(*weights.shape[:-2], *inverses.shape[1:])


def _dense_inverse(weights: Floats) -> Floats:
    factor, unit = _dense_factor(weights)
    half = linalg.lapack.dtrtri(factor, overwrite_c=True)[0] * unit[:, None]
    return half @ half.T


def _dense_factor(weights: Floats) -> tuple[Floats, Floats]:
    scaled = weights * np.sqrt(reciprocal(weights.sum(axis=1)))[:, None]
    laplacian = scaled.T @ scaled
    del scaled
    np.fill_diagonal(laplacian, 0)
    unit, diagonal = _ground(laplacian)
    laplacian *= -unit
    laplacian *= unit[:, None]
    np.fill_diagonal(laplacian, diagonal)
    return linalg.cholesky(laplacian.T, overwrite_a=True, check_finite=False), unit


class Band(NamedTuple):
    """An `order` of the columns in which linked ones are close, and their connected groups."""

    order: Codes
    groups: Codes


def narrow_band(weights: sparse.csr_array) -> Band:
    """From the pattern alone, so it serves later weights too."""
    rows, columns = weights.shape
    pattern = sparse.csr_array(
        (np.ones(weights.nnz), weights.indices, weights.indptr), (rows, columns)
    )
    transposed = pattern.T.tocsr()
    starts = np.append(transposed.indptr, pattern.indptr[1:] + weights.nnz)
    ends = np.append(transposed.indices + columns, pattern.indices)
    graph = sparse.csr_array((np.ones(len(ends)), ends, starts), (rows + columns,) * 2)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    groups = csgraph.connected_components(graph, directed=False)[1]
    return Band(order[order < columns], groups[:columns])


def invert_sparse(weights: sparse.csr_array, band: Band) -> Operator:
    """Places link to their neighbours, which usually makes a banded factor the fastest."""
    size, position = weights.shape[1], np.argsort(band.order).astype(weights.indices.dtype)
    roots = np.sqrt(reciprocal(weights @ np.ones(size))).repeat(np.diff(weights.indptr))
    scaled = sparse.csr_array(
        (weights.data * roots, position[weights.indices], weights.indptr), weights.shape
    )
    links = scaled.T.tocsr() @ scaled
    rows, columns = np.arange(size).repeat(np.diff(links.indptr)), links.indices
    above = np.flatnonzero(columns > rows)
    rows, columns, values = rows[above], columns[above], links.data[above]
    degrees = np.bincount(rows, values, size) + np.bincount(columns, values, size)
    groups = band.groups[band.order]
    if not weights.data.all():
        # Cells without weight link nothing.
        groups = csgraph.connected_components(links, directed=False)[1]
    unit, diagonal = _tie_down(degrees.astype(np.float64), groups)
    values *= -unit[rows] * unit[columns]
    width = int((columns - rows).max(initial=0))
    solve = None
    if size * width**2 < _BAND_WORK * max(len(values), 1):
        stored = np.zeros((width + 1, size), order="F")
        stored[0], stored[columns - rows, rows] = diagonal, values
        # Rounding can make a pivot negative where links are very weak, which LU survives.
        with suppress(linalg.LinAlgError):
            factor = linalg.cholesky_banded(stored, True, lower=True, check_finite=False)
            solve = _BandedFactor(factor).solve
    if solve is None:
        upper = sparse.coo_array((values, (rows, columns)), (size, size))
        solve = splu(
            (upper + upper.T + sparse.diags_array(diagonal)).tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).solve
    return lambda right: (solve((right[:, band.order] * unit).T).T * unit)[:, position]


class _BandedFactor:
    """A lower Cholesky factor, with its diagonals in rows as LAPACK has them."""

    def __init__(self, diagonals: Floats) -> None:
        self._diagonals = diagonals

    def solve(self, right: Floats) -> Floats:
        """LAPACK reads the factor again for each column; products of blocks read it once."""
        if right.shape[1] < _MANY_COLUMNS or len(self._diagonals) < _WIDE_BAND:
            return linalg.cho_solve_banded((self._diagonals, True), right, check_finite=False)
        solution = np.array(right, order="C")
        for rows, below, inverse, coupling in self._blocks:
            solution[rows] = inverse @ solution[rows]
            solution[below] -= coupling @ solution[rows]
        for rows, below, inverse, coupling in reversed(self._blocks):
            solution[rows] = inverse.T @ (solution[rows] - coupling.T @ solution[below])
        return solution

    @cached_property
    def _blocks(self) -> list[tuple[slice, slice, Floats, Floats]]:
        """For each group of columns: its rows, the rows below that it reaches, the inverse of its
        triangle, and the entries in those other rows.
        """
        width, size = len(self._diagonals) - 1, self._diagonals.shape[1]
        blocks = []
        for start in range(0, size, _WIDE_BAND):
            count = min(_WIDE_BAND, size - start)
            # Read with rows that are one shorter, each column starts one further down.
            padded = np.zeros((count, width + count + 1))
            padded[:, : width + 1] = self._diagonals[:, start : start + count].T
            columns = padded.ravel()[: count * (width + count)].reshape(count, -1).T[: size - start]
            inverse = linalg.lapack.dtrtri(columns[:count], lower=True)[0]
            rows, below = slice(start, start + count), slice(start + count, start + len(columns))
            blocks.append((rows, below, inverse, columns[count:]))
        return blocks


def _ground(links: Any) -> tuple[Floats, Floats]:
    """The scaling that gives the Laplacian a unit diagonal, and that diagonal once tied down."""
    degrees = links.sum(axis=1)
    groups = np.zeros(len(degrees), dtype=np.intp)
    if (links[[int(degrees.argmax())]] > 0).sum() != np.count_nonzero(degrees) - 1:
        groups = csgraph.connected_components(sparse.csr_array(links > 0), directed=False)[1]
    return _tie_down(degrees, groups)


def _tie_down(degrees: Floats, groups: Codes) -> tuple[Floats, Floats]:
    diagonal, order = np.full(len(degrees), 1 + _RIDGE), np.argsort(-degrees)
    diagonal[order[np.unique(groups[order], return_index=True)[1]]] += 1
    return np.sqrt(reciprocal(degrees)), diagonal
