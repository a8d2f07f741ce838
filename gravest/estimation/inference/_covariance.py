"""Covariance estimators: one small class each, behind pyfixest's spellings of `vcov`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError
from gravest.data.parse._ids import id_text
from gravest.data.places._distance import EARTH_RADIUS_KM, neighbor_tree, unit_vectors
from gravest.estimation.formula._formula import Interaction
from gravest.numerics._graph import Grouping, cross
from gravest.numerics._linear import cross_product
from gravest.numerics._types import Floats

from ._corrections import Correction
from ._parameters import Parameters

if TYPE_CHECKING:
    from gravest.estimation.sample._sample import Sample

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


class CovarianceType(ABC):
    kind: ClassVar[str]

    @property
    def columns(self) -> list[str]:
        return []

    @abstractmethod
    def describe(self) -> str:
        """What the standard errors are, completing the sentence "Standard errors are ..."."""

    @abstractmethod
    def spelling(self) -> Any:
        """The `vcov` argument that gives this type."""

    @abstractmethod
    def sandwich(self, influence: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        """The covariance of sums of `influence`, in a model with this many slopes.

        With None for them, there is no small-sample correction.
        """


@dataclass(frozen=True)
class Robust(CovarianceType):
    kind: ClassVar[str] = "hetero"

    def describe(self) -> str:
        return "robust to heteroskedasticity"

    def spelling(self) -> str:
        return self.kind

    def sandwich(self, influence: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        return self.from_meat(by_observation(influence, sample), sample, slopes)

    def from_meat(self, products: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        parameters, notes = charged_parameters(sample, slopes)
        factor = _correction(sample, slopes).row_factor(sample, parameters, robust=True)
        return Sandwich(factor * products, sample.nobs - parameters, notes=notes)


@dataclass(frozen=True)
class Iid(Robust):
    """Its covariance comes from the information matrix, so callers test for this type."""

    kind: ClassVar[str] = "iid"

    def describe(self) -> str:
        return "conventional (iid)"


@dataclass(frozen=True)
class Clustered(CovarianceType):
    """Cameron, Gelbach and Miller (2011): add and subtract over intersections of the ways."""

    kind: ClassVar[str] = "CRV1"
    ways: tuple[Interaction, ...]

    @property
    def columns(self) -> list[str]:
        return [column for parts in self.ways for column in parts]

    @property
    def names(self) -> list[str]:
        return ["^".join(parts) for parts in self.ways]

    def describe(self) -> str:
        *others, last = self.names
        return f"clustered by {', '.join(others)}{' and ' if others else ''}{last}"

    def spelling(self) -> dict[str, str]:
        return {self.kind: "+".join("^".join(f"`{c}`" for c in parts) for parts in self.ways)}

    def sandwich(self, influence: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        def meat(ways: tuple[Interaction, ...]) -> tuple[Floats, int]:
            sums = _cluster_sums(influence, sample, ways)
            return cross_product(sums), sums.shape[1]

        return self.from_meats(meat, sample, slopes)

    def from_meats(self, meat: Meat, sample: "Sample", slopes: int | None) -> Sandwich:
        groupings = [sample.grouping(parts) for parts in self.ways]
        counts = {name: each.size for name, each in zip(self.names, groupings, strict=True)}
        fewest = _fewest(counts)
        correction = _correction(sample, slopes)
        parameters, notes = charged_parameters(sample, slopes, groupings)
        factor = correction.row_factor(sample, parameters)
        signed, one_way = [], []
        for size in range(1, len(self.ways) + 1):
            for chosen in combinations(self.ways, size):
                products, count = meat(chosen)
                part = products * factor * correction.cluster_factor(count, fewest)
                signed.append(part if size % 2 else -part)
                one_way += [part] if size == 1 and len(self.ways) > 1 else []
        return Sandwich(np.sum(signed, axis=0), fewest - 1, counts, tuple(one_way), notes)


@dataclass(frozen=True)
class Dyadic(CovarianceType):
    """Any two pairs that share a location, in either role, may be correlated.

    Fafchamps and Gubert (2007), computed as in Aronow, Samii and Assenova (2015).
    """

    kind: ClassVar[str] = "dyadic"
    origin: str
    destination: str

    @property
    def columns(self) -> list[str]:
        return [self.origin, self.destination]

    def describe(self) -> str:
        return f"dyadic-robust in {self.origin} and {self.destination}"

    def spelling(self) -> dict[str, str]:
        return {self.kind: f"`{self.origin}`+`{self.destination}`"}

    def sandwich(self, influence: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        origin, destination = shared_locations(sample, self.origin, self.destination)
        counts = {"location": origin.size}
        count = _fewest(counts)
        between = influence * (origin.codes != destination.codes)
        by_location = sum_by(influence, origin) + sum_by(between, destination)
        ends = np.sort([origin.codes, destination.codes], axis=0)
        # A pair of distinct locations was counted under both of them.
        by_pair = sum_by(between, cross(Grouping(ends[0], count), Grouping(ends[1], count)))
        correction = _correction(sample, slopes)
        parameters, notes = charged_parameters(sample, slopes, [origin, destination])
        factor = correction.row_factor(sample, parameters) * correction.cluster_factor(count, count)
        one_way = [factor * cross_product(sum_by(influence, end)) for end in (origin, destination)]
        matrix = factor * (cross_product(by_location) - cross_product(by_pair))
        return Sandwich(matrix, count - 1, counts, tuple(one_way), notes)


@dataclass(frozen=True)
class Conley(CovarianceType):
    """Conley (1999): rows within `cutoff` kilometres of each other may be correlated."""

    kind: ClassVar[str] = "conley"
    lat: str
    lon: str
    cutoff: float
    kernel: str = "uniform"

    @property
    def columns(self) -> list[str]:
        return [self.lat, self.lon]

    def describe(self) -> str:
        return f"Conley's, with a {self.kernel} kernel and a {self.cutoff:g} km cutoff"

    def spelling(self) -> dict[str, Any]:
        return {self.kind: dict(vars(self))}

    def sandwich(self, influence: Floats, sample: "Sample", slopes: int | None) -> Sandwich:
        for name in self.columns:
            if not pd.api.types.is_numeric_dtype(sample.design.frame[name].infer_objects()):
                raise DataError(f"Conley errors need degrees, but column {name!r} is not numeric.")
        places = sample.grouping((self.lat, self.lon))
        labels = sample.design.factors[self.lat, self.lon].labels
        coordinates = labels[sample.levels((self.lat, self.lon))]
        points = unit_vectors(*(coordinates.get_level_values(axis) for axis in (0, 1)))
        sums, tree = sum_by(influence, places), neighbor_tree(points)
        chord = 2 * np.sin(min(self.cutoff / EARTH_RADIUS_KM, np.pi) / 2)
        matrix = np.zeros((len(influence),) * 2)
        # In blocks, so that memory stays bounded when most places are neighbours.
        step = max(1, 5_000_000 // len(points))
        for start in range(0, len(points), step):
            block = neighbor_tree(points[start : start + step])
            near = block.sparse_distance_matrix(tree, chord, output_type="ndarray")
            kilometres = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(near["v"] / 2, 1))
            weight = 1 - kilometres / self.cutoff if self.kernel == "bartlett" else 1.0
            matrix += (sums[:, start + near["i"]] * weight) @ sums[:, near["j"]].T
        parameters, notes = charged_parameters(sample, slopes)
        factor = _correction(sample, slopes).row_factor(sample, parameters, robust=True)
        fallback = factor * cross_product(sums)
        matrix = factor * (matrix + matrix.T) / 2
        return Sandwich(matrix, sample.nobs - parameters, {}, (fallback,), notes)


def _correction(sample: "Sample", slopes: int | None) -> Correction:
    return Correction.parse("none") if slopes is None else sample.specification.correction


def charged_parameters(
    sample: "Sample", slopes: int | None, clusters: Sequence[Grouping] = ()
) -> Parameters:
    parameters = sample.specification.correction.parameters(sample, slopes or 0, clusters)
    if parameters.total >= sample.nobs:
        raise DataError(
            f"The model has {parameters.total:,} parameters for {sample.nobs:,} observations, "
            "which leaves nothing to estimate standard errors from. Use fewer terms or fixed "
            "effects, or more rows."
        )
    return parameters


def by_observation(influence: Floats, sample: "Sample") -> Floats:
    """Cross products over observations: a row with frequency f stands for f of them."""
    frequencies = sample.frequencies
    return cross_product(influence, None if frequencies is None else 1 / frequencies)


def sum_by(values: Floats, grouping: Grouping) -> Floats:
    sums = [np.bincount(grouping.codes, row, minlength=grouping.size) for row in values]
    return np.reshape(sums, (len(values), grouping.size))


def shared_locations(sample: "Sample", origin: str, destination: str) -> tuple[Grouping, Grouping]:
    """Number the origins and destinations on one list of locations."""
    ends = [(origin,), (destination,)]
    labels = [sample.design.factors[end].labels[sample.levels(end)].map(id_text) for end in ends]
    locations = labels[0].union(labels[1]).unique()
    first, second = (
        Grouping(locations.get_indexer(own)[sample.grouping(end).codes], len(locations))
        for own, end in zip(labels, ends, strict=True)
    )
    return first, second


def _cluster_sums(influence: Floats, sample: "Sample", ways: tuple[Interaction, ...]) -> Floats:
    effects, layout = sample.specification.parsed.effects, sample.absorber.layout
    if len(layout.shape) == 2 and set(effects) <= set(ways):
        return influence  # Each row is a cell of its own.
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
