"""Measures of fit."""

import numpy as np
from scipy import special

from gravest.estimation.inference._corrections import count_parameters
from gravest.estimation.sample._sample import Sample
from gravest.numerics._linear import cross_product
from gravest.numerics._types import Floats

from ._binary import binary_measures
from ._solution import Solution

STATISTICS = ("r2", "adj_r2", "r2_within", "pseudo_r2", "deviance", "loglik", "aic", "bic")


def fit_statistics(solution: Solution) -> dict[str, float]:
    """Every name in `STATISTICS`; those that do not apply to the estimator are NaN."""
    sample = solution.sample
    specification = sample.specification
    weights = sample.weighted(np.ones(sample.n_rows))
    with np.errstate(divide="ignore", invalid="ignore"):
        if specification.is_exponential:
            measures = (_poisson if specification.is_poisson else _gamma)(solution, weights)
            measures["r2"] = _correlation(sample.outcome, solution.mean, weights) ** 2
        elif specification.is_binary:
            measures = binary_measures(solution)
            measures["r2"] = _correlation(sample.outcome, solution.mean, weights) ** 2
        else:
            measures = _linear(
                solution, weights, count_parameters(sample, len(solution.slopes)).total
            )
    return complete_statistics(measures, sample, len(solution.slopes))


def complete_statistics(
    measures: dict[str, float], sample: Sample, slopes: int
) -> dict[str, float]:
    statistics = dict.fromkeys(STATISTICS, np.nan) | measures
    parameters = count_parameters(sample, slopes).total
    if sample.specification.is_instrumented:
        # Instrumental variables maximise no likelihood.
        statistics |= dict.fromkeys(["pseudo_r2", "loglik"], np.nan)
    statistics["aic"] = 2 * parameters - 2 * statistics["loglik"]
    statistics["bic"] = np.log(sample.nobs) * parameters - 2 * statistics["loglik"]
    return {name: float(value) for name, value in statistics.items()}


def _poisson(solution: Solution, weights: Floats) -> dict[str, float]:
    outcome, offset, mean = solution.sample.outcome, solution.sample.offset, solution.mean
    positive = np.flatnonzero(outcome > 0)
    flows, own = outcome[positive], weights[positive]
    base = weights.sum() if offset is None else weights @ np.exp(offset - offset.max())
    null = np.log(own @ flows / base) + (0 if offset is None else offset[positive] - offset.max())
    return poisson_measures(flows, own, np.log(mean[positive]), float(weights @ mean), null)


def poisson_measures(
    flows: Floats, weights: Floats | float, logs: Floats, total: float, null: Floats | float
) -> dict[str, float]:
    """From the positive flows and their log means, fitted and under the `null`. `total` sums the
    fitted mean over all rows.
    """
    weighted = weights * flows
    constant = np.sum(weights * special.gammaln(flows + 1))
    fitted = weighted @ logs - total - constant
    saturated, plain = (np.sum(weighted * (each - 1)) - constant for each in (np.log(flows), null))
    return {"loglik": fitted, "deviance": 2 * (saturated - fitted), "pseudo_r2": 1 - fitted / plain}


def _gamma(solution: Solution, weights: Floats) -> dict[str, float]:
    outcome = solution.sample.outcome
    ratio = outcome / solution.mean
    deviance = 2 * weights @ (ratio - 1 - np.log(ratio))
    shape = weights.sum() / deviance
    density = shape * (np.log(shape * ratio) - ratio) - np.log(outcome) - special.gammaln(shape)
    return {"deviance": deviance, "loglik": weights @ density}


def _linear(solution: Solution, weights: Floats, parameters: int) -> dict[str, float]:
    sample = solution.sample
    errors = sample.outcome - solution.mean
    explained = sample.outcome - (0 if sample.offset is None else sample.offset)
    has_constant = sample.specification.parsed.exogenous.has_constant
    centre = np.average(explained, weights=weights) if has_constant else 0
    residual = weights @ errors**2
    unexplained = residual / (weights @ (explained - centre) ** 2)
    loglik = -sample.nobs / 2 * (np.log(2 * np.pi * residual / sample.nobs) + 1)
    if sample.frequencies is None:
        loglik += np.log(weights).sum() / 2
    dof = sample.nobs - parameters
    dof_ratio = (sample.nobs - has_constant) / dof if dof > 0 else np.nan
    statistics = {
        "r2": 1 - unexplained,
        "adj_r2": 1 - unexplained * dof_ratio,
        "deviance": residual,
        "loglik": loglik,
    }
    if sample.specification.parsed.factors:
        within = errors + solution.explained_within()
        statistics["r2_within"] = 1 - residual / (weights @ within**2)
    return statistics


def _correlation(first: Floats, second: Floats, weights: Floats) -> float:
    centres, products = (
        np.array([weights @ first, weights @ second]) / weights.sum(),
        np.zeros((2, 2)),
    )
    for rows in (slice(start, start + 2**15) for start in range(0, len(first), 2**15)):
        products += cross_product(
            np.array([first[rows], second[rows]]) - centres[:, None], weights[rows]
        )
    return float(products[0, 1] / np.sqrt(np.diag(products)).prod())
