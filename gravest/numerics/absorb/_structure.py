"""Recognise a matrix or a panel in anonymous fixed-effect codes, and pick its absorber."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from gravest._base._threads import chunks, in_threads
from gravest.numerics._types import Codes
from gravest.numerics.effects._graph import (
    Components,
    Grouping,
    Groups,
    cell_numbers,
    components,
    cross,
    pairwise_groups,
    parents_of,
    stable_order,
)

from ._absorber import Absorber
from ._general import General, OneWay
from ._layout import Layout
from ._panel import Faces, Panel
from ._sparse_panel import Indices, SparsePanel
from ._two_way import DenseTwoWay, SparseTwoWay

# A dense array is the faster form down to about these shares of filled cells.
_MIN_FILL = 0.3
_MIN_TWO_WAY_FILL = 0.4


def choose_absorber(
    effects: Sequence[Grouping],
    n_rows: int,
    places: Sequence[Grouping] = (),
    groups: Groups | None = None,
) -> Absorber:
    """The fastest absorber for these effects.

    `places` are other groupings that may be the origin or the destination. They reveal a
    panel whose pair effect is symmetric, which the effects' codes alone do not.
    """
    if len(effects) < 2:
        return OneWay(_listed(effects, n_rows))
    if len(effects) == 2:
        return _two_way(effects, n_rows)
    panel = (
        _panel(effects, n_rows, places, groups or pairwise_groups(effects))
        if len(effects) == 3
        else None
    )
    return panel or General(_listed(effects, n_rows))


def _listed(effects: Sequence[Grouping], n_rows: int) -> Layout:
    levels = [effect.codes.astype(np.intp, copy=False) for effect in effects]
    return Layout((n_rows,), levels, [effect.size for effect in effects])


def _two_way(effects: Sequence[Grouping], n_rows: int) -> Absorber:
    sizes = [effect.size for effect in effects]
    # Rows should be the longer side; between similar sides, the one the data is sorted by.
    row_axis = int(sizes[1] > sizes[0])
    if max(sizes) < 2 * min(sizes):
        changes = [np.count_nonzero(np.diff(effect.codes[:1000])) for effect in effects]
        row_axis = int(changes[1] < changes[0])
    if n_rows >= _MIN_TWO_WAY_FILL * prod(sizes):
        rows, columns = effects[row_axis], effects[1 - row_axis]
        levels = [np.arange(rows.size)[:, None], np.arange(columns.size)[None, :]]
        layout = _gridded([rows, columns], levels[::-1] if row_axis else levels, sizes)
        if layout is not None:
            return DenseTwoWay(layout, row_axis)
    return SparseTwoWay(_listed(effects, n_rows), row_axis)


def _gridded(
    dimensions: Sequence[Grouping], levels: Sequence[Codes], sizes: Sequence[int]
) -> Layout | None:
    """The layout with these dimensions, or None if two rows share a cell."""
    shape = tuple(dimension.size for dimension in dimensions)
    if _is_complete_and_sorted(dimensions, shape):
        return Layout(shape, levels, sizes)
    cells = cell_numbers(dimensions)
    filled = np.zeros(prod(shape), dtype=bool)

    def mark(rows: slice) -> None:
        filled[cells[rows]] = True

    in_threads(mark, chunks(len(cells)))
    return Layout(shape, levels, sizes, cells) if np.count_nonzero(filled) == len(cells) else None


def _is_complete_and_sorted(dimensions: Sequence[Grouping], shape: tuple[int, ...]) -> bool:
    return len(dimensions[0].codes) == prod(shape) and all(
        (dimension.codes.reshape(shape) == index.astype(dimension.codes.dtype)).all()
        for dimension, index in zip(dimensions, np.indices(shape, sparse=True), strict=True)
    )


class _End(NamedTuple):
    """The effect of one end of a pair: its axis, and the place and period of each of its levels."""

    axis: int
    places: Grouping
    periods: Grouping


def _panel(
    effects: Sequence[Grouping], n_rows: int, places: Sequence[Grouping], groups: Groups
) -> Absorber | None:
    """Two of the effects share exactly one index, so their components recover it."""
    in_threads(lambda two: groups(*two), [(0, 1), (0, 2), (1, 2)], n_rows)
    listed = None
    for pair in sorted(range(3), key=lambda axis: (effects[axis].size, axis), reverse=True):
        first, second = (axis for axis in range(3) if axis != pair)
        times = groups(first, second)
        origins, destinations = (
            list(_ends(axis, Grouping(periods, times.total), effects, groups(axis, pair), places))
            for axis, periods in ((first, times.first), (second, times.second))
        )
        for ends in product(origins, destinations):
            blocks = _blocks_of(ends, groups, pair)
            if (cubes := _cubes(effects, ends, pair, blocks)) is not None:
                return cubes
            listed = listed or partial(_sparse_panel, effects, ends, pair, blocks, groups)
    return listed() if listed else None


def _ends(
    axis: int,
    periods: Grouping,
    effects: Sequence[Grouping],
    with_pairs: Components,
    places: Sequence[Grouping],
) -> Iterator[_End]:
    """The ways to tell the effect's levels apart by a place and the period."""
    found = Grouping(with_pairs.first, with_pairs.total)
    if cross(found, periods).size == effects[axis].size:
        yield _End(axis, found, periods)
        return
    for place in places:
        if (by_level := parents_of(effects[axis], place)) is not None:
            own = cross(found, Grouping(by_level, place.size))
            if cross(own, periods).size == effects[axis].size:
                yield _End(axis, own, periods)


def _blocks_of(ends: tuple[_End, ...], groups: Groups, pair: int) -> Grouping:
    """For each period, the set of rows that shares no level with the others, such as a sector."""
    linked = [groups(end.axis, pair) for end in ends]
    periods = Grouping(np.concatenate([end.periods.codes for end in ends]), ends[0].periods.size)
    places = np.concatenate([linked[0].first, linked[1].first + linked[0].total])
    found = components(periods, Grouping(places, linked[0].total + linked[1].total))
    return Grouping(found.first, found.total)


def _turns(blocks: Codes) -> Codes:
    """Number the members of each block from zero."""
    order = np.argsort(blocks, kind="stable")
    turns = np.empty(len(blocks), dtype=np.intp)
    turns[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
    return turns


def _cubes(
    effects: Sequence[Grouping], ends: tuple[_End, ...], pair: int, blocks: Grouping
) -> Panel | None:
    """A cube for each block, if they are full enough and no two rows share a cell."""
    turns, n_rows = _turns(blocks.codes), len(effects[0].codes)
    # For each level at each end: its block, its place within that, and its period within that.
    indices = []
    for end in ends:
        block_of_place = np.zeros(end.places.size, dtype=np.intp)
        block_of_place[end.places.codes] = block = blocks.codes[end.periods.codes]
        indices.append((block, _turns(block_of_place)[end.places.codes], turns[end.periods.codes]))
    (block, origin, turn), (_, destination, _) = indices
    shape = blocks.size, int(origin.max()) + 1, int(turns.max()) + 1, int(destination.max()) + 1
    if not n_rows <= prod(shape) <= n_rows / _MIN_FILL:
        return None
    first, second = (effects[end.axis].codes for end in ends)
    line = block * shape[1] + origin
    cells = np.empty(n_rows, dtype=np.intp)
    pairs, filled = np.full(prod(shape) // shape[2], -1), np.zeros(prod(shape), dtype=bool)
    starts, pair_starts = (line * shape[2] + turn) * shape[3], line * shape[3]

    def place(rows: slice) -> Codes:
        columns = destination.take(second[rows])
        np.add(starts.take(first[rows]), columns, out=cells[rows])
        filled[cells[rows]] = True
        columns += pair_starts.take(first[rows])
        pairs[columns] = effects[pair].codes[rows]
        return columns

    spots = zip(chunks(n_rows), in_threads(place, chunks(n_rows)), strict=True)
    if np.count_nonzero(filled) < n_rows or not all(
        np.array_equal(pairs.take(own), effects[pair].codes[rows]) for rows, own in spots
    ):
        return None
    faces = {pair: pairs.reshape(*shape[:2], -1)}
    for end, own, size in zip(ends, indices, (shape[1], shape[3]), strict=True):
        faces[end.axis] = np.full((shape[0], size, shape[2]), -1)
        faces[end.axis][own] = np.arange(len(own[0]))
    levels = {
        ends[0].axis: faces[ends[0].axis][:, :, :, None],
        ends[1].axis: faces[ends[1].axis].swapaxes(1, 2)[:, None],
        pair: faces[pair][:, :, None],
    }
    # One cube is cut into tiles by origin, and several by cube.
    inner = slice(None) if blocks.size > 1 else 0
    is_sorted = n_rows == prod(shape) and cells[-1] == n_rows - 1 and (np.diff(cells) > 0).all()
    layout = Layout(
        shape if blocks.size > 1 else shape[1:],
        [np.maximum(levels[axis][inner], 0, order="C") for axis in range(3)],
        [effect.size for effect in effects],
        None if is_sorted else cells,
    )
    placed = {
        axis: np.where(face < 0, -1, face + layout.blocks[axis].start)
        for axis, face in faces.items()
    }
    return Panel(layout, Faces(placed[ends[0].axis], placed[ends[1].axis], placed[pair]))


def _sparse_panel(
    effects: Sequence[Grouping], ends: tuple[_End, ...], pair: int, blocks: Grouping, groups: Groups
) -> SparsePanel | None:
    linked, turns = [groups(end.axis, pair) for end in ends], _turns(blocks.codes)
    n_rows, n_places = len(effects[0].codes), sum(end.places.size for end in ends)
    # A symmetric pair effect has no origin, and many periods would make a large, empty table.
    if n_places != sum(each.total for each in linked) or n_places * turns.max() > n_rows:
        return None
    order = stable_order(effects[pair])
    cell_of_row = np.empty(n_rows, dtype=np.intp)
    cell_of_row[order] = np.arange(n_rows)
    levels = in_threads(lambda effect: effect.codes.take(order).astype(np.intp), effects, n_rows)
    periods = np.concatenate([end.periods.codes for end in ends])
    indices = Indices(
        places=np.concatenate([linked[0].first, linked[1].first + linked[0].total]),
        periods=periods,
        turns=turns[periods],
        origin_of_pair=Grouping(linked[0].second, linked[0].total),
        destination_of_pair=Grouping(linked[1].second, linked[1].total),
    )
    layout = Layout((n_rows,), levels, [effect.size for effect in effects], cell_of_row)
    return SparsePanel(layout, (ends[0].axis, ends[1].axis, pair), indices)
