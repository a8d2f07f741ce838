"""OLS and 2SLS on data from which the fixed effects have been removed."""

from collections.abc import Callable
from functools import cache

import numpy as np

from gravest._base._errors import DataError, listing, warn
from gravest.estimation.sample._partial import Partialled, find_dependences, partial_out
from gravest.estimation.sample._sample import Sample
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._rank import Sizes, find_rank
from gravest.numerics._regressors import Regressors
from gravest.numerics._types import Floats
from gravest.numerics.absorb._absorber import FULL_PRECISION
from gravest.numerics.absorb._scores import CellScores

from ._solution import Solution


def solve_least_squares(
    sample: Sample, project: Callable[[Sample, Floats, Floats | None], Partialled] = partial_out
) -> Solution:
    design = sample.design
    outcome = design.outcome if design.offset is None else design.outcome - design.offset
    if (
        design.regressors.dummies
        and not design.n_endogenous
        and (solution := _with_dummies(sample, outcome))
    ):
        return solution
    stacked = np.vstack([design.regressors.to_array(), design.instruments.values, outcome])
    residuals, removed, sizes = project(sample, stacked, sample.weights)
    del stacked
    gram, count = cross_product(residuals[:-1], sample.weights), len(design.terms)
    own = slice(count)
    kept = find_rank(residuals[own], gram[own, own], sizes.of(own), sample.weights).kept
    regressors = residuals[:count] if len(kept) == count else residuals[kept]
    directions, instruments = regressors, {}
    information = gram[np.ix_(kept, kept)]
    if design.n_endogenous:
        usable = choose_instruments(sample, kept, residuals, gram, sizes, sample.weights)
        directions = first_stage_fit(residuals[usable], regressors, sample.weights)
        information = cross_product(directions, sample.weights)
        require_identified(sample, directions, information, np.diag(gram)[kept], sample.weights)
        names = design.terms + design.instruments.names
        instruments = {names[row]: residuals[row] for row in usable if row >= count}
    bread = invert(information)
    slopes, errors = np.zeros(len(kept)), residuals[-1].copy()
    # A second pass recovers the digits that the normal equations lose.
    for _ in range(2 if len(kept) > 1 else 1):
        step = bread @ (directions @ sample.weighted(errors))
        errors -= np.einsum("k,ki->i", step, regressors)
        slopes += step
    return Solution(
        sample=sample,
        kept=kept,
        slopes=slopes,
        effects=removed[-1] - slopes @ removed[kept],
        mean=sample.outcome - errors,
        partialled=regressors,
        removed=removed[kept],
        directions=directions,
        score_terms=(sample.weighted(errors), 0.0),
        working_weights=sample.weights,
        bread=bread,
        instruments=instruments,
    )


def _with_dummies(sample: Sample, outcome: Floats) -> Solution | None:
    """OLS with dummies kept as codes. None if they must be stored after all."""
    kept, absorber = find_dependences(sample)[0], sample.absorber
    layout, residuals = absorber.layout, sample.residuals(sample.design.regressors.only(kept))
    if residuals.dummies is None:
        return None
    weights = layout.unit_weights() if sample.weights is None else layout.pack(sample.weights)
    residuals.centre(weights)
    information = residuals.partial_out(weights, FULL_PRECISION)[1]
    if not residuals.are_precise(information):
        return None
    within = sample.residuals(Regressors.of(outcome[None]))
    within.centre(weights)
    within.partial_out(weights, FULL_PRECISION)
    bread, slopes, errors = invert(information), np.zeros(len(kept)), within.stored[0]
    for _ in range(2):
        step = bread @ residuals.totals(weights * errors)
        errors -= residuals.times(step)
        slopes += step
    absorber.release()
    by_row, partialled = layout.unpack(errors), cache(residuals.by_row)
    solution = Solution(
        sample=sample,
        kept=kept,
        slopes=slopes,
        effects=within.removed[0] - slopes @ residuals.removed,
        mean=sample.outcome - by_row,
        partialled=partialled,
        removed=residuals.removed,
        directions=partialled,
        score_terms=(sample.weighted(by_row), 0.0),
        working_weights=sample.weights,
        bread=bread,
    )
    solution.scores = CellScores(residuals, bread, weights * errors, np.zeros(layout.shape))
    return solution


def choose_instruments(
    sample: Sample,
    kept: list[int],
    columns: Floats,
    gram: Floats,
    sizes: Sizes,
    weights: Floats | None,
) -> list[int]:
    """Rows of regressors-then-instruments that instrument: the exogenous and the excluded."""
    design = sample.design
    count = len(design.terms)
    first_endogenous = count - design.n_endogenous
    lost = [design.terms[row] for row in range(first_endogenous, count) if row not in kept]
    if lost:
        raise DataError(
            f"The endogenous regressor {listing(lost)} is collinear with the other regressors "
            "and the fixed effects, so it has no coefficient."
        )
    candidates = [row for row in kept if row < first_endogenous] + list(range(count, len(gram)))
    rank = find_rank(
        [columns[row] for row in candidates],
        gram[np.ix_(candidates, candidates)],
        sizes.of(candidates),
        weights,
    )
    names = design.terms + design.instruments.names
    redundant = [names[candidates[position]] for position in rank.dependent]
    cause = f"The instrument {listing(redundant)} is collinear with other variables or absorbed. "
    if len(rank.kept) < len(kept):
        raise DataError(
            f"{cause if redundant else ''}There are {design.n_endogenous} endogenous regressors "
            f"but only {len(rank.kept) - len(kept) + design.n_endogenous} usable instruments."
        )
    if redundant:
        warn(cause + "It is left out.")
    return [candidates[position] for position in rank.kept]


def first_stage_fit(instruments: Floats, regressors: Floats, weights: Floats | None) -> Floats:
    weighted = instruments if weights is None else instruments * weights
    return (regressors @ weighted.T) @ invert(cross_product(instruments, weights)) @ instruments


def require_identified(
    sample: Sample, fitted: Floats, information: Floats, squares: Floats, weights: Floats | None
) -> None:
    """`fitted` are the regressors' first-stage fits, and `squares` their own sums of squares."""
    if find_rank(fitted, information, Sizes(squares, np.zeros(len(squares))), weights).dependent:
        endogenous = sample.design.terms[-sample.design.n_endogenous :]
        raise DataError(
            f"The instruments do not identify {listing(endogenous)}: they leave some "
            "combination of the endogenous regressors entirely unexplained."
        )
