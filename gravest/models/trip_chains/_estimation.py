"""Estimate the trip-chain model, after the appendix of Miyauchi, Nakajima and Redding."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing, require_between, require_choice
from gravest._base._random import replicate
from gravest._base._settings import Running, require_limited, running_as
from gravest.data.flows._flows import Flows
from gravest.data.parse._ids import id_text
from gravest.equilibrium._sources import baseline_of
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.fit._uncertain import Drawing, Uncertain, as_argument
from gravest.estimation.inference._resampling import identified
from gravest.estimation.inference._survey import Counts, counts_of
from gravest.inversion._gravity import normalised
from gravest.numerics._types import Codes, Floats
from gravest.records._record import Record

from ._estimation_steps import (
    TRIPLET,
    Choices,
    Routes,
    TripInputs,
    fit_commuting,
    fit_routes,
    route_parameters,
)
from ._parameters import BySector, by_sector
from ._routes import ROUTES, Service
from ._trips import checked_trips, route_shares, square_times

_FROM_HOME = np.array([1.0, 0, 0, 0])


@dataclass(frozen=True, eq=False, repr=False)
class TripChainEstimate(Uncertain, Record):
    """The fits of `routes`, `consumption` and `commuting`, and the `services` that they imply.

    `routes` and `consumption` are by sector; a sector without known routes has no route fit.
    `notes` says where each sector's routes come from. The errors of a step take the earlier ones
    as known: see `bootstrap`.
    """

    routes: dict[str, Fit]
    consumption: dict[str, Fit]
    commuting: Fit | None
    services: dict[str, Service]
    notes: tuple[str, ...]
    _inputs: TripInputs
    _earlier: "TripChainEstimate | None" = None

    def coef(self) -> pd.Series:
        """Each sector's decays and route weights, and the decay of commuting."""
        values: dict[tuple[str, str], float] = {}
        for name, service in self.services.items():
            weights = dict(service.route_weights)
            own = {"decay": service.decay, "route_decay": service.route_decay, **weights}
            values |= {(name, key): value for key, value in own.items()}
        if self.commuting is not None:
            values["commuting", "decay"] = _decay(self._inputs, "commuting", self.commuting)
        return pd.Series(values, name="Estimate")

    def bootstrap(
        self,
        by: str = "homes",
        *,
        reps: int = 200,
        seed: int | None = None,
        survey_weight: float | None = None,
        **running: Unpack[Running],
    ) -> pd.DataFrame:
        """`coef` for each replication of all steps. It resamples "homes", or single "trips" and
        commuters, which overstates the precision if people make several trips. For those,
        `survey_weight` is as in `gv.bootstrap`, by default one for each sector and commuting.
        """
        if self._earlier is not None:
            return self._earlier.bootstrap(by, reps=reps, seed=seed, **running)[self.coef().index]
        require_limited("draws", "reps", reps, 2)
        require_choice("by", by, ["homes", "trips"])
        if survey_weight is not None and by != "trips":
            raise OptionError("survey_weight goes with by='trips'.")
        steps = _later_steps(self) if by == "trips" else {}
        weights = {name: counts_of(fit, survey_weight).mean_weight for name, fit in steps.items()}
        job = partial(_replicated, self._inputs, weights, len(self.coef()))
        memory = 100 * sum(fit.nobs for fit in _later_steps(self).values())
        with running_as(running):
            rows = replicate(job, reps, seed, "Bootstrap", memory)
        kept = identified(rows, "replications", "There are too few homes or trips.")
        return pd.DataFrame(np.array(rows)[kept], columns=self.coef().index)

    def from_home(self) -> "TripChainEstimate":
        """The estimate if every trip were a round trip from home (Section D.5)."""
        if self._earlier is not None:
            return _at_decays_of(self._earlier.from_home(), self._inputs)
        return _estimate(replace(self._inputs, weights=_FROM_HOME, route_decay=1.0))

    def later(
        self, trips: Any, commuting: Flows | None = None, *, times: pd.DataFrame
    ) -> "TripChainEstimate":
        """Another period at this one's routes and decays (Section G.2), so that only the places'
        effects are estimated. The arguments are those of `estimate_trip_chains`.
        """
        if commuting is not None and self.commuting is None:
            raise OptionError("The earlier estimate has no decay of commuting. Give it its flows.")
        values, ids = square_times(times)
        frame = checked_trips(trips, commuting, ids)
        if set(frame["sector"]) != set(self.services):
            raise DataError(
                f"The later trips have the sectors {listing(frame['sector'].unique(), 10)}, and "
                f"need those of the earlier ones: {listing(self.services, 10)}."
            )
        inputs = replace(self._inputs, trips=frame, commuting=commuting, times=values, ids=ids)
        return _at_decays_of(self._earlier or self, inputs)

    def compare(self, other: "TripChainEstimate | None" = None) -> pd.DataFrame:
        """Decay, AIC and BIC of each later step, against `other`; by default `from_home()`."""
        if not isinstance(other, TripChainEstimate | None):
            raise OptionError("other must be a result of gv.estimate_trip_chains.")
        labels = ["this", "other"] if other else ["chains", "from home"]
        return pd.concat(
            [_criteria(self), _criteria(other or self.from_home())], axis=1, keys=labels
        )

    def binned(self, bins: int = 10) -> dict[str, Fit]:
        """The later steps with quantile bins of time, for `gv.plot.binned` (Section D.3)."""
        require_limited("bins", "bins", bins)
        term, inputs = f"bins(time, {bins})", self._inputs
        fits = {
            name: Choices(inputs.sector(name), inputs.times, inputs.ids).fit(Routes.of(each), term)
            for name, each in self.services.items()
        }
        if self.commuting is not None:
            formula = f"flow ~ {term} | origin + destination"
            fits["commuting"] = ppml(formula, state_of(self.commuting).data, offset="access")
        return fits

    def consumption_access(self, effects: str = "destination") -> pd.Series:
        """By home and workplace, with geometric mean one, for the pairs with trips or commuting.

        It is built from the "destination" effects (D.8), or read off the "origin" ones (D.9),
        which exist only for pairs with trips in every sector.
        """
        require_choice("effects", effects, ["destination", "origin"])
        inputs, size = self._inputs, len(self._inputs.ids)
        keys = np.unique(inputs.trips["home"] * size + inputs.trips["work"])
        if inputs.commuting is not None:
            keys = np.union1d(keys, np.ravel_multi_index(inputs.commuting_ends(), (size, size)))
        homes, works = np.divmod(keys, size)
        index = pd.MultiIndex.from_arrays([inputs.ids[homes], inputs.ids[works]], names=TRIPLET[:2])
        if effects == "destination":
            logs = inputs.log_access(self.services, homes, works)
            return pd.Series(normalised(logs), index, name="access")
        logs = np.zeros(len(keys))
        for name, fit in self.consumption.items():
            trips = inputs.sector(name)
            totals = trips["trips"].groupby(trips["home"] * size + trips["work"]).sum()
            effects_of_pairs = fit.fixef()["home^work"].reindex(index).to_numpy()
            sums = np.log(totals.reindex(keys).to_numpy()) - effects_of_pairs
            logs += inputs.shares[name] / inputs.service_elasticity[name] * sums
        return pd.Series(normalised(logs), index, name="access")

    def travel_access(self, effects: str = "destination") -> pd.Series:
        """By home, with geometric mean one: from the "destination" effects (D.11) or the "origin"
        ones (D.12).
        """
        require_choice("effects", effects, ["destination", "origin"])
        if (fit := self.commuting) is None:
            raise OptionError("Travel access needs an estimate with commuting flows.")
        rows, values = state_of(fit).data.to_frame(), fit.fixef()
        with np.errstate(divide="ignore", invalid="ignore"):
            if effects == "origin":
                logs = np.log(rows.groupby("origin")["flow"].sum()) - values["origin"]
            else:
                index = rows["destination"].map(values["destination"]) + rows["access"]
                odds = np.exp(index - self.coef()["commuting", "decay"] * rows["time"])
                logs = np.log(odds.groupby(rows["origin"]).sum())
        access = normalised(logs.to_numpy() / self._inputs.epsilon)
        return pd.Series(access, logs.index, name="travel_access")

    def _drawn_coefficients(self) -> pd.Series:
        return self.coef()

    def _as_argument(self, keyword: str, draw: Drawing | None) -> "TripChainEstimate":
        """Each step is estimated again on the draws of the earlier ones, and then drawn itself."""
        if draw is None:
            return self
        inputs = replace(self._inputs, is_drawn=True)
        if self._earlier is not None:
            earlier = as_argument(self._earlier, keyword, draw)
            return _at_decays_of(earlier, inputs, lambda _, fit: draw.fit(fit, fit.coef()))
        given = draw.given(self.coef())

        def routes(name: str) -> Routes:
            if given is not None:
                return Routes(given[name][list(ROUTES)].to_numpy(), given[name, "route_decay"])
            if name in self.routes:
                return route_parameters(self.routes[name], draw.coef(self.routes[name]))
            return Routes.of(self.services[name])

        def redraw(name: str, fit: Fit) -> Fit:
            slope = None if given is None else pd.Series({"time": -given[name, "decay"]})
            return draw.fit(fit, slope)

        return _estimate(inputs, routes, redraw)

    def __repr__(self) -> str:
        return "\n".join([self.coef().unstack(sort=False).to_string(na_rep=""), *self.notes])


def inputs_of(estimate: TripChainEstimate) -> TripInputs:
    return estimate._inputs  # noqa: SLF001 (the one way in, so that users see no such attribute)


def with_elasticities(
    estimate: TripChainEstimate, epsilon: float | None, service_elasticity: BySector | None
) -> TripChainEstimate:
    """As if it had been estimated with these, which enter the last step's offset alone."""
    if epsilon is None and service_elasticity is None:
        return estimate
    inputs, earlier = inputs_of(estimate), estimate._earlier  # noqa: SLF001 (as in `inputs_of`)
    inputs = replace(
        inputs,
        **_elasticities(
            inputs.epsilon if epsilon is None else epsilon,
            inputs.service_elasticity if service_elasticity is None else service_elasticity,
            list(inputs.shares),
        ),
    )
    if earlier is not None:
        earlier = with_elasticities(earlier, epsilon, service_elasticity)
        inputs = replace(inputs, decays=_decays(earlier))
    refitted = inputs
    if inputs.is_drawn and estimate.commuting is not None:
        # A Poisson fit has its data's sufficient statistics, so its flows carry the draw.
        refitted = replace(inputs, commuting=baseline_of(estimate.commuting).flows)
    commuting = fit_commuting(refitted, estimate.services)
    return replace(estimate, commuting=commuting, _inputs=inputs, _earlier=earlier)


def _elasticities(epsilon: float, of_services: BySector, names: list[str]) -> dict[str, Any]:
    require_between("epsilon", epsilon, 0)
    values = by_sector(of_services, names, "service_elasticity")
    for value in values:
        require_between("service_elasticity", value, 0)
    return {"epsilon": epsilon, "service_elasticity": dict(zip(names, values, strict=True))}


def _decay(inputs: TripInputs, name: str, fit: Fit) -> float:
    return inputs.decays[name] if inputs.decays else -float(fit.coef()["time"])


def _decays(estimate: TripChainEstimate) -> dict[str, float]:
    return estimate.coef().xs("decay", level=1).to_dict()


def _at_decays_of(
    earlier: TripChainEstimate,
    inputs: TripInputs,
    redraw: Callable[[str, Fit], Fit] = lambda _, fit: fit,
) -> TripChainEstimate:
    inputs = replace(inputs, decays=_decays(earlier))
    found = _estimate(inputs, lambda name: Routes.of(earlier.services[name]), redraw)
    note = "The routes and decays are those of the earlier period."
    return replace(found, notes=(note,), _earlier=earlier)


def _later_steps(estimate: TripChainEstimate) -> dict[str, Fit]:
    last = {} if estimate.commuting is None else {"commuting": estimate.commuting}
    return estimate.consumption | last


def _criteria(estimate: TripChainEstimate) -> pd.DataFrame:
    inputs, rows = inputs_of(estimate), {}
    for name, fit in _later_steps(estimate).items():
        # Routes chosen to fit the destinations are parameters of that step.
        chosen = name in estimate.services.keys() - estimate.routes and inputs.weights is None
        extra = (chosen and not inputs.decays) * (2 if inputs.route_decay else 3)
        decay = _decay(inputs, name, fit)
        rows[name] = decay, fit.aic + 2 * extra, fit.bic + np.log(fit.nobs) * extra
    return pd.DataFrame(rows, ["decay", "aic", "bic"]).T


def estimate_trip_chains(
    trips: Any,
    commuting: Flows | None = None,
    *,
    times: pd.DataFrame,
    shares: Mapping[Any, float] | float,
    route_weights: Mapping[str, float] | None = None,
    route_decay: float | None = None,
    epsilon: float = 6.0,
    service_elasticity: BySector = 6.0,
) -> TripChainEstimate:
    """Estimate the choices of route, destination and workplace, each feeding the next.

    Args:
        trips: A data frame with `home`, `work`, `destination` and the count `trips`; also `sector`
            if there are several, and `route` (HH, WW, HW, WH or missing) if any is known.
        commuting: Flows from home to work. Without them, the third step is left out.
        times: One-way travel times between all locations, as a labelled matrix.
        shares: Each sector's share of spending; a number if there is one sector.
        route_weights, route_decay: Accept these in place of the first step. Otherwise, a sector
            without known routes gets those that best fit its destinations.
        epsilon: The elasticity of commuters to wages, theta W.
        service_elasticity: That of visits to prices, theta S: a number, or by sector.
    """
    if route_decay is not None or route_weights is not None:
        require_between("route_decay", route_decay, 0)
    values, ids = square_times(times)
    frame = checked_trips(trips, commuting, ids)
    if route_weights is None and route_decay is not None and frame["route"].notna().any():
        raise OptionError(
            "Known routes identify route_decay. Leave it out, or give route_weights too."
        )
    sectors = frame["sector"].unique()
    named = (
        {id_text(k): v for k, v in shares.items()}
        if isinstance(shares, Mapping | pd.Series)
        else {sectors[0]: shares}
    )
    if set(named) != set(sectors) or {"commuting", "traded"} & set(named):
        raise OptionError(
            f"shares needs just the trips' sectors, {listing(sectors, 10)}, none called commuting "
            "or traded."
        )
    for name, share in named.items():
        require_between(f"The share of {name}", share, 0, 1)
    weights = None if route_weights is None else route_shares(route_weights, "route_weights")
    elasticities = _elasticities(epsilon, service_elasticity, list(named))
    inputs = TripInputs(frame, commuting, values, ids, named, weights, route_decay, **elasticities)
    return _estimate(inputs)


def _estimate(
    inputs: TripInputs,
    drawn_routes: Callable[[str], Routes] | None = None,
    redraw: Callable[[str, Fit], Fit] = lambda _, fit: fit,
) -> TripChainEstimate:
    routes, consumption, services, notes = {}, {}, {}, []
    for name, share in inputs.shares.items():
        if (trips := inputs.sector(name)).empty:
            raise DataError(f"The sector {name!r} has no trips.")
        choices, known = Choices(trips, inputs.times, inputs.ids), trips.dropna(subset="route")
        if drawn_routes is not None:
            taken, source = drawn_routes(name), "drawn"
        elif inputs.weights is not None and inputs.route_decay:
            taken, source = Routes(inputs.weights, inputs.route_decay), "as given"
        elif len(known):
            routes[name] = fit_routes(known, inputs.times, inputs.ids)
            taken = route_parameters(routes[name], routes[name].coef())
            source = f"estimated from {known['trips'].sum():,.0f} trips with known routes"
        else:
            taken = choices.likeliest_routes(inputs.route_decay)
            source = "not observed, and estimated from the destinations"
        notes.append(f"The route weights of {name} are {source}.")
        if inputs.decays:
            fit = choices.fit_at(taken, inputs.decays[name])
        elif "time" not in (fit := choices.fit(taken)).coef():
            raise DataError(f"The trips of {name!r} are too few to identify the effect of time.")
        consumption[name] = fit = redraw(name, fit)
        effects = fit.fixef()["destination"]
        pull = np.exp(effects - effects.max()).reindex(inputs.ids, fill_value=0.0)
        decay, weights = _decay(inputs, name, fit), pd.Series(taken.weights, ROUTES)
        services[name] = Service(share, pull, decay, float(taken.decay), weights)
    commuting = None
    if inputs.commuting is not None:
        commuting = redraw("commuting", fit_commuting(inputs, services))
    return TripChainEstimate(routes, consumption, commuting, services, tuple(notes), inputs)


def _replicated(
    inputs: TripInputs, weights: dict[str, float], count: int, rng: np.random.Generator
) -> Floats:
    try:
        return _estimate(_resampled(inputs, weights, rng)).coef().to_numpy()
    except DataError:
        return np.full(count, np.nan)


def _resampled(
    inputs: TripInputs, weights: dict[str, float], rng: np.random.Generator
) -> TripInputs:
    """Single trips, given each step's survey weight, or else homes. Every step has effects within
    homes, so scaling a home's counts weights it.
    """
    times = rng.multinomial(len(inputs.ids), np.full(len(inputs.ids), 1 / len(inputs.ids)))

    def redraw(counts: Floats, homes: Codes, steps: pd.Series) -> np.ndarray:
        if not weights:
            return counts * times[homes]
        return Counts(counts, steps.map(weights).to_numpy(np.float64)).poisson(rng)

    rows = inputs.trips
    trips = rows.assign(
        trips=redraw(rows["trips"].to_numpy(), rows["home"].to_numpy(), rows["sector"])
    )
    commuting = inputs.commuting and inputs.commuting.assign(
        flow=lambda pairs: redraw(
            pairs.flow.to_numpy(), inputs.commuting_ends()[0], pd.Series("commuting", pairs.index)
        )
    )
    return replace(inputs, trips=trips[trips["trips"] > 0], commuting=commuting)
