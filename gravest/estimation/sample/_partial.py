"""Remove the fixed effects from columns, and find the regressors that nothing is left of."""

from typing import NamedTuple

import numpy as np

from gravest.numerics._linear import cross_product
from gravest.numerics._rank import COLLINEAR_BELOW, Rank, Sizes, clearly_independent, find_rank
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._elimination import reciprocal
from gravest.numerics.absorb._layout import inner
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.absorb.slopes._absorber import Sloped
from gravest.numerics.effects._graph import renumber

from ._sample import Sample

# Independence on about this many rows settles the question for all of them.
_WITNESS_ROWS = (1_500, 15_000)
_MOST_WITNESSED, _CORNER_PLACES = 30, 20
# Sums of squares err by the square of a projection's error, so these leave a wide margin.
_SCREENING_TOLERANCE, _CLEAR_SHARE, _NO_LOADING = 1e-8, 1e-7, 1e-9


class Partialled(NamedTuple):
    """Residuals by row, the effects removed, and sums of squares before they were."""

    residuals: Floats
    removed: Floats
    sizes: Sizes


def partial_out(sample: Sample, columns: Floats, weights: Floats | None) -> Partialled:
    """Project columns of the whole data off the sample's effects, under weights by kept row."""
    absorber = sample.absorber
    layout = absorber.layout
    weight_cells = layout.unit_weights() if weights is None else layout.pack(weights)
    absorber.set_weights(weight_cells)
    cells = sample.cells(columns)
    total, scratch = weight_cells.sum(), layout.scratch()
    means, spread = np.zeros((2, len(cells)))
    for index, column in enumerate(cells):
        # Centring first makes the tolerance relative to a column's spread, not to its level.
        if layout.blocks:
            means[index] = inner(weight_cells, column) / total
        for tile in layout.tiles:
            values = column[tile]
            values -= means[index]
            weighted = np.multiply(weight_cells[tile], values, out=scratch[: len(values)])
            spread[index] += inner(weighted, values)
    removed = absorber.partial_out(cells)
    absorber.release()
    if layout.blocks:
        removed[:, layout.blocks[0]] += means[:, None]
    return Partialled(layout.unpack(cells), removed, Sizes(spread, total * means**2))


class Dependence(NamedTuple):
    """Regressor `column` equals `loadings` on the kept regressors, plus `effects`."""

    column: int
    loadings: Floats
    effects: Floats
    partners: list[int]
    size: float


def find_dependences(sample: Sample) -> tuple[list[int], list[Dependence]]:
    """The regressors to keep, and how each other one depends on them."""
    regressors = sample.design.regressors
    if sample.full_rank or independent_on_a_part(sample):
        return list(range(len(regressors))), []
    if not (doubtful := doubtful_columns(sample)):
        return list(range(len(regressors))), []
    partialled = partial_out(sample, regressors.only(doubtful).to_array(), None)
    gram = cross_product(partialled.residuals)
    rank = find_rank(partialled.residuals, gram, partialled.sizes)
    omitted = {doubtful[column] for column in rank.dependent}
    kept = [column for column in range(len(regressors)) if column not in omitted]
    places = np.searchsorted(kept, [doubtful[column] for column in rank.kept])
    dependences = []
    for own in _describe(rank, gram, partialled):
        loadings = np.zeros(len(kept))
        loadings[places] = own.loadings
        partners = [doubtful[column] for column in own.partners]
        dependences.append(
            own._replace(column=doubtful[own.column], loadings=loadings, partners=partners)
        )
    return kept, dependences


def doubtful_columns(sample: Sample, among: Mask | None = None) -> list[int]:
    """The regressors that may have a part in a dependence, on all rows or `among` some.

    Sums by level clear most dummies, and only the others need to be stored and looked at closely.
    """
    regressors, layout = sample.design.regressors, sample.absorber.layout
    if not regressors.dummies or (residuals := sample.residuals(regressors)).dummies is None:
        return list(range(len(regressors)))
    weights = layout.unit_weights() if among is None else layout.pack(among.astype(np.float64))
    levels = np.zeros(len(regressors))
    levels[residuals.positions] = weights.sum() * residuals.centre(weights) ** 2
    before, after = residuals.partial_out(weights, _SCREENING_TOLERANCE)
    sample.absorber.release()
    unit = np.sqrt(reciprocal(Sizes(np.diag(before), levels).reference))
    shares, combinations = np.linalg.eigh(after * np.outer(unit, unit))
    loadings = np.abs(combinations[:, shares < _CLEAR_SHARE])
    return np.flatnonzero(loadings.max(axis=1, initial=0) > _NO_LOADING).tolist()


def independent_on_a_part(sample: Sample, among: Mask | None = None) -> bool:
    """Whether a few of the rows, or of those `among` some, already identify every slope."""
    regressors = sample.design.regressors
    if not len(regressors):
        return True
    if not sample.effects or sample.specification.parsed.has_intercept:
        return False
    if regressors.dummies and len(regressors) > _MOST_WITNESSED:
        return False
    count = sample.n_rows if among is None else int(np.count_nonzero(among))
    if len(sample.effects) == 3 and count > 3 * _WITNESS_ROWS[0]:
        rows = _dense_corner(sample, among)
        if len(rows) < count / 3 and _independent_on(sample, rows):
            return True
    # Whole levels of the largest effect, so that the part is well connected.
    largest = max(sample.effects, key=lambda effect: effect.size)
    for wanted in _WITNESS_ROWS[len(sample.effects) > 2 :]:
        if count < 3 * wanted:
            return False
        rows = np.flatnonzero(largest.codes <= 1 + largest.size * wanted // count)
        rows = rows if among is None else rows[among[rows]]
        if len(rows) and _independent_on(sample, rows):
            return True
    return False


def _dense_corner(sample: Sample, among: Mask | None) -> Codes:
    """In a panel, the rows between a few origins and destinations that are well linked."""
    *ends, pair = sorted(range(3), key=lambda axis: sample.effects[axis].size)
    codes, size = sample.effects[pair]
    weights = np.bincount(codes, among, size)
    places = [sample.components(end, pair).second for end in ends]
    near = np.ones(size, dtype=bool)
    # The best destination, then its best origins, then their best destinations.
    for side, count in ((1, 1), (0, _CORNER_PLACES), (1, _CORNER_PLACES)):
        strength = np.bincount(places[side], weights * near)
        best = np.argsort(-strength, kind="stable")[:count]
        earlier, near = near, np.isin(places[side], best[strength[best] > 0])
    inside = (near & earlier).take(codes)
    return np.flatnonzero(inside if among is None else inside & among)


def _independent_on(sample: Sample, rows: Codes) -> bool:
    part = sample.design.regressors.at(sample.positions(rows))
    means = part.mean(axis=1)
    sizes = Sizes(sample.n_rows * part.var(axis=1), sample.n_rows * means**2)
    effects = [renumber(effect.codes[rows], effect.size)[0] for effect in sample.effects]
    absorber = choose_absorber(effects, len(rows))
    if sample.varying:
        absorber = Sloped(absorber, effects, [each.on(rows) for each in sample.varying])
    absorber.set_weights(absorber.layout.unit_weights())
    cells = absorber.layout.pack(part - means[:, None])
    absorber.partial_out(cells, 1e-9)
    return clearly_independent(cross_product(absorber.layout.unpack(cells)), sizes.reference)


def _describe(rank: Rank, gram: Floats, partialled: Partialled) -> list[Dependence]:
    dependences = []
    norms = np.sqrt(partialled.sizes.reference)
    for column, (loadings, residual) in rank.dependent.items():
        # The rounding of much larger partners may leave more than the column's own share.
        size = max(norms[column], residual / COLLINEAR_BELOW)
        contributions = np.abs(loadings) * np.sqrt(np.diag(gram)[rank.kept])
        noise = max(COLLINEAR_BELOW * np.sqrt(partialled.sizes.spread[column]), residual)
        involved = np.flatnonzero(contributions > 10 * noise)
        dependences.append(
            Dependence(
                column,
                loadings,
                partialled.removed[column] - loadings @ partialled.removed[rank.kept],
                [rank.kept[position] for position in involved],
                float(size / np.sqrt(partialled.residuals.shape[1])),
            )
        )
    return dependences
