"""Shocks to one location's productivity at a time: their effects, and those that hit a target."""

from typing import TYPE_CHECKING

import numpy as np

from gravest._base._errors import ConvergenceError, DataError, listing
from gravest.numerics import _fixed_point
from gravest.numerics._types import Codes, Floats

from ._equations import RegionalEquations

if TYPE_CHECKING:
    from ._model import RegionalModel

BATCH = 128
_TOLERANCE, _MAX_STEPS = 1e-10, 30


def units(batch: Codes, size: int) -> Floats:
    return (batch[:, None] == np.arange(size)).astype(np.float64)


def solve_each(model: "RegionalModel", places: Codes, logs: Floats | float) -> Floats:
    """The equilibrium after each place's own shock, as a batch."""
    shocks = np.reshape(logs, (-1, 1)) * units(places, len(model._baseline.ids))

    def problem(fraction: float) -> RegionalEquations:
        return model._equations(0.0, {"productivity": fraction * shocks})

    start = np.zeros((len(places), model._unknowns))
    return _fixed_point.solve_fixed_points(problem, start, model._likely_cause()).points


def match_employment(
    model: "RegionalModel", places: Codes, targets: Floats
) -> tuple[Floats, Floats]:
    """The log shocks that give log changes in jobs, and the new commuters to each place by home."""
    baseline, equations = model._baseline, model._equations(0.0, {})
    jobs, size = baseline.totals[1], len(baseline.ids)
    if (beyond := (jobs[places] == 0) | (jobs[places] * np.exp(targets) >= jobs.sum())).any():
        raise DataError(
            f"No productivity gives {listing(baseline.ids[places[beyond]])} that many jobs: it has "
            "none to start from, or would have all."
        )
    shocks, commuters = np.zeros(len(places)), np.zeros((len(places), size))
    errors, slopes, active = -targets, np.full(len(places), 2.0), np.arange(len(places))
    # Jobs are close to log-linear in productivity, so the secant method takes few steps.
    for _ in range(_MAX_STEPS):
        for rows in np.array_split(active, -(-len(active) // BATCH) or 1):
            steps = -errors[rows] / slopes[rows]
            shocks[rows] += steps
            points, own = (
                solve_each(model, places[rows], shocks[rows]),
                (np.arange(len(rows)), places[rows]),
            )
            with np.errstate(all="ignore"):
                people = equations.people(points, own[0])
                new = np.log(people.jobs[own] / jobs[own[1]]) - targets[rows]
                slopes[rows], errors[rows] = (new - errors[rows]) / steps, new
            homes = np.exp(points[:, :size]) * equations.commuters.product(units(own[1], size))
            commuters[rows] = homes * (people.jobs[own] / homes.sum(axis=1))[:, None]
        if not len(active := np.flatnonzero(~(np.abs(errors) <= _TOLERANCE))):
            return shocks, commuters
    raise ConvergenceError(
        f"No productivity was found for {listing(baseline.ids[places[active]])}."
    )
