"""Polygons as matplotlib paths."""

from collections.abc import Callable

import numpy as np
from matplotlib.path import Path

from gravest.data.places._polygons import rings_of
from gravest.numerics._types import Floats


def outlines(shapes: np.ndarray, project: Callable[[Floats], Floats]) -> list[Path]:
    """A path for each shape, which is empty if the shape is missing."""
    import shapely

    # A hole is left unfilled only if it runs against its polygon, which normalising sees to.
    rings, owners, _ = rings_of(shapely.normalize(shapes))
    corners, of_ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.where(np.diff(of_ring, prepend=-1) > 0, Path.MOVETO, Path.LINETO)
    cuts = np.searchsorted(owners[of_ring], np.arange(1, len(shapes)))
    pieces = zip(np.split(project(corners), cuts), np.split(codes, cuts), strict=True)
    return [Path(points, steps) for points, steps in pieces]
