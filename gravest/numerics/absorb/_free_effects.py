"""The combinations of fixed effects that are zero on all positive flows, but not on all zeros.

Random effects less their fit on the positive flows are a random such combination, so draws that
add no new dimension show that all have been found. Rows that share no free level do not constrain
one another, so each draw serves all such parts at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gravest.numerics._cone import NEGLIGIBLE, pivots
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.effects._graph import Grouping, Groups, linked_rows, split_by
from gravest.numerics.effects._rigidity import loose_part

from ._absorber import FULL_PRECISION, Absorber
from ._structure import choose_absorber

_FIRST_DRAWS, _FEWEST_MORE = 1, 4
_VALUES_AT_ONCE = 3_000_000
# Gives so many random combinations, on these rows.
Draw = Callable[[int, Codes], Floats]


class FreePart(NamedTuple):
    """Some zeros, by their `rows`, and `directions` that span what the effects can do to them."""

    rows: Codes
    directions: Floats


def free_parts(
    effects: Sequence[Grouping], positive: Mask, groups: Groups, absorber: Callable[[], Absorber]
) -> list[FreePart]:
    """`absorber` gives that of all the rows, which is needed only if counting settles little."""
    if len(effects) != 3:
        return _probe(_draws_on_cells(absorber(), positive), positive, lambda: linked_rows(effects))
    rows, loose = loose_part(effects, positive, groups)
    if positive[rows].all():
        return []
    parts = linked_rows([Grouping(each.codes[:-1], each.size) for each in loose], ignored=0)
    if len(rows) > len(positive) / 2:
        every = np.full(len(positive), -1)
        every[rows] = parts
        return _probe(_draws_on_cells(absorber(), positive), positive, lambda: every)
    fixed = np.append(positive[rows], True)
    found = _probe(_draws_on_rows(loose, fixed), fixed, lambda: parts)
    return [FreePart(rows[part.rows], part.directions) for part in found]


def residuals_on_positive(absorber: Absorber, positive: Mask, cells: Floats) -> Floats:
    """Take out the effects that fit best on the positive flows, from all rows."""
    absorber.set_weights(absorber.layout.pack(positive.astype(np.float64)))
    absorber.partial_out(cells)
    return absorber.layout.unpack(cells)


def _draws_on_cells(absorber: Absorber, positive: Mask) -> Draw:
    layout, generator = absorber.layout, np.random.default_rng(0)
    absorber.set_weights(layout.pack(positive.astype(np.float64)))

    def draw(count: int, rows: Codes) -> Floats:
        cells = _cells_of(absorber, generator.standard_normal((count, layout.n_levels)))
        absorber.partial_out(cells)
        return layout.unpack(cells).take(rows, axis=1)

    return draw


def _draws_on_rows(effects: Sequence[Grouping], positive: Mask) -> Draw:
    """Loose levels have few positive flows, so a fit that sees only those is much the faster."""
    own = [Grouping(effect.codes[positive], effect.size) for effect in effects]
    absorber = choose_absorber(own, len(own[0].codes))
    layout, generator = absorber.layout, np.random.default_rng(0)
    absorber.set_weights(layout.unit_weights())

    def draw(count: int, rows: Codes) -> Floats:
        free = generator.standard_normal((count, layout.n_levels))
        free -= absorber.regress(_cells_of(absorber, free), FULL_PRECISION)
        axes = zip(layout.blocks, effects, strict=True)
        return np.sum([free[:, block][:, effect.codes[rows]] for block, effect in axes], axis=0)

    return draw


def _cells_of(absorber: Absorber, effects: Floats) -> Floats:
    cells = np.zeros((len(effects), *absorber.layout.shape))
    absorber.remove(cells, -effects)
    return cells


def _probe(draw: Draw, positive: Mask, parts: Callable[[], Codes]) -> list[FreePart]:
    zeros = np.flatnonzero(~positive)
    draws = draw(_FIRST_DRAWS, zeros)
    moves = np.abs(draws[0]) > NEGLIGIBLE / 100
    if not moves.any():
        return []
    moving, draws = zeros[moves], draws[:, moves]
    pending = split_by(parts()[moving])
    found, at_once = [], max(_FEWEST_MORE, _VALUES_AT_ONCE // len(positive))
    while pending:
        ranks = [len(pivots(draws[:, own])) for own in pending]
        is_done = [r < len(draws) or r == len(own) for r, own in zip(ranks, pending, strict=True)]
        done = [own for own, settled in zip(pending, is_done, strict=True) if settled]
        found += [FreePart(moving[own], draws[:, own]) for own in done]
        if pending := [own for own, settled in zip(pending, is_done, strict=True) if not settled]:
            more = max(_FEWEST_MORE, len(draws) // 2)
            counts = [min(at_once, more - start) for start in range(0, more, at_once)]
            draws = np.vstack([draws, *(draw(count, moving) for count in counts)])
    return found
