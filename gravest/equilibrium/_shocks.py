"""Read a shock: a ratio of new to old, as a number, by location or by pair."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gravest._errors import DataError, OptionError, listing
from gravest.data._ids import find_ids, find_positions
from gravest.numerics._types import Codes, Floats


@dataclass(frozen=True, eq=False)
class Shock:
    """Logs of ratios by location, the change in each pair's ease, and the columns that change.

    `shared` holds a model's other changes by pair, which members of a batch cannot differ in.
    """

    by_location: dict[str, Floats]
    ease: Floats | None = None
    covariates: pd.DataFrame | None = None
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


def by_pair(
    ratios: Any, ids: pd.Index, ends: tuple[Codes, Codes], name: str, closed: float
) -> Floats:
    """Logs by pair, from a number, a labelled matrix, or `{(origin, destination): ratio}`.

    A number applies between distinct locations. `closed` is the ratio that shuts a link.
    """
    if isinstance(ratios, int | float | np.number):
        return np.where(
            ends[0] == ends[1], 0, _logs(np.array([ratios]), ["all pairs"], name, closed)
        )
    if isinstance(ratios, pd.DataFrame):
        logs = np.zeros((len(ids), len(ids)))
        places = [_positions(axis, ids, name) for axis in ratios.axes]
        for axis, positions in zip(("rows", "columns"), places, strict=True):
            if len(positions) < len(ids):
                raise DataError(f"{name} lacks {listing(ids.delete(positions))} among its {axis}.")
        logs[np.ix_(*places)] = ratios.apply(pd.to_numeric, errors="coerce").to_numpy(
            np.float64, na_value=np.nan
        )
        return _logs(logs[ends], _PairNames(ids, ends), name, closed)
    series = pd.Series(ratios) if isinstance(ratios, Mapping | pd.Series) else None
    if series is not None and series.empty:
        return np.zeros(len(ends[0]))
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
    listed = np.append(_logs(series.to_numpy(), series.index, name, closed), 0.0)
    return listed[keys.get_indexer(ends[0] * len(ids) + ends[1])]


def _positions(labels: pd.Index, ids: pd.Index, name: str) -> Codes:
    found = pd.Index(find_ids(labels, ids, name))
    if found.has_duplicates:
        raise DataError(f"{name} lists {listing(found[found.duplicated()])} twice.")
    return ids.get_indexer(found)


def _logs(ratios: np.ndarray, labels: Any, name: str, closed: float = np.nan) -> Floats:
    values = pd.to_numeric(ratios, errors="coerce").astype(np.float64)
    if (invalid := ~((values > 0) & np.isfinite(values) | (values == closed))).any():
        position = int(invalid.argmax())
        raise DataError(
            f"{name} is a ratio of new to old, such as 1.05, and must be positive. It is "
            f"{ratios[position]} for {labels[position]}."
        )
    with np.errstate(divide="ignore"):
        return np.log(values)


@dataclass(frozen=True)
class _PairNames:
    ids: pd.Index
    ends: tuple[Codes, Codes]

    def __getitem__(self, position: int) -> str:
        return " to ".join(self.ids[end[position]] for end in self.ends)
