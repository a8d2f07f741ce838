"""The three Poisson steps of Miyauchi, Nakajima and Redding: routes, stops and workplaces."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from gravest._base._errors import ConvergenceError, DataError, collecting
from gravest._base._memory import require_memory
from gravest.data.flows._flows import Flows, table_of
from gravest.data.parse._ids import find_positions
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, memory_state_of
from gravest.numerics._types import Codes, Floats

from ._routes import ROUTES, Service, expected_time, log_sums, route_times

TRIPLET = ["home", "work", "destination"]
_CLUSTERS = {"CRV1": "home+destination"}


class Routes(NamedTuple):
    weights: Floats
    decay: float

    @classmethod
    def of(cls, service: Service) -> "Routes":
        return cls(np.asarray(service.route_weights), service.route_decay)


@dataclass(frozen=True, eq=False)
class TripInputs:
    """`decays` are held and not estimated, by sector and for "commuting". `is_drawn` marks a draw
    for a model's bands.
    """

    trips: pd.DataFrame
    commuting: Flows | None
    times: Floats
    ids: pd.Index
    shares: dict[str, float]
    weights: Floats | None
    route_decay: float | None
    epsilon: float
    service_elasticity: dict[str, float]
    decays: dict[str, float] = field(default_factory=dict)
    is_drawn: bool = False

    def sector(self, name: str) -> pd.DataFrame:
        return self.trips[self.trips["sector"] == name]

    def commuting_ends(self) -> tuple[Codes, Codes]:
        assert self.commuting is not None
        table = table_of(self.commuting)
        places = find_positions(table.ids, self.ids, "commuting")
        homes, works = table.codes()
        return places[homes], places[works]

    def log_access(self, services: dict[str, Service], homes: Codes, works: Codes) -> Floats:
        """Equation D.8."""
        return np.sum(
            [
                each.share
                / self.service_elasticity[name]
                * log_sums(each, self.times, homes, works)
                for name, each in services.items()
            ],
            axis=0,
        )


def fit_routes(trips: pd.DataFrame, times: Floats, ids: pd.Index) -> Fit:
    """Equation B.7, on every route of each triplet with trips of known route."""
    counts = trips.pivot_table("trips", TRIPLET, "route", "sum", 0)
    counts = counts.reindex(columns=ROUTES, fill_value=0)
    used = [route for route in ROUTES if counts[route].any()]
    if len(used) < 2:
        raise DataError(f"All trips take the route {used[0]}. Give route_weights and route_decay.")
    ends = counts.index.to_frame(index=False)
    extra = dict(zip(ROUTES, route_times(times, *ends.to_numpy().T), strict=True))
    parts = []
    for route in used:
        dummies = {each: float(each == route) for each in used}
        parts.append(ends.assign(trips=counts[route].to_numpy(), time=extra[route], **dummies))
    formula = f"trips ~ {' + '.join(['time', *used[1:]])} | home^work^destination"
    fit = ppml(formula, labelled(pd.concat(parts, ignore_index=True), ids), vcov=_CLUSTERS)
    if len(fit.omitted) or not fit.coef()["time"] < 0:
        raise DataError(
            "Longer routes are no rarer in these trips. Give route_weights and route_decay."
        )
    return fit


def route_parameters(fit: Fit, coef: pd.Series) -> Routes:
    """The weights of the routes and their decay, at these coefficients of their fit."""
    logs = [coef.get(r, 0.0 if r in memory_state_of(fit).frame else -np.inf) for r in ROUTES]
    return Routes(special.softmax(logs), -float(coef["time"]))


def labelled(frame: pd.DataFrame, ids: pd.Index) -> pd.DataFrame:
    return frame.assign(**{end: pd.Categorical.from_codes(frame[end], ids) for end in TRIPLET})


class Choices:
    """Every pair with trips in a sector, by every destination that anyone visits."""

    def __init__(self, trips: pd.DataFrame, times: Floats, ids: pd.Index) -> None:
        pairs, pair = np.unique(trips["home"] * len(ids) + trips["work"], return_inverse=True)
        stops, stop = np.unique(trips["destination"], return_inverse=True)
        require_memory(
            200 * len(pairs) * len(stops), "The choices of destination", "Use larger locations."
        )
        counts = np.bincount(pair * len(stops) + stop, trips["trips"], len(pairs) * len(stops))
        ends = [*np.divmod(np.repeat(pairs, len(stops)), len(ids)), np.tile(stops, len(pairs))]
        self.extra = route_times(times, *ends)
        frame = pd.DataFrame(dict(zip(TRIPLET, ends, strict=True)))
        self.frame = labelled(frame, ids).assign(trips=counts)

    def fit(self, routes: Routes, term: str = "time") -> Fit:
        """Equation D.7. `time` is the expected extra time over the routes."""
        frame = self.frame.assign(time=expected_time(self.extra, *routes))
        return ppml(f"trips ~ {term} | home^work + destination", frame, vcov=_CLUSTERS)

    def fit_at(self, routes: Routes, decay: float) -> Fit:
        """Section G.2: only the effects, at a decay that is known."""
        time = expected_time(self.extra, *routes)
        frame = self.frame.assign(time=time, travel=-decay * time)
        return ppml("trips ~ 1 | home^work + destination", frame, vcov="iid", offset="travel")

    def likeliest_routes(self, decay: float | None) -> Routes:
        """Without routes in the data, those under which the destinations are likeliest.

        The two ways between home and work cannot be told apart, and get the same weight.
        """
        unit, total = 1 / np.std(self.extra[0]), self.frame["trips"].sum()

        def unpack(logs: Floats) -> Routes:
            from_work, on_the_way, *log_decay = logs
            weights = special.softmax([0, from_work, on_the_way, on_the_way])
            return Routes(weights, decay or unit * np.exp(*log_decay))

        def objective(logs: Floats) -> tuple[float, Floats]:
            fit = self.fit(unpack(logs))
            errors = fit.resid().reindex(self.frame.index, fill_value=0.0).to_numpy()
            # The other coefficients are at their optimum, so only the regressor's change counts.
            moves = [
                expected_time(self.extra, *unpack(logs + step))
                - expected_time(self.extra, *unpack(logs - step))
                for step in 1e-5 * np.eye(len(logs))
            ]
            slopes = -fit.coef()["time"] * (np.array(moves) @ errors) / 2e-5
            return fit.deviance / 2 / total, slopes / total

        start = np.zeros(2 if decay else 3)
        bounds, options = [(-10, 10)] * len(start), {"gtol": 1e-7, "ftol": 1e-12}
        with collecting():
            found = optimize.minimize(objective, start, jac=True, bounds=bounds, options=options)
        if not found.success:
            raise ConvergenceError(
                "The trips do not reveal the routes. Give route_weights or route_decay."
            )
        return unpack(found.x)


def fit_commuting(inputs: TripInputs, services: dict[str, Service]) -> Fit:
    """Equation D.10, with consumption access as an offset."""
    assert inputs.commuting is not None
    homes, works = inputs.commuting_ends()
    access = inputs.epsilon * inputs.log_access(services, homes, works)
    flows = inputs.commuting.assign(
        time=lambda _: inputs.times[homes, works] + inputs.times[works, homes],
        access=lambda _: access - access.max(),
    )
    if (decay := inputs.decays.get("commuting")) is not None:
        flows = flows.assign(known=lambda rows: rows["access"] - decay * rows["time"])
        return ppml("flow ~ 1 | origin + destination", flows, vcov="iid", offset="known")
    return ppml("flow ~ time | origin + destination", flows, offset="access")
