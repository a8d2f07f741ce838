"""What the equations take as given: parameters, and the baseline at the new commuting costs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError
from gravest.equilibrium._baseline import Baseline
from gravest.inversion._goods import earnings
from gravest.numerics._kernel import PairOperator
from gravest.numerics._types import Floats


class Uses(NamedTuple):
    """A value by location for each use of floor space."""

    homes: Floats
    firms: Floats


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

    def by_market(self, values: Uses) -> dict[str, Floats]:
        """One value for each floor market that the city has, under the name of its rent."""
        if self.goods_share == 1:
            return {"rent": values.firms} if self.has_floor_space else {}
        if self.labor_share == 1 or self.is_shared:
            return {"rent": values.homes}
        return {"rent": values.homes, "commercial_rent": values.firms}


def floor_spending(p: UrbanParameters, baseline: Baseline, wages: Floats) -> Uses:
    income, wage_bill = earnings(baseline.pairs, baseline.flow, wages)
    return Uses((1 - p.goods_share) * income, (1 - p.labor_share) / p.labor_share * wage_bill)


class City:
    """`commutes` holds `L d^−theta`. The log of a total that is zero is held as zero."""

    def __init__(
        self, p: UrbanParameters, baseline: Baseline, wages: Floats | None, ease: Floats | float
    ) -> None:
        self.parameters = p
        self.commutes: PairOperator = baseline.pairs.kernel(baseline.logs + ease)
        self.has_residents, self.has_jobs = self.commutes.filled
        if not self.has_residents.any():
            raise DataError("The shock closes every pair that has commuters.")
        self.residents, self.employment = baseline.totals
        wages = np.ones(len(baseline.ids)) if wages is None else np.nan_to_num(wages, nan=1.0)
        homes = firms = np.zeros_like(wages)
        if p.has_floor_space:
            homes, firms = floor_spending(p, baseline, wages)
        self.log_population = np.log(self.residents.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            self.log_wages = np.log(wages)
            self.log_residents, self.log_employment, self.log_income = (
                np.log(np.where(total > 0, total, 1))
                for total in (self.residents, self.employment, homes / (1 - p.goods_share))
            )
            self.log_floor_shares = Uses(*np.log(np.nan_to_num([homes, firms] / (homes + firms))))
