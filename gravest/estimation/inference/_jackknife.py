"""CRV3: how the estimate changes when each cluster is left out (MacKinnon, Nielsen and Webb, 2023).

Least squares needs no new fit. With `X` net of the fixed effects and `e` the residuals, leaving out
cluster g changes the slopes by `-(X'WX - Xg'Wg Xg)^-1 Xg'Wg eg` if every effect lies within the
clusters. Single rows have their leverages, and other clusters take one projection each. The other
estimators solve again for each cluster, from the full estimate.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from gravest._base._errors import DataError, collecting, listing
from gravest._base._progress import with_progress
from gravest._base._settings import require_within
from gravest.estimation._error_types import Jackknifed
from gravest.estimation.formula._formula import Interaction
from gravest.estimation.sample._design import Design, Status
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._linear import cross_product
from gravest.numerics._types import Codes, Floats
from gravest.numerics.effects._graph import Grouping, cross, is_nested

from ._covariance import Covariance, clustered, repaired, sum_by
from ._leverage import adjusted_influence, has_leverages

# Estimates a design whose offset already fits, so that all its parameters start at zero.
Refit = Callable[[Design], Solution]

# Without a cluster, a combination of regressors that keeps less of its variance has none.
_LOST_BELOW = 1e-10
_BLOCK_CELLS = 2_000_000


class _UnidentifiedError(Exception):
    def __init__(self, cluster: int, terms: list[str]) -> None:
        self.cluster = cluster
        self.terms = terms


def jackknife_covariance(solution: Solution, kind: Jackknifed, refit: Refit) -> Covariance:
    sample = solution.sample

    def meat(ways: tuple[Interaction, ...]) -> tuple[Floats, int]:
        clusters = reduce(cross, [sample.grouping(parts) for parts in ways])
        try:
            return cross_product(_changes(solution, clusters, refit).T), clusters.size
        except _UnidentifiedError as lost:
            row = sample.positions(np.flatnonzero(clusters.codes == lost.cluster))[0]
            frame, columns = sample.design.frame, [name for parts in ways for name in parts]
            cluster = ", ".join(f"{name} = {frame[name].iloc[row]}" for name in columns)
            raise DataError(
                f"CRV3 leaves out each cluster in turn, but without {cluster} there is no estimate "
                f"of {listing(lost.terms)}. Use CRV1, leave the term out, or put its dummies after "
                "the | as a fixed effect."
            ) from None

    return repaired(clustered(kind, meat, sample, len(solution.slopes)), solution.names, kind)


def _changes(solution: Solution, clusters: Grouping, refit: Refit) -> Floats:
    """A row for each cluster, and a column for each coefficient."""
    sample = solution.sample
    if sample.specification.estimator != "ols":
        return np.array(list(_by_refitting(solution, clusters, refit)))
    are_nested = all(is_nested(effect, clusters) for effect in sample.effects)
    if solution.has_intercept or (are_nested and sample.absorbs_dummies_only):
        return _in_closed_form(solution, clusters)
    if clusters.size == sample.n_rows and has_leverages(sample):
        return -adjusted_influence(solution, 1, by_observation=False).T
    return np.array(list(_by_projecting(solution, clusters)))


def _in_closed_form(solution: Solution, clusters: Grouping) -> Floats:
    sample, columns = solution.sample, solution.partialled
    if solution.has_intercept:
        columns = np.vstack([np.ones(sample.n_rows), columns])
    scores = sum_by(columns * solution.score_residuals, clusters).T
    whole, size = cross_product(columns, sample.weights), len(columns)
    order = np.argsort(clusters.codes, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(clusters.codes)))
    columns = (columns * np.sqrt(sample.weighted(np.ones(sample.n_rows)))).take(order, axis=1)
    changes, step = np.empty_like(scores), max(1, _BLOCK_CELLS // size**2)
    for first in range(0, clusters.size, step):
        block, bounds = slice(first, first + step), starts[first : first + step + 1]
        part = columns[:, bounds[0] : bounds[-1]]
        own = np.array([np.add.reduceat(part * x, bounds[:-1] - bounds[0], axis=1) for x in part])
        changes[block] = _solved(whole - own.T, -scores[block], whole, first, solution.names)
    if solution.has_intercept:
        changes[:, 0] -= changes[:, 1:] @ solution.removed[:, 0]
    return changes


def _by_projecting(solution: Solution, clusters: Grouping) -> Iterator[Floats]:
    sample, absorber = solution.sample, solution.sample.absorber
    layout, weights = absorber.layout, sample.weighted(np.ones(sample.n_rows))
    columns = layout.pack(np.vstack([solution.partialled, sample.outcome - solution.mean]))
    whole, cells = cross_product(solution.partialled, sample.weights), np.empty_like(columns)
    for cluster in _each(clusters):
        absorber.set_weights(others := layout.pack(weights * (clusters.codes != cluster)))
        cells[:] = columns
        # Sums of products err by the square of a projection's error.
        absorber.partial_out(cells, 1e-9)
        gram = cross_product(cells.reshape(len(cells), -1), others.ravel())[None]
        yield _solved(gram[:, :-1, :-1], gram[:, :-1, -1], whole, cluster, solution.names)[0]
    absorber.release()


def _solved(grams: Floats, scores: Floats, whole: Floats, first: int, names: list[str]) -> Floats:
    """For the clusters from the `first` on: the normal equations of the rows outside each."""
    unit = np.sqrt(np.diag(whole))
    # In these coordinates the whole sample's products are the identity.
    whitening = np.linalg.inv(np.linalg.cholesky(whole / np.outer(unit, unit))) / unit
    shares = whitening @ grams @ whitening.T
    # The trace of what a cluster takes away bounds its largest eigenvalue.
    for doubtful in np.flatnonzero(len(whole) - np.trace(shares, axis1=1, axis2=2) > 0.99):
        values, vectors = np.linalg.eigh(shares[doubtful])
        if values[0] < max(_LOST_BELOW, 1e-14 * np.square(whitening * unit).sum()):
            loadings = np.abs(vectors[:, 0] @ whitening * unit)
            involved = np.flatnonzero(loadings > 1e-3 * loadings.max())
            # The other columns are centred, so the intercept's loading tells nothing.
            terms = [names[each] for each in involved if names[each] != "Intercept"]
            raise _UnidentifiedError(first + int(doubtful), terms or names)
    return np.linalg.solve(shares, (scores @ whitening.T)[..., None])[..., 0] @ whitening


def _by_refitting(solution: Solution, clusters: Grouping, refit: Refit) -> Iterator[Floats]:
    sample, design = solution.sample, solution.sample.design
    fitted = np.zeros(len(sample.kept))
    fitted[sample.kept] = solution.index()
    design = replace(
        design,
        specification=replace(design.specification, keep_singletons=True),
        terms=solution.slope_names,
        regressors=design.regressors.only(solution.kept),
        offset=fitted,
    )
    positions: Codes = np.flatnonzero(sample.kept)
    for cluster in _each(clusters):
        status = sample.status.copy()
        status[positions[clusters.codes == cluster]] = Status.ZERO_WEIGHT
        try:
            with collecting():
                change = refit(replace(design, status=status))
        except DataError:
            raise _UnidentifiedError(cluster, solution.names) from None
        if lost := [name for name in solution.names if name not in change.names]:
            raise _UnidentifiedError(cluster, lost)
        yield change.coefficients


def _each(clusters: Grouping) -> Iterator[int]:
    problem = f"CRV3 would estimate again without each of {clusters.size:,} clusters"
    require_within("draws", clusters.size, problem)
    return with_progress(range(clusters.size), f"Leaving out each of {clusters.size:,} clusters")
