"""Give every level of every fixed effect a value, and fix their normalisation."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from gravest._base._threads import single_threaded
from gravest.estimation.sample._design import Design, Status, is_kept
from gravest.estimation.sample._perfect_prediction import unanimous_levels
from gravest.estimation.sample._sample import Sample
from gravest.numerics._types import Floats
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.effects._graph import Components, Grouping, components

from ._solution import Solution
from ._varying import extend_with_slopes

NORMALIZATION = (
    "Every fixed effect after the first averages zero over its finite levels, within each "
    "connected group that it forms with an earlier one; the first carries the constant."
)


class EffectTables(Mapping[str, pd.DataFrame]):
    """A table for each fixed effect, with `value` and `component` for all the data's levels.

    A singleton gets the value that fits its row, a level whose flows are all zero minus infinity,
    and a level with no usable row NaN. They are normalised when they are first asked for. The
    varying slopes' tables come last, and have zero for a slope that no row bears on.
    """

    def __init__(self, solution: Solution) -> None:
        sample = solution.sample
        formula = sample.specification.parsed
        factors = {name: sample.design.factors[parts] for name, parts in formula.tables.items()}
        self._labels = {name: factor.labels for name, factor in factors.items()}
        self._axes = [formula.factors.index(parts) for parts in formula.tables.values()]
        self._intercepts = len(formula.effects)
        self._values = _raw_values(solution) if factors else []
        self.groups = connected_groups(sample, self._values)
        dropped = np.flatnonzero(~sample.kept)
        zeros = dropped[np.isin(sample.status[dropped], [Status.SEPARATED, Status.LOG_OF_ZERO])]
        if sample.specification.is_binary:
            _mark_certain_levels(sample.design, self._values)
            return
        for place, (values, factor) in enumerate(zip(self._values, factors.values(), strict=True)):
            has_zero = np.zeros(len(values), dtype=bool)
            has_zero[factor.codes[zeros]] = True
            values[has_zero & np.isnan(values)] = -np.inf if place < self._intercepts else 0

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._labels)

    def __len__(self) -> int:
        return len(self._labels)

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        values, tables = [each.copy() for each in self._values], {}
        with single_threaded():
            _centre(values[: self._intercepts], self.groups)
        for axis, own, (name, labels) in zip(self._axes, values, self._labels.items(), strict=True):
            component = np.where(np.isfinite(own), 0, -1)
            if self.groups and axis < self._intercepts:
                component = self.groups[0, axis].second if axis else self.groups[0, 1].first
            columns = {"value": own, "component": component}
            tables[name] = pd.DataFrame(columns, labels, copy=False)
        return tables


def _mark_certain_levels(design: Design, values: list[Floats]) -> None:
    """In a binary model, a level with only ones is plus infinity."""
    usable = is_kept(design.status)
    effects = [Grouping(factor.codes[usable], len(factor.labels)) for factor in design.effects]
    found = unanimous_levels(effects, design.outcome[usable])
    for own, signs in zip(values, found.signs, strict=True):
        own[signs != 0] = np.inf * signs[signs != 0]


def _raw_values(solution: Solution) -> list[Floats]:
    sample, design = solution.sample, solution.sample.design
    rows = sample.singleton_rows
    index = design.outcome[rows]
    if sample.specification.is_exponential:
        index = np.log(index)
    index -= solution.slopes @ design.regressors.at(rows)[solution.kept]
    if design.offset is not None:
        index -= design.offset[rows]
    extend = extend_with_slopes if design.varying else extend_effects
    return extend(sample, solution.effects, index)


def extend_effects(
    sample: Sample, effects: Floats, singleton_sums: Floats, free: Floats | None = None
) -> list[Floats]:
    """Carry effects on the sample over to the singletons, whose rows must reach given sums.

    Levels that even those rows leave open take their value from `free`, or else zero.
    """
    factors = sample.design.effects
    values = [np.full(len(factor.labels), np.nan) for factor in factors]
    blocks = sample.absorber.layout.blocks
    for value, parts, block in zip(
        values, sample.specification.parsed.effects, blocks, strict=False
    ):
        value[sample.levels(parts)] = effects[block]
    end = len(singleton_sums)
    # In reverse order of removal, each row's own level is the last one that is unknown.
    for own, rows in reversed(sample.peeled):
        start = end - len(rows)
        remainder = singleton_sums[start:end].copy()
        for axis, (value, factor) in enumerate(zip(values, factors, strict=True)):
            levels = factor.codes[rows]
            if axis != own:
                unknown = np.isnan(value[levels])
                value[levels[unknown]] = 0 if free is None else free[axis, start:end][unknown]
                remainder -= value[levels]
        values[own][factors[own].codes[rows]] = remainder
        end = start
    return values


def connected_groups(sample: Sample, values: list[Floats]) -> dict[tuple[int, int], Components]:
    """For each pair of effects, the groups of levels that rows link (-1: no value)."""
    formula, factors = sample.specification.parsed, sample.design.effects
    singletons = sample.singleton_rows
    groups = {}
    for pair in combinations(range(len(factors)), 2):
        inside = sample.components(*pair)
        has_value = np.isfinite(np.concatenate([values[axis] for axis in pair]))
        if not len(singletons):
            labels = np.zeros(len(has_value), dtype=np.intp)
            labels[has_value] = np.concatenate(inside[1:])
            groups[pair] = _by_size(labels, has_value, len(values[pair[0]]))
            continue
        # Join each level of the sample to one level of its group, then add the singletons.
        ends = []
        for axis, labels, others in zip(pair, inside[1:], inside[:0:-1], strict=True):
            levels = sample.levels(formula.effects[axis])
            leader = np.zeros(inside.total, dtype=np.intp)
            leader[labels] = levels
            own = [levels, leader[others]]
            edges = own if axis == pair[0] else own[::-1]
            codes = np.concatenate([*edges, factors[axis].codes[singletons]])
            ends.append(Grouping(codes, len(values[axis])))
        whole = components(*ends)
        labels = np.concatenate(whole[1:])
        groups[pair] = _by_size(labels, has_value, len(whole.first))
    return groups


def normalise(values: list[Floats], labels: np.ndarray) -> Components:
    """Centre two effects in place, given the group of each of their levels, and number those."""
    groups = _by_size(labels, np.isfinite(np.concatenate(values)), len(values[0]))
    _centre(values, {(0, 1): groups})
    return groups


def _by_size(labels: np.ndarray, has_value: np.ndarray, n_first: int) -> Components:
    """Number the groups from the largest down; among equals, by their first level."""
    _, firsts, codes, sizes = np.unique(
        labels[has_value], return_index=True, return_inverse=True, return_counts=True
    )
    numbers = np.full(len(labels), -1)
    numbers[has_value] = np.argsort(np.lexsort((firsts, -sizes)))[codes]
    return Components(len(sizes), numbers[:n_first], numbers[n_first:])


def _centre(values: list[Floats], groups: dict[tuple[int, int], Components]) -> None:
    """From the last effect on, move to the earlier ones all that its groups with them explain."""
    for later in reversed(range(1, len(values))):
        found = [groups[earlier, later] for earlier in range(later)]
        finite = found[0].second >= 0
        members = [Grouping(each.second[finite], each.total) for each in found]
        absorber = choose_absorber(members, int(finite.sum()))
        absorber.set_weights(absorber.layout.unit_weights())
        cells = absorber.layout.pack(values[later][None, finite])
        means = absorber.partial_out(cells)[0]
        values[later][finite] = absorber.layout.unpack(cells)[0]
        for earlier, (each, block) in enumerate(zip(found, absorber.layout.blocks, strict=True)):
            values[earlier] += means[block][each.first]
