"""Sorting under a tax code as a fixed point, with steps that allow for each city's own response."""

import numpy as np

from gravest.equilibrium._steps import split_gap
from gravest.numerics._types import Codes, Floats

from ._equations import Country, Unknowns, conditions, country_at, housing_demand
from ._policy import Policy


class SortingSolver:
    """The new `policy` makes up `fraction` of the taxes, so that a reform can grow in steps."""

    def __init__(
        self, old: Country, policy: Policy, shocks: dict[str, Floats], fraction: float
    ) -> None:
        self.old, self.policy, self.fraction = old, policy, fraction
        self.shocks = {name: fraction * logs for name, logs in shocks.items()}
        self.steps = np.linalg.inv(_own_response(old).transpose(2, 0, 1))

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
            reform = new.taxes - old.policy.taxes(new.income, new.prices)
            kept = kept + (1 - self.fraction) * reform
        implied = conditions(old, new, kept, self.shocks)
        gap = split_gap(implied.utilities - guess.utilities, old.people)
        utilities = guess.utilities + gap.common + np.einsum("jab,bj->aj", self.steps, gap.local)
        return np.concatenate([*utilities, implied.rents, [implied.profits]])[None]


def _own_response(old: Country) -> Floats:
    """Roughly. The arrays are by the type affected, the type whose utility rises, and city."""
    group = old.households.group
    own = np.eye(len(group))[:, :, None]
    staying = [
        (each**2 / np.maximum(each.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        for each in old.choices
    ]
    arrivals = 1 - staying / np.maximum(old.people, 1e-300)
    within = old.bill_shares / old.households.sum_by_group(old.bill_shares)[group]
    rivals = (group[:, None] == group)[:, :, None] * within
    wages = (old.bill_shares - rivals) * arrivals / old.substitution
    demand = housing_demand(old, old.kept) / old.spending / (1 + old.housing_supply)
    rents = (demand[:, None] * (own * arrivals + wages)).sum(axis=0)
    return own - old.income_elasticity[:, None] * wages - old.rent_elasticity[:, None] * rents
