"""A small simulated model of each kind, and shocks that use each way to give an input.

`python -m tests.records.examples` adds the current version's file to `saved/`, if it has none.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import gravest as gv
from gravest.records import _file

SAVED = Path(__file__).with_name("saved")
BOOM = {"productivity": {"z3": 1.1}}
GRAVITY = "flow ~ log(commuting_cost) | origin + destination"


@cache
def flows():
    return gv.simulate_city(6, 20_000, seed=0)


@cache
def fit():
    return gv.ppml(GRAVITY, flows(), vcov="iid")


def wages():
    return flows().locations["wage"]


def hours():
    return flows().to_matrix("minutes") / 60


def urban():
    city = gv.UrbanCommuting(fit(), goods_share=0.7, wages="wage")
    return city, {"covariates": {"commuting_cost": lambda rows: rows.commuting_cost**0.9}}


def tiled():
    with gv.resources(memory="1kB"):
        listed = flows().to_frame()[["origin", "destination", "flow"]]
        tiles = gv.read_flows(listed, locations=flows().locations)
        estimate = gv.ppml("flow ~ log(distance) | origin + destination", tiles)
        costs = np.exp(-0.002 * tiles.distances())
    assert tiles.tiled and isinstance(costs, gv.PairMatrix)
    return gv.UrbanCommuting(estimate, epsilon=5), {"commuting_cost": costs}


def from_totals():
    totals, costs = flows().by_location(), flows().to_matrix("commuting_cost")
    city = gv.UrbanCommuting.from_totals(totals.residents, totals.employment, costs, epsilon=5)
    return city, {"commuting_cost": {("z1", "z2"): np.inf}}


def sectors():
    rng, rows = np.random.default_rng(0), flows().to_frame()[["origin", "destination", "flow"]]
    stacked = pd.concat([rows.assign(kind=name) for name in ("food", "cars")], ignore_index=True)
    stacked["flow"] = (stacked.flow + 20) * rng.uniform(0.5, 1, len(stacked))
    trade = gv.read_flows(stacked, sector="kind")
    uses = [(place, "food", "cars", 30.0) for place in wages().index]
    world = gv.StructuralTrade(
        trade,
        sigma=pd.Series({"food": 4, "cars": 6}),
        tariff_rate=lambda rows: 0.05 * (rows.origin != rows.destination),
        inputs=pd.DataFrame(uses, columns=["location", "input", "sector", "value"]),
    )
    return world, {"tariff": {("z1", "z2", "cars"): 1.25}, "deficits": 0}


def regional():
    costs = gv.trade_costs(flows(), -1.3, sigma=5)  # Its attrs matter, as sigma is then 4.
    region = gv.TradeCommuting(flows(), wages=wages(), trade_cost=costs, epsilon=3.3)
    return region.aggregate({f"z{n}": f"z{min(n, 4)}" for n in range(6)}), {"trade_cost": 0.9}


def granular():
    return gv.GranularCity(fit()), {"commuting_cost": 0.9}


@cache
def trip_estimate():
    index = pd.MultiIndex.from_product([wages().index] * 3, names=["home", "work", "destination"])
    trips = index.to_frame(index=False)
    time = hours().stack()[list(zip(trips.home, trips.destination, strict=True))].to_numpy()
    trips["trips"] = np.random.default_rng(0).poisson(50 * np.exp(-3 * time))
    routes = {"route_weights": {"HH": 0.7, "WH": 0.3}, "route_decay": 2.0}
    return gv.estimate_trip_chains(trips, flows(), times=hours(), shares=0.03, **routes)


def trip_chains():
    return gv.TripChainCity(trip_estimate(), rents=wages()), {"times": 0.9 * hours()}


def taxes(tax=None):
    nation = gv.TaxSorting(
        {"unskilled": fit(), "skilled": flows().by_location().residents},
        wages={"unskilled": 3e4 * wages(), "skilled": 6e4 * wages() ** 2},
        rents=wages(),
        housing_supply=2.0,
        tax=tax or gv.BracketTax({1e4: 0.2, 5e4: 0.3}),
        state_tax={place: gv.ProgressiveTax(0.02, 0.04, 5e4) for place in wages().index},
        income_elasticity={"unskilled": 7, "skilled": 12},
        rent_elasticity={"unskilled": -2, "skilled": -3},
        substitution=1.6,
    )
    return nation, {"tax": "flat"}


EXAMPLES = {
    each.__name__: cache(each)
    for each in (urban, tiled, from_totals, sectors, regional, granular, trip_chains, taxes)
}


def figures(result):
    """Of the result itself, and of a further counterfactual from its model."""
    further = result.model.counterfactual(**BOOM)
    return [np.ravel(each).tolist() for each in (result.changes, result.welfare, further.changes)]


if __name__ == "__main__" and not (path := SAVED / f"version_{_file.VERSION}.gravest").exists():
    results = {name: make()[0].counterfactual(**make()[1]) for name, make in EXAMPLES.items()}
    results["bands"] = urban()[0].counterfactual(**BOOM, draws=3, level=0.5, seed=0)
    _file.save(results, path)
    expected = {name: figures(result) for name, result in results.items()}
    expected["bands"].append(results["bands"].bands.welfare.tolist())
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")
