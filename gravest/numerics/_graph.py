"""Graphs whose nodes are fixed-effect levels and whose edges are rows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._types import Codes, Mask


class Grouping(NamedTuple):
    """Each row's level, numbered from 0 to `size` - 1."""

    codes: Codes
    size: int


class Components(NamedTuple):
    """The connected component of every level of two groupings."""

    total: int
    first: Codes
    second: Codes


Groups = Callable[[int, int], Components]


def renumber(codes: Codes, size: int, rows: Mask | None = None) -> tuple[Grouping, Codes]:
    """Close the gaps that unused levels leave, optionally on some rows only.

    Also gives the old number of each new level.
    """
    # In chunks and as 32-bit integers: paging in fresh memory is most of the cost.
    chunks = [slice(start, start + 2**16) for start in range(0, len(codes), 2**16)]
    used = np.zeros(size, dtype=bool)
    if rows is None:
        # A sample of the rows often shows that every level is used.
        used[codes[:: len(codes) // (20 * size + 1) | 1]] = True
        if not used.all():
            used[codes] = True
        kept = np.flatnonzero(used)
        return Grouping(codes if used.all() else (np.cumsum(used) - 1)[codes], len(kept)), kept
    subset, end = np.empty(np.count_nonzero(rows), dtype=np.int32), 0
    sampled = slice(None, None, len(codes) // (20 * size + 1) | 1)
    used[codes[sampled][rows[sampled]]] = True
    # Only the levels that the sample missed have to be looked for.
    missed = np.flatnonzero(~used)
    for chunk in chunks:
        values = codes[chunk] if rows[chunk].all() else codes[chunk][rows[chunk]]
        if len(missed) > 2:
            used[values] = True
        subset[end : (end := end + len(values))] = values
    if len(missed) <= 2:
        used[missed] = [(subset == level).any() for level in missed.tolist()]
    kept = np.flatnonzero(used)
    if len(kept) < size:
        numbers = (np.cumsum(used) - 1).astype(np.int32)
        for chunk in chunks:
            subset[chunk] = numbers.take(subset[chunk])
    return Grouping(subset, len(kept)), kept


def cell_numbers(groupings: Sequence[Grouping]) -> Codes:
    """Each row's place in the array that has one dimension for each grouping."""
    cells = groupings[0].codes.astype(np.intp)
    for grouping in groupings[1:]:
        cells *= grouping.size
        cells += grouping.codes
    return cells


def cross(first: Grouping, second: Grouping) -> Grouping:
    """Number the combinations of two groupings that occur, in sorted order."""
    combined = cell_numbers([first, second])
    if first.size * second.size <= 8 * len(combined):
        return renumber(combined, first.size * second.size)[0]
    levels, codes = np.unique(combined, return_inverse=True)
    return Grouping(codes, len(levels))


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Whether every level of `inner` lies within one level of `outer`."""
    if inner.codes is outer.codes:
        return True
    parent = np.zeros(inner.size, dtype=np.intp)
    # The first rows usually show that it is not.
    for rows in (slice(20_000), slice(None)):
        parent[inner.codes[rows]] = outer.codes[rows]
        if not np.array_equal(parent[inner.codes[rows]], outer.codes[rows]):
            return False
    return True


def components(first: Grouping, second: Grouping) -> Components:
    """Connected components of the bipartite graph with one edge for each row."""
    # A thin sample of the edges connects almost everything; one pass then finds the
    # few edges that still matter. That is several times faster than the whole graph.
    count = min(24 * min(first.size, second.size), len(first.codes), 60_000)
    sampled = np.random.default_rng(0).integers(len(first.codes), size=count)
    larger = max(first, second, key=lambda grouping: grouping.size)
    if larger.size > 2 * min(first.size, second.size):
        one_row_each = np.zeros(larger.size, dtype=np.intp)
        one_row_each[larger.codes] = np.arange(len(larger.codes))
        sampled = np.concatenate([sampled, one_row_each])
    tails, heads = first.codes[sampled], second.codes[sampled] + first.size
    total, labels = _label(tails, heads, first.size + second.size, "weak")
    if total > 1:
        tails, heads = labels[: first.size][first.codes], labels[first.size :][second.codes]
        bridging = np.flatnonzero(tails != heads)
        total, merged = _label(tails[bridging], heads[bridging], total, "weak")
        labels = merged[labels]
    labels = labels.astype(np.intp)
    return Components(total, labels[: first.size], labels[first.size :])


def pairwise_groups(groupings: Sequence[Grouping]) -> Groups:
    """The components of any two of the groupings, by position, each computed once."""
    known: dict[tuple[int, int], Components] = {}

    def groups(i: int, j: int) -> Components:
        low, high = sorted((i, j))
        if (low, high) not in known:
            known[low, high] = components(groupings[low], groupings[high])
        found = known[low, high]
        return found if i < j else Components(found.total, found.second, found.first)

    return groups


def on_no_cycle(tails: Codes, heads: Codes, size: int) -> Mask:
    """Mark the directed edges that join different strongly connected components."""
    _, labels = _label(tails, heads, size, "strong")
    return labels[tails] != labels[heads]


def _label(tails: Codes, heads: Codes, size: int, connection: str) -> tuple[int, Codes]:
    edges = sparse.coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(size, size))
    return csgraph.connected_components(edges.tocsr(), connection=connection)
