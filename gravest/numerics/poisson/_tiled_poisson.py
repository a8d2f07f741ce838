"""PPML with origin and destination effects, and matrix scaling, on pairs that are never stored.

Every pass computes the mean again from the covariates, so memory does not grow with the pairs.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gravest._base._errors import ConvergenceError
from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._absorber import FULL_PRECISION, Moments, StructuredAbsorber
from gravest.numerics.absorb._elimination import Operator, reciprocal
from gravest.numerics.absorb._general import approximate_inverse
from gravest.numerics.absorb._layout import Layout
from gravest.numerics.effects._graph import Components, Grouping, components
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import ByLocation, Tiled

from ._balance import Balanced, Scaling, balance_with
from ._newton import FEW_HALVINGS, MAX_HALVINGS, Optimum, Point, PoissonProblem

# Entries for each row and column in the sample of the weights that preconditions.
_SAMPLED = 25


class Positives(NamedTuple):
    """The positive outcomes, with their rows and columns in the table and their regressors."""

    ends: tuple[Codes, Codes]
    outcome: Floats
    regressors: Floats


class TiledTwoWay(StructuredAbsorber):
    """The weights are `matrix`, on a `table` of some of its rows and columns."""

    structure = "tiled"
    patience, stale_after = 12, 25
    matrix: Tiled

    def __init__(self, table: Sequence[Codes], shape: tuple[int, int]) -> None:
        sizes = [len(side) for side in table]
        super().__init__(Layout.table(*sizes))
        self.table, self.shape = table, shape
        self.eliminated, self.remaining = self.layout.blocks[0], np.arange(*np.cumsum(sizes))

    def plus(self, matrix: Any, effects: Floats) -> Any:
        """Add effects by the levels of the table."""
        for axis, (side, block) in enumerate(zip(self.table, self.layout.blocks, strict=True)):
            values = np.zeros(self.shape[axis])
            values[side] = effects[block]
            matrix = matrix + ByLocation(values, axis, self.shape)
        return matrix

    def margin(self, axis: int, factors: Sequence[Floats]) -> Floats:
        return self._product(factors[1 - axis], axis)

    def _to_eliminated(self, effects: Floats) -> Floats:
        return self._product(effects, 0)

    def _to_remaining(self, effects: Floats) -> Floats:
        return self._product(effects, 1)

    def _product(self, vectors: Floats, axis: int) -> Floats:
        spread = np.zeros((*vectors.shape[:-1], self.shape[1 - axis]))
        spread[..., self.table[1 - axis]] = vectors
        return self.matrix.product(spread, axis, self.table)[..., self.table[axis]]

    def _reduced_product(self, effects: Floats, inverse: Floats) -> Floats:
        passed_on = over_tiles(_there_and_back, [self.matrix], self.table, effects, inverse)[1]
        return self.totals[self.remaining] * effects - passed_on

    def _factorise(self) -> Operator:
        """A sample of the cells, by their shares of their rows and columns, has nearly the same
        spectrum as all of them (Spielman and Srivastava, 2011).
        """
        inverses = [reciprocal(self.totals[block]) for block in self.layout.blocks]
        sample = over_tiles(_sample, [self.matrix], self.table, *inverses)[0]
        layout = Layout((sample.shape[1],), list(sample[:2].astype(np.intp)), self.layout.sizes)
        inverse = approximate_inverse(layout, sample[2], self.remaining)
        # The diagonal covers the directions that the sample leaves unlinked.
        return lambda residual: inverse(residual) + 0.2 * residual * inverses[1]


class TiledProblem(PoissonProblem):
    """`offset` is minus infinity, and the regressors are finite, where there is no observation."""

    absorber: TiledTwoWay

    def __init__(
        self,
        absorber: TiledTwoWay,
        regressors: Sequence[Tiled],
        offset: Tiled,
        targets: Floats,
        positives: Positives | None = None,
    ) -> None:
        total = float(targets[absorber.eliminated].sum())
        super().__init__(absorber, np.empty(0), targets, len(regressors), total)
        self.regressors, self.offset, self.positives = regressors, offset, positives

    def optimum(self, start: tuple[Floats, Floats] | None = None) -> Optimum:
        with np.errstate(all="ignore"):
            if start is None:
                start = self.flat_start(self.offset.maxima()[0][self.absorber.table[0]].max())
            with suppress(ConvergenceError):
                return self.solve(*start, FEW_HALVINGS)
            return self.solve(start[0], start[1] + start[0] @ self.removed, MAX_HALVINGS)

    def partialled(self) -> list[Tiled]:
        pairs = zip(self.regressors, self.removed, strict=True)
        return [self.absorber.plus(regressor, -removed) for regressor, removed in pairs]

    def _pass(self, slopes: Floats, effects: Floats, factors: Floats | None = None) -> Point:
        absorber, partialled = self.absorber, self.partialled()
        mean = np.exp(absorber.plus(linear(slopes, partialled, self.offset), effects))
        sums, products, mass = _moments(mean, partialled, absorber.table)
        # The same mean, without the work of residualising the regressors in every later pass.
        index = linear(slopes, self.regressors, self.offset)
        absorber.matrix = np.exp(absorber.plus(index, effects - slopes @ self.removed))
        absorber.totals, observed = sums[0], self._observed()
        fitted = sums[:, absorber.eliminated].sum(axis=1)
        likelihood = float(slopes @ observed + effects @ self.targets - fitted[0])
        return Point(slopes, effects, likelihood, sums[1:], products, observed - fitted[1:], mass)

    def _observed(self) -> Floats:
        if self.positives is None:
            return np.zeros(0)
        (rows, columns), outcome, regressors = self.positives
        first, second = self.layout.blocks
        return np.array(
            [
                (values - removed[first][rows] - removed[second][columns]) @ outcome
                for values, removed in zip(regressors, self.removed, strict=True)
            ]
        )


def linear(slopes: Floats, regressors: Sequence[Tiled], offset: Any) -> Any:
    for slope, regressor in zip(slopes.tolist(), regressors, strict=True):
        offset = offset + slope * regressor
    return offset


def gram_within(columns: list[Tiled], weights: Tiled, table: Sequence[Codes]) -> tuple[Any, Any]:
    """Cross products once the effects are removed, and each column's sum of squares before."""
    absorber, size = TiledTwoWay(table, weights.shape), len(columns)
    absorber.matrix = weights
    sums, products, _ = _moments(weights, columns, table)
    absorber.totals = sums[0]
    known = Moments(sums[1:], np.diag(products))
    removed = absorber.regress(np.empty(0), FULL_PRECISION, known=known)
    partialled = [absorber.plus(columns[n], -removed[n]) for n in range(size)]
    rows = absorber.eliminated
    centred = known.squares - sums[1:, rows].sum(axis=1) ** 2 / sums[0, rows].sum()
    return _moments(weights, partialled, table)[1], centred + 1e-13 * known.squares


def _moments(weights: Tiled, columns: list[Tiled], table: Sequence[Codes]) -> list[Floats]:
    """Sums by level of the weights and the weighted columns; products; sums of magnitudes."""
    size = len(columns)
    by_row, summed = over_tiles(_sums, [weights, *columns], table)
    by_column, products, mass = np.split(summed, len(summed) - np.array([size**2 + size, size]))
    return [
        np.hstack([by_row, by_column.reshape(size + 1, -1)]),
        products.reshape(size, size),
        mass,
    ]


def balance_tiles(logs: Tiled, totals: tuple[Floats, Floats], start: Any = None) -> Balanced:
    """`balance` for a tiled matrix. `start` are log factors that may be close."""
    table = [np.flatnonzero(total > 0) for total in totals]
    absorber = TiledTwoWay(table, logs.shape)

    def solve(fraction: float, targets: list[Floats], columns: Floats) -> Floats:
        offset = logs if fraction == 1 else fraction * logs
        if start is not None and fraction == 1:
            columns = start[1][table[1]]
        peaks = over_tiles(_peaks, [offset], table, columns)[0]
        effects = np.append(np.log(targets[0]) - peaks, columns)
        problem = TiledProblem(absorber, [], offset, np.concatenate(targets))
        with np.errstate(all="ignore"):
            return problem.solve(np.empty(0), effects, FEW_HALVINGS).effects

    return balance_with(Scaling(linked_groups(logs > -np.inf, table), solve), totals)


def linked_groups(links: Tiled, table: Sequence[Codes]) -> Components:
    """Connected components of the table's rows and columns: each pass joins every group to one
    of its neighbours (Borůvka's method).
    """
    sizes = [len(side) for side in table]
    found = Components(sum(sizes), np.arange(sizes[0]), np.arange(sizes[0], sum(sizes)))
    edges = np.empty((2, 0), dtype=np.intp)
    while found.total > 1:
        across, down = over_tiles(_neighbours, [links], table, *found[1:], combine=np.maximum)
        new = np.hstack([[np.arange(sizes[0]), across], [down, np.arange(sizes[1])]])
        if not (new := new[:, new.min(axis=0) >= 0]).size:
            break
        edges = np.hstack([edges, new])
        found = components(*(Grouping(*each) for each in zip(edges, sizes, strict=True)))
    return found


def _neighbours(rows: slice, tiles: list[Any], first: Codes, second: Codes) -> tuple[Any, Any]:
    links = (tiles[0] != 0) & (first[rows, None] != second)
    across = np.where(links.any(axis=1), links.argmax(axis=1), -1)
    return across, np.where(links.any(axis=0), links.argmax(axis=0) + rows.start, -1)


def _peaks(rows: slice, tiles: list[Floats], columns: Floats) -> tuple[Floats, Floats]:
    logs = tiles[0] + columns
    largest = logs.max(axis=1)
    return largest + np.log(np.exp(logs - largest[:, None]).sum(axis=1)), np.zeros(0)


def _sums(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    mean, *regressors = tiles
    weighted = [mean * regressor for regressor in regressors]
    across, down = np.ones(mean.shape[1]), np.ones(len(mean))
    products = [np.vdot(first, second) for first in weighted for second in regressors]
    by_row = np.array([np.dot(each, across) for each in (mean, *weighted)])
    by_column = [np.dot(down, each) for each in (mean, *weighted)]
    mass = [np.dot(np.abs(each, out=each), across).sum() for each in weighted]
    return by_row, np.concatenate([*by_column, products, mass])


def _there_and_back(
    rows: slice, tiles: list[Floats], effects: Floats, inverse: Floats
) -> tuple[Floats, Floats]:
    return np.zeros(0), np.dot(np.dot(effects, tiles[0].T) * inverse[rows], tiles[0])


def _sample(
    rows: slice, tiles: list[Floats], by_row: Floats, by_column: Floats
) -> tuple[Floats, Floats]:
    (weights,) = tiles
    chances = np.minimum(_SAMPLED * weights * (by_row[rows, None] + by_column), 1)
    cells = np.nonzero(np.random.default_rng(rows.start).random(weights.shape) < chances)
    return np.array([cells[0] + rows.start, cells[1], weights[cells] / chances[cells]]), np.zeros(0)
