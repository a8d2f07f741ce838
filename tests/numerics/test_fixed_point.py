import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from gravest.numerics import _fixed_point
from gravest.numerics._fixed_point import solve_fixed_points


def linear(matrix, shocks):
    return lambda fraction: lambda x, members: x @ matrix.T + fraction * shocks[members]


def test_a_batch_solves_a_mapping_that_plain_iteration_would_diverge_on():
    rng = np.random.default_rng(0)
    matrix, shocks = (
        rng.normal(size=(8, 8)),
        rng.normal(size=(5, 8)) * [[0], [1], [1e-6], [1], [50]],
    )
    assert np.abs(np.linalg.eigvals(matrix)).max() > 2
    solved = solve_fixed_points(linear(matrix, shocks), np.zeros((5, 8)), "")
    assert_allclose(solved.points, np.linalg.solve(np.eye(8) - matrix, shocks.T).T, atol=1e-9)
    assert solved.evaluations[0] == 1


def test_the_shock_is_grown_when_the_whole_is_undefined_at_the_start():
    def problem(fraction):
        return lambda x, _: x - np.log(1 + x - 20 * fraction)

    assert solve_fixed_points(problem, np.zeros((1, 1)), "").points[0, 0] == pytest.approx(20)


def test_newton_krylov_takes_over_when_acceleration_gives_up(monkeypatch):
    monkeypatch.setattr(_fixed_point, "_MAX_ITERATIONS", 1)
    matrix, shocks = np.array([[0.5, 0.2], [-3, 0.1]]), np.array([[1.0, 2.0]])
    solved = solve_fixed_points(linear(matrix, shocks), np.zeros((1, 2)), "")
    assert_allclose(solved.points[0], np.linalg.solve(np.eye(2) - matrix, shocks[0]))


def test_a_fold_is_reported_with_where_the_path_ends():
    """x = x² + s has a solution up to s = 1/4."""
    with pytest.raises(
        gv.ConvergenceError, match=r"residual is 7\.5e-01.* ends at 25% of the shock. Why"
    ):
        solve_fixed_points(lambda s: lambda x, _: x**2 + s, np.zeros((1, 1)), "Why.")
