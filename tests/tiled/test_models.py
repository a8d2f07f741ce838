"""Inversions and commuting counterfactuals tile by tile equal those in memory."""

import numpy as np
import pandas as pd
import pytest

import gravest as gv
from gravest.estimation.inference._survey import counts_of
from tests.tiled.cities import LARGE, SMALL, assert_close, both, city, minutes, rows

pytestmark = pytest.mark.filterwarnings("ignore::gravest.GravestWarning")
COSTS = "flow ~ log(commuting_cost) | origin + destination"


def in_both_forms(job, **options):
    """`job` gives a list of results from flows with commuting costs."""
    results = []
    flows = both(*city(n=40), **options)
    times = minutes(flows[0])
    for each, memory in zip(flows, (LARGE, SMALL), strict=True):
        with gv.resources(memory=memory):
            each = each.assign(minutes=times).with_commuting_cost("minutes")
            results.append(job(each))
    for stored, tiled in zip(*results, strict=True):
        if isinstance(tiled, gv.Flows):
            assert tiled.tiled
            stored, tiled = stored.to_frame(), rows(tiled)
        assert_close(tiled.to_frame() if isinstance(tiled, gv.PairMatrix) else tiled, stored)


def outcomes(model, *scenarios):
    """Each counterfactual starts from the last."""
    found = [model.fundamentals]
    for shocks in scenarios:
        result = model.counterfactual(**shocks)
        model = result.model
        found += [result.changes, result.welfare]
    return [*found, model.flows, model.fundamentals]


def shocks(flows):
    km = flows.distances()
    return [
        {"productivity": {"b0010": 1.2}, "commuting_cost": 0.95},
        {"commuting_cost": {("b0010", "b0011"): 0.5, ("b0012", "b0011"): np.inf}},
        {"commuting_cost": np.exp(-0.002 * km)},
    ]


@pytest.mark.parametrize("options", [{}, {"max_distance": 12, "own": False}])
@pytest.mark.parametrize("fitted", [True, False])
def test_urban_commuting(fitted, options):
    def job(flows):
        source = {} if fitted else {"commuting_cost": "commuting_cost"}
        model = gv.UrbanCommuting(
            gv.ppml(COSTS, flows) if fitted else flows,
            epsilon=5.0,
            goods_share=0.75,
            labor_share=0.8,
            agglomeration=0.03,
            **source,
        )
        new = [{"covariates": {"commuting_cost": flows.to_matrix("commuting_cost") ** 0.8}}]
        return outcomes(model, *shocks(flows), *new * fitted)

    in_both_forms(job, **options)


def test_a_city_from_totals():
    def job(flows):
        totals = flows.by_location()
        costs = flows.to_matrix("commuting_cost")
        model = gv.UrbanCommuting.from_totals(
            totals.residents, totals.employment, costs, epsilon=6.83
        )
        return outcomes(model, {"amenity": {"b0010": 1.1}})

    in_both_forms(job)


@pytest.mark.parametrize(
    ("fitted", "options"),
    [(False, {}), (True, {"effective_labor": "draws", "intermediate_share": 0.1})],
)
def test_trade_and_commuting(fitted, options):
    def job(flows):
        inputs = {"wages": "wage", "trade_cost": gv.trade_costs(flows, -1.29, sigma=4), "sigma": 4}
        source = gv.ppml(COSTS, flows) if fitted else flows
        model = gv.TradeCommuting(source, epsilon=3.3, **inputs, **options)
        found = outcomes(model, shocks(flows)[0] | {"trade_cost": 1.1}, shocks(flows)[1])
        found += [model.trade, model.ease, model.partial_elasticities()]
        found += [model.local_elasticities(locations=["b0010", "b0020"])]
        return [
            *found,
            gv.invert_productivity(flows, **inputs),
            gv.estimate_epsilon(flows, **inputs).epsilon,
        ]

    in_both_forms(job)


def test_granular_city():
    def job(flows):
        model = gv.GranularCity(gv.ppml(COSTS, flows))
        found = outcomes(model, shocks(flows)[0], {"trade_cost": 1.05, "land": {"b0020": 2}})
        return [*found, model.match_employment({"b0010": 1.3})]

    in_both_forms(job)


def test_bands():
    def job(flows):
        model = gv.UrbanCommuting(gv.ppml(COSTS, flows))
        bands = model.counterfactual(commuting_cost=0.9, draws=3, level=0.5, seed=0).bands
        return [bands.changes, bands.welfare, bands.fundamentals]

    in_both_forms(job)


def test_simulated_counts_have_the_fitted_means():
    flows = both()[1]
    model = gv.GranularCity(
        gv.ppml("flow ~ log(distance) | origin + destination", flows), epsilon=5
    )
    mean, people = rows(model.flows).flow, 2_000_000
    counts = rows(model.draw(seed=0, population=people)).flow
    mean = mean * people / mean.sum()
    assert counts.sum() == people and not counts[mean == 0].any()
    scores = ((counts - mean) / np.sqrt(mean))[mean > 5]
    assert abs(scores.mean()) < 0.06 and 0.95 < scores.std() < 1.05
    table = model.simulate(60, seed=0).before
    for variable in ("wage", "residents"):
        assert (table[variable, "mean"] / table[variable, "continuum"]).median() == pytest.approx(
            1, abs=0.01
        )


def test_what_needs_all_pairs_says_so():
    flows = both()[1]
    model = gv.UrbanCommuting(flows, epsilon=5)
    for job in (model.link_effects, model.rank_links, lambda: gv.StructuralTrade(flows, sigma=5)):
        with pytest.raises(gv.GravestError, match="memory budget"):
            job()


def test_a_number_as_a_covariate_leaves_own_pairs_alone():
    def job(flows):
        ids = flows.locations.index
        own = pd.DataFrame(np.eye(len(ids)), ids, ids)
        flows = flows.assign(own=own)
        model = gv.UrbanCommuting(
            gv.ppml("flow ~ minutes + own | origin + destination", flows), epsilon=5
        )
        times = own * np.diag(minutes(flows).loc[ids, ids]) + 10 * (1 - own)
        found = []
        for name, number, matrix in (("minutes", 10, times), ("own", 0, 0 * own)):
            by_number, by_matrix = (
                model.counterfactual(covariates={name: new}) for new in (number, matrix)
            )
            assert_close(by_number.changes, by_matrix.changes)
            assert by_number.welfare != 1
            found.append(by_number.changes)
        return found

    in_both_forms(job)


def test_weighted_counts_are_drawn_alike():
    found = []
    for flows in both(*city(n=40)):
        weights = np.random.default_rng(0).integers(5, 30, len(table := rows(flows)))
        table = table.assign(flow=table.flow * weights)[["origin", "destination", "flow"]]
        with gv.resources(memory=SMALL if flows.tiled else LARGE):
            listed = table.query("flow > 0")
            weighted = gv.read_flows(listed, locations=flows.locations, own_distance=0.4)
            assert weighted.tiled == flows.tiled
            fit = gv.ppml("flow ~ log(distance) | origin + destination", weighted)
            found.append(counts_of(fit).mean_weight)
    assert found[0] > 10 and found[1] == pytest.approx(found[0], rel=1e-5)
