"""Taxes and the sorting of skills across cities, after Colas and Hutchinson (2021)."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, Unpack, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between, require_choice
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import chosen
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import LocationRatios, ShockKind, by_location, shocks_of_kind
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._choices import amenity_as_income, ces_technology, housing_cost
from gravest.numerics._types import Floats

from ._calibration import ByCity, ByGroup, calibrate, cities_of, read_groups, with_choices
from ._equations import REFORMS, Country, Policy, utility, welfare
from ._estimation import HousingSupplyEstimate, LaborDemandEstimate, SortingEstimate
from ._logit_welfare import mean_equivalent_variation
from ._microdata import GROUPS
from ._solver import SortingSolver
from ._taxes import StateTax, TaxCode, by_city


class Scenario(NamedTuple):
    policy: Policy
    shocks: dict[str, Floats]


class State(NamedTuple):
    """A counterfactual's model also knows its `origin`, and the `gains` in mean utility since."""

    country: Country
    flows: list[Flows]
    origin: Country | None
    gains: Floats


class TaxSorting(Model):
    """Unskilled and skilled households choose a city by after-tax income, rent and birthplace.

        model = gv.TaxSorting(fits, wages=wages, rents=rents, housing_supply=eta, tax=code, ...)
        model.compare_taxes()

    Whatever is by group is a mapping, or a data frame, with the keys "unskilled" and "skilled".

    Args:
        source: By group: a `Fit` from `estimate_location_choice`, `Flows` from birthplaces to
            cities, or a Series of households by city, for a model without birthplaces.
        wages: By group: a household's earnings by city, in the unit of the tax code.
        rents, housing_supply: By city: the price of housing, and its supply elasticity `1 / k`.
        tax: The federal code: `BracketTax`, `ProgressiveTax`, or a function of an array.
        state_tax: One more code, or `{city: code}`.
        income_elasticity, rent_elasticity: By group: utility's slopes on their logs.
        substitution: The elasticity between the groups' labour, `1 / (1 - rho)`.
        profit_shares: By group: of landowners' profits. By default, those of labour income.
        labor_share: Of output, of which losses and profits are reported as shares.

    The results of `estimate_sorting`, `estimate_labor_demand` and `estimate_housing_supply` may
    stand in for the elasticities that they give, and then enter the error bands.
    """

    @recorded
    def __init__(
        self,
        source: ByGroup[Fit | Flows | pd.Series],
        *,
        wages: ByGroup[pd.Series],
        rents: ByCity,
        housing_supply: ByCity | HousingSupplyEstimate,
        tax: TaxCode,
        income_elasticity: ByGroup[float] | SortingEstimate,
        rent_elasticity: ByGroup[float] | SortingEstimate,
        substitution: float | LaborDemandEstimate,
        state_tax: StateTax = None,
        profit_shares: ByGroup[float] | None = None,
        labor_share: float = 1.0,
    ) -> None:
        require_between("labor_share", labor_share, 0, 1, closed="high")
        ids = cities_of(wages)
        groups = read_groups(source, ids)
        country = calibrate(
            ids,
            groups,
            Policy(tax, by_city(state_tax, ids)),
            wages=wages,
            rents=rents,
            housing_supply=housing_supply,
            income_elasticity=income_elasticity,
            rent_elasticity=rent_elasticity,
            substitution=cast(float, substitution),  # `recorded` has replaced any estimate.
            profit_shares=profit_shares,
        )
        flows = [group.flows for group in groups]
        self._state = State(country, flows, None, np.zeros(country.people.shape))
        self._labor_share = labor_share

    @property
    def flows(self) -> dict[str, Flows]:
        """Each group's households by birthplace and city."""
        return dict(zip(GROUPS, self._state.flows, strict=True))

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        c = self._state.country
        return {
            "income_elasticity": _named(c.income_elasticity),
            "rent_elasticity": _named(c.rent_elasticity),
            "profit_shares": _named(c.profit_shares),
            "housing_supply": pd.Series(c.housing_supply, c.ids, name="housing_supply"),
            "substitution": c.substitution,
            "labor_share": self._labor_share,
        }

    @property
    def fundamentals(self) -> pd.DataFrame:
        """By city: the baseline, and the `productivity`, `skill_intensity` (A2), `housing_cost` z
        and amenities behind it. Amenities are in units of income, with geometric mean one; from
        `Flows` they are NaN, since only a fit tells them from birthplaces.
        """
        c = self._state.country
        technology = ces_technology(c.wages, c.people, c.substitution)
        _, skill_intensity = technology.weights
        amenity = amenity_as_income(
            c.utilities, c.kept, c.rents, of_income=c.income_elasticity, of_rent=c.rent_elasticity
        )
        return _table(
            c.ids,
            residents=c.people,
            wage=c.wages,
            income=c.income,
            tax=c.taxes,
            after_tax=c.kept,
            amenity=amenity,
        ).assign(
            rent=c.rents,
            housing_supply=c.housing_supply,
            housing_cost=housing_cost(c.rents, c.spending, c.housing_supply),
            productivity=technology.productivity,
            skill_intensity=skill_intensity,
        )

    def counterfactual(
        self,
        *,
        tax: str | TaxCode | None = None,
        state_tax: StateTax = None,
        productivity: LocationRatios = None,
        amenity: LocationRatios = None,
        housing_cost: LocationRatios = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. `welfare` is each group's expected utility, in units of income.

        Args:
            tax: A revenue-neutral reform: "flat", "cost_of_living" or "wage" for the federal
                code, or "lump_sum" for all taxes. Or a new federal code, whatever it raises.
            state_tax: New state codes.
            productivity, amenity, housing_cost: Ratios by city, for both groups.
            options: Those of `counterfactuals`, such as `draws` for error bands.
        """
        return self._one(locals())

    @property
    def _ids(self) -> pd.Index:
        return self._state.country.ids

    def _likely_cause(self) -> str:
        return (
            "The taxes may leave some group no income, or no scale of the index may raise the "
            "same revenue."
        )

    def _read(self, given: Mapping[str, Any]) -> Scenario:
        policy = self._state.country.policy
        tax, state_tax = given.get("tax"), given.get("state_tax")
        if isinstance(tax, str):
            require_choice("tax", tax, REFORMS)
            policy = replace(policy, reform=tax, scalar=None)
        elif tax is not None:
            policy = Policy(tax, policy.state)
        if state_tax is not None:
            if policy.reform == "lump_sum":
                raise OptionError("Lump sums replace the state taxes too.")
            policy = replace(policy, state=by_city(state_tax, self._ids))
        names = shocks_of_kind(type(self), ShockKind.BY_LOCATION)
        return Scenario(policy, {n: by_location(given.get(n), self._ids, n) for n in names})

    def _problem(self, shocks: Sequence[Scenario]) -> Problem:
        (scenario,) = shocks
        solver = partial(SortingSolver, self._state.country, scenario.policy, scenario.shocks)
        return Problem(solver, 3 * len(self._ids) + 1, self._outcome)

    def _outcome(self, solver: SortingSolver, point: Floats, _: int) -> Outcome:
        solution = solver.unknowns(point)
        old, new = self._state.country, solver.country(solution)
        gains = solution.utilities
        changes = _table(
            old.ids,
            residents=new.people / old.people,
            wage=new.wages / old.wages,
            after_tax=new.kept / old.kept,
        )
        utilities = pd.Series(welfare(old, gains), GROUPS, name="welfare")
        groups = zip(self._state.flows, gains, strict=True)
        flows = [with_choices(each, old.ids, gain) for each, gain in groups]
        totals = {
            "revenue": float(new.revenue.sum() / old.revenue.sum()),
            "profits": new.profits / old.profits,
            "output": new.labor_income / old.labor_income,
        }
        model = self._with(state=State(new, flows, old, gains))
        return Outcome(changes.assign(rent=new.rents / old.rents), utilities, model, totals)

    def equivalent_variation(self, result: Counterfactual[Self]) -> pd.DataFrame:
        """Table A4: each group's mean equivalent variation, as a share of its after-tax income.

        `mechanical` is the change in taxes at the old prices and locations. `sorting` is what
        moving adds at those prices, and `prices` the rest. Other shocks count under
        `prices`, but also move a reform's rate, which is that of the new equilibrium.
        """
        old = self._state.country
        model = result.model if isinstance(result, Counterfactual) else None
        if not isinstance(model, TaxSorting) or (new := _state_of(model)).origin is not old:
            raise OptionError("Expected a counterfactual of this very model.")
        kept = old.income - new.country.policy.taxes(old.income, old.indices)
        mechanical = np.average(kept - old.kept, axis=1, weights=old.people)
        moved = _variations(old, utility(old, np.log(kept / old.kept), rents=0.0))
        total = _variations(old, new.gains)
        parts = {"mechanical": mechanical, "sorting": moved - mechanical, "prices": total - moved}
        table = pd.DataFrame(parts | {"total": total}, GROUPS)
        return table.div(np.average(old.kept, axis=1, weights=old.people), axis=0)

    def deadweight_loss(self) -> float:
        """The summed equivalent variation of moving to lump sums, as a share of output. Each
        group pays as much in all as before.
        """
        c = self._state.country
        gains = _state_of(self.counterfactual(tax="lump_sum").model).gains
        loss = _variations(c, gains) @ c.people.sum(axis=1)
        return float(loss * self._labor_share / c.labor_income)

    def compare_taxes(
        self,
        reforms: Sequence[str] = ("flat", "cost_of_living", "wage"),
        *,
        regions: Mapping[str, Iterable[Hashable]] | None = None,
        state_tax: StateTax = None,
    ) -> pd.DataFrame:
        """Table A3, in percent: where each group lives, deadweight loss and landowners' profits,
        the last two over baseline output. `regions` defaults to the ten best-paid cities, or the
        better half. `state_tax` replaces the state codes in the reforms, as the paper's does.
        """
        base = self._state.country
        best = np.argsort(-base.wages[GROUPS.index("skilled")])[: min(10, len(base.ids) // 2)]
        regions = {"high-income cities": base.ids[best]} if regions is None else regions
        if not isinstance(regions, Mapping):
            raise OptionError("regions is a mapping from names to their cities.")
        inside = {name: chosen(cities, base.ids, name) for name, cities in regions.items()}
        models = {"baseline": self}
        for name in [reforms] if isinstance(reforms, str) else reforms:
            states = None if name == "lump_sum" else state_tax
            models[name] = self.counterfactual(tax=name, state_tax=states).model
        columns = {}
        for name, model in models.items():
            c = _state_of(model).country
            shares = {
                f"{group} in {region}": people[mask].sum() / people.sum()
                for region, mask in inside.items()
                for group, people in zip(GROUPS, c.people, strict=True)
            }
            loss = model.deadweight_loss() * c.labor_income / base.labor_income
            columns[name] = shares | {
                "deadweight loss": loss,
                "landowners' profits": c.profits * self._labor_share / base.labor_income,
            }
        return 100 * pd.DataFrame(columns)


def _state_of(model: TaxSorting) -> State:
    return model._state  # noqa: SLF001 (the one way in, so that users see no such attribute)


def _named(values: Floats) -> dict[str, float]:
    return dict(zip(GROUPS, values.ravel().tolist(), strict=True))


def _table(ids: pd.Index, **columns: Floats) -> pd.DataFrame:
    names = [f"{name}_{group}" for name in columns for group in GROUPS]
    return pd.DataFrame(np.vstack(list(columns.values())).T, ids, names)


def _variations(country: Country, gains: Floats) -> Floats:
    parts = zip(country.choices, country.kept, country.income_elasticity[:, 0], gains, strict=True)
    return np.array([mean_equivalent_variation(*each) for each in parts])
