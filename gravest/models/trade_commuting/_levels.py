"""Other ways to a trade and commuting model: from fundamentals, or from a finer one."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, collecting, listing, require_between
from gravest.data.flows._aggregation import read_crosswalk
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import IdColumns
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._shocks import Shock
from gravest.equilibrium._sources import baseline_of
from gravest.inversion._goods import checked_deficits
from gravest.models.regional._economy import Economy
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance

if TYPE_CHECKING:
    from ._model import TradeCommuting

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
    pairs = baseline_of(Flows.from_matrix(ease, locations=locations), None)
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
    with collecting():  # Its warnings would be about the stand-in.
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
    old, baseline = model._economy, model._baseline
    members, zones, _ = read_crosswalk(table_of(model.flows), crosswalk, source, target, weight)
    if (outside := members.sum(axis=1) == 0).any():
        raise DataError(f"The crosswalk lacks {listing(baseline.ids[outside])}. Add them.")
    earnings = old.labor * old.wages[baseline.ends[1]]
    counted = Flows(table_of(model.flows).with_columns({"_earnings": earnings}))
    flows = counted.aggregate(
        crosswalk, source=source, target=target, weight=weight, summed=["_earnings"]
    )
    merged = Baseline(
        Flows(table_of(flows).with_rows(table_of(flows).frame.drop(columns="_earnings")))
    )

    def total(values: Floats) -> Floats:
        return members.T @ np.nan_to_num(values)

    def ratio(top: Floats, bottom: Floats, otherwise: float = 1.0) -> Floats:
        return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)

    # Commuters from different homes earn different amounts in a zone: count that as labour.
    wages = ratio(total(old.bill), total(baseline.sum_by(1, old.labor)))
    people, output = sum(baseline.totals, np.zeros(len(old.wages))), total(old.accounts.output)
    sellers, buyers = total(old.sellers), total(ratio(old.accounts.demand, old.supply, 0.0))
    kernel = ratio(members.T @ old.trade() @ members, np.outer(sellers, buyers), np.nan)
    plain = ratio(members.T @ old.kernel @ members, np.outer(*[total(np.ones(len(people)))] * 2))
    economy = Economy(
        old.parameters,
        merged,
        wages,
        labor=table_of(flows).numbers("_earnings") / wages[merged.ends[1]],
        deficits=total(old.deficits),
        housing_supply=ratio(total(old.housing_supply * people), total(people), 0.0),
        kernel=np.where(np.isnan(kernel), plain, kernel),
        advantage=np.where(
            output > 0, ratio(sellers, output**old.parameters.variety), total(old.advantage)
        ),
        land=total(old.land),
        portfolio=None
        if old.portfolio is None
        else ratio(total(old.portfolio * old.spending), total(old.spending), 0.0),
    )
    if not np.isscalar(old.parameters.housing_supply):
        supply = pd.Series(economy.housing_supply, zones)
        economy = replace(economy, parameters=replace(old.parameters, housing_supply=supply))
    return model._with(baseline=merged, economy=economy, parameters=economy.parameters)
