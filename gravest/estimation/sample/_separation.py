"""Find every zero flow that a Poisson model can fit only with infinite coefficients.

A zero is separated if some combination of regressors and fixed effects is zero on all
positive flows, nowhere negative, and positive on that row (Correia, Guimarães and Zylkin,
"Verifying the existence of maximum likelihood estimates for generalized linear models").
"""

from functools import reduce

import numpy as np

from gravest._base._threads import in_threads
from gravest.numerics._cone import NEGLIGIBLE, pivots, positive_support
from gravest.numerics._graph import Grouping, components, on_no_cycle, renumber, rows_in
from gravest.numerics._linear import cross_product
from gravest.numerics._rigidity import loose_part
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.absorb._structure import choose_absorber

from ._design import Status
from ._factors import Factor
from ._partial import independent_on_a_part
from ._sample import Sample

# A combination of regressors is zero on the positive flows if it is this small beside them.
_NULL_BELOW = 1e-9
_PROBE_BATCH = 8


def drop_separated(sample: Sample) -> Sample:
    sample, linked = _drop_empty_levels(sample)
    if not sample.n_rows:
        return sample
    positive = sample.outcome > 0
    if positive.all():
        return sample
    # Whether the effects alone have directions that no positive flow pins down.
    free_effects = len(sample.effects) > 2
    if len(sample.effects) == 2:
        across, free_effects = _across_components(sample, linked)
        if across.any():
            sample, positive = sample.without(across, Status.SEPARATED), positive[~across]
    if positive.all():
        return sample
    directions = np.empty((0, sample.n_rows - np.count_nonzero(positive)))
    if independent_on_a_part(sample, positive):
        sample.full_rank = True
    else:
        directions, sample.full_rank = _regressor_directions(sample, positive)
    if free_effects and (len(directions) or len(sample.effects) > 2):
        directions = np.vstack([directions, _effect_directions(sample, positive)])
    if not len(directions):
        return sample
    separated = np.zeros(sample.n_rows, dtype=bool)
    separated[~positive] = positive_support(directions)
    remaining = sample.without(separated, Status.SEPARATED)
    remaining.full_rank = sample.full_rank
    return remaining


def _drop_empty_levels(sample: Sample) -> tuple[Sample, list[Grouping]]:
    """Drop the levels with no positive flow: the common case, and the cheap one.

    Also gives the positive flows' levels, as the remaining sample numbers them.
    """
    design = sample.design
    positive = design.outcome > 0
    rows = np.flatnonzero(positive if sample.is_whole else positive & sample.kept)

    def visit(factor: Factor) -> tuple[Grouping, Mask]:
        own, used = renumber(factor.codes.take(rows), len(factor.labels))
        unused = np.ones(len(factor.labels), dtype=bool)
        unused[used] = False
        return own, rows_in(factor.codes, unused)

    found = in_threads(visit, design.effects, len(positive))
    empty = reduce(np.logical_or, [own for _, own in found], np.full(len(positive), not len(rows)))
    return sample.without(sample.take(empty), Status.SEPARATED), [own for own, _ in found]


def _across_components(sample: Sample, linked: list[Grouping]) -> tuple[Mask, bool]:
    """With two effects, the separated zeros are those on no cycle between the groups of
    levels that positive flows connect. Also says whether there are several such groups.
    """
    (first, second), found = sample.effects, components(*linked)
    separated = np.zeros(sample.n_rows, dtype=bool)
    if found.total > 1:
        tails, heads = found.first[first.codes], found.second[second.codes]
        between = np.flatnonzero(tails != heads)
        separated[between] = on_no_cycle(tails[between], heads[between], found.total)
    return separated, found.total > 1


def _residuals_on_positive(absorber: Absorber, positive: Mask, cells: Floats) -> Floats:
    """Take out the effects that fit best on the positive flows, from all rows."""
    absorber.set_weights(absorber.layout.pack(positive.astype(np.float64)))
    absorber.partial_out(cells)
    return absorber.layout.unpack(cells)


def _regressor_directions(sample: Sample, positive: Mask) -> tuple[Floats, bool]:
    """The values on the zeros of the combinations that vanish on the positive flows, and whether
    the regressors are clearly independent there.
    """
    columns = np.array(sample.take(sample.design.regressors))
    rows, zeros = np.flatnonzero(positive), np.flatnonzero(~positive)
    for column in columns:
        _standardise(column, rows, centre=bool(sample.effects))
    absorber = sample.absorber
    residuals = _residuals_on_positive(absorber, positive, absorber.layout.pack(columns))
    on_positive = residuals.take(rows, axis=1) / np.sqrt(len(rows))
    if (smallest := np.linalg.eigvalsh(cross_product(on_positive))[0]) > 1e-10:
        return np.empty((0, len(zeros))), bool(smallest > 1e-6)
    # Cross products have half the digits that this decision needs.
    _, sizes, combinations = np.linalg.svd(np.linalg.qr(on_positive.T, mode="r"))
    return combinations[np.count_nonzero(sizes > _NULL_BELOW) :] @ residuals.take(
        zeros, axis=1
    ), False


def _standardise(column: Floats, rows: Codes, centre: bool) -> None:
    """Give a column unit size on the positive flows or, if it is constant there, on all."""
    part = column[rows]
    size = np.abs(part).max()
    if centre:
        column -= part.mean()
        part -= part.mean()
    varies = np.abs(part).max() > 1e-12 * size
    unit = np.sqrt(np.mean(part**2)) if varies else np.abs(column).max()
    column *= 1 / unit if unit > 1e-13 * size else 0


def _effect_directions(sample: Sample, positive: Mask) -> Floats:
    """The same for combinations of fixed effects."""
    if len(sample.effects) != 3:
        return _probe(sample.absorber, positive)
    rows, effects = loose_part(sample.effects, positive, sample.components)
    loose_zeros = rows[~positive[rows]]
    zeros = np.flatnonzero(~positive)
    if not len(loose_zeros):
        return np.empty((0, len(zeros)))
    if len(rows) > sample.n_rows / 2:
        return _probe(sample.absorber, positive)
    found = _probe(choose_absorber(effects, len(rows) + 1), np.append(positive[rows], True))
    directions = np.zeros((len(found), len(zeros)))
    directions[:, np.searchsorted(zeros, loose_zeros)] = found
    return directions


def _probe(absorber: Absorber, positive: Mask) -> Floats:
    """Random effects less their fit on the positive flows are a random such combination, so
    draws that add no new dimension show that all have been found.
    """
    layout, zeros = absorber.layout, np.flatnonzero(~positive)
    generator = np.random.default_rng(0)

    def draw(count: int, rows: Codes) -> Floats:
        cells = np.zeros((count, *layout.shape))
        for column in cells:
            layout.add_effects(slice(None), column, generator.standard_normal(layout.n_levels))
        return _residuals_on_positive(absorber, positive, cells).take(rows, axis=1)

    first = draw(1, zeros)
    moving = np.flatnonzero(np.abs(first[0]) > NEGLIGIBLE / 100)
    draws = first[:, moving]
    while len(pivots(draws)) == len(draws):
        batches = max(1, len(draws) // (2 * _PROBE_BATCH))
        draws = np.vstack([draws, *(draw(_PROBE_BATCH, zeros[moving]) for _ in range(batches))])
    directions = np.zeros((len(draws), len(zeros)))
    directions[:, moving] = draws
    return directions
