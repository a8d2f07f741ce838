"""How many people one observation stands for, from the scatter of flows about their means.

A flow that sums a Poisson number of weights has the variance `w * mean`, where w is the weights'
mean square over their mean (Kish). Whatever else the mean misses adds `misfit * mean**2`, which is
not noise of sampling. Small flows therefore show w, and large ones the misfit.
"""

from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Codes, Floats

_ROUNDS = 30
# A squared residual this many times its due is a pair that the mean misses, and not noise.
_OUTLIER = 30
_SMALL_COUNTS = 40
_ENOUGH_ONES = 30


class Dispersion(NamedTuple):
    """w with its standard `error`, and whether the misfit is surely the smaller part."""

    weight: float
    error: float
    is_proportional: bool


def are_plain_counts(counts: Floats) -> bool:
    """Ones are the commonest, and each larger count is rarer. Weights leave humps instead."""
    times = np.bincount(
        counts[counts <= _SMALL_COUNTS].astype(np.intp), minlength=_SMALL_COUNTS + 1
    )[1:]
    ones, twos = times[:2]
    humps = _has_hump(times) or _has_hump(times.reshape(-1, 5).sum(axis=1))
    return bool(ones >= _ENOUGH_ONES and ones - 1.2 * twos > 2 * np.sqrt(ones + twos)) and not humps


def _has_hump(times: Codes) -> bool:
    lowest = np.minimum.accumulate(times)
    return bool((times - lowest > 3.5 * np.sqrt(times + lowest + 1)).any())


def dispersion(flows: Floats, means: Floats, leverage: Floats) -> Dispersion:
    """Solve `sum z * (residual**2 - w * flow - misfit * mean**2) = 0` for two instruments z.

    The flow stands in for its mean, so that w is right in sparse pairs even if the mean is not.
    """
    used = (leverage < 0.9) & (means > 0)
    if used.sum() < 3 or not flows[used].any():
        return Dispersion(0.0, np.inf, False)
    unit = flows[used].mean()
    flows, means = flows[used] / unit, means[used] / unit
    squares = (flows - means) ** 2 / (1 - leverage[used])
    if squares.sum() < 1e-12 * flows.sum():
        return Dispersion(0.0, 0.0, True)
    (weight, misfit), errors = _moments(squares, flows, means, 2)
    is_proportional = misfit + 2 * errors[1] < weight
    if not misfit > 2 * errors[1]:
        (weight,), errors = _moments(squares, flows, means, 1)
    return Dispersion(unit * max(weight, 0.0), unit * errors[0], bool(is_proportional))


def _moments(squares: Floats, flows: Floats, means: Floats, terms: int) -> tuple[Floats, Floats]:
    """The first `terms` of w and the misfit, and their standard errors."""
    parts, expected = (np.array([first, means**2])[:terms] for first in (flows, means))
    smallest = flows[flows > 0].min()
    guess = np.array([np.quantile(flows[flows > 0], 0.1), 0.1])[:terms]
    kept = np.ones(len(flows), dtype=bool)
    for _ in range(_ROUNDS):
        instruments = kept * expected / (2 * (guess @ expected) ** 2 + guess[0] ** 3 * means)
        instruments /= np.linalg.norm(instruments * np.sqrt(expected), axis=1, keepdims=True)
        inverse = np.linalg.pinv(instruments @ parts.T)
        found = inverse @ instruments @ squares
        last, guess = guess, np.maximum(found, [smallest / 100, 0][:terms])
        if np.allclose(guess, last, rtol=0.01, atol=0):
            break
        kept = squares <= _OUTLIER * (guess @ expected + max(guess[0], smallest) ** 2)
    return found, np.linalg.norm(inverse @ instruments * (squares - found @ parts), axis=1)
