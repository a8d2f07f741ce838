"""The rows that an estimate uses, and the removal of singletons."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gravest._base._errors import DataError
from gravest._base._messages import Keyword, Message, joined
from gravest._base._threads import in_threads
from gravest.estimation.formula._formula import Interaction
from gravest.numerics._regressors import Regressors
from gravest.numerics._selection import Selection
from gravest.numerics._types import Codes, Floats, Mask
from gravest.numerics.absorb._absorber import Absorber
from gravest.numerics.absorb._residuals import Residuals
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.absorb.slopes._absorber import Sloped
from gravest.numerics.absorb.slopes._exact_fits import Absorbed, exactly_fitted
from gravest.numerics.absorb.slopes._layout import Slopes
from gravest.numerics.effects._effects_rank import EffectsRank, effects_rank
from gravest.numerics.effects._graph import Grouping, Groups, pairwise_groups, renumber

from ._design import Design, Status, is_kept


class Peeled(NamedTuple):
    """Rows of the data that left together, fitted exactly by their levels of factor `axis`."""

    axis: int
    rows: Codes


class Sample:
    """The kept rows of a design. An intercept is held as a fixed effect with one level."""

    def __init__(self, design: Design, status: np.ndarray, peeled: tuple[Peeled, ...] = ()) -> None:
        self.design, self.status, self.peeled = design, status, peeled
        self.specification = design.specification
        self.kept: Mask = is_kept(status)
        self._rows = Selection(self.kept)
        self.n_rows, self.is_whole = self._rows.count, self._rows.is_whole
        self._groupings: dict[Interaction, tuple[Grouping, Codes]] = {}
        self._ranks: dict[frozenset[int], EffectsRank] = {}
        # Set once the regressors are known to be independent, which saves a projection.
        self.full_rank = False

    def for_design(self, design: Design) -> "Sample":
        """For another model with the same data, effects and rows. It shares the structure."""
        twin = copy(self)
        twin.design = design
        twin.specification = design.specification
        twin.full_rank = False
        vars(twin).pop("outcome", None)
        return twin

    def take(self, values: np.ndarray) -> np.ndarray:
        """The kept entries of the last dimension."""
        return self._rows.take(values)

    def positions(self, rows: Codes) -> Codes:
        """Where some of the kept rows stand in the data."""
        if self.is_whole:
            return rows
        dropped = np.flatnonzero(~self.kept)
        return rows + np.searchsorted(dropped - np.arange(len(dropped)), rows, side="right")

    def cells(self, values: Floats) -> Floats:
        """The kept entries as cells of the layout, in an array that may be overwritten."""
        return self.absorber.layout.pack(values, copy=True, among=self._rows)

    def residuals(self, regressors: Regressors) -> Residuals:
        """The kept entries as cells, from which no effects have been removed yet."""
        return Residuals(self.absorber, regressors, self._rows)

    def without(self, rows: Mask, reason: Status) -> "Sample":
        """Drop some of the kept rows."""
        if not rows.any():
            return self
        status = self.status.copy()
        status[self.positions(np.flatnonzero(rows))] = reason
        return Sample(self.design, status, self.peeled)

    def grouping(self, parts: Interaction) -> Grouping:
        return self._renumbered(parts)[0]

    def levels(self, parts: Interaction) -> Codes:
        """Which of the whole data's levels occur in the sample."""
        return self._renumbered(parts)[1]

    def _renumbered(self, parts: Interaction) -> tuple[Grouping, Codes]:
        if parts not in self._groupings:
            codes, size = self.design.factors[parts].grouping
            if self.is_whole:
                self._groupings[parts] = Grouping(codes, size), np.arange(size)
            else:
                self._groupings[parts] = renumber(codes, size, self._rows)
        return self._groupings[parts]

    @cached_property
    def effects(self) -> list[Grouping]:
        formula = self.specification.parsed
        if formula.has_intercept:
            return [Grouping(np.zeros(self.n_rows, dtype=np.intp), 1)]
        return in_threads(self.grouping, formula.effects, self.n_rows)

    @cached_property
    def absorber(self) -> Absorber:
        return self.new_absorber()

    def new_absorber(self) -> Absorber:
        """One whose weights may be set without disturbing a fit."""
        effects = self.specification.parsed.effects
        interacted = {part for parts in effects if len(parts) > 1 for part in parts}
        places = [self.grouping((part,)) for part in sorted(interacted) if len(effects) == 3]
        plain = choose_absorber(self.effects, self.n_rows, places, self.components)
        return Sloped(plain, self.effects, self.varying) if self.varying else plain

    @cached_property
    def varying(self) -> list[Slopes]:
        """One for each factor that has slopes."""
        formula = self.specification.parsed
        axes = {parts: axis for axis, parts in enumerate(formula.effects)}
        return [
            Slopes(
                self.grouping(each), self.take(self.design.slope_variables(each)), axes.get(each)
            )
            for each in dict.fromkeys(slope.parts for slope in formula.varying)
        ]

    @property
    def absorbs_dummies_only(self) -> bool:
        """Whether `effects` describe all that the absorber removes."""
        return sum(effect.size for effect in self.effects) == self.absorber.layout.n_levels

    @cached_property
    def components(self) -> Groups:
        return pairwise_groups(self.effects)

    def rank_of(self, axes: Sequence[int]) -> EffectsRank:
        """The rank of the dummies of these effects."""
        if (key := frozenset(axes)) not in self._ranks:
            self._ranks[key] = effects_rank(self.effects, axes, self.components)
        return self._ranks[key]

    @cached_property
    def outcome(self) -> Floats:
        return self.take(self.design.outcome)

    @cached_property
    def weights(self) -> Floats | None:
        return None if self.design.weights is None else self.take(self.design.weights)

    @cached_property
    def offset(self) -> Floats | None:
        return None if self.design.offset is None else self.take(self.design.offset)

    @property
    def singleton_rows(self) -> Codes:
        """Positions in the data of the singletons, in order of removal."""
        return np.concatenate([np.empty(0, dtype=np.intp), *(each.rows for each in self.peeled)])

    @property
    def frequencies(self) -> Floats | None:
        return self.weights if self.specification.weights_type == "fweights" else None

    @property
    def nobs(self) -> int:
        return self.n_rows if self.frequencies is None else round(self.frequencies.sum())

    def weighted(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def require_rows(self) -> None:
        if not self.n_rows:
            hint = Message(
                "The fixed effects fit singletons exactly, so use fewer effects. {} keeps those "
                "rows, but they say nothing about the coefficients.",
                Keyword("keep_singletons", True),
            )
            problem = f"No row is left to estimate on: {tally(count_dropped(self.status))}."
            raise DataError(joined([problem, hint if Status.SINGLETON in self.status else ""]))


def count_dropped(status: np.ndarray) -> dict[Status, int]:
    counts = np.bincount(status[~is_kept(status)], minlength=len(Status))
    return {each: int(counts[each]) for each in Status}


def tally(counts: dict[Status, int]) -> str:
    return ", ".join(f"{count:,} {each.reason}" for each, count in counts.items() if count)


def drop_singletons(sample: Sample) -> Sample:
    """Drop rows that are alone in a level, until none is. They carry no information on slopes."""
    if sample.varying:
        return _drop_exactly_fitted(sample)
    if not sample.specification.parsed.effects:
        return sample
    frequencies = sample.frequencies
    if all(_has_two_rows_everywhere(each) for each in sample.effects):
        return sample
    counts = [np.bincount(e.codes, frequencies, minlength=e.size) for e in sample.effects]
    if not any((count == 1).any() for count in counts):
        return sample
    alive, positions = np.ones(sample.n_rows, dtype=bool), np.flatnonzero(sample.kept)
    # A level's sum of row numbers names its last row, so long chains need no further passes.
    row_numbers = np.arange(sample.n_rows, dtype=np.float64)
    row_sums = [np.bincount(e.codes, row_numbers, minlength=e.size) for e in sample.effects]
    peeled: list[Peeled] = []
    while any((count == 1).any() for count in counts):
        for axis, count in enumerate(counts):
            rows = row_sums[axis][count == 1].astype(np.intp)
            alive[rows] = False
            peeled.append(Peeled(axis, positions[rows]))
            for effect, tallies, sums in zip(sample.effects, counts, row_sums, strict=True):
                np.subtract.at(tallies, effect.codes[rows], 1)
                np.subtract.at(sums, effect.codes[rows], rows)
    smaller = sample.without(~alive, Status.SINGLETON)
    smaller.peeled, smaller.full_rank = tuple(peeled), sample.full_rank
    return smaller


def _drop_exactly_fitted(sample: Sample) -> Sample:
    """With slopes, a level's rows are singletons if it has as many parameters as rows."""
    factors = [Absorbed(each, np.empty((0, sample.n_rows)), True) for each in sample.effects]
    for factor, variables, axis in sample.varying:
        if axis is None:
            factors.append(Absorbed(factor, variables, False))
        else:
            factors[axis] = Absorbed(factor, variables, True)
    leaving, peeled = np.zeros(sample.n_rows, dtype=bool), []
    for position, rows in exactly_fitted(factors, sample.frequencies):
        leaving[rows] = True
        peeled.append(Peeled(position, sample.positions(rows)))
    smaller = sample.without(leaving, Status.SINGLETON)
    smaller.peeled, smaller.full_rank = tuple(peeled), sample.full_rank
    return smaller


def _has_two_rows_everywhere(effect: Grouping) -> bool:
    """A quick proof, from a sample of the rows, that no level is a singleton."""
    stride = len(effect.codes) // (40 * effect.size) | 1
    return stride > 1 and bool(np.bincount(effect.codes[::stride], minlength=effect.size).min() > 1)
