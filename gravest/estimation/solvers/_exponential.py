"""Estimators whose mean is an exponential: Poisson and gamma pseudo-maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from gravest.estimation.sample._partial import partial_out
from gravest.estimation.sample._sample import Sample
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._regressors import Regressors
from gravest.numerics._types import Floats
from gravest.numerics.absorb._scores import CellScores
from gravest.numerics.poisson._poisson import PoissonSolution, solve_poisson, solve_with_dummies

from ._solution import Solution

Start = tuple[Floats, Floats] | None


def solve_ppml(sample: Sample, kept: list[int], start: Start = None) -> Solution:
    absorber, offset = sample.absorber, offset_cells(sample)
    if sample.weights is None:
        outcome = sample.cells(sample.design.outcome)
    else:
        outcome = absorber.layout.pack(sample.weighted(sample.outcome))
    residuals, solved = sample.residuals(sample.design.regressors.only(kept)), None
    if residuals.dummies is not None:
        solved = solve_with_dummies(residuals, outcome, offset, start)
        if solved is None:
            residuals = sample.residuals(Regressors.of(kept_regressors(sample, kept)))
    solved = solved or solve_poisson(absorber, outcome, residuals.stored, offset, start)
    absorber.release()
    solution = _poisson_solution(sample, kept, solved, cache(residuals.by_row))
    solution.scores = CellScores(residuals, solution.bread, outcome, solved.mean)
    return solution


def _poisson_solution(
    sample: Sample, kept: list[int], solved: PoissonSolution, partialled: Callable[[], Floats]
) -> Solution:
    weighted_mean = cache(lambda: sample.absorber.layout.unpack(solved.mean))
    return Solution(
        sample=sample,
        kept=kept,
        slopes=solved.slopes,
        effects=solved.effects,
        mean=lambda: (
            weighted_mean() if sample.weights is None else weighted_mean() / sample.weights
        ),
        partialled=partialled,
        removed=solved.removed,
        directions=partialled,
        score_terms=lambda: (sample.weighted(sample.outcome), weighted_mean()),
        working_weights=weighted_mean,
        bread=invert(solved.hessian),
        iterations=solved.iterations,
    )


def solve_ppml_effects(
    sample: Sample, kept: list[int], slopes: Floats, effects: Floats
) -> Solution:
    """Hold the slopes, and solve for the effects alone from a start."""
    layout, regressors = sample.absorber.layout, kept_regressors(sample, kept)
    outcome, offset = sample.weighted(sample.outcome), offset_cells(sample)
    index = layout.pack(slopes @ sample.take(regressors)) + (0 if offset is None else offset)
    none = np.empty((0, *layout.shape))
    solved = solve_poisson(
        sample.absorber, layout.pack(outcome), none, index, (slopes[:0], effects)
    )
    weighted_mean = layout.unpack(solved.mean)
    partialled, removed, _ = partial_out(sample, regressors, weighted_mean)
    solved = replace(
        solved, slopes=slopes, removed=removed, hessian=cross_product(partialled, weighted_mean)
    )
    return _poisson_solution(sample, kept, solved, lambda: partialled)


def solve_gamma(sample: Sample, kept: list[int], start: Start = None) -> Solution:
    """The gamma likelihood is a Poisson one for y / mean, with outcome 1 and signs reversed."""
    layout = sample.absorber.layout
    regressors = kept_regressors(sample, kept)
    log_ratio = np.log(sample.outcome) - (0 if sample.offset is None else sample.offset)
    # Least squares on logs is close to the answer. Its projection also serves the
    # covariance, which uses the expected information.
    logs = np.zeros(len(sample.kept))
    logs[sample.kept] = log_ratio
    both = partial_out(sample, np.vstack([regressors, logs]), sample.weights)
    partialled, removed = both.residuals[:-1], both.removed[:-1]
    bread = invert(cross_product(partialled, sample.weights))
    if start is None:
        slopes = bread @ (partialled @ sample.weighted(both.residuals[-1]))
        start = slopes, both.removed[-1] - slopes @ removed
    ones = sample.weighted(np.ones(sample.n_rows))
    solved = solve_poisson(
        sample.absorber,
        layout.pack(ones),
        sample.cells(regressors),
        layout.pack(log_ratio + np.log(ones)),
        (-start[0], -start[1]),
    )
    sample.absorber.release()
    weighted_ratio = layout.unpack(solved.mean)
    return Solution(
        sample=sample,
        kept=kept,
        slopes=-solved.slopes,
        effects=-solved.effects,
        mean=sample.outcome * ones / weighted_ratio,
        partialled=partialled,
        removed=removed,
        directions=partialled,
        score_terms=(weighted_ratio, ones),
        working_weights=sample.weights,
        bread=bread,
        iterations=solved.iterations,
    )


def kept_regressors(sample: Sample, kept: list[int]) -> Floats:
    return sample.design.regressors.only(kept).to_array()


def offset_cells(sample: Sample) -> Floats | None:
    """The offset, with the log of the weights: a weight multiplies both flow and mean."""
    parts = [] if sample.offset is None else [sample.offset]
    if sample.weights is not None:
        parts.append(np.log(sample.weights))
    return sample.absorber.layout.pack(np.sum(parts, axis=0)) if parts else None
