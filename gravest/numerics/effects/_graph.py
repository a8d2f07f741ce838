"""Graphs whose nodes are fixed-effect levels and whose edges are rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._threads import chunks, in_threads
from gravest.numerics._selection import Selection
from gravest.numerics._types import Codes, Mask

# Comparing all rows with this many levels is faster than looking each row up.
_FEW_LEVELS = 4


class Grouping(NamedTuple):
    """Each row's level, from 0 to `size` - 1, in integers that may be too short for arithmetic."""

    codes: Codes
    size: int


class Components(NamedTuple):
    """The connected component of every level of two groupings."""

    total: int
    first: Codes
    second: Codes


Groups = Callable[[int, int], Components]


def renumber(codes: Codes, size: int, rows: Selection | None = None) -> tuple[Grouping, Codes]:
    """Close the gaps that unused levels leave, optionally on some rows only.

    Also gives the old number of each new level.
    """
    used = np.zeros(size, dtype=bool)
    # A sample of the rows often shows that every level is used, or nearly.
    sampled = slice(None, None, len(codes) // (20 * size + 1) | 1)
    if rows is None:
        used[codes[sampled]] = True
        if not used.all():
            used[codes] = True
        kept = np.flatnonzero(used)
        return Grouping(codes if used.all() else (np.cumsum(used) - 1)[codes], len(kept)), kept
    if sampled.step > 1:
        used[codes[sampled][rows.kept[sampled]]] = True
    # In stretches and as short integers: paging in fresh memory is most of the cost.
    subset: Any = np.empty(rows.count, np.int16 if size < 2**15 else np.int32)
    missed = np.flatnonzero(~used)[: _FEW_LEVELS + 1].tolist()
    for stretch in rows.stretches:
        subset[stretch.target] = values = stretch.of(codes)
        if len(missed) > _FEW_LEVELS:
            used[values] = True
    if len(missed) <= _FEW_LEVELS:
        used[missed] = [(subset == level).any() for level in missed]
    kept, gaps = np.flatnonzero(used), np.flatnonzero(~used).tolist()
    numbers = (np.cumsum(used) - 1).astype(subset.dtype)
    for part in (subset[stretch.target] for stretch in rows.stretches if gaps):
        if len(gaps) > _FEW_LEVELS:
            part[:] = numbers.take(part)
        for level in gaps[::-1] if len(gaps) <= _FEW_LEVELS else ():
            part -= part > level
    return Grouping(subset, len(kept)), kept


def rows_in(codes: Codes, chosen: Mask) -> Mask:
    """Mark the rows of some levels."""
    if np.count_nonzero(chosen) > _FEW_LEVELS:
        return chosen.take(codes)
    marked = np.zeros(len(codes), dtype=bool)
    for level in np.flatnonzero(chosen).tolist():
        marked |= codes == level
    return marked


def cell_numbers(groupings: Sequence[Grouping]) -> Codes:
    """Each row's place in the array that has one dimension for each grouping."""
    cells = np.empty(len(groupings[0].codes), dtype=np.intp)

    def number(rows: slice) -> None:
        own = cells[rows]
        own[:] = groupings[0].codes[rows]
        for grouping in groupings[1:]:
            own *= grouping.size
            own += grouping.codes[rows]

    in_threads(number, chunks(len(cells)))
    return cells


def stable_order(grouping: Grouping) -> Codes:
    """The rows by level. Sorting numbers that hold both is several times faster than `argsort`."""
    bits = len(grouping.codes).bit_length()
    keys = grouping.codes.astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    keys &= (1 << bits) - 1
    return keys


def cross(first: Grouping, second: Grouping) -> Grouping:
    """Number the combinations of two groupings that occur, in sorted order."""
    combined = cell_numbers([first, second])
    if (combined[1:] > combined[:-1]).all():
        return Grouping(np.arange(len(combined)), len(combined))
    if first.size * second.size <= 8 * len(combined):
        return renumber(combined, first.size * second.size)[0]
    levels, codes = np.unique(combined, return_inverse=True)
    return Grouping(codes, len(levels))


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Whether every level of `inner` lies within one level of `outer`."""
    return parents_of(inner, outer) is not None


def parents_of(inner: Grouping, outer: Grouping) -> Codes | None:
    """The level of `outer` in which each level of `inner` lies, if it is nested."""
    if inner.codes is outer.codes:
        return np.arange(inner.size)
    parents = np.zeros(inner.size, dtype=outer.codes.dtype)

    def adopt(rows: slice) -> None:
        parents[inner.codes[rows]] = outer.codes[rows]

    def agrees(rows: slice) -> bool:
        return np.array_equal(parents.take(inner.codes[rows]), outer.codes[rows])

    # The first rows usually show that it is not.
    for pieces in ([slice(20_000)], chunks(len(inner.codes))):
        in_threads(adopt, pieces)
        if not all(in_threads(agrees, pieces)):
            return None
    return parents


def components(first: Grouping, second: Grouping) -> Components:
    """Connected components of the bipartite graph with one edge for each row."""
    # A thin sample of the edges connects almost everything; one pass then finds the
    # few edges that still matter. That is several times faster than the whole graph.
    levels = min(first.size, second.size)
    count = min(24 * levels, len(first.codes), max(60_000, 3 * levels))
    sampled: Any = np.random.default_rng(0).integers(len(first.codes), size=count)
    larger = max(first, second, key=lambda grouping: grouping.size)
    if count == len(first.codes):
        sampled = slice(None)
    elif larger.size > 2 * min(first.size, second.size):
        one_row_each = np.zeros(larger.size, dtype=np.intp)
        one_row_each[larger.codes] = np.arange(len(larger.codes))
        sampled = np.concatenate([sampled, one_row_each])
    tails, heads = (each.codes[sampled].astype(np.intp) for each in (first, second))
    heads += first.size
    total, labels = _label(tails, heads, first.size + second.size)
    if total > 1 and count < len(first.codes):
        short = labels.astype(np.min_scalar_type(total))

        def bridges(rows: slice) -> Codes:
            starts = short[: first.size].take(first.codes[rows])
            ends = short[first.size :].take(second.codes[rows])
            bridging = np.flatnonzero(starts != ends)
            return np.array([starts[bridging], ends[bridging]], dtype=np.intp)

        tails, heads = np.hstack(in_threads(bridges, chunks(len(first.codes))))
        total, merged = _label(tails, heads, total)
        labels = merged[labels]
    labels = labels.astype(np.intp)
    return Components(total, labels[: first.size], labels[first.size :])


def linked_rows(groupings: Sequence[Grouping], ignored: int = -1) -> Codes:
    """Number the rows by the sets that shared levels link. The `ignored` level links none."""
    starts = np.cumsum([0, *(each.size for each in groupings)])
    links = [each.codes != ignored for each in groupings]
    nodes = [each.codes + start for each, start in zip(groupings, starts, strict=False)]
    lead = np.select(links, nodes)
    tails = np.concatenate([lead[own] for own in links])
    heads = np.concatenate([node[own] for node, own in zip(nodes, links, strict=True)])
    return _label(tails, heads, int(starts[-1]))[1][lead]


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
    edges = sparse.coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(size, size))
    _, labels = csgraph.connected_components(edges.tocsr(), connection="strong")
    return labels[tails] != labels[heads]


def _label(tails: Codes, heads: Codes, size: int) -> tuple[int, Codes]:
    """Hook each group to its lowest neighbour until no edge joins two. SciPy would first sort the
    edges, which takes several times as long as this does.
    """
    roots = np.arange(size)
    while len(tails):
        np.minimum.at(roots, np.maximum(tails, heads), np.minimum(tails, heads))
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
        tails, heads = roots.take(tails), roots.take(heads)
        joining = np.flatnonzero(tails != heads)
        tails, heads = tails[joining], heads[joining]
    numbers = np.cumsum(roots == np.arange(size))
    return int(numbers[-1]) if size else 0, numbers[roots] - 1


def split_by(labels: Codes) -> list[Codes]:
    """The positions of each label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
