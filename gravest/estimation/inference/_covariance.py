"""The covariance of the coefficients: a sandwich for each type of standard errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, listing
from gravest.data.parse._ids import id_text
from gravest.data.places._distance import EARTH_RADIUS_KM, neighbor_tree, unit_vectors
from gravest.estimation._error_types import (
    Clustered,
    Conley,
    Correction,
    CovarianceType,
    Dyadic,
    Hc2,
    Iid,
    Jackknifed,
    Robust,
    WeidnerZylkin,
)
from gravest.estimation.formula._formula import Interaction
from gravest.estimation.sample._sample import Sample
from gravest.estimation.solvers._solution import Solution
from gravest.numerics._linear import cross_product
from gravest.numerics._types import Floats
from gravest.numerics.absorb._scores import CellScores
from gravest.numerics.effects._graph import Grouping, cross, parents_of

from ._corrected_errors import corrected_products
from ._corrections import charged_parameters, cluster_factor, row_factor
from ._leverage import adjusted_influence

# For an intersection of ways: the cross products of its clusters' sums, and their number.
Meat = Callable[[tuple[Interaction, ...]], tuple[Floats, int]]


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, with the degrees of freedom of its t and F tests."""

    matrix: Floats
    dof: float
    description: str
    clusters: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


class Sandwich(NamedTuple):
    """A covariance before any repair. `fallbacks` are valid ones for variances that fail."""

    matrix: Floats
    dof: float
    clusters: dict[str, int] = {}  # noqa: RUF012
    fallbacks: tuple[Floats, ...] = ()
    notes: tuple[str, ...] = ()


def estimate_covariance(solution: Solution) -> Covariance:
    sample = solution.sample
    kind = sample.specification.covariance
    if not solution.names:
        return Covariance(np.empty((0, 0)), np.inf, kind.describe())
    if isinstance(kind, Iid):
        has_dispersion = sample.specification.estimator not in ("ppml", "logit", "probit")
        squares = solution.pearson_sum() if has_dispersion else None
        return iid_covariance(sample, len(solution.slopes), solution.inverse_information(), squares)
    if isinstance(kind, WeidnerZylkin):
        return repaired(_weidner_zylkin(kind, solution), solution.names, kind)
    scores, slopes = None if solution.has_intercept else solution.scores, len(solution.slopes)
    if scores is not None and isinstance(kind, Clustered):
        sandwich = clustered(kind, partial(_meat_in_cells, scores, sample), sample, slopes)
    elif scores is not None and type(kind) is Robust and sample.frequencies is None:
        sandwich = robust(scores.products(), sample, slopes)
    elif isinstance(kind, Hc2):
        influence = adjusted_influence(solution, kind.power, by_observation=True)
        sandwich = sandwich_of(influence, sample, slopes)
    else:
        sandwich = sandwich_of(solution.influence(), sample, slopes)
    return repaired(sandwich, solution.names, kind)


def iid_covariance(
    sample: Sample, slopes: int, inverse: Floats, squares: float | None
) -> Covariance:
    """`squares` is Pearson's sum, or None if the model fixes the dispersion."""
    factor, dof = iid_factor(sample, slopes)
    if squares is None:
        factor = row_factor(sample.specification.correction, sample, int(sample.nobs - dof))
    matrix = factor * (1 if squares is None else squares) * inverse
    return Covariance(matrix, dof, Iid().describe(), notes=charged_parameters(sample, slopes).notes)


def repaired(sandwich: Sandwich, names: list[str], kind: CovarianceType) -> Covariance:
    matrix, notes = repair(sandwich, names)
    return Covariance(
        matrix, sandwich.dof, kind.describe(), sandwich.clusters, sandwich.notes + notes
    )


def iid_factor(sample: Sample, slopes: int) -> tuple[float, int]:
    """What turns a sum of squared residuals into a variance, and its degrees of freedom."""
    dof = sample.nobs - charged_parameters(sample, slopes).total
    return 1 / (dof if sample.specification.correction.k_adj else sample.nobs - 1), dof


def repair(sandwich: Sandwich, names: list[str]) -> tuple[Floats, tuple[str, ...]]:
    """Make a covariance positive semi-definite, and say so if that changed it."""
    matrix = sandwich.matrix
    if not sandwich.fallbacks:
        return matrix, ()
    safe = np.max([np.diag(fallback) for fallback in sandwich.fallbacks], axis=0)
    unit = np.sqrt(np.where(safe > 0, safe, 1))
    failed = np.flatnonzero((np.diag(matrix) <= 1e-12 * safe) & (safe > 0))
    # In units of the one-way errors, so that rescaling a regressor changes nothing else.
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    if values[0] > -1e-10 and not len(failed):
        return matrix, ()
    matrix = (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(unit, unit)
    note = "The covariance was not positive semi-definite; negative eigenvalues were set to zero."
    if len(failed):
        # Clipping alone would leave these near zero, and their coefficients falsely significant.
        matrix[failed, failed] = np.maximum(matrix[failed, failed], safe[failed])
        note += (
            f" The variance of {listing(names[row] for row in failed)} was not positive, and is "
            "replaced by the largest one-way clustered variance."
        )
    return matrix, (note,)


def sandwich_of(influence: Floats, sample: Sample, slopes: int | None) -> Sandwich:
    """The covariance of sums of `influence`, of the type that the sample's specification asks
    for, in a model with this many slopes. With None for them, it has no small-sample correction.
    """
    match kind := sample.specification.covariance:
        case Clustered():
            return clustered(kind, partial(_meat, influence, sample), sample, slopes)
        case Dyadic():
            return _dyadic(kind, influence, sample, slopes)
        case Conley():
            return _conley(kind, influence, sample, slopes)
    # A row with frequency f stands for f observations.
    weights = None if sample.frequencies is None else 1 / sample.frequencies
    return robust(cross_product(influence, weights), sample, slopes)


def robust(products: Floats, sample: Sample, slopes: int | None) -> Sandwich:
    parameters, notes = charged_parameters(sample, slopes)
    factor = row_factor(_correction(sample, slopes), sample, parameters, robust=True)
    if sample.specification.correction.stata and isinstance(sample.specification.covariance, Hc2):
        factor = 1.0
    return Sandwich(factor * products, sample.nobs - parameters, notes=notes)


def clustered(kind: Clustered, meat: Meat, sample: Sample, slopes: int | None) -> Sandwich:
    groupings = [sample.grouping(parts) for parts in kind.ways]
    counts = {name: each.size for name, each in zip(kind.names, groupings, strict=True)}
    fewest = _fewest(counts)
    correction = _correction(sample, slopes)
    parameters, notes = charged_parameters(sample, slopes, groupings)
    factor = row_factor(correction, sample, parameters)
    signed, one_way = [], []
    for size in range(1, len(kind.ways) + 1):
        for chosen in combinations(kind.ways, size):
            products, count = meat(chosen)
            part = products * factor * cluster_factor(correction, count, fewest)
            if correction.stata and isinstance(kind, Jackknifed):
                part = products * (count - 1) / count
            signed.append(part if size % 2 else -part)
            one_way += [part] if size == 1 and len(kind.ways) > 1 else []
    return Sandwich(np.sum(signed, axis=0), fewest - 1, counts, tuple(one_way), notes)


def _weidner_zylkin(kind: WeidnerZylkin, solution: Solution) -> Sandwich:
    """The leverage already accounts for the parameters, so only the clusters are charged for."""
    clusters = solution.sample.grouping(kind.ways[0])
    counts = {kind.names[0]: clusters.size}
    count = _fewest(counts)
    factor = cluster_factor(solution.sample.specification.correction, count, count)
    corrected, usual = corrected_products(solution, clusters)
    return Sandwich(factor * corrected, count - 1, counts, (factor * usual,))


def _dyadic(kind: Dyadic, influence: Floats, sample: Sample, slopes: int | None) -> Sandwich:
    origin, destination = shared_locations(sample, kind.origin, kind.destination)
    counts = {"location": origin.size}
    count = _fewest(counts)
    between = influence * (origin.codes != destination.codes)
    by_location = sum_by(influence, origin) + sum_by(between, destination)
    ends = np.sort([origin.codes, destination.codes], axis=0)
    # A pair of distinct locations was counted under both of them.
    by_pair = sum_by(between, cross(Grouping(ends[0], count), Grouping(ends[1], count)))
    correction = _correction(sample, slopes)
    parameters, notes = charged_parameters(sample, slopes, [origin, destination])
    factor = row_factor(correction, sample, parameters) * cluster_factor(correction, count, count)
    one_way = [factor * cross_product(sum_by(influence, end)) for end in (origin, destination)]
    matrix = factor * (cross_product(by_location) - cross_product(by_pair))
    return Sandwich(matrix, count - 1, counts, tuple(one_way), notes)


def _conley(kind: Conley, influence: Floats, sample: Sample, slopes: int | None) -> Sandwich:
    for name in kind.columns:
        if not pd.api.types.is_numeric_dtype(sample.design.frame[name].infer_objects()):
            raise DataError(f"Conley errors need degrees, but column {name!r} is not numeric.")
    places = sample.grouping((kind.lat, kind.lon))
    labels = sample.design.factors[kind.lat, kind.lon].labels
    coordinates = labels[sample.levels((kind.lat, kind.lon))]
    points = unit_vectors(*(coordinates.get_level_values(axis) for axis in (0, 1)))
    sums, tree = sum_by(influence, places), neighbor_tree(points)
    chord = 2 * np.sin(min(kind.cutoff / EARTH_RADIUS_KM, np.pi) / 2)
    matrix = np.zeros((len(influence),) * 2)
    # In blocks, so that memory stays bounded when most places are neighbours.
    step = max(1, 5_000_000 // len(points))
    for start in range(0, len(points), step):
        block = neighbor_tree(points[start : start + step])
        near = block.sparse_distance_matrix(tree, chord, output_type="ndarray")
        kilometres = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(near["v"] / 2, 1))
        weight = 1 - kilometres / kind.cutoff if kind.kernel == "bartlett" else 1.0
        matrix += (sums[:, start + near["i"]] * weight) @ sums[:, near["j"]].T
    parameters, notes = charged_parameters(sample, slopes)
    factor = row_factor(_correction(sample, slopes), sample, parameters, robust=True)
    fallback = factor * cross_product(sums)
    matrix = factor * (matrix + matrix.T) / 2
    return Sandwich(matrix, sample.nobs - parameters, {}, (fallback,), notes)


def _correction(sample: Sample, slopes: int | None) -> Correction:
    return Correction.parse("none") if slopes is None else sample.specification.correction


def sum_by(values: Floats, grouping: Grouping) -> Floats:
    sums = [np.bincount(grouping.codes, row, minlength=grouping.size) for row in values]
    return np.reshape(sums, (len(values), grouping.size))


def shared_locations(sample: Sample, origin: str, destination: str) -> tuple[Grouping, Grouping]:
    """Number the origins and destinations on one list of locations."""
    ends = [(origin,), (destination,)]
    labels = [sample.design.factors[end].labels[sample.levels(end)].map(id_text) for end in ends]
    locations = labels[0].union(labels[1]).unique()
    first, second = (
        Grouping(locations.get_indexer(own)[sample.grouping(end).codes], len(locations))
        for own, end in zip(labels, ends, strict=True)
    )
    return first, second


def _meat(influence: Floats, sample: Sample, ways: tuple[Interaction, ...]) -> tuple[Floats, int]:
    sums = _cluster_sums(influence, sample, ways)
    return cross_product(sums), sums.shape[1]


def _meat_in_cells(
    scores: CellScores, sample: Sample, ways: tuple[Interaction, ...]
) -> tuple[Floats, int]:
    if _are_cells(sample, ways):
        return scores.products(), sample.n_rows
    clusters = reduce(cross, [sample.grouping(parts) for parts in ways])
    if clusters.size == sample.n_rows:
        return scores.products(), sample.n_rows
    for axis, effect in enumerate(sample.effects):
        if (parents := parents_of(effect, clusters)) is not None:
            sums = sum_by(scores.by_level(axis), Grouping(parents, clusters.size))
            return cross_product(sums), clusters.size
    return cross_product(scores.by_group(clusters)), clusters.size


def _are_cells(sample: Sample, ways: tuple[Interaction, ...]) -> bool:
    """Whether the ways include both sides of a matrix, so that each row is a cluster."""
    is_matrix = len(sample.absorber.layout.shape) == 2
    return is_matrix and set(sample.specification.parsed.effects) <= set(ways)


def _cluster_sums(influence: Floats, sample: Sample, ways: tuple[Interaction, ...]) -> Floats:
    effects, layout = sample.specification.parsed.effects, sample.absorber.layout
    if _are_cells(sample, ways):
        return influence
    if len(ways) == 1 and ways[0] in effects and layout.cell_of_row is None:
        axis = effects.index(ways[0])
        sums = np.zeros((len(influence), layout.sizes[axis]))
        for cells, row in zip(layout.pack(influence), sums, strict=True):
            layout.add_axis_sums(slice(None), axis, cells, row)
        return sums
    clusters = reduce(cross, [sample.grouping(parts) for parts in ways])
    return influence if clusters.size == sample.n_rows else sum_by(influence, clusters)


def _fewest(counts: dict[str, int]) -> int:
    name = min(counts, key=counts.__getitem__)
    if counts[name] < 2:
        raise DataError(f"Clustering needs at least two clusters, but {name!r} has one value.")
    return counts[name]
