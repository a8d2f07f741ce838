"""Small dense linear algebra on cross products."""

import numpy as np

from ._types import Floats


def cross_product(columns: Floats, weights: Floats | None = None) -> Floats:
    """Weighted sums of products of the rows of `columns`."""
    total = np.zeros((len(columns), len(columns)))
    for start in range(0, columns.shape[1], 2**15):
        part = slice(start, start + 2**15)
        block = columns[:, part]
        total += (block if weights is None else block * weights[part]) @ block.T
    return total


def invert(gram: Floats) -> Floats:
    """Invert a positive definite matrix whose variables may be in very different units."""
    unit = np.sqrt(np.diag(gram))
    units = np.outer(unit, unit)
    inverse = np.linalg.inv(gram / units) / units
    return (inverse + inverse.T) / 2


def square_root(gram: Floats) -> Floats:
    """A matrix S with `S @ S.T = gram`, once negative eigenvalues are set to zero."""
    unit = np.sqrt(np.maximum(np.diag(gram), 0))
    divisor = np.where(unit > 0, unit, np.inf)
    values, vectors = np.linalg.eigh(gram / np.outer(divisor, divisor))
    return unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def covariance_of(combinations: Floats, covariance: Floats) -> Floats:
    """`A V A'`, by way of a square root: rounding then cannot hide that rows of A are dependent."""
    if not np.isfinite(covariance).all():
        return combinations @ covariance @ combinations.T
    return cross_product(combinations @ square_root(covariance))
