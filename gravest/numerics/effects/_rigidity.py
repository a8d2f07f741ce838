"""Three fixed effects: find, by counting alone, the levels that a set of rows pins down.

Consider effects whose sum is zero on the `fixed` rows. Some levels can be set to zero without
changing any row's sum; after that, a fixed row with two zero levels forces the third. In
real panels this leaves a handful of levels, and only they need linear algebra.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Mask

from ._graph import Grouping, Groups, renumber

_MAX_ROUNDS = 50


def loose_part(
    effects: Sequence[Grouping], fixed: Mask, groups: Groups
) -> tuple[Codes, list[Grouping]]:
    """The rows whose sum may be nonzero or constrain one that is, and effects on just those.

    All forced levels of an effect become one level, which one extra last row (of those merged
    levels alone) holds at zero. `groups(i, j)` are the components of two effects on all rows.
    """
    rows = np.flatnonzero(fixed)
    codes = [effect.codes[rows] for effect in effects]
    counts = [np.bincount(own, minlength=e.size) for own, e in zip(codes, effects, strict=True)]
    zero = _free_choices(counts, groups)
    for _ in range(_MAX_ROUNDS):
        known = [flags.take(own) for flags, own in zip(zero, codes, strict=True)]
        forcing = False
        for axis in range(3):
            forced = codes[axis][known[axis - 1] & known[axis - 2] & ~known[axis]]
            if len(forced):
                zero[axis][forced] = forcing = True
                known[axis] = zero[axis].take(codes[axis])
        if not forcing:
            break
        still_open = np.flatnonzero(~(known[0] & known[1] & known[2]))
        codes = [own[still_open] for own in codes]
    settled = [flags.take(effect.codes) for flags, effect in zip(zero, effects, strict=True)]
    loose = np.flatnonzero(~(settled[0] & settled[1] & settled[2]))
    merged = [
        renumber(np.append(np.where(done[loose], 0, e.codes[loose] + 1), 0), e.size + 1)[0]
        for done, e in zip(settled, effects, strict=True)
    ]
    return loose, merged


def _free_choices(counts: list[Codes], groups: Groups) -> list[Mask]:
    """Levels that can be zero without loss of generality, chosen to have many fixed rows.

    In a panel the largest effect is the pair, and its components with the other two are the
    origins and the destinations. Each can shift a constant into the pair effects, which zeroes
    a spanning forest of pairs; and each period can zero one destination-time effect.
    """
    first, second, pair = np.argsort([len(count) for count in counts], kind="stable").tolist()
    pairs = [(first, pair), (second, pair), (first, second)]
    origins, destinations, times = in_threads(lambda two: groups(*two), pairs, int(counts[0].sum()))
    origin_rows = np.bincount(origins.second, counts[pair])
    destination_rows = np.bincount(destinations.second, counts[pair])
    # Ties go to the best-connected places, so that the forest is a star that rows can follow.
    standing = origin_rows[origins.second] + destination_rows[destinations.second]
    order = np.lexsort((-standing, -counts[pair]))
    tails, heads = origins.second[order], destinations.second[order] + origins.total
    size = origins.total + destinations.total
    _, ranks = np.unique(tails * size + heads, return_index=True)
    graph = sparse.csr_array((ranks + 1.0, (tails[ranks], heads[ranks])), shape=(size, size))
    zero = [np.zeros(len(count), dtype=bool) for count in counts]
    zero[pair][order[csgraph.minimum_spanning_tree(graph).data.astype(np.intp) - 1]] = True
    order = np.lexsort((-counts[second], -destination_rows[destinations.first]))
    periods = times.second
    zero[second][order[np.unique(periods[order], return_index=True)[1]]] = True
    return zero
