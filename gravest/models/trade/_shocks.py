"""Read, by label, what may differ by sector, and warn of values in the wrong unit."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest.data.parse._ids import direction_of, id_text, positions_by_row
from gravest.data.places._pair_matrix import PairMatrix, is_matrix
from gravest.data.units._rounding import sum_to_zero
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._shocks import Shock, ShockKind, by_location, by_pair, logs_by_pair
from gravest.numerics._types import Codes, Floats

from ._calibration import Economy, Markets, share_of

ByRow: TypeAlias = (
    float
    | str
    | Callable[[pd.DataFrame], pd.Series]
    | Mapping[Hashable, object]
    | pd.Series
    | pd.DataFrame
    | PairMatrix
    | None
)
Tariffs = Annotated[ByRow, ShockKind.BY_PAIR]
ByCountry: TypeAlias = float | Mapping[Hashable, float] | pd.Series | None
MarketRatios = Annotated[ByCountry | pd.DataFrame, ShockKind.BY_LOCATION]


@dataclass(frozen=True, eq=False)
class TradeShock(Shock):
    """`rates` are the new tariffs by row, if they change, and `chosen` the optimal among them."""

    rates: Floats | None = None
    chosen: pd.DataFrame | None = None


def by_row(given: object, baseline: Baseline, markets: Markets, name: str, old: Floats) -> Floats:
    """A value for each row of the flows. Rows that `given` does not reach keep the `old` one."""
    if isinstance(given, Real):
        return np.where(markets.abroad, float(given), old)
    if isinstance(given, str) or callable(given):
        return baseline.by_row(given, name)
    if is_matrix(given):
        return baseline.matrix_values(given, name)
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError(
            f"{name} is a number, a column, a function of the rows, a labelled matrix, or a "
            "mapping by pair, by sector, or by pair and sector."
        )
    values = old.copy()
    if isinstance(given, Mapping) or given.index.nlevels == 1:
        listed = {key: own for key, own in given.items() if isinstance(key, tuple)}
        for sector, own in given.items():
            if not isinstance(sector, tuple):
                rows = markets.sector == sector_positions([sector], markets, name)[0]
                values[rows] = by_row(own, baseline, markets, name, old)[rows]
        given = listed
    for series in keyed(given, name):
        _place(series, values, markets, name)
    return values


def _place(series: pd.Series, values: Floats, markets: Markets, name: str) -> None:
    index, size = series.index, len(markets.ids)
    if index.nlevels not in (2, 3):
        raise OptionError(f"A key of {name} is (origin, destination), with or without the sector.")
    origins, destinations = (
        country_positions(index.get_level_values(end), markets, name) for end in (0, 1)
    )
    keys, rows = origins * size + destinations, markets.origins * size + markets.destinations
    if index.nlevels == 3:
        keys = keys + size**2 * sector_positions(index.get_level_values(2), markets, name)
        rows = rows + size**2 * markets.sector
    require_once(keys, index, name)
    found = pd.Index(keys).get_indexer(rows)
    values[found >= 0] = series.to_numpy()[found[found >= 0]]


def ratio_logs(given: object, economy: Economy, name: str, closed: float = np.nan) -> Floats:
    baseline = economy.baseline
    if is_matrix(given):
        return by_pair(given, baseline.ids, baseline.pairs, name, closed)
    ratios = by_row(given, baseline, economy.markets, name, np.ones(len(economy.rates)))
    ratios = np.where(np.isnan(ratios) & (baseline.flow == 0), 1.0, ratios)
    return logs_by_pair(ratios, baseline.ids, baseline.pairs, name, closed)


def checked_rates(rates: Floats, baseline: Baseline, markets: Markets, name: str) -> Floats:
    """A rate may be blank at home, and where nothing is traded."""
    trades = baseline.flow > 0
    rates = np.where(np.isnan(rates) & ~(markets.abroad & trades), 0.0, rates)
    if not -1 < rates.min() <= rates.max() < np.inf:
        found = baseline.table.first(~(np.isfinite(rates) & (rates > -1)), rates)
        assert found is not None
        raise DataError(
            f"{name} must be a rate above -1, such as 0.05 for 5%. It is {found.value} for "
            f"{found.pairs}, such as {found.first}. Write 0 for no tariff; to close a pair, use "
            "trade_cost=inf."
        )
    return rates


def warn_of_units(rates: Floats, old: Floats | float, economy: Economy, name: str) -> None:
    """Judged on the rates that are new, by their mean over the trade that they tax."""
    markets, flow = economy.markets, economy.baseline.flow
    rows = np.flatnonzero((rates != old) & (rates != 0))
    weights = flow[rows] * markets.abroad[rows]
    mean = rates[rows] @ share_of(weights, weights.sum())
    meaning = (
        "a ratio of 1 + rate, such as 1.25 to go from none to 25%"
        if name == "tariff"
        else "a rate, such as 0.25 for 25%, and neither a percentage nor 1 + rate"
    )
    if mean > 1 or mean < -0.25:
        warn(f"{name} gives tariffs of {100 * mean:,.0f}% on average. It is {meaning}.")
    elif (at_home := rows[~markets.abroad[rows] & (flow[rows] > 0)]).size:
        places = markets.ids[np.unique(markets.origins[at_home])]
        warn(
            f"{name} also taxes the domestic sales of {listing(places)}. Unless these are groups "
            "of countries, leave the own pairs alone."
        )


def productivity_logs(given: object, markets: Markets) -> Floats:
    """By market, from ratios by country, by sector or by both."""
    name, logs = "productivity", np.zeros(markets.shape)
    if isinstance(given, pd.DataFrame):
        is_turned = are_sectors(given.index, markets) and not are_sectors(given.columns, markets)
        given = (given.T if is_turned else given).stack().rename_axis([None, None])
    if not (markets.sectors and isinstance(given, Mapping | pd.Series)):
        return (logs + by_location(given, markets.ids, name)[:, None]).ravel()
    for series in keyed(given, name):
        index = series.index
        if (invalid := ~(np.isfinite(series) & (series > 0))).any():
            raise DataError(
                f"{name} is a ratio of new to old, such as 1.05, and must be positive. It is "
                f"{series[invalid].iloc[0]} for {index[invalid][0]}."
            )
        if index.nlevels == 2:
            cells = country_positions(index.get_level_values(0), markets, name) * markets.shape[1]
            cells = cells + sector_positions(index.get_level_values(1), markets, name)
            require_once(cells, index, name)
            logs.flat[cells] = np.log(series.to_numpy())
        elif _is_by_sector(index, markets):
            logs[:, sector_positions(index, markets, name)] = np.log(series.to_numpy())
        else:
            logs += by_location(series, markets.ids, name)[:, None]
    return logs.ravel()


def _is_by_sector(index: pd.Index, markets: Markets) -> bool:
    if index.name == "sector" or not are_sectors(index, markets):
        return index.name == "sector"
    if index.name is None and index.map(id_text).isin(markets.ids).all():
        raise OptionError(
            f"In productivity, {listing(index)} could be countries or sectors. Give a Series whose "
            "index is named 'sector' or 'location'."
        )
    return not index.map(id_text).isin(markets.ids).all()


def deficit_changes(ratios: ByCountry, amounts: ByCountry, economy: Economy) -> Floats:
    """The countries that are not listed share what it takes to balance the world, by income."""
    if ratios is not None and amounts is not None:
        raise OptionError("Give deficits or deficit_amounts, not both.")
    name, given = ("deficits", ratios) if amounts is None else ("deficit_amounts", amounts)
    markets, old = economy.markets, economy.deficits
    values = np.full(len(old), np.nan)
    if isinstance(given, Real):
        values[:] = given
        listed = np.ones(len(old), dtype=bool)
    elif isinstance(given, Mapping | pd.Series):
        listed = np.zeros(len(old), dtype=bool)
        for series in keyed(given, name):
            require_once(
                found := country_positions(series.index, markets, name), series.index, name
            )
            values[found] = series.to_numpy()
            listed[found] = True
    else:
        raise OptionError(f"{name} is a number, or a mapping or Series by country.")
    if (invalid := listed & ~(np.isfinite(values) & ((values >= 0) | (amounts is not None)))).any():
        raise DataError(
            f"{name} is {values[invalid][0]} for {markets.ids[invalid][0]}. deficits takes ratios "
            "of new to old, such as 0 for balanced trade, and deficit_amounts takes amounts."
        )
    new = np.where(listed, values * old if amounts is None else values, old)
    for bloc in np.unique(economy.trading.blocs):
        inside = economy.trading.blocs == bloc
        excess, others = new[inside].sum(), inside & ~listed & (economy.income > 0)
        if not others.any() and not sum_to_zero(new[inside], economy.income[inside].sum()):
            raise DataError(
                f"The new deficits must sum to zero, but sum to {excess:.6g}. Leave some "
                f"countries out of {name}, and they will share the difference."
            )
        weights = economy.income * (others if others.any() else inside)
        new -= excess * share_of(weights, weights.sum())
    if (broke := (new < 0) & (economy.earnings + new <= 0)).any():
        raise DataError(f"The new surplus of {listing(markets.ids[broke])} exceeds its earnings.")
    return new - old


def are_sectors(labels: Iterable[object], markets: Markets) -> bool:
    known = set(map(id_text, markets.sectors))
    return bool(known) and all(id_text(label) in known for label in labels)


def sector_positions(labels: Iterable[object], markets: Markets, what: str) -> Codes:
    if not markets.sectors:
        raise OptionError(f"{what} is by sector, but the flows have none: read them with sector=.")
    codes, unique = pd.factorize(pd.Index(labels), use_na_sentinel=False)
    known = pd.Index([id_text(sector) for sector in markets.sectors])
    found = known.get_indexer([id_text(label) for label in unique])
    if (found < 0).any():
        raise DataError(
            f"{what} names sectors that are not in the flows: {listing(unique[found < 0])}. They "
            f"have {listing(known, 10)}. A sector that is not traded needs rows with its domestic "
            "sales."
        )
    return found[codes]


def country_positions(labels: Iterable[object], markets: Markets, what: str) -> Codes:
    return positions_by_row(pd.Series(pd.Index(labels)), markets.ids, what)


def keyed(values: Mapping[object, object] | pd.Series, what: str) -> list[pd.Series]:
    """Numbers with one index level for each part of their keys, shortest keys first.

    Levels whose names tell are put in the order origin, destination, sector.
    """
    if isinstance(values, pd.Series):
        parts = [_in_order(values)]
    else:
        lengths = {key: len(key) if isinstance(key, tuple) else 1 for key in values}
        parts = [
            pd.Series({key: values[key] for key in values if lengths[key] == length})
            for length in sorted(set(lengths.values()))
        ]
    try:
        return [part.astype(np.float64) for part in parts if len(part)]
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers.") from None


def _in_order(series: pd.Series) -> pd.Series:
    names = [str(name) for name in series.index.names]
    if len(names) == 1:
        return series
    is_sector = [name in ("sector", "industry") for name in names]
    ways = [direction_of(name) for name in names]
    ways = ways if {1, -1} <= set(ways) else [0] * len(names)
    order = sorted(range(len(names)), key=lambda k: (is_sector[k], -abs(ways[k]), -ways[k]))
    return series.reorder_levels(order)


def require_once(codes: Codes, labels: pd.Index, what: str) -> None:
    if (repeated := pd.Index(codes).duplicated()).any():
        raise DataError(f"{what} lists {labels[repeated][0]} twice.")
