"""The trip-chain city as a fixed point: each unknown moves by its gap over its own response."""

import numpy as np

from gravest.numerics._types import Codes, Floats

from ._equations import Chains, Change, Unknowns, commuting_ease, conditions
from ._routes import Travel


class ChainSolver:
    """For this `fraction` of the way to the new `travel`, and of the `shocks`."""

    def __init__(
        self, old: Chains, travel: Travel, shocks: dict[str, Floats], fraction: float
    ) -> None:
        if fraction != 1:
            travel = old.travel.towards(travel, fraction)
        shocks = {name: fraction * logs for name, logs in shocks.items()}
        self.old = old
        self.change = Change(travel, travel.kernel(), commuting_ease(old, travel), shocks)
        sold = (old.revenue > 0) & (travel.of_services(old.bills) > 0)
        self.live = np.vstack([sold, old.floor.any(axis=0), old.jobs > 0]).ravel()
        self.response = np.vstack(_own_response(old)).ravel()

    def unknowns(self, point: Floats) -> Unknowns:
        *prices, rents, jobs = point.reshape(-1, len(self.old.ids))
        return Unknowns(np.reshape(prices, self.old.pull.shape), rents, jobs)

    def __call__(self, points: Floats, _: Codes) -> Floats:
        gaps = np.vstack(conditions(self.old, self.change, self.unknowns(points)).gaps).ravel()
        return points + np.where(self.live, gaps, -points) / self.response


def _own_response(old: Chains) -> Unknowns:
    """Roughly; it only speeds the solver up."""
    p = old.parameters
    homes = old.home_floor * (1 - p.goods_share) * p.mobility
    firms = (old.firm_floor * p.epsilon * (1 / old.labor_shares - 1)).sum(axis=0)
    crowding = (homes + firms) / np.maximum(old.floor.sum(axis=0), 1e-300)
    return Unknowns(
        prices=np.full(old.pull.shape, p.service_elasticity + p.epsilon / p.service_labor_share),
        rents=1 + crowding / (1 + p.housing_supply),
        jobs=np.ones(len(old.ids)),
    )
