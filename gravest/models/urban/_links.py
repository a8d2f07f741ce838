"""What links and lines are worth to a city."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest._base._memory import require_memory
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest.data.flows._flows import table_of
from gravest.data.places._network import Network
from gravest.equilibrium._open_city import Scale
from gravest.numerics._types import Floats

from ._equations import floor_spending, sensitivities

if TYPE_CHECKING:
    from ._model import UrbanCommuting


def rank_links(
    model: "UrbanCommuting", improvement: float, symmetric: bool, exact: int
) -> pd.DataFrame:
    require_between("improvement", improvement, 0, 1)
    require_limited("draws", "exact_top", exact)
    p, ids, flow = model._parameters, model._baseline.ids, table_of(model.flows).numbers("flow")
    ends = np.sort(model._baseline.ends, axis=0) if symmetric else np.array(model._baseline.ends)
    table = pd.DataFrame(
        {
            "origin": ends[0],
            "destination": ends[1],
            "flow": flow,
            "elasticity": _welfare_elasticities(model),
        }
    )
    table = (
        table.query("flow > 0 and origin != destination").groupby(["origin", "destination"]).sum()
    )
    table.index = pd.MultiIndex.from_arrays(
        [ids[table.index.get_level_values(end)] for end in (0, 1)], names=table.index.names
    )
    table = table.sort_values("elasticity", ascending=False, kind="stable")
    outcome, power = ("population", Scale.of(p).growth(1.0)) if p.city == "open" else ("welfare", 1)
    table[outcome] = (1 - improvement) ** (-power * table["elasticity"])
    solved = {}
    for pair in with_progress(list(table.index[:exact]), "Links"):
        result = model.counterfactual(
            commuting_cost=dict.fromkeys([pair, pair[::-1]][: 1 + symmetric], 1 - improvement)
        )
        solved[pair] = result.totals["population"] if p.city == "open" else result.welfare
    return table.assign(**{f"{outcome}_exact": pd.Series(solved)}) if solved else table


def _welfare_elasticities(model: "UrbanCommuting") -> Floats:
    """The closed city's gain from a fall in each pair's log cost, for all pairs from one solve."""
    p, baseline = model._parameters, model._baseline
    flow, (origins, destinations) = table_of(model.flows).numbers("flow"), baseline.ends
    if p.goods_share == 1:
        # Spillovers cancel to first order: the gain is the pair's share of all commuters.
        return flow / flow.sum()
    assert model._wages is not None
    size = len(baseline.ids)
    require_memory(200 * size**2, f"Ranking the links of {size:,} locations", "Aggregate them.")
    homes, firms = floor_spending(p, baseline, model._wages)
    share = homes / np.where(homes > 0, homes + firms, 1)
    slopes = [
        [np.broadcast_to(each, size) for each in row]
        for row in sensitivities(p, (share, share) if p.is_shared else (1.0, 0.0))
    ]
    earnings = flow * np.nan_to_num(model._wages)[destinations]
    # Each pair's share of its home's residents, its workplace's jobs and its home's income.
    parts = [
        values / np.where(flow > 0, baseline.sum_by(axis, values)[baseline.ends[axis]], 1)
        for values, axis in ((flow, 0), (flow, 1), (earnings, 0))
    ]
    by_home, by_work, by_income = np.zeros((3, size, size))
    (
        by_home[origins, destinations],
        by_work[destinations, origins],
        by_income[origins, destinations],
    ) = parts
    own, gross = np.eye(size), 1 + 1 / p.epsilon
    # Residents, jobs, income and the wage bill, as linear in the origin and destination terms.
    quantities = [
        np.hstack(blocks)
        for blocks in (
            [own, by_home],
            [by_work, own],
            [own, gross * by_income],
            [by_work, gross * own],
        )
    ]
    growth = baseline.totals[0] / flow.sum() @ quantities[0]
    jacobian = np.vstack(
        [
            sum(s[:, None] * (q - growth) for s, q in zip(row, quantities, strict=True))
            for row in slopes
        ]
    )
    filled = np.concatenate(baseline.totals) > 0
    prices = np.zeros(2 * size)
    prices[filled] = np.linalg.solve(
        (np.eye(2 * size) - jacobian)[np.ix_(filled, filled)].T, growth[filled]
    )
    residents, jobs, income, bill = (
        prices[:size] * first + prices[size:] * second
        for first, second in zip(*slopes, strict=True)
    )
    indirect = (
        residents[origins] * parts[0]
        + (jobs + bill)[destinations] * parts[1]
        + income[origins] * parts[2]
    )
    return flow / flow.sum() * (1 - (residents + jobs + income + bill).sum()) + indirect


def line_effects(
    model: "UrbanCommuting",
    network: Network,
    add: Mapping[str, Any] | None,
    decay: float | None,
    hours: float | None,
) -> pd.DataFrame:
    names, rows = list(network.lines if add is None else add), {}
    if not names:
        raise OptionError("There is no line to change: read the network with line=, or pass add=.")
    for name in with_progress(names, "Lines"):
        changed = network.without(name) if add is None else network.with_links(add[name], name)
        ratios = network.shock(changed, model._baseline.ids, decay=decay, hours=hours)
        result = model.counterfactual(commuting_cost=ratios)
        rows[name] = {"welfare": result.welfare, **result.totals}
        for variable, before in zip(
            ("residents", "employment"), model._baseline.totals, strict=True
        ):
            shares = result.changes[variable].fillna(1) / result.totals["population"] - 1
            rows[name][f"{variable}_moved"] = shares.abs() @ before / before.sum() / 2
    return pd.DataFrame(rows).T.rename_axis("line")
