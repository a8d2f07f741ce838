"""Rescale smoothed flows to the totals of observed ones."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest.numerics._types import Floats, Mask
from gravest.numerics.poisson._balance import balance
from gravest.numerics.poisson._grid import PairGrid

_SWEEPS = 12
# Beside an observed flow: so small that it changes nothing, unless all else has underflowed.
_TRACE = 1e-12


def ratio(top: Floats, bottom: Floats) -> Floats:
    """Zero where the bottom is."""
    return np.divide(top, bottom, out=np.zeros(np.shape(top)), where=bottom > 0)


def with_totals(grid: PairGrid, values: Floats, observed: Floats) -> Floats:
    """`values` times a factor for each origin and each destination, with the observed totals."""
    if not observed.any():
        return np.zeros(len(observed))
    values = np.maximum(values, _TRACE * observed)
    with np.errstate(divide="ignore"):
        logs = np.log(values * _can_be_positive(grid, values > 0, observed > 0))
    rows, columns, _ = balance(grid.ends, logs, grid.totals(observed))
    return np.exp(rows[grid.ends[0]] + logs + columns[grid.ends[1]])


def near_totals(grid: PairGrid, values: Floats, observed: Floats) -> Floats:
    """The same, roughly and quickly."""
    matrix = grid.matrix(values)
    sent, received = grid.totals(observed)
    columns = np.ones(grid.size)
    for _ in range(_SWEEPS):
        rows = ratio(sent, matrix @ columns)
        columns = ratio(received, matrix.T @ rows)
    return values * grid.products(rows[:, None], columns[:, None])


def _can_be_positive(grid: PairGrid, allowed: Mask, positive: Mask) -> Mask:
    """A flow can be moved to an empty pair only around a cycle that takes it from positive ones."""
    origins = grid.ends[0]
    destinations = grid.ends[1] + grid.size
    tails = np.append(origins[allowed], destinations[positive])
    heads = np.append(destinations[allowed], origins[positive])
    graph = sparse.coo_array((np.ones(len(tails), bool), (tails, heads)), (2 * grid.size,) * 2)
    _, groups = csgraph.connected_components(graph, connection="strong")
    return groups[origins] == groups[destinations]
