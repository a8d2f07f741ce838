"""The baseline of the tax and sorting model, from its inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import find_ids, id_text, positive_by_location
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import baseline_of
from gravest.estimation.fit._fit import Fit
from gravest.numerics import _fixed_point
from gravest.numerics._types import Codes, Floats

from ._equations import Country, IndexBase, Policy, landowners_profits
from ._microdata import GROUPS

Value = TypeVar("Value")
ByGroup: TypeAlias = Mapping[str, Value] | pd.Series | pd.DataFrame
ByCity: TypeAlias = float | Mapping[Any, float] | pd.Series


class Choices(NamedTuple):
    """A group's flows, its people by birthplace and city, and mean utilities where known."""

    flows: Flows
    people: Floats
    utilities: Floats


def by_group(values: ByGroup[Value], name: str) -> list[Value]:
    keyed = isinstance(values, Mapping | pd.Series | pd.DataFrame)
    if not keyed or set(values.keys()) != set(GROUPS):
        raise OptionError(f"{name} needs one entry for each of {listing(GROUPS)}.")
    return [values[group] for group in GROUPS]


def cities_of(wages: ByGroup[pd.Series]) -> pd.Index:
    first = by_group(wages, "wages")[0]
    if not isinstance(first, pd.Series):
        raise OptionError("wages must have a Series by city for each group.")
    return pd.Index(first.index.map(id_text), dtype="str", name="id")


def read_groups(source: ByGroup[Fit | Flows | pd.Series], ids: pd.Index) -> list[Choices]:
    sources = zip(by_group(source, "source"), GROUPS, strict=True)
    return [_read_choices(each, ids, group) for each, group in sources]


def _read_choices(source: Fit | Flows | pd.Series, ids: pd.Index, group: str) -> Choices:
    if isinstance(source, pd.Series):
        find_ids(source.index, ids, f"The {group} population")
        people = _positive(source, ids, f"The {group} population")
        flows = Flows.from_matrix(pd.DataFrame([people], ["all"], ids), own=True)
        return Choices(flows, people[None], np.log(people))
    baseline = baseline_of(source)
    born, living = baseline.totals
    find_ids(baseline.ids[living > 0], ids, f"The {group} flows, against the wages,")
    cities = baseline.positions(ids, "wages")
    if (empty := living[cities] == 0).any():
        raise DataError(
            f"Nobody {group} lives in {listing(ids[empty])}; every city needs both groups."
        )
    people = baseline.matrix()[born > 0][:, cities]
    if baseline.ease is None:
        return Choices(baseline.flows, people, np.full(len(ids), np.nan))
    _, utilities = baseline.terms
    return Choices(baseline.flows, people, utilities[cities])


def calibrate(
    ids: pd.Index,
    groups: list[Choices],
    policy: Policy,
    *,
    wages: ByGroup[pd.Series],
    rents: ByCity,
    housing_supply: ByCity,
    income_elasticity: ByGroup[float],
    rent_elasticity: ByGroup[float],
    substitution: float,
    profit_shares: ByGroup[float] | None,
) -> Country:
    of_income = by_group(income_elasticity, "income_elasticity")
    of_rent = by_group(rent_elasticity, "rent_elasticity")
    for income, rent in zip(of_income, of_rent, strict=True):
        require_between("income_elasticity", income, 0)
        name = "rent_elasticity, which is minus the housing share times that of income,"
        require_between(name, rent, -income, 0)
    require_between("substitution", substitution, 0)
    paid = np.array([_positive(each, ids, "wages") for each in by_group(wages, "wages")])
    prices = _positive(rents, ids, "rents")
    people = np.array([group.people.sum(axis=0) for group in groups])
    shares = (people * paid).sum(axis=1)
    if profit_shares is not None:
        shares = np.array(by_group(profit_shares, "profit_shares"), dtype=np.float64)
        if not (shares >= 0).all() or not np.isclose(shares.sum(), 1):
            raise OptionError("profit_shares must not be negative, and must sum to one.")
    country = Country(
        ids=ids,
        income_elasticity=np.array(of_income)[:, None],
        rent_elasticity=np.array(of_rent)[:, None],
        substitution=substitution,
        housing_supply=_positive(housing_supply, ids, "housing_supply"),
        profit_shares=shares / shares.sum(),
        policy=policy,
        choices=tuple(group.people for group in groups),
        utilities=np.array([group.utilities for group in groups]),
        wages=paid,
        rents=prices,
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
    country = _with_profits(country)
    base = IndexBase(
        housing_share=country.spending.sum() / np.vdot(people, country.kept),
        rent=np.average(prices, weights=people.sum(axis=0)),
        wage=country.labor_income / people.sum(),
    )
    return replace(country, base=base)


def _with_profits(country: Country) -> Country:
    """Profits are income, part of which is spent on housing and so makes more profits."""

    def implied(points: Floats, _: Codes) -> Floats:
        guess = replace(country, profits=points.item() * country.labor_income)
        return np.full((1, 1), landowners_profits(guess, guess.spending) / country.labor_income)

    solved = _fixed_point.solve_fixed_points(
        lambda _: implied, np.zeros((1, 1)), "Marginal tax rates may be far below zero."
    )
    return replace(country, profits=solved.points.item() * country.labor_income)


def _positive(values: ByCity, ids: pd.Index, name: str) -> Floats:
    return positive_by_location(values, pd.DataFrame(index=ids), name, np.ones(len(ids), bool))


def with_choices(flows: Flows, ids: pd.Index, gains: Floats) -> Flows:
    """The flows after each city's odds change by `exp(gains)`, within each birthplace."""
    baseline = Baseline(flows)
    odds = np.zeros(len(baseline.ids))
    odds[baseline.positions(ids, "wages")] = np.exp(gains - gains.max())
    (birthplaces, cities), (born, _) = baseline.ends, baseline.totals
    flow = baseline.table.numbers("flow") * odds[cities]
    scale = born / np.maximum(baseline.sum_by(0, flow), 1e-300)
    return baseline.with_flow(flow * scale[birthplaces], 0.0, None).flows
