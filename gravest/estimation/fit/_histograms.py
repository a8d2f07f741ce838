"""Sums of a fit's observations over many narrow bins of a variable, for plots to merge."""

from typing import NamedTuple

import numpy as np

from gravest.estimation.solvers._solution import Solution
from gravest.estimation.solvers._tiled_solution import TiledMean
from gravest.numerics._types import Floats
from gravest.numerics.tiles._passes import over_tiles

_BINS = 10_000


class Histogram(NamedTuple):
    """By bin: the rows, their working weights, the variable times those, the rows' own weights,
    and the outcome and the mean times those.
    """

    rows: Floats
    mass: Floats
    moment: Floats
    weight: Floats
    outcome: Floats
    mean: Floats


def histogram(solution: Solution, values: Floats, as_ratios: bool = False) -> Histogram:
    """`as_ratios` divides the outcome and the mean by the mean."""
    sample = solution.sample
    weights = sample.weighted(np.ones(sample.n_rows))
    mass = weights if solution.working_weights is None else solution.working_weights
    scale = weights / solution.mean if as_ratios else weights
    columns = None, mass, values * mass, weights, sample.outcome * scale, solution.mean * scale
    codes = _codes(values, values.min(), values.max())
    return Histogram(*(np.bincount(codes, column, _BINS).astype(np.float64) for column in columns))


def tiled_histogram(fitted: TiledMean, term: str | None) -> Histogram:
    """Over a regressor, or with None over the log mean."""
    sample, pairs, logs = fitted.sample, fitted.sample.kept, fitted.logs
    values = logs if term is None else sample.regressors[sample.design.terms.index(term)]
    values = pairs.within_table(values, np.nan)
    high, low = over_tiles(_extent, [values], pairs.table, combine=np.fmax)[1]
    sums = over_tiles(_sums, [values, np.exp(logs)], pairs.table, -low, high)[1]
    ends = [sample.skeleton.take(end) for end in sample.ends]
    outcome = np.bincount(_codes(values.at(*ends), -low, high), sample.skeleton.outcome, _BINS)
    return Histogram(sums[0], sums[1], sums[2], sums[0], outcome.astype(np.float64), sums[1])


def _codes(values: Floats, low: float, high: float) -> np.ndarray:
    return ((values - low) * ((_BINS - 1) / (high - low or 1))).astype(np.intp)


def _extent(rows: slice, tiles: list[Floats]) -> tuple[Floats, Floats]:
    return np.zeros(0), np.array([np.fmax.reduce(tiles[0], None), -np.fmin.reduce(tiles[0], None)])


def _sums(rows: slice, tiles: list[Floats], low: float, high: float) -> tuple[Floats, Floats]:
    held = ~np.isnan(tiles[0])
    values, mean = tiles[0][held], tiles[1][held]
    codes = _codes(values, low, high)
    return np.zeros(0), np.array(
        [np.bincount(codes, w, _BINS) for w in (None, mean, values * mean)]
    )
