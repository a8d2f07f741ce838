"""Trade between places whose trade is not observed (Monte, Redding and Rossi-Hansberg, B.5)."""

from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import DataError, OptionError, listing, require_between
from gravest.data._flows import Flows, require_flows
from gravest.data._ids import (
    align_series,
    column_or_series,
    find_positions,
    id_text,
    positions_of,
    positive_by_location,
)
from gravest.data._matrices import read_matrix, square_values
from gravest.data._memory import require_memory
from gravest.estimation._fit import Fit
from gravest.numerics._balance import balance
from gravest.numerics._types import Floats

from ._gravity import elasticity_of, normalised


def trade_costs(flows: Flows, gravity: Fit | float, *, sigma: float) -> pd.DataFrame:
    """Costs between all locations of `flows`, such that `cost^(1 - sigma) = distance^gravity`.

    `gravity` is the coefficient of trade on `log(distance)`, or a fit that has it.
    """
    require_between("sigma", sigma, 1)
    if isinstance(gravity, Fit):
        if (decay := elasticity_of(gravity, "distance")) is None:
            raise OptionError("The fit of trade has no term log(distance).")
        gravity = -decay
    require_between("The coefficient on log distance", gravity, -np.inf, 0)
    distances = require_flows(flows).distances()
    if not (np.diag(distances) > 0).all():
        raise DataError("Trade within a location needs a distance: give areas or own_distance.")
    return distances ** (gravity / (1 - sigma))


def trade_kernel(trade_cost: Any, ids: pd.Index, sigma: float) -> Floats:
    """`cost^(1 - sigma)` with sellers in rows, scaled to a largest entry of one."""
    if not isinstance(trade_cost, pd.DataFrame):
        raise DataError("trade_cost must be a labelled DataFrame, as gv.trade_costs returns.")
    require_memory(120 * len(ids) ** 2, f"Trade among {len(ids):,} locations", "Aggregate them.")
    matrix = read_matrix(trade_cost)
    costs = square_values(matrix, ids, "trade_cost")
    if (invalid := ~(costs > 0) | np.diag(np.isinf(np.diag(costs)))).any():
        seller, buyer = np.argwhere(invalid)[0]
        raise DataError(
            f"trade_cost must be positive, and finite within a location. It is "
            f"{costs[seller, buyer]} from {ids[seller]} to {ids[buyer]}."
        )
    return np.ascontiguousarray((costs / costs.min()) ** (1 - sigma))


def seller_terms(kernel: Floats, output: Floats, spending: Floats) -> Floats:
    """The factors s with which shares `s_i K_in / sum_k s_k K_kn` clear every market."""
    if (kernel == 1).all():
        return output / output.max()
    sellers, buyers = np.indices(kernel.shape).reshape(2, -1)
    with np.errstate(divide="ignore"):
        logs = balance((sellers, buyers), np.log(kernel).ravel(), (output, spending)).rows
    return np.exp(logs - logs.max())


def price_columns(kernel: Floats, sellers: Floats, sigma: float) -> dict[str, Floats]:
    supply = sellers @ kernel
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "price_index": normalised(np.log(supply) / (1 - sigma)),
            "own_trade_share": sellers * np.diag(kernel) / supply,
        }


def checked_deficits(deficits: Any, ids: pd.Index, income: Floats) -> Floats:
    values = align_series(0.0 if deficits is None else deficits, ids, "deficits").to_numpy()
    if not abs(values.sum()) <= 1e-9 * income.sum():
        raise DataError(
            f"deficits must be amounts that sum to zero, but sum to {values.sum():.6g}. "
            "gv.apportion_deficits makes them from regional trade."
        )
    if (broke := (values < 0) & (income + values <= 0)).any():
        raise DataError(f"The surplus of {listing(ids[broke])} exceeds its residents' income.")
    return values - values.sum() * income / income.sum()


def incomes(flows: Flows, wages: Any) -> tuple[Floats, np.ndarray, np.ndarray]:
    """Wages, and what they sum to by workplace and by home."""
    require_flows(flows)._require_one_period("The inversion")
    places, (homes, workplaces) = flows._parts.locations, flows._codes()
    flow = flows._numbers("flow")
    paid = positive_by_location(
        wages, places, "wages", np.bincount(workplaces, flow, len(places)) > 0
    )
    earnings = flow * np.nan_to_num(paid)[workplaces]
    return (
        paid,
        np.bincount(workplaces, earnings, len(places)),
        np.bincount(homes, earnings, len(places)),
    )


def invert_productivity(
    flows: Flows, *, wages: Any, trade_cost: pd.DataFrame, sigma: float, deficits: Any = None
) -> pd.DataFrame:
    """The productivity at which each workplace's sales pay its wages (Proposition B.1).

    `flows` are commuters. The result also has price indices and own trade shares. Productivity
    and prices have geometric mean one.
    """
    require_between("sigma", sigma, 1)
    (paid, bill, income), ids = incomes(flows, wages), flows._parts.locations.index
    kernel = trade_kernel(trade_cost, ids, sigma)
    sellers = seller_terms(kernel, bill, income + checked_deficits(deficits, ids, income))
    with np.errstate(divide="ignore", invalid="ignore"):
        productivity = normalised(np.log(sellers * paid / bill) / (sigma - 1) + np.log(paid))
    return pd.DataFrame(
        {"productivity": productivity, **price_columns(kernel, sellers, sigma)}, ids
    )


def apportion_deficits(flows: Flows, *, wages: Any, trade: Flows, regions: Any) -> pd.Series:
    """Each location's trade deficit, from trade between larger regions (Section D.1.2).

    Each region's sales are rescaled to its wage bill. Its purchases less its sales are then
    shared among its locations by their residents' income.

    Args:
        flows: Commuters between the locations.
        trade: Flows of goods between the regions, those within each included.
        regions: `{location: region}`, or a column of the locations.
    """
    (_, bill, income), places = incomes(flows, wages), flows._parts.locations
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
