"""Shocks to a model with several groups of workers, and what it reports of each."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import GravestError, OptionError, listing
from gravest.equilibrium._shocks import Shock, by_location
from gravest.models.regional._economy import Economy
from gravest.models.regional._groups import labor_weights, log_power_mean, substitution_of

from ._calibration import for_group

_BY_GROUP = ("productivity", "amenity", "commuting_cost", "covariates")


def read_shock(
    economy: Economy, given: Mapping[str, Any], read: Callable[[Economy, Mapping[str, Any]], Shock]
) -> Shock:
    """`read` reads a shock for one type of worker."""
    split = {name: _by_group(economy, name, given.get(name)) for name in _BY_GROUP}
    shocks = {}
    for group, workers in economy.groups.items():
        try:
            shocks[group] = read(workers, {name: own.get(group) for name, own in split.items()})
        except GravestError as error:
            raise for_group(group, error) from None
    productivity, amenity = (
        np.array([shock.by_location[name] for shock in shocks.values()])
        for name in ("productivity", "amenity")
    )
    # Keeping the sum of the weights at one makes the same shock to all groups that of one type.
    s = substitution_of(economy)
    common = log_power_mean(productivity, labor_weights(economy.groups, s), 1 - 1 / s)
    vectors = {
        "productivity": common,
        "efficiency": productivity - common,
        "group_amenity": amenity,
        "land": by_location(given.get("land"), economy.baseline.ids, "land"),
    }
    eases = [
        np.zeros(len(workers.baseline.flow)) if shock.ease is None else shock.ease
        for workers, shock in zip(economy.groups.values(), shocks.values(), strict=True)
    ]
    return Shock(
        vectors,
        np.concatenate(eases) if any(each.ease is not None for each in shocks.values()) else None,
        {str(group): shock.covariates for group, shock in shocks.items()},
        read(economy, {"trade_cost": given.get("trade_cost")}).shared,
    )


def _by_group(economy: Economy, name: str, value: Any) -> Mapping[Hashable, Any]:
    groups = economy.groups
    if not isinstance(value, Mapping) or not any(key in groups for key in value):
        return dict.fromkeys(groups, value)
    if unknown := [key for key in value if key not in groups]:
        raise OptionError(
            f"{name} is by group, but {listing(unknown)} is not one of {listing(groups, 20)}."
        )
    return value


def fundamentals(economy: Economy) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    weights = labor_weights(economy.groups, substitution_of(economy))
    for (group, own), weight in zip(economy.groups.items(), weights, strict=True):
        residents, jobs = own.baseline.totals
        values = {
            "residents": residents,
            "employment": jobs,
            "wage": np.where(jobs > 0, own.wages, np.nan),
            "income": own.income / np.where(residents > 0, residents, np.nan),
            "labor_weight": np.where(economy.bill > 0, weight, np.nan),
        }
        columns |= {f"{name}_{group}": each for name, each in values.items()}
    return economy.fundamentals().assign(**columns)
