"""One equilibrium of the trade and commuting model, in levels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    listing,
    require_between,
    require_choice,
    warn,
)
from gravest.equilibrium._baseline import Baseline
from gravest.inversion import _goods
from gravest.inversion._goods import LocationValues, PairValues
from gravest.numerics._kernel import PairOperator
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Tiled


class Accounts(NamedTuple):
    """Output of traded goods, demand for them, and spending on land.

    `capacity` is the output if all workers made traded goods, and `spare` what is left of it
    after the non-traded ones. That can be negative away from an equilibrium.
    """

    output: Floats
    demand: Floats
    land: Floats
    capacity: Floats
    spare: Floats


class MarketShares(NamedTuple):
    """Of each seller. The `mean` is over all markets, weighted by its sales."""

    of_home_market: Floats
    sold_at_home: Floats
    mean: Floats


@dataclass(frozen=True)
class RegionalParameters:
    epsilon: float
    sigma: float
    goods_share: float
    housing_supply: LocationValues = 0.0
    agglomeration: float = 0.0
    trade_model: str = "krugman"
    congestion: float = 0.0
    nontraded_share: float = 0.0
    land_share: float = 0.0
    capital_share: float = 0.0
    intermediate_share: float = 0.0
    effective_labor: str | None = None
    landowners: str = "local"
    numeraire: str = "income"
    housing_responds_to: str | None = None
    substitution: float | None = None

    def __post_init__(self) -> None:
        require_between("epsilon", self.epsilon, 0)
        require_between("sigma", self.sigma, 1)
        require_between("goods_share", self.goods_share, 0, 1, closed="high")
        require_between("agglomeration", self.agglomeration, -np.inf)
        require_between("congestion", self.congestion, -1)
        require_between("nontraded_share", self.nontraded_share, 0, self.goods_share, closed="low")
        for name in ("land_share", "capital_share", "intermediate_share"):
            require_between(name, getattr(self, name), 0, 1, closed="low")
        require_between("Labour's share, which the other inputs leave,", self.labor_share, 0)
        require_choice("trade_model", self.trade_model, ["krugman", "armington", "eaton_kortum"])
        require_choice("landowners", self.landowners, ["local", "portfolio"])
        require_choice("numeraire", self.numeraire, ["income", "mean_wage"])
        if self.substitution is not None:
            require_between("substitution", self.substitution, 0)
        if (rent := self.housing_responds_to) is not None:
            require_choice("housing_responds_to", rent, ["real_rent", "nominal_rent"])
        if self.effective_labor is not None:
            require_choice("effective_labor", self.effective_labor, ["draws", "commuting"])
        if self.effective_labor == "draws" and self.flow_elasticity <= 1:
            raise OptionError("Draws of labour have a mean only if epsilon exceeds 1 + congestion.")

    @property
    def labor_share(self) -> float:
        return 1 - self.land_share - self.capital_share - self.intermediate_share

    @property
    def traded_share(self) -> float:
        return self.goods_share - self.nontraded_share

    @property
    def flow_elasticity(self) -> float:
        """Of commuters to the real wage, once congestion has responded (B.112)."""
        return self.epsilon / (1 + self.congestion)

    @property
    def variety(self) -> float:
        """The elasticity of a seller's market shares to its number of firms."""
        return float(self.trade_model == "krugman")

    @property
    def cost_power(self) -> float:
        """Minus the elasticity of market shares to unit costs, given the value of output."""
        return self.sigma - 1 + self.variety

    @property
    def productivity_power(self) -> float:
        return 1.0 if self.trade_model == "eaton_kortum" else self.sigma - 1

    @property
    def housing_ratio(self) -> float:
        """Spending on housing over income plus deficit. With a portfolio, rents are spent too."""
        return (1 - self.goods_share) / (self.goods_share if self.landowners == "portfolio" else 1)

    def building_cost(self, prices: Floats, wages: Floats) -> Floats:
        """What builders compare the rent with, in logs: the price of residents' goods, or money."""
        if self.housing_responds_to != "real_rent":
            return np.zeros_like(prices)
        return (self.traded_share * prices + self.nontraded_share * wages) / self.goods_share

    def accounts(self, bill: Floats, spending: Floats) -> Accounts:
        """From wage bills and residents' spending. Owners of land and capital buy local goods."""
        local = self.nontraded_share / self.goods_share
        owners = self.land_share + self.capital_share
        if self.labor_share == 1 and not local:
            return Accounts(bill, spending, self.housing_ratio * spending, bill, bill)
        capacity, spare = np.array([bill, bill - local * spending]) / (
            self.labor_share + local * owners
        )
        output = np.maximum(spare, 0)
        demand = (1 - local) * (spending + owners * output) + self.intermediate_share * output
        land = self.housing_ratio * spending + self.land_share * output
        return Accounts(output, demand, land, capacity, spare)


@dataclass(frozen=True, eq=False)
class Economy:
    """`wages` are per unit of labour, and `labor` is those units by pair. Seller i's share of
    market n is proportional to `sellers[i] * kernel[i, n]`; `advantage` is that term without the
    number of firms. `portfolio` is what a location pays into the fund, over its spending.
    """

    parameters: RegionalParameters
    baseline: Baseline
    wages: Floats
    labor: PairValues
    deficits: Floats
    housing_supply: Floats
    kernel: PairValues
    advantage: Floats
    land: Floats
    portfolio: Floats | None = None
    # Whether agglomeration responds to a workplace's labour, and not to its number of jobs.
    labor_spillovers: bool = False
    # The supply of housing is `land * (rents / building_cost)**housing_supply`.
    building_cost: Floats | float = 1.0
    # With several types of worker, each one's commuters, wages and labour.
    groups: Mapping[Hashable, "Economy"] = field(default_factory=dict)

    def calibrated(self) -> "Economy":
        """Fill in the sellers' terms, the cost of building and the portfolio."""
        p, output = self.parameters, self.accounts.output
        if p.nontraded_share and (short := (output <= 0) & (self.bill + self.spending > 0)).any():
            raise DataError(
                f"The workers of {listing(self.baseline.ids[short])} are too few to make the "
                "non-traded goods bought there. Lower nontraded_share, or use larger locations."
            )
        firms = np.where(output > 0, output, 1) ** p.variety
        advantage = _goods.seller_terms(self.kernel, output, self.accounts.demand) / firms
        economy = replace(self, advantage=advantage)
        if p.housing_responds_to == "real_rent":
            prices = _goods.price_columns(self.kernel, economy.sellers, p.sigma)["price_index"]
            logs = p.building_cost(np.log(np.nan_to_num(prices, nan=1.0)), np.log(self.wages))
            economy = replace(economy, building_cost=np.exp(logs))
        if p.landowners != "portfolio":
            return economy
        rates = _goods.portfolio_rates(self.deficits, self.baseline.totals[0], self.spending)
        if (beyond := rates > p.housing_ratio).any():
            warn(
                f"To match the deficits, {listing(self.baseline.ids[beyond])} must pay more than "
                "all rents into the portfolio."
            )
        return replace(economy, portfolio=rates)

    @property
    def unknowns(self) -> int:
        """Each location's attraction and wages, and its prices if firms' costs depend on them."""
        p = self.parameters
        firms_rent = p.land_share and p.housing_responds_to == "real_rent"
        return (2 + len(self.groups) + bool(p.intermediate_share or firms_rent)) * len(self.wages)

    @cached_property
    def population(self) -> float:
        return self.baseline.totals[0].sum()

    @cached_property
    def bill(self) -> Floats:
        return self.wages * self.baseline.sum_by(1, self.labor)

    @cached_property
    def income(self) -> Floats:
        return self.baseline.sum_by(0, self.labor * self.baseline.pairs.spread(1, self.wages))

    @cached_property
    def spending(self) -> Floats:
        return self.income + self.deficits

    @cached_property
    def accounts(self) -> Accounts:
        return self.parameters.accounts(self.bill, self.spending)

    @cached_property
    def rents(self) -> Floats:
        spent = np.where(self.accounts.land > 0, self.accounts.land, np.nan)
        real = (spent / self.building_cost / self.land) ** (1 / (1 + self.housing_supply))
        return real * self.building_cost

    def land_at(self, rents: Floats) -> Floats:
        """The land at which these rents clear its market."""
        return self.accounts.land / rents / (rents / self.building_cost) ** self.housing_supply

    @cached_property
    def responses(self) -> dict[tuple[float | None, bytes], Any]:
        """The last local elasticities, which the comparison with regressions needs again."""
        return {}

    @cached_property
    def counts_units(self) -> bool:
        """Whether labour has to be followed apart from people."""
        flow = self.baseline.flow
        same = self.labor is flow or (isinstance(flow, np.ndarray) and (self.labor == flow).all())
        return bool(self.parameters.effective_labor) or not same

    @cached_property
    def sellers(self) -> Floats:
        return self.advantage * self.accounts.output**self.parameters.variety

    @cached_property
    def supply(self) -> Floats:
        """Each market's price index, to the power `1 - sigma`."""
        return self.sellers @ self.kernel

    @cached_property
    def commuters(self) -> PairOperator:
        return self.baseline.pairs.kernel(self.baseline.logs)

    def units(self, change: Floats | float | None = None) -> PairOperator:
        """Labour by pair, after a change in its logs."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.labor)
        return self.baseline.pairs.kernel(logs if change is None else logs + change)

    @cached_property
    def market_shares(self) -> MarketShares:
        return market_shares(self.kernel, self.sellers, self.accounts.demand)

    def trade(self) -> Floats:
        buyers = self.accounts.demand / np.maximum(self.supply, np.finfo(float).tiny)
        return self.sellers[:, None] * self.kernel * buyers

    def fundamentals(self) -> pd.DataFrame:
        p = self.parameters
        residents, jobs = self.baseline.totals
        prices = _goods.price_columns(self.kernel, self.sellers, p.sigma)
        wages, index = np.where(jobs > 0, self.wages, np.nan), prices["price_index"]
        with np.errstate(divide="ignore", invalid="ignore"):
            cost = wages**p.labor_share * self.rents**p.land_share * index**p.intermediate_share
            goods = index**p.traded_share * wages**p.nontraded_share
            scale = np.log(self.bill / wages if self.labor_spillovers else jobs)
            productivity = _goods.seller_productivity(
                self.advantage, cost, p.cost_power, p.productivity_power, p.agglomeration * scale
            )
            table = {
                "residents": residents,
                "employment": jobs,
                "wage": wages,
                "income": self.income / residents,
                "deficit": self.deficits,
                "productivity": productivity,
                **prices,
                "rent": self.rents,
                "land": self.land,
                "living_cost": goods * self.rents ** (1 - p.goods_share),
            }
            if self.portfolio is not None:
                table["portfolio_share"] = self.portfolio / p.housing_ratio
        return pd.DataFrame(table, self.baseline.ids)


def market_shares(kernel: PairValues, sellers: Floats, demand: Floats) -> MarketShares:
    supply = np.maximum(sellers @ kernel, 1e-150)
    buyers, own = demand / supply, kernel.diagonal()
    reach = np.maximum(kernel @ buyers, np.finfo(float).tiny)
    if isinstance(kernel, Tiled):
        squares = np.square(kernel) @ (buyers / supply)
    else:
        squares = np.einsum("in,in,n->i", kernel, kernel, buyers / supply)
    return MarketShares(sellers * own / supply, own * buyers / reach, sellers * squares / reach)
