from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests import real_samples
from tests.models.economies import World, labelled, random_costs, unit_mean

closures = pytest.mark.parametrize("deficits", ["additive", "proportional"])


@closures
@pytest.mark.parametrize("effect", ["partial", "conditional", "full"])
def test_no_shock_changes_nothing(deficits, effect):
    result = World.random(0, deficits).model().counterfactual(effect=effect)
    assert_allclose(result.changes.assign(welfare=result.welfare), 1, atol=1e-12)


def test_inversion_returns_productivity_and_solves_the_resistance_system():
    world = World.random(1, "additive")
    levels, flows = world.solve()
    data = gv.Flows.from_matrix(flows, trade_cost=labelled(world.cost))
    fit = gv.ppml("flow ~ log(trade_cost) | origin + destination", data, vcov="iid")
    options = {"wages": levels["wage"], "reference": "002"}
    for model in (
        gv.StructuralTrade(fit, **options),
        world.model(trade_cost=labelled(world.cost), **options),
    ):
        found = model.fundamentals
        assert_allclose(found["productivity"], unit_mean(world.productivity), rtol=1e-8)
        assert_allclose(
            found["inward_resistance"],
            levels["price_index"] / levels["price_index"]["002"],
            rtol=1e-8,
        )
        relative = world.cost / np.outer(found["outward_resistance"], found["inward_resistance"])
        structural = (
            np.outer(found["output"], found["expenditure"]) / found["output"].sum() * relative**-4
        )
        assert_allclose(structural, flows, rtol=1e-8)


@closures
def test_changes_equal_the_ratio_of_two_solutions_in_levels(deficits):
    world, rng = World.random(2, deficits), np.random.default_rng(2)
    costs, productivity = rng.lognormal(0, 0.1, (7, 7)), rng.lognormal(0, 0.1, 7)
    before, _ = world.solve()
    after, flows = replace(
        world, cost=world.cost * costs, productivity=world.productivity * productivity
    ).solve()
    result = world.model().counterfactual(
        trade_cost=labelled(costs), productivity=labelled(productivity)
    )
    ratio = after / before
    assert_allclose(result.changes[ratio.columns], ratio, rtol=1e-8)
    assert_allclose(result.welfare, ratio["expenditure"] / ratio["price_index"], rtol=1e-8)
    assert_allclose(result.flows.to_matrix(), flows, rtol=1e-8)
    back = result.model.counterfactual(
        trade_cost=labelled(1 / costs), productivity=labelled(1 / productivity)
    )
    assert_allclose(result.welfare * back.welfare, 1, rtol=1e-9)


@closures
def test_outward_resistance_and_imports_change_as_they_do_in_levels(deficits):
    def in_levels(world):
        levels, flows = world.solve()
        markets = levels["expenditure"] / levels["expenditure"].sum() * levels["price_index"] ** 4
        return (world.cost**-4 @ markets.to_numpy()) ** (-1 / 4), flows.sum() - np.diag(flows)

    world = World.random(2, deficits)
    costs = np.random.default_rng(2).lognormal(0, 0.1, (7, 7))
    old_resistance, old_imports = in_levels(world)
    resistance, imports = in_levels(replace(world, cost=world.cost * costs))
    result = world.model().counterfactual(trade_cost=labelled(costs))
    assert_allclose(result.changes["outward_resistance"], resistance / old_resistance, rtol=1e-8)
    assert_allclose(result.changes["imports"], imports / old_imports, rtol=1e-8)
    assert result.totals["trade"] == pytest.approx(imports.sum() / old_imports.sum())


@closures
def test_markets_clear_in_200_random_worlds(deficits):
    for seed in range(200):
        rng = np.random.default_rng(seed)
        size, sigma = rng.integers(2, 40), rng.uniform(1.5, 12)
        mass = rng.lognormal(0, 2, size)
        flows = (
            np.outer(mass, mass)
            * random_costs(rng, size, 3) ** -1
            * (1 + rng.choice([1, 1e4]) * np.eye(size))
        )
        flows = (flows + flows.T) * rng.lognormal(0, 0.05, flows.shape)
        costs, productivity = rng.lognormal(0, 1 / sigma, flows.shape), rng.lognormal(0, 0.3, size)
        model = gv.StructuralTrade(
            gv.Flows.from_matrix(labelled(flows)), sigma=sigma, deficit_rule=deficits
        )
        result = model.counterfactual(
            trade_cost=labelled(costs), productivity=labelled(productivity)
        )
        wage, new = result.changes["wage"].to_numpy(), result.flows.to_matrix().to_numpy()
        output, spent = flows.sum(axis=1), flows.sum(axis=0)
        spending = (
            wage * output + spent - output
            if deficits == "additive"
            else wage * spent * (wage @ output) / (wage @ spent)
        )
        terms = flows / spent * (costs * (wage / productivity)[:, None]) ** (1 - sigma)
        assert_allclose(new, terms / terms.sum(axis=0) * spending, rtol=1e-9)
        assert_allclose(new.sum(axis=1), wage * output, rtol=1e-9)
        assert wage @ output == pytest.approx(output.sum())
        assert_allclose(
            result.changes["price_index"], terms.sum(axis=0) ** (1 / (1 - sigma)), rtol=1e-9
        )


def test_autarky_gives_the_gains_of_arkolakis_costinot_and_rodriguez_clare():
    world = World.random(3, "proportional")
    flows = world.solve()[1]
    result = world.model().counterfactual(trade_cost=np.inf)
    assert_allclose(
        result.changes["real_gdp"], (np.diag(flows) / flows.sum()) ** (1 / 4), rtol=1e-10
    )
    assert result.totals["trade"] == 0
    with pytest.raises(gv.DataError, match="deficit_rule='proportional'"):
        World.random(3, "additive").model().counterfactual(trade_cost=np.inf)
    balanced = replace(world, imbalance=np.zeros(7), deficits="additive").model()
    assert_allclose(
        *(balanced.counterfactual(trade_cost=cost).welfare for cost in (np.inf, 100.0)), rtol=1e-7
    )


def test_an_impossible_surplus_raises_with_the_residual_and_the_cause():
    model = gv.StructuralTrade(gv.Flows.from_matrix(labelled([[10.0, 9], [1, 10]])), sigma=5)
    with pytest.raises(
        gv.ConvergenceError, match=r"best residual is .* ends at \d+% of the shock.*surplus"
    ):
        model.counterfactual(productivity={"000": 1e-3})


def test_partial_and_conditional_effects():
    world = World.random(4, "additive")
    model, flows = world.model(), world.solve()[1]
    shock = {("000", "001"): 0.8, ("001", "000"): 0.8}
    ratios = np.ones((7, 7))
    ratios[0, 1] = ratios[1, 0] = 0.8**-4
    assert_allclose(
        model.counterfactual(trade_cost=shock, effect="partial").flows.to_matrix(), flows * ratios
    )
    # Constrained PPML, with the new costs as an offset, is the usual way to this answer.
    data = gv.Flows.from_matrix(flows, costs=labelled(np.log(world.cost**-4 * ratios)))
    expected = gv.ppml("flow ~ 1 | origin + destination", data, offset="costs").predict()
    result = model.counterfactual(trade_cost=shock, effect="conditional")
    assert_allclose(result.flows.to_frame()["flow"], expected, rtol=1e-8)
    assert (result.changes["price_index"][:2] < 1).all() and result.residual < 1e-9


def test_changed_covariates_equal_the_costs_they_imply():
    world, rng = World.random(5, "additive"), np.random.default_rng(5)
    pact = labelled((rng.random((7, 7)) < 0.4) * (1 - np.eye(7)))
    data = gv.Flows.from_matrix(
        world.solve()[1] * np.exp(0.4 * pact), pact=pact, cost=labelled(world.cost)
    )
    with pytest.warns(gv.GravestWarning, match="size is omitted"):
        fit = gv.ppml(
            "flow ~ pact + log(cost) + size | origin + destination",
            data.assign(size=lambda f: f.origin.astype(int)),
            vcov="iid",
        )
    model = gv.StructuralTrade(fit, sigma=5)
    expected = model.counterfactual(trade_cost=np.exp(0.1 * pact))
    for value in (0, pact * 0, lambda rows: rows.pact * 0):
        assert_allclose(
            model.counterfactual(covariates={"pact": value}).changes, expected.changes, rtol=1e-8
        )
    restored = model.counterfactual(covariates={"pact": 0}).model.counterfactual(
        covariates={"pact": pact}
    )
    assert_allclose(restored.flows.to_matrix(), model.flows.to_matrix(), rtol=1e-9)
    with pytest.raises(gv.DataError, match="does not determine the effect"):
        model.counterfactual(covariates={"size": 1})


@pytest.mark.parametrize("as_flows", [False, True])
def test_nafta(data_folder, as_flows):
    """Real GDP with the agreement over without, against the WTO guide's published results."""
    data, ends = real_samples.trade_intervals(data_folder), ["exporter", "importer"]
    if as_flows:
        data = gv.read_flows(
            data, origin="exporter", destination="importer", flow="trade", period="year"
        )
        ends = ["origin", "destination"]
    fit = gv.ppml(
        f"{'flow' if as_flows else 'trade'} ~ rta | {ends[0]}^year + {ends[1]}^year + pair_id", data
    )
    members = ["CAN", "MEX", "USA"]
    model = gv.StructuralTrade(fit, sigma=7, period=1994, deficit_rule="proportional")
    shock = {"rta": lambda rows: rows.rta.mask(rows[ends].isin(members).all(axis=1), 0)}
    gains = 100 * (1 / model.counterfactual(covariates=shock).changes["real_gdp"] - 1)
    published = gv.read_table(data_folder / "trade/2_RTAsEffects_FULL.xls").set_index("country")
    assert_allclose(gains[members], [3.44, 3.83, 0.33], atol=0.005)
    assert_allclose(gains, published["change_rGDP_FULL"][gains.index], atol=0.05)
