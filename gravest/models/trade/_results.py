"""The tables of a solution, by country and by sector, and the fundamentals of a baseline."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest.inversion._gravity import normalised, resistance
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance

from ._calibration import Economy, World, share_of
from ._equations import Changes, price_index


class Solution(NamedTuple):
    """One member's `changes`, with its `world`, its log `productivity` and the `new` economy."""

    world: World
    changes: Changes
    productivity: Floats
    new: Economy


def frame_of(columns: dict[str, Floats], index: pd.Index) -> pd.DataFrame:
    values = np.array([np.ravel(column) for column in columns.values()]).T
    return pd.DataFrame(values, index, _names(*columns).view(), copy=False)


@cache
def _names(*columns: str) -> pd.Index:
    """An index of text takes longer to make than the rest of a table."""
    return pd.Index(columns)


def has_policy(economy: Economy) -> bool:
    """Whether there is more to report than in the model of one sector without tariffs."""
    return bool(economy.markets.sectors or economy.links is not None or economy.rates.any())


def by_country(solution: Solution) -> pd.DataFrame:
    world, changes, _, new = solution
    old = world.economy
    wage = np.where(old.earnings > 0, np.exp(changes.wage), np.nan)
    buys = world.buys.any(axis=1)
    prices = np.where(buys, np.exp(price_index(world, changes)), np.nan)
    income = np.where(buys, changes.income / old.income, np.nan)
    revenue = old.revenue.sum(axis=1)
    # Where wages are held, income is too, so the new revenue is what is left of it.
    has_tariffs = old.rates.any() or new.rates.any()
    gdp = (changes.income - changes.deficits) / (old.earnings + revenue) if has_tariffs else wage
    columns = {
        "wage": wage,
        "price_index": prices,
        "real_gdp": gdp / prices,
        "expenditure": income,
        "exports": new.exports.sum(axis=1) / old.exports.sum(axis=1),
        "imports": new.imports.sum(axis=1) / old.imports.sum(axis=1),
    }
    if old.markets.shape[1] == 1:
        output = wage if old.links is None else (new.sales / old.sales)[:, 0]
        columns["outward_resistance"] = (np.exp(changes.supply[:, 0]) / output) ** (
            1 / (old.sigma[0] - 1)
        )
    if has_policy(old) or has_policy(new):
        columns |= {
            "real_wage": wage / prices,
            "real_income": income / prices,
            "output": new.sales.sum(axis=1) / old.sales.sum(axis=1),
            "tariff_revenue": _revenue_ratio(new.revenue.sum(axis=1), revenue),
        }
    return frame_of(columns, old.markets.ids)


def _revenue_ratio(new: Floats, old: Floats) -> Floats:
    """None before and after is no change; revenue that is new has no ratio."""
    return np.where(old != 0, new / old, np.where(new == 0, 1.0, np.nan))


def by_sector(solution: Solution) -> pd.DataFrame:
    world, changes, _, new = solution
    old = world.economy
    columns = {
        "output": new.sales / old.sales,
        "employment": new.sales / old.sales / np.exp(changes.wage)[:, None],
        "unit_cost": np.where(old.sales > 0, np.exp(changes.cost - solution.productivity), np.nan),
        "price_index": np.where(world.buys, np.exp(changes.prices), np.nan),
        "expenditure": new.spending / old.spending,
        "exports": new.exports / old.exports,
        "imports": new.imports / old.imports,
        "tariff_revenue": _revenue_ratio(new.revenue, old.revenue),
    }
    return frame_of(columns, old.markets.index)


def decompositions(solution: Solution) -> dict[str, pd.DataFrame]:
    """Caliendo and Parro's first-order split of real income, at the baseline's flows and tariffs.

    With q = c / a, the change in the price at the factory gate, and each over the baseline's I_n:

        terms of trade    sum exports × (q_n − 1) − sum imports × (q_i − 1)
        volume of trade   sum tau × (X' − X q_i)
        efficiency        sum Y (a − 1) + sum (1 + tau) X (1 / t − 1)
        deficit           D' − D
    """
    world, changes, productivity, new = solution
    old = world.economy
    markets, trading = old.markets, old.trading
    price = np.expm1(changes.cost - productivity)
    paid = old.flow * price.ravel()[trading.sellers]
    rates = old.rates[trading.rows]
    volume = rates * (new.baseline.flow[trading.rows] - old.flow - paid)
    efficiency = old.sales * np.expm1(productivity)
    if np.any(world.ease):
        saved = np.expm1(world.ease / (old.sigma[trading.sector] - 1))
        efficiency += markets.total(trading.buyers, (1 + rates) * old.flow * saved)
    parts = {
        "terms_of_trade": old.exports * price
        - markets.total(trading.buyers, paid * trading.abroad),
        "volume_of_trade": markets.total(trading.buyers, volume),
        "efficiency": efficiency,
    }
    percent = np.where(old.income > 0, 100 / old.income, np.nan)
    parts = {name: amounts * percent[:, None] for name, amounts in parts.items()}
    whole = {name: part.sum(axis=1) for name, part in parts.items()}
    whole["deficit"] = (changes.deficits - old.deficits) * percent
    tables = {
        "decomposition": frame_of(whole | {"total": np.sum([*whole.values()], axis=0)}, markets.ids)
    }
    if markets.sectors:
        parts["total"] = np.sum([*parts.values()], axis=0)
        tables["decomposition_by_sector"] = frame_of(parts, markets.index)
    return tables


def accounts(economy: Economy) -> dict[str, Floats]:
    """Levels by market."""
    return {
        "output": economy.sales,
        "expenditure": economy.spending,
        "value_added": economy.value_added,
        "exports": economy.exports,
        "imports": economy.imports,
        "tariff_revenue": economy.revenue,
    }


def inverted(economy: Economy, reference: str | None, wages: Floats | None) -> dict[str, Floats]:
    """By market, from the terms that reproduce sales and purchases at the baseline's ease.

    The seller's is `(sigma − 1) log(a / c)`, and the buyer's `log E + (sigma − 1) log P`.
    """
    baseline, markets, sigma = economy.baseline, economy.markets, economy.sigma
    if baseline.ease is None:
        return {}
    if markets.sectors:
        totals = economy.sales.ravel(), economy.purchases.ravel()
        terms = balance((markets.sellers, markets.buyers), baseline.ease, totals, baseline.start)[
            :2
        ]
    else:
        terms = baseline.terms
    origin, destination = (each.reshape(markets.shape) for each in terms)
    outward = resistance(origin, share_of(economy.sales, economy.sales.sum(axis=0)), sigma)
    inward = resistance(destination, economy.spending, sigma)
    level = economy.price_level(inward, reference)
    advantage = origin / (sigma - 1)
    columns = {
        "outward_resistance": np.exp(outward + level),
        "inward_resistance": np.exp(inward - level),
        "competitiveness": _normalised(advantage),
    }
    if wages is not None:
        columns["productivity"] = _productivity(economy, advantage, inward, np.log(wages))
    return columns


def _productivity(economy: Economy, advantage: Floats, prices: Floats, wages: Floats) -> Floats:
    """Raising a sector's `advantage` everywhere lowers its `prices` alike, and so the costs of its
    users. These shifts are those that give productivity a geometric mean of one in each sector.
    """
    if (links := economy.links) is None:
        return _normalised(advantage + wages[:, None])
    prices = np.where(economy.spending > 0, prices, 0)
    logs = advantage + links.value_added * wages[:, None] + np.matvec(links.inputs, prices)
    sells = (economy.sales > 0).astype(np.float64)
    weights = share_of(sells, sells.sum(axis=0))
    mean_inputs = np.einsum("nj,njk->jk", weights, links.inputs)
    means = (np.where(weights > 0, logs, 0) * weights).sum(axis=0)
    shifts = np.linalg.solve(np.eye(len(means)) - mean_inputs, -means)
    return _normalised(logs + shifts - links.inputs @ shifts)


def _normalised(logs: Floats) -> Floats:
    return np.column_stack([normalised(c) if np.isfinite(c).any() else c * np.nan for c in logs.T])
