"""The trip-chain city as a fixed point: each unknown moves by its gap over its own response.

The solver's unknowns are net of what the population alone does to them, so that an open city
takes hardly more steps than a closed one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gravest.numerics._types import Codes, Floats

from ._equations import Chains, Change, Unknowns, commuting_ease, conditions
from ._parameters import size_elasticities
from ._routes import Travel


class ChainSolver:
    """For this `fraction` of the way to the new `travel`, and of the `shocks`."""

    def __init__(
        self, old: Chains, travel: Travel, shocks: dict[str, Floats], fraction: float
    ) -> None:
        if fraction != 1:
            travel = old.travel.towards(travel, fraction)
        shocks = {name: fraction * logs for name, logs in shocks.items()}
        p, staffed = old.parameters, old.jobs > 0
        self.old = old
        self.change = Change(travel, travel.kernel(), commuting_ease(old, travel), shocks)
        sold = (old.revenue > 0) & (travel.of_services(old.bills) > 0)
        is_open, has_variety = p.city == "open", p.variety.any()
        live = sold, old.floor.any(axis=0), staffed, staffed & has_variety, is_open
        self.live = self._packed(live).astype(bool)
        size = size_elasticities(p, travel.shares, old.floor.sum(axis=0))
        self.with_size = self._packed((size.prices, size.rents, 1, size.workforce, 0))
        self.response = self._packed(_own_response(old, -size.welfare if is_open else 1.0))

    @staticmethod
    def size(old: Chains) -> int:
        return old.pull.size + 3 * len(old.ids) + 1

    def unknowns(self, point: Floats) -> Unknowns:
        population = point[-1] if self.live[-1] else 0.0
        by_location = (point + population * self.with_size)[:-1].reshape(-1, len(self.old.ids))
        *prices, rents, jobs, workforce = by_location
        return Unknowns(np.reshape(prices, self.old.pull.shape), rents, jobs, workforce, population)

    def __call__(self, points: Floats, _: Codes) -> Floats:
        gaps = self._packed(conditions(self.old, self.change, self.unknowns(points.ravel())).gaps)
        return np.where(self.live, points + gaps / self.response, 0.0)

    def _packed(self, values: Sequence[ArrayLike]) -> Floats:
        """From values in the order of `Unknowns`."""
        prices, *others, population = values
        prices = np.broadcast_to(prices, self.old.pull.shape)
        rows = np.vstack([prices, *(np.broadcast_to(own, len(self.old.ids)) for own in others)])
        return np.append(rows, population)


def _own_response(old: Chains, to_size: float) -> Unknowns:
    """Roughly; it only speeds the solver up."""
    p, ones = old.parameters, np.ones(len(old.ids))
    homes = old.home_floor * (1 - p.goods_share) * p.mobility
    firms = (old.firm_floor * p.epsilon * (1 / p.labor_shares - 1)).sum(axis=0)
    crowding = (homes + firms) / np.maximum(old.floor.sum(axis=0), 1e-300)
    return Unknowns(p.price_response, 1 + crowding / (1 + p.housing_supply), ones, ones, to_size)
