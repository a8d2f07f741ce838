"""A city that people enter and leave is a closed one, rescaled until its size suits its welfare."""

import math
from typing import Any, NamedTuple

from gravest._base._errors import OptionError, require_between, require_choice


class Scale(NamedTuple):
    """Elasticities to the city's size (Bamba's Lemma 1 and Corollary 1, with services).

    `migration` is that of its size to welfare: zero in a closed city, and infinite in an open one.
    """

    wage: float
    rent: float
    service_price: float
    welfare: float
    migration: float

    @classmethod
    def of(
        cls, p: Any, services: float = 0.0, service_labor_share: float = 1.0, migration: float = 0.0
    ) -> "Scale":
        """`p` are a city's parameters, and `services` their share of spending."""
        rent = (p.labor_share + p.agglomeration) / (1 + p.labor_share * p.housing_supply)
        wage = (1 + p.housing_supply) * rent - 1
        price = service_labor_share * wage + (1 - service_labor_share) * rent - p.agglomeration
        welfare = p.amenity_spillover + wage - services * price - (1 - p.goods_share) * rent
        require_choice("city", p.city, ["closed", "open"])
        if migration != math.inf:
            require_between("migration_elasticity", migration, 0, closed="low")
        if p.city == "open" and 0 < migration < math.inf:
            raise OptionError(
                "An open city has an infinite migration_elasticity. For a finite one, leave out "
                "city."
            )
        scale = cls(wage, rent, price, welfare, math.inf if p.city == "open" else migration)
        if scale.is_open and welfare > -1e-12:
            raise OptionError(
                "An open city has a stable size only if welfare falls as it grows, but here the "
                f"elasticity is {welfare:z.3g}. Lower the spillovers or housing_supply, or add "
                "floor space."
            )
        if not scale.is_open and migration * welfare > 1 - 1e-12:
            raise OptionError(
                f"Welfare rises with the city's size with elasticity {welfare:.3g}, so that size "
                f"is stable only if migration_elasticity is below {1 / welfare:.3g}."
            )
        return scale

    @property
    def is_open(self) -> bool:
        return self.migration == math.inf

    def growth(self, closed_welfare: Any) -> Any:
        """The log change in size, given that in the closed city's welfare."""
        if not self.migration:
            return 0 * abs(closed_welfare)
        return closed_welfare / (1 / self.migration - self.welfare)

    def gain(self, closed_welfare: Any) -> Any:
        """The log change in welfare that is left once people have moved."""
        return closed_welfare / (1 - self.migration * self.welfare)
