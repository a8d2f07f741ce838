"""Matrix scaling to full precision, by the solver that finds PPML's fixed effects."""

from typing import NamedTuple

import numpy as np

from gravest._errors import ConvergenceError

from ._graph import Grouping, components
from ._kernel import log_sum_by
from ._poisson import solve_effects
from ._structure import choose_absorber
from ._threads import single_threaded
from ._types import Codes, Floats


class Balanced(NamedTuple):
    """Log factors, minus infinity where the total is zero, and the number of unlinked groups."""

    rows: Floats
    columns: Floats
    groups: int


def balance(ends: tuple[Codes, Codes], logs: Floats, totals: tuple[Floats, Floats]) -> Balanced:
    """Factors with which `exp(row + logs + column)` sums to the totals by row and by column.

    In each linked group, the column factors average zero.
    """
    used = [total > 0 for total in totals]
    live = (logs > -np.inf) & used[0][ends[0]] & used[1][ends[1]]
    sides = [
        Grouping((np.cumsum(mask) - 1)[end[live]], int(mask.sum()))
        for mask, end in zip(used, ends, strict=True)
    ]
    targets = [total[mask] for total, mask in zip(totals, used, strict=True)]
    groups = components(*sides)
    sums = [
        np.bincount(labels, own, groups.total)
        for labels, own in zip(groups[1:], targets, strict=True)
    ]
    if not np.allclose(sums[0], sums[1], rtol=1e-9, atol=0):
        raise _infeasible()
    # Remove the rounding error between the two sides' totals, which no scaling could.
    targets[1] *= (sums[0] / sums[1])[groups.second]
    with single_threaded():
        rows, columns = _solve(sides, logs[live], targets)
    centres = np.bincount(groups.second, columns) / np.bincount(groups.second)
    factors = [np.full(len(total), -np.inf) for total in totals]
    factors[0][used[0]], factors[1][used[1]] = (
        rows + centres[groups.first],
        columns - centres[groups.second],
    )
    return Balanced(factors[0], factors[1], groups.total)


def _solve(sides: list[Grouping], logs: Floats, targets: list[Floats]) -> list[Floats]:
    """A steep kernel can defeat Newton's method from a flat start, so it may be grown in steps."""
    absorber = choose_absorber(sides, len(logs))
    reached, growth, columns = 0.0, 1.0, np.log(targets[1])
    while growth > 1e-3:
        fraction = min(reached + growth, 1.0)
        offset = fraction * logs
        rows = np.log(targets[0]) - log_sum_by(offset + columns[sides[1].codes], *sides[0])
        start = np.log(targets[1]) - log_sum_by(offset + rows[sides[0].codes], *sides[1])
        try:
            effects = solve_effects(
                absorber,
                np.concatenate(targets),
                absorber.layout.pack(offset),
                np.append(rows, start),
            )
        except ConvergenceError:
            growth = (fraction - reached) / 2
            continue
        rows, columns = np.split(effects, [len(rows)])
        if fraction == 1:
            return [rows, columns]
        reached = fraction
    raise _infeasible()


def _infeasible() -> ConvergenceError:
    return ConvergenceError(
        "No flows on the passable pairs add up to these totals: some group of places sends more "
        "than the places it can reach receive."
    )
