"""Are the instruments strong, and do they agree with each other?"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import linalg, special

from gravest._base._errors import DataError, OptionError, listing, warn
from gravest.estimation._error_types import Iid
from gravest.estimation._estimators import fit_specification
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.formula._formula import join_formula, split_formula
from gravest.estimation.inference._covariance import iid_factor, repair, sandwich_of
from gravest.estimation.inference._hypotheses import HypothesisTest, joint_test
from gravest.estimation.inference._tidy import interval_names
from gravest.estimation.sample._design import is_kept
from gravest.estimation.solvers._instrumented import all_instruments, moment_covariance
from gravest.estimation.solvers._least_squares import first_stage_fit, solve_least_squares
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._linear import cross_product, invert
from gravest.numerics._types import Floats


@dataclass(frozen=True)
class InstrumentTests:
    """Weak-instrument statistics on the scale of a first-stage F, and the test of the rest.

    `cragg_donald` assumes iid errors. `effective_f` needs one endogenous regressor, and
    `overidentification` a spare instrument. That and `kleibergen_paap` are also None if there
    are too few clusters for them.
    """

    cragg_donald: float
    kleibergen_paap: float | None
    effective_f: float | None
    overidentification: HypothesisTest | None

    def __repr__(self) -> str:
        statistics = {
            "Cragg-Donald": self.cragg_donald,
            "Kleibergen-Paap": self.kleibergen_paap,
            "Effective": self.effective_f,
        }
        lines = [f"{name} F: {f:.4g}" for name, f in statistics.items() if f is not None]
        lines += [] if self.overidentification is None else [repr(self.overidentification)]
        return "\n".join(lines)


def first_stages(fit: Fit) -> dict[str, Fit]:
    """OLS of each endogenous regressor on all instruments, with the fit's rows and errors."""
    _require_instruments(fit, linear=False)
    state = memory_state_of(fit)
    sample = state.sample()
    _, exogenous, effects, _, instruments = split_formula(fit.formula)
    frame, design, stages = state.frame[is_kept(state.results.status)], sample.design, {}
    for row in range(len(design.terms) - design.n_endogenous, len(design.terms)):
        name = design.terms[row].replace("`", "")
        formula = join_formula(f"`{name}`", f"{exogenous} + {instruments}", effects)
        specification = replace(
            state.specification, estimator="ols", formula=formula, offset=None, exposure=None
        )
        data = frame.assign(**{name: sample.take(design.regressors[row])})
        stages[design.terms[row]] = fit_specification(specification, data)
    return stages


def instrument_tests(fit: Fit) -> InstrumentTests:
    """Cragg and Donald's (1993), Kleibergen and Paap's (2006) and the effective F of Montiel
    Olea and Pflueger (2013); Sargan's test for iid errors, and otherwise Hansen's J.
    """
    reduced = _ReducedForm(fit)
    count, excluded = reduced.slopes.shape[0] - 1, reduced.slopes.shape[1]
    slopes, residuals = reduced.slopes[1:], reduced.residuals[1:]
    noise = cross_product(residuals, reduced.sample.weights)
    noise *= iid_factor(reduced.sample, reduced.n_slopes)[0]
    if np.linalg.eigvalsh(np.corrcoef(residuals).reshape(count, count))[0] < 1e-12:
        raise DataError("The instruments fit a combination of the endogenous regressors exactly.")
    # The combinations of regressors and instruments in which identification is weakest.
    strengths, combinations = linalg.eigh(slopes @ reduced.information @ slopes.T, noise)
    weakest, stronger = combinations[:, 0], combinations[:, 1:].T @ slopes
    untested = linalg.null_space(stronger @ np.linalg.cholesky(reduced.information)).T
    untested = untested @ np.linalg.cholesky(reduced.information).T
    covariance, _ = reduced.covariance((weakest @ residuals)[None])
    try:
        tested = untested @ (weakest @ slopes), untested @ covariance @ untested.T
        rank = joint_test("rank", *tested, np.inf).statistic / excluded
    except DataError:
        warn("There is no Kleibergen-Paap F: the covariance of the first stage is singular.")
        rank = None
    effective = strengths[0] / np.trace(covariance @ reduced.information)
    return InstrumentTests(
        cragg_donald=float(strengths[0] / excluded),
        kleibergen_paap=rank,
        effective_f=float(effective) if count == 1 else None,
        overidentification=_overidentification(reduced.solution) if excluded > count else None,
    )


def anderson_rubin_test(
    fit: Fit, values: float | Mapping[str, float] | pd.Series = 0.0
) -> HypothesisTest:
    """Test values of all the endogenous coefficients; valid however weak the instruments."""
    reduced = _ReducedForm(fit)
    if isinstance(values, Mapping | pd.Series):
        values = dict(values)
    else:
        values = dict.fromkeys(reduced.endogenous, values)
    if set(values) != set(reduced.endogenous):
        raise OptionError(f"Give one value for each of {listing(reduced.endogenous)}.")
    centres = fit.coef()[reduced.endogenous].to_numpy()
    slopes, joint, dof = reduced.around(centres, np.ones(len(centres)))
    weights = np.append(1.0, [values[name] for name in reduced.endogenous] - centres)
    blend = np.kron(weights, np.eye(slopes.shape[1]))
    null = ", ".join(f"{name} = {value:g}" for name, value in values.items())
    return joint_test(null, weights @ slopes, blend @ joint @ blend.T, dof)


def anderson_rubin_set(fit: Fit, alpha: float = 0.05) -> list[tuple[float, float]]:
    """The values of the one endogenous coefficient that `anderson_rubin_test` does not reject.

    The ends are exact. Weak instruments give unbounded intervals, and instruments that
    contradict each other may give none.
    """
    interval_names(alpha)
    reduced = _ReducedForm(fit)
    if len(reduced.endogenous) > 1:
        raise OptionError(
            "The set is for one endogenous regressor; for more, use anderson_rubin_test."
        )
    centre, unit = (float(each[reduced.endogenous[0]]) for each in (fit.coef(), fit.se()))
    # In standard errors from the estimate, and with whitened instruments, all is of order one.
    size, whiten = reduced.slopes.shape[1], np.linalg.cholesky(reduced.information)
    slopes, joint, dof = reduced.around(np.array([centre]), np.array([unit]))
    # A singular covariance must raise here: below, it would pass for an empty set.
    joint_test("the instruments", slopes[0], joint[:size, :size], dof)
    slopes = slopes @ whiten
    joint = np.kron(np.eye(2), whiten).T @ joint @ np.kron(np.eye(2), whiten)
    critical = size * special.fdtri(size, dof, 1 - alpha)
    # The test accepts b where c V(b) - p(b) p(b)' is positive semi-definite: a quadratic in b.
    blocks = (critical * joint - np.outer(slopes, slopes)) / np.abs(joint).max()
    constant, square = blocks[:size, :size], blocks[size:, size:]
    linear = blocks[:size, size:] + blocks[size:, :size]
    zero, identity = np.zeros((size, size)), np.eye(size)
    roots = linalg.eigvals(
        np.block([[zero, identity], [-constant, -linear]]), linalg.block_diag(identity, square)
    )
    roots = np.unique(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real)
    intervals: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *roots, np.inf]):
        inside = np.tan((np.arctan(low) + np.arctan(high)) / 2)
        if np.linalg.eigvalsh(constant + inside * linear + inside**2 * square)[0] >= 0:
            intervals.append((float(centre + unit * low), float(centre + unit * high)))
    return intervals


class _ReducedForm:
    """The outcome (row 0) and the endogenous regressors on the excluded instruments, all net
    of the fixed effects and the exogenous regressors.
    """

    def __init__(self, fit: Fit) -> None:
        _require_instruments(fit, linear=True)
        self.sample = sample = memory_state_of(fit).sample()
        errors = sample.specification.covariance.describe()
        if state_of(fit).results.covariance.description != errors:
            warn(f"This test does not use the fit's replaced errors, but ones that are {errors}.")
        self.solution = solution = solve_least_squares(sample)
        count, weights = sample.design.n_endogenous, sample.weights
        self.endogenous = solution.slope_names[-count:]
        outcome = sample.outcome - solution.mean + solution.slopes @ solution.partialled
        exogenous = solution.partialled[:-count]
        columns = np.vstack([outcome, solution.partialled[-count:], *solution.instruments.values()])
        columns -= first_stage_fit(exogenous, columns, weights)
        targets, self.instruments = columns[: count + 1], columns[count + 1 :]
        self.n_slopes = len(exogenous) + len(self.instruments)
        self.information = cross_product(self.instruments, weights)
        self.slopes = sample.weighted(targets) @ self.instruments.T @ invert(self.information)
        self.residuals = targets - self.slopes @ self.instruments

    def around(self, centres: Floats, units: Floats) -> tuple[Floats, Floats, float]:
        """Slopes and their covariance for the residual at `centres`, and for its change as each
        coefficient rises by its unit. Tests and sets share these, so they agree after a repair.
        """
        mixing = np.diag(np.append(1.0, -units))
        mixing[0, 1:] = -centres
        return mixing @ self.slopes, *self.covariance(mixing @ self.residuals)

    def covariance(self, residuals: Floats) -> tuple[np.ndarray, float]:
        """The joint covariance of the slopes of equations with these residuals."""
        sample, bread = self.sample, invert(self.information)
        if isinstance(sample.specification.covariance, Iid):
            factor, dof = iid_factor(sample, self.n_slopes)
            return np.kron(factor * cross_product(residuals, sample.weights), bread), dof
        influence = np.vstack(
            [bread @ self.instruments * sample.weighted(row) for row in residuals]
        )
        sandwich = sandwich_of(influence, sample, self.n_slopes)
        matrix, notes = repair(sandwich, list(self.solution.instruments) * len(residuals))
        for note in notes:
            warn(f"In the reduced form: {note}")
        return matrix, sandwich.dof


def _overidentification(solution: Solution) -> HypothesisTest | None:
    """The minimum of the efficient GMM criterion, weighted by the 2SLS residuals."""
    instruments = all_instruments(solution)
    count = solution.sample.design.n_endogenous
    exogenous = instruments[: len(solution.slopes) - count]
    # Partialling out leaves J as it is, and needs fewer clusters.
    excluded = instruments[len(exogenous) :]
    excluded = excluded - first_stage_fit(exogenous, excluded, solution.sample.weights)
    try:
        weight = invert(moment_covariance(solution, excluded))
    except DataError:
        return None
    moments = excluded @ solution.score_residuals
    slopes = solution.sample.weighted(solution.partialled[-count:]) @ excluded.T
    moments -= invert(slopes @ weight @ slopes.T) @ (slopes @ weight @ moments) @ slopes
    statistic = float(moments @ weight @ moments)
    return HypothesisTest("the instruments are valid", statistic, len(excluded) - count)


def _require_instruments(fit: Fit, linear: bool) -> None:
    specification = state_of(fit).specification
    if not specification.is_instrumented:
        raise OptionError(f"The fit of {fit.formula!r} has no instruments.")
    if linear and specification.is_exponential:
        raise OptionError("These tests are for linear models. For Poisson, see gv.first_stages.")
