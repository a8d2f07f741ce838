"""The trip-chain city in changes (Miyauchi, Nakajima and Redding, Appendix E).

People live in n, work in i for sector g, and stop in j for service k. Letters are ratios of new
to old; `job_share` and `stop_share` are the old shares, and `earnings` are levels.

    E.1     job_share' = job_share (w_ig d_ni S_ni / A_n)^thetaW
    E.2     stop_share' is proportional to stop_share T_jk P_jk^-theta_k d_nijk^(theta_k / alpha_k)
    E.3     A_n^thetaW = sum over i and g of job_share (w_ig d_ni S_ni)^thetaW
    E.4     S_ni = product over k of (the sum over j in E.2)^(alpha_k / theta_k)
    E.5     R_n = (B_n A_n Q_n^-alphaH / U)^thetaB, where U (E.17) is one in an open city
    E.6-8   firms' spending on floor space grows with their wage bill, and homes' with income
    E.9-10  earnings_ni = commuters_ni * travel access_n / consumption access_ni
    E.11-12 Q_i^(1 / (1 - mu_i)) = spending on floor space_i / floor_space_i
    E.13-14 a_ig = productivity_ig L_i^etaW, and B_n = amenity_n R_n^etaB
    E.15    alpha_k * sum over n and i of earnings * stop_share grows with the wage bill of k in j
    E.16    w_ig = (a_ig p_ig / Q_i^(1 - beta_g))^(1 / beta_g), where p is one variety's price
    C.2-3   P_ig = p_ig X_ig^(-1 / (sigma_g - 1)), where X is the composite of labour and floor
            space, and P = 1 for the traded good. With sigma infinite, P = p
    E.18    d_ni = exp(-phiW / thetaW * change in round-trip time)

    epsilon               thetaW        labor_share          beta of the traded sector
    service_elasticity    theta_k       service_labor_share  betaS
    residence_elasticity  thetaB        housing_supply       mu / (1 - mu)
    commuting_decay       phiW          agglomeration        etaW
    goods_share           1 - alphaH    amenity_spillover    etaB
    Service.share         alpha_k       attractiveness       T

The change d_nijk is B.8 at the new times over B.8 at the old; the sums over stops are in `_routes`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gravest.numerics._types import Floats

from ._parameters import ChainParameters
from ._routes import Travel, TripKernel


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
    def unstaffed(self) -> Floats:
        """Services that have visitors and no workers. They are made from the traded good."""
        return (self.pull > 0) & (self.travel.of_services(self.bills) == 0)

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
    """Changes, which are in logs here and below. `prices` are those of one variety of a service.
    A sector's wage bill is the workplace's `workforce` times its wage to the power epsilon.
    """

    prices: Floats
    rents: Floats
    jobs: Floats
    workforce: Floats
    population: float


class Implied(NamedTuple):
    chains: Chains
    gaps: Unknowns
    price_indices: Floats
    welfare: float


def conditions(old: Chains, change: Change, guess: Unknowns) -> Implied:
    """The city at these prices, rents, jobs and people, and the gap in the market for each."""
    p, travel, shocks = old.parameters, change.travel, change.shocks
    efficiency = shocks["productivity"] + p.agglomeration * guess.jobs  # E.13
    costs = unit_costs(p, guess, efficiency)
    wage = wages(p, costs, guess.rents)
    indices = price_indices(old, guess, costs, shocks["productivity"])
    log_wages = old.log_wages + wage
    pull = old.pull * np.exp(shocks["attractiveness"] - p.service_elasticity * indices)
    log_sums = change.kernel.log_sums(pull)
    stops = consumption_access(p, travel, log_sums - old.log_sums)
    pay = workplace_pay(old, log_wages)
    odds = job_odds(old, pay, change.ease, stops)
    access = travel_access(old, odds)
    moved, welfare = residence_choice(old, shocks["amenity"], access, guess.rents)
    welfare += p.amenity_spillover * guess.population
    moved += guess.population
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
        workforce=_growth(earned.sum(axis=0), old.earnings.sum(axis=0)) - pay - guess.workforce,
        population=welfare if p.city == "open" else -guess.population,
    )
    return Implied(new, gaps, indices, welfare)


def workplace_pay(old: Chains, log_wages: Floats) -> Floats:
    """The wages' power epsilon, summed over a workplace's sectors."""
    epsilon = old.parameters.epsilon
    return _growth(*(np.exp(epsilon * each).sum(axis=0) for each in (log_wages, old.log_wages)))


def job_odds(old: Chains, pay: Floats, ease: Floats, stops: Floats) -> Floats:
    """E.1, summed over sectors and before the division by travel access."""
    return old.log_job_shares + pay + ease + old.parameters.epsilon * stops


def sector_shares(p: ChainParameters, log_wages: Floats) -> Floats:
    """E.1 within a workplace, where only wages differ."""
    powers = np.exp(p.epsilon * log_wages)
    return powers / np.maximum(powers.sum(axis=0), 1e-300)


def travel_access(old: Chains, odds: Floats) -> Floats:
    """E.3."""
    return np.where(old.residents > 0, special.logsumexp(odds, axis=1), 0) / old.parameters.epsilon


def consumption_access(p: ChainParameters, travel: Travel, log_sums: Floats) -> Floats:
    """E.4, in levels or in changes as the sums are."""
    return np.tensordot(travel.shares / p.service_elasticity.ravel(), log_sums, 1)


def residence_choice(
    old: Chains, amenity: Floats, access: Floats, rents: Floats
) -> tuple[Floats, float]:
    """Shares of residents (E.5 with E.14), and welfare (E.17) at the old population."""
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


def unit_costs(p: ChainParameters, guess: Unknowns, efficiency: Floats) -> Floats:
    """Zero profits: the cost of the composite input is a variety's price times efficiency. For the
    traded good, that price is the one at which C.2's index is one, solved for as it is linear.
    """
    *services, traded = efficiency
    beta, variety = p.labor_shares[-1], p.variety[-1]
    inputs_at_old_cost = guess.workforce - p.epsilon * (1 / beta - 1) * guess.rents
    traded = (traded + variety * inputs_at_old_cost) / (1 - p.variety_feedback[-1])
    return np.vstack([*(guess.prices + np.reshape(services, guess.prices.shape)), traded])


def wages(p: ChainParameters, costs: Floats, rents: Floats) -> Floats:
    """E.16."""
    return (costs - (1 - p.labor_shares) * rents) / p.labor_shares


def price_indices(old: Chains, guess: Unknowns, costs: Floats, productivity: Floats) -> Floats:
    """C.2 and C.3, for the services: firms enter as the composite input grows."""
    p, of_services = old.parameters, old.travel.of_services
    inputs = guess.workforce + p.epsilon * wages(p, costs, guess.rents) - costs
    indices = guess.prices - of_services(p.variety * inputs)
    return np.where(old.unstaffed, -of_services(productivity), indices)


def commuting_ease(old: Chains, travel: Travel) -> Floats:
    """E.18, to the power epsilon."""
    longer = travel.commuting - old.travel.commuting
    return -old.parameters.commuting_decay * (longer + longer.T)


def _growth(new: Floats, old: Floats) -> Floats:
    """The log change, and zero for what was absent."""
    return np.log(np.where(old > 0, new / np.where(old > 0, old, 1), 1))
