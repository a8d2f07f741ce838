"""Give every level of every fixed effect a value, and fix their normalisation."""

from itertools import combinations

import numpy as np

from gravest.estimation.sample._design import Status
from gravest.estimation.sample._sample import Sample
from gravest.numerics._graph import Components, Grouping, components
from gravest.numerics._types import Floats

from ._solution import Solution

NORMALIZATION = (
    "Every fixed effect after the first averages zero over its finite levels, within each "
    "connected group that it forms with an earlier one; the first carries the constant."
)
_MAX_CENTRING_ROUNDS = 1_000


def recover_effects(solution: Solution) -> tuple[list[Floats], dict[tuple[int, int], Components]]:
    """Values for all the data's levels, and the connected groups of each pair of effects.

    A singleton gets the value that fits its row, a level whose flows are all zero minus
    infinity, and a level with no usable row NaN.
    """
    sample, design = solution.sample, solution.sample.design
    if not sample.specification.parsed.effects:
        return [], {}
    rows = sample.singleton_rows
    index = design.outcome[rows]
    if sample.specification.is_exponential:
        index = np.log(index)
    index -= solution.slopes @ design.regressors.take(rows, axis=1)[solution.kept]
    if design.offset is not None:
        index -= design.offset[rows]
    values = extend_effects(sample, solution.effects, index)
    groups = connected_groups(sample, values)
    _centre(values, groups)
    zeros = np.flatnonzero(~sample.kept)
    zeros = zeros[np.isin(sample.status[zeros], [Status.SEPARATED, Status.LOG_OF_ZERO])]
    for value, factor in zip(values, design.effects, strict=True):
        levels = factor.codes[zeros]
        value[levels[np.isnan(value[levels])]] = -np.inf
    return values, groups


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
    for _ in range(_MAX_CENTRING_ROUNDS):
        moved = 0.0
        for (earlier, later), found in reversed(groups.items()):
            finite = found.second >= 0
            members = found.second[finite]
            means = np.bincount(members, values[later][finite]) / np.bincount(members)
            values[later] -= means[found.second]
            values[earlier] += means[found.first]
            moved = max(moved, float(np.abs(means).max()))
        if moved < 1e-11:
            return
