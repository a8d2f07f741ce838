"""The trip-chain city in changes (Miyauchi, Nakajima and Redding, Appendix E).

People live in n, work in i for sector g, and stop in j for service k. Letters are ratios of new
to old; `job_share` and `stop_share` are the old shares, and `earnings` are levels.

    E.1     job_share' = job_share (w_ig d_ni S_ni / A_n)^thetaW
    E.2     stop_share' is proportional to stop_share P_jk^-thetaS d_nijk^(thetaS / alpha_k)
    E.3     A_n^thetaW = sum over i and g of job_share (w_ig d_ni S_ni)^thetaW
    E.4     S_ni = product over k of (the sum over j in E.2)^(alpha_k / thetaS)
    E.5     R_n = (B_n A_n Q_n^-alphaH / U)^thetaB, where U (E.17) keeps the population fixed
    E.6-8   firms' spending on floor space grows with their wage bill, and homes' with income
    E.9-10  earnings_ni = commuters_ni * travel access_n / consumption access_ni
    E.11-12 Q_i^(1 / (1 - mu)) = spending on floor space_i / floor_space_i
    E.13-14 a_i = productivity_i L_i^etaW, and B_n = amenity_n R_n^etaB
    E.15    alpha_k * sum over n and i of earnings * stop_share grows with the wage bill of k in j
    E.16    w_ig = (a_i P_ig / Q_i^(1 - beta_g))^(1 / beta_g), with P = 1 for the traded good
    E.18    d_ni = exp(-phiW / thetaW * change in round-trip time)

    epsilon               thetaW        labor_share          beta of the traded sector
    service_elasticity    thetaS        service_labor_share  betaS
    residence_elasticity  thetaB        housing_supply       mu / (1 - mu)
    commuting_decay       phiW          agglomeration        etaW
    goods_share           1 - alphaH    amenity_spillover    etaB
    Service.share         alpha_k

The change d_nijk is B.8 at the new times over B.8 at the old; the sums over stops are in `_routes`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gravest.equilibrium._open_city import Scale
from gravest.numerics._types import Floats

from ._routes import Travel, TripKernel


@dataclass(frozen=True, kw_only=True)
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

    @property
    def mobility(self) -> float:
        """The elasticity of residents in E.5, once their own spillover (E.14) has played out."""
        return self.residence_elasticity / (1 - self.residence_elasticity * self.amenity_spillover)

    def labor_shares(self, travel: Travel) -> Floats:
        services = np.full(len(travel.services), self.service_labor_share)
        return np.append(services, self.labor_share)[:, None]


@dataclass(frozen=True, eq=False, kw_only=True)
class Chains:
    """An equilibrium in levels. Sectors are in rows: the services, and then the traded one.

    `pull` is the services' attractiveness, `log_sums` the sums of B.11, and `log_wages` the wages
    whose power epsilon, summed over sectors, is a workplace's effect. Floor space is in value.
    """

    parameters: ChainParameters
    ids: pd.Index
    travel: Travel
    flows: Floats
    earnings: Floats
    pull: Floats
    log_sums: Floats
    log_travel_access: Floats
    log_wages: Floats
    revenue: Floats
    firm_floor: Floats
    home_floor: Floats
    rents: Floats | None

    @cached_property
    def residents(self) -> Floats:
        return self.flows.sum(axis=1)

    @cached_property
    def jobs(self) -> Floats:
        return self.flows.sum(axis=0)

    @cached_property
    def income(self) -> Floats:
        return self.earnings.sum(axis=1)

    @cached_property
    def bills(self) -> Floats:
        return sector_shares(self.parameters, self.log_wages) * self.earnings.sum(axis=0)

    @cached_property
    def floor(self) -> Floats:
        return np.vstack([self.firm_floor, self.home_floor])

    @cached_property
    def labor_shares(self) -> Floats:
        return self.parameters.labor_shares(self.travel)

    @cached_property
    def log_job_shares(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.flows / np.where(self.residents > 0, self.residents, 1)[:, None])


class Change(NamedTuple):
    """The new `travel` and its `kernel`, the `ease` of E.18, and the logs of the other shocks."""

    travel: Travel
    kernel: TripKernel
    ease: Floats
    shocks: dict[str, Floats]


class Unknowns(NamedTuple):
    """Changes, which are in logs here and below."""

    prices: Floats
    rents: Floats
    jobs: Floats


class Implied(NamedTuple):
    chains: Chains
    gaps: Unknowns
    welfare: float


def conditions(old: Chains, change: Change, guess: Unknowns) -> Implied:
    """The closed city at these prices, rents and jobs, and the gap in the market for each."""
    p, travel, shocks = old.parameters, change.travel, change.shocks
    log_wages = old.log_wages + wages(old, guess, shocks["productivity"])
    pull = old.pull * np.exp(-p.service_elasticity * guess.prices)
    log_sums = change.kernel.log_sums(pull)
    stops = consumption_access(p, travel, log_sums - old.log_sums)
    odds = job_odds(old, log_wages, change.ease, stops)
    access = travel_access(old, odds)
    moved, welfare = residence_choice(old, shocks["amenity"], access, guess.rents)
    flows = old.residents[:, None] * np.exp(odds + (moved - p.epsilon * access)[:, None])
    log_access = old.log_travel_access + access
    earned = earnings(flows, log_access, consumption_access(p, travel, log_sums))
    bills = _growth(sector_shares(p, log_wages) * earned.sum(axis=0), old.bills)
    new = replace(
        old,
        travel=travel,
        flows=flows,
        earnings=earned,
        pull=pull,
        log_sums=log_sums,
        log_travel_access=log_access,
        log_wages=log_wages,
        revenue=service_revenue(travel, change.kernel, earned, pull, log_sums),
        firm_floor=old.firm_floor * np.exp(bills),  # E.6 and E.7
        home_floor=old.home_floor * np.exp(_growth(earned.sum(axis=1), old.income)),  # E.8
    )
    gaps = Unknowns(
        prices=_growth(new.revenue, old.revenue) - travel.of_services(bills),
        rents=rents(old, new, shocks["floor_space"]) - guess.rents,
        jobs=_growth(new.jobs, old.jobs) - guess.jobs,
    )
    return Implied(new, gaps, welfare)


def job_odds(old: Chains, log_wages: Floats, ease: Floats, stops: Floats) -> Floats:
    """E.1, summed over sectors and before the division by travel access."""
    epsilon = old.parameters.epsilon
    pay = _growth(*(np.exp(epsilon * each).sum(axis=0) for each in (log_wages, old.log_wages)))
    return old.log_job_shares + pay + ease + epsilon * stops


def sector_shares(p: ChainParameters, log_wages: Floats) -> Floats:
    """E.1 within a workplace, where only wages differ."""
    powers = np.exp(p.epsilon * log_wages)
    return powers / np.maximum(powers.sum(axis=0), 1e-300)


def travel_access(old: Chains, odds: Floats) -> Floats:
    """E.3."""
    return np.where(old.residents > 0, special.logsumexp(odds, axis=1), 0) / old.parameters.epsilon


def consumption_access(p: ChainParameters, travel: Travel, log_sums: Floats) -> Floats:
    """E.4, in levels or in changes as the sums are."""
    return np.tensordot(travel.shares, log_sums, 1) / p.service_elasticity


def residence_choice(
    old: Chains, amenity: Floats, access: Floats, rents: Floats
) -> tuple[Floats, float]:
    """Residents (E.5 with E.14) and welfare (E.17)."""
    p = old.parameters
    appeal = p.mobility * (amenity + access - (1 - p.goods_share) * rents)
    mean = special.logsumexp(appeal, b=old.residents / old.residents.sum())
    return appeal - mean, float(mean / p.mobility)


def earnings(flows: Floats, log_travel_access: Floats, log_consumption_access: Floats) -> Floats:
    """E.10 in levels (B.17): each pair's commuters times their expected income."""
    income = np.exp(log_travel_access[:, None] - log_consumption_access)
    return np.where(flows > 0, flows * income, 0)


def rents(old: Chains, new: Chains, floor_space: Floats) -> Floats:
    """E.11 and E.12."""
    spending = _growth(new.floor.sum(axis=0), old.floor.sum(axis=0))
    return (spending - floor_space) / (1 + old.parameters.housing_supply)


def service_revenue(
    travel: Travel, kernel: TripKernel, earnings: Floats, pull: Floats, log_sums: Floats
) -> Floats:
    """The demand in E.15: spending on each service, shared among the stops by E.2."""
    return travel.shares[:, None] * kernel.spread(earnings, pull, log_sums)


def wages(old: Chains, guess: Unknowns, productivity: Floats) -> Floats:
    """E.16 with E.13."""
    prices = np.vstack([guess.prices, np.zeros(len(old.ids))])
    value = prices + productivity + old.parameters.agglomeration * guess.jobs
    return (value - (1 - old.labor_shares) * guess.rents) / old.labor_shares


def commuting_ease(old: Chains, travel: Travel) -> Floats:
    """E.18, to the power epsilon."""
    longer = travel.commuting - old.travel.commuting
    return -old.parameters.commuting_decay * (longer + longer.T)


def resized(closed: Chains, scale: Scale, size: float) -> Chains:
    """An open city is the closed one with `exp(size)` times the people. Rents are not set here."""
    prices = scale.service_price * size
    pull = -closed.parameters.service_elasticity * prices
    wage = scale.wage * size
    value = np.exp(size + wage)
    return replace(
        closed,
        flows=closed.flows * np.exp(size),
        earnings=closed.earnings * value,
        pull=closed.pull * np.exp(pull),
        log_sums=closed.log_sums + pull,
        log_travel_access=closed.log_travel_access + wage - closed.travel.shares.sum() * prices,
        log_wages=closed.log_wages + wage,
        revenue=closed.revenue * value,
        firm_floor=closed.firm_floor * value,
        home_floor=closed.home_floor * value,
    )


def _growth(new: Floats, old: Floats) -> Floats:
    """The log change, and zero for what was absent."""
    return np.log(np.where(old > 0, new / np.where(old > 0, old, 1), 1))
