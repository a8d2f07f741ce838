"""A granular city's markets, once people have chosen (Dingel and Tintelnot, Section 3).

l_kn people live in k and work in n, where they supply L_n = sum_k l_kn / delta_kn.

    (3)  A_n L_n = (w_n / A_n)**-sigma P**(sigma - 1) sum_m w_m L_m
         where P**(1 - sigma) = sum_n (w_n / A_n)**(1 - sigma)
    (4)  r_k T_k = alpha sum_n w_n l_kn / delta_kn
    (5)  Pr(k, n) ∝ w_n**epsilon (r_k**alpha delta_kn)**-epsilon, at the believed w and r

    goods_share    1 - alpha    wages  w    productivity    A
    agglomeration  eta          rents  r    commuting_cost  delta
    land_share     beta         land   T    trade_cost      tau

Beliefs are the continuum equilibrium, an `Economy`, whose flows are therefore (5). Here `wages`
are logs over their beliefs. Appendix B adds trade costs, agglomeration and land in production.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from gravest.models.regional._economy import Accounts, Economy
from gravest.numerics._types import Floats, Mask


class Allocation(NamedTuple):
    """l / delta by pair, for `scale` times the baseline's people; and its log `surprise` in L."""

    units: sparse.sparray
    scale: float
    labor: Floats
    works: Mask
    surprise: Floats


def allocation(units: sparse.sparray, scale: float, expected: Floats) -> Allocation:
    labor = units.sum(axis=0) / scale
    works = labor > 0
    surprise = np.log(np.where(works, labor, 1) / np.where(works, expected, 1))
    return Allocation(units, scale, labor, works, surprise)


def spending(beliefs: Economy, drawn: Allocation, wages: Floats) -> Accounts:
    """The right sides of (3) and (4); with land in production, of (B.4) and (B.5)."""
    paid = beliefs.wages * np.exp(wages)
    return beliefs.parameters.accounts(paid * drawn.labor, drawn.units @ paid / drawn.scale)


def offers(beliefs: Economy, drawn: Allocation, wages: Floats, spent: Accounts) -> Floats:
    """The terms of P in (3): unit costs (B.4) over productivity (B.3), to the power 1 - sigma."""
    p = beliefs.parameters
    cost = p.labor_share * wages - p.agglomeration * drawn.surprise
    if p.land_share:
        cost += p.land_share * np.log(np.where(drawn.works, spent.land / beliefs.accounts.land, 1))
    return beliefs.advantage * drawn.works * np.exp((1 - p.sigma) * cost)


def excess_demand(beliefs: Economy, drawn: Allocation, wages: Floats) -> Floats:
    """(3), or with trade costs (B.1), as the log of sales over the value of output."""
    spent = spending(beliefs, drawn, wages)
    offered = offers(beliefs, drawn, wages, spent)
    sales = offered * (beliefs.kernel @ (spent.demand / (offered @ beliefs.kernel)))
    return np.log(sales / spent.output)


def free_trade_slope(beliefs: Economy) -> float:
    """(3) or (B.3) solved: the elasticity of w to L, where trade is free and firms use no land."""
    p = beliefs.parameters
    return ((p.sigma - 1) * p.agglomeration - 1) / p.sigma


def price_level(beliefs: Economy, supply: Floats) -> float:
    """P over its belief, from the sum of offers; with trade costs, its mean weighted by income."""
    logs = np.log(supply / beliefs.supply) / (1 - beliefs.parameters.sigma)
    return np.exp(beliefs.income @ logs / beliefs.income.sum())


def rents(beliefs: Economy, spent: Accounts) -> Floats:
    """(4)"""
    return np.where(beliefs.accounts.land > 0, spent.land, np.nan) / beliefs.land
