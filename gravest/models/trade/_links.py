"""Input-output tables: their shares, how far they are from the flows, and the reconciliation.

The model takes from the tables only the shares of costs and of final demand. Trade shares, tariffs,
deficits and each country's earnings come from the flows. Where the tables' amounts disagree with
the flows, the baseline is the equilibrium that all these imply.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, counted, listing, unknown_column, warn
from gravest.data._frames import to_pandas
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import id_text
from gravest.estimation.sample._design import numeric_column
from gravest.numerics._fixed_point import solve_fixed_points
from gravest.numerics._types import Floats

from ._calibration import Economy, Markets, Shares, World, share_of
from ._equations import flows
from ._shocks import country_positions, require_once, sector_positions
from ._solver import TradeStep, count_unknowns

# A country's tables add up if they miss by less than this share; below the second, exactly.
_ROUNDING = 5e-4
_EXACT = 1e-13


class Tables(NamedTuple):
    """Amounts, laid out as their `Shares` are."""

    value_added: Floats
    inputs: Floats
    final_demand: Floats

    @property
    def costs(self) -> Floats:
        return self.value_added + self.inputs.sum(axis=2)

    @property
    def uses(self) -> Floats:
        return self.final_demand + self.inputs.sum(axis=1)


def read_tables(
    economy: Economy,
    inputs: pd.DataFrame | None,
    value_added: pd.DataFrame | None,
    final_demand: pd.DataFrame | None,
) -> Tables:
    """A table that is not given is what the flows leave over."""
    markets = economy.markets
    used = np.zeros((*markets.shape, markets.shape[1]))
    if inputs is not None:
        used = _amounts(inputs, markets, "inputs", ["sector", "input"])
        if (absent := np.isnan(used).all(axis=(1, 2)) & economy.sales.any(axis=1)).any():
            raise DataError(
                f"inputs has no row for {listing(markets.ids[absent])}. A country that uses none "
                "needs one row with the value 0."
            )
        used = np.nan_to_num(used)
    added, final = economy.sales - used.sum(axis=2), economy.spending - used.sum(axis=1)
    if value_added is not None:
        added = _complete(value_added, markets, "value_added", economy.sales)
    if final_demand is not None:
        final = _complete(final_demand, markets, "final_demand", economy.spending)
    tables = Tables(added, used, final)
    _check(tables, economy)
    return tables


def _complete(table: pd.DataFrame, markets: Markets, name: str, flow: Floats) -> Floats:
    values = _amounts(table, markets, name, ["sector"])
    if (absent := np.isnan(values) & (flow > 0)).any():
        raise DataError(f"{name} has no row for {markets.names(absent)}. Add it, with 0 for none.")
    return np.nan_to_num(values)


def _amounts(table: pd.DataFrame, markets: Markets, name: str, by: list[str]) -> Floats:
    """By location and the sectors in the columns `by`; NaN where there is no row."""
    frame = to_pandas(table.to_frame("value") if isinstance(table, pd.Series) else table)
    frame = frame.reset_index([n for n in frame.index.names if n is not None and n not in frame])
    for column in ["location", *(by if markets.sectors else []), "value"]:
        if column not in frame:
            raise unknown_column(column, frame.columns, name)
    keys = [column for column in ["location", *by] if column in frame]
    if markets.sectors or any(frame[column].map(id_text).nunique() > 1 for column in keys[1:]):
        sectors = [sector_positions(frame[column], markets, name) for column in by]
    else:
        sectors = [np.zeros(len(frame), dtype=np.intp)] * len(by)
    values = np.full((markets.shape[0], *[markets.shape[1]] * len(by)), np.nan)
    cells = np.ravel_multi_index(
        [country_positions(frame["location"], markets, name), *sectors], values.shape
    )
    labels = pd.MultiIndex.from_frame(frame[keys])
    require_once(cells, labels, name)
    amounts = numeric_column(frame, "value")
    if (unknown := ~np.isfinite(amounts)).any():
        raise DataError(f"{name} has no number for {labels[unknown][0]}. Write 0 for none.")
    values.flat[cells] = amounts
    return values


def _check(tables: Tables, economy: Economy) -> None:
    markets = economy.markets
    if (free := (economy.sales > 0) & ~(tables.costs > 0)).any():
        raise DataError(f"{markets.names(free)} has sales, but neither inputs nor value added.")
    if (
        unmet := (tables.uses > _ROUNDING * economy.spending.mean()) & (economy.spending == 0)
    ).any():
        raise DataError(
            f"The tables use {markets.names(unmet)}, but no flow supplies it. Add its domestic "
            "sales or its imports to the flows."
        )
    totals = {
        "Value added": (tables.value_added, economy.sales),
        "Final demand": (tables.final_demand, economy.spending),
    }
    for name, (values, flow) in totals.items():
        if (lacking := flow.any(axis=1) & ~(values.sum(axis=1) > 0)).any():
            raise DataError(
                f"{name} is not positive in {listing(markets.ids[lacking])}. The tables must be "
                "amounts in the flows' unit, and the flows must include domestic sales."
            )
    for name, values in tables._asdict().items():
        if (negative := values < -1e-12 * economy.sales.mean()).any():
            where = markets.names(negative.reshape(*markets.shape, -1).any(axis=2))
            warn(
                f"{name} is negative in {counted(int(negative.sum()), 'cell')}, for {where}. The "
                "model keeps such a share as it is."
            )


def shares_of(tables: Tables, economy: Economy) -> Shares:
    """Nobody can buy what no flow supplies, and a sector without costs would use labour alone."""
    supplied = economy.spending > 0
    tables = Tables(
        tables.value_added, tables.inputs * supplied[:, None], tables.final_demand * supplied
    )
    inputs = share_of(tables.inputs, tables.costs[..., None])
    final = share_of(tables.final_demand, tables.final_demand.sum(axis=1, keepdims=True))
    return Shares(1 - inputs.sum(axis=2), inputs, final)


def reconciled(economy: Economy, tables: Tables) -> tuple[Economy, pd.DataFrame]:
    """The equilibrium with these tables' shares, and the accounts before and after."""
    given = economy = replace(economy, links=shares_of(tables, economy))
    gaps = {
        "costs differ from sales": (np.abs(tables.costs - given.sales), given.sales),
        "uses differ from spending": (np.abs(tables.uses - given.spending), given.spending),
    }
    worst = max(share_of(gap.sum(axis=1), whole.sum(axis=1)).max() for gap, whole in gaps.values())
    if worst > _EXACT:
        flow = _equilibrium_flows(given)
        moved = np.abs(flow - given.baseline.flow).sum() / given.baseline.flow.sum()
        found = " and ".join(_in_words(name, *each, given.markets) for name, each in gaps.items())
        note = (
            f"The input-output tables do not add up to the flows: {found}. The baseline is the "
            "equilibrium with the tables' shares and the flows' trade shares, tariffs and "
            f"deficits, which moves the flows by {100 * moved:.3g}% of their sum. See "
            "model.reconciliation."
        )
        if not 0.5 < tables.costs.sum() / given.sales.sum() < 2:
            note += " Are all three tables in the flows' unit?"
        if worst > _ROUNDING:
            warn(note)
        table = given.baseline.table.with_columns({"flow": flow}, note)
        economy = replace(given, baseline=replace(given.baseline, flows=Flows(table), start=None))
    accounts = {
        "sales": given.sales,
        "costs": tables.costs,
        "reconciled_sales": economy.sales,
        "spending": given.spending,
        "uses": tables.uses,
        "reconciled_spending": economy.spending,
    }
    frame = pd.DataFrame(
        {name: each.ravel() for name, each in accounts.items()}, given.markets.index
    )
    return economy, frame


def _in_words(name: str, gap: Floats, whole: Floats, markets: Markets) -> str:
    by_country = share_of(gap.sum(axis=1), whole.sum(axis=1))
    return (
        f"{name} by {100 * gap.sum() / whole.sum():.3g}% (most in "
        f"{markets.ids[by_country.argmax()]}, {100 * by_country.max():.3g}%)"
    )


def _equilibrium_flows(economy: Economy) -> Floats:
    world = World(replace(economy, deficit_rule="additive"))
    step = TradeStep(world, np.zeros(economy.markets.size))
    cause = (
        "This is the baseline itself, whose tables are too far from its flows. Check their units, "
        "and that negative entries leave no sector's uses negative."
    )
    start = np.zeros((1, count_unknowns(economy)))
    points = solve_fixed_points(lambda _: step, start, cause).points
    flow = np.zeros(len(economy.rates))
    with np.errstate(all="ignore"):
        changes = step.changes(world, points, step.productivity)
        flow[economy.trading.rows] = np.exp(flows(world, changes))
    return flow
