"""A city of commuters, after Bamba's "Comparative-Static Heuristics in Spatial Models"."""

from collections.abc import Hashable, Mapping
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import (
    DataError,
    OptionError,
    require_between,
    require_choice,
    warn,
)
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import align_series
from gravest.data.places._network import Network
from gravest.data.places._pair_matrix import PairMatrix, is_matrix
from gravest.equilibrium._model import Outcome
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._pair_model import Covariates, PairModel, PairValues
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import CostRatios, LocationRatios, Shock
from gravest.equilibrium._sources import baseline_of, empty_baseline
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation.fit._fit import Fit
from gravest.inversion._floor_space import floor_supply, rents_at_equal_supply
from gravest.inversion._goods import LocationValues
from gravest.inversion._gravity import (
    urban_amenity,
    urban_productivity,
    urban_wages,
    workplace_amenity,
)
from gravest.models.system._model import ElasticitySystem, as_model
from gravest.numerics._types import Floats

from ._calibration import City, UrbanParameters, Uses, floor_spending
from ._equations import Shocks, Terms, flows
from ._links import Links, NewLines
from ._solver import UrbanStep, own_response
from ._statics import Statics

_AnyShock = LocationRatios | CostRatios | Covariates


class UrbanCommuting(PairModel):
    """People choose a home and a workplace: `flow ∝ (amenity * wage / (rent^h * cost))^epsilon`.

        city = gv.UrbanCommuting(flows, epsilon=6.83, agglomeration=-0.12, amenity_spillover=-0.1)
        city.counterfactual(commuting_cost=ratios).welfare

    Args:
        source: `Flows` for the observed shares as baseline, or a `Fit` for the fitted ones.
        epsilon: The elasticity of a flow to its cost. A fit on `log(commuting_cost)` gives it.
        agglomeration: The elasticity of productivity to a location's jobs.
        amenity_spillover: The elasticity of its amenity to its residents.
        goods_share, labor_share: What households and firms do not spend on floor space.
        floor_market: Whether homes and firms compete for it ("shared") or not ("separate").
        housing_supply: Its supply elasticity.
        city: "closed" fixes the population, and "open" the level of welfare.
        commuting_cost: A labelled matrix or a column of the flows, needed only to invert. A fit
            with origin and destination effects implies it.
        wages, rents: Series, or columns of the locations. Without them, wages are inverted, and
            rents are those at which all locations have the same supply of floor space.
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
        housing_supply: float = 0.0,
        city: str = "closed",
        commuting_cost: PairValues | None = None,
        wages: LocationValues | None = None,
        rents: LocationValues | None = None,
        period: Hashable = None,
    ) -> None:
        epsilon = self._cost_slope(source) if epsilon is None else epsilon
        self._parameters = p = UrbanParameters(
            epsilon,
            agglomeration,
            amenity_spillover,
            goods_share,
            labor_share,
            housing_supply,
            floor_market,
            city,
        )
        _check(p)
        if rents is not None and not p.has_floor_space:
            raise OptionError("rents need floor space: set goods_share or labor_share below one.")
        baseline = baseline_of(source, period).without_pair_effects()
        self._baseline = baseline = baseline.with_costs(commuting_cost, epsilon, "commuting_cost")
        homes, jobs = (total > 0 for total in baseline.totals)
        baseline.warn_of_missing_own_pairs()
        self._observed_wages = wages is not None
        self._wages = None if wages is None else baseline.by_location(wages, "wages", jobs)
        if wages is None and p.has_floor_space and baseline.ease is not None:
            self._wages = urban_wages(baseline.terms, epsilon)
        if self._wages is None and goods_share < 1:
            raise OptionError(
                "Spending on housing depends on wages: give wages, or commuting_cost to invert "
                "them."
            )
        self._rents = self._baseline_rents(
            None if rents is None else baseline.by_location(rents, "rents", homes | jobs)
        )

    @classmethod
    @recorded
    def from_totals(
        cls,
        residents: float | Mapping[Any, float] | pd.Series,
        employment: float | Mapping[Any, float] | pd.Series,
        commuting_cost: pd.DataFrame | PairMatrix,
        *,
        epsilon: float,
        locations: pd.DataFrame | None = None,
        **parameters: Any,
    ) -> Self:
        """The city whose flows follow from residents, jobs and costs alone, by matrix scaling.

        An infinite cost marks an impassable pair. Jobs are rescaled to the number of residents.
        """
        require_between("epsilon", epsilon, 0)
        if not is_matrix(commuting_cost):
            raise DataError("commuting_cost must be a labelled DataFrame, with homes in its rows.")
        empty = empty_baseline(commuting_cost, locations)
        empty = empty.with_costs(commuting_cost, epsilon, "commuting_cost")
        homes = align_series(residents, empty.ids, "residents").to_numpy()
        work = align_series(employment, empty.ids, "employment").to_numpy()
        if not ((homes >= 0) & (work >= 0)).all() or not (homes.any() and work.any()):
            raise DataError(
                "residents and employment must be given for every location, and not be negative."
            )
        if not np.isclose(homes.sum(), work.sum(), rtol=1e-9):
            warn(
                f"Jobs are multiplied by {homes.sum() / work.sum():.6g}, to be as many as "
                "residents."
            )
        assert empty.ease is not None
        pairs = empty.pairs
        rows, columns, _ = pairs.balance(empty.ease, (homes, work * homes.sum() / work.sum()))
        logs = pairs.spread(0, rows) + empty.ease + pairs.spread(1, columns)
        scaled = empty.moved(logs, 0.0, None).flows
        return cls(scaled, epsilon=epsilon, commuting_cost=commuting_cost, **parameters)

    @property
    def fundamentals(self) -> pd.DataFrame:
        """Wages, and the productivity, amenity and floor space that rationalise the baseline.

        What is inverted has geometric mean one, and is net of spillovers. With both wages and
        costs, `workplace_amenity` is what draws workers beyond the wage.
        """
        p, baseline = self._parameters, self._baseline
        if self._wages is None and baseline.ease is None:
            raise OptionError(
                "The inversion needs commuting_cost or wages, or a fit with origin and destination "
                "effects."
            )
        wages = urban_wages(baseline.terms, p.epsilon) if self._wages is None else self._wages
        residents, jobs = baseline.totals
        rents = self._rents or Uses(*np.ones((2, len(wages))))
        table = {"residents": residents, "employment": jobs, "wage": wages}
        table["productivity"] = urban_productivity(
            wages, rents.firms, jobs, p.agglomeration, p.labor_share
        )
        if baseline.ease is not None:
            origin, destination = baseline.terms
            table["amenity"] = urban_amenity(
                origin / p.epsilon, rents.homes, residents, p.amenity_spillover, p.goods_share
            )
            if self._observed_wages:
                table["workplace_amenity"] = workplace_amenity(destination, wages, p.epsilon)
        if self._rents is not None:
            for name, spent in self._spending(wages).items():
                table[name] = p.by_market(rents)[name]
                supply = floor_supply(spent, table[name], p.housing_supply)
                table[name.replace("rent", "floor_space")] = supply
        return pd.DataFrame(table, baseline.ids)

    def counterfactual(
        self,
        *,
        productivity: LocationRatios = None,
        amenity: LocationRatios = None,
        floor_space: LocationRatios = None,
        commuting_cost: CostRatios = None,
        covariates: Covariates | None = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium. Each shock is a ratio of new to old.

        The first three are a number, or a mapping or Series by location. `commuting_cost` is a
        labelled matrix, `{(home, work): ratio}`, or one number for all pairs of distinct
        locations; infinity closes a pair. `covariates` gives new values to a fit's regressors.
        `options`, such as `draws` for error bands, are those of `counterfactuals`.
        """
        return self._one(locals())

    @property
    def system(self) -> ElasticitySystem:
        """The model as an `ElasticitySystem` in residents and employment, each up to a constant.

        It gives the spectral radius and the uniqueness condition. This and the comparative
        statics below need `goods_share=1`: with housing, the model is not of that form.
        """
        return as_model(self._statics.system)

    def effects(self, variable: str = "residents", **shocks: _AnyShock) -> pd.DataFrame:
        """Log changes of "residents" or "employment" in four ways: the `direct` effect and the
        `full` one to first order, and both exactly. All are in levels, for this city.
        """
        shock = self._read_shock(shocks)
        return self._statics.effects(variable, shock, lambda: self._solve([shock])[0])

    def effects_by_degree(
        self, variable: str = "residents", degrees: int = 6, **shocks: _AnyShock
    ) -> pd.DataFrame:
        """The first-order effect, split by degrees of separation from the shock."""
        return self._statics.effects_by_degree(variable, self._read_shock(shocks), degrees)

    def link_effects(self, *, symmetric: bool = True) -> pd.DataFrame:
        """For every pair with commuters, the elasticities to a fall in its cost.

        If `symmetric`, both directions improve and the effect is on the origin's residents over
        the destination's (Theorem 6). If not, it is on the origin's normalised residents (Theorem
        5), and `level` is the effect on their number. `bound` limits `|full - direct|`,
        `general_bound` is Theorem 1's looser limit, and `certain` says that `bound` fixes the sign.
        """
        return self._statics.link_effects(symmetric)

    def rank_links(
        self, *, improvement: float = 0.01, symmetric: bool = True, exact_top: int = 0
    ) -> pd.DataFrame:
        """All links between distinct locations, by the gain from cutting their cost by a share.

        `welfare` is the first-order ratio in the closed city, and `population` that in the open
        one. The best `exact_top` links are also solved in full.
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

        `decay` or `hours` turns minutes into costs, as in `Network.shock`.
        """
        return self._links.line_effects(network, add, decay, hours)

    @property
    def _unknowns(self) -> int:
        return 2 * len(self._baseline.ids)

    @property
    def _cost_elasticity(self) -> float:
        return self._parameters.epsilon

    @property
    def _statics(self) -> Statics:
        return Statics(self._parameters, self._baseline)

    @property
    def _links(self) -> Links:
        return Links(self._parameters, self._baseline, self._wages, self.counterfactual)

    def _spending(self, wages: Floats) -> dict[str, Floats]:
        """The spending on floor space behind each reported rent."""
        p = self._parameters
        spent = floor_spending(p, self._baseline, wages)
        return {"rent": spent.homes + spent.firms} if p.is_shared else p.by_market(spent)

    def _baseline_rents(self, observed: Floats | None) -> Uses | None:
        if not self._parameters.has_floor_space or self._wages is None:
            return None
        if observed is not None:
            return Uses(observed, observed)
        rents = {
            name: rents_at_equal_supply(spent, self._parameters.housing_supply)
            for name, spent in self._spending(self._wages).items()
        }
        return Uses(rents["rent"], rents.get("commercial_rent", rents["rent"]))

    def _read(self, given: Mapping[str, Any]) -> Shock:
        shock = super()._read(given)
        if shock.by_location["floor_space"].any() and not self._parameters.has_floor_space:
            raise OptionError(
                "This city has no floor space: set goods_share or labor_share below one."
            )
        return shock

    def _equations(self, ease: Floats | float, shocks: dict[str, Floats]) -> UrbanStep:
        city = City(self._parameters, self._baseline, self._wages, ease)
        return UrbanStep(city, Shocks(**shocks))

    def _result(self, step: UrbanStep, point: Floats, member: int, shock: Shock) -> Outcome:
        p, baseline = self._parameters, self._baseline
        origin, destination = np.split(point, 2)
        state = step.state(Terms(origin[None], destination[None]), np.array([member]))
        welfare = state.welfare.item()
        scale = Scale.of(p)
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
            wages=None if self._wages is None else self._wages * changes["wage"],
            rents=None if self._rents is None else Uses(*(rents * self._rents)),
        )
        ratio = 1.0 if p.city == "open" else float(np.exp(welfare))
        totals = {"population": float(np.exp(size))}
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


def _check(p: UrbanParameters) -> None:
    require_between("epsilon", p.epsilon, 0)
    for name in ("agglomeration", "amenity_spillover"):
        require_between(name, getattr(p, name), -np.inf)
    for name in ("goods_share", "labor_share"):
        require_between(name, getattr(p, name), 0, 1, closed="high")
    require_between("housing_supply", p.housing_supply, 0, closed="low")
    require_choice("floor_market", p.floor_market, ["shared", "separate"])
    Scale.of(p)
    response = own_response(p)
    own = np.array([response.first_to_first, response.second_to_second])
    if np.abs(own).min() < 1e-9:
        raise OptionError(
            "A spillover exactly cancels the dispersion forces, so sizes are not determined."
        )
