"""From a city's arguments to its baseline, and from that to its fundamentals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import align_series, column_or_series, nonnegative_series
from gravest.data.places._pair_matrix import PairMatrix, is_matrix
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import empty_baseline
from gravest.inversion._floor_space import floor_supply, rents_at_equal_supply
from gravest.inversion._goods import LocationValues
from gravest.inversion._gravity import (
    urban_amenity,
    urban_productivity,
    urban_wages,
    workplace_amenity,
)
from gravest.numerics._types import Floats

from ._calibration import SET_A_SHARE, Observed, UrbanParameters, Uses
from ._solver import own_response
from ._spillovers import Geography
from ._travel import read_times

TwoRents: TypeAlias = pd.DataFrame | Mapping[str, LocationValues]
RENTS = ("rent", "commercial_rent")
DECAY_OF = {"agglomeration": "agglomeration_decay", "amenity_spillover": "amenity_decay"}
# The parameters on which the inverted productivity and amenities depend.
CALIBRATED = ("epsilon", "goods_share", "labor_share")


class Estimated(float):
    """An estimate of a spillover, which knows the parameters that were `given` in estimating it."""

    given: Mapping[str, float]


def as_estimated(p: UrbanParameters, decays: Mapping[str, float | None]) -> UrbanParameters:
    """An estimated spillover means something else without its decay, or at other parameters."""
    for name, decay in DECAY_OF.items():
        if not isinstance(value := getattr(p, name), Estimated):
            continue
        if decays[decay] is None and value.given[decay] < np.inf:
            raise OptionError(
                f"This {name} was estimated with a decay. Pass **estimate.keywords, which has "
                f"both; or {decay}=np.inf for a spillover within locations only."
            )
        for other in CALIBRATED:
            if not np.isclose(getattr(p, other), value.given[other], rtol=1e-6):
                warn(
                    f"{name} was estimated with {other}={value.given[other]:.6g}, and depends on "
                    f"it. Estimate it again for {other}={getattr(p, other):.6g}."
                )
        p = replace(p, **{name: float(value)})  # type: ignore[arg-type]
    return p


def empty_city(
    costs: Any, epsilon: float, locations: pd.DataFrame | None, parameters: Mapping[str, Any]
) -> Baseline:
    """No flows, but the ease of each pair: from `costs`, or else from the parameters' times."""
    require_between("epsilon", epsilon, 0)
    times, decay = parameters.get("times"), parameters.get("time_decay")
    if costs is None and (times is None or decay is None):
        raise OptionError("Give commuting_cost, or else times and time_decay.")
    name, matrix = ("times", times) if costs is None else ("commuting_cost", costs)
    if not is_matrix(matrix):
        raise DataError(f"{name} must be a labelled DataFrame, with homes in its rows.")
    empty = empty_baseline(matrix, locations)
    if costs is None:
        require_between("time_decay", decay, 0)
        costs = cost_of_times(read_times(times, empty), decay, epsilon, empty)
    return empty.with_costs(costs, epsilon, "commuting_cost")


def scaled_to(empty: Baseline, residents: Any, employment: Any) -> Flows:
    homes = align_series(residents, empty.ids, "residents").to_numpy()
    work = align_series(employment, empty.ids, "employment").to_numpy()
    if not ((homes >= 0) & (work >= 0)).all() or not (homes.any() and work.any()):
        raise DataError(
            "residents and employment must be given for every location, and not be negative."
        )
    if not np.isclose(homes.sum(), work.sum(), rtol=1e-9):
        warn(f"Jobs are multiplied by {homes.sum() / work.sum():.6g}, to be as many as residents.")
    assert empty.ease is not None
    pairs = empty.pairs
    rows, columns, _ = pairs.balance(empty.ease, (homes, work * homes.sum() / work.sum()))
    logs = pairs.spread(0, rows) + empty.ease + pairs.spread(1, columns)
    return empty.moved(logs, 0.0, None).flows


def read_geography(
    p: UrbanParameters, baseline: Baseline, times: object, land: LocationValues | None
) -> Geography:
    residents, jobs = (total > 0 for total in baseline.totals)
    if times is None and (p.spillovers_travel or p.time_decay is not None):
        raise OptionError("A decay is for each unit of travel time, so it needs times.")
    if land is None:
        land = 1.0 if times is None else baseline.table.locations.get("area", 1.0)
    geography = Geography(
        baseline.ids,
        None if times is None else read_times(times, baseline),
        baseline.by_location(land, "land", residents | jobs),
        baseline.table.tiled,
    )
    if geography.times is not None:
        values = baseline.pairs.read(geography.times, np.nan)
        if found := baseline.table.first(~np.isfinite(values) & (baseline.logs > -np.inf)):
            raise DataError(f"times must be finite where people commute, as from {found.first}.")
    if p.agglomeration_decay is not None:
        geography.require_times_among(jobs, "jobs")
    if p.amenity_decay is not None:
        geography.require_times_among(residents, "residents")
    return geography


def cost_of_times(
    times: Any, decay: float | None, epsilon: float, baseline: Baseline
) -> PairMatrix | None:
    """`exp(kappa t)`, where `decay` is `epsilon kappa`. Nobody commutes where no time is known."""
    if decay is None:
        return None
    logs = np.where(np.isnan(times), np.inf, decay / epsilon * times)
    return PairMatrix(np.exp(logs), baseline.ids, baseline.ids)  # type: ignore[arg-type]


def read_wages(
    given: LocationValues | None, p: UrbanParameters, baseline: Baseline
) -> Floats | None:
    """The wages that the floor markets need."""
    if given is not None:
        return baseline.by_location(given, "wages", baseline.totals[1] > 0)
    if p.has_floor_space and baseline.ease is not None:
        return urban_wages(baseline.terms, p.epsilon)
    if p.goods_share < 1:
        raise OptionError(
            "Spending on housing depends on wages: give wages, or commuting_cost to invert them."
        )
    return None


def read_supply(supply: LocationValues, baseline: Baseline) -> Floats | float:
    """One number stays one, as the city then grows in proportion."""
    if isinstance(supply, str):
        supply = column_or_series(supply, baseline.table.locations)
    if isinstance(supply, int | float | np.number):
        return float(supply)
    used, values = np.maximum(*baseline.totals) > 0, np.zeros(len(baseline.ids))
    values[used] = nonnegative_series(supply, baseline.ids[used], "housing_supply")
    return values if np.ptp(values[used]) else float(values[used][0])


def read_rents(given: LocationValues | TwoRents | None, city: Observed) -> Uses | None:
    p, baseline = city.parameters, city.baseline
    if given is None:
        if not p.has_floor_space or city.wages is None:
            return None
        rents = {n: rents_at_equal_supply(x, p.housing_supply) for n, x in _spending(city).items()}
        return Uses(rents["rent"], rents.get("commercial_rent", rents["rent"]))
    if not p.has_floor_space:
        raise OptionError(f"rents need floor space: {SET_A_SHARE}")
    homes, jobs = (total > 0 for total in baseline.totals)
    if isinstance(given, pd.DataFrame) or (isinstance(given, Mapping) and set(given) & set(RENTS)):
        if not set(RENTS) <= set(given):
            raise DataError("Two rents go by the names 'rent' and 'commercial_rent'.")
        if len(_spending(city)) < 2:
            raise OptionError(
                "Two rents need two markets: set floor_market='separate', with goods_share and "
                "labor_share below one. Or give one rent."
            )
        two = zip(RENTS, (homes, jobs), strict=True)
        observed = Uses(*(baseline.by_location(given[name], name, used) for name, used in two))
    else:
        observed = Uses(*[baseline.by_location(given, "rents", homes | jobs)] * 2)
    return None if city.wages is None else observed


def require_determined_sizes(city: Observed) -> None:
    p = city.parameters
    city.scale()
    # A spillover that travels is only in part a location's own.
    local = replace(
        p,
        agglomeration=p.agglomeration * (p.agglomeration_decay is None),
        amenity_spillover=p.amenity_spillover * (p.amenity_decay is None),
    )
    response = own_response(local)
    if min(np.abs(response.first_to_first).min(), np.abs(response.second_to_second).min()) < 1e-9:
        raise OptionError(
            "A spillover exactly cancels the dispersion forces, so sizes are not determined."
        )


def require_floor_markets(p: UrbanParameters, shocks: Mapping[str, Floats]) -> None:
    if shocks["floor_space"].any() and not p.has_floor_space:
        raise OptionError(f"This city has no floor space: {SET_A_SHARE}")
    uses = {"residential_floor_space": "goods_share", "commercial_floor_space": "labor_share"}
    for name, share in uses.items():
        if shocks[name].any() and getattr(p, share) == 1:
            raise OptionError(f"This city has no {name}: set {share} below one.")
        if shocks[name].any() and p.is_shared:
            raise OptionError(
                f"In a shared market floor space moves between the uses, so {name} cannot change "
                "alone. Set floor_market='separate', or change floor_space."
            )


def fundamentals(city: Observed, wages_are_observed: bool) -> pd.DataFrame:
    p, baseline, geography = city.parameters, city.baseline, city.geography
    if city.wages is None and baseline.ease is None:
        raise OptionError(
            "The inversion needs commuting_cost or wages, or a fit with origin and destination "
            "effects."
        )
    wages = urban_wages(baseline.terms, p.epsilon) if city.wages is None else city.wages
    residents, jobs = baseline.totals
    rents = city.rents or Uses(*np.ones((2, len(wages))))
    table = {"residents": residents, "employment": jobs, "wage": wages}
    colleagues = _relative(geography.log_nearby(p.agglomeration_decay, jobs))
    table["productivity"] = urban_productivity(
        wages, rents.firms, colleagues, p.agglomeration, p.labor_share
    )
    if baseline.ease is not None:
        origin, destination = baseline.terms
        neighbours = _relative(geography.log_nearby(p.amenity_decay, residents))
        table["amenity"] = urban_amenity(
            origin / p.epsilon, rents.homes, neighbours, p.amenity_spillover, p.goods_share
        )
        if wages_are_observed:
            table["workplace_amenity"] = workplace_amenity(destination, wages, p.epsilon)
    if city.rents is not None:
        for name, spent in _spending(city).items():
            table[name] = p.by_market(rents)[name]
            supply = floor_supply(spent, table[name], p.housing_supply)
            table[name.replace("rent", "floor_space")] = supply
    return pd.DataFrame(table, baseline.ids)


def _relative(logs: Floats) -> Floats:
    return np.exp(logs - logs.max())


def _spending(city: Observed) -> dict[str, Floats]:
    """The spending on floor space behind each reported rent."""
    p, spent = city.parameters, city.floor_spending()
    return {"rent": spent.homes + spent.firms} if p.is_shared else p.by_market(spent)
