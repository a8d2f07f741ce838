"""Sorting under a tax code (Colas and Hutchinson, 2021), for group e from birthplace b in city j.

A2 and A6 are their appendix's. It lacks the others, which are derived to agree with it.

    A6   people_ebj is proportional to exp(delta_ej + ties_ebj), within each birthplace
    A2   w_ej = A_j theta_ej (L_j / N_ej)^(1 - rho), with L_j^rho = sum of theta_ej N_ej^rho
    (1)  y_ej = w_ej + the group's share of profits per head - taxes
    (2)  delta_ej = beta_w log(y_ej * amenity_j) + beta_r log(r_j)
    (3)  r_j H_j = sum over e of -beta_r / beta_w * N_ej y_ej
    (4)  r_j = z_j H_j^k_j
    (5)  profits = sum over j of k_j / (1 + k_j) * r_j H_j
    (6)  a reform raises the old revenue
    (7)  beta_w log(welfare_e) = mean over birthplaces of the log of the sum in A6

    income_elasticity  beta_w    substitution    1 / (1 - rho)    productivity  A
    rent_elasticity    beta_r    housing_supply  1 / k            housing_cost  z

Arrays have the unskilled and the skilled in rows, and cities in columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from gravest.numerics._types import Floats

from ._taxes import TaxCode, levy

REFORMS = ("flat", "lump_sum", "cost_of_living", "wage")


@dataclass(frozen=True, eq=False)
class Policy:
    """`reform` replaces or indexes the federal code. Its `scalar` is the flat rate, the log scale
    of the index, or the groups' lump sums.
    """

    federal: TaxCode
    state: TaxCode
    reform: str | None = None
    scalar: Floats | float | None = None

    def taxes(self, income: Floats, indices: dict[str, Floats]) -> Floats:
        scalar = 0.0 if self.scalar is None else self.scalar
        if self.reform == "lump_sum":
            return np.broadcast_to(scalar, income.shape)
        return self._federal(income, indices, scalar) + self.state(income)

    def raising(
        self, revenue: Floats, people: Floats, income: Floats, indices: dict[str, Floats]
    ) -> "Policy":
        """(6): with the scalar that yields this revenue in all, or for lump sums by group."""
        if self.reform == "lump_sum":
            return replace(self, scalar=(revenue / people.sum(axis=1))[:, None])
        needed = revenue.sum() - np.vdot(people, self.state(income))
        if self.reform == "flat":
            return replace(self, scalar=needed / np.vdot(people, income))

        def surplus(scale: float) -> float:
            return float(np.vdot(people, self._federal(income, indices, scale)) - needed)

        low, high = surplus(-2), surplus(2)
        if max(abs(low), abs(high)) < 1e-13 * np.vdot(people, income):
            return replace(self, scalar=0.0)  # Indexing leaves a proportional code as it is.
        scale = optimize.brentq(surplus, -2, 2, xtol=1e-15) if low * high < 0 else np.nan
        return replace(self, scalar=scale)

    def _federal(
        self, income: Floats, indices: dict[str, Floats], scalar: Floats | float
    ) -> Floats:
        if self.reform == "flat":
            return scalar * income
        index = 1.0 if self.reform is None else np.exp(scalar) * indices[self.reform]
        return index * levy(self.federal, income / index)


@dataclass(frozen=True)
class IndexBase:
    """Fixed at calibration: housing's share in the cost of living, and where each index is one."""

    housing_share: float = 0.0
    rent: float = 1.0
    wage: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Country:
    """An equilibrium. `choices` has each group's people by birthplace and city."""

    ids: pd.Index
    income_elasticity: Floats
    rent_elasticity: Floats
    substitution: float
    housing_supply: Floats
    profit_shares: Floats
    policy: Policy
    choices: tuple[Floats, ...]
    utilities: Floats
    wages: Floats
    rents: Floats
    profits: float = 0.0
    base: IndexBase = IndexBase()

    @cached_property
    def people(self) -> Floats:
        return np.array([each.sum(axis=0) for each in self.choices])

    @cached_property
    def income(self) -> Floats:
        return self.wages + (self.profit_shares * self.profits / self.people.sum(axis=1))[:, None]

    @cached_property
    def indices(self) -> dict[str, Floats]:
        national = self.people.sum(axis=1) / self.people.sum()
        return {
            "cost_of_living": (self.rents / self.base.rent) ** self.base.housing_share,
            "wage": national @ self.wages / self.base.wage,
        }

    @cached_property
    def taxes(self) -> Floats:
        return self.policy.taxes(self.income, self.indices)

    @cached_property
    def kept(self) -> Floats:
        """(1)."""
        return self.income - self.taxes

    @property
    def revenue(self) -> Floats:
        return (self.people * self.taxes).sum(axis=1)

    @property
    def labor_income(self) -> float:
        return float(np.vdot(self.people, self.wages))

    @cached_property
    def bill_shares(self) -> Floats:
        return self.people * self.wages / (self.people * self.wages).sum(axis=0)

    @cached_property
    def spending(self) -> Floats:
        """On housing, by city."""
        return housing_demand(self, self.kept).sum(axis=0)


class Unknowns(NamedTuple):
    """The changes in mean utilities and in log rents, and in profits over old labour income."""

    utilities: Floats
    rents: Floats
    profits: float


def country_at(old: Country, policy: Policy, productivity: Floats, guess: Unknowns) -> Country:
    """Where people live, what they earn and what they pay."""
    choices = tuple(map(location_choice, old.choices, guess.utilities))
    people = np.array([each.sum(axis=0) for each in choices])
    new = replace(
        old,
        policy=policy,
        choices=choices,
        utilities=old.utilities + guess.utilities,
        wages=old.wages * np.exp(wages(old, np.log(people / old.people), productivity)),
        rents=old.rents * np.exp(guess.rents),
        profits=old.profits + guess.profits * old.labor_income,
    )
    if policy.reform and policy.scalar is None:
        return replace(new, policy=policy.raising(old.revenue, people, new.income, new.indices))
    return new


def conditions(old: Country, new: Country, kept: Floats, shocks: dict[str, Floats]) -> Unknowns:
    """The unknowns that follow if the people of `new` keep these incomes."""
    spending = housing_demand(new, kept).sum(axis=0)
    rents = housing_supply(old, spending, shocks["housing_cost"])
    return Unknowns(
        utilities=utility(old, np.log(kept / old.kept) + shocks["amenity"], rents),
        rents=rents,
        profits=(landowners_profits(old, spending) - old.profits) / old.labor_income,
    )


def location_choice(people: Floats, utilities: Floats) -> Floats:
    """A6: a group's people by birthplace and city, after these changes in mean utility."""
    odds = people * np.exp(utilities - utilities.max())
    return odds * (people.sum(axis=1) / odds.sum(axis=1))[:, None]


def wages(old: Country, people: Floats, productivity: Floats) -> Floats:
    """A2, in log changes."""
    if rho := 1 - 1 / old.substitution:
        labor = np.log1p((old.bill_shares * np.expm1(rho * people)).sum(axis=0)) / rho
    else:
        labor = (old.bill_shares * people).sum(axis=0)
    return productivity + (labor - people) / old.substitution


def utility(old: Country, income: Floats, rents: Floats | float) -> Floats:
    """(2), from log changes."""
    return old.income_elasticity * income + old.rent_elasticity * rents


def housing_demand(country: Country, kept: Floats) -> Floats:
    """(3): spending by group and city."""
    return -country.rent_elasticity / country.income_elasticity * country.people * kept


def housing_supply(old: Country, spending: Floats, cost: Floats) -> Floats:
    """(4): the log change in rent at this spending, and at this log change in the cost."""
    return (np.log(spending / old.spending) + old.housing_supply * cost) / (1 + old.housing_supply)


def landowners_profits(country: Country, spending: Floats) -> float:
    """(5)."""
    return float((spending / (1 + country.housing_supply)).sum())


def welfare(old: Country, utilities: Floats) -> Floats:
    """(7): each group's ratio of new to old, from the changes in mean utility."""
    logs = [
        np.average(np.log(each @ np.exp(gain) / each.sum(axis=1)), weights=each.sum(axis=1))
        for each, gain in zip(old.choices, utilities, strict=True)
    ]
    return np.exp(logs / old.income_elasticity.ravel())
