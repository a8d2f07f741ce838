"""Logit and probit by Newton's method, with the fixed effects absorbed in each step.

With `F` the distribution function and `m = (2 y - 1) * index`, a row's likelihood is `F(m)`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from gravest._base._errors import ConvergenceError
from gravest.estimation.sample._sample import Sample
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._types import Floats
from gravest.numerics.absorb._absorber import FULL_PRECISION

from ._exponential import Start, kept_regressors
from ._solution import Solution, linear_index

_TOLERANCE = 1e-10
_MOST_ITERATIONS, _MOST_HALVINGS = 200, 60


class _Derivatives(NamedTuple):
    """Of `log F(m)`: the first, minus the second, and the expectation of that."""

    slope: Floats
    curvature: Floats
    information: Floats


def probability(estimator: str, index: Floats) -> Floats:
    return special.expit(index) if estimator == "logit" else special.ndtr(index)


def _log_probability(estimator: str, index: Floats) -> Floats:
    return special.log_expit(index) if estimator == "logit" else special.log_ndtr(index)


def _derivatives(estimator: str, margins: Floats) -> _Derivatives:
    if estimator == "logit":
        miss = special.expit(-margins)
        variance = miss * special.expit(margins)
        return _Derivatives(miss, variance, variance)
    # Mills' ratios, in a form that holds far out in the tails.
    own, other = (np.sqrt(2 / np.pi) / special.erfcx(m / np.sqrt(2)) for m in (-margins, margins))
    return _Derivatives(own, own * (own + margins), own * other)


def solve_binary(sample: Sample, kept: list[int], start: Start = None) -> Solution:
    """The estimate must exist. Standard errors use the expected information."""
    estimator, absorber = sample.specification.estimator, sample.absorber
    layout, signs = absorber.layout, 2 * sample.outcome - 1
    regressors = sample.take(kept_regressors(sample, kept))
    slopes, effects = start or _flat_start(sample, len(kept))
    index = linear_index(sample, slopes @ regressors, effects)
    # The last row is for the working residual. The others stay net of `removed`.
    cells = layout.pack(np.vstack([regressors, index]))
    removed = np.zeros((len(kept), layout.n_levels))
    if sample.effects:
        means = regressors.mean(axis=1)
        removed[:, : sample.effects[0].size] = means[:, None]
        absorber.remove(cells[:-1], removed)
    likelihood, stride, iterations = _likelihood(sample, index), 1.0, 0
    while stride > _TOLERANCE:
        if (iterations := iterations + 1) > _MOST_ITERATIONS:
            raise _unconverged(stride)
        slope, curvature, _ = _derivatives(estimator, signs * index)
        # A badly missed row has next to no curvature, and its working residual would swamp all.
        curvature = np.maximum(curvature, 1e-6 * slope + 1e-300)
        weights, working = sample.weighted(curvature), signs * slope / curvature
        cells[-1] = layout.pack(working)
        absorber.set_weights(layout.pack(weights))
        projected = absorber.partial_out(cells, float(np.clip(1e-4 * stride**2, FULL_PRECISION, 1)))
        removed += projected[:-1]
        within = layout.unpack(cells)
        gram = cross_product(within, weights)
        step = invert(gram[:-1, :-1]) @ gram[:-1, -1]
        effect_step = projected[-1] - step @ removed
        change = working - within[-1] + step @ within[:-1]
        stride = float(np.sqrt(weights @ change**2 / weights.sum()))
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = _likelihood(sample, index + length * change)
            if trial >= likelihood + 0.1 * length * stride**2 * weights.sum() + 1e-12 * likelihood:
                break
        else:
            raise _unconverged(stride)
        likelihood = trial
        index += length * change
        slopes, effects = slopes + length * step, effects + length * effect_step
    slope, _, information = _derivatives(estimator, signs * index)
    weights = sample.weighted(information)
    absorber.set_weights(layout.pack(weights))
    removed += absorber.partial_out(cells[:-1])
    absorber.release()
    partialled = layout.unpack(cells[:-1])
    return Solution(
        sample=sample,
        kept=kept,
        slopes=slopes,
        effects=effects,
        mean=probability(estimator, index),
        partialled=partialled,
        removed=removed,
        directions=partialled,
        score_terms=(sample.weighted(signs * slope), 0.0),
        working_weights=weights,
        bread=invert(cross_product(partialled, weights)),
        iterations=iterations,
    )


def _flat_start(sample: Sample, slopes: int) -> tuple[Floats, Floats]:
    effects = np.zeros(sample.absorber.layout.n_levels)
    if sample.effects and sample.offset is not None:
        effects[: sample.effects[0].size] = -sample.offset.mean()
    return np.zeros(slopes), effects


def _likelihood(sample: Sample, index: Floats) -> float:
    logs = _log_probability(sample.specification.estimator, (2 * sample.outcome - 1) * index)
    return float(sample.weighted(logs).sum())


def _unconverged(stride: float) -> ConvergenceError:
    return ConvergenceError(
        f"The estimate did not converge: its last step moved the index by {stride:.1e}. Look for "
        "extreme values in the regressors or the offset, and for regressors that predict the "
        "outcome almost perfectly."
    )


def binary_measures(solution: Solution) -> dict[str, float]:
    """McFadden's R² is against a constant and the offset."""
    from scipy.optimize import minimize_scalar

    sample = solution.sample
    fitted = _likelihood(sample, solution.index())
    offset = 0.0 if sample.offset is None else sample.offset - sample.offset.mean()
    null = -minimize_scalar(lambda constant: -_likelihood(sample, constant + offset), tol=1e-10).fun
    return {"loglik": fitted, "deviance": -2 * fitted, "pseudo_r2": 1 - fitted / null}
