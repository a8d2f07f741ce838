"""The pairs that an estimate on tiled flows uses: missing values, separation and singletons."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._memory import require_memory
from gravest._base._messages import Message, Remedy
from gravest.data.flows._table import ENDS, require_distances
from gravest.data.flows._tiled_table import TiledTable
from gravest.estimation._specification import Specification
from gravest.numerics._pairs import TiledPairs
from gravest.numerics._rank import Sizes, rank_of_products
from gravest.numerics._types import Codes, Floats
from gravest.numerics.effects._graph import Components, Groups
from gravest.numerics.poisson._tiled_poisson import gram_within
from gravest.numerics.tiles._passes import over_tiles
from gravest.numerics.tiles._tiled import Constant, Tiled

from ._design import Design, Status, build_design, is_kept
from ._partial import find_dependences
from ._sample import Sample
from ._tiled_terms import incomplete_pairs, offset_of, regressors_of

# A mean of this many standard deviations costs the sums of squares six digits.
_FAR_FROM_ZERO = 1e3


class Skeleton(Sample):
    """The positive flows. They hold every level, so with the `size` of the whole sample and its
    number of linked `groups`, they serve the small-sample corrections.
    """

    size: int
    groups: int

    @property
    def nobs(self) -> int:
        return self.size

    @cached_property
    def components(self) -> Groups:
        return lambda first, second: Components(self.groups, np.empty(0, int), np.empty(0, int))


@dataclass(frozen=True, eq=False)
class TiledSample:
    """Of the flows' pairs: those that are `complete`, those of these that are not separated
    and so are `solved`, and those of these that are `kept`, not being singletons.

    Singletons fit exactly, so solving with them changes nothing and gives them their effects.
    `design` is of the positive flows, and `groups` are linked locations, for each end.
    """

    flows: TiledTable
    design: Design
    regressors: list[Tiled]
    offset: Tiled
    complete: TiledPairs
    solved: TiledPairs
    kept: TiledPairs
    groups: tuple[Codes, Codes]

    @property
    def ends(self) -> tuple[Codes, Codes]:
        """Of the design's rows."""
        return _ends(self.design)

    @cached_property
    def positives(self) -> Sample:
        return Sample(self.design, self.design.status)

    @cached_property
    def skeleton(self) -> Skeleton:
        inside = self.kept.origins[self.ends[0]] & self.kept.destinations[self.ends[1]]
        lone = is_kept(self.design.status) & ~inside
        skeleton = Skeleton(self.design, np.where(lone, Status.SINGLETON, self.design.status))
        skeleton.size = len(self.kept)
        skeleton.groups = len(np.unique(self.groups[0][self.kept.origins]))
        return skeleton

    @property
    def dropped(self) -> dict[Status, tuple[TiledPairs, TiledPairs]]:
        """For each reason, the pairs before and after it."""
        stages = [self.flows.pairs, self.complete, self.solved, self.kept]
        reasons = Status.MISSING, Status.SEPARATED, Status.SINGLETON
        return {reason: (stages[n], stages[n + 1]) for n, reason in enumerate(reasons)}

    def within_groups(self, pairs: TiledPairs) -> TiledPairs:
        """Without the pairs between two groups that no flow links."""
        if max(labels.max() for labels in self.groups) <= 0:
            return pairs
        first, second = (pairs.spread(axis, labels) for axis, labels in enumerate(self.groups))
        return pairs.only((first == second) | (first < 0) | (second < 0))

    @cached_property
    def centres(self) -> Floats:
        """The means of the regressors that are far from zero. Others are spared the subtraction."""
        values = self.positives.take(self.design.regressors.to_array())
        means = values.mean(axis=1)
        return np.where(np.abs(means) > _FAR_FROM_ZERO * values.std(axis=1), means, 0.0)

    def centred(self, column: int) -> Tiled:
        """A regressor less its centre, on the table of the solved pairs."""
        values = self.regressors[column]
        centre = float(self.centres[column])
        return self.solved.within_table(values - centre if centre else values, 0.0)

    def independent(self) -> list[int]:
        """The regressors to keep. One that only zeros identify could separate them."""
        kept, dependences = find_dependences(self.positives)
        if dependences:
            held = self.solved.within_table(Constant(1.0, self.solved.shape), 0.0)
            columns = [self.centred(column) for column in range(len(self.regressors))]
            gram, spread = gram_within(columns, held, self.solved.table)
            overall = rank_of_products(gram, Sizes(spread, len(self.solved) * self.centres**2)).kept
            if doubtful := [self.design.terms[n] for n in overall if n not in kept]:
                raise DataError(
                    f"Among the positive flows, {listing(doubtful)} is collinear with the other "
                    "terms and the fixed effects, so it may separate zeros. On tiled pairs, leave "
                    "the term out, or filter out the pairs on which it rules out any flow."
                )
        return kept


def select_tiles(specification: Specification, flows: TiledTable) -> TiledSample:
    _require_gravity(specification, flows)
    if "distance" in specification.columns:
        require_distances(flows, own="distance" in specification.needed)
    regressors, offset = regressors_of(specification, flows), offset_of(specification, flows)
    gaps = incomplete_pairs(specification, flows)
    rows = flows.positive_cells()
    if not len(rows[0]):
        raise DataError("No row is left to estimate on: all flows are zero.")
    terms = specification.parsed.exogenous.terms
    named = {f"The term {term}": each for term, each in zip(terms, regressors, strict=True)}
    complete = _complete(flows, gaps, named | {"The offset, or the log exposure,": offset})
    design = build_design(specification, flows.rows(*rows, only=specification.columns))
    positives = Sample(design, design.status)
    solved, groups = _without_separated(complete, positives)
    kept = solved if specification.keep_singletons else _without_singletons(solved)
    if not len(kept):
        raise DataError("No row is left to estimate on: all are singletons or separated.")
    return TiledSample(flows, design, regressors, offset, complete, solved, kept, groups)


def _require_gravity(specification: Specification, flows: TiledTable) -> None:
    formula = specification.parsed
    if formula.varying:
        problem = f"The {len(flows):,} pairs exceed the memory budget, and varying slopes need"
        remedy = "Keep nearer pairs, or raise the budget with"
        raise OptionError(Message("{} a row for each. {} {}.", problem, remedy, Remedy.MORE_MEMORY))
    if (
        specification.estimator != "ppml"
        or formula.outcome_name != "flow"
        or set(formula.effects) != {(end,) for end in ENDS}
        or specification.weights
    ):
        raise OptionError(
            Message(
                "The {} pairs exceed the memory budget, and tile by tile gravest estimates only "
                "unweighted PPML of 'flow ~ ... | origin + destination'. For logs or gamma, use "
                "{}. Otherwise keep nearer pairs, or raise the budget with {}.",
                f"{len(flows):,}",
                Remedy.POSITIVE_FLOWS,
                Remedy.MORE_MEMORY,
            )
        )


def _ends(design: Design) -> tuple[Codes, Codes]:
    origins, destinations = (design.frame[end].array.codes.astype(np.intp) for end in ENDS)
    return origins, destinations


def _complete(flows: TiledTable, gaps: Any, terms: dict[str, Tiled]) -> TiledPairs:
    pairs = flows.pairs
    # One pass usually shows that nothing is amiss.
    if not pairs.first(
        reduce(np.logical_or, [~np.isfinite(each) for each in terms.values()], gaps)
    ):
        return pairs
    for subject, values in terms.items():
        if found := flows.first(~np.isfinite(values) & ~gaps):
            raise DataError(
                f"{subject} is infinite or undefined in {found.pairs}, first from {found.first}. "
                "The usual cause is the log of a zero or negative value: change or drop such pairs."
            )
    return pairs.only(~gaps)


def _without_separated(
    pairs: TiledPairs, positives: Sample
) -> tuple[TiledPairs, tuple[Codes, Codes]]:
    """Levels with no positive flow go, and zeros on no cycle between groups of positive flows."""
    found, ends = positives.components(0, 1), _ends(positives.design)
    order = [ENDS.index(parts[0]) for parts in positives.specification.parsed.effects]
    labels = np.full((2, pairs.size), -1)
    for axis, own, effect in zip(order, found[1:], positives.effects, strict=True):
        labels[axis, positives.take(ends[axis])] = own[effect.codes]
    pairs = pairs.among(labels[0] >= 0, labels[1] >= 0)
    if found.total == 1:
        return pairs, (labels[0], labels[1])
    require_memory(
        20 * found.total * pairs.size, "Checking for separation", "Use larger locations."
    )
    origins, destinations = pairs.table
    order_of = np.argsort(labels[1, destinations], kind="stable")
    starts = np.searchsorted(labels[1, destinations[order_of]], np.arange(found.total))
    held = pairs.within_table(Constant(1.0, pairs.shape), 0.0)
    heads, rows = np.nonzero(
        over_tiles(_reached, [held], [origins, destinations[order_of]], starts)[0]
    )
    edges = np.ones(len(rows), dtype=bool), (labels[0, origins[rows]], heads)
    graph = sparse.coo_array(edges, shape=(found.total,) * 2).tocsr()
    count, strong = csgraph.connected_components(graph, connection="strong")
    labels = np.append(strong, -1)[labels]
    if count > 1:
        pairs = pairs.only(pairs.spread(0, labels[0]) == pairs.spread(1, labels[1]))
    return pairs, (labels[0], labels[1])


def _reached(rows: slice, tiles: list[np.ndarray], starts: Codes) -> tuple[np.ndarray, Floats]:
    return np.logical_or.reduceat(tiles[0] > 0, starts, axis=1).T, np.zeros(0)


def _without_singletons(pairs: TiledPairs) -> TiledPairs:
    while pairs.origins.any() and pairs.destinations.any():
        origins, destinations = (count > 1 for count in pairs.counts)
        if (origins == pairs.origins).all() and (destinations == pairs.destinations).all():
            return pairs
        pairs = pairs.among(origins, destinations)
    return replace(pairs, where=None)


def witness(sample: TiledSample) -> Sample:
    """The positive flows, and one row, held out, for each location: all that predicting needs."""
    flows, specification = sample.flows, sample.design.specification
    every = np.arange(flows.pairs.size)
    extra = flows.rows(every, every, only=specification.columns)
    frame = pd.concat([sample.design.frame, extra], ignore_index=True)
    status = np.append(sample.design.status, np.full(len(extra), Status.MISSING, np.int8))
    return Sample(build_design(specification, frame, status), status)
