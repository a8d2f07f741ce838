"""Taxes and the sorting of skills across cities, after Colas and Hutchinson (2021)."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, NamedTuple, Self, Unpack, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, require_between
from gravest.data.flows._flows import Flows
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import LocationRatios, ShockKind, by_location
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._choices import amenity_as_income, ces_technology, housing_cost
from gravest.numerics._types import Floats

from ._calibration import ByCity, calibrate, cities_of, read_groups, with_choices
from ._equations import Country, utility, welfare
from ._estimation import HousingSupplyEstimate, LaborDemandEstimate, SortingEstimate
from ._households import ByGroup, Households
from ._losses import code_column, mean_variations, regions_of, total_variation, warn_if_negative
from ._microdata import GROUPS
from ._policy import Policy
from ._reforms import FederalTax, StateTaxes, first_policy, reformed
from ._solver import SortingSolver

GroupRatios = Annotated[
    float | Mapping[Any, Any] | pd.Series | pd.DataFrame | None, ShockKind.BY_LOCATION
]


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
    With `skills`, the source is by type, and the others may be by type or by group.

    Args:
        source: By group: a `Fit` from `estimate_location_choice`, `Flows` from birthplaces to
            cities, or a Series of households by city, for a model without birthplaces.
        wages: By group: a household's earnings by city, in the unit of the tax code.
        rents, housing_supply: By city: the price of housing, and its supply elasticity `1 / k`.
        tax: The federal code: `BracketTax`, `ProgressiveTax`, or a function of an array. Or one
            by group.
        state_tax: One more code, or `{city: code}`. Or either by group.
        income_elasticity, rent_elasticity: By group: utility's slopes on their logs.
        substitution: The elasticity between the groups' labour, `1 / (1 - rho)`.
        profit_shares: By group: of landowners' profits. By default, those of labour income.
        labor_share: Of output, of which losses and profits are reported as shares.
        skills: `{type: "unskilled" or "skilled"}`, for demographic types within the groups. A
            group's types are perfect substitutes at work.

    The results of `estimate_sorting`, `estimate_labor_demand` and `estimate_housing_supply` may
    stand in for the elasticities that they give, and then enter the error bands.
    """

    # What a counterfactual adds to its totals, so that it gets bands; see `_banded`.
    _statistics: "Callable[[TaxSorting], dict[str, float]] | None" = None

    @recorded
    def __init__(
        self,
        source: ByGroup[Fit | Flows | pd.Series],
        *,
        wages: ByGroup[pd.Series],
        rents: ByCity,
        housing_supply: ByCity | HousingSupplyEstimate,
        tax: FederalTax,
        income_elasticity: ByGroup[float] | SortingEstimate,
        rent_elasticity: ByGroup[float] | SortingEstimate,
        substitution: float | LaborDemandEstimate,
        state_tax: StateTaxes = None,
        profit_shares: ByGroup[float] | None = None,
        labor_share: float = 1.0,
        skills: Mapping[str, str] | None = None,
    ) -> None:
        require_between("labor_share", labor_share, 0, 1, closed="high")
        households = Households.of(skills)
        ids = cities_of(wages, households)
        groups = read_groups(source, households, ids)
        country = calibrate(
            ids,
            households,
            groups,
            first_policy(tax, state_tax, households, ids),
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
        return dict(zip(self._state.country.households.names, self._state.flows, strict=True))

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        c = self._state.country
        return {
            "income_elasticity": _named(c, c.income_elasticity),
            "rent_elasticity": _named(c, c.rent_elasticity),
            "profit_shares": _named(c, c.profit_shares),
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
        labor = c.households.sum_by_group(c.people * c.wages) / c.group_wages
        technology = ces_technology(c.group_wages, labor, c.substitution)
        _, skill_intensity = technology.weights
        amenity = amenity_as_income(
            c.utilities, c.kept, c.rents, of_income=c.income_elasticity, of_rent=c.rent_elasticity
        )
        return _table(
            c,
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
        tax: str | FederalTax | None = None,
        state_tax: StateTaxes = None,
        revenue_neutral: bool | str | None = None,
        productivity: GroupRatios = None,
        amenity: GroupRatios = None,
        housing_cost: LocationRatios = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. `welfare` is each group's expected utility, in units of income.

        Args:
            tax: A revenue-neutral reform of the federal code in force: "flat", "cost_of_living",
                "cost_of_living_amount", "wage" or "wage_rate"; or "lump_sum" for all taxes. Or a
                new federal code, for everyone or by group.
            state_tax: New state codes, for everyone or by group.
            revenue_neutral: Keeps revenue as it is under any code or shock: True or "scale"
                multiplies federal taxes, "flat" adds one rate, and "lump_sum" one sum a household.
            productivity, amenity: Ratios by city, or `{group: ratios}`.
            housing_cost: Ratios by city.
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
        old = self._state.country
        policy = reformed(old, *map(given.get, ("tax", "state_tax", "revenue_neutral")))
        if old.households.split(given.get("housing_cost"), old.ids, "housing_cost"):
            raise OptionError("housing_cost is by city alone, as all groups rent in one market.")
        shocks = {"housing_cost": by_location(given.get("housing_cost"), old.ids, "housing_cost")}
        for name in ("productivity", "amenity"):
            parts = old.households.split(given.get(name), old.ids, name) or [given.get(name)]
            shocks[name] = np.array([by_location(own, old.ids, name) for own in parts])
        return Scenario(policy, shocks)

    def _problem(self, shocks: Sequence[Scenario]) -> Problem:
        old, (scenario,) = self._state.country, shocks
        solver = partial(SortingSolver, old, scenario.policy, scenario.shocks)
        return Problem(solver, old.people.size + len(old.ids) + 1, self._outcome)

    def _outcome(self, solver: SortingSolver, point: Floats, _: int) -> Outcome:
        solution = solver.unknowns(point)
        old, new = self._state.country, solver.country(solution)
        gains = solution.utilities
        changes = _table(
            old,
            residents=new.people / old.people,
            wage=new.wages / old.wages,
            after_tax=new.kept / old.kept,
        )
        utilities = pd.Series(welfare(old, gains), old.households.names, name="welfare")
        groups = zip(self._state.flows, gains, strict=True)
        flows = [with_choices(each, old.ids, gain) for each, gain in groups]
        totals = {
            "revenue": float(new.revenue.sum() / old.revenue.sum()),
            "profits": new.profits / old.profits,
            "output": new.labor_income / old.labor_income,
        }
        if solver.policy.balance == "own_lump_sum":
            totals["efficiency"] = 1 + total_variation(old, gains) / self._output
        if self._statistics:
            totals |= self._statistics(self._with(statistics=None))
        model = self._with(state=State(new, flows, old, gains))
        return Outcome(changes.assign(rent=new.rents / old.rents), utilities, model, totals)

    @property
    def _output(self) -> float:
        return self._state.country.labor_income / self._labor_share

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
        kept = old.income - new.country.policy.taxes(old.income, old.prices)
        mechanical = np.average(kept - old.kept, axis=1, weights=old.people)
        moved = mean_variations(old, utility(old, np.log(kept / old.kept), rents=0.0))
        total = mean_variations(old, new.gains)
        parts = {"mechanical": mechanical, "sorting": moved - mechanical, "prices": total - moved}
        table = pd.DataFrame(parts | {"total": total}, old.households.names)
        return table.div(np.average(old.kept, axis=1, weights=old.people), axis=0)

    def deadweight_loss(self, **options: Unpack[Solving]) -> Any:
        """The summed equivalent variation of moving to lump sums, as a share of output. Each
        group pays as much in all as before.

        It is a number. With `draws` or `sweep`, as in `counterfactuals`, it is a Series of the
        `estimate` and its band's `lower` and `upper` end.
        """
        result = self.counterfactual(tax="lump_sum", **options)
        loss = result.totals["efficiency"] - 1
        warn_if_negative({"baseline": loss})
        if result.bands is None:
            return loss
        ends = result.bands.totals.loc["efficiency"] - 1
        return pd.Series({"estimate": loss, **ends}, name="deadweight loss")

    def compare_taxes(
        self,
        reforms: Sequence[str] | Mapping[str, Mapping[str, Any]] = (
            "flat",
            "cost_of_living",
            "wage",
        ),
        *,
        regions: Mapping[str, Iterable[Hashable]] | None = None,
        state_tax: StateTaxes = None,
        **options: Unpack[Solving],
    ) -> pd.DataFrame:
        """Table A3, in percent: where each group lives, deadweight loss and landowners' profits,
        the last two over baseline output.

        Args:
            reforms: Their names, or `{name: the keywords of a counterfactual}`.
            regions: `{name: cities}`. By default the ten best-paid cities, or the better half.
            state_tax: Replaces the state codes in the reforms, as the paper's does.
            options: With `draws` or `sweep`, as in `counterfactuals`, each column becomes three:
                the `estimate`, and its band's `lower` and `upper` end.
        """
        inside = regions_of(self._state.country, regions)
        tabulate = partial(_tabulated, _scenarios(reforms, state_tax), inside)
        table = self._banded(tabulate, options) if options else tabulate(self)
        points = table.xs("estimate", axis=1, level=1) if table.columns.nlevels > 1 else table
        warn_if_negative(points.loc["deadweight loss"] / 100)
        return table

    def _banded(
        self, tabulate: "Callable[[TaxSorting], pd.DataFrame]", options: Solving
    ) -> pd.DataFrame:
        """The table's cells ride as the totals of a counterfactual without a shock."""
        step = {"statistics": partial(_cells, tabulate)}
        result = self._with(recipe=self._recipe.then("_with", step), **step).counterfactual(
            **options
        )
        table = tabulate(self)
        if result.bands is None:
            return table
        ends = result.bands.totals.iloc[-table.size :]
        parts = {"estimate": table} | {
            name: pd.DataFrame(end.to_numpy().reshape(table.shape), *table.axes)
            for name, end in ends.items()
        }
        return pd.concat(parts, axis=1).swaplevel(axis=1)[table.columns]


def _scenarios(
    reforms: Sequence[str] | Mapping[str, Mapping[str, Any]], state_tax: StateTaxes
) -> dict[str, dict[str, Any]]:
    if not isinstance(reforms, Mapping):
        names = [reforms] if isinstance(reforms, str) else reforms
        reforms = {name: {"tax": name} for name in names}
    if "baseline" in reforms or not all(isinstance(own, Mapping) for own in reforms.values()):
        raise OptionError(
            "reforms are names, or a mapping such as {'mine': {'tax': code, 'revenue_neutral': "
            "True}} in which none is called 'baseline'."
        )
    return {
        name: {"state_tax": None if str(own.get("tax")) == "lump_sum" else state_tax, **own}
        for name, own in reforms.items()
    }


def _tabulated(
    scenarios: dict[str, dict[str, Any]], regions: dict[str, pd.Index], base: TaxSorting
) -> pd.DataFrame:
    models = {name: base.counterfactual(**own).model for name, own in scenarios.items()}
    columns, output = {}, base._output  # noqa: SLF001 (part of compare_taxes)
    for name, model in ({"baseline": base} | models).items():
        gains = _state_of(model.counterfactual(tax="lump_sum").model).gains
        columns[name] = code_column(_state_of(model).country, gains, regions, output)
    return 100 * pd.DataFrame(columns)


def _cells(tabulate: Callable[[TaxSorting], pd.DataFrame], model: TaxSorting) -> dict[str, float]:
    return {f"cell {n}": cell for n, cell in enumerate(tabulate(model).to_numpy().ravel())}


def groups_of(model: TaxSorting) -> pd.DataFrame:
    """By city, for the figures: each skill group's residents and wage, and the housing supply."""
    c = _state_of(model).country
    columns = {"residents": c.households.sum_by_group(c.people), "wage": c.group_wages}
    names = [f"{name}_{group}" for name in columns for group in GROUPS]
    table = pd.DataFrame(np.vstack(list(columns.values())).T, c.ids, names)
    return table.assign(housing_supply=c.housing_supply)


def _state_of(model: TaxSorting) -> State:
    return model._state  # noqa: SLF001 (the one way in, so that users see no such attribute)


def _named(country: Country, values: Floats) -> dict[str, float]:
    return dict(zip(country.households.names, values.ravel().tolist(), strict=True))


def _table(country: Country, **columns: Floats) -> pd.DataFrame:
    names = [f"{name}_{own}" for name in columns for own in country.households.names]
    return pd.DataFrame(np.vstack(list(columns.values())).T, country.ids, names)
