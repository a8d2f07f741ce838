"""Taxes and the sorting of skills across cities, after Colas and Hutchinson (2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between, require_choice
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import chosen
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import (
    LocationRatios,
    ShockKind,
    by_location,
    shocks_of_kind,
)
from gravest.equilibrium._uncertainty import Solving
from gravest.numerics._types import Floats

from ._calibration import by_group, calibrate, cities_of, read_choices, with_choices
from ._equations import REFORMS, Country, Policy, SortingEquations
from ._logit_welfare import mean_equivalent_variation
from ._microdata import GROUPS
from ._taxes import TaxCode, by_city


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
        source: Any,
        *,
        wages: Any,
        rents: Any,
        housing_supply: Any,
        tax: TaxCode,
        income_elasticity: Any,
        rent_elasticity: Any,
        substitution: Any,
        state_tax: Any = None,
        profit_shares: Any = None,
        labor_share: float = 1.0,
    ) -> None:
        require_between("labor_share", labor_share, 0, 1, closed="high")
        ids = cities_of(wages)
        flows, choices, utilities = zip(
            *(
                read_choices(each, ids, group)
                for each, group in zip(by_group(source, "source"), GROUPS, strict=True)
            ),
            strict=True,
        )
        inputs = {
            "wages": wages,
            "rents": rents,
            "housing_supply": housing_supply,
            "substitution": substitution,
            "profit_shares": profit_shares,
        }
        inputs |= {"income_elasticity": income_elasticity, "rent_elasticity": rent_elasticity}
        self._country = calibrate(
            ids, list(choices), list(utilities), Policy(tax, by_city(state_tax, ids)), inputs
        )
        self._flows, self._labor_share = flows, labor_share

    @property
    def flows(self) -> dict[str, Flows]:
        """Each group's households by birthplace and city."""
        return dict(zip(GROUPS, self._flows, strict=True))

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        c = self._country
        by_groups = {
            name: dict(zip(GROUPS, np.ravel(getattr(c, name)).tolist(), strict=True))
            for name in ("income_elasticity", "rent_elasticity", "profit_shares")
        }
        supply = pd.Series(c.housing_supply, c.ids, name="housing_supply")
        return {
            **by_groups,
            "housing_supply": supply,
            "substitution": c.substitution,
            "labor_share": self._labor_share,
        }

    @property
    def fundamentals(self) -> pd.DataFrame:
        """By city: the baseline, and the `productivity`, `skill_intensity` (A2), `housing_cost` z
        and amenities behind it. Amenities are in units of income, with geometric mean one; from
        `Flows` they are NaN, since only a fit tells them from birthplaces.
        """
        c, rho = self._country, 1 - 1 / self._country.substitution
        weights = c.wages * c.people ** (1 - rho)
        weights /= weights.sum(axis=0)
        labor = np.exp((weights * np.log(c.people)).sum(axis=0))
        if rho:
            labor *= (weights * (c.people / labor) ** rho).sum(axis=0) ** (1 / rho)
        amenity = (
            c.utilities - c.rent_elasticity * np.log(c.rents)
        ) / c.income_elasticity - np.log(c.kept)
        amenity = np.exp(amenity - amenity.mean(axis=1, keepdims=True))
        stock = c.housing(c.kept).sum(axis=0) / c.rents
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
            housing_cost=c.rents / stock ** (1 / c.housing_supply),
            productivity=(c.wages * c.people).sum(axis=0) / labor,
            skill_intensity=weights[1],
        )

    def counterfactual(
        self,
        *,
        tax: Any = None,
        state_tax: Any = None,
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
        return self._country.ids

    def _likely_cause(self) -> str:
        return (
            "The taxes may leave some group no income, or no scale of the index may raise the "
            "same revenue."
        )

    def _read(self, given: Mapping[str, Any]) -> tuple[Policy, dict[str, Floats]]:
        policy, tax, state_tax = self._country.policy, given.get("tax"), given.get("state_tax")
        if isinstance(tax, str):
            require_choice("tax", tax, REFORMS)
            policy = replace(policy, reform=tax, scalar=None)
        elif tax is not None:
            policy = Policy(tax, policy.state)
        if state_tax is not None:
            if policy.reform == "lump_sum":
                raise OptionError("Lump sums replace the state taxes too.")
            policy = replace(policy, state=by_city(state_tax, self._ids))
        return policy, {
            n: by_location(given.get(n), self._ids, n)
            for n in shocks_of_kind(type(self), ShockKind.BY_LOCATION)
        }

    def _problem(self, shocks: Sequence[Any]) -> Problem:
        equations = partial(SortingEquations, self._country, *shocks[0])
        return Problem(equations, 3 * len(self._ids) + 1, self._outcome)

    def _outcome(self, equations: SortingEquations, point: Floats, member: int) -> Outcome:
        old, new = self._country, equations.outcome(point).country
        gains = point[: old.people.size].reshape(old.people.shape)
        changes = _table(
            old.ids,
            residents=new.people / old.people,
            wage=new.wages / old.wages,
            after_tax=new.kept / old.kept,
        )
        logs = [
            np.average(np.log(each @ np.exp(gain) / each.sum(axis=1)), weights=each.sum(axis=1))
            for each, gain in zip(old.choices, gains, strict=True)
        ]
        welfare = pd.Series(np.exp(logs / old.income_elasticity[:, 0]), GROUPS, name="welfare")
        flows = [
            with_choices(each, old.ids, gain) for each, gain in zip(self._flows, gains, strict=True)
        ]
        totals = {
            "revenue": float(new.revenue.sum() / old.revenue.sum()),
            "profits": new.profits / old.profits,
            "output": new.labor_income / old.labor_income,
        }
        model = self._with(country=new, flows=flows, origin=old, gains=gains)
        return Outcome(changes.assign(rent=new.rents / old.rents), welfare, model, totals)

    def equivalent_variation(self, result: Counterfactual[Self]) -> pd.DataFrame:
        """Table A4: each group's mean equivalent variation, as a share of its after-tax income.

        `mechanical` is the change in taxes at the old prices and locations. `sorting` is what
        moving adds at those prices, and `prices` the rest. Other shocks count under
        `prices`, but also move a reform's rate, which is that of the new equilibrium.
        """
        old = self._country
        if (
            not isinstance(result, Counterfactual)
            or getattr(result.model, "_origin", None) is not old
        ):
            raise OptionError("Expected a counterfactual of this very model.")
        kept = old.income - result.model._country.policy.taxes(old.income, old.indices)
        mechanical = np.average(kept - old.kept, axis=1, weights=old.people)
        moved, total = (
            _variations(old, gains)
            for gains in (old.income_elasticity * np.log(kept / old.kept), result.model._gains)
        )
        table = pd.DataFrame(
            {
                "mechanical": mechanical,
                "sorting": moved - mechanical,
                "prices": total - moved,
                "total": total,
            },
            GROUPS,
        )
        return table.div(np.average(old.kept, axis=1, weights=old.people), axis=0)

    def deadweight_loss(self) -> float:
        """The summed equivalent variation of moving to lump sums, as a share of output. Each
        group pays as much in all as before.
        """
        c, gains = self._country, self.counterfactual(tax="lump_sum").model._gains
        return float(
            _variations(c, gains) @ c.people.sum(axis=1) * self._labor_share / c.labor_income
        )

    def compare_taxes(
        self,
        reforms: Sequence[str] = ("flat", "cost_of_living", "wage"),
        *,
        regions: Mapping[str, Any] | None = None,
        state_tax: Any = None,
    ) -> pd.DataFrame:
        """Table A3, in percent: where each group lives, deadweight loss and landowners' profits,
        the last two over baseline output. `regions` defaults to the ten best-paid cities, or the
        better half. `state_tax` replaces the state codes in the reforms, as the paper's does.
        """
        base = self._country
        best = np.argsort(-base.wages[1])[: min(10, len(base.ids) // 2)]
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
            c = model._country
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

    # A counterfactual's model remembers where it came from, and the changes in mean utility.
    _origin: Country
    _gains: Floats


def _table(ids: pd.Index, **columns: Floats) -> pd.DataFrame:
    return pd.DataFrame(
        {
            f"{name}_{group}": row
            for name, rows in columns.items()
            for group, row in zip(GROUPS, rows, strict=True)
        },
        ids,
    )


def _variations(country: Country, gains: Floats) -> Floats:
    parts = zip(country.choices, country.kept, country.income_elasticity[:, 0], gains, strict=True)
    return np.array([mean_equivalent_variation(*each) for each in parts])
