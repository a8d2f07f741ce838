"""Equivalent variations, in a logit whose utility is logarithmic in income, and the losses of a tax
code that they measure.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, warn
from gravest.data.parse._ids import chosen
from gravest.numerics._types import Floats

from ._equations import Country
from ._microdata import GROUPS

# A loss this small, as a share of output, is the solver's rounding.
_ROUNDING = 1e-10
_NODES = 12


def mean_equivalent_variation(
    people: Floats, income: Floats, elasticity: float, change: Floats
) -> float:
    """The sum of money that, paid wherever one lives, is as good as these changes in utility.

    `people` is by type and choice before the change. Each person's sum depends on tastes that
    nobody observes, but its distribution is known (Dagsvik and Karlström, 2005).
    """
    # Someone who would never move needs exactly one of these, and everyone lies between them.
    stayers = income * np.expm1(change / elasticity)
    edges, (nodes, weights) = np.unique(stayers), np.polynomial.legendre.leggauss(_NODES)
    people = people[people.sum(axis=1) > 0]
    types, mean = people.sum(axis=1) / people.sum(), edges[0]
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        sums = (edges[:-1] + node * np.diff(edges))[:, None]
        with np.errstate(divide="ignore"):
            paid = elasticity * np.log(np.maximum(1 + sums / income, 0))
        best = np.maximum(paid, change)
        odds = np.exp(best - best.max(axis=1, keepdims=True))
        wanting_more = ((odds * (sums < stayers)) @ people.T) / (odds @ people.T)
        mean += weight * np.diff(edges) @ wanting_more @ types
    return float(mean)


def mean_variations(country: Country, gains: Floats) -> Floats:
    """By type, for these changes in mean utility."""
    parts = zip(country.choices, country.kept, country.income_elasticity[:, 0], gains, strict=True)
    return np.array([mean_equivalent_variation(*each) for each in parts])


def total_variation(country: Country, gains: Floats) -> float:
    return float(mean_variations(country, gains) @ country.people.sum(axis=1))


def warn_if_negative(losses: Mapping[str, float] | pd.Series) -> None:
    if below := [name for name, loss in losses.items() if loss < -_ROUNDING]:
        warn(
            f"The deadweight loss is negative under {listing(below)}. Lump sums also move income "
            "between cities and so change rents, and at the old rents that redistribution has "
            "equivalent variations with a sum below zero. Here it outweighs the gain from moving: "
            "read the loss as about zero."
        )


def regions_of(
    country: Country, regions: Mapping[str, Iterable[Hashable]] | None
) -> dict[str, pd.Index]:
    ids = country.ids
    if regions is None:
        best = np.argsort(-country.group_wages[GROUPS.index("skilled")])[: min(10, len(ids) // 2)]
        return {"high-income cities": ids[best]}
    if not isinstance(regions, Mapping):
        raise OptionError("regions is a mapping from names to their cities.")
    return {name: ids[chosen(cities, ids, name)] for name, cities in regions.items()}


def code_column(
    country: Country, gains: Floats, regions: dict[str, pd.Index], output: float
) -> dict[str, float]:
    """A column of Table A3, where `gains` are those of moving on to lump sums."""
    groups = country.households.sum_by_group(country.people)
    shares = {
        f"{group} in {region}": people[country.ids.isin(cities)].sum() / people.sum()
        for region, cities in regions.items()
        for group, people in zip(GROUPS, groups, strict=True)
    }
    return shares | {
        "deadweight loss": total_variation(country, gains) / output,
        "landowners' profits": country.profits / output,
    }
