"""Landlords' income and housing supply by location, against closed forms and market clearing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
FLOWS = gv.simulate_city(8, 50_000, seed=0)
WAGES = FLOWS.locations["wage"]
GOODS = 0.7


@pytest.mark.parametrize("supply", [0, 1.5])
def test_a_general_boom_is_shared_with_landlords(supply):
    city = gv.UrbanCommuting(
        FLOWS, wages=WAGES, epsilon=4, goods_share=GOODS, housing_supply=supply
    )
    result = city.counterfactual(productivity=1.1)
    land = (1 - GOODS) / (1 + supply)
    assert_allclose(result.welfare, 1.1 ** (1 - land), rtol=1e-10)
    assert_allclose(result.totals["land_income"], 1.1, rtol=1e-10)
    expected = (1.1 ** (1 - land) + 1.1 * land) / (1 + land)
    assert_allclose(result.totals["total_welfare"], expected, rtol=1e-10)


@pytest.mark.parametrize("kind", ["closed", "open"])
def test_each_housing_market_clears_on_its_own_supply_curve(kind):
    supply = pd.Series(np.linspace(0, 3, 8), WAGES.index)
    city = gv.UrbanCommuting(
        FLOWS, wages=WAGES, epsilon=4, goods_share=GOODS, housing_supply=supply, city=kind
    )
    result = city.counterfactual(productivity={WAGES.index[0]: 1.2})
    spent = result.flows.to_matrix() @ (WAGES * result.changes.wage) / (FLOWS.to_matrix() @ WAGES)
    assert_allclose(spent, result.changes.rent ** (1 + supply), rtol=1e-9)
    assert (abs(result.totals["population"] - 1) > 0.01) == (kind == "open")
