"""Find every zero flow that a Poisson model can fit only with infinite coefficients.

A zero is separated if some combination of regressors and fixed effects is zero on all
positive flows, nowhere negative, and positive on that row (Correia, Guimarães and Zylkin,
"Verifying the existence of maximum likelihood estimates for generalized linear models").
"""

from functools import reduce

import numpy as np
from scipy import linalg

from gravest._base._threads import in_threads
from gravest.numerics._cone import NEGLIGIBLE, pivots, positive_support
from gravest.numerics._linear import cross_product
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._free_effects import FreePart, free_parts, residuals_on_positive
from gravest.numerics.absorb.slopes._absorber import Sloped
from gravest.numerics.absorb.slopes._separation import separated_zeros
from gravest.numerics.effects._graph import (
    Grouping,
    components,
    linked_rows,
    on_no_cycle,
    renumber,
    rows_in,
)

from ._design import Status
from ._factors import Factor
from ._partial import doubtful_columns, independent_on_a_part
from ._sample import Sample

# A combination of regressors is zero on the positive flows if it is this small beside them.
_NULL_BELOW = 1e-9


def drop_separated(sample: Sample) -> Sample:
    sample, linked = _drop_empty_levels(sample)
    if not sample.n_rows:
        return sample
    positive = sample.take(sample.design.outcome > 0)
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
    parts = []
    if sample.varying:
        return _drop_with_slopes(sample, positive, directions)
    if free_effects and (len(directions) or len(sample.effects) > 2):
        parts = free_parts(sample.effects, positive, sample.components, lambda: sample.absorber)
    if not parts and not len(directions):
        return sample
    separated = _separated_by(directions, parts, positive)
    remaining = sample.without(separated, Status.SEPARATED)
    remaining.full_rank = sample.full_rank
    return remaining


def _drop_with_slopes(sample: Sample, positive: Mask, directions: Floats) -> Sample:
    assert isinstance(sample.absorber, Sloped)
    factors = [sample.grouping(parts) for parts in sample.specification.parsed.factors]
    separated = separated_zeros(sample.absorber, positive, directions, lambda: linked_rows(factors))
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


def _separated_by(directions: Floats, parts: list[FreePart], positive: Mask) -> Mask:
    """Each part of the effects is a problem of its own, unless the regressors' `directions`, which
    are given on all zeros, link it to others.
    """
    separated, zeros = np.zeros(len(positive), dtype=bool), np.flatnonzero(~positive)
    linked = []
    for rows, own in parts:
        if len(directions):
            places = np.searchsorted(zeros, rows)
            basis = linalg.svd(own, full_matrices=False)[2][: len(pivots(own))]
            directions[:, places] -= directions[:, places] @ basis.T @ basis
            if np.abs(directions[:, places]).max() > NEGLIGIBLE / 100:
                linked.append(np.zeros((len(own), len(zeros))))
                linked[-1][:, places] = own
                continue
        separated[rows] = positive_support(own)
    if len(directions):
        separated[zeros] |= positive_support(np.vstack([directions, *linked]))
    return separated


def _regressor_directions(sample: Sample, positive: Mask) -> tuple[Floats, bool]:
    """The values on the zeros of the combinations that vanish on the positive flows, and whether
    the regressors are clearly independent there.
    """
    rows, zeros = np.flatnonzero(positive), np.flatnonzero(~positive)
    if not (doubtful := doubtful_columns(sample, positive)):
        return np.empty((0, len(zeros))), True
    columns = np.array(sample.design.regressors.only(doubtful).on_rows(sample.take).to_array())
    for column in columns:
        _standardise(column, rows, centre=bool(sample.effects))
    absorber = sample.absorber
    residuals = residuals_on_positive(absorber, positive, absorber.layout.pack(columns))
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
