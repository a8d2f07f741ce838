"""Tariffs, sectors and links, against the same world solved in levels and published results."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from replication.nafta_data import nafta_inputs
from tests.models.trade.worlds import SECTORS, SectorWorld

pytestmark = pytest.mark.filterwarnings("error::gravest.GravestWarning")
kinds = pytest.mark.parametrize(
    "kind",
    [{}, {"links": False}, {"rule": "proportional"}, {"sectors": 1}],
    ids=["links", "no links", "proportional", "roundabout"],
)
WORLD = SectorWorld.random(0)
model = cache(WORLD.model)


def flows_of(result, world):
    rows = result.flows.to_frame().set_index(["origin", "destination", "sector"])
    return rows["flow"][world.by_pair(world.cost).index].to_numpy().reshape(world.cost.shape)


@kinds
def test_no_shock_changes_nothing(kind):
    result = SectorWorld.random(1, **kind).model().counterfactual(tariff=1, deficits=1)
    assert_allclose(result.changes, 1, atol=1e-10)
    assert_allclose(result.by_sector, 1, atol=1e-10)
    assert_allclose(result.decomposition, 0, atol=1e-8)


@kinds
def test_inversion_returns_productivity_and_prices(kind):
    world = SectorWorld.random(2, **kind)
    unit_mean = world.productivity / np.exp(np.log(world.productivity).mean(axis=0))
    world = replace(world, productivity=unit_mean)
    wages = pd.Series(world.solved.wage, list("ABCD"))
    found = world.model(trade_cost="iceberg", wages=wages, reference="B").by_sector
    assert_allclose(found["productivity"], unit_mean.ravel(), rtol=1e-8)
    prices = world.solved.price / world.solved.price[1]
    assert_allclose(found["inward_resistance"], prices.ravel(), rtol=1e-8)
    assert_allclose(found["tariff_revenue"], world.solved.revenue.ravel(), rtol=1e-9)


@kinds
def test_changes_equal_the_ratio_of_two_solutions_in_levels(kind):
    world, rng = SectorWorld.random(3, **kind), np.random.default_rng(3)
    costs = rng.lognormal(0, 0.1, world.cost.shape)
    productivity = rng.lognormal(0, 0.1, world.alpha.shape)
    rates = world.tariff * rng.uniform(0, 3, world.cost.shape)
    deficits = 0.0 if world.rule == "proportional" else 0.4
    new = replace(
        world,
        cost=world.cost * costs,
        productivity=world.productivity * productivity,
        tariff=rates,
        deficit=deficits * world.deficit,
    )
    result = world.model().counterfactual(
        trade_cost=world.by_pair(costs),
        productivity=world.series(productivity, "location", "sector"),
        tariff_rate=world.by_pair(rates),
        deficits=deficits,
    )
    before, after = world.solved, new.solved
    expected = {
        "wage": after.wage / before.wage,
        "price_index": after.index / before.index,
        "real_wage": after.wage / after.index / (before.wage / before.index),
        "real_income": after.welfare / before.welfare,
        "output": after.sales.sum(axis=1) / before.sales.sum(axis=1),
        "tariff_revenue": after.revenue.sum(axis=1) / before.revenue.sum(axis=1),
    }
    assert_allclose(result.changes[list(expected)].T, list(expected.values()), rtol=1e-8)
    assert_allclose(result.welfare, expected["real_income"], rtol=1e-8)
    assert_allclose(flows_of(result, world), after.flows, rtol=1e-8)
    abroad = 1 - np.eye(4)[..., None]
    by_sector = {
        "output": after.sales / before.sales,
        "employment": after.added / before.added / expected["wage"][:, None],
        "price_index": after.price / before.price,
        "exports": (after.flows * abroad).sum(axis=1) / (before.flows * abroad).sum(axis=1),
        "imports": (after.flows * abroad).sum(axis=0) / (before.flows * abroad).sum(axis=0),
        "tariff_revenue": after.revenue / before.revenue,
    }
    for name, ratios in by_sector.items():
        assert_allclose(result.by_sector[name], ratios.ravel(), rtol=1e-8, err_msg=name)
    assert_allclose(result.model.fundamentals["income"], after.income, rtol=1e-8)


def test_markets_clear_in_random_worlds_with_zeros_and_large_shocks():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        world = SectorWorld.random(seed, rng.integers(2, 9), rng.integers(3, 5), deficits=0.003)
        # The last sector is not traded, and the first country makes none of the first.
        cost = world.cost.copy()
        cost[..., -1] = np.where(np.eye(len(cost)), 1, np.inf)
        cost[0, :, 0] = np.inf
        world = replace(world, cost=cost)
        ratios = 1 + (world.tariff > 0) * rng.uniform(0, 0.6, cost.shape)
        result = world.model().counterfactual(tariff=world.by_pair(ratios), productivity={"B": 1.5})
        flows, rates = flows_of(result, world), (1 + world.tariff) * ratios - 1
        sales = flows.sum(axis=1)
        earnings = result.changes["wage"].to_numpy() * world.solved.wage * world.labour
        income = earnings + world.deficit + (rates * flows).sum(axis=(0, 2))
        uses = (world.gamma * sales[..., None]).sum(axis=1) + world.alpha * income[:, None]
        assert_allclose(((1 + rates) * flows).sum(axis=0), uses, rtol=1e-9)
        assert_allclose(((1 - world.gamma.sum(axis=2)) * sales).sum(axis=1), earnings, rtol=1e-9)
        assert earnings.sum() == pytest.approx(world.labour.sum(), rel=1e-10)


def test_autarky_with_links_has_the_closed_form_of_costinot_and_rodriguez_clare():
    world = SectorWorld.random(4, deficits=0)
    world = replace(world, tariff=0 * world.tariff)
    flows = world.solved.flows
    home = np.einsum("iij->ij", flows) / flows.sum(axis=0)
    logs = np.linalg.solve(np.eye(3) - world.gamma, (np.log(home) / (world.sigma - 1))[..., None])
    expected = np.exp((world.alpha * logs[..., 0]).sum(axis=1))
    assert_allclose(world.model().counterfactual(trade_cost=np.inf).welfare, expected, rtol=1e-9)


def test_identical_sectors_are_the_model_of_one_sector():
    flows = gv.read_flows(WORLD.rows().query("sector == 'cars'").drop(columns="sector"))
    rows = flows.to_frame()
    split = pd.concat([rows.assign(sector=k, flow=rows.flow * k / 3) for k in (1, 2)])
    one, two = (
        gv.StructuralTrade(each, sigma=5, tariff_rate="tariff").counterfactual(
            tariff={("A", "B"): 1.2}
        )
        for each in (flows, gv.read_flows(split, sector="sector"))
    )
    assert_allclose(one.changes[two.changes.columns], two.changes, rtol=1e-10)


def test_a_batch_equals_its_members_and_a_chain_returns():
    shocks = {name: {"productivity": {name: 1.2}} for name in ("A", "food", ("B", "cars"))}
    for name, result in model().counterfactuals(shocks).items():
        assert_allclose(result.by_sector, model().counterfactual(**shocks[name]).by_sector, 1e-10)
    there = model().counterfactual(tariff=1.3)
    assert_allclose(there.model.counterfactual(tariff=1 / 1.3).welfare * there.welfare, 1, 1e-10)
    with pytest.warns(gv.GravestWarning, match="holds this equilibrium's rates"):
        assert_allclose(there.model.counterfactual(tariff_rate="tariff").welfare, 1, rtol=1e-10)


@pytest.mark.parametrize("shock", ["tariff", "trade_cost", "productivity", "deficits"])
def test_the_decomposition_is_real_income_to_first_order(shock):
    given = {"A": 1.00001} if shock in ("productivity", "deficits") else {("A", "B"): 1.00001}
    result = model().counterfactual(**{shock: given})
    exact = 100 * (result.welfare - 1)
    assert_allclose(result.decomposition["total"], exact, atol=1e-3 * exact.abs().max())
    parts = result.decomposition_by_sector.groupby("id").sum().drop(columns="total")
    assert_allclose(parts, result.decomposition[parts.columns], atol=1e-15)


def test_every_form_of_a_shock_means_the_same():
    def is_hit(rows):
        return (rows.origin == "A") & (rows.destination == "B") & (rows.sector == "food")

    flows = model().flows.assign(ratio=lambda rows: 1 + 0.2 * is_hit(rows))
    world = gv.StructuralTrade(flows, sigma=5, tariff_rate="tariff")
    named = pd.MultiIndex.from_tuples([("food", "B", "A")], names=["sector", "imp", "exp"])
    forms = [
        "ratio",
        lambda rows: rows.ratio,
        {("A", "B", "food"): 1.2},
        {"food": {("A", "B"): 1.2}},
        pd.Series(1.2, named),
    ]
    for shock in ("tariff", "trade_cost"):
        first, *others = (world.counterfactual(**{shock: form}).welfare for form in forms)
        assert first["A"] < 0.9999
        assert_allclose(others, [first] * 4, rtol=1e-12)
    as_rates = world.counterfactual(tariff_rate=lambda rows: (1 + rows.tariff) * rows.ratio - 1)
    assert_allclose(as_rates.welfare, world.counterfactual(tariff="ratio").welfare, rtol=1e-11)
    table = pd.DataFrame({"food": [1.1] * 4}, list("ABCD"))
    first, *others = (world.counterfactual(productivity=p) for p in ({"food": 1.1}, table, table.T))
    assert_allclose([each.welfare for each in others], [first.welfare] * 2, rtol=1e-12)


def test_deficits_by_country_and_as_amounts():
    old = model().fundamentals
    new = model().counterfactual(deficits={"A": 0}).model.fundamentals["deficit"]
    share = old["income"].drop("A") / old["income"].drop("A").sum()
    assert_allclose(new, [0, *(old["deficit"].drop("A") + share * old["deficit"]["A"])], atol=1e-10)
    rounded = {"A": 0.033333, "B": 0.033333, "C": 0.033333, "D": -0.1}
    new = model().counterfactual(deficit_amounts=rounded).model.fundamentals["deficit"]
    assert_allclose(new, list(rounded.values()), atol=1e-6)


def test_short_of_full_effects_by_sector():
    result = model().counterfactual(tariff={"cars": 1.1}, effect="partial")
    assert_allclose(result.by_sector["imports"]["A"], [1.1 ** -WORLD.sigma[0], 1, 1])
    untaxed = gv.StructuralTrade(model().flows, sigma=5)
    result = untaxed.counterfactual(trade_cost={"cars": 0.9}, effect="conditional")
    alone = gv.StructuralTrade(model().flows.sum_sectors("cars"), sigma=5)
    expected = alone.counterfactual(trade_cost=0.9, effect="conditional").changes
    for name in ("exports", "price_index"):
        assert_allclose(result.by_sector[name].xs("cars", level=1), expected[name], rtol=1e-8)


def test_tables_that_do_not_add_up_are_reconciled_and_say_so():
    tables = WORLD.tables()
    final = tables["final_demand"].sort_index()
    wrong = final.assign(value=final.value * np.where(final.sector == "food", 1.3, 1))
    gap = 100 * (wrong.value - final.value).sum() / model().fundamentals["expenditure"].sum()
    with pytest.warns(gv.GravestWarning, match=f"uses differ from spending by {gap:.3g}%"):
        found = WORLD.model(final_demand=wrong)
    alpha = wrong.value.to_numpy().reshape(4, 3)
    expected = replace(WORLD, alpha=alpha / alpha.sum(axis=1, keepdims=True)).solved
    assert_allclose(found.reconciliation["reconciled_sales"], expected.sales.ravel(), rtol=1e-8)
    assert_allclose(found.reconciliation["sales"], WORLD.solved.sales.ravel())
    assert_allclose(found.counterfactual().changes, 1, atol=1e-10)


def test_rounded_or_absent_tables_are_accepted():
    expected = model().counterfactual(tariff=1.1).welfare
    rounded = {name: table.round(5) for name, table in WORLD.tables().items()}
    assert_allclose(WORLD.model(**rounded).counterfactual(tariff=1.1).welfare, expected, rtol=1e-5)
    residual = WORLD.model(value_added=None, final_demand=None)
    assert_allclose(residual.counterfactual(tariff=1.1).welfare, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: WORLD.model(tariff_rate=lambda r: 100 * r.tariff), "neither a percentage"),
        (lambda: WORLD.model(tariff_rate=lambda r: 1 + r.tariff), r"nor 1 \+ rate"),
        (lambda: model().counterfactual(tariff={("A", "B"): 0.25}), r"a ratio of 1 \+ rate"),
        (lambda: model().counterfactual(tariff={("A", "B"): 25}), r"a ratio of 1 \+ rate"),
        (lambda: model().counterfactual(tariff_rate={("A", "B"): 25}), "neither a percentage"),
        (lambda: model().counterfactual(tariff_rate=lambda r: r.tariff + 0.1), "domestic sales"),
        (
            lambda: WORLD.model(
                **{n: t.assign(value=t.value / 1e3) for n, t in WORLD.tables().items()}
            ),
            "in the flows' unit",
        ),
    ],
)
def test_wrong_units_warn(job, message):
    with pytest.raises(gv.GravestWarning, match=message):
        job()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: WORLD.model(sigma={"cars": 4}), "no value for 'food'"),
        (lambda: WORLD.model(sigma=dict.fromkeys(SECTORS, 4)), "not in the flows: 'paper'"),
        (lambda: WORLD.model(sigma=dict.fromkeys(SECTORS[:3], -4)), "in cars"),
        (lambda: WORLD.model(tariff_rate=lambda r: r.tariff.where(r.origin != "A")), "A to B"),
        (lambda: WORLD.model(value_added=WORLD.tables()["value_added"][1:]), "has no row for"),
        (lambda: WORLD.model(inputs=pd.concat([WORLD.tables()["inputs"]] * 2)), "twice"),
        (lambda: WORLD.model(inputs=WORLD.tables()["value_added"]), "no column 'input'"),
        (lambda: model().counterfactual(tariff=np.inf), "must be positive"),
        (lambda: model().counterfactual(tariff={("A", "Z"): 1.1}), "'Z'"),
        (lambda: model().counterfactual(deficits={"A": -3.0}), "deficit_amounts"),
        (lambda: model().counterfactual(deficit_amounts=0.1), "sum to zero"),
        (lambda: model().counterfactual(trade_cost=0.9, effect="conditional"), "tariff revenue"),
        (lambda: gv.UrbanCommuting(model().flows, epsilon=5), "one sector"),
    ],
)
def test_mistakes_are_named(job, message):
    with pytest.raises(gv.GravestError, match=message):
        job()


def test_nafta_to_the_printed_digits(data_folder):
    """Against the R package cp2015's Table 2, and a separately written solver's real income."""
    flows, inputs = nafta_inputs(data_folder / "trade_policy")
    with pytest.warns(gv.GravestWarning, match="negative in 1 cell|spending by 3.69%"):
        balanced = gv.StructuralTrade(flows, **inputs).counterfactual(deficits=0).model
    result = balanced.counterfactual(tariff_rate="tariff_cfl")
    members = ["Canada", "Mexico", "USA"]
    table = gv.decomposition_table(result, members).to_frame().set_index(["quantity", "id"])
    printed = {
        "terms_of_trade": [-0.108, -0.412, 0.0435],
        "volume_of_trade": [0.0443, 1.72, 0.0412],
        "total": [-0.0638, 1.31, 0.0848],
        "real_wage": [0.323, 1.72, 0.112],
    }
    for name, values in printed.items():
        assert [float(f"{value:.3g}") for value in table["estimate"][name][members]] == values
    assert (100 * (result.welfare[members] - 1)).round(4).tolist() == [-0.1101, 0.0073, 0.0741]
    bars = gv.plot.welfare_decomposition(result, "Mexico").patches
    assert_allclose([bar.get_width() for bar in bars], [-0.412, 1.72], atol=0.005)
