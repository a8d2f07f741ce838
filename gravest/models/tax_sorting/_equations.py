"""Sorting under a tax code. Arrays have the unskilled and the skilled in rows, cities in columns.

The unknowns are the changes in mean utilities and log rents, and profits over labour income.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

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
    scalar: Any = None

    def taxes(self, income: Floats, indices: dict[str, Floats]) -> Floats:
        if self.reform == "lump_sum":
            return np.broadcast_to(self.scalar, income.shape)
        return self._federal(income, indices, self.scalar) + self.state(income)

    def raising(
        self, revenue: Floats, people: Floats, income: Floats, indices: dict[str, Floats]
    ) -> "Policy":
        """With the scalar that yields this revenue by group in all, or for lump sums by group."""
        if self.reform == "lump_sum":
            return replace(self, scalar=(revenue / people.sum(axis=1))[:, None])
        needed = revenue.sum() - np.vdot(people, self.state(income))
        if self.reform == "flat":
            return replace(self, scalar=needed / np.vdot(people, income))

        def surplus(scale: float) -> float:
            return float(np.vdot(people, self._federal(income, indices, scale)) - needed)

        ends = surplus(-2), surplus(2)
        if max(map(abs, ends)) < 1e-13 * np.vdot(people, income):
            return replace(self, scalar=0.0)  # Indexing leaves a proportional code as it is.
        return replace(
            self,
            scalar=optimize.brentq(surplus, -2, 2, xtol=1e-15) if ends[0] * ends[1] < 0 else np.nan,
        )

    def _federal(self, income: Floats, indices: dict[str, Floats], scalar: Any) -> Floats:
        if self.reform == "flat":
            return scalar * income
        index = 1.0 if self.reform is None else np.exp(scalar) * indices[self.reform]
        return index * levy(self.federal, income / index)


@dataclass(frozen=True, eq=False)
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
    profits: float
    # Fixed at calibration: the housing share in the cost of living, and each index's base.
    index_terms: tuple[float, float, float]

    @cached_property
    def people(self) -> Floats:
        return np.array([each.sum(axis=0) for each in self.choices])

    @cached_property
    def income(self) -> Floats:
        return self.wages + (self.profit_shares * self.profits / self.people.sum(axis=1))[:, None]

    @cached_property
    def indices(self) -> dict[str, Floats]:
        share, rent, wage = self.index_terms
        national = self.people.sum(axis=1) / self.people.sum()
        return {
            "cost_of_living": (self.rents / rent) ** share,
            "wage": national @ self.wages / wage,
        }

    @cached_property
    def taxes(self) -> Floats:
        return self.policy.taxes(self.income, self.indices)

    @property
    def kept(self) -> Floats:
        return self.income - self.taxes

    @property
    def revenue(self) -> Floats:
        return (self.people * self.taxes).sum(axis=1)

    @property
    def labor_income(self) -> float:
        return float(np.vdot(self.people, self.wages))

    def housing(self, kept: Floats) -> Floats:
        """Spending on housing by group and city."""
        return -self.rent_elasticity / self.income_elasticity * self.people * kept


class Implied(NamedTuple):
    country: Country
    utilities: Floats
    rents: Floats
    profits: float


class SortingEquations:
    """The new `policy` makes up `fraction` of the taxes, so that a reform can grow in steps."""

    def __init__(
        self, old: Country, policy: Policy, shocks: dict[str, Floats], fraction: float
    ) -> None:
        self.old, self.policy, self.fraction = old, policy, fraction
        self.shocks = {name: fraction * logs for name, logs in shocks.items()}
        self.bill_shares = old.people * old.wages / (old.people * old.wages).sum(axis=0)
        self.spent = old.housing(old.kept).sum(axis=0)
        # How a city's own utilities feed back on themselves, roughly; it only speeds the solver up.
        staying = np.array(
            [
                (each**2 / np.maximum(each.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
                for each in old.choices
            ]
        )
        people = np.eye(2) * (1 - staying / old.people).T[:, None]
        wages = (self.bill_shares.T[:, None] @ people - people) / old.substitution
        rents = (old.housing(old.kept) / self.spent / (1 + old.housing_supply)).T[:, None] @ (
            people + wages
        )
        self.response = np.linalg.inv(
            np.eye(2) - old.income_elasticity * wages - old.rent_elasticity * rents
        )

    def outcome(self, point: Floats) -> Implied:
        old, (*utilities, rents) = self.old, point[:-1].reshape(3, -1)
        choices = []
        for people, change in zip(old.choices, utilities, strict=True):
            odds = people * np.exp(change - change.max())
            choices.append(odds * (people.sum(axis=1) / odds.sum(axis=1))[:, None])
        growth, rho = (
            np.array([each.sum(axis=0) for each in choices]) / old.people,
            1 - 1 / old.substitution,
        )
        labor = (self.bill_shares * np.log(growth)).sum(axis=0)
        if rho:
            labor = np.log1p((self.bill_shares * np.expm1(rho * np.log(growth))).sum(axis=0)) / rho
        new = replace(
            old,
            policy=self.policy,
            choices=tuple(choices),
            utilities=old.utilities + utilities,
            wages=old.wages
            * np.exp(self.shocks["productivity"] + (labor - np.log(growth)) / old.substitution),
            rents=old.rents * np.exp(rents),
            profits=old.profits + point[-1] * old.labor_income,
        )
        if self.policy.reform and self.policy.scalar is None:
            new = replace(
                new, policy=self.policy.raising(old.revenue, new.people, new.income, new.indices)
            )
        kept = new.kept
        if self.fraction < 1:
            kept = kept + (1 - self.fraction) * (
                new.taxes - old.policy.taxes(new.income, new.indices)
            )
        spent = new.housing(kept).sum(axis=0)
        implied = (
            np.log(spent / self.spent) + old.housing_supply * self.shocks["housing_cost"]
        ) / (1 + old.housing_supply)
        gains = (
            old.income_elasticity * (np.log(kept / old.kept) + self.shocks["amenity"])
            + old.rent_elasticity * implied
        )
        return Implied(new, gains, implied, float((spent / (1 + old.housing_supply)).sum()))

    def __call__(self, points: Floats, _: Any) -> Floats:
        old, (_, gains, rents, profits) = self.old, self.outcome(points[0])
        utilities = points[0, : gains.size].reshape(gains.shape)
        # A gap that is the same everywhere moves nobody, so it meets no local response.
        common = np.average(gains - utilities, axis=1, weights=old.people, keepdims=True)
        steps = (self.response @ (gains - utilities - common).T[:, :, None])[:, :, 0].T
        return np.append(
            np.vstack([utilities + common + steps, rents]),
            (profits - old.profits) / old.labor_income,
        )[None]
