"""Steps that take the solver to an equilibrium sooner. They never change which one it is."""

from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Floats


class Gap(NamedTuple):
    """How far the unknowns are from what they imply: the same everywhere, and the `local` rest.

    A common gap moves nobody, so it meets no local response and is closed at once.
    """

    common: Floats
    local: Floats


def split_gap(gaps: Floats, sizes: Floats) -> Gap:
    """Locations are in the last axis of both, and count by their `sizes`."""
    common = (np.vecdot(gaps, sizes) / sizes.sum(axis=-1))[..., None]
    return Gap(common, gaps - common)


class OwnResponse(NamedTuple):
    """In each location, how fast its two gaps close as its own two unknowns rise.

    Solving this at once leaves only the spillovers between locations to iterate on.
    """

    first_to_first: Floats | float
    first_to_second: Floats | float
    second_to_first: Floats | float
    second_to_second: Floats | float

    def steps(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """The moves in the two unknowns that would close these two gaps."""
        a, b, c, d = self
        determinant = a * d - b * c
        return (d * first - b * second) / determinant, (a * second - c * first) / determinant
