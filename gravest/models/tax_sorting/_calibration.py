"""The baseline of the tax and sorting model, from its inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import (
    find_ids,
    id_text,
    nonnegative_series,
    positive_by_location,
)
from gravest.data.units._rounding import sum_to_one
from gravest.equilibrium._baseline import Baseline
from gravest.equilibrium._sources import baseline_of
from gravest.estimation.fit._fit import Fit
from gravest.numerics import _fixed_point
from gravest.numerics._types import Codes, Floats

from ._equations import Country, landowners_profits
from ._households import ByGroup, Households
from ._microdata import GROUPS
from ._policy import Policy

ByCity: TypeAlias = float | Mapping[Any, float] | pd.Series


class Choices(NamedTuple):
    """A type's flows, its people by birthplace and city, and mean utilities where known."""

    flows: Flows
    people: Floats
    utilities: Floats


def cities_of(wages: ByGroup[pd.Series], households: Households) -> pd.Index:
    first = households.each(wages, "wages")[0]
    if not isinstance(first, pd.Series):
        raise OptionError("wages must have a Series by city for each group.")
    return pd.Index(first.index.map(id_text), dtype="str", name="id")


def read_groups(
    source: ByGroup[Fit | Flows | pd.Series], households: Households, ids: pd.Index
) -> list[Choices]:
    sources = zip(households.each(source, "source"), households.names, strict=True)
    if set(source.keys()) != set(households.names):
        raise OptionError(f"source needs one entry for each of {listing(households.names)}.")
    groups = [_read_choices(each, ids, name) for each, name in sources]
    people = households.sum_by_group(np.array([each.people.sum(axis=0) for each in groups]))
    for group, empty in zip(GROUPS, people == 0, strict=True):
        if empty.any():
            raise DataError(
                f"Nobody {group} lives in {listing(ids[empty])}; every city needs both groups."
            )
    return groups


def _read_choices(source: Fit | Flows | pd.Series, ids: pd.Index, group: str) -> Choices:
    if isinstance(source, pd.Series):
        find_ids(source.index, ids, name := f"The {group} population")
        people = nonnegative_series(source, ids, name).to_numpy()
        if not people.any():
            raise DataError(f"{name} is zero everywhere.")
        flows = Flows.from_matrix(pd.DataFrame([people], ["all"], ids), own=True, margins="none")
        with np.errstate(divide="ignore"):
            return Choices(flows, people[None], np.log(people))
    baseline = baseline_of(source)
    born, living = baseline.totals
    find_ids(baseline.ids[living > 0], ids, f"The {group} flows, against the wages,")
    cities = baseline.positions(ids, "wages")
    people = baseline.matrix()[born > 0][:, cities]
    if baseline.ease is None:
        return Choices(baseline.flows, people, np.full(len(ids), np.nan))
    _, utilities = baseline.terms
    return Choices(baseline.flows, people, utilities[cities])


def calibrate(
    ids: pd.Index,
    households: Households,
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
    of_income = households.each(income_elasticity, "income_elasticity")
    of_rent = households.each(rent_elasticity, "rent_elasticity")
    for income, rent in zip(of_income, of_rent, strict=True):
        require_between("income_elasticity", income, 0)
        name = "rent_elasticity, which is minus the housing share times that of income,"
        require_between(name, rent, -income, 0)
    require_between("substitution", substitution, 0)
    paid = np.array([_positive(each, ids, "wages") for each in households.each(wages, "wages")])
    prices = _positive(rents, ids, "rents")
    people = np.array([group.people.sum(axis=0) for group in groups])
    shares = (people * paid).sum(axis=1)
    if profit_shares is not None:
        shares = _profit_shares(profit_shares, households, shares)
    country = Country(
        ids=ids,
        households=households,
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
    return _with_profits(country)


def _profit_shares(given: ByGroup[float], households: Households, earnings: Floats) -> Floats:
    """A share that is given for a whole group is divided as its labour income is."""
    shares = np.array(households.each(given, "profit_shares"), dtype=np.float64)
    shared = np.array([name not in given for name in households.names])
    totals = households.sum_by_group(earnings * shared)[households.group]
    shares[shared] *= earnings[shared] / totals[shared]
    if not (shares >= 0).all() or not sum_to_one(shares):
        raise OptionError(
            f"profit_shares must not be negative, and must sum to one, not {shares.sum():.4g}."
        )
    return shares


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
