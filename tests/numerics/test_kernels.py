import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from scipy.sparse import csgraph

import gravest as gv
from gravest.numerics._kernel import Kernel
from gravest.numerics.effects._graph import Grouping, components
from gravest.numerics.poisson._balance import balance


@pytest.mark.parametrize("fill", [0.1, 1.0])
@pytest.mark.parametrize("spread", [1, 2_000])
def test_products_in_logs_equal_logsumexp(fill, spread):
    rng = np.random.default_rng(0)
    logs = np.where(rng.random((20, 20)) < fill, rng.normal(size=(20, 20)) * spread, -np.inf)
    kernel, vectors = (
        Kernel(*np.indices((20, 20)).reshape(2, -1), logs.ravel(), 20),
        rng.normal(size=(3, 20)) * spread,
    )
    for axis, matrix in enumerate((logs, logs.T)):
        assert_allclose(
            kernel.log_product(vectors, axis), special.logsumexp(matrix + vectors[:, None], axis=2)
        )


@pytest.mark.parametrize("steepness", [0.1, 3, 12])
def test_scaling_recovers_known_factors_even_along_a_steep_chain(steepness):
    rng = np.random.default_rng(0)
    ends = tuple(np.indices((150, 150)).reshape(2, -1))
    logs, (rows, columns) = -steepness * np.abs(ends[0] - ends[1]), rng.normal(size=(2, 150)) * 2
    flows = np.exp(rows[ends[0]] + logs + columns[ends[1]])
    found = balance(ends, logs, tuple(np.bincount(end, flows) for end in ends))
    assert_allclose(found.columns, columns - columns.mean(), atol=1e-4 if steepness > 5 else 1e-7)


def test_totals_that_no_flows_can_reach_are_refused():
    ends = (np.array([0, 1, 1]), np.array([0, 0, 1]))
    with pytest.raises(gv.ConvergenceError, match="No flows on the passable pairs"):
        balance(ends, np.zeros(3), (np.array([3.0, 1.0]), np.array([1.0, 3.0])))


@pytest.mark.parametrize("seed", range(10))
def test_components_equal_scipys_on_the_whole_graph(seed):
    rng = np.random.default_rng(seed)
    sizes, rows = rng.integers(5, 400, 2), rng.integers(50, 900)
    first, second = (rng.integers(size, size=rows) for size in sizes)
    graph = sparse.coo_array((np.ones(rows), (first, second + sizes[0])), shape=(sizes.sum(),) * 2)
    total, labels = csgraph.connected_components(graph, directed=False)
    found = components(Grouping(first, sizes[0]), Grouping(second, sizes[1]))
    assert (
        found.total
        == total
        == len(set(zip(labels, np.append(found.first, found.second), strict=True)))
    )
