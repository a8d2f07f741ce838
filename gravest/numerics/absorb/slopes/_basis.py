"""Make some variables orthogonal within every level of a factor, by Gram and Schmidt's method."""

from typing import NamedTuple

import numpy as np

from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.absorb._layout import Layout
from gravest.numerics.effects._graph import Grouping

# A variable is constant if it varies by no more than this share of its size.
_ROUNDING_ERROR = 2e-14
# Variables of which the earlier ones leave a smaller share are first combined on all rows.
_NEARLY_COLLINEAR = 1e-4


class Levels:
    """A factor on cells. Its `codes` broadcast to their shape."""

    def __init__(self, shape: tuple[int, ...], codes: Codes, size: int) -> None:
        self.codes, self.size = codes, size
        self.layout = Layout(shape, [codes], [size])

    @classmethod
    def of(cls, rows: Grouping) -> "Levels":
        return cls(rows.codes.shape, rows.codes.astype(np.intp, copy=False), rows.size)

    def sums(self, cells: Floats) -> Floats:
        return self.layout.sums(cells)

    def spread(self, values: Floats) -> Floats:
        return values.take(self.codes)

    def in_cells(self) -> Codes:
        return np.broadcast_to(self.codes, self.layout.shape).ravel()


class Basis(NamedTuple):
    """In each level, `columns[k]` is `transform[k + 1]` times a constant and the variables.

    `squares` are the columns' weighted sums of squares by level, and zero where a variable adds
    nothing to those before it. `mass` is the sum of the weights.
    """

    columns: list[Floats]
    weighted: list[Floats]
    squares: Floats
    mass: Floats
    transform: Floats


def orthogonalise(
    levels: Levels, variables: Floats, weights: Floats, centred: bool, errors: Floats
) -> Basis:
    """`errors` are root mean squares, by variable and level, up to which variation is noise."""
    mass, width = levels.sums(weights), len(variables) + 1
    transform = np.repeat(np.eye(width)[:, :, None], levels.size, axis=2)
    basis = Basis([], [], np.zeros((len(variables), levels.size)), mass, transform)
    scratch = np.empty(weights.shape)
    for position, variable in enumerate(variables):
        column, own = variable.copy(), transform[position + 1]
        # The second round takes out what rounding left in the first.
        for _ in range(2):
            if centred:
                means = levels.sums(np.multiply(weights, column, out=scratch)) * reciprocal(mass)
                column -= levels.spread(means)
                own[0] -= means
            for earlier, weighted in enumerate(basis.weighted):
                loadings = levels.sums(np.multiply(weighted, column, out=scratch))
                loadings *= reciprocal(basis.squares[earlier])
                column -= np.multiply(basis.columns[earlier], levels.spread(loadings), out=scratch)
                own -= loadings * transform[earlier + 1]
        basis.columns.append(column)
        basis.weighted.append(weights * column)
        squares = levels.sums(np.multiply(basis.weighted[-1], column, out=scratch))
        noise = (np.abs(own[1:]) * errors).sum(axis=0)
        basis.squares[position] = np.where(squares > noise**2 * mass, squares, 0)
    return basis


def basis_of_data(levels: Levels, variables: Floats, present: Floats, centred: bool) -> Basis:
    """For variables in any units and far from zero. `present` is one in the cells that count."""
    share = reciprocal(levels.sums(present))
    errors = _ROUNDING_ERROR * np.sqrt([levels.sums(each**2) * share for each in variables])
    if len(variables) > 1:
        # A year and its square nearly cancel. Combining them in the same way everywhere gives all
        # levels the same rounding errors, so what they share with other effects is shared exactly.
        whole = Levels(present.shape, np.zeros([1] * present.ndim, dtype=np.intp), 1)
        pooled = orthogonalise(whole, variables, present, centred, errors.max(axis=1)[:, None])
        sizes = np.array([np.vdot(each, each) for each in variables])
        if (pooled.squares[1:, 0] < _NEARLY_COLLINEAR * sizes[1:]).any():
            common = pooled.transform[:, :, 0]
            errors = np.abs(common[1:, 1:]) @ errors
            basis = orthogonalise(levels, np.array(pooled.columns), present, centred, errors)
            return basis._replace(transform=np.einsum("ijl,jk->ikl", basis.transform, common))
    return orthogonalise(levels, variables, present, centred, errors)
