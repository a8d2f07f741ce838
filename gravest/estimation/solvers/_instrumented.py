"""LIML, two-step GMM and Poisson with instruments. 2SLS is with the least squares."""

from dataclasses import replace

import numpy as np

from gravest._base._errors import ConvergenceError, DataError
from gravest.estimation._error_types import Iid
from gravest.estimation.inference._covariance import sandwich_of
from gravest.estimation.sample._partial import partial_out
from gravest.estimation.sample._sample import Sample
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._rank import rank_of_products
from gravest.numerics._types import Floats
from gravest.numerics.poisson._newton import TOLERANCE

from ._exponential import Start, solve_ppml, solve_ppml_effects
from ._least_squares import (
    choose_instruments,
    first_stage_fit,
    require_identified,
    solve_least_squares,
)
from ._solution import Solution

_MAX_ITERATIONS = 200


def all_instruments(solution: Solution) -> Floats:
    """The exogenous regressors, then the excluded instruments, net of the fixed effects."""
    exogenous = solution.partialled[: -solution.sample.design.n_endogenous]
    return np.vstack([exogenous, *solution.instruments.values()])


def moment_covariance(solution: Solution, instruments: Floats) -> Floats:
    """The covariance of the sums of instrument times residual, with no small-sample factor."""
    sample = solution.sample
    kind = sample.specification.covariance
    if isinstance(kind, Iid):
        information = cross_product(instruments, solution.working_weights)
        return information * solution.pearson_sum() / sample.nobs
    matrix = sandwich_of(instruments * solution.score_residuals, sample, None).matrix
    if not np.isfinite(matrix).all() or rank_of_products(matrix).dependent:
        raise DataError(
            f"The covariance of the {len(matrix)} moment conditions is not positive definite "
            f"when errors are {kind.describe()}. There are too few clusters for them."
        )
    return matrix


def solve_with_linearmodels(sample: Sample) -> Solution:
    """LIML or GMM on the absorbed data. linearmodels cannot know the degrees of freedom that
    the effects took, so it gives the estimate and gravest the covariance.
    """
    from linearmodels import IVGMM, IVLIML

    first = solve_least_squares(sample)
    count, weights = sample.design.n_endogenous, sample.weights
    regressors, instruments = first.partialled, all_instruments(first)
    errors = sample.outcome - first.mean
    # Unit scales, because linearmodels' rank check depends on them.
    units = [np.sqrt((columns**2).mean(axis=1)) for columns in (regressors, instruments)]
    x, z = regressors.T / units[0], instruments.T / units[1]
    exogenous = len(regressors) - count
    arguments = (errors, x[:, :exogenous], x[:, exogenous:], z[:, exogenous:])
    if sample.specification.estimator == "liml":
        left = (regressors - first.directions)[exogenous:] / units[0][exogenous:, None]
        if np.linalg.eigvalsh(left @ left.T / len(errors))[0] < 1e-14:
            raise DataError(
                "LIML is undefined: the instruments fit a combination of the endogenous "
                "regressors exactly. Treat that combination as exogenous."
            )
        model = IVLIML(*arguments, weights=weights)
        try:
            result = model.fit(cov_type="unadjusted")
        except ValueError:
            raise DataError(
                "LIML is undefined: the regressors and instruments fit the outcome exactly. "
                "Use more rows or fewer instruments."
            ) from None
        directions = first.directions
        blend = result.kappa * directions + (1 - result.kappa) * regressors
        information = sample.weighted(blend) @ regressors.T
    else:
        # The iid covariance multiplies the bread by the dispersion, so the weight must lack it.
        is_iid = isinstance(sample.specification.covariance, Iid)
        weight = invert(cross_product(z.T, weights) if is_iid else moment_covariance(first, z.T))
        result = IVGMM(*arguments, weights=weights).fit(iter_limit=1, initial_weight=weight)
        slopes_of_moments = sample.weighted(regressors) @ z
        directions = slopes_of_moments @ weight @ z.T
        information = slopes_of_moments @ weight @ slopes_of_moments.T
    step = result.params.to_numpy() / units[0]
    errors = errors - step @ regressors
    return replace(
        first,
        slopes=first.slopes + step,
        effects=first.effects - step @ first.removed,
        mean=sample.outcome - errors,
        directions=directions,
        score_terms=(sample.weighted(errors), 0.0),
        bread=invert(information),
    )


def solve_instrumented_ppml(sample: Sample, kept: list[int], start: Start = None) -> Solution:
    """Solve `sum(z * (y - mu)) = 0` by Gauss-Newton (Windmeijer and Santos Silva, 1997).

    The fixed effects instrument themselves. With more instruments than needed, the moments
    are weighted as Poisson variances imply, which makes each step a weighted 2SLS.
    """
    try:
        return _gauss_newton(sample, kept, start)
    except np.linalg.LinAlgError:
        # Steps towards infinite slopes leave nearly all of the weight on a few rows.
        raise _no_solution("its equations became singular") from None


def _gauss_newton(sample: Sample, kept: list[int], start: Start) -> Solution:
    design = sample.design
    stacked = np.vstack([design.regressors, design.instruments.values])
    residuals, _, sizes = partial_out(sample, stacked, None)
    usable = choose_instruments(sample, kept, residuals, cross_product(residuals), sizes, None)
    names = design.terms + design.instruments.names
    solution = solve_ppml_effects(sample, kept, *start) if start else solve_ppml(sample, kept)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        weights = solution.working_weights
        instruments = partial_out(sample, stacked[usable], weights).residuals
        directions = first_stage_fit(instruments, solution.partialled, weights)
        information = cross_product(directions, weights)
        if iteration == 1:
            squares = np.diag(invert(solution.bread))
            require_identified(sample, directions, information, squares, weights)
        score = directions @ solution.score_residuals
        gap = float(np.abs(score / (np.abs(directions) @ solution.score_terms[1])).max())
        if gap <= TOLERANCE:
            rows = zip(usable, instruments, strict=True)
            excluded = {names[row]: values for row, values in rows if row >= len(design.terms)}
            bread = invert(information)
            return replace(
                solution,
                directions=directions,
                bread=bread,
                instruments=excluded,
                iterations=iteration,
            )
        improved = _improve(solution, directions, invert(information), score)
        if improved is None:
            break
        solution = improved
    raise _no_solution(f"its moment conditions are off by a relative {gap:.1e}")


def _no_solution(symptom: str) -> ConvergenceError:
    return ConvergenceError(
        f"Poisson with instruments did not converge: {symptom}. With weak instruments they may "
        "have no solution; check gv.first_stages on a linear version of the model."
    )


def _improve(
    solution: Solution, directions: Floats, bread: Floats, score: Floats
) -> Solution | None:
    """Halve the step until the moments, in the present metric, shrink."""
    for length in 0.5 ** np.arange(25):
        step = length * (bread @ score)
        effects = solution.effects - step @ solution.removed
        try:
            trial = solve_ppml_effects(
                solution.sample, solution.kept, solution.slopes + step, effects
            )
        except (ConvergenceError, np.linalg.LinAlgError):
            continue
        moments = directions @ trial.score_residuals
        if moments @ bread @ moments < score @ bread @ score:
            return trial
    return None
