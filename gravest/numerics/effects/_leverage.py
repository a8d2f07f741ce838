"""The leverage of fixed effects within clusters: blocks on the diagonal of their hat matrix.

With D the dummies and W the weights, the hat matrix is `sqrt(W) D (D'WD)^- D' sqrt(W)`. One effect
that lies within the clusters, such as a pair's, is concentrated out. The other levels fall into
unconnected sets, such as sectors or years, and each set's normal matrix is inverted whole.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from scipy import linalg, sparse

from gravest._base._memory import require_memory
from gravest._base._progress import announce
from gravest.numerics._types import Codes, Floats

from ._graph import Grouping, is_nested, linked_rows, stable_order

# A direction with a smaller share of its levels' weight is a redundancy among the dummies.
_REDUNDANT = 1e-11
_ENTRIES_IN_A_BATCH = 2**19
_SECONDS_FOR_A_PRODUCT = 4e-11


class Leverage:
    def __init__(self, effects: Sequence[Grouping], weights: Floats, clusters: Grouping) -> None:
        nested = [effect for effect in effects if is_nested(effect, clusters)]
        self._inner = max(nested, key=lambda effect: effect.size, default=None)
        outer = [effect for effect in effects if effect is not self._inner]
        starts = np.cumsum([0, *(effect.size for effect in outer)])
        self._levels = [effect.codes + start for effect, start in zip(outer, starts, strict=False)]
        self._weights = weights
        self._set_of_row = linked_rows(effects)
        set_of_level = np.zeros(starts[-1], dtype=np.intp)
        for levels in self._levels:
            set_of_level[levels] = self._set_of_row
        sizes = np.bincount(set_of_level)
        job = f"The leverage of {sizes.max(initial=0):,} connected fixed effects"
        require_memory(
            8.0 * (sizes @ sizes + 2 * sizes.max(initial=0) ** 2),
            job,
            "Cluster so that the largest effect lies within the clusters, or use fewer periods.",
        )
        announce(job, _SECONDS_FOR_A_PRODUCT * float((sizes**3.0).sum()))
        # The inverses lie end to end. An entry is at its row's start plus its column's place.
        offsets = np.cumsum([0, *sizes**2])
        self._place = places_within(Grouping(set_of_level, len(sizes)))
        self._start = offsets[set_of_level] + self._place * sizes[set_of_level]
        self._inverses = np.zeros(offsets[-1])
        if outer:
            normal, totals = self._normal_matrix(starts[-1])
            for number in np.flatnonzero(sizes):
                own = np.flatnonzero(set_of_level == number)
                target = self._inverses[offsets[number] : offsets[number + 1]]
                _invert_into(target.reshape(len(own), -1), normal[own][:, own], totals[own])

    def _normal_matrix(self, size: int) -> tuple[sparse.csr_array, Floats]:
        """`D'WD` net of the inner effect, and its diagonal before that."""
        dummies = reduce(np.add, [_dummies(Grouping(each, size)) for each in self._levels])
        weighted = sparse.diags_array(self._weights) @ dummies
        normal = dummies.T @ weighted
        totals = normal.diagonal()
        if self._inner is not None:
            links = _dummies(self._inner).T @ weighted
            inner_totals = np.bincount(self._inner.codes, self._weights)
            normal = normal - links.T @ (sparse.diags_array(1 / inner_totals) @ links)
        return sparse.csr_array(normal), totals

    def blocks(self, rows: Codes) -> Floats:
        """For clusters with a line of `rows` each, the hat matrix less the inner effect's part."""
        sets, weights = self._set_of_row[rows], self._weights[rows]
        blocks = np.zeros((*rows.shape, rows.shape[1]))
        for first in self._levels:
            starts = self._start[first[rows]][:, :, None]
            for second in self._levels:
                entries = starts + self._place[second[rows]][:, None, :]
                blocks += self._inverses.take(entries, mode="clip")
        blocks *= sets[:, :, None] == sets[:, None, :]
        if self._inner is not None:
            levels = self._inner.codes[rows]
            shares = (levels[:, :, None] == levels[:, None, :]) * weights[:, None, :]
            shares /= shares.sum(axis=2, keepdims=True)
            blocks -= shares @ blocks
            blocks -= blocks @ shares.mT
        roots = np.sqrt(weights)
        return blocks * roots[:, :, None] * roots[:, None, :]


def rows_by_cluster(clusters: Grouping, columns: int) -> Iterator[Codes]:
    """Batches of equally large clusters, with a line of rows each, for work on these `columns`."""
    order, sizes = stable_order(clusters), np.bincount(clusters.codes, minlength=clusters.size)
    require_memory(
        48.0 * sizes.max() ** 2,
        f"The leverage within a cluster of {sizes.max():,} rows",
        "Use smaller clusters, such as pairs.",
    )
    announce("The leverage within clusters", 6 * _SECONDS_FOR_A_PRODUCT * float((sizes**3.0).sum()))
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        own = starts[sizes == size]
        step = max(1, _ENTRIES_IN_A_BATCH // (size * max(size, columns)))
        for first in range(0, len(own), step):
            yield order[own[first : first + step, None] + np.arange(size)]


def places_within(groups: Grouping) -> Codes:
    """Number the members of each group from 0."""
    sizes = np.bincount(groups.codes, minlength=groups.size)
    places = np.empty(len(groups.codes), dtype=np.intp)
    places[stable_order(groups)] = np.arange(len(places))
    return places - (np.cumsum(sizes) - sizes)[groups.codes]


def pseudo_inverses(matrices: Floats, negligible: float = _REDUNDANT) -> Floats:
    """Of symmetric matrices whose eigenvalues are at most about 1."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors / np.where(values > negligible, values, np.inf)[..., None, :] @ vectors.mT


def _dummies(grouping: Grouping) -> sparse.csr_array:
    count = len(grouping.codes)
    return sparse.csr_array(
        (np.ones(count), grouping.codes, np.arange(count + 1)), (count, grouping.size)
    )


def _invert_into(target: Floats, normal: sparse.csr_array, totals: Floats) -> None:
    """A generalised inverse, which leaves redundant levels at zero. Any gives the same leverage."""
    scale = 1 / np.sqrt(totals)
    scaled = (sparse.diags_array(scale) @ normal @ sparse.diags_array(scale)).toarray(order="F")
    if scaled.diagonal().max() <= _REDUNDANT:
        return
    factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_REDUNDANT, overwrite_a=True)
    upper, _ = linalg.lapack.dpotri(factor[:rank, :rank], overwrite_c=True)
    kept = pivots[:rank] - 1
    for place, level in enumerate(kept):
        line = np.concatenate([upper[:place, place], upper[place, place:]])
        target[level, kept] = line * scale[kept] * scale[level]
