"""From commuters and wages, of one type of worker or of several, to an `Economy`."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gravest._base._errors import DataError, GravestError, OptionError, listing
from gravest._base._messages import Message
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import column_or_series, nonnegative_series
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import baseline_of
from gravest.estimation.fit._fit import Fit
from gravest.inversion._goods import (
    LocationValues,
    Matrix,
    PairValues,
    checked_deficits,
    trade_kernel,
)
from gravest.models.regional._economy import Economy, RegionalParameters
from gravest.models.regional._groups import Groups, pooled_pairs, wage_index, with_groups
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Constant


class Workers(NamedTuple):
    """The inputs that may differ between groups."""

    source: Flows | Fit
    wages: LocationValues
    epsilon: Any
    commuting_cost: Matrix | str | None


def of_each_group(
    sources: Mapping[Any, Flows | Fit], given: dict[str, Any], build: Callable[[Workers], Economy]
) -> Groups:
    """Wages must be by group. The other inputs may be the same for all."""
    if not sources:
        raise OptionError("The mapping from groups to their commuters is empty.")
    for name, value in given.items():
        if name != "wages" and not isinstance(value, Mapping):
            given[name] = dict.fromkeys(sources, value)
        elif not hasattr(value, "keys") or set(value.keys()) != set(sources):
            raise OptionError(f"{name} must be a mapping with the groups {listing(sources, 20)}.")
    groups = {}
    for group, source in sources.items():
        try:
            groups[group] = build(Workers(source, **{n: own[group] for n, own in given.items()}))
        except GravestError as error:
            raise for_group(group, error) from None
    return groups


def for_group(group: Hashable, error: GravestError) -> GravestError:
    return type(error)(Message("For the group {}: {}", listing([group]), error))


def labor_market(p: RegionalParameters, workers: Workers, period: Hashable) -> Economy:
    baseline = baseline_of(workers.source, period)
    baseline.warn_of_missing_own_pairs()
    jobs, labor = baseline.totals[1], baseline.flow
    paid = np.nan_to_num(baseline.by_location(workers.wages, "wages", jobs > 0), nan=1.0)
    if workers.commuting_cost is not None:
        ease = baseline.with_costs(workers.commuting_cost, 1, "commuting_cost").ease
        assert ease is not None
        labor = labor * np.exp(ease)
        paid[jobs > 0] *= jobs[jobs > 0] / baseline.sum_by(1, labor)[jobs > 0]
    return of_workers(p, baseline, paid, labor)


def of_workers(
    p: RegionalParameters, baseline: Baseline, wages: Floats, labor: PairValues
) -> Economy:
    """Who works where, and at what wage. Goods and land are left blank."""
    blank, kernel = np.zeros(len(wages)), Constant(1.0, (len(wages), len(wages)))
    return Economy(p, baseline, wages, labor, blank, blank, kernel, blank, blank)


def joined(groups: Groups, substitution: float) -> Economy:
    """The labour market of all groups. Its epsilon, their mean, only scales the unknowns."""
    (name, first), *_ = groups.items()
    ids = first.baseline.ids
    for other, own in groups.items():
        if not own.baseline.ids.equals(ids):
            odd = ids.symmetric_difference(own.baseline.ids)
            raise DataError(
                f"The groups {listing([name, other])} differ in their locations: "
                f"{listing(odd) or 'in order'}. Read all from one table with sector=, and give "
                "each flows.filter(sectors=group)."
            )
    if both := [group for group in groups if str(group) in ids]:
        raise DataError(
            f"{listing(both)} names both a group and a location, so a shock could mean either. "
            "Rename the group."
        )
    epsilons = [each.parameters.epsilon for each in groups.values()]
    mean = float(np.average(epsilons, weights=[each.population for each in groups.values()]))
    whole = replace(
        first,
        parameters=replace(first.parameters, epsilon=mean, substitution=substitution),
        baseline=pooled_pairs(groups),
    )
    return with_groups(replace(whole, wages=wage_index(groups, substitution)), groups)


def with_markets(
    workers: Economy,
    trade_cost: Matrix,
    deficits: LocationValues | None,
    land: LocationValues | None,
    rents: LocationValues | None,
) -> Economy:
    """Fill in goods and land."""
    p, baseline = workers.parameters, workers.baseline
    ids, places = baseline.ids, baseline.table.locations
    given = p.housing_supply
    if isinstance(given, str):
        given = column_or_series(given, places)
    supply = nonnegative_series(given, ids, "housing_supply").to_numpy()
    economy = replace(
        workers,
        housing_supply=supply,
        kernel=trade_kernel(trade_cost, ids, p.sigma),
        deficits=checked_deficits(deficits, ids, workers.income),
    ).calibrated()
    used = np.maximum(*baseline.totals) > 0
    if rents is not None:
        return replace(economy, land=economy.land_at(baseline.by_location(rents, "rents", used)))
    stock = places.get("area", 1.0) if land is None else land
    return replace(economy, land=baseline.by_location(stock, "land", used))
