"""Resample clusters, locations or the people behind the counts, and estimate again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, checking_keywords
from gravest._base._output import PathLike
from gravest._base._random import replicate
from gravest._base._settings import (
    Executor,
    Running,
    memory_budget,
    require_limited,
    resources,
)
from gravest.data.flows._flows import Flows
from gravest.estimation._error_types import Clustered, CovarianceType, Dyadic, Robust
from gravest.estimation._pipeline import estimate_coefficients
from gravest.estimation.fit._fit import Fit, state_of
from gravest.estimation.fit._state import FitState
from gravest.estimation.fit._tiled_state import TiledState
from gravest.estimation.formula._formula import parse_interactions
from gravest.estimation.sample._design import (
    Design,
    Status,
    build_design,
    missing_rows,
)
from gravest.estimation.sample._sample import Sample
from gravest.estimation.sample._tiled_sample import select_tiles
from gravest.estimation.solvers._tiled_solution import require_tiled_errors, solve_tiles
from gravest.numerics.effects._graph import Grouping
from gravest.numerics.tiles._tiled import Cells, Patched

from ._covariance import Covariance, shared_locations
from ._resampling import identified, redrawn_people, times_drawn
from ._survey import Counts, SurveyWeight, counts_of
from ._tidy import interval_names

Resampler = Callable[[np.random.Generator], Design]


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """`draws` has one row of coefficients for each replication. `fit` is the original estimate
    with the draws' covariance, for tables and tests.
    """

    fit: Fit
    draws: pd.DataFrame

    def se(self) -> pd.Series:
        """The standard deviation of the replications, by term."""
        return self.fit.se()

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals."""
        names = interval_names(alpha)
        return self.draws.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(names, axis=1)

    def __repr__(self) -> str:
        table = pd.concat([self.fit.coef(), self.se(), self.confint()], axis=1)
        return f"Standard errors are {state_of(self.fit).results.covariance.description}.\n{table}"


@checking_keywords(Running)
def bootstrap(
    fit: Fit,
    by: str | None = None,
    *,
    reps: int = 200,
    seed: int | None = None,
    survey_weight: SurveyWeight = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Bootstrap a fit. Every replication checks separation and estimates from scratch.

    Args:
        by: What to resample. Columns such as "origin" or "origin+destination" are clusters,
            each way drawn independently. "locations" draws places, which enter at both ends
            of their pairs. "commuters" redraws the people behind the counts, keeping their
            number. "rows" draws observations. The default follows the fit's `vcov`.
        reps: The number of replications.
        seed: Replication r depends on the seed and r alone.
        survey_weight: For "commuters": the people that one observation stands for, as a number or
            a column. By default it follows from a column `moe` of 90% margins of error, or else
            from the counts' dispersion.
        executor, checkpoint: As in `gv.resources`.
    """
    state = state_of(fit)
    require_limited("draws", "reps", reps, 2)
    state.require_unadjusted("A bootstrap")
    terms = fit.coef().index
    if survey_weight is not None and by != "commuters":
        raise OptionError("survey_weight goes with by='commuters'. Other schemes need none.")
    with resources(executor, checkpoint=checkpoint):
        counts = counts_of(fit, survey_weight, required=True) if by == "commuters" else None
        if isinstance(state, TiledState):
            replicated, what, dof = _tiled_resampler(state, by, counts)
        else:
            resample, what, dof = _resampler(state, by, counts)
            replicated = partial(_estimate, resample, list(terms))
        rows = replicate(replicated, reps, seed, "Bootstrap", min(100 * fit.nobs, memory_budget()))
    draws = pd.DataFrame(rows, columns=terms).rename_axis("replication")
    complete = draws[
        identified(rows, "replications", f"Some regressor varies within too few {what}.")
    ]
    if counts is not None and (weight := counts.mean_weight) != 1:
        what += f", {weight:.3g} to an observation"
    description = f"bootstrapped over {what} ({len(complete):,} replications)"
    covariance = Covariance(complete.cov().to_numpy(), dof, description)
    return Bootstrap(Fit(state.with_covariance(covariance)), complete)


def _estimate(resample: Resampler, terms: list[str], rng: np.random.Generator) -> np.ndarray:
    return estimate_coefficients(resample(rng), terms)


def _tiled_resampler(
    state: TiledState, by: str | None, counts: Counts | None
) -> tuple[Callable[..., np.ndarray], str, float]:
    """The effects absorb weights by origin and by destination, so only the flows change."""
    mean = state.mean()
    if counts is not None:
        support = state.table.values("flow").support
        assert support is not None
        return partial(_estimate_tiles, state, support[0], counts.redrawn), "commuters", np.inf
    if isinstance(kind := _scheme(state, by), Clustered):
        require_tiled_errors(kind, mean.sample.flows)
        sample = select_tiles(
            replace(state.specification, covariance=kind), mean.sample.flows
        ).skeleton
        ways = [sample.grouping(parts) for parts in kind.ways]
        what, dof = " and ".join(kind.names) + " clusters", min(way.size for way in ways) - 1
    else:
        raise OptionError("On tiled pairs, by is 'commuters', or clusters such as 'origin'.")
    origins, destinations = (sample.take(end) for end in mean.sample.ends)
    shape = mean.sample.flows.pairs.shape
    cells = Cells(origins * shape[1] + destinations, shape)
    draw = partial(_clusters_redrawn, sample.outcome, ways)
    return partial(_estimate_tiles, state, cells, draw), what, dof


def _clusters_redrawn(
    flows: np.ndarray, ways: list[Grouping], rng: np.random.Generator
) -> np.ndarray:
    return flows * _times_drawn_by(ways, rng)


def _estimate_tiles(
    state: TiledState,
    cells: Cells,
    draw: Callable[[np.random.Generator], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    data = state.table.with_columns({"flow": Patched(0.0, cells, draw(rng))})
    try:
        sample = select_tiles(replace(state.specification, keep_singletons=True), data)
        if [sample.design.terms[n] for n in sample.independent()] == list(state.slopes.index):
            return solve_tiles(sample).mean.slopes
    except DataError:
        pass
    return np.full(len(state.slopes), np.nan)


def _resampler(
    state: FitState, by: str | None, counts: Counts | None
) -> tuple[Resampler, str, float]:
    """The function that draws a data set, what it draws, and the degrees of freedom."""
    specification = replace(state.specification, keep_singletons=True)
    design = build_design(specification, state.data, state.results.status)
    if counts is not None:
        return _commuters(design, counts), "commuters", np.inf
    # Singletons and separated rows stay so in every resample, and need not be drawn.
    sample = Sample(design, state.results.status)
    kind = _scheme(state, by)
    if (missing_rows(design.frame, kind.columns) & sample.kept).any():
        raise DataError(f"The columns {kind.columns} have missing values in the fit's rows.")
    weights = sample.weighted(np.ones(sample.n_rows))
    if isinstance(kind, Clustered):
        ways = [sample.grouping(parts) for parts in kind.ways]
        what, size = " and ".join(kind.names) + " clusters", min(way.size for way in ways)

        def draw(rng: np.random.Generator) -> np.ndarray:
            return weights * _times_drawn_by(ways, rng)

    elif isinstance(kind, Dyadic):
        origin, destination = shared_locations(sample, kind.origin, kind.destination)
        what, size = "locations", origin.size

        def draw(rng: np.random.Generator) -> np.ndarray:
            times = times_drawn(rng, size)
            partner = np.where(origin.codes == destination.codes, 1, times[destination.codes])
            return weights * times[origin.codes] * partner

    elif isinstance(kind, Robust):
        what, size = "observations", sample.nobs

        def draw(rng: np.random.Generator) -> np.ndarray:
            if sample.frequencies is None:
                return weights * times_drawn(rng, size)
            return redrawn_people(weights, rng)

    else:
        raise OptionError(f"No bootstrap matches errors that are {kind.describe()}. Pass by=.")
    if size < 2:
        raise DataError(f"There are too few {what} to resample.")

    def resample(rng: np.random.Generator) -> Design:
        drawn = np.zeros(len(sample.kept))
        drawn[sample.kept] = draw(rng)
        status = np.where(drawn > 0, Status.KEPT, Status.ZERO_WEIGHT).astype(np.int8)
        return replace(design, weights=drawn, status=status)

    return resample, what, size - 1


def _times_drawn_by(ways: list[Grouping], rng: np.random.Generator) -> np.ndarray:
    """How often each row comes up, if each way's clusters are drawn independently."""
    return np.prod([times_drawn(rng, way.size)[way.codes] for way in ways], axis=0)


def _scheme(state: FitState, by: str | None) -> CovarianceType:
    own = state.specification.covariance
    if by is None:
        return own
    if by == "rows":
        return Robust()
    if by == "locations":
        has_ends = isinstance(state.data, Flows) or "origin" in state.data
        if not isinstance(own, Dyadic) and not has_ends:
            raise OptionError("To resample locations, first estimate with vcov={'dyadic': 'a+b'}.")
        return own if isinstance(own, Dyadic) else Dyadic("origin", "destination")
    return Clustered(parse_interactions(by))


def _commuters(design: Design, counts: Counts) -> Resampler:
    specification = design.specification
    columns = specification.parsed.outcome.columns
    if specification.weights_type == "fweights" or specification.estimator == "gamma":
        raise OptionError("Resampling commuters works with neither frequency weights nor gamma.")
    unobserved = design.frame[columns[0]].isna().to_numpy()

    def resample(rng: np.random.Generator) -> Design:
        drawn = np.where(unobserved, np.nan, counts.redrawn(rng))
        if specification.parsed.outcome.bare:
            return replace(design, outcome=drawn)
        return build_design(
            specification, design.frame.assign(**{columns[0]: drawn}), design.status
        )

    return resample
