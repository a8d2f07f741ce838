"""A city of commuting and consumption trips, after Miyauchi, Nakajima and Redding."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, NamedTuple, Self, Unpack, cast

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import LocationRatios, ShockKind, by_location, shocks_of_kind
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation._estimators import ols, ppml
from gravest.estimation.fit._fit import Fit
from gravest.inversion._choices import sector_productivity, service_prices
from gravest.inversion._gravity import normalised, urban_amenity
from gravest.numerics._types import Floats

from ._calibration import aligned_services, calibrate, check_parameters, observed_shares
from ._equations import (
    ChainParameters,
    Chains,
    conditions,
    consumption_access,
    resized,
    sector_shares,
)
from ._estimation import TripChainEstimate, inputs_of
from ._routes import ByLocation, Service, Travel
from ._solver import ChainSolver
from ._trips import square_times


class Scenario(NamedTuple):
    """Travel times, the scale of their cost on each kind of trip, and log shocks by location."""

    times: Floats
    scales: dict[str, float]
    shocks: dict[str, Floats]


class TripChainCity(Model):
    """People choose a home, then a job, then where to stop for each service, and by which route.

        city = gv.TripChainCity(estimate, rents=rents, agglomeration=0.08)
        city.counterfactual(times=with_subway).changes

    Args:
        source: The result of `gv.estimate_trip_chains`, which gives the next five arguments. Or
            commuting `Flows`, or a `Fit` of them.
        times: One-way travel times, as a labelled matrix.
        services: `{name: gv.Service}`; none by default.
        commuting_decay: Minus the coefficient of commuters on the round-trip time.
        epsilon, service_elasticity: Of commuters to wages and of visits to prices; 6 by default.
        observed: For an estimate, start from the observed shares and not the fitted ones.
        residence_elasticity: Of residents to the appeal of a home.
        goods_share: What households do not spend on floor space, services included.
        labor_share, service_labor_share: In the traded sector and in services.
        housing_supply: The supply elasticity of floor space: the paper's `mu / (1 - mu)`.
        agglomeration, amenity_spillover: Of productivity to jobs, and of amenity to residents.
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
        service_elasticity: float | None = None,
        observed: bool = False,
        residence_elasticity: float = 6.0,
        goods_share: float = 0.75,
        labor_share: float = 0.8,
        service_labor_share: float = 0.8,
        housing_supply: float = 3.0,
        agglomeration: float = 0.0,
        amenity_spillover: float = 0.0,
        city: str = "closed",
        employment_shares: pd.DataFrame | None = None,
        residential_share: ByLocation | None = None,
        rents: ByLocation | str | None = None,
        period: Hashable = None,
    ) -> None:
        inputs = None
        if isinstance(source, TripChainEstimate):
            given = times, services, commuting_decay, epsilon, service_elasticity
            if source.commuting is None or any(each is not None for each in given):
                raise OptionError(
                    "An estimate must include commuting, and it gives the times, services, decay "
                    "and their elasticities."
                )
            inputs = inputs_of(source)
            times = pd.DataFrame(inputs.times, inputs.ids, inputs.ids)
            services = source.services
            commuting_decay = source.coef()["commuting", "decay"]
            epsilon, service_elasticity = inputs.epsilon, inputs.service_elasticity
            source = cast(Flows, inputs.commuting) if observed else source.commuting
        elif observed and isinstance(source, Fit):
            raise OptionError(
                "observed=True goes with an estimate. For observed commuting, pass Flows."
            )
        p = ChainParameters(
            commuting_decay=cast(float, commuting_decay),  # Checked below, with the others.
            epsilon=6.0 if epsilon is None else epsilon,
            residence_elasticity=residence_elasticity,
            service_elasticity=6.0 if service_elasticity is None else service_elasticity,
            goods_share=goods_share,
            labor_share=labor_share,
            service_labor_share=service_labor_share,
            housing_supply=housing_supply,
            agglomeration=agglomeration,
            amenity_spillover=amenity_spillover,
            city=city,
        )
        self._baseline = baseline = baseline_of(source, period)
        baseline.warn_of_missing_own_pairs()
        values, _ = square_times(times, baseline.ids)
        travel = Travel(values, values, aligned_services(services or {}, baseline.ids), {})
        check_parameters(p, sum(service.share for service in travel.services.values()))
        if observed and inputs:
            travel = replace(travel, observed=observed_shares(inputs, travel, baseline.ids))
        self._chains = calibrate(p, baseline, travel, employment_shares, residential_share, rents)
        self._times = values
        self._scales = {"commuting_time": 1.0, "consumption_time": 1.0}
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
        return asdict(self._chains.parameters)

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
        and, with rents, productivity net of agglomeration. All but jobs have geometric mean one.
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
                labor_shares=chains.labor_shares,
                agglomeration=p.agglomeration,
            )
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
            **self.parameters | {"commuting_decay": decay},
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
        consumption_time: float | None = None,
        productivity: LocationRatios = None,
        amenity: LocationRatios = None,
        floor_space: LocationRatios = None,
        **options: Unpack[Solving],
    ) -> Counterfactual[Self]:
        """The new equilibrium, with the traded good as numeraire.

        `times` are new travel times. `commuting_time` and `consumption_time` scale the cost of
        time on each kind of trip. The others are ratios by location, the same in all sectors.
        `options`, such as `draws` for error bands, are those of `counterfactuals`.
        """
        return self._one(locals())

    @property
    def _ids(self) -> pd.Index:
        return self._chains.ids

    def _read(self, given: Mapping[str, Any]) -> Scenario:
        scales = dict(self._scales)
        for name in scales:
            if (ratio := given.get(name)) is not None:
                require_between(name, ratio, 0, closed="low")
                scales[name] *= ratio
        times = self._times
        if given.get("times") is not None:
            times, _ = square_times(given["times"], self._ids)
        if not 0.1 * self._times.mean() <= times.mean() <= 10 * self._times.mean():
            warn("The new times differ from the old more than tenfold. Are they in the same unit?")
        names = shocks_of_kind(type(self), ShockKind.BY_LOCATION)
        return Scenario(times, scales, {n: by_location(given.get(n), self._ids, n) for n in names})

    def _problem(self, shocks: Sequence[Scenario]) -> Problem:
        old, (scenario,) = self._chains, shocks
        travel = replace(
            old.travel,
            commuting=scenario.scales["commuting_time"] * scenario.times,
            stops=scenario.scales["consumption_time"] * scenario.times,
        )
        solver = partial(ChainSolver, old, travel, scenario.shocks)
        return Problem(solver, old.pull.size + 2 * len(old.ids), partial(self._outcome, scenario))

    def _outcome(self, scenario: Scenario, solver: ChainSolver, point: Floats, _: int) -> Outcome:
        old, p = self._chains, self._chains.parameters
        solution = solver.unknowns(point)
        closed = conditions(old, solver.change, solution)
        scale = Scale.of(p, old.travel.shares.sum(), p.service_labor_share)
        size = scale.growth(closed.welfare)
        rents = np.where(old.floor.any(axis=0), np.exp(solution.rents + scale.rent * size), np.nan)
        new = resized(closed.chains, scale, size)
        new = replace(new, rents=None if old.rents is None else old.rents * rents)
        baseline = self._baseline.with_flow(new.flows[self._baseline.ends], 0.0, None)
        return Outcome(
            _changes(old, new, rents, scenario.shocks["amenity"]),
            1.0 if scale.is_open else float(np.exp(closed.welfare)),
            self._with(chains=new, times=scenario.times, scales=scenario.scales, baseline=baseline),
            {"population": float(np.exp(size))},
        )

    def _likely_cause(self) -> str:
        return (
            "The spillovers may outweigh the dispersion forces; lower agglomeration or "
            "amenity_spillover."
        )

    def __repr__(self) -> str:
        services = listing(self._chains.travel.services) or "none"
        return f"{super().__repr__()[:-1]}; services: {services}>"


def _changes(old: Chains, new: Chains, rents: Floats, amenity: Floats) -> pd.DataFrame:
    p = old.parameters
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
    prices = np.exp(service_prices(new.pull / old.pull, p.service_elasticity))
    changes |= {f"wage_{n}": row for n, row in zip(old.travel.sectors, wages, strict=True)}
    changes |= {f"price_{n}": row for n, row in zip(old.travel.services, prices, strict=True)}
    return pd.DataFrame(changes, old.ids)
