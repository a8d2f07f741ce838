"""An open city is a closed one, rescaled until welfare is back at its old level."""

from typing import Any, NamedTuple

from gravest._base._errors import OptionError, require_choice


class Scale(NamedTuple):
    """Elasticities to the city's size (Bamba's Lemma 1 and Corollary 1, with services)."""

    wage: float
    rent: float
    service_price: float
    welfare: float
    is_open: bool

    @classmethod
    def of(cls, p: Any, services: float = 0.0, service_labor_share: float = 1.0) -> "Scale":
        """`p` are a city's parameters, and `services` their share of spending."""
        rent = (p.labor_share + p.agglomeration) / (1 + p.labor_share * p.housing_supply)
        wage = (1 + p.housing_supply) * rent - 1
        price = service_labor_share * wage + (1 - service_labor_share) * rent - p.agglomeration
        welfare = p.amenity_spillover + wage - services * price - (1 - p.goods_share) * rent
        require_choice("city", p.city, ["closed", "open"])
        if p.city == "open" and welfare > -1e-12:
            raise OptionError(
                "An open city has a stable size only if welfare falls as it grows, but here the "
                f"elasticity is {welfare:z.3g}. Lower the spillovers or housing_supply, or add "
                "floor space."
            )
        return cls(wage, rent, price, welfare, p.city == "open")

    def growth(self, closed_welfare: Any) -> Any:
        """The log change in size, given that in the closed city's welfare."""
        return -closed_welfare / self.welfare if self.is_open else 0 * abs(closed_welfare)
