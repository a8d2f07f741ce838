"""`Flows`: the pairs of locations, with their flows, distances and other columns."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, listing, unknown_column, warn
from gravest._base._memory import require_memory
from gravest._base._settings import memory_budget, require_pairs
from gravest.data._storage_types import numbers_in, plain
from gravest.data.expressions._readers import rows_where
from gravest.data.parse._ids import IdColumns, find_ids
from gravest.data.parse._periods import in_order, period_text
from gravest.data.parse._tables import FileOptions
from gravest.data.places._distance import OwnDistance, complete_distances, require_limits
from gravest.data.places._locations import as_locations
from gravest.data.places._pair_matrix import is_matrix, labelled, values_by_pair
from gravest.numerics._pairs import ListedPairs
from gravest.numerics.tiles._tiled import Cells, Patched, Tiled

from . import _aggregation, _granularity, _joins, _openness, _travel
from ._assemble import BYTES_PER_PAIR, Assembled, add_distances, complete, is_own, within_limits
from ._gather import Rules, gather
from ._listing import list_wide

ENDS = ("origin", "destination")


class Found(NamedTuple):
    """For a message: how many pairs are marked, which is the first, and its value."""

    pairs: str
    first: str
    value: Any


class Flows:
    """Origin-destination flows, one row for each observed pair (and period), zeros included.

    Make one with `read_flows` or `Flows.from_matrix`. Methods return new `Flows`.
    """

    def __init__(self, parts: Assembled) -> None:
        if not isinstance(parts, Assembled):
            raise OptionError("Make Flows with gv.read_flows(...) or gv.Flows.from_matrix(...).")
        self._parts = parts

    @classmethod
    def from_matrix(
        cls,
        counts: pd.DataFrame,
        *,
        locations: Any = None,
        own_distance: OwnDistance = None,
        missing: str = "error",
        **columns: pd.DataFrame,
    ) -> "Flows":
        """Flows from a labelled matrix with origins in its rows.

            flows = gv.Flows.from_matrix(counts, distance=km, minutes=travel_time)

        Other keywords are matrices that become pair columns; they align by label.
        `locations`, `own_distance` and `missing` are as in `read_flows`.
        """
        rules = Rules(absent="unobserved", missing=missing, own_distance=own_distance)
        listed = list_wide(counts, "origin", missing, {})
        ends = [listed.pairs[end].array for end in ENDS]
        for name, matrix in columns.items():
            require_free(name, None)
            if matrix is not None:
                listed.pairs[name] = values_by_pair(matrix, ends[0], ends[1], name)
        places = None if locations is None else as_locations(locations)
        return cls(complete(gather([listed], places, None, rules), rules))

    @property
    def locations(self) -> pd.DataFrame:
        """The locations, indexed by id, with their coordinates and other columns."""
        return self._parts.locations.copy()

    @property
    def period(self) -> str | None:
        """The name of the column that tells a panel's periods apart."""
        return self._parts.period

    @property
    def periods(self) -> list[Any]:
        """A panel's periods, in order; empty for a cross-section."""
        return [] if self.period is None else in_order(self._frame[self.period].unique().tolist())

    @property
    def columns(self) -> list[str]:
        """The names that formulas can use."""
        return list(self._frame.columns)

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was skipped, matched, added or computed on the way here."""
        return self._parts.notes

    @property
    def zeros_added(self) -> int:
        """How many pairs the source left out and reading added, with zero flow."""
        return self._parts.zeros_added

    @property
    def tiled(self) -> bool:
        """Whether only the positive flows are stored, as all pairs exceed the memory budget."""
        return False

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        head = f"Flows: {self._extent()}. Columns: {', '.join(map(str, self.columns))}."
        return "\n".join([head, *(f"  {note}" for note in self.notes)])

    def _extent(self) -> str:
        periods = f" in {counted(len(self.periods), 'period')}" if self.period else ""
        zeros = len(self) - int((self._values("flow") > 0).sum())
        return (
            f"{counted(len(self), 'pair')} among {len(self._parts.locations):,} locations"
            f"{periods}, {zeros:,} with zero flow"
        )

    def to_frame(self) -> pd.DataFrame:
        """A data frame with `origin`, `destination`, `flow`, `distance` and any other columns."""
        return self._frame.astype(dict.fromkeys(ENDS, "str"))

    def to_matrix(self, column: str = "flow") -> Any:
        """One column as a square matrix with origins in rows; pairs not held are NaN.

        It is a DataFrame, or for tiled flows a `PairMatrix`.
        """
        self._require_one_period("A matrix")
        ids = self._parts.locations.index
        if self.tiled:
            return labelled(self._square(column), ids)
        require_pairs(len(ids) ** 2, f"A matrix of {len(ids):,} locations has", "Use to_frame().")
        require_memory(8 * len(ids) ** 2, f"A matrix of {len(ids):,} locations", "Use to_frame().")
        values = np.full((len(ids), len(ids)), np.nan)
        values[self._codes()] = self._numbers(column)
        return labelled(values, ids)

    def distances(self) -> Any:
        """The distances between all locations: the flows' own, and from coordinates for the pairs
        that they lack. A location's distance to itself may be NaN.

        It is a DataFrame, or beyond the memory budget a `PairMatrix`.
        """
        latest = self._latest()
        ids, values = latest._parts.locations.index, latest._distances()
        return labelled(values.to_array() if all_pairs_fit(len(ids)) else values, ids)

    def filter(
        self,
        *,
        own: bool = True,
        min_distance: float | None = None,
        max_distance: float | None = None,
        positive: bool = False,
        locations: Iterable[Any] | None = None,
        origins: Iterable[Any] | None = None,
        destinations: Iterable[Any] | None = None,
        periods: Any = None,
        where: Any = None,
    ) -> "Flows":
        """Keep the pairs that meet every condition.

        Args:
            own: False drops the pairs of a location with itself. Distance limits never do.
            min_distance, max_distance: Inclusive limits, between distinct locations.
            positive: True drops the zero flows.
            locations, origins, destinations: Ids to keep, at both ends or at one.
            periods: One period of a panel, or several.
            where: A condition such as "(distance < 50) & (origin != 'JFK')", written as in
                a formula, or a function from `to_frame()` to a boolean Series.
        """
        frame, ids = self._frame, self._parts.locations.index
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
            chosen = self._find_periods(periods)
            keep &= frame[self.period].isin(chosen).to_numpy()
        if where is not None:
            is_text = isinstance(where, str)
            met = rows_where(where, frame, "The flows") if is_text else self._by_row(where, "where")
            if (keep & met.isna().to_numpy()).any():
                raise undecided_filter(where)
            keep &= met.to_numpy(bool, na_value=False)
        if not keep.any():
            raise DataError("No pair meets all the conditions of the filter.")
        return self._with(
            frame[keep], f"Kept {int(keep.sum()):,} of {len(keep):,} pairs by a filter."
        )

    def assign(self, **columns: Any) -> "Flows":
        """Add or replace pair columns.

        Each value is a labelled matrix, a number, or a function from `to_frame()` to a Series.
        """
        flows = self
        for name, value in columns.items():
            if name != "flow":
                require_free(name, self.period)
            frame = flows._frame.copy(deep=False)
            if is_matrix(value):
                frame[name] = values_by_pair(
                    value, frame["origin"].array, frame["destination"].array, name
                )
            else:
                is_scalar = pd.api.types.is_scalar(value)
                frame[name] = value if is_scalar else plain(flows._by_row(value, name))
            flows = Flows(flows._parts._replace(frame=frame))
            if (
                name == "flow"
                and not (np.isfinite(flow := flows._numbers("flow")) & (flow >= 0)).all()
            ):
                raise DataError("Flows must be numbers, and none negative, infinite or missing.")
        return flows

    def with_own_distance(self, own_distance: OwnDistance) -> "Flows":
        """Set each location's distance to itself: one number, or a Series by location."""
        frame = self._frame.copy(deep=False)
        notes = add_distances(frame, self._parts.locations, own_distance)
        return self._with(frame, *notes)

    def join(
        self,
        source: Any,
        *,
        origin: IdColumns = "origin",
        destination: IdColumns = "destination",
        columns: Sequence[str] | None = None,
        symmetric: bool = False,
        **options: Unpack[FileOptions],
    ) -> "Flows":
        """Add pair columns, such as travel times, from another list of pairs.

        It matches on the period too if the source has that column. With `symmetric`, a row
        serves both directions. For a wide table, use `assign(name=gv.read_matrix(...))`.
        """
        return _joins.join_pairs(self, source, (origin, destination), columns, symmetric, options)

    def join_locations(self, values: Any, *, id: str | None = None) -> "Flows":
        """Add `origin_<name>` and `destination_<name>` for columns of the locations, or for
        a Series or data frame with the ids in its index or in its column `id`.
        """
        return _joins.join_locations(self, values, id)

    def aggregate(
        self,
        crosswalk: Any,
        *,
        source: IdColumns | None = None,
        target: IdColumns | None = None,
        weight: str | None = None,
        summed: Sequence[str] = (),
        unlocated: str = "error",
    ) -> "Flows":
        """Sum the flows to larger zones.

        Args:
            crosswalk: `{location: zone}`, a column of the locations, or a file or data frame
                whose columns `source` and `target` hold locations and zones.
            weight: Its column by which a location in several zones is split, at both ends.
            summed: Pair columns to add up like the flow; other numbers are averaged.
            unlocated: For locations that it lacks: "error" or "drop".
        """
        return _aggregation.aggregate(self, crosswalk, source, target, weight, summed, unlocated)

    def pool(self, periods: Any = None, how: str = "sum") -> "Flows":
        """One cross-section from the "sum" or "mean" of some periods, or of all."""
        return _aggregation.pool(self, periods, how)

    def with_commuting_cost(
        self, minutes: str, *, hours: float = 9, round_trip: bool = False
    ) -> "Flows":
        """Add `commuting_cost = H / (H - time there - time back)`, for a day of H `hours`.

        This is Dingel and Tintelnot's cost. The column `minutes` is one way unless `round_trip`.
        """
        return _travel.with_commuting_cost(self, minutes, hours, round_trip)

    def impute_times(self, column: str) -> "Flows":
        """Fill missing travel times from a regression on distance, in logs; mark them in
        `<column>_imputed`.
        """
        return _travel.impute_times(self, column)

    def describe(self, *, sampling_rate: float = 1.0) -> pd.DataFrame:
        """Zeros, small counts and asymmetric zeros, with a column for each period.

        It warns if the flows are too granular to be used as shares. For a weighted survey,
        `sampling_rate` (0.05 for five years of the ACS) turns flows into respondents.
        """
        table = _granularity.describe(self, sampling_rate)
        if table.attrs["warning"]:
            warn(table.attrs["warning"])
        return table

    def transitions(
        self, before: Any = None, after: Any = None, *, bins: Sequence[float] = (1, 2, 3, 4)
    ) -> pd.DataFrame:
        """Of the pairs with each size of flow in one period, the shares by size in another.

        `bins` are upper bounds. The periods default to the last two.
        """
        return _granularity.transitions(self, before, after, bins)

    def by_location(self) -> pd.DataFrame:
        """Residents (outflows), employment (inflows), own shares, their ratio, and the
        Grubel-Lloyd index, which is 1 if as many commute in as out and 0 if all go one way.
        """
        return _openness.by_location(self)

    def head_ries(self) -> pd.DataFrame:
        """The ease of travel within each pair: `sqrt(L_ni L_in / (L_nn L_ii))`."""
        return _openness.head_ries(self)

    def neighbors(
        self, values: Any = "employment", *, within: float = 120, weights: Any = None
    ) -> pd.Series:
        """The sum of `values` over the other locations `within` a distance, or with `weights`
        their mean. Each is a Series by location or a column of `by_location` or `locations`.
        """
        return _openness.neighbors(self, values, within, weights)

    def decompose_employment(self, base: Any = None) -> pd.DataFrame:
        """Split each location's jobs, less those of `base` (the median one), into the parts due
        to its own residents, its own commuting share, others' residents and others' shares.
        """
        return _openness.decompose_employment(self, base)

    def decompose_employment_change(self, before: Any = None, after: Any = None) -> pd.DataFrame:
        """The same four parts for the change between two periods, by default the last two."""
        return _openness.decompose_employment_change(self, before, after)

    def _with(self, frame: pd.DataFrame, *notes: str, **changes: Any) -> "Flows":
        """New flows from other rows, without the locations that no row mentions any more."""
        parts = self._parts._replace(notes=self.notes + notes, **changes)
        frame, used = frame.reset_index(drop=True), np.zeros(len(parts.locations), dtype=bool)
        for end in ENDS:
            used[frame[end].array.codes] = True
        places = parts.locations[used]
        if not used.all():
            for end in ENDS:
                frame[end] = frame[end].cat.set_categories(places.index.rename(None))
        return Flows(parts._replace(frame=frame, locations=places))

    @property
    def _frame(self) -> pd.DataFrame:
        return self._parts.frame

    @property
    def _pairs(self) -> Any:
        return ListedPairs(self._codes(), len(self._parts.locations))

    def _values(self, column: str) -> Any:
        """A number for each of `_pairs`, in their form."""
        return self._numbers(column)

    def _square(self, column: str) -> Tiled:
        (origins, destinations), size = self._codes(), len(self._parts.locations)
        order = np.argsort(keys := origins * size + destinations, kind="stable")
        return Patched(np.nan, Cells(keys[order], (size, size)), self._numbers(column)[order])

    def _distances(self) -> Tiled:
        held = self._square("distance") if "distance" in self.columns else None
        return complete_distances(held, self._parts.locations)

    def _with_columns(self, columns: dict[str, Any], *notes: str) -> "Flows":
        """The same pairs, with columns in their form."""
        frame = self._frame.assign(**{n: pd.Series(v, copy=False) for n, v in columns.items()})
        return Flows(self._parts._replace(frame=frame, notes=self.notes + notes))

    def _end_column(self, values: pd.Series, axis: int) -> Any:
        return values.array.take(self._frame[ENDS[axis]].array.codes)

    def _in_memory(self) -> "Flows":
        return Flows(self._parts._replace(frame=self._frame)) if self.tiled else self

    def _active(self) -> "Flows":
        """Flows in memory with all locations, and at least the pairs that have a flow one way or
        the other, and own pairs.
        """
        return self

    def _first(self, marked: Any, values: Any = None) -> "Found | None":
        if (found := self._pairs.first(marked, values)) is None:
            return None
        ids = self._parts.locations.index
        return Found(counted(found[0], "pair"), f"{ids[found[1]]} to {ids[found[2]]}", found[3])

    def _codes(self) -> tuple[np.ndarray, np.ndarray]:
        origins, destinations = (self._frame[end].array.codes.astype(np.intp) for end in ENDS)
        return origins, destinations

    def _reverse_rows(self) -> np.ndarray:
        """For each pair, the row of the opposite direction in the same period, or -1."""
        (origins, destinations), size = self._codes(), len(self._parts.locations)
        times = pd.factorize(self._frame[self.period])[0] * size if self.period else 0
        forward = pd.Index((times + origins) * size + destinations)
        return forward.get_indexer((times + destinations) * size + origins)

    def _latest(self) -> "Flows":
        return self.filter(periods=self.periods[-1]) if len(self.periods) > 1 else self

    def _two_periods(self, before: Any, after: Any) -> tuple["Flows", "Flows"]:
        if len(self.periods) < 2:
            raise DataError(
                "This compares two periods: read a panel, with period= or {year: file}."
            )
        if (before is None) != (after is None):
            raise OptionError("Give both periods, or neither for the last two.")
        before, after = self.periods[-2:] if before is None else (before, after)
        first, second = (self.periods.index(each) for each in self._find_periods([before, after]))
        if first >= second:
            raise OptionError(
                f"The first period must come before the second, not {before} and {after}."
            )
        return self.filter(periods=before), self.filter(periods=after)

    def _numbers(self, column: str) -> np.ndarray:
        if column not in self._frame:
            raise unknown_column(column, self.columns, "The flows")
        if (values := numbers_in(self._frame[column])) is None:
            raise DataError(f"The column {column!r} must hold numbers.")
        return values

    def _by_row(self, value: Any, name: str) -> pd.Series:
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
            or not values.index.isin(self._frame.index).all()
        ):
            raise DataError(f"{name} must give one value for each row of flows.to_frame().")
        return values.reindex(self._frame.index)

    def _find_periods(self, periods: Any) -> list[Any]:
        if self.period is None:
            raise OptionError("These flows are not a panel: read them with period=.")
        wanted = list(
            map(period_text, periods if pd.api.types.is_list_like(periods) else [periods])
        )
        known = {period_text(period): period for period in self.periods}
        if unknown := [period for period in wanted if period not in known]:
            raise DataError(
                f"There is no {self.period} {listing(unknown)}; there are {listing(known, 30)}."
            )
        return [known[period] for period in wanted]

    def _require_one_period(self, subject: str) -> None:
        if len(self.periods) > 1:
            raise DataError(
                f"{subject} is of one period, and these flows have {len(self.periods)}. Choose "
                "one with filter(periods=...), or pool() them."
            )


def require_free(name: str, period: str | None) -> None:
    if name in (*ENDS, "flow", period):
        raise OptionError(f"The column {name!r} defines the pairs and cannot be replaced.")


def undecided_filter(where: Any) -> DataError:
    remedy = "isnan, as in ~isnan(x) & (x > 0)" if isinstance(where, str) else "fillna"
    return DataError(f"where is missing for some pairs. Say what they mean with {remedy}.")


def all_pairs_fit(locations: int) -> bool:
    return locations**2 * BYTES_PER_PAIR <= memory_budget()


def require_flows(flows: Flows) -> Flows:
    if not isinstance(flows, Flows):
        raise OptionError(f"Expected Flows, as gv.read_flows returns, not {type(flows).__name__}.")
    return flows


def require_distances(flows: Flows, own: bool = True) -> None:
    """A model that uses the distance needs one for every pair, and mostly for the `own` too."""
    if "distance" not in flows.columns:
        raise DataError(
            "The flows have no distance. Pass locations= with coordinates, or distance= to name "
            "the column that holds it."
        )
    if not own:
        return
    distance = flows._values("distance")
    if flows.tiled:
        places = np.flatnonzero(np.isnan(distance.diagonal()))
        lacking = flows._parts.locations.index[places[flows._pairs.holds(places, places)]]
    else:
        lacking = pd.Index(flows._frame["origin"][np.isnan(distance) & is_own(flows._frame)])
    if len(lacking):
        raise DataError(
            f"{counted(len(lacking), 'own pair')}, such as {lacking[0]} to itself, have no "
            "distance. Take it from the locations' areas (area= in read_locations), give a value "
            "(own_distance=), or leave those pairs out (own=False)."
        )
