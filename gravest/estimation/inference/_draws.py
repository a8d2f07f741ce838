"""Other values that a fit's estimates might have taken."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gravest._base._errors import OptionError, listing
from gravest._base._threads import single_threaded
from gravest.estimation._pipeline import solve
from gravest.estimation.fit._fit import Fit, memory_state_of, state_of
from gravest.estimation.fit._tiled_state import TiledState, tiled_effects
from gravest.estimation.fit._uncertain import Drawing, Uncertain
from gravest.estimation.formula._terms import Columns
from gravest.estimation.sample._sample import Sample
from gravest.estimation.sample._tiled_sample import select_tiles
from gravest.estimation.solvers._effects import EffectTables
from gravest.estimation.solvers._tiled_solution import solve_tiles
from gravest.numerics._regressors import Regressors
from gravest.numerics._types import Floats
from gravest.numerics.tiles._tiled import Patched

from ._survey import SurveyWeight, counts_of


class Draw:
    """One draw of every estimate behind a model. `given` are coefficients that are drawn already,
    as by a bootstrap, each with the estimate that it replaces.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        given: list[tuple[pd.Series, pd.Series]] | None = None,
        survey_weight: SurveyWeight = None,
    ) -> None:
        self._survey_weight = survey_weight
        self.rng, self._known = rng, list(given or [])

    def given(self, estimate: pd.Series) -> pd.Series | None:
        return next((drawn for original, drawn in self._known if original.equals(estimate)), None)

    def coef(self, fit: Fit) -> pd.Series:
        """From the fit's covariance, with the distribution of its own intervals."""
        if (drawn := self.given(fit.coef())) is not None:
            return drawn
        return self.normal(fit.coef(), fit.vcov(), state_of(fit).dof)

    def normal(
        self, estimate: pd.Series, covariance: pd.DataFrame, dof: float = np.inf
    ) -> pd.Series:
        """The same draw whenever it is asked for; Student's t if `dof` is finite."""
        if (drawn := self.given(estimate)) is not None:
            return drawn
        unit = np.sqrt(np.diag(covariance))
        unit[unit == 0] = 1
        values, vectors = np.linalg.eigh(covariance.to_numpy() / np.outer(unit, unit))
        normal = vectors @ (np.sqrt(np.maximum(values, 0)) * self.rng.standard_normal(len(unit)))
        if np.isfinite(dof):
            normal *= np.sqrt(dof / self.rng.chisquare(dof))
        self._known.append((estimate, estimate + unit * normal))
        return self._known[-1][1]

    def fit(self, fit: Fit, coefficients: pd.Series | None = None) -> Fit:
        """The fit at drawn slopes, with the effects that go with them.

        The totals behind a Poisson fit's effects are a sample too, if the flows are counts.
        """
        state = state_of(fit)
        drawn = self.coef(fit) if coefficients is None else coefficients
        slopes = drawn[state.slopes.index].to_numpy(np.float64)
        with single_threaded():
            if isinstance(state, TiledState):
                intercept, effects = slopes[:0], self._tiled(state, slopes, self._counts(fit))
            else:
                intercept, effects = self._stored(fit, slopes)
        values = pd.Series(np.append(intercept, slopes), state.results.coefficients.index)
        return Fit(
            replace(state, results=replace(state.results, coefficients=values, effects=effects))
        )

    def _counts(self, fit: Fit) -> Floats:
        return counts_of(fit, self._survey_weight).smoothly_redrawn(self.rng)

    def _stored(self, fit: Fit, slopes: Floats) -> tuple[Floats, Mapping[str, pd.DataFrame]]:
        state = memory_state_of(fit)
        sample = state.sample()
        design, specification = sample.design, state.specification
        offset = design.regressors.only([design.terms.index(t) for t in state.slopes.index]).times(
            slopes
        )
        outcome, none = design.outcome, Regressors.of(np.empty((0, len(offset))))
        if specification.is_poisson and specification.parsed.outcome.bare:
            outcome = self._counts(fit)
        estimator = "ols" if specification.is_linear else specification.estimator.removeprefix("iv")
        design = replace(
            design,
            specification=specification.without_instruments(estimator),
            outcome=outcome,
            terms=[],
            regressors=none,
            n_endogenous=0,
            instruments=Columns([], none),
            offset=offset if design.offset is None else offset + design.offset,
        )
        start = slopes[:0], state.sample_effects(sample)
        solution = solve(Sample(design, sample.status, sample.peeled), start)
        return solution.coefficients, EffectTables(solution)

    def _tiled(
        self, state: TiledState, slopes: Floats, counts: Floats
    ) -> Mapping[str, pd.DataFrame]:
        flow = state.table.values("flow")
        assert flow.support is not None
        cells = flow.support[0]
        flows = state.table.with_columns({"flow": Patched(0.0, cells, counts)})
        mean = replace(state.mean(select_tiles(state.specification, flows)), slopes=slopes)
        sample = replace(mean.sample, offset=mean.index)
        solved = solve_tiles(sample, replace(mean, sample=sample, kept=[], slopes=slopes[:0]))
        return tiled_effects(solved.mean)[0]


class Estimate(Uncertain):
    """A result that a model takes in place of a parameter, so that its bands can draw from it."""

    @abstractmethod
    def _parameters(self, coef: Callable[[Fit], pd.Series] = Fit.coef) -> dict[str, Any]:
        """The parameters that it gives, if each fit has the coefficients `coef(fit)`."""

    def _as_argument(self, keyword: str, draw: Drawing | None) -> Any:
        parameters = self._parameters(Fit.coef if draw is None else draw.coef)
        if keyword not in parameters:
            raise OptionError(
                f"A {type(self).__name__} gives {listing(parameters)}, not {keyword!r}."
            )
        return parameters[keyword]
