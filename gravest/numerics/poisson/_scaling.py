"""Matrix scaling: multiply a kernel's rows, columns and further axes to match given sums."""

from collections.abc import Callable, Sequence

import numpy as np

from gravest.numerics._types import Floats

Margin = Callable[[int, Sequence[Floats]], Floats]


def scale(
    margin: Margin,
    targets: Sequence[Floats],
    first_margin: Floats,
    tolerance: float,
    max_sweeps: int,
) -> list[Floats]:
    """Iterative proportional fitting; gives one vector of factors for each axis.

    `margin(axis, factors)` sums the kernel by the levels of `axis`, after multiplying it by
    the factors of every other axis; `first_margin` is that sum for axis 0 at unit factors.
    Each sweep raises the Poisson likelihood. Sweeps end once none changes a factor by more
    than `tolerance`, or when they slow down so much that a Newton step is the better buy.
    """
    factors = [np.ones(len(target)) for target in targets]
    previous = np.inf
    for sweep in range(max_sweeps):
        change = 0.0
        for axis, target in enumerate(targets):
            sums = first_margin if sweep == axis == 0 else margin(axis, factors)
            updated = target / sums
            if sweep or axis:
                change = max(change, float(np.abs(np.log(updated / factors[axis])).max()))
            factors[axis] = updated
        stalled = change < 1 and change > 0.7 * previous
        if stalled or not change > tolerance:
            break
        previous = change
    return factors
