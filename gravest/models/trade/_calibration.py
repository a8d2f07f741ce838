"""What the equations take as given: the baseline's accounts, and its flows under a shock."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, listing
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import market_codes
from gravest.numerics._types import Codes, Floats, Mask

from ._sums import PairCells, PairSums, PairValues


class Markets:
    """A market is a country's sector. Values by market have countries in rows.

    `sellers`, `buyers`, `sector` and `abroad` have an entry for each row of the flows.
    """

    def __init__(self, baseline: Baseline) -> None:
        self.origins, self.destinations = baseline.ends
        self.ids = baseline.ids
        self.sectors = baseline.table.sectors
        self.shape = len(self.ids), max(1, len(self.sectors))
        self.size = self.shape[0] * self.shape[1]
        self.sellers, self.buyers = market_codes(baseline.table)
        self.sector = self.sellers % self.shape[1]
        self.abroad = self.origins != self.destinations
        self._trading: Trading | None = None

    @cached_property
    def index(self) -> pd.Index:
        if not self.sectors:
            return self.ids
        return pd.MultiIndex.from_product([self.ids, self.sectors], names=["id", "sector"])

    def trading(self, rows: Codes) -> "Trading":
        """Equilibria of one model nearly always have the same rows, and then share them."""
        if (known := self._trading) is None or not np.array_equal(known.rows, rows):
            known = self._trading = Trading(self, rows)
        return known

    def total(self, codes: Codes, values: Floats) -> Floats:
        return (
            np.bincount(codes, values, self.size).astype(np.float64, copy=False).reshape(self.shape)
        )

    def names(self, marked: Mask) -> str:
        """Some markets, for a message."""
        found = self.index[marked.ravel()]
        return listing(
            [f"{sector} in {place}" for place, sector in found] if self.sectors else found
        )


class Shares(NamedTuple):
    """Of a sector's costs, `[country, sector]` and `[country, sector, input]`, and of income."""

    value_added: Floats
    inputs: Floats
    final_demand: Floats


class Trading(PairCells):
    """The `rows` that have a flow, with their markets. Only these ever trade."""

    def __init__(self, markets: Markets, rows: Codes) -> None:
        super().__init__(markets.sellers[rows], markets.buyers[rows], markets.shape)
        self.rows = rows
        self.abroad = markets.abroad[rows]
        self.sector = markets.sector[rows]
        self.at_home = np.flatnonzero(~self.abroad)
        self.blocs = blocs_of(markets, rows)


@dataclass(frozen=True, eq=False)
class Economy:
    """`sigma` is by sector, and `rates` are tariffs by row. Without `links`, labour makes all."""

    baseline: Baseline
    markets: Markets
    sigma: Floats
    deficit_rule: str
    rates: Floats
    links: Shares | None = None

    @cached_property
    def trading(self) -> Trading:
        return self.markets.trading(np.flatnonzero(self.baseline.flow > 0))

    @cached_property
    def flow(self) -> Floats:
        """Of the rows that trade, as are `logs` and `tariff_logs`."""
        return self.baseline.flow[self.trading.rows]

    @cached_property
    def logs(self) -> Floats:
        return np.log(self.flow)

    @cached_property
    def tariff_logs(self) -> Floats:
        """`log(1 + rate)`."""
        return np.log1p(self.rates[self.trading.rows])

    @cached_property
    def sales(self) -> Floats:
        return self.markets.total(self.trading.sellers, self.flow)

    @cached_property
    def purchases(self) -> Floats:
        """Net of tariffs, as the flows are."""
        return self.markets.total(self.trading.buyers, self.flow)

    @cached_property
    def revenue(self) -> Floats:
        return self.markets.total(self.trading.buyers, self.flow * self.rates[self.trading.rows])

    @cached_property
    def spending(self) -> Floats:
        return self.purchases + self.revenue

    @cached_property
    def exports(self) -> Floats:
        return self.markets.total(self.trading.sellers, self.flow * self.trading.abroad)

    @cached_property
    def imports(self) -> Floats:
        return self.markets.total(self.trading.buyers, self.flow * self.trading.abroad)

    @cached_property
    def value_added(self) -> Floats:
        return self.sales if self.links is None else self.links.value_added * self.sales

    @cached_property
    def earnings(self) -> Floats:
        return self.value_added.sum(axis=1)

    @cached_property
    def deficits(self) -> Floats:
        return self.purchases.sum(axis=1) - self.sales.sum(axis=1)

    @cached_property
    def income(self) -> Floats:
        return self.earnings + self.revenue.sum(axis=1) + self.deficits

    @cached_property
    def final_shares(self) -> Floats:
        if self.links is not None:
            return self.links.final_demand
        return share_of(self.spending, self.spending.sum(axis=1, keepdims=True))

    @cached_property
    def domestic_multipliers(self) -> Floats:
        """Each country's Leontief inverse in its own goods, `[country, sector, input]`."""
        assert self.links is not None
        at_home = share_of(self.purchases - self.imports, self.spending)
        # Just short of the whole, as a closed sector without value added would have no inverse.
        own_inputs = (1 - 1e-6) * self.links.inputs * at_home[:, None, :]
        return np.asarray(np.linalg.inv(np.eye(self.markets.shape[1]) - own_inputs), np.float64)

    def price_level(self, logs: Floats, reference: str | None) -> Floats:
        """In each sector, the reference's value, or else the mean weighted by spending."""
        weights = share_of(self.spending, self.spending.sum(axis=0))
        mean = (np.where(weights > 0, logs, 0) * weights).sum(axis=0)
        if reference is None:
            return mean
        row = self.markets.ids.get_loc(reference)
        return np.where(weights[row] > 0, logs[row], mean)


def share_of(part: Floats, whole: Floats) -> Floats:
    """Zero where there is no whole."""
    return part / np.where(whole != 0, whole, np.inf)


def blocs_of(markets: Markets, rows: Codes) -> Codes:
    """A number for each group of countries that these rows link."""
    ends, size = (markets.origins[rows], markets.destinations[rows]), len(markets.ids)
    links = sparse.coo_array((np.ones(len(rows)), ends), (size, size))
    return csgraph.connected_components(links, directed=False)[1]


class World:
    """The baseline's flows at new trade costs and tariffs, before any price responds.

    `ease` is `(1 − sigma) log t` and `tariff` is `log k`, by row; `deficits` are added amounts.
    `logs` has `X t^(1 − sigma) k^(−sigma)` for the rows that trade: `abroad` holds those between
    countries, and `domestic` those within each. `with_tariffs` has all, times `1 + tau'`.
    """

    def __init__(
        self,
        economy: Economy,
        ease: Floats | float = 0.0,
        tariff: Floats | float = 0.0,
        deficits: Floats | float = 0.0,
    ) -> None:
        markets, trading = economy.markets, economy.trading
        self.economy = economy
        self.sigma = economy.sigma
        self.has_fixed_deficits = economy.deficit_rule == "additive"
        self.deficits = economy.deficits + deficits
        self.buys = economy.spending > 0
        self.log_spending = np.log(np.where(self.buys, economy.spending, 1))
        self.ease, tariff = (
            each[trading.rows] if isinstance(each, np.ndarray) else each for each in (ease, tariff)
        )
        self.logs = economy.logs + self.ease - self.sigma[trading.sector] * tariff
        self.tariff_logs = economy.tariff_logs + tariff
        abroad = PairValues(trading, np.where(trading.abroad, self.logs, -np.inf))
        self.abroad: PairSums = abroad
        self.with_tariffs: PairSums | None = None
        if self.tariff_logs.any():
            self.with_tariffs = PairValues(trading, self.logs + self.tariff_logs)
        self.domestic = np.full(markets.shape, -np.inf)
        self.domestic.flat[trading.sellers[trading.at_home]] = self.logs[trading.at_home]
        self._exports = abroad.sells
        self._imports = abroad.buys
        self.is_open = (abroad.sells | abroad.buys).any(axis=1)
        is_closed = np.isneginf(self.logs)
        self.bloc = (
            blocs_of(markets, trading.rows[~is_closed]) if is_closed.any() else trading.blocs
        )
        self._members = None
        if self.bloc.any():
            size = len(markets.ids)
            self._members = sparse.csr_array((np.ones(size), (np.arange(size), self.bloc)))
        self.bloc_earnings = self.bloc_total(economy.earnings)

    def bloc_total(self, values: Floats) -> Floats:
        """Blocs that do not trade with each other have a numeraire and a budget each."""
        if self._members is None:
            return values.sum(axis=-1, keepdims=True)
        return (values @ self._members)[..., self.bloc]

    def require_feasible(self) -> None:
        exports, imports = self._exports, self._imports
        economy, at_home = self.economy, self.domestic > -np.inf
        ids = economy.markets.ids
        if (stranded := economy.sales.any(axis=1) & ~(exports | at_home).any(axis=1)).any():
            raise DataError(f"The shock leaves {listing(ids[stranded])} nowhere to sell.")
        if (stranded := self.buys & ~imports & ~at_home).any():
            raise DataError(f"The shock leaves {economy.markets.names(stranded)} nowhere to buy.")
        unbalanced = np.abs(self.bloc_total(self.deficits)) > 1e-9 * self.bloc_earnings
        if self.has_fixed_deficits and unbalanced.any():
            stuck = np.broadcast_to(unbalanced, len(ids))
            raise DataError(
                f"The shock cuts off {listing(ids[stuck])}, whose deficits can then not "
                "stay as they are. Use deficit_rule='proportional'."
            )
