"""What the equations take as given: parameters, and the baseline at the new costs and times."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError, OptionError, require_between, require_choice
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._open_city import Scale
from gravest.inversion._goods import earnings
from gravest.numerics._kernel import PairOperator
from gravest.numerics._types import Floats

from ._spillovers import Geography, Spillover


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
    housing_supply: Floats | float
    floor_market: str
    city: str
    migration_elasticity: float = 0.0
    agglomeration_decay: float | None = None
    amenity_decay: float | None = None
    time_decay: float | None = None
    housing_responds_to: str | None = None

    def check(self) -> None:
        require_between("epsilon", self.epsilon, 0)
        for name in ("agglomeration", "amenity_spillover"):
            require_between(name, getattr(self, name), -np.inf)
        for name in ("goods_share", "labor_share"):
            require_between(name, getattr(self, name), 0, 1, closed="high")
        if not self.supply_varies:
            require_between("housing_supply", self.housing_supply, 0, closed="low")
        for name in ("agglomeration_decay", "amenity_decay", "time_decay"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0)
        require_choice("floor_market", self.floor_market, ["shared", "separate"])
        if (rent := self.housing_responds_to) is not None:
            require_choice("housing_responds_to", rent, ["real_rent", "nominal_rent"])

    @property
    def has_floor_space(self) -> bool:
        return min(self.goods_share, self.labor_share) < 1

    @property
    def is_shared(self) -> bool:
        return self.floor_market == "shared" and max(self.goods_share, self.labor_share) < 1

    @property
    def supply_varies(self) -> bool:
        return isinstance(self.housing_supply, np.ndarray)

    @property
    def spillovers_travel(self) -> bool:
        return self.agglomeration_decay is not None or self.amenity_decay is not None

    def by_market(self, values: Uses) -> dict[str, Floats]:
        """One value for each floor market that the city has, under the name of its rent."""
        if self.goods_share == 1:
            return {"rent": values.firms} if self.has_floor_space else {}
        if self.labor_share == 1 or self.is_shared:
            return {"rent": values.homes}
        return {"rent": values.homes, "commercial_rent": values.firms}


@dataclass(frozen=True, eq=False)
class Observed:
    """A city's baseline. Wages and rents are None where they are neither given nor implied."""

    parameters: UrbanParameters
    baseline: Baseline
    geography: Geography
    wages: Floats | None = None
    rents: Uses | None = None

    def floor_spending(self) -> Uses:
        """Without wages only firms use floor space, and only their own location's share matters."""
        p, baseline = self.parameters, self.baseline
        if not p.has_floor_space:
            return Uses(*np.zeros((2, len(baseline.ids))))
        income, wage_bill = earnings(baseline.pairs, baseline.flow, self.known_wages)
        return Uses((1 - p.goods_share) * income, (1 - p.labor_share) / p.labor_share * wage_bill)

    @property
    def known_wages(self) -> Floats:
        size = len(self.baseline.ids)
        return np.ones(size) if self.wages is None else np.nan_to_num(self.wages, nan=1.0)

    def scale(self) -> tuple[Scale, Floats | float]:
        """How the city would grow at the mean supply elasticity, and each one's excess over it."""
        p, mean = self.parameters, self.parameters.housing_supply
        if p.supply_varies:
            spent = np.add(*self.floor_spending())
            if not spent.any():
                raise OptionError(f"housing_supply needs floor space: {SET_A_SHARE}")
            mean = float(np.average(mean, weights=spent))
        scale = Scale.of(replace(p, housing_supply=mean), migration=p.migration_elasticity)
        return scale, p.housing_supply - mean


SET_A_SHARE = "set goods_share or labor_share below one."


class City:
    """`commutes` holds `L d^−theta`. The log of a total that is zero is held as zero."""

    def __init__(
        self, old: Observed, ease: Floats | float = 0.0, geography: Geography | None = None
    ) -> None:
        p, baseline = old.parameters, old.baseline
        self.parameters = p
        self.geography = new = geography or old.geography
        self.commutes: PairOperator = baseline.pairs.kernel(baseline.logs + ease)
        self.has_residents, self.has_jobs = self.commutes.filled
        if not self.has_residents.any():
            raise DataError("The shock closes every pair that has commuters.")
        self.residents, self.employment = baseline.totals
        self.neighbours = Spillover.of(old.geography, new, p.amenity_decay, self.residents)
        self.colleagues = Spillover.of(old.geography, new, p.agglomeration_decay, self.employment)
        self.scale, self.extra_supply = old.scale()
        self.floor_spending = homes, firms = old.floor_spending()
        self.log_population = np.log(self.residents.sum())
        with np.errstate(divide="ignore", invalid="ignore"):
            self.log_wages = np.log(old.known_wages)
            self.log_residents, self.log_employment, self.log_income = (
                np.log(np.where(total > 0, total, 1))
                for total in (self.residents, self.employment, homes / (1 - p.goods_share))
            )
            self.log_floor_shares = Uses(*np.log(np.nan_to_num([homes, firms] / (homes + firms))))
