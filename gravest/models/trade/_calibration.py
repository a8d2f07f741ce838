"""What the equations take as given: the baseline's accounts, and its flows under a shock."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, listing
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import market_codes
from gravest.numerics._kernel import Kernel
from gravest.numerics._types import Codes, Floats, Mask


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

    @cached_property
    def index(self) -> pd.Index:
        if not self.sectors:
            return self.ids
        return pd.MultiIndex.from_product([self.ids, self.sectors], names=["id", "sector"])

    def total(self, codes: Codes, values: Floats) -> Floats:
        return np.bincount(codes, values, self.size).astype(np.float64).reshape(self.shape)

    def names(self, marked: Mask) -> str:
        """Some markets, for a message."""
        found = self.index[marked.ravel()]
        return listing([f"{sector} in {place}" for place, sector in found] if self.sectors else found)


class Shares(NamedTuple):
    """Of a sector's costs, `[country, sector]` and `[country, sector, input]`, and of income."""

    value_added: Floats
    inputs: Floats
    final_demand: Floats


class Trading(NamedTuple):
    """The rows that have a flow, with their markets and flows. Only these ever trade."""

    rows: Codes
    sellers: Codes
    buyers: Codes
    abroad: Mask
    flow: Floats
    logs: Floats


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
        markets, rows = self.markets, self.baseline.live
        columns = markets.sellers, markets.buyers, markets.abroad
        flow = self.baseline.flow[rows]
        return Trading(rows, *(each[rows] for each in columns), flow, np.log(flow))

    @cached_property
    def tariff_logs(self) -> Floats:
        """`log(1 + rate)` for the rows that trade."""
        return np.log1p(self.rates[self.trading.rows])

    @cached_property
    def sales(self) -> Floats:
        return self.markets.total(self.trading.sellers, self.trading.flow)

    @cached_property
    def purchases(self) -> Floats:
        """Net of tariffs, as the flows are."""
        return self.markets.total(self.trading.buyers, self.trading.flow)

    @cached_property
    def revenue(self) -> Floats:
        trading = self.trading
        return self.markets.total(trading.buyers, trading.flow * self.rates[trading.rows])

    @cached_property
    def spending(self) -> Floats:
        return self.purchases + self.revenue

    @cached_property
    def exports(self) -> Floats:
        return self.markets.total(self.trading.sellers, self.trading.flow * self.trading.abroad)

    @cached_property
    def imports(self) -> Floats:
        return self.markets.total(self.trading.buyers, self.trading.flow * self.trading.abroad)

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
    def blocs(self) -> Codes:
        return blocs_of(self.markets, self.trading.rows)

    @cached_property
    def domestic_multipliers(self) -> Floats:
        """Each country's Leontief inverse in its own goods, `[country, sector, input]`."""
        assert self.links is not None
        at_home = share_of(self.purchases - self.imports, self.spending)
        # Just short of the whole, as a closed sector without value added would have no inverse.
        own_inputs = (1 - 1e-6) * self.links.inputs * at_home[:, None, :]
        return np.linalg.inv(np.eye(self.markets.shape[1]) - own_inputs)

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


class PairSums(Protocol):
    """Logs of sums over pairs, each times its other end's term: `[member, country, sector]`."""

    def by_buyer(self, of_sellers: Floats) -> Floats: ...

    def by_seller(self, of_buyers: Floats) -> Floats: ...


class PairValues:
    """A value for each pair of markets, given as its log."""

    def __init__(self, sellers: Codes, buyers: Codes, logs: Floats, size: int) -> None:
        self.kernel = Kernel(sellers, buyers, logs, size)

    def by_buyer(self, of_sellers: Floats) -> Floats:
        return self._sums(of_sellers, axis=1)

    def by_seller(self, of_buyers: Floats) -> Floats:
        return self._sums(of_buyers, axis=0)

    def _sums(self, terms: Floats, axis: int) -> Floats:
        return self.kernel.log_product(terms.reshape(len(terms), -1), axis).reshape(terms.shape)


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
        self.logs = trading.logs + self.ease - self.sigma[markets.sector[trading.rows]] * tariff
        self.tariff_logs = economy.tariff_logs + tariff
        ends = trading.sellers, trading.buyers
        abroad = PairValues(*ends, np.where(trading.abroad, self.logs, -np.inf), markets.size)
        self.abroad: PairSums = abroad
        self.with_tariffs: PairSums | None = None
        if self.tariff_logs.any():
            self.with_tariffs = PairValues(*ends, self.logs + self.tariff_logs, markets.size)
        self.domestic = np.full(markets.shape, -np.inf)
        self.domestic.flat[trading.sellers[~trading.abroad]] = self.logs[~trading.abroad]
        exports, imports = (each.reshape(markets.shape) for each in abroad.kernel.filled)
        self.is_open = (exports | imports).any(axis=1)
        is_closed = np.isneginf(self.logs)
        self.bloc = blocs_of(markets, trading.rows[~is_closed]) if is_closed.any() else economy.blocs
        size = len(markets.ids)
        self._members = sparse.csr_array((np.ones(size), (np.arange(size), self.bloc)))
        self.bloc_earnings = self.bloc_total(economy.earnings)
        self._exports = exports
        self._imports = imports

    def bloc_total(self, values: Floats) -> Floats:
        """Blocs that do not trade with each other have a numeraire and a budget each."""
        if not self.bloc.any():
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
