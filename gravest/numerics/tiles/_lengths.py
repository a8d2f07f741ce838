"""Distances between points, as a tiled matrix. NumPy's temporaries would double their cost."""

import numba
import numpy as np

from gravest._base._cluster import Resident
from gravest.numerics._types import Codes, Floats

from ._passes import Step
from ._tiled import Tiled


class Lengths(Tiled, Resident):
    """Straight lines between `points`, which has a row for each axis."""

    def __init__(self, points: Floats) -> None:
        self.points, self.shape = points, (points.shape[1], points.shape[1])

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        starts = np.ascontiguousarray(self.points[:, origins].T)
        ends = np.ascontiguousarray(self.points[:, destinations])
        return lambda rows: _fill(starts[rows], ends, np.empty((len(starts[rows]), ends.shape[1])))

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((axis[origins] - axis[destinations]) ** 2 for axis in self.points))


@numba.njit(cache=True, nogil=True)
def _fill(starts: Floats, ends: Floats, lengths: Floats) -> Floats:
    for row in range(len(starts)):
        own = lengths[row]
        own[:] = 0
        for axis in range(len(ends)):
            start, others = starts[row, axis], ends[axis]
            for column in range(len(own)):
                own[column] += (start - others[column]) ** 2
        for column in range(len(own)):
            own[column] = np.sqrt(own[column])
    return lengths
