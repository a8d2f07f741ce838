"""Other ways to a trade and commuting model: from fundamentals, or from a finer one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import newton

from gravest._base._errors import DataError, collecting, listing, require_between
from gravest.data.flows._aggregation import read_crosswalk
from gravest.data.flows._flows import Flows, table_of
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._shocks import Shock
from gravest.equilibrium._sources import baseline_of
from gravest.inversion._goods import LocationValues, checked_deficits
from gravest.models.regional._checks import warn_if_split
from gravest.models.regional._economy import Economy
from gravest.models.regional._solver import RegionalMapping, Solution, solve
from gravest.numerics._types import Floats
from gravest.numerics.poisson._balance import balance

from ._calibration import of_workers


def equilibrium(
    invert: Callable[..., Economy],
    productivity: LocationValues,
    ease: Flows,
    population: float,
    mean_wage: float,
    options: dict[str, Any],
) -> tuple[Flows, pd.Series]:
    """Commuters and wages: `invert` an economy of equal places, and shock it to the given one."""
    require_between("population", population, 0)
    require_between("mean_wage", mean_wage, 0)
    congestion = options.get("congestion", 0.0)
    require_between("congestion", congestion, -1)
    pairs = baseline_of(ease, None)
    logs = pairs.logs / (1 + congestion)
    homes, work = (total > 0 for total in pairs.totals)
    rows, columns, _ = balance(pairs.ends, logs, (homes / homes.sum(), work / work.sum()))
    even = pairs.moved(
        logs + rows[pairs.ends[0]] + columns[pairs.ends[1]] + np.log(population), 0.0, None
    )
    # Draws of labour average one in a baseline, and deficits are given, so neither responds yet.
    labor = None if options.get("effective_labor") == "draws" else options.get("effective_labor")
    plain = {"deficits": None, "numeraire": "income", "effective_labor": labor}
    with collecting():  # Its warnings would be about the stand-in.
        start = replace(invert(even.flows, wages=mean_wage, **options | plain), portfolio=None)
    table, e = start.fundamentals(), start.parameters.flow_elasticity
    wanted = pairs.by_location(productivity, "productivity", work)
    income = np.full(len(table), population * mean_wage)
    shifts = {
        "productivity": np.log(wanted / table["productivity"]),
        "amenity": -rows / e - np.log(table["living_cost"]),
        "workplace_amenity": np.log(table["wage"]) - columns / e,
        "deficit": checked_deficits(options.get("deficits"), pairs.ids, income),
    }
    known = {name: np.nan_to_num(np.asarray(v), posinf=0) for name, v in shifts.items()}
    mapping = RegionalMapping(start, 0.0, {})

    def solution(level: float) -> Solution:
        """With all productivity scaled by `exp(level)`, which sets the unit of goods."""
        shock = Shock(known | {"productivity": known["productivity"] + level})
        (point,) = solve(start, {name: row[None] for name, row in shock.by_location.items()})
        with np.errstate(all="ignore"):
            return mapping.solution(point, shock)

    def price_level(level: float) -> float:
        return np.log(solution(level).changes["price_index"]).mean()

    warn_if_split(mapping.equations)
    unit_matters = mapping.equations.builds_with_goods and start.housing_supply.any()
    solved = solution(newton(price_level, 0.0, x1=0.1, tol=1e-9) if unit_matters else 0.0).economy
    wages = solved.bill / np.where(work, solved.baseline.totals[1], np.nan)
    return solved.baseline.flows, pd.Series(wages, pairs.ids)


def aggregate(old: Economy, zoning: dict[str, Any]) -> Economy:
    """`zoning` has the arguments of `Flows.aggregate`."""
    baseline = old.baseline
    members, zones, _ = read_crosswalk(baseline.table, **zoning)
    if (outside := members.sum(axis=1) == 0).any():
        raise DataError(f"The crosswalk lacks {listing(baseline.ids[outside])}. Add them.")

    def total(values: Floats) -> Floats:
        return members.T @ np.nan_to_num(values)

    merged = _merged_workers(old, zoning, total)
    people, output = sum(baseline.totals, np.zeros(len(old.wages))), total(old.accounts.output)
    sellers, buyers = total(old.sellers), total(_ratio(old.accounts.demand, old.supply, 0.0))
    kernel = _ratio(members.T @ old.trade() @ members, np.outer(sellers, buyers), np.nan)
    plain = _ratio(members.T @ old.kernel @ members, np.outer(*[total(np.ones(len(people)))] * 2))
    economy = replace(
        merged,
        groups={name: _merged_workers(own, zoning, total) for name, own in old.groups.items()},
        deficits=total(old.deficits),
        housing_supply=_ratio(total(old.housing_supply * people), total(people), 0.0),
        kernel=np.where(np.isnan(kernel), plain, kernel),
        advantage=np.where(
            output > 0, _ratio(sellers, output**old.parameters.variety), total(old.advantage)
        ),
        land=total(old.land),
        building_cost=np.exp(_ratio(total(np.log(old.building_cost) * people), total(people), 0.0)),
        portfolio=None
        if old.portfolio is None
        else _ratio(total(old.portfolio * old.spending), total(old.spending), 0.0),
    )
    if not np.isscalar(old.parameters.housing_supply):
        supply = pd.Series(economy.housing_supply, zones)
        economy = replace(economy, parameters=replace(old.parameters, housing_supply=supply))
    return economy


def _merged_workers(
    old: Economy, zoning: dict[str, Any], total: Callable[[Floats], Floats]
) -> Economy:
    baseline = old.baseline
    earnings = old.labor * old.wages[baseline.ends[1]]
    counted = Flows(baseline.table.with_columns({"_earnings": earnings}))
    summed = table_of(counted.aggregate(**zoning, summed=["_earnings"]))
    merged = Baseline(Flows(summed.with_rows(summed.frame.drop(columns="_earnings"))))
    # Commuters from different homes earn different amounts in a zone: count that as labour.
    wages = _ratio(total(old.bill), total(baseline.sum_by(1, old.labor)))
    labor = summed.numbers("_earnings") / wages[merged.ends[1]]
    return of_workers(old.parameters, merged, wages, labor)


def _ratio(top: Floats, bottom: Floats, otherwise: float = 1.0) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
