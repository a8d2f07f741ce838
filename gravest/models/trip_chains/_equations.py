"""The trip-chain city in changes: E.1 to E.17 of Miyauchi, Nakajima and Redding.

The unknowns are the log changes in each service's price, in rents and in jobs. The city is closed
here; an open one is a rescaling of it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._memory import require_memory
from gravest.numerics._types import Floats

from ._estimation_steps import Service
from ._routes import TripKernel, expected_time, route_times


@dataclass(frozen=True)
class ChainParameters:
    commuting_decay: float
    epsilon: float
    residence_elasticity: float
    service_elasticity: float
    goods_share: float
    labor_share: float
    service_labor_share: float
    housing_supply: float
    agglomeration: float
    amenity_spillover: float
    city: str


@dataclass(frozen=True, eq=False)
class Travel:
    """The times that count for commuting and for stops, and the services' aligned parameters.

    `observed` holds, by sector and home, the workplaces and stops with trips and the log of their
    observed over their fitted share.
    """

    commuting: Floats
    stops: Floats
    services: dict[str, Service]
    observed: dict[tuple[int, int], tuple[Any, Any, Floats]]

    def towards(self, other: "Travel", fraction: float) -> "Travel":
        commuting, stops = (
            a + fraction * (b - a)
            for a, b in ((self.commuting, other.commuting), (self.stops, other.stops))
        )
        return replace(self, commuting=commuting, stops=stops)

    def kernel(self) -> TripKernel:
        count, size = len(self.services), len(self.stops)
        needed = count * size**3 * TripKernel.dtype_for(count, size).itemsize
        require_memory(
            needed, f"Trips among {size:,} locations", "Use larger locations or fewer sectors."
        )
        kernel, places = TripKernel(count, size), np.arange(size)
        for home in range(size if count else 0):
            extra = route_times(self.stops, home, places[:, None], places)
            for sector, service in enumerate(self.services.values()):
                logs = -service.decay * expected_time(
                    extra, service.route_weights, service.route_decay
                )
                logs = np.where(
                    service.attractiveness > 0, np.broadcast_to(logs, (size, size)), -np.inf
                )
                if (sector, home) in self.observed:
                    works, stops, ratios = self.observed[sector, home]
                    kept = logs[works, stops] + ratios
                    logs[works] = -np.inf
                    logs[works, stops] = kept
                kernel.set(sector, home, logs)
        return kernel


@dataclass(frozen=True, eq=False)
class Chains:
    """An equilibrium. Sectors are in rows, the traded one last; `floor` has homes after them.

    `pull` is the services' attractiveness, `log_sums` the sums of B.11, and `log_wages` the wages
    whose power epsilon, summed over sectors, is a workplace's effect.
    """

    parameters: ChainParameters
    ids: pd.Index
    travel: Travel
    flows: Floats
    pull: Floats
    log_sums: Floats
    log_travel_access: Floats
    log_wages: Floats
    revenue: Floats
    floor: Floats
    rents: Floats | None

    @cached_property
    def shares(self) -> Floats:
        return np.array([service.share for service in self.travel.services.values()])

    @cached_property
    def labor_shares(self) -> Floats:
        p = self.parameters
        return np.append(np.full(len(self.shares), p.service_labor_share), p.labor_share)[:, None]

    def log_access(self, log_sums: Floats) -> Floats:
        return np.tensordot(self.shares, log_sums, 1) / self.parameters.service_elasticity

    @cached_property
    def earnings(self) -> Floats:
        """By pair: commuters times their expected income (B.17)."""
        logs = self.log_travel_access[:, None] - self.log_access(self.log_sums)
        return np.where(self.flows > 0, self.flows * np.exp(logs), 0)

    @cached_property
    def sector_shares(self) -> Floats:
        powers = np.exp(self.parameters.epsilon * self.log_wages)
        return powers / np.maximum(powers.sum(axis=0), 1e-300)


class ChainEquations:
    def __init__(self, old: Chains, travel: Travel, shocks: dict[str, Floats]) -> None:
        self.old, self.travel, self.shocks, self.kernel = old, travel, shocks, travel.kernel()
        p, longer = old.parameters, travel.commuting - old.travel.commuting
        self.residents, self.jobs = old.flows.sum(axis=1), old.flows.sum(axis=0)
        with np.errstate(divide="ignore"):
            self.log_choices = np.log(
                old.flows / np.where(self.residents > 0, self.residents, 1)[:, None]
            )
        self.log_choices -= p.commuting_decay * (longer + longer.T)
        self.bills = old.sector_shares * old.earnings.sum(axis=0)
        self.mobility = p.residence_elasticity / (1 - p.residence_elasticity * p.amenity_spillover)
        self.uses = old.floor / np.maximum(old.floor.sum(axis=0), 1e-300)
        self.live = np.vstack(
            [(old.revenue > 0) & (self.bills[:-1] > 0), old.floor.any(axis=0), self.jobs > 0]
        )
        crowding = self.uses[-1] * (1 - p.goods_share) * self.mobility
        crowding += (self.uses[:-1] * p.epsilon * (1 / old.labor_shares - 1)).sum(axis=0)
        # Each gap's response to its own unknown, roughly; it only speeds the solver up.
        self.response = np.full(
            self.live.shape, p.service_elasticity + p.epsilon / p.service_labor_share
        )
        self.response[-2], self.response[-1] = 1 + crowding / (1 + p.housing_supply), 1

    def outcome(self, unknowns: Floats) -> "Implied":
        old, p = self.old, self.old.parameters
        prices, rents, jobs = unknowns[:-2], unknowns[-2], unknowns[-1]
        value = (
            np.vstack([prices, 0 * rents]) + self.shocks["productivity"] + p.agglomeration * jobs
        )
        log_wages = old.log_wages + (value - (1 - old.labor_shares) * rents) / old.labor_shares
        pull = old.pull * np.exp(-p.service_elasticity * prices)
        log_sums = self.kernel.log_sums(pull)
        effects = _ratio(
            *(np.exp(p.epsilon * each).sum(axis=0) for each in (log_wages, old.log_wages))
        )
        odds = self.log_choices + effects + p.epsilon * old.log_access(log_sums - old.log_sums)
        access = np.where(self.residents > 0, special.logsumexp(odds, axis=1), 0)
        appeal = self.mobility * (
            self.shocks["amenity"] + access / p.epsilon - (1 - p.goods_share) * rents
        )
        mean = special.logsumexp(appeal, b=self.residents / self.residents.sum())
        flows = np.exp(odds + (appeal - mean - access)[:, None]) * self.residents[:, None]
        new = replace(
            old,
            travel=self.travel,
            flows=flows,
            pull=pull,
            log_sums=log_sums,
            log_wages=log_wages,
            log_travel_access=old.log_travel_access + access / p.epsilon,
        )
        revenue = old.shares[:, None] * self.kernel.spread(new.earnings, pull, log_sums)
        bills = _ratio(new.sector_shares * new.earnings.sum(axis=0), self.bills)
        growth = np.exp(
            np.vstack([bills, _ratio(new.earnings.sum(axis=1), old.earnings.sum(axis=1))])
        )
        spent = (
            _ratio((self.uses * growth).sum(axis=0), self.uses.sum(axis=0))
            - self.shocks["floor_space"]
        )
        gaps = [
            _ratio(revenue, old.revenue) - bills[:-1],
            spent / (1 + p.housing_supply) - rents,
            _ratio(flows.sum(axis=0), self.jobs) - jobs,
        ]
        new = replace(new, revenue=revenue, floor=old.floor * growth)
        return Implied(
            new, np.where(self.live, np.vstack(gaps), -unknowns), float(mean / self.mobility)
        )

    def __call__(self, points: Floats, _: Any) -> Floats:
        gaps = self.outcome(points.reshape(self.live.shape)).gaps
        return points + (gaps / self.response).reshape(1, -1)


class Implied(NamedTuple):
    chains: Chains
    gaps: Floats
    log_welfare: float


def _ratio(new: Floats, old: Floats) -> Floats:
    """The log change, and zero for what was absent."""
    return np.log(np.where(old > 0, new / np.where(old > 0, old, 1), 1))
