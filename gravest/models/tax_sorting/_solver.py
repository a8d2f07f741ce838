"""Sorting under a tax code as a fixed point, with steps that allow for each city's own response."""

import numpy as np

from gravest.equilibrium._steps import OwnResponse, split_gap
from gravest.numerics._types import Codes, Floats

from ._equations import Country, Policy, Unknowns, conditions, country_at, housing_demand


class SortingSolver:
    """The new `policy` makes up `fraction` of the taxes, so that a reform can grow in steps."""

    def __init__(
        self, old: Country, policy: Policy, shocks: dict[str, Floats], fraction: float
    ) -> None:
        self.old, self.policy, self.fraction = old, policy, fraction
        self.shocks = {name: fraction * logs for name, logs in shocks.items()}
        self.response = _own_response(old)

    def unknowns(self, point: Floats) -> Unknowns:
        by_group, rents, (profits,) = np.split(point, [self.old.people.size, point.size - 1])
        return Unknowns(by_group.reshape(self.old.people.shape), rents, profits)

    def country(self, guess: Unknowns) -> Country:
        return country_at(self.old, self.policy, self.shocks["productivity"], guess)

    def __call__(self, points: Floats, _: Codes) -> Floats:
        old, guess = self.old, self.unknowns(points.ravel())
        new = self.country(guess)
        kept = new.kept
        if self.fraction < 1:
            reform = new.taxes - old.policy.taxes(new.income, new.indices)
            kept = kept + (1 - self.fraction) * reform
        implied = conditions(old, new, kept, self.shocks)
        gap = split_gap(implied.utilities - guess.utilities, old.people)
        utilities = guess.utilities + gap.common + self.response.steps(*gap.local)
        return np.concatenate([*utilities, implied.rents, [implied.profits]])[None]


def _own_response(old: Country) -> OwnResponse:
    """Roughly. The arrays are by the group affected, the group whose utility rises, and city."""
    own = np.eye(2)[:, :, None]
    staying = [
        (each**2 / np.maximum(each.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        for each in old.choices
    ]
    arrivals = 1 - staying / old.people
    wages = (old.bill_shares - own) * arrivals / old.substitution
    demand = housing_demand(old, old.kept) / old.spending / (1 + old.housing_supply)
    rents = (demand[:, None] * (own * arrivals + wages)).sum(axis=0)
    feedback = old.income_elasticity[:, None] * wages + old.rent_elasticity[:, None] * rents
    return OwnResponse(*(own - feedback).reshape(4, -1))
