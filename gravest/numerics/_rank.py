"""Which columns depend on earlier ones?

Column j leaves the residual `r = x[j] - sum(b[i] * x[i])` on the earlier columns that are kept.
It depends on them if `r` is negligible beside `x[j]`, or if errors in the columns could account
for it. Those errors add up with the loadings `b`, which may be large even where `x[j]` is small.
Cross products show `r` only down to 1e-8 of that sum, so they can prove independence, but
anything closer is decided on a QR factorisation of the columns themselves.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ._linear import square_root
from ._types import Floats

# Loose enough to catch a dependence between variables stored as 32-bit floats.
COLLINEAR_BELOW = 1e-6
# Cross products, with which the solvers work, hold no digit of a residual below the first
# share, and rounding in long sums can feign one up to the second.
_LOST_IN_PRODUCTS = 2e-8
_FEIGNED_BY_PRODUCTS = 3e-7
# The relative errors of a projection on fixed effects, and of a number that was computed.
_PROJECTION_ERROR = 1e-11
_ROUNDING_ERROR = 5e-16


class Sizes(NamedTuple):
    """Each column's sum of squares before effects were removed: about its mean, and of it."""

    spread: Floats
    level: Floats

    @property
    def reference(self) -> Floats:
        # The second term stands for rounding error: all that centring leaves of a constant.
        return self.spread + 1e-14 * self.level

    @property
    def errors(self) -> Floats:
        """The norm of each column's error, once it is computed and projected."""
        return _PROJECTION_ERROR * np.sqrt(self.spread) + _ROUNDING_ERROR * np.sqrt(self.level)

    def of(self, columns: list[int] | slice) -> "Sizes":
        return Sizes(self.spread[columns], self.level[columns])


class Combination(NamedTuple):
    """A column's coefficients on the kept ones, and the norm of what they leave."""

    loadings: Floats
    residual: float


class Rank(NamedTuple):
    """Independent columns, and how each other column depends on them."""

    kept: list[int]
    dependent: dict[int, Combination]


def find_rank(
    columns: Floats | list[Floats],
    gram: Floats,
    sizes: Sizes | None = None,
    weights: Floats | None = None,
) -> Rank:
    """Keep, in order, each column that the earlier ones do not explain.

    `gram` holds the columns' cross products under the `weights`. Without `sizes`, the columns
    are judged beside themselves.
    """
    squares = np.diag(gram)
    sizes = sizes or Sizes(squares, np.zeros(len(gram)))
    reference = sizes.reference
    # A term that the effects absorb is common, and should not cost a factorisation.
    absorbed = squares <= COLLINEAR_BELOW**2 * reference
    rest = np.flatnonzero(~absorbed)
    if clearly_independent(gram[np.ix_(rest, rest)], reference[rest]):
        dependent = {
            column: Combination(np.zeros(len(rest)), float(np.sqrt(squares[column])))
            for column in np.flatnonzero(absorbed).tolist()
        }
        return Rank(rest.tolist(), dependent)
    errors = _LOST_IN_PRODUCTS * np.sqrt(squares) + sizes.errors
    return _in_order(_triangle(columns, weights), reference, errors)


def rank_of_products(gram: Floats, sizes: Sizes | None = None) -> Rank:
    """`find_rank` where there are no columns to go back to, as for a covariance matrix."""
    squares = np.maximum(np.diag(gram), 0)
    sizes = sizes or Sizes(squares, np.zeros(len(gram)))
    reference = sizes.reference
    if clearly_independent(gram, reference):
        return Rank(list(range(len(gram))), {})
    errors = _FEIGNED_BY_PRODUCTS * np.sqrt(squares) + sizes.errors
    return _in_order(_triangle(square_root(gram), None), reference, errors)


def clearly_independent(gram: Floats, reference: Floats) -> bool:
    """Whether each residual is far from negligible beside all the terms that make it up."""
    if not len(gram):
        return True
    try:
        factor = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return False
    # Row j of the inverse is (-b, 1) over the norm of column j's residual.
    inverse, _ = linalg.lapack.dtrtri(factor, lower=True)
    with np.errstate(over="ignore", invalid="ignore"):
        return bool((inverse**2 @ reference < COLLINEAR_BELOW**-2).all())


def _triangle(columns: Floats | list[Floats], weights: Floats | None) -> Floats:
    """The R of a QR factorisation, taken by blocks of rows so that no column is copied whole."""
    count = len(columns)
    triangle = np.zeros((count, count))
    step = max(2**12, 4 * count)
    for start in range(0, len(columns[0]), step):
        rows = slice(start, start + step)
        block = np.array([column[rows] for column in columns])
        if weights is not None:
            block *= np.sqrt(weights[rows])
        triangle = linalg.lapack.dtpqrt(0, min(count, 32), triangle, block.T, overwrite_b=True)[0]
    return np.ascontiguousarray(triangle)


def _in_order(triangle: Floats, reference: Floats, errors: Floats) -> Rank:
    """Go through the columns of R, which is overwritten. `errors` are norms, by column."""
    kept: list[int] = []
    found: dict[int, Combination] = {}
    negligible = COLLINEAR_BELOW * np.sqrt(reference)
    inverse = np.zeros_like(triangle)
    for column in range(len(triangle)):
        size = len(kept)
        explained, unexplained = np.split(triangle[: column + 1, column], [size])
        if np.linalg.norm(triangle[:, column]) <= negligible[column]:
            explained = np.zeros(size)
        loadings = inverse[:size, :size] @ explained
        residual = float(np.linalg.norm(unexplained))
        error = np.hypot(errors[column], np.linalg.norm(loadings * errors[kept]))
        if residual <= max(negligible[column], error):
            found[column] = Combination(loadings, residual)
            continue
        if found:
            _reflect(triangle[size : column + 1, column:])
        inverse[: size + 1, size] = np.append(-loadings, 1) / triangle[size, column]
        kept.append(column)
    dependent = {
        column: Combination(np.pad(loadings, (0, len(kept) - len(loadings))), residual)
        for column, (loadings, residual) in found.items()
    }
    return Rank(kept, dependent)


def _reflect(block: Floats) -> None:
    """Householder's reflection, in place, that gathers the first column in its first row."""
    normal = block[:, 0].copy()
    normal[0] += np.copysign(np.linalg.norm(normal), normal[0])
    normal /= np.linalg.norm(normal)
    block -= np.outer(2 * normal, normal @ block)
