"""The commuting model in changes: Bamba's Section 3, with Section D's floor space as terms in it.

The unknowns are the log changes in a flow's origin term, `epsilon * log(amenity / living cost)`,
and its destination term, `epsilon * log(wage)`. They give residents, jobs, incomes and rents,
which imply the terms again. The city is closed here; an open one is a rescaling of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from gravest._base._errors import DataError
from gravest.equilibrium._baseline import Baseline
from gravest.inversion._goods import earnings
from gravest.numerics._kernel import log_sum
from gravest.numerics._types import Codes, Floats


@dataclass(frozen=True)
class UrbanParameters:
    epsilon: float
    agglomeration: float
    amenity_spillover: float
    goods_share: float
    labor_share: float
    housing_supply: float
    floor_market: str
    city: str

    @property
    def has_floor_space(self) -> bool:
        return min(self.goods_share, self.labor_share) < 1

    @property
    def is_shared(self) -> bool:
        return self.floor_market == "shared" and max(self.goods_share, self.labor_share) < 1

    @property
    def wage_pass_through(self) -> float:
        """The part of a rise in the wage that is left once the firms' rent responds to it."""
        return 1 / (1 + (1 - self.labor_share) / (1 + self.housing_supply) / self.labor_share)


class State(NamedTuple):
    """Log changes; minus infinity where a quantity vanishes. `homes` is the residential share
    of the spending on floor space that sets each of the two rents.
    """

    residents: Floats
    jobs: Floats
    income: Floats
    rents: tuple[Floats, Floats]
    homes: tuple[Floats | float, Floats | float]
    welfare: Floats


def floor_spending(
    parameters: UrbanParameters, baseline: Baseline, wages: Floats
) -> tuple[Floats, Floats]:
    """What residents and what firms spend on floor space in each location."""
    income, bill = earnings(baseline.pairs, baseline.flow, wages)
    firms = (1 - parameters.labor_share) / parameters.labor_share
    return (1 - parameters.goods_share) * income, firms * bill


class UrbanEquations:
    def __init__(
        self,
        parameters: UrbanParameters,
        baseline: Baseline,
        wages: Floats | None,
        ease: Floats | float,
        shocks: dict[str, Floats],
    ) -> None:
        self.parameters, self.shocks, self.size = parameters, shocks, len(baseline.ids)
        self.kernel = baseline.pairs.kernel(baseline.logs + ease)
        if not self.kernel.filled[0].any():
            raise DataError("The shock closes every pair that has commuters.")
        self.filled = np.concatenate(self.kernel.filled)
        sizes = block_diag(*baseline.totals) * self.filled
        self.weights = sizes.T / sizes.sum(axis=1)
        self.total = np.log(baseline.totals[0].sum())
        wages = np.ones(self.size) if wages is None else np.nan_to_num(wages, nan=1.0)
        income = baseline.totals[0]
        homes = firms = np.zeros(self.size)
        if parameters.has_floor_space:
            homes, firms = floor_spending(parameters, baseline, wages)
            if parameters.goods_share < 1:
                income = homes / (1 - parameters.goods_share)
        with np.errstate(divide="ignore", invalid="ignore"):
            self.log_wages = np.log(wages)
            self.before = [np.log(np.where(x > 0, x, 1)) for x in (*baseline.totals, income)]
            self.uses = [np.log(np.nan_to_num(use / (homes + firms))) for use in (homes, firms)]

    def state(self, points: Floats, members: Codes) -> State:
        origin, destination = np.hsplit(points, 2)
        pull = self.kernel.log_product(origin, axis=1)
        return self._state(origin, destination, self._reach(destination), pull, members)

    def _reach(self, destination: Floats) -> list[Floats]:
        """Each home's sum of destination terms; with housing, also that weighted by wages."""
        p = self.parameters
        weights = [0.0] + [destination / p.epsilon + self.log_wages] * (p.goods_share < 1)
        stacked = np.vstack([destination + weight for weight in weights])
        return np.split(self.kernel.log_product(stacked), len(weights))

    def _state(
        self, origin: Floats, destination: Floats, reach: list[Floats], pull: Floats, members: Codes
    ) -> State:
        p = self.parameters
        growth = log_sum(origin + reach[0]) - self.total
        jobs = destination + pull - growth - self.before[1]
        residents = origin + reach[0] - growth - self.before[0]
        wages, income = destination / p.epsilon, residents
        if p.goods_share < 1:
            income = origin + reach[1] - growth - self.before[2]
        spending: tuple[Floats, Floats] = (income, wages + jobs)
        homes: tuple[Floats | float, Floats | float] = (1.0, 0.0)
        if p.is_shared:
            both = np.logaddexp(self.uses[0] + spending[0], self.uses[1] + spending[1])
            spending, homes = (
                (both, both),
                (np.nan_to_num(np.exp(self.uses[0] + income - both)),) * 2,
            )
        first, second = (
            (each - self.shocks["floor_space"][members]) / (1 + p.housing_supply)
            for each in spending
        )
        return State(residents, jobs, income, (first, second), homes, growth[:, 0] / p.epsilon)

    def __call__(self, points: Floats, members: Codes) -> Floats:
        origin, destination = np.hsplit(points, 2)
        reach = self._reach(destination)
        if not self.parameters.is_shared:
            # Homes do not depend on local jobs, so settle them first. That costs no product
            # with the flows, and halves the iterations.
            state = self._state(origin, destination, reach, self.before[1], members)
            origin = self._improve(np.hstack([origin, destination]), state, members)[:, : self.size]
        pull = self.kernel.log_product(origin, axis=1)
        state = self._state(origin, destination, reach, pull, members)
        return self._improve(np.hstack([origin, destination]), state, members)

    def _improve(self, points: Floats, state: State, members: Codes) -> Floats:
        p = self.parameters
        living = self.shocks["amenity"][members] + p.amenity_spillover * state.residents
        working = self.shocks["productivity"][members] + p.agglomeration * state.jobs
        implied = [
            living - (1 - p.goods_share) * state.rents[0],
            (working - (1 - p.labor_share) * state.rents[1]) / p.labor_share,
        ]
        gaps = np.where(self.filled, p.epsilon * np.hstack(implied) - points, 0)
        # A gap that is the same everywhere moves nobody, so it meets no local response.
        common = np.repeat(gaps @ self.weights, self.size, axis=1)
        first, second = np.hsplit(gaps - common, 2)
        # Solving each location's own response at once leaves only spillovers to iterate on.
        (a, b), (c, d) = own_response(p, state.homes)
        steps = np.hstack([d * first - b * second, a * second - c * first]) / np.tile(
            a * d - b * c, 2 if p.is_shared else 1
        )
        return np.where(self.filled, points + steps + common, 0)


def sensitivities(p: UrbanParameters, homes: tuple) -> list[list]:
    """The elasticities of the two implied terms to residents, jobs, residents' income and the
    wage bill, all in the same location.
    """
    living = -p.epsilon * (1 - p.goods_share) / (1 + p.housing_supply)
    working = -p.epsilon * (1 - p.labor_share) / (1 + p.housing_supply) / p.labor_share
    return [
        [p.epsilon * p.amenity_spillover, 0.0, living * homes[0], living * (1 - homes[0])],
        [
            0.0,
            p.epsilon * p.agglomeration / p.labor_share,
            working * homes[1],
            working * (1 - homes[1]),
        ],
    ]


def own_response(p: UrbanParameters, homes: tuple) -> list[list]:
    """The identity less the derivative of the implied terms in a location's own terms."""
    return [
        [(row == 0) - residents - income, (row == 1) - jobs - bill * (1 + 1 / p.epsilon)]
        for row, (residents, jobs, income, bill) in enumerate(sensitivities(p, homes))
    ]
