"""The pairs that flows hold, listed or tiled, behind the few operations that models need.

A value for each pair is an array in the first form and a `Tiled` matrix in the second. Elementwise
arithmetic is the same for both, so a model's equations are written once.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gravest.numerics.poisson._balance import Balanced, balance
from gravest.numerics.poisson._tiled_poisson import balance_tiles
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import ByLocation, Cells, Constant, Patched, Tiled

from ._kernel import Kernel, PairOperator, TiledKernel
from ._types import Codes, Floats, Mask


@dataclass(frozen=True, eq=False)
class ListedPairs:
    ends: tuple[Codes, Codes]
    size: int

    def read(self, matrix: Tiled, elsewhere: float) -> Any:
        """A matrix's value for each pair. The tiled form has `elsewhere` in its other cells."""
        return matrix.at(*self.ends)

    def masked(self, values: Any, elsewhere: float) -> Any:
        """The same for values that are already in this form."""
        return values

    def spread(self, axis: int, values: np.ndarray) -> Any:
        """The value of each pair's origin (axis 0) or destination."""
        return values[self.ends[axis]]

    def sum_by(self, axis: int, values: Any) -> Floats:
        return np.bincount(self.ends[axis], values, self.size).astype(np.float64, copy=False)

    def sums(self, values: Any) -> tuple[Floats, Floats]:
        return self.sum_by(0, values), self.sum_by(1, values)

    def own(self, values: Any) -> Floats:
        """Each location's value with itself; NaN if that pair is not held."""
        rows, own = np.flatnonzero(self.ends[0] == self.ends[1]), np.full(self.size, np.nan)
        own[self.ends[0][rows]] = values[rows]
        return own

    def first(self, marked: Any, values: Any = None) -> tuple[int, int, int, Any] | None:
        """If any pair is marked: how many are, and the first one's ends and value."""
        if not marked.any():
            return None
        row = int(marked.argmax())
        value = None if values is None else values[row]
        return int(marked.sum()), int(self.ends[0][row]), int(self.ends[1][row]), value

    def kernel(self, logs: Any) -> PairOperator:
        return Kernel(*self.ends, logs, self.size)

    def balance(self, logs: Any, totals: tuple[Floats, Floats], start: Any = None) -> Balanced:
        return balance(self.ends, logs, totals, start)


@dataclass(frozen=True, eq=False)
class TiledPairs:
    """Some `origins` by some `destinations`, less the `holes`, and only `where` a test holds."""

    origins: Mask
    destinations: Mask
    holes: Cells | None = None
    where: Tiled | None = None

    @classmethod
    def every(cls, size: int) -> "TiledPairs":
        return cls(np.ones(size, dtype=bool), np.ones(size, dtype=bool))

    @property
    def size(self) -> int:
        return len(self.origins)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def table(self) -> list[Codes]:
        return [np.flatnonzero(self.origins), np.flatnonzero(self.destinations)]

    def without(self, holes: Codes) -> "TiledPairs":
        keys = holes if self.holes is None else np.union1d(self.holes.keys, holes)
        return replace(self, holes=Cells(keys, self.shape)) if len(keys) else self

    def only(self, test: Tiled) -> "TiledPairs":
        return replace(self, where=test if self.where is None else self.where & test)

    def among(self, origins: Mask, destinations: Mask) -> "TiledPairs":
        return replace(
            self, origins=self.origins & origins, destinations=self.destinations & destinations
        )

    def within_table(self, matrix: Tiled, elsewhere: float) -> Tiled:
        """`read`, for passes that visit only the table."""
        if self.where is not None:
            matrix = np.where(self.where, matrix, elsewhere)  # type: ignore[call-overload]
        return matrix if self.holes is None else Patched(matrix, self.holes, elsewhere)

    def read(self, matrix: Tiled, elsewhere: float) -> Any:
        values: Any = self.within_table(matrix, elsewhere)
        if self.origins.all() and self.destinations.all():
            return values
        inside = self.spread(0, self.origins) & self.spread(1, self.destinations)
        return np.where(inside, values, elsewhere)

    masked = read

    def holds(self, origins: Codes, destinations: Codes) -> Mask:
        return self.read(Constant(1.0, self.shape), 0.0).at(origins, destinations) > 0

    @cached_property
    def counts(self) -> tuple[Floats, Floats]:
        """How many pairs each location is the origin of, and the destination of."""
        if self.where is not None:
            return self.sums(Constant(1.0, self.shape))
        sides = self.origins, self.destinations
        counts: list[Any] = [own * float(other.sum()) for own, other in (sides, sides[::-1])]
        if self.holes is not None:
            ends = self.holes.ends
            inside = self.origins[ends[0]] & self.destinations[ends[1]]
            counts = [
                c - np.bincount(e, inside, self.size) for c, e in zip(counts, ends, strict=True)
            ]
        return counts[0], counts[1]

    @property
    def is_counted(self) -> bool:
        return "counts" in vars(self)

    def __len__(self) -> int:
        return int(self.counts[0].sum())

    def listed(self) -> tuple[Codes, Codes]:
        if not len(self):
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        held, table = self.within_table(Constant(1.0, self.shape), 0.0), self.table
        rows, columns = over_tiles(_positions, [held], table)[0]
        return table[0][rows], table[1][columns]

    def spread(self, axis: int, values: np.ndarray) -> Any:
        return ByLocation(values, axis, self.shape)

    def sum_by(self, axis: int, values: Any) -> Floats:
        return self.sums(values)[axis]

    def sums(self, values: Any) -> tuple[Floats, Floats]:
        return (values if values.support else self.read(values, 0.0)).sums()

    def own(self, values: Any) -> Floats:
        return self.read(values, np.nan).diagonal()

    def first(self, marked: Any, values: Any = None) -> tuple[int, int, int, Any] | None:
        marked = self.read(marked, 0.0)
        if not (counts := marked.sums()[0]).any():
            return None
        origin = np.full(self.size, np.flatnonzero(counts)[0])
        destination = np.flatnonzero(marked.at(origin, np.arange(self.size)))[:1]
        value = None if values is None else values.at(origin[:1], destination)[0]
        return int(counts.sum()), int(origin[0]), int(destination[0]), value

    def kernel(self, logs: Any) -> PairOperator:
        if logs.support is None:
            return TiledKernel(logs)
        ends = logs.support[0].ends
        return Kernel(ends[0], ends[1], logs.at(*ends), self.size)

    def balance(self, logs: Any, totals: tuple[Floats, Floats], start: Any = None) -> Balanced:
        return balance_tiles(logs, totals, start)


Pairs = ListedPairs | TiledPairs


def _positions(rows: slice, tiles: list[Floats]) -> tuple[np.ndarray, Floats]:
    in_row, in_column = np.nonzero(tiles[0])
    return np.array([in_row + rows.start, in_column]), np.zeros(0)
