"""A city of commuting and consumption trips, after Miyauchi, Nakajima and Redding."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple, Self, Unpack, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.data.parse._kinds import split_by_kind
from gravest.data.units._changes import warn_of_new_times
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import LocationRatios, ShockKind, by_location
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation._estimators import ols, ppml
from gravest.estimation.fit._fit import Fit
from gravest.inversion._choices import sector_productivity, service_prices
from gravest.inversion._gravity import elasticity_of, normalised, urban_amenity
from gravest.numerics._types import Floats

from ._calibration import aligned_services, calibrate, observed_shares
from ._equations import Chains, Implied, conditions, consumption_access, sector_shares
from ._estimation import TripChainEstimate, inputs_of, with_elasticities
from ._parameters import BySector, ChainParameters, by_sector, size_elasticities
from ._routes import ByLocation, Service, Travel
from ._solver import ChainSolver
from ._trips import square_times

SectorRatios = Annotated[
    float | Mapping[Any, Any] | pd.Series | pd.DataFrame | None, ShockKind.BY_LOCATION
]


class Scenario(NamedTuple):
    """The new travel, the scale of the cost of commuting time in it, and log shocks."""

    travel: Travel
    commuting_time: float
    shocks: dict[str, Floats]


class TripChainCity(Model):
    """People choose a home, then a job, then where to stop for each service, and by which route.

        city = gv.TripChainCity(estimate, rents=rents, agglomeration=0.08)
        city.counterfactual(times=with_subway).changes

    Args:
        source: The result of `gv.estimate_trip_chains`, which gives the next five arguments;
            with other elasticities, its last step is estimated again. Or commuting `Flows`, or a
            `Fit` of them, which gives epsilon if it is on `log(commuting_cost)`.
        times: One-way travel times, as a labelled matrix.
        services: `{name: gv.Service}`; none by default.
        commuting_decay: Minus the coefficient of commuters on the round-trip time.
        epsilon, service_elasticity: Of commuters to wages and of visits to prices; 6 by default.
            The second may be by service.
        observed: For an estimate, start from the observed shares and not the fitted ones.
        residence_elasticity: Of residents to the appeal of a home.
        goods_share: What households do not spend on floor space, services included.
        labor_share, service_labor_share: In the traded sector, and in services or each of them.
        housing_supply: The supply elasticity of floor space: the paper's `mu / (1 - mu)`. It
            may be by location.
        agglomeration, amenity_spillover: Of productivity to jobs, and of amenity to residents.
        sigma: The elasticity between a place's varieties (C.2), for all services or by sector,
            "traded" included. By default there is no love of variety.
        city: "closed" fixes the population, and "open" the level of welfare.
        employment_shares: Jobs by location, with a column for each service and "traded". By
            default, services employ what their revenue pays for.
        residential_share: Of each location's floor space. By default it follows spending.
        rents: A Series by location, needed only to invert amenities and productivity.
        period: The baseline, in a panel.
    """

    @recorded
    def __init__(
        self,
        source: TripChainEstimate | Flows | Fit,
        *,
        times: pd.DataFrame | None = None,
        services: Mapping[str, Service] | None = None,
        commuting_decay: float | None = None,
        epsilon: float | None = None,
        service_elasticity: BySector | None = None,
        observed: bool = False,
        residence_elasticity: float = 6.0,
        goods_share: float = 0.75,
        labor_share: float = 0.8,
        service_labor_share: BySector = 0.8,
        housing_supply: ByLocation = 3.0,
        agglomeration: float = 0.0,
        amenity_spillover: float = 0.0,
        sigma: BySector | None = None,
        city: str = "closed",
        employment_shares: pd.DataFrame | None = None,
        residential_share: ByLocation | None = None,
        rents: ByLocation | str | None = None,
        period: Hashable = None,
    ) -> None:
        inputs = None
        if isinstance(source, TripChainEstimate):
            given = times, services, commuting_decay
            if source.commuting is None or any(each is not None for each in given):
                raise OptionError(
                    "An estimate must include commuting, and it gives the times, services and "
                    "commuting_decay."
                )
            source = with_elasticities(source, epsilon, service_elasticity)
            inputs = inputs_of(source)
            times = pd.DataFrame(inputs.times, inputs.ids, inputs.ids)
            services = source.services
            commuting_decay = source.coef()["commuting", "decay"]
            epsilon, service_elasticity = inputs.epsilon, inputs.service_elasticity
            source = cast(Flows, inputs.commuting) if observed else cast(Fit, source.commuting)
        elif observed and isinstance(source, Fit):
            raise OptionError(
                "observed=True goes with an estimate. For observed commuting, pass Flows."
            )
        elif epsilon is None:
            epsilon = elasticity_of(source, "commuting_cost")
        self._baseline = baseline = baseline_of(source, period)
        aligned = aligned_services(services or {}, baseline.ids)
        p = ChainParameters.of(
            aligned,
            baseline.ids,
            commuting_decay=commuting_decay,
            epsilon=6.0 if epsilon is None else epsilon,
            residence_elasticity=residence_elasticity,
            service_elasticity=6.0 if service_elasticity is None else service_elasticity,
            goods_share=goods_share,
            labor_share=labor_share,
            service_labor_share=service_labor_share,
            housing_supply=housing_supply,
            agglomeration=agglomeration,
            amenity_spillover=amenity_spillover,
            sigma=sigma,
            city=city,
        )
        baseline.warn_of_missing_own_pairs()
        values, _ = square_times(times, baseline.ids)
        travel = Travel(values, values, np.ones(len(aligned)), aligned, {})
        if observed and inputs:
            travel = replace(travel, observed=observed_shares(inputs, travel, baseline.ids))
        self._chains = calibrate(p, baseline, travel, employment_shares, residential_share, rents)
        self._commuting_time = 1.0
        floor = self._chains.floor.sum(axis=0)
        if (
            city == "open"
            and (slope := size_elasticities(p, travel.shares, floor).welfare) > -1e-12
        ):
            raise OptionError(
                "An open city has a stable size only if welfare falls as it grows, but here the "
                f"elasticity is {slope:z.3g}. Lower the spillovers or housing_supply, or raise "
                "sigma."
            )
        mean_time = np.average(values + values.T, weights=self._chains.flows)
        if (cost := p.commuting_decay * mean_time) > 10:
            warn(
                f"The mean commute lowers a pair's odds by {cost:.0f} log points. Are times in the "
                "unit of the decays?"
            )

    @property
    def flows(self) -> Flows:
        """The baseline commuters, observed or fitted."""
        return self._baseline.flows

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's parameters, by the names of its keywords."""
        return self._chains.parameters.by_keyword(list(self._chains.travel.services), self._ids)

    @property
    def fundamentals(self) -> pd.DataFrame:
        """Travel access and residents' expected income. With rents, also their `attractiveness`,
        the residual `total_amenity` (B.19), and the `amenity` net of the spillover.
        """
        chains, p = self._chains, self._chains.parameters
        residents, jobs = self._baseline.totals
        with np.errstate(divide="ignore", invalid="ignore"):
            access = np.where(residents > 0, chains.log_travel_access, np.nan)
            appeal = np.log(residents) / p.residence_elasticity
            table = {
                "residents": residents,
                "employment": jobs,
                "travel_access": normalised(access),
                "income": normalised(np.log(chains.income / residents)),
            }
        if chains.rents is not None:
            table["rent"] = chains.rents
            for name, logs, spillover in (
                ("attractiveness", appeal, 0.0),
                ("total_amenity", appeal - access, 0.0),
                ("amenity", appeal - access, p.amenity_spillover),
            ):
                table[name] = urban_amenity(logs, chains.rents, residents, spillover, p.goods_share)
        return pd.DataFrame(table, chains.ids)

    @property
    def sectors(self) -> pd.DataFrame:
        """Columns `(variable, sector)`: employment, wages per unit of labour, service prices (D.3)
        and, with rents, productivity net of agglomeration and variety. All but jobs have geometric
        mean one.
        """
        chains, p = self._chains, self._chains.parameters
        _, jobs = self._baseline.totals
        prices = np.vstack([service_prices(chains.pull, p.service_elasticity), np.zeros(len(jobs))])
        logs = {"wage": chains.log_wages, "price": prices}
        if chains.rents is not None:
            logs["productivity"] = sector_productivity(
                chains.log_wages,
                prices,
                chains.rents,
                jobs,
                labor_shares=p.labor_shares,
                agglomeration=p.agglomeration,
            )
            with np.errstate(divide="ignore", invalid="ignore"):
                costs = p.labor_shares * chains.log_wages + (1 - p.labor_shares) * np.log(
                    chains.rents
                )
                logs["productivity"] -= p.variety * (np.log(chains.bills) - costs)  # C.3
        tables = {"employment": sector_shares(p, chains.log_wages) * jobs} | {
            name: [normalised(row) if np.isfinite(row).any() else np.nan * jobs for row in rows]
            for name, rows in logs.items()
        }
        columns = pd.MultiIndex.from_product([tables, chains.travel.sectors])
        return pd.DataFrame(np.vstack(list(tables.values())).T, chains.ids, columns)

    @property
    def consumption_access(self) -> pd.DataFrame:
        """With homes in rows and workplaces in columns, and geometric mean one."""
        chains = self._chains
        logs = consumption_access(chains.parameters, chains.travel, chains.log_sums)
        return pd.DataFrame(normalised(logs), chains.ids, chains.ids)

    def without_services(self) -> Self:
        """The commuting-only city of the same flows, with its decay estimated again."""
        chains = self._chains
        homes, works = self._baseline.ends
        times = chains.travel.commuting
        flows = self.flows.assign(time=lambda _: times[homes, works] + times[works, homes])
        decay = -ppml("flow ~ time | origin + destination", flows, vcov="iid").coef()["time"]
        return type(self)(
            self.flows,
            times=pd.DataFrame(times, chains.ids, chains.ids),
            rents=None if chains.rents is None else pd.Series(chains.rents, chains.ids),
            **chains.parameters.by_keyword([], chains.ids) | {"commuting_decay": decay},
        )

    def decompose_attractiveness(self) -> dict[str, Fit]:
        """The regressions of D.16, with and without consumption trips. Each slope is the share of
        the variance of log attractiveness that is due to travel access, or to amenities.
        """
        if self._chains.rents is None:
            raise OptionError("The decomposition needs a city with rents.")
        return {
            label + case: ols(f"log({name}) ~ log(attractiveness)", table.dropna(subset=name))
            for case, table in (
                ("", self.fundamentals),
                (", no trips", self.without_services().fundamentals),
            )
            for label, name in (("Access", "travel_access"), ("Amenities", "total_amenity"))
        }

    def counterfactual(
        self,
        *,
        times: pd.DataFrame | None = None,
        commuting_time: float | None = None,
        consumption_time: BySector | None = None,
        productivity: SectorRatios = None,
        attractiveness: SectorRatios = None,
        amenity: LocationRatios = None,
        floor_space: LocationRatios = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium, with the traded good as numeraire.

        Args:
            times: New travel times.
            commuting_time, consumption_time: Scale the cost of time on each kind of trip. The
                second may be by service.
            productivity: Ratios by location, or `{sector: ratios}`.
            attractiveness: Likewise, of the odds that people stop in a place at given prices.
            amenity, floor_space: Ratios by location.
            options: Those of `counterfactuals`, such as `draws` for error bands.
        """
        return self._one(locals())

    @property
    def _ids(self) -> pd.Index:
        return self._chains.ids

    def _read(self, given: Mapping[str, Any]) -> Scenario:
        old, ids = self._chains.travel, self._ids
        commuting, consumption = (
            1.0 if given.get(name) is None else given[name]
            for name in ("commuting_time", "consumption_time")
        )
        require_between("commuting_time", commuting, 0, closed="low")
        scales = by_sector(consumption, list(old.services), "consumption_time", default=1.0)
        for scale in scales or [consumption]:
            require_between("consumption_time", scale, 0, closed="low")
        times = old.stops if given.get("times") is None else square_times(given["times"], ids)[0]
        warn_of_new_times(times, old.stops, times.mean(), old.stops.mean())
        if given.get("attractiveness") is not None and not old.services:
            raise OptionError("attractiveness is that of services, and this city has none.")
        shocks = {n: by_location(given.get(n), ids, n) for n in ("amenity", "floor_space")}
        for name, sectors in (("productivity", old.sectors), ("attractiveness", old.services)):
            parts = split_by_kind(given.get(name), sectors, ids, name)
            ratios = [given.get(name) if parts is None else parts.get(each) for each in sectors]
            shocks[name] = np.reshape(
                [by_location(own, ids, name) for own in ratios], (-1, len(ids))
            )
        commuting *= self._commuting_time
        travel = replace(old, commuting=commuting * times, stops=times, scales=old.scales * scales)
        return Scenario(travel, commuting, shocks)

    def _problem(self, shocks: Sequence[Scenario]) -> Problem:
        old, (scenario,) = self._chains, shocks
        solver = partial(ChainSolver, old, scenario.travel, scenario.shocks)
        return Problem(solver, ChainSolver.size(old), partial(self._outcome, scenario))

    def _outcome(self, scenario: Scenario, solver: ChainSolver, point: Floats, _: int) -> Outcome:
        old, solution = self._chains, solver.unknowns(point)
        found = conditions(old, solver.change, solution)
        rents = np.where(old.floor.any(axis=0), np.exp(solution.rents), np.nan)
        new = replace(found.chains, rents=None if old.rents is None else old.rents * rents)
        baseline = self._baseline.with_flow(new.flows[self._baseline.ends], 0.0, None)
        return Outcome(
            _changes(old, found, rents, scenario.shocks["amenity"]),
            1.0 if old.parameters.city == "open" else float(np.exp(found.welfare)),
            self._with(chains=new, commuting_time=scenario.commuting_time, baseline=baseline),
            {"population": float(np.exp(solution.population))},
        )

    def _likely_cause(self) -> str:
        return (
            "The spillovers may outweigh the dispersion forces; lower agglomeration or "
            "amenity_spillover, or raise sigma."
        )

    def __repr__(self) -> str:
        services = listing(self._chains.travel.services) or "none"
        return f"{super().__repr__()[:-1]}; services: {services}>"


def _changes(old: Chains, found: Implied, rents: Floats, amenity: Floats) -> pd.DataFrame:
    p, new = old.parameters, found.chains
    residents = new.residents / old.residents
    inhabited = np.where(old.residents > 0, 1, np.nan)
    changes = {
        "residents": residents,
        "employment": new.jobs / old.jobs,
        "rent": rents,
        "income": new.income / old.income / residents,
        "travel_access": np.exp(new.log_travel_access - old.log_travel_access) * inhabited,
        "total_amenity": np.exp(amenity) * residents**p.amenity_spillover * inhabited,
    }
    wages = np.exp(new.log_wages - old.log_wages)
    prices = np.where(old.pull > 0, np.exp(found.price_indices), np.nan)
    changes |= {f"wage_{n}": row for n, row in zip(old.travel.sectors, wages, strict=True)}
    changes |= {f"price_{n}": row for n, row in zip(old.travel.services, prices, strict=True)}
    return pd.DataFrame(changes, old.ids)
