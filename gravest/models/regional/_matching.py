"""Shocks to one location's productivity at a time: their effects, and those that hit a target."""

import numpy as np

from gravest._base._errors import ConvergenceError, DataError, listing
from gravest.numerics._types import Codes, Floats

from ._economy import Economy
from ._solver import RegionalMapping, solve

BATCH = 128
_TOLERANCE, _MAX_STEPS = 1e-10, 30


def units(batch: Codes, size: int) -> Floats:
    return (batch[:, None] == np.arange(size)).astype(np.float64)


def solve_each(economy: Economy, places: Codes, logs: Floats | float) -> Floats:
    """The equilibrium after each place's own shock, as a batch."""
    shocks = np.reshape(logs, (-1, 1)) * units(places, len(economy.wages))
    return solve(economy, {"productivity": shocks})


def match_employment(economy: Economy, places: Codes, targets: Floats) -> tuple[Floats, Floats]:
    """The log shocks that give log changes in jobs, and the new commuters to each place by home."""
    mapping = RegionalMapping(economy, 0.0, {})
    ids, jobs = economy.baseline.ids, economy.baseline.totals[1]
    if (beyond := (jobs[places] == 0) | (jobs[places] * np.exp(targets) >= jobs.sum())).any():
        raise DataError(
            f"No productivity gives {listing(ids[places[beyond]])} that many jobs: it has "
            "none to start from, or would have all."
        )
    shocks, commuters = np.zeros(len(places)), np.zeros((len(places), len(ids)))
    errors, slopes, active = -targets, np.full(len(places), 2.0), np.arange(len(places))
    # Jobs are close to log-linear in productivity, so the secant method takes few steps.
    for _ in range(_MAX_STEPS):
        for rows in np.array_split(active, -(-len(active) // BATCH) or 1):
            batch, steps = places[rows], -errors[rows] / slopes[rows]
            shocks[rows] += steps
            points = solve_each(economy, batch, shocks[rows])
            with np.errstate(all="ignore"):
                reached = mapping.people(points).jobs[np.arange(len(batch)), batch]
                new = np.log(reached / jobs[batch]) - targets[rows]
                slopes[rows], errors[rows] = (new - errors[rows]) / steps, new
            homes = np.exp(mapping.guess(points).attraction)
            homes *= economy.commuters.product(units(batch, len(ids)))
            commuters[rows] = homes * (reached / homes.sum(axis=1))[:, None]
        if not len(active := np.flatnonzero(~(np.abs(errors) <= _TOLERANCE))):
            return shocks, commuters
    raise ConvergenceError(f"No productivity was found for {listing(ids[places[active]])}.")
