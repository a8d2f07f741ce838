"""Simulated economies solved in levels, by code that shares nothing with gravest's solver."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize

import gravest as gv


def labelled(values):
    ids = [f"{number:03}" for number in range(len(values))]
    return pd.Series(values, ids) if np.ndim(values) == 1 else pd.DataFrame(values, ids, ids)


def root(equations, size):
    solved = optimize.root(equations, np.zeros(size), tol=1e-14)
    assert np.abs(equations(solved.x)).max() < 1e-10
    return np.exp(solved.x)


def random_costs(rng, size, steepness=0.25):
    points = rng.random((size, 2))
    return np.exp(
        steepness * (np.hypot(*(points[:, None] - points).T) + rng.random((size, size)) / 5)
    )


@dataclass(frozen=True)
class City:
    """Section D of Bamba's paper, of which Section 3 is the case with both shares at one."""

    productivity: np.ndarray
    amenity: np.ndarray
    floor: np.ndarray
    cost: np.ndarray
    parameters: dict
    population: float = 1.0

    @classmethod
    def random(cls, seed, size=6, **parameters):
        rng = np.random.default_rng(seed)
        defaults = {
            "epsilon": 5.0,
            "agglomeration": -0.12,
            "amenity_spillover": -0.1,
            "goods_share": 1.0,
            "labor_share": 1.0,
            "housing_supply": 0.0,
            "floor_market": "shared",
        }
        return cls(
            *rng.lognormal(0, 0.15, (3, size)), random_costs(rng, size), defaults | parameters
        )

    def shocked(self, productivity=1, amenity=1, floor_space=1, commuting_cost=1):
        return replace(
            self,
            productivity=self.productivity * np.asarray(productivity),
            amenity=self.amenity * np.asarray(amenity),
            floor=self.floor * np.asarray(floor_space),
            cost=self.cost * np.asarray(commuting_cost),
        )

    def conditions(self, residents, jobs, home_rent, firm_rent, population):
        """Flows, wages and welfare, and what residents, jobs and rents they would imply."""
        p = self.parameters
        alpha, beta = p["labor_share"], p["goods_share"]
        wage = (self.productivity * jobs ** p["agglomeration"] * firm_rent ** (alpha - 1)) ** (
            1 / alpha
        )
        living = self.amenity * residents ** p["amenity_spillover"] * home_rent ** (beta - 1)
        odds = (living[:, None] * wage / self.cost) ** p["epsilon"]
        flows = population * odds / odds.sum()
        homes, firms = (1 - beta) * flows @ wage, (1 - alpha) / alpha * wage * flows.sum(axis=0)
        if p["floor_market"] == "shared":
            homes = firms = homes + firms
        rents = [
            (x / self.floor) ** (1 / (1 + p["housing_supply"])) if x.any() else x + 1
            for x in (homes, firms)
        ]
        return (
            flows,
            wage,
            odds.sum() ** (1 / p["epsilon"]),
            [flows.sum(axis=1), flows.sum(axis=0), *rents],
        )

    def solve(self, welfare=None):
        """With a level of welfare the city is open."""
        size = len(self.cost)

        def equations(logs):
            unknowns, population = np.split(np.exp(logs[:-1]), 4), np.exp(logs[-1])
            *_, utility, implied = self.conditions(*unknowns, population)
            closure = population / self.population if welfare is None else utility / welfare
            return np.append(np.log(np.concatenate(implied)) - logs[:-1], np.log(closure))

        solution = root(equations, 4 * size + 1)
        residents, jobs, rent, commercial = np.split(solution[:-1], 4)
        flows, wage, utility, _ = self.conditions(residents, jobs, rent, commercial, solution[-1])
        if self.parameters["goods_share"] == 1:
            rent = commercial
        columns = {
            "residents": residents,
            "employment": jobs,
            "wage": wage,
            "rent": rent,
            "commercial_rent": commercial,
        }
        return pd.DataFrame(columns, labelled(wage).index), labelled(flows), utility

    def model(self, **options):
        flows = gv.Flows.from_matrix(self.solve()[1])
        return gv.UrbanCommuting(
            flows, commuting_cost=labelled(self.cost), **self.parameters | options
        )


@dataclass(frozen=True)
class World:
    """Armington trade. Deficits are shares of world output, or ratios to own output."""

    productivity: np.ndarray
    labour: np.ndarray
    cost: np.ndarray
    imbalance: np.ndarray
    deficits: str
    sigma: float = 5.0

    @classmethod
    def random(cls, seed, deficits, size=7):
        rng = np.random.default_rng(seed)
        cost = np.where(np.eye(size), 1, 1.3 * random_costs(rng, size))
        imbalance = rng.normal(size=size) / 50
        return cls(*rng.lognormal(0, 0.3, (2, size)), cost, imbalance - imbalance.mean(), deficits)

    def flows(self, wage):
        output = wage * self.labour
        spent = (
            output + self.imbalance
            if self.deficits == "additive"
            else output * (1 + 5 * self.imbalance)
        )
        terms = (self.cost * (wage / self.productivity)[:, None]) ** (1 - self.sigma)
        return terms / terms.sum(axis=0) * spent * output.sum() / spent.sum(), terms.sum(
            axis=0
        ) ** (1 / (1 - self.sigma))

    def solve(self):
        def equations(logs):
            output = np.exp(logs) * self.labour
            gaps = np.log(self.flows(np.exp(logs))[0].sum(axis=1) / output)
            return np.append(gaps[1:], np.log(output.mean()))

        wage = root(equations, len(self.cost))
        flows, prices = self.flows(wage)
        columns = {
            "wage": wage,
            "price_index": prices,
            "expenditure": flows.sum(axis=0),
            "exports": flows.sum(axis=1) - np.diag(flows),
        }
        return pd.DataFrame(columns, labelled(wage).index), labelled(flows)

    def model(self, **options):
        flows = gv.Flows.from_matrix(self.solve()[1])
        return gv.StructuralTrade(flows, sigma=self.sigma, deficit_rule=self.deficits, **options)


def unit_mean(values):
    return values / np.exp(np.log(values).mean())
