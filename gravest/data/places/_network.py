"""A transport network, its shortest travel times, and the shock that a change to it makes."""

import copy
from collections.abc import Hashable, Iterable
from typing import Unpack

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from gravest._base._errors import DataError, OptionError, listing
from gravest._base._keywords import shows_keywords
from gravest._base._memory import require_memory
from gravest._base._progress import with_progress
from gravest._base._settings import require_pairs
from gravest.data.parse._ids import Labels, find_positions, id_text, match_ids
from gravest.data.parse._tables import FileOptions, Source, load_table
from gravest.data.places._distance import cost_of_round_trips
from gravest.data.units._times import warn_of_time_costs

_CELLS_AT_ONCE = 10_000_000


class Network:
    """Links between nodes, each with a travel time in minutes and perhaps the name of a line.

        network = gv.Network("links.csv", time="minutes", line="route")
        ratios = network.shock(network.without("U5"), decay=0.01)

    Nodes need not be locations: stations and junctions may be nodes too. Transfers and waits
    are links like any other. Methods return new networks.

    Args:
        links: A file or data frame with one row for each link.
        origin, destination, time, line: Its columns. `line` is optional.
        directed: Whether a link runs one way only.
    """

    @shows_keywords()
    def __init__(
        self,
        links: Source,
        *,
        origin: str = "origin",
        destination: str = "destination",
        time: str = "time",
        line: str | None = None,
        directed: bool = False,
        **options: Unpack[FileOptions],
    ) -> None:
        self._columns = origin, destination, time
        self._directed = directed
        self._line = line
        self._links = self._read(links, line, options)
        self._nodes = _nodes_of(self._links)

    @property
    def links(self) -> pd.DataFrame:
        """The table of links."""
        return self._links.copy()

    @property
    def lines(self) -> list[str]:
        """The names of the lines."""
        return sorted(self._links["line"].dropna().unique())

    def without(self, lines: Labels) -> "Network":
        """Close one line, or several. Their nodes stay."""
        given = lines if isinstance(lines, Iterable) and not isinstance(lines, str) else [lines]
        names = [id_text(name) for name in given]
        if unknown := set(names) - set(self.lines):
            raise DataError(
                f"There is no line {listing(unknown)}; there are {listing(self.lines, 15)}."
            )
        return self._with(self._links[~self._links["line"].isin(names)])

    @shows_keywords()
    def with_links(
        self, links: Source, line: str | None = None, **options: Unpack[FileOptions]
    ) -> "Network":
        """Add links, from a table with this network's column names, perhaps as a named line."""
        added = self._read(links, None if line else self._line, options)
        matches, _ = match_ids(_nodes_of(added), self._nodes)
        added[["origin", "destination"]] = added[["origin", "destination"]].replace(matches)
        return self._with(pd.concat([self._links, added.assign(line=line) if line else added]))

    def times(self, locations: Iterable[Hashable] | None = None) -> pd.DataFrame:
        """Shortest times between `locations` (all nodes by default); infinite where no path is."""
        wanted = locations.index if isinstance(locations, pd.DataFrame) else locations
        labels = self._nodes if wanted is None else pd.Index(map(id_text, wanted), dtype="str")
        chosen = find_positions(labels, self._nodes, "locations")
        require_pairs(len(chosen) ** 2, f"{len(chosen):,} nodes imply", "Pass locations=.")
        require_memory(
            24 * len(chosen) ** 2, f"Times between {len(chosen):,} nodes", "Pass locations=."
        )
        # Of parallel links, the fastest counts; a sparse matrix would add them up.
        fastest = self._links.groupby(["origin", "destination"])["time"].min()
        ends = [self._nodes.get_indexer(fastest.index.get_level_values(end)) for end in (0, 1)]
        graph = sparse.csr_array((fastest.to_numpy(), tuple(ends)), shape=(len(self._nodes),) * 2)
        batches = np.array_split(chosen, 1 + len(chosen) * len(self._nodes) // _CELLS_AT_ONCE)
        times = np.vstack(
            [
                csgraph.dijkstra(graph, self._directed, rows)[:, chosen]
                for rows in with_progress(batches, "Routes")
            ]
        )
        return pd.DataFrame(times, labels.rename("origin"), labels.rename("destination"))

    def shock(
        self,
        changed: "Network",
        locations: Iterable[Hashable] | None = None,
        *,
        decay: float | None = None,
        hours: float | None = None,
    ) -> pd.DataFrame:
        """Commuting costs on the `changed` network over those on this one, by pair.

        Give `decay` for a cost of `exp(decay * minutes)` one way, or `hours` for the cost of
        `Flows.with_commuting_cost`. A pair that loses its connection gets infinity.
        """
        if (decay is None) == (hours is None):
            raise OptionError("Give either decay or hours, to turn minutes into costs.")
        before = self.times(locations)
        after = changed.times(before.index)
        warn_of_time_costs(before.to_numpy(), decay)
        old, new = (
            decay * times if hours is None else np.log(cost_of_round_trips(times + times.T, hours))
            for times in (before.to_numpy(), after.to_numpy())
        )
        if (opened := np.isinf(old) & np.isfinite(new)).any():
            origin, destination = before.index[np.argwhere(opened)[0]]
            raise DataError(
                f"{origin} cannot reach {destination} before the change, so the costs have no "
                "ratio. Add slow links, such as roads or walks, that connect all locations."
            )
        change = np.subtract(new, old, out=np.zeros_like(old), where=np.isfinite(old))
        return pd.DataFrame(np.exp(change), before.index, before.columns)

    def __repr__(self) -> str:
        sizes = f"{len(self._nodes):,} nodes, {len(self._links):,} links"
        return f"<Network: {sizes}, {len(self.lines):,} lines>"

    def _read(self, source: Source, line: str | None, options: FileOptions) -> pd.DataFrame:
        origin, destination, time = self._columns
        table = load_table(source, self._columns, options)
        ends = {"origin": table.ids(origin), "destination": table.ids(destination)}
        links = pd.DataFrame({**ends, "line": table.ids(line) if line else None}).astype("str")
        links.insert(2, "time", table.complete_numbers(time))
        if (invalid := links[list(ends)].isna().any(axis=1) | ~(links["time"] >= 0)).any():
            raise DataError(
                f"{table.where(int(invalid.argmax()))}: a link needs two nodes and a time that is "
                "not negative."
            )
        return links

    def _with(self, links: pd.DataFrame) -> "Network":
        network: Network = copy.copy(self)
        network._links = links.reset_index(drop=True)
        network._nodes = self._nodes.union(_nodes_of(links))
        return network


def _nodes_of(links: pd.DataFrame) -> pd.Index:
    return pd.Index(pd.concat([links["origin"], links["destination"]]).unique()).sort_values()
