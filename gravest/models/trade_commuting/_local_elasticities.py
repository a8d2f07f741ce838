"""Shock each location's productivity in turn, in general equilibrium."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from gravest._base._batches import in_batches, run_batches
from gravest._base._errors import OptionError, require_between, warn
from gravest._base._memory import require_memory
from gravest._base._progress import with_progress
from gravest._base._threads import single_threaded
from gravest.data.parse._ids import find_positions
from gravest.models.regional._checks import warn_if_split
from gravest.models.regional._economy import Economy
from gravest.models.regional._equations import RegionalEquations
from gravest.models.regional._matching import BATCH, solve_each, units
from gravest.models.regional._solver import RegionalMapping
from gravest.numerics._types import Codes, Floats

# For central differences, whose error is then about 1e-10.
_STEP = 1e-5
Batch = tuple[Codes, Floats]


class Responses(NamedTuple):
    """Each shocked location's `own` elasticities, and its row of everyone's in `employment`."""

    own: pd.DataFrame
    employment: Floats


def responses(economy: Economy, shock: float, locations: object, first_order: bool) -> Responses:
    require_between("shock", shock, -1)
    if shock >= 0.9 and not first_order:
        warn(f"shock is a share, 0.05 for 5%, so {shock:g} raises productivity by {shock:.0%}.")
    if shock == 0:
        raise OptionError("shock must not be zero; for its limit, pass first_order=True.")
    ids = economy.baseline.ids
    places = (
        np.arange(len(ids)) if locations is None else find_positions(locations, ids, "locations")
    )
    key = (None if first_order else shock, places.tobytes())
    if key not in (known := economy.responses):
        known.clear()
        warn_if_split(RegionalEquations(economy, 0.0, None))
        own, employment = [np.empty((0, 3))], [np.empty((0, len(ids)))]
        solved = _first_order(economy, places) if first_order else _exact(economy, places, shock)
        with np.errstate(all="ignore"):
            for batch, changes in solved:
                own.append(changes[:, np.arange(len(batch)), batch].T)
                employment.append(changes[0].copy())
        table = pd.DataFrame(np.vstack(own), ids[places], ["employment", "residents", "wage"])
        table.loc[economy.baseline.totals[1][places] == 0] = np.nan
        known[key] = Responses(table, np.vstack(employment))
    return known[key]


def _batches(places: Codes, description: str) -> Iterable[Codes]:
    return with_progress(in_batches(places, BATCH), description)


def _outcomes(mapping: RegionalMapping, points: Floats) -> Floats:
    people = mapping.people(points)
    residents, jobs = mapping.equations.economy.baseline.totals
    return np.array(
        [np.log(people.jobs / jobs), np.log(people.residents / residents), people.wages]
    )


def _exact(economy: Economy, places: Codes, shock: float) -> Iterator[Batch]:
    batches, needed = in_batches(places, BATCH), 400 * BATCH * economy.unknowns
    job = partial(_exact_batch, economy, np.log1p(shock))
    solved = run_batches(job, batches, "Solving", bytes_each=needed)
    for batch, (logs,) in zip(batches, solved, strict=True):
        yield batch, logs


def _exact_batch(economy: Economy, shock: float, batch: Codes) -> list[Floats]:
    # BLAS rounds otherwise on several threads, and no digit may depend on the executor.
    with np.errstate(all="ignore"), single_threaded():
        points = solve_each(economy, batch, shock)
        return [_outcomes(RegionalMapping(economy, 0.0, {}), points) / shock]


def _slope(function: Callable[[Floats], Floats], directions: Floats) -> Floats:
    return (function(_STEP * directions) - function(-_STEP * directions)) / (2 * _STEP)


def _first_order(economy: Economy, places: Codes) -> Iterator[Batch]:
    """Differentiate the equations that the exact solution uses, so every option carries over."""
    size, unknowns = len(economy.wages), economy.unknowns
    mapping = RegionalMapping(economy, 0.0, {})
    require_memory(16 * unknowns**2, "The first-order elasticities", "Use the exact ones.")

    def image(points: Floats) -> Floats:
        return mapping(points, np.arange(len(points)))

    def impact(shocks: Floats) -> Floats:
        shocked = RegionalMapping(economy, 0.0, {"productivity": shocks})
        return shocked(np.zeros((len(shocks), unknowns)), np.arange(len(shocks)))

    transposed = np.eye(unknowns)
    for batch in _batches(np.arange(unknowns), "Differentiating"):
        transposed[batch] -= _slope(image, units(batch, unknowns))
    factors = linalg.lu_factor(transposed.T, overwrite_a=True)
    for batch in _batches(places, "Solving"):
        moves = linalg.lu_solve(factors, _slope(impact, units(batch, size)).T, check_finite=False).T
        yield batch, _slope(partial(_outcomes, mapping), moves)
