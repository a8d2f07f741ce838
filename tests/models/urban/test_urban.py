from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests import real_samples
from tests.models.economies import City, labelled, random_costs, unit_mean

FLOOR = {"goods_share": 0.75, "labor_share": 0.8, "agglomeration": 0.05, "amenity_spillover": 0.04}
VARIANTS = {
    "no floor space": {},
    "shared": FLOOR,
    "separate": FLOOR | {"floor_market": "separate"},
    "elastic supply": FLOOR | {"housing_supply": 0.7},
    "firms only": {"labor_share": 0.7, "agglomeration": 0.1, "housing_supply": 0.3},
    "homes only": {"goods_share": 0.7},
}
variants = pytest.mark.parametrize("variant", VARIANTS)


def random_shocks(seed, city, spread=0.2):
    rng, size = np.random.default_rng(seed + 100), len(city.cost)
    names = ["productivity", "amenity"] + ["floor_space"] * (
        min(city.parameters["goods_share"], city.parameters["labor_share"]) < 1
    )
    shocks = {name: labelled(rng.lognormal(0, spread, size)) for name in names}
    return shocks | {"commuting_cost": labelled(rng.lognormal(0, spread, (size, size)))}


@variants
def test_no_shock_changes_nothing(variant):
    model = City.random(0, **VARIANTS[variant]).model()
    result = model.counterfactual()
    assert_allclose(result.changes, 1, atol=1e-13)
    assert result.welfare == pytest.approx(1, abs=1e-13)
    assert_allclose(result.flows.to_matrix(), model.flows.to_matrix(), rtol=1e-13)


@variants
@pytest.mark.parametrize("observed", ["flows", "totals", "fit"])
def test_inversion_returns_the_fundamentals(variant, observed):
    city = City.random(1, **VARIANTS[variant])
    levels, flows, _ = city.solve()
    options = city.parameters | ({} if variant == "no floor space" else {"rents": levels["rent"]})
    if variant == "separate":
        city = City(city.productivity, city.amenity, np.ones(6), city.cost, city.parameters)
        (levels, flows, _), options = city.solve(), city.parameters
    if observed == "flows":
        model = gv.UrbanCommuting(
            gv.Flows.from_matrix(flows), commuting_cost=labelled(city.cost), **options
        )
    elif observed == "totals":
        model = gv.UrbanCommuting.from_totals(
            levels["residents"][::-1], levels["employment"], labelled(city.cost), **options
        )
    else:
        data = gv.Flows.from_matrix(flows, commuting_cost=labelled(city.cost))
        fit = gv.ppml("flow ~ log(commuting_cost) | origin + destination", data, vcov="iid")
        model = gv.UrbanCommuting(fit, **options | {"epsilon": None})
    found = model.fundamentals
    assert_allclose(model.flows.to_matrix(), flows, rtol=1e-8)
    assert_allclose(found["wage"], unit_mean(levels["wage"]), rtol=1e-8)
    assert_allclose(found["productivity"], unit_mean(city.productivity), rtol=1e-8)
    assert_allclose(found["amenity"], unit_mean(city.amenity), rtol=1e-8)
    if variant != "no floor space":
        assert_allclose(found["floor_space"], unit_mean(city.floor), rtol=1e-8)


def test_workplace_amenity_is_the_part_of_the_reward_that_wages_miss():
    city = City.random(1)
    perks = np.random.default_rng(1).lognormal(0, 0.2, 6)
    found = city.model(wages=city.solve()[0]["wage"] / perks).fundamentals
    assert_allclose(found["workplace_amenity"], unit_mean(perks), rtol=1e-8)


def test_unobserved_rents_are_those_of_a_city_with_equal_floor_space():
    city = replace(City.random(1, **VARIANTS["elastic supply"]), floor=np.ones(6))
    found = city.model().fundamentals
    assert_allclose(found["rent"], unit_mean(city.solve()[0]["rent"]), rtol=1e-8)


@variants
@pytest.mark.parametrize("closure", ["closed", "open"])
def test_changes_equal_the_ratio_of_two_solutions_in_levels(variant, closure):
    city = City.random(2, **VARIANTS[variant])
    shocks = random_shocks(2, city, 0.1)
    before, _, welfare = city.solve()
    after, flows, new_welfare = city.shocked(**shocks).solve(welfare if closure == "open" else None)
    shuffled = {name: ratios.iloc[::-1] for name, ratios in shocks.items()}
    result = city.model(city=closure).counterfactual(**shuffled)
    assert_allclose(result.changes, (after / before)[result.changes.columns], rtol=1e-8)
    assert_allclose(result.flows.to_matrix(), flows, rtol=1e-8)
    assert result.welfare == pytest.approx(new_welfare / welfare, rel=1e-9)


@variants
def test_markets_clear_in_200_random_cities(variant):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size, epsilon = rng.integers(2, 25), rng.uniform(2, 10)
        # Theorem 7's region, with room for either spillover to exceed the interval of Section 3.
        while True:
            spillovers = rng.uniform(-3, 0.8, 2)
            if np.abs(np.prod(spillovers / (1 - spillovers))) < 0.95:
                break
        parameters = VARIANTS[variant] | {
            "epsilon": epsilon,
            "agglomeration": spillovers[0] / epsilon,
            "amenity_spillover": spillovers[1] / epsilon,
        }
        if variant != "no floor space":
            parameters |= {
                name: min(parameters[name], 0.4 / epsilon)
                for name in ("agglomeration", "amenity_spillover")
            }
        city = City.random(seed, size, **parameters)
        flows = labelled(
            rng.lognormal(0, 1.5, (size, 1))
            * rng.lognormal(0, 1.5, size)
            * random_costs(rng, size, 1) ** -epsilon
        )
        wages, shocks = labelled(rng.lognormal(0, 0.3, size)), random_shocks(seed, city, 0.4)
        model = gv.UrbanCommuting(gv.Flows.from_matrix(flows), wages=wages, **city.parameters)
        result = model.counterfactual(**shocks)
        assert_clears(city.parameters, flows, wages, shocks, result)


def assert_clears(p, flows, wages, shocks, result):
    """Choices, zero profits and floor markets, from the reported changes alone."""
    c, new = result.changes, result.flows.to_matrix()
    home_rent, firm_rent = c.get("rent", 1.0), c.get("commercial_rent", c.get("rent", 1.0))
    living = (
        shocks["amenity"]
        * c.residents ** p["amenity_spillover"]
        * home_rent ** (p["goods_share"] - 1)
    )
    utility = np.outer(living, c.wage) / shocks["commuting_cost"] / result.welfare
    assert_allclose(new, flows * utility ** p["epsilon"], rtol=1e-8)
    assert_allclose(
        [new.sum(axis=1), new.sum()],
        [flows.sum(axis=1) * c.residents, flows.sum() * c.employment],
        rtol=1e-9,
    )
    assert new.sum().sum() == pytest.approx(flows.sum().sum())
    unit_cost = c.wage ** p["labor_share"] * firm_rent ** (1 - p["labor_share"])
    assert_allclose(
        unit_cost, shocks["productivity"] * c.employment ** p["agglomeration"], rtol=1e-9
    )
    if "rent" in c:
        uses = [
            [(1 - p["goods_share"]) * f @ w, (1 / p["labor_share"] - 1) * w * f.sum()]
            for f, w in ((flows, wages), (new, wages * c.wage))
        ]
        ratios = (
            [uses[1][n] / uses[0][n] for n in (0, 1)]
            if "commercial_rent" in c
            else [sum(uses[1]) / sum(uses[0])]
        )
        for rent, ratio in zip((home_rent, firm_rent), ratios, strict=False):
            assert_allclose(
                shocks["floor_space"] * rent ** (1 + p["housing_supply"]), ratio, rtol=1e-9
            )


@variants
def test_counterfactuals_chain_and_run_in_batches(variant):
    city = City.random(3, **VARIANTS[variant])
    model, shocks = city.model(), random_shocks(3, city)
    there = model.counterfactual(**shocks)
    back = there.model.counterfactual(**{name: 1 / ratios for name, ratios in shocks.items()})
    assert_allclose(there.changes * back.changes, 1, rtol=1e-9)
    expected = unit_mean(model.fundamentals["productivity"] * shocks["productivity"])
    assert_allclose(there.model.fundamentals["productivity"], expected, rtol=1e-8)
    scenarios = {n: {"productivity": {place: 1 + n}} for n, place in enumerate(there.changes.index)}
    for name, result in model.counterfactuals(scenarios | {"all": shocks}).items():
        alone = there if name == "all" else model.counterfactual(**scenarios[name])
        assert_allclose(result.changes, alone.changes, rtol=1e-9)


@variants
def test_prohibitive_costs_empty_locations_and_huge_shocks(variant):
    city = City.random(4, **VARIANTS[variant])
    flows = city.solve()[1]
    flows.iloc[0], flows.iloc[:, 1], flows.iloc[2], flows.iloc[:, 2] = 0, 0, 0, 0
    model = gv.UrbanCommuting(gv.Flows.from_matrix(flows), wages=1, **city.parameters)
    closed = model.counterfactual(commuting_cost=np.inf)
    assert closed.changes.residents.fillna(-1).clip(upper=1e-9).tolist() == [
        -1,
        0,
        -1,
        1e-9,
        1e-9,
        1e-9,
    ]
    assert np.trace(closed.flows.to_matrix()) == pytest.approx(flows.sum().sum())
    steep = model.counterfactual(commuting_cost=1e40)
    assert closed.welfare == pytest.approx(steep.welfare, rel=1e-6)
    for factor in (1e-60, 1e60):
        result = model.counterfactual(productivity={"004": factor})
        assert result.residual <= 1e-12 and (result.changes.employment["004"] > 1) == (factor > 1)


@pytest.mark.parametrize("variant", ["no floor space", "firms only"])
@pytest.mark.parametrize("closure", ["closed", "open"])
@pytest.mark.parametrize("variable", ["residents", "employment"])
def test_first_order_effects_equal_finite_differences(variant, closure, variable):
    city = City.random(5, **VARIANTS[variant])
    model, shocks = city.model(city=closure), random_shocks(5, city)
    up, down = (
        np.log(model.counterfactual(**{k: v**h for k, v in shocks.items()}).changes[variable])
        for h in (1e-4, -1e-4)
    )
    assert_allclose(model.effects(variable, **shocks)["full"], (up - down) / 2e-4, atol=1e-6)
    terms = model.effects_by_degree(variable, 60, **shocks)
    assert_allclose(terms.sum(axis=1), (up - down) / 2e-4, atol=1e-6)
    small = model.effects(variable, **{k: v**1e-5 for k, v in shocks.items()})
    assert_allclose(small[["direct_exact", "full_exact"]], small[["direct", "full"]], atol=1e-9)
    assert_allclose(small["direct"] * 1e5, terms[0], atol=1e-9)


@pytest.mark.parametrize("closure", ["closed", "open"])
def test_link_effects_equal_finite_differences(closure):
    model, step = City.random(6).model(city=closure), 1e-5
    both, one_way = model.link_effects(), model.link_effects(symmetric=False)
    for home, work in both.index:
        cut = {(home, work): np.exp(-step)}
        alone = np.log(model.counterfactual(commuting_cost=cut).changes.residents) / step
        assert one_way.loc[(home, work), "level"] == pytest.approx(alone[home], abs=1e-4)
        cut[work, home] = np.exp(-step)
        together = np.log(model.counterfactual(commuting_cost=cut).changes.residents) / step
        assert both.loc[(home, work), "full"] == pytest.approx(
            together[home] - together[work], abs=1e-4
        )


def test_no_bound_is_violated_and_no_certain_sign_is_wrong():
    certain = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size, (first, second) = rng.integers(3, 12), rng.uniform(-1.5, 0.45, 2) / 6
        flows = labelled(
            rng.lognormal(0, 2.5, (size, size)) * (rng.random((size, size)) < 0.6) + np.eye(size)
        )
        model = gv.UrbanCommuting(
            gv.Flows.from_matrix(flows), epsilon=6, agglomeration=first, amenity_spillover=second
        )
        for table in (model.link_effects(), model.link_effects(symmetric=False)):
            assert (
                (table.full - table.direct).abs()
                <= table[["bound", "general_bound"]].min(axis=1) + 1e-12
            ).all()
            assert (np.sign(table.full) == np.sign(table.direct))[table.certain].all()
            certain += table.certain.sum()
    assert certain > 2_000


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_general_bound_is_that_of_theorem_1(symmetric):
    flows = City.random(6).solve()[1]
    model = City.random(6).model()
    # (24) and (25) at theta = 5, alpha = -0.12 and beta = -0.1.
    system = gv.ElasticitySystem(
        {"homes": flows, "jobs": flows.T}, left=np.diag([1.5, 1.6]), partner=[[0, -0.6], [-0.5, 0]]
    )
    for (home, work), bound in model.link_effects(symmetric=symmetric)["general_bound"].items():
        ratios = labelled(np.ones((6, 6)))
        ratios.loc[home, work] = np.exp(5)
        ratios = ratios * ratios.T if symmetric else ratios
        on_one = system.remainder_bounds({"homes": ratios, "jobs": ratios.T}).loc["norm"].max()
        assert bound == pytest.approx(2 * on_one if symmetric else on_one)


@variants
@pytest.mark.parametrize("closure", ["closed", "open"])
def test_link_ranking_equals_exact_solutions_for_small_improvements(variant, closure):
    model = City.random(7, **VARIANTS[variant]).model(city=closure)
    name = "welfare" if closure == "closed" else "population"
    for symmetric, count in ((True, 15), (False, 30)):
        table = model.rank_links(improvement=1e-5, symmetric=symmetric, exact_top=count)
        assert len(table) == count and table[name].is_monotonic_decreasing
        assert_allclose(table[name] - 1, table[f"{name}_exact"] - 1, rtol=1e-3)


def test_lines_close_and_open_one_by_one():
    model, ids = City.random(8).model(), [f"{n:03}" for n in range(6)]
    roads = pd.DataFrame({"origin": ids[:-1], "destination": ids[1:], "time": 20, "line": None})
    lines = {
        name: pd.DataFrame({"origin": ["000"], "destination": [end], "time": 15})
        for name, end in (("long", "005"), ("short", "001"))
    }
    network = gv.Network(roads, line="line")
    opened = model.line_effects(network, add=lines, decay=0.01)
    assert opened.welfare["long"] > opened.welfare["short"] > 1
    built = network.with_links(lines["long"], "long")
    city = model.counterfactual(commuting_cost=network.shock(built, decay=0.01)).model
    closed = city.line_effects(built, decay=0.01).loc["long"]
    assert closed.welfare == pytest.approx(1 / opened.welfare["long"])
    assert closed.residents_moved == pytest.approx(opened.residents_moved["long"])


def test_those_moved_by_a_line_are_the_gain_of_the_places_that_grow():
    city, ids = City.random(8), [f"{n:03}" for n in range(6)]
    network = gv.Network(pd.DataFrame({"origin": ids[:-1], "destination": ids[1:], "time": 20}))
    line = pd.DataFrame({"origin": ["000"], "destination": ["005"], "time": 20})
    # The line closes the road into a ring.
    stops = np.abs(np.subtract.outer(range(6), range(6)))
    saved = 20 * (stops - np.minimum(stops, 6 - stops))
    gains = city.shocked(commuting_cost=np.exp(-0.01 * saved)).solve()[0] - city.solve()[0]
    found = city.model().line_effects(network, add={"ring": line}, decay=0.01).loc["ring"]
    for variable in ("residents", "employment"):
        assert found[f"{variable}_moved"] == pytest.approx(gains[variable].clip(lower=0).sum())


def test_german_figures(data_folder):
    """The reference figures come from a dense matrix inverse."""
    model = gv.UrbanCommuting(
        real_samples.germany(data_folder),
        epsilon=6.83,
        agglomeration=-0.12,
        amenity_spillover=-0.10,
    )
    assert model.system.spectral_radius() == pytest.approx(0.4275, abs=5e-5)
    assert model.system.is_unique
    table = model.link_effects()
    assert table.certain.mean() == pytest.approx(0.269, abs=5e-4)
    assert (np.sign(table.full) == np.sign(table.direct))[table.certain].all()
    assert table.full.corr(table.direct) ** 2 == pytest.approx(0.976, abs=5e-4)
    assert np.polyfit(table.direct, table.full, 1)[0] == pytest.approx(1.04, abs=5e-3)


@pytest.mark.parametrize(
    ("options", "shocks", "message"),
    [
        ({"epsilon": None}, {}, "Give epsilon"),
        ({"epsilon": -4}, {}, r"epsilon must be a number in \(0, inf\)"),
        ({"goods_share": 0.7}, {}, "give wages, or commuting_cost"),
        ({"city": "open"}, {}, "welfare falls as it grows"),
        ({"agglomeration": 0.25}, {}, "exactly cancels"),
        ({}, {"productivity": {"Mars": 2}}, "not in the data: 'Mars'"),
        ({}, {"productivity": {"001": -0.05}}, "must be positive. It is -0.05 for 001"),
        ({}, {"productivity": [1.0, 1.1, 1.0]}, "a number, or a mapping"),
        ({}, {"commuting_cost": labelled(np.ones((2, 2)))}, "lacks '002' among its rows"),
        ({}, {"commuting_cost": labelled(np.eye(3))}, "It is 0.0 for 000 to 001"),
        ({}, {"floor_space": 1.1}, "has no floor space"),
        ({}, {"covariates": {"x": 0}}, "built from a fit"),
    ],
)
def test_bad_input_names_its_cause(options, shocks, message):
    flows = gv.Flows.from_matrix(labelled(np.ones((3, 3))))
    with pytest.raises(gv.GravestError, match=message):
        gv.UrbanCommuting(flows, **{"epsilon": 4} | options).counterfactual(**shocks)


def test_models_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        City.random(0).model().epsilon = 3
