"""Trade and commuting against its own equations in levels, and against outside results."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gravest as gv
from tests import real_samples
from tests.models.economies import labelled, unit_mean
from tests.models.regions import DEFICITS, OPTIONS, SIZE, Region

each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def random_shocks(seed, spread=0.1):
    rng = np.random.default_rng(seed)
    shocks = {k: rng.lognormal(0, spread, SIZE) for k in ("productivity", "amenity", "land")}
    shocks |= {k: rng.lognormal(0, spread, (SIZE, SIZE)) for k in ("commuting_cost", "trade_cost")}
    return {name: labelled(ratios) for name, ratios in shocks.items()}


@each_option
def test_no_shock_changes_nothing(options):
    result = Region.random(0, **options).model().counterfactual()
    assert_allclose(result.changes, 1, atol=1e-10)
    assert result.welfare == pytest.approx(1, abs=1e-10)


@each_option
def test_inversion_returns_the_fundamentals(options):
    region = Region.random(1, **options)
    model, table = region.model(), region.solve()[0]
    assert_allclose(model.fundamentals["productivity"], unit_mean(region.productivity), rtol=1e-8)
    assert_allclose(model.ease.to_matrix("ease"), unit_mean(region.ease().to_numpy()), rtol=1e-8)
    assert_allclose(model.fundamentals[["wage", "rent"]], table[["wage", "rent"]], rtol=1e-8)
    if region.portfolio is not None:
        assert_allclose(model.fundamentals["portfolio_share"], region.portfolio, atol=1e-9)


@each_option
def test_changes_equal_the_ratio_of_levels(options):
    region, shocks = Region.random(2, **options), random_shocks(2)
    (old, _, before), (new, flows, after) = region.solve(), region.shocked(**shocks).solve()
    result = region.model().counterfactual(**shocks)
    assert_allclose(result.changes, (new / old)[result.changes.columns], rtol=1e-8)
    assert_allclose(result.flows.to_matrix(), flows, rtol=1e-8)
    assert result.welfare == pytest.approx(after / before, rel=1e-8)


@pytest.mark.parametrize(
    "name", ["plain", "land, capital, intermediates", "portfolio", "real rents, also for firms"]
)
def test_the_mean_wage_as_numeraire_rescales_every_price(name):
    """Total income then changes, and so does the price of capital.

    Fixed deficits and a supply that follows nominal rents are in money, so with them it does more.
    """
    region, shocks = Region.random(2, **OPTIONS[name]), random_shocks(2)
    (old, flows, before), (new, _, after) = region.solve(), region.shocked(**shocks).solve()
    result = gv.TradeCommuting(
        gv.Flows.from_matrix(flows), wages=old.earnings, numeraire="mean_wage", **region.options()
    ).counterfactual(**shocks)
    expected = new / old
    expected[["wage", "income", "rent", "price_index"]] /= new.wage.mean() / old.wage.mean()
    assert_allclose(result.changes, expected[result.changes.columns], rtol=1e-8)
    assert result.welfare == pytest.approx(after / before, rel=1e-8)


def test_general_growth_builds_housing_at_real_rents():
    model = Region.random(0, housing_supply=1.75, housing_responds_to="real_rent").model()
    result = model.counterfactual(productivity=1.1)
    assert result.welfare == pytest.approx(1.1 ** (0.6 + 0.4 * 1.75 / 2.75), rel=1e-10)
    assert result.notes == ()


def test_a_result_that_depends_on_the_numeraire_says_so():
    unchosen = Region.random(0, housing_supply=1.0, housing_responds_to=None).model()
    with pytest.warns(gv.GravestWarning, match="numeraire.*real_rent"):
        default = unchosen.counterfactual(productivity=1.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gv.GravestWarning)
        chosen = Region.random(0, housing_supply=1.0).model().counterfactual(productivity=1.1)
        owing = Region.random(0, deficits=DEFICITS).model().counterfactual()
    assert chosen.welfare == default.welfare
    assert "total income, because housing" in repr(chosen)
    assert "because deficits" in owing.notes[0]
    assert Region.random(0, **OPTIONS["portfolio"]).model().counterfactual().notes == ()


@pytest.mark.parametrize("name", ["many at once", "real rents, also for firms"])
def test_rents_reveal_the_land(name):
    region = Region.random(1, **OPTIONS[name])
    table, flows, _ = region.solve()
    options = region.options() | {"land": None, "rents": table.rent}
    model = gv.TradeCommuting(gv.Flows.from_matrix(flows), wages=table.earnings, **options)
    assert_allclose(model.fundamentals["land"], region.land, rtol=1e-8)


@each_option
def test_markets_clear_after_chains_of_large_shocks(options):
    region = Region.random(3, **options)
    model, prices = region.model(), region.solve()[0]["price_index"].to_numpy()
    for seed in range(3):
        shocks = random_shocks(seed, 0.15)
        region, result = region.shocked(**shocks), model.counterfactual(**shocks)
        model, prices = result.model, prices * result.changes["price_index"].to_numpy()
        table, p = model.fundamentals, region.parameters
        spent = table.income * table.residents + table.deficit
        spent /= p["goods_share"] if p["landowners"] == "portfolio" else 1
        output = model.trade.sum(axis=1)
        gaps, *_, trade = region.conditions(
            *np.array([table.wage, table.rent, prices, output, spent])
        )
        assert_allclose(gaps, 0, atol=1e-8)
        assert_allclose(model.trade, trade, rtol=1e-8, atol=1e-13)


@each_option
def test_the_equilibrium_in_levels(options):
    region = Region.random(4, **options)
    table, flows, _ = region.solve()
    model = gv.TradeCommuting.from_fundamentals(
        productivity=labelled(region.productivity), ease=region.ease(), **region.options()
    )
    assert_allclose(model.flows.to_matrix(), flows, rtol=1e-8)
    assert_allclose(model.fundamentals[["wage", "rent"]], table[["wage", "rent"]], rtol=1e-8)


@each_option
def test_local_elasticities_exact_and_first_order(options):
    region = Region.random(5, **options)
    model, columns = region.model(), ["employment", "residents", "wage"]

    def in_levels(ratio):
        shocked = [region.shocked(productivity=ratio**unit).solve()[0] for unit in np.eye(SIZE)]
        return np.log([table[columns].iloc[place] for place, table in enumerate(shocked)])

    exact = (in_levels(1.05) - np.log(region.solve()[0][columns])) / np.log(1.05)
    assert_allclose(model.local_elasticities(), exact, atol=1e-7)
    slopes = (in_levels(1.001) - in_levels(1 / 1.001)) / (2 * np.log(1.001))
    assert_allclose(model.local_elasticities(first_order=True), slopes, atol=1e-5)


def test_the_three_trade_models_are_isomorphic():
    model, shocks = Region.random(6).model(), random_shocks(6)
    shared = {
        "wages": model.fundamentals.wage,
        "trade_cost": labelled(Region.random(6).trade_cost),
        "epsilon": 3.3,
    }
    expected = model.counterfactual(**shocks).changes
    for kind, scale, power in (("armington", 1 / 3, 1), ("eaton_kortum", 1, 3)):
        other = gv.TradeCommuting(model.flows, trade_model=kind, agglomeration=scale, **shared)
        result = other.counterfactual(**shocks | {"productivity": shocks["productivity"] ** power})
        assert_allclose(result.changes, expected, rtol=1e-9)
    assert model.uniqueness_radius == pytest.approx(1.041, abs=5e-4)


@pytest.mark.parametrize("name", ["plain", "deficits", "many at once"])
def test_no_commuting_is_the_limit_of_high_costs(name):
    model = Region.random(7, **OPTIONS[name]).model()
    closed = model.counterfactual(commuting_cost=np.inf)
    assert_allclose(closed.changes, model.counterfactual(commuting_cost=1e6).changes, rtol=1e-9)
    table = closed.model.local_elasticities()
    assert_allclose(table.employment, table.residents, rtol=1e-9)


def test_places_without_jobs_or_without_residents():
    region = Region.random(8)
    table, flows, _ = region.solve()

    def solve(trace):
        counts = flows.copy()
        counts.iloc[0], counts.iloc[:, 1] = counts.iloc[0] * trace, counts.iloc[:, 1] * trace
        model = gv.TradeCommuting(
            gv.Flows.from_matrix(counts), wages=table.wage, **region.options()
        )
        return model.counterfactual(**random_shocks(8)).changes, model.local_elasticities(
            first_order=True
        )

    for empty, nearly in zip(solve(0), solve(1e-11), strict=True):
        assert np.isnan(empty.residents.iloc[0]) and np.isnan(empty.employment.iloc[1])
        assert_allclose(empty.fillna(nearly), nearly, atol=1e-6)


@each_option
def test_zones_add_up_their_members(options):
    model = Region.random(9, **options).model().counterfactual(**random_shocks(0)).model
    zones = dict(zip(model.fundamentals.index, "aabbc", strict=True))
    merged = model.aggregate(zones)

    def totals(economy):
        table = economy.fundamentals
        sums = {"income": table.income * table.residents, "sales": economy.trade.sum(axis=1)}
        return table[["residents", "employment", "deficit", "land"]].assign(**sums)

    assert_allclose(totals(merged), totals(model).groupby(zones).sum(), atol=1e-10)
    assert_allclose(merged.counterfactual().changes, 1, atol=1e-9)
    same = model.aggregate({place: place for place in zones})
    assert_allclose(
        *(m.counterfactual(**random_shocks(9)).changes for m in (same, model)), rtol=1e-8
    )


def test_a_zone_weights_housing_supply_by_residents_and_jobs():
    counts = labelled(np.array([[1.0, 2, 0], [0, 5, 1], [1, 0, 4]]))
    model = gv.TradeCommuting(
        gv.Flows.from_matrix(counts),
        wages=1.0,
        trade_cost=labelled(2 - np.eye(3)),
        epsilon=3.3,
        housing_supply=labelled(np.array([0.2, 1.0, 0.5])),
    )
    merged = model.aggregate(dict(zip(counts.index, "aab", strict=True)))
    # The first place has 3 residents and 2 jobs, and the second 6 and 7.
    assert_allclose(merged.parameters["housing_supply"], [(5 * 0.2 + 13 * 1.0) / 18, 0.5])


@each_option
def test_stable_baselines_give_no_warning(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", gv.GravestWarning)
        assert (Region.random(0, **options).model().local_elasticities().employment > 0).all()


def test_numbers_that_would_mislead_come_with_a_warning():
    region = Region.random(0)
    table, flows, _ = region.solve()
    with pytest.warns(gv.GravestWarning, match="unstable"):
        unstable = gv.TradeCommuting(
            gv.Flows.from_matrix(flows), wages=table.wage, **region.options() | {"agglomeration": 1}
        )
    assert (unstable.local_elasticities(first_order=True).employment < 0).any()
    with pytest.warns(gv.GravestWarning, match="arbitrary"):
        region.model().counterfactual(trade_cost=np.inf, commuting_cost=np.inf)


def test_a_place_can_lose_all_its_traded_goods():
    region, shock = Region.random(0, nontraded_share=0.2), labelled(np.array([0.5, 1, 1, 1, 1]))
    result = region.model().counterfactual(productivity=shock)
    assert result.model.trade.iloc[0].sum() == pytest.approx(0, abs=1e-11)
    assert_allclose(
        result.flows.to_matrix(), region.shocked(productivity=shock).solve()[1], rtol=1e-8
    )
    back = result.model.counterfactual(productivity=1 / shock)
    assert_allclose(back.changes * result.changes, 1, rtol=1e-9)


def test_200_random_economies_converge():
    for seed in range(200):
        options = list(OPTIONS.values())[seed % len(OPTIONS)]
        region = Region.random(seed, **options | {"effective_labor": None, "landowners": "local"})
        model = gv.TradeCommuting.from_fundamentals(
            productivity=labelled(region.productivity), ease=region.ease(), **region.options()
        )
        result = model.counterfactual(**random_shocks(seed, 0.15))
        table = result.model.fundamentals
        assert table.residents.sum() == pytest.approx(1)
        assert (table.income * table.residents).sum() == pytest.approx(1)


@pytest.mark.parametrize("scenario", ["munich", "border", "commute"])
def test_german_reference_files(data_folder, scenario):
    def reference(name):
        path = data_folder.parent / f"reference/germany_{name}.csv"
        if not path.exists():
            pytest.skip(f"{path.name} is not beside the data")
        return pd.read_csv(path, dtype={"county": str}).set_index("county")

    model = real_samples.german_model(data_folder, numeraire="mean_wage")
    expected = reference("fundamentals")
    assert_allclose(model.fundamentals.loc[expected.index, expected.columns], expected, rtol=1e-8)
    west = expected.index < "11000"
    across = pd.DataFrame(west[:, None] != west, expected.index, expected.index)
    shocks = {
        "munich": {"productivity": {"09162": 1.05}},
        "border": {"commuting_cost": 1 + 0.5 * across, "trade_cost": 1 + 0.25 * across},
        "commute": {"commuting_cost": 0.88},
    }
    result = model.counterfactual(**shocks[scenario])
    expected = reference("counterfactuals").query("scenario == @scenario").drop(columns="scenario")
    found = result.changes.assign(welfare=result.welfare).loc[expected.index, expected.columns]
    assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epsilon": None}, "Give epsilon"),
        ({"deficits": labelled(DEFICITS + 1)}, "sum to zero"),
        ({"deficits": labelled(DEFICITS * 200)}, "exceeds its residents' income"),
        ({"nontraded_share": 0.7}, "nontraded_share must be"),
        ({"nontraded_share": 0.599}, "too few to make"),
        ({"land_share": 0.6, "capital_share": 0.5}, "Labour's share"),
        ({"housing_supply": -1}, "missing or negative"),
        ({"effective_labor": "commuting"}, "go together"),
        ({"rents": 1.0}, "not both"),
        ({"trade_cost": np.ones((SIZE, SIZE))}, "labelled DataFrame"),
        ({"trade_cost": labelled(np.ones((4, 4)))}, "no value for '004'"),
        ({"trade_cost": labelled(1 - np.eye(SIZE))}, "must be positive"),
        ({"wages": labelled(np.arange(SIZE))}, "not positive in '000'"),
    ],
)
def test_bad_input_is_named(options, message):
    region = Region.random(0)
    table, flows, _ = region.solve()
    with pytest.raises(gv.GravestError, match=message):
        gv.TradeCommuting(
            gv.Flows.from_matrix(flows), **{"wages": table.wage} | region.options() | options
        )
