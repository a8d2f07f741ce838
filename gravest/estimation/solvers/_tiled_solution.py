"""PPML on a tiled sample: the solution, its covariance and its measures of fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gravest._base._errors import OptionError
from gravest.data.flows._tiled_table import TiledTable
from gravest.estimation._error_types import Clustered, CovarianceType, Iid, Robust
from gravest.estimation.formula._formula import Interaction
from gravest.estimation.inference._covariance import (
    Covariance,
    clustered,
    iid_covariance,
    repaired,
    robust,
    sum_by,
)
from gravest.estimation.sample._tiled_sample import TiledSample
from gravest.estimation.sample._tiled_terms import end_column
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._types import Floats
from gravest.numerics.effects._graph import Grouping, cross
from gravest.numerics.poisson._newton import Optimum
from gravest.numerics.poisson._tiled_poisson import Positives, TiledProblem, TiledTwoWay, linear
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import Constant, Tiled

from ._statistics import complete_statistics, poisson_measures


@dataclass(frozen=True, eq=False)
class TiledMean:
    """`effects` are by location, for origins and for destinations; minus infinity if none."""

    sample: TiledSample
    kept: list[int]
    slopes: Floats
    effects: tuple[Floats, Floats]

    @property
    def index(self) -> Tiled:
        """The log mean without the effects, whether or not a pair is in the sample."""
        regressors = [self.sample.regressors[column] for column in self.kept]
        return linear(self.slopes, regressors, self.sample.offset)

    @property
    def logs(self) -> Tiled:
        """The log mean on the table of the kept pairs; minus infinity in its other cells."""
        pairs = self.sample.kept
        terms = pairs.spread(0, self.effects[0]), pairs.spread(1, self.effects[1])
        return pairs.within_table(self.index + terms[0] + terms[1], -np.inf)

    @property
    def outcome(self) -> Tiled:
        sample = self.sample
        return sample.flows.restricted(sample.kept).values("flow")

    def statistics(self) -> dict[str, float]:
        sample, pairs = self.sample, self.sample.kept
        skeleton, offset = sample.skeleton, pairs.within_table(sample.offset, -np.inf)
        flows, ends = skeleton.outcome, [skeleton.take(end) for end in sample.ends]
        null = 0 * flows if skeleton.offset is None else skeleton.offset - skeleton.offset.max()
        shift = 0.0 if skeleton.offset is None else float(skeleton.offset.max())
        total, squares, base = over_tiles(
            _moments, [np.exp(self.logs), np.exp(offset - shift)], pairs.table
        )[1]
        logs, count = self.logs.at(*ends), len(pairs)
        measures = poisson_measures(flows, 1.0, logs, total, null + np.log(flows.sum() / base))
        covariance = flows @ np.exp(logs) - flows.sum() * total / count
        spreads = (flows @ flows - flows.sum() ** 2 / count) * (squares - total**2 / count)
        with np.errstate(all="ignore"):
            return complete_statistics(
                measures | {"r2": covariance**2 / spreads}, skeleton, len(self.kept)
            )


@dataclass(frozen=True, eq=False)
class TiledSolution:
    mean: TiledMean
    optimum: Optimum
    partialled: list[Tiled]

    def covariance(self) -> Covariance:
        sample, kept = self.mean.sample, self.mean.kept
        skeleton, kind = sample.skeleton, sample.design.specification.covariance
        if not kept:
            return Covariance(np.empty((0, 0)), np.inf, kind.describe())
        bread, names = invert(self.optimum.hessian), [sample.design.terms[n] for n in kept]
        if isinstance(kind, Iid):
            return iid_covariance(skeleton, len(kept), bread, None)
        residuals = self.mean.outcome - np.exp(self.mean.logs)
        scores = [residuals * each for each in self.partialled]
        by_row, summed = over_tiles(_scores, scores, sample.kept.table)
        by_column, by_cell = np.split(summed, [summed.shape[1] - len(kept)], axis=1)
        if isinstance(kind, Robust):
            sandwich = robust(bread @ by_cell @ bread, skeleton, len(kept))
            return repaired(sandwich, names, kind)

        def meat(ways: tuple[Interaction, ...]) -> tuple[Floats, int]:
            sides = self._groups(ways)
            if sides[0] is None or sides[1] is None:
                axis = int(sides[0] is None)
                sums = sum_by((by_row, by_column)[axis], sides[axis])
                middle, count = cross_product(sums), sums.shape[1]
            elif all(side.size == len(side.codes) for side in sides):
                middle, count = by_cell, len(sample.kept)
            else:
                held = sample.kept.within_table(Constant(1.0, sample.kept.shape), 0.0)
                middle = cross_product(np.array([self._by_block(each, sides) for each in scores]))
                count = int(np.count_nonzero(self._by_block(held, sides)))
            return bread @ middle @ bread, count

        assert isinstance(kind, Clustered)
        return repaired(clustered(kind, meat, skeleton, len(kept)), names, kind)

    def _groups(self, ways: tuple[Interaction, ...]) -> list[Any]:
        """The clusters of the table's rows and of its columns, or None for a side with none."""
        sample = self.mean.sample
        skeleton, sides = sample.skeleton, list[Any]([None, None])
        for name in dict.fromkeys(name for parts in ways for name in parts):
            axis, grouping = end_column(sample.flows, name).axis, skeleton.grouping((name,))  # type: ignore[union-attr]
            by_place = np.zeros(sample.kept.size, dtype=np.intp)
            by_place[skeleton.take(sample.ends[axis])] = grouping.codes
            own: Any = Grouping(by_place[sample.kept.table[axis]], grouping.size)
            sides[axis] = own if sides[axis] is None else cross(sides[axis], own)
        return sides

    def _by_block(self, values: Tiled, sides: list[Grouping]) -> Floats:
        pairs, coarse = self.mean.sample.kept, int(sides[1].size < sides[0].size)
        members = np.zeros((sides[coarse].size, pairs.size))
        members[sides[coarse].codes, pairs.table[coarse]] = 1
        sums = values.product(members, 1 - coarse, pairs.table)[:, pairs.table[1 - coarse]]
        return sum_by(sums, sides[1 - coarse]).ravel()


def require_tiled_errors(kind: CovarianceType, flows: TiledTable) -> None:
    if type(kind) in (Iid, Robust):
        return
    if type(kind) is Clustered:
        ends = [[end_column(flows, name) for name in parts] for parts in kind.ways]
        if all(all(way) and len({column.axis for column in way}) == 1 for way in ends):  # type: ignore[union-attr]
            return
    raise OptionError(
        f"On tiled pairs, standard errors cannot be {kind.describe()}. They may be iid, hetero, or "
        "clustered by origin, destination or columns from join_locations."
    )


def solve_tiles(sample: TiledSample, start: TiledMean | None = None) -> TiledSolution:
    pairs, positives = sample.solved, sample.positives
    kept = sample.independent() if start is None else start.kept
    absorber = TiledTwoWay(pairs.table, pairs.shape)
    origins, destinations = (
        (np.cumsum(side) - 1)[positives.take(end)]
        for side, end in zip((pairs.origins, pairs.destinations), sample.ends, strict=True)
    )
    outcome, centres = positives.outcome, sample.centres[kept]
    regressors = positives.take(sample.design.regressors.to_array()[kept]) - centres[:, None]
    problem = TiledProblem(
        absorber,
        [sample.centred(column) for column in kept],
        pairs.within_table(sample.offset, -np.inf),
        np.concatenate([np.bincount(end, outcome) for end in (origins, destinations)]),
        Positives((origins, destinations), outcome, regressors),
    )
    if start is None:
        optimum = problem.optimum()
    else:
        known = [values[side] for values, side in zip(start.effects, pairs.table, strict=True)]
        known[0] += start.slopes @ centres
        optimum = problem.optimum((start.slopes, np.concatenate(known)))
    effects = np.full((2, pairs.size), -np.inf)
    for values, side, block in zip(effects, pairs.table, absorber.layout.blocks, strict=True):
        values[side] = optimum.effects[block]
    effects[0] -= optimum.slopes @ centres
    mean = TiledMean(sample, kept, optimum.slopes, (effects[0], effects[1]))
    return TiledSolution(mean, optimum, problem.partialled())


def _moments(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    mean, null = tiles
    return np.zeros(0), np.array([mean.sum(), np.vdot(mean, mean), null.sum()])


def _scores(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    products = [[np.vdot(first, second) for second in tiles] for first in tiles]
    by_row, by_column = (np.array([tile.sum(axis=axis) for tile in tiles]) for axis in (1, 0))
    return by_row, np.hstack([by_column, products])
