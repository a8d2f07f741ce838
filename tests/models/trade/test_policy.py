"""Best and Nash tariffs, against searches in the world solved in levels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import gravest as gv
from tests.models.trade.worlds import SectorWorld

WORLD = SectorWorld.random(5, size=3, sectors=2)


def grid_search(welfare):
    """Nine grids, each around the best point of the last; the finest is 2e-5 apart."""
    best, width = 0.4, 0.4
    for _ in range(9):
        grid = np.linspace(max(best - width, 0), best + width, 7)
        best, width = grid[np.argmax([welfare(rate) for rate in grid])], width / 3
    return best


@pytest.mark.parametrize("links", [True, False])
def test_the_best_uniform_tariff_equals_a_grid_search(links):
    world = SectorWorld.random(5, size=3, sectors=2, links=links)
    result = world.model().counterfactual(optimal_tariffs="B")
    best = grid_search(lambda rate: world.with_tariff(1, rate).solved.welfare[1])
    assert result.tariffs["rate"].to_dict() == {"B": pytest.approx(best, abs=3e-5)}
    gains = world.with_tariff(1, result.tariffs["rate"]["B"]).solved.welfare / world.solved.welfare
    assert_allclose(result.welfare, gains, rtol=1e-9)


def test_two_countries_meet_the_inverse_elasticity_rule():
    """Gros (1987): the best rate is 1 / (theta × the partner's home share), at the new shares."""
    flows = gv.Flows.from_matrix(pd.DataFrame([[80.0, 20], [20, 180]], list("AB"), list("AB")))
    result = gv.StructuralTrade(flows, sigma=5).counterfactual(optimal_tariffs="A")
    bought = result.flows.to_matrix()["B"]
    assert result.tariffs["rate"]["A"] == pytest.approx(bought.sum() / bought["B"] / 4, abs=2e-6)


def test_the_best_tariffs_by_sector_equal_a_direct_search_under_other_shocks():
    result = WORLD.model().counterfactual(optimal_tariffs="A", tariffs_by="sector", deficits=0)
    balanced = replace(WORLD, deficit=0 * WORLD.deficit)
    found = optimize.minimize(
        lambda rates: -balanced.with_tariff(0, rates).solved.welfare[0],
        [0.2, 0.2],
        method="Nelder-Mead",
        options={"xatol": 1e-5, "fatol": 1e-13},
    )
    assert_allclose(result.tariffs["rate"]["A"][["cars", "food"]], found.x, atol=5e-5)


def test_each_nash_tariff_is_the_best_reply_to_the_others():
    result = WORLD.model().counterfactual(optimal_tariffs={"A": "B", "B": ["A", "C"]})
    first, second = result.tariffs["rate"][["A", "B"]]
    war = WORLD.with_tariff(0, first, [1]).with_tariff(1, second)
    assert_allclose(result.welfare, war.solved.welfare / WORLD.solved.welfare, rtol=1e-9)
    replies = (
        grid_search(lambda rate: war.with_tariff(0, rate, [1]).solved.welfare[0]),
        grid_search(lambda rate: war.with_tariff(1, rate).solved.welfare[1]),
    )
    assert_allclose([first, second], replies, atol=3e-5)


def test_no_country_gains_by_leaving_its_nash_tariffs_by_sector():
    result = WORLD.model().counterfactual(optimal_tariffs=list("ABC"), tariffs_by="sector")
    rates, war = result.tariffs["rate"].to_numpy().reshape(3, 2), WORLD
    for country in range(3):
        war = war.with_tariff(country, rates[country])
    for country in range(3):
        for move in 2e-4 * np.vstack([np.eye(2), -np.eye(2)]):
            other = war.with_tariff(country, rates[country] + move)
            assert other.solved.welfare[country] < war.solved.welfare[country]


def test_a_best_tariff_that_would_be_a_subsidy_is_zero():
    """Imports from the others are subsidised, so taxing this partner would add to them."""
    world = WORLD.with_tariff(0, -0.45, [2])
    with pytest.warns(gv.GravestWarning, match="on average"):
        model = replace(world, tariff=np.minimum(world.tariff, 0)).model()
    assert model.counterfactual(optimal_tariffs={"A": "B"}).tariffs["rate"]["A"] == 0
    assert model.counterfactual(tariff_rate={("B", "A"): 0.01}).welfare["A"] < 1


@pytest.mark.parametrize(
    ("shock", "message"),
    [
        ({"optimal_tariffs": "Z"}, "'Z'"),
        ({"optimal_tariffs": []}, "names no country"),
        ({"optimal_tariffs": {"A": "A"}}, "imports nothing"),
        ({"tariffs_by": "sector"}, "goes with optimal_tariffs"),
        ({"optimal_tariffs": "A", "effect": "partial"}, "effect='full'"),
    ],
)
def test_mistakes_are_named(shock, message):
    with pytest.raises(gv.GravestError, match=message):
        WORLD.model().counterfactual(**shock)
