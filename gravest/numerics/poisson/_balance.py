"""Matrix scaling to full precision, by the solver that finds PPML's fixed effects."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from gravest._base._errors import ConvergenceError
from gravest._base._threads import single_threaded
from gravest.numerics._kernel import log_sum_by
from gravest.numerics._types import Codes, Floats
from gravest.numerics.absorb._layout import Layout
from gravest.numerics.absorb._structure import choose_absorber
from gravest.numerics.absorb._two_way import DenseTwoWay
from gravest.numerics.effects._graph import Components, Grouping, components

from ._poisson import solve_effects


class Balanced(NamedTuple):
    """Log factors, minus infinity where the total is zero, and the number of unlinked groups."""

    rows: Floats
    columns: Floats
    groups: int


class Scaling(NamedTuple):
    """The linked groups among the rows and columns with a total, and the solver on them.

    That takes the fraction of the logs to use, the totals and a start for the columns.
    """

    groups: Components
    solve: Callable[[float, list[Floats], Floats], Floats]


def balance(
    ends: tuple[Codes, Codes], logs: Floats, totals: tuple[Floats, Floats], start: Any = None
) -> Balanced:
    """Factors with which `exp(row + logs + column)` sums to the totals by row and by column.

    In each linked group, the column factors average zero. `start` are factors that may be close.
    """
    used = [total > 0 for total in totals]
    live = (logs > -np.inf) & used[0][ends[0]] & used[1][ends[1]]
    sides = [
        Grouping((np.cumsum(mask) - 1)[end[live]], int(mask.sum()))
        for mask, end in zip(used, ends, strict=True)
    ]
    absorber = cache(lambda: choose_absorber(sides, int(live.sum())))

    def solve(fraction: float, targets: list[Floats], columns: Floats) -> Floats:
        offset = fraction * logs[live]
        columns = start[1][used[1]] if start is not None and fraction == 1 else columns
        rows = np.log(targets[0]) - log_sum_by(offset + columns[sides[1].codes], *sides[0])
        columns = np.log(targets[1]) - log_sum_by(offset + rows[sides[0].codes], *sides[1])
        cells = absorber().layout.pack(offset)
        return solve_effects(absorber(), np.concatenate(targets), cells, np.append(rows, columns))

    return balance_with(Scaling(components(*sides), solve), totals)


def balance_matrix(kernel: Floats, totals: tuple[Floats, Floats]) -> Balanced:
    """The same for a square array in levels, without listing its cells if all are positive."""
    used = [np.flatnonzero(total > 0) for total in totals]
    table = kernel if all(len(side) == len(kernel) for side in used) else kernel[np.ix_(*used)]
    if not table.min() > 1e-100:
        rows, columns = np.indices(kernel.shape).reshape(2, -1)
        with np.errstate(divide="ignore"):
            return balance((rows, columns), np.log(kernel).ravel(), totals)
    absorber, logs = DenseTwoWay(Layout.table(*table.shape), 0), np.log(table)

    def solve(fraction: float, targets: list[Floats], columns: Floats) -> Floats:
        offset = logs if fraction == 1 else fraction * logs
        scaled = table if fraction == 1 else np.exp(offset)
        rows = targets[0] / (scaled @ np.exp(columns - columns.max()))
        start = np.log(np.append(rows, targets[1] / (rows @ scaled)))
        return solve_effects(absorber, np.concatenate(targets), offset, start)

    groups = Components(1, *(np.zeros(len(side), dtype=np.intp) for side in used))
    return balance_with(Scaling(groups, solve), totals)


def balance_with(scaling: Scaling, totals: tuple[Floats, Floats]) -> Balanced:
    groups, used = scaling.groups, [total > 0 for total in totals]
    targets = [total[mask] for total, mask in zip(totals, used, strict=True)]
    sums = [
        np.bincount(labels, own, groups.total)
        for labels, own in zip(groups[1:], targets, strict=True)
    ]
    if not np.allclose(sums[0], sums[1], rtol=1e-9, atol=0):
        raise _infeasible()
    # Remove the rounding error between the two sides' totals, which no scaling could.
    targets[1] *= (sums[0] / sums[1])[groups.second]
    with single_threaded():
        rows, columns = _grow(scaling, targets)
    centres = np.bincount(groups.second, columns) / np.bincount(groups.second)
    factors = [np.full(len(total), -np.inf) for total in totals]
    factors[0][used[0]], factors[1][used[1]] = (
        rows + centres[groups.first],
        columns - centres[groups.second],
    )
    return Balanced(factors[0], factors[1], groups.total)


def _grow(scaling: Scaling, targets: list[Floats]) -> list[Floats]:
    """A steep kernel can defeat Newton's method from a flat start, so it may be grown in steps."""
    reached, growth, columns = 0.0, 1.0, np.log(targets[1])
    while growth > 1e-3:
        fraction = min(reached + growth, 1.0)
        try:
            effects = scaling.solve(fraction, targets, columns)
        except ConvergenceError:
            growth = (fraction - reached) / 2
            continue
        rows, columns = np.split(effects, [len(targets[0])])
        if fraction == 1:
            return [rows, columns]
        reached = fraction
    raise _infeasible()


def _infeasible() -> ConvergenceError:
    return ConvergenceError(
        "No flows on the passable pairs add up to these totals: some group of places sends more "
        "than the places it can reach receive."
    )
