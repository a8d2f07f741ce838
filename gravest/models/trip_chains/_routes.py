"""The cost of a stop on the way: routes from home, from work, or between them."""

from typing import Any

import numpy as np

from gravest.numerics._types import Floats

ROUTES = ("HH", "WW", "HW", "WH")
# Beyond this many cells, the kernel is stored in single precision. Sums stay in double.
_DOUBLE_UP_TO = 50_000_000


def route_times(times: Floats, home: Any, work: Any, stop: Any) -> list[Floats]:
    """The extra time of each route (B.4), for arrays of positions that broadcast together."""
    out, back, there, hence = (
        times[home, stop],
        times[stop, home],
        times[work, stop],
        times[stop, work],
    )
    return [
        out + back,
        there + hence,
        out + hence - times[home, work],
        there + back - times[work, home],
    ]


def expected_time(extra: list[Floats], weights: Floats, decay: float) -> Floats:
    """`-log(sum of weight * exp(-decay * time)) / decay`: the log of the paper's d-tilde."""
    used = [(time, weight) for time, weight in zip(extra, weights, strict=True) if weight > 0]
    least = used[0][0]
    for time, _ in used[1:]:
        least = np.minimum(least, time)
    total = sum(weight * np.exp(decay * (least - time)) for time, weight in used)
    return least - np.log(total) / decay


class TripKernel:
    """A positive number for each sector, home, workplace and stop, worked on one home at a time."""

    def __init__(self, sectors: int, size: int) -> None:
        self.dtype = self.dtype_for(sectors, size)
        self._cells = np.empty((sectors, size, size, size), self.dtype)
        self._shifts = np.zeros((sectors, size, size))

    @staticmethod
    def dtype_for(sectors: int, size: int) -> np.dtype:
        return np.dtype(np.float64 if sectors * size**3 <= _DOUBLE_UP_TO else np.float32)

    def set(self, sector: int, home: int, logs: Floats) -> None:
        shifts = logs.max(axis=1)
        self._cells[sector, home], self._shifts[sector, home] = (
            np.exp(logs - shifts[:, None]),
            shifts,
        )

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
