"""The commuting model in changes: Bamba's Section D, or Section 3 if both shares are one.

People live in i and work in j. Capitals are baseline levels: commuters L, wages W and times T.
Small letters are ratios of new to old, which the code holds as logs. The labels are the paper's.

    (ext)   origin term  o_i = (u_i Omega_i^mu_U / r_i^(1 − beta))^theta
    (FD)    wage         w_j^alpha r_j^(1 − alpha) = a_j Upsilon_j^mu_A
            nearby       Upsilon_j = sum_s exp(−delta T'_js) Jobs_s employment_s / Land_s
                                     / sum_s exp(−delta T_js) Jobs_s / Land_s
    (21)    flows        L'_ij = L_ij o_i (w_j / d_ij)^theta / v^theta
    (V)     welfare      v is such that sum L' = sum L
    (LR)    residents    residents_i = sum_j L'_ij / sum_j L_ij
    (LF)    employment   employment_j = sum_i L'_ij / sum_i L_ij
    (y)     income       income_i = sum_j L'_ij W_j w_j / sum_j L_ij W_j
    (Land)  rent         h_i r_i^(1 + epsilon_i) = s_i income_i + (1 − s_i) w_i employment_i

Here s is the homes' share of the spending on floor space. In separate markets it is one for the
rent in (ext), and zero for that in (FD). Omega is like Upsilon, with residents and rho. Both are
Ahlfeldt et al.'s; without a decay they are Bamba's `employment_j` and `residents_i`.

The city is closed, and one with migration is a rescaling of it (Corollary 1). That holds for one
epsilon. Where epsilon_i is above it, the rise in rents that comes with growth adds to h_i.

    Keyword             Symbol     Keyword           Symbol     Keyword          Symbol
    epsilon             theta      goods_share       beta       productivity     a
    agglomeration       mu_A       labor_share       alpha      amenity          u
    amenity_spillover   mu_U       housing_supply    epsilon    floor_space      h
    commuting_cost      d          amenity_decay     rho        times            T
    agglomeration_decay delta

Section 3 writes alpha for mu_A and beta for mu_U, and its (21) lacks the factor in d.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gravest.equilibrium._baseline import Baseline
from gravest.numerics._kernel import log_sum
from gravest.numerics._types import Floats

from ._calibration import City, UrbanParameters, Uses


class Shocks(NamedTuple):
    productivity: Floats
    amenity: Floats
    residential_floor_space: Floats
    commercial_floor_space: Floats

    @classmethod
    def of(cls, logs: Mapping[str, Floats]) -> "Shocks":
        """`floor_space` changes that of both uses."""
        homes, firms = (logs["floor_space"] + logs[name] for name in cls._fields[2:])
        return cls(logs["productivity"], logs["amenity"], homes, firms)


class Terms(NamedTuple):
    """The unknowns: the logs of a flow's terms `o_i` and `w_j^theta`."""

    origin: Floats
    destination: Floats


class Access(NamedTuple):
    """For each home, the log of `sum_j L_ij (w_j / d_ij)^theta`, and of that sum with wages."""

    to_jobs: Floats
    to_earnings: Floats | None = None


class State(NamedTuple):
    """Minus infinity where a quantity vanishes. In equilibrium, the terms are those `implied`."""

    welfare: Floats
    residents: Floats
    employment: Floats
    rents: Uses
    home_share: Floats | None
    implied: Terms


def conditions(city: City, shocks: Shocks, terms: Terms, access: Access, workers: Floats) -> State:
    """What follows from the terms, given their `job_access` and their `worker_access`."""
    p = city.parameters
    utility = welfare(city, terms, access)
    living = residents(city, terms, access, utility)
    working = employment(city, terms, workers, utility)
    earned = living if access.to_earnings is None else income(city, terms, access, utility)
    wage_bill = terms.destination / p.epsilon + working
    rent, home_share = rents(city, shocks, earned, wage_bill, city.scale.growth(utility))
    implied = Terms(
        origin_term(p, shocks, city.neighbours.nearby(living), rent),
        p.epsilon * wage(p, shocks, city.colleagues.nearby(working), rent),
    )
    return State(utility, living, working, rent, home_share, implied)


def job_access(city: City, destination: Floats) -> Access:
    """The sums over workplaces in (LR) and (y). Income matters only if some goes to housing."""
    p = city.parameters
    if p.goods_share == 1:
        return Access(city.commutes.log_product(destination))
    with_wages = destination + (destination / p.epsilon + city.log_wages)
    return Access(*np.split(city.commutes.log_product(np.vstack([destination, with_wages])), 2))


def worker_access(city: City, origin: Floats) -> Floats:
    """The sum over homes in (LF)."""
    return city.commutes.log_product(origin, axis=1)


def flows(baseline: Baseline, ease: Floats | float, terms: Terms, growth: float) -> Floats:
    """(21) in levels, where `ease` is `−theta log d` and `growth` is `−theta log v`. In an open
    city, `growth` also has the log change in the population.
    """
    return baseline.scaled(baseline.flow, ease, terms.origin + growth, terms.destination)


def welfare(city: City, terms: Terms, access: Access) -> Floats:
    """(V)"""
    return (log_sum(terms.origin + access.to_jobs) - city.log_population) / city.parameters.epsilon


def residents(city: City, terms: Terms, access: Access, welfare: Floats) -> Floats:
    """(LR)"""
    return terms.origin + access.to_jobs - city.parameters.epsilon * welfare - city.log_residents


def employment(city: City, terms: Terms, workers: Floats, welfare: Floats) -> Floats:
    """(LF)"""
    return terms.destination + workers - city.parameters.epsilon * welfare - city.log_employment


def income(city: City, terms: Terms, access: Access, welfare: Floats) -> Floats:
    """(y), summed over a location's residents."""
    assert access.to_earnings is not None
    return terms.origin + access.to_earnings - city.parameters.epsilon * welfare - city.log_income


def rents(
    city: City, shocks: Shocks, income: Floats, wage_bill: Floats, growth: Floats | float
) -> tuple[Uses, Floats | None]:
    """(Land), with the elastic supply of Corollary 1; and the new s, if the market is shared."""
    p, shares = city.parameters, city.log_floor_shares
    spending, home_share = Uses(homes=income, firms=wage_bill), None
    if p.is_shared:
        both = np.logaddexp(shares.homes + income, shares.firms + wage_bill)
        spending = Uses(both, both)
        home_share = np.nan_to_num(np.exp(shares.homes + income - both))
    built = city.extra_supply * city.scale.rent * growth
    return clearing_rents(p, shocks, Uses(*(spent - built for spent in spending))), home_share


def clearing_rents(p: UrbanParameters, shocks: Shocks, spending: Uses) -> Uses:
    """(Land), given the spending in each use's market."""
    return Uses(
        (spending.homes - shocks.residential_floor_space) / (1 + p.housing_supply),
        (spending.firms - shocks.commercial_floor_space) / (1 + p.housing_supply),
    )


def origin_term(p: UrbanParameters, shocks: Shocks, nearby: Floats, rents: Uses) -> Floats:
    """(ext): the amenity with its spillover, over the cost of living."""
    amenity = shocks.amenity + p.amenity_spillover * nearby
    return p.epsilon * (amenity - (1 - p.goods_share) * rents.homes)


def wage(p: UrbanParameters, shocks: Shocks, nearby: Floats, rents: Uses) -> Floats:
    """(FD) with the firms' demand for floor space put in, which leaves zero profits."""
    productivity = shocks.productivity + p.agglomeration * nearby
    return (productivity - (1 - p.labor_share) * rents.firms) / p.labor_share


def land_income(
    city: City, floor_space: Floats | float = 1.0, rents: Floats | float = 1.0
) -> float:
    """What landlords keep of the spending on floor space, in levels; the rest pays for building.

    The arguments are ratios, with a row for each use.
    """
    gross = 1 + city.parameters.housing_supply
    return float(np.nansum(np.array(city.floor_spending) * floor_space * rents**gross / gross))


def total_welfare(wage_bill: float, welfare: float, old_land: float, new_land: float) -> float:
    """The baseline's residents' equivalent income and the landlords' income, new over old."""
    return (wage_bill * welfare + new_land) / (wage_bill + old_land)
