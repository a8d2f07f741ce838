"""Sorting under a tax code (Colas and Hutchinson, 2021), for a household of type d and skill group
e, from birthplace b in city j.

A2 and A6 are their appendix's. It lacks the others, which are derived to agree with it.

    A6   people_dbj is proportional to exp(delta_dj + ties_dbj), within each birthplace
    A2   w_dj = l_dj A_j theta_ej (L_j / N_ej)^(1 - rho), with L_j^rho = sum of theta_ej N_ej^rho,
         where N_ej sums the efficiency units l_dj of the group's people
    (1)  y_dj = w_dj + the type's share of profits per head - taxes
    (2)  delta_dj = beta_w log(y_dj * amenity_dj) + beta_r log(r_j)
    (3)  r_j H_j = sum over d of -beta_r / beta_w * people_dj y_dj
    (4)  r_j = z_j H_j^k_j
    (5)  profits = sum over j of k_j / (1 + k_j) * r_j H_j
    (6)  a reform raises the old revenue; see `_policy`
    (7)  beta_w log(welfare_d) = mean over birthplaces of the log of the sum in A6

    income_elasticity  beta_w    substitution    1 / (1 - rho)    productivity  A
    rent_elasticity    beta_r    housing_supply  1 / k            housing_cost  z

Arrays have the types in rows, and cities in columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest.numerics._types import Floats

from ._households import Households
from ._policy import Policy, Prices


@dataclass(frozen=True, eq=False, kw_only=True)
class Country:
    """An equilibrium. `choices` has each type's people by birthplace and city."""

    ids: pd.Index
    households: Households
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

    @cached_property
    def people(self) -> Floats:
        return np.array([each.sum(axis=0) for each in self.choices])

    @cached_property
    def income(self) -> Floats:
        return self.wages + (self.profit_shares * self.profits / self.people.sum(axis=1))[:, None]

    @cached_property
    def group_wages(self) -> Floats:
        """Of an efficiency unit in each skill group: its mean at the national mix of types."""
        sizes, summed = self.people.sum(axis=1)[:, None], self.households.sum_by_group
        return summed(sizes * self.wages) / summed(sizes)

    @cached_property
    def prices(self) -> Prices:
        mean_wage = np.average(self.wages, axis=0, weights=self.people.sum(axis=1))
        return Prices(self.rents, self.group_wages[self.households.group], mean_wage)

    @cached_property
    def taxes(self) -> Floats:
        return self.policy.taxes(self.income, self.prices)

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
        wages=old.wages * np.exp(wages(old, people, productivity)),
        rents=old.rents * np.exp(guess.rents),
        profits=old.profits + guess.profits * old.labor_income,
    )
    if policy.balance:
        return replace(new, policy=policy.raising(old.revenue, people, new.income, new.prices))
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
    """A6: a type's people by birthplace and city, after these changes in mean utility."""
    odds = people * np.exp(utilities - utilities.max())
    return odds * (people.sum(axis=1) / odds.sum(axis=1))[:, None]


def wages(old: Country, people: Floats, productivity: Floats) -> Floats:
    """A2, in log changes, at these new `people`. `productivity` raises their efficiency units."""
    households = old.households
    bills = households.sum_by_group(old.people * old.wages)
    labor = np.log(households.sum_by_group(people * old.wages * np.exp(productivity)) / bills)
    shares = bills / bills.sum(axis=0)
    if rho := 1 - 1 / old.substitution:
        composite = np.log1p((shares * np.expm1(rho * labor)).sum(axis=0)) / rho
    else:
        composite = (shares * labor).sum(axis=0)
    return productivity + (composite - labor[households.group]) / old.substitution


def utility(old: Country, income: Floats, rents: Floats | float) -> Floats:
    """(2), from log changes."""
    return old.income_elasticity * income + old.rent_elasticity * rents


def housing_demand(country: Country, kept: Floats) -> Floats:
    """(3): spending by type and city."""
    return -country.rent_elasticity / country.income_elasticity * country.people * kept


def housing_supply(old: Country, spending: Floats, cost: Floats) -> Floats:
    """(4): the log change in rent at this spending, and at this log change in the cost."""
    return (np.log(spending / old.spending) + old.housing_supply * cost) / (1 + old.housing_supply)


def landowners_profits(country: Country, spending: Floats) -> float:
    """(5)."""
    return float((spending / (1 + country.housing_supply)).sum())


def welfare(old: Country, utilities: Floats) -> Floats:
    """(7): each type's ratio of new to old, from the changes in mean utility."""
    logs = [
        np.average(np.log(each @ np.exp(gain) / each.sum(axis=1)), weights=each.sum(axis=1))
        for each, gain in zip(old.choices, utilities, strict=True)
    ]
    return np.exp(logs / old.income_elasticity.ravel())
