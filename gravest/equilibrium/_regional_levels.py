"""Other ways to a trade and commuting model: from fundamentals, or from a finer one."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from gravest._errors import require_between
from gravest.data._aggregation import read_crosswalk
from gravest.data._flows import Flows
from gravest.data._ids import IdColumns
from gravest.inversion._goods import checked_deficits
from gravest.numerics._balance import balance

from ._baseline import Baseline
from ._shocks import Shock

if TYPE_CHECKING:
    from ._regional import TradeCommuting

Regional = TypeVar("Regional", bound="TradeCommuting")


def from_fundamentals(
    kind: type[Regional],
    productivity: Any,
    ease: pd.DataFrame,
    population: float,
    mean_wage: float,
    locations: Any,
    options: dict[str, Any],
) -> Regional:
    """Invert an economy of equal places, and shock its fundamentals to the given ones."""
    require_between("population", population, 0)
    require_between("mean_wage", mean_wage, 0)
    congestion = options.get("congestion", 0.0)
    require_between("congestion", congestion, -1)
    pairs = Baseline.of(Flows.from_matrix(ease, locations=locations), None)
    logs, (homes, work) = pairs.logs / (1 + congestion), (total > 0 for total in pairs.totals)
    rows, columns, _ = balance(pairs.ends, logs, (homes / homes.sum(), work / work.sum()))
    even = pairs.moved(
        logs + rows[pairs.ends[0]] + columns[pairs.ends[1]] + np.log(population), 0.0, None
    )
    # Draws of labour average one in a baseline, and deficits are given, so neither responds yet.
    labor = options.get("effective_labor")
    plain: dict[str, Any] = {
        "deficits": None,
        "numeraire": "income",
        "effective_labor": None if labor == "draws" else labor,
    }
    start = kind(even.flows, wages=mean_wage, **options | plain)
    start = start._with(economy=replace(start._economy, portfolio=None))
    table, e = start.fundamentals, start._cost_elasticity
    shocks = {
        "productivity": np.log(
            pairs.by_location(productivity, "productivity", work) / table["productivity"]
        ),
        "amenity": -rows / e - np.log(table["living_cost"]),
        "workplace_amenity": np.log(table["wage"]) - columns / e,
        "deficit": checked_deficits(
            options.get("deficits"), pairs.ids, np.full(len(table), population * mean_wage)
        ),
    }
    solved = start._solve(
        [Shock({name: np.nan_to_num(np.asarray(v), posinf=0) for name, v in shocks.items()})]
    )[0].model
    wages = solved._economy.bill / np.where(work, solved._baseline.totals[1], np.nan)
    return kind(solved.flows, wages=pd.Series(wages, pairs.ids), **options)


def aggregate(
    model: Regional,
    crosswalk: Any,
    source: IdColumns | None,
    target: IdColumns | None,
    weight: str | None,
) -> Regional:
    economy, p, (residents, jobs) = model._economy, model._parameters, model._baseline.totals
    members, zones, _ = read_crosswalk(model.flows, crosswalk, source, target, weight)
    counted = Flows(
        model.flows._parts._replace(frame=model.flows._frame.assign(labor=economy.labor))
    )
    flows = counted.aggregate(
        crosswalk, source=source, target=target, weight=weight, summed=["labor"]
    )

    def total(values: Any) -> pd.Series:
        return pd.Series(members.T @ np.nan_to_num(values), zones)

    trade = members.T @ economy.trade() @ members
    buyers = economy.accounts.demand / np.maximum(economy.supply, np.finfo(float).tiny)
    with np.errstate(divide="ignore", invalid="ignore"):
        kernel = trade / np.outer(total(economy.sellers), total(buyers))
        costs = np.nan_to_num(kernel, nan=1.0) ** (1 / (1 - p.sigma))
    options = model.parameters | {
        "housing_supply": total(economy.housing_supply * (residents + jobs))
        / total(residents + jobs)
    }
    if p.effective_labor == "commuting":
        flows = flows.assign(commuting_cost=lambda rows: (rows.flow / rows.labor).fillna(1))
        options["commuting_cost"] = "commuting_cost"
    return type(model)(
        flows._with(flows._frame.drop(columns="labor")),
        wages=total(economy.bill) / total(jobs),
        trade_cost=pd.DataFrame(costs, zones, zones),
        deficits=total(economy.deficits),
        land=total(model.fundamentals["land"]) if economy.accounts.land.any() else None,
        **options,
    )
