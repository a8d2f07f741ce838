"""The economy with several groups of workers, in levels, solved by scipy."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize

import gravest as gv
from tests.models.economies import labelled, random_costs

SIZE, NAMES = 4, ["manual", "office", "expert"]
PEOPLE, EPSILON = np.array([0.5, 0.3, 0.2]), np.array([4.5, 3.3, 2.0])
SIGMA, GOODS = 4.0, 0.6


def by_group(values):
    return {name: labelled(own) for name, own in zip(NAMES, values, strict=True)}


@dataclass(frozen=True)
class Workforce:
    """Firms use `(sum of weight * labour**rho)**(1 / rho)`, also for their fixed costs."""

    productivity: np.ndarray
    land: np.ndarray
    weights: np.ndarray
    ease: np.ndarray
    trade_cost: np.ndarray
    substitution: float
    congestion: float = 0.0
    agglomeration: float = 0.0
    nontraded_share: float = 0.0
    housing_supply: float = 0.0

    @classmethod
    def random(cls, seed, **options):
        rng, away = np.random.default_rng(seed), 1 + 0.5 * (1 - np.eye(SIZE))
        ease = [(away * random_costs(rng, SIZE)) ** -e for e in EPSILON]
        return cls(
            *rng.lognormal(0, 0.1, (2, SIZE)),
            rng.dirichlet([20] * len(NAMES), SIZE).T,
            ease * rng.lognormal(0, 0.2, (len(NAMES), SIZE, SIZE)),
            away * random_costs(rng, SIZE),
            **options,
        )

    def shocked(self, productivity, amenity, commuting_cost, land, trade_cost):
        rho = 1 - 1 / self.substitution
        weights = self.weights * productivity**rho
        total = weights.sum(axis=0)
        mean = total ** (1 / rho) if rho else (productivity**self.weights).prod(axis=0)
        return replace(
            self,
            productivity=self.productivity * mean,
            weights=weights / total,
            ease=self.ease * (amenity[..., None] / commuting_cost) ** EPSILON[:, None, None],
            land=self.land * land,
            trade_cost=self.trade_cost * trade_cost,
        )

    def conditions(self, wages, rent, price):
        """The log gaps in every market, the table by location, commuters and welfare."""
        s, local, e = self.substitution, self.nontraded_share, EPSILON[:, None, None]
        if s == 1:
            index = ((wages / self.weights) ** self.weights).prod(axis=0)
        else:
            index = (self.weights**s * wages ** (1 - s)).sum(axis=0) ** (1 / (1 - s))
        goods = price ** (GOODS - local) * index**local
        pull = self.ease * (wages[:, None] / (goods * rent ** (1 - GOODS))[:, None]) ** e
        flows = pull ** (1 / (1 + self.congestion))
        flows = flows * (PEOPLE / flows.sum(axis=(1, 2)))[:, None, None]
        welfare = (pull * flows**-self.congestion).sum(axis=(1, 2)) ** (1 / EPSILON)
        jobs, residents = flows.sum(axis=1), flows.sum(axis=2)
        incomes = (flows * wages[:, None]).sum(axis=2)
        income, bill = incomes.sum(axis=0), (wages * jobs).sum(axis=0)
        output = bill - local / GOODS * income
        efficiency = self.productivity * jobs.sum(axis=0) ** self.agglomeration
        terms = (output / index)[:, None] * ((index / efficiency)[:, None] * self.trade_cost) ** (
            1 - SIGMA
        )
        housing = self.land * (rent / goods ** (1 / GOODS)) ** self.housing_supply
        ratios = [
            (bill / index * (self.weights * index / wages) ** s / jobs).ravel(),
            terms / terms.sum(axis=0) @ ((1 - local / GOODS) * income) / output,
            (1 - GOODS) * income / (rent * housing),
            terms.sum(axis=0) ** (1 / (1 - SIGMA)) / price,
            [income.sum()],
        ]
        columns = {"wage": index, "rent": rent, "price_index": price}
        columns |= {"residents": residents.sum(axis=0), "employment": jobs.sum(axis=0)}
        columns["income"] = income / columns["residents"]
        own = {"wage": wages, "residents": residents, "employment": jobs}
        for name, values in (own | {"income": incomes / residents}).items():
            columns |= {f"{name}_{group}": row for group, row in zip(NAMES, values, strict=True)}
        return np.log(np.concatenate(ratios)), columns, flows, welfare

    @cached_property
    def solution(self):
        def at(logs):
            *wages, rent, price = np.exp(logs).reshape(-1, SIZE)
            return self.conditions(np.array(wages), 0.1 * rent, 3 * price)

        start = np.zeros((len(NAMES) + 2) * SIZE)
        solved = optimize.root(lambda logs: at(logs)[0], start, method="lm", tol=1e-14)
        assert np.abs(solved.fun).max() < 1e-12
        _, columns, flows, welfare = at(solved.x)
        return pd.DataFrame(columns, labelled(self.land).index), flows, welfare

    def inputs(self):
        table, flows, _ = self.solution
        names = "substitution", "congestion", "agglomeration", "nontraded_share", "housing_supply"
        return {name: getattr(self, name) for name in names} | {
            "source": {name: gv.Flows.from_matrix(own) for name, own in by_group(flows).items()},
            "wages": {name: table[f"wage_{name}"] for name in NAMES},
            "epsilon": dict(zip(NAMES, EPSILON.tolist(), strict=True)),
            "trade_cost": labelled(self.trade_cost),
            "rents": table.rent,
            "housing_responds_to": "real_rent",
        }

    @cached_property
    def model(self):
        return gv.TradeCommuting(**self.inputs())
