"""Several types of worker, against their equations in levels and against one type."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests.models.economies import labelled, unit_mean
from tests.models.regions import OPTIONS, Region
from tests.models.trade_commuting.groups import NAMES, SIZE, Workforce, by_group

CASES = {
    "substitutes": {"substitution": 1.6},
    "cobb-douglas": {"substitution": 1},
    "complements, with options": {
        "substitution": 0.6,
        "congestion": 0.3,
        "agglomeration": 0.04,
        "nontraded_share": 0.15,
        "housing_supply": 0.8,
    },
}
each_case = pytest.mark.parametrize("case", CASES)


@cache
def economy(case="substitutes"):
    return Workforce.random(0, **CASES[case])


def random_shocks(seed):
    """As arrays, and as the model takes them."""
    rng, groups = np.random.default_rng(seed), len(NAMES)
    shapes = {
        "productivity": (groups, SIZE),
        "amenity": (groups, SIZE),
        "commuting_cost": (groups, SIZE, SIZE),
    }
    own = {name: rng.lognormal(0, 0.1, shape) for name, shape in shapes.items()}
    common = {"land": rng.lognormal(0, 0.1, SIZE), "trade_cost": rng.lognormal(0, 0.1, (SIZE,) * 2)}
    given = {n: by_group(v) for n, v in own.items()} | {n: labelled(v) for n, v in common.items()}
    return own | common, given


@each_case
def test_no_shock_changes_nothing(case):
    result = economy(case).model.counterfactual()
    assert_allclose(result.changes, 1, atol=1e-10)
    assert_allclose(result.welfare[NAMES], 1, atol=1e-10)


@each_case
def test_inversion_returns_the_fundamentals(case):
    true = economy(case)
    table = true.model.fundamentals
    assert_allclose(table.productivity, unit_mean(true.productivity), rtol=1e-8)
    assert_allclose(unit_mean(table.land), unit_mean(true.land), rtol=1e-8)
    assert_allclose(table.filter(like="labor_weight").T, true.weights, rtol=1e-8)
    for name, ease in zip(NAMES, true.ease, strict=True):
        assert_allclose(true.model.ease[name].to_matrix("ease"), unit_mean(ease), rtol=1e-8)


@each_case
def test_changes_equal_the_ratio_of_levels(case):
    arrays, given = random_shocks(1)
    old, _, before = economy(case).solution
    new, flows, after = economy(case).shocked(**arrays).solution
    result = economy(case).model.counterfactual(**given)
    assert_allclose(result.changes[new.columns], new / old, rtol=1e-8)
    assert_allclose([result.flows[name].to_matrix() for name in NAMES], flows, rtol=1e-8)
    assert_allclose(result.welfare[NAMES], after / before, rtol=1e-8)


@each_case
def test_markets_clear_after_a_chain_of_shocks(case):
    true, model = economy(case), economy(case).model
    prices = true.solution[0].price_index
    for arrays, given in map(random_shocks, [2, 3]):
        true, result = true.shocked(**arrays), model.counterfactual(**given)
        model, prices = result.model, prices * result.changes.price_index
    table = model.fundamentals
    wages = table[[f"wage_{name}" for name in NAMES]].to_numpy().T
    assert_allclose(
        true.conditions(wages, table.rent.to_numpy(), prices.to_numpy())[0], 0, atol=1e-8
    )
    assert_allclose(table.productivity, unit_mean(true.productivity), rtol=1e-8)


@pytest.mark.parametrize("name", ["many at once", "draws of labour"])
def test_equal_groups_are_one_type(name):
    region = Region.random(0, **OPTIONS[name])
    table, flows, _ = region.solve()
    one = gv.TradeCommuting(gv.Flows.from_matrix(flows), wages=table.earnings, **region.options())
    two = gv.TradeCommuting(
        {"a": gv.Flows.from_matrix(0.3 * flows), "b": gv.Flows.from_matrix(0.7 * flows)},
        wages=pd.DataFrame({"a": table.earnings, "b": table.earnings}),
        substitution=2,
        **region.options(),
    )
    zones = dict(zip(table.index, "xxyyz", strict=True))
    for first, second in ((one, two), (one.aggregate(zones), two.aggregate(zones))):
        place = first.fundamentals.index[0]
        shocks = {"productivity": {place: 1.1}, "amenity": {place: 0.9}, "commuting_cost": 0.8}
        expected, found = first.counterfactual(**shocks), second.counterfactual(**shocks)
        assert_allclose(found.changes[expected.changes.columns], expected.changes, rtol=1e-9)
        assert_allclose(found.welfare, expected.welfare, rtol=1e-9)
    assert_allclose(two.fundamentals[one.fundamentals.columns], one.fundamentals, atol=1e-9)


def test_local_and_partial_elasticities():
    true, columns = economy(), ["employment", "residents", "wage"]
    richer = replace(true, productivity=true.productivity * [1.05, 1, 1, 1])
    exact = np.log(richer.solution[0] / true.solution[0])[columns].iloc[0] / np.log(1.05)
    assert_allclose(true.model.local_elasticities().iloc[0], exact, atol=1e-8)
    small = true.model.local_elasticities(1e-5)
    assert_allclose(true.model.local_elasticities(first_order=True), small, atol=1e-4)
    partial = gv.partial_elasticities(true.model.flows, epsilon=true.inputs()["epsilon"])
    assert_allclose(true.model.partial_elasticities()[partial.columns], partial)


def test_groups_with_other_pairs_and_empty_places():
    def solve(trace, cost):
        given = economy().inputs()
        counts = given["source"]["expert"].to_matrix()
        counts.iloc[0] *= trace
        counts.iloc[:, 1] *= trace
        given["source"]["expert"] = gv.Flows.from_matrix(counts).filter(positive=True)
        model = gv.TradeCommuting(**given | {"substitution": 3})
        return model.counterfactual(commuting_cost={"expert": cost}, amenity={"002": 1.1})

    # Without commuting, the first place loses its experts, who all lived elsewhere.
    empty, nearly = solve(0, np.inf).changes, solve(1e-40, 1e40).changes
    assert empty.employment_expert.iloc[0] == 0 and np.isnan(empty.wage_expert.iloc[1])
    assert_allclose(empty.fillna(nearly), nearly, atol=1e-7)


def test_bands_draw_each_groups_fit():
    city, rng = gv.simulate_city(8, 20_000), np.random.default_rng(0)
    fewer = city.assign(flow=lambda rows: rng.binomial(rows.flow.astype(int), 0.3))
    formula = "flow ~ log(commuting_cost) | origin + destination"
    fits = {"a": gv.ppml(formula, city), "b": gv.ppml(formula, fewer)}
    model = gv.TradeCommuting(
        fits,
        wages={"a": "wage", "b": 2.0},
        substitution=2,
        trade_cost=gv.trade_costs(city, -1.29, sigma=4),
    )
    assert model.parameters["epsilon"] == {name: -fit.coef().iloc[0] for name, fit in fits.items()}
    cheaper = model.counterfactual(commuting_cost={"b": 0.9}, draws=3, level=0.5, seed=0)
    assert (cheaper.bands.draws[["epsilon_a", "epsilon_b", "welfare_b"]].nunique() == 3).all()
    new = {"commuting_cost": cheaper.flows["b"].to_matrix("commuting_cost")}
    assert_allclose(model.counterfactual(covariates={"b": new}).changes, cheaper.changes)


def test_mistakes_are_named():
    given = economy().inputs()
    fewer = gv.Flows.from_matrix(given["source"]["expert"].to_matrix().iloc[1:, 1:])
    for changed, message in [
        ({"substitution": None}, "go together"),
        ({"substitution": 0}, "substitution must be"),
        ({"wages": 1.0}, "wages must be a mapping with the groups"),
        ({"epsilon": {"manual": 3}}, "epsilon must be a mapping with the groups"),
        ({"wages": given["wages"] | {"office": -1.0}}, "For the group 'office'"),
        ({"source": given["source"] | {"expert": fewer}}, "differ in their locations: '000'"),
    ]:
        with pytest.raises(gv.GravestError, match=message):
            gv.TradeCommuting(**given | changed)
    with pytest.raises(gv.OptionError, match="'000' is not one of"):
        economy().model.counterfactual(amenity={"manual": 1.1, "000": 1.2})
    closed = {(home, "000"): np.inf for home in given["rents"].index}
    with pytest.raises(gv.DataError, match="takes a whole group from '000'"):
        economy("cobb-douglas").model.counterfactual(commuting_cost={"expert": closed})
