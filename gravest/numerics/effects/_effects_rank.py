"""The rank of the dummies of some fixed effects: how many parameters they really have.

Two effects lose one level for each connected group. For more there is no such rule. Differences
between rows in the same level of the largest effect remove that effect exactly, and the rank of
what they leave of the others comes from a pivoted Cholesky factorisation, block by block.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from gravest.numerics._types import Codes

from ._graph import Grouping, Groups

# A block of this many levels takes 0.5 GB and some seconds.
_LARGEST_BLOCK = 8_000
# Small blocks are factorised together, about this many levels at a time.
_BATCH = 200
_ZERO_PIVOT = 1e-10


class EffectsRank(NamedTuple):
    """If the effects are too many to factorise, `rank` is an upper bound and not `exact`."""

    rank: int
    exact: bool = True


def effects_rank(effects: Sequence[Grouping], axes: Sequence[int], groups: Groups) -> EffectsRank:
    """Of the effects on these axes. `groups(i, j)` are the components of two of them."""
    axes = sorted(axes, key=lambda axis: -effects[axis].size)
    if len(axes) <= 2:
        return EffectsRank(rank_by_groups(effects, axes, groups))
    largest, *others = (effects[axis] for axis in axes)
    differences = _differences(largest, others)
    gram = (differences.T @ differences).tocsr()
    blocks = list(_blocks(gram))
    if any(len(block) > _LARGEST_BLOCK for block in blocks):
        return EffectsRank(rank_by_groups(effects, axes, groups), exact=False)
    return EffectsRank(largest.size + sum(_dense_rank(gram[own][:, own]) for own in blocks))


def rank_by_groups(effects: Sequence[Grouping], axes: Sequence[int], groups: Groups) -> int:
    """reghdfe's count: each effect loses a level for each group that it forms with an earlier
    one. It is exact for two effects, and an upper bound for more.
    """
    return sum(
        effects[axis].size - max((groups(other, axis).total for other in axes[:place]), default=0)
        for place, axis in enumerate(axes)
    )


def _differences(within: Grouping, effects: Sequence[Grouping]) -> sparse.csr_array:
    """The effects' dummies in each row, less those in the previous row of its level."""
    rows = np.arange(len(within.codes))
    dummies = sparse.hstack(
        [
            sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape=(len(rows), size))
            for codes, size in effects
        ],
        format="csr",
    )
    order = np.argsort(within.codes, kind="stable")
    same = np.diff(within.codes[order]) == 0
    return dummies[order[1:][same]] - dummies[order[:-1][same]]


def _blocks(gram: sparse.csr_array) -> Iterator[Codes]:
    """Sets of levels that have no cross product with any level outside them."""
    _, labels = csgraph.connected_components(gram, directed=False)
    levels = np.flatnonzero(gram.diagonal())
    levels = levels[np.argsort(labels[levels], kind="stable")]
    starts = np.flatnonzero(np.diff(labels[levels], prepend=-1))
    cuts = starts[np.unique(starts // _BATCH, return_index=True)[1]]
    return (levels[start:end] for start, end in pairwise([*cuts, len(levels)]))


def _dense_rank(gram: sparse.csr_array) -> int:
    unit = sparse.diags_array(gram.diagonal() ** -0.5)
    scaled = (unit @ gram @ unit).toarray(order="F")
    return int(linalg.lapack.dpstrf(scaled, tol=_ZERO_PIVOT, overwrite_a=True)[2])
