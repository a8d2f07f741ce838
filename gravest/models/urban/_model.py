"""A city of commuters, after Bamba's "Comparative-Static Heuristics in Spatial Models"."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest.data.flows._flows import Flows
from gravest.data.places._network import Network
from gravest.data.places._pair_matrix import PairMatrix
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._pair_model import Covariates, PairModel, PairValues
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, LocationRatios, Shock
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._goods import LocationValues
from gravest.models.system._model import ElasticitySystem, as_model
from gravest.numerics._types import Floats

from . import _inputs
from ._calibration import City, Observed, UrbanParameters, Uses
from ._equations import Shocks, Terms, flows, land_income, total_welfare
from ._inputs import TwoRents
from ._links import Links, NewLines
from ._solver import UrbanStep
from ._spillovers import Geography
from ._statics import Statics
from ._system import as_system
from ._travel import Travel, regressor_with

_AnyShock = LocationRatios | CostRatios | Covariates


class UrbanCommuting(PairModel):
    """People choose a home and a workplace: `flow ∝ (amenity * wage / (rent^h * cost))^epsilon`.

        city = gv.UrbanCommuting(flows, epsilon=6.83, agglomeration=-0.12, amenity_spillover=-0.1)
        city.counterfactual(commuting_cost=ratios).welfare

    Args:
        source: `Flows` for the observed shares as baseline, or a `Fit` for the fitted ones.
        epsilon: The elasticity of a flow to its cost. A fit on `log(commuting_cost)` gives it,
            and so does `gv.estimate_epsilon_from_wages`.
        agglomeration: The elasticity of productivity to a location's jobs.
        amenity_spillover: The elasticity of its amenity to its residents. `gv.estimate_spillovers`
            gives both, with their decays.
        goods_share, labor_share: What households and firms do not spend on floor space.
        floor_market: Whether homes and firms compete for it ("shared") or not ("separate").
        housing_supply: Its supply elasticity: a number, or by location.
        housing_responds_to: "real_rent" or "nominal_rent". They are the same here, as the one
            good has the same price everywhere: no result depends on a numeraire.
        city: "closed" fixes the population, and "open" the level of welfare.
        migration_elasticity: Of the population to welfare, for a city between those two.
        times: One-way travel times: a labelled matrix, or a column of the flows.
        agglomeration_decay, amenity_decay: Spillovers then come from the density of all
            locations, weighted by `exp(-decay * times)`.
        land: For those densities. It defaults to the locations' `area`, or to one.
        time_decay: Minus the coefficient of commuters on `times`. A fit on them gives it.
        commuting_cost: A labelled matrix or a column of the flows, needed only to invert. A fit
            with origin and destination effects implies it.
        wages, rents: Series, or columns of the locations. Without them, wages are inverted, and
            rents are those at which all locations have the same supply of floor space. Separate
            markets may have two rents, under the names "rent" and "commercial_rent".
        period: The baseline, in a panel.
    """

    _parameters: UrbanParameters

    @recorded
    def __init__(
        self,
        source: Flows | Fit,
        *,
        epsilon: float | None = None,
        agglomeration: float = 0.0,
        amenity_spillover: float = 0.0,
        goods_share: float = 1.0,
        labor_share: float = 1.0,
        floor_market: str = "shared",
        housing_supply: LocationValues = 0.0,
        housing_responds_to: str | None = None,
        city: str = "closed",
        migration_elasticity: float = 0.0,
        times: PairValues | None = None,
        agglomeration_decay: float | None = None,
        amenity_decay: float | None = None,
        land: LocationValues | None = None,
        time_decay: float | None = None,
        commuting_cost: PairValues | None = None,
        wages: LocationValues | None = None,
        rents: LocationValues | TwoRents | None = None,
        period: Hashable = None,
    ) -> None:
        epsilon = self._cost_slope(source) if epsilon is None else epsilon
        baseline = baseline_of(source, period).without_pair_effects()
        p = UrbanParameters(
            epsilon=epsilon,
            agglomeration=agglomeration,
            amenity_spillover=amenity_spillover,
            goods_share=goods_share,
            labor_share=labor_share,
            housing_supply=_inputs.read_supply(housing_supply, baseline),
            floor_market=floor_market,
            city=city,
            migration_elasticity=migration_elasticity,
            # An infinite decay leaves a location's own density.
            agglomeration_decay=None if agglomeration_decay == np.inf else agglomeration_decay,
            amenity_decay=None if amenity_decay == np.inf else amenity_decay,
            time_decay=time_decay,
            housing_responds_to=housing_responds_to,
        )
        p.check()
        decays = {"agglomeration_decay": agglomeration_decay, "amenity_decay": amenity_decay}
        self._parameters = p = _inputs.as_estimated(p, decays)
        self._geography = geography = _inputs.read_geography(p, baseline, times, land)
        column = times if isinstance(times, str) else None
        self._travel = Travel(time_decay, regressor_with(geography.times, baseline), column)
        if commuting_cost is None and baseline.ease is None:
            commuting_cost = _inputs.cost_of_times(geography.times, time_decay, epsilon, baseline)
        self._baseline = baseline = baseline.with_costs(commuting_cost, epsilon, "commuting_cost")
        baseline.warn_of_missing_own_pairs()
        self._observed_wages = wages is not None
        self._wages = _inputs.read_wages(wages, p, baseline)
        self._rents = _inputs.read_rents(rents, Observed(p, baseline, geography, self._wages))
        _inputs.require_determined_sizes(self._old)

    @classmethod
    @recorded
    def from_totals(
        cls,
        residents: float | Mapping[Any, float] | pd.Series,
        employment: float | Mapping[Any, float] | pd.Series,
        commuting_cost: pd.DataFrame | PairMatrix | None = None,
        *,
        epsilon: float,
        locations: pd.DataFrame | None = None,
        **parameters: Any,
    ) -> Self:
        """The city whose flows follow from residents, jobs and costs alone, by matrix scaling.

        An infinite cost marks an impassable pair. Jobs are rescaled to the number of residents.
        The parameters `times` and `time_decay` can stand in for the costs.
        """
        empty = _inputs.empty_city(commuting_cost, epsilon, locations, parameters)
        scaled = _inputs.scaled_to(empty, residents, employment)
        return cls(scaled, epsilon=epsilon, commuting_cost=commuting_cost, **parameters)

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        p = self._parameters
        supply = pd.Series(p.housing_supply, self._ids) if p.supply_varies else p.housing_supply
        return super().parameters | {"housing_supply": supply}

    @property
    def fundamentals(self) -> pd.DataFrame:
        """Wages, and the productivity, amenity and floor space that rationalise the baseline.

        What is inverted has geometric mean one, and is net of spillovers. With both wages and
        costs, `workplace_amenity` is what draws workers beyond the wage.
        """
        return _inputs.fundamentals(self._old, self._observed_wages)

    def counterfactual(
        self,
        *,
        productivity: LocationRatios = None,
        amenity: LocationRatios = None,
        floor_space: LocationRatios = None,
        residential_floor_space: LocationRatios = None,
        commercial_floor_space: LocationRatios = None,
        commuting_cost: CostRatios = None,
        times: pd.DataFrame | PairMatrix | None = None,
        covariates: Covariates | None = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. Each shock is a ratio of new to old.

        The first five are a number, or a mapping or Series by location; one use's floor space
        can change only in separate markets. `commuting_cost` is a labelled matrix,
        `{(home, work): ratio}`, or one number for all pairs of distinct locations; infinity closes
        a pair. `times` are new travel times, not ratios, and change spillovers as well as
        commuting. `covariates` gives new values to a fit's regressors.
        `options`, such as `draws` for error bands, are those of `counterfactuals`.
        """
        return self._one(locals())

    @property
    def system(self) -> ElasticitySystem:
        """The model as an `ElasticitySystem` in residents, employment and, with housing, their
        income, each up to a constant. It gives the spectral radius and the uniqueness condition.

        It needs separate floor markets, one `housing_supply` and spillovers that do not travel.
        """
        return as_model(as_system(self._old))

    def effects(self, variable: str = "residents", **shocks: _AnyShock) -> pd.DataFrame:
        """Log changes of a column of `changes`, such as "employment" or "rent", in four ways: the
        `direct` effect and the `full` one to first order, and both exactly. All are in levels.
        """
        shock = self._read_shock(shocks)
        ease = 0.0 if shock.ease is None else shock.ease
        new = City(self._old, ease, self._after(shock.shared.get("times")))
        return Statics(self._old).effects(variable, shock, new, lambda: self._solve([shock])[0])

    def effects_by_degree(
        self,
        variable: str = "residents",
        degrees: int = 6,
        *,
        split: bool = False,
        **shocks: _AnyShock,
    ) -> pd.DataFrame:
        """The first-order effect by degrees of separation from the shock.

        `split` parts each degree into Theorem 4's "residential" and "firm" effects. The city's
        "growth", and a price's response to its "own" shock, then stand apart too.
        """
        shock = self._read_shock(shocks)
        return Statics(self._old).effects_by_degree(variable, shock, degrees, split)

    def link_effects(self, *, symmetric: bool = True, split: bool = False) -> pd.DataFrame:
        """For every pair with commuters, the elasticities to a fall in its cost.

        If `symmetric`, both directions improve and the effect is on the origin's residents over
        the destination's (Theorem 6). If not, it is on the origin's normalised residents (Theorem
        5), and `level` is the effect on their number. `split` adds the `residential` and `firm`
        parts of `full`. If there is a `system` without housing, `bound` limits `|full - direct|`,
        `general_bound` is Theorem 1's looser limit, and `certain` says that `bound` fixes the sign.
        """
        return Statics(self._old).link_effects(symmetric, split)

    def rank_links(
        self, *, improvement: float = 0.01, symmetric: bool = True, exact_top: int = 0
    ) -> pd.DataFrame:
        """All links between distinct locations, by the gain from cutting their cost by a share.

        `welfare` is the first-order ratio unless the city is open, and `population` that unless
        it is closed. The best `exact_top` links are also solved in full.
        """
        return self._links.ranked(improvement, symmetric, exact_top)

    def line_effects(
        self,
        network: Network,
        *,
        add: NewLines | None = None,
        decay: float | None = None,
        hours: float | None = None,
    ) -> pd.DataFrame:
        """Close each line of a network in turn, or open each of `add={name: links}`.

        `decay` or `hours` turns minutes into costs, as in `Network.shock`. A city with `times`
        has those change by as much as the network's, and needs neither if it knows their cost.
        """
        return self._links.line_effects(network, add, decay, hours)

    @property
    def _unknowns(self) -> int:
        return 2 * len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._parameters.epsilon

    @property
    def _old(self) -> Observed:
        return Observed(self._parameters, self._baseline, self._geography, self._wages, self._rents)

    @property
    def _links(self) -> Links:
        return Links(self._old, self._travel.is_known, self.counterfactual)

    def _read(self, given: Mapping[str, Any]) -> Shock:
        shock = super()._read(given)
        _inputs.require_floor_markets(self._parameters, shock.by_location)
        return self._travel.added_to(shock, given, self._baseline, self._geography.times)

    def _after(self, saved: Any) -> Geography:
        """The geography once this time is saved on each pair."""
        old = self._geography
        return old if saved is None else replace(old, times=old.times - saved)

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> UrbanStep:
        return UrbanStep(City(self._old, ease, self._after(shocks.get("times"))), Shocks.of(shocks))

    def _result(self, step: UrbanStep, point: Floats, member: int, shock: Shock) -> Outcome:
        p, baseline = self._parameters, self._baseline
        origin, destination = np.split(point, 2)
        state = step.state(Terms(origin[None], destination[None]), np.array([member]))
        welfare = state.welfare.item()
        scale = step.city.scale
        size = scale.growth(welfare)
        wages = np.where(step.city.has_jobs, destination / p.epsilon + scale.wage * size, np.nan)
        rents = np.exp(np.vstack(state.rents) + scale.rent * size)
        homes, jobs = (np.where(total > 0, 1, np.nan) for total in baseline.totals)
        in_use = Uses(*[np.fmin(homes, jobs)] * 2) if p.is_shared else Uses(homes, jobs)
        changes = {
            "residents": homes * np.exp(state.residents[0] + size),
            "employment": jobs * np.exp(state.employment[0] + size),
            "wage": np.exp(wages),
            **p.by_market(Uses(*(rents * in_use))),
        }
        ease = 0.0 if shock.ease is None else shock.ease
        flow = flows(baseline, ease, Terms(origin, destination), size - p.epsilon * welfare)
        model = self._with(
            baseline=baseline.with_flow(flow, ease, shock.covariates),
            geography=step.city.geography,
            wages=None if self._wages is None else self._wages * changes["wage"],
            rents=None if self._rents is None else Uses(*(rents * self._rents)),
        )
        ratio = float(np.exp(scale.gain(welfare)))
        totals = {"population": float(np.exp(size))}
        if p.has_floor_space and self._wages is not None:
            given = Shocks.of(shock.by_location)
            built = np.exp([given.residential_floor_space, given.commercial_floor_space])
            old, new = land_income(step.city), land_income(step.city, built, rents)
            wage_bill = float(np.nansum(self._wages * step.city.employment))
            totals["land_income"] = new / old
            totals["total_welfare"] = total_welfare(wage_bill, ratio, old, new)
        return Outcome(pd.DataFrame(changes, baseline.ids), ratio, model, totals)

    @property
    def _may_be_unstable(self) -> bool:
        return max(self._parameters.agglomeration, self._parameters.amenity_spillover) > 0

    def _adjustment(self, step: UrbanStep) -> UrbanStep:
        return step.myopic()

    def _likely_cause(self) -> str:
        return (
            "Spillovers that are strong beside the dispersion forces can leave several equilibria "
            "or none. Lower agglomeration, amenity_spillover or epsilon, or add floor space."
        )


def observed_of(city: UrbanCommuting) -> Observed:
    return city._old  # noqa: SLF001 (the one way behind a city)
