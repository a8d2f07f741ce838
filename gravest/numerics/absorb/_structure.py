"""Recognise a matrix or a panel in anonymous fixed-effect codes, and pick its absorber."""

from collections.abc import Sequence
from math import prod

import numpy as np

from gravest._base._threads import in_threads
from gravest.numerics._graph import Grouping, Groups, cell_numbers, is_nested, pairwise_groups
from gravest.numerics._types import Codes

from ._absorber import Absorber
from ._general import General, OneWay
from ._layout import Layout
from ._panel import Panel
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
    filled[cells] = True
    return Layout(shape, levels, sizes, cells) if np.count_nonzero(filled) == len(cells) else None


def _is_complete_and_sorted(dimensions: Sequence[Grouping], shape: tuple[int, ...]) -> bool:
    return len(dimensions[0].codes) == prod(shape) and all(
        (dimension.codes.reshape(shape) == index.astype(dimension.codes.dtype)).all()
        for dimension, index in zip(dimensions, np.indices(shape, sparse=True), strict=True)
    )


def _panel(
    effects: Sequence[Grouping], n_rows: int, places: Sequence[Grouping], groups: Groups
) -> Panel | None:
    # Two of the effects share exactly one index, so their components recover it.
    shared = {
        (i, j): Grouping(
            groups(i, j).first.astype(np.int32).take(effects[i].codes), groups(i, j).total
        )
        for i, j in [(0, 1), (0, 2), (1, 2)]
    }
    for first, second in sorted(shared, key=lambda pair: effects[3 - sum(pair)].size, reverse=True):
        third = 3 - first - second
        origins, destinations = (
            [shared[min(axis, third), max(axis, third)], *_parts_of(effects[axis], places)]
            for axis in (first, second)
        )
        time = shared[first, second]
        for origin in origins:
            for destination in destinations:
                dimensions = [origin, time, destination]
                cells = prod(dimension.size for dimension in dimensions)
                if not n_rows <= cells <= n_rows / _MIN_FILL:
                    continue
                layout = _cube(effects, dimensions, (first, second, third))
                if layout is not None:
                    return Panel(layout, first, second)
    return None


def _parts_of(effect: Grouping, places: Sequence[Grouping]) -> list[Grouping]:
    return [place for place in places if is_nested(effect, place)]


def _cube(
    effects: Sequence[Grouping], dimensions: list[Grouping], axes: tuple[int, int, int]
) -> Layout | None:
    """The cube whose three faces are the effects on `axes`, or None if they are not."""

    def face(number: int) -> Codes | None:
        (i, j), codes = [(0, 1), (1, 2), (0, 2)][number], effects[axes[number]].codes
        cells = cell_numbers([dimensions[i], dimensions[j]])
        table = np.zeros(dimensions[i].size * dimensions[j].size, dtype=codes.dtype)
        table[cells] = codes
        shape = [dimensions[k].size if k in (i, j) else 1 for k in range(3)]
        return (
            table.reshape(shape).astype(np.intp)
            if np.array_equal(table.take(cells), codes)
            else None
        )

    faces = in_threads(face, range(3), len(effects[0].codes))
    levels = {axis: own for axis, own in zip(axes, faces, strict=True) if own is not None}
    if len(levels) < 3:
        return None
    return _gridded(dimensions, [levels[axis] for axis in range(3)], [e.size for e in effects])
