"""The trip-chain city's parameters, which may differ by sector or location, and their limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import (
    OptionError,
    listing,
    require_between,
    require_choice,
    warn,
)
from gravest.data.parse._ids import id_text, nonnegative_series
from gravest.numerics._types import Floats

from ._routes import ByLocation, Service

BySector: TypeAlias = float | Mapping[str, float] | pd.Series


def by_sector(
    values: BySector, names: Sequence[str], what: str, default: float | None = None
) -> list[float]:
    """Without a `default`, a mapping must list every sector."""
    if not isinstance(values, Mapping | pd.Series):
        return [values] * len(names)
    named = {id_text(name): value for name, value in values.items()}
    if set(named) - set(names) or (default is None and set(names) - set(named)):
        raise OptionError(
            f"{what} is a number, or is by sector with the keys {listing(names, 10) or 'none'}; "
            f"it has {listing(named, 10) or 'none'}."
        )
    return [named[name] if default is None else named.get(name, default) for name in names]


@dataclass(frozen=True, eq=False, kw_only=True)
class ChainParameters:
    """Columns have a row for each service; `labor_shares` and `sigma` end with the traded one."""

    commuting_decay: float
    epsilon: float
    residence_elasticity: float
    service_elasticity: Floats
    goods_share: float
    labor_shares: Floats
    housing_supply: Floats
    agglomeration: float
    amenity_spillover: float
    sigma: Floats
    city: str
    # As they were given, for `parameters`.
    keywords: dict[str, Any]

    @classmethod
    def of(cls, services: Mapping[str, Service], ids: pd.Index, **given: Any) -> "ChainParameters":
        """From the model's keywords, once they are in range."""
        for name in ("commuting_decay", "epsilon", "residence_elasticity"):
            require_between(name, given[name], 0)
        for name in ("goods_share", "labor_share"):
            require_between(name, given[name], 0, 1, closed="high")
        total = "The services' total share, which is part of goods_share,"
        spent = sum(service.share for service in services.values())
        require_between(total, spent, 0, given["goods_share"], "low high")
        require_choice("city", given["city"], ["closed", "open"])
        names = list(services)
        shares = _column(given, "service_labor_share", names, high=1)
        plain = {each.name: given[each.name] for each in fields(cls) if each.name in given}
        arrays: dict[str, Any] = {
            "service_elasticity": _column(given, "service_elasticity", names),
            "labor_shares": np.vstack([shares, given["labor_share"]]),
            "housing_supply": _supply(given["housing_supply"], ids),
            "sigma": _sigma(given["sigma"], names),
        }
        p = cls(**plain | arrays, keywords=given)
        _check_spillovers(p, [*names, "traded"])
        return p

    def by_keyword(self, services: Sequence[str], ids: pd.Index) -> dict[str, Any]:
        """For a city with all of its `services`, or with none. What is uniform is a number."""
        named = dict(self.keywords)
        for name in ("service_elasticity", "service_labor_share", "sigma"):
            if isinstance(values := named[name], Mapping | pd.Series):
                own = {id_text(k): v for k, v in values.items()}
                own = {k: v for k, v in own.items() if k in (*services, "traded")}
                is_uniform = name != "sigma" and len(set(own.values())) == 1
                named[name] = next(iter(own.values())) if is_uniform else own
        if not services and np.isscalar(named["sigma"]):
            named["sigma"] = None
        if not np.isscalar(named["housing_supply"]):
            named["housing_supply"] = pd.Series(self.housing_supply, ids, name="housing_supply")
        return named

    @property
    def mobility(self) -> float:
        """The elasticity of residents in E.5, once their own spillover (E.14) has played out."""
        return self.residence_elasticity / (1 - self.residence_elasticity * self.amenity_spillover)

    @property
    def variety(self) -> Floats:
        """C.3: the elasticity of a sector's productivity to its composite input."""
        return 1 / (self.sigma - 1)

    @property
    def variety_feedback(self) -> Floats:
        """How much of a rise in a sector's unit cost the varieties of the new workers make up."""
        return self.variety * (self.epsilon / self.labor_shares - 1)

    @property
    def price_response(self) -> Floats:
        """How fast a place's excess demand for a service falls with one variety's price."""
        demand = self.service_elasticity * (1 - self.variety_feedback[:-1])
        return demand + self.epsilon / self.labor_shares[:-1]


def _column(given: Mapping[str, Any], name: str, names: list[str], high: float = np.inf) -> Floats:
    values = by_sector(given[name], names, name)
    for value in values if isinstance(given[name], Mapping | pd.Series) else [given[name]]:
        require_between(name, value, 0, high, closed="high" if high == 1 else "")
    return np.reshape(values, (-1, 1)).astype(np.float64)


def _supply(given: ByLocation, ids: pd.Index) -> Floats:
    if not isinstance(given, Mapping | pd.Series):
        require_between("housing_supply", given, 0, closed="low")
    return nonnegative_series(given, ids, "housing_supply").to_numpy()


def _sigma(given: BySector | None, services: list[str]) -> Floats:
    if given is not None and not isinstance(given, Mapping | pd.Series):
        if given != np.inf:
            require_between("sigma", given, 1)
        if not services:
            warn("One sigma is that of services, and there are none. Write {'traded': sigma}.")
        given = dict.fromkeys(services, given)
    values = by_sector({} if given is None else given, [*services, "traded"], "sigma", np.inf)
    for value in values:
        if value != np.inf:
            require_between("sigma", value, 1)
    return np.array(values, dtype=np.float64)[:, None]


def _check_spillovers(p: ChainParameters, sectors: list[str]) -> None:
    """Beyond these, a place's own spillover outruns what limits it at given rents."""
    require_between("agglomeration", p.agglomeration, -np.inf, p.labor_shares.min() / p.epsilon)
    require_between("amenity_spillover", p.amenity_spillover, -np.inf, 1 / p.residence_elasticity)
    supply = p.epsilon / p.labor_shares.ravel()
    room = 1 + np.append(supply[:-1] / p.service_elasticity.ravel(), 0)
    for sector, sigma, least in zip(sectors, p.sigma.ravel(), 1 + (supply - 1) / room, strict=True):
        if sigma <= least:
            raise OptionError(
                f"sigma must be above {least:.4g} for {sector}, not {sigma:g}. Otherwise love of "
                "variety draws the whole sector to one place."
            )


class SizeElasticities(NamedTuple):
    """To the population: by service for one variety's price, and one number for the others."""

    prices: Floats
    rents: float
    workforce: float
    welfare: float


def size_elasticities(p: ChainParameters, shares: Floats, floor: Floats) -> SizeElasticities:
    """If all wages grew alike. That is exact with one supply elasticity, and otherwise uses the
    mean of the rents' response, weighted by the value of each location's `floor` space.
    """
    to_spending = np.average(1 / (1 + p.housing_supply), weights=floor)
    beta, variety = p.labor_shares, p.variety
    # Unit costs are `from_size + from_wage * wage`, and the composite input is 1 + wage - costs.
    from_size = (1 - beta) * to_spending
    from_wage = beta + from_size
    rising = from_wage - variety * (1 - from_wage)
    falling = p.agglomeration + variety * (1 - from_size) - from_size
    wage = (falling[-1] / rising[-1]).item()
    rent = float(to_spending * (1 + wage))
    indices = (rising * wage - falling)[:-1].ravel()
    welfare = p.amenity_spillover + wage - shares @ indices - (1 - p.goods_share) * rent
    prices = (from_size + from_wage * wage - p.agglomeration)[:-1]
    return SizeElasticities(prices, rent, 1 + (1 - p.epsilon) * wage, float(welfare))
