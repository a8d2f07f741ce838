"""The first two Poisson steps of Miyauchi, Nakajima and Redding: routes and stops."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from gravest._base._errors import ConvergenceError, DataError, collecting
from gravest._base._memory import require_memory
from gravest.equilibrium._recipe import detached
from gravest.estimation._estimators import ppml
from gravest.estimation.fit._fit import Fit, memory_state_of
from gravest.numerics._types import Codes, Floats

from ._routes import ROUTES, expected_time, route_times

TRIPLET = ["home", "work", "destination"]
_CLUSTERS = {"CRV1": "home+destination"}
_CELLS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class Service:
    """A sector that people travel to. Decays are per unit of travel time.

    Attributes:
        share: Of households' spending.
        attractiveness: By location: the destination effect in levels, zero where there is none.
        decay: Minus the coefficient of visits on the expected extra time, phi S.
        route_decay: Minus that of a route's odds on its extra time, phi R.
        route_weights: Of "HH" (from home), "WW" (from work), "HW" (on the way to work) and "WH".
    """

    share: float
    attractiveness: Any
    decay: float
    route_decay: float
    route_weights: Any

    def __copy__(self) -> "Service":
        return Service(**detached(vars(self)))


def fit_routes(trips: pd.DataFrame, times: Floats, ids: pd.Index) -> Fit:
    """Equation B.7, on every route of each triplet with trips of known route."""
    counts = trips.pivot_table("trips", TRIPLET, "route", "sum", 0).reindex(
        columns=ROUTES, fill_value=0
    )
    used = [route for route in ROUTES if counts[route].any()]
    if len(used) < 2:
        raise DataError(f"All trips take the route {used[0]}. Give route_weights and route_decay.")
    ends = counts.index.to_frame(index=False)
    extra = dict(zip(ROUTES, route_times(times, *ends.to_numpy().T), strict=True))
    frame = pd.concat(
        [
            ends.assign(
                trips=counts[r].to_numpy(),
                time=extra[r],
                **{each: float(each == r) for each in used},
            )
            for r in used
        ],
        ignore_index=True,
    )
    fit = ppml(
        f"trips ~ {' + '.join(['time', *used[1:]])} | home^work^destination",
        labelled(frame, ids),
        vcov=_CLUSTERS,
    )
    if len(fit.omitted) or not fit.coef()["time"] < 0:
        raise DataError(
            "Longer routes are no rarer in these trips. Give route_weights and route_decay."
        )
    return fit


def route_parameters(fit: Fit, coef: pd.Series) -> tuple[Floats, float]:
    """The weights of the routes and their decay, at these coefficients of their fit."""
    logs = [coef.get(r, 0.0 if r in memory_state_of(fit).frame else -np.inf) for r in ROUTES]
    return special.softmax(logs), -float(coef["time"])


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
        self.frame = labelled(pd.DataFrame(dict(zip(TRIPLET, ends, strict=True))), ids).assign(
            trips=counts
        )

    def fit(self, weights: Floats, decay: float, term: str = "time") -> Fit:
        """Equation D.7. `time` is the expected extra time over the routes."""
        frame = self.frame.assign(time=expected_time(self.extra, weights, decay))
        return ppml(f"trips ~ {term} | home^work + destination", frame, vcov=_CLUSTERS)

    def likeliest_routes(self, decay: float | None) -> tuple[Floats, float]:
        """Without routes in the data, those under which the destinations are likeliest.

        The two ways between home and work cannot be told apart, and get the same weight.
        """
        unit, total = 1 / np.std(self.extra[0]), self.frame["trips"].sum()

        def unpack(logs: Floats) -> tuple[Floats, float]:
            return special.softmax([0, logs[0], logs[1], logs[1]]), decay or unit * np.exp(logs[2])

        def objective(logs: Floats) -> tuple[float, Floats]:
            fit = self.fit(*unpack(logs))
            errors = fit.resid().reindex(self.frame.index, fill_value=0.0).to_numpy()
            # The other coefficients are at their optimum, so only the regressor's change counts.
            moves = [
                expected_time(self.extra, *unpack(logs + step))
                - expected_time(self.extra, *unpack(logs - step))
                for step in 1e-5 * np.eye(len(logs))
            ]
            return fit.deviance / 2 / total, -fit.coef()["time"] * (
                np.array(moves) @ errors
            ) / 2e-5 / total

        start = np.zeros(2 if decay else 3)
        with collecting():
            found = optimize.minimize(
                objective,
                start,
                jac=True,
                bounds=[(-10, 10)] * len(start),
                options={"gtol": 1e-7, "ftol": 1e-12},
            )
        if not found.success:
            raise ConvergenceError(
                "The trips do not reveal the routes. Give route_weights or route_decay."
            )
        return unpack(found.x)


def log_sums(service: Service, times: Floats, homes: Codes, works: Codes) -> Floats:
    """For each pair, the log of the sum in D.8. The service must be aligned with `times`."""
    pull = np.asarray(service.attractiveness)
    stops, weights = np.flatnonzero(pull), np.asarray(service.route_weights)
    parts = []
    for rows in np.array_split(
        np.arange(len(homes)), 1 + len(homes) * len(stops) // _CELLS_AT_ONCE
    ):
        extra = route_times(times, homes[rows, None], works[rows, None], stops)
        logs = np.log(pull[stops]) - service.decay * expected_time(
            extra, weights, service.route_decay
        )
        parts.append(special.logsumexp(logs, axis=1))
    return np.concatenate(parts)
