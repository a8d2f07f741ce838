"""Correct the incidental-parameter bias of three-way PPML.

With origin-time, destination-time and pair effects and few periods, PPML is consistent, but
its bias is of the same order as its standard error. Both corrections are those of Weidner and
Zylkin (2021), "Bias and consistency in three-way gravity models".
"""

from dataclasses import replace
from itertools import product

import numpy as np

from gravest._base._errors import DataError, OptionError, require_choice
from gravest._base._progress import with_progress
from gravest._base._settings import require_limited
from gravest._base._threads import single_threaded
from gravest.data.flows._flows import Flows, table_of
from gravest.estimation._pipeline import estimate_coefficients
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.sample._design import Status, missing_rows
from gravest.estimation.solvers._effects import EffectTables
from gravest.estimation.solvers._exponential import solve_ppml_effects
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._graph import Grouping, cell_numbers, cross, is_nested
from gravest.numerics._types import Floats

from ._covariance import shared_locations
from ._resampling import identified


def correct_bias(
    fit: Fit,
    method: str = "analytical",
    *,
    origin: str = "origin",
    destination: str = "destination",
    period: str | None = None,
    splits: int = 20,
    seed: int | None = None,
) -> Fit:
    """A three-way PPML fit with its slopes corrected, and its effects solved again for them.

    The standard errors stay those of the uncorrected fit.

    Args:
        method: "analytical", or "jackknife", which also allows symmetric pair effects.
        origin, destination, period: The columns, if the data is not a panel of `Flows`.
        splits, seed: The jackknife averages over this many random halvings of the locations.
    """
    require_choice("method", method, ["analytical", "jackknife"])
    if method == "jackknife":
        require_limited("draws", "splits", splits, 1)
    state = state_of(fit)
    state.require_unadjusted("A bias correction")
    period = period or (state.data.period if isinstance(state.data, Flows) else None)
    if isinstance(state.data, Flows) and period != table_of(state.data).sector:
        table_of(state.data).require_one_sector("The bias correction")
    if fit.estimator != "ppml" or len(state.results.effects) != 3 or not period:
        raise OptionError(
            "The correction is for PPML with origin-time, destination-time and pair effects. For "
            "a data frame, name its origin=, destination= and period= columns."
        )
    solution = memory_state_of(fit).solution()
    sample = solution.sample
    if (missing_rows(sample.design.frame, [origin, destination, period]) & sample.kept).any():
        raise DataError(
            f"{origin}, {destination} or {period} is missing in some of the fit's rows."
        )
    ends = [*shared_locations(sample, origin, destination), sample.grouping((period,))]
    _require_three_way(solution, ends, symmetric_allowed=method == "jackknife")
    with single_threaded():
        if method == "analytical":
            bias = _analytical_bias(solution, ends)
        else:
            bias = _jackknife_bias(solution, ends, splits, seed)
        start = solution.effects + bias @ solution.removed
        corrected = solve_ppml_effects(sample, solution.kept, solution.slopes - bias, start)
    results = replace(
        state.results,
        coefficients=state.results.coefficients - bias,
        effects=EffectTables(corrected),
        bias_correction=method,
    )
    return Fit(replace(state, results=results))


def _require_three_way(solution: Solution, ends: list[Grouping], symmetric_allowed: bool) -> None:
    origin, destination, time = ends
    unordered = np.sort([origin.codes, destination.codes], axis=0)
    symmetric = cross(*(Grouping(codes, origin.size) for codes in unordered))

    def is_effect(grouping: Grouping) -> bool:
        return any(
            is_nested(e, grouping) and is_nested(grouping, e) for e in solution.sample.effects
        )

    by_period = is_effect(cross(origin, time)) and is_effect(cross(destination, time))
    if by_period and is_effect(cross(origin, destination)):
        return
    if not (by_period and is_effect(symmetric)):
        raise OptionError("The fixed effects are not origin-time, destination-time and pair.")
    if not symmetric_allowed:
        raise OptionError(
            "The analytical correction needs a pair effect for each direction "
            "(origin^destination). For symmetric pairs, use method='jackknife'."
        )


def _analytical_bias(solution: Solution, ends: list[Grouping]) -> Floats:
    """With the pair effects concentrated out, each pair's likelihood is multinomial over time.

    Let S, H and G be its score, negative Hessian and third derivative in the index, and x the
    regressor net of the effects. Each origin, and likewise each destination, adds
    `-tr(A sum(H x S')) + tr(sum(G x) A sum(S S') A) / 2` to the expected score, where sums run
    over its partners and A is the pseudo-inverse of `sum(H)`.
    """
    shape = tuple(end.size for end in ends)
    cells = cell_numbers(ends)

    def as_cube(values: Floats) -> np.ndarray:
        return np.bincount(cells, values, minlength=int(np.prod(shape))).reshape(shape)

    assert solution.working_weights is not None
    mean, score = as_cube(solution.working_weights), as_cube(solution.score_residuals)
    shares = mean / np.maximum(mean.sum(axis=2, keepdims=True), np.finfo(float).tiny)
    expected_score = np.zeros(len(solution.slopes))
    for side in ((0, 1, 2), (1, 0, 2)):
        own_mean, own_score, own_shares = (cube.transpose(side) for cube in (mean, score, shares))
        hessian = _diagonal(own_mean.sum(axis=1)) - own_mean.mT @ own_shares
        inverse = np.linalg.pinv(hessian, rtol=1e-11, hermitian=True)
        variance = inverse @ (own_score.mT @ own_score) @ inverse
        for term, regressor in enumerate(solution.partialled):
            # H x, because x has weighted mean zero within each pair.
            moved = as_cube(solution.working_weights * regressor).transpose(side)
            mixed = moved.mT @ own_shares
            third = mixed + mixed.mT - _diagonal(moved.sum(axis=1))
            expected_score[term] += (third * variance).sum() / 2 - (
                inverse * (moved.mT @ own_score)
            ).sum()
    return solution.bread @ expected_score


def _diagonal(vectors: Floats) -> Floats:
    return vectors[:, :, None] * np.eye(vectors.shape[1])


def _jackknife_bias(
    solution: Solution, ends: list[Grouping], splits: int, seed: int | None
) -> Floats:
    """Halving the locations doubles the bias in each of the four blocks of pairs."""
    sample, (origin, destination, _) = solution.sample, ends
    rng, averages = np.random.default_rng(seed), []
    for _ in with_progress(range(splits), "Jackknife"):
        half = rng.permutation(origin.size) % 2
        blocks = []
        for first, second in product((0, 1), repeat=2):
            outside = (half[origin.codes] != first) | (half[destination.codes] != second)
            design = replace(
                sample.design, status=sample.without(outside, Status.ZERO_WEIGHT).status
            )
            blocks.append(estimate_coefficients(design, solution.names))
        averages.append(np.mean(blocks, axis=0))
    usable = np.array(averages)[identified(averages, "splits", "Use method='analytical'.")]
    return np.mean(usable, axis=0) - solution.slopes
