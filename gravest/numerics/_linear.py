"""Small dense linear algebra on cross products."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ._types import Floats

# Loose enough to catch a dependence between variables stored as 32-bit floats.
COLLINEAR_BELOW = 1e-6


class Rank(NamedTuple):
    """Independent columns, and each other column's coefficients on them."""

    kept: list[int]
    dependent: dict[int, Floats]


def cross_product(columns: Floats, weights: Floats | None = None) -> Floats:
    """Weighted sums of products of the rows of `columns`."""
    total = np.zeros((len(columns), len(columns)))
    for start in range(0, columns.shape[1], 2**15):
        part = slice(start, start + 2**15)
        block = columns[:, part]
        total += (block if weights is None else block * weights[part]) @ block.T
    return total


def find_rank(gram: Floats, reference: Floats) -> Rank:
    """Keep, in order, each column whose residual is not negligible beside its `reference`.

    `gram` holds the cross products and `reference` each column's sum of squares before
    fixed effects were removed.
    """
    with suppress(np.linalg.LinAlgError):
        if (np.diag(np.linalg.cholesky(gram)) ** 2 > COLLINEAR_BELOW**2 * reference).all():
            return Rank(list(range(len(gram))), {})
    kept: list[int] = []
    factor = np.zeros_like(gram)
    for column in range(len(gram)):
        size = len(kept)
        loadings = linalg.solve_triangular(factor[:size, :size], gram[kept, column], lower=True)
        unexplained = gram[column, column] - loadings @ loadings
        if unexplained > COLLINEAR_BELOW**2 * reference[column]:
            factor[size, :size], factor[size, size] = loadings, np.sqrt(unexplained)
            kept.append(column)
    inverse = invert(gram[np.ix_(kept, kept)])
    others = sorted(set(range(len(gram))) - set(kept))
    return Rank(kept, {column: inverse @ gram[kept, column] for column in others})


def invert(gram: Floats) -> Floats:
    """Invert a positive definite matrix whose variables may be in very different units."""
    unit = np.sqrt(np.diag(gram))
    units = np.outer(unit, unit)
    inverse = np.linalg.inv(gram / units) / units
    return (inverse + inverse.T) / 2


def spread_of(columns: Floats) -> Floats:
    """Each row's sum of squares about its mean, but never as small as its rounding error."""
    return columns.shape[1] * (columns.var(axis=1) + 1e-14 * columns.mean(axis=1) ** 2)
