"""Expected flows: a smooth structure, and the part of each pair's own flow that lasts.

The structure is a gravity fit, times interactive effects, times corrections from neighbouring
places, on the counts of the last few periods. Its settings are those that best predict held-out
counts: the last period's from the earlier ones, or with one period a random fifth from the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats
from gravest.numerics.poisson._grid import PairGrid
from gravest.numerics.poisson._interactive import Factors, Interactive

from ._counts import thinned
from ._neighbours import Neighbours, district_weight, revised_district_weight, surprise_weights
from ._persistence import Period, Persistence, Scored, best_persistence
from ._totals import near_totals, ratio

MOST_PERIODS = 4
_RANKS = (1, 2, 4, 6, 9, 13)
# A higher rank must lower the held-out error by this share.
_WORTHWHILE = 2e-3
_PENALTY = 3.0
_TOLERANCE = 2e-2
_TRAINING_SHARE = 0.8
# The weight of a period's counts in the structure, over that of the next period's.
_DISCOUNT = 0.5


class Gravity(NamedTuple):
    """A fit to the last period, and its regressors, a row for each."""

    mean: Floats
    regressors: Floats


@dataclass(frozen=True, eq=False)
class Forecaster:
    """`district` is the weight of nearby destinations in the origins of a destination's growth."""

    history: list[Period]
    rank: int
    persistence: Persistence
    district: float
    from_earlier_periods: bool

    def expected(self, steps: float = 1) -> Floats:
        """One period alone says nothing of how fast a pair's own part fades."""
        return self.persistence.expected(self.history, steps if self.from_earlier_periods else 1)


def learn(
    grid: PairGrid, periods: Sequence[Floats], gravity: Gravity, near: Neighbours, seed: int | None
) -> Forecaster:
    """`periods` has the counts of each, oldest first, and NaN where a pair is unobserved."""
    latest = periods[-1]
    if len(periods) > 1:
        training = _Counts(grid, periods[:-1], gravity, near)
        held_out = latest
    else:
        part = thinned(latest, _TRAINING_SHARE, np.random.default_rng(seed))
        training = _Counts(grid, [part], gravity, near)
        held_out = latest - part
    chosen = _choose(training, held_out)
    every = _Counts(grid, periods, gravity, near)
    mean = every.model.mean(every.model.fit(chosen.rank, _TOLERANCE, chosen.factors))
    mean *= np.exp(chosen.corrections @ every.surprises(mean))
    plain = near_totals(grid, every.model.mean(every.model.fit(0, _TOLERANCE)), latest)
    history = every.history(mean)
    # Where links are mostly a pair's own, as routes are, growth follows them and not the district.
    district = district_weight(near, grid, latest, plain)
    district *= np.clip(2 * (1 - _own_share(history, chosen.persistence)), 0, 1)
    if len(periods) > 1:
        district = revised_district_weight(district, near, grid, chosen.expected, latest)
    return Forecaster(history, chosen.rank, chosen.persistence, district, len(periods) > 1)


def _own_share(history: list[Period], persistence: Persistence) -> float:
    """How much of the counts' distance from the structure the expected flows keep."""
    counts, structure = history[-1]
    distance = np.abs(counts - structure).sum()
    return np.abs(persistence.expected(history) - structure).sum() / distance if distance else 1.0


class _Counts:
    """Some periods, and the model of their discounted sum."""

    def __init__(
        self, grid: PairGrid, periods: Sequence[Floats], gravity: Gravity, near: Neighbours
    ) -> None:
        self.grid = grid
        self._near = near
        self._observed = np.isfinite(periods) & (gravity.mean > 0)
        self._counts = np.where(self._observed, periods, 0.0)
        discounts = _DISCOUNT ** np.arange(len(periods))[::-1]
        self._pooled = discounts @ self._counts
        self._exposure = discounts @ self._observed
        start = near_totals(grid, gravity.mean * self._exposure, self._pooled)
        self.model = Interactive(grid, self._pooled, start, gravity.regressors, _PENALTY)

    def surprises(self, mean: Floats) -> Floats:
        return self._near.surprises(self._pooled, mean)

    def history(self, mean: Floats) -> list[Period]:
        """From the model's mean for the sum."""
        structure = ratio(mean, self._exposure)
        return [
            Period(counts, near_totals(self.grid, structure * observed, counts))
            for counts, observed in zip(self._counts, self._observed, strict=True)
        ]


class _Choice(NamedTuple):
    rank: int
    factors: Factors
    corrections: Floats
    persistence: Persistence
    expected: Floats


def _choose(training: _Counts, held_out: Floats) -> _Choice:
    grid, model = training.grid, training.model
    rank = 0
    factors = model.fit(0, _TOLERANCE)
    mean = model.mean(factors)
    counts, plain = training.history(mean)[-1]
    held_out = np.where(plain > 0, held_out, 0.0)
    # Between Poisson's weights, under which near-empty pairs decide, and equal ones.
    weights = (1 + (counts + plain) / 2) ** -0.5

    def scored(candidate: Floats) -> Scored:
        history = training.history(candidate)
        counts, structure = history[-1]
        # Scaling the counts themselves keeps large flows right where the structure is far off.
        blend = counts + structure / (1 + structure)
        growth = ratio(near_totals(grid, blend, held_out), blend)
        return best_persistence(history, held_out, growth, weights)

    best = scored(mean)
    places = min(np.count_nonzero(total) for total in grid.totals(counts))
    for higher in (each for each in _RANKS if each <= places // 4):
        tried = model.fit(higher, _TOLERANCE, factors)
        score = scored(model.mean(tried))
        if not score.error < (1 - _WORTHWHILE) * best.error:
            break
        rank = higher
        factors = tried
        best = score
    mean = model.mean(factors)
    surprises = training.surprises(mean)
    corrections = surprise_weights(surprises, near_totals(grid, mean, held_out), held_out)
    corrected = mean * np.exp(corrections @ surprises)
    if (score := scored(corrected)).error < best.error:
        mean = corrected
        best = score
    else:
        corrections = np.zeros(len(surprises))
    expected = best.persistence.expected(training.history(mean))
    return _Choice(rank, factors, corrections, best.persistence, expected)
