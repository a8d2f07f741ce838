"""What lies behind the choices of a home and a job when there are several sectors or skills.

Sectors and skills are in rows, and locations in columns.
"""

from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats

from ._gravity import normalised


def service_prices(attractiveness: Floats, elasticity: Floats | float) -> Floats:
    """In logs, from the destination effects of visits: `attractiveness = price^-elasticity`."""
    with np.errstate(divide="ignore"):
        return -np.log(attractiveness) / elasticity


def sector_productivity(
    log_wages: Floats,
    log_prices: Floats,
    rents: Floats,
    jobs: Floats,
    *,
    labor_shares: Floats,
    agglomeration: float,
) -> Floats:
    """In logs, from `price * productivity * jobs^agglomeration = wage^share * rent^(1 - share)`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        costs = labor_shares * log_wages + (1 - labor_shares) * np.log(rents)
        return costs - log_prices - agglomeration * np.log(jobs)


class Technology(NamedTuple):
    productivity: Floats
    weights: Floats


def ces_technology(wages: Floats, people: Floats, substitution: float) -> Technology:
    """From `wage = productivity * weight * (labor / people)^(1 - rho)`, where the weights sum to
    one and `labor^rho` is the sum of `weight * people^rho`.
    """
    rho = 1 - 1 / substitution
    weights = wages * people ** (1 - rho)
    weights /= weights.sum(axis=0)
    # The geometric mean is the limit at rho = 0, and keeps the powers in range otherwise.
    labor = np.exp((weights * np.log(people)).sum(axis=0))
    if rho:
        labor *= (weights * (people / labor) ** rho).sum(axis=0) ** (1 / rho)
    return Technology((wages * people).sum(axis=0) / labor, weights)


def amenity_as_income(
    utilities: Floats, income: Floats, rents: Floats, *, of_income: Floats, of_rent: Floats
) -> Floats:
    """From `utility = of_income * log(income * amenity) + of_rent * log(rent)`."""
    logs = (utilities - of_rent * np.log(rents)) / of_income - np.log(income)
    return np.array([normalised(row) for row in logs])


def housing_cost(rents: Floats, spending: Floats, supply_elasticity: Floats) -> Floats:
    """From `rent = cost * stock^(1 / supply_elasticity)`."""
    return rents / (spending / rents) ** (1 / supply_elasticity)
