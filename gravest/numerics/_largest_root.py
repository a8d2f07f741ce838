"""The eigenvalue with the largest real part of a mapping's Jacobian, by Arnoldi's method.

Each step takes one evaluation of the mapping. ARPACK would find the root to a fixed precision,
which is slow where roots cluster. The question here is on which side of one it lies.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._types import Floats

# Differences give the root to about 1e-5, and a mapping that leaves a scale open has a root of one.
NEUTRAL = 1.0002
_DIFFERENCE = 1e-6
# The fewest steps, and the most while the root seems below one, from a cold and a warm start.
_COLD, _WARM = (16, 40), (3, 6)
_MOST_STEPS = 150


class Root(NamedTuple):
    value: float
    direction: Floats


def largest_root(
    mapping: Callable[[Floats], Floats],
    size: int,
    start: Floats | None = None,
    precision: float = np.inf,
) -> Root:
    """At the origin. `start` is the `direction` of a similar mapping. The value is NaN if the
    mapping is not finite there.
    """
    fewest, most = _WARM
    if start is None or len(start) != size:
        start, (fewest, most) = np.random.default_rng(0).standard_normal(size), _COLD
    centre = mapping(np.zeros(size))
    basis = (start / np.linalg.norm(start))[None]
    hessenberg = np.zeros((_MOST_STEPS + 1, _MOST_STEPS))
    for steps in range(1, _MOST_STEPS + 1):
        slope = (mapping(_DIFFERENCE * basis[-1]) - centre) / _DIFFERENCE
        if not np.isfinite(slope).all():
            return Root(np.nan, basis[0])
        for _ in range(2):  # Once leaves rounding errors that grow.
            along = basis @ slope
            hessenberg[:steps, steps - 1] += along
            slope -= along @ basis
        hessenberg[steps, steps - 1] = rest = np.linalg.norm(slope)
        exhausted = steps == size or rest < 1e-8
        if exhausted or steps >= fewest:
            roots, vectors = np.linalg.eig(hessenberg[:steps, :steps])
            best = roots.real.argmax()
            value, error = float(roots[best].real), rest * abs(vectors[-1, best])
            # An early estimate can overshoot, so one above one must have settled.
            decided = error < abs(value - NEUTRAL) / (100 if value > NEUTRAL else 3)
            decided |= value < 1 and steps >= most
            if exhausted or (decided and error < precision):
                break
        basis = np.vstack([basis, slope / rest])
    return Root(value, vectors[:, best].real @ basis[:steps])
