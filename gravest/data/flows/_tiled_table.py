"""Flows beyond the memory budget: the positive ones are stored, and all else is computed."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gravest._base._errors import DataError, OptionError, counted, unknown_column
from gravest._base._memory import require_memory
from gravest._base._messages import Message, Remedy
from gravest._base._settings import memory_budget
from gravest.data._storage_types import numbers_in
from gravest.data.expressions._readers import at_one_end, numbers_from
from gravest.data.expressions._values import Numbers, Value
from gravest.data.flows.reading._assemble import (
    BYTES_PER_PAIR,
    LIMIT_NEEDS_DISTANCES,
    OWN_NEEDS_LOCATIONS,
    Assembled,
)
from gravest.data.parse._ids import Labels, find_ids
from gravest.data.places._distance import OwnDistance, is_between, own_distances, require_limits
from gravest.data.places._pair_matrix import is_matrix, tiled_values
from gravest.numerics._pairs import TiledPairs
from gravest.numerics.tiles._tiled import ByLocation, Cells, Constant, Patched, Tiled

from ._table import ENDS, FlowTable, require_free, undecided_filter


class EndColumn(NamedTuple):
    """A column, of any type, that holds a value of each pair's origin (axis 0) or destination."""

    values: Any
    axis: int

    def numbers(self) -> Tiled:
        numbers = numbers_in(pd.Series(self.values))
        assert numbers is not None
        return ByLocation(numbers, self.axis, (len(numbers), len(numbers)))


Column = Tiled | EndColumn


class TiledTable(FlowTable):
    """One period's `pairs`, and their `columns` but for the ends. `parts` has no frame.

    Whatever has no tiled way reads `_frame`, which forms the rows if the budget then in force
    allows it, and otherwise says what to do.
    """

    def __init__(self, parts: Assembled, pairs: TiledPairs, columns: dict[str, Column]) -> None:
        super().__init__(parts)
        self._tiles = pairs
        self.stored = columns

    @property
    def tiled(self) -> bool:
        return True

    @property
    def columns(self) -> list[str]:
        return [*ENDS, *self.stored]

    def __len__(self) -> int:
        return len(self._tiles)

    def extent(self) -> str:
        """Only what is known without a pass over the pairs."""
        tiles, flow = self._tiles, self.values("flow")
        among = f"among {tiles.size:,} locations"
        if tiles.where is not None and not tiles.is_counted:
            return f"up to {counted(len(replace(tiles, where=None)), 'pair')} {among}"
        pairs = f"{counted(len(self), 'pair')} {among}"
        if flow.support is None:
            return pairs
        return f"{pairs}, {len(self) - len(self.positive_cells()[0]):,} with zero flow"

    @property
    def pairs(self) -> TiledPairs:
        return self._tiles

    @property
    def frame(self) -> pd.DataFrame:
        if not self.fits:
            problem = (
                f"This needs a row for each of the {len(self):,} pairs, about "
                f"{len(self) * BYTES_PER_PAIR / 1e9:,.3g} GB, and the memory budget is "
                f"{memory_budget() / 1e9:,.3g} GB. Keep fewer pairs with filter(positive=True), "
                "max_distance or origins"
            )
            raise DataError(
                Message("{}, or raise the budget with {}.", problem, Remedy.MORE_MEMORY)
            )
        require_memory(
            len(self) * BYTES_PER_PAIR, f"A table of {len(self):,} pairs", "Filter them."
        )
        return self.rows(*self._tiles.listed())

    @property
    def fits(self) -> bool:
        return len(self) * BYTES_PER_PAIR <= memory_budget()

    def rows(self, origins: np.ndarray, destinations: np.ndarray, only: Any = None) -> pd.DataFrame:
        ids, ends = self.ids.rename(None), (origins, destinations)
        columns = {
            end: pd.Categorical.from_codes(codes, ids, validate=False)
            for end, codes in zip(ENDS, ends, strict=True)
        }
        for name, column in self.stored.items():
            if only is not None and name not in only:
                continue
            if isinstance(column, EndColumn):
                columns[name] = column.values.take(ends[column.axis])
            else:
                columns[name] = column.at(origins, destinations).astype(np.float64, copy=False)
        return pd.DataFrame(columns, copy=False)

    def positive_cells(self) -> tuple[np.ndarray, np.ndarray]:
        flow = self.values("flow")
        if flow.support is None:
            positive = self._tiles.only(flow > 0)
            return FlowTable.codes(TiledTable(self.parts, positive, {}))
        ends = flow.support[0].ends
        rows = flow.at(*ends) > 0
        return ends[0][rows], ends[1][rows]

    def active(self) -> FlowTable:
        size, (origins, destinations) = self._tiles.size, self.positive_cells()
        keys = [origins * size + destinations, destinations * size + origins]
        ends = np.divmod(np.unique(np.concatenate([*keys, Cells.diagonal(size).keys])), size)
        held = self._tiles.holds(*ends)
        return FlowTable(self.parts._replace(frame=self.rows(ends[0][held], ends[1][held])))

    def values(self, column: str) -> Any:
        if column not in self.stored:
            raise unknown_column(column, self.columns, "The flows")
        if not isinstance(values := self.stored[column], EndColumn):
            return values
        if numbers_in(pd.Series(values.values)) is None:
            raise DataError(f"The column {column!r} must hold numbers.")
        return values.numbers()

    def operand(self, name: str) -> Value:
        """What stands for a column in an expression."""
        if name in ENDS:
            return at_one_end(name, self.ids.array, ENDS.index(name))
        if isinstance(column := self.stored.get(name), EndColumn):
            return at_one_end(name, *column)
        return Numbers(self.values(name).as_floats())

    def square(self, column: str) -> Tiled:
        return self._tiles.read(self.values(column), np.nan)

    def with_columns(self, columns: dict[str, Any], *notes: str) -> "TiledTable":
        parts = self.parts._replace(notes=self.notes + notes)
        return TiledTable(parts, self._tiles, self.stored | columns)

    def end_column(self, values: pd.Series, axis: int) -> EndColumn:
        return EndColumn(values.array, axis)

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
        where: Any = None,
    ) -> FlowTable:
        if periods is not None:
            self.find_periods(periods)
        if sectors is not None:
            self.find_sectors(sectors)
        both, starts, stops = (
            self._chosen(*each)
            for each in (
                (locations, "locations"),
                (origins, "origins"),
                (destinations, "destinations"),
            )
        )
        pairs = self._tiles.among(both & starts, both & stops)
        pairs = limited(pairs, self.stored, own, min_distance, max_distance)
        if isinstance(where, str):
            pairs, where = self._meeting(where, pairs), None
        kept = self.restricted(pairs)
        flows = kept.rearranged()
        if positive and len(kept):
            flows = FlowTable(kept.parts._replace(frame=kept.rows(*kept.positive_cells())))
            flows = flows.with_rows(flows.frame)
        if not len(flows):
            raise DataError("No pair meets all the conditions of the filter.")
        flows = flows if where is None else FlowTable.filter(flows, where=where)
        note = f"Kept {len(flows):,} of {len(self):,} pairs by a filter."
        flows.parts = flows.parts._replace(notes=(*self.notes, note))
        return flows

    def _meeting(self, condition: str, pairs: TiledPairs) -> TiledPairs:
        truth = numbers_from(condition, self.operand)
        truth = truth if isinstance(truth, Tiled) else Constant(float(truth), pairs.shape)
        if pairs.first(np.isnan(truth)):
            raise undecided_filter(condition)
        return pairs.only(truth != 0)

    def _chosen(self, wanted: Any, name: str) -> np.ndarray:
        ids = self.ids
        if wanted is None:
            return np.ones(len(ids), dtype=bool)
        return ids.isin(
            find_ids(wanted.index if isinstance(wanted, pd.DataFrame) else wanted, ids, name)
        )

    def restricted(self, pairs: TiledPairs) -> "TiledTable":
        """The flow is zero outside the pairs, so that its sums need no mask."""
        flow = self.values("flow")
        if flow.support is None:
            flow = pairs.read(flow, 0.0)
        elif not (held := pairs.holds(*(ends := flow.support[0].ends))).all():
            cells = Cells(flow.support[0].keys[held], pairs.shape)
            flow = Patched(0.0, cells, flow.at(*ends)[held])
        return TiledTable(self.parts, pairs, self.stored | {"flow": flow})

    def rearranged(self) -> FlowTable:
        """Without the locations that no pair mentions, and in memory if the pairs now fit."""
        pairs = self._tiles
        used = np.flatnonzero(sum(pairs.counts))
        flows = self
        if 0 < len(used) < pairs.size:
            holes = pairs.holes and pairs.holes.take(used, used)[0]
            where = None if pairs.where is None else pairs.where.take(used, used)
            columns: dict[str, Column] = {
                name: column.take(used, used)
                if isinstance(column, Tiled)
                else column._replace(values=column.values.take(used))
                for name, column in self.stored.items()
            }
            flows = TiledTable(
                self.parts._replace(locations=self.locations.iloc[used]),
                TiledPairs(pairs.origins[used], pairs.destinations[used], holes, where),
                columns,
            )
        return flows.in_memory() if self.fits else flows

    def assign(self, **columns: Any) -> FlowTable:
        ids, new = self.ids, dict[str, Column]()
        if "flow" in columns or not all(
            is_matrix(v) or pd.api.types.is_scalar(v) for v in columns.values()
        ):
            if not self.fits:
                raise OptionError(
                    f"{len(self):,} pairs are computed tile by tile, so a new column is a number "
                    "or a labelled matrix, and the flow stays. Write the function in the formula, "
                    "or apply it to to_matrix(column)."
                )
            return self.in_memory().assign(**columns)
        for name, value in columns.items():
            require_free(name, None)
            if is_matrix(value):
                new[name] = self.aligned(value, name)
            else:
                new[name] = self.end_column(pd.Series([value] * len(ids)), 0)
        return self.with_columns(new)

    def aligned(self, matrix: Any, name: str) -> Tiled:
        """The matrix need have only the origins and destinations that are used."""
        ids, table = self.ids, self._tiles.table
        values = tiled_values(matrix, ids[table[0]], ids[table[1]], name).as_floats()
        return values.take(
            *(
                np.maximum(side.cumsum() - 1, 0)
                for side in (self._tiles.origins, self._tiles.destinations)
            )
        )

    def with_own_distance(self, own_distance: OwnDistance) -> FlowTable:
        if "distance" not in self.stored:
            raise OptionError(OWN_NEEDS_LOCATIONS)
        distance, notes = with_own(self.values("distance"), self.locations, own_distance)
        return self.with_columns({"distance": distance}, *notes)


def limited(
    pairs: TiledPairs, columns: dict[str, Any], own: bool, low: float | None, high: float | None
) -> TiledPairs:
    """Distance limits apply between distinct locations; only `own` decides on own pairs."""
    diagonal = Cells.diagonal(pairs.size)
    require_limits(low, high)
    if low is not None or high is not None:
        if "distance" not in columns:
            raise DataError(LIMIT_NEEDS_DISTANCES)
        values = columns["distance"]
        distance = Patched(
            values if isinstance(values, Tiled) else values.numbers(), diagonal, low or 0.0
        )
        if unknown := pairs.first(np.isnan(distance)):
            raise DataError(
                f"{counted(unknown[0], 'pair')} have no distance to compare with the limit."
            )
        pairs = pairs.only(is_between(distance, low, high))
    return pairs if own else pairs.without(diagonal.keys)


def with_own(
    distance: Tiled, places: pd.DataFrame, own_distance: OwnDistance
) -> tuple[Tiled, list[str]]:
    values, note = own_distances(places, own_distance)
    if values is None:
        return distance, []
    if own_distance is None:
        values = np.where((held := distance.diagonal()) > 0, held, values)
    return Patched(distance, Cells.diagonal(len(places)), values), [note]
