"""Read a shock: a ratio of new to old, as a number, by location or by pair."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Annotated, Any, TypeAlias

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, listing
from gravest.data.parse._ids import find_ids, find_positions
from gravest.data.places._pair_matrix import PairMatrix, is_matrix, tiles_of
from gravest.numerics._pairs import Pairs
from gravest.numerics._types import Codes, Floats
from gravest.numerics.tiles._tiled import Cells, Constant, Patched, Stored, Tiled


class ShockKind(Enum):
    BY_LOCATION = auto()
    # The cost of the model's own flows, and any other cost by pair.
    COST = auto()
    BY_PAIR = auto()
    OTHER = auto()


_OfPairs: TypeAlias = (
    float | Mapping[tuple[Any, Any], float] | pd.Series | pd.DataFrame | PairMatrix | None
)
# The types that a model gives to the keywords of its `counterfactual`.
LocationRatios = Annotated[float | Mapping[Any, float] | pd.Series | None, ShockKind.BY_LOCATION]
CostRatios = Annotated[_OfPairs | str | Callable[[pd.DataFrame], pd.Series], ShockKind.COST]
PairRatios = Annotated[_OfPairs, ShockKind.BY_PAIR]


@cache
def shocks_of(model: Any) -> dict[str, ShockKind]:
    """A class of models declares its shocks once, as the keywords of its `counterfactual`."""
    # The last is the model's own, which a user's subclass may wrap.
    methods = [
        vars(kind)["counterfactual"] for kind in model.__mro__ if "counterfactual" in vars(kind)
    ]
    return {
        name: getattr(keyword.annotation, "__metadata__", [ShockKind.OTHER])[0]
        for name, keyword in inspect.signature(methods[-1]).parameters.items()
        if keyword.kind is keyword.KEYWORD_ONLY
    }


def shocks_of_kind(model: Any, kind: ShockKind) -> list[str]:
    return [name for name, own in shocks_of(model).items() if own is kind]


def cost_shock_of(model: Any) -> str | None:
    return next(iter(shocks_of_kind(model, ShockKind.COST)), None)


@dataclass(frozen=True, eq=False)
class Shock:
    """Logs of ratios by location, the change in each pair's ease, and the columns that change.

    `shared` holds a model's other changes by pair, which members of a batch cannot differ in.
    """

    by_location: dict[str, Floats]
    ease: Any = None
    covariates: Mapping[str, Any] | None = None
    shared: dict[str, Floats] = field(default_factory=dict)

    @property
    def changes_costs(self) -> bool:
        return self.ease is not None or bool(self.shared)


def part_of(logs: Floats, fraction: float) -> Floats:
    """A fraction of a shock. A link that closes fades out, so that the path is continuous."""
    if fraction == 1:
        return logs
    return np.where(np.isneginf(logs), 8 * np.log1p(-fraction), fraction * np.nan_to_num(logs))


def by_location(ratios: Any, ids: pd.Index, name: str) -> Floats:
    """Logs by location. Locations that a mapping does not list are unchanged."""
    logs = np.zeros(len(ids))
    if isinstance(ratios, Mapping | pd.Series):
        series = pd.Series(ratios)
        logs[_positions(series.index, ids, name)] = _logs(series.to_numpy(), series.index, name)
    elif ratios is not None:
        if not isinstance(ratios, int | float | np.number):
            raise OptionError(f"{name} is a number, or a mapping or Series by location.")
        logs[:] = _logs(np.array([ratios]), ["all locations"], name)
    return logs


def by_pair(ratios: Any, ids: pd.Index, pairs: Pairs, name: str, closed: float) -> Any:
    """Logs by pair, from a number, a labelled matrix, or `{(origin, destination): ratio}`.

    A number applies between distinct locations. `closed` is the ratio that shuts a link.
    """
    shape = len(ids), len(ids)
    if isinstance(ratios, int | float | np.number):
        (logs,) = _logs(np.array([ratios]), ["all pairs"], name, closed)
        return pairs.read(Patched(float(logs), Cells.diagonal(len(ids)), 0.0), 0.0)
    if is_matrix(ratios):
        places = [_positions(axis, ids, name) for axis in (ratios.index, ratios.columns)]
        for axis, positions in zip(("rows", "columns"), places, strict=True):
            if len(positions) < len(ids):
                raise DataError(f"{name} lacks {listing(ids.delete(positions))} among its {axis}.")
        values = pairs.read(_values_of(ratios).take(*map(np.argsort, places)), 1.0)
        return logs_by_pair(values, ids, pairs, name, closed)
    series = pd.Series(ratios) if isinstance(ratios, Mapping | pd.Series) else None
    if series is not None and series.empty:
        return pairs.read(Constant(0.0, shape), 0.0)
    if series is None or series.index.nlevels != 2:
        raise OptionError(
            f"{name} is a number, a labelled matrix, or a mapping from pairs to ratios."
        )
    first, second = (
        find_positions(series.index.get_level_values(end), ids, name) for end in (0, 1)
    )
    keys = pd.Index(first * len(ids) + second)
    if keys.has_duplicates:
        raise DataError(f"{name} lists {series.index[keys.duplicated()][0]} twice.")
    listed, order = _logs(series.to_numpy(), series.index, name, closed), keys.argsort()
    return pairs.read(Patched(0.0, Cells(keys.to_numpy()[order], shape), listed[order]), 0.0)


def logs_by_pair(ratios: Any, ids: pd.Index, pairs: Pairs, name: str, closed: float) -> Any:
    """For ratios that are in the form of `pairs` already."""
    invalid = ~((ratios > 0) & np.isfinite(ratios) | (ratios == closed))
    if found := pairs.first(invalid, ratios):
        raise _not_a_ratio(name, found[3], f"{ids[found[1]]} to {ids[found[2]]}")
    with np.errstate(divide="ignore"):
        return np.log(ratios)


def _values_of(matrix: Any) -> Tiled:
    if isinstance(matrix, PairMatrix):
        return tiles_of(matrix)
    if not all(pd.api.types.is_numeric_dtype(dtype) for dtype in matrix.dtypes):
        matrix = matrix.apply(pd.to_numeric, errors="coerce")
    return Stored(matrix.to_numpy(np.float64, na_value=np.nan, copy=True))


def _positions(labels: pd.Index, ids: pd.Index, name: str) -> Codes:
    found = pd.Index(find_ids(labels, ids, name))
    if found.has_duplicates:
        raise DataError(f"{name} lists {listing(found[found.duplicated()])} twice.")
    return ids.get_indexer(found)


def _logs(ratios: np.ndarray, labels: Any, name: str, closed: float = np.nan) -> Floats:
    values = pd.to_numeric(ratios, errors="coerce").astype(np.float64)
    if (invalid := ~((values > 0) & np.isfinite(values) | (values == closed))).any():
        position = int(invalid.argmax())
        raise _not_a_ratio(name, ratios[position], labels[position])
    with np.errstate(divide="ignore"):
        return np.log(values)


def _not_a_ratio(name: str, value: Any, where: Any) -> DataError:
    return DataError(
        f"{name} is a ratio of new to old, such as 1.05, and must be positive. It is {value} for "
        f"{where}. A fall of 5% is 0.95, and a change in logs needs its exponential."
    )
