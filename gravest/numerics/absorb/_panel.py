"""Origin-time, destination-time and pair effects: the weights are a cube, or one for each sector.

Cubes that share no level are separate problems, which are solved in batches that fit in cache.
"""

from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from gravest._base._threads import in_threads
from gravest.numerics._types import Codes, Floats

from ._absorber import LevelAbsorber
from ._elimination import Elimination, Operator, reciprocal
from ._exact import exact_inverse, steps_worth_a_factor
from ._laplacian import dense_inverses
from ._layout import Layout

_CELLS_IN_A_BATCH = 150_000
# More columns than this at once would push their tables by pair out of the cache.
_COLUMNS_AT_ONCE = 24
# BLAS multiplies fewer columns than this faster one by one.
_FEWEST_FOR_MATRICES = 4


class Faces(NamedTuple):
    """Each effect's place in an effects vector, by cube and two more indices; -1 where it has none.

    The indices are origin and time, destination and time, and origin and destination.
    """

    origins: Codes
    destinations: Codes
    pairs: Codes


class _Cubes(Elimination):
    """Cells are indexed by cube, origin, time and destination; pair effects are eliminated.

    Its own vectors hold the faces end to end, so every product is a batch of matrix products.
    """

    def __init__(self, faces: Faces, batches: int) -> None:
        self._batches = batches
        count, origins, periods = faces.origins.shape
        self.shape = count, origins, periods, faces.destinations.shape[1]
        self.patience = 1 + self.shape[3] ** 2 // (100 * origins)
        self._split = faces.origins.size
        self.remaining = slice(0, faces.origins.size + faces.destinations.size)
        self.eliminated = slice(self.remaining.stop, None)
        pairs = faces.pairs.ravel()
        # A symmetric pair effect has two places in its face.
        self._shared: Codes | None = None
        if np.bincount(pairs + 1)[1:].max() > 1:
            pairs, self._shared = np.unique(pairs, return_inverse=True)
        self.levels = np.concatenate([faces.origins.ravel(), faces.destinations.ravel(), pairs])
        self._absent = np.flatnonzero(self.levels < 0)
        self._present = np.flatnonzero(self.levels >= 0)

    def set_weights(self, weights: Floats, totals: Floats) -> None:
        self.weights = weights
        self.totals = self.own_part(totals)
        vars(self).pop("_flipped", None)

    def own_part(self, by_level: Floats) -> Floats:
        part = by_level.take(self.levels, axis=-1)
        part[..., self._absent] = 0
        return part

    def put_back(self, part: Floats, by_level: Floats) -> None:
        levels = self.levels[self._present]
        for row, own in zip(by_level, part, strict=True):
            row[levels] = own.take(self._present)

    @cached_property
    def _flipped(self) -> Floats:
        """The weights by cube, destination, time and origin."""
        return np.ascontiguousarray(self.weights.transpose(0, 3, 2, 1))

    def _sides(self, effects: Floats) -> tuple[Floats, Floats]:
        """Views by column, cube, place and time."""
        count, _, periods, _ = self.shape
        shape = len(effects), count, -1, periods
        return effects[:, : self._split].reshape(shape), effects[:, self._split :].reshape(shape)

    def _on_both_sides(self, function: Callable[[int], Floats]) -> list[Floats]:
        """The origins' side (0) and the destinations', each on a core."""
        return in_threads(function, (0, 1), self.weights.size)

    def _cube(self, side: int) -> Floats:
        return self._flipped if side else self.weights

    def _to_eliminated(self, effects: Floats) -> Floats:
        sides = self._sides(effects)
        sums, flipped = self._on_both_sides(lambda side: _batched(sides[side], self._cube(side)))
        sums += flipped.swapaxes(2, 3)
        sums = sums.reshape(len(effects), -1)
        shared = self._shared
        return sums if shared is None else np.array([np.bincount(shared, row) for row in sums])

    def _to_remaining(self, effects: Floats) -> Floats:
        by_pair = effects if self._shared is None else effects.take(self._shared, axis=1)
        by_pair = by_pair.reshape(len(effects), *self.shape[:2], -1)

        def spread(side: int) -> Floats:
            own = np.ascontiguousarray(by_pair.swapaxes(2, 3)) if side else by_pair
            return _batched(own, self._cube(side).swapaxes(2, 3)).reshape(len(effects), -1)

        return np.hstack(self._on_both_sides(spread))

    def _among_remaining(self, effects: Floats) -> Floats:
        sides = self._sides(effects)
        across = self._on_both_sides(lambda side: self._across(side, _by_period(sides[1 - side])))
        return self.totals[self.remaining] * effects + _joined(*across)

    def _across(self, side: int, others: Floats) -> Floats:
        """One side's weighted sums of the other's effects, both by period and then place."""
        periods = self.weights.swapaxes(1, 2)
        return _batched(others, periods if side else periods.swapaxes(2, 3))

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        means = self._to_eliminated(effects)
        means *= inverse
        product = self._among_remaining(effects)
        product -= self._to_remaining(means)
        return product

    def _exact_cost(self) -> int | None:
        count, origins, periods, destinations = self.shape
        sizes = np.full(count, (origins + destinations) * periods)
        return steps_worth_a_factor(sizes, self.weights.size, self._batches)

    def _factorise_exactly(self) -> Operator:
        count, origins, periods, destinations = self.shape
        cube, origin, period, destination = cells = np.nonzero(self.weights)
        first = np.arange(self._split).reshape(count, origins, periods)
        second = self._split + np.arange(count * destinations * periods).reshape(count, -1, periods)
        ends = first[cube, origin, period], second[cube, destination, period]
        pairs = (cube * origins + origin) * destinations + destination
        pairs = pairs if self._shared is None else self._shared[pairs]
        blocks = np.hstack([first.reshape(count, -1), second.reshape(count, -1)])
        return exact_inverse(ends, pairs, self.weights[cells], list(blocks))

    def _factorise(self) -> Operator:
        """Invert each period's two-way problem: exact if pair weights move in proportion."""
        periods = self.weights.swapaxes(1, 2)
        parts = np.array_split(periods, min(8, self.shape[2]), axis=1)
        inverses = np.concatenate(in_threads(dense_inverses, parts, periods.size), axis=1)

        middle = self.shape[2] // 2
        is_large = self.weights.size > 2 * _CELLS_IN_A_BATCH
        spans = [slice(middle), slice(middle, None)] if is_large else [slice(None)]

        def precondition(residual: Floats) -> Floats:
            # The origins are eliminated under the present weights, which are in cache already.
            inverse = _by_period(reciprocal(self._sides(self.totals[None, self.remaining])[0]))
            origins, destinations = (side.swapaxes(2, 3).copy() for side in self._sides(residual))
            origins *= inverse

            def solve(span: slice) -> None:
                weights, first = self.weights[:, :, span].swapaxes(1, 2), origins[:, :, span]
                second = destinations[:, :, span] - _batched(first, weights)
                destinations[:, :, span] = second = _batched(second, inverses[:, span])
                first -= _batched(second, weights.swapaxes(2, 3)) * inverse[:, :, span]

            in_threads(solve, spans, self.weights.size)
            return _joined(origins, destinations)

        return precondition


class Panel(LevelAbsorber):
    structure = "panel"

    def __init__(self, layout: Layout, faces: Faces) -> None:
        super().__init__(layout)
        count = len(faces.pairs)
        step = max(1, _CELLS_IN_A_BATCH * count // prod(layout.shape))
        self._rows = [slice(start, start + step) for start in range(0, count, step)]
        self._batches = [
            _Cubes(Faces(*(face[rows] for face in faces)), len(self._rows)) for rows in self._rows
        ]
        self._is_current = False

    def set_weights(self, weights: Floats, totals: Floats | None = None) -> None:
        super().set_weights(weights, totals)
        self._is_current = False

    def release(self) -> None:
        super().release()
        for cubes in self._batches:
            cubes.set_weights(self.weights, self.totals)

    def solve(self, sums: Floats, limits: Floats) -> Floats:
        limits = limits / len(self._batches)
        return self._in_parts(
            sums, lambda cubes, part, rows, is_first: cubes.solve(part, limits[rows], is_first)
        )

    def normal_product(self, effects: Floats) -> Floats:
        return self._in_parts(effects, lambda cubes, part, *_: cubes.normal_product(part))

    def _in_parts(
        self, vectors: Floats, compute: Callable[[_Cubes, Floats, slice, bool], Floats]
    ) -> Floats:
        """By batch of cubes and few columns. The last columns go first, and alone."""
        if not self._is_current:
            weights = self.weights.reshape(-1, *self.weights.shape[-3:])
            for cubes, rows in zip(self._batches, self._rows, strict=True):
                cubes.set_weights(weights[rows], self.totals)
            self._is_current = True
        results = np.zeros_like(vectors)
        ends = range(len(vectors), 0, -_COLUMNS_AT_ONCE)
        columns = [slice(max(end - _COLUMNS_AT_ONCE, 0), end) for end in ends]

        def visit(job: tuple[_Cubes, slice]) -> None:
            cubes, rows = job
            part = compute(cubes, cubes.own_part(vectors[rows]), rows, rows is columns[0])
            cubes.put_back(part, results[rows])

        for stage in (columns[:1], columns[1:]):
            jobs = [(cubes, rows) for cubes in self._batches for rows in stage]
            in_threads(visit, jobs, self.weights.size * len(vectors))
        return results


def _batched(vectors: Floats, matrices: Floats) -> Floats:
    """Contract `vectors[k, c, b, i]` with `matrices[c, b, i, j]` over i."""
    result = np.empty((*vectors.shape[:3], matrices.shape[3]))
    rows, out = vectors.transpose(1, 2, 0, 3), result.transpose(1, 2, 0, 3)
    if len(vectors) < _FEWEST_FOR_MATRICES:
        rows, matrices, out = rows[..., None, :], matrices[:, :, None], out[..., None, :]
    np.matmul(rows, matrices, out=out)
    return result


def _by_period(side: Floats) -> Floats:
    return np.ascontiguousarray(side.swapaxes(2, 3))


def _joined(origins: Floats, destinations: Floats) -> Floats:
    """From two sides by period to one vector for each column."""
    return np.hstack([s.swapaxes(2, 3).reshape(len(s), -1) for s in (origins, destinations)])
