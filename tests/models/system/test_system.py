import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.models.economies import World, labelled, root


def random_system(seed, radius=None, size=None):
    """Exponents inside the uniqueness region, kernels in levels, and a shock."""
    rng = np.random.default_rng(seed)
    count, size = rng.integers(1, 4), size or rng.integers(2, 9)
    left, local = (
        2 * np.eye(count) + rng.normal(size=(count, count)) / 3,
        rng.normal(size=(count, count)) / 5,
    )
    spillovers = rng.normal(size=(count, count))
    spillovers *= (radius or rng.uniform(0.05, 0.98)) / np.abs(
        np.linalg.eigvals(np.abs(spillovers))
    ).max()
    exponents = {"left": left, "local": local, "partner": spillovers @ (left - local)}
    kernels, ratios = rng.lognormal(0, 1, (2, count, size, size))
    return exponents, kernels / size, {f"x{h}": labelled(ratio) for h, ratio in enumerate(ratios)}


def terms(exponents, kernels, x):
    return (
        kernels
        * np.exp(exponents["local"] @ np.log(x))[:, :, None]
        * np.exp(exponents["partner"] @ np.log(x))[:, None]
    )


def in_levels(exponents, kernels):
    def equations(logs):
        logs = logs.reshape(kernels.shape[:2])
        return (
            np.log(terms(exponents, kernels, np.exp(logs)).sum(axis=2)) - exponents["left"] @ logs
        ).ravel()

    return root(equations, kernels[..., 0].size).reshape(kernels.shape[:2])


def build(exponents, flows):
    return gv.ElasticitySystem(
        {f"x{h}": labelled(matrix) for h, matrix in enumerate(flows)}, **exponents
    )


@pytest.mark.parametrize("seed", range(8))
def test_changes_equal_the_ratio_of_two_solutions_in_levels(seed):
    exponents, kernels, shocks = random_system(seed, 0.6)
    shocked = kernels * np.array(list(shocks.values()))
    before, after = in_levels(exponents, kernels), in_levels(exponents, shocked)
    system = build(exponents, terms(exponents, kernels, before))
    assert_allclose(system.counterfactual({}).changes, 1, atol=1e-13)
    result = system.counterfactual(shocks)
    assert_allclose(result.changes.T, after / before, rtol=1e-8)
    flows = terms(exponents, shocked, after)
    assert_allclose(
        list(result.flows.values()), flows / flows.sum(axis=2, keepdims=True), rtol=1e-8
    )


def test_200_random_systems_converge_and_respect_their_bounds():
    for seed in range(200):
        exponents, flows, shocks = random_system(seed)
        system, shares = build(exponents, flows), flows / flows.sum(axis=2, keepdims=True)
        x = system.counterfactual(shocks).changes.to_numpy().T
        sums = terms(exponents, shares * np.array(list(shocks.values())), x).sum(axis=2)
        assert system.is_unique and system.spectral_radius() <= system.uniqueness_radius + 1e-9
        assert_allclose(np.log(sums), exponents["left"] @ np.log(x), atol=1e-9)
        for held in (None, "others"):
            remainder = (system.first_order(shocks) - system.direct(shocks, held=held)).abs().max()
            bounds = system.remainder_bounds(shocks, held=held)
            assert (remainder <= bounds.loc["by_variable"] + 1e-10).all()
            assert (bounds.loc["by_variable"] <= bounds.loc["norm"] * (1 + 1e-10)).all()


@pytest.mark.parametrize("seed", range(6))
def test_first_order_equals_finite_differences_and_every_neumann_series(seed):
    exponents, flows, shocks = random_system(seed, 0.4)
    system = build(exponents, flows)
    up, down = (
        np.log(system.counterfactual({k: v**h for k, v in shocks.items()}).changes)
        for h in (1e-4, -1e-4)
    )
    first_order = system.first_order(shocks)
    assert_allclose(first_order, (up - down) / 2e-4, atol=1e-6)
    for held in (None, "others", 0.3 * np.eye(len(flows))):
        assert system.spectral_radius(held) < 0.85
        series = system.neumann_terms(shocks, 150, held=held)
        assert_allclose(series.T.groupby("variable").sum().T, first_order, atol=1e-9)
        assert_allclose(series.xs(0, axis=1, level="degree"), system.direct(shocks, held=held))


def test_a_shock_that_is_the_same_everywhere_attains_both_bounds():
    """In `x^4 = K x`, the elasticity to K is 1/3, and 1/4 with the right-hand x held."""
    system = build({"left": [[4]], "partner": [[1]]}, np.random.default_rng(0).random((1, 5, 5)))
    assert_allclose(system.remainder_bounds({"x0": np.e}), 1 / 3 - 1 / 4)


def test_direct_effects_solve_their_own_equations():
    exponents, flows, shocks = random_system(0)
    system, own = build(exponents, flows), exponents["left"] - exponents["local"]
    shares, ratios = flows / flows.sum(axis=2, keepdims=True), np.array(list(shocks.values()))
    for exact, sums in (
        (True, np.log((shares * ratios).sum(axis=2))),
        (False, (shares * np.log(ratios)).sum(axis=2)),
    ):
        assert_allclose(own @ system.direct(shocks, exact=exact).T, sums)
        assert_allclose(
            system.direct(shocks, held="others", exact=exact).T, sums / np.diag(own)[:, None]
        )


def test_the_spectral_radius_of_a_large_system_equals_the_dense_one():
    exponents, flows, _ = random_system(0, 0.9, size=120)
    shares = flows / flows.sum(axis=2, keepdims=True)
    spillovers = exponents["partner"] @ np.linalg.inv(exponents["left"] - exponents["local"])
    dense = np.block(
        [[gain * matrix for gain in row] for row, matrix in zip(spillovers, shares, strict=True)]
    )
    assert len(dense) > 300
    assert build(exponents, flows).spectral_radius() == pytest.approx(
        np.abs(np.linalg.eigvals(dense)).max()
    )


def test_a_trade_model_with_an_open_numeraire():
    world = World.random(0, "additive")
    model = World(world.productivity, world.labour, world.cost, np.zeros(7), "additive").model()
    flows, costs = (
        model.flows.to_matrix(),
        labelled(np.random.default_rng(0).lognormal(0, 0.1, (7, 7))),
    )
    system = gv.ElasticitySystem(
        {"wage": flows, "price": flows.T}, left=[[5, 0], [0, -4]], partner=[[1, 4], [-4, 0]]
    )
    assert not system.is_unique
    changes = system.counterfactual({"wage": costs**-4, "price": costs.T**-4}).changes
    assert_allclose(
        changes.wage / changes.price, model.counterfactual(trade_cost=costs).welfare, rtol=1e-8
    )
    with pytest.raises(gv.ConvergenceError, match="leave a scale open"):
        system.counterfactual({"wage": 2.0})


def test_closed_links():
    exponents, flows, _ = random_system(1, size=3)
    system = build(exponents, flows)
    assert system.counterfactual({"x0": {("000", "001"): 0}}).flows["x0"].iloc[0, 1] == 0
    with pytest.raises(gv.DataError, match="closes every link of '000'"):
        system.counterfactual({"x0": {("000", f"00{n}"): 0 for n in range(3)}})
    with pytest.raises(gv.DataError, match="no first-order effect"):
        system.first_order({"x0": {("000", "001"): 0}})
