"""The baseline of the tax and sorting model, from its inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import find_ids, id_text, positive_by_location
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import baseline_of
from gravest.numerics import _fixed_point
from gravest.numerics._types import Floats

from ._equations import Country, Policy
from ._microdata import GROUPS


def by_group(values: Any, name: str) -> list[Any]:
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame) or set(values.keys()) != set(
        GROUPS
    ):
        raise OptionError(f"{name} needs one entry for each of {listing(GROUPS)}.")
    return [values[group] for group in GROUPS]


def cities_of(wages: Any) -> pd.Index:
    first = by_group(wages, "wages")[0]
    if not isinstance(first, pd.Series):
        raise OptionError("wages must have a Series by city for each group.")
    return pd.Index(first.index.map(id_text), dtype="str", name="id")


def read_choices(source: Any, ids: pd.Index, group: str) -> tuple[Flows, Floats, Floats]:
    """The flows, the people by birthplace and city, and mean utilities where they are known."""
    if isinstance(source, pd.Series):
        find_ids(source.index, ids, f"The {group} population")
        people = positive_by_location(
            source, pd.DataFrame(index=ids), f"The {group} population", np.ones(len(ids), bool)
        )
        return Flows.from_matrix(pd.DataFrame([people], ["all"], ids)), people[None], np.log(people)
    baseline = baseline_of(source)
    find_ids(baseline.ids[baseline.totals[1] > 0], ids, f"The {group} flows, against the wages,")
    cities = baseline.positions(ids, "wages")
    if (empty := baseline.totals[1][cities] == 0).any():
        raise DataError(
            f"Nobody {group} lives in {listing(ids[empty])}; every city needs both groups."
        )
    matrix = baseline.matrix()[baseline.totals[0] > 0][:, cities]
    return (
        baseline.flows,
        matrix,
        np.full(len(ids), np.nan) if baseline.ease is None else baseline.terms[1][cities],
    )


def calibrate(
    ids: pd.Index,
    choices: list[Floats],
    utilities: list[Floats],
    policy: Policy,
    inputs: dict[str, Any],
) -> Country:
    def positive(values: Any, name: str) -> Floats:
        return positive_by_location(values, pd.DataFrame(index=ids), name, np.ones(len(ids), bool))

    incomes, rents = (
        by_group(inputs[name], name) for name in ("income_elasticity", "rent_elasticity")
    )
    for income, rent in zip(incomes, rents, strict=True):
        require_between("income_elasticity", income, 0)
        require_between(
            "rent_elasticity, which is minus the housing share times that of income,",
            rent,
            -income,
            0,
        )
    require_between("substitution", inputs["substitution"], 0)
    wages = np.array([positive(each, "wages") for each in by_group(inputs["wages"], "wages")])
    people, prices = (
        np.array([each.sum(axis=0) for each in choices]),
        positive(inputs["rents"], "rents"),
    )
    shares = (people * wages).sum(axis=1)
    if inputs["profit_shares"] is not None:
        shares = np.array(by_group(inputs["profit_shares"], "profit_shares"), dtype=np.float64)
        if not (shares >= 0).all() or not np.isclose(shares.sum(), 1):
            raise OptionError("profit_shares must not be negative, and must sum to one.")
    country = Country(
        ids,
        np.array(incomes)[:, None],
        np.array(rents)[:, None],
        inputs["substitution"],
        positive(inputs["housing_supply"], "housing_supply"),
        shares / shares.sum(),
        policy,
        tuple(choices),
        np.array(utilities),
        wages,
        prices,
        0.0,
        (0.0, 1.0, 1.0),
    )
    if (broke := ~(country.kept > 0).all(axis=0)).any():
        raise DataError(
            f"The taxes are undefined or leave no income in {listing(ids[broke])}. Are they in the "
            "unit of the wages?"
        )

    if abs(country.revenue.sum()) < 1e-3 * country.labor_income:
        warn(
            "The taxes raise almost nothing. A code gives amounts, not rates, in the unit of the "
            "wages."
        )

    def profits(points: Floats, _: Any) -> Floats:
        guess = replace(country, profits=points.item() * country.labor_income)
        return (guess.housing(guess.kept) / (1 + guess.housing_supply)).sum(
            keepdims=True
        ) / country.labor_income

    solved = _fixed_point.solve_fixed_points(
        lambda _: profits, np.zeros((1, 1)), "Marginal tax rates may be far below zero."
    )
    country = replace(country, profits=solved.points.item() * country.labor_income)
    share = country.housing(country.kept).sum() / np.vdot(people, country.kept)
    mean_rent = np.average(prices, weights=people.sum(axis=0))
    return replace(country, index_terms=(share, mean_rent, country.labor_income / people.sum()))


def with_choices(flows: Flows, ids: pd.Index, gains: Floats) -> Flows:
    """The flows after each city's odds change by `exp(gains)`, within each birthplace."""
    baseline = Baseline(flows)
    odds = np.zeros(len(baseline.ids))
    odds[baseline.positions(ids, "wages")] = np.exp(gains - gains.max())
    flow = table_of(flows).numbers("flow") * odds[baseline.ends[1]]
    scale = baseline.totals[0] / np.maximum(baseline.sum_by(0, flow), 1e-300)
    return baseline.with_flow(flow * scale[baseline.ends[0]], 0.0, None).flows
