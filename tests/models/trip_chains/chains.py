"""The trip-chain city in levels, on whole arrays of triplets, from B.4 to B.32."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

import gravest as gv
from tests.models.economies import labelled

ROUTES = ["HH", "WW", "HW", "WH"]
# Share of spending, decay, route decay, and route weights.
SERVICES = {
    "shops": (0.2, 1.1, 2.0, [0.4, 0.2, 0.1, 0.3]),
    "food": (0.1, 1.4, 1.0, [0.3, 0.4, 0.15, 0.15]),
}
DEFAULTS = {
    "commuting_decay": 0.6,
    "epsilon": 6.0,
    "residence_elasticity": 5.0,
    "service_elasticity": 4.0,
    "goods_share": 0.75,
    "labor_share": 0.8,
    "service_labor_share": 0.7,
    "housing_supply": 3.0,
    "agglomeration": 0.0,
    "amenity_spillover": 0.0,
}


def random_times(rng, size):
    points = 3 * rng.random((size, 2))
    return np.hypot(*(points[:, None] - points).T) + 0.1 + 0.2 * rng.random((size, size))


def route_odds(times, weights, decay):
    """By route, home, workplace and stop."""
    n, i, j = np.indices((len(times),) * 3)
    extra = [
        times[n, j] + times[j, n],
        times[i, j] + times[j, i],
        times[n, j] + times[j, i] - times[n, i],
        times[i, j] + times[j, n] - times[i, n],
    ]
    return np.reshape(weights, (4, 1, 1, 1)) * np.exp(-decay * np.array(extra))


def consumption(times, pulls, service_elasticity):
    """Each sector's shares of stops, and consumption access."""
    shares, access = [], np.ones(times.shape)
    for (share, decay, route_decay, weights), pull in zip(SERVICES.values(), pulls, strict=True):
        odds = pull * route_odds(times, weights, route_decay).sum(axis=0) ** (decay / route_decay)
        shares.append(odds / odds.sum(axis=2, keepdims=True))
        access *= odds.sum(axis=2) ** (share / service_elasticity)
    return shares, access


def services(pulls):
    return {
        name: gv.Service(
            share, labelled(pull), decay, route_decay, dict(zip(ROUTES, weights, strict=True))
        )
        for (name, (share, decay, route_decay, weights)), pull in zip(
            SERVICES.items(), pulls, strict=True
        )
    }


@dataclass(frozen=True)
class Metro:
    productivity: np.ndarray
    amenity: np.ndarray
    floor_space: np.ndarray
    times: np.ndarray
    parameters: dict
    scales: tuple = (1, 1)

    @classmethod
    def random(cls, seed, size=5, **parameters):
        rng = np.random.default_rng(seed)
        return cls(
            rng.lognormal(0, 0.05, (3, size)),
            *rng.lognormal(0, 0.05, (2, size)),
            random_times(rng, size),
            DEFAULTS | parameters,
        )

    def shocked(self, times=None, commuting_time=1, consumption_time=1, **ratios):
        changed = {name: getattr(self, name) * np.asarray(ratio) for name, ratio in ratios.items()}
        return replace(
            self,
            times=self.times if times is None else np.asarray(times),
            scales=(commuting_time, consumption_time),
            **changed,
        )

    def conditions(self, prices, rent, jobs, residents):
        p, times = self.parameters, self.scales[0] * self.times
        beta = np.array([p["service_labor_share"]] * 2 + [p["labor_share"]])[:, None]
        value = (
            np.vstack([prices, np.ones(len(rent))]) * self.productivity * jobs ** p["agglomeration"]
        )
        wages = (value / rent ** (1 - beta)) ** (1 / beta)
        stops, access = consumption(
            self.scales[1] * self.times, prices ** -p["service_elasticity"], p["service_elasticity"]
        )
        odds = (wages[:, None] * access) ** p["epsilon"] * np.exp(
            -p["commuting_decay"] * (times + times.T)
        )
        total = odds.sum(axis=(0, 2))
        flows, travel = odds * (residents / total)[:, None], total ** (1 / p["epsilon"])
        earnings = flows * travel[:, None] / access
        bills, income = earnings.sum(axis=1), earnings.sum(axis=(0, 2))
        revenue = [
            s[0] * np.einsum("gni,nij->j", earnings, shares)
            for s, shares in zip(SERVICES.values(), stops, strict=True)
        ]
        floor = (1 - p["goods_share"]) * income + (bills * (1 - beta) / beta).sum(axis=0)
        amenity = self.amenity * residents ** p["amenity_spillover"]
        appeal = (amenity * travel * rent ** (p["goods_share"] - 1)) ** p["residence_elasticity"]
        ratios = [
            *(revenue / (bills / beta)[:2]),
            floor / (self.floor_space * rent ** (1 + p["housing_supply"])),
            flows.sum(axis=(0, 1)) / jobs,
            appeal / appeal.sum() * residents.sum() / residents,
        ]
        table = {
            "residents": residents,
            "employment": jobs,
            "rent": rent,
            "income": income / residents,
            "travel_access": travel,
            "total_amenity": amenity,
        }
        table |= {
            f"wage_{name}": row for name, row in zip([*SERVICES, "traded"], wages, strict=True)
        }
        table |= {f"price_{name}": row for name, row in zip(SERVICES, prices, strict=True)}
        return (
            np.log(ratios).ravel(),
            table,
            flows.sum(axis=0),
            appeal.sum() ** (1 / p["residence_elasticity"]),
        )

    def solve(self, welfare=None):
        """With a level of welfare the city is open; otherwise it has as many people as places."""
        size = len(self.times)

        def evaluate(logs):
            values = np.exp(logs).reshape(5, size)
            gaps, table, flows, utility = self.conditions(values[:2], *values[2:])
            closure = flows.sum() / size if welfare is None else utility / welfare
            return np.append(gaps, np.log(closure)), table, flows, utility

        solved = optimize.least_squares(
            lambda logs: evaluate(logs)[0], np.zeros(5 * size), xtol=1e-15, ftol=1e-15, gtol=1e-15
        )
        assert np.abs(solved.fun).max() < 1e-12
        _, table, flows, utility = evaluate(solved.x)
        return pd.DataFrame(table, labelled(self.amenity).index), labelled(flows), utility

    def city(self, **options):
        table, flows, _ = self.solve()
        pulls = [
            table[f"price_{name}"].to_numpy() ** -self.parameters["service_elasticity"]
            for name in SERVICES
        ]
        return gv.TripChainCity(
            gv.Flows.from_matrix(flows),
            times=labelled(self.times),
            services=services(pulls),
            rents=table.rent,
            **self.parameters | options,
        )


def simulated_trips(seed, size=20, people=100_000):
    """Trips in both sectors, commuters and times. With no seed, the expected counts."""
    rng = np.random.default_rng(0)
    times, (homes, pull, *pulls) = random_times(rng, size), rng.lognormal(0, 0.3, (4, size))
    stops, access = consumption(times, pulls, 6.0)
    odds = pull * np.exp(-0.6 * (times + times.T)) * access**6
    expected = people * (homes / homes.sum() / odds.sum(axis=1))[:, None] * odds
    draw = np.asarray if seed is None else np.random.default_rng(seed).poisson
    ids, parts = labelled(homes).index, {}
    for (name, (_, _, decay, weights)), shares in zip(SERVICES.items(), stops, strict=True):
        routes = route_odds(times, weights, decay)
        index = pd.MultiIndex.from_product(
            [ROUTES, ids, ids, ids], names=["route", "home", "work", "destination"]
        )
        parts[name] = pd.Series(
            draw(routes / routes.sum(axis=0) * shares * expected[:, :, None]).ravel(), index
        )
    trips = pd.concat(parts, names=["sector"]).rename("trips").reset_index()
    return trips, gv.Flows.from_matrix(labelled(draw(expected))), labelled(times)
