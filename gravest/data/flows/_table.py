"""The pairs and columns behind `Flows`, with what the rest of gravest needs of them."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing, unknown_column
from gravest._base._memory import require_memory
from gravest._base._messages import Keyword, Message, Remedy, Topic, joined, parts_of
from gravest._base._settings import memory_budget, require_pairs
from gravest.data._storage_types import numbers_in, plain
from gravest.data.expressions._readers import rows_where
from gravest.data.flows.reading._assemble import (
    BYTES_PER_PAIR,
    DISTANCE,
    LOCATIONS,
    PERIOD,
    Assembled,
    add_distances,
    is_own,
    within_limits,
)
from gravest.data.flows.reading._listing import SECTOR
from gravest.data.parse._ids import Labels, find_ids
from gravest.data.parse._periods import in_order, period_text
from gravest.data.places._distance import OwnDistance, complete_distances, require_limits
from gravest.data.places._pair_matrix import is_matrix, labelled, values_by_pair
from gravest.numerics._pairs import ListedPairs
from gravest.numerics.tiles._tiled import Cells, Patched, Tiled

# The column of a survey's 90% margins of error.
MARGIN_OF_ERROR = "moe"
ENDS = ("origin", "destination")
OfRows = Callable[[pd.DataFrame], pd.Series | np.ndarray]
_NO_DISTANCE = Message(
    "The flows have no distance. Pass {} with coordinates, or {} to name the column that holds it.",
    LOCATIONS,
    DISTANCE,
)
_OWN_DISTANCES = Message(
    "Take it from the locations' areas ({}), give a value ({}), or leave those pairs out ({}).",
    Remedy.AREAS,
    Keyword("own_distance"),
    Keyword("own", False),
)


class Found(NamedTuple):
    """For a message: how many pairs are marked, which is the first, and its value."""

    pairs: str
    first: str
    value: Any


class FlowTable:
    """A row for each pair. Its methods are not public, so `Flows` wraps it; see `table_of`."""

    def __init__(self, parts: Assembled) -> None:
        self.parts = parts

    @property
    def locations(self) -> pd.DataFrame:
        return self.parts.locations

    @property
    def ids(self) -> pd.Index:
        return self.locations.index

    @property
    def period(self) -> str | None:
        return self.parts.period

    @property
    def periods(self) -> list[Any]:
        return [] if self.period is None else in_order(self.frame[self.period].unique().tolist())

    @property
    def sector(self) -> str | None:
        return self.parts.sector

    @property
    def sectors(self) -> list[Any]:
        return [] if self.sector is None else in_order(self.frame[self.sector].unique().tolist())

    @property
    def layer_columns(self) -> list[str]:
        """The columns that tell the rows of one pair apart: the period's and the sector's."""
        return [name for name in (self.period, self.sector) if name]

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def notes(self) -> tuple[str, ...]:
        return self.parts.notes

    @property
    def tiled(self) -> bool:
        return False

    def __len__(self) -> int:
        return len(self.frame)

    def extent(self) -> str:
        periods = f" in {counted(len(self.periods), 'period')}" if self.period else ""
        if self.sector:
            periods += f" {'and' if periods else 'in'} {counted(len(self.sectors), 'sector')}"
        zeros = len(self) - int((self.values("flow") > 0).sum())
        return (
            f"{counted(len(self), 'pair')} among {len(self.locations):,} locations"
            f"{periods}, {zeros:,} with zero flow"
        )

    def summary(self) -> Message:
        head = f"Flows: {self.extent()}. Columns: {', '.join(map(str, self.columns))}."
        return joined([head, *self.notes], "\n  ")

    def to_frame(self) -> pd.DataFrame:
        return self.frame.astype(dict.fromkeys(ENDS, "str"))

    def to_matrix(self, column: str = "flow") -> Any:
        self.require_one_period("A matrix")
        ids = self.ids
        if self.tiled:
            return labelled(self.square(column), ids)
        require_pairs(len(ids) ** 2, f"A matrix of {len(ids):,} locations has", "Use to_frame().")
        require_memory(8 * len(ids) ** 2, f"A matrix of {len(ids):,} locations", "Use to_frame().")
        values = np.full((len(ids), len(ids)), np.nan)
        values[self.codes()] = self.numbers(column)
        return labelled(values, ids)

    def filter(
        self,
        *,
        own: bool = True,
        min_distance: float | None = None,
        max_distance: float | None = None,
        positive: bool = False,
        locations: Labels = None,
        origins: Labels = None,
        destinations: Labels = None,
        periods: Labels = None,
        sectors: Labels = None,
        where: str | OfRows | None = None,
    ) -> "FlowTable":
        frame, ids = self.frame, self.ids
        require_limits(min_distance, max_distance)
        keep = within_limits(frame, own, min_distance, max_distance)
        if positive:
            keep &= frame["flow"].to_numpy() > 0
        for name, wanted, ends in (
            ("locations", locations, ENDS),
            ("origins", origins, ENDS[:1]),
            ("destinations", destinations, ENDS[1:]),
        ):
            if wanted is not None:
                labels = find_ids(
                    wanted.index if isinstance(wanted, pd.DataFrame) else wanted, ids, name
                )
                keep &= frame[list(ends)].isin(labels).all(axis=1).to_numpy()
        if periods is not None:
            chosen = self.find_periods(periods)
            keep &= frame[self.period].isin(chosen).to_numpy()
        if sectors is not None:
            chosen = self.find_sectors(sectors)
            keep &= frame[self.sector].isin(chosen).to_numpy()
        if where is not None:
            if isinstance(where, str):
                met = rows_where(where, frame, "The flows")
            else:
                met = self.by_row(where, "where")
            if (keep & met.isna().to_numpy()).any():
                raise undecided_filter(where)
            keep &= met.to_numpy(bool, na_value=False)
        if not keep.any():
            raise DataError("No pair meets all the conditions of the filter.")
        return self.with_rows(
            frame[keep], f"Kept {int(keep.sum()):,} of {len(keep):,} pairs by a filter."
        )

    def assign(self, **columns: Any) -> "FlowTable":
        flows = self
        for name, value in columns.items():
            if name != "flow":
                require_free(name, *self.layer_columns)
            frame = flows.frame.copy(deep=False)
            if is_matrix(value):
                frame[name] = values_by_pair(
                    value, frame["origin"].array, frame["destination"].array, name
                )
            else:
                is_scalar = pd.api.types.is_scalar(value)
                frame[name] = value if is_scalar else plain(flows.by_row(value, name))
            flows = FlowTable(flows.parts._replace(frame=frame))
            if (
                name == "flow"
                and not (np.isfinite(flow := flows.numbers("flow")) & (flow >= 0)).all()
            ):
                raise DataError("Flows must be numbers, and none negative, infinite or missing.")
        return flows

    def with_own_distance(self, own_distance: OwnDistance) -> "FlowTable":
        frame = self.frame.copy(deep=False)
        notes = add_distances(frame, self.locations, own_distance)
        return self.with_rows(frame, *notes)

    def with_rows(self, frame: pd.DataFrame, *notes: str, **changes: Any) -> "FlowTable":
        """New flows from other rows, without the locations that no row mentions any more."""
        parts = self.parts._replace(notes=self.notes + notes, **changes)
        frame, used = frame.reset_index(drop=True), np.zeros(len(parts.locations), dtype=bool)
        for end in ENDS:
            used[frame[end].array.codes] = True
        places = parts.locations[used]
        if not used.all():
            for end in ENDS:
                frame[end] = frame[end].cat.set_categories(places.index.rename(None))
        return FlowTable(parts._replace(frame=frame, locations=places))

    @property
    def frame(self) -> pd.DataFrame:
        return self.parts.frame

    @property
    def pairs(self) -> Any:
        return ListedPairs(self.codes(), len(self.locations))

    def values(self, column: str) -> Any:
        """A number for each of `pairs`, in their form."""
        return self.numbers(column)

    def square(self, column: str) -> Tiled:
        (origins, destinations), size = self.codes(), len(self.locations)
        order = np.argsort(keys := origins * size + destinations, kind="stable")
        return Patched(np.nan, Cells(keys[order], (size, size)), self.numbers(column)[order])

    def distances(self) -> Tiled:
        if "distance" in self.columns and len(self.sectors) > 1:
            known = self.frame.dropna(subset="distance").drop_duplicates([*ENDS, "distance"])
            if known.duplicated(list(ENDS)).any():
                self.require_one_sector("A matrix of distances that differ by sector")
            return FlowTable(self.parts._replace(frame=known, sector=None)).distances()
        held = self.square("distance") if "distance" in self.columns else None
        return complete_distances(held, self.locations)

    def with_columns(self, columns: dict[str, Any], *notes: str) -> "FlowTable":
        """The same pairs, with columns in their form."""
        frame = self.frame.assign(**{n: pd.Series(v, copy=False) for n, v in columns.items()})
        return FlowTable(self.parts._replace(frame=frame, notes=self.notes + notes))

    def end_column(self, values: pd.Series, axis: int) -> Any:
        return values.array.take(self.frame[ENDS[axis]].array.codes)

    def in_memory(self) -> "FlowTable":
        return FlowTable(self.parts._replace(frame=self.frame)) if self.tiled else self

    def active(self) -> "FlowTable":
        """Flows in memory with all locations, and at least the pairs that have a flow one way or
        the other, and own pairs.
        """
        return self

    def first(self, marked: Any, values: Any = None) -> "Found | None":
        if (found := self.pairs.first(marked, values)) is None:
            return None
        ids = self.ids
        return Found(counted(found[0], "pair"), f"{ids[found[1]]} to {ids[found[2]]}", found[3])

    def codes(self) -> tuple[np.ndarray, np.ndarray]:
        origins, destinations = (self.frame[end].array.codes.astype(np.intp) for end in ENDS)
        return origins, destinations

    def layer_codes(self) -> np.ndarray:
        """For each row, a number for its period and sector."""
        layers = np.zeros(len(self), dtype=np.int64)
        for name in self.layer_columns:
            codes, labels = pd.factorize(self.frame[name])
            layers = layers * len(labels) + codes
        return layers

    def layers(self) -> Iterator["FlowTable"]:
        """Each sector of each period, in order, with all the locations."""
        if not self.layer_columns:
            yield self
            return
        ranks = [
            pd.Index(values).get_indexer(self.frame[name])
            for name, values in ((self.period, self.periods), (self.sector, self.sectors))
            if name
        ]
        for _, rows in self.frame.groupby(ranks):
            yield FlowTable(self.parts._replace(frame=rows.reset_index(drop=True)))

    def by_layer(self) -> dict[Hashable, "FlowTable"]:
        """The layers by period, sector or both, each with the locations that it mentions."""
        found = {}
        for layer in self.layers():
            key = (*layer.periods, *layer.sectors)
            found[key if len(key) > 1 else key[0]] = layer.with_rows(layer.frame)
        return found

    def reverse_rows(self) -> np.ndarray:
        """For each pair, the row of the opposite direction in the same period and sector, or -1."""
        (origins, destinations), size = self.codes(), len(self.locations)
        times = self.layer_codes() * size
        forward = pd.Index((times + origins) * size + destinations)
        return forward.get_indexer((times + destinations) * size + origins)

    def latest(self) -> "FlowTable":
        return self.filter(periods=self.periods[-1]) if len(self.periods) > 1 else self

    def two_periods(self, before: Hashable, after: Hashable) -> tuple["FlowTable", "FlowTable"]:
        self.require_one_sector("A comparison of two periods")
        if len(self.periods) < 2:
            raise DataError(
                Message("This compares two periods: read a panel, with {} or {year: file}.", PERIOD)
            )
        if (before is None) != (after is None):
            raise OptionError("Give both periods, or neither for the last two.")
        before, after = self.periods[-2:] if before is None else (before, after)
        first, second = (self.periods.index(each) for each in self.find_periods([before, after]))
        if first >= second:
            raise OptionError(
                f"The first period must come before the second, not {before} and {after}."
            )
        return self.filter(periods=before), self.filter(periods=after)

    def numbers(self, column: str) -> np.ndarray:
        if column not in self.frame:
            raise unknown_column(column, self.columns, "The flows")
        if (values := numbers_in(self.frame[column])) is None:
            raise DataError(f"The column {column!r} must hold numbers.")
        return values

    def by_row(self, value: object, name: str) -> pd.Series:
        if not callable(value):
            raise DataError(
                f"{name} must be a function of to_frame(), such as lambda rows: rows.flow > 0. "
                "Reading reorders the rows, so a column of another table must come in by join()."
            )
        values = value(self.to_frame())
        if isinstance(values, np.ndarray) and values.shape == (len(self),):
            return pd.Series(values)
        if (
            not isinstance(values, pd.Series)
            or len(values) != len(self)
            or not values.index.isin(self.frame.index).all()
        ):
            raise DataError(f"{name} must give one value for each row of flows.to_frame().")
        return values.reindex(self.frame.index)

    def find_periods(self, periods: Labels) -> list[Any]:
        if self.period is None:
            raise OptionError(Message("These flows are not a panel: read them with {}.", PERIOD))
        return _find_labels(periods, self.periods, self.period)

    def find_sectors(self, sectors: Labels) -> list[Any]:
        if self.sector is None:
            raise OptionError(
                Message("These flows have no sectors: read them with {}.", Keyword(SECTOR))
            )
        return _find_labels(sectors, self.sectors, self.sector)

    def require_one_sector(self, subject: str) -> None:
        if len(sectors := self.sectors) > 1:
            problem = f"{subject} is of one sector, and these flows have {len(sectors)}"
            remedy = Message(
                "Choose one with {}, or add them up with {}.", Remedy.ONE_SECTOR, Remedy.SUM_SECTORS
            )
            raise DataError(Message("{}: {}. {}", problem, listing(sectors), remedy))

    def require_one_period(self, subject: str) -> None:
        """One row for each pair, and so one sector too."""
        self.require_one_sector(subject)
        if len(self.periods) > 1:
            raise DataError(
                f"{subject} is of one period, and these flows have {len(self.periods)}. Choose "
                "one with filter(periods=...), or pool() them."
            )


def _find_labels(labels: Labels, held: list[Any], column: str) -> list[Any]:
    listed: Any = labels if pd.api.types.is_list_like(labels) else [labels]
    wanted = list(map(period_text, listed))
    known = {period_text(label): label for label in held}
    if unknown := [label for label in wanted if label not in known]:
        raise DataError(f"There is no {column} {listing(unknown)}; there are {listing(known, 30)}.")
    return [known[label] for label in wanted]


def require_free(name: str, *layer_columns: str | None) -> None:
    if name in (*ENDS, "flow", *layer_columns):
        raise OptionError(f"The column {name!r} defines the pairs and cannot be replaced.")


def undecided_filter(where: object) -> DataError:
    remedy = "isnan, as in ~isnan(x) & (x > 0)" if isinstance(where, str) else "fillna"
    return DataError(
        f"where is missing for some pairs, as a value is missing or undefined. Say what they mean "
        f"with {remedy}."
    )


def all_pairs_fit(locations: int) -> bool:
    return locations**2 * BYTES_PER_PAIR <= memory_budget()


def require_distances(flows: FlowTable, own: bool = True) -> None:
    """A model that uses the distance needs one for every pair, and mostly for the `own` too."""
    if "distance" not in flows.columns:
        about_locations = [note for note in flows.notes if Topic.LOCATIONS in parts_of(note)]
        raise DataError(joined([_NO_DISTANCE, *about_locations]))
    if not own:
        return
    distance = flows.values("distance")
    if flows.tiled:
        places = np.flatnonzero(np.isnan(distance.diagonal()))
        lacking = flows.ids[places[flows.pairs.holds(places, places)]]
    else:
        lacking = pd.Index(flows.frame["origin"][np.isnan(distance) & is_own(flows.frame)])
    if len(lacking):
        pairs = f"{counted(len(lacking), 'own pair')}, such as {lacking[0]} to itself"
        raise DataError(Message("{}, have no distance. {}", pairs, _OWN_DISTANCES))
