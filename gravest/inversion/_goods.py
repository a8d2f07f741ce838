"""Trade between places whose trade is not observed (Monte, Redding and Rossi-Hansberg, B.5)."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest._base._memory import require_memory
from gravest.data.flows._flows import Flows, require_flows, table_of
from gravest.data.flows._table import all_pairs_fit
from gravest.data.parse._ids import (
    align_series,
    column_or_series,
    find_positions,
    id_text,
    positions_of,
    positive_by_location,
)
from gravest.data.places._pair_matrix import PairMatrix, is_matrix, tiled_values, tiles_of
from gravest.data.units._rounding import sum_to_zero
from gravest.estimation.fit._fit import Fit
from gravest.numerics._pairs import Pairs, TiledPairs
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance_matrix
from gravest.numerics.poisson._tiled_poisson import balance_tiles
from gravest.numerics.tiles._tiled import Tiled

from ._gravity import elasticity_of, normalised

# A string names a column of the locations.
LocationValues: TypeAlias = float | Mapping[Any, float] | pd.Series | str
Matrix: TypeAlias = pd.DataFrame | PairMatrix
PairValues: TypeAlias = Floats | Tiled


def trade_costs(flows: Flows, gravity: Fit | float, *, sigma: float) -> Matrix:
    """Costs between all locations of `flows`, such that `cost^(1 - sigma) = distance^gravity`.

    `gravity` is the coefficient of trade on `log(distance)`, or a fit that has it. The result is
    a DataFrame, or beyond the memory budget a `PairMatrix`. Its `attrs` keep `sigma`, so that a
    model with another sigma, as in a sweep, has the same coefficient on distance.
    """
    require_between("sigma", sigma, 1)
    if isinstance(gravity, Fit):
        if (decay := elasticity_of(gravity, "distance")) is None:
            raise OptionError("The fit of trade has no term log(distance).")
        gravity = -decay
    require_between("The coefficient on log distance", gravity, -np.inf, 0)
    distances = require_flows(flows).distances()
    own = (
        tiles_of(distances).diagonal() if isinstance(distances, PairMatrix) else np.diag(distances)
    )
    if not (own > 0).all():
        raise DataError("Trade within a location needs a distance: give areas or own_distance.")
    costs = distances ** (gravity / (1 - sigma))
    costs.attrs = {"sigma": float(sigma)}
    return costs


def elasticity_to_costs(costs: object, sigma: Floats | float) -> Any:
    """`sigma - 1`, but with the sigma that `trade_costs` was given if it made these costs."""
    made_for = getattr(costs, "attrs", {}).get("sigma") if is_matrix(costs) else None
    if made_for is None:
        return sigma - 1
    if not np.allclose(sigma, made_for, rtol=1e-12):
        warn(
            f"trade_cost was made for sigma {made_for:g}, and is rescaled to this sigma so that "
            "the effect of distance stays as estimated. To hold the costs instead, call "
            "costs.attrs.clear()."
        )
    return made_for - 1


def trade_kernel(trade_cost: Matrix, ids: pd.Index, sigma: float) -> PairValues:
    """`cost^(1 - sigma)` with sellers in rows, scaled to a largest entry of one.

    It is tiled if the costs are, and would not fit in the memory budget.
    """
    if not is_matrix(trade_cost):
        raise DataError("trade_cost must be a labelled DataFrame, as gv.trade_costs returns.")
    tiled = isinstance(trade_cost, PairMatrix) and not all_pairs_fit(len(ids))
    if not tiled:
        job = f"Trade among {len(ids):,} locations"
        require_memory(120 * len(ids) ** 2, job, "Aggregate them.")
    costs: Any = tiled_values(trade_cost, ids, ids, "trade_cost")
    pairs = TiledPairs.every(len(ids))
    lowest, closed = costs.min(), np.flatnonzero(np.isinf(costs.diagonal()))
    found = pairs.first(~(costs > 0), costs) if not lowest > 0 else None
    if found or len(closed):
        _, seller, buyer, cost = found or (0, closed[0], closed[0], np.inf)
        raise DataError(
            f"trade_cost must be positive, and finite within a location. It is "
            f"{cost} from {ids[seller]} to {ids[buyer]}. It is an iceberg cost: 1 for none, 1.2 "
            "for 20%."
        )
    kernel = np.exp(-elasticity_to_costs(trade_cost, sigma) * np.log(costs / lowest))
    return kernel if tiled else np.ascontiguousarray(kernel.to_array())


def seller_terms(kernel: PairValues, output: Floats, spending: Floats) -> Floats:
    """The factors s with which shares `s_i K_in / sum_k s_k K_kn` clear every market."""
    if (kernel == 1).all():
        return output / output.max()
    if isinstance(kernel, Tiled):
        logs = balance_tiles(np.log(kernel), (output, spending)).rows
    else:
        logs = balance_matrix(kernel, (output, spending)).rows
    return np.exp(logs - logs.max())


def price_columns(kernel: PairValues, sellers: Floats, sigma: float) -> dict[str, Floats]:
    supply = sellers @ kernel
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "price_index": normalised(np.log(supply) / (1 - sigma)),
            "own_trade_share": sellers * kernel.diagonal() / supply,
        }


def seller_productivity(
    advantage: Floats, cost: Floats, cost_power: float, power: float, spillover: Floats | float = 0
) -> Floats:
    """From `advantage = (productivity * exp(spillover))^power / cost^cost_power`."""
    return normalised((np.log(advantage) + cost_power * np.log(cost)) / power - spillover)


def revealed_rents(attraction: Floats, log_prices: Floats, goods_share: float) -> Floats:
    """From `exp(-attraction) = prices^goods_share * rents^(1 - goods_share)`.

    Where nobody lives, nothing reveals the rent: it is taken to be the average.
    """
    logs = (-attraction - goods_share * log_prices) / (1 - goods_share)
    return np.nan_to_num(normalised(logs), nan=1.0)


def portfolio_rates(deficits: Floats, residents: Floats, spending: Floats) -> Floats:
    """What each location pays into a national fund, over its spending, given its deficit.

    B.145 leaves the size of the fund open: this is the smallest that fits.
    """
    homes = residents > 0
    if deficits[~homes].any():
        raise DataError("With a portfolio, a location without residents can have no deficit.")
    dividend = (deficits[homes] / residents[homes]).max()
    return np.maximum(dividend * residents - deficits, 0) / np.where(homes, spending, 1)


def checked_deficits(deficits: LocationValues | None, ids: pd.Index, income: Floats) -> Floats:
    values = align_series(0.0 if deficits is None else deficits, ids, "deficits").to_numpy()
    if not sum_to_zero(values, income.sum()):
        raise DataError(
            f"deficits must be amounts that sum to zero, but sum to {values.sum():.6g}. "
            "gv.apportion_deficits makes them from regional trade."
        )
    if 1e-9 < np.abs(values).sum() / income.sum() < 2e-4:
        warn(
            "deficits are next to nothing beside incomes. They are amounts in the unit of wages "
            "times workers, and not shares or millions."
        )
    if (broke := (values < 0) & (income + values <= 0)).any():
        raise DataError(f"The surplus of {listing(ids[broke])} exceeds its residents' income.")
    return values - values.sum() * income / income.sum()


def incomes(flows: Flows, wages: LocationValues) -> tuple[Floats, Floats, Floats]:
    """Wages, and what they sum to by workplace and by home."""
    table = table_of(flows)
    table.require_one_period("The inversion")
    flow = table.values("flow")
    paid = positive_by_location(wages, table.locations, "wages", table.pairs.sum_by(1, flow) > 0)
    income, bill = earnings(table.pairs, flow, paid)
    return paid, bill, income


def earnings(pairs: Pairs, labor: PairValues, wages: Floats) -> tuple[Floats, Floats]:
    """By home and by workplace."""
    return pairs.sums(labor * pairs.spread(1, np.nan_to_num(wages)))


def invert_productivity(
    flows: Flows,
    *,
    wages: LocationValues,
    trade_cost: Matrix,
    sigma: float,
    deficits: LocationValues | None = None,
) -> pd.DataFrame:
    """The productivity at which each workplace's sales pay its wages (Proposition B.1).

    `flows` are commuters. The result also has price indices and own trade shares. Productivity
    and prices have geometric mean one.
    """
    require_between("sigma", sigma, 1)
    (paid, bill, income), ids = incomes(flows, wages), table_of(flows).ids
    kernel = trade_kernel(trade_cost, ids, sigma)
    sellers = seller_terms(kernel, bill, income + checked_deficits(deficits, ids, income))
    with np.errstate(divide="ignore", invalid="ignore"):
        productivity = seller_productivity(sellers / bill, paid, sigma, sigma - 1)
    return pd.DataFrame(
        {"productivity": productivity, **price_columns(kernel, sellers, sigma)}, ids
    )


def apportion_deficits(
    flows: Flows,
    *,
    wages: LocationValues,
    trade: Flows,
    regions: Mapping[Any, Any] | pd.Series | str,
) -> pd.Series:
    """Each location's trade deficit, from trade between larger regions (Section D.1.2).

    Each region's sales are rescaled to its wage bill. Its purchases less its sales are then
    shared among its locations by their residents' income.

    Args:
        flows: Commuters between the locations.
        trade: Flows of goods between the regions, those within each included.
        regions: `{location: region}`, or a column of the locations.
    """
    (_, bill, income), places = incomes(flows, wages), table_of(flows).locations
    regions = column_or_series(regions, places)
    labels = regions.iloc[positions_of(regions.index, places.index, "regions")].map(id_text)
    sales = require_flows(trade).to_matrix().fillna(0)
    codes = find_positions(labels, sales.index, "regions")
    earned, received = (np.bincount(codes, each, len(sales)) for each in (bill, income))
    if (idle := (received == 0) | (sales.sum(axis=1) == 0)).any():
        raise DataError(
            f"The region {listing(sales.index[idle])} has no residents or no sales. Leave it out "
            "of the trade flows and the locations."
        )
    bought = earned / sales.sum(axis=1).to_numpy() @ sales.to_numpy()
    return pd.Series(((bought - earned) / received)[codes] * income, places.index, name="deficit")
