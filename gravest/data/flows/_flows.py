"""`Flows`: the pairs of locations, with their flows, distances and other columns."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Unpack

import pandas as pd

from gravest._base._errors import OptionError, warn
from gravest._base._keywords import shows_keywords
from gravest.data.flows.reading._assemble import complete
from gravest.data.flows.reading._gather import Rules, gather
from gravest.data.flows.reading._listing import list_wide
from gravest.data.layouts._margins import Margins
from gravest.data.parse._ids import IdColumns, Labels
from gravest.data.parse._tables import FileOptions, Source
from gravest.data.places._distance import OwnDistance
from gravest.data.places._locations import locations_of_flows
from gravest.data.places._pair_matrix import PairMatrix, labelled, values_by_pair

from . import _aggregation, _columns, _granularity, _openness, _pooling
from ._table import ENDS, FlowTable, OfRows, all_pairs_fit, require_free


class Flows:
    """Origin-destination flows, one row for each observed pair, period and sector, with zeros.

    Make one with `read_flows` or `Flows.from_matrix`. Methods return new `Flows`.
    """

    def __init__(self, table: FlowTable) -> None:
        if not isinstance(table, FlowTable):
            raise OptionError("Make Flows with gv.read_flows(...) or gv.Flows.from_matrix(...).")
        self._table = table

    @classmethod
    def from_matrix(
        cls,
        counts: pd.DataFrame,
        *,
        locations: Source | None = None,
        own_distance: OwnDistance = None,
        missing: str = "error",
        own: bool | pd.DataFrame | None = None,
        margins: Margins | pd.DataFrame = "auto",
        **columns: pd.DataFrame,
    ) -> "Flows":
        """Flows from a labelled matrix with origins in its rows.

            flows = gv.Flows.from_matrix(counts, distance=km, minutes=travel_time)

        Other keywords are matrices that become pair columns; they align by label.
        `locations`, `own`, `own_distance`, `missing` and `margins` are as in `read_flows`.
        """
        if isinstance(own, pd.DataFrame | PairMatrix):
            # A matrix is a pair column, under this name as under any other.
            columns["own"] = own
            own = None
        if isinstance(margins, pd.DataFrame | PairMatrix):
            columns["margins"] = margins
            margins = "auto"
        rules = Rules(absent="unobserved", missing=missing, own=own, own_distance=own_distance)
        listed = list_wide(counts, missing, margins)
        ends = [listed.pairs[end].array for end in ENDS]
        for name, matrix in columns.items():
            require_free(name, None)
            if matrix is not None:
                listed.pairs[name] = values_by_pair(matrix, ends[0], ends[1], name)
        places = locations_of_flows(locations, "distance" in listed.pairs)
        return cls(FlowTable(complete(gather([listed], places, None, rules), rules)))

    @property
    def locations(self) -> pd.DataFrame:
        """The locations, indexed by id, with their coordinates and other columns."""
        return self._table.locations.copy()

    @property
    def period(self) -> str | None:
        """The name of the column that tells a panel's periods apart."""
        return self._table.period

    @property
    def periods(self) -> list[Any]:
        """A panel's periods, in order; empty for a cross-section."""
        return self._table.periods

    @property
    def sectors(self) -> list[Any]:
        """The values of the column `sector`, in order; empty unless read with `sector=`."""
        return self._table.sectors

    @property
    def columns(self) -> list[str]:
        """The names that formulas can use."""
        return self._table.columns

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that was skipped, matched, added or computed on the way here."""
        return tuple(map(str, self._table.notes))

    @property
    def zeros_added(self) -> int:
        """How many pairs the source left out and reading added, with zero flow."""
        return self._table.parts.zeros_added

    @property
    def tiled(self) -> bool:
        """Whether only the positive flows are stored, as all pairs exceed the memory budget."""
        return self._table.tiled

    def __len__(self) -> int:
        return len(self._table)

    def __repr__(self) -> str:
        return str(self._table.summary())

    def to_frame(self) -> pd.DataFrame:
        """A data frame with `origin`, `destination`, `flow`, `distance` and any other columns."""
        return self._table.to_frame()

    def to_matrix(self, column: str = "flow") -> Any:
        """One column as a square matrix with origins in rows; pairs not held are NaN.

        It is a DataFrame, or for tiled flows a `PairMatrix`.
        """
        return self._table.to_matrix(column)

    def distances(self) -> Any:
        """The distances between all locations: the flows' own, and from coordinates for the pairs
        that they lack. A location's distance to itself may be NaN.

        It is a DataFrame, or beyond the memory budget a `PairMatrix`.
        """
        latest = self._table.latest()
        ids, values = latest.ids, latest.distances()
        return labelled(values.to_array() if all_pairs_fit(len(ids)) else values, ids)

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
    ) -> "Flows":
        """Keep the pairs that meet every condition.

        Args:
            own: False drops the pairs of a location with itself. Distance limits never do.
            min_distance, max_distance: Inclusive limits, between distinct locations.
            positive: True drops the zero flows.
            locations, origins, destinations: Ids to keep, at both ends or at one.
            periods: One period of a panel, or several.
            sectors: One sector, or several.
            where: A condition such as "(distance < 50) & (origin != 'JFK')", written as in
                a formula, or a function from `to_frame()` to a boolean Series.
        """
        kept = self._table.filter(
            own=own,
            min_distance=min_distance,
            max_distance=max_distance,
            positive=positive,
            locations=locations,
            origins=origins,
            destinations=destinations,
            periods=periods,
            sectors=sectors,
            where=where,
        )
        return Flows(kept)

    def assign(self, **columns: pd.DataFrame | PairMatrix | float | str | OfRows) -> "Flows":
        """Add or replace pair columns.

        Each value is a labelled matrix, a number, or a function from `to_frame()` to a Series.
        """
        return Flows(self._table.assign(**columns))

    def with_own_distance(self, own_distance: OwnDistance) -> "Flows":
        """Set each location's distance to itself: one number, or a Series by location."""
        return Flows(self._table.with_own_distance(own_distance))

    @shows_keywords()
    def join(
        self,
        source: Source,
        *,
        origin: IdColumns = "origin",
        destination: IdColumns = "destination",
        columns: Sequence[str] | None = None,
        symmetric: bool = False,
        sector: str | None = None,
        **options: Unpack[FileOptions],
    ) -> "Flows":
        """Add pair columns, such as travel times, from another list of pairs.

        It matches on the period and the sector too if the source has those columns; `sector`
        names the latter if its name is new. With `symmetric`, a row serves both directions. For
        a wide table, use `assign(name=gv.read_matrix(...))`.
        """
        return Flows(
            _columns.join_pairs(
                self._table, source, (origin, destination), columns, symmetric, sector, options
            )
        )

    def join_locations(
        self, values: str | Sequence[str] | pd.Series | pd.DataFrame, *, id: str | None = None
    ) -> "Flows":
        """Add `origin_<name>` and `destination_<name>` for columns of the locations, or for
        a Series or data frame with the ids in its index or in its column `id`.
        """
        return Flows(_columns.join_locations(self._table, values, id))

    def aggregate(
        self,
        crosswalk: Source | Mapping[Any, Hashable] | pd.Series,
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
        return Flows(
            _aggregation.aggregate(
                self._table, crosswalk, source, target, weight, summed, unlocated
            )
        )

    def pool(self, periods: Labels = None, how: str = "sum") -> "Flows":
        """One cross-section from the "sum" or "mean" of some periods, or of all. Sectors stay."""
        return Flows(_pooling.pool(self._table, periods, how))

    def sum_sectors(self, sectors: Labels = None) -> "Flows":
        """Flows without sectors, from the sum of some sectors, or of all. Periods stay."""
        return Flows(_pooling.sum_sectors(self._table, sectors))

    def with_commuting_cost(
        self, minutes: str, *, hours: float = 9, round_trip: bool = False
    ) -> "Flows":
        """Add `commuting_cost = H / (H - time there - time back)`, for a day of H `hours`.

        This is Dingel and Tintelnot's cost. The column `minutes` is one way unless `round_trip`.
        """
        return Flows(_columns.with_commuting_cost(self._table, minutes, hours, round_trip))

    def impute_times(self, column: str) -> "Flows":
        """Fill missing travel times from a regression on distance, in logs; mark them in
        `<column>_imputed`.
        """
        return Flows(_columns.impute_times(self._table, column))

    def describe(self, *, sampling_rate: float = 1.0) -> pd.DataFrame:
        """Zeros, small counts and asymmetric zeros, with a column for each period and sector.

        It warns if the flows are too granular to be used as shares. For a weighted survey,
        `sampling_rate` (0.05 for five years of the ACS) turns flows into respondents.
        """
        table = _granularity.describe(self._table, sampling_rate)
        if table.attrs["warning"]:
            warn(table.attrs["warning"])
        return table

    def transitions(
        self,
        before: Hashable = None,
        after: Hashable = None,
        *,
        bins: Sequence[float] = (1, 2, 3, 4),
    ) -> pd.DataFrame:
        """Of the pairs with each size of flow in one period, the shares by size in another.

        `bins` are upper bounds. The periods default to the last two.
        """
        return _granularity.transitions(self._table, before, after, bins)

    def by_location(self) -> pd.DataFrame:
        """Residents (outflows), employment (inflows), own shares, their ratio, and the
        Grubel-Lloyd index, which is 1 if as many commute in as out and 0 if all go one way.
        """
        return _openness.by_location(self._table)

    def head_ries(self) -> pd.DataFrame:
        """The ease of travel within each pair: `sqrt(L_ni L_in / (L_nn L_ii))`."""
        return _openness.head_ries(self._table)

    def neighbors(
        self,
        values: str | pd.Series = "employment",
        *,
        within: float = 120,
        weights: str | pd.Series | None = None,
    ) -> pd.Series:
        """The sum of `values` over the other locations `within` a distance, or with `weights`
        their mean. Each is a Series by location or a column of `by_location` or `locations`.
        """
        return _openness.neighbors(self._table, values, within, weights)

    def decompose_employment(self, base: Hashable = None) -> pd.DataFrame:
        """Split each location's jobs, less those of `base` (the median one), into the parts due
        to its own residents, its own commuting share, others' residents and others' shares.
        """
        return _openness.decompose_employment(self._table, base)

    def decompose_employment_change(
        self, before: Hashable = None, after: Hashable = None
    ) -> pd.DataFrame:
        """The same four parts for the change between two periods, by default the last two."""
        return _openness.decompose_employment_change(self._table, before, after)


def require_flows(flows: Flows) -> Flows:
    if not isinstance(flows, Flows):
        raise OptionError(f"Expected Flows, as gv.read_flows returns, not {type(flows).__name__}.")
    return flows


def table_of(flows: Flows) -> FlowTable:
    return require_flows(flows)._table  # noqa: SLF001 (the one way behind `Flows`)
