"""Find the separated zeros when levels have slopes.

Many levels have too few positive flows to fix their slopes, and each of those gives a direction
that vanishes on the positive flows and is known in closed form. Whatever else the effects can do
is found by random draws, as without slopes, but net of those directions, so that few draws do.
Directions that share no zero are then separate problems.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from gravest.numerics._cone import NEGLIGIBLE, most_positive, pivots, positive_support
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.effects._graph import Grouping, split_by

from ._absorber import Sloped
from ._layout import Slopes
from ._loose import loose_directions

_NOISE = NEGLIGIBLE / 100
_FEWEST_MORE, _MOST_AT_ONCE = 3, 12
# A problem with more entries than this goes to a sparse linear program.
_LARGEST_DENSE = 300_000

_Draw = Callable[[int], Floats]


def separated_zeros(
    absorber: Sloped, positive: Mask, directions: Floats, parts: Callable[[], Codes]
) -> Mask:
    """Mark the rows. `directions` are those of the regressors, given on all zeros, and `parts`
    numbers the rows by the sets that share no level.
    """
    zeros = _Zeros(absorber, positive)
    found = _one_sided(_as_matrix(zeros.local))
    zeros.keep(~found)
    if len(zeros.rows):
        of_regressors = zeros.net_of_local(directions[:, ~found] * zeros.scale)
        vectors = [_as_matrix(zeros.local), *_probe(zeros, parts), _cleaned(of_regressors)]
        found[~found] = _support(sparse.vstack(vectors, format="csr"))
    separated = np.zeros(len(positive), dtype=bool)
    separated[~positive] = found
    return separated


class _Zeros:
    """The zeros still in doubt. `local` holds, on them, the slopes that no positive flow fixes.

    A zero far from its level's positive flows magnifies errors, so its values are scaled down.
    """

    def __init__(self, absorber: Sloped, positive: Mask) -> None:
        self._absorber, layout = absorber, absorber.layout
        absorber.set_weights(layout.pack(positive.astype(np.float64)))
        self.rows = np.flatnonzero(~positive)
        self._cells = self.rows if layout.cell_of_row is None else layout.cell_of_row[self.rows]
        leverage, self.local = np.ones(len(self.rows)), []
        for family, basis in zip(layout.families, absorber.bases, strict=True):
            codes = family.levels.in_cells().take(self._cells)
            values = np.array([column.take(self._cells) for column in basis.columns])
            inverse = reciprocal(basis.squares).take(codes, axis=1)
            leverage += (values**2 * inverse).sum(axis=0)
            values[(inverse > 0) | (np.abs(values) < _NOISE)] = 0
            self.local.append(Slopes(Grouping(codes, family.levels.size), values))
        self.scale = leverage**-0.5
        for each in self.local:
            each.variables[:] *= self.scale
        self._generator = np.random.default_rng(0)

    def keep(self, chosen: Mask) -> None:
        self.rows = self.rows[chosen]
        self._cells = self._cells[chosen]
        self.scale = self.scale[chosen]
        self.local = [each.on(chosen) for each in self.local]
        self._touched = np.any([each.variables.any(axis=0) for each in self.local], axis=0)
        self._within = None
        if count := int(np.count_nonzero(self._touched)):
            slopes = [each.on(self._touched) for each in self.local]
            self._within = Sloped(choose_absorber([], count), [], slopes)
            self._within.set_weights(np.ones(count))

    def net_of_local(self, values: Floats) -> Floats:
        if self._within is not None and len(values):
            part = np.ascontiguousarray(values[:, self._touched])
            self._within.partial_out(part)
            values[:, self._touched] = part
        return values

    def draw(self, count: int) -> Floats:
        """Random combinations of the effects that vanish on the positive flows."""
        layout = self._absorber.layout
        cells = np.zeros((count, *layout.shape))
        for column in cells:
            effects = self._generator.standard_normal(layout.n_levels)
            layout.add_effects(slice(None), column, effects)
        self._absorber.partial_out(cells)
        return self.net_of_local(cells.reshape(count, -1).take(self._cells, axis=1) * self.scale)

    def cheap_draws(self, moving: Codes) -> _Draw | None:
        """Like `draw`, but only among the levels in which many of the `moving` zeros lie."""
        loose = loose_directions(self._absorber.columns(), self._cells[moving])
        if loose is None:
            return None
        values = loose.values[self._cells]

        def draw(count: int) -> Floats:
            mixture = self._generator.standard_normal((loose.combinations.shape[1], count))
            return self.net_of_local((values @ (loose.combinations @ mixture)).T * self.scale)

        return draw


def _as_matrix(local: list[Slopes]) -> sparse.csr_array:
    """A row for each level and variable that has a direction."""
    blocks = []
    for factor, variables, _ in local:
        for values in variables:
            zeros = np.flatnonzero(values)
            used, rows = np.unique(factor.codes[zeros], return_inverse=True)
            blocks.append(
                sparse.coo_array((values[zeros], (rows, zeros)), (len(used), len(values)))
            )
    return sparse.vstack(blocks, format="csr")


def _probe(zeros: _Zeros, parts: Callable[[], Codes]) -> Iterator[sparse.csr_array]:
    """For each part, a basis of what the effects can do to its zeros."""
    first = zeros.draw(1)
    moving = np.flatnonzero(np.abs(first[0]) > _NOISE)
    if not len(moving):
        return
    pieces, draws = split_by(parts()[zeros.rows[moving]]), np.empty((0, len(moving)))
    # The cheap draws usually find everything, which the first full one then confirms.
    if (cheap := zeros.cheap_draws(moving)) is not None:
        draws = _exhausted(draws, draws, lambda count: cheap(count)[:, moving], pieces)
    draws = _exhausted(draws, first[:, moving], lambda count: zeros.draw(count)[:, moving], pieces)
    for own in pieces:
        if len(chosen := pivots(draws[:, own])):
            # A basis that is the identity on its pivots is usually sparse.
            basis = _cleaned(linalg.pinv(draws[:, own[chosen]]) @ draws[:, own])
            entries = basis.data, moving[own][basis.indices], basis.indptr
            yield sparse.csr_array(entries, (len(chosen), len(zeros.rows)))


def _exhausted(known: Floats, drawn: Floats, draw: _Draw, pieces: list[Codes]) -> Floats:
    """The `known` and the `drawn`, and more until in each piece a draw adds no dimension."""
    pending = [(own, len(pivots(known[:, own]))) for own in pieces]
    while True:
        both = np.vstack([known, drawn])
        pending = [
            (own, rank)
            for own, rank in pending
            if rank + len(drawn) <= len(pivots(both[:, own])) < len(own)
        ]
        if not pending:
            return both
        more = max(_FEWEST_MORE, len(drawn) // 2)
        counts = np.diff([*range(0, more, _MOST_AT_ONCE), more]).tolist()
        drawn = np.vstack([drawn, *map(draw, counts)])


def _cleaned(vectors: Floats) -> sparse.csr_array:
    return sparse.csr_array(np.where(np.abs(vectors) > NEGLIGIBLE / 10, vectors, 0))


def _one_sided(vectors: sparse.csr_array) -> Mask:
    """The entries of the vectors that have one sign."""
    above, below = vectors > NEGLIGIBLE, vectors < -NEGLIGIBLE
    chosen = (above.sum(axis=1) == 0) | (below.sum(axis=1) == 0)
    return (above + below)[np.flatnonzero(chosen)].sum(axis=0) > 0


def _support(vectors: sparse.csr_array) -> Mask:
    """Mark the entries at which some nonnegative combination of the vectors is positive."""
    support = np.zeros(vectors.shape[1], dtype=bool)
    while (found := _one_sided(vectors)).any():
        support |= found
        vectors = vectors @ sparse.diags_array(1.0 - found)
    vectors.eliminate_zeros()
    pattern = vectors.astype(bool)
    graph = sparse.block_array([[None, pattern], [pattern.T, None]])
    labels = csgraph.connected_components(graph, directed=False)[1][: vectors.shape[0]]
    for own in (each for each in split_by(labels) if len(each) > 1):
        part = vectors[own]
        entries, columns = np.unique(part.indices, return_inverse=True)
        part = sparse.csr_array((part.data, columns, part.indptr), (len(own), len(entries)))
        is_small = len(own) * len(entries) <= _LARGEST_DENSE
        support[entries] = positive_support(part.toarray()) if is_small else _by_programs(part)
    return support


def _by_programs(vectors: sparse.csr_array) -> Mask:
    support = np.zeros(vectors.shape[1], dtype=bool)
    while len(entries := np.flatnonzero(~support)):
        constraints = vectors.T.tocsr()[entries]
        best = most_positive(constraints, lowest=-1, slack=_NOISE, tolerance=_NOISE)
        found = constraints @ best > 100 * NEGLIGIBLE
        if not found.any():
            break
        support[entries[found]] = True
    return support
