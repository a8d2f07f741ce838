"""How much each row's own outcome moves its fit, with the fixed effects counted (HC2 and HC3)."""

import numpy as np
from scipy import linalg, sparse

from gravest._base._errors import DataError, OptionError, counted
from gravest._base._progress import announce
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._types import Floats

# Of all the effects but the largest. Their normal equations are inverted as a dense matrix.
_MOST_LEVELS = 6_000
_BLOCK_CELLS = 4_000_000
_SECONDS_FOR_A_PRODUCT = 1e-10
_NEAR_ONE = 1e-9


def has_leverages(sample: Sample) -> bool:
    """Whether the effects are plain dummies, and few enough."""
    sizes = sorted(effect.size for effect in sample.effects)
    return sample.absorbs_dummies_only and sum(sizes[:-1]) <= _MOST_LEVELS


def adjusted_influence(solution: Solution, power: float, by_observation: bool) -> Floats:
    """Each row's influence over `(1 - leverage) ** power`.

    `by_observation` counts a row with a frequency weight as that many, each with its share.
    """
    sample, weights = solution.sample, solution.working_weights
    if not has_leverages(sample):
        raise OptionError(
            f"HC2 and HC3 need fixed effects without slopes, and at most {_MOST_LEVELS:,} levels "
            "outside the largest one. Use vcov='hetero', or clusters."
        )
    weights = np.ones(sample.n_rows) if weights is None else weights
    of_slopes = np.einsum("ki,ki->i", solution.bread @ solution.partialled, solution.partialled)
    leverage = weights * (of_slopes + _of_effects(sample, weights))
    if by_observation and sample.frequencies is not None:
        leverage /= sample.frequencies
    exact = leverage > 1 - _NEAR_ONE
    # A row that the effects alone fit exactly has no influence on the slopes.
    if (decisive := exact & (weights * of_slopes > _NEAR_ONE)).any():
        first = sample.design.frame.index[sample.positions(np.flatnonzero(decisive))[0]]
        raise DataError(
            f"Some coefficient rests on a single row, so errors that leave out one row at a time "
            f"do not exist. That holds for {counted(int(decisive.sum()), 'row')}, first row "
            f"{first}. Drop such rows, or use vcov='hetero'."
        )
    return solution.influence() / np.where(exact, np.inf, 1 - leverage) ** power


def _of_effects(sample: Sample, weights: Floats) -> Floats:
    """The diagonal of `D (D'WD)^- D'`.

    For a row in level `a` of the largest effect, with dummies `z` for the others, it is
    `1 / W[a] + (z - M[a])' P (z - M[a])`. `W` are the levels' total weights, `M` their means of
    `z`, and `P` inverts the weighted products of `z` less those means.
    """
    if not sample.effects:
        return np.zeros(sample.n_rows)
    *others, largest = sorted(sample.effects, key=lambda effect: effect.size)
    totals = np.bincount(largest.codes, weights, largest.size)
    diagonal = 1 / totals[largest.codes]
    if not others:
        return diagonal
    starts = np.cumsum([0, *(effect.size for effect in others)])
    columns = [each.codes + start for each, start in zip(others, starts, strict=False)]
    size = int(starts[-1])
    announce("Computing the leverages", _SECONDS_FOR_A_PRODUCT * size**2 * (size + 3 * len(totals)))
    shares = weights * diagonal
    means = sparse.csr_array(
        (np.tile(shares, len(columns)), (np.tile(largest.codes, len(columns)), np.hstack(columns))),
        shape=(largest.size, size),
    )
    step = max(1, _BLOCK_CELLS // size)
    blocks = [slice(start, start + step) for start in range(0, largest.size, step)]
    pairs = [first * size + second for first in columns for second in columns]
    products = np.zeros((size, size))
    for each in pairs:
        products += np.bincount(each, weights, size**2).reshape(size, size)
    unit = np.sqrt(np.diag(products))
    for block in blocks:
        part = means[block].toarray()
        products -= (part.T * totals[block]) @ part
    inverse = _generalised_inverse(products, unit)
    diagonal += sum(inverse.ravel()[each] for each in pairs)
    for block in blocks:
        part = means[block].toarray()
        mapped = part @ inverse
        rows = np.flatnonzero((largest.codes >= block.start) & (largest.codes < block.stop))
        levels = largest.codes[rows] - block.start
        diagonal[rows] += np.vecdot(mapped, part)[levels]
        diagonal[rows] -= 2 * sum(mapped[levels, own[rows]] for own in columns)
    return diagonal


def _generalised_inverse(products: Floats, unit: Floats) -> Floats:
    """By Cholesky's method with pivots. Redundant levels get zeros."""
    scaled = products / np.outer(unit, unit)
    inverse = np.zeros_like(products)
    if scaled.diagonal().max() > 1e-11:
        factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=1e-11)
        kept = pivots[:rank] - 1
        inverse[np.ix_(kept, kept)] = linalg.cho_solve((factor[:rank, :rank], False), np.eye(rank))
    return inverse / np.outer(unit, unit)
