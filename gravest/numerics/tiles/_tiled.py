"""A matrix over all pairs of locations that is computed a tile at a time, and never stored.

NumPy's elementwise functions build an expression. Sums and products make one pass over it.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gravest._base._cluster import Resident
from gravest.numerics._types import Codes, Floats

from ._passes import Step, evaluate_at, over_tiles, tile_reader

# NumPy's elementwise functions that are not ufuncs.
ELEMENTWISE = (np.where, np.clip, np.isin, np.round, np.nan_to_num, np.isneginf)


class Cells(Resident):
    """Some cells of a matrix, in order of rows and then columns."""

    def __init__(self, keys: Codes, shape: tuple[int, int]) -> None:
        self.keys, self.shape = keys, shape

    @classmethod
    def diagonal(cls, size: int) -> "Cells":
        return cls(np.arange(size) * (size + 1), (size, size))

    @property
    def ends(self) -> tuple[Codes, Codes]:
        return np.divmod(self.keys, self.shape[1])

    def find(self, origins: Codes, destinations: Codes) -> Codes:
        """Each pair's position among the cells, or -1."""
        if not len(self.keys):
            return np.full(len(origins), -1)
        wanted = origins.astype(np.int64) * self.shape[1] + destinations
        positions = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[positions] == wanted, positions, -1)

    def within(self, origins: Codes, destinations: Codes) -> tuple[Codes, Codes, Codes]:
        """Those in a table of some rows and columns: their rows, columns and positions."""
        first, last = np.searchsorted(self.keys, (origins + np.array([[0], [1]])) * self.shape[1])
        counts = last - first
        rows = np.repeat(np.arange(len(origins)), counts)
        positions = np.arange(len(rows)) + np.repeat(last - counts.cumsum(), counts)
        column_of = np.full(self.shape[1], -1)
        column_of[destinations] = np.arange(len(destinations))
        columns = column_of[self.keys[positions] % self.shape[1]]
        return rows[columns >= 0], columns[columns >= 0], positions[columns >= 0]

    def take(self, origins: Codes, destinations: Codes) -> tuple["Cells", Codes]:
        """The same, as cells of that table."""
        rows, columns, positions = self.within(origins, destinations)
        order = np.argsort(keys := rows * len(destinations) + columns, kind="stable")
        return Cells(keys[order], (len(origins), len(destinations))), positions[order]


class Tiled(NDArrayOperatorsMixin):
    """`parts` are what a node is computed from. A tile that is writeable may be overwritten."""

    shape: tuple[int, int]
    parts: tuple[Any, ...] = ()
    __hash__ = object.__hash__

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        """The function from a slice of these origins, and the parts' tiles, to this one's."""
        raise NotImplementedError

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @property
    def support(self) -> tuple[Cells, float] | None:
        """If it is known to be sparse: its cells, and its value elsewhere (0 or minus infinity)."""
        return None

    def at(self, origins: Codes, destinations: Codes) -> np.ndarray:
        return evaluate_at(self, origins, destinations)

    def as_floats(self) -> "Tiled":
        return self if self.at(*np.zeros((2, 1), dtype=np.intp)).dtype == np.float64 else self * 1.0

    def diagonal(self) -> np.ndarray:
        return self.at(*[np.arange(self.shape[0])] * 2)

    def take(self, origins: Codes, destinations: Codes) -> "Tiled":
        """The matrix of some rows and columns, in their order."""
        chosen = origins, destinations
        if all(np.array_equal(c, np.arange(n)) for c, n in zip(chosen, self.shape, strict=True)):
            return self
        return Taken(self, origins, destinations)

    def to_array(self) -> np.ndarray:
        return over_tiles(_itself, [self])[0].T

    def sums(self) -> tuple[Floats, Floats]:
        """By row and by column."""
        if self.support is not None and self.support[1] == 0:
            ends = self.support[0].ends
            values = self.at(*ends).astype(np.float64)
            rows, columns = (
                np.bincount(e, values, n) for e, n in zip(ends, self.shape, strict=True)
            )
        else:
            rows, columns = over_tiles(_sums, [self])
        return rows.astype(np.float64), columns.astype(np.float64)

    def maxima(self) -> tuple[Floats, Floats]:
        rows, columns = over_tiles(_maxima, [self], combine=np.maximum)
        return rows, columns

    def sum(self) -> float:
        return float(self.sums()[0].sum())

    def max(self) -> float:
        return float(self.maxima()[0].max())

    def min(self) -> float:
        return -(-self).max()

    def any(self) -> bool:
        return (self != 0).max() > 0

    def all(self) -> bool:
        return not (self == 0).any()

    def product(self, vectors: Floats, axis: int, table: Sequence[Codes] | None = None) -> Floats:
        """Sums by row (axis 0) or by column of entries times the other end's value.

        `table` are the only rows and columns that are not zero.
        """
        table = table or [np.arange(length) for length in self.shape]
        result = np.zeros((*vectors.shape[:-1], self.shape[axis]))
        given = np.ascontiguousarray(vectors[..., table[1 - axis]])
        visit = _from_left if axis else _from_right
        result[..., table[axis]] = over_tiles(visit, [self], table, given)[axis]
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:
            left, right = inputs
            return self.product(right.T, 0).T if left is self else self.product(left, 1)
        return apply(ufunc, inputs, self.shape)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function not in ELEMENTWISE or options:
            return NotImplemented
        return apply(function, inputs, self.shape)

    def __bool__(self) -> bool:
        raise TypeError("A matrix of pairs is neither true nor false.")


class Constant(Tiled):
    def __init__(self, value: float, shape: tuple[int, int]) -> None:
        self.value, self.shape = value, shape

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        return lambda rows: np.asarray(self.value)

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return np.asarray(self.value)

    def take(self, origins: Codes, destinations: Codes) -> Tiled:
        return Constant(self.value, (len(origins), len(destinations)))

    def maxima(self) -> tuple[Floats, Floats]:
        return np.full(self.shape[0], 1.0 * self.value), np.full(self.shape[1], 1.0 * self.value)

    def product(self, vectors: Floats, axis: int, table: Sequence[Codes] | None = None) -> Floats:
        return self.value * vectors.sum(axis=-1, keepdims=True) * np.ones(self.shape[axis])


class ByLocation(Tiled):
    """The value of each pair's origin (axis 0) or destination."""

    def __init__(self, values: np.ndarray, axis: int, shape: tuple[int, int]) -> None:
        self.values, self.axis, self.shape = values, axis, shape

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        values = self.values[destinations if self.axis else origins]
        values.flags.writeable = False
        return lambda rows: values[None] if self.axis else values[rows, None]

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return self.values[destinations if self.axis else origins]


class Stored(Tiled, Resident):
    def __init__(self, values: np.ndarray) -> None:
        self.values, self.shape = values, (len(values), values.shape[1])

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        return table_reader(self.values, origins, destinations)

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return self.values[origins, destinations].astype(np.float64)


def table_reader(matrix: np.ndarray, origins: Codes, destinations: Codes) -> Step:
    every_column = np.array_equal(destinations, np.arange(matrix.shape[1]))

    def read(rows: slice) -> Floats:
        tile = np.asarray(matrix[origins[rows]])
        tile = tile if every_column else tile.take(destinations, axis=1)
        return tile.astype(np.float64, copy=False)

    return read


class CellValues(Resident):
    def __init__(self, values: np.ndarray) -> None:
        self.values = values


class Patched(Tiled):
    """A matrix with other values in some cells. On a constant zero, it is a sparse matrix."""

    def __init__(self, base: Tiled | float, cells: Cells, values: np.ndarray | float) -> None:
        self.shape, self.cells = cells.shape, cells
        self.parts = (base if isinstance(base, Tiled) else Constant(base, cells.shape),)
        self.patch = CellValues(np.broadcast_to(values, len(cells.keys)).astype(np.float64))

    @property
    def support(self) -> tuple[Cells, float] | None:
        (base,) = self.parts
        is_sparse = isinstance(base, Constant) and base.value in (0, -np.inf)
        return (self.cells, base.value) if is_sparse else None

    def take(self, origins: Codes, destinations: Codes) -> Tiled:
        if len(np.unique(destinations)) < len(destinations):
            return super().take(origins, destinations)
        cells, positions = self.cells.take(origins, destinations)
        base = self.parts[0].take(origins, destinations)
        return Patched(base, cells, self.patch.values[positions])

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        in_row, in_column, positions = self.cells.within(origins, destinations)
        starts, values = np.searchsorted(in_row, np.arange(len(origins) + 1)), self.patch.values

        def patch(rows: slice, base: np.ndarray) -> Floats:
            shape = rows.stop - rows.start, len(destinations)
            if not (base.flags.writeable and base.shape == shape and base.dtype == np.float64):
                base = np.broadcast_to(base, shape).astype(np.float64, order="C")
            own = slice(starts[rows.start], starts[rows.stop])
            base[in_row[own] - rows.start, in_column[own]] = values[positions[own]]
            return base

        return patch

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        positions = self.cells.find(origins, destinations)
        values = np.broadcast_to(parts[0], len(origins)).astype(np.float64)
        values[positions >= 0] = self.patch.values[positions[positions >= 0]]
        return values


class Taken(Tiled):
    """Its matrix is read at other positions, so it is no part of this node's own expression."""

    def __init__(self, matrix: Tiled, origins: Codes, destinations: Codes) -> None:
        self.matrix, self.origins, self.destinations = matrix, origins, destinations
        self.shape = len(origins), len(destinations)

    def take(self, origins: Codes, destinations: Codes) -> Tiled:
        return self.matrix.take(self.origins[origins], self.destinations[destinations])

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        wanted = self.destinations[destinations]
        distinct, positions = np.unique(wanted, return_inverse=True)
        if len(distinct) == len(wanted):
            read = tile_reader([self.matrix], self.origins[origins], wanted)
            return lambda rows: read(rows)[0]
        # Cells of a table are found by their column, so each is read once.
        read = tile_reader([self.matrix], self.origins[origins], distinct)
        return lambda rows: np.broadcast_to(read(rows)[0], (rows.stop - rows.start, len(distinct)))[
            :, positions
        ]

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return self.matrix.at(self.origins[origins], self.destinations[destinations])


class Applied(Tiled):
    def __init__(self, function: Callable[..., Any], parts: tuple, shape: tuple[int, int]) -> None:
        self.function, self.parts, self.shape = function, parts, shape

    @cached_property
    def support(self) -> tuple[Cells, float] | None:
        for position, part in enumerate(self.parts):
            if not isinstance(part, Tiled) or part.support is None:
                continue
            (cells, elsewhere), other = part.support, self.parts[position - 1]
            is_positive = not isinstance(other, Tiled) and np.ndim(other) == 0 and other > 0
            if self.function is np.multiply and (elsewhere == 0 or is_positive):
                return cells, elsewhere
            if self.function is np.add and elsewhere < 0:
                return cells, elsewhere
            if self.function is (np.exp if elsewhere < 0 else np.log):
                return cells, 0.0 if elsewhere < 0 else -np.inf
        return None

    def on_table(self, origins: Codes, destinations: Codes) -> Step:
        function = self.function
        keeps_floats = "d" * len(self.parts) + "->d" in getattr(function, "types", ())

        def compute(rows: slice, *parts: np.ndarray) -> np.ndarray:
            shape = rows.stop - rows.start, len(destinations)
            for part in parts if keeps_floats else ():
                if np.shape(part) == shape and part.flags.writeable and part.dtype == np.float64:
                    return function(*parts, out=part)
            return np.asarray(in_full_precision(function, *parts))

        return compute

    def on_pairs(self, origins: Codes, destinations: Codes, *parts: np.ndarray) -> np.ndarray:
        return np.asarray(in_full_precision(self.function, *parts))


def in_full_precision(function: Callable[..., Any], *inputs: Any) -> Any:
    """NumPy would take the log, say, of booleans or short integers in half precision."""
    if isinstance(function, np.ufunc) and _is_for_floats(function):
        short = [getattr(getattr(each, "dtype", None), "kind", "f") in "biu" for each in inputs]
        inputs = tuple(x * 1.0 if cast else x for x, cast in zip(inputs, short, strict=True))
    return function(*inputs)


@cache
def _is_for_floats(function: np.ufunc) -> bool:
    """Not a minus, which pandas reads as "not" before a condition, and NumPy refuses."""
    has_own_meaning = function in (np.negative, np.subtract) or "?" in [
        t[0] for t in function.types
    ]
    return not has_own_meaning and "d" in str(function.types)


def apply(function: Callable[..., Any], inputs: Sequence[Any], shape: tuple[int, int]) -> Tiled:
    """Arrays broadcast as they would against a stored matrix."""
    parts = [_as_part(each, shape) for each in inputs]
    numbers: list[Any] = [part.value if isinstance(part, Constant) else part for part in parts]
    if not any(isinstance(number, Tiled) for number in numbers):
        with np.errstate(all="ignore"):
            return Constant(np.asarray(function(*numbers)).item(), shape)
    inner = [part.parts[0] if _is_exponential(part) else None for part in parts]
    # Flows are held in logs, so these spare most of the transcendental functions.
    if function is np.log and inner[0] is not None:
        return inner[0]
    if function is np.multiply and inner[0] is not None and inner[1] is not None:
        return np.exp(inner[0] + inner[1])
    if function is np.add:
        for kept, other in (numbers, numbers[::-1]):
            if isinstance(other, float) and other == 0:
                return kept
    return Applied(function, tuple(numbers), shape)


def _is_exponential(part: object) -> bool:
    return isinstance(part, Applied) and part.function is np.exp


def _as_part(value: Any, shape: tuple[int, int]) -> Any:
    if not isinstance(value, np.ndarray) or value.ndim == 0:
        return value
    if value.ndim == 1:
        return ByLocation(value, 1, shape)
    return Stored(value) if value.shape == shape else ByLocation(value[:, 0], 0, shape)


def _itself(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    return tiles[0].T, np.zeros(0)


def _sums(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    return tiles[0].sum(axis=1), tiles[0].sum(axis=0)


def _maxima(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    return tiles[0].max(axis=1), tiles[0].max(axis=0)


def _from_right(rows: slice, tiles: list[Floats], vectors: Floats) -> tuple[Floats, Floats]:
    return np.dot(vectors, tiles[0].T), np.zeros(0)


def _from_left(rows: slice, tiles: list[Floats], vectors: Floats) -> tuple[Floats, Floats]:
    return np.zeros(0), np.dot(vectors[..., rows], tiles[0])
