"""The taxes in force, and the reforms that raise the same revenue.

With the federal code T and a city's index k, a household with income y owes

    T(y / k)      if equal real incomes pay the same amount, as in Albouy (2009)
    k T(y / k)    if they pay the same rate

Incomes and taxes have the types of household in rows, and cities in columns.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gravest._base._errors import DataError
from gravest.numerics._types import Floats

from ._taxes import TaxCode

# For each indexed reform: its index, and whether it equalises rates and not amounts.
INDEXED = {
    "cost_of_living": ("cost_of_living", True),
    "wage": ("own_wage", False),
    "wage_rate": ("mean_wage", True),
    "cost_of_living_amount": ("old_cost_of_living", False),
}
REFORMS = ("flat", "lump_sum", *INDEXED)
BALANCES = ("scale", "flat", "lump_sum")
_FIRST_STEP, _WIDEST, _SHORTEST_STEP = 0.02, 3.0, 1e-4


class Prices(NamedTuple):
    """By city. Wages are at the national mix of types: within each type's group, and in all."""

    rents: Floats
    own_wage: Floats
    mean_wage: Floats


@dataclass(frozen=True, eq=False)
class Index:
    """It is one at the `national` prices of the equilibrium `old` in which it was brought in."""

    name: str
    equal_rates: bool
    old: Prices
    national: Prices
    housing_share: float

    def at(self, prices: Prices) -> Floats:
        if self.name == "own_wage":
            return prices.own_wage / self.national.own_wage
        if self.name == "mean_wage":
            return prices.mean_wage / self.national.mean_wage
        rents = prices.rents if self.name == "cost_of_living" else self.old.rents
        return (rents / self.national.rents) ** self.housing_share


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The code `amounts * code(income / brackets) + rate * income + lump_sum`."""

    code: TaxCode = np.zeros_like
    amounts: float = 1.0
    brackets: float = 1.0
    rate: float = 0.0
    lump_sum: Floats | float = 0.0

    def __call__(self, income: Floats) -> Floats:
        return self.amounts * self.code(income / self.brackets) + self.rate * income + self.lump_sum


@dataclass(frozen=True, eq=False)
class Policy:
    """`balance` says what is still to be set so that revenue stays as it was: one of `BALANCES`,
    "index" for the scale of the index, or "own_lump_sum" for a lump sum on each type.

    `added` is federal too, but no index applies to it.
    """

    federal: TaxCode
    state: TaxCode
    index: Index | None = None
    balance: str | None = None
    added: Adjusted = Adjusted()

    def taxes(self, income: Floats, prices: Prices) -> Floats:
        return self.indexed(income, prices) + self.added(income) + self.state(income)

    def indexed(self, income: Floats, prices: Prices) -> Floats:
        if self.index is None:
            return self.federal(income)
        index = self.index.at(prices)
        return (index if self.index.equal_rates else 1.0) * self.federal(income / index)

    def raising(self, revenue: Floats, people: Floats, income: Floats, prices: Prices) -> "Policy":
        """(6): the policy that yields this `revenue` by type, with nothing left to set."""
        done = replace(self, balance=None)
        if self.balance == "own_lump_sum":
            return replace(done, federal=Adjusted(lump_sum=(revenue / people.sum(axis=1))[:, None]))
        lacking = revenue.sum() - np.vdot(people, self.taxes(income, prices))
        if self.balance == "flat":
            return done.adding(rate=lacking / np.vdot(people, income))
        if self.balance == "lump_sum":
            return done.adding(lump_sum=lacking / people.sum())
        raised = np.vdot(people, self.indexed(income, prices))
        if self.balance == "scale":
            return replace(done, federal=Adjusted(self.federal, amounts=1 + lacking / raised))

        def rescaled(log_scale: float) -> Policy:
            assert self.index is not None
            scale = np.exp(log_scale)
            amounts = scale if self.index.equal_rates else 1.0
            return replace(done, federal=Adjusted(self.federal, amounts, brackets=scale))

        def surplus(log_scale: float) -> float:
            federal = np.vdot(people, rescaled(log_scale).indexed(income, prices))
            return float((federal - raised - lacking) / np.vdot(people, income))

        return rescaled(nearest_root(surplus))

    def adding(self, rate: float = 0.0, lump_sum: float = 0.0) -> "Policy":
        if self.index is None:
            return replace(self, federal=Adjusted(self.federal, rate=rate, lump_sum=lump_sum))
        return replace(self, added=Adjusted(self.added, rate=rate, lump_sum=lump_sum))


def nearest_root(function: Callable[[float], float]) -> float:
    """The root next to zero, or NaN. The search goes no further out than it must, as a tabulated
    code is wrong or undefined beyond its table.
    """
    if abs(at_zero := function(0.0)) < 1e-15:
        return 0.0  # Also where the scale has no effect, as on a proportional code.
    downhill = 1 if abs(_tried(function, _SHORTEST_STEP)) < abs(at_zero) else -1
    for direction in (downhill, -downhill):
        for near, far, value in _outwards(function, direction):
            if value * at_zero <= 0:
                return float(optimize.brentq(function, near, far, xtol=1e-15))
    return 0.0 if abs(at_zero) < 1e-13 else np.nan


def _outwards(
    function: Callable[[float], float], direction: int
) -> Iterator[tuple[float, float, float]]:
    """Adjoining intervals with the value at their far end. They shrink where there is none."""
    near, step = 0.0, _FIRST_STEP
    while abs(near) < _WIDEST and step > _SHORTEST_STEP:
        far = near + direction * step
        if np.isfinite(value := _tried(function, far)):
            yield near, far, value
            near, step = far, min(1.5 * step, 0.2)
        else:
            step /= 4


def _tried(function: Callable[[float], float], point: float) -> float:
    try:
        return function(point)
    except DataError:
        return np.nan
