"""A city of commuting and consumption trips, after Miyauchi, Nakajima and Redding."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing, require_between, warn
from gravest.data.flows._flows import Flows
from gravest.equilibrium._model import Model, Outcome, Problem
from gravest.equilibrium._open_city import Scale
from gravest.equilibrium._recipe import recorded
from gravest.equilibrium._result import Counterfactual
from gravest.equilibrium._shocks import (
    LocationRatios,
    ShockKind,
    by_location,
    shocks_of_kind,
)
from gravest.equilibrium._sources import baseline_of
from gravest.equilibrium._uncertainty import Solving
from gravest.estimation._estimators import ols, ppml
from gravest.estimation.fit._fit import Fit
from gravest.inversion._gravity import normalised, urban_amenity
from gravest.numerics._types import Floats

from ._calibration import aligned_services, calibrate, observed_shares
from ._equations import ChainEquations, ChainParameters, Chains, Travel
from ._estimation import TripChainEstimate
from ._estimation_steps import Service
from ._trips import square_times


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
        residential_share: Any = None,
        rents: Any = None,
        period: Any = None,
    ) -> None:
        given: list[Any] = [times, services, commuting_decay, epsilon, service_elasticity]
        commuters: Any = source
        if isinstance(source, TripChainEstimate):
            if source.commuting is None or any(each is not None for each in given):
                raise OptionError(
                    "An estimate must include commuting, and it gives the times, services, decay "
                    "and their elasticities."
                )
            inputs, commuters = (
                source._inputs,
                source._inputs.commuting if observed else source.commuting,
            )
            matrix = pd.DataFrame(inputs.times, inputs.ids, inputs.ids)
            given = [
                matrix,
                source.services,
                source.coef()["commuting", "decay"],
                inputs.epsilon,
                inputs.service_elasticity,
            ]
        elif observed and isinstance(source, Fit):
            raise OptionError(
                "observed=True goes with an estimate. For observed commuting, pass Flows."
            )
        decay, of_wages, of_prices = (
            given[2],
            *(6.0 if each is None else each for each in given[3:]),
        )
        p = ChainParameters(
            decay,
            of_wages,
            residence_elasticity,
            of_prices,
            goods_share,
            labor_share,
            service_labor_share,
            housing_supply,
            agglomeration,
            amenity_spillover,
            city,
        )
        self._baseline = baseline = baseline_of(commuters, period)
        baseline.warn_of_missing_own_pairs()
        values = square_times(given[0], baseline.ids)[0]
        travel = Travel(values, values, aligned_services(given[1] or {}, baseline.ids), {})
        _check(p, sum(service.share for service in travel.services.values()))
        if observed and isinstance(source, TripChainEstimate):
            travel = replace(travel, observed=observed_shares(source, travel, baseline.ids))
        self._chains, self._scales = (
            calibrate(p, baseline, travel, employment_shares, residential_share, rents),
            (1.0, 1.0),
        )
        self._times = values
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
        return dict(vars(self._chains.parameters))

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
                "income": normalised(np.log(chains.earnings.sum(axis=1) / residents)),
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
        chains, p, jobs = self._chains, self._chains.parameters, self._baseline.totals[1]
        with np.errstate(divide="ignore", invalid="ignore"):
            prices = np.vstack([-np.log(chains.pull) / p.service_elasticity, 0 * jobs])
            logs = {"wage": chains.log_wages, "price": prices}
            if chains.rents is not None:
                cost = chains.labor_shares * chains.log_wages + (1 - chains.labor_shares) * np.log(
                    chains.rents
                )
                logs["productivity"] = cost - prices - p.agglomeration * np.log(jobs)
        tables = {"employment": chains.sector_shares * jobs} | {
            name: [normalised(row) if np.isfinite(row).any() else np.nan * jobs for row in rows]
            for name, rows in logs.items()
        }
        names = [*chains.travel.services, "traded"]
        return pd.concat(
            {
                name: pd.DataFrame(np.transpose(rows), chains.ids, names)
                for name, rows in tables.items()
            },
            axis=1,
        )

    @property
    def consumption_access(self) -> pd.DataFrame:
        """With homes in rows and workplaces in columns, and geometric mean one."""
        chains = self._chains
        return pd.DataFrame(normalised(chains.log_access(chains.log_sums)), chains.ids, chains.ids)

    def without_services(self) -> Self:
        """The commuting-only city of the same flows, with its decay estimated again."""
        chains, (homes, works) = self._chains, self._baseline.ends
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

    def _read(self, given: Mapping[str, Any]) -> tuple[Floats, list[float], dict[str, Floats]]:
        """The new times, the new scales of their costs, and logs by location."""
        ratios = {
            n: 1.0 if given.get(n) is None else given[n]
            for n in ("commuting_time", "consumption_time")
        }
        for name, ratio in ratios.items():
            require_between(name, ratio, 0, closed="low")
        times = given.get("times")
        values = self._times if times is None else square_times(times, self._ids)[0]
        if not 0.1 * self._times.mean() <= values.mean() <= 10 * self._times.mean():
            warn("The new times differ from the old more than tenfold. Are they in the same unit?")
        scales = [old * ratio for old, ratio in zip(self._scales, ratios.values(), strict=True)]
        return (
            values,
            scales,
            {
                n: by_location(given.get(n), self._ids, n)
                for n in shocks_of_kind(type(self), ShockKind.BY_LOCATION)
            },
        )

    def _problem(self, shocks: Sequence[Any]) -> Problem:
        old, ((values, scales, vectors),) = self._chains, shocks
        travel = replace(old.travel, commuting=scales[0] * values, stops=scales[1] * values)
        whole = ChainEquations(old, travel, vectors)

        def equations(fraction: float) -> ChainEquations:
            if fraction == 1:
                return whole
            part = {name: fraction * logs for name, logs in vectors.items()}
            return ChainEquations(old, old.travel.towards(travel, fraction), part)

        def outcome(_: ChainEquations, point: Floats, member: int) -> Outcome:
            changes, new, welfare, size = _describe(whole, point.reshape(whole.live.shape))
            baseline = self._baseline.with_flow(new.flows[self._baseline.ends], 0.0, None)
            model = self._with(chains=new, times=values, scales=scales, baseline=baseline)
            return Outcome(changes, welfare, model, {"population": size})

        return Problem(equations, whole.live.size, outcome)

    def _likely_cause(self) -> str:
        return (
            "The spillovers may outweigh the dispersion forces; lower agglomeration or "
            "amenity_spillover."
        )

    def __repr__(self) -> str:
        services = listing(self._chains.travel.services) or "none"
        return f"{super().__repr__()[:-1]}; services: {services}>"


def _describe(
    equations: ChainEquations, unknowns: Floats
) -> tuple[pd.DataFrame, Chains, float, float]:
    old, p, (new, _, welfare) = equations.old, equations.old.parameters, equations.outcome(unknowns)
    scale = Scale.of(p, old.shares.sum(), p.service_labor_share)
    (wage, rent, price), size = scale[:3], scale.growth(welfare)
    rents = np.where(equations.live[-2], np.exp(unknowns[-2] + rent * size), np.nan)
    new = replace(
        new,
        flows=new.flows * np.exp(size),
        pull=new.pull * np.exp(-p.service_elasticity * price * size),
        log_sums=new.log_sums - p.service_elasticity * price * size,
        log_travel_access=new.log_travel_access + (wage - old.shares.sum() * price) * size,
        log_wages=new.log_wages + wage * size,
        revenue=new.revenue * np.exp((1 + wage) * size),
        floor=new.floor * np.exp((1 + wage) * size),
        rents=None if old.rents is None else old.rents * rents,
    )
    residents = new.flows.sum(axis=1) / equations.residents
    changes = {
        "residents": residents,
        "employment": new.flows.sum(axis=0) / equations.jobs,
        "rent": rents,
        "income": new.earnings.sum(axis=1) / old.earnings.sum(axis=1) / residents,
        "travel_access": np.exp(new.log_travel_access - old.log_travel_access) + 0 * residents,
        "total_amenity": np.exp(equations.shocks["amenity"]) * residents**p.amenity_spillover
        + 0 * residents,
    }
    names = list(old.travel.services)
    changes |= {
        f"wage_{n}": row
        for n, row in zip([*names, "traded"], np.exp(new.log_wages - old.log_wages), strict=True)
    }
    changes |= {
        f"price_{n}": row
        for n, row in zip(names, (new.pull / old.pull) ** (-1 / p.service_elasticity), strict=True)
    }
    return (
        pd.DataFrame(changes, old.ids),
        new,
        1.0 if p.city == "open" else float(np.exp(welfare)),
        float(np.exp(size)),
    )


def _check(p: ChainParameters, services: float) -> None:
    for name in ("commuting_decay", "epsilon", "residence_elasticity", "service_elasticity"):
        require_between(name, getattr(p, name), 0)
    for name in ("goods_share", "labor_share", "service_labor_share"):
        require_between(name, getattr(p, name), 0, 1, closed="high")
    require_between(
        "The services' total share, which is part of goods_share,",
        services,
        0,
        p.goods_share,
        "low high",
    )
    require_between("housing_supply", p.housing_supply, 0, closed="low")
    require_between(
        "agglomeration",
        p.agglomeration,
        -np.inf,
        min(p.labor_share, p.service_labor_share) / p.epsilon,
    )
    require_between("amenity_spillover", p.amenity_spillover, -np.inf, 1 / p.residence_elasticity)
    Scale.of(p, services, p.service_labor_share)
