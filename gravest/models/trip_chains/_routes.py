"""The choice of a stop for a service, and of its route: from home, from work, or between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from gravest._base._memory import require_memory
from gravest.equilibrium._recipe import detached
from gravest.numerics._types import Codes, Floats

ByLocation: TypeAlias = float | Mapping[Any, float] | pd.Series
ROUTES = ("HH", "WW", "HW", "WH")
# Beyond this many cells, the kernel is stored in single precision. Sums stay in double.
_DOUBLE_UP_TO = 50_000_000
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
    attractiveness: ByLocation
    decay: float
    route_decay: float
    route_weights: Mapping[str, float] | pd.Series

    def __copy__(self) -> "Service":
        return Service(**detached(vars(self)))


def route_times(times: Floats, home: Codes | int, work: Codes, stop: Codes) -> list[Floats]:
    """The extra time of each route (B.4), for arrays of positions that broadcast together."""
    out, back = times[home, stop], times[stop, home]
    from_work, to_work = times[work, stop], times[stop, work]
    return [
        out + back,
        from_work + to_work,
        out + to_work - times[home, work],
        from_work + back - times[work, home],
    ]


def expected_time(extra: list[Floats], weights: Floats, decay: float) -> Floats:
    """`-log(sum of weight * exp(-decay * time)) / decay`: the log of the paper's d-tilde."""
    used = [(time, weight) for time, weight in zip(extra, weights, strict=True) if weight > 0]
    least = used[0][0]
    for time, _ in used[1:]:
        least = np.minimum(least, time)
    total = sum(weight * np.exp(decay * (least - time)) for time, weight in used)
    return least - np.log(total) / decay


def stop_ease(service: Service, extra: list[Floats]) -> Floats:
    """What travel adds to the log odds of a stop (B.8). The service must be aligned."""
    weights = np.asarray(service.route_weights)
    return -service.decay * expected_time(extra, weights, service.route_decay)


def log_sums(service: Service, times: Floats, homes: Codes, works: Codes) -> Floats:
    """For each pair, the log of the sum in D.8. The service must be aligned with `times`."""
    pull = np.asarray(service.attractiveness)
    stops, parts = np.flatnonzero(pull), []
    batches = 1 + len(homes) * len(stops) // _CELLS_AT_ONCE
    for rows in np.array_split(np.arange(len(homes)), batches):
        extra = route_times(times, homes[rows, None], works[rows, None], stops)
        parts.append(special.logsumexp(np.log(pull[stops]) + stop_ease(service, extra), axis=1))
    return np.concatenate(parts)


class TripKernel:
    """A positive number for each sector, home, workplace and stop, worked on one home at a time."""

    def __init__(self, sectors: int, size: int) -> None:
        dtype = np.dtype(np.float64 if sectors * size**3 <= _DOUBLE_UP_TO else np.float32)
        needed, job = sectors * size**3 * dtype.itemsize, f"Trips among {size:,} locations"
        require_memory(needed, job, "Use larger locations or fewer sectors.")
        self._cells = np.empty((sectors, size, size, size), dtype)
        self._shifts = np.zeros((sectors, size, size))

    def set(self, sector: int, home: int, logs: Floats) -> None:
        self._shifts[sector, home] = shifts = logs.max(axis=1)
        self._cells[sector, home] = np.exp(logs - shifts[:, None])

    def log_sums(self, stops: Floats) -> Floats:
        """For each sector and pair, the log of its cells' sum with these weights by stop."""
        sums = np.empty(self._shifts.shape)
        for sector, home in np.ndindex(sums.shape[:2]):
            sums[sector, home] = self._cells[sector, home] @ stops[sector]
        return np.log(sums) + self._shifts

    def spread(self, amounts: Floats, stops: Floats, log_sums: Floats) -> Floats:
        """Share each pair's amount among the stops, and add up by sector and stop."""
        weights, totals = amounts * np.exp(self._shifts - log_sums), np.zeros(stops.shape)
        for sector, home in np.ndindex(weights.shape[:2]):
            totals[sector] += weights[sector, home] @ self._cells[sector, home]
        return totals * stops


class Observed(NamedTuple):
    """A home's workplaces and stops with trips, and their log observed over fitted shares."""

    works: Codes
    stops: Codes
    ratios: Floats


@dataclass(frozen=True, eq=False)
class Travel:
    """The times of commutes and of stops, the scale of the latter's cost in each service, the
    aligned services, and trips by sector and home.
    """

    commuting: Floats
    stops: Floats
    scales: Floats
    services: dict[str, Service]
    observed: dict[tuple[int, int], Observed]

    @cached_property
    def shares(self) -> Floats:
        return np.array([service.share for service in self.services.values()])

    @cached_property
    def attractiveness(self) -> Floats:
        rows = [np.asarray(service.attractiveness) for service in self.services.values()]
        return np.reshape(rows, (-1, len(self.stops)))

    @property
    def sectors(self) -> list[str]:
        return [*self.services, "traded"]

    def of_services(self, by_sector: Floats) -> Floats:
        return by_sector[: len(self.services)]

    def towards(self, other: "Travel", fraction: float) -> "Travel":
        commuting = self.commuting + fraction * (other.commuting - self.commuting)
        stops = self.stops + fraction * (other.stops - self.stops)
        scales = self.scales + fraction * (other.scales - self.scales)
        return replace(self, commuting=commuting, stops=stops, scales=scales)

    def kernel(self) -> TripKernel:
        size = len(self.stops)
        kernel, places = TripKernel(len(self.services), size), np.arange(size)
        for home in range(size if self.services else 0):
            extra = route_times(self.stops, home, places[:, None], places)
            for sector, service in enumerate(self.services.values()):
                scale = self.scales[sector]
                own = extra if scale == 1 else [scale * time for time in extra]
                logs = np.broadcast_to(stop_ease(service, own), (size, size))
                logs = np.where(self.attractiveness[sector] > 0, logs, -np.inf)
                if seen := self.observed.get((sector, home)):
                    kept = logs[seen.works, seen.stops] + seen.ratios
                    logs[seen.works] = -np.inf
                    logs[seen.works, seen.stops] = kept
                kernel.set(sector, home, logs)
        return kernel
